#include "engine/committer.h"
#include "support/co_test.h"

#define COMMIT_TIME (10 * LM_MILLISECOND)

struct store {
	struct lm_committer committer;
	unsigned changes, committed, commits;
	bool reschedules;
	int result;
};

static int commit(void *arg)
{
	struct store *store = arg;
	unsigned changes = store->changes;

	lm_co_sleep(COMMIT_TIME);
	if (store->reschedules)
		lm_committer_schedule(&store->committer);
	store->committed = changes;
	store->commits++;
	return store->result;
}

static int change_and_commit(void *arg)
{
	struct store *store = *(struct store **)arg;
	unsigned change = ++store->changes;
	int r = lm_committer_commit(&store->committer, LM_NO_DEADLINE);

	g_assert_cmpuint(store->committed, >=, change);
	return r;
}

static void test_latecomers_share_the_next_commit(void)
{
	struct store store = { .result = -EIO }, *pointer = &store;
	struct lm_group group;

	lm_committer_init(&store.committer, commit, &store);
	lm_group_init(&group, 10);
	for (int i = 0; i < 9; i++) {
		lm_group_spawn(&group, change_and_commit, &pointer, sizeof(struct store *));
		lm_co_sleep(COMMIT_TIME / 10);
	}
	g_assert_cmpint(lm_group_wait(&group), ==, -EIO);
	g_assert_cmpuint(store.commits, ==, 2);
	lm_committer_stop(&store.committer);
}

static void test_commit_outlives_a_waiter_that_gives_up(void)
{
	struct store store = { .reschedules = true };

	lm_committer_init(&store.committer, commit, &store);
	g_assert_cmpint(lm_committer_commit(&store.committer, lm_now() + COMMIT_TIME / 2), ==,
			-ETIMEDOUT);
	g_assert_cmpuint(store.commits, ==, 0);
	lm_committer_stop(&store.committer);
	lm_co_sleep(3 * LM_COMMIT_PERIOD);
	g_assert_cmpuint(store.commits, ==, 1);
}

static void test_scheduled_commit_comes_in_time_or_when_hurried(void)
{
	struct store store = { 0 };

	lm_committer_init(&store.committer, commit, &store);
	for (int i = 0; i < 2; i++) {
		lm_committer_schedule(&store.committer);
		g_assert_cmpuint(store.commits, ==, 0);
		lm_co_sleep(LM_COMMIT_PERIOD / 2 + COMMIT_TIME);
	}
	g_assert_cmpuint(store.commits, ==, 1);
	lm_committer_schedule(&store.committer);
	lm_committer_hurry(&store.committer);
	lm_co_sleep(2 * COMMIT_TIME);
	g_assert_cmpuint(store.commits, ==, 2);
	lm_committer_stop(&store.committer);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/committer/latecomers-share-the-next-commit",
		    test_latecomers_share_the_next_commit);
	lm_test_add("/committer/commit-outlives-a-waiter-that-gives-up",
		    test_commit_outlives_a_waiter_that_gives_up);
	lm_test_add("/committer/scheduled-commit-comes-in-time-or-when-hurried",
		    test_scheduled_commit_comes_in_time_or_when_hurried);
	return g_test_run();
}
