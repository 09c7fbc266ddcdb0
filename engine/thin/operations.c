/*
 * What a pool does on request: creating, snapshotting and deleting volumes, and the like.
 *
 * Each operation takes the lock, tests its conditions, and only then changes anything, since a
 * failure after that costs the transaction.
 */
#include "engine/thin/pool_private.h"

int lm_pool_fail(struct lm_pool *pool, GError **error, int r, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	g_autofree char *what = g_strdup_vprintf(format, args);
	va_end(args);

	if ((r == -EROFS || r == -ECANCELED) && pool->mode == LM_POOL_FAILED)
		return lm_fail(error, EOPNOTSUPP, "%s: the pool has failed, or was closed", what);
	if (r == -EROFS)
		return lm_fail(error, EOPNOTSUPP, "%s: the pool is read-only%s", what,
			       lm_pool_needs_check(pool) || pool->metadata->is_damaged
				       ? "; check its metadata"
				       : "");
	if (r == -ENOSPC)
		return lm_fail(error, ENOSPC, "%s: the pool's metadata is full; grow it", what);
	if (r == -ECANCELED)
		return lm_fail(error, ECANCELED,
			       "%s: the pool needed its metadata space back; grow it and try again",
			       what);
	return lm_fail_errno(error, r, "%s", what);
}

static int no_such_volume(GError **error, uint32_t id)
{
	return lm_fail(error, ENODATA, "the pool has no thin device %" PRIu32, id);
}

int lm_pool_find_volume(struct lm_pool *pool, uint32_t id, struct lm_volume **result,
			GError **error)
{
	g_autoptr(lm_volume_t) volume = NULL;

	lm_read_lock(&pool->lock);
	int r = pool->mode == LM_POOL_FAILED ? -EROFS : lm_volume_get(pool->metadata, id, &volume);
	lm_read_unlock(&pool->lock);

	if (r == -ENODATA || (r == 0 && !lm_volume_is_alive(volume)))
		return no_such_volume(error, id);
	if (r < 0)
		return lm_pool_fail(pool, error, r, "cannot open thin device %" PRIu32, id);
	*result = g_steal_pointer(&volume);
	return 0;
}

static int begin(struct lm_pool *pool, enum lm_change_kind kind, const char *what, GError **error)
{
	int r = lm_pool_begin_change(pool, kind, LM_NO_DEADLINE);

	return r < 0 ? lm_pool_fail(pool, error, r, "cannot %s", what) : 0;
}

/* Ends an operation whose conditions did not hold. */
static int refuse(struct lm_pool *pool, int r)
{
	lm_write_unlock(&pool->lock);
	return r;
}

static int finish(struct lm_pool *pool, int r, const char *what, GError **error)
{
	r = lm_pool_end_change_durably(pool, r);
	if (r < 0)
		return lm_pool_fail(pool, error, r, "cannot %s", what);
	lm_pool_start_reaping(pool);
	return 0;
}

/* The lock is held. */
static int require_unused(struct lm_pool *pool, uint32_t id, GError **error)
{
	g_autoptr(lm_volume_t) volume = NULL;

	if (id > LM_THIN_MAX_ID)
		return lm_fail(error, EINVAL, "thin device ids end at %" PRIu32, LM_THIN_MAX_ID);

	int r = lm_volume_get(pool->metadata, id, &volume);
	if (r == 0)
		return lm_fail(error, EEXIST, "the pool has a thin device %" PRIu32 " already", id);
	return r == -ENODATA ? 0
			     : lm_fail_errno(error, r, "cannot look for thin device %" PRIu32, id);
}

/* An id can be used again once the volume that had it is wholly gone. */
static int wait_until_reaped(struct lm_pool *pool, uint32_t id, GError **error)
{
	GArray *ids = pool->metadata->deleted_ids;

	for (guint i = 0; i < ids->len; i++)
		if (g_array_index(ids, uint32_t, i) == id)
			return lm_pool_finish_deletes(pool, error);
	return 0;
}

