/*
 * Checks btrees. Each node is walked once, however many trees share it. What the walk learned is
 * kept, so that every other pointer to the node can be checked against it too.
 */
#include "pdata/check_private.h"
#include "pdata/node.h"

enum {
	MAX_DAMAGED_RANGES = 1 << 20
};

enum outcome {
	WALKING,
	WALKED,
	UNREADABLE
};

struct subtree {
	uint64_t nr_entries;
	uint64_t lowest_key, highest_key;
	uint32_t first_damage, nr_damage; /* in check->damage */
	uint16_t value_size;
	uint8_t height; /* 1 for a leaf; 0 if no leaf could be read */
	uint8_t outcome;
};

struct walk {
	struct lm_check *check;
	const struct lm_tree_check *tree;
};

/* A pointer to a node, and the keys that may lie beneath it. */
struct pointer {
	lm_block_t address;
	uint64_t first, end;
	unsigned depth;
};

static void report(const struct walk *walk, enum lm_severity severity, lm_block_t address,
		   const char *fault)
{
	lm_findings_add(walk->check->findings, severity, "%s: node %" PRIu64 " %s",
			walk->tree->name, address, fault);
}

static void note_damage(const struct walk *walk, uint64_t first, uint64_t end)
{
	struct key_range range = { first, end, walk->check->nesting };

	if (walk->check->damage->len >= MAX_DAMAGED_RANGES)
		return;
	g_array_append_val(walk->check->damage, range);
	if (walk->tree->damaged)
		walk->tree->damaged(walk->tree->context, first, end);
}

static void repeat_damage(const struct walk *walk, const struct subtree *subtree,
			  const struct pointer *at)
{
	for (uint32_t i = 0; i < subtree->nr_damage; i++) {
		struct key_range range = g_array_index(walk->check->damage, struct key_range,
						       subtree->first_damage + i);

		if (range.nesting == walk->check->nesting && range.first < at->end)
			note_damage(walk, MAX(range.first, at->first), MIN(range.end, at->end));
	}
}

static void check_shape(const struct walk *walk, const uint8_t *node, const struct pointer *at)
{
	uint32_t count = lm_node_count(node);

	if (lm_node_capacity(node) != lm_node_standard_capacity(lm_node_value_size(node)))
		report(walk, LM_FOUND_WARNING, at->address, "has an unusual capacity");
	if (at->depth > 0 && count == 0)
		report(walk, LM_FOUND_ERROR, at->address, "is empty");
	else if (at->depth > 0 && count < lm_node_min_count(node))
		report(walk, LM_FOUND_WARNING, at->address, "is less than a third full");
	else if (count == 1 && !lm_node_is_leaf(node))
		report(walk, LM_FOUND_WARNING, at->address, "is a root with a single child");
}

static void walk_leaf(const struct walk *walk, uint8_t *node, struct subtree *subtree)
{
	subtree->height = 1;
	subtree->nr_entries = lm_node_count(node);
	for (uint32_t i = 0; walk->tree->visit && i < lm_node_count(node); i++)
		walk->tree->visit(walk->tree->context, lm_node_key(node, i),
				  lm_node_value(node, i));
}

static const struct subtree *follow(const struct walk *walk, const struct pointer *at);

static void walk_children(const struct walk *walk, uint8_t *node, const struct pointer *at,
			  struct subtree *subtree)
{
	for (uint32_t i = 0, count = lm_node_count(node); i < count; i++) {
		struct pointer pointer = {
			.address = lm_node_child(node, i),
			.first = lm_node_key(node, i),
			.end = i + 1 < count ? lm_node_key(node, i + 1) : at->end,
			.depth = at->depth + 1,
		};

		if (!g_hash_table_contains(walk->check->subtrees,
					   GSIZE_TO_POINTER(pointer.address)))
			lm_node_prefetch_children(walk->check->cache, node, i);

		const struct subtree *child = follow(walk, &pointer);
		if (!child || child->height == 0)
			continue;
		if (subtree->height != 0 && subtree->height != child->height + 1)
			report(walk, LM_FOUND_ERROR, at->address, "has leaves at different depths");
		subtree->height = child->height + 1;
		subtree->nr_entries += child->nr_entries;
		subtree->highest_key = MAX(subtree->highest_key, child->highest_key);
	}
}

