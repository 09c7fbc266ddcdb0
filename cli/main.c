#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/resource.h>
#include <unistd.h>

#include "cli/complete.h"
#include "cli/manual.h"
#include "cli/parse.h"
#include "cli/print.h"
#include "control/feature.h"

extern const struct lm_command_group lm_pool_commands, lm_volume_commands, lm_disk_commands,
	lm_snapshot_commands, lm_era_commands, lm_clone_commands, lm_dm_commands, lm_copy_commands,
	lm_serve_commands, lm_config_commands, lm_export_commands, lm_events_commands,
	lm_metrics_commands, lm_doctor_commands;

static const struct lm_command init_command[] = {
	{
		.summary = "Make the state directory and an empty catalogue",
		.help = "A cfgstring creates nothing where there is no catalogue, so that a state\n"
			"directory which failed to mount never turns into blank disks. Any "
			"command\n"
			"that creates a device makes the catalogue too. One that exists is kept.\n",
		.method = "init",
	},
	{ 0 },
};

static const struct lm_command_group init_commands = {
	.name = "init",
	.summary = "Make the state directory and an empty catalogue",
	.commands = init_command,
};

static const struct lm_command_group *const groups[] = {
	&lm_pool_commands,     &lm_volume_commands, &lm_export_commands, &lm_disk_commands,
	&lm_snapshot_commands, &lm_era_commands,    &lm_clone_commands,	 &lm_dm_commands,
	&lm_copy_commands,     &lm_serve_commands,  &lm_events_commands, &lm_metrics_commands,
	&lm_doctor_commands,   &init_commands,	    &lm_config_commands, NULL,
};

int lm_cli_client(struct lm_invocation *invocation, struct lm_client **client, GError **error)
{
	const char *name = invocation->command->method;
	const struct lm_method *method = name ? lm_method_find(name) : NULL;
	unsigned flags = method && (method->flags & LM_METHOD_CREATES) ? LM_CLIENT_CREATE : 0;

	if (!invocation->client) {
		int r = lm_client_open(invocation->state_dir, flags, &invocation->client, error);
		if (r < 0)
			return r;
		lm_client_on_progress(invocation->client, lm_print_progress, invocation);
	}
	*client = invocation->client;
	return 0;
}

int lm_cli_call(struct lm_invocation *invocation, const char *method, json_t *params,
		json_t **result, GError **error)
{
	struct lm_client *client;
	int r = lm_cli_client(invocation, &client, error);

	if (r == 0)
		return lm_client_call(client, method, params, result, error);
	json_decref(params);
	return r;
}

int lm_cli_misuse(struct lm_invocation *invocation, GError **error, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	g_autofree char *text = g_strdup_vprintf(format, args);
	va_end(args);

	invocation->is_misuse = true;
	return lm_fail(error, EINVAL, "%s", text);
}

/* The owner may stay for others, among them the other end of a pipe, which waits for its end. */
static int release_streams(GError **error)
{
	int r = fflush(stdout) == 0 && !ferror(stdout) ? 0 : -errno;
	int null = open("/dev/null", O_RDWR | O_CLOEXEC);

	if (null >= 0) {
		dup2(null, STDIN_FILENO);
		dup2(null, STDOUT_FILENO);
		close(null);
	}
	return r < 0 && r != -EPIPE ? lm_fail_errno(error, r, "cannot write the output") : 0;
}

static int run(struct lm_invocation *invocation, GError **error)
{
	const struct lm_command *command = invocation->command;
	g_autoptr(json_t) result = NULL;
	int r = command->run ? command->run(invocation, &result, error)
			     : lm_cli_call(invocation, command->method,
					   json_incref(invocation->params), &result, error);

	lm_clear_progress(invocation);
	if (r < 0 && invocation->wants_json)
		lm_print_json_failure(result, r, *error);
	else if (result)
		lm_print_result(invocation, result);

	int released = release_streams(r < 0 ? NULL : error);
	r = r < 0 ? r : released;
	int closed =
		invocation->client ? lm_client_close(invocation->client, r < 0 ? NULL : error) : 0;
	return r < 0 ? r : closed;
}

static int explain(const struct lm_request *request, const struct lm_invocation *invocation,
		   GError **error)
{
	if (!request->wants_version)
		lm_print_help(groups, request->group, invocation->command);
	else if (invocation->wants_json)
		puts("{\"version\": \"" LM_VERSION "\"}");
	else
		puts("lunmap " LM_VERSION);
	return release_streams(error);
}

/* A command's failure is its one line. Events are in the catalogue, and a daemon logs them. */
static void log_only_when_asked(const char *domain, GLogLevelFlags level, const char *message,
				void *arg)
{
	if (g_getenv("LUNMAP_DEBUG"))
		g_log_default_handler(domain, level, message, arg);
}

static void prepare_process(void)
{
	struct rlimit files;

	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	g_log_set_handler(NULL, G_LOG_LEVEL_MESSAGE, log_only_when_asked, NULL);
	if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
		files.rlim_cur = files.rlim_max;
		setrlimit(RLIMIT_NOFILE, &files);
	}

	/* Were a standard stream closed, a disk would get its number, and with it our output. */
	int fd;
	while ((fd = open("/dev/null", O_RDONLY)) >= 0 && fd <= STDERR_FILENO)
		continue;
	if (fd >= 0)
		close(fd);
}

/* Two modes that are for the shell and the build, and so are in no help. */
static bool describe_commands(char **words)
{
	if (g_strcmp0(words[0], "--complete") == 0)
		lm_cli_complete(groups, words + 1);
	else if (g_strcmp0(words[0], "--manual") == 0)
		lm_print_manual(groups);
	else
		return false;
	return true;
}

int main(int argc, char **argv)
{
	g_autoptr(json_t) params = json_object();
	struct lm_invocation invocation = { .params = params };
	struct lm_request request = { 0 };
	g_autoptr(GError) error = NULL;

	prepare_process();
	if (describe_commands(argv + (argc > 0)))
		return release_streams(NULL) < 0 ? LM_EXIT_FAILURE : 0;

	int r = lm_cli_parse(groups, argv + (argc > 0), &request, &invocation, &error);
	invocation.is_misuse = r < 0;
	if (r < 0 && invocation.wants_json)
		lm_print_json_failure(NULL, r, error);
	if (r >= 0)
		r = request.wants_version || request.wants_help
			    ? explain(&request, &invocation, &error)
			    : run(&invocation, &error);
	if (r >= 0)
		return 0;

	g_autofree char *title = lm_command_title(request.group, invocation.command);
	lm_print_failure(r, error, invocation.is_misuse ? title : NULL);
	return invocation.is_misuse ? LM_EXIT_MISUSE : LM_EXIT_FAILURE;
}
