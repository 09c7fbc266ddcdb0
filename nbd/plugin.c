/* The nbdkit plugin, for TLS and filters. Its threads block while the device's loop works. */
#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL

#include <nbdkit-plugin.h>
#include <unistd.h>

#include "nbd/exports.h"

/* nbdkit gives a plugin nowhere else to keep what its connections share. */
static struct {
	char *state_dir;
	struct lm_exports *exports;
} server;

static int report(const GError *error)
{
	nbdkit_error("%s", error ? error->message : "out of memory");
	return -1;
}

static int lunmap_config(const char *key, const char *value)
{
	if (!g_str_equal(key, "state")) {
		nbdkit_error("unknown parameter '%s': the plugin takes state=DIR", key);
		return -1;
	}
	g_free(server.state_dir);
	server.state_dir = lm_state_dir(value);
	return 0;
}

static int lunmap_get_ready(void)
{
	if (!server.state_dir)
		server.state_dir = lm_state_dir(NULL); /* while relative paths still work */
	return 0;
}

/*
 * No thread may start sooner, even with no fork: nbdkit closes and reopens its standard streams
 * after get_ready, and a disk could take their place.
 */
static int lunmap_after_fork(void)
{
	g_autoptr(GError) error = NULL;

	return lm_exports_open(server.state_dir, &server.exports, &error) < 0 ? report(error) : 0;
}

static void lunmap_cleanup(void)
{
	g_autoptr(GError) error = NULL;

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

static int64_t lunmap_get_size(void *export)
{
	return (int64_t)((struct lm_export *)export)->dev->size;
}

static int lunmap_block_size(void *export, uint32_t *minimum, uint32_t *preferred,
			     uint32_t *maximum)
{
	*minimum = 1;
	*maximum = LM_EXPORT_MAX_BYTES;
	*preferred = lm_export_preferred_bytes(export);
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

/* The protocol has few errors, and nbdkit turns all others into EINVAL. */
static int fail_request(int r)
{
	nbdkit_set_error(r == -ENOSPC || r == -EROFS || r == -EINVAL ? -r : EIO);
	return -1;
}

static int submit(void *export, enum lm_op op, const void *data, uint32_t count, uint64_t offset,
		  uint32_t flags)
{
	struct lm_req req = { .op = op,
			      .flags = (flags & NBDKIT_FLAG_FUA ? LM_REQ_FUA : 0) |
				       (flags & NBDKIT_FLAG_MAY_TRIM ? LM_REQ_UNMAP : 0),
			      .offset = offset,
			      .length = count };
	int r = lm_export_submit(export, &req, (void *)data);

	return r < 0 ? fail_request(r) : 0;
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
	unsigned left = flags & NBDKIT_FLAG_REQ_ONE ? 1 : LM_EXPORT_MAX_EXTENTS;
	uint64_t end = offset + count;

	for (; offset < end && left > 0; left--) {
		struct lm_extent extent;
		int r = lm_export_extent(export, offset, end - offset, &extent);

		if (r < 0)
			return fail_request(r);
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
