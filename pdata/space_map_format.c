#include "pdata/space_map_format.h"

enum {
	ENTRIES_PER_WORD = 32,
	WORDS = LM_BITMAP_ENTRIES / ENTRIES_PER_WORD
};

const struct lm_block_type lm_bitmap_type = {
	.name = "space map bitmap",
	.checksum_salt = 240779,
	.address_offset = 8,
};

const struct lm_block_type lm_index_type = {
	.name = "space map index",
	.checksum_salt = 160478,
	.address_offset = 8,
};

struct lm_map_root lm_map_root_decode(const uint8_t *from)
{
	return (struct lm_map_root){
		.nr_blocks = lm_get_le64(from),
		.nr_allocated = lm_get_le64(from + 8),
		.index = lm_get_le64(from + 16),
		.overflow = lm_get_le64(from + 24),
	};
}

void lm_map_root_encode(const struct lm_map_root *root, uint8_t *to)
{
	lm_put_le64(to, root->nr_blocks);
	lm_put_le64(to + 8, root->nr_allocated);
	lm_put_le64(to + 16, root->index);
	lm_put_le64(to + 24, root->overflow);
}

struct lm_index_entry lm_index_entry_decode(const uint8_t *from)
{
	return (struct lm_index_entry){
		.bitmap = lm_get_le64(from),
		.nr_free = lm_get_le32(from + 8),
		.none_free_before = lm_get_le32(from + 12),
	};
}

void lm_index_entry_encode(const struct lm_index_entry *entry, uint8_t *to)
{
	lm_put_le64(to, entry->bitmap);
	lm_put_le32(to + 8, entry->nr_free);
	lm_put_le32(to + 12, entry->none_free_before);
}

/* Has the lower bit of each pair set where that entry is 0. */
static uint64_t free_bits(const uint8_t *entries, size_t word_index)
{
	uint64_t word = entries ? lm_get_le64(entries + word_index * sizeof(word)) : 0;

	return ~(word | word >> 1) & UINT64_C(0x5555555555555555);
}

uint32_t lm_bitmap_count_free(const uint8_t *entries)
{
	uint32_t count = 0;

	for (size_t i = 0; i < WORDS; i++)
		count += __builtin_popcountll(free_bits(entries, i));
	return count;
}

uint32_t lm_bitmap_find_free(const uint8_t *entries, const uint8_t *more_entries, uint32_t start)
{
	uint64_t wanted = UINT64_MAX << start % ENTRIES_PER_WORD * 2;

	for (uint32_t i = start / ENTRIES_PER_WORD; i < WORDS; i++, wanted = UINT64_MAX) {
		uint64_t found = free_bits(entries, i) & free_bits(more_entries, i) & wanted;

		if (found)
			return i * ENTRIES_PER_WORD + __builtin_ctzll(found) / 2;
	}
	return LM_BITMAP_ENTRIES;
}
