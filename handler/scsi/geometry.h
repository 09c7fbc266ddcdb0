/* What a unit claims about itself. The pages that tell and the commands that enforce share it. */
#pragma once

#include "handler/scsi/task.h"

#define LM_COMPARE_AND_WRITE_BLOCKS_MAX 255
#define LM_UNMAP_DESCRIPTORS_MAX 256
/* A pattern has to be written out, so it may be no more work than a WRITE. */
#define LM_WRITE_SAME_MAX LM_SCSI_TRANSFER_MAX
/* The unit in which thresholds and free space are counted. */
#define LM_THRESHOLD_SET LM_MIB
#define LM_NAA_LENGTH 16

/* In logical blocks. It follows the device, whose table may be replaced at any time. */
struct lm_geometry {
	unsigned physical_exponent;
	uint32_t transfer_granularity, optimal_transfer, max_transfer;
	uint32_t max_compare_and_write;
	/* All 0 unless the unit is thin. */
	uint32_t unmap_granularity, unmap_alignment, max_unmap;
};

struct lm_geometry lm_unit_geometry(const struct lm_scsi_unit *unit);

/* Whether unmapping gives space back. Where it would only write zeros, it is not offered. */
bool lm_unit_is_thin(const struct lm_scsi_unit *unit);

/* False unless the unit is thin and its device knows how much room is left. */
bool lm_unit_space(const struct lm_scsi_unit *unit, struct lm_space *space);

static inline uint32_t lm_threshold_sets(uint64_t bytes)
{
	return MIN(bytes / LM_THRESHOLD_SET, UINT32_MAX);
}

void lm_unit_naa(const struct lm_scsi_unit *unit, uint8_t naa[LM_NAA_LENGTH]);
