/* Tables, features, status and messages. */
#include "engine/thin/format.h"
#include "pool_rig.h"

static void test_status_and_table_read_like_the_kernels(void)
{
	g_autoptr(lm_rig_t) rig =
		lm_pool_rig_new(1024, 512, "7 2 ERROR_if_no_space skip_block_zeroing");
	struct lm_dev *volume = lm_pool_rig_create(rig, 5, 100);

	g_assert_cmpstr(
		lm_rig_table(rig, "pool"), ==,
		"0 65536 thin-pool meta data 128 7 2 skip_block_zeroing error_if_no_space ");
	g_assert_cmpstr(lm_rig_table(rig, "v5"), ==, "0 12800 thin pool 5");
	g_assert_cmpstr(lm_rig_status(rig, "v5"), ==, "0 12800 thin 0 -");

	lm_assert_ok(lm_pool_rig_poke(volume, 9, 1));
	lm_rig_message(rig, "pool", "set_transaction_id 0 41");
	g_assert_cmpstr(lm_rig_status(rig, "v5"), ==, "0 12800 thin 128 1279");
	g_assert_cmpstr(lm_rig_status(rig, "pool"), ==,
			"0 65536 thin-pool 41 112/1024 1/512 - rw discard_passdown "
			"error_if_no_space - 256 ");
}

static void test_messages_give_the_kernels_errors(void)
{
	static const struct {
		const char *text;
		int result;
	} cases[] = {
		{ "create_thin 0", -EEXIST },
		{ "create_thin 16777216", -EINVAL },
		{ "create_thin", -EINVAL },
		{ "create_thin 1 2", -EINVAL },
		{ "create_snap 0 9", -EEXIST },
		{ "create_snap 1 9", -ENODATA },
		{ "delete 9", -ENODATA },
		{ "delete 0", -EBUSY },
		{ "set_transaction_id 1 2", -EINVAL },
		{ "release_metadata_snap", -EINVAL },
		{ "Reserve_Metadata_Snap", 0 },
		{ "reserve_metadata_snap", -EBUSY },
		{ "grow", -EINVAL },
		{ "create_snap 16777215 0", 0 },
		{ "delete 16777215", 0 },
		{ "release_metadata_snap", 0 },
	};
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 16, "0");

	lm_pool_rig_create(rig, 0, 4);
	for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
		g_test_message("%s", cases[i].text);
		g_assert_cmpint(lm_pool_rig_try_message(rig, cases[i].text), ==, cases[i].result);
		lm_pool_rig_assert_clean(rig);
	}
}

static void test_wrong_tables_change_nothing(void)
{
	static const char *const cases[][2] = {
		{ "0 2048 thin-pool meta data 64 0", "block size" },
		{ "0 2048 thin-pool meta data 200 0", "multiple of 128" },
		{ "0 2048 thin-pool meta data 256 0", "block size is 128 sectors, not 256" },
		{ "0 2048 thin-pool meta data 128 0 1 fast", "fast" },
		{ "0 1024 thin-pool meta data 128 0", "cannot shrink" },
		{ "0 4096 thin-pool meta data 128 0", "data" },
		{ "0 2048 thin-pool data data 128 0", "both" },
		{ "0 2048 thin-pool junk data 128 0", "something other than thin pool metadata" },
		{ "0 2048 thin-pool blank data 128 0 1 read_only", "does not format" },
		{ "0 2147483648 thin-pool blank huge 128 0", "too small to keep count" },
		{ "0 2048 thin data 0", "not an active thin-pool" },
	};
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 16, "0");
	struct lm_dev *disks[] = { lm_rig_dev(rig, "meta"), lm_rig_dev(rig, "data"),
				   lm_rig_add_disk(rig, "junk", LM_MIB),
				   lm_rig_add_disk(rig, "blank", LM_MIB) };

	lm_rig_add_disk(rig, "huge", LM_TIB);
	lm_ram_disk_poke(disks[2], 1024, "ext4", 4);
	lm_rig_unload_all(rig);
	for (size_t i = 0; i < G_N_ELEMENTS(disks); i++)
		lm_ram_disk_fail(disks[i], LM_MODIFYING_OPS, 1, UINT64_MAX, -EIO);

	for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
		lm_rig_assert_refused(rig, LM_LOAD_CREATE, cases[i][0], cases[i][1]);
	lm_rig_assert_refused(rig, 0, "0 2048 thin-pool blank data 128 0", "blank");
	for (size_t i = 0; i < G_N_ELEMENTS(disks); i++)
		g_assert_false(lm_ram_disk_has_failed(disks[i]));
}

