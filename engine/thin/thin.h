/* A thin target: one table's way into a volume. Private to this folder. */
#pragma once

#include "engine/thin/pool_private.h"

struct lm_thin {
	struct lm_target target;
	struct lm_pool *pool;
	struct lm_volume *volume;
	struct lm_dev *origin; /* the external one, or NULL */
	bool has_reported_damage;
	bool was_written; /* since it was last resumed */
};

/* thin_io.c */

LM_MUST_CHECK int lm_thin_submit(struct lm_thin *thin, const struct lm_req *req);
LM_MUST_CHECK int lm_thin_extent(struct lm_thin *thin, uint64_t offset, uint64_t length,
				 struct lm_extent *extent);

/* Describes the blocks that a range starts with. */
LM_MUST_CHECK int lm_thin_lookup(struct lm_thin *thin, uint64_t offset, uint64_t length,
				 struct lm_block_run *run);

/* Reads what shows through where nothing is mapped: the external origin, or zeros. */
LM_MUST_CHECK int lm_thin_read_backing(struct lm_thin *thin, const struct lm_req *req);

/* Sends a request to the data blocks that its range is mapped to, starting with this one. */
LM_MUST_CHECK int lm_thin_forward(struct lm_thin *thin, const struct lm_req *req,
				  lm_block_t data_block);

/* provision.c */

/*
 * Carries out a write or a zero within one block that is unmapped or shared, on a new data block.
 * May return LM_POOL_RETRY.
 */
LM_MUST_CHECK int lm_thin_provision(struct lm_thin *thin, const struct lm_req *req);
