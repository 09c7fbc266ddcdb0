/*
 * The snapshot-merge target. It shows the snapshot, while it moves the store's chunks back.
 *
 * Each step takes a batch from the end of the list, holds writes to those chunks, copies them,
 * flushes the origin, and only then removes the entries. Reads never wait: nothing overwrites a
 * chunk of the store once it has been merged.
 */
#include "engine/snapshot/view.h"

#define BATCH_BYTES (8 * LM_MIB)
#define PARALLEL_COPIES 16

struct merge {
	struct lm_view view;
	struct lm_range_lock writes; /* in chunks; each write in flight has a shared hold */
	struct lm_exception batch[LM_STORE_PAGE_ENTRIES];
	size_t batch_count; /* writes to these chunks are held, or refused if the merge has failed
			     */
	struct lm_waitq changed;
	unsigned watchers;
	bool may_run, is_running;
	int failure;
};

static struct merge *merge_of(struct lm_dev *dev)
{
	return lm_container_of(dev, struct merge, view.target.dev);
}

enum lm_snapshot_state lm_merge_state(const struct lm_view *view)
{
	if (lm_container_of(view, const struct merge, view)->failure)
		return LM_SNAPSHOT_MERGE_FAILED;
	return view->snapshot->store.entries > 0 ? LM_SNAPSHOT_MERGING : LM_SNAPSHOT_MERGED;
}

struct copy {
	struct lm_snapshot *snapshot;
	struct lm_run run;
};

/* It goes through lm_origin_write(), so the origin's other snapshots keep what is replaced. */
static int copy_back(void *arg)
{
	const struct copy *copy = arg;
	const struct lm_store *store = &copy->snapshot->store;
	struct lm_origin *origin = copy->snapshot->origin;
	uint64_t from = copy->run.new_chunk * store->chunk_bytes;
	uint64_t to = copy->run.old_chunk * store->chunk_bytes;
	uint64_t end = MIN(to + copy->run.count * store->chunk_bytes, origin->dev->size);
	size_t room = MIN(copy->run.count * store->chunk_bytes, LM_SNAPSHOT_COPY_BYTES);
	g_autofree void *data = lm_alloc_aligned(room);
	struct iovec iov = { data, room };
	struct lm_req req = { .buf = { .iov = &iov, .count = 1 } };
	int r = 0;

	for (req.offset = to; r == 0 && req.offset < end; req.offset += req.length) {
		req.length = MIN(room, end - req.offset);
		r = lm_dev_read(store->dev, from + req.offset - to, data, req.length);
		if (r < 0)
			break;
		req.op = lm_is_zero(data, req.length) ? LM_ZERO : LM_WRITE;
		req.flags = req.op == LM_ZERO ? LM_REQ_UNMAP : 0;
		r = lm_origin_write(origin, &req);
	}
	return r;
}

/* The entries of the batch from this one on, as far as they are consecutive on both devices. */
static struct lm_run run_in_batch(const struct merge *merge, size_t index)
{
	const struct lm_exception *first = &merge->batch[index];
	struct lm_run run = { first->old_chunk, first->new_chunk, 1, true };

	while (index + run.count < merge->batch_count &&
	       first[run.count].old_chunk == run.old_chunk + run.count &&
	       first[run.count].new_chunk == run.new_chunk + run.count)
		run.count++;
	return run;
}

static int wait_for_writes(struct merge *merge, struct lm_run run)
{
	struct lm_range_hold hold = { .start = run.old_chunk, .end = run.old_chunk + run.count };

	int r = lm_range_lock(&merge->writes, &hold, LM_NO_DEADLINE);
	if (r == 0)
		lm_range_unlock(&merge->writes, &hold);
	return r;
}

static int copy_batch(struct merge *merge)
{
	struct copy copy = { .snapshot = merge->view.snapshot };
	struct lm_group group;
	int r = 0;

	lm_group_init(&group, PARALLEL_COPIES);
	for (size_t i = 0; r == 0 && i < merge->batch_count; i += copy.run.count) {
		copy.run = run_in_batch(merge, i);
		r = wait_for_writes(merge, copy.run);
		if (r == 0)
			lm_group_spawn(&group, copy_back, &copy, sizeof(copy));
	}

	int copied = lm_group_wait(&group);
	if (r == 0)
		r = copied;
	return r < 0 ? r : lm_dev_flush(copy.snapshot->origin->dev);
}

