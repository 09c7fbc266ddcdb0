/* Activation: from a stored table to running targets. */
#include "control/active.h"

#include <string.h>

#include "control/backing.h"
#include "control/device.h"
#include "control/identity.h"
#include "control/names.h"

#define SNAPSHOT_PERSISTENCE_WORD 2

struct lm_active *lm_active_find(struct lm_control *control, int64_t id)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&control->mutex);

	return g_hash_table_lookup(control->actives, &id);
}

bool lm_active_is_loaded(struct lm_control *control, int64_t id)
{
	struct lm_active *active = lm_active_find(control, id);

	return active && active->table;
}

/* The parts of a pool are made before the pool is, and need no host of note. */
static struct lm_host *find_host(struct lm_call *call, const struct lm_record *record)
{
	g_autofree char *name = lm_name_of_whole(record->name);
	g_autoptr(lm_record_t) whole = NULL;

	if (lm_name_is_part(record->name) &&
	    lm_record_find(call->catalogue, name, NULL, &whole, NULL) == 0)
		record = whole;
	return lm_host_of(call->control, record->id, record->serial);
}

int lm_active_get(struct lm_call *call, const struct lm_record *record, struct lm_active **result,
		  GError **error)
{
	struct lm_loop *loop;

	*result = lm_active_find(call->control, record->id);
	if (*result)
		return 0;

	int r = lm_call_loop(call, &loop, error);
	if (r < 0)
		return r;

	struct lm_active *active = g_new0(struct lm_active, 1);
	active->id = record->id;
	active->mapped = lm_mapped_new(loop, find_host(call, record));

	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&call->control->mutex);
	g_hash_table_insert(call->control->actives, &active->id, active);
	*result = active;
	return 0;
}

static bool is_target(const struct lm_plan_dev *dev, const char *name)
{
	return strcmp(dev->type->name, name) == 0;
}

/* A write to an origin that one of its snapshots did not see would silently corrupt that one. */
static int activate_snapshots(struct lm_call *call, const struct lm_record *record,
			      const struct lm_plan_dev *origin, const char *merged_store,
			      GError **error)
{
	g_autoptr(json_t) snapshots = NULL;
	int r = lm_sql(
		call->catalogue, &snapshots, error,
		"SELECT DISTINCT name FROM uses u JOIN devices ON id = device "
		"WHERE identity = ? AND target = 'snapshot' AND position = 0 AND slot = 'live' "
		"AND complete AND id <> ? AND NOT EXISTS (SELECT 1 FROM uses store "
		"WHERE store.device = u.device AND store.position = 1 AND store.identity = ?)",
		"sIs", origin->identity, record->id, merged_store);

	for (size_t i = 0; r == 0 && i < json_array_size(snapshots); i++) {
		const char *name = lm_json_text(json_array_get(snapshots, i), "name");
		struct lm_mapped *mapped;

		r = lm_device_activate(call, name, &mapped, error);
		if (r < 0)
			g_prefix_error(
				error,
				"the snapshot '%s' must be brought back or deleted before its "
				"origin can be written: ",
				name);
	}
	return r;
}

/* Its store says less and less about what the snapshot held. */
static int refuse_merging(struct lm_call *call, const struct lm_record *record,
			  const struct lm_plan_dev *store, GError **error)
{
	g_autoptr(json_t) merge = NULL;
	int r = lm_sql_row(call->catalogue, &merge, error,
			   "SELECT name FROM uses JOIN devices ON id = device WHERE identity = ? "
			   "AND target = 'snapshot-merge' AND slot <> 'inactive' AND id <> ?",
			   "sI", store->identity, record->id);

	if (r == 0 && merge)
		return lm_fail(error, EBUSY, "the snapshot '%s' is being merged: use '%s' instead",
			       record->name, lm_json_text(merge, "name"));
	return r;
}

