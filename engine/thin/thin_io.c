/*
 * A volume's requests. Each is cut into pieces whose blocks all call for the same action.
 *
 * The mapped path, a request within one run of mapped blocks, is a pin, a lookup and the same
 * request sent on to the data device: no copy, no allocation, and no wait.
 */
#include "engine/thin/thin.h"

enum {
	PIECES_AT_ONCE = 32
};

enum action {
	FORWARD,
	READ_BACKING,
	PROVISION,
	NOTHING
};

struct piece {
	enum action action;
	uint64_t length;
	lm_block_t data_block;
};

int lm_thin_lookup(struct lm_thin *thin, uint64_t offset, uint64_t length, struct lm_block_run *run)
{
	struct lm_pool *pool = thin->pool;
	uint64_t first = offset / pool->block_bytes,
		 last = (offset + length - 1) / pool->block_bytes;

	lm_read_lock(&pool->lock);
	uint64_t end = lm_pool_first_lost_block(pool, thin->volume, first, last + 1);
	int r = pool->mode == LM_POOL_FAILED || end == first
			? -EIO
			: lm_volume_lookup(thin->volume, first, end - first, run);
	lm_read_unlock(&pool->lock);
	return r;
}

/* The bytes from offset to the end of so many blocks, but at most length. */
static uint64_t bytes_in_blocks(const struct lm_thin *thin, uint64_t offset, uint64_t length,
				uint64_t nr_blocks)
{
	uint64_t block_bytes = thin->pool->block_bytes;

	return MIN(length, nr_blocks * block_bytes - offset % block_bytes);
}

static uint64_t bytes_in_origin(const struct lm_thin *thin, uint64_t offset, uint64_t length)
{
	uint64_t size = thin->origin ? thin->origin->size : 0;

	return offset < size ? MIN(length, size - offset) : 0;
}

static int backing_extent(struct lm_thin *thin, uint64_t offset, uint64_t length,
			  struct lm_extent *extent)
{
	uint64_t covered = bytes_in_origin(thin, offset, length);

	*extent = (struct lm_extent){ .length = length, .is_hole = true };
	return covered ? lm_dev_extent(thin->origin, offset, covered, extent) : 0;
}

int lm_thin_read_backing(struct lm_thin *thin, const struct lm_req *req)
{
	uint64_t covered = bytes_in_origin(thin, req->offset, req->length);
	struct lm_req part = lm_req_part(req, 0, covered, req->offset);

	lm_buf_zero(lm_buf_at(req->buf, covered), req->length - covered);
	return covered ? lm_dev_submit(thin->origin, &part) : 0;
}

int lm_thin_extent(struct lm_thin *thin, uint64_t offset, uint64_t length, struct lm_extent *extent)
{
	struct lm_block_run run;
	int r = lm_thin_lookup(thin, offset, length, &run);
	if (r < 0)
		return r;

	*extent = (struct lm_extent){ .length = bytes_in_blocks(thin, offset, length, run.count) };
	return run.state == LM_UNMAPPED ? backing_extent(thin, offset, extent->length, extent) : 0;
}

int lm_thin_forward(struct lm_thin *thin, const struct lm_req *req, lm_block_t data_block)
{
	struct lm_pool *pool = thin->pool;
	struct lm_req mapped = *req;

	mapped.offset = data_block * pool->block_bytes + req->offset % pool->block_bytes;
	if (!pool->passes_discards_down)
		mapped.flags &= ~LM_REQ_UNMAP;
	return lm_dev_submit(pool->data, &mapped);
}

static bool gives_space_back(const struct lm_req *req)
{
	return req->op == LM_ZERO && req->flags & LM_REQ_UNMAP;
}

/* Under skip_block_zeroing it must be written, or a later small write would expose old data. */
static bool starts_with_zero_block(const struct lm_thin *thin, const struct lm_req *req)
{
	uint64_t block_bytes = thin->pool->block_bytes;

	return req->op == LM_WRITE && req->offset % block_bytes == 0 &&
	       req->length >= block_bytes && !(thin->pool->features & LM_POOL_SKIP_BLOCK_ZEROING) &&
	       lm_buf_is_zero(req->buf, block_bytes);
}

