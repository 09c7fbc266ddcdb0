#include "engine/mirror/private.h"

unsigned lm_mirror_legs_in(const struct lm_mirror *mirror, enum lm_leg_state state)
{
	unsigned legs = 0;

	for (unsigned i = 0; i < mirror->config->leg_count; i++)
		legs |= (unsigned)(mirror->record.legs[i].state == state) << i;
	return legs;
}

/* Without handle_errors device-mapper raises no event, but the failure is worth logging. */
static enum lm_event failure_event(const struct lm_mirror *mirror)
{
	return mirror->config->features & LM_MIRROR_HANDLE_ERRORS ? LM_EVENT_DEVICE_FAILED
								  : LM_EVENT_NOTICE;
}

static void report(struct lm_mirror *mirror, unsigned leg, int error, const char *outcome)
{
	static const char *const actions[] = { [LM_HEALTH_READ_FAILED] = "read",
					       [LM_HEALTH_COPY_FAILED] = "copy",
					       [LM_HEALTH_WRITE_FAILED] = "write",
					       [LM_HEALTH_FLUSH_FAILED] = "flush" };

	lm_target_event(&mirror->target, failure_event(mirror), "mirror leg %s failed a %s: %s; %s",
			mirror->config->legs[leg].device->word,
			actions[mirror->record.legs[leg].health], g_strerror(-error), outcome);
}

void lm_mirror_blame(struct lm_mirror *mirror, unsigned leg, enum lm_health health, int error)
{
	if (health <= mirror->record.legs[leg].health)
		return;
	mirror->record.legs[leg].health = health;
	report(mirror, leg, error, "it stays in use");
}

void lm_mirror_fail_legs(struct lm_mirror *mirror, unsigned legs, enum lm_health health,
			 const int *errors)
{
	for (unsigned i = 0; i < mirror->config->leg_count; i++) {
		if (legs >> i & 1) {
			mirror->record.legs[i] = (struct lm_leg){ LM_LEG_FAILED, health };
			mirror->record_changes++;
		}
	}
	for (unsigned i = 0; i < mirror->config->leg_count; i++)
		if (legs >> i & 1)
			report(mirror, i, errors[i], "it is left out until the table is reloaded");
}

static void give_up_log(struct lm_mirror *mirror, int error)
{
	mirror->record.has_log_failed = true;
	mirror->record_changes++;
	mirror->log_health = LM_HEALTH_WRITE_FAILED;
	lm_target_event(&mirror->target, failure_event(mirror),
			"mirror log %s failed: %s; the next load copies everything",
			mirror->config->log->word, g_strerror(-error));
}

/* The log goes first: the record may vouch for it. */
int lm_mirror_commit(void *arg)
{
	struct lm_mirror *mirror = arg;
	int r = 0;

	if (mirror->log.dev && !mirror->record.has_log_failed)
		r = lm_mirror_log_write(&mirror->log);
	if (r < 0)
		give_up_log(mirror, r);

	uint64_t changes = mirror->record_changes;
	if (mirror->saved_changes == changes)
		return 0;
	if (lm_mirror_record_save(&mirror->target, &mirror->record) < 0)
		return -EIO;
	mirror->saved_changes = changes;
	return 0;
}

int lm_mirror_secure_record(struct lm_mirror *mirror, lm_time_t deadline)
{
	if (mirror->saved_changes == mirror->record_changes)
		return 0;
	return lm_committer_commit(&mirror->committer, deadline);
}

/* What the table says of a new mirror counts once, and never against a record. */
static enum lm_mirror_start start_mode(const struct lm_mirror *mirror)
{
	bool is_new = (mirror->target.load_flags & LM_LOAD_CREATE) && !mirror->was_resumed &&
		      mirror->record.generation == 0;

	return is_new ? mirror->config->start : LM_MIRROR_ASK_LOG;
}

static int read_disk_log(struct lm_mirror *mirror, GError **error)
{
	const char *word = mirror->config->log->word;
	struct lm_mirror_record *record = &mirror->record;
	int r = lm_mirror_log_read(&mirror->log);

	if (r == -EMEDIUMTYPE)
		return lm_fail(error, EINVAL,
			       "%s holds something other than a mirror log; check the name, or "
			       "zero its first sector to have it overwritten",
			       word);
	if (r == -ENODATA && record->is_log_valid)
		return lm_fail(error, EINVAL,
			       "the mirror log %s has become blank; check the device, or reload "
			       "the table with a core log or another device",
			       word);
	/* An unreadable log leaves all dirty. Whether it has failed shows when it is written. */
	if (r < 0)
		record->is_log_valid = false;
	return 0;
}

