/*
 * Questions to devices that may never answer. Each is asked on a thread of its own, so whoever
 * waits can give up. While one is unanswered it is not asked again: later askers share it.
 */
#pragma once

#include "control/owner.h"

struct lm_probe;

struct lm_question {
	const struct lm_record *record;
	bool activates; /* otherwise a device that is not running is unavailable */
	/* Optional: runs on the probe's thread, and adds to the answer. */
	void (*ask)(struct lm_call *call, const struct lm_record *record, struct lm_mapped *mapped,
		    const json_t *details, json_t *answer);
	json_t *details; /* optional */
};

/* The caller does not wait for it, and hands it to lm_probe_finish(). */
struct lm_probe *lm_probe_start(struct lm_call *call, const struct lm_question *question);

/*
 * Waits until the probe is patience old, and returns a new object. If the device is not well, that
 * has a "state" of "unavailable", perhaps with an "error", or of "stalled".
 */
json_t *lm_probe_finish(struct lm_probe *probe, lm_time_t patience);
