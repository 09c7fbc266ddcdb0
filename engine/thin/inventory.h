/* What metadata that no pool has open says about its pool, for whoever takes the pool over. */
#pragma once

#include "engine/thin/pool.h"

/* Start it zeroed. */
typedef struct lm_thin_inventory {
	uint64_t block_bytes, data_blocks, metadata_blocks;
	uint64_t transaction_id;
	uint8_t stamp[LM_POOL_STAMP_BYTES]; /* see lm_pool_stamp() */
	/*
	 * Of struct lm_volume_info, by ascending id, without those that are being deleted. Where
	 * the last mappings of one are damaged, its end_block lies past all that can be read.
	 */
	GArray *volumes;
	struct lm_findings findings; /* of a full check */
} lm_thin_inventory_t;

/*
 * Writes nothing, and runs in a coroutine of any loop. -ENODATA if the device is blank, -EBADMSG if
 * it has no pool's superblock. Other damage is in the findings.
 */
LM_MUST_CHECK int lm_thin_inventory_take(struct lm_dev *metadata,
					 struct lm_thin_inventory *inventory, GError **error);

/* Searches an array of struct lm_volume_info that ascends by id. NULL if it has none such. */
const struct lm_volume_info *lm_volume_info_find(const GArray *volumes, uint32_t id);

void lm_thin_inventory_clear(struct lm_thin_inventory *inventory);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(lm_thin_inventory_t, lm_thin_inventory_clear)
