#include "../rig.h"
#include "io/endian.h"

#define SIZE (4 * LM_MIB)
#define REGION (64 * LM_KIB)
#define DISK_LOG "0 8192 mirror disk 2 log 128 "
#define CORE_LOG "0 8192 mirror core 1 128 "
#define A_B "2 a 0 b 0 1 handle_errors"
#define B_A "2 b 0 a 0 1 handle_errors"
#define NOSYNC "0 8192 mirror disk 3 log 128 nosync "

/* Legs a, b and c start out full of 0xaa, 0xbb and 0xcc. */
static struct lm_rig *new_rig(uint32_t seed)
{
	struct lm_rig *rig = lm_rig_new(seed);
	g_autofree uint8_t *data = g_malloc(2 * SIZE);

	lm_rig_add_disk(rig, "log", 64 * LM_KIB);
	for (int i = 0; i < 3; i++) {
		const char name[] = { (char)('a' + i), 0 };

		memset(data, 0xaa + 0x11 * i, 2 * SIZE);
		lm_ram_disk_poke(lm_rig_add_disk(rig, name, 2 * SIZE), 0, data, 2 * SIZE);
	}
	return rig;
}

static struct lm_dev *load_and_sync(struct lm_rig *rig, unsigned flags, const char *table)
{
	lm_rig_forget_events(rig);

	struct lm_dev *dev = lm_rig_load(rig, "m", flags, "%s", table);
	lm_rig_wait_for_event(rig, LM_EVENT_DONE);
	return dev;
}

static void assert_status(struct lm_rig *rig, const char *part)
{
	const char *status = lm_rig_status(rig, "m");

	if (!strstr(status, part))
		g_error("the status '%s' lacks '%s'", status, part);
}

static void assert_legs_agree(struct lm_rig *rig, const char *one, const char *other)
{
	uint64_t size = lm_rig_dev(rig, "m")->size;
	g_autofree uint8_t *first = g_malloc(size), *second = g_malloc(size);

	lm_ram_disk_peek(lm_rig_dev(rig, one), 0, first, size);
	lm_ram_disk_peek(lm_rig_dev(rig, other), 0, second, size);
	g_assert_cmpmem(first, size, second, size);
}

static void break_disk(struct lm_rig *rig, const char *name, unsigned ops)
{
	lm_ram_disk_fail(lm_rig_dev(rig, name), ops, 1, UINT64_MAX, -EIO);
}

static uint64_t log_word(struct lm_rig *rig, uint64_t offset)
{
	uint8_t bytes[8];

	lm_ram_disk_peek(lm_rig_dev(rig, "log"), offset, bytes, sizeof(bytes));
	return lm_get_le64(bytes);
}

static uint64_t bytes_written(struct lm_rig *rig, const char *name)
{
	return lm_ram_disk_counters(lm_rig_dev(rig, name))->bytes[LM_WRITE];
}

/* Leaves a mirror whose leg a has missed a write of ones to region 1, and works again. */
static void lose_leg_a(struct lm_rig *rig, const char *table)
{
	struct lm_dev *dev = load_and_sync(rig, LM_LOAD_CREATE, table);

	lm_co_sleep(60 * LM_SECOND);
	break_disk(rig, "a", LM_ANY_OP);
	lm_test_fill(dev, REGION, REGION, 1);
	lm_assert_ok(lm_dev_flush(dev));
	lm_ram_disk_heal(lm_rig_dev(rig, "a"));
	lm_assert_filled(dev, REGION, REGION, 1);
}

static void test_tables_print_as_the_kernels(void)
{
	static const char *const tables[][2] = {
		{ CORE_LOG "2 a 0 b 8", NULL },
		{ "0 8192 mirror core 2 128 sync 3 a 0 b 0 c 0", NULL },
		{ NOSYNC "2 a 0 b 0 2 handle_errors keep_log", NULL },
		{ "0 8192 mirror DISK 3 log 128 block_on_error 2 a 0 b 0", DISK_LOG A_B },
		{ DISK_LOG "2 a 0 b 0 1 block_on_error", DISK_LOG A_B },
		{ CORE_LOG "2 a 0 b 0 0", CORE_LOG "2 a 0 b 0" },
	};
	g_autoptr(lm_rig_t) rig = new_rig(1);

	for (size_t i = 0; i < G_N_ELEMENTS(tables); i++) {
		lm_rig_load(rig, "m", LM_LOAD_LOOK_ONLY, "%s", tables[i][0]);
		g_assert_cmpstr(lm_rig_table(rig, "m"), ==, tables[i][tables[i][1] != NULL]);
	}
	g_assert_cmpstr(lm_rig_status(rig, "m"), ==, "0 8192 mirror 2 a b 0/64 1 AA 1 core");
	g_assert_cmpuint(bytes_written(rig, "log") + bytes_written(rig, "b"), ==, 0);
}

