/*
 * Zeroing free data blocks ahead of a stream of small first writes.
 *
 * Such a write must otherwise be padded to a whole block. Where the data device zeroes without
 * writing, one request does for hundreds of blocks. What is known to be blank is kept in memory
 * only, and the commit that maps a block flushes its zeros along with its data.
 */
#include "engine/thin/pool_private.h"

/* A file system stops the file's other I/O for each request, so few blocks are not worth one. */
enum {
	MIN_BLOCKS = 8
};
#define MAX_BYTES (16 * LM_MIB)
#define DEMAND_PERIOD LM_SECOND

void lm_pool_forget_blanks(struct lm_pool *pool)
{
	pool->blanks.current = pool->blanks.next = (struct lm_run){ 0 };
}

static bool take_from(struct lm_run *run, lm_block_t block)
{
	if (block < run->first || block - run->first >= run->count)
		return false;
	*run = (struct lm_run){ block + 1, run->first + run->count - (block + 1) };
	return true;
}

bool lm_pool_take_blank(struct lm_pool *pool, lm_block_t block)
{
	bool is_current = take_from(&pool->blanks.current, block);

	return take_from(&pool->blanks.next, block) || is_current;
}

/* No more than has been used of late, so that a pool's file stays near the size of its data. */
static uint64_t blocks_to_zero(const struct lm_pool *pool)
{
	return MIN(pool->blanks.demand, MAX(MAX_BYTES / pool->block_bytes, MIN_BLOCKS));
}

static int reserve_run(struct lm_pool *pool, struct lm_run *run)
{
	lm_write_lock(&pool->lock);

	struct lm_run current = pool->blanks.current;
	lm_block_t start = current.count > 0 ? current.first + current.count : 0;
	int r = pool->mode == LM_POOL_WRITABLE ? lm_map_reserve(pool->metadata->data_map, start,
								MAX(blocks_to_zero(pool), 1), run)
					       : -EROFS;

	lm_write_unlock(&pool->lock);
	return r;
}

static bool zero_run(struct lm_pool *pool, struct lm_run run)
{
	return run.count >= MIN_BLOCKS && lm_dev_zero(pool->data, run.first * pool->block_bytes,
						      run.count * pool->block_bytes, 0) == 0;
}

/* A failure costs nothing but the padding, and the writes meet its cause for themselves. */
static void zero_ahead(void *arg)
{
	struct lm_pool *pool = arg;
	struct lm_run run = { 0 };

	if (reserve_run(pool, &run) == 0) {
		if (zero_run(pool, run))
			pool->blanks.next = run;
		else
			pool->blanks.demand = 0;
		lm_pool_release_blocks(pool, run);
	}
	pool->blanks.is_zeroing = false;
	lm_gate_leave(&pool->writes);
}

static void count_demand(struct lm_pool_blanks *blanks)
{
	if (lm_now() - blanks->period_start >= DEMAND_PERIOD) {
		blanks->demand = lm_now() - blanks->period_start < 2 * DEMAND_PERIOD
					 ? blanks->demand / 2
					 : 0;
		blanks->period_start = lm_now();
	}
	blanks->demand++;
}

void lm_pool_want_blanks(struct lm_pool *pool)
{
	struct lm_pool_blanks *blanks = &pool->blanks;

	count_demand(blanks);
	if (blanks->current.count == 0) {
		blanks->current = blanks->next;
		blanks->next.count = 0;
	}
	if (!blanks->are_cheap || blanks->is_zeroing || blanks->next.count > 0 ||
	    blanks->demand < MIN_BLOCKS)
		return;

	/* It stays inside the gate, so that a suspension waits for it. */
	if (lm_gate_enter(&pool->writes, lm_now()) < 0)
		return;
	blanks->is_zeroing = lm_co_spawn(zero_ahead, pool) == 0;
	if (!blanks->is_zeroing)
		lm_gate_leave(&pool->writes);
}
