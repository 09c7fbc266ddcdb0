#include "handler/tcmu/poller.h"

static lm_time_t limit(const struct lm_poller *poller)
{
	return MIN(LM_POLL_WAKE_UPS * poller->wake_up_cost, LM_POLL_MAX);
}

void lm_poller_note_wake_up(struct lm_poller *poller, lm_time_t cost)
{
	lm_time_t former = poller->wake_up_cost;

	poller->wake_up_cost = former == 0 ? cost : MIN(cost, former + former / 16 + 1);
}

void lm_poller_note_command(struct lm_poller *poller, lm_time_t now)
{
	if (poller->empty_since != 0)
		poller->pays = now <= poller->empty_since + limit(poller);
	poller->empty_since = 0;
}

lm_time_t lm_poller_note_empty(struct lm_poller *poller, lm_time_t now)
{
	poller->empty_since = now;
	return poller->pays ? now + limit(poller) : now;
}
