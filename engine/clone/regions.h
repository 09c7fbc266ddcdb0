/*
 * Which regions of a clone are hydrated, and how that becomes durable.
 *
 *  1. A bit is set only after the region's data has reached the destination.
 *  2. A commit freezes the new bits, flushes the destination, and then writes exactly those bits.
 *  3. Until then they are in the redo log. That holds for background copies too, since writes go
 *     straight to a region from the moment that its bit is set.
 *  4. If that flush fails, the new bits are given up. Where that may undo a write, all I/O fails
 *     until the operator accepts the loss, or the host restarts.
 *
 * Ranges of regions are [first, end).
 */
#pragma once

#include "engine/clone/clone.h"
#include "engine/clone/super.h"
#include "engine/committer.h"

/* What is read from the metadata, and replaced as a whole when it is read again. */
struct lm_region_map {
	struct lm_txn *txn;
	struct lm_clone_super super; /* with no bitset until it is formatted */
	struct lm_bits hydrated;
	struct lm_bits dirty; /* one bit for each block of the bitset */
	bool is_dirty;
	bool has_lost_writes;
	uint64_t hydrated_count;
};

struct lm_regions {
	/* The owner sets these before lm_regions_open(). */
	struct lm_target *target;
	const struct lm_table_dev *metadata;
	struct lm_dev *dest;
	uint64_t region_bytes;

	uint64_t count;
	enum lm_clone_mode mode;
	bool is_complete; /* all are durably hydrated, and map holds only its count */
	struct lm_region_map map;
	uint64_t metadata_blocks, used_metadata_blocks;
	uint64_t writes_begun, writes_ended; /* the owner counts those of its users */

	/* private: */
	uint64_t writes_committed;
	bool may_format;
	bool is_committing;
	bool has_announced;
	struct lm_rwlock freeze; /* held for writing while no bit may be set */
	struct lm_redo_log *log; /* from start to stop */
	struct lm_committer committer;
};

/* Reads the metadata and what a dead process left in the log. Writes nothing. */
LM_MUST_CHECK int lm_regions_open(struct lm_regions *regions, GError **error);
void lm_regions_close(struct lm_regions *regions); /* also after a failed open */

/* Starting reads everything again, so it also ends the read-only mode. Stopping commits. */
LM_MUST_CHECK int lm_regions_start(struct lm_regions *regions, GError **error);
LM_MUST_CHECK int lm_regions_stop(struct lm_regions *regions, GError **error);

/* Lets the next start end the failed mode of rule 4. Does nothing while stopped. */
void lm_regions_accept_loss(struct lm_regions *regions);

/* The lowest region of the range that is hydrated, or that is not; end if there is none. */
static inline uint64_t lm_regions_find(const struct lm_regions *regions, bool hydrated,
				       uint64_t first, uint64_t end)
{
	if (regions->is_complete)
		return hydrated ? first : end;
	return lm_bits_find(&regions->map.hydrated, hydrated, first, end);
}

static inline bool lm_regions_is_hydrated(const struct lm_regions *regions, uint64_t region)
{
	return regions->is_complete || lm_bits_test(&regions->map.hydrated, region);
}

/* Where a region starts, or the device ends. */
static inline uint64_t lm_regions_offset(const struct lm_regions *regions, uint64_t region)
{
	return MIN(region * regions->region_bytes, regions->target->line->length);
}

/* The destination now holds these regions. May yield. -EIO in any but the writable mode. */
LM_MUST_CHECK int lm_regions_mark(struct lm_regions *regions, uint64_t first, uint64_t end,
				  lm_time_t deadline);

/* Whether to flush the destination would not be enough. */
static inline bool lm_regions_need_commit(const struct lm_regions *regions)
{
	return regions->map.is_dirty || regions->is_committing ||
	       regions->mode != LM_CLONE_WRITABLE;
}

/* Flushes the destination, and makes all bits so far durable. */
LM_MUST_CHECK int lm_regions_commit(struct lm_regions *regions, lm_time_t deadline);
