/*
 * Requests of any alignment, on devices that take whole sectors. nbdkit's blocksize filter would do
 * for the plugin, but it aborts on the largest block status requests.
 */
#include <inttypes.h>
#include <string.h>

#include "nbd/exports.h"

#define REQUEST_TIMEOUT (120 * LM_SECOND)
#define MIN_PREFERRED_BYTES 4096

uint32_t lm_export_preferred_bytes(const struct lm_export *export)
{
	uint32_t block = lm_dev_limits(export->dev).physical_block;

	return CLAMP(block, MIN_PREFERRED_BYTES, LM_EXPORT_MAX_BYTES);
}

static int log_failure(const struct lm_export *export, int r, const char *verb, uint64_t offset)
{
	if (r < 0)
		g_message("%s: cannot %s at byte %" PRIu64 " for an NBD client: %s", export->name,
			  verb, offset, g_strerror(-r));
	return r;
}

static int submit_sectors(struct lm_export *export, struct lm_req req, void *data)
{
	struct iovec iov = { data, req.length };

	req.buf = (struct lm_buf){ &iov, 1, 0 };
	return lm_dev_submit(export->dev, &req);
}

static int submit_within_sector(struct lm_export *export, struct lm_req req, char *data)
{
	char sector[LM_SECTOR];
	char *part = sector + req.offset % LM_SECTOR;
	size_t length = req.length;

	req.offset = lm_round_down(req.offset, LM_SECTOR);
	req.length = LM_SECTOR;

	struct lm_req read = {
		.op = LM_READ, .offset = req.offset, .length = LM_SECTOR, .deadline = req.deadline
	};
	int r = submit_sectors(export, read, sector);
	if (r < 0)
		return r;

	if (req.op == LM_READ) {
		memcpy(data, part, length);
		return 0;
	}
	if (req.op == LM_WRITE)
		memcpy(part, data, length);
	else
		memset(part, 0, length);
	req.op = LM_WRITE;
	req.flags &= LM_REQ_FUA;
	return submit_sectors(export, req, sector);
}

static int submit_bytes(struct lm_export *export, const struct lm_req *req, char *data)
{
	int r = 0;

	for (uint64_t done = 0; r == 0 && done < req->length;) {
		uint64_t offset = req->offset + done, left = req->length - done;
		bool is_partial = offset % LM_SECTOR != 0 || left < LM_SECTOR;
		uint64_t length = is_partial ? MIN(left, LM_SECTOR - offset % LM_SECTOR)
					     : lm_round_down(left, LM_SECTOR);
		struct lm_req part = lm_req_part(req, 0, length, offset);

		if (!is_partial)
			r = submit_sectors(export, part, data ? data + done : NULL);
		else if (req->op != LM_DISCARD)
			r = submit_within_sector(export, part, data ? data + done : NULL);
		done += length;
	}
	return r;
}

struct call {
	struct lm_export *export;
	struct lm_req req;
	void *data;
};

static int submit_on_loop(void *arg)
{
	struct call *call = arg;
	struct lm_export *export = call->export;
	struct lm_req *req = &call->req;

	req->deadline = lm_now() + REQUEST_TIMEOUT;
	if (req->op == LM_FLUSH)
		return lm_dev_submit(export->dev, req);
	if (req->op == LM_READ)
		return submit_bytes(export, req, call->data);

	struct lm_range_hold hold = { .start = lm_round_down(req->offset, LM_SECTOR),
				      .end = lm_round_up(req->offset + req->length, LM_SECTOR),
				      .shared = (req->offset | req->length) % LM_SECTOR == 0 };
	int r = lm_range_lock(export->sectors, &hold, req->deadline);
	if (r < 0)
		return r;

	r = submit_bytes(export, req, call->data);
	lm_range_unlock(export->sectors, &hold);
	return r;
}

int lm_export_submit(struct lm_export *export, const struct lm_req *req, void *data)
{
	static const char *const verbs[] = { [LM_READ] = "read",
					     [LM_WRITE] = "write",
					     [LM_FLUSH] = "flush",
					     [LM_DISCARD] = "trim",
					     [LM_ZERO] = "zero" };
	struct call call = { export, *req, data };
	int r = lm_loop_call(export->dev->loop, submit_on_loop, &call);

	return log_failure(export, r, verbs[req->op], req->offset);
}

int lm_export_extent(struct lm_export *export, uint64_t offset, uint64_t length,
		     struct lm_extent *out)
{
	uint64_t skip = offset % LM_SECTOR;
	int r = lm_dev_extent(export->dev, offset - skip, lm_round_up(skip + length, LM_SECTOR),
			      out);

	if (r == 0)
		out->length = MIN(out->length - skip, length);
	return log_failure(export, r, "find holes", offset);
}
