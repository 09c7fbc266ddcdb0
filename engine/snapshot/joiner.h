/*
 * Joins adjacent writes that are made at the same moment into one. Chunks enter a store in order,
 * wherever they lie in the origin, so scattered first writes become one long write to the store.
 */
#pragma once

#include "io/dev.h"

/* For one device, and one loop. */
struct lm_joiner {
	struct lm_list open;
};

void lm_joiner_init(struct lm_joiner *joiner);

/*
 * lm_dev_submit(), but that a plain write first lets the ready coroutines run. Writes that are
 * joined share their result and the latest of their deadlines, which are close together.
 */
LM_MUST_CHECK int lm_joiner_submit(struct lm_joiner *joiner, struct lm_dev *dev,
				   const struct lm_req *req);
