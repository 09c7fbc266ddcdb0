/* A clone under power cuts, the death of its process, and devices that fail. */
#include "../overlay/churn.h"
#include "../overlay/stage.h"
#include "engine/clone/clone.h"
#include "engine/clone/super.h"

#define REGION (4 * LM_KIB)
#define SIZE (64 * REGION + LM_SECTOR)
#define TABLE "0 513 clone meta data source 8"
#define IDLE_TABLE TABLE " 1 no_hydration"

typedef struct scene {
	struct stage *stage;
	struct churn *churn;
} scene_t;

/* The destination starts full of junk, which must never show. */
static struct scene scene_new(uint32_t seed)
{
	struct stage *stage = stage_new(LM_MIB, SIZE, seed);

	lm_test_fill(stage->data, 0, SIZE, 0xee);
	lm_assert_ok(lm_dev_flush(stage->data));
	return (struct scene){ stage, churn_new(stage->source, REGION, seed) };
}

static void scene_clear(void *arg)
{
	struct scene *scene = arg;

	churn_free(scene->churn);
	stage_free(scene->stage);
}

G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(scene_t, scene_clear)

static struct lm_clone_info info_of(struct stage *stage)
{
	struct lm_clone_info info;

	lm_clone_get_info(lm_clone_of(stage->target), &info);
	return info;
}

static int wait_for(struct stage *stage)
{
	return lm_clone_wait(lm_clone_of(stage->target), lm_now() + 3600 * LM_SECOND, NULL);
}

/* Hydrates slowly enough for requests to meet it all the way. */
static bool begin(struct scene *scene, unsigned requests)
{
	struct stage *stage = scene->stage;

	if (stage_try_load(stage, IDLE_TABLE, LM_LOAD_CREATE, NULL) < 0)
		return false;

	struct lm_clone *clone = lm_clone_of(stage->target);

	if (lm_clone_set(clone, LM_CLONE_RATE, 256 * LM_KIB, NULL) < 0 ||
	    lm_clone_set(clone, LM_CLONE_HYDRATE_ON_READ, true, NULL) < 0 ||
	    lm_clone_set(clone, LM_CLONE_HYDRATION, true, NULL) < 0)
		return false;
	churn_start(scene->churn, stage->dev, requests);
	return true;
}

static void play(struct scene *scene, unsigned requests)
{
	if (!begin(scene, requests))
		return;
	churn_finish(scene->churn);
	wait_for(scene->stage);
}

static void assert_recovers(struct scene *scene, enum churn_promise promise)
{
	stage_load(scene->stage, TABLE, LM_LOAD_CREATE | LM_LOAD_NO_BACKGROUND);
	stage_assert_clean(scene->stage, lm_clone_check);
	churn_verify(scene->churn, scene->stage->dev, promise);
	lm_assert_ok(wait_for(scene->stage));
	churn_verify(scene->churn, scene->stage->data, promise);
}

static void sweep_power_cuts(enum lm_ram_cut data_cut, enum lm_ram_cut meta_cut, uint32_t seed)
{
	bool was_cut = true;

	for (unsigned nth = 1; was_cut; nth++) {
		g_auto(scene_t) scene = scene_new(seed);

		lm_ram_disk_settings(scene.stage->data)->cut = data_cut;
		lm_ram_disk_settings(scene.stage->meta)->cut = meta_cut;
		lm_ram_disk_cut_power_at(scene.stage->meta, nth);
		play(&scene, 30);
		was_cut = !lm_ram_disk_has_power(scene.stage->meta);
		g_assert_true(was_cut || nth > 50);
		lm_rig_cut_power(scene.stage->rig);
		assert_recovers(&scene, CHURN_DURABLE);
	}
}

static void test_every_sector_is_old_or_new_after_a_power_cut_at_any_io(void)
{
	sweep_power_cuts(LM_RAM_CUT_RANDOM, LM_RAM_CUT_RANDOM, 1);
}

static void test_also_when_data_writes_are_lost_and_metadata_writes_kept(void)
{
	sweep_power_cuts(LM_RAM_CUT_LOSES_ALL, LM_RAM_CUT_KEEPS_ALL, 2);
}

