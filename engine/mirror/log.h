/*
 * The dirty log: the regions in which the legs might differ after a crash.
 *
 * On disk it is a 1 KiB header (magic, version, region count) and then a bit for each region, set
 * where the region is clean. A core log is the same with no device. Ranges are [first, end).
 */
#pragma once

#include "io/dev.h"
#include "pdata/bits.h"

struct lm_mirror_log {
	struct lm_dev *dev;    /* borrowed; NULL for a core log */
	struct lm_bits dirty;  /* what the disk is to say */
	struct lm_bits marked; /* dirty on disk, durably, so a write there need not wait */
	/* private: */
	struct lm_bits changed_pages;
	uint64_t stored_regions; /* the count in the header */
};

/* How large the device must be. */
uint64_t lm_mirror_log_bytes(uint64_t regions);

LM_MUST_CHECK int lm_mirror_log_init(struct lm_mirror_log *log, struct lm_dev *dev,
				     uint64_t regions);
void lm_mirror_log_free(struct lm_mirror_log *log);

/* Forgets what the disk says: the regions below clean_end are clean, and the others dirty. */
void lm_mirror_log_reset(struct lm_mirror_log *log, uint64_t clean_end);

/*
 * Regions that the disk does not know of are dirty. -ENODATA if it is blank, and -EMEDIUMTYPE if
 * it holds something else. After any failure all regions are dirty. May yield.
 */
LM_MUST_CHECK int lm_mirror_log_read(struct lm_mirror_log *log);

/* These two change memory alone. The first returns whether there was anything to change. */
bool lm_mirror_log_set_dirty(struct lm_mirror_log *log, uint64_t first, uint64_t end);
void lm_mirror_log_clean(struct lm_mirror_log *log, const struct lm_bits *except_a,
			 const struct lm_bits *except_b);

/* Makes all changes so far durable. Never run twice at once; may yield. */
LM_MUST_CHECK int lm_mirror_log_write(struct lm_mirror_log *log);
