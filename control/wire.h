/* JSON messages on a Unix stream socket, one to a line, each with at most one descriptor. */
#pragma once

#include <sys/un.h>

#include "control/catalogue.h"

#define LM_PROTOCOL_VERSION 1

/* Room for the largest table, escaped. */
#define LM_MAX_REQUEST_BYTES (16 * LM_MIB)

struct lm_wire {
	int fd;
	int passed_fd; /* the last that came, for the reader to take; or -1 */
	size_t max_bytes;
	GString *unread;
};

/* Takes over fd. */
void lm_wire_init(struct lm_wire *wire, int fd, size_t max_bytes);
void lm_wire_clear(struct lm_wire *wire);

/* Takes over message. passed_fd, unless it is -1, goes with it and stays the caller's. */
LM_MUST_CHECK int lm_wire_send(struct lm_wire *wire, json_t *message, int passed_fd);

/* -ECONNRESET at the end, -EMSGSIZE for too long a line; after -EBADMSG one can read on. */
LM_MUST_CHECK int lm_wire_receive(struct lm_wire *wire, json_t **message);

/* Runs bind() or connect() on the control socket, however long the directory's path is. */
LM_MUST_CHECK int lm_wire_reach(int fd, const char *state_dir, bool is_server);
