#include "io/file_io.h"

#include <fcntl.h>
#include <limits.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include "io/driver.h"

#define MAX_CALL_BYTES LM_GIB
#define BOUNCE_BYTES LM_MIB
#define SAFE_ALIGNMENT 4096

static bool is_direct(const struct lm_file *file)
{
	return file->alignment.block > 1;
}

static int run_io(struct lm_io *io)
{
	int r;

	while ((r = lm_co_io(io)) == -EINTR || r == -EAGAIN)
		if (r == -EAGAIN)
			lm_co_sleep(LM_MILLISECOND);
	/* A disk's own time-out does not promise that the write will never land. */
	return r == -ETIMEDOUT && !lm_deadline_passed(io->start_by) ? -EIO : r;
}

static int device_error(int r)
{
	if (r == -ENOSPC || r == -EDQUOT || r == -EFBIG)
		return -ENOSPC;
	return r == 0 || r == -ETIMEDOUT || r == -EROFS ? r : -EIO;
}

static void run_sync(struct lm_file *file)
{
	file->is_dirty = false;
	file->syncs_begun++;

	/* io_uring wakes a thread for every sync, even for one that has nothing to wait for. */
	struct lm_io io = { .kind = LM_IO_SYNC, .fd = file->fd };
	int r = file->is_write_through && is_direct(file) ? lm_io_perform(&io) : run_io(&io);

	file->syncs_ended++;
	if (r < 0) {
		file->is_dirty = true;
		file->sync_error = r;
		/* The kernel drops pages it failed to write, and the next sync would succeed. */
		file->last_failed_sync = is_direct(file) ? file->syncs_ended : UINT64_MAX;
	}
	lm_waitq_wake_all(&file->sync_ended);
}

/* Waits for a sync that began after the last completed change, running one if it has to. */
static int flush(struct lm_file *file)
{
	uint64_t needed = file->syncs_begun + file->is_dirty;

	while (file->syncs_ended < needed && file->last_failed_sync < needed) {
		if (file->syncs_begun > file->syncs_ended)
			lm_waitq_wait(&file->sync_ended);
		else
			run_sync(file);
	}
	return file->last_failed_sync >= needed ? file->sync_error : 0;
}

/* One system call on aligned memory. Returns the number of bytes that it has dealt with. */
static int move_some(struct lm_file *file, const struct lm_req *req, const struct iovec *iov,
		     size_t iov_count)
{
	bool is_write = req->op == LM_WRITE;
	uint64_t file_end = file->exact_bytes;
	struct lm_io io = {
		.kind = is_write ? LM_IO_WRITE : LM_IO_READ,
		.fd = file->fd,
		.flags = is_write && (req->flags & LM_REQ_FUA) && is_direct(file) ? RWF_DSYNC : 0,
		.iov = iov,
		.iov_count = (unsigned)iov_count,
		.offset = req->offset,
		.start_by = is_write ? req->deadline : LM_NO_DEADLINE,
	};
	int moved = run_io(&io);
	if (moved < 0)
		return moved;

	uint64_t end = req->offset + (uint64_t)moved;

	if (is_write)
		file->exact_bytes = MAX(file->exact_bytes, end);
	if ((uint64_t)moved == req->length)
		return moved;
	if (!is_write && end >= file_end) {
		lm_buf_zero(lm_buf_at(req->buf, (size_t)moved), req->length - (size_t)moved);
		return (int)req->length;
	}
	moved -= moved % (int)file->alignment.block;
	return moved > 0 ? moved : -EIO;
}

static int move_memory(struct lm_file *file, struct lm_req req, void *data)
{
	struct iovec iov = { data, req.length };

	req.buf = (struct lm_buf){ &iov, 1, 0 };
	while (req.length > 0) {
		int moved = move_some(file, &req, &iov, 1);
		if (moved < 0)
			return moved;
		req.offset += (size_t)moved;
		req.length -= (size_t)moved;
		iov = (struct iovec){ (char *)iov.iov_base + moved, req.length };
	}
	return 0;
}

