/* Writes to an origin, and the snapshot-origin target, which is no more than that. */
#include "engine/snapshot/view.h"

#define SHARED_KEY "snapshot-origin"
#define PARALLEL_WINDOWS 8

struct lm_origin *lm_origin_of(struct lm_dev *dev)
{
	struct lm_origin *origin = g_datalist_get_data(&dev->shared, SHARED_KEY);

	if (!origin) {
		origin = g_new0(struct lm_origin, 1);
		origin->dev = lm_dev_ref(dev);
		origin->snapshots = g_ptr_array_new();
		lm_gate_init(&origin->writes);
		g_datalist_set_data(&dev->shared, SHARED_KEY, origin);
	}
	origin->references++;
	return origin;
}

void lm_origin_unref(struct lm_origin *origin)
{
	if (--origin->references > 0)
		return;
	g_datalist_remove_data(&origin->dev->shared, SHARED_KEY);
	g_ptr_array_unref(origin->snapshots);
	lm_dev_unref(origin->dev);
	g_free(origin);
}

struct lm_snapshot *lm_origin_find(struct lm_origin *origin, const struct lm_dev *store)
{
	for (unsigned i = 0; i < origin->snapshots->len; i++) {
		struct lm_snapshot *snapshot = origin->snapshots->pdata[i];

		if (snapshot->store.dev == store)
			return snapshot;
	}
	return NULL;
}

/* Why a snapshot cannot let a write go ahead yet. */
enum obstacle {
	NO_OBSTACLE,
	CLAIMED, /* the chunks are on their way into the store */
	FULL,
	UNRECORDED, /* it is invalid, but the store does not say so yet */
	READ_ONLY,
};

/* A part of a write that is preserved in one go. */
struct window {
	struct lm_origin *origin;
	uint64_t start, end;
	lm_time_t deadline;
};

/* Claims the chunks of a run that nobody else has, and chains the claims. */
static enum obstacle claim_run(struct lm_snapshot *snapshot, struct lm_run run,
			       struct lm_claim **claims)
{
	uint64_t end = run.old_chunk + run.count;

	for (uint64_t chunk = run.old_chunk; chunk < end;) {
		struct lm_claim *claim = lm_claim_find(snapshot, chunk, end - chunk);

		if (!claim || claim->old_chunk > chunk) {
			claim = lm_claim_new(snapshot, chunk,
					     (claim ? claim->old_chunk : end) - chunk);
			if (!claim)
				return FULL;
			claim->next = *claims;
			*claims = claim;
		}
		chunk = claim->old_chunk + claim->count;
	}
	return CLAIMED;
}

static enum obstacle claim_missing(struct lm_snapshot *snapshot, const struct window *window,
				   struct lm_claim **claims)
{
	if (snapshot->is_merging || window->start >= snapshot->size || snapshot->is_recorded)
		return NO_OBSTACLE;
	if (snapshot->is_invalid)
		return snapshot->is_prepared ? UNRECORDED : READ_ONLY;
	if (!snapshot->is_prepared)
		return READ_ONLY;

	uint64_t chunk_bytes = snapshot->store.chunk_bytes;
	uint64_t end = lm_div_round_up(MIN(window->end, snapshot->size), chunk_bytes);
	enum obstacle obstacle = NO_OBSTACLE;

	for (uint64_t chunk = window->start / chunk_bytes; chunk < end && obstacle != FULL;) {
		struct lm_run run = lm_exceptions_find(&snapshot->exceptions, chunk, end - chunk);

		if (!run.is_stored)
			obstacle = claim_run(snapshot, run, claims);
		chunk += run.count;
	}
	return obstacle;
}

/* A store that has failed costs its snapshot; any other trouble costs only this write. */
static int fill_claims(struct lm_claim *claims, lm_time_t deadline)
{
	int read_result = lm_claims_copy(claims, 0, UINT64_MAX, deadline);
	int r = read_result;

	while (claims) {
		struct lm_claim *claim = claims;

		claims = claim->next;
		if (lm_store_error_may_pass(claim->result))
			r = claim->result;
		else if (claim->result < 0)
			lm_snapshot_invalidate(claim->snapshot, "cannot write to its store",
					       claim->result);
		lm_claim_finish(claim, read_result == 0 && claim->result == 0);
	}
	return r;
}

static int overcome(struct lm_snapshot *snapshot, enum obstacle obstacle, lm_time_t deadline)
{
	if (obstacle == READ_ONLY)
		return -EROFS;
	if (obstacle == UNRECORDED)
		return lm_committer_commit(&snapshot->committer, deadline);
	if (obstacle == CLAIMED)
		return lm_waitq_wait_until(&snapshot->changed, deadline);

	int r = lm_snapshot_make_room(snapshot, deadline);
	if (r != -ENOSPC)
		return r;
	lm_snapshot_invalidate(snapshot, "its store is full", 0);
	return 0;
}