static int pick_batch(struct merge *merge)
{
	struct lm_snapshot *snapshot = merge->view.snapshot;
	uint64_t most = CLAMP(BATCH_BYTES / snapshot->store.chunk_bytes, 1, LM_STORE_PAGE_ENTRIES);

	int count = lm_store_read_last(&snapshot->store, merge->batch, most);
	if (count < 0)
		return count;

	/* They may have been read from the disk again, which need not say what it said before. */
	for (int i = 0; i < count; i++) {
		struct lm_exception entry = merge->batch[i];
		struct lm_run run = lm_exceptions_find(&snapshot->exceptions, entry.old_chunk, 1);

		if (!run.is_stored || run.new_chunk != entry.new_chunk)
			return -EBADMSG;
	}
	merge->batch_count = count;
	return 0;
}

static int step(struct merge *merge)
{
	struct lm_snapshot *snapshot = merge->view.snapshot;

	int r = pick_batch(merge);
	if (r == 0)
		r = copy_batch(merge);
	if (r == 0)
		r = lm_store_drop_last(&snapshot->store, merge->batch_count);
	for (size_t i = 0; r == 0 && i < merge->batch_count; i++)
		lm_exceptions_remove(&snapshot->exceptions, merge->batch[i].old_chunk);

	/* With the entries in doubt, neither device is a safe place for a write to these chunks. */
	if (!snapshot->store.undo)
		merge->batch_count = 0;
	return r;
}

static bool is_wanted(const struct merge *merge)
{
	return merge->may_run && !merge->failure && merge->view.snapshot->store.entries > 0 &&
	       (merge->watchers > 0 || !(merge->view.target.load_flags & LM_LOAD_NO_BACKGROUND));
}

static void report_end(struct merge *merge)
{
	if (merge->failure)
		lm_target_event(&merge->view.target, LM_EVENT_MODE, "the merge has failed: %s",
				g_strerror(-merge->failure));
	else if (merge->view.snapshot->store.entries == 0)
		lm_target_event(&merge->view.target, LM_EVENT_DONE, "the merge has finished");
}

static void run(void *arg)
{
	struct merge *merge = arg;

	while (is_wanted(merge)) {
		merge->failure = step(merge);
		lm_waitq_wake_all(&merge->changed);
		/* The writes that were held go before the next batch can hold them again. */
		lm_co_yield();
	}
	report_end(merge);
	merge->is_running = false;
	lm_waitq_wake_all(&merge->changed);
}

static void start(struct merge *merge)
{
	if (merge->is_running)
		return;
	merge->is_running = true;
	lm_loop_post(merge->view.target.dev.loop, run, merge);
}

int lm_snapshot_merge_wait(struct lm_target *target, lm_time_t deadline, GError **error)
{
	struct merge *merge = merge_of(&target->dev);
	const struct lm_view *view = &merge->view;
	int r = 0;

	if (view->snapshot->is_invalid || view->is_handed_over)
		return lm_fail(error, EIO, "the snapshot is invalid, and cannot be merged");
	if (target->dev.read_only)
		return lm_fail(error, EROFS, "the merge cannot run, as its devices are read-only");

	merge->watchers++;
	while (r == 0 && is_wanted(merge)) {
		start(merge);
		r = lm_waitq_wait_until(&merge->changed, deadline);
	}
	merge->watchers--;

	if (merge->failure)
		return lm_fail_errno(error, merge->failure, "the merge has stopped");
	if (view->snapshot->store.entries == 0)
		return 0;
	return r < 0 ? r : -EAGAIN;
}

static int64_t serve_piece(struct lm_view *view, const struct lm_req *req,
			   const struct lm_piece *piece)
{
	int r = piece->is_stored || req->op == LM_READ
			? lm_piece_submit(piece, req)
			: lm_origin_write(view->snapshot->origin, req);

	return r < 0 ? r : (int64_t)req->length;
}

static bool overlaps_batch(const struct merge *merge, const struct lm_range_hold *hold)
{
	for (size_t i = 0; i < merge->batch_count; i++)
		if (merge->batch[i].old_chunk >= hold->start &&
		    merge->batch[i].old_chunk < hold->end)
			return true;
	return false;
}

