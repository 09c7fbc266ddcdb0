/*
 * Seeded random I/O from several coroutines, with a model of what each sector may hold.
 *
 * Requests in flight never share a sector, but freely share blocks and regions. Each write stamps
 * its sectors with their number and a version, so stale and misplaced data are both seen.
 */
#pragma once

#include "io/dev.h"

struct churn_sector {
	uint32_t started, acknowledged, durable; /* versions; 0 is the first content */
	uint32_t zeroed;			 /* the last version that was zeros, plus 1 */
};

typedef struct churn {
	uint64_t size;
	uint64_t discard_unit; /* whole ones read as zeros afterwards, and parts of one stay */
	struct churn_sector *sectors;
	unsigned failures; /* of requests */
	bool checks_reads; /* true at first, and until a request fails */
	bool discards;	   /* true at first */

	struct lm_dev *dev;
	GRand *rand;
	uint32_t version;
	unsigned requests_left;
	struct lm_range_lock busy;
	struct lm_group workers;
} churn_t;

/* Gives the RAM disk the first content, in which every third 64 KiB is a hole. */
struct churn *churn_new(struct lm_dev *disk, uint64_t discard_unit, uint32_t seed);
void churn_free(struct churn *churn);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(churn_t, churn_free)

/* The model as it is now, to verify with later. */
struct churn *churn_copy(const struct churn *churn);

void churn_start(struct churn *churn, struct lm_dev *dev, unsigned requests);
void churn_finish(struct churn *churn);

static inline bool churn_is_running(const struct churn *churn)
{
	return churn->workers.running > 0;
}

enum churn_promise {
	CHURN_ACKNOWLEDGED, /* no acknowledged write is lost */
	CHURN_DURABLE,	    /* no flushed write is lost, and any other sector is old or new */
};

void churn_verify(const struct churn *churn, struct lm_dev *dev, enum churn_promise promise);
