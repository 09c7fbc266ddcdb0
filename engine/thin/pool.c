/* A pool's life cycle and its modes. */
#include "engine/thin/pool_private.h"

#define DEFAULT_NO_SPACE_TIMEOUT (60 * LM_SECOND)

static struct lm_pool *pool_new(const struct lm_pool_config *config,
				struct lm_thin_metadata *metadata)
{
	struct lm_pool *pool = g_new0(struct lm_pool, 1);

	pool->references = 1;
	pool->metadata_dev = lm_dev_ref(config->metadata->dev);
	pool->data = lm_dev_ref(config->data->dev);
	pool->block_bytes = config->block_bytes;
	pool->features = config->features;
	pool->mode = LM_POOL_READ_ONLY;
	pool->metadata = metadata;
	pool->replayed = g_ptr_array_new_with_free_func((GDestroyNotify)lm_volume_put);
	pool->space.timeout = DEFAULT_NO_SPACE_TIMEOUT;
	pool->space.to_reclaim = g_array_new(false, false, sizeof(struct lm_run));
	pool->slices.bytes = MIN(pool->block_bytes, LM_POOL_SLICE_BYTES);
	pool->zeros = memset(lm_alloc_aligned(LM_POOL_MIN_BLOCK), 0, LM_POOL_MIN_BLOCK);

	lm_rwlock_init(&pool->lock);
	lm_gate_init(&pool->writes);
	lm_gate_init(&pool->pins);
	lm_committer_init(&pool->committer, lm_pool_run_commit, pool);
	lm_waitq_init(&pool->settled);
	lm_waitq_init(&pool->space.changed);
	lm_waitq_init(&pool->space.unpinned);
	return pool;
}

static void wait_until_idle(struct lm_pool *pool)
{
	do {
		while (pool->is_reaping || pool->space.is_reclaiming)
			lm_waitq_wait(&pool->settled);
		lm_committer_stop(&pool->committer);
	} while (pool->is_reaping || pool->space.is_reclaiming);
}

struct lm_pool *lm_pool_ref(struct lm_pool *pool)
{
	pool->references++;
	return pool;
}

void lm_pool_unref(struct lm_pool *pool)
{
	if (--pool->references > 0)
		return;
	wait_until_idle(pool);
	lm_redo_log_free(pool->log);
	g_ptr_array_unref(pool->replayed);
	lm_thin_metadata_free(pool->metadata);
	g_array_unref(pool->space.to_reclaim);
	lm_scratch_clear(&pool->slices);
	g_free(pool->zeros);
	lm_dev_unref(pool->metadata_dev);
	lm_dev_unref(pool->data);
	g_free(pool);
}

/* Writes that the last owner acknowledged but never committed come back before anything is read. */
static int recover(struct lm_pool *pool, const struct lm_target_spec *spec, GError **error)
{
	const struct lm_pool_config *config = spec->line->config;
	int r = spec->host->open_redo_log(spec->host, config->metadata, &pool->log, error);
	if (r < 0)
		return r;

	bool is_new = pool->metadata->is_dirty;
	r = is_new ? 0 : lm_pool_replay(pool);
	/* It may never get better, and refusing to open would hide the healthy volumes too. */
	if (r == -EBADMSG)
		r = lm_pool_abandon_replay(pool);
	return r < 0 ? lm_fail_errno(error, r, "cannot recover the pool's latest writes") : 0;
}

int lm_pool_open(const struct lm_target_spec *spec, struct lm_pool **result, GError **error)
{
	const struct lm_pool_config *config = spec->line->config;
	bool is_read_only = config->features & LM_POOL_WANTS_READ_ONLY;
	bool is_creation =
		(spec->load_flags & (LM_LOAD_CREATE | LM_LOAD_LOOK_ONLY)) == LM_LOAD_CREATE;
	struct lm_thin_metadata *metadata;
	int r = lm_thin_metadata_open(config->metadata->dev, config->block_bytes,
				      is_creation && !is_read_only, spec->host->cache_bytes,
				      &metadata, error);

	if (r == -ENODATA && is_creation) {
		g_clear_error(error);
		r = lm_fail(error, EPERM, "blank, and a read_only pool does not format it");
	}
	if (r < 0) {
		g_prefix_error(error, "%s: ", config->metadata->word);
		return r;
	}

	struct lm_pool *pool = pool_new(config, metadata);
	r = recover(pool, spec, error);
	if (r < 0)
		lm_pool_unref(pool);
	else
		*result = pool;
	return r;
}

void lm_pool_event(struct lm_pool *pool, enum lm_event event, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	g_autofree char *text = g_strdup_vprintf(format, args);
	va_end(args);

	if (pool->target && !pool->is_looking_only)
		lm_target_event(pool->target, event, "%s", text);
}

