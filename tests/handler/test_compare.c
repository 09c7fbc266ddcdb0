#include "rig.h"

#define SIZE (16 * LM_MIB)
#define BYTCHK(value) ((value) << 1)
#define COMPARE_AND_WRITE 0x89
#define ORWRITE 0x8b
#define RACERS 8
#define ROUNDS 25

static void assert_miscompare_at(const struct rig *rig, uint32_t offset)
{
	assert_bytes(rig->cmd.sense, 0xf0, 0, 0x0e, BE32(offset));
}

static void test_verify_reports_the_first_difference(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);
	const size_t length = 3 * LM_MIB, spot = 2 * LM_MIB + 77;
	struct cdb verify = rig_cdb(0x2f, BYTCHK(1), 8, length / 512);

	lm_test_fill(rig->disk, 4096, length, 5);
	assert_good(rig_send_filled(rig, verify, 5, length));
	lm_ram_disk_poke(rig->disk, 4096 + spot, "xy", 2);
	assert_outcome(rig_send_filled(rig, verify, 5, length), 0x0e1d00);
	assert_miscompare_at(rig, spot);
}

static void test_verify_compares_one_block_with_each(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	lm_test_fill(rig->disk, 0, 4096, 5);
	assert_good(rig_send_filled(rig, rig_cdb(0x8f, BYTCHK(3), 0, 8), 5, 512));
	assert_outcome(rig_send_filled(rig, rig_cdb(0x8f, BYTCHK(3), 0, 9), 5, 512), 0x0e1d00);
	assert_outcome(rig_send_filled(rig, rig_cdb(0x8f, BYTCHK(2), 0, 8), 5, 512), 0x052400);
}

static void test_verify_without_data_finds_unreadable_blocks(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	lm_ram_disk_fail_range(rig->disk, LM_OP_BIT(LM_READ), 2 * LM_MIB, 512, -EBADMSG);
	assert_good(rig_run(rig, rig_cdb(0xaf, 0, 0, 4096)));
	assert_outcome(rig_run(rig, rig_cdb(0xaf, 0, 0, 8192)), 0x031100);
}

static void test_write_and_verify_is_durable_and_reads_back(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(rig_send_filled(rig, rig_cdb(0x2e, BYTCHK(1), 1, 2), 9, 1024));
	g_assert_false(lm_ram_disk_is_dirty(rig->disk));
	lm_assert_filled(rig->disk, 512, 1024, 9);
	lm_ram_disk_fail(rig->disk, LM_OP_BIT(LM_READ), 1, 1, -EIO);
	assert_outcome(rig_send_filled(rig, rig_cdb(0x8e, 0, 1, 2), 9, 1024), 0x031100);
}

static void test_compare_and_write_writes_only_after_a_match(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);
	struct cdb cdb = rig_cdb(COMPARE_AND_WRITE, 0, 4, 2);
	uint8_t data[2048] = { [700] = 1 };

	memset(data + 1024, 3, 1024);
	assert_outcome(rig_send(rig, cdb, data, sizeof(data)), 0x0e1d00);
	assert_miscompare_at(rig, 700);
	data[700] = 0;
	assert_outcome(rig_send(rig, cdb, data, 1024), 0x052400);
	lm_assert_filled(rig->disk, 2048, 1024, 0);

	assert_good(rig_send(rig, cdb, data, sizeof(data)));
	lm_assert_filled(rig->disk, 2048, 1024, 3);
}

struct racer {
	struct lm_scsi_unit *unit;
	unsigned number;
};

static int execute(struct lm_scsi_unit *unit, struct cdb cdb, void *data, size_t length)
{
	struct lm_scsi_cmd cmd = { 0 };

	memcpy(cmd.cdb, cdb.bytes, sizeof(cmd.cdb));
	return rig_execute(unit, &cmd, data, length);
}

/* Runs the racers side by side, half of them through a second unit on the same device. */
static void race(struct rig *rig, int (*run)(void *racer))
{
	struct lm_scsi_memory memory = { 0 };
	struct lm_scsi_unit *second = lm_scsi_unit_new(&rig->dev, &rig->config, &memory);
	struct lm_group group;

	lm_group_init(&group, RACERS);
	for (unsigned i = 0; i < RACERS; i++) {
		struct racer racer = { i % 2 ? second : rig->unit, i };
		lm_group_spawn(&group, run, &racer, sizeof(racer));
	}
	lm_assert_ok(lm_group_wait(&group));
	lm_scsi_unit_free(second);
}

