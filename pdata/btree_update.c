/*
 * Changing a btree. Each change makes the path to its leaf writable from the root down, since a
 * node shows that it is shared only once its parent has been copied. Then it changes the leaf, and
 * mends overfull or underfull nodes from there upwards.
 */
#include "pdata/btree.h"
#include "pdata/node.h"

struct step {
	struct lm_page *page; /* writable */
	uint32_t index;	      /* of the entry that the path goes through */
};

struct path {
	const struct lm_btree *tree;
	lm_block_t root;
	unsigned length;
	struct step steps[LM_BTREE_MAX_DEPTH];
};

static int ref_entries(const struct lm_btree *tree, uint8_t *node)
{
	int r = 0;

	for (uint32_t i = 0; r == 0 && i < lm_node_count(node); i++) {
		if (!lm_node_is_leaf(node))
			r = lm_txn_ref(tree->txn, lm_node_child(node, i));
		else if (tree->ref_value)
			r = tree->ref_value(tree->context, lm_node_value(node, i));
	}
	return r;
}

static int shadow_node(const struct lm_btree *tree, lm_block_t address, struct lm_page **result)
{
	g_autoptr(lm_page_t) page = NULL;
	bool was_shared;
	int r = lm_txn_shadow(tree->txn, address, &lm_node_type, &page, &was_shared);
	if (r < 0)
		return r;
	if (lm_node_is_leaf(page->data) && lm_node_value_size(page->data) != tree->value_size)
		return -EBADMSG;

	lm_node_standardise(page->data);
	if (was_shared)
		r = ref_entries(tree, page->data);
	if (r == 0)
		*result = g_steal_pointer(&page);
	return r;
}

static bool path_holds(const struct path *path, lm_block_t address)
{
	for (unsigned i = 0; i < path->length; i++)
		if (path->steps[i].page->address == address)
			return true;
	return false;
}

static int shadow_child(struct path *path, uint8_t *parent, uint32_t index, struct lm_page **child)
{
	lm_block_t address = lm_node_child(parent, index);

	if (path_holds(path, address))
		return -EBADMSG;

	int r = shadow_node(path->tree, address, child);
	if (r == 0)
		lm_put_le64(lm_node_value(parent, index), (*child)->address);
	return r;
}

static struct step *last_step(struct path *path)
{
	return &path->steps[path->length - 1];
}

/* Follows key down to its leaf, or only to the parent of the node at stop_above, if not 0. */
static int open_path(struct path *path, uint64_t key, lm_block_t stop_above)
{
	struct lm_page *page;
	int r = shadow_node(path->tree, path->root, &page);
	if (r < 0)
		return r;

	path->root = page->address;
	for (;;) {
		uint8_t *node = page->data;
		bool is_leaf = lm_node_is_leaf(node);
		uint32_t index =
			is_leaf ? lm_node_search(node, key) : lm_node_child_index(node, key);

		path->steps[path->length++] = (struct step){ page, index };
		if (is_leaf || (stop_above && lm_node_child(node, index) == stop_above))
			return 0;
		if (path->length == LM_BTREE_MAX_DEPTH)
			return -EBADMSG;
		r = shadow_child(path, node, index, &page);
		if (r < 0)
			return r;
	}
}

/* Some kernels miscount when they meet a root with a single child, so none is left behind. */
static int tidy_root(struct path *path)
{
	struct lm_page *root = path->steps[0].page;

	if (root->address != path->root || lm_node_is_leaf(root->data) ||
	    lm_node_count(root->data) > 1)
		return 0;
	if (lm_node_count(root->data) == 0) {
		lm_node_init(root->data, LM_NODE_LEAF, path->tree->value_size);
		return 0;
	}
	path->root = lm_node_child(root->data, 0);
	return lm_txn_unref(path->tree->txn, root->address);
}

/* Ends a change whose result so far is r. */
static int close_path(struct path *path, int r, lm_block_t *root)
{
	if (r == 0)
		r = tidy_root(path);
	if (r == 0)
		*root = path->root;
	for (unsigned i = 0; i < path->length; i++)
		lm_page_put(path->steps[i].page);
	return r;
}

