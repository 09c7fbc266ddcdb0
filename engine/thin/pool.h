/*
 * What a thin pool offers beyond its table, status and messages.
 *
 * Every call that takes a pool runs in a coroutine on the pool's loop, and may yield: reach it
 * through lm_mapped_with_target() and lm_pool_of(). A change is durable when its call returns 0.
 */
#pragma once

#include "engine/stats.h"
#include "engine/target.h"
#include "pdata/check.h"

#define LM_THIN_MAX_ID UINT32_C(0xffffff)
#define LM_POOL_MIN_BLOCK (64 * LM_KIB)
#define LM_POOL_MAX_BLOCK LM_GIB
#define LM_POOL_STAMP_BYTES 16

extern const struct lm_target_type lm_thin_pool_type;
extern const struct lm_target_type lm_thin_type;

struct lm_pool;

struct lm_pool *lm_pool_of(struct lm_target *thin_pool_target);

enum lm_pool_mode {
	LM_POOL_WRITABLE,
	LM_POOL_OUT_OF_DATA,	 /* writes that need a new block wait or fail */
	LM_POOL_OUT_OF_METADATA, /* they fail; discards, deletes and growth still work */
	LM_POOL_READ_ONLY,
	LM_POOL_FAILED,
};

struct lm_pool_info {
	enum lm_pool_mode mode;
	bool needs_check;
	uint64_t transaction_id;
	uint64_t block_bytes;
	uint64_t data_blocks, used_data_blocks;
	uint64_t metadata_blocks, used_metadata_blocks; /* of 4 KiB; used includes the reserve */
	lm_block_t held_root;
	uint64_t commits;
	struct lm_latency commit_times;
	unsigned pending_deletes;
	bool is_reclaiming; /* freed blocks are being discarded on the data device */
};

void lm_pool_get_info(struct lm_pool *pool, struct lm_pool_info *info);

/* How long writes wait in a full pool that queues them; 0 for no limit. At first, 60 seconds. */
void lm_pool_set_no_space_timeout(struct lm_pool *pool, lm_time_t timeout);

struct lm_volume_info {
	uint32_t id;
	uint64_t mapped_blocks;
	uint64_t end_block;	   /* one past the highest mapped block; 0 if none, or unreadable */
	uint64_t exclusive_blocks; /* mapped by no other volume; see lm_pool_list_volumes() */
};

/* -ENODATA if there is no such volume. */
LM_MUST_CHECK int lm_pool_get_volume(struct lm_pool *pool, uint32_t id,
				     struct lm_volume_info *info);

/* The same for its mapped blocks alone, which takes no look at its mappings. */
LM_MUST_CHECK int lm_pool_get_mapped_blocks(struct lm_pool *pool, uint32_t id, uint64_t *blocks);

/*
 * A new array of struct lm_volume_info, by ascending id. count_exclusive walks all the metadata,
 * alongside I/O; without it exclusive_blocks is 0.
 */
LM_MUST_CHECK int lm_pool_list_volumes(struct lm_pool *pool, bool count_exclusive, GArray **volumes,
				       GError **error);

/* -EEXIST if the id is taken. */
LM_MUST_CHECK int lm_pool_create_volume(struct lm_pool *pool, uint32_t id, GError **error);

struct lm_snapshot_pair {
	uint32_t origin_id, new_id;
};

/* Snapshots all the origins at one instant and in one transaction, pausing their I/O meanwhile. */
LM_MUST_CHECK int lm_pool_snapshot(struct lm_pool *pool, const struct lm_snapshot_pair *pairs,
				   size_t count, GError **error);

/*
 * Gives a volume the content of another, at once; it keeps its id and may be in use. Its former
 * content is freed in the background, under spare_id, which must be unused.
 */
LM_MUST_CHECK int lm_pool_rollback(struct lm_pool *pool, uint32_t id, uint32_t snapshot_id,
				   uint32_t spare_id, GError **error);

/*
 * The volume is gone on return, and its space comes back in the background, also after a restart.
 * -ENODATA if it is unknown, -EBUSY if a table uses it.
 */
LM_MUST_CHECK int lm_pool_delete_volume(struct lm_pool *pool, uint32_t id, GError **error);

/* Yields until the space of all deleted volumes is free. Works under LM_LOAD_NO_BACKGROUND too. */
LM_MUST_CHECK int lm_pool_finish_deletes(struct lm_pool *pool, GError **error);

/* Durably unmaps all of a volume from this offset on, for a volume that has been shrunk. */
LM_MUST_CHECK int lm_pool_truncate_volume(struct lm_pool *pool, uint32_t id, uint64_t offset,
					  GError **error);

/*
 * Reports the byte ranges that two volumes map differently, ascending and merged. Subtrees that
 * they share are skipped. found may yield; an error from it ends the walk.
 */
LM_MUST_CHECK int lm_pool_diff(struct lm_pool *pool, uint32_t id_a, uint32_t id_b,
			       int (*found)(void *arg, uint64_t offset, uint64_t length), void *arg,
			       GError **error);

/* Marks the superblock, so that this pool can be told from others. Commits only if that is news. */
LM_MUST_CHECK int lm_pool_stamp(struct lm_pool *pool, const uint8_t stamp[LM_POOL_STAMP_BYTES],
				GError **error);

/* Discards every free block on the data device, alongside I/O. */
LM_MUST_CHECK int lm_pool_trim(struct lm_pool *pool, uint64_t *trimmed_bytes, GError **error);

/* A part of a volume whose mappings cannot be read. */
struct lm_thin_damage {
	uint32_t id;
	uint64_t offset, length; /* in bytes; length is UINT64_MAX for all the rest */
};

/*
 * Commits, then checks the metadata on disk alongside I/O. Returns 0 when the check ran, whatever
 * it found. damage, if not NULL, gains struct lm_thin_damage.
 */
LM_MUST_CHECK int lm_pool_check(struct lm_pool *pool, struct lm_findings *findings, GArray *damage,
				GError **error);

/* The same for metadata that no pool has open. These two run in a coroutine of any loop. */
LM_MUST_CHECK int lm_thin_check(struct lm_dev *metadata, struct lm_findings *findings,
				GArray *damage, GError **error);

/* Reads a pool's geometry from its superblock. -ENODATA if blank, -EBADMSG if not a pool's. */
LM_MUST_CHECK int lm_thin_probe(struct lm_dev *metadata, uint64_t *block_bytes,
				uint64_t *data_blocks, GError **error);

/*
 * For a pool whose check found no error. The next load of its table makes it writable, and only
 * then is the change committed. Does nothing to a pool whose table says read_only.
 */
void lm_pool_clear_needs_check(struct lm_pool *pool);
