/* A connection to a remote disk, and what a protocol does for it. Private to io/. */
#pragma once

#include "io/dev.h"

struct lm_link;

/* What the server said about the disk. */
struct lm_link_facts {
	uint64_t size;
	uint32_t identity; /* a hash of its names, or 0 */
	bool read_only;
	bool can_write_fua;
	uint32_t block; /* every command is aligned to it; a power of two, and at least a sector */
	uint64_t max_transfer, max_zero, max_discard; /* in bytes; 0 where the command is missing */
	struct lm_limits limits;
};

/*
 * Calls that may yield do so only in lm_link_wait(). Commands fail as devices do, or with
 * -ENOTCONN if the connection is to be given up, -EAGAIN to be sent again, and -ENOTSUP.
 */
struct lm_protocol {
	/* Sets link->handle and link->facts. May also offload. The error does not name the URL. */
	int (*connect)(struct lm_link *link, GError **error);
	/* Returns the socket, or -1 if it has gone, and the poll(2) events to wait for. */
	int (*watch)(struct lm_link *link, short *events);
	int (*service)(struct lm_link *link, short events);
	/* Frees the handle. Afterwards the library touches no command and no buffer. */
	void (*close)(struct lm_link *link);

	/* The range is aligned and within the limits. data stands in for req->buf. */
	int (*submit)(struct lm_link *link, const struct lm_req *req, void *data);
	/* out->length may be any number of bytes above 0. */
	int (*extent)(struct lm_link *link, uint64_t offset, uint64_t length,
		      struct lm_extent *out);
};

extern const struct lm_protocol lm_nbd_protocol, lm_iscsi_protocol;

struct lm_link {
	const struct lm_protocol *protocol;
	char *url;
	uint32_t session_id; /* random, and the same for each connection */
	lm_time_t timeout;
	void *handle; /* NULL while it is closed */
	struct lm_link_facts facts;

	bool is_up, is_stopping;
	uint64_t closings;
	lm_time_t last_answer;
	struct lm_list exchanges; /* unanswered, oldest first */
	short watched_events;
	struct lm_waitq pump;
};

/* A command that the library has been given. It lives on the stack of the coroutine that waits. */
struct lm_exchange {
	struct lm_link *link;
	struct lm_list list;
	lm_time_t sent;
	bool is_answered;
	int result;
	struct lm_waitq answered;
};

void lm_link_init(struct lm_link *link, const struct lm_protocol *protocol, const char *url,
		  lm_time_t timeout);
LM_MUST_CHECK int lm_link_connect(struct lm_link *link, GError **error);

/* Waits for the socket once, and serves it. -ETIMEDOUT at the deadline, -ENOTCONN if it broke. */
int lm_link_pump(struct lm_link *link, lm_time_t deadline);

/* When the server, if it stays silent, will have kept a command for too long. */
lm_time_t lm_link_stalls_at(const struct lm_link *link);

/* Fails every exchange with -ENOTCONN. Harmless when closed. Never yields. */
void lm_link_close(struct lm_link *link);

void lm_exchange_begin(struct lm_exchange *exchange, struct lm_link *link);
/* For the library's callbacks, and for a command that it refused. Only the first result counts. */
void lm_exchange_end(struct lm_exchange *exchange, int result);
/* Returns its result. Until the link is up nobody else pumps it, so this does. */
LM_MUST_CHECK int lm_link_wait(struct lm_exchange *exchange);

/* The parts of an iSCSI URL. Those that it lacks are NULL. */
struct lm_iscsi_url {
	char *portal, *target, *initiator;
	char *user, *password, *target_user, *target_password;
	int lun;
};

LM_MUST_CHECK int lm_iscsi_url_parse(const char *url, struct lm_iscsi_url *parts, GError **error);
void lm_iscsi_url_clear(struct lm_iscsi_url *parts);
