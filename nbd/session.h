/* One client's connection, in the NBD protocol's two phases. fd stays the caller's to close. */
#pragma once

#include "nbd/exports.h"

/* The number by which this server knows base:allocation. */
#define LM_NBD_ALLOCATION_CONTEXT 1

struct lm_nbd_session {
	int fd;
	struct lm_exports *exports;
	bool is_read_only; /* whatever the export */

	/* What was agreed: */
	struct lm_export *export; /* for the caller to close */
	bool has_structured_replies, has_block_status;
};

/* Blocks the thread. Returns false, with no export, if the client went away or made no sense. */
bool lm_nbd_negotiate(struct lm_nbd_session *session);

/*
 * Serves requests on the device's own loop. Blocks the thread until the client's input has ended,
 * or made no sense, and every request has ended.
 */
void lm_nbd_transmit(struct lm_nbd_session *session);
