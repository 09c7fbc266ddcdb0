/* Merging: hand-over, pausing, and failures. Power cuts and live I/O have programs of their own. */
#include "scene.h"

#define CHUNK (4 * LM_KIB)
#define CHANGED (600 * CHUNK) /* three areas */

/* The first snapshot has the old data for all that has been changed. */
static struct scene *changed_scene(void)
{
	struct scene *scene = scene_new(4 * LM_MIB, 1);

	scene_add(scene, 4 * LM_MIB, "P 8");
	for (uint64_t offset = 0; offset < CHANGED; offset += CHANGED / 3)
		lm_test_fill(scene->origin.dev, offset, CHANGED / 3, 0x22);
	return scene;
}

static void test_a_merge_takes_over_from_a_loaded_snapshot(void)
{
	g_autoptr(scene_t) scene = changed_scene();
	struct scene_device *snapshot = &scene->snapshots[0];
	struct scene_device *later = scene_add(scene, 4 * LM_MIB, "P 16");

	lm_assert_ok(scene_load_merge(scene, snapshot, 0, NULL));
	lm_assert_filled(scene->origin.dev, 0, scene->size, SCENE_OLD);
	scene_assert_status(snapshot, "Invalid");
	g_assert_cmpint(scene_try_read(snapshot->dev, 0), ==, -EIO);
	g_assert_cmpint(scene_write(snapshot->dev, 0, CHUNK, 1, 0, 0), ==, -EIO);
	lm_assert_ok(lm_mapped_suspend(snapshot->mapped, NULL));
	lm_assert_ok(lm_mapped_resume(snapshot->mapped, NULL));
	g_assert_cmpint(scene_load_snapshot(scene, snapshot, 0, NULL), ==, -EBUSY);
	g_assert_cmpint(scene_info(snapshot).state, ==, LM_SNAPSHOT_HANDED_OVER);
	lm_assert_ok(lm_mapped_unload(snapshot->mapped, NULL));

	lm_co_sleep(LM_SECOND);
	scene_assert_status(&scene->origin, "16/8192 16");
	g_assert_cmpuint(lm_rig_count_events(scene->rig, LM_EVENT_DONE), ==, 1);
	lm_assert_filled(scene->disk, 0, scene->size, SCENE_OLD);
	lm_assert_filled(later->dev, 0, CHANGED, 0x22);

	/* What is left is a valid store with nothing in it. */
	scene_restart(scene);
	scene_assert_status(snapshot, "16/8192 16");
}

static void test_a_snapshot_write_in_flight_at_the_hand_over_is_merged(void)
{
	g_autoptr(scene_t) scene = changed_scene();
	struct scene_device *snapshot = &scene->snapshots[0];
	struct lm_ram_settings *settings = lm_ram_disk_settings(snapshot->store);
	struct lm_group group;

	lm_group_init(&group, 1);
	settings->min_latency = LM_SECOND;
	scene_write_in(&group, snapshot->dev, 0, CHUNK, 0x33);
	lm_co_sleep(LM_MILLISECOND);
	settings->min_latency = 0;

	lm_assert_ok(scene_load_merge(scene, snapshot, 0, NULL));
	lm_assert_ok(scene_wait_for_merge(scene, LM_NO_DEADLINE));
	lm_assert_ok(lm_group_wait(&group));
	lm_assert_filled(scene->disk, 0, CHUNK, 0x33);
}

static void test_a_power_cut_does_not_bring_back_a_merged_chunk(void)
{
	g_autoptr(scene_t) scene = changed_scene();
	struct scene_device *snapshot = &scene->snapshots[0];

	lm_assert_ok(scene_load_merge(scene, snapshot, 0, NULL));
	lm_assert_ok(scene_wait_for_merge(scene, LM_NO_DEADLINE));
	lm_assert_ok(scene_write(scene->origin.dev, 0, CHUNK, 0x33, LM_REQ_FUA, 0));
	lm_ram_disk_settings(snapshot->store)->cut = LM_RAM_CUT_LOSES_ALL;
	lm_rig_cut_power(scene->rig);

	lm_assert_ok(scene_load_merge(scene, snapshot, 0, NULL));
	lm_assert_filled(scene->origin.dev, 0, CHUNK, 0x33);
}