static enum outcome walk_node(const struct walk *walk, const struct pointer *at,
			      struct subtree *subtree)
{
	bool is_first_visit;
	g_autoptr(lm_page_t) page =
		lm_check_block(walk->check, at->address, &lm_node_type, &is_first_visit);
	if (!page)
		return UNREADABLE;

	uint8_t *node = page->data;
	if (lm_node_is_leaf(node) && lm_node_value_size(node) != walk->tree->value_size) {
		report(walk, LM_FOUND_ERROR, at->address, "has values of the wrong size");
		return UNREADABLE;
	}

	uint32_t count = lm_node_count(node);
	check_shape(walk, node, at);
	subtree->lowest_key = count ? lm_node_key(node, 0) : UINT64_MAX;
	subtree->highest_key = count ? lm_node_key(node, count - 1) : 0;
	subtree->first_damage = walk->check->damage->len;
	if (lm_node_is_leaf(node))
		walk_leaf(walk, node, subtree);
	else
		walk_children(walk, node, at, subtree);
	subtree->nr_damage = walk->check->damage->len - subtree->first_damage;
	return WALKED;
}

static const struct subtree *visit_first(const struct walk *walk, const struct pointer *at)
{
	if (at->depth >= LM_BTREE_MAX_DEPTH) {
		report(walk, LM_FOUND_ERROR, at->address, "lies too deep");
		return NULL;
	}

	struct subtree *subtree = g_new0(struct subtree, 1);
	g_hash_table_insert(walk->check->subtrees, GSIZE_TO_POINTER(at->address), subtree);
	subtree->value_size = walk->tree->value_size;
	subtree->outcome = walk_node(walk, at, subtree);
	return subtree->outcome == WALKED ? subtree : NULL;
}

static const struct subtree *visit_again(const struct walk *walk, const struct pointer *at,
					 const struct subtree *subtree)
{
	lm_tally_add(walk->check->tally, at->address);
	if (subtree->outcome == UNREADABLE)
		return NULL;
	if (subtree->outcome == WALKING || subtree->value_size != walk->tree->value_size) {
		report(walk, LM_FOUND_ERROR, at->address,
		       subtree->outcome == WALKING ? "lies beneath itself"
						   : "belongs to another kind of tree");
		return NULL;
	}
	repeat_damage(walk, subtree, at);
	return subtree;
}

/* Returns NULL if nothing beneath the pointer can be trusted. */
static const struct subtree *follow(const struct walk *walk, const struct pointer *at)
{
	const struct subtree *known =
		g_hash_table_lookup(walk->check->subtrees, GSIZE_TO_POINTER(at->address));
	const struct subtree *subtree =
		known ? visit_again(walk, at, known) : visit_first(walk, at);

	if (subtree && (subtree->lowest_key < at->first ||
			(at->end != UINT64_MAX && subtree->highest_key >= at->end))) {
		report(walk, LM_FOUND_ERROR, at->address, "has keys outside its parent's range");
		subtree = NULL;
	}
	if (!subtree) {
		walk->check->is_incomplete = true;
		note_damage(walk, at->first, at->end);
	}
	return subtree;
}

uint64_t lm_check_tree(struct lm_check *check, const struct lm_tree_check *tree, lm_block_t root)
{
	struct walk walk = { check, tree };

	check->nesting++;
	const struct subtree *subtree =
		follow(&walk, &(struct pointer){ .address = root, .end = UINT64_MAX });
	check->nesting--;
	return subtree ? subtree->nr_entries : 0;
}
