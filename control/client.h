/*
 * The way into a state directory: join its owner through the control socket, or become the owner.
 * These calls are for plain threads, and are safe to make side by side.
 */
#pragma once

#include "control/catalogue.h"
#include "io/dev.h"

enum lm_client_flags {
	/* Make the catalogue if there is none. Otherwise a missing one reads as empty. */
	LM_CLIENT_CREATE = 1 << 0,
	/* As the owner, be a lasting one: activate every device and run background work. */
	LM_CLIENT_LASTING = 1 << 1,
	/* Never become the owner: fail at once with -EAGAIN, and no error, if none can be joined.
	 */
	LM_CLIENT_JOIN = 1 << 2,
};

struct lm_client;

/* The directory given, else $LUNMAP_STATE, else /var/lib/lunmap; as an absolute path. */
char *lm_state_dir(const char *given);

/* state_dir may be NULL. Starts threads, so do not fork afterwards. */
LM_MUST_CHECK int lm_client_open(const char *state_dir, unsigned flags, struct lm_client **client,
				 GError **error);

/*
 * All its devices have been closed. An owner commits and closes everything, and the error is that
 * of doing so; unless it is a lasting one, it first waits until those who joined it are done.
 */
LM_MUST_CHECK int lm_client_close(struct lm_client *client, GError **error);

typedef void lm_progress_fn(void *arg, const char *what, uint64_t done, uint64_t total);
void lm_client_on_progress(struct lm_client *client, lm_progress_fn *fn, void *arg);

/*
 * Calls a method. params, an object or NULL, is taken over; result may be NULL. "dm.ls" gives
 * {"devices": [{"name", "kind", "size", "read_only", ...}]}.
 */
LM_MUST_CHECK int lm_client_call(struct lm_client *client, const char *method, json_t *params,
				 json_t **result, GError **error);

/*
 * Opens a device by name: directly in the owner, else through a passed descriptor. user, such as
 * "an NBD client", is told to whoever finds the device busy. A device that may be read but not
 * written fails with -EROFS or -EBUSY when it is opened for writing.
 */
LM_MUST_CHECK int lm_client_open_device(struct lm_client *client, const char *name, bool writable,
					const char *user, struct lm_dev **dev, GError **error);

/* Opens, for reading, the absolute path of a file or disk that one of the owner's tables has. */
LM_MUST_CHECK int lm_client_open_backing(struct lm_client *client, const char *path,
					 const char *user, struct lm_dev **dev, GError **error);

/* Gives back the reference from one of those two. Does not flush. */
void lm_client_close_device(struct lm_client *client, struct lm_dev *dev);
