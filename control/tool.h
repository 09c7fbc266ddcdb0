/* Running other programs. These calls block the thread. */
#pragma once

#include "io/base.h"

/* Fails with the package to install if the program is missing. */
LM_MUST_CHECK int lm_tool_need(const char *program, const char *package, GError **error);

/*
 * Runs it with the words, which end in NULL, and no input. output, unless NULL, receives what it
 * printed. A failure carries the end of its complaint.
 */
LM_MUST_CHECK int lm_tool_run(const char *program, const char *package, const char *const *words,
			      char **output, GError **error);