static void test_a_short_lived_process_merges_only_while_it_waits(void)
{
	g_autoptr(scene_t) scene = changed_scene();

	lm_assert_ok(scene_load_merge(scene, &scene->snapshots[0], LM_LOAD_NO_BACKGROUND, NULL));
	lm_co_sleep(LM_SECOND);
	scene_assert_status(&scene->origin, "4832/8192 32");

	g_assert_cmpint(scene_wait_for_merge(scene, lm_now() + LM_MICROSECOND), ==, -ETIMEDOUT);
	lm_co_sleep(LM_SECOND);
	scene_assert_status(&scene->origin, "4128/8192 32");
	lm_assert_ok(scene_wait_for_merge(scene, LM_NO_DEADLINE));
	lm_assert_filled(scene->disk, 0, scene->size, SCENE_OLD);
}

static void test_suspending_pauses_and_reloading_carries_on(void)
{
	g_autoptr(scene_t) scene = changed_scene();

	lm_assert_ok(scene_load_merge(scene, &scene->snapshots[0], 0, NULL));
	lm_co_yield();
	lm_assert_ok(lm_mapped_suspend(scene->origin.mapped, NULL));

	uint64_t left = scene_info(&scene->origin).exceptions;

	lm_co_sleep(LM_SECOND);
	g_assert_cmpuint(left, >, 0);
	g_assert_cmpuint(scene_info(&scene->origin).exceptions, ==, left);
	g_assert_cmpint(scene_wait_for_merge(scene, LM_NO_DEADLINE), ==, -EAGAIN);

	lm_assert_ok(scene_load_merge(scene, &scene->snapshots[0], 0, NULL));
	lm_assert_ok(lm_mapped_resume(scene->origin.mapped, NULL));
	lm_assert_ok(scene_wait_for_merge(scene, LM_NO_DEADLINE));
	lm_assert_filled(scene->disk, 0, scene->size, SCENE_OLD);
}

static void test_an_origin_has_one_merge_at_a_time(void)
{
	g_autoptr(scene_t) scene = changed_scene();
	struct scene_device *other = scene_add(scene, LM_MIB, "P 8");

	lm_assert_ok(scene_load_merge(scene, &scene->snapshots[0], LM_LOAD_NO_BACKGROUND, NULL));
	g_assert_cmpint(scene_load(scene, other, "snapshot-merge disk store1 P 8", 0, NULL), ==,
			-EBUSY);
	lm_assert_filled(other->dev, 0, CHANGED, 0x22);
}

static void test_an_invalid_store_is_not_merged(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, 8 * CHUNK, "P 8");

	lm_test_fill(scene->origin.dev, 0, CHUNK, 0x22);
	lm_test_fill(scene->origin.dev, 0, LM_MIB, 0x22);
	lm_assert_ok(scene_load_merge(scene, snapshot, 0, NULL));
	scene_assert_status(&scene->origin, "Invalid");
	g_assert_cmpint(scene_wait_for_merge(scene, LM_NO_DEADLINE), ==, -EIO);
	lm_assert_filled(scene->origin.dev, 0, LM_MIB, 0x22);
	lm_test_fill(scene->origin.dev, 0, CHUNK, 0x33);
	lm_assert_filled(scene->disk, 0, CHUNK, 0x33);
	g_assert_cmpuint(lm_rig_count_events(scene->rig, LM_EVENT_DONE), ==, 0);
}

