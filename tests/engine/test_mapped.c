#include "engine/basic/basic.h"
#include "rig.h"

#define K LM_KIB

static struct lm_rig *new_rig(void)
{
	struct lm_rig *rig = lm_rig_new(1);

	lm_test_fill(lm_rig_add_disk(rig, "a", LM_MIB), 0, LM_MIB, 0xaa);
	lm_test_fill(lm_rig_add_disk(rig, "b", LM_MIB), 0, LM_MIB, 0xbb);
	return rig;
}

struct write {
	struct lm_dev *dev;
	uint64_t offset;
	lm_time_t deadline;
};

static int write_ones(void *arg)
{
	const struct write *write = arg;
	uint8_t data[4 * K];
	struct iovec iov = { data, sizeof(data) };

	memset(data, 1, sizeof(data));
	return lm_dev_submit(write->dev, &(struct lm_req){ .op = LM_WRITE,
							   .offset = write->offset,
							   .length = sizeof(data),
							   .buf = { &iov, 1, 0 },
							   .deadline = write->deadline });
}

/* Returns once the write has had every chance to end. */
static void start_write(struct lm_group *group, struct write write)
{
	lm_group_init(group, 1);
	lm_group_spawn(group, write_ones, &write, sizeof(write));
	lm_co_sleep(LM_SECOND);
}

static void test_requests_are_split_between_lines(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();
	struct lm_dev *dev =
		lm_rig_load(rig, "d", 0, "0 8 linear a 16\n8 8 zero\n16 8 linear b 8\n24 8 error");
	uint8_t data[12 * K];

	g_assert_cmpuint(dev->size, ==, 16 * K);
	lm_test_fill(dev, 2 * K, 8 * K, 1);
	lm_assert_ok(lm_dev_read(dev, 0, data, sizeof(data)));
	for (size_t i = 0; i < sizeof(data); i++)
		g_assert_cmpuint(data[i], ==, "\xaa\1\0\0\1\xbb"[i / (2 * K)] & 0xff);
	lm_assert_filled(lm_rig_dev(rig, "a"), 10 * K, 2 * K, 1);
	lm_assert_filled(lm_rig_dev(rig, "a"), 12 * K, 4 * K, 0xaa);
	lm_assert_filled(lm_rig_dev(rig, "b"), 4 * K, 2 * K, 1);
	g_assert_cmpint(lm_dev_read(dev, 11 * K, data, 2 * K), ==, -EIO);
	g_assert_cmpstr(lm_rig_status(rig, "d"), ==,
			"0 8 linear \n8 8 zero \n16 8 linear \n24 8 error ");
}

static void test_parts_run_in_parallel_and_each_disk_is_flushed_once(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();
	struct lm_dev *dev = lm_rig_load(
		rig, "d", 0, "0 8 linear a 64\n8 8 linear b 0\n16 8 linear a 0\n24 8 error");
	struct lm_ram_counters *a = lm_ram_disk_counters(lm_rig_dev(rig, "a"));

	lm_test_fill(dev, 0, 12 * K, 1);
	g_assert_cmpuint(a->most_in_flight, ==, 2);
	lm_assert_ok(lm_dev_flush(dev));
	g_assert_cmpuint(a->ops[LM_FLUSH], ==, 1);
	g_assert_false(lm_ram_disk_is_dirty(lm_rig_dev(rig, "b")));
	lm_ram_disk_fail(lm_rig_dev(rig, "b"), LM_ANY_OP, 1, 1, -EIO);
	g_assert_cmpint(lm_dev_flush(dev), ==, -EIO);
}

static void test_holes_show_through(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();
	struct lm_dev *dev = lm_rig_load(rig, "d", 0, "0 8 zero\n8 16 linear a 16");
	const bool is_hole[] = { true, false, true };
	struct lm_extent extent;

	lm_assert_ok(lm_dev_zero(lm_rig_dev(rig, "a"), 12 * K, 64 * K, LM_REQ_UNMAP));
	for (uint64_t i = 0; i < 3; i++) {
		lm_assert_ok(lm_dev_extent(dev, i * 4 * K, (3 - i) * 4 * K, &extent));
		g_assert_cmpuint(extent.length, ==, 4 * K);
		g_assert_true(extent.is_hole == is_hole[i]);
	}
}

