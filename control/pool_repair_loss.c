/* What a repair costs each volume. */
#include "control/backing.h"
#include "control/device.h"
#include "control/names.h"
#include "control/owner.h"
#include "control/pool_repair.h"

#define THIN_ID_WORD 4

extern const struct lm_feature lm_era_feature;

static const struct lm_audited_volume *find(const struct lm_thin_audit *audit, uint32_t id)
{
	return g_tree_lookup(audit->volumes, GUINT_TO_POINTER(id));
}

static json_t *mappings_or_null(const struct lm_audited_volume *volume)
{
	return volume ? json_integer((json_int_t)volume->mappings) : json_null();
}

static json_t *list_lost_ranges(const GArray *damage, uint32_t id, uint64_t size)
{
	json_t *ranges = json_array();

	for (unsigned i = 0; i < damage->len; i++) {
		const struct lm_thin_damage *range =
			&g_array_index(damage, struct lm_thin_damage, i);

		if (range->id == id && range->offset < size)
			json_array_append_new(
				ranges,
				json_pack("{sI sI}", "offset", (json_int_t)range->offset, "length",
					  (json_int_t)MIN(range->length, size - range->offset)));
	}
	return ranges;
}

/* record is NULL for a thin device with no name. */
static json_t *describe(const struct lm_repair *repair, uint32_t id, const struct lm_record *record)
{
	const struct lm_audited_volume *before = find(&repair->before, id);
	const struct lm_audited_volume *after = find(&repair->after, id);
	/* Without the roots the tool searches for some, and may find those of an earlier commit. */
	bool is_accounted_for = repair->before.has_roots && before && after &&
				after->mappings == before->readable_mappings;

	return json_pack("{ss? si so so sI sb sb so}", "volume", record ? record->name : NULL,
			 "thin_id", id, "mappings_before", mappings_or_null(before),
			 "mappings_after", mappings_or_null(after), "uncommitted",
			 (json_int_t)(before ? before->uncommitted_changes : 0), "missing", !after,
			 "uncertain", after && !is_accounted_for, "lost",
			 is_accounted_for ? list_lost_ranges(repair->before.damage, id,
							     record ? record->size : INT64_MAX)
					  : json_array());
}

/* The values of ids are records, or NULL. */
static gboolean add_unnamed(void *id, void *volume, void *ids)
{
	if (!((struct lm_audited_volume *)volume)->is_deleted && !g_tree_lookup(ids, id))
		g_tree_insert(ids, id, NULL);
	return false;
}

static uint32_t thin_id_of(const char *table)
{
	g_autofree char *line = g_strndup(table, strcspn(table, "\n"));
	g_auto(GStrv) words = lm_table_split(line);

	return g_ascii_strtoull(words[THIN_ID_WORD], NULL, 10);
}

static int add_named(const struct lm_repair *repair, GTree *ids, GError **error)
{
	struct lm_catalogue *catalogue = repair->call->catalogue;
	g_autoptr(json_t) rows = NULL;
	int r = lm_sql(catalogue, &rows, error,
		       "SELECT DISTINCT name, live_table FROM uses JOIN devices ON id = device "
		       "WHERE identity = '@' || ? AND target = 'thin' AND position = 0 "
		       "AND slot = 'live'",
		       "s", repair->pool->name);

	for (size_t i = 0; r == 0 && i < json_array_size(rows); i++) {
		const json_t *row = json_array_get(rows, i);
		const char *table = lm_json_text(row, "live_table");
		g_autofree char *name = lm_name_of_whole(lm_json_text(row, "name"));
		struct lm_record *record;

		if (!lm_table_is(table, lm_thin_type.name))
			continue;
		r = lm_record_find(catalogue, name, NULL, &record, error);
		if (r == 0)
			g_tree_insert(ids, GUINT_TO_POINTER(thin_id_of(table)), record);
	}
	return r;
}

