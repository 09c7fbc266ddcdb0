#include "control/wire.h"

#include <fcntl.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/owner.h"

#define READ_BYTES 16384

union descriptor_space {
	struct cmsghdr header;
	char bytes[CMSG_SPACE(sizeof(int))];
};

void lm_wire_init(struct lm_wire *wire, int fd, size_t max_bytes)
{
	*wire = (struct lm_wire){
		.fd = fd,
		.passed_fd = -1,
		.max_bytes = max_bytes,
		.unread = g_string_new(NULL),
	};
}

void lm_wire_clear(struct lm_wire *wire)
{
	if (wire->passed_fd >= 0)
		close(wire->passed_fd);
	close(wire->fd);
	g_string_free(wire->unread, true);
}

static ssize_t send_some(int fd, struct iovec *data, int passed_fd)
{
	union descriptor_space space = { .bytes = { 0 } };
	struct msghdr message = { .msg_iov = data, .msg_iovlen = 1 };

	if (passed_fd >= 0) {
		space.header.cmsg_level = SOL_SOCKET;
		space.header.cmsg_type = SCM_RIGHTS;
		space.header.cmsg_len = CMSG_LEN(sizeof(int));
		memcpy(CMSG_DATA(&space.header), &passed_fd, sizeof(int));
		message.msg_control = &space;
		message.msg_controllen = sizeof(space);
	}
	return TEMP_FAILURE_RETRY(sendmsg(fd, &message, MSG_NOSIGNAL));
}

int lm_wire_send(struct lm_wire *wire, json_t *message, int passed_fd)
{
	g_autofree char *line = json_dumps(message, JSON_COMPACT);

	json_decref(message);
	if (!line)
		return -EINVAL;

	struct iovec rest = { line, strlen(line) + 1 };
	line[rest.iov_len - 1] = '\n';
	for (; rest.iov_len > 0; passed_fd = -1) {
		ssize_t sent = send_some(wire->fd, &rest, passed_fd);

		if (sent < 0)
			return -errno;
		rest = (struct iovec){ (char *)rest.iov_base + sent, rest.iov_len - sent };
	}
	return 0;
}

static void take_descriptors(struct lm_wire *wire, const struct cmsghdr *header)
{
	if (!header || header->cmsg_level != SOL_SOCKET || header->cmsg_type != SCM_RIGHTS)
		return;
	for (size_t at = 0; CMSG_LEN(at + sizeof(int)) <= header->cmsg_len; at += sizeof(int)) {
		if (wire->passed_fd >= 0)
			close(wire->passed_fd);
		memcpy(&wire->passed_fd, CMSG_DATA(header) + at, sizeof(int));
	}
}

static int read_more(struct lm_wire *wire)
{
	char bytes[READ_BYTES];
	union descriptor_space space;
	struct iovec data = { bytes, sizeof(bytes) };
	struct msghdr message = {
		.msg_iov = &data,
		.msg_iovlen = 1,
		.msg_control = &space,
		.msg_controllen = sizeof(space),
	};
	ssize_t length = TEMP_FAILURE_RETRY(recvmsg(wire->fd, &message, MSG_CMSG_CLOEXEC));

	if (length <= 0)
		return length == 0 ? -ECONNRESET : -errno;
	take_descriptors(wire, CMSG_FIRSTHDR(&message));
	g_string_append_len(wire->unread, bytes, length);
	return 0;
}

int lm_wire_receive(struct lm_wire *wire, json_t **message)
{
	GString *unread = wire->unread;
	size_t searched = 0;
	const char *end;

	while (!(end = memchr(unread->str + searched, '\n', unread->len - searched))) {
		searched = unread->len;

		int r = searched > wire->max_bytes ? -EMSGSIZE : read_more(wire);
		if (r < 0)
			return r;
	}
	*message = json_loadb(unread->str, end - unread->str, JSON_DECODE_ANY, NULL);
	g_string_erase(unread, 0, end - unread->str + 1);
	return *message ? 0 : -EBADMSG;
}

static int bind_private(int fd, const struct sockaddr_un *address)
{
	/* The file gets the socket's mode, so there is no moment at which others could connect. */
	if (fchmod(fd, 0600) < 0 || (unlink(address->sun_path) < 0 && errno != ENOENT))
		return -1;
	return bind(fd, (const struct sockaddr *)address, sizeof(*address));
}

int lm_wire_reach(int fd, const char *state_dir, bool is_server)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	const int room = sizeof(address.sun_path);
	int dir_fd = open(state_dir, O_PATH | O_DIRECTORY | O_CLOEXEC);
	if (dir_fd < 0)
		return -errno;

	if (g_snprintf(address.sun_path, room, "%s/" LM_SOCKET_FILE, state_dir) >= room)
		g_snprintf(address.sun_path, room, "/proc/self/fd/%d/" LM_SOCKET_FILE, dir_fd);

	int r = is_server ? bind_private(fd, &address)
			  : connect(fd, (struct sockaddr *)&address, sizeof(address));
	r = r < 0 ? -errno : 0;
	close(dir_fd);
	return r;
}