static void test_only_writes_to_the_batch_wait_and_only_until_their_deadline(void)
{
	g_autoptr(scene_t) scene = changed_scene();
	struct lm_dev *origin = scene->origin.dev;

	lm_assert_ok(scene_load_merge(scene, &scene->snapshots[0], 0, NULL));
	lm_ram_disk_stall(scene->disk, LM_OP_BIT(LM_FLUSH));
	lm_co_sleep(LM_SECOND);

	g_assert_cmpint(scene_write(origin, CHANGED - CHUNK, CHUNK, 0x33, 0, lm_now() + LM_SECOND),
			==, -ETIMEDOUT);
	lm_assert_filled(origin, 0, scene->size, SCENE_OLD);
	lm_test_fill(origin, 0, CHUNK, 0x44);
	lm_test_fill(origin, CHANGED, CHUNK, 0x44);

	lm_ram_disk_unstall(scene->disk);
	lm_assert_ok(scene_wait_for_merge(scene, LM_NO_DEADLINE));
	lm_assert_filled(scene->disk, 0, CHUNK, 0x44);
	lm_assert_filled(scene->disk, CHUNK, CHANGED - CHUNK, SCENE_OLD);
	lm_assert_filled(scene->disk, CHANGED, CHUNK, 0x44);
}

static void test_chunks_whose_entries_are_in_doubt_take_no_writes(void)
{
	g_autoptr(scene_t) scene = changed_scene();
	struct scene_device *snapshot = &scene->snapshots[0];

	lm_ram_disk_fail(snapshot->store, LM_OP_BIT(LM_WRITE), 1, 1, -EIO);
	lm_assert_ok(scene_load_merge(scene, snapshot, 0, NULL));
	g_assert_cmpint(scene_wait_for_merge(scene, LM_NO_DEADLINE), ==, -EIO);
	scene_assert_status(&scene->origin, "Merge failed");
	g_assert_cmpint(scene_write(scene->origin.dev, CHANGED - CHUNK, CHUNK, 1, 0, 0), ==, -EIO);
	lm_assert_filled(scene->origin.dev, 0, scene->size, SCENE_OLD);

	/* The write that failed did reach the disk. */
	lm_assert_ok(lm_dev_zero(snapshot->store, 515 * CHUNK, CHUNK, 0));
	lm_assert_ok(scene_load_merge(scene, snapshot, LM_LOAD_NO_BACKGROUND, NULL));
	lm_test_fill(scene->origin.dev, CHANGED - CHUNK, CHUNK, 0x33);
	scene_stop(scene);
	lm_assert_ok(scene_load_merge(scene, snapshot, 0, NULL));
	lm_assert_ok(scene_wait_for_merge(scene, LM_NO_DEADLINE));
	lm_assert_filled(scene->disk, CHANGED - CHUNK, CHUNK, 0x33);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/snapshot/merge/a-merge-takes-over-from-a-loaded-snapshot",
		    test_a_merge_takes_over_from_a_loaded_snapshot);
	lm_test_add("/snapshot/merge/a-short-lived-process-merges-only-while-it-waits",
		    test_a_short_lived_process_merges_only_while_it_waits);
	lm_test_add("/snapshot/merge/suspending-pauses-and-reloading-carries-on",
		    test_suspending_pauses_and_reloading_carries_on);
	lm_test_add("/snapshot/merge/an-origin-has-one-merge-at-a-time",
		    test_an_origin_has_one_merge_at_a_time);
	lm_test_add("/snapshot/merge/an-invalid-store-is-not-merged",
		    test_an_invalid_store_is_not_merged);
	lm_test_add("/snapshot/merge/only-writes-to-the-batch-wait-and-only-until-their-deadline",
		    test_only_writes_to_the_batch_wait_and_only_until_their_deadline);
	lm_test_add("/snapshot/merge/chunks-whose-entries-are-in-doubt-take-no-writes",
		    test_chunks_whose_entries_are_in_doubt_take_no_writes);
	lm_test_add("/snapshot/merge/a-snapshot-write-in-flight-at-the-hand-over-is-merged",
		    test_a_snapshot_write_in_flight_at_the_hand_over_is_merged);
	lm_test_add("/snapshot/merge/a-power-cut-does-not-bring-back-a-merged-chunk",
		    test_a_power_cut_does_not_bring_back_a_merged_chunk);
	return g_test_run();
}