static void test_bad_tables_are_refused_with_the_reason(void)
{
	static const char *const tables[][2] = {
		{ "0 8192 mirror clustered-disk 3 log 128 id 2 a 0 b 0", "cluster log daemon" },
		{ "0 8192 mirror userspace 3 id clustered-core 128 2 a 0 b 0", "cluster log" },
		{ "0 8192 mirror paper 1 128 2 a 0 b 0", "one of core, disk" },
		{ "0 8192 mirror core 1 100 2 a 0 b 0", "power of two" },
		{ "0 8192 mirror core 1 16384 2 a 0 b 0", "exceed the length" },
		{ "0 8589934592 mirror core 1 2 2 a 0 b 0", "fewer than 2^32" },
		{ "0 8192 mirror core 3 128 sync nosync 2 a 0 b 0", "only one of" },
		{ CORE_LOG "1 a 0", "the leg count must be a number from 2 to 9" },
		{ CORE_LOG "2 a 0", "leg 2 is missing" },
		{ CORE_LOG "2 a 0 b 0 1 keep_log", "needs handle_errors" },
		{ CORE_LOG "2 a 0 a 8191", "overlap" },
		{ CORE_LOG "2 a 0 b 8193", "b is too small" },
		{ "0 8192 mirror disk 2 a 128 2 a 0 b 0", "overlap" },
		{ "0 8192 mirror disk 2 c 128 2 a 0 b 0", "other than a mirror log" },
	};
	g_autoptr(lm_rig_t) rig = new_rig(1);

	for (size_t i = 0; i < G_N_ELEMENTS(tables); i++)
		lm_rig_assert_refused(rig, LM_LOAD_CREATE, tables[i][0], tables[i][1]);
	lm_assert_filled(lm_rig_dev(rig, "b"), 0, SIZE, 0xbb);
	lm_assert_filled(lm_rig_dev(rig, "c"), 0, SIZE, 0xcc);
}

static void test_resync_copies_the_first_leg_and_logs_as_the_kernel(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);

	load_and_sync(rig, LM_LOAD_CREATE, "0 8200 mirror disk 2 log 128 3 a 0 b 0 c 8");
	g_assert_cmpstr(lm_rig_status(rig, "m"), ==,
			"0 8200 mirror 3 a b c 65/65 1 AAA 3 disk log A");
	lm_assert_filled(lm_rig_dev(rig, "b"), 0, SIZE + 4096, 0xaa);
	lm_assert_filled(lm_rig_dev(rig, "b"), SIZE + 4096, 4096, 0xbb);
	lm_assert_filled(lm_rig_dev(rig, "c"), 0, 4096, 0xcc);
	lm_assert_filled(lm_rig_dev(rig, "c"), 4096, SIZE + 4096, 0xaa);
	lm_co_sleep(60 * LM_SECOND);
	g_assert_cmphex(log_word(rig, 0), ==, 0x24d695272);
	g_assert_cmpuint(log_word(rig, 8), ==, 65);
	g_assert_cmphex(log_word(rig, 1024), ==, UINT64_MAX);
	g_assert_cmphex(log_word(rig, 1032), ==, 1);
}

static void test_holes_stay_holes_and_large_regions_are_copied(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);

	lm_assert_ok(lm_dev_zero(lm_rig_dev(rig, "a"), 4096, SIZE, LM_REQ_UNMAP));
	load_and_sync(rig, LM_LOAD_CREATE, "0 16384 mirror core 1 8192 2 a 0 b 0");
	assert_legs_agree(rig, "a", "b");
	g_assert_cmpuint(bytes_written(rig, "b"), ==, SIZE);
}

