/*
 * lm_dev: the one block-device interface. Files, remote disks and every target implement it.
 *
 * A device belongs to one loop, where all its operations run. The lm_dev_*() calls may be made
 * from any thread or loop, and may yield; on the device's own loop they are plain calls.
 *
 * Offsets and lengths are in bytes, and multiples of LM_SECTOR. Buffers need no alignment.
 * Requests in flight together have no order among themselves.
 *
 *	-EINVAL		misaligned, or past the end
 *	-EROFS		the device is read-only
 *	-ENOSPC		no space to back the write
 *	-ETIMEDOUT	held past its deadline; no part of it will reach a disk from now on
 *	-EBADMSG	the metadata for this range is damaged
 *	-ENOTCONN	a remote device cannot be reached
 *	-EIO		any other failure
 */
#pragma once

#include <stdatomic.h>

#include "io/buf.h"
#include "io/sync.h"

enum lm_op {
	LM_READ,
	LM_WRITE,
	LM_FLUSH,   /* makes every completed request durable; has no range */
	LM_DISCARD, /* a hint: afterwards the range has no promised content */
	LM_ZERO,    /* afterwards the range reads as zeros; works on every writable device */
};

enum lm_req_flags {
	LM_REQ_FUA = 1 << 0,   /* durable on completion; for write, zero and discard */
	LM_REQ_UNMAP = 1 << 1, /* a zero that should give space back */
};

struct lm_req {
	enum lm_op op;
	unsigned flags;
	uint64_t offset, length;
	struct lm_buf buf; /* read and write only */
	/*
	 * Whoever sent the request has given up by then, and may send a newer write. So a request
	 * that is held until its deadline fails, and is never passed on. The I/O that a target does
	 * for itself, on metadata above all, carries none.
	 */
	lm_time_t deadline;
};

static inline bool lm_op_modifies(enum lm_op op)
{
	return op != LM_READ && op != LM_FLUSH;
}

/* The part of req that starts skip bytes in, aimed at another offset. */
static inline struct lm_req lm_req_part(const struct lm_req *req, uint64_t skip, uint64_t length,
					uint64_t offset)
{
	struct lm_req part = *req;

	part.offset = offset;
	part.length = length;
	part.buf = lm_buf_at(req->buf, skip);
	return part;
}

/* The whole blocks of a zero or discard, which may be none. */
static inline struct lm_req lm_req_whole_blocks(const struct lm_req *req, uint64_t block)
{
	uint64_t end = req->offset + req->length;
	uint64_t start = MIN(lm_round_up(req->offset, block), end);

	return lm_req_part(req, 0, lm_round_down(end - start, block), start);
}

struct lm_extent {
	uint64_t length;
	bool is_hole; /* takes no space, and reads as zeros; false when unknown */
};

/* For implementations: fits an extent of any length to sectors. Holes only ever shrink. */
struct lm_extent lm_extent_in_sectors(struct lm_extent extent, uint64_t max_length);

/* The store that a thinly provisioned device draws on. */
struct lm_space {
	uint64_t total_bytes, free_bytes;
	uint64_t threshold_bytes; /* free space at or below this is low; 0 for no threshold */
	uint64_t mapped_bytes;	  /* by this device */
	uint64_t low_space_count; /* times that free space has fallen to the threshold */
};

struct lm_limits {
	uint32_t physical_block; /* smaller or misaligned writes cost a read; a power of two */
	uint32_t optimal_io;	 /* the unit of allocation or striping; 0 if there is none */
	uint32_t unmap_unit;	 /* the unit in which space is given back; 0 if it never is */
	uint32_t unmap_offset;	 /* where the first whole unit starts; below unmap_unit */
	bool zeroes_fast;	 /* a long LM_ZERO costs about as much as a short write */
};

struct lm_dev;

