#include "io/channel.h"
#include "io/channel_wire.h"
#include "io/stream.h"

struct server {
	struct lm_dev *dev;
	bool read_only;
	struct lm_stream wire;
};

struct job {
	struct server *server;
	struct lm_channel_request request;
	void *data; /* of a read or write */
};

union answer {
	struct lm_channel_extent extent;
	struct lm_space space;
	struct lm_channel_description description;
};

/* Each of these returns the length of the reply's payload, or a negative errno. */

static int submit(const struct job *job)
{
	const struct lm_channel_request *request = &job->request;
	struct iovec iov = { job->data, job->data ? request->length : 0 };
	struct lm_req req = { .op = (enum lm_op)request->command,
			      .flags = request->flags,
			      .offset = request->offset,
			      .length = request->length,
			      .buf = { &iov, 1, 0 },
			      .deadline = request->deadline };

	if (req.flags & ~(unsigned)(LM_REQ_FUA | LM_REQ_UNMAP))
		return -EINVAL;
	if (job->server->read_only && lm_op_modifies(req.op))
		return -EROFS;
	if (req.op == LM_FLUSH)
		req.offset = req.length = 0;

	int r = lm_dev_submit(job->server->dev, &req);

	return r == 0 && req.op == LM_READ ? (int)req.length : r;
}

static int find_extent(const struct job *job, struct lm_channel_extent *out)
{
	struct lm_extent extent;
	int r = lm_dev_extent(job->server->dev, job->request.offset, job->request.length, &extent);
	if (r < 0)
		return r;

	*out = (struct lm_channel_extent){ extent.length, extent.is_hole };
	return sizeof(*out);
}

static int describe(const struct server *server, struct lm_channel_description *out)
{

	struct lm_limits limits = lm_dev_limits(server->dev);

	out->physical_block = limits.physical_block;
	out->optimal_io = limits.optimal_io;
	out->unmap_unit = limits.unmap_unit;
	out->unmap_offset = limits.unmap_offset;
	out->size = server->dev->size;
	out->read_only = server->read_only || server->dev->read_only;
	return sizeof(*out);
}

static int resize(const struct server *server, uint64_t size, struct lm_channel_description *out)
{
	if (size > 0 && server->read_only)
		return -EROFS;

	int r = size > 0 ? lm_dev_grow(server->dev, size) : lm_dev_refresh_size(server->dev);

	return r < 0 ? r : describe(server, out);
}

static int execute(const struct job *job, union answer *answer)
{
	const struct server *server = job->server;

	switch (job->request.command) {
	case LM_CHANNEL_EXTENT:
		return find_extent(job, &answer->extent);
	case LM_CHANNEL_SPACE:
		return lm_dev_space(server->dev, &answer->space) ? (int)sizeof(answer->space)
								 : -ENOTSUP;
	case LM_CHANNEL_DESCRIBE:
		return describe(server, &answer->description);
	case LM_CHANNEL_RESIZE:
		return resize(server, job->request.length, &answer->description);
	default:
		return job->request.command <= LM_ZERO ? submit(job) : -ENOTSUP;
	}
}

static int run_job(void *arg)
{
	const struct job *job = arg;
	union answer answer;
	int r = execute(job, &answer);
	struct lm_channel_reply reply = { .magic = LM_CHANNEL_REPLY_MAGIC,
					  .tag = job->request.tag,
					  .result = MIN(r, 0),
					  .payload_bytes = (uint32_t)MAX(r, 0) };
	struct iovec iov = { job->data ? job->data : &answer, reply.payload_bytes };

	/* A failure breaks the wire, which ends the serving. */
	lm_stream_send(&job->server->wire, &reply, sizeof(reply), (struct lm_buf){ &iov, 1, 0 },
		       iov.iov_len);
	g_free(job->data);
	return 0;
}

static int receive_job(struct lm_stream *wire, struct job *job)
{
	struct lm_channel_request *request = &job->request;
	int r = lm_stream_receive(wire, request, sizeof(*request));
	if (r < 0)
		return r;

	bool has_data = request->command == LM_READ || request->command == LM_WRITE;

	if (request->magic != LM_CHANNEL_REQUEST_MAGIC ||
	    (has_data && request->length > LM_CHANNEL_MAX_DATA))
		return -EPROTO;
	job->data = has_data ? lm_alloc_aligned(request->length) : NULL;
	if (request->command == LM_WRITE)
		r = lm_stream_receive(wire, job->data, request->length);
	if (r < 0)
		g_free(job->data);
	return r;
}

int lm_channel_serve(struct lm_dev *dev, int fd, bool read_only)
{
	struct server server = { .dev = dev, .read_only = read_only };
	struct job job = { .server = &server };
	struct lm_group jobs;
	int r;

	lm_stream_init(&server.wire, fd);
	lm_group_init(&jobs, LM_CHANNEL_DEPTH);
	while ((r = receive_job(&server.wire, &job)) == 0)
		lm_group_spawn(&jobs, run_job, &job, sizeof(job));
	lm_stream_break(&server.wire);
	return lm_group_wait(&jobs) < 0 || r != -ENOTCONN ? r : 0;
}