static void test_no_acknowledged_write_is_lost_when_the_process_dies(void)
{
	bool was_killed = true;

	for (unsigned nth = 1; was_killed; nth++) {
		g_auto(scene_t) scene = scene_new(3);

		g_assert_true(begin(&scene, 40));

		g_autoptr(churn_t) at_death =
			stage_kill_at(scene.stage, scene.churn, nth, &was_killed);
		uint64_t writes = stage_writes(scene.stage);

		g_assert_true(was_killed || nth > 50);
		stage_load(scene.stage, TABLE, LM_LOAD_LOOK_ONLY);
		churn_verify(at_death, scene.stage->dev, CHURN_ACKNOWLEDGED);
		stage_unload(scene.stage);
		g_assert_cmpuint(stage_writes(scene.stage), ==, writes);
		assert_recovers(&(struct scene){ scene.stage, at_death }, CHURN_ACKNOWLEDGED);
	}
}

static void test_a_flush_waits_for_the_commit_under_way(void)
{
	g_auto(scene_t) scene = scene_new(1);
	struct stage *stage = scene.stage;

	stage_load(stage, IDLE_TABLE, LM_LOAD_CREATE);
	lm_test_fill(stage->dev, 0, REGION, 2);
	lm_ram_disk_stall(stage->meta, LM_OP_BIT(LM_FLUSH));
	lm_co_sleep(5 * LM_SECOND);
	g_assert_cmpint(stage_submit(stage, LM_FLUSH, 0, 0, 0, lm_now() + LM_SECOND), ==,
			-ETIMEDOUT);
	lm_test_fill(stage->dev, REGION, REGION, 2);

	lm_ram_disk_unstall(stage->meta);
	lm_assert_ok(lm_dev_flush(stage->dev));
	lm_rig_cut_power(stage->rig);
	stage_load(stage, IDLE_TABLE, 0);
	lm_assert_filled(stage->dev, 0, 2 * REGION, 2);
}

static void test_a_full_log_is_committed_and_loses_nothing(void)
{
	enum {
		WRITES = STAGE_LOG_BYTES / sizeof(struct lm_redo_record) * 3
	};
	g_autoptr(stage_t) stage = stage_new(LM_MIB, 4 * LM_MIB, 1);
	const char *table = "0 8192 clone meta data source 8 1 no_hydration";

	stage_load(stage, table, LM_LOAD_CREATE);
	for (uint64_t region = 0; region < WRITES; region++)
		lm_test_fill(stage->dev, region * REGION, REGION, 2);
	lm_rig_kill_process(stage->rig);
	stage_load(stage, table, 0);
	lm_assert_filled(stage->dev, 0, WRITES * REGION, 2);
}

static void test_a_new_clone_ignores_the_log_of_an_old_one(void)
{
	g_auto(scene_t) scene = scene_new(1);

	stage_load(scene.stage, IDLE_TABLE, LM_LOAD_CREATE);
	lm_test_fill(scene.stage->dev, 0, REGION, 2);
	lm_rig_kill_process(scene.stage->rig);
	lm_assert_ok(lm_dev_zero(scene.stage->meta, 0, LM_MIB, 0));
	stage_load(scene.stage, IDLE_TABLE, LM_LOAD_CREATE);
	stage_load(scene.stage, IDLE_TABLE, 0);
	churn_verify(scene.churn, scene.stage->dev, CHURN_ACKNOWLEDGED);
}

static void test_nothing_flushed_is_lost_when_any_io_fails(void)
{
	for (unsigned which = 0; which < 3; which++) {
		bool has_failed = true;

		for (unsigned nth = 1; has_failed; nth++) {
			g_auto(scene_t) scene = scene_new(4);
			struct lm_dev *disks[] = { scene.stage->meta, scene.stage->source,
						   scene.stage->data };

			/* The read-only mode ignores discards. */
			scene.churn->discards = false;
			lm_ram_disk_fail(disks[which], LM_ANY_OP, nth, 1, -EIO);
			play(&scene, 20);
			has_failed = lm_ram_disk_has_failed(disks[which]);
			lm_ram_disk_heal(disks[which]);
			stage_load(scene.stage, IDLE_TABLE, LM_LOAD_CREATE);

			bool has_lost = info_of(scene.stage).has_lost_writes;

			g_assert_true(!has_lost || disks[which] == scene.stage->data);
			lm_clone_accept_loss(lm_clone_of(scene.stage->target));
			assert_recovers(&scene, has_lost ? CHURN_DURABLE : CHURN_ACKNOWLEDGED);
		}
	}
}

