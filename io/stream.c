#include "io/stream.h"

#include <poll.h>
#include <sys/socket.h>

#define LOCAL_BUFFER_BYTES (1 << 20)
#define VECTOR_LENGTH 256

/* On the stack of its sender. */
struct parcel {
	struct lm_list link;
	struct part {
		struct lm_buf buf;
		size_t left;
	} parts[2];
};

void lm_stream_init(struct lm_stream *stream, int fd)
{
	int domain = AF_UNSPEC;

	stream->fd = fd;
	stream->is_broken = stream->is_drained = false;
	stream->inbox_start = stream->inbox_end = 0;
	lm_rwlock_init(&stream->sending);
	lm_list_init(&stream->outbox);

	/* Only for speed: the default is smaller than one request. TCP sizes its own. */
	getsockopt(fd, SOL_SOCKET, SO_DOMAIN, &domain, &(socklen_t){ sizeof(domain) });
	if (domain == AF_UNIX)
		setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &(int){ LOCAL_BUFFER_BYTES }, sizeof(int));
}

void lm_stream_break(struct lm_stream *stream)
{
	stream->is_broken = true;
	shutdown(stream->fd, SHUT_RDWR);
}

static bool may_retry(void)
{
	return errno == EAGAIN || errno == EINTR;
}

/* Describes as much of the outbox as the vector holds. A part that is cut short fills it. */
static size_t gather(const struct lm_stream *stream, struct iovec *iov)
{
	size_t count = 0, covered;

	lm_list_for_each(link, &stream->outbox) {
		const struct parcel *parcel = lm_container_of(link, struct parcel, link);

		for (size_t i = 0; i < G_N_ELEMENTS(parcel->parts) && count < VECTOR_LENGTH; i++)
			if (parcel->parts[i].left > 0)
				count += lm_buf_slice(parcel->parts[i].buf, parcel->parts[i].left,
						      iov + count, VECTOR_LENGTH - count, &covered);
	}
	return count;
}

static bool is_sent(const struct parcel *parcel)
{
	return parcel->parts[0].left == 0 && parcel->parts[1].left == 0;
}

static void mark_sent(struct lm_stream *stream, size_t bytes)
{
	lm_list_for_each(link, &stream->outbox) {
		struct parcel *parcel = lm_container_of(link, struct parcel, link);

		for (size_t i = 0; i < G_N_ELEMENTS(parcel->parts); i++) {
			struct part *part = &parcel->parts[i];
			size_t taken = MIN(bytes, part->left);

			*part = (struct part){ lm_buf_at(part->buf, taken), part->left - taken };
			bytes -= taken;
		}
	}
}

static void send_some(struct lm_stream *stream)
{
	struct iovec iov[VECTOR_LENGTH];
	struct msghdr message = { .msg_iov = iov, .msg_iovlen = gather(stream, iov) };
	ssize_t sent = sendmsg(stream->fd, &message, MSG_DONTWAIT | MSG_NOSIGNAL);

	if (sent > 0)
		mark_sent(stream, (size_t)sent);
	else if (sent == 0 || !may_retry() || lm_co_poll(stream->fd, POLLOUT, LM_NO_DEADLINE) < 0)
		lm_stream_break(stream);
}

/* The first sender lets others queue up behind it, and then sends for them all. */
int lm_stream_send(struct lm_stream *stream, const void *header, size_t header_bytes,
		   struct lm_buf data, size_t data_bytes)
{
	struct iovec iov = { (void *)header, header_bytes };
	struct parcel parcel = { .parts = { { { &iov, 1, 0 }, header_bytes },
					    { data, data_bytes } } };

	lm_list_append(&stream->outbox, &parcel.link);
	lm_write_lock(&stream->sending);
	if (!is_sent(&parcel))
		lm_co_yield();
	while (!is_sent(&parcel) && !stream->is_broken)
		send_some(stream);
	lm_list_remove(&parcel.link);
	lm_write_unlock(&stream->sending);
	return is_sent(&parcel) ? 0 : -ENOTCONN;
}

/* Reads into buf, and whatever follows into the inbox, which is empty. Returns the bytes in buf. */
static ssize_t receive_some(struct lm_stream *stream, struct lm_buf buf, size_t length)
{
	struct iovec iov[VECTOR_LENGTH];
	size_t covered, count = lm_buf_slice(buf, length, iov, VECTOR_LENGTH - 1, &covered);

	iov[count++] = (struct iovec){ stream->inbox, sizeof(stream->inbox) };
	if (stream->is_drained && lm_co_poll(stream->fd, POLLIN, LM_NO_DEADLINE) < 0)
		return -ENOTCONN;

	struct msghdr message = { .msg_iov = iov, .msg_iovlen = count };
	ssize_t got = recvmsg(stream->fd, &message, MSG_DONTWAIT);

	stream->is_drained = got < (ssize_t)(covered + sizeof(stream->inbox));
	if (got <= 0)
		return got < 0 && may_retry() ? 0 : -ENOTCONN;
	stream->inbox_start = 0;
	stream->inbox_end = (size_t)got - MIN((size_t)got, covered);
	return got - (ssize_t)stream->inbox_end;
}

int lm_stream_receive_buf(struct lm_stream *stream, struct lm_buf buf, size_t length)
{
	while (length > 0) {
		ssize_t got = (ssize_t)MIN(length, stream->inbox_end - stream->inbox_start);

		if (got > 0)
			lm_buf_copy_in(buf, stream->inbox + stream->inbox_start, (size_t)got);
		stream->inbox_start += (size_t)got;
		if (got == 0)
			got = receive_some(stream, buf, length);
		if (got < 0 || stream->is_broken)
			return -ENOTCONN;
		buf = lm_buf_at(buf, (size_t)got);
		length -= (size_t)got;
	}
	return 0;
}

int lm_stream_receive(struct lm_stream *stream, void *data, size_t length)
{
	struct iovec iov = { data, length };

	return lm_stream_receive_buf(stream, (struct lm_buf){ &iov, 1, 0 }, length);
}
