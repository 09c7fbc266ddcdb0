/* Data blocks: handing them out, waiting for them, and taking them back. */
#include "engine/thin/pool_private.h"

enum {
	DISCARDS_AT_ONCE = 4
};
#define MAX_DISCARD_BYTES (256 * LM_MIB)

/* Blocks that are on their way back count as free. */
static uint64_t free_blocks(const struct lm_pool *pool)
{
	const struct lm_space_map *map = pool->metadata->data_map;
	uint64_t unused = lm_map_total(map) - lm_map_used(map);

	return unused - MIN(unused, pool->space.nr_reserved);
}

static void warn_if_low(struct lm_pool *pool, uint64_t nr_free)
{
	bool was_low = pool->space.is_low;

	pool->space.is_low = nr_free <= pool->low_water_blocks;
	if (was_low || !pool->space.is_low)
		return;
	pool->space.low_count += pool->low_water_blocks > 0;
	lm_pool_event(pool, LM_EVENT_DATA_LOW, "%" PRIu64 " data blocks are left", nr_free);
}

int lm_pool_reserve_block(struct lm_pool *pool, lm_block_t *data_block, bool *is_blank)
{
	struct lm_run run = { 0 };
	int r;

	lm_write_lock(&pool->lock);
	uint64_t nr_free = free_blocks(pool);
	if (!lm_pool_can_commit(pool))
		r = -EROFS;
	else if (pool->mode == LM_POOL_OUT_OF_METADATA)
		r = -ENOSPC;
	else if ((r = lm_map_reserve(pool->metadata->data_map, 0, 1, &run)) == -ENOSPC)
		r = LM_POOL_RETRY;
	pool->space.nr_reserved += r == 0;
	*is_blank = r == 0 && lm_pool_take_blank(pool, run.first);
	lm_write_unlock(&pool->lock);

	if (r == 0 || r == LM_POOL_RETRY)
		warn_if_low(pool, nr_free);
	*data_block = run.first;
	return r;
}

void lm_pool_release_blocks(struct lm_pool *pool, struct lm_run run)
{
	/* After an abort the map is a new one, in which nothing is reserved or allocated. */
	if (!lm_pool_can_commit(pool))
		return;
	lm_map_release(pool->metadata->data_map, run);
	lm_waitq_wake_all(&pool->space.changed);
	if (pool->mode == LM_POOL_OUT_OF_DATA)
		lm_pool_set_mode(pool, LM_POOL_WRITABLE);
}

void lm_pool_end_reservation(struct lm_pool *pool, lm_block_t data_block, bool is_mapped)
{
	pool->space.nr_reserved--;
	if (!is_mapped)
		lm_pool_release_blocks(pool, (struct lm_run){ data_block, 1 });
}

void lm_pool_set_no_space_timeout(struct lm_pool *pool, lm_time_t timeout)
{
	pool->space.timeout = timeout;
	lm_waitq_wake_all(&pool->space.changed);
}

static lm_time_t end_of_patience(const struct lm_pool *pool)
{
	if (pool->mode != LM_POOL_OUT_OF_DATA || pool->space.timeout == 0)
		return LM_NO_DEADLINE;
	return pool->space.full_since + pool->space.timeout;
}

bool lm_pool_fails_when_full(const struct lm_pool *pool)
{
	return pool->features & LM_POOL_ERROR_IF_NO_SPACE ||
	       lm_deadline_passed(end_of_patience(pool));
}

/* Returns 0 for the caller to look again. */
static int wait_in_full_pool(struct lm_pool *pool, lm_time_t deadline)
{
	if (pool->mode != LM_POOL_OUT_OF_DATA)
		lm_pool_set_mode(pool, LM_POOL_OUT_OF_DATA);
	else if (lm_pool_fails_when_full(pool) || lm_deadline_passed(deadline))
		return -ENOSPC;
	else
		lm_waitq_wait_until(&pool->space.changed,
				    lm_earlier_deadline(deadline, end_of_patience(pool)));
	return 0;
}

/* In the middle of a change, a block is neither reserved nor used, and seems to be coming back. */
static bool lacks_a_block(struct lm_pool *pool)
{
	lm_read_lock(&pool->lock);
	bool lacks = pool->mode <= LM_POOL_OUT_OF_DATA &&
		     lm_map_available(pool->metadata->data_map) == 0;
	lm_read_unlock(&pool->lock);
	return lacks;
}

int lm_pool_wait_for_space(struct lm_pool *pool, lm_time_t deadline)
{
	int r = 0;

	while (r == 0 && lacks_a_block(pool)) {
		if (free_blocks(pool) == 0)
			r = wait_in_full_pool(pool, deadline);
		else if (pool->metadata->is_dirty)
			r = lm_pool_commit(pool, deadline);
		else
			r = lm_waitq_wait_until(&pool->space.changed, deadline);
	}
	return r;
}

