/*
 * Layers. The catalogue changes first, and the engine follows. A layer passes writes straight down,
 * so one whose push was cut short can simply be taken out of the catalogue again.
 */
#include "control/layer.h"

#include <string.h>

#include "control/active.h"
#include "control/backing.h"
#include "control/device.h"
#include "control/names.h"

char *lm_layer_lower_name(const struct lm_record *record)
{
	g_autofree char *whole = lm_name_of_whole(record->name);

	return record->layer ? lm_name_of_part(whole, record->layer) : NULL;
}

/* Goes down to the given layer or, failing that, to the base. */
static int descend(struct lm_call *call, const char *name, const char *layer,
		   struct lm_record **result, GError **error)
{
	g_autoptr(lm_record_t) record = NULL;

	lm_catalogue_begin(call->catalogue);
	int r = lm_record_find(call->catalogue, name, NULL, &record, error);
	while (r == 0 && record->layer && g_strcmp0(record->layer, layer) != 0) {
		g_autofree char *lower = lm_layer_lower_name(record);

		g_clear_pointer(&record, lm_record_free);
		r = lm_record_find(call->catalogue, lower, NULL, &record, error);
	}
	r = lm_catalogue_end(call->catalogue, r, error);
	if (r == 0)
		*result = g_steal_pointer(&record);
	return r;
}

int lm_layer_base(struct lm_call *call, const char *name, struct lm_record **record, GError **error)
{
	return descend(call, name, NULL, record, error);
}

int lm_layer_find_any(struct lm_call *call, const char *name, const char *layer,
		      struct lm_record **result, GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	int r = descend(call, name, layer, &record, error);

	*result = r == 0 && record->layer ? g_steal_pointer(&record) : NULL;
	return r;
}

int lm_layer_find(struct lm_call *call, const char *name, const char *layer,
		  struct lm_record **result, GError **error)
{
	int r = lm_layer_find_any(call, name, layer, result, error);

	if (r == 0 && !*result)
		return lm_fail(error, ENOENT, "'%s' has no %s layer: see 'lunmap dm ls'", name,
			       layer);
	return r;
}

static int set_layer(struct lm_call *call, int64_t id, const char *layer, GError **error)
{
	return lm_sql(call->catalogue, NULL, error, "UPDATE devices SET layer = ? WHERE id = ?",
		      "sI", layer, id);
}

static int store_push(struct lm_call *call, const struct lm_record *upper, const char *layer,
		      const char *lower_name, const struct lm_plan *plan, int64_t *intent,
		      GError **error)
{
	g_autoptr(json_t) lower = NULL;

	lm_catalogue_begin(call->catalogue);
	int r = lm_sql_row(
		call->catalogue, &lower, error,
		"INSERT INTO devices (name, kind, layer, complete) VALUES (?, 'part', ?, 1) "
		"RETURNING id",
		"ss", lower_name, upper->layer);
	if (r == 0)
		r = lm_slot_move(call->catalogue, upper->id, LM_SLOT_LIVE,
				 (int64_t)lm_json_number(lower, "id"), LM_SLOT_LIVE, error);
	if (r == 0)
		r = set_layer(call, upper->id, layer, error);
	if (r == 0)
		r = lm_plan_store(call, upper->id, LM_SLOT_LIVE, plan, error);
	if (r == 0)
		r = lm_intent_begin(call->catalogue, LM_PUSH_INTENT, 0,
				    json_pack("{ss ss}", "name", upper->name, "layer", layer),
				    intent, error);
	return lm_catalogue_end(call->catalogue, r, error);
}

static int check_sole_user(struct lm_call *call, const struct lm_record *upper,
			   const struct lm_record *lower, GError **error)
{
	g_autofree char *word = g_strconcat("@", lower->name, NULL);
	g_autoptr(json_t) handles = lm_handles_of(call->control, lower->id);
	g_autoptr(json_t) users = NULL;
	const char *other = lm_json_text(json_array_get(handles, 0), "user");
	int r = lm_record_users(call->catalogue, word, &users, error);

	for (size_t i = 0; !other && i < json_array_size(users); i++)
		if (strcmp(lm_json_text(json_array_get(users, i), "name"), upper->name) != 0)
			other = lm_json_text(json_array_get(users, i), "name");
	if (other)
		return lm_fail(error, EBUSY, "'%s' is in use by '%s': remove that first",
			       lower->name, other);
	return r;
}

