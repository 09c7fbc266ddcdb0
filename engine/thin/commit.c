/* When and how a pool's metadata is committed, and what happens when that fails. */
#include "engine/thin/pool_private.h"

enum {
	/* What one change and the commit after it can take, apart from overflow counts. */
	BLOCKS_PER_CHANGE = 32,
	MAPPINGS_PER_LEAF = 252,
	OVERFLOW_COUNTS_PER_LEAF = 112,
};

uint64_t lm_pool_metadata_reserve(const struct lm_pool *pool)
{
	return MIN(4096, lm_txn_total_blocks(pool->metadata->txn) / 10);
}

uint64_t lm_pool_metadata_threshold(const struct lm_pool *pool)
{
	return MIN(1024, MIN(pool->metadata_dev->size / LM_BLOCK_SIZE, LM_METADATA_MAX_BLOCKS) / 4);
}

static uint64_t free_metadata_blocks(const struct lm_pool *pool)
{
	return lm_txn_total_blocks(pool->metadata->txn) - lm_txn_used_blocks(pool->metadata->txn);
}

/* The blocks that this kind of change leaves alone. On a tiny device a tenth would not do. */
static uint64_t blocks_kept_from(const struct lm_pool *pool, enum lm_change_kind kind)
{
	uint64_t total = lm_txn_total_blocks(pool->metadata->txn);
	uint64_t kept = MAX(lm_pool_metadata_reserve(pool), MIN(BLOCKS_PER_CHANGE, total / 2));

	return kind == LM_CHANGE_GROWS ? kept : kind == LM_CHANGE_UNMAPS ? kept / 2 : 0;
}

static uint64_t spare_blocks(const struct lm_pool *pool)
{
	uint64_t spare = lm_txn_spare_blocks(pool->metadata->txn);

	return spare - MIN(spare, lm_map_seal_cost(pool->metadata->data_map));
}

/* Whether the worst that one change could need might not be there. */
static bool is_tight(const struct lm_pool *pool, enum lm_change_kind kind)
{
	/* Copying a shared leaf raises its data blocks' counts, all over the overflow tree. */
	uint64_t overflow_leaves = lm_map_used(pool->metadata->data_map) / OVERFLOW_COUNTS_PER_LEAF;

	return spare_blocks(pool) <= blocks_kept_from(pool, kind) + BLOCKS_PER_CHANGE +
					     2 * MIN(overflow_leaves, MAPPINGS_PER_LEAF);
}

static bool needs_commit_first(const struct lm_pool *pool, enum lm_change_kind kind)
{
	const struct lm_thin_metadata *metadata = pool->metadata;

	if (is_tight(pool, kind))
		return metadata->is_dirty || pool->is_persisting;
	return metadata->is_dirty &&
	       (lm_redo_log_is_full(pool->log) || lm_txn_is_large(metadata->txn) ||
		lm_map_is_crowded(metadata->data_map));
}

static int refuse_if_full(struct lm_pool *pool, enum lm_change_kind kind)
{
	if (kind == LM_CHANGE_GROWS && pool->mode == LM_POOL_OUT_OF_METADATA)
		return -ENOSPC;
	if (free_metadata_blocks(pool) > blocks_kept_from(pool, kind))
		return 0;
	lm_pool_set_mode(pool, LM_POOL_OUT_OF_METADATA);
	return -ENOSPC;
}

int lm_pool_begin_change(struct lm_pool *pool, enum lm_change_kind kind, lm_time_t deadline)
{
	for (;;) {
		int r = 0;

		lm_write_lock(&pool->lock);
		bool can_change =
			lm_pool_can_commit(pool) && pool->is_logging && !pool->is_settling;
		bool commits = can_change && needs_commit_first(pool, kind);
		bool ends_views = can_change && !commits && is_tight(pool, kind) &&
				  lm_txn_views_hold_blocks(pool->metadata->txn);

		if (!commits && !ends_views) {
			r = can_change ? refuse_if_full(pool, kind) : -EROFS;
			if (r == 0)
				return 0;
		}
		lm_write_unlock(&pool->lock);

		if (commits)
			r = lm_pool_commit(pool, deadline);
		else if (ends_views)
			lm_txn_end_views(pool->metadata->txn);
		if (r < 0)
			return r;
	}
}

/*
 * Goes back to the state on disk, and then replays the log: writes that were acknowledged stay
 * readable, though no flush can make them durable until the pool is writable again.
 */
static int fall_back(struct lm_pool *pool)
{
	int r = lm_thin_metadata_abort(pool->metadata);

	return r < 0 || lm_pool_replay(pool) == 0 ? r : lm_pool_abandon_replay(pool);
}

/* The lock is held for writing. */
static void abort_transaction(struct lm_pool *pool, int cause)
{
	pool->nr_aborts++;
	lm_pool_set_mode(pool, LM_POOL_READ_ONLY);
	while (pool->is_persisting)
		lm_waitq_wait(&pool->settled);
	pool->is_logging = false;
	g_array_set_size(pool->space.to_reclaim, 0);

	/* Running out of space, here or beneath the metadata device, damages nothing. */
	bool needs_check = cause != -ENOSPC;
	if (fall_back(pool) < 0)
		lm_pool_set_mode(pool, LM_POOL_FAILED);
	else if (needs_check &&
		 lm_txn_set_durable_flags(pool->metadata->txn, LM_THIN_NEEDS_CHECK) < 0)
		lm_pool_event(pool, LM_EVENT_NOTICE, "cannot mark the metadata needs_check");

	lm_pool_event(pool, LM_EVENT_NOTICE, "a change to the metadata failed (%s): %s",
		      cause == -EBADMSG ? "it is damaged" : g_strerror(-cause),
		      needs_check ? "check the pool" : "make room, then reload the pool");
}

