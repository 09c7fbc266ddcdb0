/*
 * Era metadata. A block's era is the highest that any of three structures gives it:
 *
 *	the current writeset	a bitset of the blocks changed in the current era
 *	the archive		a btree from finished eras to their writesets
 *	the era array		one era for each block, into which the archive is digested
 *
 * These calls work on the open transaction, under the rules of pdata/txn.h, and may yield.
 */
#pragma once

#include "pdata/bitset.h"

#define LM_ERA_VALUE_SIZE 4
#define LM_WRITESET_SIZE 12

extern const struct lm_super_layout lm_era_layout;

struct lm_writeset {
	uint32_t nr_bits; /* the number of blocks when its era began */
	lm_block_t root;  /* 0 for no writeset */
};

struct lm_era_super {
	uint32_t block_sectors;
	uint32_t nr_blocks;
	uint32_t current_era;
	struct lm_writeset current;
	lm_block_t archive_root, array_root;
	lm_block_t snapshot; /* a copy of the superblock that holds its archive and array, or 0 */
};

struct lm_era_metadata {
	struct lm_txn *txn;
	struct lm_era_super super;
};

struct lm_writeset lm_writeset_decode(const uint8_t *value);
struct lm_era_super lm_era_super_decode(const uint8_t *block);

/* Refuses a superblock that this code would misread. */
LM_MUST_CHECK int lm_era_super_validate(const uint8_t *block, GError **error);

/* Fills in a transaction from lm_txn_format(): era 0, and no blocks. */
LM_MUST_CHECK int lm_era_metadata_format(struct lm_era_metadata *md);
LM_MUST_CHECK int lm_era_metadata_commit(struct lm_era_metadata *md);

/* The blocks that it gains have never changed. A rollover must follow. */
LM_MUST_CHECK int lm_era_metadata_resize(struct lm_era_metadata *md, uint32_t nr_blocks);

/* Moves the current writeset, if there is one, to the archive. */
LM_MUST_CHECK int lm_era_metadata_archive(struct lm_era_metadata *md);

/* Archives, and starts the next era. -EOVERFLOW after the last one. */
LM_MUST_CHECK int lm_era_metadata_roll_over(struct lm_era_metadata *md);

LM_MUST_CHECK int lm_era_metadata_take_snapshot(struct lm_era_metadata *md);
LM_MUST_CHECK int lm_era_metadata_drop_snapshot(struct lm_era_metadata *md);

/* How far the oldest writeset has been digested. Start it zeroed; starting over is harmless. */
struct lm_digest_cursor {
	uint64_t era, block;
};

/* The most blocks that a step of the digest needs. */
#define LM_DIGEST_STEP_BLOCKS 48

/* One bounded step of the digest. -ENODATA, with nothing changed, if the archive is empty. */
LM_MUST_CHECK int lm_era_metadata_digest(struct lm_era_metadata *md,
					 struct lm_digest_cursor *cursor);

/*
 * Sets a bit for each block whose era is at least since. Bit 0 stands for block first, which is a
 * multiple of LM_WORD_BITS.
 */
LM_MUST_CHECK int lm_era_metadata_find_changed(const struct lm_era_metadata *md, uint32_t since,
					       uint64_t first, struct lm_bits *changed);
