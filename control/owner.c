/* Taking a state directory, recovering it, and giving it up. */
#include "control/owner.h"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include "control/active.h"
#include "control/client.h"
#include "control/device.h"
#include "control/server.h"

char *lm_state_dir(const char *given)
{
	const char *dir = given ? given : g_getenv("LUNMAP_STATE");

	return g_canonicalize_filename(dir && *dir ? dir : "/var/lib/lunmap", NULL);
}

bool lm_state_has_catalogue(const char *state_dir)
{
	g_autofree char *path = g_build_filename(state_dir, LM_CATALOGUE_FILE, NULL);

	/* One that cannot be seen is not missing: opening it tells why. */
	return access(path, F_OK) == 0 || errno != ENOENT;
}

void lm_log_failure(const char *subject, GError **error)
{
	if (*error)
		g_message("%s: %s", subject, (*error)->message);
	g_clear_error(error);
}

static int take_lock(const char *state_dir, int *lock_fd, GError **error)
{
	g_autofree char *path = g_build_filename(state_dir, "lock", NULL);
	int fd = -1;

	if (g_mkdir_with_parents(state_dir, 0700) == 0)
		fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
	if (fd < 0)
		return lm_fail(error, errno,
			       "cannot use the state directory %s: %s; run as its owner, or choose "
			       "another with --state",
			       state_dir, g_strerror(errno));

	if (flock(fd, LOCK_EX | LOCK_NB) < 0) {
		int r = -errno;

		close(fd);
		return lm_fail_errno(error, r, "cannot lock %s", path);
	}
	*lock_fd = fd;
	return 0;
}

int lm_state_peek(const char *state_dir,
		  int (*fn)(struct lm_catalogue *catalogue, void *arg, GError **error), void *arg,
		  GError **error)
{
	g_autofree char *path = g_build_filename(state_dir, LM_CATALOGUE_FILE, NULL);
	struct lm_catalogue *catalogue;
	int lock_fd = -1;
	int r = lm_state_has_catalogue(state_dir) ? take_lock(state_dir, &lock_fd, error) : 0;

	if (r == -EWOULDBLOCK)
		g_clear_error(error);
	if (r == 0)
		r = lm_catalogue_open(lock_fd >= 0 ? path : NULL, &catalogue, error);
	if (r == 0) {
		r = fn(catalogue, arg, error);
		lm_catalogue_close(catalogue);
	}
	if (lock_fd >= 0)
		close(lock_fd);
	return r;
}

static int recover_intent(struct lm_call *call, const struct lm_record *device, const json_t *row,
			  GError **error)
{
	const struct lm_intent_type *type = lm_intent_type_find(lm_json_text(row, "kind"));
	g_autoptr(json_t) details = json_loads(lm_json_text(row, "details"), 0, NULL);

	if (!type || !details)
		return lm_fail(error, EPROTO,
			       "the catalogue holds unfinished work ('%s') that this version does "
			       "not know: upgrade lunmap",
			       lm_json_text(row, "kind"));

	int r = type->recover(call, device, details, error);
	return r < 0 ? r
		     : lm_intent_end(call->catalogue, (int64_t)lm_json_number(row, "id"), error);
}

int lm_intents_recover(struct lm_call *call, const struct lm_record *device, GError **error)
{
	g_autoptr(json_t) rows = NULL;
	int r = lm_sql(call->catalogue, &rows, error,
		       "SELECT * FROM intents WHERE id <= ? AND device IS nullif(?, 0) ORDER BY id",
		       "II", call->control->last_stale_intent, device ? device->id : 0);

	for (size_t i = 0; r == 0 && i < json_array_size(rows); i++)
		r = recover_intent(call, device, json_array_get(rows, i), error);
	return r;
}

/* A command does this before it starts to look, since looking must not write. */
static int recover_devices(struct lm_call *call, GError **error)
{
	g_autoptr(json_t) rows = NULL;
	int r = lm_sql(call->catalogue, &rows, error,
		       "SELECT DISTINCT name FROM intents JOIN devices d ON d.id = device", "");

	for (size_t i = 0; i < json_array_size(rows); i++) {
		const char *name = lm_json_text(json_array_get(rows, i), "name");
		g_autoptr(GError) failure = NULL;
		struct lm_mapped *mapped;

		if (lm_device_activate(call, name, &mapped, &failure) < 0)
			lm_log_failure(name, &failure);
	}
	return r;
}

int lm_unfinished_drop(struct lm_catalogue *catalogue, GError **error)
{
	return lm_sql(
		catalogue, NULL, error,
		"DELETE FROM devices WHERE NOT complete OR (instr(name, ':') AND substr(name, 1, "
		"instr(name, ':') - 1) NOT IN (SELECT name FROM devices WHERE complete))",
		"");
}

