/* Short scenarios, with the power cut at every request and with every request failing in turn. */
#include <string.h>

#include "scene.h"

#define SECTORS 384
#define SIZE (SECTORS * LM_SECTOR)
#define STORE_SIZE (256 * LM_KIB)
#define SEEDS 3

/* What each sector may hold: the last durable value, or that of a write that came after it. */
struct promise {
	uint8_t sure[SECTORS], maybe[SECTORS];
};

struct trial {
	struct scene *scene;
	struct promise origin, first, second;
};

static void promise_value(struct promise *promise, uint8_t value)
{
	memset(promise, value, sizeof(*promise));
}

static void assert_kept(struct lm_dev *dev, const struct promise *promise)
{
	g_autofree uint8_t *data = g_malloc(SIZE);

	lm_assert_ok(lm_dev_read(dev, 0, data, SIZE));
	for (unsigned i = 0; i < SECTORS; i++) {
		const uint8_t *sector = data + i * LM_SECTOR;

		g_assert_cmpmem(sector, LM_SECTOR - 1, sector + 1, LM_SECTOR - 1);
		if (*sector != promise->sure[i] && *sector != promise->maybe[i])
			g_error("sector %u holds 0x%02x, not 0x%02x or 0x%02x", i, *sector,
				promise->sure[i], promise->maybe[i]);
	}
}

struct write {
	struct lm_dev *dev;
	struct promise *promise;
	unsigned first, count;
	uint8_t value;
};

/* Half are made durable by FUA, and half by a flush. */
static int write_durably(void *arg)
{
	const struct write *write = arg;
	unsigned flags = write->first % 2 ? LM_REQ_FUA : 0;
	uint64_t offset = write->first * LM_SECTOR, length = write->count * LM_SECTOR;

	memset(write->promise->maybe + write->first, write->value, write->count);

	int r = write->value ? scene_write(write->dev, offset, length, write->value, flags, 0)
			     : lm_dev_zero(write->dev, offset, length, flags);
	if (r == 0 && !flags)
		r = lm_dev_flush(write->dev);
	if (r == 0)
		memset(write->promise->sure + write->first, write->value, write->count);
	return 0;
}

/* Ranges that share chunks but no sectors, all at once. */
static void write_ranges(struct lm_group *group, struct lm_dev *dev, struct promise *promise,
			 unsigned shift, uint8_t value)
{
	static const unsigned ranges[][2] = { { 0, 3 }, { 3, 40 }, { 100, 1 }, { 121, 90 } };

	for (size_t i = 0; i < G_N_ELEMENTS(ranges); i++) {
		struct write write = { dev, promise, ranges[i][0] + shift, ranges[i][1],
				       i == 1 ? 0 : value };

		lm_group_spawn(group, write_durably, &write, sizeof(write));
	}
}

/* One store has areas of a sector, which fill often; the other has pages that can tear. */
static void set_up(struct trial *trial, uint32_t seed)
{
	trial->scene = scene_new(SIZE, seed);
	scene_add(trial->scene, STORE_SIZE, seed % 2 ? "P 1" : "P 4");
	scene_add(trial->scene, STORE_SIZE, seed % 2 ? "P 4" : "P 1");
	promise_value(&trial->origin, SCENE_OLD);
	promise_value(&trial->first, SCENE_OLD);
	promise_value(&trial->second, SCENE_OLD);
}

static void write_everywhere(struct trial *trial)
{
	struct lm_group group;

	lm_group_init(&group, 16);
	write_ranges(&group, trial->scene->origin.dev, &trial->origin, 0, 0x22);
	write_ranges(&group, trial->scene->snapshots[0].dev, &trial->first, 30, 0x33);
	lm_assert_ok(lm_group_wait(&group));
}

/* Cuts it now if the scenario ended first, and returns whether it did not. */
static bool ensure_cut(struct scene *scene)
{
	bool was_cut = !lm_ram_disk_has_power(scene->disk);

	lm_rig_cut_power(scene->rig);
	return was_cut;
}

