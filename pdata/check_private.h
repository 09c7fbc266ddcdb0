/* Shared by the parts of the checker. */
#pragma once

#include <inttypes.h>

#include "pdata/check.h"
#include "pdata/space_map_format.h"

struct lm_check {
	struct lm_dev *dev;
	struct lm_cache *cache;
	const struct lm_view *view;
	struct lm_findings *findings;
	struct lm_map_root metadata_map;
	struct lm_tally *tally;
	/* Something could not be read, so the blocks it points to would all look leaked. */
	bool is_incomplete;
	unsigned nr_reads;

	GHashTable *subtrees; /* what check_tree.c knows of each node, by address */
	GArray *damage;	      /* of struct key_range */
	unsigned nesting;     /* of trees within the values of trees */
};

struct key_range {
	uint64_t first, end;
	unsigned nesting;
};

/* Reads a block without counting a pointer to it. Reports a failure, and returns NULL. */
struct lm_page *lm_check_read(struct lm_check *check, lm_block_t address,
			      const struct lm_block_type *type);

void lm_check_metadata_map(struct lm_check *check);

/* Whether nothing has been counted among the blocks of this bitmap. */
bool lm_tally_is_blank(const struct lm_tally *tally, size_t bitmap_number);
