#include "handler/tcmu/configfs.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#define ROUND_MICROSECONDS (G_USEC_PER_SEC / 2)
#define RECHECK_ROUNDS 4
#define DEFAULT_TIMEOUT_SECONDS 30

struct lm_watcher {
	GThread *thread;
	GMutex lock; /* of this and of every watch; never held across a call into configfs */
	GCond stop_asked;
	bool must_stop;
	GPtrArray *watches; /* owns a reference to each */
};

struct lm_watch {
	struct lm_watcher *watcher;
	int folder_fd;		   /* not a path, which may come to name another object */
	struct lm_ring_link *link; /* NULL once the watch has been freed */
	const struct lm_dev *dev;
	void (*resized)(void *arg, uint64_t size);
	void *arg;
	uint64_t last_size;
	unsigned rechecks_left;
};

char *lm_configfs_folder(const char *uio_name, GError **error)
{
	g_autofree char *path = g_strdup_printf("/sys/class/uio/%s/name", uio_name);
	g_autofree char *name = NULL;

	if (!g_file_get_contents(path, &name, NULL, error))
		return NULL;

	/* tcm-user/HBA/NAME/cfgstring */
	g_auto(GStrv) parts = g_strsplit(name, "/", 4);
	if (g_strv_length(parts) < 4) {
		lm_fail(error, EINVAL, "%s does not name a storage object", path);
		return NULL;
	}
	return g_strdup_printf("/sys/kernel/config/target/core/user_%s/%s", parts[1], parts[2]);
}

static bool read_number(const struct lm_watch *watch, const char *file, uint64_t *value)
{
	char text[32] = "";
	int fd = openat(watch->folder_fd, file, O_RDONLY | O_CLOEXEC);

	if (fd < 0)
		return false;

	ssize_t length = read(fd, text, sizeof(text) - 1);
	close(fd);
	return length > 0 &&
	       g_ascii_string_to_unsigned(g_strchomp(text), 10, 0, UINT64_MAX, value, NULL);
}

/* Through control, which unlike attrib/dev_size sends the daemon no event to wait for. */
static bool write_size(const struct lm_watch *watch, uint64_t size)
{
	int fd = openat(watch->folder_fd, "control", O_WRONLY | O_CLOEXEC);

	if (fd < 0)
		return false;

	int written = dprintf(fd, "dev_size=%" PRIu64, size);
	close(fd);
	return written > 0;
}

/*
 * Two thirds of the kernel's timeout, which leaves the rest to I/O submitted at the last moment.
 * With no timeout there is still a deadline: initiators have their own, and close has to drain.
 */
static lm_time_t read_patience(const struct lm_watch *watch)
{
	uint64_t seconds = 0;

	if (!read_number(watch, "attrib/cmd_time_out", &seconds) || seconds == 0)
		seconds = DEFAULT_TIMEOUT_SECONDS;
	return MIN(seconds, UINT32_MAX) * LM_SECOND / 3 * 2;
}

static void follow_timeout(struct lm_watch *watch)
{
	GMutex *lock = &watch->watcher->lock;

	/* It can only change while no LUN exports the object, so an idle one can wait. */
	if (!watch->link || !atomic_exchange(&watch->link->was_used, false))
		return;

	g_mutex_unlock(lock);
	lm_time_t patience = read_patience(watch);
	g_mutex_lock(lock);
	if (watch->link)
		watch->link->patience = patience;
}

static void follow_size(struct lm_watch *watch)
{
	GMutex *lock = &watch->watcher->lock;
	uint64_t size = watch->dev ? watch->dev->size : 0, kernel_size = 0;

	if (size == 0 || (size == watch->last_size && watch->rechecks_left == 0))
		return;
	watch->rechecks_left -= watch->rechecks_left > 0;

	g_mutex_unlock(lock);
	bool is_in_step = read_number(watch, "attrib/dev_size", &kernel_size) &&
			  (kernel_size == size || write_size(watch, size));
	g_mutex_lock(lock);
	if (is_in_step && watch->dev) {
		watch->last_size = size;
		watch->resized(watch->arg, size);
	}
}

static void close_folder(void *watch)
{
	close(((struct lm_watch *)watch)->folder_fd);
}

static void release_watch(void *watch)
{
	g_atomic_rc_box_release_full(watch, close_folder);
}

static void *run_watcher(void *arg)
{
	struct lm_watcher *watcher = arg;

	g_mutex_lock(&watcher->lock);
	while (!watcher->must_stop) {
		/* One that is skipped because another left meanwhile has its turn next round. */
		for (unsigned i = 0; i < watcher->watches->len; i++) {
			struct lm_watch *watch =
				g_atomic_rc_box_acquire(watcher->watches->pdata[i]);

			follow_timeout(watch);
			follow_size(watch);
			release_watch(watch);
		}
		if (!watcher->must_stop)
			g_cond_wait_until(&watcher->stop_asked, &watcher->lock,
					  g_get_monotonic_time() + ROUND_MICROSECONDS);
	}
	g_mutex_unlock(&watcher->lock);
	return NULL;
}

struct lm_watcher *lm_watcher_start(void)
{
	struct lm_watcher *watcher = g_new0(struct lm_watcher, 1);

	g_mutex_init(&watcher->lock);
	g_cond_init(&watcher->stop_asked);
	watcher->watches = g_ptr_array_new_with_free_func(release_watch);
	watcher->thread = g_thread_new("lunmap-configfs", run_watcher, watcher);
	return watcher;
}

void lm_watcher_stop(struct lm_watcher *watcher)
{
	g_mutex_lock(&watcher->lock);
	watcher->must_stop = true;
	g_cond_signal(&watcher->stop_asked);
	g_mutex_unlock(&watcher->lock);

	g_thread_join(watcher->thread);
	g_ptr_array_unref(watcher->watches);
	g_cond_clear(&watcher->stop_asked);
	g_mutex_clear(&watcher->lock);
	g_free(watcher);
}

int lm_watch_new(struct lm_watcher *watcher, const char *folder, struct lm_ring_link *link,
		 struct lm_watch **made, GError **error)
{
	int fd = open(folder, O_PATH | O_DIRECTORY | O_CLOEXEC);

	if (fd < 0)
		return lm_fail_errno(error, -errno, "cannot open %s", folder);

	struct lm_watch *watch = g_atomic_rc_box_new0(struct lm_watch);
	*watch = (struct lm_watch){ .watcher = watcher, .folder_fd = fd, .link = link };
	link->patience = read_patience(watch);

	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&watcher->lock);
	g_ptr_array_add(watcher->watches, watch);
	*made = watch;
	return 0;
}

void lm_watch_follow(struct lm_watch *watch, const struct lm_dev *dev,
		     void (*resized)(void *arg, uint64_t size), void *arg)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&watch->watcher->lock);

	watch->dev = dev;
	watch->resized = resized;
	watch->arg = arg;
}

void lm_watch_recheck(struct lm_watch *watch)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&watch->watcher->lock);

	watch->rechecks_left = RECHECK_ROUNDS;
}

void lm_watch_free(struct lm_watch *watch)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&watch->watcher->lock);

	watch->link = NULL;
	watch->dev = NULL;
	g_ptr_array_remove_fast(watch->watcher->watches, watch);
}
