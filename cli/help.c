#include <stdio.h>
#include <string.h>

#include "cli/parse.h"

#define PAGE_WIDTH 80

static const char INTRODUCTION[] =
	"Usage: lunmap [--state DIR] [--json] COMMAND ...\n"
	"\n"
	"Thin, snapshot, era and clone devices for the Linux SCSI target, in the\n"
	"on-disk formats of the kernel's device-mapper.\n"
	"\n"
	"Commands:\n";

static const char CONVENTIONS[] =
	"\n"
	"Options:\n"
	"  --state DIR  the state directory; else $LUNMAP_STATE, else /var/lib/lunmap\n"
	"  --json       print the result as JSON\n"
	"  --help       explain any command, as in 'lunmap pool create --help'\n"
	"  --version    print the version\n"
	"\n"
	"A DEV is @name, a path, major:minor, or an nbd://, nbd+unix:// or iscsi:// URL.\n"
	"A SIZE is bytes, or such as 64K, 10G or 1.5T, in powers of 1024.\n"
	"The exit status is 0, 1 after a failure, or 2 after misuse.\n"
	"\n"
	"From nothing to a LUN:\n"
	"  lunmap pool create tank --data /srv/tank.img --size 100G\n"
	"  lunmap volume create tank/vm1 10G\n"
	"  lunmap export create tank/vm1 --initiator iqn.2026-01.org.example:host1\n";

char *lm_command_title(const struct lm_command_group *group, const struct lm_command *command)
{
	return g_strjoin(" ", "lunmap", group ? group->name : NULL, command ? command->name : NULL,
			 NULL);
}

static char *spell(const struct lm_arg *arg)
{
	if (lm_arg_is_option(arg))
		return g_strjoin(" ", arg->name, arg->placeholder, NULL);
	return g_strdup(arg->placeholder);
}

static void print_usage(const char *title, const struct lm_arg *args)
{
	int column = printf("Usage: %s", title);

	for (const struct lm_arg *arg = args; arg && arg->name; arg++) {
		bool is_optional = !lm_arg_is_required(arg);
		g_autofree char *spelling = spell(arg);

		if (column + strlen(spelling) + strlen(" []") > PAGE_WIDTH)
			column = printf("\n%10s", "") - 1;
		column += printf(is_optional ? " [%s]" : " %s", spelling);
	}
	putchar('\n');
}

static void print_args(const struct lm_arg *args)
{
	int width = 0;

	for (const struct lm_arg *arg = args; arg->name; arg++) {
		g_autofree char *spelling = spell(arg);

		width = MAX(width, (int)strlen(spelling));
	}
	putchar('\n');
	for (const struct lm_arg *arg = args; arg->name; arg++) {
		g_autofree char *spelling = spell(arg);

		printf("  %-*s  %s\n", width, spelling, arg->help ? arg->help : "");
	}
}

static void print_command(const char *title, const struct lm_command *command)
{
	print_usage(title, command->args);
	printf("\n%s\n", command->summary);
	if (command->args)
		print_args(command->args);
	if (command->help)
		printf("\n%s", command->help);
}

static void print_group(const char *title, const struct lm_command_group *group)
{
	printf("Usage: %s COMMAND ...\n\n%s\n\nCommands:\n", title, group->summary);
	for (const struct lm_command *command = group->commands; command->summary; command++)
		printf("  %-11s %s\n", command->name, command->summary);
	printf("\n'%s COMMAND --help' explains each.\n", title);
}

void lm_print_help(const struct lm_command_group *const *groups,
		   const struct lm_command_group *group, const struct lm_command *command)
{
	g_autofree char *title = lm_command_title(group, command);

	if (command) {
		print_command(title, command);
	} else if (group) {
		print_group(title, group);
	} else {
		fputs(INTRODUCTION, stdout);
		for (; *groups; groups++)
			printf("  %-11s %s\n", (*groups)->name, (*groups)->summary);
		fputs(CONVENTIONS, stdout);
	}
}
