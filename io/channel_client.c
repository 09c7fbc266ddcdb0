#include <unistd.h>

#include "io/channel.h"
#include "io/channel_wire.h"
#include "io/stream.h"

#define GREETING_TIMEOUT (60 * LM_SECOND)
#define MAX_ERRNO 4095

struct exchange {
	struct lm_buf payload;
	size_t payload_bytes;
	int result;
	bool is_answered;
	struct lm_waitq answered;
};

struct client {
	struct lm_dev dev;
	struct lm_stream wire;
	struct exchange *exchanges[LM_CHANNEL_DEPTH]; /* by tag */
	struct lm_waitq changed;		      /* a tag is free, or the receiver has ended */
	bool is_receiving;
};

static struct client *client_of(struct lm_dev *dev)
{
	return lm_container_of(dev, struct client, dev);
}

static void answer(struct client *client, uint32_t tag, int result)
{
	struct exchange *exchange = g_steal_pointer(&client->exchanges[tag]);

	exchange->result = result;
	exchange->is_answered = true;
	lm_waitq_wake_all(&exchange->answered);
	lm_waitq_wake_all(&client->changed);
}

static int receive_reply(struct client *client)
{
	struct lm_channel_reply reply;
	int r = lm_stream_receive(&client->wire, &reply, sizeof(reply));
	if (r < 0)
		return r;

	struct exchange *exchange =
		reply.tag < LM_CHANNEL_DEPTH ? client->exchanges[reply.tag] : NULL;

	if (reply.magic != LM_CHANNEL_REPLY_MAGIC || !exchange || reply.result > 0 ||
	    reply.result < -MAX_ERRNO ||
	    reply.payload_bytes != (reply.result == 0 ? exchange->payload_bytes : 0))
		return -EPROTO;
	r = lm_stream_receive_buf(&client->wire, exchange->payload, reply.payload_bytes);
	if (r == 0)
		answer(client, reply.tag, reply.result);
	return r;
}

/* Only this coroutine ends an exchange, so a buffer is never given back while it is being filled.
 */
static void receive_replies(void *arg)
{
	struct client *client = arg;

	while (receive_reply(client) == 0)
		continue;
	lm_stream_break(&client->wire);
	for (uint32_t tag = 0; tag < LM_CHANNEL_DEPTH; tag++)
		if (client->exchanges[tag])
			answer(client, tag, -ENOTCONN);
	client->is_receiving = false;
	lm_waitq_wake_all(&client->changed);
}

static int take_tag(struct client *client, struct exchange *exchange, lm_time_t deadline)
{
	while (client->is_receiving) {
		for (int tag = 0; tag < LM_CHANNEL_DEPTH; tag++) {
			if (!client->exchanges[tag]) {
				client->exchanges[tag] = exchange;
				return tag;
			}
		}
		if (lm_waitq_wait_until(&client->changed, deadline) < 0)
			return -ETIMEDOUT;
	}
	return -ENOTCONN;
}

/* buf holds the data of a write, and otherwise takes the reply's payload. */
static int call(struct client *client, struct lm_channel_request request, struct lm_buf buf,
		size_t length)
{
	size_t sent_bytes = request.command == LM_WRITE ? length : 0;
	struct exchange exchange = { .payload = buf, .payload_bytes = length - sent_bytes };
	lm_time_t give_up = request.command == LM_CHANNEL_DESCRIBE ? lm_now() + GREETING_TIMEOUT
								   : LM_NO_DEADLINE;

	lm_waitq_init(&exchange.answered);

	int tag = take_tag(client, &exchange, request.deadline);
	if (tag < 0)
		return tag;

	request.magic = LM_CHANNEL_REQUEST_MAGIC;
	request.tag = (uint32_t)tag;
	/* A failure breaks the wire, and the receiver then answers. */
	lm_stream_send(&client->wire, &request, sizeof(request), buf, sent_bytes);
	while (!exchange.is_answered) {
		if (lm_waitq_wait_until(&exchange.answered, give_up) < 0) {
			lm_stream_break(&client->wire);
			give_up = LM_NO_DEADLINE;
		}
	}
	return exchange.result;
}

