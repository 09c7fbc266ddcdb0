/* What requests to an origin and its snapshots cost, what they wait for, and how they fail. */
#include "scene.h"

#define CHUNK (4 * LM_KIB)
#define PATIENCE LM_SECOND

static struct lm_ram_counters *fresh_counters(struct lm_dev *disk)
{
	struct lm_ram_counters *counters = lm_ram_disk_counters(disk);

	*counters = (struct lm_ram_counters){ 0 };
	return counters;
}

static void set_latency(struct lm_dev *disk, lm_time_t latency)
{
	lm_ram_disk_settings(disk)->min_latency = lm_ram_disk_settings(disk)->max_latency = latency;
}

static void test_the_old_chunk_is_read_once_and_written_in_parallel(void)
{
	static const unsigned counts[] = { 0, 1, 4, 16 };

	for (size_t i = 0; i < G_N_ELEMENTS(counts); i++) {
		g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);

		set_latency(scene->disk, LM_MILLISECOND);
		for (unsigned n = 0; n < counts[i]; n++)
			set_latency(scene_add(scene, LM_MIB, n % 2 ? "P 32" : "P 8")->store,
				    LM_MILLISECOND);

		struct lm_ram_counters *counters = fresh_counters(scene->disk);
		lm_time_t start = lm_now();

		/* Read, write to the stores, flush them, write their areas, write the origin. */
		lm_test_fill(scene->origin.dev, 5 * CHUNK, CHUNK, 0x22);
		g_assert_cmpuint((lm_now() - start) / LM_MILLISECOND, ==, counts[i] ? 5 : 1);
		g_assert_cmpuint(counters->ops[LM_READ], ==, counts[i] ? 1 : 0);

		lm_test_fill(scene->origin.dev, 5 * CHUNK, CHUNK, 0x33);
		g_assert_cmpuint(counters->total, ==, counts[i] ? 3 : 2);
		for (unsigned n = 0; n < counts[i]; n++)
			lm_assert_filled(scene->snapshots[n].dev, 0, scene->size, SCENE_OLD);
	}
}

static void test_writers_share_commits(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, LM_MIB, "P 8");
	struct lm_ram_counters *counters = fresh_counters(snapshot->store);
	struct lm_group group;

	lm_group_init(&group, 64);
	for (unsigned i = 0; i < 64; i++)
		scene_write_in(&group, scene->origin.dev, 2 * CHUNK * i, CHUNK, 0x22);
	lm_assert_ok(lm_group_wait(&group));
	g_assert_cmpuint(counters->ops[LM_FLUSH], <=, 4);
	g_assert_cmpuint(counters->fua, ==, counters->ops[LM_FLUSH]);
}

static int write_every_other_chunk(struct scene *scene, unsigned count)
{
	struct lm_group group;

	lm_group_init(&group, 0);
	for (unsigned i = 0; i < count; i++)
		scene_write_in(&group, scene->origin.dev, 2 * CHUNK * i, CHUNK, 0x22);
	return lm_group_wait(&group);
}

static void test_copies_made_together_share_a_write_and_its_failure(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, LM_MIB, "P 8");
	struct lm_ram_settings *settings = lm_ram_disk_settings(scene->disk);

	settings->min_latency = settings->max_latency = 0;
	for (unsigned i = 0; i < 100; i++)
		lm_test_fill(scene->disk, 2 * CHUNK * i, CHUNK, 100 + i);

	lm_ram_disk_fail(snapshot->store, LM_OP_BIT(LM_WRITE), 1, 1, -ENOTCONN);
	g_assert_cmpint(write_every_other_chunk(scene, 10), ==, -ENOTCONN);
	for (unsigned i = 0; i < 10; i++)
		lm_assert_filled(scene->origin.dev, 2 * CHUNK * i, CHUNK, 100 + i);

	struct lm_ram_counters *counters = fresh_counters(snapshot->store);

	lm_assert_ok(write_every_other_chunk(scene, 100));
	g_assert_cmpuint(counters->ops[LM_WRITE] - counters->fua, ==, 2);
	scene_restart(scene);
	for (unsigned i = 0; i < 100; i++)
		lm_assert_filled(snapshot->dev, 2 * CHUNK * i, CHUNK, 100 + i);
}

