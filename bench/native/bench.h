/*
 * The benchmarks that need no kernel target. Each runs once, in a coroutine, and prints its figures
 * as one JSON object; scripts/bench repeats and compares them. Any failure ends the program.
 */
#pragma once

#include "engine/thin/pool.h"
#include "rig.h"

#define BENCH_BLOCK (64 * LM_KIB)
#define BENCH_CACHE_BYTES (64 * LM_MIB) /* as the daemon's */

struct bench_options {
	char *dir, *data, *pattern, *job;
	int bytes, depth, snapshots, pools;
	gint64 count, mappings;
	double seconds;
};

/* throughput.c */
void bench_ring(const struct bench_options *options);
void bench_pools(const struct bench_options *options);

/* growth.c */
void bench_scale(const struct bench_options *options);
void bench_memory(const struct bench_options *options);

/* latency.c */
void bench_latency(const struct bench_options *options);

static inline double bench_seconds(lm_time_t duration)
{
	return (double)duration / (double)LM_SECOND;
}

/* machine.c: pools to measure. The rig's pool is "pool", on the devices "meta" and "data". */

struct lm_rig *bench_rig_new(void);

/* Opens a file under a name. The second makes it in dir first, sparse and with no old content. */
struct lm_dev *bench_open(struct lm_rig *rig, const char *name, const char *path);
struct lm_dev *bench_scratch(struct lm_rig *rig, const char *name, const char *dir, uint64_t size);

/* A disk that drops what is written and reads as zeros. */
struct lm_dev *bench_null_disk(struct lm_rig *rig, const char *name, uint64_t size);

/* Loads or reloads the pool on the data device of this name. */
struct lm_pool *bench_load_pool(struct lm_rig *rig, const char *data, unsigned flags);

struct lm_dev *bench_open_volume(struct lm_rig *rig, uint32_t id, uint64_t nr_blocks);
void bench_close_volume(struct lm_rig *rig, uint32_t id);

/* Creates and opens a volume, and maps all its blocks in order by writing them. */
struct lm_dev *bench_full_volume(struct lm_rig *rig, uint32_t id, uint64_t nr_blocks);

/* Writes 4 KiB to the start of count blocks, spread evenly over a volume from block first on. */
void bench_touch(struct lm_dev *volume, uint64_t first, uint64_t count);