static void edit_superblock(struct lm_rig *rig, unsigned offset, uint32_t value)
{
	uint8_t super[LM_BLOCK_SIZE];

	lm_rig_unload_all(rig);
	lm_ram_disk_peek(lm_rig_dev(rig, "meta"), 0, super, sizeof(super));
	lm_put_le32(super + offset, value);
	lm_block_stamp(&lm_thin_layout.type, 0, super);
	lm_ram_disk_poke(lm_rig_dev(rig, "meta"), 0, super, sizeof(super));
}

static void test_superblock_limits_are_honoured(void)
{
	const char *table = "0 2048 thin-pool meta data 128 0";
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 16, "0");

	lm_rig_message(rig, "pool", "create_thin 0");
	edit_superblock(rig, LM_THIN_VERSION, 3);
	lm_rig_assert_refused(rig, 0, table, "version 3");
	edit_superblock(rig, LM_THIN_VERSION, 1);
	edit_superblock(rig, LM_THIN_INCOMPATIBLE_FEATURES, 1);
	lm_rig_assert_refused(rig, 0, table, "features");
	edit_superblock(rig, LM_THIN_INCOMPATIBLE_FEATURES, 0);

	edit_superblock(rig, LM_THIN_TIME, LM_THIN_MAX_TIME - 1);
	lm_pool_rig_load(rig, 0, "0");
	lm_assert_ok(lm_pool_rig_try_message(rig, "create_snap 1 0"));
	g_assert_cmpint(lm_pool_rig_try_message(rig, "create_snap 2 0"), ==, -EOVERFLOW);

	edit_superblock(rig, LM_THIN_FLAGS, LM_THIN_NEEDS_CHECK);
	lm_pool_rig_load(rig, 0, "0");
	lm_assert_status_has(rig, "pool", " ro discard_passdown queue_if_no_space needs_check ");
}

static void test_read_only_pool_writes_only_in_place(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 16, "0");
	struct lm_dev *volume = lm_pool_rig_create(rig, 0, 4);

	lm_assert_ok(lm_pool_rig_poke(volume, 0, 1));
	lm_pool_rig_load(rig, 0, "0 1 read_only");
	lm_ram_disk_fail(lm_rig_dev(rig, "meta"), LM_MODIFYING_OPS, 1, UINT64_MAX, -EIO);

	lm_assert_status_has(rig, "pool", " ro ");
	g_assert_cmpint(lm_pool_rig_try_message(rig, "create_thin 1"), ==, -EOPNOTSUPP);
	g_assert_cmpint(lm_pool_rig_poke(volume, 1, 2), ==, -EIO);
	lm_assert_ok(lm_pool_rig_poke(volume, 0, 3));
	lm_assert_ok(lm_dev_discard(volume, 0, BLOCK));
	lm_assert_ok(lm_dev_flush(volume));
	lm_assert_filled(volume, 0, LM_SECTOR, 3);
	g_assert_false(lm_ram_disk_has_failed(lm_rig_dev(rig, "meta")));

	lm_ram_disk_heal(lm_rig_dev(rig, "meta"));
	lm_pool_rig_load(rig, 0, "0");
	lm_assert_ok(lm_pool_rig_poke(volume, 1, 2));
}

static void test_looking_writes_nothing_but_sees_logged_writes(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 16, "0");
	g_autoptr(GArray) volumes = NULL;

	lm_assert_ok(lm_pool_rig_poke(lm_pool_rig_create(rig, 0, 4), 2, 7));
	lm_rig_kill_process(rig);

	lm_ram_disk_fail(lm_rig_dev(rig, "meta"), LM_ANY_OP & ~LM_OP_BIT(LM_READ), 1, 1, -EIO);
	lm_pool_rig_load(rig, LM_LOAD_LOOK_ONLY, "0");
	lm_assert_status_has(rig, "pool", " 1/16 - rw ");
	lm_assert_filled(lm_rig_load(rig, "v0", LM_LOAD_LOOK_ONLY, "0 512 thin pool 0"), 2 * BLOCK,
			 LM_SECTOR, 7);
	lm_assert_ok(lm_pool_list_volumes(lm_pool_rig_pool(rig), true, &volumes, NULL));
	g_assert_cmpuint(g_array_index(volumes, struct lm_volume_info, 0).exclusive_blocks, ==, 1);
	lm_rig_unload_all(rig);
	g_assert_false(lm_ram_disk_has_failed(lm_rig_dev(rig, "meta")));

	lm_ram_disk_heal(lm_rig_dev(rig, "meta"));
	lm_pool_rig_load(rig, 0, "0");
	lm_assert_filled(lm_pool_rig_open(rig, 0, 4), 2 * BLOCK, LM_SECTOR, 7);
}

