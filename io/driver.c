#include "io/driver.h"

#include <fcntl.h>
#include <poll.h>
#include <time.h>
#include <unistd.h>

lm_time_t lm_system_now(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (lm_time_t)now.tv_sec * LM_SECOND + (lm_time_t)now.tv_nsec;
}

static int or_errno(ssize_t result)
{
	return result < 0 ? -errno : (int)result;
}

int lm_io_perform(const struct lm_io *io)
{
	off_t offset = (off_t)io->offset;

	switch (io->kind) {
	case LM_IO_READ:
		return or_errno(preadv2(io->fd, io->iov, (int)io->iov_count, offset, io->flags));
	case LM_IO_WRITE:
		return or_errno(pwritev2(io->fd, io->iov, (int)io->iov_count, offset, io->flags));
	case LM_IO_SYNC:
		return or_errno(fdatasync(io->fd));
	case LM_IO_FALLOCATE:
		return or_errno(fallocate(io->fd, io->flags, offset, (off_t)io->length));
	case LM_IO_POLL: {
		struct pollfd watch = { .fd = io->fd, .events = (short)io->flags };

		return poll(&watch, 1, 0) < 0 ? -errno : watch.revents;
	}
	case LM_IO_CALL:
		return io->fn(io->arg);
	}
	return -EINVAL;
}

int lm_driver_new(struct lm_driver **driver, GError **error)
{
	const char *choice = g_getenv("LUNMAP_IO");
	int r;

	if (!choice || !*choice)
		r = lm_uring_driver_new(driver) == 0 ? 0 : lm_thread_driver_new(driver);
	else if (g_str_equal(choice, "uring"))
		r = lm_uring_driver_new(driver);
	else if (g_str_equal(choice, "threads"))
		r = lm_thread_driver_new(driver);
	else
		return lm_fail(error, EINVAL, "LUNMAP_IO is '%s': set it to uring or threads",
			       choice);
	return r < 0 ? lm_fail_errno(error, r, "cannot set up asynchronous I/O") : 0;
}
