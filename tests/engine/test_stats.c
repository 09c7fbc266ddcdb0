#include "engine/committer.h"
#include "rig.h"

static uint64_t count_of(const struct lm_latency *latency)
{
	uint64_t count = 0;

	for (unsigned i = 0; i < LM_LATENCY_BUCKETS; i++)
		count += latency->counts[i];
	return count;
}

static void test_a_bound_belongs_to_its_bucket(void)
{
	struct lm_latency latency = { 0 };

	lm_latency_add(&latency, 0);
	for (unsigned i = 0; i + 1 < LM_LATENCY_BUCKETS; i++) {
		lm_latency_add(&latency, LM_LATENCY_BOUNDS[i]);
		lm_latency_add(&latency, LM_LATENCY_BOUNDS[i] + 1);
	}
	lm_latency_add(&latency, 1000 * LM_SECOND);
	for (unsigned i = 0; i < LM_LATENCY_BUCKETS; i++)
		g_assert_cmpuint(latency.counts[i], ==, 2);
}

static int flush(void *dev)
{
	return lm_dev_flush(*(struct lm_dev **)dev);
}

static void test_requests_are_counted_across_reloads_with_the_time_they_were_held(void)
{
	g_autoptr(lm_rig_t) rig = lm_rig_new(1);
	struct lm_dev *dev = lm_rig_load(rig, "d", 0, "0 16 zero");
	struct lm_mapped *mapped = lm_rig_mapped(rig, "d");
	const struct lm_io_stats *stats = lm_mapped_stats(mapped);
	uint8_t data[4 * LM_KIB];
	struct lm_group group;

	lm_assert_ok(lm_dev_read(dev, 0, data, sizeof(data)));
	lm_rig_load(rig, "d", 0, "0 16 error");
	g_assert_cmpint(lm_dev_read(dev, 0, data, sizeof(data)), ==, -EIO);
	g_assert_cmpuint(count_of(&stats->ops[LM_READ].latency), ==, 2);
	g_assert_cmpuint(stats->ops[LM_READ].bytes, ==, sizeof(data));
	g_assert_cmpuint(stats->ops[LM_READ].errors, ==, 1);

	lm_mapped_hold(mapped);
	lm_group_init(&group, 1);
	lm_group_spawn(&group, flush, &dev, sizeof(struct lm_dev *));
	lm_co_sleep(2 * LM_SECOND);
	g_assert_cmpuint(stats->in_flight, ==, 1);
	lm_mapped_release(mapped);
	lm_assert_ok(lm_group_wait(&group));
	g_assert_cmpuint(stats->in_flight, ==, 0);
	g_assert_cmpuint(stats->ops[LM_FLUSH].latency.total_time / LM_SECOND, ==, 2);
	g_assert_cmpuint(count_of(&stats->ops[LM_WRITE].latency), ==, 0);
}

static int commit_slowly(G_GNUC_UNUSED void *arg)
{
	lm_co_sleep(5 * LM_SECOND);
	return 0;
}

static void test_commits_are_timed(void)
{
	struct lm_committer committer;

	lm_committer_init(&committer, commit_slowly, NULL);
	lm_assert_ok(lm_committer_commit(&committer, LM_NO_DEADLINE));
	lm_committer_stop(&committer);
	g_assert_cmpuint(count_of(&committer.times), ==, 1);
	g_assert_cmpuint(committer.times.total_time / LM_SECOND, ==, 5);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	g_test_add_func("/stats/a-bound-belongs-to-its-bucket", test_a_bound_belongs_to_its_bucket);
	lm_test_add("/stats/requests-are-counted-across-reloads-with-the-time-they-were-held",
		    test_requests_are_counted_across_reloads_with_the_time_they_were_held);
	lm_test_add("/stats/commits-are-timed", test_commits_are_timed);
	return g_test_run();
}
