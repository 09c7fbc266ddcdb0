/* Work that is under way when a pool's table is replaced or unloaded. */
#include "pool_rig.h"

enum {
	LARGE_BLOCKS = 8000 /* so many that a volume is deleted in steps */
};

static int trim(struct lm_target *target, G_GNUC_UNUSED void *arg)
{
	uint64_t bytes;

	return lm_pool_trim(lm_pool_of(target), &bytes, NULL);
}

static int finish_deletes(struct lm_target *target, G_GNUC_UNUSED void *arg)
{
	return lm_pool_finish_deletes(lm_pool_of(target), NULL);
}

struct job {
	struct lm_mapped *pool;
	int (*run)(struct lm_target *target, void *arg);
};

static int run_job(void *arg)
{
	const struct job *job = arg;

	return lm_mapped_with_target(job->pool, &lm_thin_pool_type, job->run, NULL);
}

static void start_job(struct lm_group *group, struct job job)
{
	lm_group_init(group, 1);
	lm_group_spawn(group, run_job, &job, sizeof(job));
}

static void test_trim_ends_when_its_pool_goes(const void *is_replaced)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 16, "0");
	struct lm_group job;

	lm_assert_ok(lm_mapped_suspend(lm_rig_mapped(rig, "pool"), NULL));
	start_job(&job, (struct job){ lm_rig_mapped(rig, "pool"), trim });
	lm_co_sleep(LM_SECOND);
	g_assert_cmpuint(job.running, ==, 1);

	if (is_replaced)
		lm_rig_load(rig, "pool", 0, "0 2048 error");
	else
		lm_rig_unload(rig, "pool");
	lm_co_sleep(LM_SECOND);
	g_assert_cmpuint(job.running, ==, 0);
	g_assert_cmpint(lm_group_wait(&job), ==, -EOPNOTSUPP);
}

/* A full pool, whose only volume a job has begun to delete. Each of its steps reads the disk. */
static struct lm_rig *rig_in_mid_delete(struct lm_group *job)
{
	struct lm_rig *rig = lm_pool_rig_new(1024, LARGE_BLOCKS, "0");

	lm_assert_ok(
		lm_dev_zero(lm_pool_rig_create(rig, 0, LARGE_BLOCKS), 0, LARGE_BLOCKS * BLOCK, 0));
	lm_rig_unload_all(rig);
	lm_pool_rig_load(rig, LM_LOAD_NO_BACKGROUND, "0");
	lm_assert_ok(lm_pool_delete_volume(lm_pool_rig_pool(rig), 0, NULL));

	lm_ram_disk_settings(lm_rig_dev(rig, "meta"))->min_latency = LM_MILLISECOND;
	lm_ram_disk_settings(lm_rig_dev(rig, "meta"))->max_latency = 2 * LM_MILLISECOND;
	start_job(job, (struct job){ lm_rig_mapped(rig, "pool"), finish_deletes });
	while (lm_pool_rig_info(rig).used_data_blocks == LARGE_BLOCKS)
		lm_co_sleep(LM_MILLISECOND);
	return rig;
}

static void test_unloaded_pool_leaves_its_metadata_to_the_next_owner(void)
{
	struct lm_group job;
	g_autoptr(lm_rig_t) rig = rig_in_mid_delete(&job);
	struct lm_ram_counters *counters = lm_ram_disk_counters(lm_rig_dev(rig, "meta"));

	lm_rig_unload(rig, "pool");
	counters->ops[LM_WRITE] = 0;
	int r = lm_group_wait(&job);
	g_assert_cmpuint(counters->ops[LM_WRITE], ==, 0);
	g_assert_cmpint(r, <, 0);

	lm_pool_rig_load(rig, 0, "0");
	lm_assert_ok(lm_pool_finish_deletes(lm_pool_rig_pool(rig), NULL));
	g_assert_cmpuint(lm_pool_rig_info(rig).used_data_blocks, ==, 0);
	lm_pool_rig_assert_clean(rig);
}

static void test_read_only_table_leaves_nothing_uncommitted(void)
{
	struct lm_group job;
	g_autoptr(lm_rig_t) rig = rig_in_mid_delete(&job);

	lm_pool_rig_load(rig, 0, "0 1 read_only");
	g_assert_cmpint(lm_group_wait(&job), ==, -EOPNOTSUPP);

	uint64_t used = lm_pool_rig_info(rig).used_data_blocks;
	lm_rig_cut_power(rig);
	lm_pool_rig_load(rig, 0, "0 1 read_only");
	g_assert_cmpuint(lm_pool_rig_info(rig).used_data_blocks, ==, used);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add_data("/thin/trim-ends-when-its-pool-goes/unloaded", NULL,
			 test_trim_ends_when_its_pool_goes);
	lm_test_add_data("/thin/trim-ends-when-its-pool-goes/replaced", "",
			 test_trim_ends_when_its_pool_goes);
	lm_test_add("/thin/unloaded-pool-leaves-its-metadata",
		    test_unloaded_pool_leaves_its_metadata_to_the_next_owner);
	lm_test_add("/thin/read-only-table-leaves-nothing-uncommitted",
		    test_read_only_table_leaves_nothing_uncommitted);
	return g_test_run();
}
