#include "engine/mirror/private.h"

/* A request to one leg, with its offset counted from the start of the mirror. */
struct leg_job {
	const struct lm_slice *leg;
	const struct lm_req *req;
	int *result;
};

static struct lm_mirror *mirror_of(struct lm_dev *dev)
{
	return lm_container_of(dev, struct lm_mirror, target.dev);
}

static int submit_to_leg(const struct lm_slice *leg, const struct lm_req *req)
{
	struct lm_req moved = *req;

	if (req->op != LM_FLUSH)
		moved.offset += leg->offset;
	return lm_dev_submit(leg->device->dev, &moved);
}

/* The sender's patience has run out, which says nothing about the leg. */
static bool is_late(const struct lm_req *req, int result)
{
	return result == -ETIMEDOUT && lm_deadline_passed(req->deadline);
}

unsigned lm_mirror_best_leg(const struct lm_mirror *mirror, unsigned legs)
{
	for (unsigned i = 0; i < mirror->config->leg_count; i++)
		if ((legs >> i & 1) && mirror->record.legs[i].health == LM_HEALTH_ALIVE)
			return i;
	return __builtin_ctz(legs);
}

int lm_mirror_read(struct lm_mirror *mirror, unsigned legs, const struct lm_req *req,
		   unsigned *source)
{
	int r = -EIO;

	/* A leg may fail while another is being tried. */
	while ((legs &= ~lm_mirror_legs_in(mirror, LM_LEG_FAILED)) != 0) {
		*source = lm_mirror_best_leg(mirror, legs);
		r = submit_to_leg(&mirror->config->legs[*source], req);
		if (r == 0 || is_late(req, r))
			break;
		lm_mirror_blame(mirror, *source, LM_HEALTH_READ_FAILED, r);
		legs &= ~(1U << *source);
	}
	return r;
}

static bool is_synced(const struct lm_mirror *mirror, uint64_t offset, uint64_t length)
{
	uint64_t region_bytes = mirror->config->region_bytes;
	uint64_t end = lm_div_round_up(offset + length, region_bytes);

	return lm_bits_find(&mirror->unsynced, true, offset / region_bytes, end) == end;
}

static int read_anywhere(struct lm_mirror *mirror, const struct lm_req *req, unsigned *source)
{
	unsigned legs = lm_mirror_legs_in(mirror, LM_LEG_CURRENT);
	int r = lm_mirror_read(mirror, legs, req, source);
	if (r == 0 || is_late(req, r))
		return r;

	/* The legs that are catching up are as good where they have done so. */
	legs = ~legs & ((1U << mirror->config->leg_count) - 1);
	if (is_synced(mirror, req->offset, req->length) &&
	    lm_mirror_read(mirror, legs, req, source) == 0)
		return 0;
	return r;
}

static int run_leg_job(void *arg)
{
	struct leg_job *job = arg;

	*job->result = submit_to_leg(job->leg, job->req);
	return *job->result;
}

/* Decides before it first yields, so that two requests cannot each fail the other's last leg. */
static int judge(struct lm_mirror *mirror, const struct lm_req *req, const int *results,
		 enum lm_health health)
{
	unsigned current = lm_mirror_legs_in(mirror, LM_LEG_CURRENT), faulty = 0, late = 0;

	for (unsigned i = 0; i < mirror->config->leg_count; i++) {
		if (is_late(req, results[i]))
			late |= 1U << i;
		else if (results[i] < 0 && mirror->record.legs[i].state != LM_LEG_FAILED)
			faulty |= 1U << i;
	}
	if (current & ~faulty & ~late) {
		lm_mirror_fail_legs(mirror, faulty, health, results);
		return late ? -ETIMEDOUT : 0;
	}
	for (unsigned i = 0; i < mirror->config->leg_count; i++)
		if ((faulty >> i & 1) && results[i] != -ENOSPC)
			lm_mirror_blame(mirror, i, health, results[i]);
	return faulty ? results[__builtin_ctz(faulty)] : -ETIMEDOUT;
}

int lm_mirror_spread(struct lm_mirror *mirror, const struct lm_req *req, unsigned done,
		     enum lm_health health)
{
	int results[LM_MIRROR_MAX_LEGS] = { 0 };
	struct lm_group group;

	lm_group_init(&group, LM_MIRROR_MAX_LEGS);
	for (unsigned i = 0; i < mirror->config->leg_count; i++) {
		struct leg_job job = { &mirror->config->legs[i], req, &results[i] };

		if (mirror->record.legs[i].state != LM_LEG_FAILED && !(done >> i & 1))
			lm_group_spawn(&group, run_leg_job, &job, sizeof(job));
	}

	int r = lm_group_wait(&group) < 0 ? judge(mirror, req, results, health) : 0;
	return r < 0 ? r : lm_mirror_secure_record(mirror, req->deadline);
}

int lm_mirror_flush(struct lm_mirror *mirror, lm_time_t deadline)
{
	struct lm_req flush = { .op = LM_FLUSH, .deadline = deadline };
	int r = lm_mirror_spread(mirror, &flush, 0, LM_HEALTH_FLUSH_FAILED);

	/* Each leg may have dropped any write since its last flush, and those are all dirty. */
	if (r < 0 && !is_late(&flush, r)) {
		const struct lm_bits *dirty = &mirror->log.dirty;

		for (uint64_t end = 0, first;
		     (first = lm_bits_find(dirty, true, end, dirty->count)) < dirty->count;) {
			end = lm_bits_find(dirty, false, first, dirty->count);
			lm_mirror_lose_sync(mirror, first, end);
		}
	}
	return r;
}

