#include "io/sync.h"

#include <stdalign.h>
#include <string.h>

#include "io/park.h"

void lm_waitq_init(struct lm_waitq *queue)
{
	lm_list_init(&queue->sleepers);
}

void lm_waitq_wait(struct lm_waitq *queue)
{
	lm_co_park(&queue->sleepers, LM_NO_DEADLINE);
}

int lm_waitq_wait_until(struct lm_waitq *queue, lm_time_t deadline)
{
	return lm_co_park(&queue->sleepers, deadline);
}

void lm_waitq_wake_one(struct lm_waitq *queue)
{
	lm_co_unpark_first(&queue->sleepers);
}

void lm_waitq_wake_all(struct lm_waitq *queue)
{
	while (!lm_list_is_empty(&queue->sleepers))
		lm_waitq_wake_one(queue);
}

struct lock_waiter {
	struct lm_list link;
	bool is_writer;
	struct lm_waitq granted;
};

void lm_rwlock_init(struct lm_rwlock *lock)
{
	*lock = (struct lm_rwlock){ 0 };
	lm_list_init(&lock->waiters);
}

static bool try_lock(struct lm_rwlock *lock, bool is_writer)
{
	if (lock->has_writer || (is_writer && lock->readers > 0))
		return false;
	if (is_writer)
		lock->has_writer = true;
	else
		lock->readers++;
	return true;
}

static void take_lock(struct lm_rwlock *lock, bool is_writer)
{
	if (lm_list_is_empty(&lock->waiters) && try_lock(lock, is_writer))
		return;

	struct lock_waiter waiter = { .is_writer = is_writer };

	lm_waitq_init(&waiter.granted);
	lm_list_append(&lock->waiters, &waiter.link);
	lm_waitq_wait(&waiter.granted);
}

/* A waiter wakes up holding the lock, so nobody can slip in before it runs. */
static void hand_over(struct lm_rwlock *lock)
{
	lm_list_for_each_safe(link, &lock->waiters) {
		struct lock_waiter *waiter = lm_container_of(link, struct lock_waiter, link);

		if (!try_lock(lock, waiter->is_writer))
			return;
		lm_list_remove(link);
		lm_waitq_wake_one(&waiter->granted);
	}
}

void lm_read_lock(struct lm_rwlock *lock)
{
	take_lock(lock, false);
}

void lm_read_unlock(struct lm_rwlock *lock)
{
	g_assert(lock->readers > 0);
	lock->readers--;
	hand_over(lock);
}

void lm_write_lock(struct lm_rwlock *lock)
{
	take_lock(lock, true);
}

void lm_write_unlock(struct lm_rwlock *lock)
{
	g_assert(lock->has_writer);
	lock->has_writer = false;
	hand_over(lock);
}

void lm_gate_init(struct lm_gate *gate)
{
	*gate = (struct lm_gate){ 0 };
	lm_waitq_init(&gate->opened);
	lm_waitq_init(&gate->emptied);
}

int lm_gate_enter(struct lm_gate *gate, lm_time_t deadline)
{
	if (gate->closers > 0)
		return lm_waitq_wait_until(&gate->opened, deadline); /* the opener counts us in */
	gate->inside++;
	return 0;
}

void lm_gate_leave(struct lm_gate *gate)
{
	g_assert(gate->inside > 0);
	if (--gate->inside == 0)
		lm_waitq_wake_all(&gate->emptied);
}

void lm_gate_close(struct lm_gate *gate)
{
	gate->closers++;
	while (gate->inside > 0)
		lm_waitq_wait(&gate->emptied);
}

void lm_gate_open(struct lm_gate *gate)
{
	g_assert(gate->closers > 0);
	if (--gate->closers > 0)
		return;
	for (; !lm_list_is_empty(&gate->opened.sleepers); gate->inside++)
		lm_waitq_wake_one(&gate->opened);
}

void lm_range_lock_init(struct lm_range_lock *lock)
{
	lm_list_init(&lock->holds);
	lock->exclusive_holds = 0;
}

/* The nearest, so that a queue for one range forms a chain and each unlock wakes one waiter. */
static struct lm_range_hold *earlier_conflict(struct lm_range_lock *lock,
					      const struct lm_range_hold *hold)
{
	if (lock->exclusive_holds == 0)
		return NULL;
	for (struct lm_list *link = hold->link.prev; link != &lock->holds; link = link->prev) {
		struct lm_range_hold *other = lm_container_of(link, struct lm_range_hold, link);

		if (other->start < hold->end && hold->start < other->end &&
		    !(other->shared && hold->shared))
			return other;
	}
	return NULL;
}

int lm_range_lock(struct lm_range_lock *lock, struct lm_range_hold *hold, lm_time_t deadline)
{
	lm_waitq_init(&hold->turn);
	lm_list_append(&lock->holds, &hold->link);
	lock->exclusive_holds += !hold->shared;

	for (struct lm_range_hold *other; (other = earlier_conflict(lock, hold));) {
		if (lm_waitq_wait_until(&other->turn, deadline) < 0) {
			lm_range_unlock(lock, hold);
			return -ETIMEDOUT;
		}
	}
	return 0;
}

void lm_range_unlock(struct lm_range_lock *lock, struct lm_range_hold *hold)
{
	lock->exclusive_holds -= !hold->shared;
	lm_list_remove(&hold->link);
	lm_waitq_wake_all(&hold->turn);
}

struct member {
	struct lm_group *group;
	int (*fn)(void *arg);
	alignas(16) char arg[LM_GROUP_ARG_MAX];
};

G_STATIC_ASSERT(sizeof(struct member) <= LM_CO_SCRATCH_BYTES);

void lm_group_init(struct lm_group *group, unsigned limit)
{
	*group = (struct lm_group){ .limit = limit > 0 ? limit : UINT_MAX };
	lm_waitq_init(&group->changed);
}

static void run_member(void *arg)
{
	struct member *member = arg;
	struct lm_group *group = member->group;
	int r = member->fn(member->arg);

	if (r < 0 && group->result == 0)
		group->result = r;
	group->running--;
	lm_waitq_wake_all(&group->changed);
}

void lm_group_spawn(struct lm_group *group, int (*fn)(void *arg), const void *arg, size_t size)
{
	struct member own;

	g_assert(size <= LM_GROUP_ARG_MAX);
	while (group->running >= group->limit)
		lm_waitq_wait(&group->changed);
	group->running++;

	struct member *member = lm_co_spawn_with_scratch(run_member);

	if (!member)
		member = &own;
	member->group = group;
	member->fn = fn;
	if (size > 0)
		memcpy(member->arg, arg, size);
	if (member == &own)
		run_member(member);
}

int lm_group_wait(struct lm_group *group)
{
	while (group->running > 0)
		lm_waitq_wait(&group->changed);

	int r = group->result;

	group->result = 0;
	return r;
}
