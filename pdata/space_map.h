/*
 * A space map: a reference count for each block of a device, and the allocator on top of it.
 *
 * Changes stay in memory until the transaction is sealed, so counting never allocates, and the
 * metadata map can count its own blocks. A block whose count is 0 may still be busy:
 *
 *	free --reserve--> busy --claim--> counted --last unref--> busy --release--> free
 *
 * Being busy is not stored. It keeps a block that is being filled out of the committed counts, and
 * a block that was freed from being reused while the state on disk, or a request, still needs it.
 *
 * Calls that return int may yield, and need the transaction's lock for writing; lm_map_count()
 * only for reading. A block out of range, or a count that makes no sense, gives -EBADMSG.
 */
#pragma once

#include "pdata/txn.h"

/* A mapping has 40 bits for its data block, but the metadata runs out of bitmaps before that. */
#define LM_MAP_MAX_BLOCKS (UINT64_C(1) << 35)

struct lm_space_map;

enum lm_map_kind {
	LM_METADATA_MAP,
	LM_DATA_MAP
};

struct lm_run {
	lm_block_t first;
	uint64_t count;
};

/* Covers no block. Its own blocks will come from txn's metadata map. */
struct lm_space_map *lm_map_new(struct lm_txn *txn, enum lm_map_kind kind);
void lm_map_free(struct lm_space_map *map); /* accepts NULL */

/*
 * Fills a new map from the root in a superblock. The stored totals and hints are often wrong, so
 * it recounts them. After a failure the map can tell its stored size and use, and nothing else.
 */
LM_MUST_CHECK int lm_map_load(struct lm_space_map *map, const uint8_t *root);

/* Writes the changes into the open transaction, and its new root. Data maps go first. */
LM_MUST_CHECK int lm_map_seal(struct lm_space_map *map, uint8_t *root);

/* An upper bound on the metadata blocks that sealing would take now. */
uint64_t lm_map_seal_cost(const struct lm_space_map *map);

/* The same for a commit that does nothing but grow a data map. */
uint64_t lm_map_growth_cost(uint64_t nr_blocks, uint64_t new_nr_blocks);

/* Whether the unsealed changes take so much memory that it is time to commit. */
bool lm_map_is_crowded(const struct lm_space_map *map);

void lm_map_grow(struct lm_space_map *map, uint64_t nr_blocks);

uint64_t lm_map_total(const struct lm_space_map *map);
uint64_t lm_map_used(const struct lm_space_map *map);	   /* with a count above 0 */
uint64_t lm_map_available(const struct lm_space_map *map); /* neither used nor busy */

LM_MUST_CHECK int lm_map_count(struct lm_space_map *map, lm_block_t block, uint32_t *count);

/* Both are for blocks in use. is_freed may be NULL. */
LM_MUST_CHECK int lm_map_ref(struct lm_space_map *map, lm_block_t block);
LM_MUST_CHECK int lm_map_unref(struct lm_space_map *map, lm_block_t block, bool *is_freed);

/* Reserves the first free run at or above start, of at most max_count blocks. Or -ENOSPC. */
LM_MUST_CHECK int lm_map_reserve(struct lm_space_map *map, lm_block_t start, uint64_t max_count,
				 struct lm_run *run);

/* Gives a reserved block a count of 1. */
LM_MUST_CHECK int lm_map_claim(struct lm_space_map *map, lm_block_t block);

/* Reserves and claims the lowest free block. */
LM_MUST_CHECK int lm_map_allocate(struct lm_space_map *map, lm_block_t *block);

/* Ends the busy state of the blocks that are in it. Needs no lock, and never yields. */
void lm_map_release(struct lm_space_map *map, struct lm_run run);

/* The blocks freed since the last call, as a new array of struct lm_run, sorted and merged. */
GArray *lm_map_take_freed(struct lm_space_map *map);
