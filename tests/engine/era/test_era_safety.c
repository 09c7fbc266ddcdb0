/* A list of changed blocks may be too long after a failure, and never too short. */
#include "../overlay/churn.h"
#include "../overlay/stage.h"
#include "engine/era/era.h"

#define BLOCK (8 * LM_KIB)
#define SIZE (32 * BLOCK)
#define TABLE "0 512 era meta data 16"

/* A device under load, and a backup that is brought up to date meanwhile. */
typedef struct scene {
	struct stage *stage;
	struct churn *churn;
	uint8_t image[SIZE];
	uint32_t since; /* what the next backup must copy; 0 for all */
} scene_t;

static struct scene *scene_new(uint32_t seed)
{
	struct scene *scene = g_new0(struct scene, 1);

	scene->stage = stage_new(LM_MIB, SIZE, seed);
	lm_ram_disk_settings(scene->stage->data)->discard = LM_RAM_DISCARD_ZEROS;
	scene->churn = churn_new(scene->stage->data, LM_SECTOR, seed);
	return scene;
}

static void scene_free(struct scene *scene)
{
	churn_free(scene->churn);
	stage_free(scene->stage);
	g_free(scene);
}

G_DEFINE_AUTOPTR_CLEANUP_FUNC(scene_t, scene_free)

static int copy_range(void *arg, uint64_t offset, uint64_t length)
{
	struct scene *scene = arg;

	return lm_dev_read(scene->stage->dev, offset, scene->image + offset, length);
}

static int back_up(struct scene *scene)
{
	struct lm_era *era = lm_era_of(scene->stage->target);
	uint32_t started;
	int r = lm_era_checkpoint(era, &started, NULL);

	if (r == 0)
		r = lm_era_changed(era, scene->since, copy_range, scene, NULL);
	if (r == 0)
		scene->since = started;
	return r;
}

/* Goes on whatever fails. */
static void play(struct scene *scene, unsigned requests)
{
	if (stage_try_load(scene->stage, TABLE, LM_LOAD_CREATE, NULL) < 0)
		return;
	churn_start(scene->churn, scene->stage->dev, requests);
	for (unsigned round = 0; churn_is_running(scene->churn); round++) {
		back_up(scene);
		if (round < 2)
			stage_message(scene->stage,
				      round ? "drop_metadata_snap" : "take_metadata_snap");
		lm_co_sleep(round % 4 == 3 ? 20 * LM_MILLISECOND : 500 * LM_MICROSECOND);
	}
	churn_finish(scene->churn);
}

static void assert_backup_can_be_completed(struct scene *scene)
{
	g_autofree uint8_t *content = g_malloc(SIZE);

	lm_assert_ok(back_up(scene));
	lm_assert_ok(lm_dev_read(scene->stage->dev, 0, content, SIZE));
	g_assert_true(memcmp(content, scene->image, SIZE) == 0);
	stage_assert_clean(scene->stage, lm_era_check);
}

static void test_backups_under_load_end_equal_to_the_device(void)
{
	for (uint32_t seed = 1; seed <= 5; seed++) {
		g_autoptr(scene_t) scene = scene_new(seed);

		play(scene, 400);
		g_assert_cmpuint(scene->churn->failures, ==, 0);
		churn_verify(scene->churn, scene->stage->dev, CHURN_ACKNOWLEDGED);
		assert_backup_can_be_completed(scene);
	}
}

static void test_a_backup_can_be_completed_after_a_power_cut_at_any_io(void)
{
	bool was_cut = true;

	for (unsigned nth = 1; was_cut; nth++) {
		g_autoptr(scene_t) scene = scene_new(2);

		lm_ram_disk_cut_power_at(scene->stage->meta, nth);
		play(scene, 24);
		was_cut = !lm_ram_disk_has_power(scene->stage->meta);
		g_assert_true(was_cut || nth > 100);
		lm_rig_cut_power(scene->stage->rig);

		stage_load(scene->stage, TABLE, scene->since ? 0 : LM_LOAD_CREATE);
		churn_verify(scene->churn, scene->stage->dev, CHURN_DURABLE);
		assert_backup_can_be_completed(scene);
	}
}

static void test_tracking_goes_on_after_any_metadata_io_fails(void)
{
	bool has_failed = true;

	for (unsigned nth = 1; has_failed; nth++) {
		g_autoptr(scene_t) scene = scene_new(3);
		struct stage *stage = scene->stage;

		stage_load(stage, TABLE, LM_LOAD_CREATE);
		stage_unload(stage);
		stage->target = NULL;
		lm_ram_disk_fail(stage->meta, LM_ANY_OP, nth, 1 + nth % 3, -EIO);
		play(scene, 16);
		has_failed = lm_ram_disk_has_failed(stage->meta);
		lm_ram_disk_heal(stage->meta);

		if (!stage->target)
			stage_load(stage, TABLE, 0);
		churn_verify(scene->churn, stage->dev, CHURN_ACKNOWLEDGED);
		assert_backup_can_be_completed(scene);
	}
}

