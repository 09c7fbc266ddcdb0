/* The content of a RAM disk: sparse pages, and the changes to them that a power cut may undo. */
#pragma once

#include "io/dev.h"

#define LM_RAM_PAGE UINT64_C(4096)

enum lm_ram_fate {
	LM_RAM_KEPT,
	LM_RAM_LOST,
	LM_RAM_TORN,
};

struct lm_ram_store {
	GTree *pages;	/* page number to a counted page, which never changes */
	GQueue changes; /* oldest first */
	uint64_t epoch; /* numbers the requests that made them */
};

void lm_ram_store_init(struct lm_ram_store *store);
void lm_ram_store_copy(struct lm_ram_store *empty, struct lm_ram_store *from);
void lm_ram_store_clear(struct lm_ram_store *store);

void lm_ram_store_read(struct lm_ram_store *store, uint64_t offset, uint64_t length,
		       struct lm_buf to);
void lm_ram_store_write(struct lm_ram_store *store, uint64_t offset, uint64_t length,
			struct lm_buf from, bool is_durable);
/* Whole pages become holes if the value is 0. Holes that it need not fill are left alone. */
void lm_ram_store_fill(struct lm_ram_store *store, uint64_t offset, uint64_t length, uint8_t value,
		       bool is_durable);
struct lm_extent lm_ram_store_extent(struct lm_ram_store *store, uint64_t offset, uint64_t length);

/* Makes the changes up to that epoch durable. */
void lm_ram_store_flush(struct lm_ram_store *store, uint64_t epoch);
bool lm_ram_store_is_dirty(struct lm_ram_store *store);

/* Gives each request that is not durable a fate between first and last, at random. */
void lm_ram_store_cut(struct lm_ram_store *store, GRand *rand, enum lm_ram_fate first,
		      enum lm_ram_fate last);