static int store_pop(struct lm_call *call, const struct lm_record *upper,
		     const struct lm_record *lower, GError **error)
{
	struct lm_catalogue *catalogue = call->catalogue;

	lm_catalogue_begin(catalogue);
	int r = check_sole_user(call, upper, lower, error);
	if (r == 0)
		r = lm_slot_move(catalogue, lower->id, LM_SLOT_LIVE, upper->id, LM_SLOT_LIVE,
				 error);
	if (r == 0)
		r = lower->pending_table
			    ? lm_slot_move(catalogue, lower->id, LM_SLOT_PENDING, upper->id,
					   LM_SLOT_PENDING, error)
			    : lm_slot_clear(catalogue, upper->id, LM_SLOT_PENDING, error);
	if (r == 0)
		r = lm_slot_clear(catalogue, upper->id, LM_SLOT_INACTIVE, error);
	if (r == 0)
		r = set_layer(call, upper->id, lower->layer, error);
	if (r == 0)
		r = lm_sql(catalogue, NULL, error, "DELETE FROM devices WHERE id = ?", "I",
			   lower->id);
	return lm_catalogue_end(catalogue, r, error);
}

static int lock_layer(struct lm_call *call, const char *name, const char *layer,
		      struct lm_record **upper, struct lm_record **lower, GError **error)
{
	g_autofree char *lower_name = lm_name_of_part(name, layer);
	g_autoptr(lm_record_t) found = NULL;
	int r = lm_call_lock(call, name, error);

	if (r == 0)
		r = lm_layer_find(call, name, layer, &found, error);
	if (r == 0)
		r = lm_device_lock(call, found->name, NULL, upper, error);
	return r < 0 ? r : lm_device_lock(call, lower_name, NULL, lower, error);
}

static int undo_push(struct lm_call *call, const char *name, const char *layer, int64_t intent,
		     GError **error)
{
	g_autoptr(lm_record_t) upper = NULL;
	g_autoptr(lm_record_t) lower = NULL;
	int r = lock_layer(call, name, layer, &upper, &lower, error);
	if (r < 0)
		return r;

	lm_catalogue_begin(call->catalogue);
	r = store_pop(call, upper, lower, error);
	if (r == 0)
		r = lm_intent_end(call->catalogue, intent, error);
	return lm_catalogue_end(call->catalogue, r, error);
}

int lm_layer_recover_push(struct lm_call *call, G_GNUC_UNUSED const struct lm_record *device,
			  const json_t *details, GError **error)
{
	g_autoptr(GError) failure = NULL;
	int r = undo_push(call, lm_json_text(details, "name"), lm_json_text(details, "layer"), 0,
			  &failure);

	/* It is gone already, or it did get pushed and is in use. */
	if (r == 0 || r == -ENOENT || r == -EBUSY)
		return 0;
	g_propagate_error(error, g_steal_pointer(&failure));
	return r;
}

static int push_live(struct lm_call *call, const struct lm_record *record, const char *lower_name,
		     struct lm_plan *plan, GError **error)
{
	struct lm_active *upper = lm_active_find(call->control, record->id), *lower;
	unsigned flags = lm_owner_load_flags(call->control);
	g_autoptr(lm_record_t) lower_record = NULL;

	call->loop = lm_mapped_dev(upper->mapped)->loop;
	int r = lm_record_find(call->catalogue, lower_name, NULL, &lower_record, error);
	if (r == 0)
		r = lm_active_get(call, lower_record, &lower, error);
	if (r < 0)
		return r;

