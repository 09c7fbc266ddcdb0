/* Full pools, failing disks, damage, and work that must not hold other work up. */
#include "engine/thin/format.h"
#include "pdata/node.h"
#include "pool_rig.h"

struct request {
	struct lm_dev *dev;
	enum lm_op op;
	uint64_t block;
	lm_time_t deadline;
	uint8_t value;
};

static int run_request(void *arg)
{
	const struct request *request = arg;
	uint8_t sector[LM_SECTOR];
	struct lm_req req = { .op = request->op, .deadline = request->deadline };
	struct iovec iov = { sector, sizeof(sector) };

	memset(sector, request->value, sizeof(sector));
	if (request->op != LM_FLUSH)
		req = (struct lm_req){ .op = request->op,
				       .offset = request->block * BLOCK,
				       .length = sizeof(sector),
				       .buf = { &iov, 1, 0 },
				       .deadline = request->deadline };
	return lm_dev_submit(request->dev, &req);
}

/* Lets the request run until it has ended or is stuck. */
static void start(struct lm_group *group, struct request request)
{
	lm_group_init(group, 1);
	lm_group_spawn(group, run_request, &request, sizeof(request));
	lm_co_sleep(100 * LM_MILLISECOND);
}

static void test_full_pool_holds_writes_until_it_grows(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 4, "1");
	struct lm_dev *volume = lm_pool_rig_create(rig, 0, 16);
	struct lm_group held;
	struct lm_space space;

	lm_test_fill(volume, 0, 3 * BLOCK, 1);
	g_assert_cmpuint(lm_rig_count_events(rig, LM_EVENT_DATA_LOW), ==, 0);
	lm_test_fill(volume, 3 * BLOCK, BLOCK, 1);
	start(&held, (struct request){ volume, LM_WRITE, 9, LM_NO_DEADLINE, 2 });
	g_assert_cmpuint(held.running, ==, 1);
	g_assert_cmpuint(lm_rig_count_events(rig, LM_EVENT_DATA_LOW), ==, 1);
	g_assert_true(lm_dev_space(volume, &space));
	g_assert_cmpuint(space.low_space_count, ==, 1);
	lm_assert_status_has(rig, "pool", " 4/4 - out_of_data_space ");

	/* Everything that needs no new block still works, a snapshot of this volume included. */
	lm_test_fill(volume, 0, BLOCK, 3);
	lm_rig_message(rig, "pool", "create_snap 1 0");

	lm_assert_ok(lm_dev_grow(lm_rig_dev(rig, "data"), 8 * BLOCK));
	lm_pool_rig_load(rig, 0, "1");
	lm_assert_ok(lm_group_wait(&held));
	lm_assert_filled(volume, 9 * BLOCK, LM_SECTOR, 2);
	lm_assert_status_has(rig, "pool", " 5/8 - rw ");
}

static void test_held_write_ends_at_its_deadline_for_good(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 2, "0");
	struct lm_dev *volume = lm_pool_rig_create(rig, 0, 16);
	lm_time_t deadline = lm_now() + 25 * LM_SECOND;

	lm_test_fill(volume, 0, 2 * BLOCK, 1);
	g_assert_cmpint(run_request(&(struct request){ volume, LM_WRITE, 9, deadline, 2 }), ==,
			-ENOSPC);
	g_assert_cmpuint(lm_now() - deadline, <, LM_MILLISECOND);
	lm_assert_status_has(rig, "pool", "queue_if_no_space");

	g_assert_cmpint(lm_pool_rig_poke(volume, 9, 2), ==, -ENOSPC);
	g_assert_cmpuint((lm_now() - deadline) / LM_SECOND, ==, 60 - 25);
	lm_assert_status_has(rig, "pool", "out_of_data_space discard_passdown error_if_no_space");

	/* The write that follows a discard finds the block without waiting for the next second. */
	lm_assert_ok(lm_dev_discard(volume, 0, BLOCK));
	lm_assert_ok(lm_pool_rig_poke(volume, 5, 3));
	lm_assert_status_has(rig, "pool", "rw discard_passdown queue_if_no_space");
	lm_assert_filled(volume, 9 * BLOCK, BLOCK, 0);
}

