/* How a snapshot passes from one target to the next, and what its targets report. */
#include "engine/snapshot/view.h"

#include <inttypes.h>

#define PIECES_PER_TURN 4096

static bool is_merge(const struct lm_view *view)
{
	return view->target.line->type == &lm_snapshot_merge_type;
}

static int check_devices(const struct lm_target_spec *spec, GError **error)
{
	const struct lm_view_config *config = spec->line->config;
	const struct lm_view_config *old = spec->previous ? spec->previous->line->config : NULL;

	if (config->origin->dev == config->store->dev)
		return lm_fail(error, EINVAL, "%s cannot be both the origin and the store",
			       config->store->word);
	if (old && old->store->dev == config->store->dev && old->origin->dev != config->origin->dev)
		return lm_fail(error, EINVAL,
			       "%s holds a snapshot of %s, and a reload cannot change its origin",
			       config->store->word, old->origin->word);
	return lm_check_origin_line(spec->line, config->origin, error);
}

static int join_snapshot(struct lm_snapshot *snapshot, const struct lm_view_config *config,
			 GError **error)
{
	const struct lm_store *store = &snapshot->store;

	if (store->is_persistent != config->is_persistent)
		return lm_fail(error, EINVAL, "%s is in use as a %s store, and must stay one",
			       config->store->word, store->is_persistent ? "P or PO" : "type N");
	if (!store->is_persistent && store->chunk_bytes != config->chunk_bytes)
		return lm_fail(error, EINVAL,
			       "%s is in use with chunks of %" PRIu64 " sectors; keep that size",
			       config->store->word, store->chunk_bytes / LM_SECTOR);
	snapshot->references++;
	return 0;
}

static int open_snapshot(struct lm_origin *origin, const struct lm_target_spec *spec,
			 struct lm_snapshot **snapshot, GError **error)
{
	const struct lm_view_config *config = spec->line->config;

	int r = lm_snapshot_open(origin, config->store, config->is_persistent, config->chunk_bytes,
				 snapshot, error);
	if (r < 0)
		return r;

	lm_snapshot_recall(*snapshot, spec->host);
	if (!(*snapshot)->store.is_blank || (spec->load_flags & LM_LOAD_CREATE))
		return 0;
	if (!config->is_persistent) {
		/* Its list went with the process that had it. Starting afresh would show other
		 * data. */
		(*snapshot)->is_invalid = (*snapshot)->is_recorded = true;
		return 0;
	}
	lm_snapshot_unref(*snapshot);
	return lm_fail(error, ENODATA,
		       "the snapshot store %s is blank; put the right one back, or delete the "
		       "snapshot",
		       config->store->word);
}

int lm_view_init(struct lm_view *view, const struct lm_dev_ops *ops,
		 const struct lm_target_spec *spec, GError **error)
{
	const struct lm_view_config *config = spec->line->config;

	int r = check_devices(spec, error);
	if (r < 0)
		return r;

	struct lm_origin *origin = lm_origin_of(config->origin->dev);
	struct lm_snapshot *snapshot = lm_origin_find(origin, config->store->dev);

	r = snapshot ? join_snapshot(snapshot, config, error)
		     : open_snapshot(origin, spec, &snapshot, error);
	lm_origin_unref(origin);
	if (r < 0)
		return r;

	lm_target_init(&view->target, ops, spec);
	if (config->store->dev->read_only)
		view->target.dev.read_only = true;
	view->config = config;
	view->snapshot = snapshot;
	return 0;
}

/* Holds back and waits for everyone who could add a claim, or depends on who owns the store. */
static void hold_io(struct lm_snapshot *snapshot)
{
	lm_gate_close(&snapshot->requests);
	lm_gate_close(&snapshot->origin->writes);
	if (snapshot->views)
		lm_snapshot_drain(snapshot);
}

static void release_io(struct lm_snapshot *snapshot)
{
	lm_gate_open(&snapshot->origin->writes);
	lm_gate_open(&snapshot->requests);
}

void lm_view_clear(struct lm_view *view)
{
	struct lm_snapshot *snapshot = view->snapshot;

	if (g_slist_find(snapshot->views, view)) {
		hold_io(snapshot);
		snapshot->views = g_slist_remove(snapshot->views, view);
		if (!snapshot->views)
			g_ptr_array_remove(snapshot->origin->snapshots, snapshot);
		release_io(snapshot);
	}
	lm_snapshot_unref(snapshot);
}