static void sweep(bool (*attempt)(uint32_t seed, uint64_t nth), uint64_t at_least)
{
	for (uint32_t seed = 1; seed <= SEEDS; seed++) {
		uint64_t nth = 1;

		while (attempt(seed, nth))
			nth++;
		g_test_message("seed %u: %" G_GUINT64_FORMAT " points", seed, nth);
		g_assert_cmpuint(nth, >, at_least);
	}
}

static bool cut_creation(uint32_t seed, uint64_t nth)
{
	g_autoptr(scene_t) scene = scene_new(SIZE, seed);
	struct scene_device *snapshot = scene_add_store(scene, STORE_SIZE, "P 8");

	lm_test_fill(scene->origin.dev, 0, SIZE, 0x22);
	lm_ram_disk_cut_power_at(scene->disk, nth);

	int created = scene_load_snapshot(scene, snapshot, LM_LOAD_CREATE, NULL);
	bool was_cut = ensure_cut(scene);
	int r = scene_load_snapshot(scene, snapshot, 0, NULL);

	if (r == 0)
		lm_assert_filled(snapshot->dev, 0, SIZE, 0x22);
	else
		g_assert_true(created < 0 && r == -ENODATA);
	return was_cut;
}

static void test_a_snapshot_is_whole_or_absent_after_a_power_cut(void)
{
	sweep(cut_creation, 3);
}

static bool cut_writes(uint32_t seed, uint64_t nth)
{
	struct trial trial;

	set_up(&trial, seed);

	g_autoptr(scene_t) scene = trial.scene;

	lm_ram_disk_cut_power_at(scene->disk, nth);
	write_everywhere(&trial);

	bool was_cut = ensure_cut(scene);

	scene_restart(scene);
	assert_kept(scene->origin.dev, &trial.origin);

	/* The lists must also take new entries, whatever was torn at their ends. */
	lm_test_fill(scene->origin.dev, SIZE / 2, SIZE / 4, 0x44);
	scene_restart(scene);
	assert_kept(scene->snapshots[0].dev, &trial.first);
	assert_kept(scene->snapshots[1].dev, &trial.second);
	return was_cut;
}

static void test_writes_survive_a_power_cut_anywhere(void)
{
	sweep(cut_writes, 40);
}

static bool cut_overflow(uint32_t seed, uint64_t nth)
{
	g_autoptr(scene_t) scene = scene_new(SIZE, seed);
	struct scene_device *snapshot = scene_add(scene, 32 * LM_KIB, "P 8");

	lm_ram_disk_cut_power_at(scene->disk, nth);

	int r = scene_write(scene->origin.dev, 0, SIZE, 0x22, LM_REQ_FUA, 0);
	bool was_cut = ensure_cut(scene);

	scene_restart(scene);
	if (r == 0)
		scene_assert_status(snapshot, "Invalid");
	else if (scene_info(snapshot).state != LM_SNAPSHOT_INVALID)
		lm_assert_filled(snapshot->dev, 0, SIZE, SCENE_OLD);
	return was_cut;
}

static void test_an_overflowing_snapshot_is_right_or_invalid_after_a_power_cut(void)
{
	sweep(cut_overflow, 3);
}

static void set_up_merge(struct trial *trial, uint32_t seed)
{
	set_up(trial, seed);
	write_everywhere(trial);
	lm_assert_ok(scene_load_merge(trial->scene, &trial->scene->snapshots[0],
				      LM_LOAD_NO_BACKGROUND, NULL));
}

static void merge_under_writes(struct trial *trial)
{
	struct lm_group group;

	lm_group_init(&group, 16);
	write_ranges(&group, trial->scene->origin.dev, &trial->first, 101, 0x44);
	scene_wait_for_merge(trial->scene, LM_NO_DEADLINE);
	lm_assert_ok(lm_group_wait(&group));
}

static void finish_merge_after_restart(struct trial *trial)
{
	struct scene *scene = trial->scene;

	lm_assert_ok(scene_load_snapshot(scene, &scene->snapshots[1], 0, NULL));
	lm_assert_ok(scene_load_merge(scene, &scene->snapshots[0], LM_LOAD_NO_BACKGROUND, NULL));
	assert_kept(scene->origin.dev, &trial->first);
	lm_assert_ok(scene_wait_for_merge(scene, LM_NO_DEADLINE));
	assert_kept(scene->disk, &trial->first);
}

