#include <string.h>

#include "control/active.h"
#include "control/names.h"
#include "control/server.h"

static void drop_dev(void *dev)
{
	lm_dev_unref(dev);
}

/* Called with the mutex held. The calls that were looking end first, and new ones wait. */
static void turn_writable(struct lm_call *call)
{
	struct lm_control *control = call->control;

	control->is_turning_writable = true;
	while (control->running_calls > 0)
		g_cond_wait(&control->changed, &control->mutex);

	g_mutex_unlock(&control->mutex);
	lm_actives_turn_writable(call);
	g_mutex_lock(&control->mutex);

	control->is_turning_writable = false;
	g_cond_broadcast(&control->changed);
}

static void init_call(struct lm_call *call, struct lm_control *control, json_t *params)
{
	*call = (struct lm_call){
		.control = control,
		.catalogue = control->catalogue,
		.params = params ? json_incref(params) : json_object(),
		.result = json_object(),
		.params_read = g_ptr_array_new_with_free_func(g_free),
		.kept = g_ptr_array_new_with_free_func(drop_dev),
		.made_files = g_ptr_array_new_with_free_func(g_free),
	};
}

void lm_call_branch(struct lm_call *call, const struct lm_call *running)
{
	init_call(call, running->control, NULL);
	call->control->running_calls++;
}

void lm_call_begin(struct lm_call *call, struct lm_control *control, unsigned flags, json_t *params)
{
	init_call(call, control, params);

	g_mutex_lock(&control->mutex);
	while (control->is_turning_writable)
		g_cond_wait(&control->changed, &control->mutex);
	if (control->is_looking && !(flags & LM_METHOD_LOOKS))
		turn_writable(call);
	control->running_calls++;
	g_mutex_unlock(&control->mutex);
}

void lm_call_end(struct lm_call *call)
{
	struct lm_control *control = call->control;

	g_ptr_array_unref(call->kept);
	lm_backings_close_unused(control);
	for (unsigned i = 0; i < call->made_files->len; i++)
		lm_files_settle(call->catalogue, call->made_files->pdata[i]);
	lm_call_unlock_all(call);

	g_ptr_array_unref(call->made_files);
	g_ptr_array_unref(call->params_read);
	g_clear_error(&call->param_error);
	json_decref(call->params);
	json_decref(call->result);

	g_mutex_lock(&control->mutex);
	control->running_calls--;
	g_cond_broadcast(&control->changed);
	g_mutex_unlock(&control->mutex);
}

int lm_call_return(struct lm_call *call, json_t *result)
{
	json_decref(call->result);
	call->result = result;
	return 0;
}

struct lm_dev *lm_call_keep(struct lm_call *call, struct lm_dev *dev)
{
	g_ptr_array_add(call->kept, dev);
	return dev;
}

static bool waits_for(struct lm_control *control, const struct lm_call *waiter,
		      const struct lm_call *call)
{
	while (waiter && waiter != call && waiter->awaited_name)
		waiter = g_hash_table_lookup(control->locks, waiter->awaited_name);
	return waiter == call;
}

int lm_call_lock_briefly(struct lm_call *call, const char *name, bool *was_held, GError **error)
{
	struct lm_control *control = call->control;
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&control->mutex);
	struct lm_call *holder;

	while ((holder = g_hash_table_lookup(control->locks, name)) && holder != call) {
		if (waits_for(control, holder, call))
			return lm_fail(error, EDEADLK,
				       "another command is changing '%s' right now: try again",
				       name);
		call->awaited_name = name;
		g_cond_wait(&control->changed, &control->mutex);
		call->awaited_name = NULL;
	}
	*was_held = holder == call;
	g_hash_table_insert(control->locks, g_strdup(name), call);
	return 0;
}

int lm_call_lock(struct lm_call *call, const char *name, GError **error)
{
	bool was_held;

	return lm_call_lock_briefly(call, name, &was_held, error);
}

void lm_call_unlock(struct lm_call *call, const char *name, bool was_held)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&call->control->mutex);

	if (!was_held)
		g_hash_table_remove(call->control->locks, name);
	g_cond_broadcast(&call->control->changed);
}

static gboolean is_held_by(G_GNUC_UNUSED void *name, void *holder, void *call)
{
	return holder == call;
}

void lm_call_unlock_all(struct lm_call *call)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&call->control->mutex);

	g_hash_table_foreach_remove(call->control->locks, is_held_by, call);
	g_cond_broadcast(&call->control->changed);
}

int lm_call_pause(struct lm_call *call, lm_time_t duration, GError **error)
{
	struct lm_control *control = call->control;
	int64_t end = g_get_monotonic_time() + (int64_t)(duration / LM_MICROSECOND);

	g_mutex_lock(&control->mutex);
	uint64_t events = control->logged_events;
	while (events == control->logged_events && !control->is_stopping &&
	       g_cond_wait_until(&control->changed, &control->mutex, end))
		continue;
	g_mutex_unlock(&control->mutex);

	if (control->is_stopping)
		return lm_fail(error, ECANCELED,
			       "the owner of %s is stopping: run the command again",
			       control->state_dir);
	if (call->connection && lm_connection_is_closed(call->connection))
		return lm_fail(error, ECANCELED, "the client has gone");
	return 0;
}

void lm_call_progress(struct lm_call *call, const char *what, uint64_t done, uint64_t total)
{
	if (call->connection)
		lm_connection_notify(call->connection, "progress",
				     json_pack("{ss sI sI}", "what", what, "done", (json_int_t)done,
					       "total", (json_int_t)total));
}

bool lm_call_has_lasting_owner(const struct lm_call *call)
{
	return call->control->is_lasting;
}

char *lm_call_state_path(const struct lm_call *call, const char *file_name)
{
	return g_build_filename(call->control->state_dir, file_name, NULL);
}
