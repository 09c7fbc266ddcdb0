#include "rig.h"

#define FUA 0x08
#define SIZE (64 * LM_MIB)
#define BLOCKS (SIZE / 512)

static void test_every_cdb_length_reaches_the_same_blocks(const void *data)
{
	static const uint8_t reads[] = { 0x08, 0x28, 0xa8, 0x88 };
	size_t block = GPOINTER_TO_SIZE(data);
	g_autoptr(rig_t) rig = rig_new(SIZE, block);

	for (size_t i = 0; i < G_N_ELEMENTS(reads); i++) {
		uint8_t value = i + 1;

		assert_good(
			rig_send_filled(rig, rig_cdb(reads[i] + 2, 0, 300, 3), value, 3 * block));
		lm_assert_filled(rig->disk, 299 * block, block, 0);
		lm_assert_filled(rig->disk, 300 * block, 3 * block, value);
		lm_assert_filled(rig->disk, 303 * block, block, 0);

		assert_good(rig_receive(rig, rig_cdb(reads[i], 0, 302, 2), 2 * block));
		assert_bytes(rig->reply + block - 1, value, 0);
	}
}

static void test_zero_length_is_256_blocks_only_in_six_bytes(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(rig_receive(rig, rig_cdb(0x08, 0, 0, 0), 128 * LM_KIB));
	g_assert_cmpuint(rig->cmd.data_in_length, ==, 128 * LM_KIB);
	assert_good(rig_run(rig, rig_cdb(0x28, 0, 0, 0)));
	g_assert_cmpuint(lm_ram_disk_counters(rig->disk)->total, ==, 1);
}

static void test_blocks_beyond_two_tebibytes_are_addressed(void)
{
	g_autoptr(rig_t) rig = rig_new(16 * LM_TIB, 512);
	uint64_t last = 16 * LM_TIB / 512 - 1;

	assert_good(rig_receive(rig, CDB(0x25), 8));
	assert_bytes(rig->reply, BE32(UINT32_MAX), BE32(512));
	assert_good(rig_receive(rig, CDB(0x9e, 0x10, BE64(0), BE32(32)), 32));
	assert_bytes(rig->reply, BE64(last), BE32(512));
	assert_good(rig_send_filled(rig, rig_cdb(0x8a, 0, last, 1), 7, 512));
	lm_assert_filled(rig->disk, last * 512, 512, 7);
}

static void test_no_command_reaches_past_the_end(void)
{
	static const uint8_t opcodes[] = { 0x88, 0x89, 0x8a, 0x8b, 0x8e, 0x8f, 0x90, 0x91, 0x93 };
	static const uint64_t starts[] = { BLOCKS - 1, BLOCKS + 1, UINT64_C(1) << 55, UINT64_MAX };
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	for (size_t i = 0; i < G_N_ELEMENTS(opcodes); i++)
		for (size_t j = 0; j < G_N_ELEMENTS(starts); j++)
			assert_outcome(rig_receive(rig, rig_cdb(opcodes[i], 0, starts[j], 2), 1024),
				       0x052100);
	g_assert_cmpuint(lm_ram_disk_counters(rig->disk)->total, ==, 0);
}

static void test_buffer_of_the_wrong_length_changes_nothing(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_outcome(rig_send_filled(rig, rig_cdb(0x2a, 0, 0, 2), 1, 512), 0x052400);
	assert_outcome(rig_send_filled(rig, rig_cdb(0x2a, 0, 0, 2), 1, 1536), 0x052400);
	assert_outcome(rig_receive(rig, rig_cdb(0x28, 0, 0, 2), 1023), 0x052400);
	g_assert_cmpuint(lm_ram_disk_counters(rig->disk)->total, ==, 0);
}

static void test_no_stale_byte_is_left_in_a_reply(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(rig_receive(rig, rig_cdb(0x28, 0, 0, 1), 2000));
	g_assert_cmpuint(rig->cmd.data_in_length, ==, 512);
	g_assert_true(lm_is_zero(rig->reply, 2000));

	assert_good(rig_receive(rig, CDB(0x12, 0, 0, BE16(0)), 100));
	g_assert_true(lm_is_zero(rig->reply, 100));
	assert_good(rig_receive(rig, TEST_UNIT_READY, 100));
	g_assert_true(lm_is_zero(rig->reply, 100));

	lm_ram_disk_stall(rig->disk, LM_ANY_OP);
	assert_outcome(rig_receive(rig, rig_cdb(0x28, 0, 0, 1), 512), RIG_BUSY);
	g_assert_true(lm_is_zero(rig->reply, 512));
}

static void test_fua_and_synchronize_cache_make_writes_durable(void)
{
	const struct cdb flushes[] = { rig_cdb(0x35, 0, 0, 0), rig_cdb(0x91, 0x02, 8, 8),
				       rig_cdb(0x28, FUA, 0, 1), rig_cdb(0x2f, 0, 0, 1),
				       CDB(0x1b) };
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(rig_send_filled(rig, rig_cdb(0x2a, FUA, 0, 1), 1, 512));
	g_assert_false(lm_ram_disk_is_dirty(rig->disk));

	for (size_t i = 0; i < G_N_ELEMENTS(flushes); i++) {
		assert_good(rig_send_filled(rig, rig_cdb(0x2a, 0, 0, 1), 2, 512));
		g_assert_true(lm_ram_disk_is_dirty(rig->disk));
		assert_good(rig_receive(rig, flushes[i], 512));
		g_assert_false(lm_ram_disk_is_dirty(rig->disk));
	}
}