static void test_long_log_keeps_each_bit_in_its_place(void)
{
	g_autoptr(lm_rig_t) rig = lm_rig_new(1);
	const char *table = "0 200000 mirror disk 3 log 2 nosync 2 a 0 b 0";

	lm_rig_add_disk(rig, "log", 13824);
	lm_rig_add_disk(rig, "a", LM_GIB);
	lm_rig_add_disk(rig, "b", LM_GIB);
	struct lm_dev *dev = lm_rig_load(rig, "m", LM_LOAD_CREATE, "%s", table);
	lm_test_fill(dev, 24575 * LM_KIB, 2 * LM_KIB, 1);
	lm_test_fill(dev, 99999 * LM_KIB, LM_KIB, 1);
	lm_rig_cut_power(rig);
	g_assert_cmphex(log_word(rig, 4088), ==, UINT64_MAX >> 1);
	g_assert_cmphex(log_word(rig, 4096), ==, UINT64_MAX << 1);
	lm_rig_load(rig, "m", LM_LOAD_LOOK_ONLY, "%s", table);
	assert_status(rig, " 99997/100000 ");
}

static void test_nosync_counts_only_at_creation(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);
	struct lm_dev *dev = load_and_sync(rig, LM_LOAD_CREATE, NOSYNC A_B);

	g_assert_cmpuint(bytes_written(rig, "b"), ==, 0);
	lm_test_fill(dev, REGION, 512, 1);
	lm_rig_kill_process(rig);
	load_and_sync(rig, 0, NOSYNC A_B);
	lm_assert_filled(lm_rig_dev(rig, "b"), 0, REGION, 0xbb);
	lm_assert_filled(lm_rig_dev(rig, "b"), REGION + 512, REGION - 512, 0xaa);
}

static void test_busy_region_costs_one_log_write(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);
	struct lm_dev *dev = load_and_sync(rig, LM_LOAD_CREATE, NOSYNC A_B);
	uint64_t *writes = &lm_ram_disk_counters(lm_rig_dev(rig, "log"))->ops[LM_WRITE];

	*writes = 0;
	for (int i = 0; i < 30; i++) {
		lm_test_fill(dev, 0, 512, 1);
		lm_co_sleep(LM_SECOND);
	}
	g_assert_cmpuint(*writes, ==, 1);
	assert_status(rig, " 64/64 ");
}

static void test_clean_stop_spares_a_core_log_the_copy(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);

	lm_test_fill(load_and_sync(rig, LM_LOAD_CREATE, CORE_LOG A_B), 0, 512, 1);
	lm_rig_unload(rig, "m");
	struct lm_dev *dev = lm_rig_load(rig, "m", LM_LOAD_NO_BACKGROUND, CORE_LOG A_B);
	assert_status(rig, " 64/64 ");
	lm_test_fill(dev, 0, 512, 2);
	lm_rig_kill_process(rig);
	lm_rig_load(rig, "m", LM_LOAD_NO_BACKGROUND, CORE_LOG A_B);
	lm_co_sleep(60 * LM_SECOND);
	assert_status(rig, " 0/64 ");
}

static void test_failed_leg_never_becomes_the_source(void)
{
	static const char *const tables[][2] = { { DISK_LOG A_B, DISK_LOG A_B },
						 { DISK_LOG A_B, DISK_LOG B_A },
						 { CORE_LOG "2 a 0 b 0", CORE_LOG "2 a 0 b 0" },
						 { CORE_LOG A_B, DISK_LOG "3 c 0 a 0 b 0" } };

	for (size_t i = 0; i < G_N_ELEMENTS(tables); i++) {
		g_autoptr(lm_rig_t) rig = new_rig(i);

		lose_leg_a(rig, tables[i][0]);
		assert_status(rig, " 63/64 1 DA ");
		g_assert_cmpuint(lm_rig_count_events(rig, LM_EVENT_DEVICE_FAILED), ==, i != 2);
		lm_rig_cut_power(rig);
		lm_assert_filled(lm_rig_load(rig, "m", LM_LOAD_LOOK_ONLY, "%s", tables[i][0]),
				 REGION, REGION, 1);
		assert_status(rig, " 1 DA ");
		lm_assert_filled(load_and_sync(rig, 0, tables[i][1]), REGION, REGION, 1);
		assert_status(rig, " 64/64 1 AA");
		assert_legs_agree(rig, "a", "b");
	}
}

static void test_failed_leg_is_remembered_when_its_line_moves(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);

	lose_leg_a(rig, CORE_LOG A_B);
	load_and_sync(rig, 0, "0 8 zero\n8 8192 mirror core 1 128 " A_B);
	lm_assert_filled(lm_rig_dev(rig, "a"), REGION, REGION, 1);
}

