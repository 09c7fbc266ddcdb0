/*
 * What a mirror has its host remember, because the log has no room for it: above all, which legs
 * hold the data.
 *
 * A copy is filed under each leg, so the record is found however the table is rearranged. Of the
 * copies that a table leads to, the one of the highest generation counts. It is one line of words:
 *
 *	1 GENERATION LENGTH REGION CLEAN {core | failed | disk DEV} LEGS {DEV OFFSET STATE
 *HEALTH}...
 */
#pragma once

#include "engine/mirror/config.h"
#include "engine/target.h"

enum lm_leg_state {
	LM_LEG_CURRENT, /* has every acknowledged write, so it may be copied from */
	LM_LEG_SYNCING, /* takes writes, but lacks data where the mirror is out of sync */
	LM_LEG_FAILED,	/* takes no I/O */
	LM_LEG_UNKNOWN, /* not in the record */
};

/* The letters of the status line, from the least to the most grave. */
enum lm_health {
	LM_HEALTH_ALIVE,
	LM_HEALTH_READ_FAILED,
	LM_HEALTH_COPY_FAILED,
	LM_HEALTH_WRITE_FAILED,
	LM_HEALTH_FLUSH_FAILED,
};

#define LM_HEALTH_LETTERS "ARSDF"

struct lm_leg {
	enum lm_leg_state state;
	enum lm_health health;
};

/* A record, as it bears on one table line. */
struct lm_mirror_record {
	uint64_t generation; /* 0 if there is no record */
	uint64_t length, region_bytes;
	/* In place of a log on disk: the legs agree below this, and nothing is being written. */
	uint64_t clean_bytes;
	bool is_log_valid; /* the line's log is the one that has seen every write */
	bool has_log_failed;
	struct lm_leg legs[LM_MIRROR_MAX_LEGS]; /* in the line's order */
};

/* Both may yield. Saving moves to the next generation, and leaves out the unknown legs. */
LM_MUST_CHECK int lm_mirror_record_load(const struct lm_target *target,
					struct lm_mirror_record *record, GError **error);
LM_MUST_CHECK int lm_mirror_record_save(const struct lm_target *target,
					struct lm_mirror_record *record);

/* For struct lm_target_type: the legs that the new table leaves out go stale. */
LM_MUST_CHECK int lm_mirror_record_hand_over(struct lm_target *target,
					     const struct lm_table *successor);