static uint64_t discards_after_trimming(const char *tail, uint64_t expected_use)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 16, tail);
	struct lm_dev *volume = lm_pool_rig_create(rig, 0, 8);
	struct lm_ram_counters *counters = lm_ram_disk_counters(lm_rig_dev(rig, "data"));

	lm_test_fill(volume, 0, 4 * BLOCK, 1);
	lm_rig_message(rig, "pool", "create_snap 1 0");
	lm_test_fill(volume, 4 * BLOCK, 4 * BLOCK, 2);
	lm_assert_ok(lm_dev_flush(volume));

	lm_assert_ok(lm_dev_zero(volume, 0, 8 * BLOCK - LM_SECTOR, LM_REQ_UNMAP));
	lm_assert_filled(volume, 0, 8 * BLOCK - LM_SECTOR, 0);
	lm_assert_filled(volume, 8 * BLOCK - LM_SECTOR, LM_SECTOR, 2);
	g_assert_cmpuint(lm_pool_rig_info(rig).used_data_blocks, ==, expected_use);

	/* A crash could still bring the mappings back. */
	g_assert_cmpuint(counters->ops[LM_DISCARD], ==, 0);
	lm_co_sleep(2 * LM_SECOND);
	lm_assert_filled(lm_pool_rig_open(rig, 1, 8), 0, 4 * BLOCK, 1);
	return counters->bytes[LM_DISCARD] / BLOCK;
}

static void test_discard_features(void)
{
	g_assert_cmpuint(discards_after_trimming("0", 5), ==, 3);
	g_assert_cmpuint(discards_after_trimming("0 1 no_discard_passdown", 5), ==, 0);
	g_assert_cmpuint(discards_after_trimming("0 1 ignore_discard", 12), ==, 0);
}

static void test_new_block_is_zeroed_unless_told_otherwise(void)
{
	for (int skips = 0; skips <= 1; skips++) {
		g_autoptr(lm_rig_t) rig =
			lm_pool_rig_new(256, 1, skips ? "0 1 skip_block_zeroing" : "0");
		struct lm_dev *volume = lm_pool_rig_create(rig, 0, 1);

		lm_test_fill(lm_rig_dev(rig, "data"), 0, BLOCK, 0xee);
		lm_assert_ok(lm_pool_rig_poke(volume, 0, 1));
		lm_assert_filled(volume, LM_SECTOR, BLOCK - LM_SECTOR, skips ? 0xee : 0);
	}
}

static void test_whole_blocks_of_zeros_take_no_space(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 16, "0");
	struct lm_dev *volume = lm_pool_rig_create(rig, 0, 8);

	lm_test_fill(volume, 0, 8 * BLOCK, 0);
	g_assert_cmpuint(lm_pool_rig_info(rig).used_data_blocks, ==, 0);

	/* Where something else would show, they have to be written. */
	lm_test_fill(lm_rig_add_disk(rig, "base", 2 * BLOCK), BLOCK - LM_SECTOR, LM_SECTOR, 9);
	lm_rig_load(rig, "v0", 0, "0 1024 thin pool 0 base");
	lm_test_fill(volume, 4 * BLOCK, BLOCK, 1);
	lm_test_fill(volume, 0, 8 * BLOCK, 0);
	lm_assert_filled(volume, 0, 8 * BLOCK, 0);
	g_assert_cmpuint(lm_pool_rig_info(rig).used_data_blocks, ==, 2);
}

