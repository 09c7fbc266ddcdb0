/* Small first writes on a disk that zeroes fast, and holds a former owner's bytes. */
#include "pool_rig.h"

enum {
	DATA_BLOCKS = 512,
	WRITES = 200,
	JUNK = 0xee
};

static struct lm_rig *rig_on_used_disk(bool zeroes_fast)
{
	struct lm_rig *rig = lm_rig_new(1);
	struct lm_dev *data = lm_rig_add_disk(rig, "data", DATA_BLOCKS * BLOCK);

	lm_test_fill(data, 0, data->size, JUNK);
	lm_assert_ok(lm_dev_flush(data));
	data->limits.zeroes_fast = zeroes_fast;
	lm_ram_disk_settings(data)->discard = LM_RAM_DISCARD_JUNK;
	*lm_ram_disk_counters(data) = (struct lm_ram_counters){ 0 };
	lm_rig_add_disk(rig, "meta", LM_MIB);
	lm_pool_rig_load(rig, LM_LOAD_CREATE, "0 1 error_if_no_space");
	return rig;
}

static void poke(struct lm_dev *volume, uint64_t first, uint64_t end)
{
	for (uint64_t block = first; block < end; block++)
		lm_assert_ok(lm_pool_rig_poke(volume, block, 1));
}

static void assert_poked(struct lm_dev *volume, uint64_t end)
{
	for (uint64_t block = 0; block < end; block++) {
		lm_assert_filled(volume, block * BLOCK, LM_SECTOR, 1);
		lm_assert_filled(volume, block * BLOCK + LM_SECTOR, BLOCK - LM_SECTOR, 0);
	}
}

static void test_padding_is_saved_only_where_zeroing_is_fast(const void *zeroes_fast)
{
	g_autoptr(lm_rig_t) rig = rig_on_used_disk(zeroes_fast);
	struct lm_dev *volume = lm_pool_rig_create(rig, 0, DATA_BLOCKS);
	struct lm_ram_counters *counters = lm_ram_disk_counters(lm_rig_dev(rig, "data"));

	poke(volume, 0, WRITES);
	if (zeroes_fast)
		g_assert_cmpuint(counters->bytes[LM_WRITE], <, WRITES * BLOCK / 8);
	else
		g_assert_cmpuint(counters->bytes[LM_WRITE], ==, WRITES * BLOCK);
	g_assert_cmpuint(counters->ops[LM_ZERO], <=, zeroes_fast ? 10 : 0);
	g_assert_cmpuint(lm_pool_rig_info(rig).used_data_blocks, ==, WRITES);

	lm_assert_ok(lm_dev_flush(volume));
	lm_rig_cut_power(rig);
	lm_pool_rig_load(rig, 0, "0");
	assert_poked(lm_pool_rig_open(rig, 0, DATA_BLOCKS), WRITES);
}

static void trim(struct lm_rig *rig)
{
	uint64_t bytes;

	lm_assert_ok(lm_pool_trim(lm_pool_rig_pool(rig), &bytes, NULL));
}

static void change_disk_while_suspended(struct lm_rig *rig)
{
	lm_assert_ok(lm_mapped_suspend(lm_rig_mapped(rig, "pool"), NULL));
	lm_test_fill(lm_rig_dev(rig, "data"), (WRITES + 20) * BLOCK, 64 * BLOCK, JUNK);
	lm_assert_ok(lm_mapped_resume(lm_rig_mapped(rig, "pool"), NULL));
}

static void fail_zeroing(struct lm_rig *rig)
{
	lm_ram_disk_fail(lm_rig_dev(rig, "data"), LM_OP_BIT(LM_ZERO), 1, UINT64_MAX, -EIO);
}

static void fill_and_free_blocks(struct lm_rig *rig)
{
	struct lm_dev *other = lm_pool_rig_create(rig, 1, DATA_BLOCKS);

	lm_test_fill(other, 0, 40 * BLOCK, JUNK);
	lm_assert_ok(lm_dev_discard(other, 0, 40 * BLOCK));
	lm_assert_ok(lm_dev_flush(other));
}

static const struct disturbance {
	const char *path;
	void (*run)(struct lm_rig *rig);
} disturbances[] = {
	{ "/thin/no-old-bytes-show/after-a-trim", trim },
	{ "/thin/no-old-bytes-show/after-a-suspension", change_disk_while_suspended },
	{ "/thin/no-old-bytes-show/when-zeroing-fails", fail_zeroing },
	{ "/thin/no-old-bytes-show/in-reused-blocks", fill_and_free_blocks },
};

/* It fills the pool to its last block, so none may stay set aside either. */
static void test_no_old_bytes_show(const void *data)
{
	const struct disturbance *disturbance = data;
	g_autoptr(lm_rig_t) rig = rig_on_used_disk(true);
	struct lm_dev *volume = lm_pool_rig_create(rig, 0, DATA_BLOCKS);

	poke(volume, 0, WRITES);
	lm_co_sleep(LM_MILLISECOND);
	disturbance->run(rig);
	poke(volume, WRITES, DATA_BLOCKS);
	assert_poked(volume, DATA_BLOCKS);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add_data("/thin/padding/is-saved-where-zeroing-is-fast", "",
			 test_padding_is_saved_only_where_zeroing_is_fast);
	lm_test_add_data("/thin/padding/is-written-elsewhere", NULL,
			 test_padding_is_saved_only_where_zeroing_is_fast);
	for (size_t i = 0; i < G_N_ELEMENTS(disturbances); i++)
		lm_test_add_data(disturbances[i].path, &disturbances[i], test_no_old_bytes_show);
	return g_test_run();
}
