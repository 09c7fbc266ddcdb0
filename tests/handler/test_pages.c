/* What a unit says about itself: INQUIRY, mode pages, log pages and the list of commands. */
#include "rig.h"

#define SIZE LM_GIB
#define VPD(page) CDB(0x12, 0x01, page, BE16(255))
#define MODE_SENSE(page, subpage) CDB(0x1a, 0x08, page, subpage, 255)
#define LOG_SENSE(page, subpage) CDB(0x4d, 0, 0x40 | (page), subpage, 0, 0, 0, BE16(255))
#define OPCODES(option, opcode, action) CDB(0xa3, 0x0c, option, opcode, BE16(action), BE32(4096))

/* Reads a mode page, flips bits in one of its bytes, and sends it back. */
static int flip(struct rig *rig, uint8_t page, uint8_t subpage, size_t byte, uint8_t bits)
{
	assert_good(rig_receive(rig, MODE_SENSE(page, subpage), 255));
	size_t length = rig->cmd.data_in_length;

	rig->reply[0] = 0;
	rig->reply[4 + byte] ^= bits;
	return rig_send(rig, CDB(0x15, 0x10, 0, 0, length), rig->reply, length);
}

static void test_every_listed_vpd_page_has_its_stated_length(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(rig_receive(rig, VPD(0x00), 255));
	g_autofree uint8_t *list = g_steal_pointer(&rig->reply);

	for (unsigned code = 0; code <= 0xff; code++) {
		bool is_listed = memchr(list + 4, (int)code, list[3]);

		assert_outcome(rig_receive(rig, VPD(code), 255), is_listed ? RIG_GOOD : 0x052400);
		if (is_listed)
			assert_bytes(rig->reply, 0, code, BE16(rig->cmd.data_in_length - 4));
	}
}

/* Multipath, ESXi and /dev/disk/by-id know a LUN by these, so they may never change. */
static void test_identity_comes_from_the_serial(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(rig_receive(rig, CDB(0x12, 0, 0, BE16(36)), 36));
	g_assert_cmpmem(rig->reply + 8, 24, "LUNMAP  Mapped disk     ", 24);
	assert_good(rig_receive(rig, VPD(0x80), 255));
	g_assert_cmpstr((char *)rig->reply + 4, ==, RIG_SERIAL);
	assert_good(rig_receive(rig, VPD(0x83), 255));
	assert_bytes(rig->reply + 4, 1, 3, 0, 16, BE64(0x6001405012345678),
		     BE64(0x9abcdef012345678));
}

static void test_geometry_follows_the_device(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	rig->dev.limits =
		(struct lm_limits){ 4096, 192 * LM_KIB, 192 * LM_KIB, 64 * LM_KIB, false };
	assert_good(rig_receive(rig, VPD(0xb0), 255));
	assert_bytes(rig->reply + 6, BE16(384), BE32(65536), BE32(1920), BE32(0), BE32(2730 * 384),
		     BE32(256), BE32(384), BE32(0x80000000 | 128));
	assert_good(rig_receive(rig, VPD(0xb2), 255));
	assert_bytes(rig->reply + 4, 11, 0xe4, 0x02);
	assert_good(rig_receive(rig, CDB(0x9e, 0x10, BE64(0), BE32(32)), 32));
	assert_bytes(rig->reply + 12, 0, 3, 0xc0);
}

static void test_huge_allocation_unit_can_still_be_unmapped(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 4096);

	rig->dev.limits = (struct lm_limits){ 512, LM_GIB, LM_GIB, 0, false };
	assert_good(rig_receive(rig, VPD(0xb0), 255));
	assert_bytes(rig->reply + 6, BE16(1), BE32(8192), BE32(256), BE32(0), BE32(LM_GIB / 4096));
}