static void test_a_metadata_failure_leaves_what_was_written_readable(void)
{
	g_auto(scene_t) scene = scene_new(1);
	struct stage *stage = scene.stage;

	stage_load(stage, IDLE_TABLE, LM_LOAD_CREATE);
	lm_test_fill(stage->dev, 0, REGION, 2);
	lm_ram_disk_fail(stage->meta, LM_MODIFYING_OPS, 1, UINT64_MAX, -EIO);
	g_assert_cmpint(lm_dev_flush(stage->dev), ==, -EIO);
	stage_assert_status(stage, "* 1/65 0 * ro");
	g_assert_cmpuint(lm_rig_count_events(stage->rig, LM_EVENT_MODE), ==, 1);

	lm_assert_filled(stage->dev, 0, REGION, 2);
	lm_test_fill(stage->dev, 0, REGION, 3);
	g_assert_cmpint(lm_dev_zero(stage->dev, REGION, REGION, 0), ==, -EIO);
	lm_assert_ok(lm_dev_discard(stage->dev, REGION, REGION));
	g_assert_cmpint(lm_dev_flush(stage->dev), ==, -EIO);
	g_assert_cmpint(wait_for(stage), ==, -EIO);

	lm_ram_disk_heal(stage->meta);
	lm_assert_ok(lm_mapped_suspend(stage->mapped, NULL));
	lm_assert_ok(lm_mapped_resume(stage->mapped, NULL));
	lm_rig_cut_power(stage->rig);
	stage_load(stage, IDLE_TABLE, 0);
	stage_assert_status(stage, "* 1/65 0 * rw");
	lm_assert_filled(stage->dev, 0, REGION, 3);
}

static void test_a_failed_destination_flush_forgets_the_new_bits(void)
{
	for (unsigned can_reload = 0; can_reload < 2; can_reload++) {
		g_auto(scene_t) scene = scene_new(1);
		struct stage *stage = scene.stage;
		uint8_t sector[LM_SECTOR];

		stage_load(stage, IDLE_TABLE, LM_LOAD_CREATE);
		lm_assert_ok(lm_clone_set(lm_clone_of(stage->target), LM_CLONE_HYDRATE_ON_READ, 1,
					  NULL));
		lm_assert_ok(lm_dev_read(stage->dev, 0, sector, LM_SECTOR));
		lm_co_sleep(100 * LM_MILLISECOND);
		stage_assert_status(stage, "* 1/65 0 * rw");
		lm_ram_disk_fail(stage->data, LM_OP_BIT(LM_FLUSH), 1, 1, -EIO);
		if (!can_reload)
			lm_ram_disk_fail_range(stage->meta, LM_OP_BIT(LM_READ), 0, LM_BLOCK_SIZE,
					       -EIO);
		g_assert_cmpint(lm_dev_flush(stage->dev), ==, -EIO);
		g_assert_cmpint(lm_dev_flush(stage->dev), ==, -EIO);
		stage_assert_status(stage, can_reload ? "* 0/65 0 * ro" : "Fail");
		g_assert_cmpint(lm_dev_read(stage->dev, 0, sector, LM_SECTOR), ==,
				can_reload ? 0 : -EIO);

		lm_ram_disk_heal(stage->meta);
		assert_recovers(&scene, CHURN_ACKNOWLEDGED);
	}
}

static void assert_owns_up_to_loss(struct stage *stage)
{
	uint8_t sector[LM_SECTOR];

	g_assert_cmpint(lm_dev_flush(stage->dev), ==, -EIO);
	g_assert_cmpint(lm_dev_read(stage->dev, 0, sector, LM_SECTOR), ==, -EIO);
	stage_assert_status(stage, "Fail");
	g_assert_true(info_of(stage).has_lost_writes);
}

