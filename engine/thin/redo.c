/*
 * The changes that a pool acknowledges before it commits them: mapping and unmapping.
 *
 * Every other change is committed before anything can depend on it, so it needs no record. A data
 * block is never reused until the commit that frees it is durable, so on replay each block that a
 * record maps is still free, and still holds what was written to it.
 */
#include "engine/thin/pool_private.h"

/* Stored, so they keep their values. */
enum record_kind {
	RECORD_MAP = 1,
	RECORD_UNMAP = 2
};

int lm_pool_map_logged(struct lm_pool *pool, struct lm_volume *volume, uint64_t block,
		       lm_block_t data_block)
{
	struct lm_redo_record record = { RECORD_MAP, volume->id, { block, data_block } };
	int r = lm_volume_map(volume, block, data_block);

	if (r == 0)
		lm_redo_log_append(pool->log, &record);
	return r;
}

int lm_pool_unmap_logged(struct lm_pool *pool, struct lm_volume *volume, uint64_t *first,
			 uint64_t end)
{
	struct lm_redo_record record = { RECORD_UNMAP, volume->id, { *first } };
	int r = lm_volume_unmap_some(volume, first, end);

	record.values[1] = *first;
	if (r == 0)
		lm_redo_log_append(pool->log, &record);
	return r;
}

static int replay_map(struct lm_volume *volume, uint64_t block, lm_block_t data_block)
{
	struct lm_run run;
	int r = lm_map_reserve(volume->metadata->data_map, data_block, 1, &run);

	if (r == -ENOSPC || (r == 0 && run.first != data_block))
		return -EBADMSG;
	return r < 0 ? r : lm_volume_map(volume, block, data_block);
}

static int replay_unmap(struct lm_volume *volume, uint64_t first, uint64_t end)
{
	int r = 0;

	while (r == 0 && first < end)
		r = lm_volume_unmap_some(volume, &first, end);
	return r;
}

static int replay_record(void *arg, const struct lm_redo_record *record)
{
	struct lm_thin_metadata *metadata = arg;
	g_autoptr(lm_volume_t) volume = NULL;
	int r = metadata->is_damaged ? -EBADMSG : lm_volume_get(metadata, record->id, &volume);

	/* Its creation was never acknowledged. */
	if (r == -ENODATA)
		return 0;
	if (r < 0)
		return r;

	metadata->is_dirty = true;
	if (record->kind == RECORD_MAP)
		return replay_map(volume, record->values[0], record->values[1]);
	if (record->kind == RECORD_UNMAP)
		return replay_unmap(volume, record->values[0], record->values[1]);
	return -EBADMSG;
}

/* A failure sets needs_check after the records were made, and changes nothing else. */
static uint32_t base_of_log(const struct lm_thin_metadata *metadata)
{
	uint8_t super[LM_BLOCK_SIZE];

	memcpy(super, lm_txn_durable_super(metadata->txn), sizeof(super));
	if (super[LM_THIN_FLAGS] & LM_THIN_NEEDS_CHECK) {
		super[LM_THIN_FLAGS] &= ~LM_THIN_NEEDS_CHECK;
		lm_block_stamp(&lm_thin_layout.type, 0, super);
	}
	return lm_block_checksum(super);
}

int lm_pool_replay(struct lm_pool *pool)
{
	struct lm_thin_metadata *metadata = pool->metadata;
	int r = lm_redo_log_replay(pool->log, base_of_log(metadata), replay_record, metadata);

	for (guint i = 0; i < metadata->edited->len; i++) {
		struct lm_volume *volume = metadata->edited->pdata[i];

		volume->holds++;
		g_ptr_array_add(pool->replayed, volume);
	}
	return r < 0 ? r : lm_thin_metadata_write_back(metadata);
}

int lm_pool_abandon_replay(struct lm_pool *pool)
{
	int r = lm_thin_metadata_abort(pool->metadata);

	pool->metadata->is_damaged = true;
	pool->lacks_log = true;
	return r;
}

struct search {
	uint32_t id;
	uint64_t first, end;
};

static int narrow_search(void *arg, const struct lm_redo_record *record)
{
	struct search *search = arg;
	uint64_t first = record->values[0];
	uint64_t end = record->kind == RECORD_UNMAP ? record->values[1] : first + 1;

	if (record->id == search->id && end > search->first)
		search->end = MIN(search->end, MAX(first, search->first));
	return 0;
}

uint64_t lm_pool_first_lost_block(const struct lm_pool *pool, const struct lm_volume *volume,
				  uint64_t first, uint64_t end)
{
	struct search search = { volume->id, first, end };

	if (!pool->lacks_log ||
	    lm_redo_log_replay(pool->log, base_of_log(pool->metadata), narrow_search, &search) < 0)
		return end;
	return search.end;
}
