#include "rig.h"

#define SIZE (4 * LM_GIB)
#define WRITE_SAME16 0x93
#define UNMAP_BIT 0x08
#define NDOB 0x01
#define FORMAT_UNIT CDB(0x04)

struct span {
	uint64_t lba;
	uint32_t blocks;
};

static int unmap(struct rig *rig, const struct span *spans, size_t count)
{
	size_t length = 8 + 16 * count;
	g_autofree uint8_t *list = g_malloc0(length);

	lm_put_be16(list, length - 2);
	lm_put_be16(list + 2, length - 8);
	for (size_t i = 0; i < count; i++) {
		lm_put_be64(list + 8 + 16 * i, spans[i].lba);
		lm_put_be32(list + 16 + 16 * i, spans[i].blocks);
	}
	return rig_send(rig, rig_cdb(0x42, 0, 0, length), list, length);
}

static bool is_hole(struct rig *rig, uint64_t offset, uint64_t length)
{
	struct lm_extent extent;

	lm_assert_ok(lm_dev_extent(rig->disk, offset, length, &extent));
	return extent.is_hole && extent.length == length;
}

static int get_lba_status(struct rig *rig, uint64_t lba, uint32_t length)
{
	return rig_receive(rig, CDB(0x9e, 0x12, BE64(lba), BE32(length)), length);
}

static void test_unmap_zeroes_edges_and_spares_neighbours(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	lm_test_fill(rig->disk, 0, LM_MIB, 1);
	assert_good(unmap(rig, (struct span[]){ { 3, 300 }, { 1000, 1 }, { 500, 0 } }, 3));
	lm_assert_filled(rig->disk, 0, 3 * LM_SECTOR, 1);
	lm_assert_filled(rig->disk, 3 * LM_SECTOR, 300 * LM_SECTOR, 0);
	lm_assert_filled(rig->disk, 303 * LM_SECTOR, 697 * LM_SECTOR, 1);
	lm_assert_filled(rig->disk, 1000 * LM_SECTOR, LM_SECTOR, 0);
	g_assert_true(is_hole(rig, RIG_UNMAP_UNIT, RIG_UNMAP_UNIT));
}

static void test_bad_unmap_list_changes_nothing(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);
	const uint8_t cut_short[24] = { BE16(38), BE16(32), BE32(0), BE64(0), BE32(1) };

	assert_outcome(unmap(rig, (struct span[]){ { 0, 8 }, { SIZE / 512, 1 } }, 2), 0x052100);
	assert_outcome(rig_send(rig, rig_cdb(0x42, 0, 0, 24), cut_short, 24), 0x051a00);
	assert_outcome(rig_send(rig, rig_cdb(0x42, 0, 0, 40), cut_short, 24), 0x051a00);
	assert_outcome(rig_send(rig, rig_cdb(0x42, 0, 0, 4), cut_short, 4), 0x051a00);
	g_assert_cmpuint(lm_ram_disk_counters(rig->disk)->total, ==, 0);
}

static void test_unmap_limits_hold_to_the_full_and_no_further(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(rig_receive(rig, CDB(0x12, 1, 0xb0, BE16(64)), 64));
	uint32_t blocks = lm_get_be32(rig->reply + 20), count = lm_get_be32(rig->reply + 24);
	g_autofree struct span *spans = g_new0(struct span, count + 1);

	for (uint64_t i = 0; i < count; i++)
		spans[i] = (struct span){ 2 * i * (blocks / count), blocks / count };
	assert_good(unmap(rig, spans, count));
	g_assert_cmpuint(lm_ram_disk_counters(rig->disk)->bytes[LM_ZERO], ==, blocks * LM_SECTOR);

	assert_outcome(unmap(rig, spans, count + 1), 0x052600);
	spans[0].blocks++;
	assert_outcome(unmap(rig, spans, count), 0x052600);
}

static void test_unmap_reports_a_failed_range_and_does_the_rest(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	lm_test_fill(rig->disk, 0, LM_MIB, 1);
	lm_ram_disk_fail_range(rig->disk, LM_MODIFYING_OPS, 0, 512, -ENOSPC);
	assert_outcome(unmap(rig, (struct span[]){ { 0, 1 }, { 128, 128 } }, 2), 0x072707);
	g_assert_true(is_hole(rig, RIG_UNMAP_UNIT, RIG_UNMAP_UNIT));
}

static void test_write_same_repeats_its_block_even_with_the_unmap_bit(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 4096);
	const uint8_t block[4096] = { [4095] = 1 };
	uint8_t found[4096];

	assert_good(rig_send(rig, rig_cdb(0x41, UNMAP_BIT, 1, 600), block, sizeof(block)));
	for (uint64_t lba = 1; lba <= 600; lba++) {
		lm_ram_disk_peek(rig->disk, lba * 4096, found, sizeof(found));
		g_assert_cmpmem(found, sizeof(found), block, sizeof(block));
	}
	g_assert_true(is_hole(rig, 0, 4096) && is_hole(rig, 601 * sizeof(block), 4096));
}

