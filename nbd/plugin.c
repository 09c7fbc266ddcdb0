/* The nbdkit plugin. Its threads block while the device's own loop does the work. */
#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL

#include <nbdkit-plugin.h>
#include <semaphore.h>
#include <signal.h>
#include <sys/stat.h>
#include <unistd.h>

#include "exports.h"
#include "serving.h"

#define REQUEST_TIMEOUT (120 * LM_SECOND)
#define MIN_PREFERRED_BYTES 4096
#define MAX_REQUEST_BYTES (32 * LM_MIB)
#define MAX_EXTENTS 1024
#define MAX_EXTENT_BYTES (2 * LM_GIB) /* well within the 32 bits of a reply */

/* nbdkit gives a plugin nowhere else to keep what its connections share. */
static struct {
	char *state_dir;
	struct lm_exports *exports;

	/* Only under `lunmap serve`: */
	const char *socket, *port;
	void (*nbdkit_quit)(int signal);
	sem_t quitting;
	GThread *quit_watcher;
} server;

static int report(const GError *error)
{
	nbdkit_error("%s", error ? error->message : "out of memory");
	return -1;
}

static int lunmap_config(const char *key, const char *value)
{
	if (g_str_equal(key, "state")) {
		g_free(server.state_dir);
		server.state_dir = lm_state_dir(value);
	} else if (g_str_equal(key, "serve-socket")) {
		server.socket = nbdkit_strdup_intern(value);
	} else if (g_str_equal(key, "serve-port")) {
		server.port = nbdkit_strdup_intern(value);
	} else {
		nbdkit_error("unknown parameter '%s': the plugin takes state=DIR", key);
		return -1;
	}
	return 0;
}

static const char *served_address(void)
{
	return server.socket ? server.socket : server.port;
}

static int lunmap_get_ready(void)
{
	if (!server.state_dir)
		server.state_dir = lm_state_dir(NULL); /* while relative paths still work */
	if (server.socket)
		umask(S_IRWXG | S_IRWXO); /* nbdkit has set one that lets others see the socket */
	return 0;
}

static void on_quit_signal(int signal)
{
	server.nbdkit_quit(signal);
	sem_post(&server.quitting);
}

static void *watch_for_quit(void *unused G_GNUC_UNUSED)
{
	while (sem_wait(&server.quitting) < 0)
		continue;
	lm_hang_up_on_clients(served_address());
	return NULL;
}

static void hang_up_when_told_to_quit(void)
{
	const int signals[] = { SIGINT, SIGTERM, SIGQUIT, SIGHUP };

	sem_init(&server.quitting, 0, 0);
	server.quit_watcher = g_thread_new("lunmap-quit", watch_for_quit, NULL);
	for (size_t i = 0; i < G_N_ELEMENTS(signals); i++) {
		struct sigaction action;

		sigaction(signals[i], NULL, &action);
		if (action.sa_handler == SIG_DFL || action.sa_handler == SIG_IGN)
			continue;
		server.nbdkit_quit = action.sa_handler; /* it has one for them all */
		action.sa_handler = on_quit_signal;
		sigaction(signals[i], &action, NULL);
	}
}

/*
 * No thread may start sooner, even with no fork: nbdkit closes and reopens its standard streams
 * after get_ready, and a disk could take their place.
 */
static int lunmap_after_fork(void)
{
	g_autoptr(GError) error = NULL;

	if (lm_exports_open(server.state_dir, &server.exports, &error) < 0) {
		if (server.socket)
			unlink(server.socket);
		return report(error);
	}
	if (served_address())
		hang_up_when_told_to_quit();
	return 0;
}

static void lunmap_cleanup(void)
{
	g_autoptr(GError) error = NULL;

	if (server.quit_watcher) {
		sem_post(&server.quitting);
		g_thread_join(server.quit_watcher);
	}
	if (server.socket)
		unlink(server.socket);
	if (server.exports && lm_exports_close(g_steal_pointer(&server.exports), &error) < 0) {
		report(error);
		_exit(EXIT_FAILURE); /* nbdkit would report success */
	}
}

static void lunmap_unload(void)
{
	g_free(server.state_dir);
}

static int lunmap_list_exports(int read_only G_GNUC_UNUSED, int is_tls G_GNUC_UNUSED,
			       struct nbdkit_exports *list)
{
	g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
	g_autoptr(GError) error = NULL;

	if (lm_exports_list(server.exports, names, &error) < 0)
		return report(error);
	for (unsigned i = 0; i < names->len; i++)
		if (nbdkit_add_export(list, names->pdata[i], NULL) < 0)
			return -1;
	return 0;
}

static void *lunmap_open(int read_only)
{
	struct lm_export *export;
	g_autoptr(GError) error = NULL;
	const char *name = nbdkit_export_name();

	if (!name)
		return NULL;
	if (lm_export_open(server.exports, name, !read_only, &export, &error) < 0) {
		report(error);
		return NULL;
	}
	return export;
}

static void lunmap_close(void *export)
{
	lm_export_close(export);
}

static struct lm_dev *dev_of(void *export)
{
	return ((struct lm_export *)export)->dev;
}

static int64_t lunmap_get_size(void *export)
{
	return (int64_t)dev_of(export)->size;
}

