/* Making, reloading and resizing devices. */
#include "control/device.h"

#include <string.h>

#include "control/active.h"
#include "control/backing.h"
#include "control/names.h"
#include "control/reload.h"

static int plan_for(struct lm_call *call, const struct lm_device_spec *spec, struct lm_plan **plan,
		    GError **error)
{
	g_autoptr(lm_record_t) parent = NULL;
	int r = spec->parent ? lm_layer_base(call, spec->parent, &parent, error) : 0;

	return r < 0 ? r
		     : lm_plan_new(call, spec->table, spec->directory, parent ? parent->id : 0,
				   plan, error);
}

/* The new entry stays hidden, and does not outlive the process, until it is completed. */
static int insert(struct lm_call *call, const struct lm_device_spec *spec,
		  const struct lm_plan *plan, json_t **row, GError **error)
{
	g_autoptr(json_t) no_properties = json_object();

	lm_catalogue_begin(call->catalogue);
	int r = lm_record_check_absent(call->catalogue, spec->name, error);
	if (r == 0)
		r = lm_sql_row(
			call->catalogue, row, error,
			"INSERT INTO devices (name, kind, complete, parent, read_only, properties) "
			"VALUES (?, ?, 0, (SELECT id FROM devices WHERE name = ?), ?, ?) "
			"RETURNING id, serial",
			"sssij", spec->name, spec->kind, spec->parent, spec->is_read_only,
			spec->properties ? spec->properties : no_properties);

	int64_t id = (int64_t)lm_json_number(*row, "id");
	if (r == 0 && spec->facts)
		r = lm_sql(call->catalogue, NULL, error,
			   "INSERT INTO facts SELECT ?, key, value FROM json_each(?)", "Ij", id,
			   spec->facts);
	if (r == 0)
		r = lm_plan_store(call, id, LM_SLOT_LIVE, plan, error);
	return lm_catalogue_end(call->catalogue, r, error);
}

static int complete(struct lm_call *call, const struct lm_device_spec *spec, GError **error)
{
	struct lm_catalogue *catalogue = call->catalogue;

	lm_catalogue_begin(catalogue);
	int r = lm_sql(catalogue, NULL, error, "UPDATE devices SET complete = 1 WHERE name = ?",
		       "s", spec->name);
	if (r == 0)
		r = lm_sql(catalogue, NULL, error, "DELETE FROM tombstones WHERE name = ?", "s",
			   spec->name);
	if (r == 0)
		r = lm_intent_end(catalogue, spec->intent, error);
	return lm_catalogue_end(catalogue, r, error);
}

int lm_device_enter(struct lm_call *call, const struct lm_device_spec *spec, GError **error)
{
	g_autoptr(lm_plan_t) plan = NULL;
	g_autoptr(json_t) row = NULL;
	int r = plan_for(call, spec, &plan, error);
	if (r < 0)
		return r;

	lm_catalogue_begin(call->catalogue);
	r = insert(call, spec, plan, &row, error);
	if (r == 0)
		r = complete(call, spec, error);
	return lm_catalogue_end(call->catalogue, r, error);
}

static int refuse_outside_writers(struct lm_call *call, const struct lm_plan *plan, GError **error)
{
	int r = 0;

	for (unsigned i = 0; r == 0 && i < plan->devs->len; i++) {
		const struct lm_table_dev *dev =
			g_array_index(plan->devs, struct lm_plan_dev, i).dev;

		if (dev->roles & LM_ROLE_PRIVATE)
			r = lm_guard_no_writer(call, dev->word, error);
	}
	return r;
}

static void undo_add(struct lm_call *call, const struct lm_record *record)
{
	g_autoptr(GError) error = NULL;

	if (lm_active_drop(call->control, record->id, &error) < 0)
		lm_log_failure(record->name, &error);
	if (lm_sql(call->catalogue, NULL, &error, "DELETE FROM devices WHERE id = ?", "I",
		   record->id) < 0)
		lm_log_failure(record->name, &error);
	lm_redo_logs_remove(call->control, record->serial);
}

int lm_device_add(struct lm_call *call, const struct lm_device_spec *spec, GError **error)
{
	g_autoptr(lm_plan_t) plan = NULL;
	g_autoptr(json_t) row = NULL;
	int r = lm_call_lock(call, spec->name, error);

	if (r == 0)
		r = plan_for(call, spec, &plan, error);
	if (r == 0)
		r = insert(call, spec, plan, &row, error);
	if (r < 0)
		return r;

	const struct lm_record record = {
		.id = (int64_t)lm_json_number(row, "id"),
		.name = spec->name,
		.serial = lm_json_text(row, "serial"),
		.is_read_only = spec->is_read_only,
	};
	r = refuse_outside_writers(call, plan, error);
	if (r == 0)
		r = lm_active_load(call, &record, plan, LM_LOAD_CREATE, error);
	if (r == 0)
		r = complete(call, spec, error);
	if (r < 0) {
		undo_add(call, &record);
		return r;
	}
	return lm_active_publish(call, record.id, error);
}

int lm_device_lock(struct lm_call *call, const char *name, const char *kind,
		   struct lm_record **record, GError **error)
{
	int r = lm_call_lock(call, name, error);

	return r < 0 ? r : lm_record_find(call->catalogue, name, kind, record, error);
}

int lm_device_lock_active(struct lm_call *call, const char *name, struct lm_record **record,
			  struct lm_mapped **mapped, GError **error)
{
	int r = lm_call_lock(call, name, error);