static void test_many_chunks_move_as_one_run(void)
{
	g_autoptr(scene_t) scene = scene_new(2 * LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, 4 * LM_MIB, "P 8");
	struct lm_ram_counters *disk = fresh_counters(scene->disk);
	struct lm_ram_counters *store = fresh_counters(snapshot->store);

	lm_test_fill(scene->origin.dev, 0, 100 * CHUNK, 0x22);
	lm_assert_filled(snapshot->dev, 0, 200 * CHUNK, SCENE_OLD);
	g_assert_cmpuint(disk->total, ==, 3);
	g_assert_cmpuint(store->total, ==, 4);

	/* Whole chunks need no copy. */
	lm_test_fill(snapshot->dev, 300 * CHUNK, 100 * CHUNK, 0x33);
	g_assert_cmpuint(disk->total, ==, 3);
	g_assert_cmpuint(store->total, ==, 7);
}

static void test_chunks_may_be_larger_than_a_copy_and_than_the_origins_end(void)
{
	g_autoptr(scene_t) scene = scene_new(5 * LM_MIB + LM_SECTOR, 1);
	struct scene_device *snapshot = scene_add(scene, 16 * LM_MIB, "P 8192");

	lm_test_fill(snapshot->store, 8 * LM_MIB, 8 * LM_MIB, 0xee);
	lm_test_fill(scene->origin.dev, 5 * LM_MIB, LM_SECTOR, 0x22);
	lm_assert_filled(snapshot->store, 9 * LM_MIB + LM_SECTOR, 3 * LM_MIB - LM_SECTOR, 0);
	lm_test_fill(snapshot->dev, 0, LM_SECTOR, 0x33);
	scene_restart(scene);
	lm_assert_ok(scene_load_merge(scene, snapshot, 0, NULL));
	lm_assert_ok(scene_wait_for_merge(scene, LM_NO_DEADLINE));
	lm_assert_filled(scene->disk, 0, LM_SECTOR, 0x33);
	lm_assert_filled(scene->disk, LM_SECTOR, 5 * LM_MIB, SCENE_OLD);
}

static void test_zeros_and_discards_preserve_too(void)
{
	g_autoptr(scene_t) scene = scene_new(8 * LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, 16 * LM_MIB, "P 8");

	lm_ram_disk_settings(scene->disk)->discard = LM_RAM_DISCARD_JUNK;
	lm_assert_ok(lm_dev_zero(scene->origin.dev, LM_SECTOR, 3 * LM_MIB, LM_REQ_UNMAP));
	lm_assert_ok(lm_dev_discard(scene->origin.dev, 4 * LM_MIB + LM_SECTOR, 3 * LM_MIB));
	lm_assert_filled(scene->origin.dev, LM_SECTOR, 3 * LM_MIB, 0);
	g_assert_cmpuint(lm_ram_disk_counters(scene->disk)->bytes[LM_DISCARD], ==, 3 * LM_MIB);
	lm_assert_filled(snapshot->dev, 0, scene->size, SCENE_OLD);
}

static uint64_t count_data(struct lm_dev *dev)
{
	struct lm_extent extent;
	uint64_t bytes = 0;

	for (uint64_t offset = 0; offset < dev->size; offset += extent.length) {
		lm_assert_ok(lm_dev_extent(dev, offset, dev->size - offset, &extent));
		bytes += extent.is_hole ? 0 : extent.length;
	}
	return bytes;
}

