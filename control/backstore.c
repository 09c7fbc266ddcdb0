#include "control/backstore.h"

#include <string.h>

#include "control/active.h"
#include "control/backing.h"
#include "control/client.h"
#include "control/device.h"
#include "control/names.h"

#define MAX_CFGSTRING 255
#define RUNNER_OPTION "tcmur_cmd_time_out"
#define READ_ONLY_OPTION "read_only"
#define LOCK_RETRY (20 * G_TIME_SPAN_MILLISECOND)
#define FAILURE_RETRY G_TIME_SPAN_SECOND
/* How long an open waits for a command to give the directory up. */
#define OWNER_PATIENCE (5 * G_TIME_SPAN_SECOND)

struct lm_daemon {
	char *state_dir;
	GThread *taker;

	GMutex mutex;
	GCond changed;
	struct lm_control *control; /* once the directory is ours */
	GError *failure;	    /* why it is not, other than that another process has it */
	int64_t patience_end;
	bool is_stopping;
};

typedef struct cfgstring {
	const struct lm_subtype *subtype;
	char *name;
	json_t *options;
	bool is_read_only;
} cfgstring_t;

struct lm_backstore {
	struct lm_daemon *daemon;
	char *text;
	struct cfgstring cfgstring;

	GMutex mutex;
	struct lm_handle *handle; /* once the name has been found */
	uint64_t size;		  /* still to be grown to, or 0 */
};

static void cfgstring_clear(struct cfgstring *cfgstring)
{
	g_free(cfgstring->name);
	json_decref(cfgstring->options);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(cfgstring_t, cfgstring_clear)

static int parse_option(struct cfgstring *cfgstring, const char *text, GError **error)
{
	const char *const *known = cfgstring->subtype->options;
	g_auto(GStrv) pair = g_strsplit(text, "=", 2);

	if (!pair[0] || strcmp(pair[0], RUNNER_OPTION) == 0)
		return 0;
	if (strcmp(text, READ_ONLY_OPTION) == 0) {
		cfgstring->is_read_only = true;
		return 0;
	}
	if (!known || !g_strv_contains(known, pair[0])) {
		g_autofree char *list = known ? g_strjoinv(", ", (char **)known) : g_strdup("none");

		return lm_fail(error, EINVAL, "user:%s has no option '%s'; its options are: %s",
			       cfgstring->subtype->name, pair[0], list);
	}
	if (!pair[1] || !pair[1][0] || json_object_get(cfgstring->options, pair[0]))
		return lm_fail(error, EINVAL, "write the option '%s' once, as %s=VALUE", pair[0],
			       pair[0]);
	return json_object_set_new(cfgstring->options, pair[0], json_string(pair[1]));
}

static int cfgstring_parse(const char *text, struct cfgstring *cfgstring, GError **error)
{
	if (strlen(text) > MAX_CFGSTRING)
		return lm_fail(error, EINVAL, "the cfgstring is over %d bytes: shorten it",
			       MAX_CFGSTRING);
	if (strpbrk(text, ", \t\r\n") || !g_utf8_validate(text, -1, NULL))
		return lm_fail(
			error, EINVAL,
			"a cfgstring must be UTF-8 without commas or spaces: make the device "
			"with lunmap, and give only its name");

	g_auto(GStrv) halves = g_strsplit(text, "/", 2);
	cfgstring->subtype = halves[0] ? lm_subtype_find(halves[0]) : NULL;
	if (!cfgstring->subtype || !halves[1] || !halves[1][0])
		return lm_fail(error, EINVAL,
			       "'%s' is no cfgstring of lunmap's: write SUBTYPE/NAME, such as "
			       "thin/tank/vm1",
			       text);

	g_auto(GStrv) fields = g_strsplit(halves[1], ";", -1);
	cfgstring->name = g_strdup(fields[0]);
	cfgstring->options = json_object();

	int r = lm_device_name_check(cfgstring->name, error);
	for (char **field = fields + 1; r == 0 && *field; field++)
		r = parse_option(cfgstring, *field, error);
	if (r == 0 && cfgstring->subtype->check)
		r = cfgstring->subtype->check(cfgstring->name, cfgstring->options, error);
	return r;
}

int lm_backstore_check(const char *text, GError **error)
{
	g_auto(cfgstring_t) cfgstring = { 0 };

	return cfgstring_parse(text, &cfgstring, error);
}

/* Returns how long to wait before the next try. */
static int64_t try_to_take(struct lm_daemon *daemon)
{
	struct lm_control *control = NULL;
	g_autoptr(GError) error = NULL;

	if (lm_state_has_catalogue(daemon->state_dir) &&
	    lm_control_open(daemon->state_dir, LM_CLIENT_LASTING | LM_CLIENT_CREATE, &control,
			    &error) == -EWOULDBLOCK)
		g_clear_error(&error);

	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&daemon->mutex);
	if (error && !daemon->failure)
		g_warning("%s", error->message);
	g_clear_error(&daemon->failure);
	daemon->failure = g_steal_pointer(&error);
	daemon->control = control;
	g_cond_broadcast(&daemon->changed);
	return daemon->failure || !lm_state_has_catalogue(daemon->state_dir) ? FAILURE_RETRY
									     : LOCK_RETRY;
}