static void test_block_that_is_being_mapped_is_not_waited_for(void)
{
	g_autoptr(lm_rig_t) rig = lm_rig_new(1);
	struct lm_dev *meta = lm_rig_add_disk(rig, "meta", LM_MIB);
	struct lm_dev *data = lm_rig_add_disk(rig, "data", BLOCK);
	struct lm_dev *volumes[32];
	struct lm_group winner, loser;

	lm_rig_settings(rig)->cache_bytes = 0;
	lm_pool_rig_load(rig, LM_LOAD_CREATE, "0");
	for (unsigned id = 0; id < G_N_ELEMENTS(volumes); id++)
		volumes[id] = lm_pool_rig_create(rig, id, 1);
	lm_ram_disk_stall(data, LM_MODIFYING_OPS);
	start(&winner, (struct request){ .dev = volumes[0], .op = LM_WRITE });
	start(&loser, (struct request){ .dev = volumes[1], .op = LM_WRITE });

	/* The loser looks again while the winner's change waits for a node that was evicted. */
	for (unsigned id = 2; id < G_N_ELEMENTS(volumes); id++)
		lm_assert_filled(volumes[id], 0, LM_SECTOR, 0);
	lm_ram_disk_stall(meta, LM_OP_BIT(LM_READ));
	lm_ram_disk_unstall(data);
	lm_co_sleep(LM_SECOND);
	lm_pool_set_no_space_timeout(lm_pool_rig_pool(rig), 5 * LM_SECOND);
	lm_co_sleep(LM_SECOND);
	lm_ram_disk_unstall(meta);

	lm_assert_ok(lm_group_wait(&winner));
	lm_co_sleep(5 * LM_SECOND);
	g_assert_cmpuint(loser.running, ==, 0);
	g_assert_cmpint(lm_group_wait(&loser), ==, -ENOSPC);
}

static uint64_t fill_metadata(struct lm_dev *volume)
{
	uint64_t block = 0;
	int r;

	while ((r = lm_dev_zero(volume, block * BLOCK, BLOCK, 0)) == 0)
		block++;
	g_assert_cmpint(r, ==, -ENOSPC);
	return block;
}

static void test_full_metadata_is_an_ordinary_state(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(64, 16000, "0");
	struct lm_dev *volume = lm_pool_rig_create(rig, 0, 16000);

	lm_assert_ok(lm_dev_zero(lm_pool_rig_create(rig, 1, 500), 0, 500 * BLOCK, 0));
	lm_rig_message(rig, "pool", "create_snap 2 1");
	lm_pool_rig_close(rig, 1);

	uint64_t nr_mapped = fill_metadata(volume);
	lm_assert_status_has(rig, "pool", " ro discard_passdown queue_if_no_space - ");
	g_assert_cmpuint(lm_rig_count_events(rig, LM_EVENT_METADATA_LOW), ==, 1);
	g_assert_cmpint(lm_pool_rig_try_message(rig, "create_snap 3 0"), ==, -ENOSPC);
	lm_assert_ok(lm_pool_rig_poke(volume, 0, 1));
	lm_assert_ok(lm_dev_flush(volume));

	lm_assert_ok(lm_dev_discard(volume, BLOCK, BLOCK));
	lm_rig_message(rig, "pool", "delete 2");
	lm_rig_message(rig, "pool", "delete 1");
	lm_assert_status_has(rig, "pool", " rw ");
	g_assert_cmpuint(fill_metadata(volume), >, nr_mapped);

	lm_assert_ok(lm_dev_grow(lm_rig_dev(rig, "meta"), 4 * LM_MIB));
	lm_pool_rig_load(rig, 0, "0");
	lm_assert_ok(lm_dev_zero(volume, 0, volume->size, 0));
	lm_rig_unload_all(rig);
	lm_pool_rig_assert_clean(rig);
}