static bool cut_merge(uint32_t seed, uint64_t nth)
{
	struct trial trial;

	set_up_merge(&trial, seed);

	g_autoptr(scene_t) scene = trial.scene;

	lm_ram_disk_cut_power_at(scene->disk, nth);
	merge_under_writes(&trial);

	bool was_cut = ensure_cut(scene);

	finish_merge_after_restart(&trial);
	assert_kept(scene->snapshots[1].dev, &trial.second);
	return was_cut;
}

static void test_a_merge_survives_a_power_cut_anywhere(void)
{
	sweep(cut_merge, 30);
}

/* The seed picks the disk. */
static struct lm_dev *fail_at(struct scene *scene, uint64_t nth)
{
	struct lm_dev *disks[SEEDS] = { scene->disk, scene->snapshots[0].store,
					scene->snapshots[1].store };
	struct lm_dev *disk = disks[scene->seed % SEEDS];

	lm_ram_disk_fail(disk, LM_ANY_OP, nth, 1, nth % 2 ? -EIO : -ENOSPC);
	return disk;
}

static bool heal(struct lm_dev *disk)
{
	bool has_failed = lm_ram_disk_has_failed(disk);

	lm_ram_disk_heal(disk);
	return has_failed;
}

static void assert_kept_unless_its_store_failed(struct scene_device *snapshot,
						const struct promise *promise,
						const struct lm_dev *failed)
{
	if (snapshot->store != failed || scene_info(snapshot).state != LM_SNAPSHOT_INVALID)
		assert_kept(snapshot->dev, promise);
}

static bool fail_writes(uint32_t seed, uint64_t nth)
{
	struct trial trial;

	set_up(&trial, seed);

	g_autoptr(scene_t) scene = trial.scene;
	struct lm_dev *disk = fail_at(scene, nth);

	write_everywhere(&trial);

	bool has_failed = heal(disk);

	if (disk != scene->disk)
		g_assert_cmpmem(trial.origin.sure, SECTORS, trial.origin.maybe, SECTORS);
	for (int restarts = 0; restarts < 2; restarts++) {
		assert_kept(scene->origin.dev, &trial.origin);
		assert_kept_unless_its_store_failed(&scene->snapshots[0], &trial.first, disk);
		assert_kept_unless_its_store_failed(&scene->snapshots[1], &trial.second, disk);
		scene_restart(scene);
	}
	return has_failed;
}

static void test_a_failed_request_never_yields_wrong_data(void)
{
	sweep(fail_writes, 5);
}

static bool fail_merge(uint32_t seed, uint64_t nth)
{
	struct trial trial;

	set_up_merge(&trial, seed);

	g_autoptr(scene_t) scene = trial.scene;
	struct lm_dev *disk = fail_at(scene, nth);

	merge_under_writes(&trial);

	bool has_failed = heal(disk);

	assert_kept(scene->origin.dev, &trial.first);
	scene_stop(scene);
	finish_merge_after_restart(&trial);
	assert_kept_unless_its_store_failed(&scene->snapshots[1], &trial.second, disk);
	return has_failed;
}

static void test_a_merge_that_failed_anywhere_can_be_finished(void)
{
	sweep(fail_merge, 5);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/snapshot/faults/a-snapshot-is-whole-or-absent-after-a-power-cut",
		    test_a_snapshot_is_whole_or_absent_after_a_power_cut);
	lm_test_add("/snapshot/faults/writes-survive-a-power-cut-anywhere",
		    test_writes_survive_a_power_cut_anywhere);
	lm_test_add(
		"/snapshot/faults/an-overflowing-snapshot-is-right-or-invalid-after-a-power-cut",
		test_an_overflowing_snapshot_is_right_or_invalid_after_a_power_cut);
	lm_test_add("/snapshot/faults/a-merge-survives-a-power-cut-anywhere",
		    test_a_merge_survives_a_power_cut_anywhere);
	lm_test_add("/snapshot/faults/a-failed-request-never-yields-wrong-data",
		    test_a_failed_request_never_yields_wrong_data);
	lm_test_add("/snapshot/faults/a-merge-that-failed-anywhere-can-be-finished",
		    test_a_merge_that_failed_anywhere_can_be_finished);
	return g_test_run();
}
