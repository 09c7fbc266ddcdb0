/* Built on pthreads because GLib's locks and pools are invisible to ThreadSanitizer. */
#include "io/workers.h"

#include <signal.h>
#include <stdatomic.h>
#include <sys/eventfd.h>

#define MAX_THREADS 128

struct lm_workers {
	pthread_mutex_t mutex;
	pthread_cond_t wanted;
	struct lm_list queue, ended;
	atomic_bool has_ended;
	unsigned unfinished; /* queued or running */
	bool is_stopping;
	int event_fd;
	unsigned thread_count;
	pthread_t threads[MAX_THREADS];
};

int lm_thread_start(pthread_t *thread, const char *name, void *(*fn)(void *arg), void *arg)
{
	sigset_t all, before;
	char short_name[16];

	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	int r = -pthread_create(thread, NULL, fn, arg);
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	if (r < 0)
		return r;

	g_strlcpy(short_name, name, sizeof(short_name));
	pthread_setname_np(*thread, short_name);
	return 0;
}

static void finish_locked(struct lm_workers *workers, struct lm_io *io, int result)
{
	workers->unfinished--;
	lm_io_finish(io, result, &workers->ended);
	if (!atomic_exchange(&workers->has_ended, true))
		eventfd_write(workers->event_fd, 1);
}

static void *work(void *arg)
{
	struct lm_workers *workers = arg;

	pthread_mutex_lock(&workers->mutex);
	while (!workers->is_stopping) {
		if (lm_list_is_empty(&workers->queue)) {
			pthread_cond_wait(&workers->wanted, &workers->mutex);
			continue;
		}
		struct lm_io *io = lm_io_of(workers->queue.next);

		lm_list_remove(&io->link);
		pthread_mutex_unlock(&workers->mutex);

		bool is_late = io->start_by != LM_NO_DEADLINE && lm_system_now() >= io->start_by;
		int result = is_late ? -ETIMEDOUT : lm_io_perform(io);

		pthread_mutex_lock(&workers->mutex);
		finish_locked(workers, io, result);
	}
	pthread_mutex_unlock(&workers->mutex);
	return NULL;
}

struct lm_workers *lm_workers_new(int event_fd)
{
	struct lm_workers *workers = g_new0(struct lm_workers, 1);

	pthread_mutex_init(&workers->mutex, NULL);
	pthread_cond_init(&workers->wanted, NULL);
	lm_list_init(&workers->queue);
	lm_list_init(&workers->ended);
	workers->event_fd = event_fd;
	return workers;
}

void lm_workers_free(struct lm_workers *workers)
{
	pthread_mutex_lock(&workers->mutex);
	workers->is_stopping = true;
	pthread_cond_broadcast(&workers->wanted);
	pthread_mutex_unlock(&workers->mutex);

	for (unsigned i = 0; i < workers->thread_count; i++)
		pthread_join(workers->threads[i], NULL);
	pthread_cond_destroy(&workers->wanted);
	pthread_mutex_destroy(&workers->mutex);
	g_free(workers);
}

void lm_workers_submit(struct lm_workers *workers, struct lm_io *io)
{
	pthread_mutex_lock(&workers->mutex);
	lm_list_append(&workers->queue, &io->link);
	workers->unfinished++;

	unsigned count = workers->thread_count;

	if (workers->unfinished > count && count < MAX_THREADS &&
	    lm_thread_start(&workers->threads[count], "lunmap-worker", work, workers) == 0)
		workers->thread_count++;
	if (workers->thread_count == 0)
		finish_locked(workers, io, -ENOMEM);
	pthread_mutex_unlock(&workers->mutex);
	pthread_cond_signal(&workers->wanted);
}

void lm_workers_collect(struct lm_workers *workers, struct lm_list *done)
{
	if (!atomic_load(&workers->has_ended))
		return;
	pthread_mutex_lock(&workers->mutex);
	lm_list_splice(done, &workers->ended);
	atomic_store(&workers->has_ended, false);
	pthread_mutex_unlock(&workers->mutex);
}
