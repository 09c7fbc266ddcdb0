/* Requests and replies. Each request has a coroutine, and they end in any order. */
#include "io/endian.h"
#include "io/stream.h"
#include "nbd/session.h"

#define REQUEST_MAGIC 0x25609513U
#define SIMPLE_REPLY_MAGIC 0x67446698U
#define STRUCTURED_REPLY_MAGIC 0x668e33efU

/* Beyond these, a client's requests wait in its socket. */
#define MAX_REQUESTS 128
#define MAX_BUFFERED_BYTES (2 * LM_EXPORT_MAX_BYTES)

enum command {
	CMD_READ = 0,
	CMD_WRITE = 1,
	CMD_DISCONNECT = 2,
	CMD_FLUSH = 3,
	CMD_TRIM = 4,
	CMD_WRITE_ZEROES = 6,
	CMD_BLOCK_STATUS = 7,
};

enum command_flag {
	FLAG_FUA = 1 << 0,
	FLAG_NO_HOLE = 1 << 1,
	FLAG_DONT_FRAGMENT = 1 << 2,
	FLAG_ONE_EXTENT = 1 << 3,
};

enum chunk_type {
	CHUNK_NONE = 0,
	CHUNK_DATA = 1,
	CHUNK_BLOCK_STATUS = 5,
	CHUNK_ERROR = 0x8001,
};

#define LAST_CHUNK 1
#define HOLE_AND_ZERO 3

struct connection {
	const struct lm_nbd_session *session;
	struct lm_group requests;
	size_t buffered_bytes;
	struct lm_stream stream;
};

struct request {
	struct connection *connection;
	uint16_t flags, command;
	uint64_t cookie, offset;
	uint32_t length;
	void *data; /* of a read or write */
};

/* The protocol has its own numbers, which are not those of every processor's Linux. */
static uint32_t wire_error(int r)
{
	switch (r) {
	case 0:
		return 0;
	case -EROFS:
		return 1;
	case -EINVAL:
		return 22;
	case -ENOSPC:
		return 28;
	default:
		return 5;
	}
}

/* A failure breaks the stream, which ends the session. */
static void send_reply(const struct request *request, const void *header, size_t header_bytes,
		       const void *data, size_t data_bytes)
{
	struct iovec iov = { (void *)data, data_bytes };

	lm_stream_send(&request->connection->stream, header, header_bytes,
		       (struct lm_buf){ &iov, 1, 0 }, data_bytes);
}

/* The payload is a lead of up to 8 bytes, and then data. */
static void send_chunk(const struct request *request, enum chunk_type type, const void *lead,
		       size_t lead_bytes, const void *data, size_t data_bytes)
{
	uint8_t header[20 + 8];

	lm_put_be32(header, STRUCTURED_REPLY_MAGIC);
	lm_put_be16(header + 4, LAST_CHUNK);
	lm_put_be16(header + 6, type);
	lm_put_be64(header + 8, request->cookie);
	lm_put_be32(header + 16, (uint32_t)(lead_bytes + data_bytes));
	memcpy(header + 20, lead, lead_bytes);
	send_reply(request, header, 20 + lead_bytes, data, data_bytes);
}

static void send_result(const struct request *request, int r)
{
	size_t data_bytes = r == 0 && request->command == CMD_READ ? request->length : 0;
	uint8_t words[16] = { 0 };

	if (!request->connection->session->has_structured_replies) {
		lm_put_be32(words, SIMPLE_REPLY_MAGIC);
		lm_put_be32(words + 4, wire_error(r));
		lm_put_be64(words + 8, request->cookie);
		send_reply(request, words, sizeof(words), request->data, data_bytes);
	} else if (r < 0) {
		lm_put_be32(words, wire_error(r)); /* and the length of an empty message */
		send_chunk(request, CHUNK_ERROR, words, 6, NULL, 0);
	} else if (data_bytes > 0) {
		lm_put_be64(words, request->offset);
		send_chunk(request, CHUNK_DATA, words, 8, request->data, data_bytes);
	} else {
		send_chunk(request, CHUNK_NONE, words, 0, NULL, 0);
	}
}

static int send_extents(const struct request *request)
{
	struct lm_export *export = request->connection->session->export;
	size_t count = 0, most = request->flags & FLAG_ONE_EXTENT ? 1 : LM_EXPORT_MAX_EXTENTS;
	uint8_t context[4], extents[LM_EXPORT_MAX_EXTENTS][8];
	struct lm_extent extent;

	for (uint64_t done = 0; done < request->length && count < most; done += extent.length) {
		int r = lm_export_extent(export, request->offset + done, request->length - done,
					 &extent);
		if (r < 0)
			return r;
		lm_put_be32(extents[count], (uint32_t)extent.length);
		lm_put_be32(extents[count++] + 4, extent.is_hole ? HOLE_AND_ZERO : 0);
	}
	lm_put_be32(context, LM_NBD_ALLOCATION_CONTEXT);
	send_chunk(request, CHUNK_BLOCK_STATUS, context, sizeof(context), extents,
		   count * sizeof(*extents));
	return 0;
}