static void test_write_same_of_zeros_unmaps(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	lm_test_fill(rig->disk, 0, 2 * RIG_UNMAP_UNIT, 1);
	assert_good(rig_send_filled(rig, rig_cdb(WRITE_SAME16, UNMAP_BIT, 0, 128), 0, 512));
	assert_good(rig_run(rig, rig_cdb(WRITE_SAME16, UNMAP_BIT | NDOB, 128, 128)));
	g_assert_true(is_hole(rig, 0, 2 * RIG_UNMAP_UNIT));
}

static void test_write_same_limits_hold_to_the_full_and_no_further(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(rig_receive(rig, CDB(0x12, 1, 0xb0, BE16(64)), 64));
	uint64_t most = lm_get_be64(rig->reply + 36);

	assert_good(rig_send_filled(rig, rig_cdb(WRITE_SAME16, 0, 0, most), 1, 512));
	lm_assert_filled(rig->disk, (most - 1) * 512, 512, 1);
	assert_outcome(rig_send_filled(rig, rig_cdb(WRITE_SAME16, 0, 0, most + 1), 1, 512),
		       0x052400);
	assert_outcome(rig_send_filled(rig, rig_cdb(WRITE_SAME16, 0, 0, 0), 1, 512), 0x052400);
	assert_outcome(rig_send_filled(rig, rig_cdb(WRITE_SAME16, NDOB, 0, 1), 1, 512), 0x052400);
}

static void test_device_that_gives_nothing_back_is_not_called_thin(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	rig->dev.limits.unmap_unit = 0;
	assert_good(rig_receive(rig, CDB(0x12, 1, 0xb2, BE16(8)), 8));
	assert_bytes(rig->reply + 4, 0, 0x04, 0);
	assert_good(rig_receive(rig, CDB(0x9e, 0x10, BE64(0), BE32(32)), 32));
	g_assert_cmphex(rig->reply[14] & 0x80, ==, 0);
	assert_outcome(unmap(rig, &(struct span){ 0, 1 }, 1), 0x052000);
	assert_outcome(rig_run(rig, rig_cdb(WRITE_SAME16, UNMAP_BIT | NDOB, 0, 1)), 0x052400);
	assert_good(rig_run(rig, rig_cdb(WRITE_SAME16, NDOB, 0, 1)));
	assert_good(get_lba_status(rig, 0, 24));
	assert_bytes(rig->reply + 8, BE64(0), BE32(SIZE / 512), 0);
}

static void test_lba_status_starts_where_asked_and_covers_the_rest(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	lm_test_fill(rig->disk, LM_MIB, LM_MIB, 1);
	assert_good(get_lba_status(rig, 5, 1000));
	g_assert_cmpuint(rig->cmd.data_in_length, ==, 56);
	assert_bytes(rig->reply, BE32(52), BE32(0), BE64(5), BE32(2043), 1, 0, 0, 0, BE64(2048),
		     BE32(2048), 0, 0, 0, 0, BE64(4096), BE32(SIZE / 512 - 4096), 1);

	assert_good(get_lba_status(rig, 2049, 24));
	assert_bytes(rig->reply, BE32(20), BE32(0), BE64(2049), BE32(2047), 0);
	assert_outcome(get_lba_status(rig, SIZE / 512, 24), 0x052100);
}

static void test_lba_status_calls_a_partly_written_block_mapped(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 16384);

	lm_test_fill(rig->disk, 16384 + 8192, 4096, 1);
	assert_good(get_lba_status(rig, 0, 56));
	assert_bytes(rig->reply + 8, BE64(0), BE32(1), 1, 0, 0, 0, BE64(1), BE32(1), 0, 0, 0, 0,
		     BE64(2));
}

static void test_lba_status_splits_runs_that_overflow_a_descriptor(void)
{
	g_autoptr(rig_t) rig = rig_new(3 * LM_TIB, 512);

	assert_good(get_lba_status(rig, 0, 40));
	assert_bytes(rig->reply + 8, BE64(0), BE32(UINT32_MAX), 1, 0, 0, 0, BE64(UINT32_MAX));
}

static void test_format_unmaps_everything_durably(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	lm_test_fill(rig->disk, 0, 4096, 1);
	lm_test_fill(rig->disk, SIZE - 4096, 4096, 1);
	assert_good(rig_run(rig, FORMAT_UNIT));
	g_assert_true(is_hole(rig, 0, SIZE));
	g_assert_false(lm_ram_disk_is_dirty(rig->disk));
}

