#include "engine/committer.h"

/* On the stack of whoever waits. */
struct waiter {
	struct lm_list link;
	struct lm_waitq served;
	bool is_served;
	int result;
};

void lm_committer_init(struct lm_committer *committer, int (*commit)(void *arg), void *arg)
{
	*committer = (struct lm_committer){ .commit = commit, .arg = arg };
	lm_list_init(&committer->waiters);
	lm_waitq_init(&committer->wanted);
	lm_waitq_init(&committer->idle);
}

static void run_round(struct lm_committer *committer)
{
	struct lm_list round;

	/* The new head takes the old one's place, and with it every waiter. */
	lm_list_append(&committer->waiters, &round);
	lm_list_remove(&committer->waiters);
	committer->due = LM_NO_DEADLINE;

	lm_time_t began = lm_now();
	int result = committer->commit(committer->arg);

	lm_latency_add(&committer->times, lm_now() - began);
	lm_list_for_each_safe(link, &round) {
		struct waiter *waiter = lm_container_of(link, struct waiter, link);

		lm_list_remove(link);
		waiter->result = result;
		waiter->is_served = true;
		lm_waitq_wake_one(&waiter->served);
	}
}

/* Lives only while there is work, so that an idle target has no coroutine and no timer. */
static void run(void *arg)
{
	struct lm_committer *committer = arg;

	for (;;) {
		if (!lm_list_is_empty(&committer->waiters) || lm_deadline_passed(committer->due))
			run_round(committer);
		else if (committer->due != LM_NO_DEADLINE)
			lm_waitq_wait_until(&committer->wanted, committer->due);
		else
			break;
		lm_waitq_wake_all(&committer->idle);
	}
	committer->is_running = false;
	lm_waitq_wake_all(&committer->idle);
}

static void start(struct lm_committer *committer)
{
	if (committer->is_running)
		return;
	committer->is_running = true;
	if (lm_co_spawn(run, committer) < 0)
		lm_loop_post(lm_loop_current(), run, committer);
}

int lm_committer_commit(struct lm_committer *committer, lm_time_t deadline)
{
	struct waiter waiter = { .result = -ETIMEDOUT };
	int r = 0;

	lm_waitq_init(&waiter.served);
	lm_list_append(&committer->waiters, &waiter.link);
	start(committer);
	lm_waitq_wake_one(&committer->wanted);
	while (!waiter.is_served && r == 0)
		r = lm_waitq_wait_until(&waiter.served, deadline);
	lm_list_remove(&waiter.link);
	return waiter.result;
}

void lm_committer_schedule(struct lm_committer *committer)
{
	if (committer->due != LM_NO_DEADLINE)
		return;
	committer->due = lm_now() + LM_COMMIT_PERIOD;
	start(committer);
}

void lm_committer_hurry(struct lm_committer *committer)
{
	committer->due = lm_now();
	start(committer);
	lm_waitq_wake_one(&committer->wanted);
}

void lm_committer_stop(struct lm_committer *committer)
{
	/* A commit that is running may schedule another. */
	while (committer->is_running) {
		committer->due = LM_NO_DEADLINE;
		lm_waitq_wake_one(&committer->wanted);
		lm_waitq_wait(&committer->idle);
	}
}