static int lunmap_block_size(void *export, uint32_t *minimum, uint32_t *preferred,
			     uint32_t *maximum)
{
	*minimum = 1;
	*maximum = MAX_REQUEST_BYTES;
	*preferred =
		CLAMP(lm_dev_limits(dev_of(export)).physical_block, MIN_PREFERRED_BYTES, *maximum);
	return 0;
}

static int lunmap_can_write(void *export)
{
	return ((struct lm_export *)export)->is_writable;
}

static int lunmap_can_fua(void *export G_GNUC_UNUSED)
{
	return NBDKIT_FUA_NATIVE;
}

/* All connections to a name share one device, so a flush on any covers them all. */
static int lunmap_can_multi_conn(void *export G_GNUC_UNUSED)
{
	return true;
}

static int fail_request(int r, const char *what, uint64_t offset)
{
	g_autoptr(GError) error = NULL;

	lm_fail_errno(&error, r, "cannot %s at byte %" G_GUINT64_FORMAT, what, offset);
	/* The protocol has few errors, and nbdkit turns all others into EINVAL. */
	nbdkit_set_error(r == -ENOSPC || r == -EROFS || r == -EINVAL ? -r : EIO);
	return report(error);
}

static int submit(void *export, enum lm_op op, const void *data, uint32_t count, uint64_t offset,
		  uint32_t flags)
{
	static const char *const verbs[] = { [LM_READ] = "read",
					     [LM_WRITE] = "write",
					     [LM_FLUSH] = "flush",
					     [LM_DISCARD] = "trim",
					     [LM_ZERO] = "zero" };
	struct lm_req req = { .op = op,
			      .flags = (flags & NBDKIT_FLAG_FUA ? LM_REQ_FUA : 0) |
				       (flags & NBDKIT_FLAG_MAY_TRIM ? LM_REQ_UNMAP : 0),
			      .offset = offset,
			      .length = count,
			      .deadline = lm_now() + REQUEST_TIMEOUT };
	int r = lm_export_submit(export, &req, (void *)data);

	return r < 0 ? fail_request(r, verbs[op], offset) : 0;
}

static int lunmap_pread(void *export, void *data, uint32_t count, uint64_t offset, uint32_t flags)
{
	return submit(export, LM_READ, data, count, offset, flags);
}

static int lunmap_pwrite(void *export, const void *data, uint32_t count, uint64_t offset,
			 uint32_t flags)
{
	return submit(export, LM_WRITE, data, count, offset, flags);
}

static int lunmap_flush(void *export, uint32_t flags)
{
	return submit(export, LM_FLUSH, NULL, 0, 0, flags);
}

static int lunmap_trim(void *export, uint32_t count, uint64_t offset, uint32_t flags)
{
	return submit(export, LM_DISCARD, NULL, count, offset, flags);
}

static int lunmap_zero(void *export, uint32_t count, uint64_t offset, uint32_t flags)
{
	return submit(export, LM_ZERO, NULL, count, offset, flags);
}

static int lunmap_extents(void *export, uint32_t count, uint64_t offset, uint32_t flags,
			  struct nbdkit_extents *extents)
{
	const uint32_t hole = NBDKIT_EXTENT_HOLE | NBDKIT_EXTENT_ZERO;
	unsigned left = flags & NBDKIT_FLAG_REQ_ONE ? 1 : MAX_EXTENTS;
	uint64_t end = lm_round_up(offset + MIN(count, MAX_EXTENT_BYTES), LM_SECTOR);

	for (offset = lm_round_down(offset, LM_SECTOR); offset < end && left > 0; left--) {
		struct lm_extent extent;
		int r = lm_dev_extent(dev_of(export), offset, end - offset, &extent);

		if (r < 0)
			return fail_request(r, "find holes", offset);
		if (nbdkit_add_extent(extents, offset, extent.length, extent.is_hole ? hole : 0) <
		    0)
			return -1;
		offset += extent.length;
	}
	return 0;
}

static struct nbdkit_plugin plugin = {
	.name = "lunmap",
	.version = LM_VERSION,
	.description = "Serves the devices of a lunmap state directory, each under its name",
	.config = lunmap_config,
	.config_help = "state=DIR  The state directory (default: $LUNMAP_STATE or /var/lib/lunmap)",
	.magic_config_key = "state",
	.get_ready = lunmap_get_ready,
	.after_fork = lunmap_after_fork,
	.cleanup = lunmap_cleanup,
	.unload = lunmap_unload,
	.list_exports = lunmap_list_exports,
	.open = lunmap_open,
	.close = lunmap_close,
	.get_size = lunmap_get_size,
	.block_size = lunmap_block_size,
	.can_write = lunmap_can_write,
	.can_fua = lunmap_can_fua,
	.can_multi_conn = lunmap_can_multi_conn,
	.pread = lunmap_pread,
	.pwrite = lunmap_pwrite,
	.flush = lunmap_flush,
	.trim = lunmap_trim,
	.zero = lunmap_zero,
	.extents = lunmap_extents,
};

struct nbdkit_plugin *plugin_init(void);
NBDKIT_REGISTER_PLUGIN(plugin)