static void test_stale_leg_alone_is_refused(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);
	g_autoptr(GError) error = NULL;

	lose_leg_a(rig, DISK_LOG A_B);
	g_assert_cmpint(lm_rig_try_load(rig, "m", 0, DISK_LOG "2 a 0 c 0", &error), ==, -EINVAL);
	g_assert_nonnull(strstr(error->message, "leg a is stale"));
	lm_assert_filled(lm_rig_dev(rig, "m"), REGION, REGION, 1);
	lm_assert_filled(lm_rig_dev(rig, "c"), 0, SIZE, 0xcc);
}

static void test_keep_log_copies_only_what_was_missed(void)
{
	for (int keeps = 0; keeps < 2; keeps++) {
		g_autoptr(lm_rig_t) rig = new_rig(1);
		const char *table =
			keeps ? DISK_LOG "2 a 0 b 0 2 handle_errors keep_log" : DISK_LOG A_B;

		lose_leg_a(rig, table);
		lm_co_sleep(60 * LM_SECOND);

		uint64_t before = bytes_written(rig, "a");
		load_and_sync(rig, 0, table);
		g_assert_cmpuint(bytes_written(rig, "a") - before, ==, keeps ? REGION : SIZE);
		assert_legs_agree(rig, "a", "b");
	}
}

static void test_write_fails_until_the_failure_is_remembered(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);
	struct lm_dev *dev = load_and_sync(rig, LM_LOAD_CREATE, DISK_LOG A_B);

	lm_rig_settings(rig)->remember_error = -ENOSPC;
	break_disk(rig, "a", LM_ANY_OP);
	g_assert_cmpint(lm_dev_zero(dev, 0, 512, 0), ==, -EIO);
	g_assert_cmpint(lm_dev_zero(dev, 0, 512, 0), ==, -EIO);
	g_assert_cmpint(lm_dev_flush(dev), ==, -EIO);
	lm_rig_settings(rig)->remember_error = 0;
	lm_assert_ok(lm_dev_zero(dev, 0, 512, 0));
}

static void test_leg_used_alone_stays_the_source(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);

	lose_leg_a(rig, DISK_LOG A_B);
	lm_test_fill(lm_rig_load(rig, "m", 0, "0 8192 linear a 0"), 0, SIZE, 7);
	lm_assert_filled(load_and_sync(rig, 0, DISK_LOG B_A), 0, SIZE, 7);
	assert_legs_agree(rig, "a", "b");
}

static void test_changed_table_distrusts_the_log(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);

	load_and_sync(rig, LM_LOAD_CREATE, "0 4100 mirror disk 2 log 128 " A_B);
	load_and_sync(rig, 0, DISK_LOG A_B);
	assert_legs_agree(rig, "a", "b");
	load_and_sync(rig, 0, DISK_LOG "2 c 0 b 0");
	lm_assert_filled(lm_rig_dev(rig, "c"), 0, SIZE, 0xaa);
	lm_rig_load(rig, "m", LM_LOAD_LOOK_ONLY, "0 8192 mirror disk 2 log 256 2 c 0 b 0");
	assert_status(rig, " 0/32 ");

	lm_assert_ok(lm_dev_zero(lm_rig_dev(rig, "log"), 0, 512, 0));
	g_assert_cmpint(lm_rig_try_load(rig, "m", 0, DISK_LOG "2 c 0 b 0", NULL), ==, -EINVAL);
}

static void test_failed_log_costs_a_full_copy_and_no_write(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);
	struct lm_dev *dev = load_and_sync(rig, LM_LOAD_CREATE, NOSYNC A_B);

	break_disk(rig, "log", LM_ANY_OP);
	lm_test_fill(dev, 0, 512, 1);
	assert_status(rig, " AA 3 disk log D");
	lm_rig_cut_power(rig);
	load_and_sync(rig, 0, NOSYNC A_B);
	assert_status(rig, " AA 3 disk log A");
	assert_legs_agree(rig, "a", "b");
}

