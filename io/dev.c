#include "io/dev.h"

#include <string.h>

#define ZERO_BUFFER_BYTES (64 * LM_KIB)
#define ZERO_BUFFER_REPEATS 16

/* The arguments of a call on its way to the device's loop. */
struct dev_call {
	struct lm_dev *dev;
	const struct lm_req *req;
	uint64_t offset, length;
	void *out;
};

void lm_dev_init(struct lm_dev *dev, const struct lm_dev_ops *ops, struct lm_loop *loop,
		 uint64_t size)
{
	dev->ops = ops;
	dev->loop = loop;
	dev->limits = (struct lm_limits){ .physical_block = LM_SECTOR };
	atomic_init(&dev->size, size);
	atomic_init(&dev->read_only, false);
	atomic_init(&dev->references, 1);
	g_datalist_init(&dev->shared);
}

struct lm_dev *lm_dev_ref(struct lm_dev *dev)
{
	atomic_fetch_add_explicit(&dev->references, 1, memory_order_relaxed);
	return dev;
}

static int destroy_here(void *arg)
{
	struct lm_dev *dev = arg;

	g_datalist_clear(&dev->shared);
	if (dev->ops->destroy)
		dev->ops->destroy(dev);
	return 0;
}

void lm_dev_unref(struct lm_dev *dev)
{
	if (dev && atomic_fetch_sub(&dev->references, 1) == 1)
		lm_loop_call(dev->loop, destroy_here, dev);
}

static bool is_valid_range(struct lm_dev *dev, uint64_t offset, uint64_t length)
{
	uint64_t size = dev->size;

	return (offset | length) % LM_SECTOR == 0 && offset <= size && length <= size - offset;
}

static inline int submit_here(struct lm_dev *dev, const struct lm_req *req)
{
	if (req->op == LM_FLUSH)
		return dev->ops->submit(dev, req);
	if (!is_valid_range(dev, req->offset, req->length))
		return -EINVAL;
	if (req->op != LM_READ && dev->read_only)
		return -EROFS;
	if (req->length == 0)
		return 0;
	if (req->op != LM_READ && lm_deadline_passed(req->deadline))
		return -ETIMEDOUT;
	return dev->ops->submit(dev, req);
}

static int submit_for_caller(void *arg)
{
	const struct dev_call *call = arg;

	return submit_here(call->dev, call->req);
}

/* Not inlined, so that the usual way needs no stack frame. */
G_GNUC_NO_INLINE static int submit_elsewhere(struct lm_dev *dev, const struct lm_req *req)
{
	return lm_loop_call(dev->loop, submit_for_caller,
			    &(struct dev_call){ .dev = dev, .req = req });
}

int lm_dev_submit(struct lm_dev *dev, const struct lm_req *req)
{
	return G_LIKELY(lm_loop_current() == dev->loop) ? submit_here(dev, req)
							: submit_elsewhere(dev, req);
}

struct queued_req {
	struct lm_dev *dev;
	struct lm_req req;
};

static int submit_queued(void *arg)
{
	struct queued_req *queued = arg;

	return lm_dev_submit(queued->dev, &queued->req);
}

void lm_dev_submit_in(struct lm_group *group, struct lm_dev *dev, const struct lm_req *req)
{
	struct queued_req queued = { dev, *req };

	lm_group_spawn(group, submit_queued, &queued, sizeof(queued));
}

static int submit_plain(struct lm_dev *dev, enum lm_op op, unsigned flags, uint64_t offset,
			uint64_t length, const void *data)
{
	struct iovec iov = { (void *)data, data ? length : 0 };
	struct lm_req req = {
		.op = op, .flags = flags, .offset = offset, .length = length, .buf = { &iov, 1, 0 }
	};

	return lm_dev_submit(dev, &req);
}

int lm_dev_read(struct lm_dev *dev, uint64_t offset, void *data, size_t length)
{
	return submit_plain(dev, LM_READ, 0, offset, length, data);
}

int lm_dev_write(struct lm_dev *dev, uint64_t offset, const void *data, size_t length,
		 unsigned flags)
{
	return submit_plain(dev, LM_WRITE, flags, offset, length, data);
}

int lm_dev_zero(struct lm_dev *dev, uint64_t offset, uint64_t length, unsigned flags)
{
	return submit_plain(dev, LM_ZERO, flags, offset, length, NULL);
}

int lm_dev_discard(struct lm_dev *dev, uint64_t offset, uint64_t length)
{
	return submit_plain(dev, LM_DISCARD, 0, offset, length, NULL);
}

int lm_dev_flush(struct lm_dev *dev)
{
	return submit_plain(dev, LM_FLUSH, 0, 0, 0, NULL);
}

static int extent_here(void *arg)
{
	const struct dev_call *call = arg;
	struct lm_dev *dev = call->dev;
	struct lm_extent *out = call->out;

	if (call->length == 0 || !is_valid_range(dev, call->offset, call->length))
		return -EINVAL;
	*out = (struct lm_extent){ .length = call->length };
	return dev->ops->extent ? dev->ops->extent(dev, call->offset, call->length, out) : 0;
}

