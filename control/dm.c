/* `lunmap dm`: devices by their tables, as dmsetup has them. */
#include <string.h>

#include "control/active.h"
#include "control/backing.h"
#include "control/device.h"
#include "control/names.h"
#include "control/reload.h"

#define WAIT_PERIOD (200 * LM_MILLISECOND)

static int dm_create(struct lm_call *call, GError **error)
{
	const struct lm_device_spec spec = {
		.name = lm_param_text(call, "name"),
		.kind = "table",
		.table = lm_param_text(call, "table"),
		.directory = lm_param_text_or(call, "directory", NULL),
		.is_read_only = lm_param_flag(call, "read_only"),
	};
	int r = lm_params_finish(call, error);

	if (r == 0)
		r = lm_name_check(spec.name, LM_NAME_MAX, error);
	if (r == 0)
		r = lm_device_add(call, &spec, error);
	return r < 0 ? r : lm_call_return(call, json_pack("{ss}", "name", spec.name));
}

static int lock_named(struct lm_call *call, struct lm_record **record, GError **error)
{
	const char *name = lm_param_text(call, "name");
	int r = lm_params_finish(call, error);

	return r < 0 ? r : lm_device_lock(call, name, NULL, record, error);
}

/* Such a table would leave what lies beneath without its device, or the catalogue wrong. */
static int check_reloadable(const struct lm_record *record, GError **error)
{
	g_autofree char *lower = lm_layer_lower_name(record);

	if (!lower)
		return 0;
	return lm_fail(error, EBUSY, "the table of '%s' is its %s layer: reload '%s' instead",
		       record->name, record->layer, lower);
}

static int dm_reload(struct lm_call *call, GError **error)
{
	const char *table = lm_param_text(call, "table");
	const char *directory = lm_param_text_or(call, "directory", NULL);
	g_autoptr(lm_record_t) record = NULL;
	g_autoptr(lm_plan_t) plan = NULL;
	int r = lock_named(call, &record, error);

	if (r == 0)
		r = check_reloadable(record, error);
	if (r == 0)
		r = lm_plan_new(call, table, directory, 0, &plan, error);
	for (unsigned i = 0; r == 0 && i < plan->devs->len; i++) {
		const char *word = g_array_index(plan->devs, struct lm_plan_dev, i).secret_word;
		struct lm_dev *dev;

		if (word[0] != '@')
			r = lm_backing_open(call, word, &dev, error);
	}
	return r < 0 ? r : lm_plan_store(call, record->id, LM_SLOT_INACTIVE, plan, error);
}

static int dm_clear(struct lm_call *call, GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	int r = lock_named(call, &record, error);

	return r < 0 ? r : lm_slot_clear(call->catalogue, record->id, LM_SLOT_INACTIVE, error);
}

static int store_suspension(struct lm_call *call, int64_t id, bool suspended, GError **error)
{
	return lm_sql(call->catalogue, NULL, error, "UPDATE devices SET suspended = ? WHERE id = ?",
		      "iI", suspended, id);
}

static int dm_suspend(struct lm_call *call, GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	struct lm_mapped *mapped;
	int r = lock_named(call, &record, error);

	if (r == 0)
		r = lm_device_activate(call, record->name, &mapped, error);
	if (r == 0)
		r = store_suspension(call, record->id, true, error);
	return r < 0 ? r : lm_mapped_suspend(mapped, error);
}

/* As with the kernel, a table that cannot be loaded is dropped. */
static int load_inactive(struct lm_call *call, const struct lm_record *record, GError **error)
{
	g_autoptr(lm_plan_t) plan = NULL;
	int r = lm_plan_of(call, record, LM_SLOT_INACTIVE, &plan, error);

	if (r == 0)
		r = lm_device_load_plan(call, record, plan, 0, error);

	int cleared =
		lm_slot_clear(call->catalogue, record->id, LM_SLOT_INACTIVE, r < 0 ? NULL : error);
	return r < 0 ? r : cleared;
}

static int dm_resume(struct lm_call *call, GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	struct lm_mapped *mapped;
	int r = lock_named(call, &record, error);

	if (r == 0 && record->inactive_table)
		r = load_inactive(call, record, error);
	if (r == 0)
		r = lm_device_activate(call, record->name, &mapped, error);
	if (r == 0)
		r = lm_mapped_resume(mapped, error);
	return r < 0 ? r : store_suspension(call, record->id, false, error);
}

