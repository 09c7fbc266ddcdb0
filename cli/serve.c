/* `lunmap serve` checks that it can listen, and then becomes nbdkit with lunmap's plugin. */
#include <link.h>
#include <netdb.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "cli/command.h"

#define PLUGIN_FILE "nbdkit-lunmap-plugin.so"
#define DEFAULT_ADDRESS "127.0.0.1"

/* Binds, or connects, and hangs up at once. */
static int try_address(const struct sockaddr *address, socklen_t length, bool binds)
{
	int fd = socket(address->sa_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
	if (fd < 0)
		return -errno;

	setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int));

	int r = (binds ? bind(fd, address, length) : connect(fd, address, length)) < 0 ? -errno : 0;

	close(fd);
	return r;
}

/* Removes the socket of a server that was killed, and nothing else. */
static int clear_socket(const char *path, GError **error)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	g_autofree char *folder = g_path_get_dirname(path);
	struct stat status;

	if (!*path ||
	    g_strlcpy(address.sun_path, path, sizeof(address.sun_path)) >= sizeof(address.sun_path))
		return lm_fail(error, ENAMETOOLONG,
			       "a socket's path takes 1 to %zu bytes: use another",
			       sizeof(address.sun_path) - 1);
	if (lstat(path, &status) < 0)
		return errno == ENOENT && access(folder, W_OK | X_OK) == 0
			       ? 0
			       : lm_fail_errno(error, -errno, "cannot listen on %s", path);
	if (!S_ISSOCK(status.st_mode))
		return lm_fail(error, EEXIST, "%s exists and is not a socket: use another path",
			       path);
	if (try_address((struct sockaddr *)&address, sizeof(address), false) != -ECONNREFUSED)
		return lm_fail(error, EADDRINUSE,
			       "another server listens on %s: stop it, or use another path", path);
	return unlink(path) < 0 ? lm_fail_errno(error, -errno, "cannot remove %s", path) : 0;
}

static int check_port(const char *host, const char *port, GError **error)
{
	struct addrinfo hints = { .ai_socktype = SOCK_STREAM, .ai_flags = AI_PASSIVE }, *found;
	int r = getaddrinfo(host, port, &hints, &found);
	if (r != 0)
		return lm_fail(error, EINVAL, "cannot listen on '%s': %s", host, gai_strerror(r));

	r = try_address(found->ai_addr, found->ai_addrlen, true);
	freeaddrinfo(found);
	return r < 0 ? lm_fail_errno(error, r, "cannot listen on %s port %s", host, port) : 0;
}

/* The one beside this program, or else the one that is installed in nbdkit's own folder. */
static char *find_plugin(void)
{
	g_autofree char *program = g_file_read_link("/proc/self/exe", NULL);
	g_autofree char *folder = g_path_get_dirname(program ? program : "/");
	g_autofree char *beside = g_build_filename(folder, PLUGIN_FILE, NULL);

	return g_strdup(g_file_test(beside, G_FILE_TEST_EXISTS) ? beside : "lunmap");
}

/* A plugin that was built with a sanitizer needs its run-time library to be loaded first. */
static int preload_sanitizer(struct dl_phdr_info *library, size_t size G_GNUC_UNUSED,
			     void *unused G_GNUC_UNUSED)
{
	if (!strstr(library->dlpi_name, "/libasan.") && !strstr(library->dlpi_name, "/libtsan."))
		return 0;

	/*
	 * The first malloc() starts the sanitizer. Made by p11-kit, within newlocale(), that breaks
	 * libc's locale lock and exit() hangs. In this order GLib's constructor comes first.
	 */
	g_autofree char *list =
		g_strconcat(library->dlpi_name, " libp11-kit.so.0 libglib-2.0.so.0", NULL);
	g_setenv("LD_PRELOAD", list, TRUE);
	return 0;
}

static int become_nbdkit(struct lm_invocation *invocation, const char *socket, const char *host,
			 const char *port, GError **error)
{
	g_autoptr(GStrvBuilder) builder = g_strv_builder_new();
	g_autofree char *plugin = find_plugin();
	g_autofree char *state_dir = lm_state_dir(invocation->state_dir);
	g_autofree char *state = g_strconcat("state=", state_dir, NULL);
	g_autofree char *address = socket ? g_strconcat("serve-socket=", socket, NULL)
					  : g_strconcat("serve-port=", port, NULL);

	/* nbdkit starts its messages with the first word. */
	g_strv_builder_add_many(builder, "lunmap", "--foreground", "--log=stderr", NULL);
	if (socket)
		g_strv_builder_add_many(builder, "--unix", socket, NULL);
	else
		g_strv_builder_add_many(builder, "--ipaddr", host, "--port", port, NULL);
	if (lm_json_flag(invocation->params, "read_only"))
		g_strv_builder_add(builder, "--readonly");
	g_strv_builder_add_many(builder, plugin, state, address, NULL);

	g_auto(GStrv) argv = g_strv_builder_end(builder);

	dl_iterate_phdr(preload_sanitizer, NULL);
	execvp("nbdkit", argv);
	return errno == ENOENT
		       ? lm_fail(error, ENOENT, "serving needs nbdkit: install that package")
		       : lm_fail_errno(error, -errno, "cannot run nbdkit");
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

	host = host ? host : DEFAULT_ADDRESS;

	int r = socket ? clear_socket(socket, error) : check_port(host, port, error);

	return r < 0 ? r : become_nbdkit(invocation, socket, host, port, error);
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
			"them all: there is no login. It needs nbdkit, but not root.\n\n"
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
