#include "engine/snapshot/joiner.h"

#define MAX_PIECES 64
#define MAX_BYTES LM_MIB
#define DEADLINE_SLACK (100 * LM_MILLISECOND)

/* On the stack of the first writer, who stays until the others have taken the result. */
struct joint {
	struct lm_list link;
	struct lm_req req;
	struct iovec iov[MAX_PIECES];
	lm_time_t first_deadline;
	struct lm_rwlock ended; /* the first writer has it until then */
	int result;
};

void lm_joiner_init(struct lm_joiner *joiner)
{
	lm_list_init(&joiner->open);
}

static bool are_close(lm_time_t a, lm_time_t b)
{
	if (a == LM_NO_DEADLINE || b == LM_NO_DEADLINE)
		return a == b;
	return MAX(a, b) - MIN(a, b) <= DEADLINE_SLACK;
}

static bool append(struct joint *joint, const struct lm_req *req)
{
	struct lm_req *whole = &joint->req;
	size_t covered;

	if (req->offset != whole->offset + whole->length ||
	    whole->length + req->length > MAX_BYTES ||
	    !are_close(req->deadline, joint->first_deadline))
		return false;

	size_t count = lm_buf_slice(req->buf, req->length, joint->iov + whole->buf.count,
				    MAX_PIECES - whole->buf.count, &covered);
	if (covered < req->length)
		return false;

	whole->buf.count += count;
	whole->length += req->length;
	whole->deadline = MAX(whole->deadline, req->deadline);
	return true;
}

static int follow(struct joint *joint)
{
	lm_read_lock(&joint->ended);

	int r = joint->result;

	lm_read_unlock(&joint->ended);
	return r;
}

static int lead(struct lm_joiner *joiner, struct lm_dev *dev, const struct lm_req *req)
{
	struct joint joint = {
		.req = { .op = LM_WRITE, .offset = req->offset, .buf.iov = joint.iov },
		.first_deadline = req->deadline,
	};

	if (!append(&joint, req))
		return lm_dev_submit(dev, req);

	lm_rwlock_init(&joint.ended);
	lm_write_lock(&joint.ended);
	lm_list_append(&joiner->open, &joint.link);
	lm_co_yield();
	lm_list_remove(&joint.link);

	joint.result = lm_dev_submit(dev, &joint.req);
	lm_write_unlock(&joint.ended);
	lm_write_lock(&joint.ended); /* granted after every follower */
	return joint.result;
}

int lm_joiner_submit(struct lm_joiner *joiner, struct lm_dev *dev, const struct lm_req *req)
{
	if (req->op != LM_WRITE || req->flags != 0)
		return lm_dev_submit(dev, req);

	lm_list_for_each(link, &joiner->open) {
		struct joint *joint = lm_container_of(link, struct joint, link);

		if (append(joint, req))
			return follow(joint);
	}
	return lead(joiner, dev, req);
}
