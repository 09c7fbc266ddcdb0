/* `lunmap serve`: the NBD server, in the foreground until a signal ends it. */
#include <malloc.h>
#include <signal.h>
#include <stdio.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "cli/command.h"
#include "nbd/server.h"

#define DEFAULT_ADDRESS "127.0.0.1"

/* Before any thread starts, so that they all have these signals blocked. */
static int watch_signals(void)
{
	struct sigaction hang_up;
	sigset_t signals;

	sigemptyset(&signals);
	sigaddset(&signals, SIGINT);
	sigaddset(&signals, SIGTERM);
	sigaddset(&signals, SIGQUIT);
	if (sigaction(SIGHUP, NULL, &hang_up) == 0 && hang_up.sa_handler != SIG_IGN)
		sigaddset(&signals, SIGHUP); /* unless under nohup */
	sigprocmask(SIG_BLOCK, &signals, NULL);
	return signalfd(-1, &signals, SFD_CLOEXEC);
}

/* Otherwise each large request's buffer goes back to the kernel, and costs a fault for each page.
 */
static void keep_freed_memory(void)
{
#ifdef M_TRIM_THRESHOLD
	mallopt(M_MMAP_THRESHOLD, 8 * LM_MIB);
	mallopt(M_TRIM_THRESHOLD, 32 * LM_MIB);
#endif
}

static void log_like_a_daemon(const char *domain G_GNUC_UNUSED, GLogLevelFlags level G_GNUC_UNUSED,
			      const char *message, void *arg G_GNUC_UNUSED)
{
	fprintf(stderr, "lunmap: %s\n", message);
}

static int run_serve(struct lm_invocation *invocation, json_t **result G_GNUC_UNUSED,
		     GError **error)
{
	const char *path = lm_json_text(invocation->params, "socket");
	const char *host = lm_json_text(invocation->params, "bind");
	bool has_port = json_object_get(invocation->params, "port");
	uint64_t number = lm_json_number(invocation->params, "port");

	if (has_port == (path != NULL))
		return lm_cli_misuse(invocation, error, "give either --socket or --port");
	if (path && host)
		return lm_cli_misuse(invocation, error, "--bind goes with --port");
	if (has_port && (number < 1 || number > UINT16_MAX))
		return lm_cli_misuse(invocation, error, "--port takes 1 to 65535");

	g_autofree char *port = g_strdup_printf("%u", (unsigned)number);
	g_autofree char *socket = path ? g_canonicalize_filename(path, NULL) : NULL;
	struct lm_nbd_config config = {
		.state_dir = invocation->state_dir,
		.socket = socket,
		.host = host ? host : DEFAULT_ADDRESS,
		.port = port,
		.is_read_only = lm_json_flag(invocation->params, "read_only"),
		.stop_fd = watch_signals(),
	};

	if (config.stop_fd < 0)
		return lm_fail_errno(error, -errno, "cannot watch for signals");
	g_log_set_handler(NULL, G_LOG_LEVEL_MESSAGE, log_like_a_daemon, NULL);
	keep_freed_memory();

	int r = lm_nbd_serve(&config, error);

	close(config.stop_fd);
	return r;
}

static const struct lm_arg args[] = {
	{ "--socket", LM_ARG_TEXT, "PATH", "listen on a Unix socket, for this user alone", 0 },
	{ "--port", LM_ARG_NUMBER, "N", "listen on a TCP port; NBD's own is 10809", 0 },
	{ "--bind", LM_ARG_TEXT, "ADDRESS", "the address for --port (" DEFAULT_ADDRESS ")", 0 },
	{ "--read-only", LM_ARG_FLAG, NULL, "let no client write", 0 },
	{ 0 },
};

static const struct lm_command command[] = {
	{
		.summary = "Serve every device over NBD, in the foreground",
		.help = "A device's name is its export name. Whoever can connect can read and "
			"write\n"
			"them all: there is no login. It does not need root.\n\n"
			"  lunmap serve --socket /run/lunmap.nbd &\n"
			"  qemu-img info 'nbd+unix:///tank/vm1?socket=/run/lunmap.nbd'\n",
		.args = args,
		.run = run_serve,
	},
	{ 0 },
};

const struct lm_command_group lm_serve_commands = {
	.name = "serve",
	.summary = "Serve every device over NBD, in the foreground",
	.commands = command,
};
