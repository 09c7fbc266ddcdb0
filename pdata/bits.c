#include "pdata/bits.h"

#include <string.h>

int lm_bits_init(struct lm_bits *bits, uint64_t count)
{
	bits->words = g_try_new0(uint64_t, MAX(lm_bits_word_count(count), 1));
	bits->count = bits->words ? count : 0;
	return bits->words ? 0 : -ENOMEM;
}

void lm_bits_free(struct lm_bits *bits)
{
	g_clear_pointer(&bits->words, g_free);
	bits->count = 0;
}

/* The bits of a range that lie in its first word. Moves *first past them. */
static uint64_t take_mask(uint64_t *first, uint64_t end)
{
	uint64_t shift = *first % LM_WORD_BITS;
	uint64_t width = MIN(end - *first, LM_WORD_BITS - shift);

	*first += width;
	return UINT64_MAX >> (LM_WORD_BITS - width) << shift;
}

uint64_t lm_bits_set(struct lm_bits *bits, uint64_t first, uint64_t end)
{
	uint64_t gained = 0;

	while (first < end) {
		uint64_t *word = &bits->words[first / LM_WORD_BITS];
		uint64_t mask = take_mask(&first, end);

		gained += (uint64_t)__builtin_popcountll(mask & ~*word);
		*word |= mask;
	}
	return gained;
}

void lm_bits_clear(struct lm_bits *bits, uint64_t first, uint64_t end)
{
	while (first < end) {
		uint64_t *word = &bits->words[first / LM_WORD_BITS];

		*word &= ~take_mask(&first, end);
	}
}

void lm_bits_clear_all(struct lm_bits *bits)
{
	if (bits->words)
		memset(bits->words, 0, lm_bits_word_count(bits->count) * sizeof(uint64_t));
}

uint64_t lm_bits_find(const struct lm_bits *bits, bool value, uint64_t first, uint64_t end)
{
	while (first < end) {
		uint64_t word = bits->words[first / LM_WORD_BITS];
		uint64_t matches = (value ? word : ~word) >> (first % LM_WORD_BITS);

		if (matches)
			return MIN(first + (uint64_t)__builtin_ctzll(matches), end);
		first = lm_round_down(first, LM_WORD_BITS) + LM_WORD_BITS;
	}
	return end;
}

uint64_t lm_bits_count_set(const struct lm_bits *bits)
{
	uint64_t count = 0;

	for (uint64_t i = 0; i < lm_bits_word_count(bits->count); i++)
		count += (uint64_t)__builtin_popcountll(bits->words[i]);
	return count;
}