static void test_large_odd_blocks_are_filled_whole(void)
{
	const uint64_t block = 2 * LM_MIB + 3 * BLOCK, middle = block + LM_MIB - LM_SECTOR;
	g_autoptr(lm_rig_t) rig = lm_rig_new(1);

	lm_rig_add_disk(rig, "meta", LM_MIB);
	lm_test_fill(lm_rig_add_disk(rig, "data", 2 * block), 0, 2 * block, 0xee);
	lm_rig_load(rig, "pool", LM_LOAD_CREATE, "0 8960 thin-pool meta data 4480 0");

	struct lm_dev *volume = lm_pool_rig_create(rig, 0, 2 * block / BLOCK);
	lm_test_fill(volume, middle, 2 * LM_SECTOR, 1);
	lm_rig_message(rig, "pool", "create_snap 1 0");
	lm_test_fill(volume, 2 * block - LM_SECTOR, LM_SECTOR, 2);

	lm_assert_filled(volume, 0, middle, 0);
	lm_assert_filled(volume, middle, 2 * LM_SECTOR, 1);
	lm_assert_filled(volume, middle + 2 * LM_SECTOR, 2 * block - middle - 3 * LM_SECTOR, 0);
	lm_assert_filled(volume, 2 * block - LM_SECTOR, LM_SECTOR, 2);
}

static void test_external_origin_shows_through(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 16, "0");
	struct lm_dev *origin = lm_rig_add_disk(rig, "base", 3 * BLOCK + BLOCK / 2);
	struct lm_extent extent;

	lm_test_fill(origin, BLOCK, origin->size - BLOCK, 9);
	lm_rig_message(rig, "pool", "create_thin 0");
	struct lm_dev *volume = lm_rig_load(rig, "v0", 0, "0 768 thin pool 0 base");

	lm_assert_ok(lm_dev_extent(volume, BLOCK, 5 * BLOCK, &extent));
	g_assert_false(extent.is_hole);
	lm_assert_ok(lm_pool_rig_poke(volume, 3, 1));
	lm_assert_filled(volume, 3 * BLOCK + LM_SECTOR, BLOCK / 2 - LM_SECTOR, 9);
	lm_assert_filled(volume, origin->size, volume->size - origin->size, 0);

	lm_assert_ok(lm_dev_discard(volume, 3 * BLOCK, BLOCK));
	lm_assert_filled(volume, 3 * BLOCK, BLOCK / 2, 9);

	/* Zeroing has to hide the origin's data, and takes blocks for that alone. */
	lm_test_fill(volume, 0, volume->size, 2);
	lm_assert_ok(lm_dev_zero(volume, 0, volume->size, LM_REQ_UNMAP));
	lm_assert_filled(volume, 0, volume->size, 0);
	g_assert_cmpuint(lm_pool_rig_info(rig).used_data_blocks, ==, 3);
	lm_assert_filled(origin, BLOCK, origin->size - BLOCK, 9);
}

static void test_shrinking_drops_the_tail(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 16, "0");
	struct lm_dev *volume = lm_pool_rig_create(rig, 0, 8);

	lm_test_fill(volume, 0, 8 * BLOCK, 1);
	lm_assert_ok(lm_pool_truncate_volume(lm_pool_rig_pool(rig), 0, 3 * BLOCK, NULL));
	lm_assert_filled(volume, 0, 3 * BLOCK, 1);
	lm_assert_filled(volume, 3 * BLOCK, 5 * BLOCK, 0);
	g_assert_cmpuint(lm_pool_rig_info(rig).used_data_blocks, ==, 3);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/thin/status-and-table", test_status_and_table_read_like_the_kernels);
	lm_test_add("/thin/message-errors", test_messages_give_the_kernels_errors);
	lm_test_add("/thin/wrong-tables-change-nothing", test_wrong_tables_change_nothing);
	lm_test_add("/thin/superblock-limits", test_superblock_limits_are_honoured);
	lm_test_add("/thin/read-only-pool", test_read_only_pool_writes_only_in_place);
	lm_test_add("/thin/looking-writes-nothing",
		    test_looking_writes_nothing_but_sees_logged_writes);
	lm_test_add("/thin/discard-features", test_discard_features);
	lm_test_add("/thin/new-block-is-zeroed", test_new_block_is_zeroed_unless_told_otherwise);
	lm_test_add("/thin/zeros-take-no-space", test_whole_blocks_of_zeros_take_no_space);
	lm_test_add("/thin/large-odd-blocks", test_large_odd_blocks_are_filled_whole);
	lm_test_add("/thin/external-origin", test_external_origin_shows_through);
	lm_test_add("/thin/shrinking-drops-the-tail", test_shrinking_drops_the_tail);
	return g_test_run();
}
