/*
 * Visiting whole btrees, in key order. The trees must not change meanwhile: hold the lock, or walk
 * the roots of a view. Both calls yield now and then, and stop at the first error of a callback.
 */
#pragma once

#include "pdata/txn.h"

struct lm_btree_source {
	struct lm_cache *cache;
	uint32_t value_size;
	const struct lm_view *view; /* optional; once it is cancelled, a walk gives -ECANCELED */
};

struct lm_btree_visitor {
	/* Optional. Returns 1 to visit a node and all beneath it, 0 to pass it by, or an error. */
	int (*enter)(void *context, lm_block_t address);
	int (*entry)(void *context, uint64_t key, const uint8_t *value); /* optional */
	void *context;
};

LM_MUST_CHECK int lm_btree_walk(const struct lm_btree_source *source, lm_block_t root,
				const struct lm_btree_visitor *visitor);

/*
 * Visits the keys of two trees side by side, passing by the subtrees they share. A value is NULL
 * where that tree lacks the key. The two may be equal.
 */
LM_MUST_CHECK int lm_btree_compare(const struct lm_btree_source *source, lm_block_t root_a,
				   lm_block_t root_b,
				   int (*visit)(void *context, uint64_t key, const uint8_t *value_a,
						const uint8_t *value_b),
				   void *context);