static int count_up(void *arg)
{
	const struct racer *racer = arg;

	for (unsigned won = 0; won < ROUNDS;) {
		uint8_t data[1024] = { 0 };

		assert_good(execute(racer->unit, rig_cdb(0x88, 0, 0, 1), data, 512));
		lm_put_be32(data + 512, lm_get_be32(data) + 1);
		won += execute(racer->unit, rig_cdb(COMPARE_AND_WRITE, 0, 0, 1), data, 1024) == 0;
	}
	return 0;
}

static void test_compare_and_write_has_one_winner_across_units(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	race(rig, count_up);
	assert_good(rig_receive(rig, rig_cdb(0x88, 0, 0, 1), 512));
	g_assert_cmpuint(lm_get_be32(rig->reply), ==, RACERS * ROUNDS);
}

/* Racer 1 writes a count. The others write back what they found, and must never undo it. */
static int write_or_rewrite(void *arg)
{
	const struct racer *racer = arg;

	for (unsigned round = 1; round <= ROUNDS; round++) {
		uint8_t data[1024] = { round };

		if (racer->number == 1)
			assert_good(execute(racer->unit, rig_cdb(0x8a, 0, 0, 1), data, 512));
		assert_good(execute(racer->unit, rig_cdb(0x88, 0, 0, 1), data, 512));
		if (racer->number == 1) {
			g_assert_cmpuint(data[0], ==, round);
			continue;
		}
		data[512] = data[0];
		execute(racer->unit, rig_cdb(COMPARE_AND_WRITE, 0, 0, 1), data, 1024);
	}
	return 0;
}

static void test_compare_and_write_undoes_no_plain_write(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	race(rig, write_or_rewrite);
}

static int set_own_bit(void *arg)
{
	const struct racer *racer = arg;
	g_autofree uint8_t *data = g_malloc(2 * LM_MIB);

	memset(data, 1 << racer->number, 2 * LM_MIB);
	return execute(racer->unit, rig_cdb(ORWRITE, 0, 1, 4096), data, 2 * LM_MIB) ? -EIO : 0;
}

static void test_orwrite_loses_no_bit_across_units(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	race(rig, set_own_bit);
	lm_assert_filled(rig->disk, 0, 512, 0);
	lm_assert_filled(rig->disk, 512, 2 * LM_MIB, 0xff);
}

static void test_failed_read_is_never_written_back(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	lm_ram_disk_fail(rig->disk, LM_OP_BIT(LM_READ), 1, UINT64_MAX, -EIO);
	assert_outcome(rig_send_filled(rig, rig_cdb(ORWRITE, 0, 0, 1), 0, 512), 0x031100);
	assert_outcome(rig_send_filled(rig, rig_cdb(COMPARE_AND_WRITE, 0, 0, 1), 0, 1024),
		       0x031100);
	g_assert_cmpuint(lm_ram_disk_counters(rig->disk)->ops[LM_WRITE], ==, 0);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/compare/verify_reports_the_first_difference",
		    test_verify_reports_the_first_difference);
	lm_test_add("/compare/verify_compares_one_block_with_each",
		    test_verify_compares_one_block_with_each);
	lm_test_add("/compare/verify_without_data_finds_unreadable_blocks",
		    test_verify_without_data_finds_unreadable_blocks);
	lm_test_add("/compare/write_and_verify_is_durable_and_reads_back",
		    test_write_and_verify_is_durable_and_reads_back);
	lm_test_add("/compare/compare_and_write_writes_only_after_a_match",
		    test_compare_and_write_writes_only_after_a_match);
	lm_test_add("/compare/compare_and_write_has_one_winner_across_units",
		    test_compare_and_write_has_one_winner_across_units);
	lm_test_add("/compare/compare_and_write_undoes_no_plain_write",
		    test_compare_and_write_undoes_no_plain_write);
	lm_test_add("/compare/orwrite_loses_no_bit_across_units",
		    test_orwrite_loses_no_bit_across_units);
	lm_test_add("/compare/failed_read_is_never_written_back",
		    test_failed_read_is_never_written_back);
	return g_test_run();
}
