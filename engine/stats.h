/*
 * Counters for monitoring. Only the loop that owns them counts, so counting is a plain load and a
 * plain store. Any thread may read them, and so need not wait for a loop that is busy or stuck.
 */
#pragma once

#include "io/dev.h"

typedef _Atomic uint64_t lm_counter_t;

static inline uint64_t lm_counter_read(const lm_counter_t *counter)
{
	return atomic_load_explicit(counter, memory_order_relaxed);
}

static inline void lm_counter_add(lm_counter_t *counter, uint64_t amount)
{
	atomic_store_explicit(counter, lm_counter_read(counter) + amount, memory_order_relaxed);
}

#define LM_LATENCY_BUCKETS 12

/* The longest duration that belongs in each bucket, ascending. The last takes all the rest. */
static const lm_time_t LM_LATENCY_BOUNDS[LM_LATENCY_BUCKETS] = {
	100 * LM_MICROSECOND, 300 * LM_MICROSECOND, LM_MILLISECOND,
	3 * LM_MILLISECOND,   10 * LM_MILLISECOND,  30 * LM_MILLISECOND,
	100 * LM_MILLISECOND, 300 * LM_MILLISECOND, LM_SECOND,
	3 * LM_SECOND,	      10 * LM_SECOND,	    UINT64_MAX,
};

struct lm_latency {
	lm_counter_t counts[LM_LATENCY_BUCKETS];
	lm_counter_t total_time;
};

static inline void lm_latency_add(struct lm_latency *latency, lm_time_t duration)
{
	unsigned bucket = 0;

	while (duration > LM_LATENCY_BOUNDS[bucket])
		bucket++;
	lm_counter_add(&latency->counts[bucket], 1);
	lm_counter_add(&latency->total_time, duration);
}

struct lm_op_stats {
	struct lm_latency latency; /* of all requests that have ended */
	lm_counter_t bytes;	   /* of those that succeeded */
	lm_counter_t errors;
};

struct lm_io_stats {
	lm_counter_t in_flight;
	struct lm_op_stats ops[LM_ZERO + 1]; /* by enum lm_op */
};

/* Returns the time to pass to the end. It is the loop's, which costs no reading of a clock. */
static inline lm_time_t lm_io_stats_begin(struct lm_io_stats *stats)
{
	lm_counter_add(&stats->in_flight, 1);
	return lm_now();
}

static inline void lm_io_stats_end(struct lm_io_stats *stats, const struct lm_req *req,
				   lm_time_t start, int result)
{
	struct lm_op_stats *op = &stats->ops[req->op];

	lm_counter_add(&stats->in_flight, (uint64_t)-1);
	lm_latency_add(&op->latency, lm_now() - start);
	if (G_LIKELY(result == 0))
		lm_counter_add(&op->bytes, req->length);
	else
		lm_counter_add(&op->errors, 1);
}
