/* Replacing a table, for those inside the framework who have a plan already. */
#pragma once

#include "control/plan.h"

/* The record is locked. The plan is stored as pending, loaded, and then stored as live. */
LM_MUST_CHECK int lm_device_load_plan(struct lm_call *call, const struct lm_record *record,
				      struct lm_plan *plan, unsigned flags, GError **error);
