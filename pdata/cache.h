/*
 * A bounded cache of validated metadata blocks.
 *
 * A page is held from the call that returns it until lm_page_put(). Held pages stay, so the limit
 * gives way by as many pages as are held at once. The cache is for the coroutines of one loop.
 */
#pragma once

#include "io/dev.h"
#include "pdata/block.h"

#define LM_CACHE_DEFAULT_BYTES (64 * LM_MIB)

struct lm_cache;

typedef struct lm_page {
	uint8_t *data; /* change it only in a page from lm_txn_new_block() or lm_txn_shadow() */
	lm_block_t address;
} lm_page_t;

struct lm_cache *lm_cache_new(struct lm_dev *dev, size_t limit_bytes);

/* Drops unwritten changes. No page may be held. */
void lm_cache_free(struct lm_cache *cache);

/* Yields on a miss. -EBADMSG if the block is not a valid one of this type, or out of range. */
LM_MUST_CHECK int lm_cache_read(struct lm_cache *cache, lm_block_t address,
				const struct lm_block_type *type, struct lm_page **page);

/* Starts reading a block that will be wanted soon, unless many such reads are under way. */
void lm_cache_prefetch(struct lm_cache *cache, lm_block_t address);

void lm_page_put(struct lm_page *page); /* accepts NULL */
G_DEFINE_AUTOPTR_CLEANUP_FUNC(lm_page_t, lm_page_put)

/* The pages in memory. */
size_t lm_cache_size(const struct lm_cache *cache);

/* The rest is for the transaction layer. A fresh page is one created since the last seal. */

/* A zeroed, fresh page that replaces whatever the cache knew of the address. May yield. */
LM_MUST_CHECK int lm_cache_create(struct lm_cache *cache, lm_block_t address,
				  const struct lm_block_type *type, struct lm_page **page);

/* If the page is fresh, notes that it will change and returns true. */
bool lm_cache_edit(struct lm_page *page);

/* The block is free in the open transaction. */
void lm_cache_forget(struct lm_cache *cache, lm_block_t address);

/* Whether fresh pages may be written early to make room. At first they may not. */
void lm_cache_allow_spill(struct lm_cache *cache, bool allowed);

/* Whether fresh pages take so much room that it is time to commit. */
bool lm_cache_is_crowded(const struct lm_cache *cache);

/* Ends the freshness of all pages; lm_cache_write_sealed() then writes the changed ones. */
void lm_cache_seal(struct lm_cache *cache);
LM_MUST_CHECK int lm_cache_write_sealed(struct lm_cache *cache);

/* Forgets every page, changed or not. Held ones stay readable for their holders. */
void lm_cache_clear(struct lm_cache *cache);
