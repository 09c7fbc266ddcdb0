#include "serving.h"

#include <glib.h>
#include <netdb.h>
#include <stdbool.h>
#include <sys/socket.h>
#include <sys/un.h>

static bool was_accepted_on(int fd, const char *address)
{
	struct sockaddr_storage local = { 0 };
	socklen_t length = sizeof(local), flag_length = sizeof(int);
	char port[NI_MAXSERV];
	int is_listening;

	if (getsockopt(fd, SOL_SOCKET, SO_ACCEPTCONN, &is_listening, &flag_length) < 0 ||
	    is_listening || getsockname(fd, (struct sockaddr *)&local, &length) < 0)
		return false;
	if (local.ss_family == AF_UNIX)
		return g_str_equal(((struct sockaddr_un *)&local)->sun_path, address);
	return getnameinfo((struct sockaddr *)&local, length, NULL, 0, port, sizeof(port),
			   NI_NUMERICSERV) == 0 &&
	       g_str_equal(port, address);
}

/* nbdkit does not tell a plugin its sockets. */
void lm_hang_up_on_clients(const char *address)
{
	g_autoptr(GDir) descriptors = g_dir_open("/proc/self/fd", 0, NULL);

	for (const char *name; descriptors && (name = g_dir_read_name(descriptors));) {
		int fd = (int)g_ascii_strtoll(name, NULL, 10);

		if (was_accepted_on(fd, address))
			shutdown(fd, SHUT_RD);
	}
}