static void *take_directory(void *arg)
{
	struct lm_daemon *daemon = arg;

	for (;;) {
		int64_t delay = try_to_take(daemon);
		g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&daemon->mutex);

		if (!daemon->control && !daemon->is_stopping)
			g_cond_wait_until(&daemon->changed, &daemon->mutex,
					  g_get_monotonic_time() + delay);
		if (daemon->control || daemon->is_stopping)
			return NULL;
	}
}

struct lm_daemon *lm_daemon_start(const char *state_dir)
{
	struct lm_daemon *daemon = g_new0(struct lm_daemon, 1);

	daemon->state_dir = lm_state_dir(state_dir);
	g_mutex_init(&daemon->mutex);
	g_cond_init(&daemon->changed);
	daemon->taker = g_thread_new("lunmap-owner", take_directory, daemon);
	return daemon;
}

void lm_daemon_stop(struct lm_daemon *daemon)
{
	g_autoptr(GError) error = NULL;

	g_mutex_lock(&daemon->mutex);
	daemon->is_stopping = true;
	g_cond_broadcast(&daemon->changed);
	g_mutex_unlock(&daemon->mutex);
	g_thread_join(daemon->taker);

	if (daemon->control && lm_control_close(daemon->control, &error) < 0)
		g_warning("%s", error->message);
	g_clear_error(&daemon->failure);
	g_cond_clear(&daemon->changed);
	g_mutex_clear(&daemon->mutex);
	g_free(daemon->state_dir);
	g_free(daemon);
}

/* The patience is shared, or a start with many LUNs would wait once for each. */
static int await_control(struct lm_daemon *daemon, struct lm_control **control, GError **error)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&daemon->mutex);

	if (!daemon->control && !lm_state_has_catalogue(daemon->state_dir))
		return lm_fail(error, ENOENT,
			       "there is no catalogue in %s: if it is not just unmounted, run "
			       "'lunmap init'",
			       daemon->state_dir);

	if (!daemon->patience_end)
		daemon->patience_end = g_get_monotonic_time() + OWNER_PATIENCE;
	g_cond_broadcast(&daemon->changed);
	while (!daemon->control &&
	       g_cond_wait_until(&daemon->changed, &daemon->mutex, daemon->patience_end))
		continue;

	*control = daemon->control;
	if (*control)
		return 0;
	if (daemon->failure)
		return lm_fail(error, EAGAIN, "%s", daemon->failure->message);
	return lm_fail(error, EAGAIN, "another process owns %s: stop it if it is 'lunmap serve'",
		       daemon->state_dir);
}

static int refuse_buried(struct lm_call *call, const char *name, GError **error)
{
	g_autoptr(json_t) tombstone = NULL;
	int r = lm_sql_row(call->catalogue, &tombstone, error,
			   "SELECT * FROM tombstones WHERE name = ?", "s", name);

	if (r < 0 || !tombstone)
		return r;
	if (lm_json_text(tombstone, "renamed_to"))
		return lm_fail(error, ENOENT, "'%s' was renamed to '%s': use that name", name,
			       lm_json_text(tombstone, "renamed_to"));
	return lm_fail(error, ENOENT,
		       "'%s' was deleted, and a cfgstring does not bring it back: create it with "
		       "lunmap first",
		       name);
}

