/*
 * Aligned buffers of one size, for one loop. The C library gives large ones back to the kernel as
 * they are freed, and each then costs a page fault for every page.
 */
#pragma once

#include "io/base.h"

struct lm_scratch {
	size_t bytes;
	/* private: */
	void *spare; /* each holds the address of the next */
	size_t spare_bytes;
};

/* Not cleared. */
void *lm_scratch_take(struct lm_scratch *scratch);
void lm_scratch_give(struct lm_scratch *scratch, void *buffer);

/* Frees the spare buffers. */
void lm_scratch_clear(struct lm_scratch *scratch);
