/* A heap of timers. Those due at the same time fire in the order they were set. Private to io/. */
#pragma once

#include "io/base.h"

struct lm_timer {
	lm_time_t due; /* LM_NO_DEADLINE while it is not set */
	uint64_t serial;
	unsigned index;
};

struct lm_timers {
	struct lm_timer **heap;
	unsigned count, capacity;
	uint64_t next_serial;
};

/* Makes room for count timers, so that setting one allocates nothing. */
void lm_timers_reserve(struct lm_timers *timers, unsigned count);
void lm_timers_clear(struct lm_timers *timers);

void lm_timer_set(struct lm_timers *timers, struct lm_timer *timer, lm_time_t due);
/* Accepts a timer that is not set. */
void lm_timer_cancel(struct lm_timers *timers, struct lm_timer *timer);

static inline struct lm_timer *lm_timers_first(const struct lm_timers *timers)
{
	return timers->count > 0 ? timers->heap[0] : NULL;
}
