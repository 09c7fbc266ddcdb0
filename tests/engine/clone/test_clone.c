/* The clone target's table, requests and background copy. test_clone_safety.c has the failures. */
#include "../overlay/churn.h"
#include "../overlay/stage.h"
#include "engine/clone/clone.h"

#define REGION (4 * LM_KIB)
#define SIZE (16 * LM_MIB + LM_KIB)
#define TABLE "0 32770 clone meta data source 8"
#define IDLE_TABLE TABLE " 1 no_hydration"
#define JUNK 0xee

/* The source is all 1, and the destination starts with a MiB of junk. */
static struct stage *start(const char *table, unsigned flags)
{
	struct stage *stage = stage_new(LM_MIB, SIZE, 1);

	lm_test_fill(stage->source, 0, SIZE, 1);
	lm_test_fill(stage->data, 0, LM_MIB, JUNK);
	stage->source->read_only = true;
	*lm_ram_disk_counters(stage->data) = (struct lm_ram_counters){ 0 };
	stage_load(stage, table, LM_LOAD_CREATE | flags);
	return stage;
}

static struct lm_clone_info info_of(struct stage *stage)
{
	struct lm_clone_info info;

	lm_clone_get_info(lm_clone_of(stage->target), &info);
	return info;
}

static void set(struct stage *stage, enum lm_clone_setting setting, uint64_t value)
{
	lm_assert_ok(lm_clone_set(lm_clone_of(stage->target), setting, value, NULL));
}

static int wait_for(struct stage *stage)
{
	return lm_clone_wait(lm_clone_of(stage->target), lm_now() + 3600 * LM_SECOND, NULL);
}

static uint64_t bytes_read(struct lm_dev *disk)
{
	return lm_ram_disk_counters(disk)->bytes[LM_READ];
}

static void test_bad_tables_are_refused(void)
{
	static const char *const cases[][2] = {
		{ "0 8 clone meta data source", "region size is missing" },
		{ "0 8 clone meta data source 4", "from 8 to 2097152" },
		{ "0 8 clone meta data source 24", "power of two" },
		{ "0 17179869185 clone meta data source 8", "2^31" },
		{ "0 32771 clone meta data source 8", "too small" },
		{ "0 8 clone meta data data 8", "three devices" },
		{ TABLE " 1 fast", "no_hydration" },
		{ TABLE " 0 1 hydration_threshold", "pairs" },
		{ TABLE " 0 2 speed 1", "hydration_threshold" },
		{ TABLE " 0 2 hydration_batch_size 4294967296", "4294967295" },
		{ TABLE " 0 0 0", "too many" },
	};
	g_autoptr(stage_t) stage = stage_new(LM_MIB, SIZE, 1);
	g_autoptr(stage_t) tiny = stage_new(64 * LM_KIB, LM_GIB, 1);

	for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
		stage_assert_refused(stage, cases[i][0], LM_LOAD_CREATE, cases[i][1]);
	stage_assert_refused(tiny, "0 2097152 clone meta data source 8", LM_LOAD_CREATE,
			     "too small for 262144 regions");
	stage_assert_refused(stage, TABLE, 0, "clone metadata meta");

	stage_load(stage, IDLE_TABLE, LM_LOAD_CREATE);
	stage_unload(stage);
	stage_assert_refused(stage, "0 32770 clone meta data source 16", 0, "regions of 8");
	stage_assert_refused(stage, "0 32768 clone meta data source 8", 0, "for 32770 sectors");
}

