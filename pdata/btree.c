/* Looking things up in a btree, and its birth and death. Changes are in btree_update.c. */
#include "pdata/btree.h"

#include "pdata/node.h"

int lm_btree_create(const struct lm_btree *tree, lm_block_t *root)
{
	g_autoptr(lm_page_t) page = NULL;
	int r = lm_txn_new_block(tree->txn, &lm_node_type, &page);
	if (r < 0)
		return r;

	lm_node_init(page->data, LM_NODE_LEAF, tree->value_size);
	*root = page->address;
	return 0;
}

static int drop_node(const struct lm_btree *tree, lm_block_t address, unsigned depth);

static int drop_entries(const struct lm_btree *tree, lm_block_t address, unsigned depth)
{
	g_autoptr(lm_page_t) page = NULL;
	int r = lm_node_read(lm_txn_cache(tree->txn), address, tree->value_size, &page);

	for (uint32_t i = 0; r == 0 && i < lm_node_count(page->data); i++) {
		if (!lm_node_is_leaf(page->data))
			r = drop_node(tree, lm_node_child(page->data, i), depth + 1);
		else if (tree->unref_value)
			r = tree->unref_value(tree->context, lm_node_value(page->data, i));
	}
	return r;
}

static int drop_node(const struct lm_btree *tree, lm_block_t address, unsigned depth)
{
	uint32_t count = 0;

	if (depth >= LM_BTREE_MAX_DEPTH)
		return -EBADMSG;

	int r = lm_txn_count(tree->txn, address, &count);
	if (r == 0 && count == 1)
		r = drop_entries(tree, address, depth);
	return r < 0 ? r : lm_txn_unref(tree->txn, address);
}

int lm_btree_drop(const struct lm_btree *tree, lm_block_t root)
{
	return drop_node(tree, root, 0);
}

int lm_btree_find_leaf(const struct lm_btree *tree, lm_block_t root, uint64_t key,
		       struct lm_btree_leaf *leaf)
{
	struct lm_cache *cache = lm_txn_cache(tree->txn);
	lm_block_t address = root;

	*leaf = (struct lm_btree_leaf){ .end_key = UINT64_MAX };
	for (unsigned depth = 0; depth < LM_BTREE_MAX_DEPTH; depth++) {
		struct lm_page *page;
		int r = lm_node_read(cache, address, tree->value_size, &page);
		if (r < 0)
			return r;

		if (lm_node_is_leaf(page->data)) {
			leaf->page = page;
			leaf->index = lm_node_search(page->data, key);
			return 0;
		}

		uint32_t index = lm_node_child_index(page->data, key);
		if (index + 1 < lm_node_count(page->data))
			leaf->end_key = MIN(leaf->end_key, lm_node_key(page->data, index + 1));
		address = lm_node_child(page->data, index);
		lm_page_put(page);
	}
	return -EBADMSG;
}

static int take_entry(const struct lm_btree *tree, struct lm_page *page, uint32_t index,
		      uint64_t *key, void *value)
{
	int r = -ENODATA;

	if (index < lm_node_count(page->data)) {
		*key = lm_node_key(page->data, index);
		memcpy(value, lm_node_value(page->data, index), tree->value_size);
		r = 0;
	}
	lm_page_put(page);
	return r;
}

int lm_btree_lookup(const struct lm_btree *tree, lm_block_t root, uint64_t key, void *value)
{
	struct lm_btree_leaf leaf;
	int r = lm_btree_find_leaf(tree, root, key, &leaf);
	if (r < 0)
		return r;

	const uint8_t *node = leaf.page->data;
	bool is_present = leaf.index < lm_node_count(node) && lm_node_key(node, leaf.index) == key;
	return take_entry(tree, leaf.page, is_present ? leaf.index : UINT32_MAX, &key, value);
}

int lm_btree_next(const struct lm_btree *tree, lm_block_t root, uint64_t *key, void *value)
{
	struct lm_btree_leaf leaf = { .end_key = *key };
	int r;

	do {
		r = lm_btree_find_leaf(tree, root, leaf.end_key, &leaf);
		if (r < 0)
			return r;
		r = take_entry(tree, leaf.page, leaf.index, key, value);
	} while (r == -ENODATA && leaf.end_key != UINT64_MAX);
	return r;
}

int lm_btree_last(const struct lm_btree *tree, lm_block_t root, uint64_t *key, void *value)
{
	struct lm_btree_leaf leaf;
	int r = lm_btree_find_leaf(tree, root, UINT64_MAX, &leaf);
	if (r < 0)
		return r;

	uint32_t count = lm_node_count(leaf.page->data);
	return take_entry(tree, leaf.page, count > 0 ? count - 1 : UINT32_MAX, key, value);
}
