/* Shared by space_map.c, which counts and allocates, and space_map_store.c, which does the I/O. */
#pragma once

#include "pdata/btree.h"
#include "pdata/space_map.h"
#include "pdata/space_map_format.h"

struct bitmap {
	lm_block_t address; /* 0 if it has never been stored */
	uint8_t *entries;   /* only while dirty; NULL otherwise, or while it is new and all zero */
	uint8_t *busy;	    /* laid out like entries, and NULL unless nr_busy is above 0 */
	uint16_t nr_free, nr_busy;
	bool is_dirty;
};

struct lm_space_map {
	struct lm_txn *txn;
	enum lm_map_kind kind;
	struct lm_map_root root;
	struct lm_btree overflow_tree;
	struct bitmap *bitmaps;
	size_t nr_bitmaps;
	uint64_t nr_busy;
	lm_block_t lowest_free; /* no block below this one is available */

	GArray *dirty;		      /* of size_t: bitmap numbers */
	GHashTable *overflow_changes; /* block to count; one below 3 leaves the tree */
	GArray *freed;		      /* of struct lm_run */
};

/* Brings a bitmap's entries into memory, for changing. */
LM_MUST_CHECK int lm_map_dirty_bitmap(struct lm_space_map *map, size_t number);