/* Decides what to do with the start of a request. */
static int plan(struct lm_thin *thin, const struct lm_req *req, struct piece *piece)
{
	struct lm_block_run run;
	int r = lm_thin_lookup(thin, req->offset, req->length, &run);
	if (r < 0)
		return r;

	piece->length = bytes_in_blocks(thin, req->offset, req->length, run.count);
	piece->data_block = run.data_block;
	if (req->op == LM_READ || run.state == LM_MAPPED_OWN) {
		piece->action = run.state == LM_UNMAPPED ? READ_BACKING : FORWARD;
		return 0;
	}

	struct lm_extent backing = { 0 };
	if (run.state == LM_UNMAPPED && gives_space_back(req))
		r = backing_extent(thin, req->offset, piece->length, &backing);
	if (run.state == LM_UNMAPPED && starts_with_zero_block(thin, req)) {
		r = backing_extent(thin, req->offset, thin->pool->block_bytes, &backing);
		backing.is_hole = backing.is_hole && backing.length == thin->pool->block_bytes;
	}
	piece->action = backing.is_hole ? NOTHING : PROVISION;
	piece->length = backing.is_hole ? backing.length
					: bytes_in_blocks(thin, req->offset, req->length, 1);
	return r;
}

/* Carries out the first piece of a request, and leaves the rest in *req. */
static int do_piece(struct lm_thin *thin, struct lm_req *req)
{
	struct piece piece = { .action = NOTHING };
	int pin = lm_pool_pin(thin->pool, req->deadline);
	if (pin < 0)
		return pin;

	int r = plan(thin, req, &piece);
	struct lm_req part = lm_req_part(req, 0, piece.length, req->offset);

	if (r == 0 && piece.action == FORWARD)
		r = lm_thin_forward(thin, &part, piece.data_block);
	lm_pool_unpin(thin->pool, pin);

	if (r == 0 && piece.action == READ_BACKING)
		r = lm_thin_read_backing(thin, &part);
	else if (r == 0 && piece.action == PROVISION)
		r = lm_thin_provision(thin, &part);
	*req = lm_req_part(req, piece.length, req->length - piece.length,
			   req->offset + piece.length);
	return r;
}

struct job {
	struct lm_thin *thin;
	struct lm_req req;
	int *failure; /* for jobs side by side: any error other than LM_POOL_RETRY */
};

static int do_in_order(void *arg)
{
	struct job *job = arg;
	int r = 0;

	while (r == 0 && job->req.length > 0)
		r = do_piece(job->thin, &job->req);
	if (job->failure && r < 0 && r != LM_POOL_RETRY)
		*job->failure = r;
	return r;
}

/* The plans made here only say where to cut: each job makes its own, under its own pin. */
static int do_side_by_side(struct lm_thin *thin, const struct lm_req *req)
{
	struct piece piece = { 0 };
	struct lm_group jobs;
	int r = 0, failure = 0;

	lm_group_init(&jobs, PIECES_AT_ONCE);
	for (uint64_t done = 0; r == 0 && jobs.result == 0 && done < req->length;
	     done += piece.length) {
		struct job job = { thin,
				   lm_req_part(req, done, req->length - done, req->offset + done),
				   &failure };

		r = plan(thin, &job.req, &piece);
		if (r < 0 || piece.action == NOTHING)
			continue;
		job.req.length = piece.length;
		if (piece.length == req->length)
			r = do_in_order(&job);
		else
			lm_group_spawn(&jobs, do_in_order, &job, sizeof(job));
	}

	/* A piece that fails gives back the block that another lacked: retrying would never end. */
	int jobs_result = lm_group_wait(&jobs);
	return r < 0 ? r : failure < 0 ? failure : jobs_result;
}

static bool is_within_block(const struct lm_thin *thin, const struct lm_req *req)
{
	return bytes_in_blocks(thin, req->offset, req->length, 1) == req->length;
}

/* The commonest request of all needs no plan. */
static int read_within_block(struct lm_thin *thin, const struct lm_req *req)
{
	struct lm_block_run run;
	int pin = lm_pool_pin(thin->pool, req->deadline);
	if (pin < 0)
		return pin;

	int r = lm_thin_lookup(thin, req->offset, req->length, &run);
	bool is_unmapped = r == 0 && run.state == LM_UNMAPPED;

	if (r == 0 && !is_unmapped)
		r = lm_thin_forward(thin, req, run.data_block);
	lm_pool_unpin(thin->pool, pin);
	return is_unmapped ? lm_thin_read_backing(thin, req) : r;
}

