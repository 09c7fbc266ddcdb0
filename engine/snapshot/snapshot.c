/* The snapshot target. */
#include "engine/snapshot/view.h"

/* Claims are listed in order, so a long one would keep all that follow it waiting. */
#define MAX_CLAIM_BYTES (16 * LM_MIB)

static const struct lm_claim *find_claim(const struct lm_snapshot *snapshot, uint64_t offset,
					 uint64_t length)
{
	uint64_t first = offset / snapshot->store.chunk_bytes;
	uint64_t end = lm_div_round_up(offset + length, snapshot->store.chunk_bytes);

	return lm_claim_find(snapshot, first, end - first);
}

/* Whether the origin still holds what the snapshot shows in this range. See rule 2 in state.h. */
static bool is_still_in_origin(const struct lm_snapshot *snapshot, uint64_t offset, uint64_t length)
{
	struct lm_piece piece = lm_piece_at(snapshot, offset, length);

	return !snapshot->is_invalid && !piece.is_stored && piece.length == length;
}

static int64_t read_piece(struct lm_view *view, const struct lm_req *req,
			  const struct lm_piece *piece)
{
	struct lm_snapshot *snapshot = view->snapshot;

	if (snapshot->is_invalid)
		return -EIO;
	/* A write that has timed out may yet be committed. It must not appear after this read. */
	if (!piece->is_stored && lm_claim_brings_new_data(snapshot, req->offset, req->length))
		return lm_waitq_wait_until(&snapshot->changed, req->deadline);

	int r = lm_piece_submit(piece, req);
	if (!piece->is_stored && !is_still_in_origin(snapshot, req->offset, req->length))
		return 0;
	return r < 0 ? r : (int64_t)req->length;
}

static int find_extent(struct lm_snapshot *snapshot, uint64_t offset, uint64_t length,
		       struct lm_extent *out)
{
	for (;;) {
		struct lm_piece piece = lm_piece_at(snapshot, offset, length);

		if (snapshot->is_invalid)
			return -EIO;

		int r = lm_dev_extent(piece.dev, piece.offset, piece.length, out);
		if (r < 0 || piece.is_stored)
			return r;
		if (lm_claim_brings_new_data(snapshot, offset, out->length))
			out->is_hole = false;
		if (is_still_in_origin(snapshot, offset, out->length))
			return 0;
	}
}

/* The write that finds a snapshot lost reports it only once that is durable. */
static int fail_for_good(struct lm_snapshot *snapshot, const char *reason, int cause,
			 lm_time_t deadline)
{
	lm_snapshot_invalidate(snapshot, reason, cause);

	int r = lm_committer_commit(&snapshot->committer, deadline);
	return r < 0 ? r : -EIO;
}

static int overflow(struct lm_view *view, lm_time_t deadline)
{
	struct lm_snapshot *snapshot = view->snapshot;

	if (!view->config->may_overflow)
		return fail_for_good(snapshot, "its store is full", 0, deadline);
	if (!snapshot->has_overflowed) {
		/* If this is not remembered, the next process finds out by itself. */
		lm_snapshot_set_overflowed(snapshot, view->target.host, true);
		lm_target_event(&view->target, LM_EVENT_MODE,
				"the snapshot's store is full, so it takes no more writes; grow it "
				"before the origin is written");
	}
	return -ENOSPC;
}

/* req lies within the claim. Only what it leaves of the first and last chunk is copied. */
static int fill(struct lm_claim *claim, const struct lm_req *req)
{
	const struct lm_store *store = &claim->snapshot->store;
	struct lm_req aimed = *req;

	int r = lm_claims_copy(claim, 0, req->offset, req->deadline);
	if (r == 0)
		r = lm_claims_copy(claim, req->offset + req->length, UINT64_MAX, req->deadline);
	if (r < 0 || claim->result < 0)
		return r;

	/* The commit flushes it. */
	aimed.flags &= ~LM_REQ_FUA;
	aimed.offset = claim->new_chunk * store->chunk_bytes + req->offset % store->chunk_bytes;
	claim->result = lm_dev_submit(store->dev, &aimed);
	return 0;
}

static int write_claim(struct lm_view *view, struct lm_claim *claim, const struct lm_req *req)
{
	struct lm_snapshot *snapshot = view->snapshot;

	claim->has_new_data = true;

	int r = fill(claim, req);
	int store_result = claim->result;

	lm_claim_finish(claim, r == 0 && store_result == 0);
	if (lm_store_error_may_pass(store_result))
		return store_result;
	if (store_result == -ENOSPC)
		return overflow(view, req->deadline);
	if (store_result < 0)
		return fail_for_good(snapshot, "cannot write to its store", store_result,
				     req->deadline);

	while (r == 0 && !snapshot->is_invalid && find_claim(snapshot, req->offset, req->length))
		r = lm_waitq_wait_until(&snapshot->changed, req->deadline);
	return snapshot->is_invalid ? -EIO : r;
}

static int64_t write_new(struct lm_view *view, const struct lm_req *req)
{
	struct lm_snapshot *snapshot = view->snapshot;
	uint64_t chunk_bytes = snapshot->store.chunk_bytes;
	uint64_t skip = req->offset % chunk_bytes;
	struct lm_req part = *req;

	part.length = MIN(req->length, MAX_CLAIM_BYTES - req->offset % MAX_CLAIM_BYTES);
	if (find_claim(snapshot, part.offset, part.length))
		return lm_waitq_wait_until(&snapshot->changed, req->deadline);

	struct lm_claim *claim = lm_claim_new(snapshot, part.offset / chunk_bytes,
					      lm_div_round_up(skip + part.length, chunk_bytes));
	if (!claim) {
		int r = lm_snapshot_make_room(snapshot, req->deadline);
		return r == -ENOSPC ? overflow(view, req->deadline) : r;
	}

	part.length = MIN(part.length, claim->count * chunk_bytes - skip);

	int r = write_claim(view, claim, &part);
	return r < 0 ? r : (int64_t)part.length;
}