static void test_messages_change_the_status_and_not_the_table(void)
{
	const char *written = TABLE " 2 No_Discard_Passdown no_hydration 2 hydration_batch_size 3";
	g_autoptr(stage_t) stage = start(written, LM_LOAD_NO_BACKGROUND);

	stage_assert_status(stage, "8 6/256 8 0/4097 0 2 no_hydration no_discard_passdown 4 "
				   "hydration_threshold 1 hydration_batch_size 3 rw");
	lm_assert_ok(stage_message(stage, "ENABLE_HYDRATION"));
	lm_assert_ok(stage_message(stage, "hydration_threshold 7"));
	lm_assert_ok(stage_message(stage, "hydration_batch_size 0"));
	g_assert_cmpint(stage_message(stage, "hydration_threshold"), ==, -EINVAL);
	g_assert_cmpint(stage_message(stage, "hydration_threshold -1"), ==, -EINVAL);
	g_assert_cmpint(stage_message(stage, "disable_hydration 1"), ==, -EINVAL);
	g_assert_cmpint(stage_message(stage, "faster"), ==, -EINVAL);

	stage_unload(stage);
	stage_load(stage, written, LM_LOAD_NO_BACKGROUND);
	stage_assert_status(
		stage, "* 1 no_discard_passdown 4 hydration_threshold 7 hydration_batch_size 0 rw");

	g_autofree char *table = lm_mapped_table(stage->mapped);

	g_assert_cmpstr(g_strchomp(table), ==, written);

	stage_load(stage, IDLE_TABLE " 2 hydration_threshold 2", LM_LOAD_NO_BACKGROUND);
	stage_assert_status(stage, "* 0 4 hydration_threshold 2 hydration_batch_size 1 rw");
	stage_load(stage, written, LM_LOAD_NO_BACKGROUND);
	stage_assert_status(stage, "* hydration_threshold 1 hydration_batch_size 3 rw");
}

static void test_a_write_fetches_only_the_rest_of_its_regions(void)
{
	g_autoptr(stage_t) stage = start(IDLE_TABLE, 0);

	lm_test_fill(stage->dev, 8 * REGION, 2 * REGION, 2);
	g_assert_cmpuint(bytes_read(stage->source), ==, 0);
	lm_test_fill(stage->dev, LM_KIB, 2 * REGION, 3);
	g_assert_cmpuint(bytes_read(stage->source), ==, REGION);
	lm_test_fill(stage->dev, SIZE - LM_SECTOR, LM_SECTOR, 4);
	g_assert_cmpuint(bytes_read(stage->source), ==, REGION + LM_SECTOR);

	lm_assert_filled(stage->dev, 0, LM_KIB, 1);
	lm_assert_filled(stage->dev, LM_KIB, 2 * REGION, 3);
	lm_assert_filled(stage->dev, LM_KIB + 2 * REGION, 6 * REGION - LM_KIB, 1);
	stage_assert_status(stage, "* 6/4097 0 *");
}

static void test_discarded_regions_read_as_zeros(void)
{
	for (unsigned passes = 0; passes < 2; passes++) {
		g_autoptr(stage_t) stage =
			start(passes ? IDLE_TABLE : TABLE " 2 no_hydration no_discard_passdown", 0);
		struct lm_extent extent;

		lm_test_fill(stage->dev, REGION, REGION, 2);
		lm_assert_ok(lm_dev_discard(stage->dev, LM_SECTOR, 3 * REGION));
		lm_assert_ok(lm_dev_discard(stage->dev, SIZE - LM_KIB, LM_KIB));
		g_assert_cmpuint(bytes_read(stage->source), ==, 0);
		g_assert_cmpuint(lm_ram_disk_counters(stage->data)->ops[LM_DISCARD], ==, 0);

		lm_assert_filled(stage->dev, 0, REGION, 1);
		lm_assert_filled(stage->dev, REGION, 2 * REGION, 0);
		lm_assert_filled(stage->dev, 3 * REGION, REGION, 1);
		lm_assert_filled(stage->dev, SIZE - LM_KIB, LM_KIB, 0);
		lm_assert_ok(lm_dev_extent(stage->dev, REGION, 8 * REGION, &extent));
		g_assert_true(extent.is_hole || !passes);
		g_assert_true((lm_dev_limits(stage->dev).unmap_unit > 0) == passes);
		g_assert_cmpuint(extent.length, ==, 2 * REGION);
	}
}

static void test_small_regions_are_copied_in_large_runs_and_the_bitmaps_freed(void)
{
	g_autoptr(stage_t) stage = start(TABLE, 0);

	g_assert_cmpuint(info_of(stage).bitmap_bytes, >, 0);
	lm_co_sleep(LM_SECOND / 2);
	g_assert_true(info_of(stage).is_done);
	g_assert_cmpuint(info_of(stage).bitmap_bytes, ==, 0);
	g_assert_cmpuint(lm_rig_count_events(stage->rig, LM_EVENT_DONE), ==, 1);
	g_assert_cmpuint(lm_ram_disk_counters(stage->source)->ops[LM_READ], ==, 17);
	g_assert_false(lm_ram_disk_is_dirty(stage->data));
	stage_assert_status(stage, "8 6/256 8 4097/4097 0 0 *");
	stage_assert_clean(stage, lm_clone_check);

	lm_ram_disk_fail(stage->source, LM_ANY_OP, 1, UINT64_MAX, -EIO);
	lm_ram_disk_fail(stage->meta, LM_ANY_OP, 1, UINT64_MAX, -EIO);
	lm_assert_filled(stage->dev, 0, SIZE, 1);
	lm_test_fill(stage->dev, LM_SECTOR, LM_SECTOR, 2);
	lm_assert_ok(lm_dev_flush(stage->dev));
}

