/*
 * The io_uring driver. Work is queued in memory and enters the ring in wait, so that requests share
 * system calls, and a deadline is checked at the last moment.
 */
#include <liburing.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "io/workers.h"

#define SQ_ENTRIES 256
/* A disk sees none of a batch until the kernel has prepared it all, and meanwhile may idle. */
#define SUBMIT_BATCH 4
#define CQ_ENTRIES 4096
#define NEEDED_FEATURES (IORING_FEAT_NODROP | IORING_FEAT_EXT_ARG)

struct uring_driver {
	struct lm_driver driver;
	struct io_uring ring;
	struct lm_list queued;	   /* not yet in the ring */
	struct lm_list started;	   /* in the ring */
	struct lm_list cancelling; /* in the ring, and the kernel has yet to be told */
	struct lm_list ended;	   /* without having entered the ring */
	struct lm_workers *workers;

	int event_fd;
	struct lm_io event_read; /* always under way, so that writing event_fd ends a wait */
	struct iovec event_iov;
	eventfd_t event_count;
};

static struct uring_driver *uring_driver_of(struct lm_driver *driver)
{
	return lm_container_of(driver, struct uring_driver, driver);
}

static void uring_submit(struct lm_driver *driver, struct lm_io *io)
{
	struct uring_driver *self = uring_driver_of(driver);

	io->is_started = false;
	if (io->kind == LM_IO_CALL)
		lm_workers_submit(self->workers, io);
	else
		lm_list_append(&self->queued, &io->link);
}

static void uring_cancel(struct lm_driver *driver, struct lm_io *io)
{
	struct uring_driver *self = uring_driver_of(driver);

	lm_io_finish(io, -ECANCELED, io->is_started ? &self->cancelling : &self->ended);
}

/* NULL if the kernel takes no more for now. */
static struct io_uring_sqe *next_sqe(struct uring_driver *self)
{
	if (io_uring_sq_ready(&self->ring) >= SUBMIT_BATCH)
		io_uring_submit(&self->ring);
	return io_uring_get_sqe(&self->ring);
}

static void prepare(struct io_uring_sqe *sqe, struct lm_io *io)
{
	switch (io->kind) {
	case LM_IO_READ:
		io_uring_prep_readv2(sqe, io->fd, io->iov, io->iov_count, io->offset, io->flags);
		break;
	case LM_IO_WRITE:
		io_uring_prep_writev2(sqe, io->fd, io->iov, io->iov_count, io->offset, io->flags);
		break;
	case LM_IO_SYNC:
		io_uring_prep_fsync(sqe, io->fd, IORING_FSYNC_DATASYNC);
		break;
	case LM_IO_FALLOCATE:
		io_uring_prep_fallocate(sqe, io->fd, io->flags, (off_t)io->offset,
					(off_t)io->length);
		break;
	case LM_IO_POLL:
		io_uring_prep_poll_add(sqe, io->fd, (unsigned)io->flags);
		break;
	case LM_IO_CALL:
		g_assert_not_reached();
	}
	io_uring_sqe_set_data(sqe, io);
}

static void mark_started(struct uring_driver *self, struct lm_io *io)
{
	io->is_started = true;
	lm_list_remove(&io->link);
	lm_list_append(&self->started, &io->link);
}

/* Removals go first: a later poll may have the address of the one that they name. */
static bool fill_ring(struct uring_driver *self)
{
	lm_time_t now = 0;

	lm_list_for_each_safe(link, &self->cancelling) {
		struct io_uring_sqe *sqe = next_sqe(self);
		if (!sqe)
			return false;
		io_uring_prep_cancel(sqe, lm_io_of(link), 0);
		io_uring_sqe_set_data(sqe, NULL);
		mark_started(self, lm_io_of(link));
	}
	lm_list_for_each_safe(link, &self->queued) {
		struct lm_io *io = lm_io_of(link);

		if (io->start_by != LM_NO_DEADLINE && now == 0)
			now = lm_system_now();
		if (io->start_by != LM_NO_DEADLINE && now >= io->start_by) {
			lm_io_finish(io, -ETIMEDOUT, &self->ended);
			continue;
		}
		struct io_uring_sqe *sqe = next_sqe(self);
		if (!sqe)
			return false;
		prepare(sqe, io);
		mark_started(self, io);
	}
	return true;
}

