/*
 * Classic snapshots: the snapshot-origin, snapshot and snapshot-merge targets.
 *
 * A snapshot keeps the chunks in which it differs from its origin in a store of its own, and reads
 * all others from the origin. Targets that name the same origin lm_dev find each other through it.
 * A snapshot is protected from its first resume until its last target is destroyed, suspended or
 * not. It is the caller's business that the origin is not written at any other time.
 *
 * The calls here take a snapshot or snapshot-merge target, and run on its loop: reach them through
 * lm_mapped_with_target().
 */
#pragma once

#include "engine/stats.h"
#include "engine/target.h"

#define LM_SNAPSHOT_MAX_CHUNK LM_GIB

extern const struct lm_target_type lm_snapshot_origin_type;
extern const struct lm_target_type lm_snapshot_type;
extern const struct lm_target_type lm_snapshot_merge_type;

enum lm_snapshot_state {
	LM_SNAPSHOT_ACTIVE,
	LM_SNAPSHOT_OVERFLOWED,	 /* can be read, but takes no more writes */
	LM_SNAPSHOT_INVALID,	 /* lost for good */
	LM_SNAPSHOT_HANDED_OVER, /* a merge has taken its store */
	LM_SNAPSHOT_MERGING,
	LM_SNAPSHOT_MERGE_FAILED, /* until the target is next resumed */
	LM_SNAPSHOT_MERGED,
};

struct lm_snapshot_info {
	enum lm_snapshot_state state;
	uint64_t chunk_bytes;
	uint64_t store_bytes, used_bytes; /* used includes the header and the areas */
	uint64_t limit_bytes;		  /* see LM_SNAPSHOT_LIMIT_FACT */
	uint64_t exceptions;		  /* chunks that are in the store */
	uint64_t memory_bytes;		  /* taken by the table of exceptions */
	struct lm_latency commit_times;
};

void lm_snapshot_get_info(struct lm_target *target, struct lm_snapshot_info *info);

/* Reports the byte ranges that are in the store, ascending and merged. May yield. */
void lm_snapshot_list_changes(struct lm_target *target,
			      void (*found)(void *arg, uint64_t offset, uint64_t length),
			      void *arg);

/*
 * The fact that holds, in decimal, the size up to which a store that is a file grows by itself.
 * Without it there is no growth. A write that finds no room waits for the growth, so a store never
 * overflows below its limit.
 */
#define LM_SNAPSHOT_LIMIT_FACT "snapshot.max-size"

/*
 * Grows the store to at least size, or with 0 notices that it has been grown; and sets the limit.
 * A snapshot that had overflowed takes writes again if that has made room. May yield.
 */
LM_MUST_CHECK int lm_snapshot_resize_store(struct lm_target *target, uint64_t size,
					   uint64_t limit_bytes, GError **error);

/*
 * Yields until a merge has finished, and runs it meanwhile even under LM_LOAD_NO_BACKGROUND.
 * -ETIMEDOUT, with no error set, at the deadline; -EAGAIN likewise if the target is suspended.
 */
LM_MUST_CHECK int lm_snapshot_merge_wait(struct lm_target *target, lm_time_t deadline,
					 GError **error);

/* The size of a persistent store that can hold this much data. */
uint64_t lm_snapshot_store_size(uint64_t data_bytes, uint64_t chunk_bytes);