static void test_full_backing_store_fails_only_the_write(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 1, "0");
	struct lm_dev *volume = lm_pool_rig_create(rig, 0, 4);

	lm_ram_disk_fail(lm_rig_dev(rig, "data"), LM_MODIFYING_OPS, 1, 1, -ENOSPC);
	g_assert_cmpint(lm_pool_rig_poke(volume, 0, 1), ==, -ENOSPC);
	lm_assert_status_has(rig, "pool", " 0/1 - rw ");
	lm_assert_ok(lm_pool_rig_poke(volume, 0, 1));
}

static void test_failed_commit_keeps_writes_readable(const void *cause)
{
	bool damages = GPOINTER_TO_INT(cause) == -EIO;
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 16, "0");
	struct lm_dev *volume = lm_pool_rig_create(rig, 0, 4);

	lm_assert_ok(lm_pool_rig_poke(volume, 1, 7));
	lm_ram_disk_fail(lm_rig_dev(rig, "meta"), LM_MODIFYING_OPS, 1, 1, GPOINTER_TO_INT(cause));
	g_assert_cmpint(lm_dev_flush(volume), ==, GPOINTER_TO_INT(cause));
	g_assert_cmpint(lm_dev_flush(volume), ==, -EIO);
	g_assert_cmpint(lm_pool_rig_poke(volume, 2, 8), ==, -EIO);
	lm_assert_filled(volume, BLOCK, LM_SECTOR, 7);
	lm_assert_status_has(rig, "pool", " ro ");
	g_assert_cmpint(lm_pool_rig_info(rig).needs_check, ==, damages);
	lm_pool_rig_assert_clean(rig);

	lm_pool_rig_load(rig, 0, "0");
	g_assert_cmpint(lm_dev_flush(volume), ==, damages ? -EIO : 0);
	lm_assert_status_has(rig, "pool", damages ? " ro " : " rw ");
	lm_assert_filled(volume, BLOCK, LM_SECTOR, 7);
}

static void test_unreadable_metadata_fails_the_pool(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 16, "0");
	struct lm_dev *volume = lm_pool_rig_create(rig, 0, 4);

	lm_ram_disk_fail(lm_rig_dev(rig, "meta"), LM_ANY_OP, 1, UINT64_MAX, -EIO);
	g_assert_cmpint(lm_pool_rig_try_message(rig, "create_thin 1"), ==, -EIO);
	g_assert_cmpstr(lm_rig_status(rig, "pool"), ==, "0 2048 thin-pool Fail");
	g_assert_cmpstr(lm_rig_status(rig, "v0"), ==, "0 512 thin Fail");
	g_assert_cmpint(run_request(&(struct request){ .dev = volume, .op = LM_READ }), ==, -EIO);
	g_assert_cmpint(lm_dev_flush(volume), ==, -EIO);
}

/* Damages the second leaf of the volume with this index, and returns the first block it maps. */
static uint64_t damage_leaf(struct lm_dev *disk, unsigned volume_index)
{
	uint8_t block[LM_BLOCK_SIZE];

	lm_ram_disk_peek(disk, 0, block, sizeof(block));
	lm_ram_disk_peek(disk, lm_get_le64(block + LM_THIN_ROOTS_TREE) * LM_BLOCK_SIZE, block,
			 sizeof(block));
	lm_ram_disk_peek(disk, lm_node_child(block, volume_index) * LM_BLOCK_SIZE, block,
			 sizeof(block));
	lm_ram_disk_poke(disk, lm_node_child(block, 1) * LM_BLOCK_SIZE + 100, "rust", 4);
	return lm_node_key(block, 1);
}