static int dm_remove(struct lm_call *call, GError **error)
{
	bool is_forced = lm_param_flag(call, "force");
	g_autoptr(lm_record_t) record = NULL;
	int r = lock_named(call, &record, error);
	if (r < 0)
		return r;

	if (lm_name_is_part(record->name))
		return lm_fail(error, EBUSY, "'%s' is part of another device: remove that instead",
			       record->name);
	if (strcmp(record->kind, "table") != 0 && strcmp(record->kind, "disk") != 0 && !is_forced)
		return lm_fail(
			error, EPERM,
			"'%s' is a %s: see 'lunmap %s --help', or use --force to forget only "
			"its name",
			record->name, record->kind, record->kind);
	return lm_device_remove(call, record->name, NULL, NULL, error);
}

static int dm_message(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	uint64_t sector = lm_param_number(call, "sector");
	const char *text = lm_param_text(call, "text");
	int r = lm_params_finish(call, error);

	return r < 0 ? r
		     : lm_device_message(call, name, MIN(sector, LM_MAX_SECTORS) * LM_SECTOR, text,
					 error);
}

static int dm_set(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	bool is_given = lm_param_is_given(call, "read_only");
	bool read_only = lm_param_flag(call, "read_only");
	int r = lm_params_finish(call, error);

	if (r == 0 && !is_given)
		r = lm_fail(error, EINVAL, "nothing to set: give --read-only on or off");
	return r < 0 ? r : lm_device_set_read_only(call, name, read_only, error);
}

static int dm_wait(struct lm_call *call, GError **error)
{
	bool has_number = lm_param_is_given(call, "event");
	uint64_t seen = lm_param_number_or(call, "event", 0);
	g_autoptr(lm_record_t) record = NULL;
	g_autoptr(lm_record_t) base = NULL;
	int r = lock_named(call, &record, error);

	if (r == 0)
		r = lm_layer_base(call, record->name, &base, error);
	if (r == 0)
		r = lm_device_run_background(call, record->name, error);
	if (r == 0)
		r = lm_device_run_background(call, base->name, error);
	if (r < 0)
		return r;

	lm_call_unlock_all(call);
	for (seen = has_number ? seen : record->events; r == 0;) {
		g_autoptr(lm_record_t) now = NULL;

		r = lm_record_find_id(call->catalogue, record->id, &now, error);
		if (r == 0 && now->events != seen)
			return lm_call_return(call,
					      json_pack("{sI}", "events", (json_int_t)now->events));
		if (r == 0)
			r = lm_call_pause(call, WAIT_PERIOD, error);
	}
	return r;
}

typedef int describe_fn(struct lm_call *call, const struct lm_record *record, json_t *out,
			GError **error);

static int put_text(json_t *out, const char *key, char *text)
{
	g_autofree char *valid = g_utf8_make_valid(text, -1);

	g_free(text);
	return json_object_set_new(out, key, json_string(valid));
}

static int describe_status(struct lm_call *call, const struct lm_record *record, json_t *out,
			   GError **error)
{
	struct lm_mapped *mapped;
	int r = lm_device_activate(call, record->name, &mapped, error);

	return r < 0 ? r : put_text(out, "status", lm_mapped_status(mapped));
}

/* One that is unavailable still has a table, which is what one needs to mend it. */
static int describe_table(struct lm_call *call, const struct lm_record *record, json_t *out,
			  G_GNUC_UNUSED GError **error)
{
	struct lm_mapped *mapped;

	if (lm_device_activate(call, record->name, &mapped, NULL) < 0)
		return put_text(out, "table", lm_table_public(record->table));
	return put_text(out, "table", lm_mapped_table(mapped));
}

static int describe_inactive(G_GNUC_UNUSED struct lm_call *call, const struct lm_record *record,
			     json_t *out, G_GNUC_UNUSED GError **error)
{
	return put_text(out, "table",
			lm_table_public(record->inactive_table ? record->inactive_table : ""));
}

