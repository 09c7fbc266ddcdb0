#include "nbd/listen.h"

#include <netdb.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

static int new_socket(int family)
{
	int fd = socket(family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

	return fd < 0 ? -errno : fd;
}

static int listen_on(const struct sockaddr *address, socklen_t length, GArray *listeners)
{
	int fd = new_socket(address->sa_family);
	if (fd < 0)
		return fd;

	setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int));
	/* bind() gives a Unix socket's file the mode that the socket has. */
	if (fchmod(fd, S_IRUSR | S_IWUSR) < 0 || bind(fd, address, length) < 0 ||
	    listen(fd, SOMAXCONN) < 0) {
		int r = -errno;

		close(fd);
		return r;
	}
	g_array_append_val(listeners, fd);
	return 0;
}

static bool is_abandoned(const struct sockaddr_un *address)
{
	int fd = new_socket(AF_UNIX);
	if (fd < 0)
		return false;

	bool is_refused = connect(fd, (const struct sockaddr *)address, sizeof(*address)) < 0 &&
			  errno == ECONNREFUSED;

	close(fd);
	return is_refused;
}

static int clear_path(const struct sockaddr_un *address, GError **error)
{
	const char *path = address->sun_path;
	struct stat status;

	if (lstat(path, &status) < 0)
		return 0;
	if (!S_ISSOCK(status.st_mode))
		return lm_fail(error, EEXIST, "%s exists and is not a socket: use another path",
			       path);
	if (!is_abandoned(address))
		return lm_fail(error, EADDRINUSE,
			       "another server listens on %s: stop it, or use another path", path);
	return unlink(path) < 0 ? lm_fail_errno(error, -errno, "cannot remove %s", path) : 0;
}

int lm_listen_on_path(const char *path, GArray *listeners, GError **error)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };

	if (!*path ||
	    g_strlcpy(address.sun_path, path, sizeof(address.sun_path)) >= sizeof(address.sun_path))
		return lm_fail(error, ENAMETOOLONG,
			       "a socket's path takes 1 to %zu bytes: use another",
			       sizeof(address.sun_path) - 1);

	int r = clear_path(&address, error);
	if (r < 0)
		return r;

	r = listen_on((struct sockaddr *)&address, sizeof(address), listeners);
	return r < 0 ? lm_fail_errno(error, r, "cannot listen on %s", path) : 0;
}

static bool is_repeated(const struct addrinfo *first, const struct addrinfo *entry)
{
	for (; first != entry; first = first->ai_next)
		if (first->ai_addrlen == entry->ai_addrlen &&
		    memcmp(first->ai_addr, entry->ai_addr, entry->ai_addrlen) == 0)
			return true;
	return false;
}

int lm_listen_on_port(const char *host, const char *port, GArray *listeners, GError **error)
{
	struct addrinfo hints = { .ai_socktype = SOCK_STREAM, .ai_flags = AI_PASSIVE }, *found;
	int r = getaddrinfo(host, port, &hints, &found);
	if (r != 0)
		return lm_fail(error, EINVAL, "cannot listen on '%s': %s", host, gai_strerror(r));

	unsigned before = listeners->len;
	bool may_go_on = true;

	for (const struct addrinfo *entry = found; entry && may_go_on; entry = entry->ai_next) {
		if (!is_repeated(found, entry))
			r = listen_on(entry->ai_addr, entry->ai_addrlen, listeners);
		may_go_on = r == 0 || r == -EAFNOSUPPORT || r == -EADDRNOTAVAIL;
	}
	freeaddrinfo(found);
	if (may_go_on && listeners->len > before)
		return 0;
	return lm_fail_errno(error, r, "cannot listen on %s port %s", host, port);
}