static int add_root(struct path *path, const struct lm_page *left, const struct lm_page *right)
{
	g_autoptr(lm_page_t) root = NULL;
	int r = lm_txn_new_block(path->tree->txn, &lm_node_type, &root);
	if (r < 0)
		return r;

	const struct lm_page *children[] = { left, right };
	lm_node_init(root->data, LM_NODE_INTERNAL, sizeof(lm_block_t));
	for (uint32_t i = 0; i < G_N_ELEMENTS(children); i++) {
		uint64_t pointer = htole64(children[i]->address);
		lm_node_insert(root->data, i, lm_node_key(children[i]->data, 0), &pointer);
	}
	path->root = root->address;
	return 0;
}

static void split_and_insert(uint8_t *left, uint8_t *right, uint32_t index, uint64_t key,
			     const void *value)
{
	uint32_t count = lm_node_count(left);
	/* Keys that arrive in order never return to the left node, so leave it as full as can be.
	 */
	uint32_t kept = index == count ? count - lm_node_min_count(left) : count / 2;

	lm_node_init(right, lm_node_is_leaf(left) ? LM_NODE_LEAF : LM_NODE_INTERNAL,
		     lm_node_value_size(left));
	lm_node_share(left, right, kept);
	if (index <= kept)
		lm_node_insert(left, index, key, value);
	else
		lm_node_insert(right, index - kept, key, value);
}

static int insert_at(struct path *path, unsigned level, uint32_t index, uint64_t key,
		     const void *value)
{
	struct lm_page *page = path->steps[level].page;

	if (lm_node_count(page->data) < lm_node_capacity(page->data)) {
		lm_node_insert(page->data, index, key, value);
		return 0;
	}

	g_autoptr(lm_page_t) right = NULL;
	int r = lm_txn_new_block(path->tree->txn, &lm_node_type, &right);
	if (r < 0)
		return r;

	split_and_insert(page->data, right->data, index, key, value);
	if (level == 0)
		return add_root(path, page, right);

	uint64_t pointer = htole64(right->address);
	return insert_at(path, level - 1, path->steps[level - 1].index + 1,
			 lm_node_key(right->data, 0), &pointer);
}

static bool step_is_at(const struct step *step, uint64_t key)
{
	return step->index < lm_node_count(step->page->data) &&
	       lm_node_key(step->page->data, step->index) == key;
}

static int unref_values(const struct lm_btree *tree, uint8_t *leaf, uint32_t index, uint32_t count)
{
	int r = 0;

	for (uint32_t i = 0; r == 0 && tree->unref_value && i < count; i++)
		r = tree->unref_value(tree->context, lm_node_value(leaf, index + i));
	return r;
}

static int insert_in_leaf(struct path *path, uint64_t key, const void *value, bool *is_new)
{
	struct step *leaf = last_step(path);

	*is_new = !step_is_at(leaf, key);
	if (!*is_new) {
		int r = unref_values(path->tree, leaf->page->data, leaf->index, 1);
		memcpy(lm_node_value(leaf->page->data, leaf->index), value, path->tree->value_size);
		return r;
	}

	for (struct step *step = path->steps; step != leaf; step++)
		if (key < lm_node_key(step->page->data, 0))
			lm_node_set_key(step->page->data, 0, key);
	return insert_at(path, path->length - 1, leaf->index, key, value);
}

int lm_btree_insert(const struct lm_btree *tree, lm_block_t *root, uint64_t key, const void *value,
		    bool *is_new)
{
	struct path path = { .tree = tree, .root = *root };
	bool ignored;
	int r = open_path(&path, key, 0);

	if (r == 0)
		r = insert_in_leaf(&path, key, value, is_new ? is_new : &ignored);
	return close_path(&path, r, root);
}

static int require_key(const struct lm_btree *tree, lm_block_t root, uint64_t key)
{
	struct lm_btree_leaf leaf;
	int r = lm_btree_find_leaf(tree, root, key, &leaf);
	if (r < 0)
		return r;

	r = step_is_at(&(struct step){ leaf.page, leaf.index }, key) ? 0 : -ENODATA;
	lm_page_put(leaf.page);
	return r;
}

int lm_btree_edit(const struct lm_btree *tree, lm_block_t *root, uint64_t key,
		  struct lm_page **leaf, uint8_t **slot)
{
	struct path path = { .tree = tree, .root = *root };
	int r = require_key(tree, *root, key);

	if (r == 0)
		r = open_path(&path, key, 0);
	if (r < 0)
		return close_path(&path, r, root);

	struct step last = *last_step(&path);
	r = lm_cache_read(lm_txn_cache(tree->txn), last.page->address, &lm_node_type, leaf);
	if (r < 0)
		return close_path(&path, r, root);