static int describe_deps(struct lm_call *call, const struct lm_record *record, json_t *out,
			 GError **error)
{
	g_autoptr(json_t) rows = NULL;
	json_t *deps = json_array();
	int r = lm_sql(call->catalogue, &rows, error,
		       "SELECT word FROM uses WHERE device = ? AND slot = 'live' "
		       "GROUP BY word ORDER BY min(rowid)",
		       "I", record->id);

	for (size_t i = 0; i < json_array_size(rows); i++)
		json_array_append(deps, json_object_get(json_array_get(rows, i), "word"));
	json_object_set_new(out, "deps", deps);
	return r;
}

static int describe_entry(struct lm_call *call, const struct lm_record *record, json_t *out,
			  G_GNUC_UNUSED GError **error)
{
	g_autoptr(json_t) handles = lm_handles_of(call->control, record->id);
	g_auto(GStrv) words = g_strsplit_set(record->table, " \n", 4);

	return json_object_update_new(
		out, json_pack("{ss ss sI ss sb sb sb sI sI ss}", "kind", record->kind, "target",
			       words[2], "size", (json_int_t)record->size, "state",
			       record->is_suspended ? "suspended" : "live", "suspended",
			       record->is_suspended, "read_only", record->is_read_only,
			       "inactive_table", record->inactive_table != NULL, "open",
			       (json_int_t)json_array_size(handles), "events",
			       (json_int_t)record->events, "serial", record->serial));
}

/* One device that is unavailable gets an "error", and does not hide the others. */
static int describe_all(struct lm_call *call, describe_fn *describe, GError **error)
{
	g_autoptr(GPtrArray) records = NULL;
	int r = lm_record_list(call->catalogue, NULL, NULL, &records, error);
	if (r < 0)
		return r;

	json_t *devices = json_array();
	for (unsigned i = 0; i < records->len; i++) {
		const struct lm_record *record = records->pdata[i];
		json_t *device = json_pack("{ss}", "name", record->name);
		g_autoptr(GError) failure = NULL;

		call->loop = NULL;
		if (describe(call, record, device, &failure) < 0)
			put_text(device, "error", g_strdup(failure ? failure->message : "unknown"));
		json_array_append_new(devices, device);
	}
	return lm_call_return(call, json_pack("{so}", "devices", devices));
}

static int describe_one_or_all(struct lm_call *call, describe_fn *describe, GError **error)
{
	const char *name = lm_param_text_or(call, "name", NULL);
	g_autoptr(lm_record_t) record = NULL;
	int r = lm_params_finish(call, error);
	if (r < 0)
		return r;
	if (!name)
		return describe_all(call, describe, error);

	r = lm_record_find(call->catalogue, name, NULL, &record, error);
	if (r < 0)
		return r;
	lm_call_return(call, json_pack("{ss}", "name", name));
	return describe(call, record, call->result, error);
}

static int dm_status(struct lm_call *call, GError **error)
{
	return describe_one_or_all(call, describe_status, error);
}

static int dm_table(struct lm_call *call, GError **error)
{
	return describe_one_or_all(
		call, lm_param_flag(call, "inactive") ? describe_inactive : describe_table, error);
}

static int dm_deps(struct lm_call *call, GError **error)
{
	return describe_one_or_all(call, describe_deps, error);
}

static int dm_ls(struct lm_call *call, GError **error)
{
	return describe_one_or_all(call, describe_entry, error);
}

static const struct lm_method methods[] = {
	{ "dm.create", dm_create, LM_METHOD_CREATES },
	{ "dm.reload", dm_reload, 0 },
	{ "dm.clear", dm_clear, 0 },
	{ "dm.suspend", dm_suspend, 0 },
	{ "dm.resume", dm_resume, 0 },
	{ "dm.remove", dm_remove, 0 },
	{ "dm.message", dm_message, 0 },
	{ "dm.set", dm_set, 0 },
	{ "dm.wait", dm_wait, 0 },
	{ "dm.status", dm_status, LM_METHOD_LOOKS },
	{ "dm.table", dm_table, LM_METHOD_LOOKS },
	{ "dm.deps", dm_deps, LM_METHOD_LOOKS },
	{ "dm.ls", dm_ls, LM_METHOD_LOOKS },
	{ 0 },
};

static const struct lm_subtype subtypes[] = {
	{ .name = "table" },
	{ 0 },
};

const struct lm_feature lm_dm_feature = { .name = "dm", .methods = methods, .subtypes = subtypes };
