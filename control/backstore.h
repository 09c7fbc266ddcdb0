/*
 * What the TCMU handler needs from the catalogue: the device behind a cfgstring.
 *
 * A cfgstring here includes its subtype, as in "thin/tank/vm1". These calls are for plain threads.
 * They may block, and are safe to make side by side.
 */
#pragma once

#include "io/dev.h"

#define LM_SERIAL_LENGTH 32

/* Owns a state directory for as long as the daemon runs. */
struct lm_daemon;
struct lm_backstore;
struct lm_call;

/* Returns at once, and takes the directory's lock in the background. NULL is the default one. */
struct lm_daemon *lm_daemon_start(const char *state_dir);

/* Commits and closes everything. All backstores have been closed. */
void lm_daemon_stop(struct lm_daemon *daemon);

/* Syntax alone: any local user can ask, so it has no side effect and reveals nothing. */
LM_MUST_CHECK int lm_backstore_check(const char *cfgstring, GError **error);

/*
 * Finds the name, creating it if the cfgstring allows, and grows it to size where that is larger.
 * It succeeds for every name in the catalogue, even one whose device is unavailable, and also
 * while another process still owns the directory: tcmu-runner never asks twice.
 */
LM_MUST_CHECK int lm_backstore_open(struct lm_daemon *daemon, const char *cfgstring, uint64_t size,
				    struct lm_backstore **backstore, GError **error);

/* Does to the catalogue what an open would, for a client that wants the reason of a failure. */
int lm_backstore_prepare_method(struct lm_call *call, GError **error);

struct lm_backstore_disk {
	struct lm_dev *dev; /* a reference; its size and read_only follow the catalogue */
	char serial[LM_SERIAL_LENGTH + 1]; /* hex digits: unique, and the same for life */
	bool is_read_only;		   /* by its cfgstring, whatever the device allows */
};

/*
 * Activates the device. After a failure, call it again later; the serial is filled in if it is
 * known. -EAGAIN or -EBUSY while another process holds the state directory or a backing device.
 */
LM_MUST_CHECK int lm_backstore_attach(struct lm_backstore *backstore,
				      struct lm_backstore_disk *disk, GError **error);

/* Follows a new dev_size. One that is not larger has no effect, and is no error. */
LM_MUST_CHECK int lm_backstore_grow(struct lm_backstore *backstore, uint64_t size, GError **error);

/* Flushes, and destroys nothing. Drop the disk's reference first. */
void lm_backstore_close(struct lm_backstore *backstore);