static void test_write_cache_is_reported_until_it_is_turned_off(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(rig_receive(rig, MODE_SENSE(0x08, 0), 255));
	assert_bytes(rig->reply, 23, 0, 0x10, 0, 0x08, 0x12, 0x04);
	assert_good(rig_send_filled(rig, rig_cdb(0x2a, 0, 0, 1), 1, 512));

	assert_good(flip(rig, 0x08, 0, 2, 0x04));
	g_assert_false(lm_ram_disk_is_dirty(rig->disk));
	rig_restart(rig, &rig->dev);
	assert_good(rig_send_filled(rig, rig_cdb(0x2a, 0, 0, 1), 2, 512));
	assert_good(rig_send_filled(rig, rig_cdb(0x8b, 0, 1, 1), 2, 512));
	assert_good(rig_run(rig, rig_cdb(0x93, 0x09, 0, 1)));
	g_assert_false(lm_ram_disk_is_dirty(rig->disk));

	assert_good(rig_receive(rig, MODE_SENSE(0x08, 0), 255));
	g_assert_cmphex(rig->reply[6], ==, 0);
	assert_good(rig_receive(rig, MODE_SENSE(0x80 | 0x08, 0), 255));
	g_assert_cmphex(rig->reply[6], ==, 0x04);
}

static void test_write_cache_stays_on_if_it_cannot_be_flushed(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	lm_ram_disk_fail(rig->disk, LM_OP_BIT(LM_FLUSH), 1, 1, -EIO);
	assert_outcome(flip(rig, 0x08, 0, 2, 0x04), 0x030c00);
	assert_good(rig_receive(rig, MODE_SENSE(0x08, 0), 255));
	g_assert_cmphex(rig->reply[6], ==, 0x04);
}

/* The daemon died, or another initiator is still waiting, between the switch and its flush. */
static void test_repeated_switch_of_the_write_cache_flushes_too(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(flip(rig, 0x08, 0, 2, 0x04));
	lm_test_fill(rig->disk, 0, 512, 1);
	assert_good(flip(rig, 0x08, 0, 2, 0));
	g_assert_false(lm_ram_disk_is_dirty(rig->disk));
}

static int turn_cache_off(struct rig *rig)
{
	return flip(rig, 0x08, 0, 2, 0x04);
}

static int protect(struct rig *rig)
{
	return flip(rig, 0x0a, 0, 4, 0x08);
}

static int stop_unit(struct rig *rig)
{
	return rig_run(rig, CDB(0x1b));
}

static int write_a_block(void *arg)
{
	assert_good(rig_send_filled(*(struct rig **)arg, rig_cdb(0x2a, 0, 0, 1), 1, 512));
	return 0;
}

static void test_write_that_ends_after_the_last_flush_is_durable(void)
{
	int (*const last_flushes[])(struct rig * rig) = { turn_cache_off, protect, stop_unit };

	for (size_t i = 0; i < G_N_ELEMENTS(last_flushes); i++) {
		g_autoptr(rig_t) rig = rig_new(SIZE, 512);
		struct lm_group writer;

		lm_group_init(&writer, 0);
		lm_ram_disk_stall(rig->disk, LM_OP_BIT(LM_WRITE));
		lm_group_spawn(&writer, write_a_block, &rig, sizeof(struct rig *));
		lm_co_sleep(LM_MILLISECOND);
		assert_good(last_flushes[i](rig));
		lm_ram_disk_unstall(rig->disk);
		lm_assert_ok(lm_group_wait(&writer));
		g_assert_false(lm_ram_disk_is_dirty(rig->disk));
	}
}

static void test_software_write_protection_can_be_set_and_lifted(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(flip(rig, 0x0a, 0, 4, 0x08));
	assert_outcome(rig_send_filled(rig, rig_cdb(0x2a, 0, 0, 1), 1, 512), 0x072702);
	assert_good(flip(rig, 0x0a, 0, 4, 0x08));
	assert_good(rig_send_filled(rig, rig_cdb(0x2a, 0, 0, 1), 1, 512));
}

static void test_descriptor_sense_carries_the_same_details(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(flip(rig, 0x0a, 0, 2, 0x04));
	assert_outcome(rig_send(rig, rig_cdb(0x2f, 0x02, 0, 1), (uint8_t[512]){ [9] = 1 }, 512),
		       0x0e1d00);
	assert_bytes(rig->cmd.sense, 0x72, 0x0e, 0x1d, 0, BE32(12), 0, 10, 0x80, 0, BE64(9));
	assert_outcome(rig_run(rig, VPD(0x01)), 0x052400);
	assert_bytes(rig->cmd.sense + 7, 8, 0x02, 6, 0, 0, 0xc0, BE16(2));
}