/* Whether other is no more than an earlier or a later table of the same device. */
static bool is_reloaded(const struct lm_view *view, const struct lm_view *other)
{
	return other->target.host == view->target.host && !other->is_resumed;
}

static int check_rivals(const struct lm_view *view, GError **error)
{
	GPtrArray *snapshots = view->snapshot->origin->snapshots;

	for (unsigned i = 0; i < snapshots->len; i++) {
		const struct lm_snapshot *other = snapshots->pdata[i];
		const struct lm_view *owner = other->views->data;
		bool may_take = other == view->snapshot &&
				(!owner->is_resumed || (is_merge(view) && !is_merge(owner)));

		if (other->store.dev == view->config->store->dev && !may_take)
			return lm_fail(error, EBUSY,
				       "%s is the store of another device; remove that one first",
				       view->config->store->word);
		if (other != view->snapshot && is_merge(view) && other->is_merging &&
		    !is_reloaded(view, owner))
			return lm_fail(error, EBUSY,
				       "another snapshot is being merged into %s; let it finish",
				       view->config->origin->word);
	}
	return 0;
}

static void become_owner(struct lm_view *view)
{
	struct lm_snapshot *snapshot = view->snapshot;
	GSList *kept = NULL;

	if (!snapshot->views)
		g_ptr_array_add(snapshot->origin->snapshots, snapshot);
	for (GSList *link = snapshot->views; link; link = link->next) {
		struct lm_view *other = link->data;

		if (other != view && is_reloaded(view, other))
			kept = g_slist_prepend(kept, other);
		else if (other != view)
			other->is_handed_over = true;
	}
	g_slist_free(snapshot->views);
	snapshot->views = g_slist_prepend(kept, view);
	snapshot->is_merging = is_merge(view);
	snapshot->size = view->target.line->length;
}

static int prepare(struct lm_view *view, GError **error)
{
	if (view->target.dev.read_only)
		return 0;

	/* What the snapshot shows of the origin must be as durable as the snapshot. */
	int r = view->snapshot->views ? 0 : lm_dev_flush(view->config->origin->dev);
	if (r < 0)
		return lm_fail_errno(error, r, "cannot flush %s", view->config->origin->word);

	r = lm_snapshot_prepare(view->snapshot, view->target.host);
	if (r < 0)
		return lm_fail_errno(error, r, "cannot write to the snapshot store %s",
				     view->config->store->word);
	return 0;
}

static void recall_limit(struct lm_view *view)
{
	g_autofree char *text =
		view->target.host->recall(view->target.host, LM_SNAPSHOT_LIMIT_FACT);
	uint64_t limit = text ? g_ascii_strtoull(text, NULL, 10) : 0;

	view->snapshot->limit_bytes = lm_round_down(limit, LM_SECTOR);
}

int lm_view_resume(struct lm_target *target, GError **error)
{
	struct lm_view *view = lm_view_of(&target->dev);

	if (view->is_handed_over)
		return 0;

	hold_io(view->snapshot);

	int r = check_rivals(view, error);
	if (r == 0)
		r = prepare(view, error);
	/* Again, since preparing yields. */
	if (r == 0)
		r = check_rivals(view, error);
	if (r == 0) {
		become_owner(view);
		view->is_resumed = true;
		recall_limit(view);
	}
	release_io(view->snapshot);
	return r;
}

/* The snapshot stays attached: origin writes go on being preserved, or they would corrupt it. */
int lm_view_suspend(struct lm_target *target, GError **error)
{
	struct lm_view *view = lm_view_of(&target->dev);
	const struct lm_snapshot *snapshot = view->snapshot;

	view->is_resumed = false;
	if (view->is_handed_over || !snapshot->is_prepared || snapshot->is_invalid)
		return 0;

	int r = lm_dev_flush(snapshot->store.dev);
	if (r < 0)
		return lm_fail_errno(error, r, "cannot flush %s", view->config->store->word);
	return 0;
}