static int merge_write(struct merge *merge, const struct lm_req *req)
{
	uint64_t chunk_bytes = merge->view.snapshot->store.chunk_bytes;
	struct lm_range_hold hold = {
		.start = req->offset / chunk_bytes,
		.end = lm_div_round_up(req->offset + req->length, chunk_bytes),
		.shared = true,
	};
	int r = 0;

	while (r == 0 && overlaps_batch(merge, &hold))
		r = merge->failure ? -EIO : lm_waitq_wait_until(&merge->changed, req->deadline);
	if (r == 0)
		r = lm_range_lock(&merge->writes, &hold, req->deadline);
	if (r < 0)
		return r;

	r = lm_view_serve(&merge->view, req, serve_piece);
	lm_range_unlock(&merge->writes, &hold);
	return r;
}

static int flush_both(const struct lm_snapshot *snapshot, const struct lm_req *req)
{
	struct lm_group group;

	lm_group_init(&group, 2);
	lm_dev_submit_in(&group, snapshot->origin->dev, req);
	if (snapshot->exceptions.count > 0)
		lm_dev_submit_in(&group, snapshot->store.dev, req);
	return lm_group_wait(&group);
}

static int merge_submit(struct lm_dev *dev, const struct lm_req *req)
{
	struct merge *merge = merge_of(dev);

	if (merge->view.is_handed_over)
		return -EIO;

	switch (req->op) {
	case LM_READ:
		return lm_view_serve(&merge->view, req, serve_piece);
	case LM_FLUSH:
		return flush_both(merge->view.snapshot, req);
	case LM_DISCARD:
		return 0;
	default:
		return merge_write(merge, req);
	}
}

static int merge_extent(struct lm_dev *dev, uint64_t offset, uint64_t length, struct lm_extent *out)
{
	const struct lm_view *view = lm_view_of(dev);
	struct lm_piece piece = lm_piece_at(view->snapshot, offset, length);

	return view->is_handed_over ? -EIO
				    : lm_dev_extent(piece.dev, piece.offset, piece.length, out);
}

static bool merge_space(struct lm_dev *dev, struct lm_space *out)
{
	return lm_dev_space(lm_view_of(dev)->snapshot->origin->dev, out);
}

static void merge_destroy(struct lm_dev *dev)
{
	lm_view_clear(lm_view_of(dev));
	g_free(merge_of(dev));
}

static const struct lm_dev_ops merge_ops = {
	.submit = merge_submit,
	.extent = merge_extent,
	.space = merge_space,
	.destroy = merge_destroy,
};

static void merge_parse(void *out, uint64_t length, struct lm_args *args)
{
	struct lm_view_config *config = out;

	lm_view_parse(config, length, args);
	config->origin->roles |= LM_ROLE_WRITTEN;
	if (!config->is_persistent)
		lm_args_fail(args, "only a persistent store can be merged; use P or PO");
}

static int merge_create(const struct lm_target_spec *spec, struct lm_target **target,
			GError **error)
{
	struct merge *merge = g_new0(struct merge, 1);

	int r = lm_view_init(&merge->view, &merge_ops, spec, error);
	if (r < 0) {
		g_free(merge);
		return r;
	}
	lm_range_lock_init(&merge->writes);
	lm_waitq_init(&merge->changed);
	merge->view.target.dev.limits = lm_dev_limits(merge->view.config->origin->dev);
	*target = &merge->view.target;
	return 0;
}

static int merge_resume(struct lm_target *target, GError **error)
{
	struct merge *merge = merge_of(&target->dev);

	int r = lm_view_resume(target, error);
	if (r < 0 || !merge->view.is_resumed || merge->view.snapshot->is_invalid ||
	    target->dev.read_only)
		return r;

	merge->failure = 0;
	merge->batch_count = 0;
	merge->may_run = true;
	start(merge);
	return 0;
}

static int merge_suspend(struct lm_target *target, GError **error)
{
	struct merge *merge = merge_of(&target->dev);

	merge->may_run = false;
	while (merge->is_running)
		lm_waitq_wait(&merge->changed);
	lm_waitq_wake_all(&merge->changed);
	return lm_view_suspend(target, error);
}

const struct lm_target_type lm_snapshot_merge_type = {
	.name = "snapshot-merge",
	.config_size = sizeof(struct lm_view_config),
	.parse = merge_parse,
	.format = lm_view_format,
	.create = merge_create,
	.resume = merge_resume,
	.suspend = merge_suspend,
	.status = lm_view_status,
	.format_live = lm_view_format_live,
};
