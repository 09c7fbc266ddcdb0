/* Metadata blocks: their size, their checksum, and what makes each kind valid. */
#pragma once

#include "io/base.h"
#include "io/endian.h"

#define LM_BLOCK_SIZE 4096

/* A block number. In a pointer to metadata 0 means none, as that is the superblock. */
typedef uint64_t lm_block_t;

struct lm_block_type {
	const char *name;
	uint32_t checksum_salt;
	unsigned address_offset; /* where a block of this kind records its own number */
	/* Optional. Whether a block is safe to interpret; its checksum and address are right. */
	bool (*is_sound)(const uint8_t *data);
};

/* Fills in the block's own number and its checksum. */
void lm_block_stamp(const struct lm_block_type *type, lm_block_t address, uint8_t *data);

/* NULL for a valid block, or else what is wrong with it, as a phrase like "has a bad checksum". */
const char *lm_block_fault(const struct lm_block_type *type, lm_block_t address,
			   const uint8_t *data);

static inline uint32_t lm_block_checksum(const uint8_t *data)
{
	return lm_get_le32(data);
}
