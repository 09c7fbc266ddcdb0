#include "cli/print.h"

#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "cli/table.h"
#include "control/names.h"
#include "io/remote.h"

#define PROGRESS_PERIOD (200 * LM_MILLISECOND)
#define ERASE_LINE "\r\033[K"

void lm_print_ranges(const json_t *result)
{
	const json_t *ranges = json_object_get(result, "ranges");

	for (size_t i = 0; i < json_array_size(ranges); i++)
		printf("%" PRIu64 " %" PRIu64 "\n",
		       lm_json_number(json_array_get(ranges, i), "offset"),
		       lm_json_number(json_array_get(ranges, i), "length"));
}

static void print_json(const json_t *object)
{
	json_dumpf(object, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(12));
	putchar('\n');
}

void lm_print_result(const struct lm_invocation *invocation, const json_t *result)
{
	const struct lm_command *command = invocation->command;

	if (invocation->wants_json) {
		print_json(result);
		return;
	}
	if (command->print)
		command->print(result);
	else if (command->rows)
		lm_print_table(json_object_get(result, command->rows), command->columns);
	else if (command->columns)
		lm_print_fields(result, command->columns);
	if (lm_json_text(result, "note"))
		puts(lm_json_text(result, "note"));
}

/* Always one line, whatever the arguments that it quotes held. */
static char *describe_failure(int r, const GError *error)
{
	char *line = lm_remote_redact(error ? error->message : g_strerror(-r));

	for (char *c = line; *c; c++)
		if (g_ascii_iscntrl(*c))
			*c = ' ';
	return line;
}

void lm_print_failure(int r, const GError *error, const char *help_title)
{
	g_autofree char *line = describe_failure(r, error);

	if (help_title)
		fprintf(stderr, "lunmap: %s; see '%s --help'\n", line, help_title);
	else
		fprintf(stderr, "lunmap: %s\n", line);
}

void lm_print_json_failure(json_t *result, int r, const GError *error)
{
	g_autofree char *line = describe_failure(r, error);
	g_autofree char *message = g_utf8_make_valid(line, -1);
	g_autoptr(json_t) object = result ? json_copy(result) : json_object();

	json_object_set_new(object, "error", json_pack("{si ss}", "code", -r, "message", message));
	print_json(object);
}

void lm_print_progress(void *arg, const char *what, uint64_t done, uint64_t total)
{
	struct lm_invocation *invocation = arg;
	lm_time_t now = lm_now();

	/* Work that is over within one period shows nothing. */
	if (!invocation->progress_time)
		invocation->progress_time = now;
	if (now - invocation->progress_time < PROGRESS_PERIOD)
		return;
	invocation->progress_time = now;
	if (!isatty(STDERR_FILENO))
		return;

	invocation->shows_progress = true;
	fprintf(stderr, ERASE_LINE "%s: %s", what, lm_size_format(done).text);
	if (total > 0)
		fprintf(stderr, " of %s (%.0f%%)", lm_size_format(total).text,
			100.0 * (double)done / (double)total);
}

void lm_clear_progress(struct lm_invocation *invocation)
{
	if (invocation->shows_progress)
		fputs(ERASE_LINE, stderr);
	invocation->shows_progress = false;
}
