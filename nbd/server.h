/*
 * lunmap's own NBD server. A client has a thread for its handshake, which then sleeps: requests are
 * read and answered on the device's loop, with no change of thread.
 */
#pragma once

#include "nbd/exports.h"

struct lm_nbd_config {
	const char *state_dir;
	const char *socket;	 /* the path of a Unix socket, or NULL for: */
	const char *host, *port; /* all the addresses of that name */
	bool is_read_only;
	int stop_fd; /* becomes readable when it is time to stop */
};

/*
 * Listens, joins or owns the state directory, and serves until it is stopped. Requests under way
 * are then answered. The error is that of starting, or of the last commit.
 */
LM_MUST_CHECK int lm_nbd_serve(const struct lm_nbd_config *config, GError **error);