static void assert_limits(struct lm_rig *rig, const char *table, struct lm_limits expected)
{
	struct lm_limits limits = lm_dev_limits(lm_rig_load(rig, "d", 0, "%s", table));

	g_assert_cmpuint(limits.physical_block, ==, expected.physical_block);
	g_assert_cmpuint(limits.optimal_io, ==, expected.optimal_io);
	g_assert_cmpuint(limits.unmap_unit, ==, expected.unmap_unit);
	g_assert_cmpuint(limits.unmap_offset, ==, expected.unmap_offset);
	g_assert_cmpint(limits.zeroes_fast, ==, expected.zeroes_fast);
}

static void test_limits_follow_offsets(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();

	lm_rig_dev(rig, "a")->limits = (struct lm_limits){ 4 * K, 64 * K, 64 * K, 0, true };
	lm_rig_dev(rig, "b")->limits = (struct lm_limits){ 512, 96 * K, 4 * K, 0, false };
	assert_limits(rig, "0 1024 linear a 8",
		      (struct lm_limits){ 4 * K, 64 * K, 64 * K, 60 * K, true });
	assert_limits(rig, "0 1024 linear a 127",
		      (struct lm_limits){ 512, 64 * K, 64 * K, 512, true });
	assert_limits(rig, "0 16 zero\n16 1024 linear a 0",
		      (struct lm_limits){ 4 * K, 64 * K, 64 * K, 8 * K, false });
	assert_limits(rig, "0 16 linear b 0\n16 1024 linear a 16",
		      (struct lm_limits){ 4 * K, 192 * K, 64 * K, 0, false });
	assert_limits(rig, "0 128 linear a 0\n128 128 linear a 136",
		      (struct lm_limits){ 4 * K, 64 * K, 512, 0, true });
}

static void test_read_only_follows_the_table_and_the_switch(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();

	lm_rig_dev(rig, "a")->read_only = true;
	struct lm_dev *dev = lm_rig_load(rig, "d", 0, "0 8 linear a 0");
	g_assert_true(dev->read_only);
	g_assert_true(lm_rig_load(rig, "d", LM_LOAD_LOOK_ONLY, "0 8 linear b 0")->read_only);
	g_assert_false(lm_rig_load(rig, "d", 0, "0 8 linear b 0")->read_only);
	lm_mapped_set_read_only(lm_rig_mapped(rig, "d"), true);
	lm_rig_load(rig, "d", 0, "0 16 linear b 0");
	g_assert_cmpint(lm_dev_zero(dev, 0, K, 0), ==, -EROFS);
	lm_mapped_set_read_only(lm_rig_mapped(rig, "d"), false);
	lm_assert_ok(lm_dev_zero(dev, 0, K, 0));
}

static void test_held_write_goes_to_the_new_table(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();
	struct lm_dev *dev = lm_rig_load(rig, "d", 0, "0 8 linear a 0");
	struct lm_group group;

	lm_assert_ok(lm_mapped_suspend(lm_rig_mapped(rig, "d"), NULL));
	lm_assert_ok(lm_mapped_suspend(lm_rig_mapped(rig, "d"), NULL));
	start_write(&group, (struct write){ .dev = dev });
	lm_rig_load(rig, "d", 0, "0 8 linear b 0");
	lm_co_sleep(LM_SECOND);
	g_assert_cmpuint(group.running, ==, 1);
	lm_assert_ok(lm_mapped_resume(lm_rig_mapped(rig, "d"), NULL));
	lm_assert_ok(lm_group_wait(&group));
	lm_assert_filled(lm_rig_dev(rig, "a"), 0, 4 * K, 0xaa);
	lm_assert_filled(lm_rig_dev(rig, "b"), 0, 4 * K, 1);
}

static void test_write_held_past_its_deadline_never_lands(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();
	struct lm_dev *dev = lm_rig_load(rig, "d", 0, "0 8 linear a 0");
	struct lm_group group;

	lm_mapped_hold(lm_rig_mapped(rig, "d"));
	start_write(&group, (struct write){ .dev = dev, .deadline = lm_now() + 2 * LM_SECOND });
	g_assert_cmpint(lm_group_wait(&group), ==, -ETIMEDOUT);
	lm_mapped_release(lm_rig_mapped(rig, "d"));
	lm_assert_filled(dev, 0, 4 * K, 0xaa);
}

