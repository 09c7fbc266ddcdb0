/*
 * One storage object: a backstore, and the ring that serves it.
 *
 * While the device is unavailable, the ring is served from a standby loop and a thread keeps trying
 * to attach. Then it moves to the device's loop. These calls are for plain threads, and may block.
 */
#pragma once

#include "control/backstore.h"
#include "handler/tcmu/configfs.h"

/* What all LUNs of a process share. */
struct lm_lun_host {
	struct lm_daemon *daemon;
	struct lm_loop *standby;
	struct lm_watcher *watcher;
	lm_time_t started;
};

struct lm_lun_spec {
	const char *cfgstring;
	const char *folder; /* in configfs */
	uint64_t size;
	uint32_t block_size, hw_max_sectors;
	void *map;
	size_t map_length;
	int fd;
	/* Told each size that the kernel has been given. From another thread; must not wait. */
	void (*resized)(void *arg, uint64_t size);
	void *arg;
};

struct lm_lun;

LM_MUST_CHECK int lm_lun_open(struct lm_lun_host *host, const struct lm_lun_spec *spec,
			      struct lm_lun **lun, GError **error);

/* Takes over the ring, which nobody else reads from now on. */
void lm_lun_serve(struct lm_lun *lun);

/* Follow a write to an attribute. A cfgstring can only be set to what it is. */
LM_MUST_CHECK int lm_lun_set_size(struct lm_lun *lun, uint64_t size, GError **error);
LM_MUST_CHECK int lm_lun_set_cfgstring(struct lm_lun *lun, const char *cfgstring, GError **error);

/* Waits for the commands in flight. Afterwards the mapping is not touched. */
void lm_lun_close(struct lm_lun *lun);
