#include "control/server.h"

#include <poll.h>
#include <signal.h>
#include <sys/socket.h>
#include <unistd.h>

#include "control/wire.h"
#include "io/channel.h"
#include "io/remote.h"

#define SEND_PATIENCE_SECONDS 60
#define ACCEPT_RETRY_MICROSECONDS 50000

/* Failures of a method have their errno as the code. */
enum rpc_code {
	RPC_PARSE_ERROR = -32700,
	RPC_INVALID_REQUEST = -32600,
	RPC_METHOD_NOT_FOUND = -32601,
	RPC_INVALID_PARAMS = -32602,
};

struct lm_server {
	struct lm_control *control;
	int listen_fd;
	GThread *acceptor;
	GThreadPool *threads;

	GMutex mutex;
	GCond emptied;
	GPtrArray *connections;
	_Atomic bool is_closed;
};

struct channel {
	uint64_t number;
	int fd;
	GThread *thread;
	struct lm_handle *handle;
	struct lm_dev *dev;
};

struct lm_connection {
	struct lm_wire wire;
	GPtrArray *channels;
	uint64_t last_channel;
	int fd_to_pass;
};

static int serve_on_loop(void *arg)
{
	struct channel *channel = arg;

	return lm_channel_serve(channel->dev, channel->fd, !channel->handle->is_writer);
}

static void *serve_channel(void *arg)
{
	struct channel *channel = arg;

	lm_loop_call(channel->dev->loop, serve_on_loop, channel);
	shutdown(channel->fd, SHUT_RDWR);
	return NULL;
}

static void free_channel(void *arg)
{
	struct channel *channel = arg;

	if (channel->fd >= 0) {
		shutdown(channel->fd, SHUT_RDWR);
		if (channel->thread)
			g_thread_join(channel->thread);
		close(channel->fd);
	}
	lm_dev_unref(channel->dev);
	lm_handle_close(channel->handle);
	g_free(channel);
}

int lm_connection_open_channel(struct lm_connection *connection, struct lm_handle *handle,
			       struct lm_dev *dev, uint64_t *number, GError **error)
{
	struct channel *channel = g_new0(struct channel, 1);
	int fds[2] = { -1, -1 };
	int r = socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, fds) < 0 ? -errno : 0;

	*channel = (struct channel){ ++connection->last_channel, fds[0], NULL, handle, dev };
	connection->fd_to_pass = fds[1];
	if (r == 0)
		channel->thread = g_thread_try_new("lunmap-channel", serve_channel, channel, NULL);
	if (!channel->thread) {
		free_channel(channel);
		return lm_fail_errno(error, r < 0 ? r : -EAGAIN, "cannot open a channel");
	}
	g_ptr_array_add(connection->channels, channel);
	*number = channel->number;
	return 0;
}

void lm_connection_close_channel(struct lm_connection *connection, uint64_t number)
{
	for (unsigned i = 0; i < connection->channels->len; i++)
		if (((struct channel *)connection->channels->pdata[i])->number == number)
			g_ptr_array_remove_index_fast(connection->channels, i);
}

bool lm_connection_is_closed(const struct lm_connection *connection)
{
	struct pollfd state = { .fd = connection->wire.fd };

	return poll(&state, 1, 0) > 0;
}

void lm_connection_notify(struct lm_connection *connection, const char *method, json_t *params)
{
	json_t *message =
		json_pack("{ss ss so}", "jsonrpc", "2.0", "method", method, "params", params);

	/* Half a line may have gone out, after which nothing would make sense. */
	if (lm_wire_send(&connection->wire, message, -1) < 0)
		shutdown(connection->wire.fd, SHUT_RDWR);
}

static json_t *failure(int code, const char *text)
{
	g_autofree char *redacted = lm_remote_redact(text);
	g_autofree char *valid = g_utf8_make_valid(redacted, -1);

	return json_pack("{s{si ss}}", "error", "code", code, "message", valid);
}

static json_t *run_method(struct lm_server *server, struct lm_connection *connection,
			  const struct lm_method *method, json_t *params)
{
	g_autoptr(GError) error = NULL;
	struct lm_call call;
	json_t *reply;

	lm_call_begin(&call, server->control, method->flags, params);
	call.connection = connection;

	int r = method->run(&call, &error);
	if (r < 0)
		reply = failure(call.param_error ? RPC_INVALID_PARAMS : -r,
				error ? error->message : g_strerror(-r));
	else if (!call.result)
		reply = failure(EILSEQ, "the result holds text that is not UTF-8");
	else
		reply = json_pack("{sO}", "result", call.result);
	lm_call_end(&call);
	return reply;
}

static bool is_request(const json_t *message)
{
	return g_strcmp0(lm_json_text(message, "jsonrpc"), "2.0") == 0 &&
	       lm_json_text(message, "method");
}

static json_t *answer(struct lm_server *server, struct lm_connection *connection,
		      const json_t *request)
{
	if (!is_request(request))
		return failure(
			RPC_INVALID_REQUEST,
			"a request is one object, with \"jsonrpc\": \"2.0\" and a \"method\"");

	const struct lm_method *method = lm_method_find(lm_json_text(request, "method"));
	json_t *params = json_object_get(request, "params");
	if (!method)
		return failure(RPC_METHOD_NOT_FOUND,
			       "the owner of the state directory (lunmap " LM_VERSION
			       ") has no such method: restart it after an upgrade");
	if (params && !json_is_object(params))
		return failure(RPC_INVALID_PARAMS, "parameters are given by name, in an object");
	return run_method(server, connection, method, params);
}