static int load_log(struct lm_mirror *mirror, GError **error)
{
	enum lm_mirror_start start = start_mode(mirror);
	uint64_t clean_bytes = mirror->record.clean_bytes;

	if (start != LM_MIRROR_ASK_LOG)
		lm_mirror_log_reset(&mirror->log, start == LM_MIRROR_NOSYNC ? mirror->regions : 0);
	else if (mirror->log.dev)
		return read_disk_log(mirror, error);
	else
		lm_mirror_log_reset(&mirror->log,
				    clean_bytes >= mirror->target.line->length
					    ? mirror->regions
					    : clean_bytes / mirror->config->region_bytes);
	return 0;
}

/* The first region from which the log says nothing about this table's legs. */
static uint64_t end_of_trust(const struct lm_mirror *mirror)
{
	const struct lm_mirror_record *record = &mirror->record;
	bool keeps_log = mirror->config->features & LM_MIRROR_KEEP_LOG;

	if (record->generation == 0)
		return mirror->regions;
	if (!record->is_log_valid || record->region_bytes != mirror->config->region_bytes ||
	    lm_mirror_legs_in(mirror, LM_LEG_UNKNOWN))
		return 0;
	/* The disk may have been swapped for a blank one of the same name. */
	if (lm_mirror_legs_in(mirror, LM_LEG_FAILED) && !keeps_log)
		return 0;
	return record->length < mirror->target.line->length ? record->length / record->region_bytes
							    : mirror->regions;
}

static int choose_source(struct lm_mirror *mirror, GError **error)
{
	struct lm_leg *first = &mirror->record.legs[0];

	if (lm_mirror_legs_in(mirror, LM_LEG_CURRENT))
		return 0;
	if (first->state != LM_LEG_UNKNOWN)
		return lm_fail(error, EINVAL,
			       "mirror leg %s is stale, and no other is known to be current; put "
			       "the leg that holds the data first",
			       mirror->config->legs[0].device->word);
	first->state = LM_LEG_CURRENT;
	return 0;
}

/* A failed leg gets another chance wherever there is a worker to bring it up to date. */
static void admit_legs(struct lm_mirror *mirror)
{
	bool agree = lm_bits_count_set(&mirror->log.dirty) == 0;
	bool may_retry = !mirror->target.dev.read_only &&
			 !(mirror->target.load_flags & LM_LOAD_NO_BACKGROUND);

	for (unsigned i = 0; i < mirror->config->leg_count; i++) {
		struct lm_leg *leg = &mirror->record.legs[i];

		if (leg->state == LM_LEG_UNKNOWN)
			leg->state = agree ? LM_LEG_CURRENT : LM_LEG_SYNCING;
		else if (leg->state == LM_LEG_FAILED && may_retry)
			leg->state = LM_LEG_SYNCING;
	}
}

static bool is_same_record(const struct lm_mirror_record *a, const struct lm_mirror_record *b)
{
	return a->length == b->length && a->region_bytes == b->region_bytes &&
	       a->clean_bytes == b->clean_bytes && a->is_log_valid == b->is_log_valid &&
	       a->has_log_failed == b->has_log_failed &&
	       memcmp(a->legs, b->legs, sizeof(a->legs)) == 0;
}

/* From here on the record describes this table, and the log as it now is in memory. */
static void renew_record(struct lm_mirror *mirror)
{
	struct lm_mirror_record *record = &mirror->record;

	mirror->log_health = record->has_log_failed && mirror->target.dev.read_only
				     ? LM_HEALTH_WRITE_FAILED
				     : LM_HEALTH_ALIVE;
	record->length = mirror->target.line->length;
	record->region_bytes = mirror->config->region_bytes;
	record->clean_bytes = lm_mirror_clean_bytes(mirror);
	record->is_log_valid = true;
	record->has_log_failed = false;
}

uint64_t lm_mirror_clean_bytes(const struct lm_mirror *mirror)
{
	if (mirror->log.dev)
		return 0;

	uint64_t regions = lm_bits_find(&mirror->log.dirty, true, 0, mirror->regions);
	return MIN(regions * mirror->config->region_bytes, mirror->target.line->length);
}

int lm_mirror_load_state(struct lm_mirror *mirror, GError **error)
{
	struct lm_mirror_record stored;
	int r = lm_mirror_record_load(&mirror->target, &stored, error);
	if (r < 0)
		return r;

	mirror->record = stored;
	r = load_log(mirror, error);
	if (r < 0)
		return r;
	lm_mirror_log_set_dirty(&mirror->log, end_of_trust(mirror), mirror->regions);
	r = choose_source(mirror, error);
	if (r < 0)
		return r;

	admit_legs(mirror);
	renew_record(mirror);
	memcpy(mirror->unsynced.words, mirror->log.dirty.words,
	       lm_bits_word_count(mirror->regions) * sizeof(uint64_t));
	mirror->saved_changes = 0;
	mirror->record_changes = !is_same_record(&stored, &mirror->record);
	return 0;
}