static int meet_snapshot_rules(struct lm_call *call, const struct lm_record *record,
			       const struct lm_plan_dev *dev, GError **error)
{
	if (is_target(dev, "snapshot") && dev->position == 1)
		return refuse_merging(call, record, dev, error);
	if (call->control->is_looking || dev->position != 0)
		return 0;
	if (is_target(dev, "snapshot-origin"))
		return activate_snapshots(call, record, dev, NULL, error);
	if (is_target(dev, "snapshot-merge"))
		return activate_snapshots(call, record, dev, dev[1].identity, error);
	return 0;
}

static bool is_transient_snapshot(const struct lm_table_line *line)
{
	if (strcmp(line->type->name, "snapshot") != 0)
		return false;

	g_autoptr(GString) text = g_string_new(NULL);
	line->type->format(line->config, text);
	g_auto(GStrv) words = lm_table_split(text->str);
	return g_strv_length(words) > SNAPSHOT_PERSISTENCE_WORD &&
	       g_ascii_strcasecmp(words[SNAPSHOT_PERSISTENCE_WORD], "N") == 0;
}

static int refuse_transient(const struct lm_table *table, GError **error)
{
	for (unsigned i = 0; i < table->lines->len; i++)
		if (is_transient_snapshot(table->lines->pdata[i]))
			return lm_fail(error, EINVAL,
				       "an N store would be lost when this command ends: use P, or "
				       "start tcmu-runner or 'lunmap serve' first");
	return 0;
}

static int bind_dev(struct lm_call *call, struct lm_plan_dev *dev, GError **error)
{
	struct lm_table_dev *bound = dev->dev;
	struct lm_mapped *mapped;
	int r;

	if (bound->word[0] == '@') {
		r = lm_device_activate(call, bound->word + 1, &mapped, error);
		if (r == 0)
			bound->dev = lm_dev_ref(lm_mapped_dev(mapped));
		return r;
	}
	r = lm_identity_check(dev->secret_word, dev->identity, error);
	if (r < 0)
		return r;
	return lm_backing_get(call, dev->secret_word, bound->roles & LM_ROLE_WRITTEN, &bound->dev,
			      error);
}

/* Devices that may run already come first, so that the files opened afterwards join their loop. */
static unsigned bind_turn(const struct lm_table_dev *dev)
{
	if (dev->word[0] != '@')
		return 2;
	return (dev->roles & LM_ROLE_HOME) || lm_name_is_part(dev->word) ? 0 : 1;
}

int lm_plan_bind(struct lm_call *call, const struct lm_record *record, struct lm_plan *plan,
		 GError **error)
{
	struct lm_plan_dev *devs = (void *)plan->devs->data;
	int r = 0;

	for (unsigned turn = 0; turn <= 2; turn++)
		for (unsigned i = 0; r == 0 && i < plan->devs->len; i++)
			if (bind_turn(devs[i].dev) == turn)
				r = bind_dev(call, &devs[i], error);
	for (unsigned i = 0; r == 0 && i < plan->devs->len; i++)
		r = meet_snapshot_rules(call, record, &devs[i], error);
	return r;
}

unsigned lm_owner_load_flags(const struct lm_control *control)
{
	return (control->is_looking ? LM_LOAD_LOOK_ONLY : 0) |
	       (control->is_lasting ? 0 : LM_LOAD_NO_BACKGROUND);
}

/* A layer has to share the loop of what lies beneath it, or it could not be taken out again. */
static void follow_home(struct lm_call *call, const struct lm_plan *plan)
{
	for (unsigned i = 0; i < plan->devs->len; i++) {
		const struct lm_table_dev *dev =
			g_array_index(plan->devs, struct lm_plan_dev, i).dev;

		if ((dev->roles & LM_ROLE_HOME) || bind_turn(dev) == 0) {
			call->loop = dev->dev->loop;
			return;
		}
	}
}

static int load_bound(struct lm_active *active, const struct lm_record *record,
		      struct lm_table *table, unsigned flags, GError **error)
{
	bool is_first = !active->table;

	if (is_first)
		lm_mapped_set_read_only(active->mapped, record->is_read_only);

	int r = lm_mapped_load(active->mapped, table, flags, error);
	if (r < 0)
		return r;

