/*
 * What the parts of the clone target share.
 *
 * Whoever writes to a region that is not hydrated holds it in `claims`, and looks at its bit only
 * then. So a copy never lands on top of a write. Reads and hydrated regions take no lock.
 */
#pragma once

#include "engine/clone/regions.h"
#include "io/scratch.h"

/* The most that a copy holds in memory, and the least that the background tries to copy at once. */
#define LM_CLONE_COPY_BYTES LM_MIB

/* For each piece of a copy that no request waits for, so that it cannot hold a suspend for ever. */
#define LM_CLONE_COPY_TIMEOUT (20 * LM_SECOND)

struct lm_clone_config {
	struct lm_table_dev *metadata, *dest, *source;
	uint64_t region_bytes;
	bool passes_discards;
	uint64_t settings[LM_CLONE_SETTINGS];
	char *optional_words; /* as they were written, each after a space */
};

/* The background copy. */
struct lm_hydrator {
	bool is_started;
	bool is_planning;	 /* the planner has not ended */
	unsigned waiters;	 /* in lm_clone_wait() */
	struct lm_waitq changed; /* anything that the planner or a waiter may be waiting for */

	uint64_t cursor; /* the next region to consider */
	unsigned copies;
	uint64_t requests_seen;
	lm_time_t rate_allows, errors_allow; /* the next copy starts after both */
	unsigned failures;		     /* in a row */
	char reason[LM_CLONE_REASON_MAX];    /* for the last of them */
	bool has_reported_pause;

	lm_time_t sample_time;
	uint64_t sample_regions, bytes_per_second;
};

struct lm_clone {
	struct lm_target target;
	const struct lm_clone_config *config;
	uint64_t settings[LM_CLONE_SETTINGS];
	bool dest_unmaps;

	struct lm_regions regions;
	struct lm_range_lock claims;
	uint64_t hydrating;	   /* regions that are being filled */
	struct lm_scratch buffers; /* of LM_CLONE_COPY_BYTES */

	/* The last extent of the source, which never changes. */
	uint64_t source_extent_offset;
	struct lm_extent source_extent;

	unsigned requests_in_flight;
	uint64_t requests; /* ever made */

	unsigned keepers; /* coroutines that hydrate what was read */
	struct lm_waitq keeper_ended;

	struct lm_hydrator hydrator;
};

/* copy.c. Errors name a device by its role, as they go into the status and a DEV may be secret. */

LM_MUST_CHECK int lm_clone_source_extent(struct lm_clone *clone, uint64_t offset, uint64_t length,
					 struct lm_extent *out, GError **error);

/* Copies bytes within regions that the caller has claimed. */
LM_MUST_CHECK int lm_clone_copy(struct lm_clone *clone, uint64_t offset, uint64_t length,
				lm_time_t deadline, GError **error);

/* Claims regions and hydrates those that need it. content, unless NULL, is the source's for all. */
LM_MUST_CHECK int lm_clone_hydrate(struct lm_clone *clone, uint64_t first, uint64_t end,
				   const uint8_t *content, GError **error);

/* requests.c */

LM_MUST_CHECK int lm_clone_submit(struct lm_clone *clone, const struct lm_req *req);
LM_MUST_CHECK int lm_clone_extent(struct lm_clone *clone, uint64_t offset, uint64_t length,
				  struct lm_extent *out);

/* Yields until nothing that reads have started is left. */
void lm_clone_drain_reads(struct lm_clone *clone);

/* hydrator.c */

LM_MUST_CHECK int lm_hydrator_start(struct lm_clone *clone, GError **error);
void lm_hydrator_stop(struct lm_clone *clone);
void lm_hydrator_settings_changed(struct lm_clone *clone);

/* Fills in the speed and the reason for a pause. */
void lm_hydrator_get_info(const struct lm_clone *clone, struct lm_clone_info *info);

/* settings.c */

/* Takes the settings from the table, and then from the host. */
void lm_clone_recall_settings(struct lm_clone *clone);

/* Has the host forget those that this table has overruled. */
LM_MUST_CHECK int lm_clone_prune_settings(struct lm_clone *clone, GError **error);
