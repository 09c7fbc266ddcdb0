#include "handler/tcmu/poller.h"

#define COST (3 * LM_MICROSECOND)
#define LIMIT (LM_POLL_WAKE_UPS * COST)

/* Leaves the ring empty for so long. Returns how long it would have been watched. */
static lm_time_t stay_empty(struct lm_poller *poller, lm_time_t duration)
{
	static lm_time_t now;

	now += LM_SECOND;

	lm_time_t end = lm_poller_note_empty(poller, now);

	lm_poller_note_command(poller, now + duration);
	lm_poller_note_command(poller, now + LM_SECOND / 2);
	return end - now;
}

static void test_it_watches_only_after_a_brief_pause(void)
{
	struct lm_poller poller = { 0 };

	lm_poller_note_wake_up(&poller, COST);
	g_assert_cmpuint(stay_empty(&poller, LIMIT), ==, 0);
	g_assert_cmpuint(stay_empty(&poller, LIMIT), ==, LIMIT);
	g_assert_cmpuint(stay_empty(&poller, LIMIT + 1), ==, LIMIT);
	g_assert_cmpuint(stay_empty(&poller, LIMIT + 1), ==, 0);
}

static void test_slow_wake_ups_lengthen_the_watch_little_and_not_for_ever(void)
{
	struct lm_poller poller = { 0 };

	lm_poller_note_wake_up(&poller, COST);
	stay_empty(&poller, 0);
	lm_poller_note_wake_up(&poller, LM_SECOND);
	g_assert_cmpuint(stay_empty(&poller, 0), <, LIMIT + LIMIT / 8);
	for (int i = 0; i < 1000; i++)
		lm_poller_note_wake_up(&poller, LM_SECOND);
	g_assert_cmpuint(stay_empty(&poller, 0), ==, LM_POLL_MAX);
	lm_poller_note_wake_up(&poller, COST);
	g_assert_cmpuint(stay_empty(&poller, 0), ==, LIMIT);
}

/* The initiator is quick only while the ring is not watched. */
static void test_it_backs_off_where_watching_delays_the_initiator(void)
{
	struct lm_poller poller = { 0 };
	unsigned watches = 0;

	lm_poller_note_wake_up(&poller, COST);
	for (lm_time_t now = LM_SECOND; now <= 1000 * LM_SECOND; now += LM_SECOND) {
		lm_time_t end = lm_poller_note_empty(&poller, now);

		watches += end > now;
		lm_poller_note_command(&poller, end + 1);
	}
	g_assert_cmpuint(watches, <, 15);

	for (unsigned i = 0; i < LM_POLL_MAX_PENALTY; i++)
		stay_empty(&poller, 0);
	g_assert_cmpuint(stay_empty(&poller, 0), ==, LIMIT);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	g_test_add_func("/poller/watches-only-after-a-brief-pause",
			test_it_watches_only_after_a_brief_pause);
	g_test_add_func("/poller/slow-wake-ups",
			test_slow_wake_ups_lengthen_the_watch_little_and_not_for_ever);
	g_test_add_func("/poller/backs-off", test_it_backs_off_where_watching_delays_the_initiator);
	return g_test_run();
}
