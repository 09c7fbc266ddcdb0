/* How snapshots and their origin are found in the catalogue, and the life of the origin's layer. */
#include <inttypes.h>

#include "control/snapshot.h"
#include "engine/snapshot/layout.h"

char *lm_origin_word(const struct lm_record *origin)
{
	g_autofree char *part = lm_name_of_part(origin->name, LM_ORIGIN_LAYER);

	return g_strconcat("@", part, NULL);
}

char *lm_origin_table(const struct lm_record *origin, const char *store)
{
	g_autofree char *below = lm_origin_word(origin);
	uint64_t sectors = origin->size / LM_SECTOR;

	if (!store)
		return g_strdup_printf("0 %" PRIu64 " snapshot-origin %s", sectors, below);

	/* A chunk size of 0 stands for the header's. */
	g_autofree char *quoted = lm_table_quote(store);
	return g_strdup_printf("0 %" PRIu64 " snapshot-merge %s %s P 0", sectors, below, quoted);
}

char *lm_origin_merged_store(const struct lm_record *layer)
{
	char *store = lm_table_word(layer->table, 1);

	/* A merge whose start was cut short takes effect when the origin is next activated. */
	return store || !layer->pending_table ? store : lm_table_word(layer->pending_table, 1);
}

/* Who names the part beneath the origin's layer. */
static int find_users(struct lm_call *call, const struct lm_record *origin, json_t **users,
		      GError **error)
{
	g_autofree char *word = lm_origin_word(origin);

	return lm_record_users(call->catalogue, word, users, error);
}

int lm_origin_snapshots(struct lm_call *call, const struct lm_record *origin, GPtrArray **names,
			GError **error)
{
	g_autoptr(json_t) users = NULL;
	int r = find_users(call, origin, &users, error);
	if (r < 0)
		return r;

	*names = g_ptr_array_new_with_free_func(g_free);
	for (size_t i = 0; i < json_array_size(users); i++) {
		const json_t *user = json_array_get(users, i);

		if (g_str_equal(lm_json_text(user, "target"), lm_snapshot_type.name))
			g_ptr_array_add(*names, lm_name_of_whole(lm_json_text(user, "name")));
	}
	return 0;
}

void lm_snapshot_entry_clear(struct lm_snapshot_entry *entry)
{
	g_clear_pointer(&entry->device, lm_record_free);
	g_clear_pointer(&entry->base, lm_record_free);
	g_clear_pointer(&entry->origin, lm_record_free);
	g_clear_pointer(&entry->layer, lm_record_free);
	g_clear_pointer(&entry->store, g_free);
}

int lm_snapshot_entry_find(struct lm_call *call, const char *name, struct lm_snapshot_entry *entry,
			   GError **error)
{
	int r = lm_record_find(call->catalogue, name, LM_SNAPSHOT_KIND, &entry->device, error);
	if (r == 0)
		r = lm_layer_base(call, name, &entry->base, error);
	if (r < 0)
		return r;

	g_autofree char *below = lm_table_word(entry->base->table, 0);

	entry->store = lm_table_word(entry->base->table, 1);
	if (!entry->store || below[0] != '@' || !g_str_has_suffix(below, ":" LM_ORIGIN_LAYER))
		return lm_fail(error, EMEDIUMTYPE,
			       "the table of %s has been replaced; manage it with `lunmap dm`",
			       name);

	g_autofree char *origin = lm_name_of_whole(below + 1);

	r = lm_record_find(call->catalogue, origin, NULL, &entry->origin, error);
	if (r == 0)
		r = lm_layer_find(call, origin, LM_ORIGIN_LAYER, &entry->layer, error);
	if (r < 0)
		return r;

	g_autofree char *merged = lm_origin_merged_store(entry->layer);

	entry->is_merging = g_strcmp0(merged, entry->store) == 0;
	return 0;
}

int lm_snapshot_entry_lock(struct lm_call *call, const char *name, struct lm_snapshot_entry *entry,
			   GError **error)
{
	g_auto(lm_snapshot_entry_t) seen = { 0 };

	int r = lm_snapshot_entry_find(call, name, &seen, error);
	if (r == 0)
		r = lm_call_lock(call, seen.origin->name, error);
	if (r == 0)
		r = lm_call_lock(call, name, error);
	if (r == 0)
		r = lm_snapshot_entry_find(call, name, entry, error);
	/* The origin may have been renamed before it was locked. */
	return r < 0 ? r : lm_call_lock(call, entry->origin->name, error);
}

static int get_info(struct lm_target *target, void *info)
{
	lm_snapshot_get_info(target, info);
	return 0;
}

int lm_snapshot_entry_info(struct lm_call *call, const struct lm_snapshot_entry *entry,
			   struct lm_snapshot_info *info, GError **error)
{
	if (entry->is_merging)
		return lm_device_with_target(call, entry->layer->name, &lm_snapshot_merge_type,
					     get_info, info, error);
	return lm_device_with_target(call, entry->base->name, &lm_snapshot_type, get_info, info,
				     error);
}

void lm_store_wipe(struct lm_call *call, const char *store)
{
	g_autoptr(GError) error = NULL;
	struct lm_dev *dev;

	/* A file that was made for the snapshot has been deleted with it. */
	if (lm_guard_unused(call, store, NULL) < 0 || lm_backing_open(call, store, &dev, NULL) < 0)
		return;

	/* Another file may have taken its place. */
	uint8_t header[LM_SECTOR];
	int r = lm_dev_read(dev, 0, header, sizeof(header));
	if (r == 0 && lm_get_le32(header + LM_HEADER_MAGIC) == LM_STORE_MAGIC)
		r = lm_dev_zero(dev, 0, MIN(dev->size, LM_MIB), LM_REQ_FUA | LM_REQ_UNMAP);
	if (r < 0) {
		g_autofree char *shown = lm_word_public(store);

		g_message("cannot blank the former snapshot store %s: %s", shown, g_strerror(-r));
	}
}

