/* Classic snapshots as a feature: listing, growing and deleting them, and what they forbid. */
#include "control/snapshot.h"

static const char *const state_names[] = {
	[LM_SNAPSHOT_ACTIVE] = "active",   [LM_SNAPSHOT_OVERFLOWED] = "overflow",
	[LM_SNAPSHOT_INVALID] = "invalid", [LM_SNAPSHOT_HANDED_OVER] = "invalid",
	[LM_SNAPSHOT_MERGING] = "merging", [LM_SNAPSHOT_MERGE_FAILED] = "merge_failed",
	[LM_SNAPSHOT_MERGED] = "merging", /* until it has been removed */
};

json_t *lm_snapshot_describe_store(const struct lm_snapshot_info *info)
{
	uint64_t most = MAX(info->store_bytes, info->limit_bytes);
	json_t *fields = json_pack("{s:s, s:I, s:I, s:I}", "state", state_names[info->state],
				   "chunk_size", (json_int_t)info->chunk_bytes, "store_size",
				   (json_int_t)info->store_bytes, "max_size", (json_int_t)most);

	if (info->state != LM_SNAPSHOT_INVALID && info->state != LM_SNAPSHOT_HANDED_OVER)
		json_object_update_new(fields,
				       json_pack("{s:I, s:f}", "used", (json_int_t)info->used_bytes,
						 "used_percent",
						 100.0 * (double)info->used_bytes / (double)most));
	return fields;
}

/* One that cannot be activated is still described: it is the one that the user must find. */
static json_t *describe(struct lm_call *call, const struct lm_snapshot_entry *entry)
{
	g_autofree char *store = lm_word_public(entry->store);
	g_autoptr(GError) error = NULL;
	struct lm_snapshot_info info;
	json_t *row = json_pack("{s:s, s:s, s:s, s:I, s:b, s:s, s:s, s:n, s:n, s:n, s:n, s:n, s:n}",
				"name", entry->device->name, "origin", entry->origin->name, "store",
				store, "size", (json_int_t)entry->device->size, "read_only",
				entry->device->is_read_only, "created", entry->device->created,
				"state", "unavailable", "chunk_size", "store_size", "max_size",
				"used", "used_percent", "error");

	if (lm_snapshot_entry_info(call, entry, &info, &error) == 0)
		json_object_update_new(row, lm_snapshot_describe_store(&info));
	else if (error)
		json_object_set_new(row, "error", json_string(error->message));
	return row;
}

int lm_snapshot_return(struct lm_call *call, const char *name, GError **error)
{
	g_auto(lm_snapshot_entry_t) entry = { 0 };

	int r = lm_snapshot_entry_find(call, name, &entry, error);
	return r < 0 ? r : lm_call_return(call, describe(call, &entry));
}

static int snapshot_list(struct lm_call *call, GError **error)
{
	const char *origin = lm_param_text_or(call, "origin", NULL);
	g_autoptr(lm_record_t) origin_record = NULL;
	g_autoptr(GPtrArray) records = NULL;
	g_autoptr(json_t) rows = json_array();

	int r = lm_params_finish(call, error);
	if (r == 0 && origin)
		r = lm_record_find(call->catalogue, origin, NULL, &origin_record, error);
	if (r == 0)
		r = lm_record_list(call->catalogue, LM_SNAPSHOT_KIND, NULL, &records, error);
	if (r < 0)
		return r;

	for (unsigned i = 0; i < records->len; i++) {
		const struct lm_record *record = records->pdata[i];
		g_auto(lm_snapshot_entry_t) entry = { 0 };

		if (lm_snapshot_entry_find(call, record->name, &entry, NULL) == 0 &&
		    (!origin || entry.origin->id == origin_record->id))
			json_array_append_new(rows, describe(call, &entry));
		lm_call_unlock_all(call);
	}
	return lm_call_return(call, json_pack("{s:O}", "snapshots", rows));
}

struct growth {
	uint64_t size, limit;
	int result;
	GError **error;
};

static int resize_store(struct lm_target *target, void *arg)
{
	struct growth *growth = arg;

	growth->result =
		lm_snapshot_resize_store(target, growth->size, growth->limit, growth->error);
	return 0;
}

static int check_growth(const struct lm_snapshot_entry *entry, const struct lm_snapshot_info *info,
			const struct growth *growth, GError **error)
{
	const char *name = entry->device->name;

	if (entry->is_merging)
		return lm_fail(error, EBUSY, "%s is being merged, and needs no more room", name);
	if (info->state == LM_SNAPSHOT_INVALID)
		return lm_fail(error, EIO,
			       "%s is invalid, and room will not bring it back; delete it", name);
	if (growth->size != 0 && growth->size < info->store_bytes)
		return lm_fail(error, EINVAL, "the store of %s has %s already, and cannot shrink",
			       name, lm_size_format(info->store_bytes).text);
	if (growth->limit != 0 && !g_file_test(entry->store, G_FILE_TEST_IS_REGULAR))
		return lm_fail(error, EINVAL,
			       "the store of %s is not a file, so it cannot grow by itself", name);
	return 0;
}