static void test_a_backup_can_be_completed_after_the_process_dies(void)
{
	bool was_killed = true;

	for (unsigned nth = 1; was_killed; nth++) {
		g_autoptr(scene_t) scene = scene_new(4);

		stage_load(scene->stage, TABLE, LM_LOAD_CREATE);
		lm_assert_ok(back_up(scene));
		churn_start(scene->churn, scene->stage->dev, 12);

		g_autoptr(churn_t) at_death =
			stage_kill_at(scene->stage, scene->churn, nth, &was_killed);

		stage_load(scene->stage, TABLE, 0);
		churn_verify(at_death, scene->stage->dev, CHURN_ACKNOWLEDGED);
		assert_backup_can_be_completed(scene);
	}
}

static int back_up_in_group(void *arg)
{
	return back_up(*(struct scene **)arg);
}

static void test_a_checkpoint_waits_for_writes_in_flight(void)
{
	g_autoptr(scene_t) scene = scene_new(1);
	struct lm_req zero = { .op = LM_ZERO, .length = BLOCK };
	struct lm_group group;

	stage_load(scene->stage, TABLE, LM_LOAD_CREATE);
	lm_group_init(&group, 2);
	lm_ram_disk_stall(scene->stage->data, LM_OP_BIT(LM_ZERO));
	lm_dev_submit_in(&group, scene->stage->dev, &zero);
	lm_co_sleep(LM_SECOND);
	lm_group_spawn(&group, back_up_in_group, &scene, sizeof(struct scene *));
	lm_co_sleep(LM_SECOND);
	stage_assert_status(scene->stage, "* 1 -");

	lm_ram_disk_unstall(scene->stage->data);
	lm_assert_ok(lm_group_wait(&group));
	assert_backup_can_be_completed(scene);
}

static void test_a_power_cut_cannot_undo_what_a_backup_has_seen(void)
{
	g_autoptr(scene_t) scene = scene_new(1);

	lm_ram_disk_settings(scene->stage->data)->cut = LM_RAM_CUT_LOSES_ALL;
	stage_load(scene->stage, TABLE, LM_LOAD_CREATE);
	lm_test_fill(scene->stage->dev, 0, BLOCK, 1);
	lm_assert_ok(back_up(scene));
	lm_rig_cut_power(scene->stage->rig);
	stage_load(scene->stage, TABLE, 0);
	assert_backup_can_be_completed(scene);
}

static void test_a_write_that_cannot_be_marked_never_reaches_the_origin(void)
{
	g_autoptr(stage_t) stage = stage_new(LM_MIB, SIZE, 1);

	stage_load(stage, TABLE, LM_LOAD_CREATE);
	lm_test_fill(stage->dev, 0, LM_SECTOR, 1);

	lm_ram_disk_stall(stage->meta, LM_ANY_OP);
	g_assert_cmpint(stage_submit(stage, LM_ZERO, 0, BLOCK, BLOCK, lm_now() + LM_SECOND), ==,
			-ETIMEDOUT);
	lm_ram_disk_unstall(stage->meta);
	lm_co_sleep(LM_SECOND);

	lm_ram_disk_fail(stage->meta, LM_ANY_OP, 1, UINT64_MAX, -ENOSPC);
	g_assert_cmpint(lm_dev_zero(stage->dev, 2 * BLOCK, BLOCK, 0), ==, -EIO);
	g_assert_cmpuint(lm_ram_disk_counters(stage->data)->total, ==, 1);
	stage_assert_status(stage, "Error");
	lm_test_fill(stage->dev, 0, BLOCK, 2);

	lm_ram_disk_heal(stage->meta);
	lm_assert_ok(lm_dev_zero(stage->dev, 2 * BLOCK, BLOCK, 0));
	stage_assert_status(stage, "8 * 1 -");
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/era/backups-under-load-end-equal-to-the-device",
		    test_backups_under_load_end_equal_to_the_device);
	lm_test_add("/era/a-backup-can-be-completed-after-a-power-cut-at-any-io",
		    test_a_backup_can_be_completed_after_a_power_cut_at_any_io);
	lm_test_add("/era/tracking-goes-on-after-any-metadata-io-fails",
		    test_tracking_goes_on_after_any_metadata_io_fails);
	lm_test_add("/era/a-backup-can-be-completed-after-the-process-dies",
		    test_a_backup_can_be_completed_after_the_process_dies);
	lm_test_add("/era/a-checkpoint-waits-for-writes-in-flight",
		    test_a_checkpoint_waits_for_writes_in_flight);
	lm_test_add("/era/a-power-cut-cannot-undo-what-a-backup-has-seen",
		    test_a_power_cut_cannot_undo_what_a_backup_has_seen);
	lm_test_add("/era/a-write-that-cannot-be-marked-never-reaches-the-origin",
		    test_a_write_that_cannot_be_marked_never_reaches_the_origin);
	return g_test_run();
}
