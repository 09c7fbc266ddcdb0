/* striped STRIPES CHUNK DEV OFFSET...: chunks dealt to the devices in turn. */
#pragma once

#include "engine/target.h"

extern const struct lm_target_type lm_striped_type;