int lm_mirror_begin_change(struct lm_mirror *mirror, struct lm_mirror_change *change,
			   uint64_t offset, uint64_t length, lm_time_t deadline)
{
	change->hold = (struct lm_range_hold){ .start = offset, .end = offset + length };

	int r = lm_range_lock(&mirror->ranges, &change->hold, deadline);
	if (r < 0)
		return r;

	change->first_region = offset / mirror->config->region_bytes;
	change->end_region = lm_div_round_up(offset + length, mirror->config->region_bytes);
	lm_list_append(&mirror->changes, &change->link);
	lm_bits_set(&mirror->touched, change->first_region, change->end_region);
	if (!mirror->worker.wants_cleaning) {
		mirror->worker.wants_cleaning = true;
		mirror->worker.last_cleaning = lm_now();
		lm_waitq_wake_all(&mirror->worker.changed);
	}
	return 0;
}

void lm_mirror_end_change(struct lm_mirror *mirror, struct lm_mirror_change *change)
{
	lm_list_remove(&change->link);
	lm_range_unlock(&mirror->ranges, &change->hold);
}

static int mark_dirty(struct lm_mirror *mirror, const struct lm_mirror_change *change,
		      lm_time_t deadline)
{
	uint64_t first = change->first_region, end = change->end_region;

	if (lm_bits_find(&mirror->log.marked, false, first, end) == end)
		return 0;

	lm_mirror_log_set_dirty(&mirror->log, first, end);
	if (mirror->record.clean_bytes > 0) {
		mirror->record.clean_bytes = 0;
		mirror->record_changes++;
	}

	int r = mirror->log.dev ? lm_committer_commit(&mirror->committer, deadline)
				: lm_mirror_secure_record(mirror, deadline);
	if (r == 0)
		lm_bits_set(&mirror->log.marked, first, end);
	return r;
}

static int write_everywhere(struct lm_mirror *mirror, const struct lm_req *req)
{
	struct lm_mirror_change change;
	int r = lm_mirror_begin_change(mirror, &change, req->offset, req->length, req->deadline);
	if (r < 0)
		return r;

	r = mark_dirty(mirror, &change, req->deadline);
	if (r == 0) {
		r = lm_mirror_spread(mirror, req, 0, LM_HEALTH_WRITE_FAILED);
		if (r < 0)
			lm_mirror_lose_sync(mirror, change.first_region, change.end_region);
	}
	lm_mirror_end_change(mirror, &change);
	return r;
}

/*
 * Each leg would make something else of a discard, and the data would then change with the leg
 * that is read. So the units that can give space back are zeroed, and the rest is left alone.
 */
static int discard(struct lm_mirror *mirror, const struct lm_req *req)
{
	const struct lm_limits *limits = &mirror->target.dev.limits;
	uint64_t unit = limits->unmap_unit;

	if (unit == 0)
		return 0;

	uint64_t head = (limits->unmap_offset + unit - req->offset % unit) % unit;
	if (req->length < head + unit)
		return 0;

	struct lm_req zero =
		lm_req_part(req, 0, lm_round_down(req->length - head, unit), req->offset + head);
	zero.op = LM_ZERO;
	zero.flags |= LM_REQ_UNMAP;
	return write_everywhere(mirror, &zero);
}

/* After a crash, current legs may differ in writes that were never flushed. */
static bool may_change_with_leg(const struct lm_mirror *mirror, uint64_t offset, uint64_t length)
{
	return __builtin_popcount(lm_mirror_legs_in(mirror, LM_LEG_CURRENT)) > 1 &&
	       !mirror->target.dev.read_only && !is_synced(mirror, offset, length);
}

/* The reader will build on what it has seen, so that must outlive the leg that it came from. */
static int read_and_settle(struct lm_mirror *mirror, const struct lm_req *req)
{
	struct lm_mirror_change change;
	struct lm_req copy = *req;
	unsigned source;
	int r = lm_mirror_begin_change(mirror, &change, req->offset, req->length, req->deadline);
	if (r < 0)
		return r;

	r = read_anywhere(mirror, req, &source);
	if (r == 0) {
		copy.op = lm_buf_is_zero(req->buf, req->length) ? LM_ZERO : LM_WRITE;
		copy.flags = LM_REQ_FUA | (copy.op == LM_ZERO ? LM_REQ_UNMAP : 0);
		r = lm_mirror_spread(mirror, &copy, 1U << source, LM_HEALTH_COPY_FAILED);
	}
	lm_mirror_end_change(mirror, &change);
	return r;
}

int lm_mirror_submit(struct lm_dev *dev, const struct lm_req *req)
{
	struct lm_mirror *mirror = mirror_of(dev);
	unsigned source;

	switch (req->op) {
	case LM_READ:
		return may_change_with_leg(mirror, req->offset, req->length)
			       ? read_and_settle(mirror, req)
			       : read_anywhere(mirror, req, &source);
	case LM_FLUSH:
		return dev->read_only ? 0 : lm_mirror_flush(mirror, req->deadline);
	case LM_DISCARD:
		return discard(mirror, req);
	default:
		return write_everywhere(mirror, req);
	}
}

int lm_mirror_extent(struct lm_dev *dev, uint64_t offset, uint64_t length, struct lm_extent *out)
{
	struct lm_mirror *mirror = mirror_of(dev);
	unsigned index = lm_mirror_best_leg(mirror, lm_mirror_legs_in(mirror, LM_LEG_CURRENT));
	const struct lm_slice *leg = &mirror->config->legs[index];

	/* Where this leg cannot tell, a read may still find the data on another. */
	if (lm_dev_extent(leg->device->dev, leg->offset + offset, length, out) < 0)
		*out = (struct lm_extent){ .length = MIN(length, mirror->config->region_bytes) };
	return 0;
}
