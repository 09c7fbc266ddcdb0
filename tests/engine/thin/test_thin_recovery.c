/* Acknowledged writes that are not yet committed, when a disk fails as well. */
#include "engine/thin/format.h"
#include "pdata/space_map_format.h"
#include "pool_rig.h"

/* Block 0 of volume 0 is committed, and block 1 is only in the log. Volume 1 is idle. */
static struct lm_rig *rig_with_logged_write(void)
{
	struct lm_rig *rig = lm_pool_rig_new(256, 16, "0");
	struct lm_dev *volume = lm_pool_rig_create(rig, 0, 4);

	lm_assert_ok(lm_pool_rig_poke(volume, 0, 6));
	lm_pool_rig_create(rig, 1, 4);
	lm_assert_ok(lm_pool_rig_poke(volume, 1, 7));
	return rig;
}

static struct lm_dev *restart(struct lm_rig *rig, const char *tail)
{
	lm_rig_kill_process(rig);
	lm_pool_rig_load(rig, 0, tail);
	return lm_pool_rig_open(rig, 0, 4);
}

static void test_needs_check_does_not_cost_the_log(void)
{
	g_autoptr(lm_rig_t) rig = rig_with_logged_write();

	lm_ram_disk_fail(lm_rig_dev(rig, "meta"), LM_MODIFYING_OPS, 1, 1, -EIO);
	lm_co_sleep(2 * LM_SECOND);

	struct lm_dev *volume = restart(rig, "0");

	g_assert_true(lm_pool_rig_info(rig).needs_check);
	lm_assert_filled(volume, BLOCK, LM_SECTOR, 7);
}

static void test_flush_fails_while_a_replay_cannot_be_committed(void)
{
	g_autoptr(lm_rig_t) rig = rig_with_logged_write();
	struct lm_dev *volume = restart(rig, "0 1 read_only");

	lm_assert_filled(volume, BLOCK, LM_SECTOR, 7);
	g_assert_cmpint(lm_dev_flush(volume), ==, -EIO);
	lm_assert_ok(lm_dev_flush(lm_pool_rig_open(rig, 1, 4)));

	lm_pool_rig_load(rig, 0, "0");
	lm_assert_ok(lm_dev_flush(volume));
}

static void test_pool_opens_with_no_room_to_commit_its_replay(void)
{
	g_autoptr(lm_rig_t) rig = rig_with_logged_write();

	lm_rig_kill_process(rig);
	lm_ram_disk_fail(lm_rig_dev(rig, "meta"), LM_MODIFYING_OPS, 1, UINT64_MAX, -ENOSPC);
	lm_pool_rig_load(rig, 0, "0");

	struct lm_dev *volume = lm_pool_rig_open(rig, 0, 4);

	lm_assert_status_has(rig, "pool", " ro ");
	lm_assert_filled(volume, BLOCK, LM_SECTOR, 7);
	g_assert_cmpint(lm_dev_flush(volume), ==, -EIO);

	lm_ram_disk_heal(lm_rig_dev(rig, "meta"));
	lm_pool_rig_load(rig, 0, "0");
	lm_assert_ok(lm_dev_flush(volume));
}

static void test_writes_stay_readable_when_no_flush_works(void)
{
	g_autoptr(lm_rig_t) rig = rig_with_logged_write();
	struct lm_dev *volume = lm_rig_dev(rig, "v0");

	lm_ram_disk_fail(lm_rig_dev(rig, "meta"), LM_OP_BIT(LM_FLUSH), 1, UINT64_MAX, -EIO);
	g_assert_cmpint(lm_dev_flush(volume), ==, -EIO);
	lm_assert_filled(volume, BLOCK, LM_SECTOR, 7);
}

static void test_blocks_of_a_failed_replay_are_errors_until_it_works(void)
{
	g_autoptr(lm_rig_t) rig = rig_with_logged_write();
	struct lm_dev *metadata = lm_rig_dev(rig, "meta");
	uint8_t block[LM_BLOCK_SIZE];

	lm_rig_kill_process(rig);
	lm_ram_disk_peek(metadata, 0, block, sizeof(block));
	lm_ram_disk_fail_range(metadata, LM_ANY_OP,
			       lm_map_root_decode(block + LM_THIN_METADATA_MAP).index *
				       LM_BLOCK_SIZE,
			       LM_BLOCK_SIZE, -EIO);
	lm_pool_rig_load(rig, 0, "0");

	struct lm_dev *volume = lm_pool_rig_open(rig, 0, 4);

	lm_assert_filled(volume, 0, LM_SECTOR, 6);
	g_assert_cmpint(lm_dev_read(volume, BLOCK, block, LM_SECTOR), ==, -EIO);
	g_assert_cmpint(lm_dev_flush(volume), ==, -EIO);
	lm_assert_ok(lm_dev_flush(lm_pool_rig_open(rig, 1, 4)));

	lm_assert_filled(restart(rig, "0"), BLOCK, LM_SECTOR, 7);
}