static void test_address_bit_of_write6_is_not_fua(void)
{
	g_autoptr(rig_t) rig = rig_new(LM_GIB, 512);

	assert_good(rig_send_filled(rig, rig_cdb(0x0a, 0, FUA << 16, 1), 1, 512));
	g_assert_cmpuint(lm_ram_disk_counters(rig->disk)->fua, ==, 0);
}

static void test_device_errors_become_sense(void)
{
	static const struct {
		int error, read, write;
	} cases[] = {
		{ -ENOSPC, 0x072707, 0x072707 },    { -EBADMSG, 0x031100, 0x030c00 },
		{ -EIO, 0x031100, 0x030c00 },	    { -ENOTCONN, 0x0b0800, 0x0b0800 },
		{ -ETIMEDOUT, RIG_BUSY, RIG_BUSY }, { -EROFS, 0x072700, 0x072700 },
	};
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
		lm_ram_disk_fail(rig->disk, LM_ANY_OP, 1, UINT64_MAX, cases[i].error);
		assert_outcome(rig_receive(rig, rig_cdb(0x28, 0, 0, 1), 512), cases[i].read);
		assert_outcome(rig_receive(rig, rig_cdb(0x2a, 0, 0, 1), 512), cases[i].write);
		assert_outcome(rig_run(rig, rig_cdb(0x93, 0x09, 0, 1)), cases[i].write);
		assert_outcome(rig_run(rig, CDB(0x35)), cases[i].write);
	}
}

static void test_held_write_ends_at_its_deadline_and_never_lands(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);
	lm_time_t start = lm_now();

	lm_ram_disk_stall(rig->disk, LM_MODIFYING_OPS);
	assert_outcome(rig_send_filled(rig, rig_cdb(0x2a, 0, 0, 1), 1, 512), RIG_BUSY);
	g_assert_cmpuint((lm_now() - start) / LM_SECOND, ==, RIG_PATIENCE / LM_SECOND);
	lm_ram_disk_unstall(rig->disk);
	lm_assert_filled(rig->disk, 0, 512, 0);
}

static void test_read_only_device_refuses_every_change(void)
{
	static const uint8_t opcodes[] = { 0x04, 0x0a, 0x2a, 0x2e, 0x41, 0x42, 0x83,
					   0x89, 0x8a, 0x8b, 0x8e, 0x93, 0xaa, 0xae };
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	rig->dev.read_only = true;
	for (size_t i = 0; i < G_N_ELEMENTS(opcodes); i++)
		assert_outcome(rig_run(rig, CDB(opcodes[i])), 0x072700);
	assert_good(rig_receive(rig, rig_cdb(0x28, 0, 0, 1), 512));
	assert_good(rig_receive(rig, CDB(0x1a, 0, 0x3f, 0, 4), 4));
	g_assert_cmphex(rig->reply[2], ==, 0x90);
}

static void test_longest_transfer_works_and_a_longer_one_is_refused(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 4096);

	assert_good(rig_receive(rig, CDB(0x12, 1, 0xb0, BE16(64)), 64));
	size_t most = lm_get_be32(rig->reply + 8);

	assert_good(rig_receive(rig, rig_cdb(0x88, 0, 0, most), most * 4096));
	assert_outcome(rig_run(rig, rig_cdb(0x88, 0, 0, most + 1)), 0x052400);
	assert_bytes(rig->cmd.sense + 15, 0xc0, BE16(10));
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add_data("/read_write/512", GSIZE_TO_POINTER(512),
			 test_every_cdb_length_reaches_the_same_blocks);
	lm_test_add_data("/read_write/4096", GSIZE_TO_POINTER(4096),
			 test_every_cdb_length_reaches_the_same_blocks);
	lm_test_add("/read_write/zero_length_is_256_blocks_only_in_six_bytes",
		    test_zero_length_is_256_blocks_only_in_six_bytes);
	lm_test_add("/read_write/blocks_beyond_two_tebibytes_are_addressed",
		    test_blocks_beyond_two_tebibytes_are_addressed);
	lm_test_add("/read_write/no_command_reaches_past_the_end",
		    test_no_command_reaches_past_the_end);
	lm_test_add("/read_write/buffer_of_the_wrong_length_changes_nothing",
		    test_buffer_of_the_wrong_length_changes_nothing);
	lm_test_add("/read_write/no_stale_byte_is_left_in_a_reply",
		    test_no_stale_byte_is_left_in_a_reply);
	lm_test_add("/read_write/fua_and_synchronize_cache_make_writes_durable",
		    test_fua_and_synchronize_cache_make_writes_durable);
	lm_test_add("/read_write/address_bit_of_write6_is_not_fua",
		    test_address_bit_of_write6_is_not_fua);
	lm_test_add("/read_write/device_errors_become_sense", test_device_errors_become_sense);
	lm_test_add("/read_write/held_write_ends_at_its_deadline_and_never_lands",
		    test_held_write_ends_at_its_deadline_and_never_lands);
	lm_test_add("/read_write/read_only_device_refuses_every_change",
		    test_read_only_device_refuses_every_change);
	lm_test_add("/read_write/longest_transfer_works_and_a_longer_one_is_refused",
		    test_longest_transfer_works_and_a_longer_one_is_refused);
	return g_test_run();
}