int lm_pool_create_volume(struct lm_pool *pool, uint32_t id, GError **error)
{
	const char *what = "create a thin device";
	int r = wait_until_reaped(pool, id, error);

	if (r == 0)
		r = begin(pool, LM_CHANGE_GROWS, what, error);
	if (r < 0)
		return r;

	r = require_unused(pool, id, error);
	return r < 0 ? refuse(pool, r)
		     : finish(pool, lm_volume_create(pool->metadata, id), what, error);
}

static void resume_writes(void *volume)
{
	lm_gate_open(&((struct lm_volume *)volume)->writes);
	lm_volume_put(volume);
}

/*
 * Adds a volume to an array that is freed with resume_writes(), once no write to it is in flight.
 * Writes stay held until the operation is durable, so that the redo log need not know of it.
 */
static int pause_writes(struct lm_pool *pool, uint32_t id, GPtrArray *paused, GError **error)
{
	struct lm_volume *volume = NULL;
	int r = lm_pool_find_volume(pool, id, &volume, error);

	if (volume) {
		lm_gate_close(&volume->writes);
		g_ptr_array_add(paused, volume);
	}
	return r;
}

/* The lock is held. */
static int require_shareable(struct lm_pool *pool, GPtrArray *volumes, GError **error)
{
	for (guint i = 0; i < volumes->len; i++) {
		const struct lm_volume *volume = volumes->pdata[i];

		if (!lm_volume_is_alive(volume))
			return no_such_volume(error, volume->id);
	}
	if (pool->metadata->time == LM_THIN_MAX_TIME)
		return lm_fail(error, EOVERFLOW,
			       "the pool has taken the %d snapshots that its format can count",
			       LM_THIN_MAX_TIME);
	return 0;
}

static int require_new_ids(struct lm_pool *pool, const struct lm_snapshot_pair *pairs, size_t count,
			   GError **error)
{
	g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);
	int r = 0;

	for (size_t i = 0; r == 0 && i < count; i++) {
		if (!g_hash_table_add(seen, GUINT_TO_POINTER(pairs[i].new_id)))
			return lm_fail(error, EEXIST, "two snapshots cannot both be %" PRIu32,
				       pairs[i].new_id);
		r = require_unused(pool, pairs[i].new_id, error);
	}
	return r;
}

/* As in the kernel, a new id that is taken is reported before an origin that is missing. */
static int prepare_snapshots(struct lm_pool *pool, const struct lm_snapshot_pair *pairs,
			     size_t count, GPtrArray *origins, GError **error)
{
	int r = 0;

	for (size_t i = 0; r == 0 && i < count; i++)
		r = wait_until_reaped(pool, pairs[i].new_id, error);
	if (r < 0)
		return r;

	lm_read_lock(&pool->lock);
	r = pool->mode == LM_POOL_FAILED ? 0 : require_new_ids(pool, pairs, count, error);
	lm_read_unlock(&pool->lock);

	for (size_t i = 0; r == 0 && i < count; i++)
		r = pause_writes(pool, pairs[i].origin_id, origins, error);
	return r;
}

int lm_pool_snapshot(struct lm_pool *pool, const struct lm_snapshot_pair *pairs, size_t count,
		     GError **error)
{
	const char *what = "take a snapshot";
	g_autoptr(GPtrArray) origins = g_ptr_array_new_with_free_func(resume_writes);
	int r = prepare_snapshots(pool, pairs, count, origins, error);

	if (r == 0)
		r = begin(pool, LM_CHANGE_GROWS, what, error);
	if (r < 0)
		return r;

	r = require_new_ids(pool, pairs, count, error);
	if (r == 0)
		r = require_shareable(pool, origins, error);
	if (r < 0)
		return refuse(pool, r);

	pool->metadata->time++;
	for (size_t i = 0; r == 0 && i < count; i++)
		r = lm_volume_snapshot(origins->pdata[i], pairs[i].new_id);
	return finish(pool, r, what, error);
}