/* Each round looks at all snapshots without yielding, so that they share one read of the origin. */
static int preserve_window(void *arg)
{
	const struct window *window = arg;
	GPtrArray *snapshots = window->origin->snapshots;

	for (;;) {
		struct lm_claim *claims = NULL;
		struct lm_snapshot *blocker = NULL;
		enum obstacle worst = NO_OBSTACLE;

		for (unsigned i = 0; i < snapshots->len; i++) {
			enum obstacle obstacle =
				claim_missing(snapshots->pdata[i], window, &claims);

			if (obstacle > worst) {
				worst = obstacle;
				blocker = snapshots->pdata[i];
			}
		}
		if (!blocker)
			return 0;

		int r = claims ? fill_claims(claims, window->deadline)
			       : overcome(blocker, worst, window->deadline);
		if (r < 0)
			return r;
	}
}

static int preserve(struct lm_origin *origin, const struct lm_req *req)
{
	uint64_t end = req->offset + req->length;
	struct window window = { origin, req->offset, end, req->deadline };
	struct lm_group group;

	if (req->length <= LM_SNAPSHOT_COPY_BYTES)
		return preserve_window(&window);

	lm_group_init(&group, PARALLEL_WINDOWS);
	for (; window.start < end && group.result == 0; window.start = window.end) {
		window.end = MIN(end, lm_round_up(window.start + 1, LM_SNAPSHOT_COPY_BYTES));
		lm_group_spawn(&group, preserve_window, &window, sizeof(window));
	}
	return lm_group_wait(&group);
}

static int preserve_and_submit(struct lm_origin *origin, const struct lm_req *req)
{
	int r = preserve(origin, req);

	return r < 0 ? r : lm_dev_submit(origin->dev, req);
}

/* Holes have nothing to lose, so trimming a sparse origin does not fill its snapshots' stores. */
static int erase(struct lm_origin *origin, const struct lm_req *req)
{
	struct lm_req part = *req;
	uint64_t end = req->offset + req->length;
	int r = 0;

	for (; r == 0 && part.offset < end; part.offset += part.length) {
		struct lm_extent extent;

		if (lm_dev_extent(origin->dev, part.offset, end - part.offset, &extent) < 0)
			extent = (struct lm_extent){ .length = end - part.offset };
		part.length = extent.length;
		if (!extent.is_hole)
			r = preserve_and_submit(origin, &part);
		else if (req->op == LM_ZERO)
			r = lm_dev_submit(origin->dev, &part);
	}
	return r;
}

int lm_origin_write(struct lm_origin *origin, const struct lm_req *req)
{
	int r = lm_gate_enter(&origin->writes, req->deadline);
	if (r < 0)
		return r;

	if (origin->snapshots->len == 0)
		r = lm_dev_submit(origin->dev, req);
	else if (req->op == LM_WRITE)
		r = preserve_and_submit(origin, req);
	else
		r = erase(origin, req);
	lm_gate_leave(&origin->writes);
	return r;
}

struct origin_config {
	struct lm_table_dev *dev;
};

struct origin_target {
	struct lm_target target;
	struct lm_origin *origin;
};

static struct lm_origin *origin_behind(struct lm_dev *dev)
{
	return lm_container_of(dev, struct origin_target, target.dev)->origin;
}

static int origin_submit(struct lm_dev *dev, const struct lm_req *req)
{
	struct lm_origin *origin = origin_behind(dev);

	if (req->op == LM_READ || req->op == LM_FLUSH)
		return lm_dev_submit(origin->dev, req);
	return lm_origin_write(origin, req);
}

static int origin_extent(struct lm_dev *dev, uint64_t offset, uint64_t length,
			 struct lm_extent *out)
{
	return lm_dev_extent(origin_behind(dev)->dev, offset, length, out);
}

static bool origin_space(struct lm_dev *dev, struct lm_space *out)
{
	return lm_dev_space(origin_behind(dev)->dev, out);
}

static void origin_destroy(struct lm_dev *dev)
{
	lm_origin_unref(origin_behind(dev));
	g_free(lm_container_of(dev, struct origin_target, target.dev));
}

static const struct lm_dev_ops origin_ops = {
	.submit = origin_submit,
	.extent = origin_extent,
	.space = origin_space,
	.destroy = origin_destroy,
};

static void origin_parse(void *config, G_GNUC_UNUSED uint64_t length, struct lm_args *args)
{
	((struct origin_config *)config)->dev =
		lm_args_dev(args, "origin device", LM_ROLE_HOME | LM_ROLE_WRITTEN);
}

static void origin_format(const void *config, GString *out)
{
	lm_args_format_dev(out, ((const struct origin_config *)config)->dev);
}

static int origin_create(const struct lm_target_spec *spec, struct lm_target **target,
			 GError **error)
{
	const struct origin_config *config = spec->line->config;

	int r = lm_check_origin_line(spec->line, config->dev, error);
	if (r < 0)
		return r;

	struct origin_target *self = g_new0(struct origin_target, 1);

	lm_target_init(&self->target, &origin_ops, spec);
	self->target.dev.limits = lm_dev_limits(config->dev->dev);
	self->origin = lm_origin_of(config->dev->dev);
	*target = &self->target;
	return 0;
}

const struct lm_target_type lm_snapshot_origin_type = {
	.name = "snapshot-origin",
	.config_size = sizeof(struct origin_config),
	.parse = origin_parse,
	.format = origin_format,
	.create = origin_create,
};
