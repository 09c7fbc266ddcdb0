/*
 * A space map as it lies on disk.
 *
 * Bitmap blocks hold two bits for each block: counts 0 to 2, or 3 for "see the overflow tree",
 * which maps a block to its 32-bit count. An index has an entry for each bitmap. The metadata
 * map's index is one block; a data map's is a btree keyed by bitmap number.
 */
#pragma once

#include "pdata/block.h"

enum {
	LM_BITMAP_HEADER_BYTES = 16,
	LM_BITMAP_BYTES = LM_BLOCK_SIZE - LM_BITMAP_HEADER_BYTES,
	LM_BITMAP_ENTRIES = LM_BITMAP_BYTES * 4,
	LM_BITMAP_OVERFLOW = 3,
	LM_INDEX_HEADER_BYTES = 16,
	LM_INDEX_ENTRY_BYTES = 16,
	LM_OVERFLOW_VALUE_BYTES = 4,
	LM_SPACE_MAP_ROOT_BYTES = 128,
};

extern const struct lm_block_type lm_bitmap_type;
extern const struct lm_block_type lm_index_type;

struct lm_map_root {
	uint64_t nr_blocks, nr_allocated;
	lm_block_t index, overflow;
};

struct lm_map_root lm_map_root_decode(const uint8_t *from);
void lm_map_root_encode(const struct lm_map_root *root, uint8_t *to);

struct lm_index_entry {
	lm_block_t bitmap;
	uint32_t nr_free; /* of LM_BITMAP_ENTRIES, even where the map ends sooner */
	uint32_t none_free_before;
};

struct lm_index_entry lm_index_entry_decode(const uint8_t *from);
void lm_index_entry_encode(const struct lm_index_entry *entry, uint8_t *to);

/* The high bit of a count is stored in the lower position. */
static inline unsigned lm_bitmap_swap_bits(unsigned pair)
{
	return (pair & 1) << 1 | (pair >> 1 & 1);
}

/* "entries" is what follows a bitmap's header. */
static inline unsigned lm_bitmap_get(const uint8_t *entries, uint32_t index)
{
	return lm_bitmap_swap_bits(entries[index / 4] >> index % 4 * 2);
}

static inline void lm_bitmap_set(uint8_t *entries, uint32_t index, unsigned value)
{
	unsigned shift = index % 4 * 2;

	entries[index / 4] &= ~(3U << shift);
	entries[index / 4] |= lm_bitmap_swap_bits(value) << shift;
}

uint32_t lm_bitmap_count_free(const uint8_t *entries);

/*
 * The first entry from start on that is 0 in both arrays, or LM_BITMAP_ENTRIES. Either may be NULL
 * for all zeros.
 */
uint32_t lm_bitmap_find_free(const uint8_t *entries, const uint8_t *more_entries, uint32_t start);
