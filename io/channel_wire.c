#include "io/channel_wire.h"

#include <poll.h>
#include <sys/socket.h>

#define SOCKET_BUFFER_BYTES (1 << 20)

void lm_channel_init(struct lm_channel_end *wire, int fd)
{
	*wire = (struct lm_channel_end){ .fd = fd };
	lm_rwlock_init(&wire->sending);
	/* Only for speed: the default is smaller than one request. */
	setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &(int){ SOCKET_BUFFER_BYTES }, sizeof(int));
}

void lm_channel_break(struct lm_channel_end *wire)
{
	wire->is_broken = true;
	shutdown(wire->fd, SHUT_RDWR);
}

static int transfer(struct lm_channel_end *wire, short direction, struct lm_buf buf, size_t length)
{
	while (length > 0 && !wire->is_broken) {
		struct iovec iov[64];
		struct msghdr message = { .msg_iov = iov };
		size_t covered;

		message.msg_iovlen = lm_buf_slice(buf, length, iov, G_N_ELEMENTS(iov), &covered);

		ssize_t moved = direction == POLLIN
					? recvmsg(wire->fd, &message, MSG_DONTWAIT)
					: sendmsg(wire->fd, &message, MSG_DONTWAIT | MSG_NOSIGNAL);

		if (moved > 0) {
			buf = lm_buf_at(buf, (size_t)moved);
			length -= (size_t)moved;
		} else if (moved == 0 || (errno != EAGAIN && errno != EINTR) ||
			   lm_co_poll(wire->fd, direction, LM_NO_DEADLINE) < 0) {
			lm_channel_break(wire);
		}
	}
	return length == 0 ? 0 : -ENOTCONN;
}

int lm_channel_send(struct lm_channel_end *wire, const void *header, size_t header_bytes,
		    struct lm_buf data, size_t data_bytes)
{
	struct iovec iov = { (void *)header, header_bytes };

	lm_write_lock(&wire->sending);
	int r = transfer(wire, POLLOUT, (struct lm_buf){ &iov, 1, 0 }, header_bytes);
	if (r == 0)
		r = transfer(wire, POLLOUT, data, data_bytes);
	lm_write_unlock(&wire->sending);
	return r;
}

int lm_channel_receive_buf(struct lm_channel_end *wire, struct lm_buf buf, size_t length)
{
	return transfer(wire, POLLIN, buf, length);
}

int lm_channel_receive(struct lm_channel_end *wire, void *data, size_t length)
{
	struct iovec iov = { data, length };

	return transfer(wire, POLLIN, (struct lm_buf){ &iov, 1, 0 }, length);
}