	lm_table_unref(active->table);
	active->table = lm_table_ref(table);
	active->load_flags = flags & ~LM_LOAD_CREATE;
	return 0;
}

int lm_active_load(struct lm_call *call, const struct lm_record *record, struct lm_plan *plan,
		   unsigned flags, GError **error)
{
	struct lm_active *active = lm_active_find(call->control, record->id);
	int r = 0;

	if (active)
		call->loop = lm_mapped_dev(active->mapped)->loop;
	if (!call->control->is_lasting)
		r = refuse_transient(plan->table, error);
	if (r == 0)
		r = lm_plan_bind(call, record, plan, error);
	if (r < 0)
		return r;

	follow_home(call, plan);
	r = lm_active_get(call, record, &active, error);
	if (r < 0)
		return r;
	return load_bound(active, record, plan->table, flags | lm_owner_load_flags(call->control),
			  error);
}

static void tell_features(struct lm_call *call, const struct lm_record *record,
			  struct lm_mapped *mapped)
{
	for (const struct lm_feature *const *feature = lm_features; *feature; feature++)
		if ((*feature)->loaded)
			(*feature)->loaded(call, record, mapped);
}

int lm_active_publish(struct lm_call *call, int64_t id, GError **error)
{
	struct lm_active *active = lm_active_find(call->control, id);
	g_autoptr(lm_record_t) record = NULL;
	int r = lm_record_find_id(call->catalogue, id, &record, error);
	if (r < 0)
		return r;

	if (!call->control->is_looking) {
		g_autoptr(GError) failure = NULL;

		tell_features(call, record, active->mapped);
		/* A pool that cannot be written still serves what it holds. */
		if (!active->is_ready && lm_intents_recover(call, record, &failure) < 0)
			lm_log_failure(record->name, &failure);
	}
	if (record->is_suspended)
		r = lm_mapped_suspend(active->mapped, error);
	if (active->is_held)
		lm_mapped_release(active->mapped);
	active->is_held = false;
	active->is_ready = true;
	return r;
}

/*
 * A suspended device holds even the reads with which another loads its metadata. With a lasting
 * owner that one would have been loaded long before. So while a command loads what lies on them,
 * suspended devices run; they have no other users yet.
 */
static void run_suspended(struct lm_call *call, const struct lm_plan *plan, bool run)
{
	for (unsigned i = 0; i < plan->devs->len; i++) {
		const char *word = g_array_index(plan->devs, struct lm_plan_dev, i).dev->word;
		g_autoptr(lm_record_t) lower = NULL;
		g_autoptr(GError) error = NULL;
		struct lm_mapped *mapped;

		if (word[0] != '@' ||
		    lm_record_find(call->catalogue, word + 1, NULL, &lower, NULL) < 0 ||
		    !lower->is_suspended)
			continue;

		g_autoptr(json_t) handles = lm_handles_of(call->control, lower->id);
		if ((run && json_array_size(handles) > 0) ||
		    lm_device_activate(call, lower->name, &mapped, NULL) < 0)
			continue;
		if ((run ? lm_mapped_resume : lm_mapped_suspend)(mapped, &error) < 0)
			lm_log_failure(lower->name, &error);
	}
}

static int load_slot(struct lm_call *call, const struct lm_record *record, enum lm_slot slot,
		     GError **error)
{
	g_autoptr(lm_plan_t) plan = NULL;
	int r = lm_plan_of(call, record, slot, &plan, error);
	if (r < 0)
		return r;

	run_suspended(call, plan, true);
	r = lm_active_load(call, record, plan, 0, error);
	run_suspended(call, plan, false);
	return r;
}

/* A reload that was cut short may have grown metadata already, so its table is tried first. */
static int load_stored(struct lm_call *call, const struct lm_record *record, GError **error)
{
	bool may_write = !call->control->is_looking;

	if (record->pending_table && load_slot(call, record, LM_SLOT_PENDING, NULL) == 0)
		return may_write ? lm_slot_move(call->catalogue, record->id, LM_SLOT_PENDING,
						record->id, LM_SLOT_LIVE, error)
				 : 0;

	int r = load_slot(call, record, LM_SLOT_LIVE, error);
	if (r == 0 && record->pending_table && may_write)
		r = lm_slot_clear(call->catalogue, record->id, LM_SLOT_PENDING, error);
	return r;
}