static void test_holes_show_and_cost_nothing_to_erase(void)
{
	g_autoptr(scene_t) scene = scene_new(16 * LM_TIB, 1);

	lm_test_fill(scene->origin.dev, LM_TIB, 2 * CHUNK, SCENE_OLD);

	struct scene_device *snapshot = scene_add(scene, LM_MIB, "P 8");

	lm_test_fill(snapshot->dev, 2 * LM_TIB, CHUNK, 0x22);
	lm_ram_disk_settings(scene->disk)->discard = LM_RAM_DISCARD_ZEROS;
	lm_assert_ok(lm_dev_discard(scene->origin.dev, 0, scene->size));
	lm_assert_ok(lm_dev_zero(scene->origin.dev, 0, scene->size, LM_REQ_UNMAP));
	g_assert_cmpuint(count_data(scene->origin.dev), ==, 0);
	g_assert_cmpuint(count_data(snapshot->dev), ==, 3 * CHUNK);
	lm_assert_filled(snapshot->dev, LM_TIB, 2 * CHUNK, SCENE_OLD);

	lm_assert_ok(lm_dev_zero(snapshot->dev, 0, scene->size, LM_REQ_UNMAP));
	g_assert_cmpuint(count_data(snapshot->dev), ==, 0);
	g_assert_cmpuint(scene_info(snapshot).exceptions, ==, 3);
}

static void test_discard_features(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *plain = scene_add(scene, LM_MIB, "P 8");
	struct scene_device *zeroing = scene_add(scene, LM_MIB, "P 8 1 discard_zeroes_cow");
	struct scene_device *passing =
		scene_add(scene, LM_MIB, "P 8 2 discard_zeroes_cow discard_passdown_origin");

	lm_test_fill(scene->origin.dev, 0, 3 * CHUNK, 0x22);
	lm_assert_ok(lm_dev_discard(plain->dev, 0, 8 * CHUNK));
	lm_assert_filled(plain->dev, 0, scene->size, SCENE_OLD);

	lm_assert_ok(lm_dev_discard(zeroing->dev, LM_SECTOR, 8 * CHUNK));
	lm_assert_filled(zeroing->dev, 0, CHUNK, SCENE_OLD);
	lm_assert_filled(zeroing->dev, CHUNK, 2 * CHUNK, 0);
	lm_assert_filled(zeroing->dev, 3 * CHUNK, 8 * CHUNK, SCENE_OLD);
	g_assert_cmpuint(lm_ram_disk_counters(scene->disk)->ops[LM_DISCARD], ==, 0);

	lm_assert_ok(lm_dev_discard(passing->dev, 0, 8 * CHUNK));
	g_assert_cmpuint(lm_ram_disk_counters(scene->disk)->bytes[LM_DISCARD], ==, 8 * CHUNK);
	for (unsigned i = 0; i < scene->count; i++)
		g_assert_cmpuint(scene_info(&scene->snapshots[i]).exceptions, ==, 3);
}

static int assert_first_chunk_old(void *dev)
{
	lm_assert_filled(*(struct lm_dev **)dev, 0, CHUNK, SCENE_OLD);
	return 0;
}

static void test_a_read_overtaken_by_an_origin_write_shows_the_old_data(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, LM_MIB, "P 8");
	struct lm_group group;

	/* The disk serves each read either at its start or at its end, so it takes many. */
	lm_group_init(&group, 16);
	set_latency(scene->disk, LM_SECOND);
	for (int i = 0; i < 16; i++)
		lm_group_spawn(&group, assert_first_chunk_old, &snapshot->dev,
			       sizeof(struct lm_dev *));
	lm_co_sleep(LM_MILLISECOND);
	set_latency(scene->disk, LM_MILLISECOND);
	lm_test_fill(scene->origin.dev, 0, CHUNK, 0x22);
	g_assert_cmpuint(group.running, ==, 16);
	lm_assert_ok(lm_group_wait(&group));
}

