/*
 * A turn of the loop runs the ready coroutines, then visits the driver once: to submit all that
 * they queued, to sleep if nothing is left to do, and to collect what has ended. Then it reads the
 * clock, fires timers and opens the inbox.
 */
#include "io/loop.h"

#include <semaphore.h>
#include <stdalign.h>
#include <stdatomic.h>

#include "io/fiber.h"
#include "io/park.h"
#include "io/timers.h"
#include "io/workers.h"

#define MAX_SWITCHES_PER_TURN 512 /* so that coroutines waking each other cannot starve I/O */
#define MAX_IDLE_COROUTINES 1024

struct coroutine {
	struct lm_list link; /* among the ready, the idle or some sleepers */
	struct lm_fiber fiber;
	struct lm_loop *loop;
	struct lm_timer timer;
	bool has_timed_out;
	void (*fn)(void *arg);
	void *arg;
	struct lm_list all_link;
	alignas(16) char scratch[LM_CO_SCRATCH_BYTES];
};

/* From another thread: start fn, or else wake the sleeper. */
struct message {
	struct lm_list link;
	void (*fn)(void *arg);
	void *arg;
	struct lm_list *sleeper;
	bool is_allocated;
};

struct lm_loop {
	struct lm_driver *driver;
	lm_time_t now;
	struct lm_fiber scheduler;
	struct coroutine *running;
	struct lm_list ready, yielded, idle, all;
	unsigned idle_count, count;
	struct lm_timers timers;
	struct lm_list unstarted; /* messages for which there was no stack */

	pthread_mutex_t inbox_mutex;
	struct lm_list inbox;
	atomic_bool has_mail, is_asleep;

	bool has_thread;
	pthread_t thread;
	bool is_stopping;
};

static _Thread_local struct lm_loop *thread_loop;

struct lm_loop *lm_loop_current(void)
{
	struct lm_loop *loop = thread_loop;

	return loop && loop->running ? loop : NULL;
}

lm_time_t lm_now(void)
{
	return thread_loop ? thread_loop->now : lm_system_now();
}

static struct coroutine *first_of(struct lm_list *list)
{
	return lm_container_of(list->next, struct coroutine, link);
}

static void make_ready(struct coroutine *co)
{
	lm_timer_cancel(&co->loop->timers, &co->timer);
	lm_list_remove(&co->link);
	lm_list_append(&co->loop->ready, &co->link);
}

static void suspend_on(struct coroutine *co, struct lm_list *position)
{
	lm_list_append(position, &co->link);
	lm_fiber_switch(&co->fiber, &co->loop->scheduler);
}

static void coroutine_main(void *arg)
{
	struct coroutine *co = arg;

	for (;;) {
		co->fn(co->arg);
		co->loop->idle_count++;
		/* At the front, so that the next to be used has a warm stack. */
		suspend_on(co, co->loop->idle.next);
	}
}

static struct coroutine *coroutine_new(struct lm_loop *loop)
{
	struct coroutine *co = g_new0(struct coroutine, 1);

	if (lm_fiber_init(&co->fiber, coroutine_main, co) < 0) {
		g_free(co);
		return NULL;
	}
	co->loop = loop;
	lm_list_init(&co->link);
	lm_list_append(&loop->all, &co->all_link);
	lm_timers_reserve(&loop->timers, ++loop->count);
	return co;
}

static void coroutine_free(struct coroutine *co)
{
	co->loop->count--;
	lm_list_remove(&co->all_link);
	lm_fiber_clear(&co->fiber);
	g_free(co);
}

static struct coroutine *spawn(struct lm_loop *loop, void (*fn)(void *arg), void *arg)
{
	struct coroutine *co;

	if (loop->idle_count > 0) {
		loop->idle_count--;
		co = first_of(&loop->idle);
	} else {
		co = coroutine_new(loop);
		if (!co)
			return NULL;
	}
	co->fn = fn;
	co->arg = arg;
	make_ready(co);
	return co;
}

int lm_co_spawn(void (*fn)(void *arg), void *arg)
{
	return spawn(thread_loop, fn, arg) ? 0 : -ENOMEM;
}

void *lm_co_spawn_with_scratch(void (*fn)(void *scratch))
{
	struct coroutine *co = spawn(thread_loop, fn, NULL);
	if (!co)
		return NULL;
	co->arg = co->scratch;
	return co->scratch;
}

int lm_co_park(struct lm_list *sleepers, lm_time_t deadline)
{
	struct lm_loop *loop = thread_loop;
	struct coroutine *co = loop->running;

	if (deadline != LM_NO_DEADLINE) {
		if (deadline <= loop->now)
			return -ETIMEDOUT;
		lm_timer_set(&loop->timers, &co->timer, deadline);
	}
	co->has_timed_out = false;
	suspend_on(co, sleepers);
	return co->has_timed_out ? -ETIMEDOUT : 0;
}

void lm_co_unpark_first(struct lm_list *sleepers)
{
	if (!lm_list_is_empty(sleepers))
		make_ready(first_of(sleepers));
}