	*slot = lm_node_value(last.page->data, last.index);
	r = close_path(&path, 0, root);
	if (r < 0)
		g_clear_pointer(leaf, lm_page_put);
	return r;
}

/* Takes an emptied child out of its parent. Its entries have gone elsewhere, with their counts. */
static int remove_child(const struct lm_btree *tree, uint8_t *parent, uint32_t index)
{
	lm_block_t child = lm_node_child(parent, index);

	lm_node_remove(parent, index, 1);
	return lm_txn_unref(tree->txn, child);
}

static int merge_or_even_out(const struct lm_btree *tree, uint8_t *parent, uint32_t right_index,
			     uint8_t *left, uint8_t *right)
{
	uint32_t total = lm_node_count(left) + lm_node_count(right);

	if (lm_node_is_leaf(left) != lm_node_is_leaf(right))
		return -EBADMSG;
	if (total <= lm_node_capacity(left)) {
		lm_node_share(left, right, total);
		return remove_child(tree, parent, right_index);
	}
	lm_node_share(left, right, total / 2);
	lm_node_set_key(parent, right_index, lm_node_key(right, 0));
	return 0;
}

static bool is_damaged(const struct lm_btree *tree, lm_block_t address)
{
	g_autoptr(lm_page_t) page = NULL;

	return lm_node_read(lm_txn_cache(tree->txn), address, tree->value_size, &page) == -EBADMSG;
}

static int refill(struct path *path, unsigned level)
{
	uint8_t *node = path->steps[level].page->data, *parent = path->steps[level - 1].page->data;
	uint32_t index = path->steps[level - 1].index;

	if (lm_node_count(node) == 0)
		return remove_child(path->tree, parent, index);
	if (lm_node_count(node) >= lm_node_min_count(node) || lm_node_count(parent) == 1)
		return 0;

	/* An underfull node does no harm, whereas a failure would cost the whole transaction. */
	uint32_t sibling_index = index > 0 ? index - 1 : 1;
	if (is_damaged(path->tree, lm_node_child(parent, sibling_index)))
		return 0;

	g_autoptr(lm_page_t) sibling = NULL;
	int r = shadow_child(path, parent, sibling_index, &sibling);
	if (r < 0)
		return r;
	if (index > 0)
		return merge_or_even_out(path->tree, parent, index, sibling->data, node);
	return merge_or_even_out(path->tree, parent, 1, node, sibling->data);
}

/* The path ends in the leaf that loses count entries, or in the parent of one that loses all. */
static int remove_at_end_of_path(struct path *path, uint32_t count)
{
	struct step *last = last_step(path);
	uint8_t *node = last->page->data;
	int r;

	if (lm_node_is_leaf(node)) {
		if (last->index + count > lm_node_count(node))
			return -EBADMSG;
		r = unref_values(path->tree, node, last->index, count);
		lm_node_remove(node, last->index, count);
	} else {
		r = lm_btree_drop(path->tree, lm_node_child(node, last->index));
		lm_node_remove(node, last->index, 1);
	}
	for (unsigned level = path->length - 1; r == 0 && level > 0; level--)
		r = refill(path, level);
	return r;
}

int lm_btree_remove_some(const struct lm_btree *tree, lm_block_t *root, uint64_t *first,
			 uint64_t end, uint32_t *removed)
{
	struct lm_btree_leaf leaf;
	int r = lm_btree_find_leaf(tree, *root, *first, &leaf);
	if (r < 0)
		return r;

	uint32_t count = MAX(lm_node_search(leaf.page->data, end), leaf.index) - leaf.index;
	/* A leaf that goes whole is not copied first: if it is shared, it just loses a parent. */
	lm_block_t whole = count == lm_node_count(leaf.page->data) ? leaf.page->address : 0;
	lm_page_put(leaf.page);

	if (count > 0) {
		struct path path = { .tree = tree, .root = *root };

		r = open_path(&path, *first, whole);
		if (r == 0)
			r = remove_at_end_of_path(&path, count);
		r = close_path(&path, r, root);
	}
	if (r == 0) {
		*first = MIN(leaf.end_key, end);
		*removed = count;
	}
	return r;
}

int lm_btree_remove(const struct lm_btree *tree, lm_block_t *root, uint64_t key)
{
	struct path path = { .tree = tree, .root = *root };
	int r = require_key(tree, *root, key);

	if (r == 0)
		r = open_path(&path, key, 0);
	if (r == 0)
		r = remove_at_end_of_path(&path, 1);
	return close_path(&path, r, root);
}
