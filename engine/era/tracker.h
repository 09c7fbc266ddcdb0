/*
 * The tracker keeps an era target's metadata true while I/O runs.
 *
 *  1. No change reaches the origin before a commit has its blocks in the current writeset.
 *  2. No change is in flight across a rollover: it could land after a backup has read its blocks,
 *     and yet be filed under the era before.
 *
 * Each change to the metadata is a whole transaction, made under the lock and committed or
 * forgotten. So a failure is never lasting, and whoever holds the lock sees what is on disk.
 * Changes to blocks that are marked already take no lock.
 */
#pragma once

#include "engine/committer.h"
#include "engine/era/era.h"
#include "engine/era/metadata.h"

struct lm_era_config {
	struct lm_table_dev *metadata, *origin;
	uint64_t block_bytes;
};

struct lm_era {
	struct lm_target target;
	const struct lm_era_config *config;
	uint32_t nr_blocks; /* by the table */

	struct lm_rwlock lock;
	struct lm_era_metadata md;
	bool may_format;   /* the device is new, and has never been committed */
	bool needs_reopen; /* md may differ from the disk */
	bool is_tracking;  /* resumed, and not just looking */
	bool is_replaced;  /* another target has the metadata now */
	uint64_t commits;

	struct lm_gate changes; /* holds each change from its mark to its completion */
	struct lm_bits marked;	/* known to be durably in the current writeset */
	GArray *wanted;		/* of struct lm_era_range, for the next commit to mark */
	GArray *marking;	/* the same, for the commit under way */
	struct lm_committer committer;

	struct lm_digest_cursor digested;
	struct lm_group digester;
};

/* Reads the metadata for a zeroed era that has its target, config and nr_blocks. */
LM_MUST_CHECK int lm_tracker_open(struct lm_era *era, GError **error);
void lm_tracker_close(struct lm_era *era); /* also after a failed open */

/* In blocks. A metadata device that has grown is put to use only when the origin grows too. */
uint64_t lm_tracker_metadata_room(const struct lm_era *era);

/* Starting formats or resizes as needed, and begins an era. Stopping archives its writeset. */
LM_MUST_CHECK int lm_tracker_start(struct lm_era *era, GError **error);
LM_MUST_CHECK int lm_tracker_stop(struct lm_era *era, GError **error);

/* Marks the blocks of a write, zero or discard, then passes it on. */
LM_MUST_CHECK int lm_tracker_change(struct lm_era *era, const struct lm_req *req);

LM_MUST_CHECK int lm_tracker_take_snapshot(struct lm_era *era, GError **error);
LM_MUST_CHECK int lm_tracker_drop_snapshot(struct lm_era *era, GError **error);