static void test_long_format_shows_progress_and_survives_a_restart(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);
	struct lm_ram_settings *settings = lm_ram_disk_settings(rig->disk);

	lm_test_fill(rig->disk, SIZE - 4096, 4096, 1);
	settings->min_latency = settings->max_latency = LM_SECOND;
	assert_good(rig_send(rig, CDB(0x04, 0x10), (uint8_t[]){ 0, 0x02, 0, 0 }, 4));
	lm_co_sleep(4500 * LM_MILLISECOND);
	assert_good(rig_receive(rig, CDB(0x03, 0, 0, 0, 18), 18));
	assert_bytes(rig->reply + 12, 0x04, 0x04, 0, 0x80, 0x7f);

	rig_restart(rig, &rig->dev);
	assert_outcome(rig_receive(rig, rig_cdb(0x28, 0, 0, 1), 512), 0x020404);
	while (rig_run(rig, TEST_UNIT_READY) == 0x020404)
		lm_co_sleep(LM_SECOND);
	assert_good(rig_run(rig, TEST_UNIT_READY));
	g_assert_true(is_hole(rig, 0, SIZE));
}

static void test_format_can_be_interrupted_in_a_held_flush(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	lm_test_fill(rig->disk, 0, 4096, 1);
	lm_ram_disk_stall(rig->disk, LM_OP_BIT(LM_FLUSH));
	assert_outcome(rig_run(rig, FORMAT_UNIT), 0x020404);
	lm_co_sleep(60 * LM_SECOND);
	assert_outcome(rig_run(rig, TEST_UNIT_READY), 0x020404);

	rig_restart(rig, &rig->dev);
	lm_ram_disk_unstall(rig->disk);
	while (rig_run(rig, TEST_UNIT_READY) == 0x020404)
		lm_co_sleep(LM_SECOND);
	assert_good(rig_run(rig, TEST_UNIT_READY));
	g_assert_false(lm_ram_disk_is_dirty(rig->disk));
}

static void test_failed_format_keeps_the_medium_closed_until_the_next(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	lm_ram_disk_fail(rig->disk, LM_MODIFYING_OPS, 2, 1, -EIO);
	assert_outcome(rig_run(rig, FORMAT_UNIT), 0x033101);
	assert_outcome(rig_receive(rig, rig_cdb(0x28, 0, 0, 1), 512), 0x033100);
	assert_good(rig_run(rig, FORMAT_UNIT));
	assert_good(rig_run(rig, TEST_UNIT_READY));
}

static void test_format_that_asks_for_more_changes_nothing(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_outcome(rig_run(rig, CDB(0x04, 0x80)), 0x052400);
	assert_outcome(rig_run(rig, CDB(0x04, 0x10)), 0x051a00);
	assert_outcome(rig_send(rig, CDB(0x04, 0x10), (uint8_t[]){ 0, 0x88, 0, 0 }, 4), 0x052600);
	assert_outcome(rig_send(rig, CDB(0x04, 0x10), (uint8_t[]){ 0, 0, 0, 8 }, 4), 0x052600);
	g_assert_cmpuint(lm_ram_disk_counters(rig->disk)->total, ==, 0);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/provisioning/unmap_zeroes_edges_and_spares_neighbours",
		    test_unmap_zeroes_edges_and_spares_neighbours);
	lm_test_add("/provisioning/bad_unmap_list_changes_nothing",
		    test_bad_unmap_list_changes_nothing);
	lm_test_add("/provisioning/unmap_limits_hold_to_the_full_and_no_further",
		    test_unmap_limits_hold_to_the_full_and_no_further);
	lm_test_add("/provisioning/unmap_reports_a_failed_range_and_does_the_rest",
		    test_unmap_reports_a_failed_range_and_does_the_rest);
	lm_test_add("/provisioning/write_same_repeats_its_block_even_with_the_unmap_bit",
		    test_write_same_repeats_its_block_even_with_the_unmap_bit);
	lm_test_add("/provisioning/write_same_of_zeros_unmaps", test_write_same_of_zeros_unmaps);
	lm_test_add("/provisioning/write_same_limits_hold_to_the_full_and_no_further",
		    test_write_same_limits_hold_to_the_full_and_no_further);
	lm_test_add("/provisioning/device_that_gives_nothing_back_is_not_called_thin",
		    test_device_that_gives_nothing_back_is_not_called_thin);
	lm_test_add("/provisioning/lba_status_starts_where_asked_and_covers_the_rest",
		    test_lba_status_starts_where_asked_and_covers_the_rest);
	lm_test_add("/provisioning/lba_status_calls_a_partly_written_block_mapped",
		    test_lba_status_calls_a_partly_written_block_mapped);
	lm_test_add("/provisioning/lba_status_splits_runs_that_overflow_a_descriptor",
		    test_lba_status_splits_runs_that_overflow_a_descriptor);
	lm_test_add("/provisioning/format_unmaps_everything_durably",
		    test_format_unmaps_everything_durably);
	lm_test_add("/provisioning/long_format_shows_progress_and_survives_a_restart",
		    test_long_format_shows_progress_and_survives_a_restart);
	lm_test_add("/provisioning/format_can_be_interrupted_in_a_held_flush",
		    test_format_can_be_interrupted_in_a_held_flush);
	lm_test_add("/provisioning/failed_format_keeps_the_medium_closed_until_the_next",
		    test_failed_format_keeps_the_medium_closed_until_the_next);
	lm_test_add("/provisioning/format_that_asks_for_more_changes_nothing",
		    test_format_that_asks_for_more_changes_nothing);
	return g_test_run();
}