static int find_or_create(struct lm_call *call, struct lm_backstore *backstore, GError **error)
{
	const struct cfgstring *cfgstring = &backstore->cfgstring;
	g_autoptr(lm_record_t) record = NULL;
	g_autoptr(GError) absence = NULL;
	int r = lm_device_lock(call, cfgstring->name, NULL, &record, &absence);

	if (r == -ENOENT && cfgstring->subtype->create) {
		r = refuse_buried(call, cfgstring->name, error);
		if (r == 0)
			r = cfgstring->subtype->create(call, cfgstring->name, backstore->size,
						       error);
	} else if (r < 0) {
		g_propagate_error(error, g_steal_pointer(&absence));
	}
	if (r == 0)
		r = lm_handle_open(call, cfgstring->name, "a LUN", backstore->text,
				   &backstore->handle, error);
	return r;
}

/* Only a thin device can be given any length. */
static int grow(struct lm_call *call, struct lm_backstore *backstore, uint64_t size, GError **error)
{
	g_autoptr(lm_record_t) found = NULL;
	g_autoptr(lm_record_t) record = NULL;
	g_autoptr(lm_record_t) base = NULL;
	int r = lm_record_find_id(call->catalogue, backstore->handle->id, &found, error);

	size = lm_round_down(size, LM_SECTOR);
	if (r < 0 || size <= found->size)
		return r;

	r = lm_device_lock(call, found->name, NULL, &record, error);
	if (r == 0)
		r = lm_layer_base(call, record->name, &base, error);
	if (r < 0 || size <= record->size)
		return r;
	if (record->is_read_only || !lm_table_is(base->table, "thin"))
		return lm_fail(error, ENOTSUP, "'%s' stays at %s: only a writable volume can grow",
			       record->name, lm_size_format(record->size).text);
	return lm_device_resize(call, record->name, size, error);
}

/* Growth that fails is no reason to withhold the device. It is tried again at the next attach. */
static int catch_up(struct lm_call *call, struct lm_backstore *backstore, GError **error)
{
	g_autoptr(GError) failure = NULL;
	int r = backstore->handle ? 0 : find_or_create(call, backstore, error);

	if (r == 0 && grow(call, backstore, backstore->size, &failure) == 0)
		backstore->size = 0;
	lm_log_failure(backstore->text, &failure);
	lm_call_unlock_all(call);
	return r;
}

static int with_call(struct lm_backstore *backstore,
		     int (*fn)(struct lm_call *call, struct lm_backstore *backstore, void *arg,
			       GError **error),
		     void *arg, GError **error)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&backstore->mutex);
	struct lm_control *control;
	struct lm_call call;
	int r = await_control(backstore->daemon, &control, error);
	if (r < 0)
		return r;

	lm_call_begin(&call, control, 0, backstore->cfgstring.options);
	r = catch_up(&call, backstore, error);
	if (r == 0 && fn)
		r = fn(&call, backstore, arg, error);
	lm_call_end(&call);
	return r;
}

int lm_backstore_open(struct lm_daemon *daemon, const char *cfgstring, uint64_t size,
		      struct lm_backstore **result, GError **error)
{
	struct lm_backstore *backstore = g_new0(struct lm_backstore, 1);
	g_autoptr(GError) failure = NULL;

	backstore->daemon = daemon;
	backstore->text = g_strdup(cfgstring);
	backstore->size = size;
	g_mutex_init(&backstore->mutex);

	int r = cfgstring_parse(cfgstring, &backstore->cfgstring, &failure);
	if (r == 0)
		r = with_call(backstore, NULL, NULL, &failure);
	if (r < 0 && r != -EAGAIN) {
		g_propagate_error(error, g_steal_pointer(&failure));
		lm_backstore_close(backstore);
		return r;
	}
	*result = backstore;
	return 0;
}

/* The cfgstring in the result lacks the options that only make a device. */
static int describe_prepared(struct lm_call *call, const struct cfgstring *cfgstring, uint64_t size,
			     GError **error)
{
	const char *name = cfgstring->name;
	g_autoptr(lm_record_t) record = NULL;
	int r = lm_record_find(call->catalogue, name, NULL, &record, error);
	if (r < 0)
		return r;

	json_t *note = size == 0 || size == record->size
			       ? NULL
			       : json_sprintf("'%s' has %s, and the size given has no effect.",
					      name, lm_size_format(record->size).text);
	json_t *text = json_sprintf("%s/%s%s", cfgstring->subtype->name, name,
				    cfgstring->is_read_only ? ";" READ_ONLY_OPTION : "");

	return lm_call_return(call, json_pack("{ss so sI so*}", "name", name, "cfgstring", text,
					      "size", (json_int_t)record->size, "note", note));
}

