/* The driver for hosts without io_uring: blocking calls on threads, and ppoll() on the loop. */
#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "io/workers.h"

struct thread_driver {
	struct lm_driver driver;
	int event_fd;
	/* Apart, so that calls which block for long never hold up the disks. */
	struct lm_workers *disk_workers, *call_workers;
	struct lm_list polls, cancelled;
	GArray *watches; /* struct pollfd: event_fd, then one for each of polls */
};

static struct thread_driver *thread_driver_of(struct lm_driver *driver)
{
	return lm_container_of(driver, struct thread_driver, driver);
}

static void threads_submit(struct lm_driver *driver, struct lm_io *io)
{
	struct thread_driver *self = thread_driver_of(driver);

	if (io->kind == LM_IO_POLL)
		lm_list_append(&self->polls, &io->link);
	else if (io->kind == LM_IO_CALL)
		lm_workers_submit(self->call_workers, io);
	else
		lm_workers_submit(self->disk_workers, io);
}

static void threads_cancel(struct lm_driver *driver, struct lm_io *io)
{
	lm_io_finish(io, -ECANCELED, &thread_driver_of(driver)->cancelled);
}

static void add_watch(GArray *watches, int fd, int events)
{
	struct pollfd watch = { .fd = fd, .events = (short)events };

	g_array_append_val(watches, watch);
}

static void run_polls(struct thread_driver *self, lm_time_t timeout, struct lm_list *done)
{
	struct timespec span = { (time_t)(timeout / LM_SECOND), (long)(timeout % LM_SECOND) };
	eventfd_t count;

	g_array_set_size(self->watches, 0);
	add_watch(self->watches, self->event_fd, POLLIN);
	lm_list_for_each(link, &self->polls)
		add_watch(self->watches, lm_io_of(link)->fd, lm_io_of(link)->flags);

	struct pollfd *watch = &g_array_index(self->watches, struct pollfd, 0);

	if (ppoll(watch, self->watches->len, timeout == LM_WAIT_FOREVER ? NULL : &span, NULL) <= 0)
		return;
	if (watch->revents)
		eventfd_read(self->event_fd, &count);
	lm_list_for_each_safe(link, &self->polls) {
		short events = (++watch)->revents;

		if (events)
			lm_io_finish(lm_io_of(link), events & POLLNVAL ? -EBADF : events, done);
	}
}

static void threads_wait(struct lm_driver *driver, lm_time_t timeout, struct lm_list *done)
{
	struct thread_driver *self = thread_driver_of(driver);

	lm_list_splice(done, &self->cancelled);
	run_polls(self, lm_list_is_empty(done) ? timeout : 0, done);
	lm_workers_collect(self->disk_workers, done);
	lm_workers_collect(self->call_workers, done);
}

static lm_time_t threads_now(struct lm_driver *driver G_GNUC_UNUSED)
{
	return lm_system_now();
}

static void threads_wake(struct lm_driver *driver)
{
	eventfd_write(thread_driver_of(driver)->event_fd, 1);
}

static void threads_destroy(struct lm_driver *driver)
{
	struct thread_driver *self = thread_driver_of(driver);

	lm_workers_free(self->disk_workers);
	lm_workers_free(self->call_workers);
	g_array_unref(self->watches);
	close(self->event_fd);
	g_free(self);
}

static const struct lm_driver_ops thread_ops = {
	.submit = threads_submit,
	.cancel = threads_cancel,
	.wait = threads_wait,
	.now = threads_now,
	.wake = threads_wake,
	.destroy = threads_destroy,
};

int lm_thread_driver_new(struct lm_driver **driver)
{
	int event_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	if (event_fd < 0)
		return -errno;

	struct thread_driver *self = g_new0(struct thread_driver, 1);

	self->driver.ops = &thread_ops;
	self->event_fd = event_fd;
	self->disk_workers = lm_workers_new(event_fd);
	self->call_workers = lm_workers_new(event_fd);
	self->watches = g_array_new(FALSE, FALSE, sizeof(struct pollfd));
	lm_list_init(&self->polls);
	lm_list_init(&self->cancelled);
	*driver = &self->driver;
	return 0;
}