static int check_writable(const struct lm_snapshot *snapshot)
{
	if (snapshot->is_invalid)
		return -EIO;
	return snapshot->has_overflowed ? -ENOSPC : 0;
}

static int64_t write_piece(struct lm_view *view, const struct lm_req *req,
			   const struct lm_piece *piece)
{
	int r = check_writable(view->snapshot);
	if (r < 0)
		return r;
	if (!piece->is_stored)
		return write_new(view, req);

	r = lm_piece_submit(piece, req);
	return r < 0 ? r : (int64_t)req->length;
}

/* Leaves out the holes, so that trimming a snapshot of a sparse origin does not fill its store. */
static int zero(struct lm_view *view, const struct lm_req *req)
{
	struct lm_snapshot *snapshot = view->snapshot;
	struct lm_req part = *req;
	uint64_t end = req->offset + req->length;

	int r = check_writable(snapshot);
	while (r == 0 && part.offset < end) {
		struct lm_piece piece = lm_piece_at(snapshot, part.offset, end - part.offset);
		struct lm_extent extent;

		if (piece.is_stored ||
		    find_extent(snapshot, part.offset, piece.length, &extent) < 0)
			extent = (struct lm_extent){ .length = piece.length };
		part.length = extent.length;
		if (!extent.is_hole)
			r = lm_view_serve(view, &part, write_piece);
		part.offset += part.length;
	}
	return r;
}

static int64_t discard_piece(G_GNUC_UNUSED struct lm_view *view, const struct lm_req *req,
			     const struct lm_piece *piece)
{
	int r = piece->is_stored ? lm_piece_submit(piece, req) : 0;

	return r < 0 ? r : (int64_t)req->length;
}

static int discard(struct lm_view *view, const struct lm_req *req)
{
	struct lm_snapshot *snapshot = view->snapshot;
	uint64_t start = lm_round_up(req->offset, snapshot->store.chunk_bytes);
	uint64_t end = lm_round_down(req->offset + req->length, snapshot->store.chunk_bytes);
	unsigned features = view->config->features;

	int r = features ? check_writable(snapshot) : 0;
	if (r == 0 && (features & LM_DISCARD_PASSDOWN_ORIGIN))
		r = lm_dev_submit(snapshot->origin->dev, req);
	if (r < 0 || !features || start >= end)
		return r;

	struct lm_req whole_chunks = lm_req_part(req, 0, end - start, start);

	whole_chunks.op = LM_ZERO;
	whole_chunks.flags |= LM_REQ_UNMAP;
	return lm_view_serve(view, &whole_chunks, discard_piece);
}

static int dispatch(struct lm_view *view, const struct lm_req *req)
{
	if (view->is_handed_over || view->snapshot->is_invalid)
		return -EIO;

	switch (req->op) {
	case LM_READ:
		return lm_view_serve(view, req, read_piece);
	case LM_WRITE:
		return lm_view_serve(view, req, write_piece);
	case LM_ZERO:
		return zero(view, req);
	case LM_DISCARD:
		return discard(view, req);
	default:
		return lm_dev_submit(view->snapshot->store.dev, req);
	}
}

static int snapshot_submit(struct lm_dev *dev, const struct lm_req *req)
{
	struct lm_view *view = lm_view_of(dev);

	int r = lm_gate_enter(&view->snapshot->requests, req->deadline);
	if (r < 0)
		return r;
	r = dispatch(view, req);
	lm_gate_leave(&view->snapshot->requests);
	return r;
}

static int snapshot_extent(struct lm_dev *dev, uint64_t offset, uint64_t length,
			   struct lm_extent *out)
{
	struct lm_view *view = lm_view_of(dev);

	int r = find_extent(view->snapshot, offset, length, out);
	return view->is_handed_over ? -EIO : r;
}

static bool snapshot_space(struct lm_dev *dev, struct lm_space *out)
{
	lm_snapshot_get_space(lm_view_of(dev)->snapshot, out);
	return true;
}

static void snapshot_destroy(struct lm_dev *dev)
{
	lm_view_clear(lm_view_of(dev));
	g_free(lm_view_of(dev));
}

static const struct lm_dev_ops snapshot_ops = {
	.submit = snapshot_submit,
	.extent = snapshot_extent,
	.space = snapshot_space,
	.destroy = snapshot_destroy,
};

static struct lm_limits limits_of(const struct lm_view *view)
{
	uint32_t chunk_bytes = view->snapshot->store.chunk_bytes;

	return (struct lm_limits){
		.physical_block = MAX(lm_dev_limits(view->config->origin->dev).physical_block,
				      lm_dev_limits(view->config->store->dev).physical_block),
		.optimal_io = chunk_bytes,
		.unmap_unit = view->config->features ? chunk_bytes : 0,
	};
}

static int snapshot_create(const struct lm_target_spec *spec, struct lm_target **target,
			   GError **error)
{
	struct lm_view *view = g_new0(struct lm_view, 1);

	int r = lm_view_init(view, &snapshot_ops, spec, error);
	if (r < 0) {
		g_free(view);
		return r;
	}
	view->target.dev.limits = limits_of(view);
	*target = &view->target;
	return 0;
}

const struct lm_target_type lm_snapshot_type = {
	.name = "snapshot",
	.config_size = sizeof(struct lm_view_config),
	.parse = lm_view_parse,
	.format = lm_view_format,
	.create = snapshot_create,
	.resume = lm_view_resume,
	.suspend = lm_view_suspend,
	.status = lm_view_status,
	.format_live = lm_view_format_live,
};
