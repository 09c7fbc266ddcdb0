/* From words to a command and its parameters, and from commands to help. */
#pragma once

#include "cli/command.h"

struct lm_request {
	const struct lm_command_group *group; /* NULL if none was named */
	bool wants_help, wants_version;
};

/* groups and words end in NULL. With help wanted, the command and the group may be missing. */
LM_MUST_CHECK int lm_cli_parse(const struct lm_command_group *const *groups, char **words,
			       struct lm_request *request, struct lm_invocation *invocation,
			       GError **error);

bool lm_arg_is_option(const struct lm_arg *arg);
bool lm_arg_is_required(const struct lm_arg *arg);

/* Such as "lunmap pool create". group and command may be NULL. */
char *lm_command_title(const struct lm_command_group *group, const struct lm_command *command);

/* For the command, else the group, else the program. */
void lm_print_help(const struct lm_command_group *const *groups,
		   const struct lm_command_group *group, const struct lm_command *command);