static void test_read_falls_back_only_to_a_leg_with_the_data(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);
	struct lm_dev *dev =
		lm_rig_load(rig, "m", LM_LOAD_CREATE | LM_LOAD_NO_BACKGROUND, DISK_LOG A_B);
	uint8_t data[512];

	break_disk(rig, "a", LM_ANY_OP);
	g_assert_cmpint(lm_dev_read(dev, 0, data, sizeof(data)), ==, -EIO);
	g_assert_cmpint(lm_dev_zero(dev, 0, 512, 0), ==, -EIO);
	lm_ram_disk_heal(lm_rig_dev(rig, "a"));
	load_and_sync(rig, 0, DISK_LOG A_B);
	break_disk(rig, "a", LM_OP_BIT(LM_READ));
	lm_assert_filled(dev, 0, SIZE, 0xaa);
	assert_status(rig, " 64/64 1 RA ");
}

static void test_unreadable_region_costs_only_itself(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);

	lm_ram_disk_fail_range(lm_rig_dev(rig, "a"), LM_OP_BIT(LM_READ), 5 * REGION, 512, -EIO);
	struct lm_dev *dev = lm_rig_load(rig, "m", LM_LOAD_CREATE, DISK_LOG "2 a 0 b 0");
	lm_rig_wait_for_event(rig, LM_EVENT_DEVICE_FAILED);
	assert_status(rig, " 63/64 1 RA ");
	break_disk(rig, "a", LM_OP_BIT(LM_READ));
	lm_assert_filled(dev, 6 * REGION, SIZE - 6 * REGION, 0xaa);
}

static void test_failed_flush_or_copy_fails_the_leg(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);

	break_disk(rig, "b", LM_ANY_OP);
	struct lm_dev *dev = lm_rig_load(rig, "m", LM_LOAD_CREATE, DISK_LOG "3 a 0 b 0 c 0");
	lm_rig_wait_for_event(rig, LM_EVENT_DEVICE_FAILED);
	break_disk(rig, "a", LM_OP_BIT(LM_FLUSH));
	lm_assert_ok(lm_dev_flush(dev));
	assert_status(rig, " 1 FSA ");
	lm_assert_filled(dev, 0, SIZE, 0xaa);
	g_assert_cmpuint(lm_rig_count_events(rig, LM_EVENT_DONE), ==, 0);
}

static void test_late_write_fails_no_leg_and_is_evened_out(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);
	struct lm_dev *dev = load_and_sync(rig, LM_LOAD_CREATE, DISK_LOG A_B);
	struct lm_req req = { .op = LM_ZERO, .length = 512, .deadline = lm_now() + LM_SECOND };

	lm_rig_forget_events(rig);
	lm_ram_disk_stall(lm_rig_dev(rig, "b"), LM_MODIFYING_OPS);
	g_assert_cmpint(lm_dev_submit(dev, &req), ==, -ETIMEDOUT);
	lm_ram_disk_unstall(lm_rig_dev(rig, "b"));
	lm_rig_wait_for_event(rig, LM_EVENT_DONE);
	assert_status(rig, " 64/64 1 AA ");
	assert_legs_agree(rig, "a", "b");
}

static int zero_first_sector(void *arg)
{
	return lm_dev_zero(*(struct lm_dev **)arg, 0, 512, 0);
}

static void test_slow_write_keeps_its_region_dirty(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);
	struct lm_dev *dev = load_and_sync(rig, LM_LOAD_CREATE, NOSYNC A_B);
	struct lm_group group;

	lm_ram_disk_stall(lm_rig_dev(rig, "b"), LM_MODIFYING_OPS);
	lm_group_init(&group, 1);
	lm_group_spawn(&group, zero_first_sector, &dev, sizeof(struct lm_dev *));
	lm_co_sleep(60 * LM_SECOND);
	g_assert_cmphex(log_word(rig, 1024), ==, UINT64_MAX << 1);
	lm_ram_disk_unstall(lm_rig_dev(rig, "b"));
	lm_assert_ok(lm_group_wait(&group));
	lm_co_sleep(60 * LM_SECOND);
	g_assert_cmphex(log_word(rig, 1024), ==, UINT64_MAX);
}

static void test_failed_write_behind_the_copy_has_it_repeated(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);
	struct lm_dev *dev =
		lm_rig_load(rig, "m", LM_LOAD_CREATE, "0 16384 mirror core 1 16384 " A_B);

	while (bytes_written(rig, "b") <= LM_MIB)
		lm_co_sleep(LM_MICROSECOND);
	lm_ram_disk_fail(lm_rig_dev(rig, "a"), LM_OP_BIT(LM_ZERO), 1, 1, -EIO);
	g_assert_cmpint(lm_dev_zero(dev, 0, 512, 0), ==, -EIO);
	lm_rig_wait_for_event(rig, LM_EVENT_DONE);
	assert_legs_agree(rig, "a", "b");
}

