/*
 * Copy-on-write transactions on a metadata device.
 *
 * The state on disk is whatever block 0 points to, and no block it reaches is ever overwritten.
 * A commit has two steps, so that the next transaction is open while the disk works:
 *
 *	lm_txn_seal()		ends the open transaction, in memory
 *	lm_txn_persist()	writes it: the blocks, a flush, block 0, a flush
 *
 * Locking is the caller's, with one lm_rwlock: reading trees needs it for reading; changing
 * anything, sealing and aborting need it for writing; persisting needs none. One commit is under
 * way at a time. All calls that return int may yield. After any of the changing calls fails, here
 * or on a structure built on them, the only way on is lm_txn_abort().
 */
#pragma once

#include "pdata/cache.h"

#define LM_METADATA_MAX_BLOCKS UINT64_C(4161600)

struct lm_txn;

/* What this layer must know of a target's superblock. */
struct lm_super_layout {
	struct lm_block_type type; /* named like "thin pool" */
	uint64_t magic;		   /* at offset 32 */
	unsigned space_map_offset; /* of the metadata space map's root */
};

/* Reads and validates block 0 into super. -ENODATA if it is blank, -EBADMSG if it is not ours. */
LM_MUST_CHECK int lm_super_read(struct lm_dev *dev, const struct lm_super_layout *layout,
				uint8_t super[LM_BLOCK_SIZE], GError **error);

/*
 * Opens existing metadata, with the errors of lm_super_read(). Writes nothing. If only the space
 * map cannot be read, that succeeds with lm_txn_is_damaged(): trees can be read, but not changed.
 */
LM_MUST_CHECK int lm_txn_open(struct lm_dev *dev, const struct lm_super_layout *layout,
			      size_t cache_bytes, struct lm_txn **txn, GError **error);

/* New metadata over all of dev, holding just the magic. Writes nothing; a commit makes it real. */
LM_MUST_CHECK int lm_txn_format(struct lm_dev *dev, const struct lm_super_layout *layout,
				size_t cache_bytes, struct lm_txn **txn, GError **error);

/* Drops what is uncommitted. Accepts NULL. */
void lm_txn_free(struct lm_txn *txn);

/*
 * Allows writing to the device; until then changes stay in memory and cannot be persisted.
 * It flushes first: a process that died may have left a newer block 0 in the disk's cache alone.
 */
LM_MUST_CHECK int lm_txn_start_writing(struct lm_txn *txn);

bool lm_txn_is_damaged(const struct lm_txn *txn);
struct lm_cache *lm_txn_cache(struct lm_txn *txn);

/* The open transaction's superblock, for the target to fill in. Sealing stamps its checksum. */
uint8_t *lm_txn_super(struct lm_txn *txn);

/* Block 0 as it is on disk. */
const uint8_t *lm_txn_durable_super(const struct lm_txn *txn);

/* Gives a free block a count of 1. -ENOSPC if there is none. */
LM_MUST_CHECK int lm_txn_allocate(struct lm_txn *txn, lm_block_t *address);

/* The same, and returns it zeroed and writable. */
LM_MUST_CHECK int lm_txn_new_block(struct lm_txn *txn, const struct lm_block_type *type,
				   struct lm_page **page);

/*
 * Trades one reference to a block for a writable block with the same content; store its address
 * in the parent. If *was_shared, the original lives on: take a reference to all it points to.
 */
LM_MUST_CHECK int lm_txn_shadow(struct lm_txn *txn, lm_block_t address,
				const struct lm_block_type *type, struct lm_page **page,
				bool *was_shared);

/* Reference counts of metadata blocks. -EBADMSG for a block that is free or out of range. */
LM_MUST_CHECK int lm_txn_count(struct lm_txn *txn, lm_block_t address, uint32_t *count);
LM_MUST_CHECK int lm_txn_ref(struct lm_txn *txn, lm_block_t address);
LM_MUST_CHECK int lm_txn_unref(struct lm_txn *txn, lm_block_t address);

uint64_t lm_txn_total_blocks(const struct lm_txn *txn);
uint64_t lm_txn_used_blocks(const struct lm_txn *txn);

/* The blocks left for changes now: free, reusable, and not needed to seal the transaction. */
uint64_t lm_txn_spare_blocks(const struct lm_txn *txn);

/* Whether the open transaction holds so much memory that it should be committed. */
bool lm_txn_is_large(const struct lm_txn *txn);

/* Covers more of the device, up to LM_METADATA_MAX_BLOCKS. Needs no free block. */
void lm_txn_grow(struct lm_txn *txn, uint64_t total_blocks);

LM_MUST_CHECK int lm_txn_seal(struct lm_txn *txn);

/* Flush the data that the sealed metadata describes first. */
LM_MUST_CHECK int lm_txn_persist(struct lm_txn *txn);

/*
 * Forgets the sealed and the open transaction, and reads block 0 again. Not while persisting. If
 * the device cannot be flushed, nothing is written until lm_txn_start_writing() has succeeded.
 */
LM_MUST_CHECK int lm_txn_abort(struct lm_txn *txn);

/* Durably sets bits in the flags of block 0, and commits nothing else. For use after an abort. */
LM_MUST_CHECK int lm_txn_set_durable_flags(struct lm_txn *txn, uint32_t flags);

/*
 * A view keeps the blocks of the durable state from being reused, so that a long walk of it needs
 * no lock while commits go on. A walker gives up once its view is cancelled.
 */
struct lm_view {
	uint8_t super[LM_BLOCK_SIZE];
	bool is_cancelled;
	struct lm_list link; /* private */
};

void lm_txn_open_view(struct lm_txn *txn, struct lm_view *view);
void lm_txn_close_view(struct lm_txn *txn, struct lm_view *view);

/* Whether ending the views would make blocks reusable. */
bool lm_txn_views_hold_blocks(const struct lm_txn *txn);

/* Cancels all views and yields until they are closed. */
void lm_txn_end_views(struct lm_txn *txn);
