/*
 * One btree node, as it lies on disk:
 *
 *	 0  checksum	 8  own address	  16  entries in use	24  size of a value
 *	 4  kind			  20  capacity		32  keys, then values
 *
 * There is room for "capacity" keys before the first value. An internal node has a key for each
 * child: no key beneath the child is lower, and none reaches the next child's.
 */
#pragma once

#include "pdata/cache.h"

#define LM_BTREE_MAX_DEPTH 16

enum lm_node_kind {
	LM_NODE_INTERNAL = 1,
	LM_NODE_LEAF = 2
};

extern const struct lm_block_type lm_node_type;

static inline bool lm_node_is_leaf(const uint8_t *node)
{
	return lm_get_le32(node + 4) == LM_NODE_LEAF;
}

static inline uint32_t lm_node_count(const uint8_t *node)
{
	return lm_get_le32(node + 16);
}

static inline uint32_t lm_node_capacity(const uint8_t *node)
{
	return lm_get_le32(node + 20);
}

static inline uint32_t lm_node_value_size(const uint8_t *node)
{
	return lm_get_le32(node + 24);
}

static inline size_t lm_node_key_offset(uint32_t index)
{
	return 32 + sizeof(uint64_t) * index;
}

static inline uint64_t lm_node_key(const uint8_t *node, uint32_t index)
{
	return lm_get_le64(node + lm_node_key_offset(index));
}

static inline void lm_node_set_key(uint8_t *node, uint32_t index, uint64_t key)
{
	lm_put_le64(node + lm_node_key_offset(index), key);
}

static inline uint8_t *lm_node_value(uint8_t *node, uint32_t index)
{
	return node + lm_node_key_offset(lm_node_capacity(node)) +
	       (size_t)lm_node_value_size(node) * index;
}

static inline lm_block_t lm_node_child(uint8_t *node, uint32_t index)
{
	return lm_get_le64(lm_node_value(node, index));
}

/* The fewest entries that a node other than the root should have. */
static inline uint32_t lm_node_min_count(const uint8_t *node)
{
	return lm_node_capacity(node) / 3;
}

/* The capacity that the kernel gives a node, and so do we. */
uint32_t lm_node_standard_capacity(uint32_t value_size);

/* Reads a node of a tree whose leaves have this value size. May yield. */
LM_MUST_CHECK int lm_node_read(struct lm_cache *cache, lm_block_t address, uint32_t value_size,
			       struct lm_page **page);

/* Prefetches the children of an internal node from index on, as far as the cache will go. */
void lm_node_prefetch_children(struct lm_cache *cache, uint8_t *node, uint32_t index);

/* The number of keys below key, which is where it is or would go. */
uint32_t lm_node_search(const uint8_t *node, uint64_t key);

/* The child that answers for key; the first one if key is below them all. */
uint32_t lm_node_child_index(const uint8_t *node, uint64_t key);

void lm_node_init(uint8_t *node, enum lm_node_kind kind, uint32_t value_size);

/* Gives a node from elsewhere the standard capacity, so that it fits with its siblings. */
void lm_node_standardise(uint8_t *node);

/* The caller sees to it that there is room. None of these changes a reference count. */
void lm_node_insert(uint8_t *node, uint32_t index, uint64_t key, const void *value);
void lm_node_remove(uint8_t *node, uint32_t index, uint32_t count);

/* Moves entries across the boundary between two siblings until the left has left_count. */
void lm_node_share(uint8_t *left, uint8_t *right, uint32_t left_count);
