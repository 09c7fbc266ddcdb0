#include "nbd/exports.h"

#include <string.h>

#define USER "an NBD client"

/* Counted, since exports from an owner that has gone stay open until their clients hang up. */
struct lm_membership {
	struct lm_client *client;
};

struct lm_exports {
	char *state_dir;
	GMutex mutex;
	struct lm_membership *current;
	GList *open;
};

static void leave(void *arg)
{
	struct lm_membership *membership = arg;

	if (membership->client && lm_client_close(membership->client, NULL) < 0)
		g_message("cannot leave the state directory cleanly");
}

static void membership_unref(struct lm_membership *membership)
{
	if (membership)
		g_atomic_rc_box_release_full(membership, leave);
}

static int renew(struct lm_exports *exports, GError **error)
{
	struct lm_client *client;
	int r = lm_client_open(exports->state_dir, LM_CLIENT_LASTING, &client, error);
	if (r < 0)
		return r;

	membership_unref(exports->current);
	exports->current = g_atomic_rc_box_new0(struct lm_membership);
	exports->current->client = client;
	return 0;
}

/* A reference to a membership whose owner answers, or NULL. */
static struct lm_membership *live_membership(struct lm_exports *exports, GError **error)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&exports->mutex);

	if (lm_client_call(exports->current->client, "owner", NULL, NULL, NULL) == -ECONNRESET &&
	    renew(exports, error) < 0)
		return NULL;
	return g_atomic_rc_box_acquire(exports->current);
}

/* Under the mutex. The exports of a device share a lock; through a channel, its name tells it. */
static struct lm_range_lock *sector_lock(const struct lm_export *export)
{
	for (const GList *link = export->exports->open; link; link = link->next) {
		const struct lm_export *other = link->data;

		if (other->dev == export->dev || (other->dev->loop == export->dev->loop &&
						  g_str_equal(other->name, export->name)))
			return g_atomic_rc_box_acquire(other->sectors);
	}

	struct lm_range_lock *lock = g_atomic_rc_box_new(struct lm_range_lock);

	lm_range_lock_init(lock);
	return lock;
}

static void exports_free(struct lm_exports *exports)
{
	membership_unref(exports->current);
	g_mutex_clear(&exports->mutex);
	g_free(exports->state_dir);
	g_free(exports);
}

int lm_exports_open(const char *state_dir, struct lm_exports **exports, GError **error)
{
	struct lm_exports *opened = g_new0(struct lm_exports, 1);

	opened->state_dir = lm_state_dir(state_dir);
	g_mutex_init(&opened->mutex);

	int r = renew(opened, error);

	if (r < 0)
		exports_free(opened);
	else
		*exports = opened;
	return r;
}

int lm_exports_close(struct lm_exports *exports, GError **error)
{
	/* nbdkit closes no connection's handle once it has been told to quit. */
	while (exports->open)
		lm_export_close(exports->open->data);

	int r = lm_client_close(g_steal_pointer(&exports->current->client), error);

	exports_free(exports);
	return r;
}

/* Pools, and the layers beneath a device, are no disks to anyone. */
static bool is_disk(const json_t *device)
{
	const char *name = lm_json_text(device, "name");

	return name && !strchr(name, ':') && g_strcmp0(lm_json_text(device, "kind"), "pool") != 0;
}

int lm_exports_list(struct lm_exports *exports, GPtrArray *names, GError **error)
{
	g_autoptr(json_t) result = NULL;
	struct lm_membership *membership = live_membership(exports, error);
	if (!membership)
		return -ENOTCONN;

	int r = lm_client_call(membership->client, "dm.ls", NULL, &result, error);
	const json_t *devices = json_object_get(result, "devices");

	membership_unref(membership);
	for (size_t i = 0; i < json_array_size(devices); i++) {
		const json_t *device = json_array_get(devices, i);

		if (is_disk(device))
			g_ptr_array_add(names, g_strdup(lm_json_text(device, "name")));
	}
	return r;
}

static int open_device(struct lm_export *export, const char *name, bool wants_to_write,
		       GError **error)
{
	struct lm_client *client = export->membership->client;
	g_autoptr(json_t) device = NULL;
	int r = lm_client_call(client, "dm.ls", json_pack("{ss}", "name", name), &device, error);
	if (r < 0)
		return r;
	if (!is_disk(device))
		return lm_fail(error, EINVAL, "'%s' is a pool or a layer: ask for a disk", name);

	r = wants_to_write ? lm_client_open_device(client, name, true, USER, &export->dev, error)
			   : -EROFS;
	export->is_writable = r == 0 && !export->dev->read_only;
	if (r != -EROFS && r != -EBUSY)
		return r;
	g_clear_error(error);
	return lm_client_open_device(client, name, false, USER, &export->dev, error);
}

int lm_export_open(struct lm_exports *exports, const char *name, bool wants_to_write,
		   struct lm_export **export, GError **error)
{
	if (!*name || !g_utf8_validate(name, -1, NULL))
		return lm_fail(error, ENOENT,
			       "the client named no export: ask for a device by name");

	struct lm_export opened = { .exports = exports,
				    .membership = live_membership(exports, error) };
	int r = opened.membership ? open_device(&opened, name, wants_to_write, error) : -ENOTCONN;

	if (r < 0) {
		membership_unref(opened.membership);
		return r;
	}
	opened.name = g_strdup(name);
	g_mutex_lock(&exports->mutex);
	opened.sectors = sector_lock(&opened);
	*export = g_memdup2(&opened, sizeof(opened));
	exports->open = g_list_prepend(exports->open, *export);
	g_mutex_unlock(&exports->mutex);
	return 0;
}

void lm_export_close(struct lm_export *export)
{
	struct lm_exports *exports = export->exports;

	g_mutex_lock(&exports->mutex);
	exports->open = g_list_remove(exports->open, export);
	g_mutex_unlock(&exports->mutex);
	lm_client_close_device(export->membership->client, export->dev);
	membership_unref(export->membership);
	g_atomic_rc_box_release(export->sectors);
	g_free(export->name);
	g_free(export);
}