void lm_pool_set_mode(struct lm_pool *pool, enum lm_pool_mode mode)
{
	static const char *const news[] = {
		[LM_POOL_WRITABLE] = "the pool is writable again",
		[LM_POOL_OUT_OF_DATA] = "the pool is out of data space: grow it, or free some",
		[LM_POOL_OUT_OF_METADATA] = "the pool's metadata is full: grow it, or free some",
		[LM_POOL_READ_ONLY] = "the pool is read-only",
		[LM_POOL_FAILED] = "the pool has failed: its metadata cannot be read",
	};

	if (pool->mode == mode || pool->mode == LM_POOL_FAILED)
		return;
	pool->mode = mode;
	pool->space.full_since = lm_now();
	lm_waitq_wake_all(&pool->space.changed);
	lm_pool_event(pool, LM_EVENT_MODE, "%s", news[mode]);
}

bool lm_pool_needs_check(struct lm_pool *pool)
{
	return lm_get_le32(lm_txn_super(pool->metadata->txn) + LM_THIN_FLAGS) & LM_THIN_NEEDS_CHECK;
}

/* NULL if nothing but its table could keep the pool from being changed. */
static const char *obstacle_to_writing(struct lm_pool *pool)
{
	if (pool->metadata->is_damaged)
		return "its metadata is damaged";
	if (lm_pool_needs_check(pool))
		return "its metadata is marked needs_check";
	if (lm_get_le32(lm_txn_super(pool->metadata->txn) + LM_THIN_READ_ONLY_FEATURES) != 0)
		return "its metadata has features that lunmap can only read";
	if (pool->metadata_dev->read_only && !pool->is_looking_only)
		return "its metadata device is";
	return NULL;
}

static void adopt_table(struct lm_pool *pool, struct lm_target *target)
{
	const struct lm_pool_config *config = target->line->config;
	struct lm_dev *former_data = pool->data;
	struct lm_limits limits = lm_dev_limits(config->data->dev);

	pool->data = lm_dev_ref(config->data->dev);
	pool->low_water_blocks = config->low_water_blocks;
	pool->features = config->features;
	pool->passes_discards_down =
		!(config->features & (LM_POOL_IGNORE_DISCARD | LM_POOL_NO_DISCARD_PASSDOWN)) &&
		limits.unmap_unit != 0 && limits.unmap_unit <= pool->block_bytes;
	pool->blanks.are_cheap = limits.zeroes_fast;
	lm_pool_forget_blanks(pool);
	pool->is_looking_only = target->load_flags & LM_LOAD_LOOK_ONLY;
	pool->space.is_low = false;
	pool->is_metadata_low = false;
	lm_dev_unref(former_data);
}

static void grow_maps(struct lm_pool *pool, uint64_t data_blocks)
{
	struct lm_thin_metadata *metadata = pool->metadata;
	uint64_t before = lm_txn_total_blocks(metadata->txn) + lm_map_total(metadata->data_map);

	lm_txn_grow(metadata->txn, pool->metadata_dev->size / LM_BLOCK_SIZE);
	lm_map_grow(metadata->data_map, data_blocks);
	if (lm_txn_total_blocks(metadata->txn) + lm_map_total(metadata->data_map) != before)
		metadata->is_dirty = true;
}

static bool is_formatted(const struct lm_pool *pool)
{
	return !lm_is_zero(lm_txn_durable_super(pool->metadata->txn), LM_BLOCK_SIZE);
}

/* Commits what a format, a replay or growth has changed, and only then starts a new log. */
static int start_writing(struct lm_pool *pool, uint64_t data_blocks)
{
	struct lm_txn *txn = pool->metadata->txn;

	/* Walks of a read-only pool follow roots that are about to change. */
	if (!pool->is_logging)
		lm_txn_end_views(txn);
	/* Every new pool of one size has the same first checksum, and must not inherit a log. */
	if (!is_formatted(pool))
		lm_redo_log_reset(pool->log, 0);

	int r = lm_txn_start_writing(txn);
	if (r < 0)
		return r;

	lm_write_lock(&pool->lock);
	grow_maps(pool, data_blocks);
	lm_write_unlock(&pool->lock);

	lm_pool_set_mode(pool, LM_POOL_WRITABLE);
	r = pool->metadata->is_dirty ? lm_pool_commit(pool, LM_NO_DEADLINE) : 0;
	if (r == 0 && !pool->is_logging) {
		lm_redo_log_reset(pool->log, lm_block_checksum(lm_txn_durable_super(txn)));
		pool->is_logging = true;
	}
	return r;
}

/*
 * Takes a suspended pool to a mode that cannot commit. A suspension does not hold operations back,
 * so first it commits what they have changed since, and takes back the blocks that they freed.
 */
