/* What era and clone share: each keeps metadata about another device, and ends as a linear map. */
#pragma once

#include "control/call.h"
#include "engine/mapped.h"

typedef int lm_target_job(struct lm_target *target, void *arg, GError **error);

/* lm_mapped_with_target() and lm_device_with_target(), for a job that tells why it failed. */
LM_MUST_CHECK int lm_mapped_run(struct lm_mapped *mapped, const struct lm_target_type *type,
				lm_target_job *job, void *arg, GError **error);
LM_MUST_CHECK int lm_device_run(struct lm_call *call, const char *name,
				const struct lm_target_type *type, lm_target_job *job, void *arg,
				GError **error);

/*
 * Readies a DEV for new metadata, and returns its word. It must be blank, since old metadata would
 * be believed. With no DEV, it is a file in the state directory that goes with its table.
 */
LM_MUST_CHECK int lm_metadata_prepare(struct lm_call *call, const char *prefix, const char *given,
				      uint64_t size, bool may_wipe, char **word, GError **error);

/* Refuses a DEV to be overwritten that is another DEV, or is mapped onto it. */
LM_MUST_CHECK int lm_guard_apart(struct lm_call *call, const char *overwritten, const char *kept,
				 GError **error);

/* Refuses a DEV that could change behind a new target's back: one open for writing, or mapped so.
 */
LM_MUST_CHECK int lm_guard_all_writers(struct lm_call *call, const char *word, GError **error);

/* Replaces a table of one line by a linear map of its device at this position, under live I/O. */
LM_MUST_CHECK int lm_device_make_linear(struct lm_call *call, const struct lm_record *record,
					unsigned position, GError **error);
