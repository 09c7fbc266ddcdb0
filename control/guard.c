/* Who uses a device, and what that forbids. */
#include <string.h>

#include "control/active.h"
#include "control/backing.h"
#include "control/device.h"
#include "control/identity.h"
#include "control/names.h"

static struct lm_handle *handle_new(struct lm_control *control, int64_t id, const char *user,
				    const char *cfgstring)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&control->mutex);
	struct lm_handle *handle = g_new0(struct lm_handle, 1);

	handle->control = control;
	handle->id = id;
	handle->user = g_strdup(user);
	handle->cfgstring = g_strdup(cfgstring);
	g_ptr_array_add(control->handles, handle);
	return handle;
}

int lm_handle_open(struct lm_call *call, const char *name, const char *user, const char *cfgstring,
		   struct lm_handle **result, GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	bool was_held;
	int r = lm_call_lock_briefly(call, name, &was_held, error);
	if (r < 0)
		return r;

	r = lm_record_find(call->catalogue, name, NULL, &record, error);
	if (r == 0)
		*result = handle_new(call->control, record->id, user, cfgstring);
	lm_call_unlock(call, name, was_held);
	return r;
}

int lm_handle_attach(struct lm_call *call, struct lm_handle *handle, bool writable,
		     struct lm_dev **dev, GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	struct lm_mapped *mapped;
	int r = lm_record_find_id(call->catalogue, handle->id, &record, error);
	if (r < 0)
		return r;

	/* Set before the guard looks: whoever stores a table meanwhile then sees this writer. */
	g_autofree char *word = g_strconcat("@", record->name, NULL);
	handle->is_writer = writable;
	if (writable)
		r = lm_guard_write(call, word, error);
	if (r == 0)
		r = lm_device_activate(call, record->name, &mapped, error);
	if (r < 0) {
		handle->is_writer = false;
		return r;
	}
	if (writable)
		lm_mapped_set_read_only(mapped, record->is_read_only);
	*dev = lm_dev_ref(lm_mapped_dev(mapped));
	return 0;
}

/* The owner's claim on a file shuts out other readers, so they read through the owner. */
static int open_backing(struct lm_call *call, const char *path, const char *user,
			struct lm_handle **handle, struct lm_dev **dev, GError **error)
{
	g_autoptr(json_t) users = NULL;
	int r = lm_record_users(call->catalogue, path, &users, error);

	if (r == 0 && json_array_size(users) == 0)
		r = lm_fail(error, ENOENT, "no device is made of %s: see 'lunmap dm deps'", path);
	if (r == 0)
		r = lm_backing_get(call, path, false, dev, error);
	if (r == 0)
		*handle = handle_new(call->control, 0, user, NULL);
	return r;
}

int lm_handle_open_attached(struct lm_call *call, const char *name, const char *user, bool writable,
			    struct lm_handle **handle, struct lm_dev **dev, GError **error)
{
	if (name[0] == '/' && !writable)
		return open_backing(call, name, user, handle, dev, error);

	int r = lm_handle_open(call, name, user, NULL, handle, error);
	if (r < 0)
		return r;

	r = lm_handle_attach(call, *handle, writable, dev, error);
	if (r < 0)
		g_clear_pointer(handle, lm_handle_close);
	return r;
}

void lm_handle_close(struct lm_handle *handle)
{
	g_mutex_lock(&handle->control->mutex);
	g_ptr_array_remove_fast(handle->control->handles, handle);
	g_mutex_unlock(&handle->control->mutex);
	g_free(handle->cfgstring);
	g_free(handle->user);
	g_free(handle);
}

json_t *lm_handles_of(struct lm_control *control, int64_t id)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&control->mutex);
	json_t *handles = json_array();

	for (unsigned i = 0; i < control->handles->len; i++) {
		const struct lm_handle *handle = control->handles->pdata[i];

		if (handle->id == id)
			json_array_append_new(handles,
					      json_pack("{ss sb ss*}", "user", handle->user,
							"writer", (int)handle->is_writer,
							"cfgstring", handle->cfgstring));
	}
	return handles;
}

