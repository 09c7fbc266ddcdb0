/* One coroutine copies what is out of sync, a piece at a time, and now and then cleans the log. */
#include <inttypes.h>

#include "engine/mirror/private.h"

/* Writes to a piece wait while it is copied. */
#define DATA_PIECE_BYTES LM_MIB
#define HOLE_PIECE_BYTES (64 * LM_MIB)

/* A region stays dirty for this long after a write at least, so a busy one costs no log writes. */
#define CLEANING_PERIOD (5 * LM_SECOND)

/* Between passes, so that disks that fail every time are not retried without rest. */
#define RESYNC_PAUSE (5 * LM_SECOND)

/* A position in one pass over the mirror. */
struct sweep {
	struct lm_mirror *mirror;
	uint64_t offset;
	bool is_in_hole;
	bool is_careful; /* the last piece failed, so the next stays within one region */
	void *buffer;
	uint64_t lost_regions;
};

void lm_mirror_lose_sync(struct lm_mirror *mirror, uint64_t first, uint64_t end)
{
	lm_bits_set(&mirror->unsynced, first, end);
	if (first <= mirror->worker.region && mirror->worker.region < end)
		mirror->worker.is_region_spoiled = true;
	mirror->worker.wants_resync = true;
	lm_waitq_wake_all(&mirror->worker.changed);
}

int lm_mirror_clean_log(struct lm_mirror *mirror)
{
	int r = lm_mirror_flush(mirror, LM_NO_DEADLINE);

	/* While a leg is out, the dirty regions are the list of what it lacks. */
	bool may_clean = r == 0 && !lm_mirror_legs_in(mirror, LM_LEG_FAILED);
	if (may_clean)
		lm_mirror_log_clean(&mirror->log, &mirror->unsynced, &mirror->touched);

	mirror->worker.wants_cleaning =
		lm_bits_find(&mirror->touched, true, 0, mirror->regions) < mirror->regions;
	mirror->worker.last_cleaning = lm_now();
	lm_bits_clear_all(&mirror->touched);
	lm_list_for_each(link, &mirror->changes) {
		struct lm_mirror_change *change =
			lm_container_of(link, struct lm_mirror_change, link);

		lm_bits_set(&mirror->touched, change->first_region, change->end_region);
	}
	return may_clean ? lm_committer_commit(&mirror->committer, LM_NO_DEADLINE) : r;
}

static lm_time_t next_cleaning(const struct lm_mirror *mirror)
{
	return mirror->worker.wants_cleaning ? mirror->worker.last_cleaning + CLEANING_PERIOD
					     : LM_NO_DEADLINE;
}

/* A failure leaves regions dirty, which is safe, and has been reported. */
static void clean_if_due(struct lm_mirror *mirror)
{
	if (lm_deadline_passed(next_cleaning(mirror)) && lm_mirror_clean_log(mirror) < 0)
		mirror->worker.wants_cleaning = false;
}

/* Copies the start of a range that the caller holds, and tells how much that was. */
static int copy_start_of(struct sweep *sweep, uint64_t *length)
{
	struct lm_mirror *mirror = sweep->mirror;
	unsigned current = lm_mirror_legs_in(mirror, LM_LEG_CURRENT);
	unsigned source = lm_mirror_best_leg(mirror, current);
	struct iovec iov = { sweep->buffer, DATA_PIECE_BYTES };
	struct lm_req req = { .offset = sweep->offset, .buf = { &iov, 1, 0 } };
	struct lm_extent extent;

	int r = lm_mirror_extent(&mirror->target.dev, sweep->offset, *length, &extent);
	if (r < 0)
		return r;

	sweep->is_in_hole = extent.is_hole;
	req.length = *length = MIN(extent.length, extent.is_hole ? *length : DATA_PIECE_BYTES);
	if (!extent.is_hole)
		r = lm_mirror_read(mirror, current, &req, &source);
	if (r < 0)
		return r;

	req.op = extent.is_hole ? LM_ZERO : LM_WRITE;
	req.flags = extent.is_hole ? LM_REQ_UNMAP : 0;
	/* Another current leg may be the source after the next crash, and must not undo this. */
	if (current != 1U << source)
		req.flags |= LM_REQ_FUA;
	return lm_mirror_spread(mirror, &req, 1U << source, LM_HEALTH_COPY_FAILED);
}

static void move_to_region(struct sweep *sweep, uint64_t region)
{
	struct lm_mirror *mirror = sweep->mirror;

	sweep->offset = MAX(sweep->offset, region * mirror->config->region_bytes);
	mirror->worker.region = region;
	mirror->worker.is_region_spoiled = false;
}

/* Takes the regions that are now wholly copied as in sync. */
static void advance(struct sweep *sweep, uint64_t length)
{
	struct lm_mirror *mirror = sweep->mirror;

	sweep->offset += length;

	uint64_t first = mirror->worker.region;
	uint64_t end = sweep->offset == mirror->target.line->length
			       ? mirror->regions
			       : sweep->offset / mirror->config->region_bytes;
	if (mirror->worker.is_region_spoiled) {
		move_to_region(sweep, lm_div_round_up(sweep->offset, mirror->config->region_bytes));
	} else if (end > first) {
		lm_bits_clear(&mirror->unsynced, first, end);
		move_to_region(sweep, end);
	}
}

