/*
 * Bitsets on disk: arrays of 64-bit words, under the rules of array.h. The owner keeps the number
 * of bits.
 */
#pragma once

#include "pdata/array.h"
#include "pdata/bits.h"

/* The bits that one metadata block holds. */
#define LM_BITSET_BLOCK_BITS (UINT64_C(8) * LM_ARRAY_BLOCK_BYTES)

/* A bitset of count bits that are all 0. */
LM_MUST_CHECK int lm_bitset_create(struct lm_txn *txn, uint64_t count, lm_block_t *root);
LM_MUST_CHECK int lm_bitset_drop(struct lm_txn *txn, lm_block_t root);

/* Sets the bits in [first, end). */
LM_MUST_CHECK int lm_bitset_set(struct lm_txn *txn, lm_block_t *root, uint64_t first, uint64_t end);

/*
 * ORs the bits in [first, end) into a bitmap that has room for them, where first, a multiple of
 * LM_WORD_BITS, becomes bit 0.
 */
LM_MUST_CHECK int lm_bitset_load(struct lm_txn *txn, lm_block_t root, uint64_t first, uint64_t end,
				 struct lm_bits *into);

/* Makes the nth block of a bitset equal to the same part of a bitmap of the same length. */
LM_MUST_CHECK int lm_bitset_store_block(struct lm_txn *txn, lm_block_t *root, uint64_t nth,
					const struct lm_bits *from);

/* The most metadata blocks that a bitset takes, with its tree. */
uint64_t lm_bitset_blocks_needed(uint64_t count);

/* Counts one pointer to a bitset and checks it. findings are those of the check. */
void lm_check_bitset(struct lm_check *check, const char *name, lm_block_t root, uint64_t count,
		     struct lm_findings *findings);
