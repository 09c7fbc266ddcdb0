/*
 * The table of exceptions in memory: an ordered map from origin chunks to store chunks.
 *
 * It is a sorted directory of small sorted arrays, each allocated to fit. So an exception costs
 * little more than its 16 bytes, growth never copies the whole table, and one search finds the
 * length of a gap, however long. No call yields.
 */
#pragma once

#include "io/base.h"

struct lm_exception {
	uint64_t old_chunk, new_chunk;
};

struct lm_exceptions {
	uint64_t count;
	/* private: */
	GArray *leaves;
};

/* Origin chunks that are either consecutive in the store, or all absent from it. */
struct lm_run {
	uint64_t old_chunk, new_chunk, count;
	bool is_stored;
};

void lm_exceptions_init(struct lm_exceptions *table);
void lm_exceptions_clear(struct lm_exceptions *table);

/* Adds an exception, or replaces the one that old_chunk has. */
void lm_exceptions_set(struct lm_exceptions *table, struct lm_exception exception);

/* Does nothing if there is none. */
void lm_exceptions_remove(struct lm_exceptions *table, uint64_t old_chunk);

/* The run that starts at old_chunk, of between 1 and max_count chunks. */
struct lm_run lm_exceptions_find(const struct lm_exceptions *table, uint64_t old_chunk,
				 uint64_t max_count);

uint64_t lm_exceptions_memory(const struct lm_exceptions *table);
