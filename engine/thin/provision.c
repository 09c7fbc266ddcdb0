/*
 * Giving a virtual block a data block of its own: reserve one, fill it, and only then map it.
 *
 * The new content is the request laid over what the block read as before. It goes out in as few
 * writes as possible, so a small first write costs one write rather than a zeroing and a write.
 */
#include "engine/thin/thin.h"

/* Larger blocks are filled in slices of this size. */
#define SLICE_BYTES LM_MIB

struct fill {
	struct lm_thin *thin;
	const struct lm_req *req;
	struct lm_block_run old;
	lm_block_t data_block;
};

/* Whether the block read as zeros from this offset on. */
static bool was_blank(const struct fill *fill, uint64_t offset)
{
	struct lm_dev *origin = fill->thin->origin;

	return fill->old.state == LM_UNMAPPED && (!origin || offset >= origin->size);
}

static int read_old(const struct fill *fill, const struct lm_req *read)
{
	if (fill->old.state == LM_UNMAPPED)
		return lm_thin_read_backing(fill->thin, read);
	return lm_thin_forward(fill->thin, read, fill->old.data_block);
}

/* Fills a slice of which the request's part, which may be empty, covers only some. */
static int merge_slice(const struct fill *fill, uint64_t offset, uint64_t length,
		       const struct lm_req *part)
{
	g_autofree uint8_t *memory = lm_alloc_aligned(length);
	struct iovec iov = { memory, length };
	struct lm_req slice = {
		.op = LM_READ,
		.offset = offset,
		.length = length,
		.buf = { .iov = &iov, .count = 1 },
		.deadline = part->deadline,
	};
	int r = read_old(fill, &slice);
	if (r < 0)
		return r;

	if (part->length > 0 && part->op == LM_WRITE)
		lm_buf_copy_out(part->buf, memory + (part->offset - offset), part->length);
	else if (part->length > 0)
		memset(memory + (part->offset - offset), 0, part->length);
	slice.op = LM_WRITE;
	return lm_thin_forward(fill->thin, &slice, fill->data_block);
}

static int fill_slice(const struct fill *fill, uint64_t offset, uint64_t length)
{
	const struct lm_req *req = fill->req;
	uint64_t start = MAX(offset, req->offset);
	uint64_t end = MAX(start, MIN(offset + length, req->offset + req->length));
	struct lm_req part = lm_req_part(req, start - req->offset, end - start, start);

	/* The commit that holds the mapping flushes the data, so FUA would only do it twice. */
	part.flags &= ~LM_REQ_FUA;
	if (part.length == length)
		return lm_thin_forward(fill->thin, &part, fill->data_block);
	if (!was_blank(fill, offset))
		return merge_slice(fill, offset, length, &part);
	if (fill->thin->pool->features & LM_POOL_SKIP_BLOCK_ZEROING)
		return part.length ? lm_thin_forward(fill->thin, &part, fill->data_block) : 0;
	if (part.length > 0 && part.op == LM_WRITE)
		return merge_slice(fill, offset, length, &part);

	struct lm_req zero = {
		.op = LM_ZERO, .offset = offset, .length = length, .deadline = req->deadline
	};
	return lm_thin_forward(fill->thin, &zero, fill->data_block);
}

static int fill_block(const struct fill *fill)
{
	uint64_t block_bytes = fill->thin->pool->block_bytes;
	uint64_t start = lm_round_down(fill->req->offset, block_bytes);
	int r = 0;

	for (uint64_t done = 0; r == 0 && done < block_bytes; done += SLICE_BYTES)
		r = fill_slice(fill, start + done, MIN(SLICE_BYTES, block_bytes - done));
	return r;
}

static int replace_block(struct fill *fill, uint64_t block)
{
	struct lm_pool *pool = fill->thin->pool;
	int r = lm_pool_reserve_block(pool, &fill->data_block);
	if (r < 0)
		return r;

	r = fill_block(fill);
	if (r == 0)
		r = lm_pool_begin_change(pool, LM_CHANGE_GROWS, fill->req->deadline);
	lm_pool_end_reservation(pool, fill->data_block, r == 0);
	if (r < 0)
		return r;
	return lm_pool_end_change(
		pool, lm_pool_map_logged(pool, fill->thin->volume, block, fill->data_block));
}

int lm_thin_provision(struct lm_thin *thin, const struct lm_req *req)
{
	uint64_t block = req->offset / thin->pool->block_bytes;
	struct lm_range_hold hold = { .start = block, .end = block + 1 };
	struct fill fill = { .thin = thin, .req = req };
	int r = lm_range_lock(&thin->volume->remapping, &hold, req->deadline);
	if (r < 0)
		return r;

	/* The hold keeps the block's mapping as it is, so the I/O that follows needs no pin. */
	r = lm_thin_lookup(thin, req->offset, req->length, &fill.old);
	bool is_own = r == 0 && fill.old.state == LM_MAPPED_OWN;
	if (r == 0 && !is_own)
		r = replace_block(&fill, block);
	/* Another write came first. This pin is never held back: the pool's gate is passed. */
	int pin = is_own ? lm_pool_pin(thin->pool, LM_NO_DEADLINE) : -1;
	lm_range_unlock(&thin->volume->remapping, &hold);

	if (pin >= 0) {
		r = lm_thin_forward(thin, req, fill.old.data_block);
		lm_pool_unpin(thin->pool, pin);
	}
	/* The device is not read-only, only this block: the kernel says EIO too. */
	return r == -EROFS ? -EIO : r;
}