static void test_hold_outlasts_an_unload_and_the_device_may_shrink(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();
	struct lm_dev *dev = lm_rig_load(rig, "d", 0, "0 64 linear a 0");
	struct lm_group inside, outside;

	lm_mapped_hold(lm_rig_mapped(rig, "d"));
	start_write(&inside, (struct write){ .dev = dev });
	start_write(&outside, (struct write){ .dev = dev, .offset = 16 * K });
	lm_rig_unload(rig, "d");
	lm_rig_load(rig, "d", 0, "0 8 linear b 0\n8 8 zero");
	lm_mapped_release(lm_rig_mapped(rig, "d"));
	lm_assert_ok(lm_group_wait(&inside));
	g_assert_cmpint(lm_group_wait(&outside), ==, -EINVAL);
}

static void test_unload_fails_held_requests(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();
	struct lm_dev *dev = lm_rig_load(rig, "d", 0, "0 8 linear a 0");
	struct lm_group group;

	lm_assert_ok(lm_mapped_suspend(lm_rig_mapped(rig, "d"), NULL));
	start_write(&group, (struct write){ .dev = dev });
	lm_rig_unload(rig, "d");
	g_assert_cmpint(lm_group_wait(&group), ==, -EIO);
	g_assert_cmpstr(lm_rig_status(rig, "d"), ==, "");
	g_assert_cmpint(lm_mapped_message(lm_rig_mapped(rig, "d"), 0, "x", NULL), ==, -EINVAL);
}

static void test_failed_load_leaves_the_old_table(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();
	g_autoptr(GError) error = NULL;
	struct lm_dev *dev = lm_rig_load(rig, "d", 0, "0 8 linear a 0");

	g_assert_cmpint(lm_rig_try_load(rig, "d", 0, "0 8 zero\n8 2048 linear b 1", &error), ==,
			-EINVAL);
	g_assert_true(g_str_has_prefix(
		error->message,
		"table line 2: b is too small: it has 2048 sectors and the table needs 2049"));
	lm_assert_filled(dev, 0, 4 * K, 0xaa);
	lm_rig_assert_refused(rig, 0, "0 18014398509481983 linear a 18014398509481983", "small");
}

static void test_loops_and_towers_are_refused(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();

	lm_rig_load(rig, "1", 0, "0 8 linear a 0");
	for (int i = 2; i <= LM_MAX_STACK_DEPTH; i++) {
		g_autofree char *name = g_strdup_printf("%d", i);

		lm_rig_load(rig, name, 0, "0 4 linear %d 0\n4 4 linear %d 4", i - 1, i - 1);
	}
	lm_assert_filled(lm_rig_dev(rig, "32"), 0, 4 * K, 0xaa);
	lm_rig_assert_refused(rig, 0, "0 8 linear 32 0", "at most 32 deep");
	g_assert_cmpint(lm_rig_try_load(rig, "1", 0, "0 8 linear 1 0", NULL), ==, -ELOOP);
	g_assert_cmpint(lm_rig_try_load(rig, "1", 0, "0 8 linear 3 0", NULL), ==, -ELOOP);
}

static void test_layer_slides_under_and_out(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();
	struct lm_dev *dev = lm_rig_load(rig, "d", 0, "0 16 linear a 0");
	struct lm_mapped *top = lm_rig_mapped(rig, "d"), *lower = lm_rig_mapped(rig, "lower");
	g_autoptr(lm_table_t) too_long = lm_rig_bind(rig, "0 17 linear lower 0");
	g_autoptr(lm_table_t) half = lm_rig_bind(rig, "0 8 linear lower 8");

	g_assert_cmpint(lm_mapped_push(top, lower, too_long, 0, NULL), ==, -EINVAL);
	g_assert_cmpstr(lm_rig_table(rig, "lower"), ==, "");
	lm_assert_filled(dev, 0, 8 * K, 0xaa);

	lm_assert_ok(lm_mapped_push(top, lower, half, 0, NULL));
	g_assert_cmpstr(lm_rig_table(rig, "lower"), ==, "0 16 linear a 0");
	lm_test_fill(dev, 0, 4 * K, 1);

	lm_assert_ok(lm_mapped_suspend(top, NULL));
	lm_assert_ok(lm_mapped_pop(top, lower, NULL));
	lm_assert_ok(lm_mapped_resume(top, NULL));
	g_assert_cmpstr(lm_rig_table(rig, "lower"), ==, "");
	lm_assert_filled(dev, 0, 4 * K, 0xaa);
	lm_assert_filled(dev, 4 * K, 4 * K, 1);
}