static void test_holes_are_unmapped_and_not_copied(void)
{
	g_autoptr(stage_t) stage = stage_new(LM_MIB, 64 * LM_GIB, 1);
	struct lm_extent extent;

	lm_test_fill(stage->source, 0, LM_MIB, 0);
	lm_test_fill(stage->source, LM_GIB + REGION, REGION, 1);
	lm_test_fill(stage->data, 0, 2 * LM_MIB, JUNK);
	stage_load(stage, "0 134217728 clone meta data source 128", LM_LOAD_CREATE);
	set(stage, LM_CLONE_RATE, LM_MIB);
	lm_assert_ok(wait_for(stage));

	g_assert_cmpuint(bytes_read(stage->source), ==, LM_MIB + REGION);
	g_assert_cmpuint(lm_ram_disk_counters(stage->data)->bytes[LM_WRITE], ==,
			 2 * LM_MIB + REGION);
	g_assert_cmpuint(lm_ram_disk_counters(stage->data)->ops[LM_ZERO], <, 400);
	lm_assert_ok(lm_dev_extent(stage->data, 0, 2 * LM_MIB, &extent));
	g_assert_true(extent.is_hole);
	g_assert_cmpuint(extent.length, ==, 2 * LM_MIB);
	lm_assert_filled(stage->data, LM_GIB + REGION, REGION, 1);
}

static void test_the_rate_is_kept_and_reported(void)
{
	g_autoptr(stage_t) stage = start(IDLE_TABLE, 0);
	lm_time_t began = lm_now();

	set(stage, LM_CLONE_RATE, LM_MIB);
	set(stage, LM_CLONE_HYDRATION, true);
	lm_co_sleep(4 * LM_SECOND);
	g_assert_cmpfloat_with_epsilon(info_of(stage).hydrated_regions, 1024, 30);
	g_assert_cmpfloat_with_epsilon(info_of(stage).bytes_per_second, LM_MIB, 64 * LM_KIB);

	set(stage, LM_CLONE_RATE, 1);
	lm_co_sleep(LM_SECOND);
	set(stage, LM_CLONE_RATE, 0);
	lm_assert_ok(wait_for(stage));
	g_assert_cmpuint(lm_now() - began, <, 6 * LM_SECOND);
}

static void test_hydration_yields_to_users_without_starving(void)
{
	g_autoptr(stage_t) stage = start(TABLE, 0);
	lm_time_t began = lm_now();

	while (!info_of(stage).is_done) {
		lm_assert_filled(stage->dev, 0, LM_SECTOR, 1);
		g_assert_cmpuint(lm_now() - began, <, 3 * LM_SECOND);
		lm_co_sleep(LM_MILLISECOND);
	}
	g_assert_cmpuint(lm_now() - began, >, LM_SECOND);
}

static void test_a_short_lived_process_copies_only_for_a_waiter(void)
{
	g_autoptr(stage_t) stage = start(TABLE, LM_LOAD_NO_BACKGROUND);

	lm_co_sleep(10 * LM_SECOND);
	g_assert_cmpuint(lm_ram_disk_counters(stage->data)->bytes[LM_WRITE], ==, 0);
	set(stage, LM_CLONE_THRESHOLD, 0);
	g_assert_cmpint(wait_for(stage), ==, -EBUSY);
	set(stage, LM_CLONE_THRESHOLD, 8);
	lm_assert_ok(wait_for(stage));
	g_assert_cmpuint(lm_ram_disk_counters(stage->source)->most_in_flight, ==, 8);
	lm_assert_filled(stage->data, 0, SIZE, 1);
}

