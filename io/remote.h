/*
 * NBD and iSCSI disks as lm_dev:
 *
 *	nbd://HOST[:PORT][/EXPORT]
 *	nbd+unix:///[EXPORT]?socket=PATH
 *	iscsi://[USER%PASSWORD@]HOST[:PORT]/TARGET/LUN[?OPTION&...]
 *
 * The iSCSI options are initiator=, and for mutual CHAP target_user= and target_password=.
 *
 * A lost connection is made again, with back-off. A request fails with -ENOTCONN once the server
 * has been silent for 20 seconds, or for LUNMAP_REMOTE_TIMEOUT in the environment. Once a write may
 * have been lost with a connection, every flush fails until the device is opened again.
 */
#pragma once

#include "io/dev.h"

enum lm_remote_flags {
	LM_REMOTE_READ_ONLY = 1 << 0,
};

/* Whether word is meant as a URL rather than a path. Opening tells whether it is a good one. */
bool lm_remote_is_url(const char *word);

/* A copy of text, such as a message or a table, with the secrets of its URLs as "***". */
char *lm_remote_redact(const char *text);

/* The same for one URL alone, whose secrets may hold blanks. */
char *lm_remote_redact_url(const char *url);

/*
 * Connects, and opens the disk on loop. From any thread; may yield. Fails with -EROFS if it is
 * wanted writable and is not. No error holds a secret.
 */
LM_MUST_CHECK int lm_remote_open(struct lm_loop *loop, const char *url, unsigned flags,
				 struct lm_dev **dev, GError **error);
