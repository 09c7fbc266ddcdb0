/* Other tests trust the RAM disk to be harsh, so its harshness is tested. */
#include <string.h>

#include "fixtures.h"
#include "support/ram_disk.h"

#define PAGE 4096

static void reboot(struct lm_dev *disk)
{
	lm_ram_disk_cut_power(disk);
	lm_ram_disk_restore_power(disk);
}

static void test_only_flushed_and_fua_changes_are_safe(void)
{
	g_autoptr(lm_dev_t) disk = lm_ram_disk_new(LM_TIB, 1);
	uint8_t data[512];

	lm_ram_disk_settings(disk)->cut = LM_RAM_CUT_LOSES_ALL;
	lm_test_fill(disk, 0, 3 * PAGE, 1);
	lm_assert_ok(lm_dev_flush(disk));
	g_assert_false(lm_ram_disk_is_dirty(disk));
	lm_test_fill(disk, 0, 2 * PAGE, 2);
	lm_assert_ok(lm_dev_write(disk, 512, memset(data, 3, 512), 512, LM_REQ_FUA));
	lm_assert_ok(lm_dev_zero(disk, PAGE, LM_TIB - PAGE, 0));
	lm_assert_ok(lm_dev_zero(disk, 2 * PAGE, PAGE, LM_REQ_FUA));
	g_assert_true(lm_ram_disk_is_dirty(disk));

	reboot(disk);
	lm_assert_filled(disk, 0, 512, 1);
	lm_assert_filled(disk, 512, 512, 3);
	lm_assert_filled(disk, 1024, 2 * PAGE - 1024, 1);
	lm_assert_filled(disk, 2 * PAGE, PAGE, 0);
}

static void test_a_cut_keeps_loses_and_tears(void)
{
	g_autoptr(lm_dev_t) disk = lm_ram_disk_new(LM_MIB, 1);
	unsigned kept = 0, lost = 0, torn = 0;

	lm_test_fill(disk, 0, PAGE, 1);
	for (uint32_t seed = 0; seed < 50; seed++) {
		g_autoptr(lm_dev_t) clone = lm_ram_disk_clone(disk, seed);
		uint8_t data[PAGE];
		unsigned sectors = 0;

		reboot(clone);
		lm_ram_disk_peek(clone, 0, data, PAGE);
		for (unsigned at = 0; at < PAGE; at += 512) {
			lm_assert_filled(clone, at, 512, data[at]);
			sectors += data[at];
		}
		kept += sectors == 8;
		lost += sectors == 0;
		torn += sectors % 8 != 0;
	}
	g_assert_true(kept > 0 && lost > 0 && torn > 0);
	lm_assert_filled(disk, 0, PAGE, 1);
}

static void test_a_flush_misses_writes_that_end_after_it_began(void)
{
	g_autoptr(lm_dev_t) disk = lm_ram_disk_new(LM_MIB, 1);
	struct lm_group group;

	lm_group_init(&group, 0);
	lm_ram_disk_settings(disk)->min_latency = LM_SECOND;
	lm_dev_submit_in(&group, disk, &(struct lm_req){ .op = LM_FLUSH });
	lm_co_yield();
	lm_ram_disk_settings(disk)->min_latency = 0;
	lm_test_fill(disk, 0, PAGE, 1);
	lm_assert_ok(lm_group_wait(&group));
	g_assert_true(lm_ram_disk_is_dirty(disk));
}

static void test_disks_on_one_supply_lose_power_at_the_nth_request(void)
{
	g_autoptr(lm_dev_t) a = lm_ram_disk_new(LM_MIB, 1);
	g_autoptr(lm_dev_t) b = lm_ram_disk_new(LM_MIB, 2);

	lm_ram_disk_share_power(b, a);
	lm_ram_disk_cut_power_at(a, 3);
	lm_assert_ok(lm_dev_flush(a));
	lm_assert_ok(lm_dev_flush(b));
	g_assert_cmpint(lm_dev_flush(b), ==, -EIO);
	g_assert_cmpint(lm_dev_flush(a), ==, -EIO);
	lm_ram_disk_restore_power(b);
	lm_assert_ok(lm_dev_flush(a));
}

static void test_faults_strike_where_ordered(void)
{
	g_autoptr(lm_dev_t) disk = lm_ram_disk_new(LM_MIB, 1);

	lm_ram_disk_fail(disk, LM_OP_BIT(LM_ZERO), 2, 1, -ENOSPC);
	lm_assert_ok(lm_dev_zero(disk, 0, PAGE, 0));
	lm_test_fill(disk, 0, PAGE, 1);
	g_assert_cmpint(lm_dev_zero(disk, 0, PAGE, 0), ==, -ENOSPC);
	lm_assert_filled(disk, 0, PAGE, 1);
	lm_assert_ok(lm_dev_zero(disk, 0, PAGE, 0));

	lm_ram_disk_fail_range(disk, LM_ANY_OP, PAGE, 1, -EIO);
	lm_assert_ok(lm_dev_zero(disk, 0, PAGE, 0));
	g_assert_cmpint(lm_dev_zero(disk, 0, 2 * PAGE, 0), ==, -EIO);
	lm_ram_disk_heal(disk);
	lm_assert_ok(lm_dev_zero(disk, 0, 2 * PAGE, 0));
}

static void test_a_stall_holds_requests_until_their_deadline(void)
{
	g_autoptr(lm_dev_t) disk = lm_ram_disk_new(LM_MIB, 1);
	struct lm_req req = { .op = LM_ZERO, .length = PAGE, .deadline = lm_now() + LM_SECOND };

	lm_test_fill(disk, 0, PAGE, 1);
	lm_ram_disk_stall(disk, LM_MODIFYING_OPS);
	g_assert_cmpint(lm_dev_submit(disk, &req), ==, -ETIMEDOUT);
	g_assert_cmpuint(lm_now(), ==, req.deadline);
	lm_ram_disk_unstall(disk);
	lm_assert_filled(disk, 0, PAGE, 1);
}

static void test_it_behaves_as_a_disk(void)
{
	g_autoptr(lm_dev_t) disk = lm_ram_disk_new(LM_MIB, g_test_rand_int());

	exercise_device(disk, 500);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/ram-disk/model", test_it_behaves_as_a_disk);
	lm_test_add("/ram-disk/durability", test_only_flushed_and_fua_changes_are_safe);
	lm_test_add("/ram-disk/fates", test_a_cut_keeps_loses_and_tears);
	lm_test_add("/ram-disk/flush-order", test_a_flush_misses_writes_that_end_after_it_began);
	lm_test_add("/ram-disk/supply", test_disks_on_one_supply_lose_power_at_the_nth_request);
	lm_test_add("/ram-disk/faults", test_faults_strike_where_ordered);
	lm_test_add_real("/ram-disk/real-driver", test_faults_strike_where_ordered);
	lm_test_add("/ram-disk/stall", test_a_stall_holds_requests_until_their_deadline);
	return g_test_run();
}
