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
	if (poller->empty_since == 0)
		return;
	poller->was_brief = now <= poller->empty_since + limit(poller);
	poller->empty_since = 0;

	if (poller->is_watching && poller->was_brief) {
		poller->penalty -= poller->penalty / 8 + (poller->penalty > 0);
	} else if (poller->is_watching) {
		poller->penalty = MIN(2 * poller->penalty + 1, LM_POLL_MAX_PENALTY);
		poller->turns_to_skip = poller->penalty;
	}
}

lm_time_t lm_poller_note_empty(struct lm_poller *poller, lm_time_t now)
{
	poller->empty_since = now;
	poller->is_watching = poller->was_brief && poller->turns_to_skip == 0;
	poller->turns_to_skip -= poller->turns_to_skip > 0;
	return poller->is_watching ? now + limit(poller) : now;
}