int lm_pool_rollback(struct lm_pool *pool, uint32_t id, uint32_t snapshot_id, uint32_t spare_id,
		     GError **error)
{
	const char *what = "roll back";
	g_autoptr(GPtrArray) volumes = g_ptr_array_new_with_free_func(resume_writes);

	if (id == snapshot_id)
		return lm_fail(error, EINVAL, "a thin device cannot be rolled back to itself");

	int r = wait_until_reaped(pool, spare_id, error);
	if (r == 0)
		r = pause_writes(pool, id, volumes, error);
	if (r == 0)
		r = pause_writes(pool, snapshot_id, volumes, error);
	if (r == 0)
		r = begin(pool, LM_CHANGE_GROWS, what, error);
	if (r < 0)
		return r;

	r = require_unused(pool, spare_id, error);
	if (r == 0)
		r = require_shareable(pool, volumes, error);
	if (r < 0)
		return refuse(pool, r);

	pool->metadata->time++;
	return finish(pool, lm_volume_rollback(volumes->pdata[0], volumes->pdata[1], spare_id),
		      what, error);
}

int lm_pool_delete_volume(struct lm_pool *pool, uint32_t id, GError **error)
{
	const char *what = "delete a thin device";
	g_autoptr(GPtrArray) paused = g_ptr_array_new_with_free_func(resume_writes);
	g_autoptr(lm_volume_t) volume = NULL;
	int r = lm_pool_find_volume(pool, id, &volume, error);

	/* No table uses it, but it may be in the middle of being shrunk. */
	if (r == 0 && volume->nr_tables == 0)
		r = pause_writes(pool, id, paused, error);
	if (r == 0)
		r = begin(pool, LM_CHANGE_FREES, what, error);
	if (r < 0)
		return r;

	if (!lm_volume_is_alive(volume))
		return refuse(pool, no_such_volume(error, id));
	if (volume->nr_tables > 0)
		return refuse(pool,
			      lm_fail(error, EBUSY,
				      "thin device %" PRIu32 " is in use; remove its table first",
				      id));
	return finish(pool, lm_volume_delete(volume), what, error);
}

int lm_pool_set_transaction_id(struct lm_pool *pool, uint64_t current, uint64_t next,
			       GError **error)
{
	const char *what = "set the transaction id";
	int r = begin(pool, LM_CHANGE_FREES, what, error);
	if (r < 0)
		return r;

	if (pool->metadata->transaction_id != current)
		return refuse(pool, lm_fail(error, EINVAL,
					    "the transaction id is %" PRIu64 ", not %" PRIu64,
					    pool->metadata->transaction_id, current));
	pool->metadata->transaction_id = next;
	return finish(pool, 0, what, error);
}

int lm_pool_stamp(struct lm_pool *pool, const uint8_t stamp[LM_POOL_STAMP_BYTES], GError **error)
{
	const char *what = "stamp the superblock";

	if (memcmp(lm_txn_durable_super(pool->metadata->txn) + LM_THIN_UUID, stamp,
		   LM_POOL_STAMP_BYTES) == 0)
		return 0;

	int r = begin(pool, LM_CHANGE_FREES, what, error);
	if (r < 0)
		return r;

	memcpy(lm_txn_super(pool->metadata->txn) + LM_THIN_UUID, stamp, LM_POOL_STAMP_BYTES);
	return finish(pool, 0, what, error);
}

int lm_pool_reserve_metadata_snap(struct lm_pool *pool, GError **error)
{
	const char *what = "reserve a metadata snapshot";
	int r = begin(pool, LM_CHANGE_GROWS, what, error);
	if (r < 0)
		return r;

	if (pool->metadata->held_root)
		return refuse(pool,
			      lm_fail(error, EBUSY,
				      "a metadata snapshot is held already; release it first"));
	return finish(pool, lm_thin_metadata_hold_root(pool->metadata), what, error);
}

int lm_pool_release_metadata_snap(struct lm_pool *pool, GError **error)
{
	const char *what = "release the metadata snapshot";
	int r = begin(pool, LM_CHANGE_FREES, what, error);
	if (r < 0)
		return r;

	if (!pool->metadata->held_root)
		return refuse(pool, lm_fail(error, EINVAL, "no metadata snapshot is held"));
	return finish(pool, lm_thin_metadata_release_root(pool->metadata), what, error);
}
