/* The reference part of lunmap(8), which the build takes from the table of commands. */
#pragma once

#include "cli/command.h"

/* `lunmap --manual` prints a section for each group, as scdoc. groups ends in NULL. */
void lm_print_manual(const struct lm_command_group *const *groups);