static void test_exactly_the_changeable_bits_can_be_changed(void)
{
	static const uint8_t pages[][2] = {
		{ 1, 0 }, { 8, 0 }, { 10, 0 }, { 0x1c, 0 }, { 0x1c, 2 }
	};
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	for (size_t i = 0; i < G_N_ELEMENTS(pages); i++) {
		assert_good(rig_receive(rig, MODE_SENSE(0x40 | pages[i][0], pages[i][1]), 255));
		g_autofree uint8_t *mask = g_steal_pointer(&rig->reply);
		size_t length = rig->cmd.data_in_length - 4;

		for (size_t byte = pages[i][1] ? 4 : 2; byte < length; byte++)
			for (unsigned bit = 1; bit <= 0x80; bit <<= 1) {
				rig->memory =
					(struct lm_scsi_memory){ .announced_blocks = SIZE / 512 };
				assert_outcome(flip(rig, pages[i][0], pages[i][1], byte, bit),
					       mask[4 + byte] & bit ? RIG_GOOD : 0x052600);
			}
	}
}

static void test_mode_select_takes_a_whole_list_or_nothing(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(rig_receive(rig, CDB(0x5a, 0x10, 0x3f, 0xff, 0, 0, 0, BE16(255)), 255));
	g_autofree uint8_t *list = g_steal_pointer(&rig->reply);
	size_t length = rig->cmd.data_in_length;
	struct cdb select = rig_cdb(0x55, 0x10, 0, length);

	assert_bytes(list + 4, 1, 0, BE16(16), BE64(SIZE / 512), BE32(0), BE32(512));
	list[24 + 12 + 2] = 0; /* WCE */
	assert_outcome(rig_send(rig, rig_cdb(0x55, 0x10, 0, length - 1), list, length), 0x051a00);
	assert_outcome(rig_send(rig, rig_cdb(0x55, 0x11, 0, length), list, length), 0x052400);
	lm_put_be32(list + 20, 4096);
	assert_outcome(rig_send(rig, select, list, length), 0x052600);
	g_assert_cmphex(rig->memory.flags, ==, 0);

	lm_put_be32(list + 20, 512);
	assert_good(rig_send(rig, select, list, length));
	g_assert_cmphex(rig->memory.flags, !=, 0);
	assert_outcome(rig_receive(rig, MODE_SENSE(0xc0 | 0x08, 0), 255), 0x053900);
}

static void test_initiator_can_move_and_silence_its_threshold(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(flip(rig, 0x1c, 2, 22, 0x01)); /* from 100 MiB to 356 */
	rig->space.free_bytes = 357 * LM_MIB;
	assert_good(rig_run(rig, TEST_UNIT_READY));
	rig->space.free_bytes = 356 * LM_MIB;
	assert_outcome(rig_run(rig, TEST_UNIT_READY), 0x063807);
	assert_good(rig_run(rig, TEST_UNIT_READY));

	assert_good(flip(rig, 0x1c, 2, 22, 0x01));
	assert_good(flip(rig, 0x01, 0, 7, 0x80)); /* LBPERE */
	rig->space.low_space_count++;
	assert_good(rig_run(rig, TEST_UNIT_READY));
}

static void test_log_page_tells_free_and_used_space(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(rig_receive(rig, LOG_SENSE(0x00, 0xff), 255));
	assert_bytes(rig->reply, 0xc0, 0xff, BE16(8), 0, 0, 0, 0xff, 0x0c, 0, 0x0c, 0xff);
	assert_good(rig_receive(rig, LOG_SENSE(0x0c, 0), 255));
	assert_bytes(rig->reply, 0x8c, 0, BE16(24), BE16(1), 3, 8, BE32(900), 2, 0, 0, 0, BE16(2),
		     3, 8, BE32(24), 1);

	rig->space.total_bytes = 0;
	assert_good(rig_receive(rig, LOG_SENSE(0x00, 0), 255));
	assert_bytes(rig->reply, 0x80, 0, BE16(1), 0);
	assert_outcome(rig_receive(rig, LOG_SENSE(0x0c, 0), 255), 0x052400);
	assert_outcome(rig_receive(rig, MODE_SENSE(0x1c, 2), 255), 0x052400);
}