/* The flush that fails is that of a periodic commit, so the writer has seen no error. */
static void test_lost_writes_fail_the_clone_until_the_loss_is_accepted(void)
{
	for (unsigned is_replayed = 0; is_replayed < 2; is_replayed++) {
		g_auto(scene_t) scene = scene_new(1);
		struct stage *stage = scene.stage;

		stage_load(stage, IDLE_TABLE, LM_LOAD_CREATE);
		lm_test_fill(stage->dev, 0, REGION, 2);
		if (is_replayed)
			lm_rig_kill_process(stage->rig);
		lm_ram_disk_fail(stage->data, LM_OP_BIT(LM_FLUSH), 1, 1, -EIO);
		if (is_replayed)
			stage_load(stage, IDLE_TABLE, 0);
		lm_co_sleep(5 * LM_SECOND);
		assert_owns_up_to_loss(stage);

		lm_assert_ok(lm_mapped_suspend(stage->mapped, NULL));
		lm_assert_ok(lm_mapped_resume(stage->mapped, NULL));
		assert_owns_up_to_loss(stage);
		lm_rig_kill_process(stage->rig);
		stage_load(stage, IDLE_TABLE, 0);
		assert_owns_up_to_loss(stage);

		lm_assert_ok(lm_mapped_message(stage->mapped, 0, "accept_lost_writes", NULL));
		assert_recovers(&scene, CHURN_ACKNOWLEDGED);
	}
}

static void test_copy_errors_back_off_then_pause_until_the_source_returns(void)
{
	g_auto(scene_t) scene = scene_new(1);
	struct stage *stage = scene.stage;

	lm_ram_disk_fail(stage->source, LM_ANY_OP, 1, UINT64_MAX, -EIO);
	stage_load(stage, TABLE " 0 2 hydration_threshold 8", LM_LOAD_CREATE);
	lm_co_sleep(LM_SECOND);
	stage_assert_status(stage, "* rw");
	lm_co_sleep(60 * LM_SECOND);
	stage_assert_status(stage,
			    "* rw paused: cannot read the source at byte *: Input/output error");
	g_assert_cmpuint(lm_rig_count_events(stage->rig, LM_EVENT_MODE), ==, 1);
	g_assert_cmpuint(lm_ram_disk_counters(stage->source)->total, <, 60);
	g_assert_cmpint(wait_for(stage), ==, -EIO);

	lm_ram_disk_heal(stage->source);
	lm_co_sleep(6 * LM_SECOND);
	stage_assert_status(stage, "* 65/65 0 * rw");
	g_assert_cmpuint(lm_rig_count_events(stage->rig, LM_EVENT_MODE), ==, 2);
	churn_verify(scene.churn, stage->data, CHURN_ACKNOWLEDGED);
}

static void test_a_bad_spot_holds_back_only_its_region(void)
{
	g_auto(scene_t) scene = scene_new(1);

	lm_ram_disk_fail_range(scene.stage->source, LM_OP_BIT(LM_READ), 5 * REGION, LM_SECTOR,
			       -EIO);
	stage_load(scene.stage, TABLE, LM_LOAD_CREATE);
	g_assert_cmpint(wait_for(scene.stage), ==, -EIO);
	stage_assert_status(scene.stage,
			    "* 64/65 0 * paused: cannot read the source at byte 20480*");

	lm_test_fill(scene.stage->dev, 5 * REGION, LM_SECTOR, 2);
	lm_assert_ok(wait_for(scene.stage));
}

