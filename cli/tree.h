/* Puts rows in the order of a tree: each beneath the row that it names as its parent. */
#pragma once

#include "control/catalogue.h"

/* What a tree is drawn with. All four are equally wide. */
struct lm_tree_style {
	const char *branch, *last_branch, *trunk, *gap;
};

/*
 * A new array of copies of the rows, each with the drawing in front of its "name". With headings,
 * a parent that is no row itself becomes one that has only a name.
 */
json_t *lm_tree_arrange(const json_t *rows, const char *parent_key,
			const struct lm_tree_style *style, bool has_headings);
