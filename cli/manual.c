#include "cli/manual.h"

#include <stdio.h>
#include <string.h>

#include "cli/parse.h"

#define EXAMPLE_INDENT "  "

static void print_text(const char *text)
{
	/* These mean something to scdoc only at the start of a line. */
	if (*text && strchr("-#|[]:;`", *text))
		putchar('\\');
	for (; *text; text++) {
		if (strchr("\\*_", *text))
			putchar('\\');
		putchar(*text);
	}
}

static void print_marked(char mark, const char *text)
{
	putchar(mark);
	print_text(text);
	putchar(mark);
}

static void print_arg(const struct lm_arg *arg)
{
	if (lm_arg_is_option(arg))
		print_marked('*', arg->name);
	if (lm_arg_is_option(arg) && arg->placeholder)
		putchar(' ');
	if (arg->placeholder)
		print_marked('_', arg->placeholder);
}

static void print_synopsis(const char *title, const struct lm_arg *args)
{
	print_marked('*', title);
	for (const struct lm_arg *arg = args; arg && arg->name; arg++) {
		bool is_optional = !lm_arg_is_required(arg);

		fputs(is_optional ? " [" : " ", stdout);
		print_arg(arg);
		if (is_optional)
			putchar(']');
	}
	putchar('\n');
}

/* Indented lines are examples, which keep their layout. */
static void print_help(const char *help)
{
	g_auto(GStrv) lines = g_strsplit(help, "\n", 0);
	bool in_example = false;

	for (char **line = lines; *line; line++) {
		bool is_example = (*line)[0] == ' ';

		if (is_example != in_example)
			puts("\t```");
		in_example = is_example;
		if (**line) {
			putchar('\t');
			print_text(*line + (g_str_has_prefix(*line, EXAMPLE_INDENT)
						    ? strlen(EXAMPLE_INDENT)
						    : 0));
		}
		putchar('\n');
	}
	if (in_example)
		puts("\t```\n");
}

static void print_command(const struct lm_command_group *group, const struct lm_command *command)
{
	g_autofree char *title = lm_command_title(group, command);

	print_synopsis(title, command->args);
	putchar('\t');
	print_text(command->summary);
	if (command->alias)
		printf(". Also called *%s*", command->alias);
	puts(".\n");
	for (const struct lm_arg *arg = command->args; arg && arg->name; arg++) {
		putchar('\t');
		print_arg(arg);
		fputs("\n\t\t", stdout);
		print_text(arg->help ? arg->help : arg->name);
		putchar('\n');
	}
	putchar('\n');
	if (command->help)
		print_help(command->help);
}

void lm_print_manual(const struct lm_command_group *const *groups)
{
	for (; *groups; groups++) {
		printf("## %s: %s\n\n", (*groups)->name, (*groups)->summary);
		for (const struct lm_command *command = (*groups)->commands; command->summary;
		     command++)
			print_command(*groups, command);
	}
}