static int check_loop(struct lm_target *target, void *loop)
{
	return target->dev.loop == loop && lm_loop_current() == loop ? 42 : -EXDEV;
}

static int make_disk(void *arg)
{
	*(struct lm_dev **)arg = lm_ram_disk_new(LM_MIB, 1);
	return 0;
}

static void test_target_lives_on_its_home_loop(void)
{
	struct lm_rig *rig = new_rig();
	struct lm_loop *loop;
	struct lm_dev *far;

	lm_assert_ok(lm_loop_start("far", &loop, NULL));
	lm_loop_call(loop, make_disk, &far);
	lm_rig_add_dev(rig, "far", far);
	lm_test_fill(lm_rig_load(rig, "d", 0, "0 8 linear a 0\n8 8 linear far 0"), 0, 8 * K, 1);
	lm_assert_filled(far, 0, 4 * K, 1);

	struct lm_mapped *mapped = lm_rig_mapped(rig, "d");
	g_assert_cmpint(lm_mapped_with_target(mapped, &lm_linear_type, check_loop, loop), ==,
			-EMEDIUMTYPE);
	lm_rig_load(rig, "d", 0, "0 8 linear far 0");
	g_assert_cmpint(lm_mapped_with_target(mapped, &lm_linear_type, check_loop, loop), ==, 42);
	g_assert_cmpint(lm_mapped_with_target(mapped, &lm_zero_type, check_loop, loop), ==,
			-EMEDIUMTYPE);
	lm_dev_unref(far);
	lm_rig_free(rig);
	lm_loop_free(loop);
}

static void test_only_a_power_cut_loses_the_cache(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();
	struct lm_dev *dev = lm_rig_load(rig, "d", 0, "0 8 linear a 0");

	lm_ram_disk_settings(lm_rig_dev(rig, "a"))->cut = LM_RAM_CUT_LOSES_ALL;
	lm_assert_ok(lm_dev_flush(dev));
	lm_test_fill(dev, 0, 4 * K, 1);
	lm_rig_kill_process(rig);
	lm_assert_filled(lm_rig_load(rig, "d", 0, "0 8 linear a 0"), 0, 4 * K, 1);
	lm_rig_cut_power(rig);
	lm_assert_filled(lm_rig_load(rig, "d", 0, "0 8 linear a 0"), 0, 4 * K, 0xaa);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/mapped/requests-are-split-between-lines",
		    test_requests_are_split_between_lines);
	lm_test_add("/mapped/parts-run-in-parallel-and-each-disk-is-flushed-once",
		    test_parts_run_in_parallel_and_each_disk_is_flushed_once);
	lm_test_add("/mapped/holes-show-through", test_holes_show_through);
	lm_test_add("/mapped/limits-follow-offsets", test_limits_follow_offsets);
	lm_test_add("/mapped/read-only-follows-the-table-and-the-switch",
		    test_read_only_follows_the_table_and_the_switch);
	lm_test_add("/mapped/held-write-goes-to-the-new-table",
		    test_held_write_goes_to_the_new_table);
	lm_test_add("/mapped/write-held-past-its-deadline-never-lands",
		    test_write_held_past_its_deadline_never_lands);
	lm_test_add("/mapped/hold-outlasts-an-unload-and-the-device-may-shrink",
		    test_hold_outlasts_an_unload_and_the_device_may_shrink);
	lm_test_add("/mapped/unload-fails-held-requests", test_unload_fails_held_requests);
	lm_test_add("/mapped/failed-load-leaves-the-old-table",
		    test_failed_load_leaves_the_old_table);
	lm_test_add("/mapped/loops-and-towers-are-refused", test_loops_and_towers_are_refused);
	lm_test_add("/mapped/layer-slides-under-and-out", test_layer_slides_under_and_out);
	lm_test_add_real("/mapped/target-lives-on-its-home-loop",
			 test_target_lives_on_its_home_loop);
	lm_test_add("/mapped/only-a-power-cut-loses-the-cache",
		    test_only_a_power_cut_loses_the_cache);
	return g_test_run();
}
