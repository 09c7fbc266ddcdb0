/*
 * Copy-on-write B+trees with 64-bit keys and values of one size.
 *
 * A tree is named by its root block, which a change replaces. Copying a tree is lm_txn_ref() of
 * its root. Every call may yield; txn.h has the rules for locks and failures. A damaged node gives
 * -EBADMSG. Values are passed as they lie on disk: little-endian and unaligned.
 */
#pragma once

#include "pdata/txn.h"

/* Describes a kind of tree; it serves any number of roots. */
struct lm_btree {
	struct lm_txn *txn;
	uint32_t value_size;
	/* For values that hold references: take one more, and drop one. */
	int (*ref_value)(void *context, const uint8_t *value);
	int (*unref_value)(void *context, const uint8_t *value);
	void *context;
};

LM_MUST_CHECK int lm_btree_create(const struct lm_btree *tree, lm_block_t *root);

/* Drops one reference to the tree, and with the last one all that only it points to. */
LM_MUST_CHECK int lm_btree_drop(const struct lm_btree *tree, lm_block_t root);

/* -ENODATA if the key is absent. */
LM_MUST_CHECK int lm_btree_lookup(const struct lm_btree *tree, lm_block_t root, uint64_t key,
				  void *value);

/* The lowest entry at or above *key, and the highest entry of all. -ENODATA if there is none. */
LM_MUST_CHECK int lm_btree_next(const struct lm_btree *tree, lm_block_t root, uint64_t *key,
				void *value);
LM_MUST_CHECK int lm_btree_last(const struct lm_btree *tree, lm_block_t root, uint64_t *key,
				void *value);

/* The leaf that answers for a key, for looking at its neighbours too. See node.h. */
struct lm_btree_leaf {
	struct lm_page *page; /* the caller puts it */
	uint32_t index;	      /* of the first entry at or above the key; may be the entry count */
	uint64_t end_key;     /* later leaves start here; UINT64_MAX if there is none */
};

LM_MUST_CHECK int lm_btree_find_leaf(const struct lm_btree *tree, lm_block_t root, uint64_t key,
				     struct lm_btree_leaf *leaf);

/*
 * Maps key to a copy of *value, taking over the caller's reference, and drops the value it
 * replaces. is_new, if not NULL, tells whether the key was absent.
 */
LM_MUST_CHECK int lm_btree_insert(const struct lm_btree *tree, lm_block_t *root, uint64_t key,
				  const void *value, bool *is_new);

/*
 * Makes the path to an existing key writable and points *slot at its value, inside *leaf, which
 * the caller puts. This is how to change what a value points to: only now does its count tell
 * whether it is shared. -ENODATA if the key is absent, which is no reason to abort.
 */
LM_MUST_CHECK int lm_btree_edit(const struct lm_btree *tree, lm_block_t *root, uint64_t key,
				struct lm_page **leaf, uint8_t **slot);

/* Removes a key and drops its value. -ENODATA if it is absent, and then nothing has changed. */
LM_MUST_CHECK int lm_btree_remove(const struct lm_btree *tree, lm_block_t *root, uint64_t key);

/*
 * One bounded step of removing the keys in [*first, end): those of one leaf. Advances *first, and
 * sets *removed to the number of entries that went.
 */
LM_MUST_CHECK int lm_btree_remove_some(const struct lm_btree *tree, lm_block_t *root,
				       uint64_t *first, uint64_t end, uint32_t *removed);
