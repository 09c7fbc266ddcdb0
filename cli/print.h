/* Results and progress, for people. */
#pragma once

#include "cli/command.h"

void lm_print_result(const struct lm_invocation *invocation, const json_t *result);

/* One line on standard error. error may be NULL; so may help_title, the command to point to. */
void lm_print_failure(int r, const GError *error, const char *help_title);

/* One object on standard output: "error", beside the members of result unless that is NULL. */
void lm_print_json_failure(json_t *result, int r, const GError *error);

/* An lm_progress_fn whose arg is the invocation. It shows only on a terminal. */
void lm_print_progress(void *arg, const char *what, uint64_t done, uint64_t total);
void lm_clear_progress(struct lm_invocation *invocation);
