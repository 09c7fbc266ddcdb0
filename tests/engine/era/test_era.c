/* The era target's table, messages and answers. test_era_safety.c has the failures. */
#include <inttypes.h>

#include "../overlay/stage.h"
#include "engine/era/era.h"
#include "engine/era/metadata.h"

#define BLOCK (12 * LM_KIB)
#define SIZE (100 * BLOCK + LM_KIB)
#define TABLE "0 2402 era meta data 24"

/* More blocks than one lookup or one step of the digest takes. */
#define LARGE_BLOCKS 150000
#define LARGE_TABLE "0 3600000 era meta data 24"

static struct stage *start(const char *table)
{
	struct stage *stage = stage_new(4 * LM_MIB, LARGE_BLOCKS * BLOCK, 1);

	stage_load(stage, table, LM_LOAD_CREATE);
	return stage;
}

static struct lm_era_info info_of(struct stage *stage)
{
	struct lm_era_info info;

	lm_era_get_info(lm_era_of(stage->target), &info);
	return info;
}

static void write_block(struct stage *stage, uint64_t block)
{
	lm_test_fill(stage->dev, block * BLOCK + LM_SECTOR, LM_SECTOR, 1);
}

static int print_blocks(void *text, uint64_t offset, uint64_t length)
{
	g_string_append_printf(text, " %" PRIu64 "+%" PRIu64, offset / BLOCK,
			       lm_div_round_up(length, BLOCK));
	return 0;
}

/* expected is " FIRST+COUNT" for each run of blocks. */
static void assert_changed(struct stage *stage, uint64_t since, const char *expected)
{
	g_autoptr(GString) text = g_string_new(NULL);

	lm_assert_ok(lm_era_changed(lm_era_of(stage->target), since, print_blocks, text, NULL));
	g_assert_cmpstr(text->str, ==, expected);
}

static void await_digest(struct stage *stage)
{
	while (info_of(stage).is_digesting)
		lm_co_sleep(LM_MILLISECOND);
}

static void test_bad_tables_are_refused(void)
{
	g_autoptr(stage_t) stage = stage_new(4 * LM_MIB, SIZE, 1);

	stage_assert_refused(stage, "0 8 era meta data", LM_LOAD_CREATE, "block size is missing");
	stage_assert_refused(stage, "0 8 era meta data 12", LM_LOAD_CREATE, "multiple of 8");
	stage_assert_refused(stage, "0 8 era meta data 8 8", LM_LOAD_CREATE, "too many");
	stage_assert_refused(stage, "0 17179869184 era meta data 8", LM_LOAD_CREATE, "2^31");
	stage_assert_refused(stage, "0 2403 era meta data 8", LM_LOAD_CREATE, "data is too small");
	stage_assert_refused(stage, TABLE, 0, "era metadata meta");

	stage_load(stage, TABLE, LM_LOAD_CREATE);
	stage_unload(stage);
	stage_assert_refused(stage, "0 2402 era meta data 8", 0, "block size is 24 sectors");
	stage_patch_super(stage->meta, &lm_era_layout.type, 40, 2);
	stage_assert_refused(stage, TABLE, 0, "version 2");
	lm_test_fill(stage->meta, 0, LM_SECTOR, 0xff);
	stage_assert_refused(stage, TABLE, LM_LOAD_CREATE, "era metadata meta");

	g_autoptr(stage_t) tiny = stage_new(256 * LM_KIB, LARGE_BLOCKS * BLOCK, 1);

	stage_assert_refused(tiny, LARGE_TABLE, LM_LOAD_CREATE, "150000 blocks need");
}

