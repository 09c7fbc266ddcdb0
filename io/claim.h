/* Keeping other users, the kernel among them, off a file or disk. Private to io/. */
#pragma once

#include <sys/stat.h>

#include "io/base.h"

/*
 * Opens path and claims it for as long as the descriptor, which it returns, is in use. Blocks.
 *
 * The I/O that a killed process left in flight keeps its claim alive. Waiting for that is what
 * stops an old write from landing on top of a new one after a restart.
 */
LM_MUST_CHECK int lm_claim_open(const char *path, bool read_only, struct stat *status,
				GError **error);

/* The first line of a file in /proc or /sys, or NULL. */
char *lm_read_line(const char *format, ...) G_GNUC_PRINTF(1, 2);
