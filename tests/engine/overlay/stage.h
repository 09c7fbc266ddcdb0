/* A rig with one mapped device, on disks that its tables call meta, data and source. */
#pragma once

#include "../rig.h"
#include "churn.h"
#include "pdata/check.h"

/* Small, so that it fills. */
#define STAGE_LOG_BYTES 4096

typedef struct stage {
	struct lm_rig *rig;
	struct lm_dev *meta, *data, *source;
	struct lm_mapped *mapped;
	struct lm_dev *dev;
	struct lm_target *target; /* valid until the next load */
} stage_t;

struct stage *stage_new(uint64_t meta_size, uint64_t size, uint32_t seed);
void stage_free(struct stage *stage);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(stage_t, stage_free)

int stage_try_load(struct stage *stage, const char *table, unsigned flags, GError **error);
void stage_load(struct stage *stage, const char *table, unsigned flags);
void stage_unload(struct stage *stage);

int stage_message(struct stage *stage, const char *text);

/*
 * Kills the process at the nth I/O from now, or when the churn ends if that is sooner. Returns the
 * model as it was at that instant.
 */
struct churn *stage_kill_at(struct stage *stage, struct churn *churn, unsigned nth,
			    bool *was_early);

/* The requests so far that modify the metadata or the data. */
uint64_t stage_writes(struct stage *stage);

/* pattern has the wildcards * and ?, and is for the status line after the target's name. */
void stage_assert_status(struct stage *stage, const char *pattern);

/* The table must fail to load, with an error that holds text and without a write. */
void stage_assert_refused(struct stage *stage, const char *table, unsigned flags, const char *text);

typedef int stage_checker(struct lm_dev *metadata, struct lm_findings *findings, GError **error);
void stage_assert_clean(struct stage *stage, stage_checker *check);

/* Changes a field of the superblock, and mends the checksum. */
void stage_patch_super(struct lm_dev *meta, const struct lm_block_type *type, unsigned offset,
		       uint32_t value);

/* A request that has no data. */
int stage_submit(struct stage *stage, enum lm_op op, unsigned flags, uint64_t offset,
		 uint64_t length, lm_time_t deadline);
