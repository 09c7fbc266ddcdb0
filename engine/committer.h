/*
 * Group commit. One coroutine runs a target's commits, so everyone who is waiting shares one, and
 * a request that gives up at its deadline never leaves a commit half done.
 */
#pragma once

#include "engine/stats.h"
#include "io/sync.h"

#define LM_COMMIT_PERIOD LM_SECOND

struct lm_committer {
	struct lm_latency times; /* of its commits */
	/* private: */
	int (*commit)(void *arg);
	void *arg;
	struct lm_list waiters; /* for a round that has not begun */
	lm_time_t due;
	bool is_running;
	struct lm_waitq wanted, idle;
};

/* commit makes all changes so far durable, and may yield. It is never run twice at once. */
void lm_committer_init(struct lm_committer *committer, int (*commit)(void *arg), void *arg);

/* Yields until a commit that began after this call has ended, and returns its result. */
LM_MUST_CHECK int lm_committer_commit(struct lm_committer *committer, lm_time_t deadline);

/* Something has changed: commit within LM_COMMIT_PERIOD. Never yields. */
void lm_committer_schedule(struct lm_committer *committer);

/* Starts a commit as soon as the one under way, if any, has ended. Never yields. */
void lm_committer_hurry(struct lm_committer *committer);

/* Calls off a scheduled commit and yields until none runs. It can be used again afterwards. */
void lm_committer_stop(struct lm_committer *committer);
