#include "handler/tcmu/lun.h"

#include <string.h>

#include "handler/tcmu/mailbox.h"

#define KERNEL_DEFAULT_MAX_SECTORS 128
#define BLOCK_SIZE_MAX (64 * LM_KIB)
#define FIRST_RETRY_MICROSECONDS (G_USEC_PER_SEC / 20)
#define LAST_RETRY_MICROSECONDS (2 * G_USEC_PER_SEC)
/* A killed daemon's locks outlive it until the kernel has ended its I/O. */
#define PREDECESSOR_GRACE (5 * LM_SECOND)

G_STATIC_ASSERT(LM_SERIAL_LENGTH <= LM_SCSI_SERIAL_MAX);

struct lm_lun {
	struct lm_lun_host *host;
	char *cfgstring;
	struct lm_backstore *backstore;
	struct lm_ring_link link;
	struct lm_watch *watch;
	void (*resized)(void *arg, uint64_t size);
	void *arg;
	GThread *retrier;
	char *last_complaint; /* for whoever is attaching: open, then the retrier */

	GMutex lock; /* of the rest; no loop ever takes it */
	GCond closing;
	bool owns_ring, is_closing;
	struct lm_scsi_config config;
	struct lm_dev *dev;
	struct lm_ring *ring;
	struct lm_loop *ring_loop;
};

static int start_ring(void *arg)
{
	struct lm_lun *lun = arg;
	g_autoptr(GError) error = NULL;
	int r = lm_ring_start(&lun->link, lun->dev, &lun->config, &lun->ring, &error);

	if (r < 0)
		g_warning("%s: %s", lun->cfgstring, error->message);
	return r;
}

static int stop_ring(void *arg)
{
	struct lm_lun *lun = arg;

	lm_ring_stop(g_steal_pointer(&lun->ring));
	return 0;
}

/* Brings the ring in line with the rest of the LUN. The lock is held. */
static void restart_ring(struct lm_lun *lun)
{
	if (lun->ring)
		lm_loop_call(lun->ring_loop, stop_ring, lun);
	if (lun->owns_ring && !lun->is_closing) {
		lun->ring_loop = lun->dev ? lun->dev->loop : lun->host->standby;
		lm_loop_call(lun->ring_loop, start_ring, lun);
	}
}

static void log_attempt(struct lm_lun *lun, const GError *error)
{
	if (!error && lun->last_complaint)
		g_message("%s: available now", lun->cfgstring);
	if (error && g_strcmp0(lun->last_complaint, error->message) != 0) {
		g_warning("%s: not ready, and will be tried again: %s", lun->cfgstring,
			  error->message);
		g_free(lun->last_complaint);
		lun->last_complaint = g_strdup(error->message);
	}
}

static int attach(struct lm_lun *lun)
{
	struct lm_backstore_disk disk = { 0 };
	g_autoptr(GError) error = NULL;
	int r = lm_backstore_attach(lun->backstore, &disk, &error);

	log_attempt(lun, error);

	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lun->lock);
	bool has_learnt_serial = disk.serial[0] && !lun->config.serial[0];

	if (disk.serial[0])
		g_strlcpy(lun->config.serial, disk.serial, sizeof(lun->config.serial));
	if (r == 0) {
		lun->dev = disk.dev;
		lun->config.is_read_only = disk.is_read_only;
		lm_watch_follow(lun->watch, lun->dev, lun->resized, lun->arg);
	}
	if (r == 0 || has_learnt_serial)
		restart_ring(lun);
	return r;
}

/* Returns false at once if the LUN is closed meanwhile. */
static bool pause_while_open(struct lm_lun *lun, gint64 microseconds)
{
	gint64 end = g_get_monotonic_time() + microseconds;
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lun->lock);

	while (!lun->is_closing && g_cond_wait_until(&lun->closing, &lun->lock, end))
		;
	return !lun->is_closing;
}

static void *keep_attaching(void *arg)
{
	struct lm_lun *lun = arg;
	gint64 pause = FIRST_RETRY_MICROSECONDS;

	while (pause_while_open(lun, pause) && attach(lun) < 0)
		pause = MIN(2 * pause, LAST_RETRY_MICROSECONDS);
	return NULL;
}

