/* The recovery of layers. What features use of them is in device.h. */
#pragma once

#include "control/call.h"

#define LM_PUSH_INTENT "layer.push"

LM_MUST_CHECK int lm_layer_recover_push(struct lm_call *call, const struct lm_record *device,
					const json_t *details, GError **error);