static void copy_piece(struct sweep *sweep)
{
	struct lm_mirror *mirror = sweep->mirror;
	uint64_t region_bytes = mirror->config->region_bytes;
	uint64_t end =
		MIN(sweep->offset + (sweep->is_in_hole ? HOLE_PIECE_BYTES : DATA_PIECE_BYTES),
		    mirror->target.line->length);
	uint64_t end_region = lm_bits_find(&mirror->unsynced, false, mirror->worker.region,
					   lm_div_round_up(end, region_bytes));
	uint64_t length = MIN(end, end_region * region_bytes) - sweep->offset;
	struct lm_mirror_change change;

	if (sweep->is_careful)
		length = MIN(length, region_bytes - sweep->offset % region_bytes);

	int r = lm_mirror_begin_change(mirror, &change, sweep->offset, length, LM_NO_DEADLINE);
	if (r == 0) {
		r = copy_start_of(sweep, &length);
		if (r == 0)
			advance(sweep, length);
		lm_mirror_end_change(mirror, &change);
	}
	if (r < 0 && sweep->is_careful) {
		sweep->lost_regions++;
		move_to_region(sweep, mirror->worker.region + 1);
	}
	sweep->is_careful = r < 0;
}

static bool has_two_working_legs(const struct lm_mirror *mirror)
{
	unsigned failed = __builtin_popcount(lm_mirror_legs_in(mirror, LM_LEG_FAILED));

	return mirror->config->leg_count - failed >= 2;
}

static void promote_legs(struct lm_mirror *mirror)
{
	for (unsigned i = 0; i < mirror->config->leg_count; i++) {
		struct lm_leg *leg = &mirror->record.legs[i];

		if (leg->state == LM_LEG_FAILED ||
		    (leg->state == LM_LEG_CURRENT && leg->health == LM_HEALTH_ALIVE))
			continue;
		*leg = (struct lm_leg){ .state = LM_LEG_CURRENT };
		mirror->record_changes++;
	}
}

/* The copies are durable before the record says that the legs have them. */
static void finish_sweep(const struct sweep *sweep)
{
	struct lm_mirror *mirror = sweep->mirror;
	struct lm_target *target = &mirror->target;

	if (sweep->lost_regions > 0) {
		lm_target_event(target, LM_EVENT_DEVICE_FAILED,
				"%" PRIu64 " mirror regions could not be copied; reload the table "
				"to try again",
				sweep->lost_regions);
		return;
	}

	int r = lm_mirror_flush(mirror, LM_NO_DEADLINE);
	if (r == 0 && mirror->worker.wants_resync)
		return;
	if (r == 0) {
		promote_legs(mirror);
		r = lm_mirror_secure_record(mirror, LM_NO_DEADLINE);
	}
	if (r < 0 || lm_mirror_legs_in(mirror, LM_LEG_FAILED))
		lm_target_event(target, LM_EVENT_DEVICE_FAILED,
				"the mirror cannot come into sync while a device fails; replace "
				"it and reload the table");
	else
		lm_target_event(target, LM_EVENT_DONE, "the mirror is in sync");
}

static void resync(struct lm_mirror *mirror)
{
	g_autofree void *buffer = lm_alloc_aligned(DATA_PIECE_BYTES);
	struct sweep sweep = { .mirror = mirror, .buffer = buffer };

	mirror->worker.wants_resync = false;
	move_to_region(&sweep, 0);
	while (has_two_working_legs(mirror)) {
		uint64_t next = lm_bits_find(&mirror->unsynced, true, mirror->worker.region,
					     mirror->regions);

		if (mirror->worker.must_stop)
			return;
		if (next == mirror->regions)
			break;
		if (next != mirror->worker.region)
			move_to_region(&sweep, next);
		copy_piece(&sweep);
		clean_if_due(mirror);
		lm_co_yield();
	}
	finish_sweep(&sweep);
}

static void work(void *arg)
{
	struct lm_mirror *mirror = arg;
	lm_time_t next_resync = lm_now();

	while (!mirror->worker.must_stop) {
		lm_time_t resync_due = mirror->worker.wants_resync ? next_resync : LM_NO_DEADLINE;
		lm_time_t due = lm_earlier_deadline(resync_due, next_cleaning(mirror));

		if (lm_deadline_passed(resync_due)) {
			resync(mirror);
			next_resync = lm_now() + RESYNC_PAUSE;
		} else if (lm_deadline_passed(due)) {
			clean_if_due(mirror);
		} else {
			lm_waitq_wait_until(&mirror->worker.changed, due);
		}
	}
	mirror->worker.is_running = false;
	lm_waitq_wake_all(&mirror->worker.changed);
}

int lm_mirror_start_worker(struct lm_mirror *mirror)
{
	int r = lm_co_spawn(work, mirror);

	mirror->worker.is_running = r == 0;
	mirror->worker.must_stop = false;
	mirror->worker.wants_resync = true;
	mirror->worker.last_cleaning = lm_now();
	return r;
}

void lm_mirror_stop_worker(struct lm_mirror *mirror)
{
	mirror->worker.must_stop = true;
	lm_waitq_wake_all(&mirror->worker.changed);
	while (mirror->worker.is_running)
		lm_waitq_wait(&mirror->worker.changed);
}