static void test_failed_reload_leaves_the_volumes_served(void)
{
	g_autoptr(lm_rig_t) rig = rig_with_logged_write();
	struct lm_dev *volume = lm_rig_dev(rig, "v0");

	lm_ram_disk_fail(lm_rig_dev(rig, "data"), LM_OP_BIT(LM_FLUSH), 1, UINT64_MAX, -ENOSPC);
	g_assert_cmpint(lm_rig_try_load(rig, "pool", 0, lm_rig_table(rig, "pool"), NULL), ==,
			-ENOSPC);
	lm_assert_status_has(rig, "pool", " ro ");
	lm_assert_filled(volume, BLOCK, LM_SECTOR, 7);
}

static void test_failed_piece_is_not_retried_for_the_block_it_gave_back(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 1, "0");
	struct lm_dev *volume = lm_pool_rig_create(rig, 0, 4);

	lm_ram_disk_fail(lm_rig_dev(rig, "data"), LM_MODIFYING_OPS, 1, 1, -EIO);
	g_assert_cmpint(lm_dev_zero(volume, 0, 2 * BLOCK, 0), ==, -EIO);
}

/* Like a buffered file whose disk has gone: once broken, it caches writes and cannot sync. */
struct unsyncable {
	struct lm_dev dev, *disk;
	bool breaks_at_fua, is_broken;
};

static int submit_unsyncable(struct lm_dev *dev, const struct lm_req *req)
{
	struct unsyncable *self = lm_container_of(dev, struct unsyncable, dev);
	bool is_fua = req->flags & LM_REQ_FUA;
	struct lm_req cached = *req;

	self->is_broken |= self->breaks_at_fua && is_fua;
	if (!self->is_broken)
		return lm_dev_submit(self->disk, req);
	if (req->op == LM_FLUSH)
		return -EIO;

	cached.flags &= ~LM_REQ_FUA;
	int r = lm_dev_submit(self->disk, &cached);
	return is_fua ? -EIO : r;
}

static void test_flush_fails_while_the_superblock_is_only_cached(void)
{
	static const struct lm_dev_ops ops = { .submit = submit_unsyncable };
	struct unsyncable meta = { 0 };
	g_autoptr(lm_rig_t) rig = lm_rig_new(1);

	meta.disk = lm_rig_add_disk(rig, "disk", LM_MIB);
	lm_dev_init(&meta.dev, &ops, lm_loop_current(), LM_MIB);
	lm_rig_add_dev(rig, "meta", &meta.dev);
	lm_rig_add_disk(rig, "data", 16 * BLOCK);
	lm_pool_rig_load(rig, LM_LOAD_CREATE, "0");

	struct lm_dev *volume = lm_pool_rig_create(rig, 0, 4);

	lm_assert_ok(lm_pool_rig_poke(volume, 1, 7));
	meta.breaks_at_fua = true;
	g_assert_cmpint(lm_dev_flush(volume), ==, -EIO);
	g_assert_cmpint(lm_dev_flush(volume), ==, -EIO);

	meta.breaks_at_fua = meta.is_broken = false;
	lm_assert_ok(lm_dev_flush(volume));
	g_assert_false(lm_ram_disk_is_dirty(meta.disk));
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/thin/needs-check-does-not-cost-the-log",
		    test_needs_check_does_not_cost_the_log);
	lm_test_add("/thin/flush-fails-while-a-replay-cannot-be-committed",
		    test_flush_fails_while_a_replay_cannot_be_committed);
	lm_test_add("/thin/opens-with-no-room-to-commit-its-replay",
		    test_pool_opens_with_no_room_to_commit_its_replay);
	lm_test_add("/thin/writes-stay-readable-when-no-flush-works",
		    test_writes_stay_readable_when_no_flush_works);
	lm_test_add("/thin/blocks-of-a-failed-replay-are-errors-until-it-works",
		    test_blocks_of_a_failed_replay_are_errors_until_it_works);
	lm_test_add("/thin/failed-reload-leaves-the-volumes-served",
		    test_failed_reload_leaves_the_volumes_served);
	lm_test_add("/thin/failed-piece-is-not-retried",
		    test_failed_piece_is_not_retried_for_the_block_it_gave_back);
	lm_test_add("/thin/flush-fails-while-the-superblock-is-only-cached",
		    test_flush_fails_while_the_superblock_is_only_cached);
	return g_test_run();
}
