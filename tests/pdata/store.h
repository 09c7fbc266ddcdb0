/* Metadata on a RAM disk, with a made-up superblock that has room for a data map and some roots. */
#pragma once

#include "pdata/btree.h"
#include "pdata/check.h"
#include "pdata/space_map.h"
#include "support/co_test.h"
#include "support/ram_disk.h"

enum {
	LM_STORE_METADATA_MAP = 64,
	LM_STORE_DATA_MAP = 192,
	LM_STORE_ROOTS = 8
};

typedef struct lm_store {
	struct lm_dev *disk;
	size_t cache_bytes;
	struct lm_txn *txn;
	struct lm_space_map *data_map;
	/* Its values start with the number of a data block, and hold a reference to it. */
	struct lm_btree tree;
	lm_block_t roots[LM_STORE_ROOTS]; /* 0 where there is no tree */
} lm_store_t;

struct lm_store *lm_store_new(uint64_t metadata_blocks, uint64_t data_blocks, uint32_t value_size,
			      size_t cache_bytes);
void lm_store_free(struct lm_store *store);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(lm_store_t, lm_store_free)

void lm_store_seal(struct lm_store *store);
void lm_store_commit(struct lm_store *store);

/* Forgets all that is in memory, and opens what is on disk. */
void lm_store_reopen(struct lm_store *store);

/* Maps key to a newly allocated data block, which it returns. */
lm_block_t lm_store_insert(struct lm_store *store, unsigned tree, uint64_t key);

/* Checks what is on disk. The caller clears the findings. */
struct lm_findings lm_store_check(struct lm_store *store);
void lm_store_assert_clean(struct lm_store *store);

unsigned lm_store_height(struct lm_store *store, unsigned tree);