static void warn_if_metadata_is_low(struct lm_pool *pool)
{
	uint64_t free_blocks = free_metadata_blocks(pool);

	/* The reserve can be larger than the threshold, and the warning has to come first. */
	free_blocks -= MIN(free_blocks, blocks_kept_from(pool, LM_CHANGE_GROWS));
	if (pool->is_metadata_low || free_blocks > lm_pool_metadata_threshold(pool))
		return;
	pool->is_metadata_low = true;
	lm_pool_event(pool, LM_EVENT_METADATA_LOW, "%" PRIu64 " metadata blocks are left",
		      free_blocks);
}

/* Commits on behalf of a change that was made when the pool had seen this many aborts. */
static int commit_change(struct lm_pool *pool, uint64_t nr_aborts)
{
	int r = lm_pool_commit(pool, LM_NO_DEADLINE);

	return r == 0 && pool->nr_aborts != nr_aborts ? -EIO : r;
}

static int end_change(struct lm_pool *pool, int r, bool is_durable)
{
	uint64_t nr_aborts = pool->nr_aborts;

	if (r < 0) {
		abort_transaction(pool, r);
		lm_write_unlock(&pool->lock);
		return r;
	}

	pool->metadata->is_dirty = true;
	lm_committer_schedule(&pool->committer);
	lm_write_unlock(&pool->lock);
	warn_if_metadata_is_low(pool);
	/* A change that the next commit may have no room for is not acknowledged on trust. */
	return is_durable || spare_blocks(pool) == 0 ? commit_change(pool, nr_aborts) : 0;
}

int lm_pool_end_change(struct lm_pool *pool, int r)
{
	return end_change(pool, r, false);
}

int lm_pool_end_change_durably(struct lm_pool *pool, int r)
{
	return end_change(pool, r, true);
}

int lm_pool_commit(struct lm_pool *pool, lm_time_t deadline)
{
	return lm_committer_commit(&pool->committer, deadline);
}

/* Leaves *freed NULL if there is nothing to commit. */
static int seal(struct lm_pool *pool, GArray **freed)
{
	struct lm_thin_metadata *metadata = pool->metadata;

	/* After an abort, block 0 as it was read back may be in the disk's cache alone. */
	if (!metadata->is_dirty)
		return pool->nr_aborts > 0 ? lm_txn_start_writing(metadata->txn) : 0;
	if (!lm_pool_can_commit(pool))
		return -EIO;

	int r = lm_thin_metadata_seal(metadata, freed);
	if (r < 0) {
		abort_transaction(pool, r);
		return r;
	}
	if (pool->is_logging)
		lm_redo_log_seal(pool->log, lm_block_checksum(lm_txn_super(metadata->txn)));
	pool->is_persisting = true;
	return 0;
}

static int flush_data(struct lm_pool *pool)
{
	/* A reload may replace the device meanwhile. */
	g_autoptr(lm_dev_t) data = lm_dev_ref(pool->data);

	return pool->is_looking_only ? 0 : lm_dev_flush(data);
}

static void finish_commit(struct lm_pool *pool, uint64_t serial, GArray *freed)
{
	pool->durable_serial = serial;
	pool->nr_commits++;
	g_ptr_array_set_size(pool->replayed, 0);
	if (pool->is_logging)
		lm_redo_log_retire(pool->log);
	lm_pool_reclaim(pool, freed);
}

static void abort_commit(struct lm_pool *pool, int cause, uint64_t nr_aborts)
{
	/* Whoever holds the lock or is ahead in line must not build on the sealed transaction. */
	lm_pool_set_mode(pool, LM_POOL_READ_ONLY);
	lm_write_lock(&pool->lock);
	if (pool->nr_aborts == nr_aborts)
		abort_transaction(pool, cause);
	lm_write_unlock(&pool->lock);
}

int lm_pool_run_commit(void *arg)
{
	struct lm_pool *pool = arg;
	g_autoptr(GArray) freed = NULL;

	lm_write_lock(&pool->lock);
	uint64_t serial = pool->metadata->serial, nr_aborts = pool->nr_aborts;
	int r = seal(pool, &freed);
	lm_write_unlock(&pool->lock);

	/* Data first: a durable mapping must never expose the previous owner's bytes. */
	if (r == 0)
		r = flush_data(pool);
	if (!freed)
		return r;

	if (r == 0)
		r = lm_txn_persist(pool->metadata->txn);
	if (r == 0)
		finish_commit(pool, serial, freed);
	pool->is_persisting = false;
	lm_waitq_wake_all(&pool->settled);

	if (r < 0)
		abort_commit(pool, r, nr_aborts);
	else if (pool->mode == LM_POOL_OUT_OF_METADATA &&
		 free_metadata_blocks(pool) > blocks_kept_from(pool, LM_CHANGE_GROWS))
		lm_pool_set_mode(pool, LM_POOL_WRITABLE);
	return r;
}