void lm_co_yield(void)
{
	suspend_on(thread_loop->running, &thread_loop->yielded);
}

void lm_co_sleep(lm_time_t duration)
{
	struct lm_list alone;

	lm_list_init(&alone);
	if (duration == 0)
		lm_co_yield();
	else
		lm_co_park(&alone, lm_now() + MIN(duration, UINT64_MAX - lm_now()));
}

static void submit(struct lm_driver *driver, struct lm_io *io, struct lm_list *sleepers)
{
	io->is_done = false;
	io->sleepers = sleepers;
	driver->ops->submit(driver, io);
}

int lm_co_io(struct lm_io *io)
{
	struct lm_list alone;

	lm_list_init(&alone);
	submit(thread_loop->driver, io, &alone);
	lm_co_park(&alone, LM_NO_DEADLINE);
	io->sleepers = NULL;
	return io->result;
}

int lm_co_offload(int (*fn)(void *arg), void *arg)
{
	return lm_co_io(&(struct lm_io){ .kind = LM_IO_CALL, .fn = fn, .arg = arg });
}

int lm_waitq_poll(struct lm_waitq *queue, int fd, short events, lm_time_t deadline)
{
	struct lm_driver *driver = thread_loop->driver;
	struct lm_io io = { .kind = LM_IO_POLL, .fd = fd, .flags = events };

	if (fd < 0)
		return -EBADF;
	submit(driver, &io, &queue->sleepers);

	int r = lm_co_park(&queue->sleepers, deadline);

	if (!io.is_done)
		driver->ops->cancel(driver, &io);
	while (!io.is_done)
		lm_co_park(&queue->sleepers, LM_NO_DEADLINE);
	return io.result == -ECANCELED ? r : io.result;
}

int lm_co_poll(int fd, short events, lm_time_t deadline)
{
	struct lm_waitq alone;
	int r;

	lm_waitq_init(&alone);
	do
		r = lm_waitq_poll(&alone, fd, events, deadline);
	while (r == 0);
	return r;
}

/* Wakes the loop under the mutex, as the message may be what lets its owner free it. */
static void send_message(struct lm_loop *loop, struct message *message)
{
	pthread_mutex_lock(&loop->inbox_mutex);
	lm_list_append(&loop->inbox, &message->link);
	atomic_store(&loop->has_mail, true);
	if (atomic_exchange(&loop->is_asleep, false))
		loop->driver->ops->wake(loop->driver);
	pthread_mutex_unlock(&loop->inbox_mutex);
}

static void open_inbox(struct lm_loop *loop)
{
	if (atomic_load(&loop->has_mail)) {
		pthread_mutex_lock(&loop->inbox_mutex);
		lm_list_splice(&loop->unstarted, &loop->inbox);
		atomic_store(&loop->has_mail, false);
		pthread_mutex_unlock(&loop->inbox_mutex);
	}

	bool has_stacks = true;

	lm_list_for_each_safe(link, &loop->unstarted) {
		struct message *message = lm_container_of(link, struct message, link);

		if (message->sleeper) {
			lm_co_unpark_first(message->sleeper);
		} else if (!has_stacks || !spawn(loop, message->fn, message->arg)) {
			has_stacks = false;
			continue;
		}
		lm_list_remove(link);
		if (message->is_allocated)
			g_free(message);
	}
}

void lm_loop_post(struct lm_loop *loop, void (*fn)(void *arg), void *arg)
{
	if (loop == thread_loop && lm_list_is_empty(&loop->unstarted) && spawn(loop, fn, arg))
		return;

	struct message *message = g_new(struct message, 1);

	*message = (struct message){ .fn = fn, .arg = arg, .is_allocated = true };
	send_message(loop, message);
}

struct call {
	struct message message; /* the request, and then the reply */
	int (*fn)(void *arg);
	void *arg;
	int result;
	struct lm_loop *caller; /* NULL for a plain thread */
	struct lm_list sleeper;
	sem_t returned;
};

static void answer_call(void *arg)
{
	struct call *call = arg;

	call->result = call->fn(call->arg);
	if (!call->caller) {
		sem_post(&call->returned);
		return;
	}
	call->message.sleeper = &call->sleeper;
	send_message(call->caller, &call->message);
}

int lm_loop_call(struct lm_loop *loop, int (*fn)(void *arg), void *arg)
{
	struct lm_loop *caller = lm_loop_current();
	if (caller == loop)
		return fn(arg);

	struct call call = { .message = { .fn = answer_call, .arg = &call },
			     .fn = fn,
			     .arg = arg,
			     .caller = caller };

	if (caller) {
		lm_list_init(&call.sleeper);
		send_message(loop, &call.message);
		lm_co_park(&call.sleeper, LM_NO_DEADLINE);
	} else {
		sem_init(&call.returned, 0, 0);
		send_message(loop, &call.message);
		while (sem_wait(&call.returned) < 0)
			continue;
		sem_destroy(&call.returned);
	}
	return call.result;
}

