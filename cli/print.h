/* Results and progress, for people. */
#pragma once

#include "cli/command.h"

void lm_print_result(const struct lm_invocation *invocation, const json_t *result);

/* An lm_progress_fn whose arg is the invocation. It shows only on a terminal. */
void lm_print_progress(void *arg, const char *what, uint64_t done, uint64_t total);
void lm_clear_progress(struct lm_invocation *invocation);
