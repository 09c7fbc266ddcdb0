/* What a pool costs as it grows. Its metadata is a real file, and its data a null disk. */
#include <glib/gstdio.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/resource.h>

#include "bench.h"
#include "io/driver.h"
#include "io/file.h"
#include "load.h"

#define METADATA_BYTES LM_GIB
#define SPARE_BLOCKS UINT64_C(100000)
#define CHANGED_BLOCKS UINT64_C(16)

enum {
	VOLUME,
	SNAPSHOT
};

static struct lm_pool *open_pool(struct lm_rig *rig, const char *path, uint64_t mappings,
				 unsigned flags)
{
	bench_open(rig, "meta", path);
	bench_null_disk(rig, "null", (mappings + SPARE_BLOCKS) * BENCH_BLOCK);
	return bench_load_pool(rig, "null", flags);
}

static void build_pool(const char *path, uint64_t mappings)
{
	g_autoptr(lm_rig_t) rig = bench_rig_new();
	g_autofree char *unfinished = g_strconcat(path, ".new", NULL);
	GError *error = NULL;

	g_unlink(unfinished);
	if (lm_file_create(unfinished, METADATA_BYTES, false, &error) < 0)
		g_error("%s", error->message);
	open_pool(rig, unfinished, mappings, LM_LOAD_CREATE);
	bench_full_volume(rig, VOLUME, mappings);
	lm_rig_unload_all(rig);
	g_assert_no_errno(g_rename(unfinished, path));
}

/* The path of the metadata, which is built once and kept. */
static char *find_pool(const struct bench_options *options)
{
	char *path = g_strdup_printf("%s/pool-%" PRId64 ".meta", options->dir, options->mappings);

	if (!g_file_test(path, G_FILE_TEST_EXISTS))
		build_pool(path, options->mappings);
	return path;
}

static int count_bytes(void *total, uint64_t offset G_GNUC_UNUSED, uint64_t length)
{
	*(uint64_t *)total += length;
	return 0;
}

static double seconds_since(lm_time_t start)
{
	return bench_seconds(lm_system_now() - start);
}

static double time_snapshot(struct lm_pool *pool)
{
	lm_time_t start = lm_system_now();

	lm_assert_ok(
		lm_pool_snapshot(pool, &(struct lm_snapshot_pair){ VOLUME, SNAPSHOT }, 1, NULL));
	return seconds_since(start);
}

static double time_diff(struct lm_pool *pool)
{
	lm_time_t start = lm_system_now();
	uint64_t changed = 0;

	lm_assert_ok(lm_pool_diff(pool, SNAPSHOT, VOLUME, count_bytes, &changed, NULL));
	g_assert_cmpuint(changed, ==, CHANGED_BLOCKS * BENCH_BLOCK);
	return seconds_since(start);
}

static void delete_snapshot(struct lm_pool *pool)
{
	lm_assert_ok(lm_pool_delete_volume(pool, SNAPSHOT, NULL));
	lm_assert_ok(lm_pool_finish_deletes(pool, NULL));
}

/* Opening lasts from the closed metadata file to the end of a first read. */
void bench_scale(const struct bench_options *options)
{
	g_autofree char *path = find_pool(options);
	g_autoptr(lm_rig_t) rig = bench_rig_new();
	uint8_t sector[LM_SECTOR];

	lm_time_t start = lm_system_now();
	struct lm_pool *pool = open_pool(rig, path, options->mappings, 0);
	struct lm_dev *volume = bench_open_volume(rig, VOLUME, options->mappings);

	lm_assert_ok(lm_dev_read(volume, 0, sector, sizeof(sector)));

	double open = seconds_since(start);
	double snapshot = time_snapshot(pool);

	bench_touch(volume, 0, CHANGED_BLOCKS);
	printf("{\"open_seconds\": %.6f, \"snapshot_seconds\": %.6f, \"diff_seconds\": %.6f}\n",
	       open, snapshot, time_diff(pool));
	delete_snapshot(pool);
}

/* Reads all over the volume, copies on write all over it, checks the pool and frees the copies. */
void bench_memory(const struct bench_options *options)
{
	g_autofree char *path = find_pool(options);
	g_autoptr(lm_rig_t) rig = bench_rig_new();
	struct lm_pool *pool = open_pool(rig, path, options->mappings, 0);
	struct lm_dev *volume = bench_open_volume(rig, VOLUME, options->mappings);
	struct bench_load reads = { .is_random = true,
				    .bytes = options->bytes,
				    .depth = options->depth,
				    .count = options->mappings / 100 + 1 };
	struct lm_findings findings = { 0 };
	struct rusage usage;

	bench_run_load(volume, &reads);
	time_snapshot(pool);
	bench_touch(volume, 0, MIN(SPARE_BLOCKS, options->mappings / 1000 + 1));
	lm_assert_ok(lm_pool_check(pool, &findings, NULL, NULL));
	g_assert_null(findings.lines);
	delete_snapshot(pool);

	g_assert_no_errno(getrusage(RUSAGE_SELF, &usage));
	printf("{\"peak_bytes\": %" PRIu64 ", \"cache_bytes\": %" PRIu64 "}\n",
	       usage.ru_maxrss * LM_KIB, BENCH_CACHE_BYTES);
}
