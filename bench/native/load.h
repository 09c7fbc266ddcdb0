/* An initiator that keeps a simulated TCMU ring full, with the real handler on the other side. */
#pragma once

#include "io/dev.h"

struct bench_load {
	bool writes, is_random;
	unsigned bytes, depth;
	/* It ends at the first of these that is set. */
	double seconds;
	uint64_t count;
	const bool *is_over;
};

struct bench_result {
	uint64_t commands;
	double iops, p99_seconds;
};

/* The kernel's side runs on dev's loop too, so its cost counts against the handler. */
struct bench_result bench_run_load(struct lm_dev *dev, const struct bench_load *load);
