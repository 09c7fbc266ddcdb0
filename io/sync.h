/*
 * Ways for the coroutines of one loop to wait for each other. None allocates, none works across
 * loops, and none yields unless it has to wait. A wait that takes a deadline returns -ETIMEDOUT
 * there, having acquired nothing.
 */
#pragma once

#include "io/list.h"
#include "io/loop.h"

/* Sleepers, in order of arrival. Waking never yields. Wait in a loop that tests the condition. */
struct lm_waitq {
	struct lm_list sleepers;
};

void lm_waitq_init(struct lm_waitq *queue);
void lm_waitq_wait(struct lm_waitq *queue);
int lm_waitq_wait_until(struct lm_waitq *queue, lm_time_t deadline);
void lm_waitq_wake_one(struct lm_waitq *queue);
void lm_waitq_wake_all(struct lm_waitq *queue);

/*
 * lm_co_poll(), which also ends when queue is woken, and then returns 0. The queue is this
 * sleeper's alone.
 */
int lm_waitq_poll(struct lm_waitq *queue, int fd, short events, lm_time_t deadline);

/* Granted in order of arrival, so neither side starves. Used for writing alone, it is a mutex. */
struct lm_rwlock {
	struct lm_list waiters;
	unsigned readers;
	bool has_writer;
};

void lm_rwlock_init(struct lm_rwlock *lock);
void lm_read_lock(struct lm_rwlock *lock);
void lm_read_unlock(struct lm_rwlock *lock);
void lm_write_lock(struct lm_rwlock *lock);
void lm_write_unlock(struct lm_rwlock *lock);

/* Counts requests in flight, and can hold new ones back until it is opened again. */
struct lm_gate {
	unsigned inside;
	unsigned closers;
	struct lm_waitq opened, emptied;
};

void lm_gate_init(struct lm_gate *gate);
LM_MUST_CHECK int lm_gate_enter(struct lm_gate *gate, lm_time_t deadline);
void lm_gate_leave(struct lm_gate *gate);
/* Holds newcomers back at once, then yields until nobody is inside. Closings nest. */
void lm_gate_close(struct lm_gate *gate);
/* The last opening lets in all who were held back, ahead of any later closing. */
void lm_gate_open(struct lm_gate *gate);

/* Locks ranges [start, end) of any unit. Overlapping holds are granted in order of arrival. */
struct lm_range_lock {
	struct lm_list holds;
	unsigned exclusive_holds;
};

/* Lives with the caller, usually on its stack, from lock to unlock. */
struct lm_range_hold {
	uint64_t start, end;
	bool shared; /* may overlap other shared holds */
	/* private: */
	struct lm_list link;
	struct lm_waitq turn;
};

void lm_range_lock_init(struct lm_range_lock *lock);
LM_MUST_CHECK int lm_range_lock(struct lm_range_lock *lock, struct lm_range_hold *hold,
				lm_time_t deadline);
void lm_range_unlock(struct lm_range_lock *lock, struct lm_range_hold *hold);

/* Work done side by side. The first error is the group's result. */
struct lm_group {
	unsigned running, limit;
	int result;
	struct lm_waitq changed;
};

#define LM_GROUP_ARG_MAX 192

/* A limit of 0 is none. */
void lm_group_init(struct lm_group *group, unsigned limit);

/*
 * Starts fn on a private copy of *arg, of at most LM_GROUP_ARG_MAX bytes. Yields while limit
 * members are running. Where no coroutine can be had, it runs fn itself.
 */
void lm_group_spawn(struct lm_group *group, int (*fn)(void *arg), const void *arg, size_t size);

/* Yields until every member has ended. Returns the result and resets it. */
LM_MUST_CHECK int lm_group_wait(struct lm_group *group);
