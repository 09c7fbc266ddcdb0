/* The targets that keep no state. */
#pragma once

#include "engine/target.h"

extern const struct lm_target_type lm_linear_type;
extern const struct lm_target_type lm_zero_type;
extern const struct lm_target_type lm_error_type;