static void test_messages_and_status_are_the_kernels(void)
{
	g_autoptr(stage_t) stage = start(TABLE);
	g_autofree char *table = lm_mapped_table(stage->mapped);

	g_assert_cmpstr(table, ==, TABLE "\n");
	stage_assert_status(stage, "8 */1024 1 -");
	lm_assert_ok(stage_message(stage, "CheckPoint"));
	stage_assert_status(stage, "8 */1024 2 -");
	g_assert_cmpint(stage_message(stage, "checkpoint now"), ==, -EINVAL);
	g_assert_cmpint(stage_message(stage, "rollover"), ==, -EINVAL);
	g_assert_cmpint(stage_message(stage, "drop_metadata_snap"), ==, -EINVAL);

	lm_assert_ok(stage_message(stage, "take_metadata_snap"));
	g_assert_cmpint(stage_message(stage, "take_metadata_snap"), ==, -EINVAL);

	g_autofree char *held = g_strdup_printf("8 */1024 3 %" PRIu64, info_of(stage).held_root);

	stage_assert_status(stage, held);
	lm_assert_ok(stage_message(stage, "drop_metadata_snap"));

	lm_assert_ok(lm_mapped_suspend(stage->mapped, NULL));
	stage_assert_status(stage, "8 */1024 3 -");
	g_assert_cmpint(stage_message(stage, "checkpoint"), ==, -EBUSY);
	lm_assert_ok(lm_mapped_resume(stage->mapped, NULL));
	stage_assert_status(stage, "8 */1024 4 -");
}

static int note_end(void *end, uint64_t offset, uint64_t length)
{
	*(uint64_t *)end = offset + length;
	return 0;
}

static void test_every_block_that_a_change_touches_is_marked(void)
{
	g_autoptr(stage_t) stage = start(TABLE);
	struct lm_era_range beneath[] = { { 40 * BLOCK - 1, 2 },
					  { 100 * BLOCK, UINT64_MAX },
					  { SIZE, 1 } };
	uint64_t end;

	lm_test_fill(stage->dev, 2 * BLOCK - LM_SECTOR, 2 * LM_SECTOR, 7);
	lm_assert_ok(lm_dev_zero(stage->dev, 10 * BLOCK, 2 * BLOCK, 0));
	lm_assert_ok(lm_dev_discard(stage->dev, 20 * BLOCK + LM_SECTOR, 3 * BLOCK));
	lm_assert_filled(stage->dev, 30 * BLOCK, BLOCK, 0);
	lm_assert_ok(lm_era_mark(lm_era_of(stage->target), beneath, G_N_ELEMENTS(beneath), NULL));

	assert_changed(stage, 1, " 1+2 10+2 20+4 39+2 100+1");
	assert_changed(stage, 0, " 0+101");
	lm_assert_filled(stage->data, 2 * BLOCK - LM_SECTOR, 2 * LM_SECTOR, 7);
	lm_assert_ok(lm_era_changed(lm_era_of(stage->target), 1, note_end, &end, NULL));
	g_assert_cmpuint(end, ==, SIZE);
	g_assert_cmpint(lm_era_changed(lm_era_of(stage->target), 2, note_end, &end, NULL), ==,
			-ERANGE);
}

static void test_waiting_first_writes_share_a_commit(void)
{
	g_autoptr(stage_t) stage = start(TABLE);
	uint64_t before = info_of(stage).commits;
	struct lm_group writes;

	lm_group_init(&writes, 100);
	for (uint64_t block = 0; block < 100; block++) {
		struct lm_req req = { .op = LM_ZERO, .offset = block * BLOCK, .length = BLOCK };

		lm_dev_submit_in(&writes, stage->dev, &req);
	}
	lm_assert_ok(lm_group_wait(&writes));
	g_assert_cmpuint(info_of(stage).commits - before, <=, 2);
	g_assert_cmpuint(lm_ram_disk_counters(stage->data)->ops[LM_FLUSH], ==, 0);

	before = lm_ram_disk_counters(stage->meta)->total;
	write_block(stage, 50);
	lm_assert_ok(lm_dev_flush(stage->dev));
	g_assert_cmpuint(lm_ram_disk_counters(stage->meta)->total, ==, before);
}

