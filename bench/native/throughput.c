/* Mapped I/O through the handler, on a file or on null disks. */
#include <inttypes.h>
#include <stdio.h>

#include "bench.h"
#include "load.h"

#define METADATA_BYTES (256 * LM_MIB)
#define NULL_VOLUME_BLOCKS UINT64_C(16384)
#define WRITES_PER_SNAPSHOT UINT64_C(2)

/* Each is a snapshot of the one before, and is written to. Returns the last. */
static struct lm_dev *stack_snapshots(struct lm_rig *rig, struct lm_dev *volume, uint32_t count)
{
	uint64_t nr_blocks = volume->size / BENCH_BLOCK;

	for (uint32_t id = 1; id <= count; id++) {
		bench_close_volume(rig, id - 1);
		lm_rig_message(rig, "pool", "create_snap %" PRIu32 " %" PRIu32, id, id - 1);
		volume = bench_open_volume(rig, id, nr_blocks);
		bench_touch(volume, id * UINT64_C(7), WRITES_PER_SNAPSHOT);
	}
	return volume;
}

/* The mappings are made on a null disk, and then laid over the file, which is full already. */
static struct lm_dev *volume_on_file(struct lm_rig *rig, const struct bench_options *options)
{
	struct lm_dev *file = bench_open(rig, "data", options->data);
	uint64_t nr_blocks = file->size / BENCH_BLOCK;
	uint64_t spare = MAX(nr_blocks / 8, options->snapshots * WRITES_PER_SNAPSHOT);

	if (spare >= nr_blocks)
		g_error("%s is too small", options->data);
	bench_scratch(rig, "meta", options->dir, METADATA_BYTES);
	bench_null_disk(rig, "null", file->size);
	bench_load_pool(rig, "null", LM_LOAD_CREATE);

	struct lm_dev *volume = bench_full_volume(rig, 0, nr_blocks - spare);

	volume = stack_snapshots(rig, volume, options->snapshots);
	bench_load_pool(rig, "data", 0);
	return volume;
}

void bench_ring(const struct bench_options *options)
{
	g_autoptr(lm_rig_t) rig = bench_rig_new();
	struct bench_load load = { .writes = g_str_has_suffix(options->pattern, "write"),
				   .is_random = g_str_has_prefix(options->pattern, "rand"),
				   .bytes = options->bytes,
				   .depth = options->depth,
				   .seconds = options->seconds,
				   .count = options->count };
	struct bench_result result = bench_run_load(volume_on_file(rig, options), &load);

	printf("{\"iops\": %.1f, \"p99_seconds\": %.6f, \"commands\": %" PRIu64 "}\n", result.iops,
	       result.p99_seconds, result.commands);
}

struct busy_pool {
	const struct bench_options *options;
	struct lm_loop *loop;
	struct lm_rig *rig;
	struct lm_dev *volume;
	double iops;
};

static int set_up_pool(void *arg)
{
	struct busy_pool *pool = arg;

	pool->rig = bench_rig_new();
	bench_scratch(pool->rig, "meta", pool->options->dir, METADATA_BYTES);
	bench_null_disk(pool->rig, "null", NULL_VOLUME_BLOCKS * BENCH_BLOCK);
	bench_load_pool(pool->rig, "null", LM_LOAD_CREATE);
	pool->volume = bench_full_volume(pool->rig, 0, NULL_VOLUME_BLOCKS);
	return 0;
}

static int read_and_end(void *arg)
{
	struct busy_pool *pool = arg;
	struct bench_load load = { .is_random = true,
				   .bytes = pool->options->bytes,
				   .depth = pool->options->depth,
				   .seconds = pool->options->seconds };

	pool->iops = bench_run_load(pool->volume, &load).iops;
	lm_rig_free(pool->rig);
	return 0;
}

static int run_on_own_loop(void *arg)
{
	struct busy_pool *pool = *(struct busy_pool **)arg;

	return lm_loop_call(pool->loop, read_and_end, pool);
}

void bench_pools(const struct bench_options *options)
{
	g_autofree struct busy_pool *pools = g_new0(struct busy_pool, options->pools);
	struct busy_pool *end = pools + options->pools;
	struct lm_group loads;
	double iops = 0;

	for (struct busy_pool *pool = pools; pool < end; pool++) {
		pool->options = options;
		lm_assert_ok(lm_loop_start("pool", &pool->loop, NULL));
		lm_assert_ok(lm_loop_call(pool->loop, set_up_pool, pool));
	}
	lm_group_init(&loads, 0);
	for (struct busy_pool *pool = pools; pool < end; pool++)
		lm_group_spawn(&loads, run_on_own_loop, &pool, sizeof(struct busy_pool *));
	lm_assert_ok(lm_group_wait(&loads));

	for (struct busy_pool *pool = pools; pool < end; pool++) {
		iops += pool->iops;
		lm_loop_free(pool->loop);
	}
	printf("{\"iops\": %.1f}\n", iops);
}
