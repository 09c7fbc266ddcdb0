/*
 * The background copy. One planner walks the clear bits upwards, wrapping around, and starts a
 * copy for each run. Four things hold it back: the number of copies in flight, user requests, the
 * rate limit and errors.
 */
#include "engine/clone/private.h"

#define MAX_COPIES 16
#define MAX_RUN_BYTES (64 * LM_MIB) /* unless one region is larger */

/* A device that can give space back zeroes at once; another has to write. */
#define UNMAPPED_HOLE_BYTES (256 * LM_MIB)
#define WRITTEN_HOLE_BYTES (8 * LM_MIB)

/* A copy starts after this long with no user request, or after the longer time regardless. */
#define QUIET_TIME (10 * LM_MILLISECOND)
#define MAX_YIELD_TIME (100 * LM_MILLISECOND)

#define COPIES_PER_SECOND_AT_RATE 10

/* The back-off doubles from the first to the longest, which is how often a pause tries again. */
#define FIRST_BACKOFF (100 * LM_MILLISECOND)
#define LONGEST_BACKOFF (5 * LM_SECOND)
#define FAILURES_TO_PAUSE 7

#define SAMPLE_PERIOD LM_SECOND

/* No wake-up comes when a commit ends the work or changes the mode, so waiters look this often. */
#define POLL_PERIOD (100 * LM_MILLISECOND)

static bool is_enabled(const struct lm_clone *clone)
{
	return clone->settings[LM_CLONE_HYDRATION] && clone->settings[LM_CLONE_THRESHOLD] > 0;
}

static bool is_paused(const struct lm_hydrator *hydrator)
{
	return hydrator->failures >= FAILURES_TO_PAUSE;
}

static bool is_wanted(const struct lm_clone *clone)
{
	return is_enabled(clone) && clone->regions.mode == LM_CLONE_WRITABLE &&
	       (!(clone->target.load_flags & LM_LOAD_NO_BACKGROUND) || clone->hydrator.waiters > 0);
}

static uint64_t batch_size(const struct lm_clone *clone)
{
	return MAX(clone->settings[LM_CLONE_BATCH_SIZE], 1);
}

static uint64_t copy_limit(const struct lm_clone *clone)
{
	if (clone->hydrator.failures > 0)
		return 1;
	return MIN(lm_div_round_up(clone->settings[LM_CLONE_THRESHOLD], batch_size(clone)),
		   MAX_COPIES);
}

static void restart_sample(struct lm_clone *clone)
{
	clone->hydrator.sample_time = lm_now();
	clone->hydrator.sample_regions = clone->regions.map.hydrated_count;
}

static void sample_speed(struct lm_clone *clone)
{
	struct lm_hydrator *hydrator = &clone->hydrator;
	lm_time_t elapsed = lm_now() - hydrator->sample_time;
	uint64_t count = clone->regions.map.hydrated_count;

	if (elapsed < SAMPLE_PERIOD || count < hydrator->sample_regions)
		return;

	uint64_t bytes = (count - hydrator->sample_regions) * clone->regions.region_bytes;
	uint64_t speed = (uint64_t)((double)bytes * LM_SECOND / (double)elapsed);

	if (hydrator->bytes_per_second > 0)
		speed = (3 * hydrator->bytes_per_second + speed) / 4;
	hydrator->bytes_per_second = speed;
	restart_sample(clone);
}

static void note_success(struct lm_clone *clone)
{
	struct lm_hydrator *hydrator = &clone->hydrator;
	bool was_reported = hydrator->has_reported_pause;

	if (hydrator->failures > 0)
		restart_sample(clone);
	hydrator->failures = 0;
	hydrator->errors_allow = 0;
	hydrator->has_reported_pause = false;
	sample_speed(clone);
	if (was_reported)
		lm_target_event(&clone->target, LM_EVENT_MODE, "hydration goes on again");
}

static void note_failure(struct lm_clone *clone, lm_time_t began, const GError *error)
{
	struct lm_hydrator *hydrator = &clone->hydrator;

	g_strlcpy(hydrator->reason, error->message, sizeof(hydrator->reason));
	/* Copies that were in flight together fail together, and count once. */
	if (lm_now() < hydrator->errors_allow)
		return;
	/* A device that stalled until a time-out has had as long as the whole back-off gives. */
	if (lm_now() - began >= LONGEST_BACKOFF)
		hydrator->failures = FAILURES_TO_PAUSE;

	hydrator->errors_allow =
		lm_now() + MIN(FIRST_BACKOFF << hydrator->failures, LONGEST_BACKOFF);
	hydrator->failures = MIN(hydrator->failures + 1, FAILURES_TO_PAUSE);
	if (is_paused(hydrator) && !hydrator->has_reported_pause) {
		hydrator->has_reported_pause = true;
		lm_target_event(&clone->target, LM_EVENT_MODE,
				"hydration is paused until copying works again: %s",
				error->message);
	}
}