	lower->table = lm_table_ref(upper->table);
	lower->load_flags = upper->load_flags;
	r = lm_plan_bind(call, record, plan, error);
	if (r == 0)
		r = lm_mapped_push(upper->mapped, lower->mapped, plan->table,
				   flags | LM_LOAD_CREATE, error);
	if (r < 0) {
		g_clear_pointer(&lower->table, lm_table_unref);
		return MIN(r, lm_active_drop(call->control, lower->id, NULL));
	}
	lm_table_unref(upper->table);
	upper->table = lm_table_ref(plan->table);
	upper->load_flags = flags;
	lower->is_ready = true;
	return 0;
}

static int check_pushable(struct lm_call *call, const struct lm_record *record,
			  const char *lower_name, GError **error)
{
	if (lm_name_is_part(record->name))
		return lm_fail(error, EINVAL, "'%s' is part of another device: use that instead",
			       record->name);
	if (lm_table_is(record->table, "thin-pool"))
		return lm_fail(error, EINVAL, "'%s' is a pool: use one of its volumes instead",
			       record->name);
	if (record->is_suspended || record->inactive_table)
		return lm_fail(
			error, EBUSY,
			"'%s' is suspended or half reloaded: run 'lunmap dm resume %s' first",
			record->name, record->name);
	return lm_record_check_absent(call->catalogue, lower_name, error);
}

int lm_layer_push(struct lm_call *call, const char *name, const char *layer, const char *table,
		  GError **error)
{
	g_autofree char *lower_name = lm_name_of_part(name, layer);
	g_autoptr(lm_record_t) record = NULL;
	g_autoptr(lm_plan_t) plan = NULL;
	g_autoptr(GError) failure = NULL;
	struct lm_mapped *mapped;
	int64_t intent;

	int r = lm_device_lock(call, name, NULL, &record, error);
	if (r == 0)
		r = check_pushable(call, record, lower_name, error);
	if (r == 0)
		r = lm_call_lock(call, lower_name, error);
	if (r == 0)
		r = lm_device_activate(call, name, &mapped, error);
	if (r == 0)
		r = lm_plan_new(call, table, NULL, 0, &plan, error);
	if (r == 0)
		r = store_push(call, record, layer, lower_name, plan, &intent, error);
	if (r < 0)
		return r;

	r = push_live(call, record, lower_name, plan, error);
	if (r < 0 && undo_push(call, name, layer, intent, &failure) < 0)
		lm_log_failure(name, &failure);
	if (r == 0)
		r = lm_intent_end(call->catalogue, intent, error);
	return r < 0 ? r : lm_active_publish(call, record->id, error);
}

/* The catalogue has dropped the layer, so its last commit no longer matters. */
static int pop_live(struct lm_active *upper, struct lm_active *lower, bool is_suspended,
		    GError **error)
{
	int r = lm_mapped_pop(upper->mapped, lower->mapped, NULL);

	if (r < 0) {
		g_autoptr(GError) failure = NULL;

		if (lm_mapped_suspend(upper->mapped, &failure) < 0)
			lm_log_failure("taking out a layer", &failure);
		r = lm_mapped_pop(upper->mapped, lower->mapped, error);
		if (!is_suspended && lm_mapped_resume(upper->mapped, &failure) < 0)
			lm_log_failure("taking out a layer", &failure);
	}
	if (r < 0)
		return r;

	lm_table_unref(upper->table);
	upper->table = g_steal_pointer(&lower->table);
	upper->load_flags = lower->load_flags;
	return 0;
}

int lm_layer_pop(struct lm_call *call, const char *name, const char *layer, GError **error)
{
	struct lm_control *control = call->control;
	g_autoptr(lm_record_t) upper = NULL;
	g_autoptr(lm_record_t) lower = NULL;
	int r = lock_layer(call, name, layer, &upper, &lower, error);

	if (r == 0)
		r = store_pop(call, upper, lower, error);
	if (r < 0)
		return r;

	bool is_live = lm_active_is_loaded(control, upper->id);
	if (is_live)
		r = pop_live(lm_active_find(control, upper->id), lm_active_find(control, lower->id),
			     upper->is_suspended, error);
	if (r == 0)
		r = lm_active_drop(control, lower->id, error);
	if (r == 0 && is_live)
		r = lm_active_publish(call, upper->id, error);
	lm_files_dispose(call->catalogue);
	return r;
}