static enum lm_snapshot_state state_of(const struct lm_view *view)
{
	if (view->is_handed_over)
		return LM_SNAPSHOT_HANDED_OVER;
	if (view->snapshot->is_invalid)
		return LM_SNAPSHOT_INVALID;
	if (is_merge(view))
		return lm_merge_state(view);
	return view->snapshot->has_overflowed ? LM_SNAPSHOT_OVERFLOWED : LM_SNAPSHOT_ACTIVE;
}

void lm_view_status(struct lm_target *target, GString *out)
{
	const struct lm_view *view = lm_view_of(&target->dev);
	const struct lm_store *store = &view->snapshot->store;
	enum lm_snapshot_state state = state_of(view);

	if (state == LM_SNAPSHOT_INVALID || state == LM_SNAPSHOT_HANDED_OVER)
		g_string_append(out, " Invalid");
	else if (state == LM_SNAPSHOT_MERGE_FAILED)
		g_string_append(out, " Merge failed");
	else if (state == LM_SNAPSHOT_OVERFLOWED)
		g_string_append(out, " Overflow");
	else
		g_string_append_printf(out, " %" PRIu64 "/%" PRIu64 " %" PRIu64,
				       lm_store_used_bytes(store, is_merge(view)) / LM_SECTOR,
				       store->dev->size / LM_SECTOR,
				       lm_store_metadata_bytes(store) / LM_SECTOR);
}

void lm_snapshot_get_info(struct lm_target *target, struct lm_snapshot_info *info)
{
	const struct lm_view *view = lm_view_of(&target->dev);
	const struct lm_snapshot *snapshot = view->snapshot;

	*info = (struct lm_snapshot_info){
		.state = state_of(view),
		.chunk_bytes = snapshot->store.chunk_bytes,
		.store_bytes = snapshot->store.dev->size,
		.used_bytes = lm_store_used_bytes(&snapshot->store, is_merge(view)),
		.limit_bytes = snapshot->limit_bytes,
		.exceptions = snapshot->exceptions.count,
		.memory_bytes = lm_exceptions_memory(&snapshot->exceptions),
		.commit_times = snapshot->committer.times,
	};
}

void lm_snapshot_list_changes(struct lm_target *target,
			      void (*found)(void *arg, uint64_t offset, uint64_t length), void *arg)
{
	const struct lm_snapshot *snapshot = lm_view_of(&target->dev)->snapshot;
	uint64_t end = snapshot->origin->dev->size;
	uint64_t start = 0, offset = 0;

	for (unsigned count = 1; offset < end; count++) {
		struct lm_piece piece = lm_piece_at(snapshot, offset, end - offset);

		if (!piece.is_stored && start < offset)
			found(arg, start, offset - start);
		offset += piece.length;
		if (!piece.is_stored)
			start = offset;
		if (count % PIECES_PER_TURN == 0)
			lm_co_yield();
	}
	if (start < end)
		found(arg, start, end - start);
}

int lm_snapshot_resize_store(struct lm_target *target, uint64_t size, uint64_t limit_bytes,
			     GError **error)
{
	const struct lm_view *view = lm_view_of(&target->dev);
	struct lm_snapshot *snapshot = view->snapshot;
	struct lm_dev *store = snapshot->store.dev;
	g_autofree char *text = g_strdup_printf("%" PRIu64, limit_bytes);

	int r = size ? lm_dev_grow(store, size) : lm_dev_refresh_size(store);
	if (r == -ENOTSUP)
		return lm_fail(error, ENOTSUP,
			       "%s is not a file; enlarge it first, then ask again with no size",
			       view->config->store->word);
	if (r < 0)
		return lm_fail_errno(error, r, "cannot grow %s", view->config->store->word);

	r = target->host->remember(target->host, LM_SNAPSHOT_LIMIT_FACT, text);
	if (r < 0)
		return lm_fail_errno(error, r, "cannot record the limit of the snapshot's store");
	snapshot->limit_bytes = lm_round_down(limit_bytes, LM_SECTOR);

	if (snapshot->has_overflowed &&
	    (lm_store_has_room(&snapshot->store) || store->size < snapshot->limit_bytes))
		r = lm_snapshot_set_overflowed(snapshot, target->host, false);
	return r < 0 ? lm_fail_errno(error, r, "cannot record that the store has room again") : 0;
}
