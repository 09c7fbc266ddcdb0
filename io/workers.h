/* Threads that make blocking calls for a driver. Private to io/. */
#pragma once

#include <pthread.h>

#include "io/driver.h"

struct lm_workers;

/* Threads start as they are needed. The eventfd is written when there is something to collect. */
struct lm_workers *lm_workers_new(int event_fd);

/* Drops what has not started, and waits for what has. */
void lm_workers_free(struct lm_workers *workers);

void lm_workers_submit(struct lm_workers *workers, struct lm_io *io);

/* Appends what has ended to done. Takes no lock if nothing has. */
void lm_workers_collect(struct lm_workers *workers, struct lm_list *done);

/* Starts a thread that has all signals blocked, as they belong to the host program. */
LM_MUST_CHECK int lm_thread_start(pthread_t *thread, const char *name, void *(*fn)(void *arg),
				  void *arg);
