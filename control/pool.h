/* What the files of the pool and volume commands share. */
#pragma once

#include "control/feature.h"
#include "engine/thin/pool.h"

#define LM_METADATA_BLOCK (4 * LM_KIB)
#define LM_POOL_MAX_METADATA (UINT64_C(4161600) * LM_METADATA_BLOCK)
#define LM_POOL_DEFAULT_THRESHOLD 80
#define LM_POOL_DEFAULT_TIMEOUT 60

/*
 * A pool is a device of kind "pool". Its properties are "threshold" and "overcommit" in percent,
 * "no_space_timeout" in seconds, "auto_grow" in bytes, "last_id", "owns_metadata" if lunmap made
 * that file, and a false "auto_create" if cfgstrings may not make volumes; adopt.h has some more.
 * On one device, it is made of the parts POOL:metadata and POOL:data.
 */
typedef struct lm_pool_table {
	char *metadata, *data; /* words, with any secrets */
	uint64_t size, block_bytes;
	unsigned threshold; /* percent in use; 0 for none */
	bool fails_when_full;
	GPtrArray *other_features;
} lm_pool_table_t;

LM_MUST_CHECK int lm_pool_table_read(const struct lm_record *pool, struct lm_pool_table *table,
				     GError **error);
char *lm_pool_table_format(const struct lm_pool_table *table);
void lm_pool_table_clear(struct lm_pool_table *table);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(lm_pool_table_t, lm_pool_table_clear)

/* Bytes, as JSON takes them. */
static inline json_int_t lm_bytes_of(uint64_t blocks, uint64_t block_bytes)
{
	uint64_t bytes = blocks * block_bytes;

	return (json_int_t)bytes;
}

/* Activates the pool and runs fn on its loop. */
LM_MUST_CHECK int lm_with_pool(struct lm_call *call, const char *name,
			       int (*fn)(struct lm_pool *pool, void *arg, GError **error),
			       void *arg, GError **error);
LM_MUST_CHECK int lm_pool_read_info(struct lm_call *call, const char *name,
				    struct lm_pool_info *info, GError **error);

/* The members of an entry of `pool list` that its target knows, and those that its record does. */
json_t *lm_pool_describe_usage(const struct lm_pool_info *info);
json_t *lm_pool_describe_settings(const struct lm_record *pool, const struct lm_pool_table *table);

/* How many volumes it has, and the sum of their sizes. */
LM_MUST_CHECK int lm_pool_count_volumes(struct lm_call *call, const char *name, uint64_t *count,
					uint64_t *bytes, GError **error);

/* Refuses a pool that anything but its own volumes, of struct lm_record, uses; or uses them. */
LM_MUST_CHECK int lm_pool_check_removable(struct lm_call *call, const struct lm_record *pool,
					  const GPtrArray *volumes, GError **error);

/* Takes the volumes and the pool out of the catalogue, and leaves its devices as they are. */
LM_MUST_CHECK int lm_pool_forget(struct lm_call *call, const struct lm_record *pool,
				 const GPtrArray *volumes, GError **error);

/* VG/POOL if it was adopted from LVM, or NULL. */
const char *lm_pool_lvm_name(const struct lm_record *pool);
bool lm_pool_auto_creates(const json_t *properties);

/* What a pool's superblock is stamped with: its serial. LVM's pools are known by other means. */
bool lm_pool_stamp_of(const struct lm_record *pool, uint8_t stamp[LM_POOL_STAMP_BYTES]);

/* pool_create.c */
LM_MUST_CHECK int lm_pool_create_method(struct lm_call *call, GError **error);

LM_MUST_CHECK int lm_pool_check_distinct(const struct lm_pool_table *table, GError **error);

/* Cuts a part from a quoted DEV. Returns the part's word in *word, whose old value it frees. */
LM_MUST_CHECK int lm_pool_add_part(struct lm_call *call, const char *pool, const char *part,
				   const char *device, struct lm_range range, char **word,
				   GError **error);

/* Undoes that. Any other word is left alone. */
void lm_pool_remove_part(struct lm_call *call, const char *word);

/* The metadata that suits so much data. */
uint64_t lm_pool_metadata_bytes(uint64_t data_bytes, uint64_t block_bytes, bool can_grow);

/* Gives a regular file real blocks for its first size bytes. Anything else is left alone. */
LM_MUST_CHECK int lm_pool_reserve_metadata(const char *word, uint64_t size, GError **error);

/* pool_space.c */
LM_MUST_CHECK int lm_pool_grow_method(struct lm_call *call, GError **error);
LM_MUST_CHECK int lm_pool_set_method(struct lm_call *call, GError **error);
LM_MUST_CHECK int lm_pool_react(struct lm_call *call, const struct lm_record *device,
				enum lm_event event, GError **error);
void lm_pool_loaded(struct lm_call *call, const struct lm_record *device, struct lm_mapped *mapped);

/* Refuses to promise this many more bytes where that would pass the overcommit limit. */
LM_MUST_CHECK int lm_pool_check_overcommit(struct lm_call *call, const char *name, uint64_t bytes,
					   GError **error);