static void test_damage_is_contained_and_named(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 4000, "0");
	g_autoptr(GArray) damage = g_array_new(false, false, sizeof(struct lm_thin_damage));
	struct lm_findings findings = { 0 };

	for (unsigned id = 0; id < 2; id++)
		lm_assert_ok(lm_dev_zero(lm_pool_rig_create(rig, id, 1000), 0, 1000 * BLOCK, 0));
	lm_rig_message(rig, "pool", "create_snap 2 1");
	lm_rig_unload_all(rig);

	uint64_t first = damage_leaf(lm_rig_dev(rig, "meta"), 1);
	lm_pool_rig_load(rig, 0, "0");
	struct lm_dev *hurt = lm_pool_rig_open(rig, 1, 1000);

	g_assert_cmpint(run_request(&(struct request){ hurt, LM_READ, first, 0, 0 }), ==, -EBADMSG);
	g_assert_cmpint(lm_pool_rig_poke(hurt, first, 1), ==, -EBADMSG);
	g_assert_cmpint(lm_dev_discard(hurt, first * BLOCK, BLOCK), ==, -EBADMSG);
	g_assert_cmpuint(lm_rig_count_events(rig, LM_EVENT_NOTICE), ==, 1);
	g_assert_nonnull(strstr(lm_rig_last_event(rig, LM_EVENT_NOTICE), "lunmap pool check"));
	lm_assert_ok(lm_pool_rig_poke(hurt, first - 1, 1));
	lm_assert_ok(lm_pool_rig_poke(lm_pool_rig_open(rig, 0, 2000), 1500, 1));

	lm_assert_ok(lm_pool_check(lm_pool_rig_pool(rig), &findings, damage, NULL));
	g_assert_cmpuint(findings.errors, ==, 1);
	g_assert_cmpuint(findings.leaks, ==, 0);
	g_assert_cmpuint(damage->len, ==, 2);
	for (unsigned i = 0; i < damage->len; i++) {
		g_assert_cmpuint(g_array_index(damage, struct lm_thin_damage, i).id, ==, i + 1);
		g_assert_cmpuint(g_array_index(damage, struct lm_thin_damage, i).offset, ==,
				 first * BLOCK);
	}
	lm_assert_status_has(rig, "pool", " rw ");
	lm_findings_clear(&findings);
}

static void test_discard_next_to_damage_spares_the_pool(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 1000, "0");

	lm_assert_ok(lm_dev_zero(lm_pool_rig_create(rig, 0, 1000), 0, 1000 * BLOCK, 0));
	lm_rig_unload_all(rig);

	uint64_t first = damage_leaf(lm_rig_dev(rig, "meta"), 0);
	lm_pool_rig_load(rig, 0, "0");
	struct lm_dev *hurt = lm_pool_rig_open(rig, 0, 1000);

	/* This leaves the first leaf so empty that it would be merged with the damaged one. */
	lm_assert_ok(lm_pool_rig_poke(hurt, 0, 1));
	lm_assert_ok(lm_dev_discard(hurt, BLOCK, (first - 1) * BLOCK));
	lm_assert_ok(lm_dev_flush(hurt));
	lm_assert_status_has(rig, "pool", " rw ");
	lm_assert_filled(hurt, 0, LM_SECTOR, 1);
	g_assert_cmpint(lm_pool_rig_poke(hurt, first, 1), ==, -EBADMSG);
}

static void test_waiting_flushes_share_one_commit(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 64, "0");
	struct request flush = { .dev = lm_pool_rig_create(rig, 0, 64), .op = LM_FLUSH };
	uint64_t commits = lm_pool_rig_info(rig).commits;
	struct lm_group flushes;

	lm_test_fill(flush.dev, 0, 32 * BLOCK, 1);
	lm_ram_disk_counters(lm_rig_dev(rig, "data"))->ops[LM_FLUSH] = 0;
	lm_group_init(&flushes, 32);
	for (unsigned i = 0; i < 32; i++)
		lm_group_spawn(&flushes, run_request, &flush, sizeof(flush));
	lm_assert_ok(lm_group_wait(&flushes));
	g_assert_cmpuint(lm_pool_rig_info(rig).commits, ==, commits + 1);
	g_assert_cmpuint(lm_ram_disk_counters(lm_rig_dev(rig, "data"))->ops[LM_FLUSH], ==, 1);
}

static void test_changes_are_committed_within_a_second(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 4, "0");

	lm_assert_ok(lm_pool_rig_poke(lm_pool_rig_create(rig, 0, 4), 1, 7));
	lm_co_sleep(LM_SECOND + 10 * LM_MILLISECOND);
	lm_rig_cut_power(rig);
	lm_pool_rig_load(rig, 0, "0");
	lm_assert_filled(lm_pool_rig_open(rig, 0, 4), BLOCK, LM_SECTOR, 7);
}

