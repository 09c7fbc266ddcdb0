/*
 * The era target: passes I/O to its origin, and records the last era in which each block changed.
 *
 * Every call that takes an era runs in a coroutine on its loop, and may yield: reach it through
 * lm_mapped_with_target() and lm_era_of(). A change is durable when its call returns 0, and is
 * refused with -EBUSY while the target is suspended.
 */
#pragma once

#include "engine/stats.h"
#include "engine/target.h"
#include "pdata/check.h"

#define LM_ERA_BLOCK_UNIT (4 * LM_KIB) /* a block is a multiple of this */
#define LM_ERA_MAX_BLOCKS ((UINT64_C(1) << 31) - 1)

extern const struct lm_target_type lm_era_type;

struct lm_era;

struct lm_era *lm_era_of(struct lm_target *era_target);

struct lm_era_info {
	uint32_t current_era;
	uint64_t block_bytes;
	uint64_t metadata_blocks, used_metadata_blocks; /* of 4 KiB */
	lm_block_t held_root;				/* the metadata snapshot, or 0 */
	uint64_t commits;
	struct lm_latency commit_times;
	bool is_digesting;
};

void lm_era_get_info(struct lm_era *era, struct lm_era_info *info);

/*
 * Starts a new era, and tells its number. All that was written in earlier eras is durable by then,
 * so whatever makes the device differ from a copy taken afterwards belongs to *started or later.
 */
LM_MUST_CHECK int lm_era_checkpoint(struct lm_era *era, uint32_t *started, GError **error);

/*
 * Reports the byte ranges changed in era since or later, ascending and merged, alongside I/O. It
 * only reads. -ERANGE if that era has not begun. found may yield; an error from it ends the walk.
 */
LM_MUST_CHECK int lm_era_changed(struct lm_era *era, uint64_t since,
				 int (*found)(void *arg, uint64_t offset, uint64_t length),
				 void *arg, GError **error);

struct lm_era_range {
	uint64_t offset, length; /* in bytes; what lies past the end is ignored */
};

/*
 * Records changes that will be made beneath the target, such as a rollback of its origin. The
 * caller lets no checkpoint come between this call and the changes.
 */
LM_MUST_CHECK int lm_era_mark(struct lm_era *era, const struct lm_era_range *ranges, size_t count,
			      GError **error);

/* A size for the metadata device that is enough in every state, with a snapshot held. */
uint64_t lm_era_metadata_bytes(uint64_t size, uint64_t block_bytes);

/*
 * Checks metadata that nothing is changing, counting every reference. Runs in a coroutine of any
 * loop. Returns 0 when the check ran, whatever it found.
 */
LM_MUST_CHECK int lm_era_check(struct lm_dev *metadata, struct lm_findings *findings,
			       GError **error);

/* The same for a running era. The first change to each block waits meanwhile. */
LM_MUST_CHECK int lm_era_check_running(struct lm_era *era, struct lm_findings *findings,
				       GError **error);