static int snapshot_grow(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	bool keeps_limit = !lm_param_is_given(call, "max_size");
	struct growth growth = {
		.size = lm_round_up(lm_param_size_or(call, "size", 0), LM_SECTOR),
		.limit = lm_param_size_or(call, "max_size", 0),
		.error = error,
	};
	g_auto(lm_snapshot_entry_t) entry = { 0 };
	struct lm_snapshot_info info;

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_snapshot_entry_lock(call, name, &entry, error);
	if (r == 0)
		r = lm_snapshot_entry_info(call, &entry, &info, error);
	if (r == 0)
		r = check_growth(&entry, &info, &growth, error);
	if (r < 0)
		return r;

	if (keeps_limit)
		growth.limit = info.limit_bytes;
	r = lm_device_with_target(call, entry.base->name, &lm_snapshot_type, resize_store, &growth,
				  error);
	if (r == 0)
		r = growth.result;
	return r < 0 ? r : lm_snapshot_return(call, name, error);
}

static int remove_snapshot(struct lm_call *call, const struct lm_snapshot_entry *entry,
			   GError **error)
{
	struct lm_snapshot_info info;
	int64_t intent;
	/* What is in the place of a store that does not load may be somebody else's. */
	bool has_store = lm_snapshot_entry_info(call, entry, &info, NULL) == 0;

	int r = lm_device_check_unused(call, entry->device->name, error);
	if (r == 0)
		r = lm_origin_intend_tidy(call, entry->origin->id, entry->is_merging, &intent,
					  error);
	if (r == 0)
		r = lm_device_remove(call, entry->device->name, NULL, NULL, error);
	if (r == 0)
		r = lm_origin_tidy(call, entry->origin->id, entry->is_merging, error);
	if (r < 0)
		return r;
	if (has_store)
		lm_store_wipe(call, entry->store);
	return lm_intent_end(call->catalogue, intent, error);
}

static int snapshot_delete(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	bool is_forced = lm_param_flag(call, "force");
	g_auto(lm_snapshot_entry_t) entry = { 0 };

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_snapshot_entry_lock(call, name, &entry, error);
	if (r < 0)
		return r;
	if (entry.is_merging && !is_forced)
		return lm_fail(error, EBUSY,
			       "%s is being merged; finish with `lunmap snapshot merge %s`, or use "
			       "--force to leave %s half old and half new",
			       name, name, entry.origin->name);
	return remove_snapshot(call, &entry, error);
}

static int check_origin_change(struct lm_call *call, const struct lm_change *change,
			       const struct lm_record *layer, GError **error)
{
	const struct lm_record *origin = change->device;
	g_autofree char *merged = lm_origin_merged_store(layer);
	g_autoptr(GPtrArray) snapshots = NULL;

	if (merged)
		return lm_fail(error, EBUSY,
			       "a snapshot is being merged into %s; wait for it with `lunmap "
			       "snapshot merge`",
			       origin->name);
	if (change->kind == LM_CHANGE_RESIZE && change->size >= origin->size)
		return 0;

	int r = lm_origin_snapshots(call, origin, &snapshots, error);
	if (r < 0 || snapshots->len == 0)
		return r;
	return lm_fail(error, EBUSY, "%s is the origin of the snapshot %s; delete that first",
		       origin->name, (const char *)snapshots->pdata[0]);
}

static int before_change(struct lm_call *call, const struct lm_change *change, GError **error)
{
	const struct lm_record *device = change->device;
	g_autoptr(lm_record_t) layer = NULL;

	if (change->kind == LM_CHANGE_RESIZE && g_str_equal(device->kind, LM_SNAPSHOT_KIND))
		return lm_fail(
			error, EINVAL,
			"%s keeps the size that its origin had; `lunmap snapshot grow` grows "
			"its store",
			device->name);
	if (change->kind == LM_CHANGE_ROLLBACK)
		return 0;

	int r = lm_layer_find_any(call, device->name, LM_ORIGIN_LAYER, &layer, error);
	return r < 0 || !layer ? r : check_origin_change(call, change, layer, error);
}

static int react(struct lm_call *call, const struct lm_record *device, enum lm_event event,
		 GError **error)
{
	return event == LM_EVENT_DONE ? lm_origin_tidy(call, device->id, false, error) : 0;
}

static const struct lm_method methods[] = {
	{ "snapshot.create", lm_snapshot_create, 0 },
	{ "snapshot.list", snapshot_list, LM_METHOD_LOOKS },
	{ "snapshot.grow", snapshot_grow, 0 },
	{ "snapshot.merge", lm_snapshot_merge, 0 },
	{ "snapshot.delete", snapshot_delete, 0 },
	{ 0 },
};

static const struct lm_intent_type intents[] = {
	{ LM_TIDY_INTENT, lm_origin_recover },
	{ 0 },
};

const struct lm_feature lm_snapshot_feature = {
	.name = "snapshot",
	.methods = methods,
	.subtypes = lm_snapshot_subtypes,
	.intents = intents,
	.before_change = before_change,
	.react = react,
};
