/*
 * A thin pool's metadata as it lies on disk.
 *
 * The superblock points to two trees, both keyed by volume id. One holds each volume's details.
 * The other holds the root of its mapping tree, which maps virtual blocks to data blocks.
 */
#pragma once

#include "pdata/txn.h"

enum lm_thin_super_offset {
	LM_THIN_FLAGS = 4,
	LM_THIN_UUID = 16, /* the kernel keeps it, but has no use for it */
	LM_THIN_VERSION = 40,
	LM_THIN_TIME = 44, /* counts snapshots */
	LM_THIN_TRANSACTION_ID = 48,
	LM_THIN_HELD_ROOT = 56,
	LM_THIN_DATA_MAP = 64,
	LM_THIN_METADATA_MAP = 192,
	LM_THIN_ROOTS_TREE = 320,
	LM_THIN_DETAILS_TREE = 328,
	LM_THIN_DATA_BLOCK_SECTORS = 336,
	LM_THIN_METADATA_BLOCK_SECTORS = 340,
	LM_THIN_METADATA_BLOCKS_AT_FORMAT = 344,
	LM_THIN_READ_ONLY_FEATURES = 356,
	LM_THIN_INCOMPATIBLE_FEATURES = 360,
};

enum {
	LM_THIN_NEEDS_CHECK = 1 << 0,
	LM_THIN_TIME_BITS = 24,
	LM_THIN_MAX_TIME = (1 << LM_THIN_TIME_BITS) - 1,
	LM_THIN_MAPPING_BYTES = 8,
	LM_THIN_DETAILS_BYTES = 24,
};

extern const struct lm_super_layout lm_thin_layout;

/* Refuses a valid superblock that this version cannot work with. */
LM_MUST_CHECK int lm_thin_vet_super(const uint8_t *super, GError **error);

struct lm_mapping {
	lm_block_t data_block;
	uint32_t time; /* the pool's, when the mapping was made */
};

static inline struct lm_mapping lm_mapping_decode(const uint8_t *from)
{
	uint64_t value = lm_get_le64(from);

	return (struct lm_mapping){ value >> LM_THIN_TIME_BITS, value & LM_THIN_MAX_TIME };
}

static inline void lm_mapping_encode(struct lm_mapping mapping, uint8_t *to)
{
	lm_put_le64(to, mapping.data_block << LM_THIN_TIME_BITS | mapping.time);
}

struct lm_details {
	uint64_t mapped_blocks;
	uint64_t transaction_id; /* the pool's, at creation */
	uint32_t creation_time;
	/* Mappings older than this may be shared, and are never written in place. */
	uint32_t snapshotted_time;
};

struct lm_details lm_details_decode(const uint8_t *from);
void lm_details_encode(const struct lm_details *details, uint8_t *to);

/*
 * A large volume is deleted in steps, and the metadata must be valid after each. So it stays in
 * both trees while it shrinks, marked by a creation stamp that no real volume has. Only lunmap
 * knows the mark: the kernel sees an ordinary volume, which it can delete in its own way.
 */
void lm_details_mark_deleted(struct lm_details *details);
bool lm_details_are_deleted(const struct lm_details *details);