/* An entry that a failed call leaves in the ring is submitted by the next one. */
static void enter_ring(struct uring_driver *self, lm_time_t timeout)
{
	struct __kernel_timespec span = { (long long)(timeout / LM_SECOND),
					  (long long)(timeout % LM_SECOND) };
	struct io_uring_cqe *cqe;

	if (timeout == 0 || io_uring_cq_ready(&self->ring) > 0)
		io_uring_submit(&self->ring);
	else if (timeout == LM_WAIT_FOREVER)
		io_uring_submit_and_wait(&self->ring, 1);
	else
		io_uring_submit_and_wait_timeout(&self->ring, &cqe, 1, &span, NULL);
}

static void reap(struct uring_driver *self, struct lm_list *done)
{
	struct io_uring_cqe *cqe;
	unsigned head, count = 0;

	io_uring_for_each_cqe(&self->ring, head, cqe)
	{
		struct lm_io *io = io_uring_cqe_get_data(cqe);

		if (io)
			lm_io_finish(io, cqe->res, io == &self->event_read ? &self->queued : done);
		count++;
	}
	io_uring_cq_advance(&self->ring, count);
}

static void uring_wait(struct lm_driver *driver, lm_time_t timeout, struct lm_list *done)
{
	struct uring_driver *self = uring_driver_of(driver);

	if (!fill_ring(self))
		timeout = MIN(timeout, LM_MILLISECOND);
	lm_list_splice(done, &self->ended);
	enter_ring(self, lm_list_is_empty(done) ? timeout : 0);
	reap(self, done);
	lm_workers_collect(self->workers, done);
}

static lm_time_t uring_now(struct lm_driver *driver G_GNUC_UNUSED)
{
	return lm_system_now();
}

static void uring_wake(struct lm_driver *driver)
{
	eventfd_write(uring_driver_of(driver)->event_fd, 1);
}

/* Closing a ring does not wait for its requests, which would go on using their buffers. */
static void drain(struct uring_driver *self)
{
	struct lm_list done;

	lm_list_init(&done);
	uring_wake(&self->driver);
	lm_list_for_each_safe(link, &self->started)
		if (lm_io_of(link)->kind == LM_IO_POLL)
			uring_cancel(&self->driver, lm_io_of(link));

	while (!lm_list_is_empty(&self->started) || !lm_list_is_empty(&self->cancelling)) {
		lm_list_splice(&done, &self->queued);
		fill_ring(self);
		enter_ring(self, LM_SECOND);
		reap(self, &done);
	}
}

static void uring_destroy(struct lm_driver *driver)
{
	struct uring_driver *self = uring_driver_of(driver);

	lm_workers_free(self->workers);
	drain(self);
	io_uring_queue_exit(&self->ring);
	close(self->event_fd);
	g_free(self);
}

static const struct lm_driver_ops uring_ops = {
	.submit = uring_submit,
	.cancel = uring_cancel,
	.wait = uring_wait,
	.now = uring_now,
	.wake = uring_wake,
	.destroy = uring_destroy,
};

static int open_ring(struct io_uring *ring, unsigned flags)
{
	struct io_uring_params params = { .flags = flags | IORING_SETUP_CQSIZE,
					  .cq_entries = CQ_ENTRIES };
	int r = io_uring_queue_init_params(SQ_ENTRIES, ring, &params);

	if (r == 0 && (params.features & NEEDED_FEATURES) != NEEDED_FEATURES) {
		io_uring_queue_exit(ring);
		return -ENOSYS;
	}
	return r;
}

int lm_uring_driver_new(struct lm_driver **driver)
{
	g_autofree struct uring_driver *self = g_new0(struct uring_driver, 1);

	/* Since Linux 5.19, completions can wait for the next turn rather than interrupt this one.
	 */
	int r = open_ring(&self->ring, IORING_SETUP_COOP_TASKRUN | IORING_SETUP_TASKRUN_FLAG);
	if (r == -EINVAL)
		r = open_ring(&self->ring, 0);
	if (r < 0)
		return r;

	self->event_fd = eventfd(0, EFD_CLOEXEC);
	if (self->event_fd < 0) {
		r = -errno;
		io_uring_queue_exit(&self->ring);
		return r;
	}
	self->driver.ops = &uring_ops;
	self->workers = lm_workers_new(self->event_fd);
	lm_list_init(&self->queued);
	lm_list_init(&self->started);
	lm_list_init(&self->cancelling);
	lm_list_init(&self->ended);

	self->event_iov = (struct iovec){ &self->event_count, sizeof(self->event_count) };
	self->event_read = (struct lm_io){
		.kind = LM_IO_READ, .fd = self->event_fd, .iov = &self->event_iov, .iov_count = 1
	};
	uring_submit(&self->driver, &self->event_read);
	*driver = &g_steal_pointer(&self)->driver;
	return 0;
}