static void test_looking_writes_nothing_and_starts_no_era(void)
{
	g_autoptr(stage_t) stage = start(TABLE);

	write_block(stage, 1);
	lm_assert_ok(stage_message(stage, "checkpoint"));
	write_block(stage, 3);
	lm_rig_kill_process(stage->rig);

	uint64_t writes = stage_writes(stage);

	stage_load(stage, TABLE, LM_LOAD_LOOK_ONLY);
	stage_assert_status(stage, "8 */1024 2 -");
	assert_changed(stage, 1, " 1+1 3+1");
	assert_changed(stage, 2, " 3+1");
	g_assert_cmpint(stage_message(stage, "checkpoint"), <, 0);
	stage_unload(stage);
	g_assert_cmpuint(stage_writes(stage), ==, writes);
}

static int compare_with_model(void *arg, uint64_t offset, uint64_t length)
{
	struct lm_bits *listed = arg;

	g_assert_true(offset == 0 || !lm_bits_test(listed, offset / BLOCK - 1));
	lm_bits_set(listed, offset / BLOCK, (offset + length) / BLOCK);
	return 0;
}

static void assert_matches(struct stage *stage, const uint32_t *eras, uint32_t since)
{
	g_auto(lm_bits_t) listed = { 0 };

	lm_assert_ok(lm_bits_init(&listed, LARGE_BLOCKS));
	lm_assert_ok(
		lm_era_changed(lm_era_of(stage->target), since, compare_with_model, &listed, NULL));
	for (uint64_t block = 0; block < LARGE_BLOCKS; block++)
		g_assert_true(lm_bits_test(&listed, block) == (eras[block] >= since));
}

static void end_era_at_random(struct stage *stage, GRand *rand)
{
	int choice = g_rand_int_range(rand, 0, 4);

	if (choice == 0)
		stage_load(stage, LARGE_TABLE, 0);
	else if (choice > 1)
		lm_assert_ok(stage_message(stage, "checkpoint"));
	else
		lm_assert_ok(stage_message(stage, info_of(stage).held_root ? "drop_metadata_snap"
									   : "take_metadata_snap"));
}

static void test_changes_follow_a_model_while_the_digest_runs(void)
{
	g_autoptr(stage_t) stage = start(LARGE_TABLE);
	g_autoptr(GRand) rand = g_rand_new_with_seed(5);
	g_autofree uint32_t *eras = g_new0(uint32_t, LARGE_BLOCKS);

	for (unsigned round = 0; round < 24; round++) {
		uint32_t era = info_of(stage).current_era;

		for (unsigned i = 0; i < 3; i++) {
			uint64_t count = (uint64_t)g_rand_int_range(rand, 1, 2000);
			uint64_t first =
				i == 0 && round % 8 == 0
					? 4 * LM_BITSET_BLOCK_BITS - count / 2
					: (uint64_t)g_rand_int_range(rand, 0, LARGE_BLOCKS - 2000);

			lm_assert_ok(lm_dev_zero(stage->dev, first * BLOCK, count * BLOCK,
						 LM_REQ_UNMAP));
			for (uint64_t block = first; block < first + count; block++)
				eras[block] = era;
		}
		end_era_at_random(stage, rand);
		assert_matches(stage, eras, (uint32_t)g_rand_int_range(rand, 1, (gint32)era + 1));
		stage_assert_clean(stage, lm_era_check);
	}
	await_digest(stage);
	assert_matches(stage, eras, 1);
	g_assert_cmpuint(lm_rig_count_events(stage->rig, LM_EVENT_NOTICE), ==, 0);
}

static void test_metadata_does_not_fill_up_with_eras(void)
{
	for (unsigned flags = 0; flags <= LM_LOAD_NO_BACKGROUND; flags += LM_LOAD_NO_BACKGROUND) {
		g_autoptr(stage_t) stage = stage_new(24 * LM_BLOCK_SIZE + 16 * LM_KIB, SIZE, 1);

		for (unsigned round = 0; round < 50; round++) {
			stage_load(stage, TABLE, flags | LM_LOAD_CREATE);
			write_block(stage, round);
			lm_assert_ok(stage_message(stage, "checkpoint"));
		}
		assert_changed(stage, 97, " 48+2");
		stage_assert_clean(stage, lm_era_check);
	}
}

