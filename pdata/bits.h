/* A bitmap in memory, with the bit order of the bitsets on disk. Ranges are [first, end). */
#pragma once

#include "io/base.h"

#define LM_WORD_BITS 64

typedef struct lm_bits {
	uint64_t *words; /* the spare bits of the last one are 0 */
	uint64_t count;
} lm_bits_t;

/* All bits start as 0. -ENOMEM if there is no room for them. */
LM_MUST_CHECK int lm_bits_init(struct lm_bits *bits, uint64_t count);

/* Leaves a bitmap of no bits, which is also what a zeroed struct is. */
void lm_bits_free(struct lm_bits *bits);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(lm_bits_t, lm_bits_free)

static inline uint64_t lm_bits_word_count(uint64_t count)
{
	return lm_div_round_up(count, LM_WORD_BITS);
}

static inline bool lm_bits_test(const struct lm_bits *bits, uint64_t index)
{
	return bits->words[index / LM_WORD_BITS] >> (index % LM_WORD_BITS) & 1;
}

/* Returns how many of them were 0 before. */
uint64_t lm_bits_set(struct lm_bits *bits, uint64_t first, uint64_t end);
void lm_bits_clear(struct lm_bits *bits, uint64_t first, uint64_t end);
void lm_bits_clear_all(struct lm_bits *bits);

/* The lowest bit of the range that has this value, or end if there is none. */
uint64_t lm_bits_find(const struct lm_bits *bits, bool value, uint64_t first, uint64_t end);

uint64_t lm_bits_count_set(const struct lm_bits *bits);
