/* What the loop offers to sync.c, from which every other way to wait is made. Private to io/. */
#pragma once

#include "io/sync.h"

/* Sleeps at the end of the list until unparked (0) or the deadline (-ETIMEDOUT). */
int lm_co_park(struct lm_list *sleepers, lm_time_t deadline);

/* Takes the first sleeper off the list, and lets it run once the caller has yielded. */
void lm_co_unpark_first(struct lm_list *sleepers);

#define LM_CO_SCRATCH_BYTES (LM_GROUP_ARG_MAX + 16)

/*
 * lm_co_spawn(), where fn's argument is LM_CO_SCRATCH_BYTES of the new coroutine's own. Returns
 * them for the caller to fill, or NULL if there is no stack.
 */
void *lm_co_spawn_with_scratch(void (*fn)(void *scratch));
