#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "cli/patience.h"
#include "cli/prometheus.h"

/* The file is replaced by a rename, which would do away with a disk image or a device node. */
static int check_replaceable(const char *path, GError **error)
{
	char start[sizeof(LM_PROMETHEUS_START)] = "";
	struct stat status;

	if (lstat(path, &status) < 0)
		return errno == ENOENT ? 0 : lm_fail_errno(error, -errno, "cannot write %s", path);
	if (!S_ISREG(status.st_mode))
		return lm_fail(error, EEXIST, "%s is not a regular file: use another path", path);

	FILE *file = fopen(path, "re");
	if (!file)
		return lm_fail_errno(error, -errno, "cannot read %s", path);
	size_t length = fread(start, 1, sizeof(start) - 1, file);
	fclose(file);

	if (status.st_size > 0 && (length == 0 || strcmp(start, LM_PROMETHEUS_START) != 0))
		return lm_fail(
			error, EEXIST,
			"%s holds something other than metrics: remove it, or use another path",
			path);
	return 0;
}

static int replace_file(const char *path, const json_t *metrics, GError **error)
{
	g_autoptr(GString) text = lm_prometheus_format(metrics);
	g_autoptr(GError) failure = NULL;

	if (!g_file_set_contents_full(path, text->str, (gssize)text->len,
				      G_FILE_SET_CONTENTS_CONSISTENT, 0644, &failure))
		return lm_fail(error, EIO, "cannot write %s: %s", path, failure->message);
	return 0;
}

static int run_metrics(struct lm_invocation *invocation, json_t **result, GError **error)
{
	const char *path = lm_json_text(invocation->params, "output");
	unsigned seconds;
	int r = lm_cli_timeout(invocation, &seconds, error);

	if (r == 0 && path)
		r = check_replaceable(path, error);
	if (r < 0)
		return r;

	r = lm_cli_scrape(invocation, seconds, false, result, error);
	if (!path)
		return r;

	/* Even after a failure, or the old figures would pass for good news. */
	int written = replace_file(path, *result, r < 0 ? NULL : error);
	if (!invocation->wants_json)
		g_clear_pointer(result, json_decref);
	return r < 0 ? r : written;
}

static void print_metrics(const json_t *result)
{
	g_autoptr(GString) text = lm_prometheus_format(result);

	fputs(text->str, stdout);
}

static const struct lm_arg args[] = {
	{ "--output", LM_ARG_TEXT, "FILE", "replace this file at one instant, and print nothing",
	  0 },
	LM_TIMEOUT_ARG,
	{ 0 },
};

static const struct lm_command command[] = {
	{
		.summary = "Print space, states and I/O counts for Prometheus",
		.help = "It writes to no device. One that does not answer in time is reported as\n"
			"down. For node_exporter's textfile collector, run this every minute:\n\n"
			"  lunmap metrics --output /var/lib/prometheus/node-exporter/lunmap.prom\n",
		.args = args,
		.method = "metrics",
		.run = run_metrics,
		.print = print_metrics,
	},
	{ 0 },
};

const struct lm_command_group lm_metrics_commands = {
	.name = "metrics",
	.summary = "Print space, states and I/O counts for Prometheus",
	.commands = command,
};
