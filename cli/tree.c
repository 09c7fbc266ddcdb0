#include "cli/tree.h"

#include <string.h>

/* Snapshots of snapshots can form a long chain, which would push the columns off the screen. */
#define MAX_DRAWN_DEPTH 8

struct tree {
	const struct lm_tree_style *style;
	json_t *unplaced; /* rows by name */
	json_t *children; /* arrays of names, by their parent's */
	json_t *arranged;
};

struct place {
	const char *name;
	unsigned depth;
	char *drawing;	/* in front of the name */
	char *for_rest; /* in front of its children's branches */
};

static void push_children(const struct tree *tree, const struct place *parent, GArray *stack)
{
	const json_t *names = json_object_get(tree->children, parent->name);
	const struct lm_tree_style *style = tree->style;
	size_t count = json_array_size(names);

	for (size_t i = count; i-- > 0;) {
		bool is_last = i + 1 == count;
		const char *step = is_last ? style->gap : style->trunk;
		struct place child = {
			.name = json_string_value(json_array_get(names, i)),
			.depth = parent->depth + 1,
			.drawing = g_strconcat(parent->for_rest,
					       is_last ? style->last_branch : style->branch, NULL),
			.for_rest =
				g_strconcat(parent->for_rest,
					    parent->depth + 1 < MAX_DRAWN_DEPTH ? step : "", NULL),
		};

		g_array_append_val(stack, child);
	}
}

static void place_family(struct tree *tree, const char *root)
{
	g_autoptr(GArray) stack = g_array_new(false, false, sizeof(struct place));
	struct place place = { root, 0, g_strdup(""), g_strdup("") };

	g_array_append_val(stack, place);
	while (stack->len > 0) {
		place = g_array_index(stack, struct place, stack->len - 1);
		g_array_set_size(stack, stack->len - 1);

		json_t *row = json_copy(json_object_get(tree->unplaced, place.name));
		if (row) {
			json_object_set_new(row, "name",
					    json_sprintf("%s%s", place.drawing, place.name));
			json_array_append_new(tree->arranged, row);
			json_object_del(tree->unplaced, place.name);
			push_children(tree, &place, stack);
		}
		g_free(place.drawing);
		g_free(place.for_rest);
	}
}

/* Returns the name of the root that this row brings, or NULL. */
static const char *link_to_parent(struct tree *tree, const json_t *row, const char *parent,
				  bool has_headings)
{
	bool is_orphan = !parent || !json_object_get(tree->unplaced, parent);

	if (is_orphan && (!parent || !has_headings))
		return lm_json_text(row, "name");
	if (is_orphan)
		json_object_set_new(tree->unplaced, parent, json_pack("{ss}", "name", parent));
	if (!json_object_get(tree->children, parent))
		json_object_set_new(tree->children, parent, json_array());
	json_array_append(json_object_get(tree->children, parent), json_object_get(row, "name"));
	return is_orphan ? parent : NULL;
}

json_t *lm_tree_arrange(const json_t *rows, const char *parent_key,
			const struct lm_tree_style *style, bool has_headings)
{
	g_autoptr(json_t) unplaced = json_object();
	g_autoptr(json_t) children = json_object();
	g_autoptr(GPtrArray) roots = g_ptr_array_new();
	struct tree tree = { style, unplaced, children, json_array() };
	json_t *row;
	size_t i;

	json_array_foreach(rows, i, row)
		json_object_set(unplaced, lm_json_text(row, "name"), row);
	json_array_foreach(rows, i, row) {
		const char *root =
			link_to_parent(&tree, row, lm_json_text(row, parent_key), has_headings);

		if (root)
			g_ptr_array_add(roots, (void *)root);
	}
	for (i = 0; i < roots->len; i++)
		place_family(&tree, roots->pdata[i]);
	/* Parents that form a ring have no root, but must not go missing. */
	json_array_foreach(rows, i, row)
		place_family(&tree, lm_json_text(row, "name"));
	return tree.arranged;
}