	if (r == 0)
		r = lm_device_activate(call, name, mapped, error);
	return r < 0 ? r : lm_record_find(call->catalogue, name, NULL, record, error);
}

int lm_device_load_plan(struct lm_call *call, const struct lm_record *record, struct lm_plan *plan,
			unsigned flags, GError **error)
{
	struct lm_mapped *mapped;

	/* New targets check themselves against the old, but a lost disk must not bar its repair. */
	g_autoptr(GError) failure = NULL;
	if (lm_device_activate(call, record->name, &mapped, &failure) < 0)
		lm_log_failure("replacing a table", &failure);

	int r = lm_plan_store(call, record->id, LM_SLOT_PENDING, plan, error);
	if (r < 0)
		return r;

	r = refuse_outside_writers(call, plan, error);
	if (r == 0)
		r = lm_active_load(call, record, plan, flags, error);
	if (r < 0) {
		if (lm_slot_clear(call->catalogue, record->id, LM_SLOT_PENDING, &failure) < 0)
			lm_log_failure(record->name, &failure);
		return r;
	}

	r = lm_slot_move(call->catalogue, record->id, LM_SLOT_PENDING, record->id, LM_SLOT_LIVE,
			 error);
	if (r == 0)
		r = lm_active_publish(call, record->id, error);
	lm_files_dispose(call->catalogue);
	return r;
}

int lm_device_reload(struct lm_call *call, const char *name, const char *table, unsigned flags,
		     GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	g_autoptr(lm_plan_t) plan = NULL;
	int r = lm_device_lock(call, name, NULL, &record, error);

	if (r == 0)
		r = lm_plan_new(call, table, NULL, record->id, &plan, error);
	return r < 0 ? r : lm_device_load_plan(call, record, plan, flags, error);
}

/* The reported table has no secrets, so its devices are taken from the stored one. */
static int store_reported(struct lm_call *call, const struct lm_record *record,
			  const char *reported, GError **error)
{
	g_autoptr(lm_table_t) table = NULL;
	g_autoptr(lm_plan_t) stored = NULL;
	int r = lm_table_parse(reported, &table, error);

	if (r == 0)
		r = lm_plan_of(call, record, LM_SLOT_LIVE, &stored, error);
	if (r < 0)
		return r;

	for (unsigned i = 0; i < stored->devs->len; i++) {
		const struct lm_plan_dev *dev = &g_array_index(stored->devs, struct lm_plan_dev, i);

		lm_table_replace_word(table, dev->dev->word, dev->secret_word);
	}
	g_free(stored->text);
	stored->text = lm_table_format(table);
	return lm_plan_store(call, record->id, LM_SLOT_LIVE, stored, error);
}

int lm_device_message(struct lm_call *call, const char *name, uint64_t offset, const char *text,
		      GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	struct lm_mapped *mapped;
	int r = lm_device_lock_active(call, name, &record, &mapped, error);

	for (const struct lm_feature *const *feature = lm_features; r == 0 && *feature; feature++)
		if ((*feature)->before_message)
			r = (*feature)->before_message(call, record, text, error);
	if (r < 0)
		return r;

	g_autofree char *before = lm_mapped_table(mapped);
	r = lm_mapped_message(mapped, offset, text, error);
	g_autofree char *after = lm_mapped_table(mapped);
	return r < 0 || strcmp(before, after) == 0 ? r : store_reported(call, record, after, error);
}

int lm_device_set_length(struct lm_call *call, const char *name, uint64_t size, GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	g_autoptr(lm_table_t) table = NULL;
	int r = lm_device_lock(call, name, NULL, &record, error);

	if (r == 0)
		r = lm_table_parse(record->table, &table, error);
	if (r < 0)
		return r;
	if (table->lines->len != 1)
		return lm_fail(error, EINVAL,
			       "'%s' has several lines: resize it with 'lunmap dm reload'", name);

	((struct lm_table_line *)table->lines->pdata[0])->length = size;
	g_autofree char *text = lm_table_format(table);
	return lm_device_reload(call, name, text, 0, error);
}

/* No layer is ever longer than what lies beneath it. */
static int resize_stack(struct lm_call *call, const char *name, uint64_t size, GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	int r = lm_device_lock(call, name, NULL, &record, error);
	if (r < 0)
		return r;

	g_autofree char *lower = lm_layer_lower_name(record);
	if (lower && size >= record->size)
		r = resize_stack(call, lower, size, error);
	if (r == 0 && size != record->size)
		r = lm_device_set_length(call, name, size, error);
	if (r == 0 && lower && size < record->size)
		r = resize_stack(call, lower, size, error);
	return r;
}

int lm_device_resize(struct lm_call *call, const char *name, uint64_t size, GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	int r = lm_device_lock(call, name, NULL, &record, error);
	if (r < 0)
		return r;

	const struct lm_change change = { .kind = LM_CHANGE_RESIZE,
					  .device = record,
					  .size = size };
	r = lm_features_before_change(call, &change, error);
	return r < 0 ? r : resize_stack(call, name, size, error);
}

int lm_device_set_read_only(struct lm_call *call, const char *name, bool read_only, GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	int r = lm_device_lock(call, name, NULL, &record, error);

	if (r == 0)
		r = lm_sql(call->catalogue, NULL, error,
			   "UPDATE devices SET read_only = ? WHERE id = ?", "iI", read_only,
			   record->id);
	if (r < 0)
		return r;

	struct lm_active *active = lm_active_find(call->control, record->id);
	if (active)
		lm_mapped_set_read_only(active->mapped, read_only);
	return 0;
}