/* Called in a coroutine of the device's loop, with ranges that are valid and not empty. */
struct lm_dev_ops {
	int (*submit)(struct lm_dev *dev, const struct lm_req *req);
	/* Optional, as are the rest. Without it the device has no holes. */
	int (*extent)(struct lm_dev *dev, uint64_t offset, uint64_t length, struct lm_extent *out);
	/* Cheap, and waits for no I/O. Returns false where space cannot run out in a known way. */
	bool (*space)(struct lm_dev *dev, struct lm_space *out);
	/* Learns the current size; with a size above 0, first grows to at least that. */
	int (*resize)(struct lm_dev *dev, uint64_t size);
	/* Frees the object that holds dev. May yield. */
	void (*destroy)(struct lm_dev *dev);
};

typedef struct lm_dev {
	const struct lm_dev_ops *ops;
	struct lm_loop *loop;
	_Atomic uint64_t size;
	_Atomic bool read_only;
	struct lm_limits limits; /* from another loop or thread, use lm_dev_limits() */
	/* Lets the targets stacked on one device find each other. Only for use on its loop. */
	GData *shared;
	atomic_uint references;
} lm_dev_t;

/* For implementations: one reference, writable, 512-byte physical blocks and no other limits. */
void lm_dev_init(struct lm_dev *dev, const struct lm_dev_ops *ops, struct lm_loop *loop,
		 uint64_t size);

struct lm_dev *lm_dev_ref(struct lm_dev *dev);
void lm_dev_unref(struct lm_dev *dev); /* accepts NULL */
G_DEFINE_AUTOPTR_CLEANUP_FUNC(lm_dev_t, lm_dev_unref)

/* A request that modifies is refused once its deadline has passed. */
LM_MUST_CHECK int lm_dev_submit(struct lm_dev *dev, const struct lm_req *req);

/* Starts a request as a member of group. req is copied; its buffer must outlive the group. */
void lm_dev_submit_in(struct lm_group *group, struct lm_dev *dev, const struct lm_req *req);

/* Requests on plain memory, with no deadline. */
LM_MUST_CHECK int lm_dev_read(struct lm_dev *dev, uint64_t offset, void *data, size_t length);
LM_MUST_CHECK int lm_dev_write(struct lm_dev *dev, uint64_t offset, const void *data, size_t length,
			       unsigned flags);
LM_MUST_CHECK int lm_dev_zero(struct lm_dev *dev, uint64_t offset, uint64_t length, unsigned flags);
LM_MUST_CHECK int lm_dev_discard(struct lm_dev *dev, uint64_t offset, uint64_t length);
LM_MUST_CHECK int lm_dev_flush(struct lm_dev *dev);

/*
 * Describes the start of a range that is not empty. out->length is between one sector and length.
 * The work per call is bounded, so the next extent may be of the same kind.
 */
LM_MUST_CHECK int lm_dev_extent(struct lm_dev *dev, uint64_t offset, uint64_t length,
				struct lm_extent *out);

bool lm_dev_space(struct lm_dev *dev, struct lm_space *out);
struct lm_limits lm_dev_limits(struct lm_dev *dev);

/* Notices a size changed from outside. */
LM_MUST_CHECK int lm_dev_refresh_size(struct lm_dev *dev);

/* Durably grows a file to at least size. -ENOTSUP if dev is smaller and cannot grow. */
LM_MUST_CHECK int lm_dev_grow(struct lm_dev *dev, uint64_t size);

/* For implementations with no better way: carries out an LM_ZERO as writes to dev's own submit. */
LM_MUST_CHECK int lm_dev_zero_by_writing(struct lm_dev *dev, const struct lm_req *req);

/*
 * For implementations that can zero only whole blocks: passes those to zero_blocks, and writes the
 * rest. If zero_blocks returns -ENOTSUP, writes it all.
 */
LM_MUST_CHECK int
lm_dev_zero_in_blocks(struct lm_dev *dev, const struct lm_req *req, uint64_t block,
		      int (*zero_blocks)(struct lm_dev *dev, const struct lm_req *req));