static void run_ready(struct lm_loop *loop)
{
	for (unsigned i = 0; i < MAX_SWITCHES_PER_TURN && !lm_list_is_empty(&loop->ready); i++) {
		loop->running = first_of(&loop->ready);
		lm_list_remove(&loop->running->link);
		lm_fiber_switch(&loop->scheduler, &loop->running->fiber);
	}
	loop->running = NULL;

	for (; loop->idle_count > MAX_IDLE_COROUTINES; loop->idle_count--) {
		struct coroutine *coldest =
			lm_container_of(loop->idle.prev, struct coroutine, link);

		lm_list_remove(&coldest->link);
		coroutine_free(coldest);
	}
}

static lm_time_t time_to_sleep(struct lm_loop *loop)
{
	if (!lm_list_is_empty(&loop->ready) || !lm_list_is_empty(&loop->yielded))
		return 0;

	/* In this order, either we see a sender's mail or the sender sees us asleep. */
	atomic_store(&loop->is_asleep, true);
	if (atomic_load(&loop->has_mail))
		return 0;

	struct lm_timer *timer = lm_timers_first(&loop->timers);
	lm_time_t timeout = timer ? timer->due - loop->now : LM_WAIT_FOREVER;

	return lm_list_is_empty(&loop->unstarted) ? timeout : MIN(timeout, LM_MILLISECOND);
}

static void collect_events(struct lm_loop *loop)
{
	struct lm_list done;

	lm_list_init(&done);
	loop->driver->ops->wait(loop->driver, time_to_sleep(loop), &done);
	atomic_store_explicit(&loop->is_asleep, false, memory_order_relaxed);
	loop->now = loop->driver->ops->now(loop->driver);

	lm_list_for_each(link, &done) {
		lm_io_of(link)->is_done = true;
		lm_co_unpark_first(lm_io_of(link)->sleepers);
	}
	for (struct lm_timer *timer;
	     (timer = lm_timers_first(&loop->timers)) && timer->due <= loop->now;) {
		struct coroutine *co = lm_container_of(timer, struct coroutine, timer);

		co->has_timed_out = true;
		make_ready(co);
	}
	open_inbox(loop);
	lm_list_splice(&loop->ready, &loop->yielded);
}

static void *run_until_stopped(void *arg)
{
	struct lm_loop *loop = arg;
	struct lm_loop *outer = thread_loop;

	thread_loop = loop;
	lm_fiber_init_current(&loop->scheduler);
	for (loop->is_stopping = false; !loop->is_stopping; run_ready(loop))
		collect_events(loop);
	thread_loop = outer;
	return NULL;
}

static void stop(void *arg G_GNUC_UNUSED)
{
	thread_loop->is_stopping = true;
}

static void call_and_stop(void *arg)
{
	struct call *call = arg;

	call->result = call->fn(call->arg);
	stop(NULL);
}

int lm_loop_run(struct lm_loop *loop, int (*fn)(void *arg), void *arg)
{
	struct call call = { .message = { .fn = call_and_stop, .arg = &call },
			     .fn = fn,
			     .arg = arg };

	send_message(loop, &call.message);
	run_until_stopped(loop);
	return call.result;
}

struct lm_loop *lm_loop_new(struct lm_driver *driver)
{
	struct lm_loop *loop = g_new0(struct lm_loop, 1);

	loop->driver = driver;
	loop->now = driver->ops->now(driver);
	lm_list_init(&loop->ready);
	lm_list_init(&loop->yielded);
	lm_list_init(&loop->idle);
	lm_list_init(&loop->all);
	lm_list_init(&loop->unstarted);
	lm_list_init(&loop->inbox);
	pthread_mutex_init(&loop->inbox_mutex, NULL);
	return loop;
}

int lm_loop_start(const char *thread_name, struct lm_loop **loop, GError **error)
{
	struct lm_driver *driver;
	int r = lm_driver_new(&driver, error);
	if (r < 0)
		return r;

	struct lm_loop *started = lm_loop_new(driver);

	r = lm_thread_start(&started->thread, thread_name, run_until_stopped, started);
	if (r < 0) {
		lm_loop_free(started);
		return lm_fail_errno(error, r, "cannot start a thread");
	}
	started->has_thread = true;
	*loop = started;
	return 0;
}

void lm_loop_free(struct lm_loop *loop)
{
	if (!loop)
		return;
	if (loop->has_thread) {
		lm_loop_post(loop, stop, NULL);
		pthread_join(loop->thread, NULL);
	}
	/* Before the stacks, on which I/O under way keeps its buffers. */
	loop->driver->ops->destroy(loop->driver);

	lm_list_splice(&loop->unstarted, &loop->inbox);
	lm_list_for_each_safe(link, &loop->unstarted) {
		struct message *message = lm_container_of(link, struct message, link);

		if (message->is_allocated)
			g_free(message);
	}
	lm_list_for_each_safe(link, &loop->all)
		coroutine_free(lm_container_of(link, struct coroutine, all_link));
	lm_timers_clear(&loop->timers);
	pthread_mutex_destroy(&loop->inbox_mutex);
	g_free(loop);
}