static int recover(struct lm_control *control, GError **error)
{
	g_autoptr(json_t) last = NULL;
	struct lm_call call;
	int r = lm_sql_row(control->catalogue, &last, error, "SELECT max(id) AS id FROM intents",
			   "");
	if (r < 0)
		return r;
	control->last_stale_intent = (int64_t)lm_json_number(last, "id");

	lm_call_begin(&call, control, 0, NULL);
	r = lm_files_follow(control, error);
	if (r == 0)
		r = lm_unfinished_drop(call.catalogue, error);
	if (r == 0)
		r = lm_intents_recover(&call, NULL, error);
	if (r == 0) {
		lm_files_settle(call.catalogue, NULL);
		lm_files_dispose(call.catalogue);
	}
	if (r == 0 && !control->is_lasting)
		r = recover_devices(&call, error);
	lm_call_end(&call);
	return r;
}

static int open_catalogue(struct lm_control *control, GError **error)
{
	g_autofree char *path = g_build_filename(control->state_dir, LM_CATALOGUE_FILE, NULL);
	int r = lm_catalogue_open(control->lock_fd >= 0 ? path : NULL, &control->catalogue, error);

	for (const struct lm_feature *const *feature = lm_features; *feature && r == 0; feature++)
		if ((*feature)->migrations)
			r = lm_catalogue_migrate(control->catalogue, (*feature)->name,
						 (*feature)->migrations, error);
	return r;
}

static void free_loop(void *loop)
{
	lm_loop_free(loop);
}

static struct lm_control *control_new(const char *state_dir, int lock_fd, bool is_lasting)
{
	struct lm_control *control = g_new0(struct lm_control, 1);

	control->state_dir = g_strdup(state_dir);
	control->lock_fd = lock_fd;
	control->is_lasting = is_lasting;
	g_mutex_init(&control->mutex);
	g_cond_init(&control->changed);
	control->locks = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
	control->actives = g_hash_table_new(g_int64_hash, g_int64_equal);
	control->hosts = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free);
	control->backings = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
	control->handles = g_ptr_array_new();
	control->loops = g_ptr_array_new_with_free_func(free_loop);
	lm_events_start(control);
	lm_probes_start(control);
	return control;
}

static int stop_devices(struct lm_control *control, GError **error)
{
	lm_events_drain(control);
	control->is_looking = true; /* so that the events of the last commits start nothing */
	lm_events_drain(control);

	int r = lm_actives_drop_all(control, error);
	lm_backings_close_unused(control);
	return r;
}

int lm_control_open(const char *state_dir, unsigned flags, struct lm_control **result,
		    GError **error)
{
	int lock_fd = -1;
	int r = 0;

	if ((flags & LM_CLIENT_CREATE) || lm_state_has_catalogue(state_dir))
		r = take_lock(state_dir, &lock_fd, error);
	if (r < 0)
		return r;

	struct lm_control *control = control_new(state_dir, lock_fd, flags & LM_CLIENT_LASTING);
	r = open_catalogue(control, error);
	if (r == 0)
		r = recover(control, error);
	if (r == 0 && !control->is_lasting)
		r = stop_devices(control, error);
	if (r == 0)
		r = lm_server_start(control, &control->server, error);
	if (r < 0) {
		g_autoptr(GError) failure = NULL;

		if (lm_control_close(control, &failure) < 0)
			lm_log_failure(state_dir, &failure);
		return r;
	}

	if (control->is_lasting)
		lm_events_start_devices(control);
	*result = control;
	return 0;
}

int lm_control_close(struct lm_control *control, GError **error)
{
	if (control->server)
		lm_server_stop(control->server);
	control->is_stopping = true;

	/* A command that has only looked has nothing to commit, and leaves a dead disk to the exit.
	 */
	if (control->is_looking && lm_probes_are_waiting(control))
		return 0;
	lm_probes_stop(control);

	int r = stop_devices(control, error);
	lm_events_stop(control);
	g_ptr_array_unref(control->loops);
	g_ptr_array_unref(control->handles);
	g_hash_table_unref(control->backings);
	g_hash_table_unref(control->hosts);
	g_hash_table_unref(control->actives);
	g_hash_table_unref(control->locks);
	if (control->catalogue)
		lm_catalogue_close(control->catalogue);
	if (control->lock_fd >= 0)
		close(control->lock_fd);
	g_cond_clear(&control->changed);
	g_mutex_clear(&control->mutex);
	g_free(control->state_dir);
	g_free(control);
	return r;
}
