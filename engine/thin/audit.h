/*
 * For repairs: what a pool's metadata holds, as far as it can be read. These calls are for metadata
 * that no pool has open, and run in a coroutine of any loop.
 */
#pragma once

#include "engine/thin/pool.h"

struct lm_audited_volume {
	uint32_t id;
	bool is_deleted;   /* it only waits for its space to be freed */
	uint64_t mappings; /* as its details say */
	uint64_t readable_mappings;
	uint64_t uncommitted_changes; /* see lm_thin_audit_log() */
};

/* Start it zeroed. After a failure it tells of an empty pool whose roots are lost. */
typedef struct lm_thin_audit {
	struct lm_findings findings;
	GArray *damage;	      /* of struct lm_thin_damage */
	GTree *volumes;	      /* id to struct lm_audited_volume, for those with details */
	bool has_roots;	      /* the superblock and both trees of volumes are whole, and agree */
	uint32_t latest_time; /* of any volume or mapping */
	uint64_t used_metadata_bytes;
} lm_thin_audit_t;

/* Orders the keys of volumes. */
int lm_thin_compare_ids(const void *a, const void *b, void *unused);

void lm_thin_audit_clear(struct lm_thin_audit *audit);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(lm_thin_audit_t, lm_thin_audit_clear)

/* lm_thin_check(), which also takes stock. */
LM_MUST_CHECK int lm_thin_audit(struct lm_dev *metadata, struct lm_thin_audit *audit,
				GError **error);

/* Then counts the acknowledged changes that only the redo log holds. */
LM_MUST_CHECK int lm_thin_audit_log(struct lm_dev *metadata, const struct lm_redo_log *log,
				    struct lm_thin_audit *audit, GError **error);

/*
 * Durably makes what thin_repair wrote fit for use. It drops needs_check, corrects the totals, and
 * works out the pool's time, which version 0.9 leaves at 4294967295 if the superblock was lost.
 */
LM_MUST_CHECK int lm_thin_mend(struct lm_dev *metadata, GError **error);

/* The walk behind an audit, for audit.c. */
LM_MUST_CHECK int lm_thin_audit_view(struct lm_dev *metadata, const struct lm_view *view,
				     struct lm_thin_audit *audit);