static void test_defect_lists_are_present_and_empty(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(rig_receive(rig, CDB(0x37, 0, 0x1d, 0, 0, 0, 0, BE16(64)), 64));
	assert_bytes(rig->reply, 0, 0x1d, BE16(0));
	assert_good(rig_receive(rig, CDB(0xb7, 0x0b, BE32(0), BE32(64)), 64));
	assert_bytes(rig->reply, 0, 0x0b, BE16(0), BE32(0));
}

static void test_listed_commands_are_in_order_and_can_be_looked_up(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);
	int previous = -1;

	assert_good(rig_receive(rig, OPCODES(0x80, 0, 0), 4096));
	g_autofree uint8_t *list = g_steal_pointer(&rig->reply);

	g_assert_cmpuint(lm_get_be32(list), >, 0);
	for (uint8_t *entry = list + 4; entry < list + 4 + lm_get_be32(list); entry += 20) {
		bool has_action = entry[5] & 1;

		g_assert_cmpint(entry[0] << 8 | entry[3], >, previous);
		previous = entry[0] << 8 | entry[3];
		assert_outcome(
			rig_receive(rig, OPCODES(has_action ? 1 : 2, entry[0], entry[3]), 64),
			0x052400);
		assert_good(rig_receive(rig, OPCODES(3, entry[0], entry[3]), 64));
		assert_bytes(rig->reply, 0, 3, 0, entry[7], entry[0]);
	}
}

static void test_what_is_not_listed_is_refused(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(rig_receive(rig, OPCODES(1, 0x9c, 0), 64));
	assert_bytes(rig->reply, 0, 1, 0, 0);
	assert_outcome(rig_run(rig, CDB(0x9c)), 0x052000);
	assert_outcome(rig_run(rig, CDB(0xc0)), 0x052000);
	assert_outcome(rig_run(rig, CDB(0x9e, 0x11)), 0x052400);
	assert_outcome(rig_run(rig, CDB(0x28, 0x20)), 0x052400);       /* RDPROTECT */
	assert_outcome(rig_run(rig, CDB(0x00, [5] = 0x04)), 0x052400); /* NACA */
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/pages/every_listed_vpd_page_has_its_stated_length",
		    test_every_listed_vpd_page_has_its_stated_length);
	lm_test_add("/pages/identity_comes_from_the_serial", test_identity_comes_from_the_serial);
	lm_test_add("/pages/geometry_follows_the_device", test_geometry_follows_the_device);
	lm_test_add("/pages/huge_allocation_unit_can_still_be_unmapped",
		    test_huge_allocation_unit_can_still_be_unmapped);
	lm_test_add("/pages/write_cache_is_reported_until_it_is_turned_off",
		    test_write_cache_is_reported_until_it_is_turned_off);
	lm_test_add("/pages/write_cache_stays_on_if_it_cannot_be_flushed",
		    test_write_cache_stays_on_if_it_cannot_be_flushed);
	lm_test_add("/pages/software_write_protection_can_be_set_and_lifted",
		    test_software_write_protection_can_be_set_and_lifted);
	lm_test_add("/pages/descriptor_sense_carries_the_same_details",
		    test_descriptor_sense_carries_the_same_details);
	lm_test_add("/pages/exactly_the_changeable_bits_can_be_changed",
		    test_exactly_the_changeable_bits_can_be_changed);
	lm_test_add("/pages/mode_select_takes_a_whole_list_or_nothing",
		    test_mode_select_takes_a_whole_list_or_nothing);
	lm_test_add("/pages/initiator_can_move_and_silence_its_threshold",
		    test_initiator_can_move_and_silence_its_threshold);
	lm_test_add("/pages/log_page_tells_free_and_used_space",
		    test_log_page_tells_free_and_used_space);
	lm_test_add("/pages/defect_lists_are_present_and_empty",
		    test_defect_lists_are_present_and_empty);
	lm_test_add("/pages/listed_commands_are_in_order_and_can_be_looked_up",
		    test_listed_commands_are_in_order_and_can_be_looked_up);
	lm_test_add("/pages/what_is_not_listed_is_refused", test_what_is_not_listed_is_refused);
	lm_test_add("/pages/repeated_switch_of_the_write_cache_flushes_too",
		    test_repeated_switch_of_the_write_cache_flushes_too);
	lm_test_add("/pages/write_that_ends_after_the_last_flush_is_durable",
		    test_write_that_ends_after_the_last_flush_is_durable);
	return g_test_run();
}
