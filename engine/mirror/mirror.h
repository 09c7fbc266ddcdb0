/* The mirror target: the same sectors on two to nine legs, with the kernel's dirty log. */
#pragma once

#include "engine/stats.h"
#include "engine/target.h"

extern const struct lm_target_type lm_mirror_type;

struct lm_mirror_info {
	unsigned legs, failed_legs; /* a leg that has failed is left out */
	uint64_t regions, synced_regions;
	struct lm_latency commit_times;
};

/* Runs on the mirror's loop: reach it through lm_mapped_with_target(). */
void lm_mirror_get_info(struct lm_target *target, struct lm_mirror_info *info);