static void test_stalled_commit_stops_no_io_and_loses_none(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 16, "0");
	struct lm_dev *volume = lm_pool_rig_create(rig, 0, 16);
	struct request flush = { volume, LM_FLUSH, 0, lm_now() + LM_SECOND, 0 };

	lm_test_fill(volume, 0, BLOCK, 1);
	lm_ram_disk_stall(lm_rig_dev(rig, "meta"), LM_MODIFYING_OPS);
	g_assert_cmpint(run_request(&flush), ==, -ETIMEDOUT);
	lm_test_fill(volume, BLOCK, 8 * BLOCK, 2);

	lm_rig_kill_process(rig);
	lm_pool_rig_load(rig, 0, "0");
	lm_pool_rig_open(rig, 0, 16);
	lm_assert_filled(volume, 0, BLOCK, 1);
	lm_assert_filled(volume, BLOCK, 8 * BLOCK, 2);
}

static void test_block_is_not_reused_under_a_slow_read(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 1, "0");
	struct lm_dev *first = lm_pool_rig_create(rig, 0, 1),
		      *second = lm_pool_rig_create(rig, 1, 1);
	struct lm_group read, write;

	lm_test_fill(first, 0, BLOCK, 1);
	lm_ram_disk_stall(lm_rig_dev(rig, "data"), LM_OP_BIT(LM_READ));
	start(&read, (struct request){ .dev = first, .op = LM_READ });
	lm_assert_ok(lm_dev_discard(first, 0, BLOCK));
	start(&write, (struct request){ second, LM_WRITE, 0, LM_NO_DEADLINE, 2 });
	g_assert_cmpuint(write.running, ==, 1);

	lm_ram_disk_unstall(lm_rig_dev(rig, "data"));
	lm_assert_ok(lm_group_wait(&read));
	lm_assert_ok(lm_group_wait(&write));
}

struct writer {
	struct lm_dev *volumes[2];
};

/* Each write depends on the one before, as a database's log and data do. */
static int write_in_turn(void *arg)
{
	const struct writer *writer = arg;

	for (unsigned value = 1; value <= 200; value++)
		for (unsigned i = 0; i < 2; i++)
			lm_test_fill(writer->volumes[i], BLOCK - LM_SECTOR, 2 * LM_SECTOR, value);
	return 0;
}

static uint8_t value_in_snapshot(struct lm_rig *rig, unsigned id)
{
	struct lm_dev *snapshot = lm_pool_rig_open(rig, id, 2);
	uint8_t sector[LM_SECTOR];

	lm_assert_ok(lm_dev_read(snapshot, BLOCK, sector, sizeof(sector)));
	lm_assert_filled(snapshot, BLOCK - LM_SECTOR, 2 * LM_SECTOR, sector[0]);
	return sector[0];
}

static void test_group_snapshot_under_io_is_one_instant(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(512, 200, "0");
	struct writer writer = { { lm_pool_rig_create(rig, 0, 2), lm_pool_rig_create(rig, 1, 2) } };
	uint8_t seen[20];
	struct lm_group group;

	lm_group_init(&group, 1);
	lm_group_spawn(&group, write_in_turn, &writer, sizeof(writer));
	for (unsigned id = 2; id < G_N_ELEMENTS(seen); id += 2) {
		struct lm_snapshot_pair pairs[] = { { 1, id + 1 }, { 0, id } };

		lm_co_sleep(2 * LM_MILLISECOND);
		lm_assert_ok(lm_pool_snapshot(lm_pool_rig_pool(rig), pairs, 2, NULL));
		seen[id] = value_in_snapshot(rig, id);
		seen[id + 1] = value_in_snapshot(rig, id + 1);
		g_assert_cmpuint((uint8_t)(seen[id] - seen[id + 1]), <=, 1);
	}
	g_assert_cmpuint(group.running, ==, 1);
	lm_assert_ok(lm_group_wait(&group));
	for (unsigned id = 2; id < G_N_ELEMENTS(seen); id++)
		g_assert_cmpuint(value_in_snapshot(rig, id), ==, seen[id]);
}