static int ask(struct client *client, struct lm_channel_request request, void *out, size_t length)
{
	struct iovec iov = { out, length };

	return call(client, request, (struct lm_buf){ &iov, 1, 0 }, length);
}

static int client_submit(struct lm_dev *dev, const struct lm_req *req)
{
	bool has_data = req->op == LM_READ || req->op == LM_WRITE;
	uint64_t done = 0;
	int r;

	do {
		struct lm_channel_request request = {
			.command = req->op,
			.flags = req->flags,
			.offset = req->offset + done,
			.length = has_data ? MIN(req->length - done, LM_CHANNEL_MAX_DATA)
					   : req->length,
			.deadline = req->deadline,
		};

		r = call(client_of(dev), request, lm_buf_at(req->buf, done),
			 has_data ? request.length : 0);
		done += request.length;
	} while (r == 0 && done < req->length);
	return r;
}

static int client_extent(struct lm_dev *dev, uint64_t offset, uint64_t length,
			 struct lm_extent *out)
{
	struct lm_channel_request request = { .command = LM_CHANNEL_EXTENT,
					      .offset = offset,
					      .length = length };
	struct lm_channel_extent extent = { 0 };
	int r = ask(client_of(dev), request, &extent, sizeof(extent));
	if (r < 0)
		return r;
	if (extent.length == 0 || extent.length > length || extent.length % LM_SECTOR != 0)
		return -EIO;

	*out = (struct lm_extent){ extent.length, extent.is_hole != 0 };
	return 0;
}

static bool client_space(struct lm_dev *dev, struct lm_space *out)
{
	struct lm_channel_request request = { .command = LM_CHANNEL_SPACE };

	return ask(client_of(dev), request, out, sizeof(*out)) == 0;
}

static int learn_description(struct client *client, struct lm_channel_request request)
{
	struct lm_channel_description description = { 0 };
	int r = ask(client, request, &description, sizeof(description));
	if (r < 0)
		return r;
	if (description.size % LM_SECTOR != 0 || description.physical_block < LM_SECTOR)
		return -EPROTO;

	client->dev.size = description.size;
	client->dev.read_only = description.read_only != 0;
	client->dev.limits = (struct lm_limits){ .physical_block = description.physical_block,
						 .optimal_io = description.optimal_io,
						 .unmap_unit = description.unmap_unit,
						 .unmap_offset = description.unmap_offset };
	return 0;
}

static int client_resize(struct lm_dev *dev, uint64_t size)
{
	struct lm_channel_request request = { .command = LM_CHANNEL_RESIZE, .length = size };

	return learn_description(client_of(dev), request);
}

static void client_destroy(struct lm_dev *dev)
{
	struct client *client = client_of(dev);

	lm_stream_break(&client->wire);
	while (client->is_receiving)
		lm_waitq_wait(&client->changed);
	close(client->wire.fd);
	g_free(client);
}

static const struct lm_dev_ops client_ops = {
	.submit = client_submit,
	.extent = client_extent,
	.space = client_space,
	.resize = client_resize,
	.destroy = client_destroy,
};

static int greet(void *arg)
{
	struct client *client = arg;
	int r = lm_co_spawn(receive_replies, client);
	if (r < 0)
		return r;

	client->is_receiving = true;
	return learn_description(client,
				 (struct lm_channel_request){ .command = LM_CHANNEL_DESCRIBE });
}

int lm_channel_open(struct lm_loop *loop, int fd, struct lm_dev **dev, GError **error)
{
	struct client *client = g_new0(struct client, 1);

	lm_dev_init(&client->dev, &client_ops, loop, 0);
	lm_stream_init(&client->wire, fd);
	lm_waitq_init(&client->changed);

	int r = lm_loop_call(loop, greet, client);

	if (r < 0) {
		lm_dev_unref(&client->dev);
		return lm_fail_errno(error, r, "cannot reach the process that has the device open");
	}
	*dev = &client->dev;
	return 0;
}
