/*
 * Shows ThreadSanitizer the synchronisation inside GLib, which is built on futexes and atomics that
 * it cannot see. The linker sends our calls of those functions through these wrappers.
 *
 * Each tells of just the ordering that the call really gives, so a race on data
 * that a GLib lock should have guarded is still found.
 */
#include <glib.h>
#include <liburing.h>
#include <sanitizer/tsan_interface.h>

/* scripts/race-check has the linker wrap each name that is declared here. */
#define WRAPPED(name) __typeof__(name) __real_##name, __wrap_##name

WRAPPED(g_mutex_lock);
WRAPPED(g_mutex_unlock);
WRAPPED(g_cond_wait);
WRAPPED(g_cond_wait_until);
WRAPPED(g_thread_pool_new);
WRAPPED(g_thread_pool_push);
WRAPPED(g_thread_pool_free);
WRAPPED(g_atomic_ref_count_dec);
WRAPPED(g_atomic_rc_box_release_full);
WRAPPED(io_uring_queue_init_params);
WRAPPED(io_uring_queue_exit);

void __wrap_g_mutex_lock(GMutex *mutex)
{
	__real_g_mutex_lock(mutex);
	__tsan_acquire(mutex);
}

void __wrap_g_mutex_unlock(GMutex *mutex)
{
	__tsan_release(mutex);
	__real_g_mutex_unlock(mutex);
}

void __wrap_g_cond_wait(GCond *cond, GMutex *mutex)
{
	__tsan_release(mutex);
	__real_g_cond_wait(cond, mutex);
	__tsan_acquire(mutex);
}

gboolean __wrap_g_cond_wait_until(GCond *cond, GMutex *mutex, gint64 end_time)
{
	__tsan_release(mutex);
	gboolean is_signalled = __real_g_cond_wait_until(cond, mutex, end_time);
	__tsan_acquire(mutex);
	return is_signalled;
}

/* A job comes after its push, and the end of a pool after all its jobs. */
struct pool {
	GFunc run;
	void *arg;
};

struct job {
	void *data;
};

static void run_job(void *arg, void *pool_arg)
{
	struct pool *pool = pool_arg;
	struct job *job = arg;

	__tsan_acquire(job);
	pool->run(job->data, pool->arg);
	g_free(job);
	__tsan_release(pool);
}

GThreadPool *__wrap_g_thread_pool_new(GFunc run, void *arg, int max_threads, gboolean is_exclusive,
				      GError **error)
{
	struct pool *pool = g_memdup2(&(struct pool){ run, arg }, sizeof(*pool));

	return __real_g_thread_pool_new(run_job, pool, max_threads, is_exclusive, error);
}

gboolean __wrap_g_thread_pool_push(GThreadPool *pool, void *data, GError **error)
{
	struct job *job = g_memdup2(&(struct job){ data }, sizeof(*job));

	__tsan_release(job);
	return __real_g_thread_pool_push(pool, job, error);
}

void __wrap_g_thread_pool_free(GThreadPool *threads, gboolean is_immediate, gboolean waits)
{
	struct pool *pool = threads->user_data;

	__real_g_thread_pool_free(threads, is_immediate, waits);
	if (!waits)
		return;
	__tsan_acquire(pool);
	g_free(pool);
}

/* Whoever drops the last reference comes after all who dropped one before. */
gboolean __wrap_g_atomic_ref_count_dec(gatomicrefcount *count)
{
	__tsan_release(count);
	gboolean is_last = __real_g_atomic_ref_count_dec(count);
	if (is_last)
		__tsan_acquire(count);
	return is_last;
}

static _Thread_local GDestroyNotify clear_box;

static void acquire_and_clear(void *box)
{
	__tsan_acquire(box);
	clear_box(box);
}

void __wrap_g_atomic_rc_box_release_full(void *box, GDestroyNotify clear)
{
	clear_box = clear;
	__tsan_release(box);
	__real_g_atomic_rc_box_release_full(box, acquire_and_clear);
}

/* liburing maps rings by raw system calls, so a new one at a freed address would seem the same. */
static char freed_rings;

int __wrap_io_uring_queue_init_params(unsigned entries, struct io_uring *ring,
				      struct io_uring_params *params)
{
	int r = __real_io_uring_queue_init_params(entries, ring, params);

	__tsan_acquire(&freed_rings);
	return r;
}

void __wrap_io_uring_queue_exit(struct io_uring *ring)
{
	__tsan_release(&freed_rings);
	__real_io_uring_queue_exit(ring);
}