static int transfer(struct lm_thin *thin, const struct lm_req *req)
{
	if (is_within_block(thin, req))
		return do_in_order(&(struct job){ thin, *req, NULL });
	return do_side_by_side(thin, req);
}

/* A pool that may not or cannot unmap does nothing, which is all that a discard promises. */
static int unmap_whole_blocks(struct lm_thin *thin, uint64_t offset, uint64_t length,
			      lm_time_t deadline)
{
	struct lm_pool *pool = thin->pool;
	uint64_t first = lm_div_round_up(offset, pool->block_bytes);
	uint64_t end = (offset + length) / pool->block_bytes;

	if (first >= end || pool->features & LM_POOL_IGNORE_DISCARD)
		return 0;

	int r = lm_pool_unmap(pool, thin->volume, first, end, deadline);
	return r == -EROFS || r == -ENOSPC ? 0 : r;
}

/* Where an external origin has data, an unmapped block would show that instead of zeros. */
static int unmap_over_holes(struct lm_thin *thin, const struct lm_req *req)
{
	struct lm_extent backing = { 0 };
	int r = 0;

	for (uint64_t done = 0; r == 0 && done < req->length; done += backing.length) {
		r = backing_extent(thin, req->offset + done, req->length - done, &backing);
		if (r == 0 && backing.is_hole)
			r = unmap_whole_blocks(thin, req->offset + done, backing.length,
					       req->deadline);
	}
	return r;
}

static int modify(struct lm_thin *thin, const struct lm_req *req)
{
	if (req->op == LM_DISCARD)
		return unmap_whole_blocks(thin, req->offset, req->length, req->deadline);

	int r = gives_space_back(req) ? unmap_over_holes(thin, req) : 0;
	return r < 0 ? r : transfer(thin, req);
}

static int modify_within_gates(struct lm_thin *thin, const struct lm_req *req)
{
	int r = lm_gate_enter(&thin->pool->writes, req->deadline);
	if (r < 0)
		return r;

	r = lm_gate_enter(&thin->volume->writes, req->deadline);
	if (r == 0) {
		r = modify(thin, req);
		lm_gate_leave(&thin->volume->writes);
	}
	lm_gate_leave(&thin->pool->writes);
	return r;
}

static bool has_uncommitted_changes(const struct lm_thin *thin)
{
	return thin->volume->changed_in > thin->pool->durable_serial;
}

static bool has_lost_writes(const struct lm_thin *thin)
{
	return thin->pool->mode == LM_POOL_FAILED ||
	       lm_pool_first_lost_block(thin->pool, thin->volume, 0, UINT64_MAX) != UINT64_MAX;
}

static int commit_changes(struct lm_thin *thin, lm_time_t deadline)
{
	int r = has_uncommitted_changes(thin) ? lm_pool_commit(thin->pool, deadline) : 0;

	return r == 0 && has_lost_writes(thin) ? -EIO : r;
}

static int flush(struct lm_thin *thin, const struct lm_req *req)
{
	struct lm_pool *pool = thin->pool;

	/* A commit flushes the data device too. */
	if (has_uncommitted_changes(thin))
		return commit_changes(thin, req->deadline);

	int pin = lm_pool_pin(pool, req->deadline);
	if (pin < 0)
		return pin;

	int r = has_lost_writes(thin) ? -EIO : lm_dev_submit(pool->data, req);
	lm_pool_unpin(pool, pin);
	return r;
}

int lm_thin_submit(struct lm_thin *thin, const struct lm_req *req)
{
	int r;

	if (req->op == LM_READ)
		return is_within_block(thin, req) ? read_within_block(thin, req)
						  : do_side_by_side(thin, req);
	if (req->op == LM_FLUSH)
		return thin->target.dev.read_only ? 0 : flush(thin, req);

	thin->was_written = true;
	/* Doing the finished pieces again is harmless, as nothing has been acknowledged. */
	do {
		r = modify_within_gates(thin, req);
	} while (r == LM_POOL_RETRY &&
		 (r = lm_pool_wait_for_space(thin->pool, req->deadline)) == 0);

	if (r == 0 && req->flags & LM_REQ_FUA)
		r = commit_changes(thin, req->deadline);
	return r;
}