int lm_repair_list_volumes(const struct lm_repair *repair, json_t **volumes, GError **error)
{
	g_autoptr(GTree) ids =
		g_tree_new_full(lm_thin_compare_ids, NULL, NULL, (GDestroyNotify)lm_record_free);
	int r = add_named(repair, ids, error);
	if (r < 0)
		return r;

	g_tree_foreach(repair->before.volumes, add_unnamed, ids);
	g_tree_foreach(repair->after.volumes, add_unnamed, ids);
	*volumes = json_array();
	for (GTreeNode *node = g_tree_node_first(ids); node; node = g_tree_node_next(node))
		json_array_append_new(*volumes,
				      describe(repair, GPOINTER_TO_UINT(g_tree_node_key(node)),
					       g_tree_node_value(node)));
	return 0;
}

static bool may_change_anywhere(const json_t *volume)
{
	return lm_json_flag(volume, "uncertain") || lm_json_number(volume, "uncommitted") > 0;
}

int lm_repair_intend_losses(const struct lm_repair *repair, const json_t *volumes, GError **error)
{
	struct lm_call *call = repair->call;
	int r = 0;

	for (size_t i = 0; r == 0 && i < json_array_size(volumes); i++) {
		json_t *volume = json_array_get(volumes, i);
		const char *name = lm_json_text(volume, "volume");
		g_autoptr(lm_record_t) record = NULL;
		int64_t intent;

		if (!name || (!may_change_anywhere(volume) &&
			      json_array_size(json_object_get(volume, "lost")) == 0))
			continue;
		r = lm_record_find(call->catalogue, name, NULL, &record, error);
		if (r == 0)
			r = lm_intent_begin(
				call->catalogue, LM_LOSS_INTENT, record->id,
				json_pack("{ss sO}", "pool", repair->pool->name, "volume", volume),
				&intent, error);
	}
	return r;
}

int lm_repair_tell_loss(struct lm_call *call, const struct lm_record *device, const json_t *details,
			GError **error)
{
	const json_t *volume = json_object_get(details, "volume");
	g_autoptr(GArray) ranges = g_array_new(false, false, sizeof(struct lm_range));
	const struct lm_change change = { LM_CHANGE_ROLLBACK, device, device->size, ranges };
	const json_t *lost = json_object_get(volume, "lost");

	if (may_change_anywhere(volume))
		g_array_append_val(ranges, ((struct lm_range){ 0, device->size }));
	for (size_t i = 0; i < json_array_size(lost); i++) {
		struct lm_range range = { lm_json_number(json_array_get(lost, i), "offset"),
					  lm_json_number(json_array_get(lost, i), "length") };

		g_array_append_val(ranges, range);
	}
	/* To an era it is a rollback. The features that would refuse one have no say here. */
	return lm_era_feature.before_change(call, &change, error);
}

static int carry_out(struct lm_call *call, const json_t *intent, GError **error)
{
	g_autoptr(json_t) details = json_loads(lm_json_text(intent, "details"), 0, NULL);
	g_autoptr(lm_record_t) device = NULL;
	int r = lm_device_lock(call, lm_json_text(intent, "name"), NULL, &device, error);

	if (r == 0)
		r = lm_repair_tell_loss(call, device, details, error);
	return r < 0 ? r
		     : lm_intent_end(call->catalogue, (int64_t)lm_json_number(intent, "id"), error);
}

int lm_repair_tell_losses(struct lm_call *call, const char *pool, GError **error)
{
	g_autoptr(json_t) intents = NULL;
	int r = lm_sql(call->catalogue, &intents, error,
		       "SELECT i.id, name, details FROM intents i JOIN devices d ON d.id = device "
		       "WHERE i.kind = ? AND details ->> 'pool' = ?",
		       "ss", LM_LOSS_INTENT, pool);

	for (size_t i = 0; r == 0 && i < json_array_size(intents); i++)
		r = carry_out(call, json_array_get(intents, i), error);
	if (r < 0)
		g_prefix_error(error, "the pool is repaired, but an era lacks the loss, so make "
				      "the next backup a full one: ");
	return r;
}
