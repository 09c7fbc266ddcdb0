/* Completion for shells, from the table of commands and the catalogue. */
#pragma once

#include "cli/command.h"

/*
 * `lunmap --complete WORD... PARTIAL` prints what PARTIAL may become, one to a line, with any
 * description after a tab. One that ends in a slash is not yet a whole word. The line "<files>"
 * asks the shell to offer paths too. A catalogue that cannot be read just gives no names.
 *
 * groups and words end in NULL.
 */
void lm_cli_complete(const struct lm_command_group *const *groups, char **words);
