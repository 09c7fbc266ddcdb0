/*
 * Serves one TCMU ring from a loop: each command is a coroutine, and the device reads and writes
 * the ring's data area directly. It needs only memory and a descriptor, so a simulated ring will
 * do.
 */
#pragma once

#include "handler/scsi/scsi.h"

/* More commands than this are answered with TASK SET FULL. Left in the ring, they would age. */
#define LM_RING_COMMANDS_MAX 1024

/* The way to the kernel. It outlives the rings that serve it, one after the other. */
struct lm_ring_link {
	const char *name; /* for the log */
	void *map;
	size_t map_length;
	int fd; /* does not block; 4 bytes are read to clear a wake-up, and written to send one */

	bool may_poll; /* see poller.h; needs the real clock */

	/* These two are for any thread. */
	_Atomic lm_time_t patience; /* from a command's arrival to its deadline */
	atomic_bool was_used;	    /* set by every batch of commands */
};

struct lm_ring;

/* Both are called in a coroutine: of dev's loop, or of any loop if dev is NULL. */
LM_MUST_CHECK int lm_ring_start(struct lm_ring_link *link, struct lm_dev *dev,
				const struct lm_scsi_config *config, struct lm_ring **ring,
				GError **error);

/* Yields until every command it took has been answered. The rest stay for the next ring. */
void lm_ring_stop(struct lm_ring *ring);
