/*
 * A pool's metadata: volumes, their mappings and the counts of data blocks.
 *
 * This knows nothing of I/O, modes or when to commit. The caller holds the pool's lock: for
 * writing around every call that changes something, and after such a call fails, it aborts.
 * Calls that return int may yield.
 */
#pragma once

#include "engine/thin/format.h"
#include "pdata/btree.h"
#include "pdata/space_map.h"

struct lm_thin_metadata {
	struct lm_txn *txn;
	struct lm_space_map *data_map;
	bool is_damaged; /* a space map cannot be read, so nothing can be changed */

	/* The superblock's fields in the open transaction. */
	uint32_t time;
	uint64_t transaction_id;
	lm_block_t held_root, roots_root, details_root;

	struct lm_btree roots_tree, details_tree, mapping_tree;
	GHashTable *volumes; /* those that are held, by id */
	GPtrArray *edited;   /* volumes that are ahead of the two trees; each is held */
	GArray *deleted_ids; /* of uint32_t: volumes that still have blocks to free */

	uint64_t serial; /* of the open transaction */
	bool is_dirty;
};

typedef struct lm_volume {
	struct lm_thin_metadata *metadata;
	uint32_t id;
	unsigned holds;
	lm_block_t root; /* 0 if the volume is no longer there */
	struct lm_details details;
	bool is_edited;
	uint64_t changed_in; /* the serial of the last transaction that changed it */

	/* The rest is the pool's. */
	unsigned nr_tables;
	struct lm_gate writes;
	struct lm_range_lock remapping; /* of virtual blocks */
} lm_volume_t;

/* Writes nothing. Blank metadata gives -ENODATA, unless may_format is set. */
LM_MUST_CHECK int lm_thin_metadata_open(struct lm_dev *dev, uint64_t block_bytes, bool may_format,
					size_t cache_bytes, struct lm_thin_metadata **metadata,
					GError **error);
void lm_thin_metadata_free(struct lm_thin_metadata *metadata);

/* Brings the two trees up to date with the edited volumes. */
LM_MUST_CHECK int lm_thin_metadata_write_back(struct lm_thin_metadata *metadata);

/* Seals the transaction. *freed is a new array of the data blocks it frees, as struct lm_run. */
LM_MUST_CHECK int lm_thin_metadata_seal(struct lm_thin_metadata *metadata, GArray **freed);

/* Goes back to the state on disk, held volumes included. */
LM_MUST_CHECK int lm_thin_metadata_abort(struct lm_thin_metadata *metadata);

/* The metadata snapshot. Holding one needs none to be held, and releasing needs one. */
LM_MUST_CHECK int lm_thin_metadata_hold_root(struct lm_thin_metadata *metadata);
LM_MUST_CHECK int lm_thin_metadata_release_root(struct lm_thin_metadata *metadata);

/* Holds a volume, even one that is marked deleted. -ENODATA if there is none. */
LM_MUST_CHECK int lm_volume_get(struct lm_thin_metadata *metadata, uint32_t id,
				struct lm_volume **volume);
void lm_volume_put(struct lm_volume *volume); /* accepts NULL; needs no lock */
G_DEFINE_AUTOPTR_CLEANUP_FUNC(lm_volume_t, lm_volume_put)

static inline bool lm_volume_is_alive(const struct lm_volume *volume)
{
	return volume->root != 0 && !lm_details_are_deleted(&volume->details);
}

/* Reads a held volume's root and details from the trees again. */
LM_MUST_CHECK int lm_volume_reload(struct lm_volume *volume);

/* Writes an edited volume's root and details into the trees. */
LM_MUST_CHECK int lm_volume_store(struct lm_volume *volume);

/* In these three the new id is unused. The last two are for after the pool's time has gone up. */
LM_MUST_CHECK int lm_volume_create(struct lm_thin_metadata *metadata, uint32_t id);
LM_MUST_CHECK int lm_volume_snapshot(struct lm_volume *origin, uint32_t new_id);
LM_MUST_CHECK int lm_volume_rollback(struct lm_volume *volume, struct lm_volume *snapshot,
				     uint32_t spare_id);

/* Removes a volume if that is little work; otherwise marks it and adds it to deleted_ids. */
LM_MUST_CHECK int lm_volume_delete(struct lm_volume *volume);

enum lm_block_state {
	LM_UNMAPPED,
	LM_MAPPED_SHARED, /* as far as the times tell */
	LM_MAPPED_OWN,
};

/* Virtual blocks in one state, which if mapped lie next to each other on the data device. */
struct lm_block_run {
	enum lm_block_state state;
	uint64_t count;
	lm_block_t data_block;
};

/* Describes from 1 to max_count blocks, starting with this one. */
LM_MUST_CHECK int lm_volume_lookup(struct lm_volume *volume, uint64_t block, uint64_t max_count,
				   struct lm_block_run *run);

/* Moves *block up to the next mapped one, or else to end. */
LM_MUST_CHECK int lm_volume_next_mapped(struct lm_volume *volume, uint64_t *block, uint64_t end);

/* Points a virtual block at a data block that the caller has reserved. */
LM_MUST_CHECK int lm_volume_map(struct lm_volume *volume, uint64_t block, lm_block_t data_block);

/* One bounded step of unmapping [*first, end). Advances *first. */
LM_MUST_CHECK int lm_volume_unmap_some(struct lm_volume *volume, uint64_t *first, uint64_t end);
