/*
 * What the files of the mirror share, and the rules that they keep:
 *
 *  1. At least one leg is current: it has every acknowledged write. Only such a leg is copied from.
 *  2. Writes go to every leg that has not failed, also where the legs are out of sync. Writes and
 *     copies that overlap run one after the other, so all legs see them in one order.
 *  3. A region is durably dirty in the log before any leg is written there. It becomes clean only
 *     after a flush of every leg that followed its last write.
 *  4. Whatever makes a leg or the log unfit to be trusted is in the record before the next write or
 *     flush is acknowledged.
 *  5. Each resume starts from the record and the log alone, as if after a restart.
 */
#pragma once

#include "engine/committer.h"
#include "engine/mirror/log.h"
#include "engine/mirror/record.h"

struct lm_mirror {
	struct lm_target target;
	const struct lm_mirror_config *config;
	uint64_t regions;
	bool was_resumed;

	struct lm_mirror_record record; /* the state of the legs, as it is to be remembered */
	uint64_t record_changes, saved_changes;
	struct lm_mirror_log log;
	enum lm_health log_health;
	struct lm_committer committer; /* writes the log, and then the record */

	struct lm_bits unsynced; /* the legs that have not failed may differ here */
	struct lm_bits touched;	 /* written or copied since the log was last cleaned */
	struct lm_range_lock ranges;
	struct lm_list changes; /* of struct lm_mirror_change */

	struct {
		bool is_running, must_stop;
		bool wants_resync, wants_cleaning;
		lm_time_t last_cleaning;
		uint64_t region; /* the one that is partly copied */
		bool is_region_spoiled;
		struct lm_waitq changed;
	} worker;
};

/* A write or a copy in flight. It has its bytes to itself, and keeps its regions dirty. */
struct lm_mirror_change {
	struct lm_range_hold hold;
	uint64_t first_region, end_region;
	struct lm_list link;
};

/* state.c: the legs, the log and the record. Sets of legs have bit i for leg i. */

/* Reads the record and the log, and decides what each leg is. Writes nothing. */
LM_MUST_CHECK int lm_mirror_load_state(struct lm_mirror *mirror, GError **error);

/* For the committer. */
int lm_mirror_commit(void *arg);

/* Yields until the record, if it has changed, is durable. */
LM_MUST_CHECK int lm_mirror_secure_record(struct lm_mirror *mirror, lm_time_t deadline);

/* What the record is to say of a core log while nothing is being written. */
uint64_t lm_mirror_clean_bytes(const struct lm_mirror *mirror);

unsigned lm_mirror_legs_in(const struct lm_mirror *mirror, enum lm_leg_state state);

/* Notes an error in the status and raises an event. May yield. */
void lm_mirror_blame(struct lm_mirror *mirror, unsigned leg, enum lm_health health, int error);

/* The same for legs that are left out from now on, which they all are before it first yields. */
void lm_mirror_fail_legs(struct lm_mirror *mirror, unsigned legs, enum lm_health health,
			 const int *errors);

/* io.c: requests. */

int lm_mirror_submit(struct lm_dev *dev, const struct lm_req *req);
int lm_mirror_extent(struct lm_dev *dev, uint64_t offset, uint64_t length, struct lm_extent *out);

/* The leg of this set, which is not empty, that reads should try first. */
unsigned lm_mirror_best_leg(const struct lm_mirror *mirror, unsigned legs);

/* Tries these legs in turn, and tells which one answered. */
LM_MUST_CHECK int lm_mirror_read(struct lm_mirror *mirror, unsigned legs, const struct lm_req *req,
				 unsigned *source);

/*
 * Sends req to every working leg but those in done, which have its effect already. If a current
 * leg ends up with it, the legs that returned errors fail, with this health. Otherwise none does,
 * and the result is an error.
 */
LM_MUST_CHECK int lm_mirror_spread(struct lm_mirror *mirror, const struct lm_req *req,
				   unsigned done, enum lm_health health);

LM_MUST_CHECK int lm_mirror_flush(struct lm_mirror *mirror, lm_time_t deadline);

LM_MUST_CHECK int lm_mirror_begin_change(struct lm_mirror *mirror, struct lm_mirror_change *change,
					 uint64_t offset, uint64_t length, lm_time_t deadline);
void lm_mirror_end_change(struct lm_mirror *mirror, struct lm_mirror_change *change);

/* worker.c: resynchronisation, and cleaning the log. */

LM_MUST_CHECK int lm_mirror_start_worker(struct lm_mirror *mirror);
void lm_mirror_stop_worker(struct lm_mirror *mirror);

/* The legs may have come to differ in these regions. Never yields. */
void lm_mirror_lose_sync(struct lm_mirror *mirror, uint64_t first, uint64_t end);

/* Flushes the legs, and cleans the regions that are in sync and not touched. */
LM_MUST_CHECK int lm_mirror_clean_log(struct lm_mirror *mirror);