static uint64_t max_discard_blocks(const struct lm_pool *pool)
{
	return MAX(1, MAX_DISCARD_BYTES / pool->block_bytes);
}

static int discard(struct lm_pool *pool, struct lm_run run)
{
	g_autoptr(lm_dev_t) data = lm_dev_ref(pool->data);

	return lm_dev_discard(data, run.first * pool->block_bytes, run.count * pool->block_bytes);
}

struct reclaim_job {
	struct lm_pool *pool;
	struct lm_run run;
	uint64_t nr_aborts;
};

static int reclaim_run(void *arg)
{
	struct reclaim_job *job = arg;
	struct lm_pool *pool = job->pool;
	int r = pool->passes_discards_down && pool->nr_aborts == job->nr_aborts
			? discard(pool, job->run)
			: 0;

	if (pool->nr_aborts == job->nr_aborts)
		lm_pool_release_blocks(pool, job->run);
	return r;
}

static void wait_for_older_pins(struct lm_pool_space *space)
{
	unsigned older = space->epoch;

	space->epoch = !older;
	while (space->nr_pins[older] > 0)
		lm_waitq_wait(&space->unpinned);
}

static void reclaim_batch(struct lm_pool *pool)
{
	g_autoptr(GArray) runs = pool->space.to_reclaim;
	struct reclaim_job job = { .pool = pool, .nr_aborts = pool->nr_aborts };
	struct lm_group jobs;

	pool->space.to_reclaim = g_array_new(false, false, sizeof(struct lm_run));
	wait_for_older_pins(&pool->space);

	lm_group_init(&jobs, DISCARDS_AT_ONCE);
	for (guint i = 0; i < runs->len; i++) {
		struct lm_run rest = g_array_index(runs, struct lm_run, i);

		for (; rest.count > 0; rest.first += job.run.count, rest.count -= job.run.count) {
			job.run = (struct lm_run){ rest.first,
						   MIN(rest.count, max_discard_blocks(pool)) };
			lm_group_spawn(&jobs, reclaim_run, &job, sizeof(job));
		}
	}

	/* A discard is a hint: the blocks are free whether or not the device took it. */
	int r = lm_group_wait(&jobs);
	if (r < 0)
		g_debug("a discard of free pool blocks failed: %s", g_strerror(-r));
}

static void reclaim_all(void *arg)
{
	struct lm_pool *pool = arg;

	while (pool->space.to_reclaim->len > 0)
		reclaim_batch(pool);
	pool->space.is_reclaiming = false;
	lm_waitq_wake_all(&pool->settled);
}

void lm_pool_reclaim(struct lm_pool *pool, GArray *runs)
{
	g_array_append_vals(pool->space.to_reclaim, runs->data, runs->len);
	if (pool->space.is_reclaiming || pool->space.to_reclaim->len == 0)
		return;
	/* With no coroutine to be had, the runs wait for the next commit. */
	pool->space.is_reclaiming = lm_co_spawn(reclaim_all, pool) == 0;
}

/* The run is reserved while it is discarded, so no write can be given one of its blocks. */
static int trim_next_run(struct lm_pool *pool, lm_block_t start, struct lm_run *run)
{
	int r = lm_gate_enter(&pool->writes, LM_NO_DEADLINE);
	if (r < 0)
		return r;

	lm_write_lock(&pool->lock);
	r = lm_pool_can_commit(pool)
		    ? lm_map_reserve(pool->metadata->data_map, start, max_discard_blocks(pool), run)
		    : -EROFS;
	lm_pool_forget_blanks(pool);
	lm_write_unlock(&pool->lock);

	if (r == 0) {
		r = discard(pool, *run);
		lm_pool_release_blocks(pool, *run);
	} else if (r == -ENOSPC) {
		r = -ENODATA;
	}
	lm_gate_leave(&pool->writes);
	return r;
}

int lm_pool_trim(struct lm_pool *pool, uint64_t *trimmed_bytes, GError **error)
{
	struct lm_run run = { 0 };

	*trimmed_bytes = 0;
	if (lm_dev_limits(pool->data).unmap_unit == 0)
		return lm_fail(error, EOPNOTSUPP, "the pool's data device cannot give space back");

	int r = lm_pool_can_commit(pool) ? lm_pool_commit(pool, LM_NO_DEADLINE) : -EROFS;
	while (r == 0 && pool->space.is_reclaiming)
		lm_waitq_wait(&pool->settled);
	while (r == 0 && (r = trim_next_run(pool, run.first + run.count, &run)) == 0)
		*trimmed_bytes += run.count * pool->block_bytes;
	return r == -ENODATA ? 0 : lm_pool_fail(pool, error, r, "cannot trim the pool");
}