static void stop_writing(struct lm_pool *pool, enum lm_pool_mode mode)
{
	pool->is_settling = true;
	lm_write_lock(&pool->lock);
	bool commits = pool->metadata->is_dirty && lm_pool_can_commit(pool);
	lm_write_unlock(&pool->lock);

	/* The operations learn of a failure for themselves. */
	if (commits && lm_pool_commit(pool, LM_NO_DEADLINE) < 0)
		g_debug("a pool's last changes were not committed");
	wait_until_idle(pool);
	lm_pool_set_mode(pool, mode);
	pool->is_settling = false;
}

static int enter_mode_of_table(struct lm_pool *pool, struct lm_target *target)
{
	if (pool->mode == LM_POOL_FAILED)
		return 0;
	if (pool->features & LM_POOL_WANTS_READ_ONLY || obstacle_to_writing(pool))
		stop_writing(pool, LM_POOL_READ_ONLY);
	else if (pool->is_looking_only)
		lm_pool_set_mode(pool, LM_POOL_WRITABLE);
	else
		return start_writing(pool, target->line->length / pool->block_bytes);
	return 0;
}

static void let_requests_in(struct lm_pool *pool)
{
	if (!pool->is_suspended)
		return;
	pool->is_suspended = false;
	lm_gate_open(&pool->pins);
	lm_gate_open(&pool->writes);
	lm_waitq_wake_all(&pool->space.changed);
}

int lm_pool_resume(struct lm_pool *pool, struct lm_target *target, bool is_new_table,
		   GError **error)
{
	/* A first resume raises no event for the mode it starts in. */
	if (pool->target)
		pool->target = target;
	adopt_table(pool, target);

	int r = enter_mode_of_table(pool, target);
	/* Having no room to commit what was replayed is no reason to keep the data from anyone. */
	bool opens_anyway = r == -ENOSPC && !pool->target && is_formatted(pool);

	if (r < 0 && is_new_table && !opens_anyway)
		return lm_fail_errno(error, r, "cannot write the pool's metadata");

	/* There is no other table to go back to, and the volumes' requests would wait for ever. */
	if (r < 0)
		lm_pool_set_mode(pool, LM_POOL_READ_ONLY);

	pool->target = target;
	if (obstacle_to_writing(pool))
		lm_pool_event(pool, LM_EVENT_NOTICE, "the pool is read-only because %s",
			      obstacle_to_writing(pool));
	let_requests_in(pool);
	lm_pool_start_reaping(pool);
	return 0;
}

int lm_pool_suspend(struct lm_pool *pool, GError **error)
{
	pool->is_suspended = true;
	/* Writes first: one may need to read an external origin that is a volume of this pool. */
	lm_gate_close(&pool->writes);
	lm_gate_close(&pool->pins);
	while (pool->is_reaping)
		lm_waitq_wait(&pool->settled);

	int r = lm_pool_can_commit(pool) ? lm_pool_commit(pool, LM_NO_DEADLINE) : 0;
	wait_until_idle(pool);
	return r < 0 ? lm_fail_errno(error, r, "cannot commit the pool's metadata") : 0;
}

void lm_pool_close(struct lm_pool *pool)
{
	pool->target = NULL;
	stop_writing(pool, LM_POOL_FAILED);
	lm_txn_end_views(pool->metadata->txn);
	pool->is_logging = pool->lacks_log = false;
	g_clear_pointer(&pool->log, lm_redo_log_free);
	let_requests_in(pool);
}

void lm_pool_detach(struct lm_pool *pool, struct lm_target *target)
{
	if (pool->target == target)
		pool->target = NULL;
	if (--pool->nr_targets > 0)
		return;
	lm_pool_set_mode(pool, LM_POOL_FAILED);
	let_requests_in(pool);
}

void lm_pool_get_info(struct lm_pool *pool, struct lm_pool_info *info)
{
	struct lm_thin_metadata *metadata = pool->metadata;

	lm_read_lock(&pool->lock);
	*info = (struct lm_pool_info){
		.mode = pool->mode,
		.needs_check = lm_pool_needs_check(pool),
		.transaction_id = metadata->transaction_id,
		.block_bytes = pool->block_bytes,
		.data_blocks = lm_map_total(metadata->data_map),
		.used_data_blocks = lm_map_used(metadata->data_map),
		.metadata_blocks = lm_txn_total_blocks(metadata->txn),
		.held_root = metadata->held_root,
		.commits = pool->nr_commits,
		.commit_times = pool->committer.times,
		.pending_deletes = metadata->deleted_ids->len,
		.is_reclaiming = pool->space.is_reclaiming,
	};
	info->used_metadata_blocks =
		MIN(lm_txn_used_blocks(metadata->txn) + lm_pool_metadata_reserve(pool),
		    info->metadata_blocks);
	lm_read_unlock(&pool->lock);
}
