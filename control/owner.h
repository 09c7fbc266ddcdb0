/*
 * The inside of the process that owns a state directory. Features have no need of this.
 *
 * Three kinds of lock, always taken in this order: names (lm_call_lock), which may be held across
 * I/O; the catalogue's; and the mutex here, which is held for moments only.
 */
#pragma once

#include "control/feature.h"

#define LM_CATALOGUE_FILE "catalogue.db"
#define LM_SOCKET_FILE "control.sock"

struct lm_server;

struct lm_control {
	char *state_dir;
	int lock_fd; /* -1 where there is no catalogue, and so nothing to own */
	bool is_lasting;
	struct lm_catalogue *catalogue;
	int64_t last_stale_intent; /* those up to here were left by an earlier owner */
	struct lm_server *server;
	GThreadPool *event_logger, *reactors, *starters, *probers;

	/* A command's owner only looks, until the first call that may change something. */
	_Atomic bool is_looking;
	_Atomic bool is_stopping;

	GMutex mutex; /* for all that follows */
	GCond changed;
	unsigned running_calls, queued_jobs;
	bool is_turning_writable;
	uint64_t logged_events;
	GHashTable *locks;    /* name -> the struct lm_call that holds it */
	GHashTable *actives;  /* id -> struct lm_active */
	GHashTable *hosts;    /* id of a whole device -> its host */
	GHashTable *backings; /* inode or URL -> the shared handle */
	GHashTable *probes;   /* those not yet answered; see probe.h */
	GPtrArray *handles;   /* of struct lm_handle */
	GPtrArray *loops;
};

bool lm_state_has_catalogue(const char *state_dir);

/*
 * Takes the directory, recovers what an earlier owner left, and serves the socket. flags are
 * lm_client_flags. -EWOULDBLOCK if another process has it.
 */
LM_MUST_CHECK int lm_control_open(const char *state_dir, unsigned flags,
				  struct lm_control **control, GError **error);
LM_MUST_CHECK int lm_control_close(struct lm_control *control, GError **error);

/*
 * Runs fn on the catalogue of a directory that nobody owns, without recovering or serving it. A
 * missing catalogue reads as empty. -EWOULDBLOCK, with no error, if another process has it.
 */
LM_MUST_CHECK int lm_state_peek(const char *state_dir,
				int (*fn)(struct lm_catalogue *catalogue, void *arg,
					  GError **error),
				void *arg, GError **error);

/* A call starts and ends on one thread. flags are lm_method_flags; params may be NULL. */
void lm_call_begin(struct lm_call *call, struct lm_control *control, unsigned flags,
		   json_t *params);
void lm_call_end(struct lm_call *call);

/* Begins a call that only looks, for another thread, without waiting. The owner's mutex is held. */
void lm_call_branch(struct lm_call *call, const struct lm_call *running);

/* Locks a name for a moment: pass *was_held on to the unlock, which then leaves it as it was. */
LM_MUST_CHECK int lm_call_lock_briefly(struct lm_call *call, const char *name, bool *was_held,
				       GError **error);
void lm_call_unlock(struct lm_call *call, const char *name, bool was_held);

/* Takes over a reference, and drops it when the call ends. */
struct lm_dev *lm_call_keep(struct lm_call *call, struct lm_dev *dev);

/* Forgets the devices whose making was cut short, and the parts of none. */
LM_MUST_CHECK int lm_unfinished_drop(struct lm_catalogue *catalogue, GError **error);

/* Recovers the stale intents of a device or, with NULL, those that have none. */
LM_MUST_CHECK int lm_intents_recover(struct lm_call *call, const struct lm_record *device,
				     GError **error);

/* Logs and clears a failure that there is nobody to return to. Does nothing if there is none. */
void lm_log_failure(const char *subject, GError **error);

/* Loops, files and disks (backing.c) */

/* The call's loop. One that has none yet gets the least busy. */
LM_MUST_CHECK int lm_call_loop(struct lm_call *call, struct lm_loop **loop, GError **error);

/*
 * A reference to the shared handle of a path or a URL. It is read-only if the device is and, unless
 * must_write, also if another process is reading the device.
 */
LM_MUST_CHECK int lm_backing_get(struct lm_call *call, const char *word, bool must_write,
				 struct lm_dev **dev, GError **error);

/* Closes the handles that nobody refers to. */
void lm_backings_close_unused(struct lm_control *control);

/* Files that lunmap made (files.c) */

/* Notes a file that has just been made. */
LM_MUST_CHECK int lm_files_enter(struct lm_control *control, const char *path, bool is_disposable,
				 GError **error);

/*
 * After the state directory has moved, the tables follow the files that moved with it. A copy of a
 * directory that is still there leaves the files to the original. It never turns to its own copies
 * of them, which go stale with the first write.
 */
LM_MUST_CHECK int lm_files_follow(struct lm_control *control, GError **error);

/* Deletes a new file that no table names; otherwise it stays. With NULL, all unsettled ones. */
void lm_files_settle(struct lm_catalogue *catalogue, const char *path);

/* Deletes the disposable files that no table names any more. */
void lm_files_dispose(struct lm_catalogue *catalogue);

/* What targets get from their owner (host.c), and what becomes of their events (events.c) */

/* Shared by a device and its layers, for as long as the owner runs. */
struct lm_host *lm_host_of(struct lm_control *control, int64_t id, const char *serial);

/* Whether a process that died left uncommitted changes of this device. */
bool lm_redo_logs_exist(struct lm_control *control, const char *serial);
void lm_redo_logs_remove(struct lm_control *control, const char *serial);

void lm_events_start(struct lm_control *control);
void lm_events_raise(struct lm_control *control, int64_t id, enum lm_event kind, const char *text);

/* Activates the devices that may have background work, and does not wait for them. */
void lm_events_start_devices(struct lm_control *control);

/* Waits until every event so far has been logged and reacted to. */
void lm_events_drain(struct lm_control *control);
void lm_events_stop(struct lm_control *control);

/* The threads of probe.h. Stopping waits for every answer. */
void lm_probes_start(struct lm_control *control);
bool lm_probes_are_waiting(struct lm_control *control);
void lm_probes_stop(struct lm_control *control);