/* Deals with the start of req through a copy in whole blocks. Returns as move_some() does. */
static int bounce_some(struct lm_file *file, const struct lm_req *req)
{
	uint64_t block = file->alignment.block;
	uint64_t start = lm_round_down(req->offset, block), head = req->offset - start;
	uint64_t length = MIN(req->length, BOUNCE_BYTES - head);
	struct lm_req whole = lm_req_part(req, 0, lm_round_up(head + length, block), start);
	g_autofree char *copy = lm_alloc_aligned(whole.length);
	int r = 0;

	if (req->op == LM_READ) {
		r = move_memory(file, whole, copy);
		if (r == 0)
			lm_buf_copy_in(req->buf, copy + head, length);
		return r < 0 ? r : (int)length;
	}

	struct lm_req edge = { .op = LM_READ, .offset = start, .length = block };
	uint64_t last = whole.length - block;

	if (head > 0)
		r = move_memory(file, edge, copy);
	edge.offset += last;
	if (r == 0 && head + length < whole.length && (last > 0 || head == 0))
		r = move_memory(file, edge, copy + last);
	if (r < 0)
		return r;
	lm_buf_copy_out(req->buf, copy + head, length);
	r = move_memory(file, whole, copy);
	return r < 0 ? r : (int)length;
}

static bool is_aligned(struct lm_file_alignment alignment, uint64_t offset, const struct iovec *iov,
		       size_t iov_count)
{
	uint64_t addresses = 0, lengths = offset;

	for (size_t i = 0; i < iov_count; i++) {
		addresses |= (uintptr_t)iov[i].iov_base;
		lengths |= iov[i].iov_len;
	}
	return !(addresses & (alignment.memory - 1)) && !(lengths & (alignment.block - 1));
}

static int move_in_pieces(struct lm_file *file, const struct lm_req *req, uint64_t done)
{
	struct iovec iov[IOV_MAX];

	while (done < req->length) {
		struct lm_req rest = lm_req_part(req, done, req->length - done, req->offset + done);
		size_t covered;
		size_t count = lm_buf_slice(rest.buf, MIN(rest.length, MAX_CALL_BYTES), iov,
					    IOV_MAX, &covered);
		int moved;

		if (is_aligned(file->alignment, rest.offset, iov, count)) {
			rest.length = covered;
			moved = move_some(file, &rest, iov, count);
		} else {
			moved = bounce_some(file, &rest);
		}
		if (moved < 0)
			return moved;
		done += (uint64_t)moved;
	}
	return 0;
}

/* Most requests are one aligned piece of memory, which goes to the kernel as it is. */
static int move(struct lm_file *file, const struct lm_req *req)
{
	const struct iovec *iov = req->buf.iov;
	bool is_plain = req->buf.skip == 0 && iov->iov_len == req->length &&
			req->length <= MAX_CALL_BYTES &&
			is_aligned(file->alignment, req->offset, iov, 1);
	int moved = is_plain ? move_some(file, req, iov, 1) : 0;

	if (moved < 0)
		return moved;
	return (uint64_t)moved == req->length ? 0 : move_in_pieces(file, req, (uint64_t)moved);
}

static int lock_blocks(struct lm_file *file, struct lm_range_hold *hold, const struct lm_req *req)
{
	for (;;) {
		uint64_t block = file->alignment.block, end = req->offset + req->length;

		hold->start = req->offset & ~(block - 1);
		hold->end = (end + block - 1) & ~(block - 1);
		hold->shared = req->op != LM_WRITE || hold->end - hold->start == req->length;

		int r = lm_range_lock(&file->changes, hold, req->deadline);
		if (r < 0 || block == file->alignment.block)
			return r;
		lm_range_unlock(&file->changes, hold);
	}
}

static int write_locked(struct lm_file *file, const struct lm_req *req)
{
	struct lm_range_hold hold;
	int r = lock_blocks(file, &hold, req);
	if (r < 0)
		return r;

	bool is_fua = req->flags & LM_REQ_FUA, is_synchronous = is_fua && is_direct(file);

	r = move(file, req);
	file->is_dirty |= !is_synchronous || r < 0;
	lm_range_unlock(&file->changes, &hold);
	return r == 0 && is_fua && !is_synchronous ? flush(file) : r;
}

