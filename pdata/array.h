/*
 * Copy-on-write arrays of values of one size: a btree that maps 0, 1, 2 ... to blocks of values.
 *
 * An array is named by its root, and its owner keeps its length. Copying one is lm_txn_ref() of its
 * root. Values hold no references, and are passed as they lie on disk. Every call may yield; txn.h
 * has the rules for locks and failures. An element that is missing is damage, and gives -EBADMSG.
 */
#pragma once

#include "pdata/check.h"

/* The bytes of values that one block holds. */
#define LM_ARRAY_BLOCK_BYTES 4072

/* Describes a kind of array; it serves any number of roots. */
struct lm_array {
	struct lm_txn *txn;
	uint32_t value_size;
};

/* An array of length zeroed values. */
LM_MUST_CHECK int lm_array_create(const struct lm_array *array, uint64_t length, lm_block_t *root);
LM_MUST_CHECK int lm_array_drop(const struct lm_array *array, lm_block_t root);

/* The values that it gains are zeroed. */
LM_MUST_CHECK int lm_array_resize(const struct lm_array *array, lm_block_t *root, uint64_t length,
				  uint64_t new_length);

LM_MUST_CHECK int lm_array_read(const struct lm_array *array, lm_block_t root, uint64_t first,
				uint64_t count, void *values);

/* For a walk that comes to each block in turn and is now at index: starts reading those ahead. */
void lm_array_read_ahead(const struct lm_array *array, lm_block_t root, uint64_t index);

/* Blocks that hold these values already are left alone. */
LM_MUST_CHECK int lm_array_write(const struct lm_array *array, lm_block_t *root, uint64_t first,
				 uint64_t count, const void *values);

/* The most metadata blocks that an array takes, with its tree. */
uint64_t lm_array_blocks_needed(uint32_t value_size, uint64_t length);

struct lm_array_check {
	const char *name; /* for messages */
	uint32_t value_size;
	uint64_t length;
	/* Optional. Called once for each distinct block, with the index of its first value. */
	void (*visit)(void *context, uint64_t first, const uint8_t *values, uint32_t count);
	void *context;
	struct lm_findings *findings; /* those of the check */
};

/* Counts one pointer to an array and checks it. */
void lm_check_array(struct lm_check *check, const struct lm_array_check *array, lm_block_t root);
