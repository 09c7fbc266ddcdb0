/* The mirror target: the same sectors on two to nine legs, with the kernel's dirty log. */
#pragma once

#include "engine/target.h"

extern const struct lm_target_type lm_mirror_type;
