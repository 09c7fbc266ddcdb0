/* `snapshot merge`. The engine does the copying, and lm_origin_tidy() clears up after it. */
#include "control/snapshot.h"

#define PROGRESS_PERIOD (200 * LM_MILLISECOND)

static void add_range(void *ranges, uint64_t offset, uint64_t length)
{
	struct lm_range range = { offset, length };

	g_array_append_val(ranges, range);
}

static int list_changes(struct lm_target *target, void *ranges)
{
	lm_snapshot_list_changes(target, add_range, ranges);
	return 0;
}

/* To whatever lies above the origin, an era above all, a merge is a rollback. */
static int announce(struct lm_call *call, const struct lm_snapshot_entry *entry, GError **error)
{
	g_autoptr(GArray) ranges = g_array_new(false, false, sizeof(struct lm_range));
	struct lm_change change = {
		.kind = LM_CHANGE_ROLLBACK,
		.device = entry->origin,
		.ranges = ranges,
	};

	int r = lm_device_with_target(call, entry->base->name, &lm_snapshot_type, list_changes,
				      ranges, error);
	return r < 0 ? r : lm_features_before_change(call, &change, error);
}

static int check_mergeable(struct lm_call *call, const struct lm_snapshot_entry *entry,
			   GError **error)
{
	const char *name = entry->device->name, *origin = entry->origin->name;
	g_autofree char *other = lm_origin_merged_store(entry->layer);
	g_autofree char *word = g_strconcat("@", origin, NULL);
	struct lm_snapshot_info info;

	if (other)
		return lm_fail(error, EBUSY,
			       "another snapshot is being merged into %s; let it finish first",
			       origin);
	if (entry->origin->is_read_only)
		return lm_fail(error, EROFS, "cannot merge %s: %s is read-only", name, origin);

	int r = lm_snapshot_entry_info(call, entry, &info, error);
	if (r < 0)
		return r;
	if (info.state == LM_SNAPSHOT_INVALID)
		return lm_fail(error, EIO, "cannot merge %s: it is invalid; delete it", name);

	r = lm_device_check_unused(call, name, error);
	return r < 0 ? r : lm_guard_write(call, word, error);
}

static int load_merge(struct lm_call *call, const struct lm_snapshot_entry *entry, GError **error)
{
	g_autofree char *table = lm_origin_table(entry->origin, entry->store);

	return lm_device_reload(call, entry->layer->name, table, 0, error);
}

/* Starts the merge, tries again if it has failed, or does nothing if it is under way. */
static int begin(struct lm_call *call, const struct lm_snapshot_entry *entry, GError **error)
{
	struct lm_snapshot_info info;
	int r;

	if (entry->origin->is_suspended)
		return lm_fail(error, EBUSY, "%s is suspended; resume it first",
			       entry->origin->name);
	if (entry->is_merging) {
		r = lm_snapshot_entry_info(call, entry, &info, error);
		if (r < 0 || info.state != LM_SNAPSHOT_MERGE_FAILED)
			return r;
	} else {
		r = check_mergeable(call, entry, error);
		if (r == 0)
			r = announce(call, entry, error);
	}
	return r < 0 ? r : load_merge(call, entry, error);
}

struct watch {
	struct lm_snapshot_info info;
	int result;
	GError **error;
};

static int watch_briefly(struct lm_target *target, void *arg)
{
	struct watch *watch = arg;

	watch->result = lm_snapshot_merge_wait(target, lm_now() + PROGRESS_PERIOD, watch->error);
	lm_snapshot_get_info(target, &watch->info);
	return 0;
}

/* Leaves watch->result at 0 if the merge is over. Its end takes the snapshot's entry with it. */
static int look_in(struct lm_call *call, int64_t id, struct watch *watch, GError **error)
{
	g_autoptr(lm_record_t) snapshot = NULL;
	g_auto(lm_snapshot_entry_t) entry = { 0 };
	g_autoptr(GError) failure = NULL;

	watch->result = 0;

	int r = lm_record_find_id(call->catalogue, id, &snapshot, &failure);
	if (r == 0)
		r = lm_snapshot_entry_find(call, snapshot->name, &entry, &failure);
	if (r == 0)
		r = lm_device_with_target(call, entry.layer->name, &lm_snapshot_merge_type,
					  watch_briefly, watch, &failure);
	lm_call_unlock_all(call);
	g_clear_pointer(&snapshot, lm_record_free);
	if (r == 0 || lm_record_find_id(call->catalogue, id, &snapshot, NULL) == -ENOENT)
		return 0;
	g_propagate_error(error, g_steal_pointer(&failure));
	return r;
}

static int wait_for_end(struct lm_call *call, int64_t id, GError **error)
{
	struct watch watch = { .error = error };
	uint64_t total = 0;

	for (;;) {
		int r = look_in(call, id, &watch, error);
		if (r < 0 || (watch.result != -ETIMEDOUT && watch.result != -EAGAIN) ||
		    watch.info.state == LM_SNAPSHOT_MERGE_FAILED)
			return r < 0 ? r : watch.result;

		uint64_t left = watch.info.exceptions * watch.info.chunk_bytes;

		total = MAX(total, left);
		lm_call_progress(call, "merging", total - left, total);
		r = lm_call_pause(call, watch.result == -EAGAIN ? PROGRESS_PERIOD : 0, error);
		if (r < 0)
			return r;
	}
}

int lm_snapshot_merge(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	bool waits = !lm_param_flag(call, "no_wait");
	g_auto(lm_snapshot_entry_t) entry = { 0 };

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_snapshot_entry_lock(call, name, &entry, error);
	if (r == 0)
		r = begin(call, &entry, error);
	lm_call_unlock_all(call);
	if (r == 0 && waits)
		r = wait_for_end(call, entry.device->id, error);
	if (r == 0 && waits)
		r = lm_origin_tidy(call, entry.origin->id, false, error);
	if (r < 0)
		return r;

	const char *note =
		waits || lm_call_has_lasting_owner(call)
			? NULL
			: "The origin now shows the snapshot. Copying goes on once "
			  "tcmu-runner or `lunmap serve` runs, or in `lunmap snapshot merge`.";

	return lm_call_return(call, json_pack("{s:s, s:s, s:s, s:s*}", "name", name, "origin",
					      entry.origin->name, "state",
					      waits ? "merged" : "merging", "note", note));
}