static void test_delete_finishes_after_a_power_cut(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(1024, 8000, "0");

	lm_assert_ok(lm_dev_zero(lm_pool_rig_create(rig, 0, 8000), 0, 8000 * BLOCK, 0));
	lm_pool_rig_close(rig, 0);
	lm_pool_rig_load(rig, LM_LOAD_NO_BACKGROUND, "0");
	lm_assert_ok(lm_pool_delete_volume(lm_pool_rig_pool(rig), 0, NULL));
	lm_co_sleep(5 * LM_SECOND);
	g_assert_cmpuint(lm_pool_rig_info(rig).pending_deletes, ==, 1);
	lm_rig_assert_refused(rig, 0, "0 128 thin pool 0", "no thin device 0");

	lm_rig_cut_power(rig);
	lm_pool_rig_assert_clean(rig);
	lm_pool_rig_load(rig, 0, "0");
	lm_co_sleep(5 * LM_SECOND);
	g_assert_cmpuint(lm_pool_rig_info(rig).pending_deletes, ==, 0);
	g_assert_cmpuint(lm_pool_rig_info(rig).used_data_blocks, ==, 0);
	lm_pool_rig_assert_clean(rig);
}

static void test_trim_discards_just_the_free_blocks(void)
{
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(256, 20000, "0 1 no_discard_passdown");
	struct lm_dev *volume = lm_pool_rig_create(rig, 0, 8);
	uint64_t trimmed;

	lm_ram_disk_settings(lm_rig_dev(rig, "data"))->discard = LM_RAM_DISCARD_ZEROS;
	lm_test_fill(volume, 0, 8 * BLOCK, 1);
	lm_assert_ok(lm_dev_discard(volume, 2 * BLOCK, 3 * BLOCK));
	lm_assert_ok(lm_pool_trim(lm_pool_rig_pool(rig), &trimmed, NULL));
	g_assert_cmpuint(trimmed, ==, (20000 - 5) * BLOCK);
	lm_assert_filled(volume, 0, 2 * BLOCK, 1);
	lm_assert_filled(volume, 5 * BLOCK, 3 * BLOCK, 1);
	lm_test_fill(volume, 0, 8 * BLOCK, 2);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/thin/full-pool-holds-writes", test_full_pool_holds_writes_until_it_grows);
	lm_test_add("/thin/held-write-ends", test_held_write_ends_at_its_deadline_for_good);
	lm_test_add("/thin/no-wait-for-a-taken-block",
		    test_block_that_is_being_mapped_is_not_waited_for);
	lm_test_add("/thin/full-metadata", test_full_metadata_is_an_ordinary_state);
	lm_test_add("/thin/full-backing-store", test_full_backing_store_fails_only_the_write);
	lm_test_add_data("/thin/failed-commit/eio", GINT_TO_POINTER(-EIO),
			 test_failed_commit_keeps_writes_readable);
	lm_test_add_data("/thin/failed-commit/enospc", GINT_TO_POINTER(-ENOSPC),
			 test_failed_commit_keeps_writes_readable);
	lm_test_add("/thin/unreadable-metadata", test_unreadable_metadata_fails_the_pool);
	lm_test_add("/thin/damage-is-contained", test_damage_is_contained_and_named);
	lm_test_add("/thin/discard-next-to-damage", test_discard_next_to_damage_spares_the_pool);
	lm_test_add("/thin/flushes-share-a-commit", test_waiting_flushes_share_one_commit);
	lm_test_add("/thin/commits-every-second", test_changes_are_committed_within_a_second);
	lm_test_add("/thin/stalled-commit", test_stalled_commit_stops_no_io_and_loses_none);
	lm_test_add("/thin/no-reuse-under-a-read", test_block_is_not_reused_under_a_slow_read);
	lm_test_add("/thin/group-snapshot", test_group_snapshot_under_io_is_one_instant);
	lm_test_add("/thin/delete-resumes", test_delete_finishes_after_a_power_cut);
	lm_test_add("/thin/trim", test_trim_discards_just_the_free_blocks);
	return g_test_run();
}