static void test_flush_that_fails_everywhere_is_followed_by_a_copy(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);
	struct lm_dev *dev = load_and_sync(rig, LM_LOAD_CREATE, DISK_LOG A_B);

	lm_test_fill(dev, 0, 512, 1);
	lm_ram_disk_poke(lm_rig_dev(rig, "b"), 0, "dropped", 7);
	lm_ram_disk_fail(lm_rig_dev(rig, "a"), LM_OP_BIT(LM_FLUSH), 1, 1, -EIO);
	lm_ram_disk_fail(lm_rig_dev(rig, "b"), LM_OP_BIT(LM_FLUSH), 1, 1, -EIO);
	lm_rig_forget_events(rig);
	g_assert_cmpint(lm_dev_flush(dev), ==, -EIO);
	lm_rig_wait_for_event(rig, LM_EVENT_DONE);
	assert_legs_agree(rig, "a", "b");
}

static void test_torn_format_never_revives_an_old_bitmap(void)
{
	for (uint32_t seed = 0; seed < 60; seed++) {
		g_autoptr(lm_rig_t) rig = lm_rig_new(seed);
		struct lm_dev *log = lm_rig_add_disk(rig, "log", 64 * LM_KIB);

		lm_rig_add_disk(rig, "a", SIZE);
		lm_rig_add_disk(rig, "b", SIZE);
		lm_ram_disk_poke(log, 1024, "\xff", 1);
		lm_ram_disk_cut_power_at(log, 3 + seed % 2);
		g_assert_cmpint(lm_rig_try_load(rig, "m", LM_LOAD_CREATE, DISK_LOG A_B, NULL), <,
				0);
		lm_rig_cut_power(rig);
		lm_rig_load(rig, "m", LM_LOAD_LOOK_ONLY, DISK_LOG A_B);
		assert_status(rig, " 0/64 ");
	}
}

static void test_discard_gives_space_back_alike(void)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);
	struct lm_dev *dev = load_and_sync(rig, LM_LOAD_CREATE, DISK_LOG A_B);
	struct lm_extent extent;

	lm_assert_ok(lm_dev_discard(dev, 512, REGION));
	assert_legs_agree(rig, "a", "b");
	lm_assert_ok(lm_dev_extent(dev, 4096, REGION, &extent));
	g_assert_true(extent.is_hole);
	g_assert_cmpuint(extent.length, ==, REGION - 4096);
}

/* Writers 0 to 3 own a sector in each region; the others all write over each other. */
#define OWNERS 4
#define WRITERS 7
#define SLOT_STRIDE (SIZE / 8)

struct workload {
	struct lm_dev *dev;
	GRand *rand;
	uint8_t durable[OWNERS][8], newest[OWNERS][8];
};

struct writer {
	struct workload *workload;
	unsigned index;
};

static int write_some(void *arg)
{
	const struct writer *writer = arg;
	struct workload *work = writer->workload;
	uint8_t data[4096];
	int r = 0;

	for (uint8_t value = 1; value <= 6 && r == 0; value++) {
		unsigned slot = g_rand_int_range(work->rand, 0, 8);
		uint64_t offset = slot * SLOT_STRIDE + writer->index * 512;

		if (g_rand_int_range(work->rand, 0, 6) == 0)
			lm_co_sleep(11 * LM_SECOND);
		if (writer->index >= OWNERS) {
			memset(data, (int)writer->index, sizeof(data));
			r = lm_dev_write(work->dev, offset % 4096, data, sizeof(data), 0);
			continue;
		}
		memset(data, value, sizeof(data));
		work->newest[writer->index][slot] = value;
		r = lm_dev_write(work->dev, offset + REGION, data, 512, 0);
		if (r == 0 && value % 2 == 0 && lm_dev_flush(work->dev) == 0)
			work->durable[writer->index][slot] = value;
	}
	return r;
}

static int run_workload(struct workload *work, uint32_t seed)
{
	g_autoptr(GRand) rand = g_rand_new_with_seed(seed);
	struct lm_group group;

	work->rand = rand;
	lm_group_init(&group, WRITERS);
	for (unsigned i = 0; i < WRITERS; i++)
		lm_group_spawn(&group, write_some, &(struct writer){ work, i },
			       sizeof(struct writer));
	return lm_group_wait(&group);
}