static void test_a_snapshot_is_cut_between_writes(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct lm_group group;

	lm_group_init(&group, 1);
	set_latency(scene->disk, LM_SECOND);
	scene_write_in(&group, scene->origin.dev, 0, CHUNK, 0x22);
	lm_co_sleep(LM_MILLISECOND);
	set_latency(scene->disk, LM_MILLISECOND);

	struct scene_device *snapshot = scene_add(scene, LM_MIB, "P 8");

	lm_assert_filled(snapshot->dev, 0, CHUNK, 0x22);
	g_assert_false(lm_ram_disk_is_dirty(scene->disk));
	lm_assert_ok(lm_group_wait(&group));
}

static void test_a_suspended_snapshot_is_still_protected(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, LM_MIB, "P 8");

	lm_assert_ok(lm_mapped_suspend(snapshot->mapped, NULL));
	lm_test_fill(scene->origin.dev, 0, CHUNK, 0x22);
	lm_assert_ok(scene_load_snapshot(scene, snapshot, 0, NULL));
	lm_test_fill(scene->origin.dev, CHUNK, CHUNK, 0x22);
	lm_assert_ok(lm_mapped_resume(snapshot->mapped, NULL));
	lm_assert_filled(snapshot->dev, 0, scene->size, SCENE_OLD);
}

static void test_an_origin_write_held_past_its_deadline_never_lands(void)
{
	static const enum lm_op stalled[] = { LM_WRITE, LM_FLUSH };

	for (size_t i = 0; i < G_N_ELEMENTS(stalled); i++) {
		g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
		struct scene_device *snapshot = scene_add(scene, LM_MIB, "P 8");
		lm_time_t deadline = lm_now() + PATIENCE;

		lm_ram_disk_stall(snapshot->store, LM_OP_BIT(stalled[i]));
		g_assert_cmpint(scene_write(scene->origin.dev, 0, CHUNK, 0x22, 0, deadline), ==,
				-ETIMEDOUT);
		g_assert_cmpuint(lm_now(), <, deadline + LM_MILLISECOND);
		lm_ram_disk_unstall(snapshot->store);
		lm_co_sleep(PATIENCE);
		lm_assert_filled(scene->origin.dev, 0, CHUNK, SCENE_OLD);

		/* It has cost neither the snapshot nor any of its room. */
		lm_test_fill(scene->origin.dev, 0, CHUNK, 0x33);
		scene_assert_status(snapshot, "24/2048 16");
		lm_assert_filled(snapshot->dev, 0, CHUNK, SCENE_OLD);
	}
}

static void test_a_snapshot_write_that_timed_out_never_follows_a_later_request(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, LM_MIB, "P 8");

	set_latency(snapshot->store, 2 * PATIENCE / 3);
	g_assert_cmpint(scene_write(snapshot->dev, 0, CHUNK, 0x22, 0, lm_now() + PATIENCE), ==,
			-ETIMEDOUT);
	lm_assert_filled(snapshot->dev, 0, CHUNK, 0x22);

	g_assert_cmpint(scene_write(snapshot->dev, CHUNK, CHUNK, 0x22, 0, lm_now() + PATIENCE), ==,
			-ETIMEDOUT);
	lm_test_fill(snapshot->dev, CHUNK, CHUNK, 0x33);
	lm_co_sleep(10 * PATIENCE);
	lm_assert_filled(snapshot->dev, CHUNK, CHUNK, 0x33);
}

static void test_trouble_that_may_pass_costs_the_write_and_not_the_snapshot(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, LM_MIB, "P 8");

	lm_ram_disk_fail(scene->disk, LM_OP_BIT(LM_READ), 1, 2, -EIO);
	g_assert_cmpint(scene_write(scene->origin.dev, 0, CHUNK, 0x22, 0, 0), ==, -EIO);
	g_assert_cmpint(scene_write(snapshot->dev, 0, LM_SECTOR, 0x22, 0, 0), ==, -EIO);
	lm_ram_disk_fail(snapshot->store, LM_ANY_OP, 1, 1, -ENOTCONN);
	g_assert_cmpint(scene_write(scene->origin.dev, 0, CHUNK, 0x22, 0, 0), ==, -ENOTCONN);

	scene_assert_status(snapshot, "16/2048 16");
	lm_assert_filled(scene->origin.dev, 0, scene->size, SCENE_OLD);
	lm_assert_filled(snapshot->dev, 0, scene->size, SCENE_OLD);
}