static void test_a_stalled_source_holds_only_its_own_requests_and_not_for_ever(void)
{
	g_auto(scene_t) scene = scene_new(1);
	struct stage *stage = scene.stage;

	stage_load(stage, IDLE_TABLE, LM_LOAD_CREATE);
	lm_test_fill(stage->dev, 0, REGION, 2);
	lm_ram_disk_stall(stage->source, LM_OP_BIT(LM_READ));
	g_assert_cmpint(stage_submit(stage, LM_ZERO, 0, REGION, LM_SECTOR, lm_now() + LM_SECOND),
			==, -ETIMEDOUT);
	lm_assert_ok(stage_message(stage, "enable_hydration"));
	lm_co_sleep(LM_SECOND);
	g_assert_cmpuint(info_of(stage).hydrating_regions, ==, 64);

	lm_assert_ok(stage_submit(stage, LM_ZERO, LM_REQ_FUA, 0, LM_SECTOR, lm_now() + LM_SECOND));
	g_assert_cmpint(stage_submit(stage, LM_ZERO, 0, REGION, REGION, lm_now() + LM_SECOND), ==,
			-ETIMEDOUT);
	lm_co_sleep(20 * LM_SECOND);
	stage_assert_status(stage, "* rw paused: cannot read the source *timed out");
	lm_co_sleep(10 * LM_SECOND);
	lm_assert_ok(lm_mapped_suspend(stage->mapped, NULL));
	g_assert_cmpuint(info_of(stage).hydrated_regions, ==, 1);

	lm_ram_disk_unstall(stage->source);
	lm_assert_ok(lm_mapped_resume(stage->mapped, NULL));
	lm_assert_ok(wait_for(stage));
}

static void test_the_check_notices_a_bitset_of_the_wrong_size(void)
{
	enum {
		SIZE_SECTORS_AT = 180
	};
	g_auto(scene_t) scene = scene_new(1);
	struct lm_findings findings = { 0 };

	stage_load(scene.stage, IDLE_TABLE, LM_LOAD_CREATE);
	stage_unload(scene.stage);
	stage_patch_super(scene.stage->meta, &lm_clone_layout.type, SIZE_SECTORS_AT, 8192);
	lm_assert_ok(lm_clone_check(scene.stage->meta, &findings, NULL));
	g_assert_cmpuint(findings.errors, ==, 1);
	lm_findings_clear(&findings);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/clone/every-sector-is-old-or-new-after-a-power-cut-at-any-io",
		    test_every_sector_is_old_or_new_after_a_power_cut_at_any_io);
	lm_test_add("/clone/also-when-data-writes-are-lost-and-metadata-writes-kept",
		    test_also_when_data_writes_are_lost_and_metadata_writes_kept);
	lm_test_add("/clone/no-acknowledged-write-is-lost-when-the-process-dies",
		    test_no_acknowledged_write_is_lost_when_the_process_dies);
	lm_test_add("/clone/a-flush-waits-for-the-commit-under-way",
		    test_a_flush_waits_for_the_commit_under_way);
	lm_test_add("/clone/a-full-log-is-committed-and-loses-nothing",
		    test_a_full_log_is_committed_and_loses_nothing);
	lm_test_add("/clone/a-new-clone-ignores-the-log-of-an-old-one",
		    test_a_new_clone_ignores_the_log_of_an_old_one);
	lm_test_add("/clone/nothing-flushed-is-lost-when-any-io-fails",
		    test_nothing_flushed_is_lost_when_any_io_fails);
	lm_test_add("/clone/a-metadata-failure-leaves-what-was-written-readable",
		    test_a_metadata_failure_leaves_what_was_written_readable);
	lm_test_add("/clone/a-failed-destination-flush-forgets-the-new-bits",
		    test_a_failed_destination_flush_forgets_the_new_bits);
	lm_test_add("/clone/lost-writes-fail-the-clone-until-the-loss-is-accepted",
		    test_lost_writes_fail_the_clone_until_the_loss_is_accepted);
	lm_test_add("/clone/copy-errors-back-off-then-pause-until-the-source-returns",
		    test_copy_errors_back_off_then_pause_until_the_source_returns);
	lm_test_add("/clone/a-bad-spot-holds-back-only-its-region",
		    test_a_bad_spot_holds_back_only_its_region);
	lm_test_add("/clone/a-stalled-source-holds-only-its-own-requests-and-not-for-ever",
		    test_a_stalled_source_holds_only_its_own_requests_and_not_for_ever);
	lm_test_add("/clone/the-check-notices-a-bitset-of-the-wrong-size",
		    test_the_check_notices_a_bitset_of_the_wrong_size);
	return g_test_run();
}
