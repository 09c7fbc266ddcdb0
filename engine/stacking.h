/* What a device can say of itself when it is made of parts of others. */
#pragma once

#include "engine/args.h"

/* "DEV OFFSET" in a table: the rest of a device from some point on. */
struct lm_slice {
	struct lm_table_dev *device;
	uint64_t offset; /* in bytes */
};

struct lm_slice lm_slice_parse(struct lm_args *args, const char *what, unsigned roles);
void lm_slice_format(const struct lm_slice *slice, GString *out);

/* The device's limits, counted from the start of the slice. */
struct lm_limits lm_slice_limits(const struct lm_slice *slice);

/* The limits of a device once its byte `from` has come to lie at `to`. */
struct lm_limits lm_limits_move(struct lm_limits limits, uint64_t from, uint64_t to);

/* Limits that suit both. Where their unmap units share no grid, any sector may be worth a try. */
struct lm_limits lm_limits_combine(struct lm_limits a, struct lm_limits b);

/*
 * Folds the space of dev, of which at most length bytes are in use here, into *sum, which starts
 * zeroed. The store with the least room stands for all. Returns whether dev told of its space.
 */
bool lm_space_add(struct lm_space *sum, struct lm_dev *dev, uint64_t length);