struct run {
	struct lm_clone *clone;
	uint64_t first, end;
	lm_time_t began;
};

static int copy_run(void *arg)
{
	struct run *run = arg;
	struct lm_clone *clone = run->clone;
	g_autoptr(GError) error = NULL;

	if (lm_clone_hydrate(clone, run->first, run->end, NULL, &error) < 0)
		note_failure(clone, run->began, error);
	else
		note_success(clone);
	clone->hydrator.copies--;
	lm_waitq_wake_all(&clone->hydrator.changed);
	return 0;
}

/* After an error it is one region, so that a bad spot keeps back no more than itself. */
static uint64_t regions_per_copy(const struct lm_clone *clone)
{
	uint64_t region_bytes = clone->regions.region_bytes;
	uint64_t rate = clone->settings[LM_CLONE_RATE];
	uint64_t bytes =
		CLAMP(batch_size(clone) * region_bytes, LM_CLONE_COPY_BYTES, MAX_RUN_BYTES);

	if (rate > 0)
		bytes = MIN(bytes, rate / COPIES_PER_SECOND_AT_RATE);
	return clone->hydrator.failures > 0 ? 1 : MAX(bytes / region_bytes, 1);
}

static void charge_rate(struct lm_clone *clone, uint64_t bytes)
{
	struct lm_hydrator *hydrator = &clone->hydrator;
	uint64_t rate = clone->settings[LM_CLONE_RATE];

	if (rate == 0)
		return;
	/* A late start is made up for, but a rest earns no burst. */
	if (hydrator->rate_allows + QUIET_TIME < lm_now())
		hydrator->rate_allows = lm_now();
	hydrator->rate_allows += bytes * LM_SECOND / rate;
}

/* Sets the end of a run: a long one for a hole, which the rate limit lets through for free. */
static int plan_run(struct run *run, GError **error)
{
	struct lm_clone *clone = run->clone;
	struct lm_regions *regions = &clone->regions;
	uint64_t offset = lm_regions_offset(regions, run->first);
	uint64_t reach = clone->dest_unmaps ? UNMAPPED_HOLE_BYTES : WRITTEN_HOLE_BYTES;
	struct lm_extent extent;
	int r = lm_clone_source_extent(clone, offset, reach, &extent, error);

	if (r < 0)
		return r;

	uint64_t hole_regions = extent.is_hole ? extent.length / regions->region_bytes : 0;
	uint64_t end = MIN(run->first + (hole_regions ?: regions_per_copy(clone)), regions->count);

	run->end = lm_regions_find(regions, true, run->first + 1, end);
	if (hole_regions == 0)
		charge_rate(clone, lm_regions_offset(regions, run->end) - offset);
	return 0;
}

static void start_copy(struct lm_clone *clone, uint64_t first, struct lm_group *copies)
{
	struct lm_hydrator *hydrator = &clone->hydrator;
	struct run run = { .clone = clone, .first = first, .began = lm_now() };
	g_autoptr(GError) error = NULL;

	if (plan_run(&run, &error) < 0) {
		hydrator->cursor = first + 1;
		note_failure(clone, run.began, error);
		return;
	}
	hydrator->cursor = run.end;
	hydrator->copies++;
	lm_group_spawn(copies, copy_run, &run, sizeof(run));
}

static void yield_to_users(struct lm_clone *clone)
{
	struct lm_hydrator *hydrator = &clone->hydrator;
	lm_time_t limit = lm_now() + MAX_YIELD_TIME;

	while ((clone->requests_in_flight > 0 || clone->requests != hydrator->requests_seen) &&
	       hydrator->is_started && lm_now() < limit) {
		hydrator->requests_seen = clone->requests;
		lm_co_sleep(QUIET_TIME);
	}
}

/* Yields until a copy may start. Returns false once the hydrator is stopped. */
static bool await_turn(struct lm_clone *clone)
{
	struct lm_hydrator *hydrator = &clone->hydrator;
	bool has_yielded = false;

	while (hydrator->is_started) {
		lm_time_t allowed = MAX(hydrator->rate_allows, hydrator->errors_allow);

		if (!is_wanted(clone) || hydrator->copies >= copy_limit(clone)) {
			lm_waitq_wait(&hydrator->changed);
		} else if (lm_now() < allowed) {
			lm_waitq_wait_until(&hydrator->changed, allowed);
		} else if (!has_yielded) {
			yield_to_users(clone);
			has_yielded = true;
		} else {
			return true;
		}
	}
	return false;
}