static void test_reads_hydrate_only_on_request(void)
{
	g_autoptr(stage_t) stage = start(IDLE_TABLE, 0);

	lm_assert_filled(stage->dev, LM_SECTOR, REGION, 1);
	lm_co_sleep(LM_SECOND);
	g_assert_cmpuint(info_of(stage).hydrated_regions, ==, 0);

	set(stage, LM_CLONE_HYDRATE_ON_READ, true);
	for (unsigned i = 0; i < 2; i++) {
		lm_assert_filled(stage->dev, LM_SECTOR, REGION, 1);
		lm_co_sleep(LM_SECOND);
	}
	g_assert_cmpuint(info_of(stage).hydrated_regions, ==, 2);
	g_assert_cmpuint(bytes_read(stage->source), ==, 3 * REGION);

	lm_assert_filled(stage->dev, 8 * LM_MIB, 8 * LM_MIB, 1);
	lm_co_sleep(LM_SECOND);
	g_assert_cmpuint(info_of(stage).hydrated_regions, ==, 2 + 2048);

	lm_ram_disk_stall(stage->data, LM_MODIFYING_OPS);
	for (uint64_t region = 10; region < 50; region++)
		lm_assert_filled(stage->dev, region * REGION, REGION, 1);
	lm_ram_disk_unstall(stage->data);
}

static void test_io_follows_a_model_from_start_to_finish(void)
{
	static const char *const tables[] = {
		"0 4099 clone meta data source 8 0 2 hydration_threshold 4",
		"0 4099 clone meta data source 128 1 no_discard_passdown",
		"0 4099 clone meta data source 4096",
	};
	static const uint64_t regions[] = { 4 * LM_KIB, 64 * LM_KIB, 2 * LM_MIB };

	for (uint32_t seed = 0; seed < 6; seed++) {
		g_autoptr(stage_t) stage = stage_new(LM_MIB, 4099 * LM_SECTOR, seed);
		g_autoptr(churn_t) churn = churn_new(stage->source, regions[seed % 3], seed);

		lm_test_fill(stage->data, 0, churn->size, JUNK);
		stage->source->read_only = true;
		stage_load(stage, tables[seed % 3], LM_LOAD_CREATE | LM_LOAD_NO_BACKGROUND);
		set(stage, LM_CLONE_RATE, LM_MIB);
		set(stage, LM_CLONE_HYDRATE_ON_READ, seed % 2);
		churn_start(churn, stage->dev, 800);
		for (unsigned reloads = 0; reloads < 3; reloads++) {
			lm_co_sleep(100 * LM_MILLISECOND);
			stage_load(stage, tables[seed % 3], 0);
		}
		churn_finish(churn);
		lm_assert_ok(wait_for(stage));

		g_assert_cmpuint(churn->failures, ==, 0);
		churn_verify(churn, stage->data, CHURN_ACKNOWLEDGED);
		stage_assert_clean(stage, lm_clone_check);
	}
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/clone/bad-tables-are-refused", test_bad_tables_are_refused);
	lm_test_add("/clone/messages-change-the-status-and-not-the-table",
		    test_messages_change_the_status_and_not_the_table);
	lm_test_add("/clone/a-write-fetches-only-the-rest-of-its-regions",
		    test_a_write_fetches_only_the_rest_of_its_regions);
	lm_test_add("/clone/discarded-regions-read-as-zeros", test_discarded_regions_read_as_zeros);
	lm_test_add("/clone/small-regions-are-copied-in-large-runs-and-the-bitmaps-freed",
		    test_small_regions_are_copied_in_large_runs_and_the_bitmaps_freed);
	lm_test_add("/clone/holes-are-unmapped-and-not-copied",
		    test_holes_are_unmapped_and_not_copied);
	lm_test_add("/clone/the-rate-is-kept-and-reported", test_the_rate_is_kept_and_reported);
	lm_test_add("/clone/hydration-yields-to-users-without-starving",
		    test_hydration_yields_to_users_without_starving);
	lm_test_add("/clone/a-short-lived-process-copies-only-for-a-waiter",
		    test_a_short_lived_process_copies_only_for_a_waiter);
	lm_test_add("/clone/reads-hydrate-only-on-request", test_reads_hydrate_only_on_request);
	lm_test_add("/clone/io-follows-a-model-from-start-to-finish",
		    test_io_follows_a_model_from_start_to_finish);
	return g_test_run();
}
