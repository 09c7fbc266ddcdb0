/*
 * The clone target: a writable device with the content of a read-only source, which it copies
 * ("hydrates") to a destination region by region.
 *
 * Every call that takes a clone runs in a coroutine on its loop, and may yield: reach it through
 * lm_mapped_with_target() and lm_clone_of(). It raises LM_EVENT_DONE once the destination is
 * durably whole, and LM_EVENT_MODE when copying pauses for errors or goes on again.
 */
#pragma once

#include "engine/stats.h"
#include "engine/target.h"
#include "pdata/check.h"

#define LM_CLONE_MIN_REGION (4 * LM_KIB)
#define LM_CLONE_MAX_REGION LM_GIB
#define LM_CLONE_MAX_REGIONS (UINT64_C(1) << 31)

extern const struct lm_target_type lm_clone_type;

struct lm_clone;

struct lm_clone *lm_clone_of(struct lm_target *clone_target);

enum lm_clone_setting {
	LM_CLONE_HYDRATION,  /* 0 or 1: whether to copy in the background */
	LM_CLONE_THRESHOLD,  /* divided by the batch size, the copies in flight; 0 stops them */
	LM_CLONE_BATCH_SIZE, /* regions in a copy; small regions are joined regardless */
	LM_CLONE_RATE,	     /* bytes of data a second in the background; 0 for no limit */
	LM_CLONE_HYDRATE_ON_READ, /* 0 or 1: whether to keep what is read from the source */
	LM_CLONE_SETTINGS,
};

/* The host remembers it, until a table is loaded that has another value for it than this one. */
LM_MUST_CHECK int lm_clone_set(struct lm_clone *clone, enum lm_clone_setting setting,
			       uint64_t value, GError **error);

/* The fact that lm_clone_set() leaves with the host, for a host that knows it from the start. */
char *lm_clone_fact_key(uint64_t line_start, enum lm_clone_setting setting);
char *lm_clone_fact_value(uint64_t value, uint64_t value_in_table);

enum lm_clone_mode {
	LM_CLONE_WRITABLE,
	LM_CLONE_READ_ONLY, /* a commit failed: until the next resume, no region is hydrated */
	LM_CLONE_FAILED,
};

#define LM_CLONE_REASON_MAX 160

struct lm_clone_info {
	enum lm_clone_mode mode;
	bool has_lost_writes; /* it has failed, and stays so until lm_clone_accept_loss() */
	bool is_done;	      /* the destination can be used alone */
	uint64_t region_bytes;
	uint64_t regions, hydrated_regions, hydrating_regions;
	uint64_t metadata_blocks, used_metadata_blocks; /* of 4 KiB */
	uint64_t bitmap_bytes;				/* in memory */
	uint64_t settings[LM_CLONE_SETTINGS];
	uint64_t bytes_per_second;		/* of recent progress; 0 if unknown */
	char pause_reason[LM_CLONE_REASON_MAX]; /* empty unless errors have paused the copying */
	struct lm_latency commit_times;
};

void lm_clone_get_info(struct lm_clone *clone, struct lm_clone_info *info);

/* Lets a clone that has lost writes work again from its next resume. It must not be suspended. */
void lm_clone_accept_loss(struct lm_clone *clone);

/* Ends a pause or a back-off now, with a clean slate. */
void lm_clone_retry(struct lm_clone *clone);

/*
 * Yields until the clone is done, copying meanwhile even under LM_LOAD_NO_BACKGROUND. Sets no error
 * for -ETIMEDOUT at the deadline, or for -EAGAIN while the target is suspended. Any other failure
 * says why the copying has stopped.
 */
LM_MUST_CHECK int lm_clone_wait(struct lm_clone *clone, lm_time_t deadline, GError **error);

/* A size for the metadata device that is enough in every state. */
uint64_t lm_clone_metadata_bytes(uint64_t size, uint64_t region_bytes);

/*
 * Checks metadata that nothing is changing, counting every reference. Runs in a coroutine of any
 * loop. Returns 0 when the check ran, whatever it found.
 */
LM_MUST_CHECK int lm_clone_check(struct lm_dev *metadata, struct lm_findings *findings,
				 GError **error);

/* The same for a running clone. Commits wait meanwhile, and behind them the hydrating of regions.
 */
LM_MUST_CHECK int lm_clone_check_running(struct lm_clone *clone, struct lm_findings *findings,
					 GError **error);