/* After a restart, a moment's delay is better than NOT READY, which QEMU does not retry. */
static int attach_patiently(struct lm_lun *lun)
{
	int r = attach(lun);

	while ((r == -EBUSY || r == -EAGAIN) &&
	       !lm_deadline_passed(lun->host->started + PREDECESSOR_GRACE)) {
		g_usleep(FIRST_RETRY_MICROSECONDS);
		r = attach(lun);
	}
	return r;
}

/*
 * The kernel does not enforce hw_max_sectors, and its default of 64 KiB would make initiators cut
 * every large request into pieces. So it is no limit here, and only a chosen value is a preference.
 */
static int configure(const struct lm_lun_spec *spec, struct lm_scsi_config *config, GError **error)
{
	uint64_t size = spec->block_size;

	if (size < LM_SECTOR || size > BLOCK_SIZE_MAX || (size & (size - 1)) != 0)
		return lm_fail(error, EINVAL,
			       "hw_block_size is %u, which is no power of two from 512 to 65536; "
			       "use 512 or 4096",
			       spec->block_size);

	*config =
		(struct lm_scsi_config){ .block_size = size, .max_transfer = LM_SCSI_TRANSFER_MAX };
	if (spec->hw_max_sectors != KERNEL_DEFAULT_MAX_SECTORS)
		config->optimal_transfer = MIN(spec->hw_max_sectors * size, LM_SCSI_TRANSFER_MAX);
	return 0;
}

static struct lm_lun *new_lun(struct lm_lun_host *host, const struct lm_lun_spec *spec)
{
	struct lm_lun *lun = g_new0(struct lm_lun, 1);

	lun->host = host;
	lun->cfgstring = g_strdup(spec->cfgstring);
	lun->link.name = lun->cfgstring;
	lun->link.map = spec->map;
	lun->link.map_length = spec->map_length;
	lun->link.fd = spec->fd;
	/* On one CPU, polling would only keep the initiator from running. */
	lun->link.may_poll = g_get_num_processors() > 1 && g_strcmp0(g_getenv("LUNMAP_POLL"), "0");
	lun->resized = spec->resized;
	lun->arg = spec->arg;
	g_mutex_init(&lun->lock);
	g_cond_init(&lun->closing);
	return lun;
}

int lm_lun_open(struct lm_lun_host *host, const struct lm_lun_spec *spec, struct lm_lun **opened,
		GError **error)
{
	struct lm_lun *lun = new_lun(host, spec);
	struct lm_mailbox mailbox;

	/* The backstore comes last, because opening it may create a device. */
	int r = configure(spec, &lun->config, error);
	if (r == 0)
		r = lm_mailbox_open(&mailbox, spec->map, spec->map_length, error);
	if (r == 0)
		r = lm_watch_new(host->watcher, spec->folder, &lun->link, &lun->watch, error);
	if (r == 0)
		r = lm_backstore_open(host->daemon, spec->cfgstring, spec->size, &lun->backstore,
				      error);
	if (r < 0) {
		lm_lun_close(lun);
		return r;
	}

	if (attach_patiently(lun) < 0)
		lun->retrier = g_thread_new("lunmap-attach", keep_attaching, lun);
	*opened = lun;
	return 0;
}

void lm_lun_serve(struct lm_lun *lun)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lun->lock);

	lun->owns_ring = true;
	restart_ring(lun);
}

int lm_lun_set_size(struct lm_lun *lun, uint64_t size, GError **error)
{
	int r = lm_backstore_grow(lun->backstore, size, error);

	lm_watch_recheck(lun->watch);
	return r;
}

int lm_lun_set_cfgstring(struct lm_lun *lun, const char *cfgstring, GError **error)
{
	g_autofree char *wanted = g_strchomp(g_strdup(cfgstring));

	if (strcmp(wanted, lun->cfgstring) == 0)
		return 0;
	return lm_fail(
		error, EINVAL,
		"dev_config cannot change under an initiator; create another storage object");
}

void lm_lun_close(struct lm_lun *lun)
{
	g_mutex_lock(&lun->lock);
	lun->is_closing = true;
	g_cond_signal(&lun->closing);
	restart_ring(lun);
	g_mutex_unlock(&lun->lock);

	if (lun->retrier)
		g_thread_join(lun->retrier);
	if (lun->watch)
		lm_watch_free(lun->watch);
	lm_dev_unref(lun->dev);
	if (lun->backstore)
		lm_backstore_close(lun->backstore);

	g_cond_clear(&lun->closing);
	g_mutex_clear(&lun->lock);
	g_free(lun->last_complaint);
	g_free(lun->cfgstring);
	g_free(lun);
}