static void test_history_survives_a_resize(void)
{
	g_autoptr(stage_t) stage = stage_new(256 * LM_KIB, LARGE_BLOCKS * BLOCK, 1);

	stage_load(stage, TABLE, LM_LOAD_CREATE);
	write_block(stage, 5);
	write_block(stage, 99);
	lm_assert_ok(lm_dev_grow(stage->meta, 4 * LM_MIB));
	stage_load(stage, TABLE, 0);
	stage_assert_status(stage, "8 */64 2 -");

	stage_load(stage, LARGE_TABLE, 0);
	stage_assert_status(stage, "8 */1024 3 -");
	write_block(stage, LARGE_BLOCKS - 1);
	assert_changed(stage, 1, " 5+1 99+1 149999+1");

	stage_load(stage, "0 1200 era meta data 24", 0);
	assert_changed(stage, 1, " 5+1");
	await_digest(stage);
	assert_changed(stage, 1, " 5+1");
	stage_assert_clean(stage, lm_era_check);
}

static void assert_check_finds(struct stage *stage, unsigned offset, uint32_t value,
			       const char *text)
{
	g_autoptr(lm_dev_t) damaged = lm_ram_disk_clone(stage->meta, 1);
	struct lm_findings findings = { 0 };

	stage_patch_super(damaged, &lm_era_layout.type, offset, value);
	lm_assert_ok(lm_era_check(damaged, &findings, NULL));
	g_assert_cmpuint(findings.errors + findings.leaks, >, 0);
	g_assert_nonnull(strstr(findings.lines->pdata[0], text));
	lm_findings_clear(&findings);
}

static void test_the_check_sees_what_era_check_does_not(void)
{
	enum {
		NR_BLOCKS = 180,
		CURRENT_ERA = 184,
		CURRENT_BITS = 188,
		CURRENT_ROOT = 192
	};
	g_autoptr(stage_t) stage = start(TABLE);

	write_block(stage, 1);
	lm_assert_ok(stage_message(stage, "checkpoint"));
	await_digest(stage);
	assert_check_finds(stage, NR_BLOCKS, 102, "the era array");
	assert_check_finds(stage, CURRENT_ERA, 0, "has not begun");
	assert_check_finds(stage, CURRENT_BITS, 200, "the writeset of era 2");
	assert_check_finds(stage, CURRENT_ROOT, 0, "");
}

static void test_holes_show_through(void)
{
	g_autoptr(stage_t) stage = start(TABLE);
	struct lm_extent extent;

	lm_test_fill(stage->dev, BLOCK, BLOCK, 1);
	lm_assert_ok(lm_dev_extent(stage->dev, 0, SIZE, &extent));
	g_assert_true(extent.is_hole);
	g_assert_cmpuint(extent.length, ==, BLOCK);
	g_assert_cmpuint(lm_dev_limits(stage->dev).unmap_unit, ==, stage->data->limits.unmap_unit);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/era/bad-tables-are-refused", test_bad_tables_are_refused);
	lm_test_add("/era/messages-and-status-are-the-kernels",
		    test_messages_and_status_are_the_kernels);
	lm_test_add("/era/every-block-that-a-change-touches-is-marked",
		    test_every_block_that_a_change_touches_is_marked);
	lm_test_add("/era/waiting-first-writes-share-a-commit",
		    test_waiting_first_writes_share_a_commit);
	lm_test_add("/era/looking-writes-nothing-and-starts-no-era",
		    test_looking_writes_nothing_and_starts_no_era);
	lm_test_add("/era/changes-follow-a-model-while-the-digest-runs",
		    test_changes_follow_a_model_while_the_digest_runs);
	lm_test_add("/era/metadata-does-not-fill-up-with-eras",
		    test_metadata_does_not_fill_up_with_eras);
	lm_test_add("/era/history-survives-a-resize", test_history_survives_a_resize);
	lm_test_add("/era/the-check-sees-what-era-check-does-not",
		    test_the_check_sees_what_era_check_does_not);
	lm_test_add("/era/holes-show-through", test_holes_show_through);
	return g_test_run();
}
