/*
 * The seam between a loop and the world. All I/O and all time pass through a driver, so a test
 * that replaces it controls both.
 */
#pragma once

#include <sys/uio.h>

#include "io/list.h"

enum lm_io_kind {
	LM_IO_READ,	 /* preadv2(fd, iov, iov_count, offset, flags) */
	LM_IO_WRITE,	 /* pwritev2(), likewise */
	LM_IO_SYNC,	 /* fdatasync(fd) */
	LM_IO_FALLOCATE, /* fallocate(fd, flags, offset, length) */
	LM_IO_POLL, /* waits for the poll(2) events in flags; the result is those that fd has */
	LM_IO_CALL, /* fn(arg), which may block */
};

/* One system call's worth of work. It is the driver's from submit until wait hands it back. */
struct lm_io {
	enum lm_io_kind kind;
	int fd;
	int flags;
	unsigned iov_count;
	const struct iovec *iov;
	uint64_t offset, length;
	int (*fn)(void *arg);
	void *arg;
	lm_time_t start_by; /* if it is still queued then, it fails with -ETIMEDOUT instead */

	int result; /* the call's, or a negative errno */

	/* The driver's: */
	struct lm_list link;
	bool is_started;
	/* The loop's: */
	bool is_done;
	struct lm_list *sleepers;
};

struct lm_driver;

/* Called on the loop's thread, but for wake and destroy. */
struct lm_driver_ops {
	/* Queues io. It need not start before the next wait. */
	void (*submit)(struct lm_driver *driver, struct lm_io *io);
	/* Ends a poll early. It still comes back through wait, with -ECANCELED or its events. */
	void (*cancel)(struct lm_driver *driver, struct lm_io *io);
	/*
	 * Starts what is queued and appends what has ended to done. If nothing has, it first sleeps
	 * for up to timeout, until something ends or it is woken. It may return early.
	 */
	void (*wait)(struct lm_driver *driver, lm_time_t timeout, struct lm_list *done);
	lm_time_t (*now)(struct lm_driver *driver);
	/* Ends the current or the next wait. From any thread. */
	void (*wake)(struct lm_driver *driver);
	/* Drops what has not started, and returns once nothing uses the memory of any lm_io. */
	void (*destroy)(struct lm_driver *driver);
};

#define LM_WAIT_FOREVER UINT64_MAX

struct lm_driver {
	const struct lm_driver_ops *ops;
};

/*
 * The system's driver: io_uring, or threads where that is disabled or too old. Setting LUNMAP_IO
 * to "uring" or "threads" in the environment forces the choice.
 */
LM_MUST_CHECK int lm_driver_new(struct lm_driver **driver, GError **error);
LM_MUST_CHECK int lm_uring_driver_new(struct lm_driver **driver);
LM_MUST_CHECK int lm_thread_driver_new(struct lm_driver **driver);

/* Passes io to the current loop's driver, yields until it has ended, and returns its result. */
LM_MUST_CHECK int lm_co_io(struct lm_io *io);

/* For drivers: makes the system call on this thread, and returns its result. A poll only looks. */
int lm_io_perform(const struct lm_io *io);

/* For drivers: moves io from the list it is on to done. */
static inline void lm_io_finish(struct lm_io *io, int result, struct lm_list *done)
{
	io->result = result;
	lm_list_remove(&io->link);
	lm_list_append(done, &io->link);
}

static inline struct lm_io *lm_io_of(struct lm_list *link)
{
	return lm_container_of(link, struct lm_io, link);
}

lm_time_t lm_system_now(void);
