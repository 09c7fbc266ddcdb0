/* What each kind of target tells about itself, for the metrics. */
#pragma once

#include "control/probe.h"

/*
 * Sets question->ask, if the record's table is one line of a target that has something to tell.
 * The answer then has an object "pool", "snapshot", "era", "clone" or "mirror".
 *
 * For a pool, details maps names to thin ids, and "mapped" in the answer maps them to bytes.
 */
void lm_readings_choose(struct lm_question *question);

/* {"count", "seconds", "buckets"}; each bucket counts what lies above the bound before it. */
json_t *lm_latency_describe(const struct lm_latency *latency);
