/* Actors arrive in order, stay for a second, and note in which second they got in. */
#include "support/co_test.h"

struct stage {
	struct lm_rwlock rwlock;
	struct lm_range_lock ranges;
	struct lm_gate gate;
	struct lm_group actors;
	lm_time_t start;
	char entries[16]; /* a digit for each actor, or - if it timed out */
	unsigned count;
};

struct actor {
	struct stage *stage;
	unsigned index;
	bool shared;
	uint64_t start, end;
	lm_time_t patience;
};

static void stage_init(struct stage *stage)
{
	*stage = (struct stage){ .start = lm_now() };
	lm_rwlock_init(&stage->rwlock);
	lm_range_lock_init(&stage->ranges);
	lm_gate_init(&stage->gate);
	lm_group_init(&stage->actors, 0);
}

static void add(struct stage *stage, int (*role)(void *arg), struct actor actor)
{
	actor.stage = stage;
	actor.index = stage->count++;
	stage->entries[actor.index] = '-';
	lm_group_spawn(&stage->actors, role, &actor, sizeof(actor));
}

static void stay(const struct actor *actor)
{
	actor->stage->entries[actor->index] =
		(char)('0' + (lm_now() - actor->stage->start) / LM_SECOND);
	lm_co_sleep(LM_SECOND);
}

static lm_time_t deadline_of(const struct actor *actor)
{
	return actor->patience ? lm_now() + actor->patience : LM_NO_DEADLINE;
}

static void assert_entries(struct stage *stage, const char *expected)
{
	lm_assert_ok(lm_group_wait(&stage->actors));
	g_assert_cmpstr(stage->entries, ==, expected);
}

static int hold_rwlock(void *arg)
{
	const struct actor *actor = arg;

	(actor->shared ? lm_read_lock : lm_write_lock)(&actor->stage->rwlock);
	stay(actor);
	(actor->shared ? lm_read_unlock : lm_write_unlock)(&actor->stage->rwlock);
	return 0;
}

static void test_an_rwlock_is_granted_in_order(void)
{
	struct stage stage;

	stage_init(&stage);
	for (const char *role = "rrwrrww"; *role; role++)
		add(&stage, hold_rwlock, (struct actor){ .shared = *role == 'r' });
	assert_entries(&stage, "0012234");
}

static int hold_range(void *arg)
{
	const struct actor *actor = arg;
	struct lm_range_hold hold = { .start = actor->start,
				      .end = actor->end,
				      .shared = actor->shared };

	if (lm_range_lock(&actor->stage->ranges, &hold, deadline_of(actor)) == 0) {
		stay(actor);
		lm_range_unlock(&actor->stage->ranges, &hold);
	}
	return 0;
}

static void test_only_conflicting_ranges_wait_and_in_order(void)
{
	struct stage stage;

	stage_init(&stage);
	add(&stage, hold_range, (struct actor){ .start = 0, .end = 4, .shared = true });
	add(&stage, hold_range, (struct actor){ .start = 2, .end = 6, .shared = true });
	add(&stage, hold_range, (struct actor){ .start = 5, .end = 8 });
	add(&stage, hold_range, (struct actor){ .start = 7, .end = 9, .shared = true });
	add(&stage, hold_range, (struct actor){ .start = 9, .end = 10 });
	add(&stage, hold_range, (struct actor){ .start = 4, .end = 5, .shared = true });
	assert_entries(&stage, "001200");
}

static void test_a_waiter_that_times_out_unblocks_only_its_own_followers(void)
{
	struct stage stage;

	stage_init(&stage);
	add(&stage, hold_range, (struct actor){ .start = 0, .end = 2 });
	add(&stage, hold_range, (struct actor){ .start = 1, .end = 4, .patience = LM_MILLISECOND });
	add(&stage, hold_range, (struct actor){ .start = 3, .end = 4 });
	add(&stage, hold_range, (struct actor){ .start = 1, .end = 2 });
	assert_entries(&stage, "0-01");
}

static int pass_gate(void *arg)
{
	const struct actor *actor = arg;

	if (lm_gate_enter(&actor->stage->gate, deadline_of(actor)) == 0) {
		stay(actor);
		lm_gate_leave(&actor->stage->gate);
	}
	return 0;
}

static int close_gate_twice(void *arg)
{
	const struct actor *actor = arg;

	for (unsigned i = 0; i < 2; i++) {
		lm_gate_close(&actor->stage->gate);
		stay(actor);
		lm_gate_open(&actor->stage->gate);
	}
	return 0;
}

static void test_a_gate_lets_waiters_in_between_closings(void)
{
	struct stage stage;

	stage_init(&stage);
	add(&stage, pass_gate, (struct actor){ 0 });
	add(&stage, close_gate_twice, (struct actor){ 0 });
	add(&stage, pass_gate, (struct actor){ 0 });
	add(&stage, pass_gate, (struct actor){ .patience = LM_SECOND });
	assert_entries(&stage, "032-");
}

static int stay_and_fail(void *arg)
{
	const struct actor *actor = arg;

	stay(actor);
	return -(int)actor->index;
}

static void test_a_group_keeps_to_its_limit_and_its_first_error(void)
{
	struct stage stage;

	stage_init(&stage);
	lm_group_init(&stage.actors, 2);
	for (unsigned i = 0; i < 5; i++)
		add(&stage, stay_and_fail, (struct actor){ 0 });
	g_assert_cmpint(lm_group_wait(&stage.actors), ==, -1);
	assert_entries(&stage, "00112");
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/sync/rwlock", test_an_rwlock_is_granted_in_order);
	lm_test_add("/sync/ranges/order", test_only_conflicting_ranges_wait_and_in_order);
	lm_test_add("/sync/ranges/timeout",
		    test_a_waiter_that_times_out_unblocks_only_its_own_followers);
	lm_test_add("/sync/gate", test_a_gate_lets_waiters_in_between_closings);
	lm_test_add("/sync/group", test_a_group_keeps_to_its_limit_and_its_first_error);
	return g_test_run();
}