/* Sets *name to the snapshot of this origin that has the store, or leaves it NULL. */
static int find_by_store(struct lm_call *call, const struct lm_record *origin, const char *store,
			 char **name, GError **error)
{
	g_autoptr(GPtrArray) names = NULL;

	int r = lm_origin_snapshots(call, origin, &names, error);
	for (unsigned i = 0; r == 0 && !*name && i < names->len; i++) {
		g_autoptr(lm_record_t) base = NULL;

		r = lm_layer_base(call, names->pdata[i], &base, error);

		g_autofree char *word = r == 0 ? lm_table_word(base->table, 1) : NULL;

		if (g_strcmp0(word, store) == 0)
			*name = g_strdup(names->pdata[i]);
	}
	return r;
}

static int stop_merging(struct lm_call *call, const struct lm_record *origin,
			const struct lm_record *layer, GError **error)
{
	g_autofree char *table = lm_origin_table(origin, NULL);

	return lm_device_reload(call, layer->name, table, 0, error);
}

/* Leaves a merge that is not over as it is. */
static int end_merge(struct lm_call *call, const struct lm_record *origin,
		     const struct lm_record *layer, bool gives_up, GError **error)
{
	g_autofree char *store = lm_origin_merged_store(layer);
	g_autofree char *snapshot = NULL;
	struct lm_snapshot_info info;

	int r = store ? find_by_store(call, origin, store, &snapshot, error) : 0;
	if (r < 0 || !store)
		return r;
	if (gives_up && !snapshot)
		return stop_merging(call, origin, layer, error);

	/* One that is unavailable now will report its end once it has been loaded. */
	r = lm_device_with_target(call, layer->name, &lm_snapshot_merge_type, get_info, &info,
				  NULL);
	if (r < 0 || info.state != LM_SNAPSHOT_MERGED)
		return 0;

	/* The snapshot goes first, or a crash would bring it back as an empty one. */
	if (snapshot)
		r = lm_device_remove(call, snapshot, NULL, NULL, error);
	if (r == 0)
		r = stop_merging(call, origin, layer, error);
	if (r == 0)
		lm_store_wipe(call, store);
	return r;
}

static int pop_if_idle(struct lm_call *call, const struct lm_record *origin, GError **error)
{
	g_autoptr(json_t) users = NULL;
	int r = find_users(call, origin, &users, error);
	if (r < 0)
		return r;

	for (size_t i = 0; i < json_array_size(users); i++) {
		const json_t *user = json_array_get(users, i);
		g_autofree char *whole = lm_name_of_whole(lm_json_text(user, "name"));

		if (!g_str_equal(whole, origin->name) ||
		    !g_str_equal(lm_json_text(user, "target"), lm_snapshot_origin_type.name))
			return 0;
	}
	return lm_layer_pop(call, origin->name, LM_ORIGIN_LAYER, error);
}

/* Leaves *origin NULL if it is gone. */
static int lock_by_id(struct lm_call *call, int64_t id, struct lm_record **origin, GError **error)
{
	g_autoptr(lm_record_t) seen = NULL;

	if (lm_record_find_id(call->catalogue, id, &seen, NULL) == -ENOENT)
		return 0;
	if (!seen)
		return lm_fail(error, EIO, "cannot read the catalogue");

	int r = lm_call_lock(call, seen->name, error);
	if (r == 0 && lm_record_find_id(call->catalogue, id, origin, NULL) == 0)
		r = lm_call_lock(call, (*origin)->name, error);
	return r;
}

int lm_origin_tidy(struct lm_call *call, int64_t origin_id, bool gives_up, GError **error)
{
	g_autoptr(lm_record_t) origin = NULL;
	g_autoptr(lm_record_t) layer = NULL;

	int r = lock_by_id(call, origin_id, &origin, error);
	if (r == 0 && origin)
		r = lm_layer_find_any(call, origin->name, LM_ORIGIN_LAYER, &layer, error);
	if (r < 0 || !layer)
		return r;

	int64_t intent;

	r = lm_origin_intend_tidy(call, origin_id, false, &intent, error);
	if (r < 0)
		return r;
	r = end_merge(call, origin, layer, gives_up, error);
	if (r == 0)
		r = pop_if_idle(call, origin, error);

	/* The intent is for a crash. After a failure, whoever asked will ask again. */
	int ended = lm_intent_end(call->catalogue, intent, r < 0 ? NULL : error);
	return r < 0 ? r : ended;
}

int lm_origin_intend_tidy(struct lm_call *call, int64_t origin_id, bool gives_up, int64_t *intent,
			  GError **error)
{
	return lm_intent_begin(
		call->catalogue, LM_TIDY_INTENT, 0,
		json_pack("{s:I, s:b}", "origin", (json_int_t)origin_id, "gives_up", gives_up),
		intent, error);
}

int lm_origin_recover(struct lm_call *call, G_GNUC_UNUSED const struct lm_record *device,
		      const json_t *details, GError **error)
{
	return lm_origin_tidy(call, (int64_t)lm_json_number(details, "origin"),
			      lm_json_flag(details, "gives_up"), error);
}