static int change_alignment(struct lm_file *file, struct lm_file_alignment alignment)
{
	struct lm_range_hold everything = { .end = UINT64_MAX };
	int r = lm_range_lock(&file->changes, &everything, LM_NO_DEADLINE);
	if (r < 0)
		return r;

	if (alignment.block == 1 && fcntl(file->fd, F_SETFL, 0) < 0)
		r = -errno;
	else if (is_direct(file))
		file->alignment = alignment;
	file->dev.limits.physical_block = MAX(file->dev.limits.physical_block, alignment.block);
	lm_range_unlock(&file->changes, &everything);
	return r;
}

int lm_file_use_cache(struct lm_file *file)
{
	return change_alignment(file, LM_FILE_UNALIGNED);
}

/* Not every file system tells what O_DIRECT needs, and some accept the flag but no such I/O. */
static int ask_less(struct lm_file *file)
{
	struct lm_file_alignment safe = { MAX(file->alignment.block, SAFE_ALIGNMENT),
					  SAFE_ALIGNMENT };

	if (!is_direct(file))
		return -EIO;
	if (file->alignment.memory >= SAFE_ALIGNMENT || file->dev.size % safe.block != 0)
		return lm_file_use_cache(file);
	return change_alignment(file, safe);
}

static int read_or_write(struct lm_file *file, const struct lm_req *req)
{
	for (;;) {
		uint32_t tried = file->alignment.memory;
		int r = req->op == LM_READ ? move(file, req) : write_locked(file, req);

		if (r != -EINVAL)
			return r;
		if (tried == file->alignment.memory && ask_less(file) < 0)
			return -EIO;
	}
}

static int discard_on_disk(void *arg)
{
	const struct lm_io *io = arg;
	uint64_t range[2] = { io->offset, io->length };

	return ioctl(io->fd, BLKDISCARD, range) < 0 ? -errno : 0;
}

/* fallocate() on whole sectors. Sets *cannot and returns -ENOTSUP if the mode is not offered. */
static int clear_range(struct lm_file *file, const struct lm_req *req, int mode, bool *cannot)
{
	struct lm_range_hold hold;
	int r = *cannot ? -ENOTSUP : lock_blocks(file, &hold, req);
	if (r < 0)
		return r;

	struct lm_io io = { .kind = LM_IO_FALLOCATE,
			    .fd = file->fd,
			    .flags = mode | FALLOC_FL_KEEP_SIZE,
			    .offset = req->offset,
			    .length = req->length,
			    .start_by = req->deadline };

	if (file->is_disk && req->op == LM_DISCARD) {
		io.kind = LM_IO_CALL;
		io.fn = discard_on_disk;
		io.arg = &io;
	}
	r = run_io(&io);
	file->is_dirty = true;
	lm_range_unlock(&file->changes, &hold);

	*cannot |= r == -ENOTSUP || r == -ENOSYS;
	return r == -ENOSYS || r == -EINVAL ? -ENOTSUP : r;
}

static int discard(struct lm_file *file, const struct lm_req *req)
{
	struct lm_req inner = lm_req_whole_blocks(req, file->sector);
	if (inner.length == 0)
		return 0;

	int r = clear_range(file, &inner, FALLOC_FL_PUNCH_HOLE, &file->cannot_discard);

	return r == -ENOTSUP ? 0 : r;
}

static int zero_sectors(struct lm_dev *dev, const struct lm_req *req)
{
	struct lm_file *file = lm_file_of(dev);
	int r = -ENOTSUP;

	if (req->flags & LM_REQ_UNMAP)
		r = clear_range(file, req, FALLOC_FL_PUNCH_HOLE, &file->cannot_punch);
	return r == -ENOTSUP ? clear_range(file, req, FALLOC_FL_ZERO_RANGE, &file->cannot_zero) : r;
}

int lm_file_submit(struct lm_dev *dev, const struct lm_req *req)
{
	struct lm_file *file = lm_file_of(dev);

	if (req->op == LM_READ || req->op == LM_WRITE)
		return device_error(read_or_write(file, req));
	if (req->op == LM_FLUSH)
		return device_error(flush(file));

	struct lm_req plain = *req;

	plain.flags &= ~LM_REQ_FUA;

	int r = req->op == LM_ZERO ? lm_dev_zero_in_blocks(dev, &plain, file->sector, zero_sectors)
				   : discard(file, &plain);

	return device_error(r == 0 && (req->flags & LM_REQ_FUA) ? flush(file) : r);
}