static int submit(const struct request *request, enum lm_op op)
{
	bool may_unmap = op == LM_ZERO && !(request->flags & FLAG_NO_HOLE);
	bool is_fua = lm_op_modifies(op) && (request->flags & FLAG_FUA);
	struct lm_req req = { .op = op,
			      .flags = (is_fua ? LM_REQ_FUA : 0) | (may_unmap ? LM_REQ_UNMAP : 0),
			      .offset = request->offset,
			      .length = request->length };

	return lm_export_submit(request->connection->session->export, &req, request->data);
}

static int check(const struct request *request)
{
	const struct lm_nbd_session *session = request->connection->session;
	uint16_t command = request->command;
	uint64_t size = command == CMD_FLUSH ? 0 : session->export->dev->size;
	bool writes = command == CMD_WRITE || command == CMD_WRITE_ZEROES;
	unsigned known_flags = FLAG_FUA | (command == CMD_READ ? FLAG_DONT_FRAGMENT : 0) |
			       (command == CMD_WRITE_ZEROES ? FLAG_NO_HOLE : 0) |
			       (command == CMD_BLOCK_STATUS ? FLAG_ONE_EXTENT : 0);

	if (request->flags & ~known_flags)
		return -EINVAL;
	if ((writes || command == CMD_TRIM) && !session->export->is_writable)
		return -EROFS;
	if (request->offset > size || request->length > size - request->offset)
		return writes ? -ENOSPC : -EINVAL;
	if (command == CMD_READ && request->length > LM_EXPORT_MAX_BYTES)
		return -EINVAL;
	if (command == CMD_BLOCK_STATUS && (!session->has_block_status || request->length == 0))
		return -EINVAL;
	return 0;
}

/* Returns 1 if it has sent the reply itself. */
static int carry_out(const struct request *request)
{
	switch (request->command) {
	case CMD_READ:
		return submit(request, LM_READ);
	case CMD_WRITE:
		return submit(request, LM_WRITE);
	case CMD_FLUSH:
		return submit(request, LM_FLUSH);
	case CMD_TRIM:
		return submit(request, LM_DISCARD);
	case CMD_WRITE_ZEROES:
		return submit(request, LM_ZERO);
	case CMD_BLOCK_STATUS:
		return send_extents(request) ?: 1;
	default:
		return -EINVAL;
	}
}

static void take_buffer(struct request *request)
{
	struct connection *connection = request->connection;

	while (connection->buffered_bytes + request->length > MAX_BUFFERED_BYTES)
		lm_waitq_wait(&connection->requests.changed);
	connection->buffered_bytes += request->length;
	request->data = lm_alloc_aligned(request->length);
}

static void give_back_buffer(const struct request *request)
{
	if (request->data)
		request->connection->buffered_bytes -= request->length;
	g_free(request->data);
}

static int run_request(void *arg)
{
	const struct request *request = arg;
	int r = check(request) ?: carry_out(request);

	if (r <= 0)
		send_result(request, r);
	give_back_buffer(request);
	return 0;
}

/* Returns false at the end. After a write that is too long, the next request cannot be found. */
static bool receive_request(struct connection *connection, struct request *request)
{
	uint8_t header[28];

	if (lm_stream_receive(&connection->stream, header, sizeof(header)) < 0 ||
	    lm_get_be32(header) != REQUEST_MAGIC)
		return false;
	*request = (struct request){ .connection = connection,
				     .flags = lm_get_be16(header + 4),
				     .command = lm_get_be16(header + 6),
				     .cookie = lm_get_be64(header + 8),
				     .offset = lm_get_be64(header + 16),
				     .length = lm_get_be32(header + 24) };

	bool is_write = request->command == CMD_WRITE;

	if (request->length > LM_EXPORT_MAX_BYTES && is_write)
		return false;
	if (request->length <= LM_EXPORT_MAX_BYTES && (is_write || request->command == CMD_READ))
		take_buffer(request);
	if (is_write &&
	    lm_stream_receive(&connection->stream, request->data, request->length) < 0) {
		give_back_buffer(request);
		return false;
	}
	return request->command != CMD_DISCONNECT;
}

static int serve_requests(void *session)
{
	g_autofree struct connection *connection = g_new0(struct connection, 1);
	struct request request;

	connection->session = session;
	lm_stream_init(&connection->stream, connection->session->fd);
	lm_group_init(&connection->requests, MAX_REQUESTS);
	while (receive_request(connection, &request))
		lm_group_spawn(&connection->requests, run_request, &request, sizeof(request));
	return lm_group_wait(&connection->requests);
}

void lm_nbd_transmit(struct lm_nbd_session *session)
{
	lm_loop_call(session->export->dev->loop, serve_requests, session);
}
