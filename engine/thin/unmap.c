/* Taking many mappings away, a leaf at a time: for discards, shrinking and deleted volumes. */
#include "engine/thin/pool_private.h"

/*
 * Looking first, under the lock for reading, has three merits: holes cost no change, the change
 * finds its nodes in the cache, and damage is met where it need not abort the transaction.
 */
static int skip_to_mapped(struct lm_pool *pool, struct lm_volume *volume, uint64_t *block,
			  uint64_t end)
{
	lm_read_lock(&pool->lock);
	int r = pool->mode == LM_POOL_FAILED ? -EIO : lm_volume_next_mapped(volume, block, end);
	lm_read_unlock(&pool->lock);
	return r;
}

int lm_pool_unmap(struct lm_pool *pool, struct lm_volume *volume, uint64_t first, uint64_t end,
		  lm_time_t deadline)
{
	struct lm_range_hold hold = { .start = first, .end = end };
	int r = lm_range_lock(&volume->remapping, &hold, deadline);
	if (r < 0)
		return r;

	while (r == 0 && (r = skip_to_mapped(pool, volume, &first, end)) == 0 && first < end) {
		r = lm_pool_begin_change(pool, LM_CHANGE_UNMAPS, deadline);
		if (r < 0)
			break;
		/* Past its deadline it could take away a newer write, made in place. */
		if (lm_deadline_passed(deadline)) {
			lm_write_unlock(&pool->lock);
			r = -ETIMEDOUT;
			break;
		}
		r = lm_pool_end_change(pool, lm_pool_unmap_logged(pool, volume, &first, end));
		if (first >= end)
			break;
		lm_co_yield();
	}
	lm_range_unlock(&volume->remapping, &hold);
	return r;
}

int lm_pool_truncate_volume(struct lm_pool *pool, uint32_t id, uint64_t offset, GError **error)
{
	g_autoptr(lm_volume_t) volume = NULL;
	uint64_t nr_aborts = pool->nr_aborts;
	int r = lm_pool_find_volume(pool, id, &volume, error);
	if (r < 0)
		return r;

	r = lm_gate_enter(&volume->writes, LM_NO_DEADLINE);
	if (r == 0) {
		r = lm_pool_unmap(pool, volume, lm_div_round_up(offset, pool->block_bytes),
				  UINT64_MAX, LM_NO_DEADLINE);
		lm_gate_leave(&volume->writes);
	}
	if (r == 0)
		r = lm_pool_commit(pool, LM_NO_DEADLINE);
	if (r == 0 && pool->nr_aborts != nr_aborts)
		r = -EIO;
	return r < 0 ? lm_pool_fail(pool, error, r, "cannot shrink thin device %" PRIu32, id) : 0;
}

static int reap_step(struct lm_pool *pool, struct lm_volume *volume)
{
	uint64_t first = 0;
	int r = skip_to_mapped(pool, volume, &first, UINT64_MAX);

	if (r == 0)
		r = lm_pool_begin_change(pool, LM_CHANGE_FREES, LM_NO_DEADLINE);
	if (r < 0)
		return volume->root ? r : 0;

	/* Another coroutine may have finished the job, and the id may even be in use again. */
	if (volume->root == 0 || !lm_details_are_deleted(&volume->details)) {
		lm_write_unlock(&pool->lock);
		return 0;
	}
	return lm_pool_end_change(pool, first == UINT64_MAX
						? lm_volume_delete(volume)
						: lm_volume_unmap_some(volume, &first, UINT64_MAX));
}

/* Takes a step on the deleted volume at this index, if there is one. */
static int reap_some(struct lm_pool *pool, guint index)
{
	GArray *ids = pool->metadata->deleted_ids;
	g_autoptr(lm_volume_t) volume = NULL;
	int r = 0;

	lm_read_lock(&pool->lock);
	if (index < ids->len)
		r = lm_volume_get(pool->metadata, g_array_index(ids, uint32_t, index), &volume);
	lm_read_unlock(&pool->lock);

	if (volume)
		r = reap_step(pool, volume);
	lm_co_yield();
	return r;
}

/* A damaged volume keeps its blocks until the pool is repaired, but does not hold up the others. */
static int reap(struct lm_pool *pool, bool stops_when_suspended)
{
	guint nr_damaged = 0;
	int r = 0;

	while (r == 0 && nr_damaged < pool->metadata->deleted_ids->len) {
		if (stops_when_suspended && pool->is_suspended)
			return 0;
		r = reap_some(pool, nr_damaged);
		if (r == -EBADMSG && lm_pool_can_commit(pool)) {
			nr_damaged++;
			r = 0;
		}
	}
	return r == 0 && nr_damaged > 0 ? -EBADMSG : r;
}

static void reap_in_background(void *arg)
{
	struct lm_pool *pool = arg;
	int r = reap(pool, true);

	if (r < 0)
		lm_pool_event(pool, LM_EVENT_NOTICE, "cannot free a deleted volume's space: %s",
			      r == -EBADMSG ? "its mappings are damaged" : g_strerror(-r));
	pool->is_reaping = false;
	lm_waitq_wake_all(&pool->settled);
}

void lm_pool_start_reaping(struct lm_pool *pool)
{
	if (pool->is_reaping || pool->is_suspended || pool->metadata->deleted_ids->len == 0 ||
	    !lm_pool_can_commit(pool) || !pool->target ||
	    pool->target->load_flags & LM_LOAD_NO_BACKGROUND)
		return;
	pool->is_reaping = lm_co_spawn(reap_in_background, pool) == 0;
}

int lm_pool_finish_deletes(struct lm_pool *pool, GError **error)
{
	int r = reap(pool, false);

	if (r == 0 && lm_pool_can_commit(pool))
		r = lm_pool_commit(pool, LM_NO_DEADLINE);
	return r < 0 ? lm_pool_fail(pool, error, r, "cannot free a deleted volume's space") : 0;
}
