/* What the check commands of all groups share, and `pool repair`. */
#pragma once

#include "cli/command.h"

/* Damage gives exit status 1, and a line that says what to do about it. */
int lm_run_check(struct lm_invocation *invocation, json_t **result, GError **error);
void lm_print_check(const json_t *result);

/* A repair that waits for consent gives exit status 1. */
int lm_run_repair(struct lm_invocation *invocation, json_t **result, GError **error);
void lm_print_repair(const json_t *result);
