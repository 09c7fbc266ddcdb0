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

int lm_pool_replay(struct lm_pool *pool)
{
	struct lm_thin_metadata *metadata = pool->metadata;
	uint32_t base = lm_block_checksum(lm_txn_durable_super(metadata->txn));
	int r = lm_redo_log_replay(pool->log, base, replay_record, metadata);

	return r < 0 ? r : lm_thin_metadata_write_back(metadata);
}
