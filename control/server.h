/* JSON-RPC 2.0 on the control socket, with a thread for each connection. */
#pragma once

#include "control/active.h"

struct lm_server;

LM_MUST_CHECK int lm_server_start(struct lm_control *control, struct lm_server **server,
				  GError **error);

/* A command's owner waits until every client has left. A lasting one sends them away. */
void lm_server_stop(struct lm_server *server);

/* A connection for the owner's own use. Returns its descriptor, or a negative errno. */
int lm_server_connect(struct lm_server *server);

/* The rest is for the thread of the connection. */

bool lm_connection_is_closed(const struct lm_connection *connection);

/* Takes over params. */
void lm_connection_notify(struct lm_connection *connection, const char *method, json_t *params);

/*
 * Serves dev on a descriptor that goes out with the reply, until the channel is closed or the
 * connection ends. Takes over the handle and the reference, even on failure.
 */
LM_MUST_CHECK int lm_connection_open_channel(struct lm_connection *connection,
					     struct lm_handle *handle, struct lm_dev *dev,
					     uint64_t *channel, GError **error);
void lm_connection_close_channel(struct lm_connection *connection, uint64_t number);