struct lm_dev *lm_active_share(struct lm_control *control, int64_t id, bool holds_name)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&control->mutex);
	struct lm_active *active = g_hash_table_lookup(control->actives, &id);

	if (!active || !(active->is_ready || (holds_name && active->table)))
		return NULL;
	return lm_dev_ref(lm_mapped_dev(active->mapped));
}

static int activate_locked(struct lm_call *call, const char *name, struct lm_dev **dev,
			   GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	int r = lm_record_find(call->catalogue, name, NULL, &record, error);

	if (r < 0 || (*dev = lm_active_share(call->control, record->id, true)))
		return r;
	if (call->depth > LM_MAX_STACK_DEPTH)
		return lm_fail(error, ELOOP, "'%s' needs itself to be active: see 'lunmap dm deps'",
			       name);

	call->depth++;
	r = lm_features_before_activation(call, record, error);
	g_clear_pointer(&record, lm_record_free);
	if (r == 0)
		r = lm_record_find(call->catalogue, name, NULL, &record, error);
	if (r == 0)
		r = load_stored(call, record, error);
	if (r == 0)
		r = lm_active_publish(call, record->id, error);
	call->depth--;

	if (r == 0)
		*dev = lm_active_share(call->control, record->id, true);
	else if (call->depth == 0)
		g_prefix_error(error, "'%s' is unavailable: ", name);
	return r;
}

int lm_device_activate(struct lm_call *call, const char *name, struct lm_mapped **mapped,
		       GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	bool was_held;
	int r = lm_record_find(call->catalogue, name, NULL, &record, error);
	if (r < 0)
		return r;

	struct lm_dev *dev = lm_active_share(call->control, record->id, false);
	if (!dev) {
		r = lm_call_lock_briefly(call, name, &was_held, error);
		if (r < 0)
			return r;
		r = activate_locked(call, name, &dev, error);
		lm_call_unlock(call, name, was_held);
		if (r < 0)
			return r;
	}
	if (!call->loop)
		call->loop = dev->loop;
	/* A call that waits asks again and again. */
	if (g_ptr_array_find(call->kept, dev, NULL))
		lm_dev_unref(dev);
	else
		lm_call_keep(call, dev);
	*mapped = lm_mapped_from_dev(dev);
	return 0;
}

int lm_device_with_target(struct lm_call *call, const char *name, const struct lm_target_type *type,
			  int (*fn)(struct lm_target *target, void *arg), void *arg, GError **error)
{
	struct lm_mapped *mapped;
	int r = lm_device_activate(call, name, &mapped, error);
	if (r < 0)
		return r;

	r = lm_mapped_with_target(mapped, type, fn, arg);
	if (r == 0 || !error || *error)
		return r;
	if (r == -EMEDIUMTYPE)
		return lm_fail(error, EMEDIUMTYPE, "'%s' is no %s device: see 'lunmap dm table'",
			       name, type->name);
	return lm_fail_errno(error, r, "cannot use '%s'", name);
}

int lm_device_run_background(struct lm_call *call, const char *name, GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	g_autoptr(lm_plan_t) plan = NULL;
	struct lm_mapped *mapped;
	int r = lm_device_lock_active(call, name, &record, &mapped, error);
	if (r < 0)
		return r;

	struct lm_active *active = lm_active_find(call->control, record->id);
	if (!(active->load_flags & LM_LOAD_NO_BACKGROUND))
		return 0;

	r = lm_plan_of(call, record, LM_SLOT_LIVE, &plan, error);
	if (r == 0)
		r = lm_plan_bind(call, record, plan, error);
	if (r == 0)
		r = load_bound(active, record, plan->table,
			       active->load_flags & ~LM_LOAD_NO_BACKGROUND, error);
	return r;
}