static int refuse_open(struct lm_call *call, const char *word, bool only_writers, GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	int r = word[0] == '@' ? lm_record_find(call->catalogue, word + 1, NULL, &record, error)
			       : 0;
	if (!record)
		return r;

	g_autoptr(json_t) handles = lm_handles_of(call->control, record->id);
	for (size_t i = 0; i < json_array_size(handles); i++) {
		const json_t *handle = json_array_get(handles, i);

		if (!only_writers || (lm_json_flag(handle, "writer") && !record->is_read_only))
			return lm_fail(error, EBUSY, "'%s' is in use by %s: close that first",
				       record->name, lm_json_text(handle, "user"));
	}
	return 0;
}

int lm_guard_no_writer(struct lm_call *call, const char *word, GError **error)
{
	return refuse_open(call, word, true, error);
}

int lm_guard_unused(struct lm_call *call, const char *word, GError **error)
{
	g_autoptr(json_t) users = NULL;
	int r = lm_record_users(call->catalogue, word, &users, error);
	if (r < 0)
		return r;
	if (json_array_size(users) == 0)
		return refuse_open(call, word, false, error);

	g_autofree char *shown = lm_word_public(word);
	g_autofree char *user = lm_name_of_whole(lm_json_text(json_array_get(users, 0), "name"));
	return lm_fail(error, EBUSY, "%s is in use by '%s': choose another, or remove that first",
		       shown, user);
}

static int guard_users(struct lm_call *call, const char *word, const char *shown, GHashTable *seen,
		       GError **error);

static int guard_user(struct lm_call *call, const json_t *user, const char *shown, GHashTable *seen,
		      GError **error)
{
	const char *name = lm_json_text(user, "name"), *target = lm_json_text(user, "target");
	g_autofree char *whole = lm_name_of_whole(name);

	if (strcmp(target, "linear") == 0 || strcmp(target, "striped") == 0) {
		char *word = g_strconcat("@", name, NULL);

		return g_hash_table_add(seen, word) ? guard_users(call, word, shown, seen, error)
						    : 0;
	}
	if (lm_json_number(user, "roles") & LM_ROLE_WRITTEN)
		return lm_fail(error, EBUSY,
			       "a write to %s would go around the %s '%s': write to that instead",
			       shown, target, whole);
	return lm_fail(error, EROFS,
		       "%s must not change, because the %s '%s' reads from it: remove that first",
		       shown, target, whole);
}

static int guard_users(struct lm_call *call, const char *word, const char *shown, GHashTable *seen,
		       GError **error)
{
	g_autoptr(GError) worst = NULL;
	g_autoptr(json_t) users = NULL;
	int result = lm_record_users(call->catalogue, word, &users, &worst);

	/* A reader leaves the device fit for reading, so keep looking for a writer. */
	for (size_t i = 0; i < json_array_size(users) && (result == 0 || result == -EROFS); i++) {
		GError *failure = NULL;
		int r = guard_user(call, json_array_get(users, i), shown, seen, &failure);

		if (r < 0) {
			g_clear_error(&worst);
			worst = failure;
			result = r;
		}
	}
	if (result < 0)
		g_propagate_error(error, g_steal_pointer(&worst));
	return result;
}

static bool is_catalogue(const struct lm_call *call, const char *word)
{
	g_autofree char *path = lm_call_state_path(call, LM_CATALOGUE_FILE);
	g_autofree char *log = g_strconcat(path, "-wal", NULL);

	return word[0] == '/' && (lm_path_is_same(word, path) || lm_path_is_same(word, log));
}

int lm_guard_write(struct lm_call *call, const char *word, GError **error)
{
	g_autoptr(GHashTable) seen = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
	g_autofree char *shown = lm_word_public(word);
	g_autoptr(lm_record_t) base = NULL;

	if (is_catalogue(call, word))
		return lm_fail(error, EBUSY, "%s holds the catalogue: choose another file", word);

	int r = word[0] == '@' ? lm_layer_base(call, word + 1, &base, error) : 0;
	if (base && lm_table_is(base->table, "thin-pool"))
		return lm_fail(error, EBUSY, "'%s' is a pool: use one of its volumes instead",
			       word + 1);
	return r < 0 ? r : guard_users(call, word, shown, seen, error);
}