static void test_a_dead_store_is_passed_over_only_once_that_is_recorded(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, LM_MIB, "P 8");

	lm_ram_disk_fail(snapshot->store, LM_ANY_OP, 1, UINT64_MAX, -EIO);
	lm_rig_settings(scene->rig)->remember_error = -EIO;
	g_assert_cmpint(scene_write(scene->origin.dev, 0, CHUNK, 0x22, 0, 0), ==, -EIO);
	lm_assert_filled(scene->origin.dev, 0, CHUNK, SCENE_OLD);

	lm_rig_settings(scene->rig)->remember_error = 0;
	lm_test_fill(scene->origin.dev, 0, CHUNK, 0x22);
	g_assert_cmpuint(lm_rig_count_events(scene->rig, LM_EVENT_MODE), ==, 1);

	/* The store comes back with a header that calls it valid, which is then put right. */
	scene_restart(scene);
	scene_assert_status(snapshot, "Invalid");
	lm_rig_unload_all(scene->rig);
	lm_rig_load(scene->rig, "stranger", 0, "0 2048 snapshot disk store0 P 8");
	g_assert_cmpstr(lm_rig_status(scene->rig, "stranger"), ==, "0 2048 snapshot Invalid");
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/snapshot/io/the-old-chunk-is-read-once-and-written-in-parallel",
		    test_the_old_chunk_is_read_once_and_written_in_parallel);
	lm_test_add("/snapshot/io/writers-share-commits", test_writers_share_commits);
	lm_test_add("/snapshot/io/joined-copies",
		    test_copies_made_together_share_a_write_and_its_failure);
	lm_test_add("/snapshot/io/many-chunks-move-as-one-run", test_many_chunks_move_as_one_run);
	lm_test_add("/snapshot/io/chunks-may-be-larger-than-a-copy-and-than-the-origins-end",
		    test_chunks_may_be_larger_than_a_copy_and_than_the_origins_end);
	lm_test_add("/snapshot/io/zeros-and-discards-preserve-too",
		    test_zeros_and_discards_preserve_too);
	lm_test_add("/snapshot/io/holes-show-and-cost-nothing-to-erase",
		    test_holes_show_and_cost_nothing_to_erase);
	lm_test_add("/snapshot/io/discard-features", test_discard_features);
	lm_test_add("/snapshot/io/a-read-overtaken-by-an-origin-write-shows-the-old-data",
		    test_a_read_overtaken_by_an_origin_write_shows_the_old_data);
	lm_test_add("/snapshot/io/a-snapshot-is-cut-between-writes",
		    test_a_snapshot_is_cut_between_writes);
	lm_test_add("/snapshot/io/a-suspended-snapshot-is-still-protected",
		    test_a_suspended_snapshot_is_still_protected);
	lm_test_add("/snapshot/io/an-origin-write-held-past-its-deadline-never-lands",
		    test_an_origin_write_held_past_its_deadline_never_lands);
	lm_test_add("/snapshot/io/a-snapshot-write-that-timed-out-never-follows-a-later-request",
		    test_a_snapshot_write_that_timed_out_never_follows_a_later_request);
	lm_test_add("/snapshot/io/trouble-that-may-pass-costs-the-write-and-not-the-snapshot",
		    test_trouble_that_may_pass_costs_the_write_and_not_the_snapshot);
	lm_test_add("/snapshot/io/a-dead-store-is-passed-over-only-once-that-is-recorded",
		    test_a_dead_store_is_passed_over_only_once_that_is_recorded);
	return g_test_run();
}
