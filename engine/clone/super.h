/* The clone superblock, which points to one bitset: 1 where the destination holds the region. */
#pragma once

#include "pdata/bitset.h"

extern const struct lm_super_layout lm_clone_layout;

struct lm_clone_super {
	uint64_t region_sectors, size_sectors;
	lm_block_t bitset_root;
};

/* Refuses a superblock that this code would misread. */
LM_MUST_CHECK int lm_clone_super_decode(const uint8_t *block, struct lm_clone_super *super,
					GError **error);
void lm_clone_super_encode(const struct lm_clone_super *super, uint8_t *block);