static void assert_nothing_lost(const struct workload *work)
{
	for (unsigned i = 0; i < OWNERS * 8; i++) {
		unsigned owner = i / 8, slot = i % 8;
		uint8_t data[512];

		lm_assert_ok(lm_dev_read(work->dev, slot * SLOT_STRIDE + REGION + owner * 512, data,
					 sizeof(data)));
		g_assert_cmpuint(data[0] == 0xaa ? 0 : data[0], >=, work->durable[owner][slot]);
		g_assert_cmpuint(data[0] == 0xaa ? 0 : data[0], <=, work->newest[owner][slot]);
	}
}

static void test_overlapping_writes_during_resync_leave_legs_alike(void)
{
	for (uint32_t seed = 0; seed < 10; seed++) {
		g_autoptr(lm_rig_t) rig = new_rig(seed);
		struct workload work = { .dev = lm_rig_load(rig, "m", LM_LOAD_CREATE,
							    DISK_LOG A_B) };

		lm_assert_ok(run_workload(&work, seed));
		lm_rig_wait_for_event(rig, LM_EVENT_DONE);
		assert_legs_agree(rig, "a", "b");
		assert_nothing_lost(&work);
	}
}

/* The legs are mostly holes here, which keeps each of the many runs short. */
static struct lm_rig *new_sparse_rig(uint32_t seed)
{
	struct lm_rig *rig = lm_rig_new(seed);
	uint8_t data[4096];

	lm_rig_add_disk(rig, "log", 64 * LM_KIB);
	for (int leg = 0; leg < 2; leg++) {
		struct lm_dev *disk = lm_rig_add_disk(rig, leg == 0 ? "a" : "b", SIZE);

		memset(data, leg == 0 ? 0xaa : 0xbb, sizeof(data));
		for (uint64_t offset = REGION; offset < SIZE; offset += SLOT_STRIDE)
			lm_ram_disk_poke(disk, offset, data, sizeof(data));
	}
	return rig;
}

/* The power fails at each request in turn, in every third run after a leg has. */
static void test_power_cut_at_any_point_loses_nothing(void)
{
	bool was_cut = true;

	for (uint32_t nth = 1; was_cut || nth % 3 != 1; nth++) {
		g_autoptr(lm_rig_t) rig = new_sparse_rig(nth);
		const char *table = nth % 4 ? DISK_LOG A_B : CORE_LOG A_B;
		struct workload work = { .dev = lm_rig_load(rig, "m", LM_LOAD_CREATE, "%s",
							    table) };
		struct lm_dev *a = lm_rig_dev(rig, "a");

		lm_ram_disk_cut_power_at(a, nth);
		if (nth % 3 == 0)
			lm_ram_disk_fail(a, LM_ANY_OP, nth / 4 + 1, UINT64_MAX, -EIO);

		int r = run_workload(&work, 1);
		was_cut = !lm_ram_disk_has_power(a);
		g_assert_true(r == 0 || was_cut || nth % 3 == 0);
		lm_rig_cut_power(rig);
		load_and_sync(rig, 0, nth % 2 ? table : DISK_LOG B_A);
		assert_nothing_lost(&work);
		assert_legs_agree(rig, "a", "b");
	}
}

