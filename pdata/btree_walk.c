#include "pdata/btree_walk.h"

#include "pdata/node.h"

enum {
	NODES_PER_TURN = 16
};

/* Points at a leaf's entry, or at a node that has not been entered. */
struct cursor {
	const struct lm_btree_source *source;
	lm_block_t root; /* 0 once it has been entered or passed */
	unsigned depth, nr_entered;
	struct {
		struct lm_page *page;
		uint32_t index;
	} stack[LM_BTREE_MAX_DEPTH];
};

struct item {
	bool is_end;
	uint64_t key;
	lm_block_t node;      /* for a node, nothing beneath which is below key */
	const uint8_t *value; /* for an entry; otherwise NULL */
};

static void close_cursor(struct cursor *cursor)
{
	while (cursor->depth > 0)
		lm_page_put(cursor->stack[--cursor->depth].page);
}

static struct item current(struct cursor *cursor)
{
	for (; cursor->depth > 0; lm_page_put(cursor->stack[--cursor->depth].page)) {
		uint8_t *node = cursor->stack[cursor->depth - 1].page->data;
		uint32_t index = cursor->stack[cursor->depth - 1].index;

		if (index == lm_node_count(node))
			continue;
		if (lm_node_is_leaf(node))
			return (struct item){ .key = lm_node_key(node, index),
					      .value = lm_node_value(node, index) };
		return (struct item){ .key = lm_node_key(node, index),
				      .node = lm_node_child(node, index) };
	}
	return (struct item){ .is_end = cursor->root == 0, .node = cursor->root };
}

static void pass(struct cursor *cursor)
{
	cursor->root = 0;
	if (cursor->depth > 0)
		cursor->stack[cursor->depth - 1].index++;
}

static int enter(struct cursor *cursor, lm_block_t address)
{
	const struct lm_btree_source *source = cursor->source;
	struct lm_page *page;

	if (++cursor->nr_entered % NODES_PER_TURN == 0)
		lm_co_yield();
	if (source->view && source->view->is_cancelled)
		return -ECANCELED;
	if (cursor->depth == LM_BTREE_MAX_DEPTH)
		return -EBADMSG;

	int r = lm_node_read(source->cache, address, source->value_size, &page);
	if (r < 0)
		return r;

	pass(cursor);
	cursor->stack[cursor->depth].page = page;
	cursor->stack[cursor->depth++].index = 0;
	return 0;
}

static int visit_item(struct cursor *cursor, struct item item,
		      const struct lm_btree_visitor *visitor)
{
	int r;

	if (item.value)
		r = visitor->entry ? visitor->entry(visitor->context, item.key, item.value) : 0;
	else
		r = visitor->enter ? visitor->enter(visitor->context, item.node) : 1;
	if (r > 0 && !item.value)
		return enter(cursor, item.node);
	pass(cursor);
	return MIN(r, 0);
}

int lm_btree_walk(const struct lm_btree_source *source, lm_block_t root,
		  const struct lm_btree_visitor *visitor)
{
	struct cursor cursor = { .source = source, .root = root };
	int r = root ? 0 : -EBADMSG;

	for (struct item item; r == 0 && !(item = current(&cursor)).is_end;)
		r = visit_item(&cursor, item, visitor);
	close_cursor(&cursor);
	return r;
}

static bool comes_first(struct item item, struct item other)
{
	return !item.is_end && (other.is_end || item.key <= other.key);
}

/* Whether the cursors stood at nodes, which are now passed or entered. *r gets any failure. */
static bool step_over_nodes(struct cursor cursors[2], const struct item items[2], int *r)
{
	if (items[0].node && items[0].node == items[1].node) {
		pass(&cursors[0]);
		pass(&cursors[1]);
		return true;
	}

	bool has_moved = false;
	for (int i = 0; i < 2 && *r == 0; i++) {
		if (!items[i].value && comes_first(items[i], items[!i])) {
			*r = enter(&cursors[i], items[i].node);
			has_moved = true;
		}
	}
	return has_moved;
}

int lm_btree_compare(const struct lm_btree_source *source, lm_block_t root_a, lm_block_t root_b,
		     int (*visit)(void *context, uint64_t key, const uint8_t *value_a,
				  const uint8_t *value_b),
		     void *context)
{
	struct cursor cursors[2] = { { .source = source, .root = root_a },
				     { .source = source, .root = root_b } };
	int r = root_a && root_b ? 0 : -EBADMSG;

	while (r == 0) {
		struct item items[2] = { current(&cursors[0]), current(&cursors[1]) };

		if (items[0].is_end && items[1].is_end)
			break;
		if (step_over_nodes(cursors, items, &r))
			continue;

		bool in_a = comes_first(items[0], items[1]), in_b = comes_first(items[1], items[0]);
		r = visit(context, items[!in_a].key, in_a ? items[0].value : NULL,
			  in_b ? items[1].value : NULL);
		if (in_a)
			pass(&cursors[0]);
		if (in_b)
			pass(&cursors[1]);
	}
	close_cursor(&cursors[0]);
	close_cursor(&cursors[1]);
	return r;
}