static int plan(struct lm_clone *clone)
{
	struct lm_hydrator *hydrator = &clone->hydrator;
	struct lm_regions *regions = &clone->regions;
	struct lm_group copies;

	lm_group_init(&copies, MAX_COPIES);
	while (regions->map.hydrated_count < regions->count && await_turn(clone)) {
		uint64_t first = lm_regions_find(regions, false, hydrator->cursor, regions->count);

		if (first < regions->count)
			start_copy(clone, first, &copies);
		else if (hydrator->copies > 0)
			lm_waitq_wait(&hydrator->changed);
		else
			hydrator->cursor = 0;
	}

	int r = lm_group_wait(&copies);

	/* The mode tells of a failure. Without this, the end would wait for the periodic commit. */
	if (regions->map.hydrated_count == regions->count && !regions->is_complete)
		r = lm_regions_commit(regions, LM_NO_DEADLINE);
	return r;
}

static void run_planner(void *arg)
{
	struct lm_clone *clone = arg;

	plan(clone);
	lm_scratch_clear(&clone->buffers);
	clone->hydrator.is_planning = false;
	lm_waitq_wake_all(&clone->hydrator.changed);
}

int lm_hydrator_start(struct lm_clone *clone, GError **error)
{
	struct lm_hydrator *hydrator = &clone->hydrator;
	int r = lm_co_spawn(run_planner, clone);

	if (r < 0)
		return lm_fail_errno(error, r, "cannot start hydration");
	hydrator->is_started = hydrator->is_planning = true;
	lm_hydrator_settings_changed(clone);
	lm_clone_retry(clone);
	return 0;
}

void lm_hydrator_stop(struct lm_clone *clone)
{
	struct lm_hydrator *hydrator = &clone->hydrator;

	hydrator->is_started = false;
	lm_waitq_wake_all(&hydrator->changed);
	while (hydrator->is_planning)
		lm_waitq_wait(&hydrator->changed);
}

void lm_hydrator_settings_changed(struct lm_clone *clone)
{
	clone->hydrator.rate_allows = 0;
	clone->hydrator.bytes_per_second = 0;
	restart_sample(clone);
	lm_waitq_wake_all(&clone->hydrator.changed);
}

void lm_clone_retry(struct lm_clone *clone)
{
	clone->hydrator.failures = 0;
	clone->hydrator.errors_allow = 0;
	lm_waitq_wake_all(&clone->hydrator.changed);
}

void lm_hydrator_get_info(const struct lm_clone *clone, struct lm_clone_info *info)
{
	const struct lm_hydrator *hydrator = &clone->hydrator;

	if (!hydrator->is_planning || !is_enabled(clone) || clone->regions.is_complete)
		return;
	if (is_paused(hydrator))
		g_strlcpy(info->pause_reason, hydrator->reason, sizeof(info->pause_reason));
	else if (hydrator->failures == 0 && clone->regions.mode == LM_CLONE_WRITABLE)
		info->bytes_per_second = hydrator->bytes_per_second;
}

/* Why waiting would be in vain, if it would. */
static int check_progress(const struct lm_clone *clone, GError **error)
{
	if (clone->target.load_flags & LM_LOAD_LOOK_ONLY)
		return lm_fail(error, EROFS, "the clone is only being looked at");
	if (!clone->hydrator.is_started)
		return -EAGAIN;
	if (clone->regions.map.has_lost_writes)
		return lm_fail(error, EIO,
			       "unflushed writes are lost, so stop the device's users first");
	if (clone->regions.mode != LM_CLONE_WRITABLE)
		return lm_fail(error, EIO, "a commit failed, so hydration has stopped");
	if (clone->regions.map.hydrated_count == clone->regions.count)
		return 0;
	if (!is_enabled(clone))
		return lm_fail(error, EBUSY, "hydration is paused");
	if (is_paused(&clone->hydrator))
		return lm_fail(error, EIO, "hydration is paused: %s", clone->hydrator.reason);
	return 0;
}

int lm_clone_wait(struct lm_clone *clone, lm_time_t deadline, GError **error)
{
	struct lm_hydrator *hydrator = &clone->hydrator;
	int r = 0;

	hydrator->waiters++;
	lm_waitq_wake_all(&hydrator->changed);
	while (!clone->regions.is_complete) {
		r = check_progress(clone, error);
		if (r == 0 && lm_deadline_passed(deadline))
			r = -ETIMEDOUT;
		if (r < 0)
			break;
		lm_waitq_wait_until(&hydrator->changed,
				    lm_earlier_deadline(deadline, lm_now() + POLL_PERIOD));
	}
	hydrator->waiters--;
	return r;
}
