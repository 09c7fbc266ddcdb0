#include "exports.h"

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
	GHashTable *sector_locks; /* name to GRWLock */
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

static void free_lock(void *lock)
{
	g_rw_lock_clear(lock);
	g_free(lock);
}

static GRWLock *sector_lock(struct lm_exports *exports, const char *name)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&exports->mutex);
	GRWLock *lock = g_hash_table_lookup(exports->sector_locks, name);

	if (!lock) {
		lock = g_new(GRWLock, 1);
		g_rw_lock_init(lock);
		g_hash_table_insert(exports->sector_locks, g_strdup(name), lock);
	}
	return lock;
}

static void exports_free(struct lm_exports *exports)
{
	membership_unref(exports->current);
	g_hash_table_unref(exports->sector_locks);
	g_mutex_clear(&exports->mutex);
	g_free(exports->state_dir);
	g_free(exports);
}

int lm_exports_open(const char *state_dir, struct lm_exports **exports, GError **error)
{
	struct lm_exports *opened = g_new0(struct lm_exports, 1);

	opened->state_dir = lm_state_dir(state_dir);
	opened->sector_locks = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, free_lock);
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
	opened.sectors = sector_lock(exports, name);
	*export = g_memdup2(&opened, sizeof(opened));
	g_mutex_lock(&exports->mutex);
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
	g_free(export);
}

static int submit_sectors(struct lm_export *export, struct lm_req req, void *data)
{
	struct iovec iov = { data, req.length };

	req.buf = (struct lm_buf){ &iov, 1, 0 };
	return lm_dev_submit(export->dev, &req);
}

static int submit_within_sector(struct lm_export *export, struct lm_req req, char *data)
{
	char sector[LM_SECTOR];
	char *part = sector + req.offset % LM_SECTOR;
	size_t length = req.length;

	req.offset = lm_round_down(req.offset, LM_SECTOR);
	req.length = LM_SECTOR;

	int r = lm_dev_read(export->dev, req.offset, sector, LM_SECTOR);
	if (r < 0)
		return r;

	if (req.op == LM_READ) {
		memcpy(data, part, length);
		return 0;
	}
	if (req.op == LM_WRITE)
		memcpy(part, data, length);
	else
		memset(part, 0, length);
	req.op = LM_WRITE;
	req.flags &= LM_REQ_FUA;
	return submit_sectors(export, req, sector);
}

static int submit_bytes(struct lm_export *export, const struct lm_req *req, char *data)
{
	int r = 0;

	for (uint64_t done = 0; r == 0 && done < req->length;) {
		uint64_t offset = req->offset + done, left = req->length - done;
		bool is_partial = offset % LM_SECTOR != 0 || left < LM_SECTOR;
		uint64_t length = is_partial ? MIN(left, LM_SECTOR - offset % LM_SECTOR)
					     : lm_round_down(left, LM_SECTOR);
		struct lm_req part = lm_req_part(req, 0, length, offset);

		if (!is_partial)
			r = submit_sectors(export, part, data ? data + done : NULL);
		else if (req->op != LM_DISCARD)
			r = submit_within_sector(export, part, data ? data + done : NULL);
		done += length;
	}
	return r;
}

/* nbdkit's blocksize filter would do, but it aborts on the largest block status requests. */
int lm_export_submit(struct lm_export *export, const struct lm_req *req, void *data)
{
	int r;

	if (req->op == LM_FLUSH)
		return lm_dev_submit(export->dev, req);
	if (req->op == LM_READ)
		return submit_bytes(export, req, data);
	if ((req->offset | req->length) % LM_SECTOR == 0) {
		g_rw_lock_reader_lock(export->sectors);
		r = submit_sectors(export, *req, data);
		g_rw_lock_reader_unlock(export->sectors);
	} else {
		g_rw_lock_writer_lock(export->sectors);
		r = submit_bytes(export, req, data);
		g_rw_lock_writer_unlock(export->sectors);
	}
	return r;
}
