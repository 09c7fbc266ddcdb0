#include "control/tool.h"

#include <string.h>

#define MAX_COMPLAINT 300

/* /usr/sbin is often missing from a user's PATH. */
static char *find(const char *program)
{
	static const char *const PREFIXES[] = { "", "/usr/sbin/", "/sbin/" };
	char *path = NULL;

	for (size_t i = 0; !path && i < G_N_ELEMENTS(PREFIXES); i++) {
		g_autofree char *name = g_strconcat(PREFIXES[i], program, NULL);

		path = g_find_program_in_path(name);
	}
	return path;
}

static int fail_missing(const char *program, const char *package, GError **error)
{
	return lm_fail(error, ENOENT, "%s is not installed: install the package %s", program,
		       package);
}

int lm_tool_need(const char *program, const char *package, GError **error)
{
	g_autofree char *path = find(program);

	return path ? 0 : fail_missing(program, package, error);
}

/* Warnings come first, and the reason last. */
static char *one_line(const char *complaint)
{
	size_t length = strlen(complaint);
	g_autofree char *end =
		g_utf8_make_valid(complaint + length - MIN(length, MAX_COMPLAINT), -1);
	g_auto(GStrv) lines = g_strsplit(g_strstrip(end), "\n", -1);

	for (char **line = lines; *line; line++)
		g_strstrip(*line);
	return g_strjoinv(" ", lines);
}

int lm_tool_run(const char *program, const char *package, const char *const *words, char **output,
		GError **error)
{
	g_autofree char *path = find(program);
	if (!path)
		return fail_missing(program, package, error);

	g_autoptr(GStrvBuilder) builder = g_strv_builder_new();
	g_strv_builder_add(builder, path);
	g_strv_builder_addv(builder, (const char **)words);

	g_auto(GStrv) argv = g_strv_builder_end(builder);
	g_auto(GStrv) environment = g_environ_setenv(g_get_environ(), "LC_ALL", "C", true);
	g_autofree char *complaint = NULL;
	g_autoptr(GError) failure = NULL;
	int status;

	if (g_spawn_sync(NULL, argv, environment, output ? 0 : G_SPAWN_STDOUT_TO_DEV_NULL, NULL,
			 NULL, output, &complaint, &status, &failure) &&
	    g_spawn_check_wait_status(status, &failure))
		return 0;

	g_autofree char *reason = one_line(complaint && *complaint ? complaint : failure->message);
	return lm_fail(error, EIO, "%s failed (%s)", program, reason);
}
