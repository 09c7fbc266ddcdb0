/*
 * Event loops and their coroutines.
 *
 * A loop runs coroutines on one thread, one at a time. A coroutine gives way only inside a call
 * that "may yield", so state that belongs to a loop needs no thread lock. Other threads and other
 * loops come in through lm_loop_call() and lm_loop_post(); everything else here is for the
 * running coroutine. No thread mutex is ever held across a yield.
 */
#pragma once

#include "io/base.h"

struct lm_loop;
struct lm_driver;

/* Takes over the driver (see driver.h). The loop does nothing until it is started or run. */
struct lm_loop *lm_loop_new(struct lm_driver *driver);

/* A loop on the system's driver, running on a new thread that has all signals blocked. */
LM_MUST_CHECK int lm_loop_start(const char *thread_name, struct lm_loop **loop, GError **error);

/* Runs a loop from lm_loop_new() on the calling thread until fn returns. Returns fn's result. */
int lm_loop_run(struct lm_loop *loop, int (*fn)(void *arg), void *arg);

/* Stops the thread, if any. Coroutines that have not ended are dropped without being resumed. */
void lm_loop_free(struct lm_loop *loop);

/* The loop of the running coroutine, or NULL outside one. */
struct lm_loop *lm_loop_current(void);

/*
 * Runs fn in a coroutine of loop and returns its result. From any thread: a plain thread blocks,
 * a coroutine of another loop yields, and one of this loop simply calls fn.
 */
int lm_loop_call(struct lm_loop *loop, int (*fn)(void *arg), void *arg);

/* Starts fn in a coroutine of loop without waiting for it. From any thread; never yields. */
void lm_loop_post(struct lm_loop *loop, void (*fn)(void *arg), void *arg);

/*
 * Starts fn in a pooled coroutine of the current loop. It first runs once the caller has yielded.
 * Never yields. Returns -ENOMEM if there is no stack for it.
 */
LM_MUST_CHECK int lm_co_spawn(void (*fn)(void *arg), void *arg);

/* Lets ready coroutines and completed I/O go first. Long computations call it now and then. */
void lm_co_yield(void);

void lm_co_sleep(lm_time_t duration);

/*
 * Yields until fd has one of the poll(2) events. Returns those it has, -ETIMEDOUT at the deadline,
 * or another negative errno.
 */
int lm_co_poll(int fd, short events, lm_time_t deadline);

/* Runs a call that blocks on a helper thread, and yields until it has returned. */
int lm_co_offload(int (*fn)(void *arg), void *arg);

/* The current loop's clock. Outside a coroutine, the system's. */
lm_time_t lm_now(void);

static inline bool lm_deadline_passed(lm_time_t deadline)
{
	return deadline != LM_NO_DEADLINE && lm_now() >= deadline;
}
