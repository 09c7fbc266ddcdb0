#include <glib/gstdio.h>
#include <inttypes.h>

#include "bench.h"
#include "io/file.h"

struct lm_rig *bench_rig_new(void)
{
	struct lm_rig *rig = lm_rig_new(1);

	lm_rig_settings(rig)->cache_bytes = BENCH_CACHE_BYTES;
	return rig;
}

struct lm_dev *bench_open(struct lm_rig *rig, const char *name, const char *path)
{
	g_autoptr(lm_dev_t) file = NULL;
	GError *error = NULL;

	if (lm_file_open(lm_loop_current(), path, 0, &file, &error) < 0)
		g_error("%s", error->message);
	lm_rig_add_dev(rig, name, file);
	return lm_rig_dev(rig, name);
}

struct lm_dev *bench_scratch(struct lm_rig *rig, const char *name, const char *dir, uint64_t size)
{
	g_autofree char *path = g_strdup_printf("%s/%s-%p", dir, name, (void *)rig);
	GError *error = NULL;

	if (lm_file_create(path, size, false, &error) < 0)
		g_error("%s", error->message);

	struct lm_dev *file = bench_open(rig, name, path);

	g_assert_no_errno(g_unlink(path));
	return file;
}

struct lm_dev *bench_null_disk(struct lm_rig *rig, const char *name, uint64_t size)
{
	return lm_rig_load(rig, name, 0, "0 %" PRIu64 " zero", size / LM_SECTOR);
}

static int get_pool(struct lm_target *target, void *pool)
{
	*(struct lm_pool **)pool = lm_pool_of(target);
	return 0;
}

struct lm_pool *bench_load_pool(struct lm_rig *rig, const char *data, unsigned flags)
{
	struct lm_pool *pool = NULL;

	lm_rig_load(rig, "pool", flags, "0 %" PRIu64 " thin-pool meta %s %" PRIu64 " 0",
		    lm_round_down(lm_rig_dev(rig, data)->size, BENCH_BLOCK) / LM_SECTOR, data,
		    BENCH_BLOCK / LM_SECTOR);
	lm_assert_ok(lm_mapped_with_target(lm_rig_mapped(rig, "pool"), &lm_thin_pool_type, get_pool,
					   &pool));
	return pool;
}

struct lm_dev *bench_open_volume(struct lm_rig *rig, uint32_t id, uint64_t nr_blocks)
{
	g_autofree char *name = g_strdup_printf("volume%" PRIu32, id);

	return lm_rig_load(rig, name, 0, "0 %" PRIu64 " thin pool %" PRIu32,
			   nr_blocks * BENCH_BLOCK / LM_SECTOR, id);
}

void bench_close_volume(struct lm_rig *rig, uint32_t id)
{
	g_autofree char *name = g_strdup_printf("volume%" PRIu32, id);

	lm_rig_unload(rig, name);
}

static void *new_pattern(size_t length)
{
	return memset(lm_alloc_aligned(length), 0x5a, length);
}

struct lm_dev *bench_full_volume(struct lm_rig *rig, uint32_t id, uint64_t nr_blocks)
{
	g_autofree void *pattern = new_pattern(BENCH_BLOCK);

	lm_rig_message(rig, "pool", "create_thin %" PRIu32, id);

	struct lm_dev *volume = bench_open_volume(rig, id, nr_blocks);

	for (uint64_t block = 0; block < nr_blocks; block++)
		lm_assert_ok(lm_dev_write(volume, block * BENCH_BLOCK, pattern, BENCH_BLOCK, 0));
	lm_assert_ok(lm_dev_flush(volume));
	return volume;
}

void bench_touch(struct lm_dev *volume, uint64_t first, uint64_t count)
{
	struct iovec iov = { new_pattern(4 * LM_KIB), 4 * LM_KIB };
	struct lm_req req = { .op = LM_WRITE, .length = iov.iov_len, .buf = { &iov, 1, 0 } };
	uint64_t nr_blocks = volume->size / BENCH_BLOCK;
	struct lm_group writes;

	lm_group_init(&writes, 32);
	for (uint64_t i = 0; i < count; i++) {
		req.offset = (first + i * nr_blocks / count) % nr_blocks * BENCH_BLOCK;
		lm_dev_submit_in(&writes, volume, &req);
	}
	lm_assert_ok(lm_group_wait(&writes));
	lm_assert_ok(lm_dev_flush(volume));
	g_free(iov.iov_base);
}
