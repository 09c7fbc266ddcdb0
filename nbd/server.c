#include "nbd/server.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "nbd/listen.h"
#include "nbd/session.h"

/* How long, at the end, a client may take to collect its last replies. */
#define FAREWELL_MICROSECONDS (10 * G_TIME_SPAN_SECOND)
#define SHORTAGE_PAUSE_MICROSECONDS (100 * G_TIME_SPAN_MILLISECOND)

struct server {
	const struct lm_nbd_config *config;
	struct lm_exports *exports;
	GMutex mutex;
	GCond client_left;
	GList *clients;
};

struct client {
	struct server *server;
	struct lm_nbd_session session;
};

static void dismiss(struct client *client)
{
	struct server *server = client->server;
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&server->mutex);

	server->clients = g_list_remove(server->clients, client);
	close(client->session.fd);
	g_free(client);
	g_cond_signal(&server->client_left);
}

static void *serve_client(void *arg)
{
	struct client *client = arg;

	if (lm_nbd_negotiate(&client->session)) {
		lm_nbd_transmit(&client->session);
		lm_export_close(client->session.export);
	}
	dismiss(client);
	return NULL;
}

static void admit(struct server *server, int listener)
{
	int fd = accept4(listener, NULL, NULL, SOCK_CLOEXEC);

	if (fd < 0) {
		/* Out of descriptors or memory, the listener stays readable. */
		if (errno != EAGAIN && errno != ECONNABORTED && errno != EINTR)
			g_usleep(SHORTAGE_PAUSE_MICROSECONDS);
		return;
	}
	setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));
	setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &(int){ 1 }, sizeof(int));

	struct client *client = g_new(struct client, 1);

	*client = (struct client){ server,
				   { .fd = fd,
				     .exports = server->exports,
				     .is_read_only = server->config->is_read_only } };
	g_mutex_lock(&server->mutex);
	server->clients = g_list_prepend(server->clients, client);
	g_mutex_unlock(&server->mutex);

	GThread *thread = g_thread_try_new("lunmap-nbd", serve_client, client, NULL);

	if (thread)
		g_thread_unref(thread);
	else
		dismiss(client);
}

static void admit_until_stopped(struct server *server, const GArray *listeners)
{
	unsigned count = listeners->len;
	g_autofree struct pollfd *watched = g_new(struct pollfd, count + 1);

	for (unsigned i = 0; i < count; i++)
		watched[i] = (struct pollfd){ g_array_index(listeners, int, i), POLLIN, 0 };
	watched[count] = (struct pollfd){ server->config->stop_fd, POLLIN, 0 };

	while (!watched[count].revents) {
		if (poll(watched, count + 1, -1) < 0)
			continue;
		for (unsigned i = 0; i < count; i++)
			if (watched[i].revents)
				admit(server, watched[i].fd);
	}
}

static void hang_up(struct server *server, int how, gint64 wait_until)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&server->mutex);

	for (const GList *link = server->clients; link; link = link->next)
		shutdown(((struct client *)link->data)->session.fd, how);
	while (server->clients && g_get_monotonic_time() < wait_until)
		g_cond_wait_until(&server->client_left, &server->mutex, wait_until);
}

static void close_listener(void *fd)
{
	close(*(int *)fd);
}

int lm_nbd_serve(const struct lm_nbd_config *config, GError **error)
{
	g_autoptr(GArray) listeners = g_array_new(false, false, sizeof(int));
	struct server server = { .config = config };

	g_array_set_clear_func(listeners, close_listener);

	int r = config->socket ? lm_listen_on_path(config->socket, listeners, error)
			       : lm_listen_on_port(config->host, config->port, listeners, error);
	if (r < 0)
		return r;

	g_mutex_init(&server.mutex);
	g_cond_init(&server.client_left);
	r = lm_exports_open(config->state_dir, &server.exports, error);
	if (r == 0)
		admit_until_stopped(&server, listeners);
	if (config->socket)
		unlink(config->socket);
	g_array_set_size(listeners, 0);

	hang_up(&server, SHUT_RD, g_get_monotonic_time() + FAREWELL_MICROSECONDS);
	hang_up(&server, SHUT_RDWR, G_MAXINT64);
	g_cond_clear(&server.client_left);
	g_mutex_clear(&server.mutex);
	return r < 0 ? r : lm_exports_close(server.exports, error);
}