static void test_what_was_read_after_a_crash_outlives_its_leg(const void *load_flags)
{
	g_autoptr(lm_rig_t) rig = new_rig(1);

	lm_test_fill(load_and_sync(rig, LM_LOAD_CREATE, DISK_LOG A_B), REGION, REGION, 1);
	lm_ram_disk_settings(lm_rig_dev(rig, "a"))->cut = LM_RAM_CUT_KEEPS_ALL;
	lm_ram_disk_settings(lm_rig_dev(rig, "b"))->cut = LM_RAM_CUT_LOSES_ALL;
	lm_rig_cut_power(rig);

	struct lm_dev *dev = lm_rig_load(rig, "m", GPOINTER_TO_UINT(load_flags), DISK_LOG A_B);
	lm_ram_disk_stall(lm_rig_dev(rig, "b"), LM_OP_BIT(LM_FLUSH));
	lm_co_sleep(LM_SECOND);
	lm_assert_filled(dev, REGION, REGION, 1);
	lm_rig_cut_power(rig);

	lm_rig_load(rig, "m", LM_LOAD_NO_BACKGROUND, DISK_LOG A_B);
	break_disk(rig, "a", LM_OP_BIT(LM_READ));
	lm_assert_filled(dev, REGION, REGION, 1);
	g_assert_true(lm_ram_disk_has_failed(lm_rig_dev(rig, "a")));
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/mirror/tables-print-as-the-kernels", test_tables_print_as_the_kernels);
	lm_test_add("/mirror/bad-tables-are-refused-with-the-reason",
		    test_bad_tables_are_refused_with_the_reason);
	lm_test_add("/mirror/resync-copies-the-first-leg-and-logs-as-the-kernel",
		    test_resync_copies_the_first_leg_and_logs_as_the_kernel);
	lm_test_add("/mirror/holes-stay-holes-and-large-regions-are-copied",
		    test_holes_stay_holes_and_large_regions_are_copied);
	lm_test_add("/mirror/long-log-keeps-each-bit-in-its-place",
		    test_long_log_keeps_each_bit_in_its_place);
	lm_test_add("/mirror/nosync-counts-only-at-creation", test_nosync_counts_only_at_creation);
	lm_test_add("/mirror/busy-region-costs-one-log-write",
		    test_busy_region_costs_one_log_write);
	lm_test_add("/mirror/clean-stop-spares-a-core-log-the-copy",
		    test_clean_stop_spares_a_core_log_the_copy);
	lm_test_add("/mirror/failed-leg-never-becomes-the-source",
		    test_failed_leg_never_becomes_the_source);
	lm_test_add("/mirror/failed-leg-is-remembered-when-its-line-moves",
		    test_failed_leg_is_remembered_when_its_line_moves);
	lm_test_add("/mirror/stale-leg-alone-is-refused", test_stale_leg_alone_is_refused);
	lm_test_add("/mirror/keep-log-copies-only-what-was-missed",
		    test_keep_log_copies_only_what_was_missed);
	lm_test_add("/mirror/write-fails-until-the-failure-is-remembered",
		    test_write_fails_until_the_failure_is_remembered);
	lm_test_add("/mirror/leg-used-alone-stays-the-source",
		    test_leg_used_alone_stays_the_source);
	lm_test_add("/mirror/changed-table-distrusts-the-log",
		    test_changed_table_distrusts_the_log);
	lm_test_add("/mirror/failed-log-costs-a-full-copy-and-no-write",
		    test_failed_log_costs_a_full_copy_and_no_write);
	lm_test_add("/mirror/read-falls-back-only-to-a-leg-with-the-data",
		    test_read_falls_back_only_to_a_leg_with_the_data);
	lm_test_add("/mirror/unreadable-region-costs-only-itself",
		    test_unreadable_region_costs_only_itself);
	lm_test_add("/mirror/failed-flush-or-copy-fails-the-leg",
		    test_failed_flush_or_copy_fails_the_leg);
	lm_test_add("/mirror/late-write-fails-no-leg-and-is-evened-out",
		    test_late_write_fails_no_leg_and_is_evened_out);
	lm_test_add("/mirror/slow-write-keeps-its-region-dirty",
		    test_slow_write_keeps_its_region_dirty);
	lm_test_add("/mirror/failed-write-behind-the-copy-has-it-repeated",
		    test_failed_write_behind_the_copy_has_it_repeated);
	lm_test_add("/mirror/flush-that-fails-everywhere-is-followed-by-a-copy",
		    test_flush_that_fails_everywhere_is_followed_by_a_copy);
	lm_test_add("/mirror/torn-format-never-revives-an-old-bitmap",
		    test_torn_format_never_revives_an_old_bitmap);
	lm_test_add("/mirror/discard-gives-space-back-alike", test_discard_gives_space_back_alike);
	lm_test_add("/mirror/overlapping-writes-during-resync-leave-legs-alike",
		    test_overlapping_writes_during_resync_leave_legs_alike);
	lm_test_add("/mirror/power-cut-at-any-point-loses-nothing",
		    test_power_cut_at_any_point_loses_nothing);
	lm_test_add_data("/mirror/what-was-read-outlives-its-leg/before-the-copy",
			 GUINT_TO_POINTER(LM_LOAD_NO_BACKGROUND),
			 test_what_was_read_after_a_crash_outlives_its_leg);
	lm_test_add_data("/mirror/what-was-read-outlives-its-leg/after-the-copy", NULL,
			 test_what_was_read_after_a_crash_outlives_its_leg);
	return g_test_run();
}
