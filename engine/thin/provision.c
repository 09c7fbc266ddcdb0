/*
 * Giving a virtual block a data block of its own: reserve one, fill it, and only then map it.
 *
 * The new content is the request laid over what the block read as before. It goes out in as few
 * writes as possible, so a small first write costs one write rather than a zeroing and a write.
 */
#include "engine/thin/thin.h"

/* A request in more pieces of memory than this is copied to be padded. */
#define MAX_REQUEST_PIECES 16
#define MAX_PADDING_PIECES (LM_POOL_SLICE_BYTES / LM_POOL_MIN_BLOCK + 1)

struct fill {
	struct lm_thin *thin;
	const struct lm_req *req;
	struct lm_block_run old;
	lm_block_t data_block;
	bool is_onto_zeros; /* the new data block is blank */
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

static int merge_in_memory(const struct fill *fill, uint64_t offset, uint64_t length,
			   const struct lm_req *part, uint8_t *memory)
{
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

/* Fills a slice of which the request's part, which may be empty, covers only some. */
static int merge_slice(const struct fill *fill, uint64_t offset, uint64_t length,
		       const struct lm_req *part)
{
	struct lm_scratch *slices = &fill->thin->pool->slices;
	uint8_t *memory = lm_scratch_take(slices);
	int r = merge_in_memory(fill, offset, length, part, memory);

	lm_scratch_give(slices, memory);
	return r;
}

static size_t describe_zeros(const struct lm_pool *pool, uint64_t length, struct iovec *iov)
{
	size_t count = 0;

	for (uint64_t done = 0; done < length; done += LM_POOL_MIN_BLOCK)
		iov[count++] = (struct iovec){ pool->zeros, MIN(length - done, LM_POOL_MIN_BLOCK) };
	return count;
}

/* Fills a slice that was blank with a write and the zeros around it, copying neither. */
static int pad_slice(const struct fill *fill, uint64_t offset, uint64_t length,
		     const struct lm_req *part)
{
	const struct lm_pool *pool = fill->thin->pool;
	struct iovec iov[MAX_REQUEST_PIECES + MAX_PADDING_PIECES];
	uint64_t head = part->offset - offset;
	size_t covered, count = describe_zeros(pool, head, iov);

	count += lm_buf_slice(part->buf, part->length, iov + count, MAX_REQUEST_PIECES, &covered);
	if (covered < part->length)
		return merge_slice(fill, offset, length, part);
	count += describe_zeros(pool, length - head - part->length, iov + count);

	struct lm_req slice = lm_req_part(part, 0, length, offset);

	slice.buf = (struct lm_buf){ iov, count, 0 };
	return lm_thin_forward(fill->thin, &slice, fill->data_block);
}

static bool skips_zeroing(const struct fill *fill)
{
	return fill->thin->pool->features & LM_POOL_SKIP_BLOCK_ZEROING;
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
	if (fill->is_onto_zeros || skips_zeroing(fill))
		return part.length ? lm_thin_forward(fill->thin, &part, fill->data_block) : 0;
	if (part.length > 0 && part.op == LM_WRITE)
		return pad_slice(fill, offset, length, &part);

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

	for (uint64_t done = 0; r == 0 && done < block_bytes; done += LM_POOL_SLICE_BYTES)
		r = fill_slice(fill, start + done, MIN(LM_POOL_SLICE_BYTES, block_bytes - done));
	return r;
}

static int replace_block(struct fill *fill, uint64_t block)
{
	struct lm_pool *pool = fill->thin->pool;
	int r = lm_pool_reserve_block(pool, &fill->data_block, &fill->is_onto_zeros);
	if (r < 0)
		return r;

	if (fill->req->length < pool->block_bytes && was_blank(fill, block * pool->block_bytes) &&
	    !skips_zeroing(fill))
		lm_pool_want_blanks(pool);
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
