/* What the check and repair commands share. */
#pragma once

#include "control/feature.h"
#include "engine/thin/pool.h"

/* Checks a pool that can be activated, alongside its I/O. damage may be NULL. */
LM_MUST_CHECK int lm_check_running_pool(struct lm_call *call, const char *name,
					struct lm_findings *findings, GArray *damage,
					GError **error);

/* An object with "errors", "leaks", "warnings" and the lines as "findings". */
json_t *lm_findings_describe(const struct lm_findings *findings);
