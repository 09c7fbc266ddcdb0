/*
 * Keeps a storage object's attributes and its LUN in step, from one thread for all objects.
 *
 * The kernel announces no change of cmd_time_out, and learns of no resize that lunmap made itself.
 * A dev_size left too large would be saved, and would grow the device again at the next boot.
 *
 * While an object is being removed, configfs may block until its close callback has returned. So no
 * call here waits for configfs, except lm_watch_new().
 */
#pragma once

#include "handler/tcmu/ring.h"

struct lm_watcher;
struct lm_watch;

struct lm_watcher *lm_watcher_start(void);
void lm_watcher_stop(struct lm_watcher *watcher);

/* The folder of the storage object behind a UIO device such as "uio3", to g_free(); or NULL. */
char *lm_configfs_folder(const char *uio_name, GError **error);

/* Sets link->patience now, and again whenever the link has been in use. */
LM_MUST_CHECK int lm_watch_new(struct lm_watcher *watcher, const char *folder,
			       struct lm_ring_link *link, struct lm_watch **watch, GError **error);

/*
 * From now on dev_size follows dev, which stays valid until the watch is freed. resized is called
 * on the watcher's thread with each new size, and must not wait.
 */
void lm_watch_follow(struct lm_watch *watch, const struct lm_dev *dev,
		     void (*resized)(void *arg, uint64_t size), void *arg);

/* Someone is writing dev_size: look at it again once the kernel has stored the value. */
void lm_watch_recheck(struct lm_watch *watch);

/* Afterwards neither the link nor the device is touched. */
void lm_watch_free(struct lm_watch *watch);