int lm_dev_extent(struct lm_dev *dev, uint64_t offset, uint64_t length, struct lm_extent *out)
{
	struct dev_call call = { .dev = dev, .offset = offset, .length = length, .out = out };

	return lm_loop_call(dev->loop, extent_here, &call);
}

struct lm_extent lm_extent_in_sectors(struct lm_extent extent, uint64_t max_length)
{
	uint64_t length = MIN(extent.length, max_length);

	if (extent.is_hole && length >= LM_SECTOR)
		return (struct lm_extent){ lm_round_down(length, LM_SECTOR), true };
	return (struct lm_extent){ lm_round_up(MAX(length, 1), LM_SECTOR), false };
}

static int space_here(void *arg)
{
	const struct dev_call *call = arg;

	return call->dev->ops->space(call->dev, call->out);
}

bool lm_dev_space(struct lm_dev *dev, struct lm_space *out)
{
	*out = (struct lm_space){ 0 };
	return dev->ops->space &&
	       lm_loop_call(dev->loop, space_here, &(struct dev_call){ .dev = dev, .out = out });
}

static int limits_here(void *arg)
{
	const struct dev_call *call = arg;

	*(struct lm_limits *)call->out = call->dev->limits;
	return 0;
}

struct lm_limits lm_dev_limits(struct lm_dev *dev)
{
	struct lm_limits limits = { 0 };

	lm_loop_call(dev->loop, limits_here, &(struct dev_call){ .dev = dev, .out = &limits });
	return limits;
}

static int resize_here(void *arg)
{
	const struct dev_call *call = arg;
	struct lm_dev *dev = call->dev;
	int r = dev->ops->resize ? dev->ops->resize(dev, call->length) : 0;

	return r == 0 && dev->size < call->length ? -ENOTSUP : r;
}

int lm_dev_refresh_size(struct lm_dev *dev)
{
	return lm_loop_call(dev->loop, resize_here, &(struct dev_call){ .dev = dev });
}

int lm_dev_grow(struct lm_dev *dev, uint64_t size)
{
	if (size <= dev->size)
		return 0;
	if (size > INT64_MAX - LM_SECTOR)
		return -EFBIG;
	if (dev->read_only)
		return -EROFS;

	struct dev_call call = { .dev = dev, .length = lm_round_up(size, LM_SECTOR) };

	return lm_loop_call(dev->loop, resize_here, &call);
}

int lm_dev_zero_by_writing(struct lm_dev *dev, const struct lm_req *req)
{
	const uint64_t step = ZERO_BUFFER_BYTES * ZERO_BUFFER_REPEATS;
	size_t buffer_bytes = MIN(req->length, ZERO_BUFFER_BYTES);
	g_autofree void *zeros = memset(lm_alloc_aligned(buffer_bytes), 0, buffer_bytes);
	struct iovec iov[ZERO_BUFFER_REPEATS];
	/* One flush costs less than many writes that each wait for the medium. */
	bool flushes = (req->flags & LM_REQ_FUA) && req->length > step;
	struct lm_req write = { .op = LM_WRITE,
				.flags = flushes ? 0 : req->flags & LM_REQ_FUA,
				.buf = { iov, G_N_ELEMENTS(iov), 0 },
				.deadline = req->deadline };

	for (size_t i = 0; i < G_N_ELEMENTS(iov); i++)
		iov[i] = (struct iovec){ zeros, buffer_bytes };
	for (uint64_t done = 0; done < req->length; done += write.length) {
		write.offset = req->offset + done;
		write.length = MIN(req->length - done, step);

		int r = lm_deadline_passed(req->deadline) ? -ETIMEDOUT
							  : dev->ops->submit(dev, &write);
		if (r < 0)
			return r;
	}
	return flushes ? dev->ops->submit(dev, &(struct lm_req){ .op = LM_FLUSH }) : 0;
}

int lm_dev_zero_in_blocks(struct lm_dev *dev, const struct lm_req *req, uint64_t block,
			  int (*zero_blocks)(struct lm_dev *dev, const struct lm_req *req))
{
	struct lm_req inner = lm_req_whole_blocks(req, block);
	int r = inner.length > 0 ? zero_blocks(dev, &inner) : -ENOTSUP;
	if (r < 0)
		return r == -ENOTSUP ? lm_dev_zero_by_writing(dev, req) : r;

	struct lm_req head = lm_req_part(req, 0, inner.offset - req->offset, req->offset);
	struct lm_req tail = lm_req_part(req, 0, req->length - head.length - inner.length,
					 inner.offset + inner.length);

	if (head.length > 0)
		r = lm_dev_zero_by_writing(dev, &head);
	return r == 0 && tail.length > 0 ? lm_dev_zero_by_writing(dev, &tail) : r;
}
