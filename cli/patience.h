/* Time limits for the commands that must answer even when the daemon or a disk does not. */
#pragma once

#include "cli/command.h"

/*
 * Runs fn on another thread, and returns whether it ended in time. If it did not, it runs on until
 * the process exits, and so arg must never be touched or freed.
 */
LM_MUST_CHECK bool lm_run_within(unsigned seconds, void (*fn)(void *arg), void *arg);

/* The result of the method "metrics", for which each device gets this long. */
LM_MUST_CHECK int lm_cli_scrape(struct lm_invocation *invocation, unsigned seconds, bool activates,
				json_t **result, GError **error);

/* Reads --timeout. */
LM_MUST_CHECK int lm_cli_timeout(struct lm_invocation *invocation, unsigned *seconds,
				 GError **error);

#define LM_TIMEOUT_ARG                                                                            \
	{                                                                                         \
		"--timeout", LM_ARG_NUMBER, "SECONDS", "how long to wait for a device; else 5", 0 \
	}