static int send_reply(struct lm_connection *connection, json_t *reply, json_t *id)
{
	json_object_set_new(reply, "jsonrpc", json_string("2.0"));
	json_object_set(reply, "id", id ? id : json_null());
	return lm_wire_send(&connection->wire, reply, connection->fd_to_pass);
}

static int serve_request(struct lm_server *server, struct lm_connection *connection)
{
	g_autoptr(json_t) request = NULL;
	int r = lm_wire_receive(&connection->wire, &request);

	if (r == -EBADMSG)
		return send_reply(connection, failure(RPC_PARSE_ERROR, "the line is not JSON"),
				  NULL);
	if (r == -EMSGSIZE)
		send_reply(connection, failure(RPC_INVALID_REQUEST, "the line is over 16 MiB"),
			   NULL);
	if (r < 0)
		return r;

	json_t *id = json_object_get(request, "id");
	json_t *reply = answer(server, connection, request);
	if (id || !is_request(request))
		r = send_reply(connection, reply, id);
	else
		json_decref(reply);

	if (connection->fd_to_pass >= 0)
		close(connection->fd_to_pass);
	connection->fd_to_pass = -1;
	return r;
}

/* Signals are for the threads of whichever program the owner is. */
static void block_signals(void)
{
	sigset_t all;

	sigfillset(&all);
	pthread_sigmask(SIG_BLOCK, &all, NULL);
}

static void serve_connection(void *job, void *arg)
{
	struct lm_connection *connection = job;
	struct lm_server *server = arg;

	block_signals();
	while (serve_request(server, connection) == 0)
		continue;
	g_ptr_array_unref(connection->channels);

	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&server->mutex);
	g_ptr_array_remove_fast(server->connections, connection);
	lm_wire_clear(&connection->wire);
	g_free(connection);
	g_cond_broadcast(&server->emptied);
}

/* One that comes too late is closed unread, and its client tries again. */
static void add_connection(struct lm_server *server, int fd)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&server->mutex);
	const struct timeval patience = { .tv_sec = SEND_PATIENCE_SECONDS };

	if (server->is_closed ||
	    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience)) < 0) {
		close(fd);
		return;
	}

	struct lm_connection *connection = g_new0(struct lm_connection, 1);
	lm_wire_init(&connection->wire, fd, LM_MAX_REQUEST_BYTES);
	connection->channels = g_ptr_array_new_with_free_func(free_channel);
	connection->fd_to_pass = -1;
	g_ptr_array_add(server->connections, connection);
	g_thread_pool_push(server->threads, connection, NULL);
}

static void *accept_connections(void *arg)
{
	struct lm_server *server = arg;

	block_signals();
	while (!server->is_closed) {
		int fd = accept4(server->listen_fd, NULL, NULL, SOCK_CLOEXEC);

		if (fd >= 0)
			add_connection(server, fd);
		else if (!server->is_closed)
			g_usleep(ACCEPT_RETRY_MICROSECONDS);
	}
	return NULL;
}

int lm_server_connect(struct lm_server *server)
{
	int fds[2];

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, fds) < 0)
		return -errno;
	add_connection(server, fds[0]);
	return fds[1];
}

static int listen_in(const char *state_dir, int *result, GError **error)
{
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	int r = fd < 0 ? -errno : lm_wire_reach(fd, state_dir, true);

	if (r == 0 && listen(fd, SOMAXCONN) < 0)
		r = -errno;
	if (r == 0) {
		*result = fd;
		return 0;
	}
	if (fd >= 0)
		close(fd);
	return lm_fail_errno(error, r, "cannot listen on %s/" LM_SOCKET_FILE, state_dir);
}

int lm_server_start(struct lm_control *control, struct lm_server **result, GError **error)
{
	int listen_fd = -1;
	int r = control->lock_fd >= 0 ? listen_in(control->state_dir, &listen_fd, error) : 0;
	if (r < 0)
		return r;

	struct lm_server *server = g_new0(struct lm_server, 1);
	server->control = control;
	server->listen_fd = listen_fd;
	g_mutex_init(&server->mutex);
	g_cond_init(&server->emptied);
	server->connections = g_ptr_array_new();
	server->threads = g_thread_pool_new(serve_connection, server, -1, false, NULL);
	if (listen_fd >= 0)
		server->acceptor = g_thread_new("lunmap-control", accept_connections, server);
	*result = server;
	return 0;
}

/* Calls that are running still send their replies. */
static void send_clients_away(struct lm_server *server)
{
	server->control->is_stopping = true;

	g_mutex_lock(&server->mutex);
	server->is_closed = true;
	for (unsigned i = 0; i < server->connections->len; i++)
		shutdown(((struct lm_connection *)server->connections->pdata[i])->wire.fd, SHUT_RD);
	g_mutex_unlock(&server->mutex);

	lm_actives_resume_all(server->control);
}

void lm_server_stop(struct lm_server *server)
{
	if (server->control->is_lasting)
		send_clients_away(server);

	g_mutex_lock(&server->mutex);
	while (server->connections->len > 0)
		g_cond_wait(&server->emptied, &server->mutex);
	server->is_closed = true;
	g_mutex_unlock(&server->mutex);

	if (server->acceptor) {
		g_autofree char *path =
			g_build_filename(server->control->state_dir, LM_SOCKET_FILE, NULL);

		unlink(path);
		shutdown(server->listen_fd, SHUT_RDWR);
		g_thread_join(server->acceptor);
		close(server->listen_fd);
	}
	g_thread_pool_free(server->threads, false, true);
	g_ptr_array_unref(server->connections);
	g_cond_clear(&server->emptied);
	g_mutex_clear(&server->mutex);
	g_free(server);
}