/* In a call of its own, because a subtype reads the cfgstring's options as parameters. */
static int prepare(struct lm_control *control, struct lm_backstore *backstore, GError **error)
{
	struct lm_call call;

	lm_call_begin(&call, control, 0, backstore->cfgstring.options);
	int r = catch_up(&call, backstore, error);
	lm_call_end(&call);
	if (backstore->handle)
		lm_handle_close(backstore->handle);
	return r;
}

int lm_backstore_prepare_method(struct lm_call *call, GError **error)
{
	g_autofree char *text = g_strdup(lm_param_text(call, "cfgstring"));
	uint64_t size = lm_param_size_or(call, "size", 0);
	struct lm_backstore backstore = { .text = text, .size = size };
	int r = lm_params_finish(call, error);

	if (r == 0)
		r = cfgstring_parse(text, &backstore.cfgstring, error);
	if (r == 0)
		r = prepare(call->control, &backstore, error);
	if (r == 0)
		r = describe_prepared(call, &backstore.cfgstring, size, error);
	cfgstring_clear(&backstore.cfgstring);
	return r;
}

static int attach(struct lm_call *call, struct lm_backstore *backstore, void *arg, GError **error)
{
	struct lm_backstore_disk *disk = arg;
	g_autoptr(lm_record_t) record = NULL;
	g_autoptr(GError) failure = NULL;
	int r = lm_record_find_id(call->catalogue, backstore->handle->id, &record, error);
	if (r < 0)
		return r;

	g_strlcpy(disk->serial, record->serial, sizeof(disk->serial));
	disk->is_read_only = backstore->cfgstring.is_read_only;
	r = lm_handle_attach(call, backstore->handle, !disk->is_read_only, &disk->dev, &failure);
	if (r != -EROFS) {
		if (r < 0)
			g_propagate_error(error, g_steal_pointer(&failure));
		return r;
	}

	/* Others depend on its content, so the LUN is write-protected. */
	r = lm_handle_attach(call, backstore->handle, false, &disk->dev, error);
	if (r == 0) {
		lm_log_failure("read-only", &failure);
		lm_mapped_set_read_only(lm_mapped_from_dev(disk->dev), true);
	}
	return r;
}

int lm_backstore_attach(struct lm_backstore *backstore, struct lm_backstore_disk *disk,
			GError **error)
{
	return with_call(backstore, attach, disk, error);
}

static int grow_now(struct lm_call *call, struct lm_backstore *backstore, void *size,
		    GError **error)
{
	return grow(call, backstore, *(uint64_t *)size, error);
}

int lm_backstore_grow(struct lm_backstore *backstore, uint64_t size, GError **error)
{
	g_mutex_lock(&backstore->mutex);
	bool is_waiting = !backstore->handle;
	if (is_waiting)
		backstore->size = MAX(backstore->size, size);
	g_mutex_unlock(&backstore->mutex);

	return is_waiting ? 0 : with_call(backstore, grow_now, &size, error);
}

/* Suspending has flushed already, and would hold another flush for ever. */
static void flush(struct lm_backstore *backstore)
{
	struct lm_control *control = backstore->handle->control;
	struct lm_active *active = lm_active_find(control, backstore->handle->id);
	g_autoptr(lm_record_t) record = NULL;

	if (!active || !active->is_ready ||
	    lm_record_find_id(control->catalogue, active->id, &record, NULL) < 0 ||
	    record->is_suspended)
		return;

	int r = lm_dev_flush(lm_mapped_dev(active->mapped));
	if (r < 0)
		g_warning("cannot flush '%s': %s", record->name, g_strerror(-r));
}

void lm_backstore_close(struct lm_backstore *backstore)
{
	if (backstore->handle) {
		flush(backstore);
		lm_handle_close(backstore->handle);
	}
	cfgstring_clear(&backstore->cfgstring);
	g_mutex_clear(&backstore->mutex);
	g_free(backstore->text);
	g_free(backstore);
}
