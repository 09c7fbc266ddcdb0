/*
 * Every command runs as a job, in a coroutine and on a buffer of its own, so that whoever asked for
 * it can give up at any time.
 *
 * A write that a stalled server holds cannot be called back. So its job lives on and keeps its
 * range locked, and no newer write can be overtaken by it. For the same reason a silent server is
 * hung up on only while it holds no change, whether unanswered or unflushed.
 */
#include "io/remote.h"

#include <string.h>

#include "io/remote_link.h"

#define DEFAULT_TIMEOUT (20 * LM_SECOND)
#define PATIENCE 6 /* in time-outs: for a flush, and for a server that answers other requests */
#define MIN_BACKOFF (50 * LM_MILLISECOND)
#define MAX_BACKOFF (2 * LM_SECOND)
#define MAX_JOBS 64
#define MAX_TRANSFER_BYTES (2 * LM_MIB)
#define MAX_CLEAR_BYTES (128 * LM_MIB) /* a server may have to write it all within a time-out */

struct remote {
	struct lm_dev dev;
	struct lm_link link;
	struct lm_link_facts facts; /* of the last connection that was accepted */
	bool is_kept;		    /* the coroutine that pumps and reconnects is running */
	lm_time_t down_since;
	struct lm_waitq changed; /* the link is up, a job has ended or been given up, and so on */

	unsigned jobs, changes_in_flight;
	struct lm_range_lock ranges;
	uint64_t changes, flushed_changes; /* acknowledged without FUA */
	bool has_lost_changes;
};

/* Counted: one reference is the coroutine's, and one the asker's. */
struct job {
	struct remote *remote;
	struct lm_req req; /* widened to whole blocks, and with no buffer */
	char *data;
	size_t head, tail; /* bytes at the ends of a write that have to be read first */
	bool wants_extent;
	struct lm_extent extent;
	bool was_sent, is_abandoned, has_ended;
	int result;
	struct lm_waitq ended;
};

static struct remote *remote_of(struct lm_dev *dev)
{
	return lm_container_of(dev, struct remote, dev);
}

static void drop_link(struct remote *remote)
{
	if (remote->link.is_up)
		remote->down_since = lm_now();
	remote->has_lost_changes |= remote->changes != remote->flushed_changes;
	lm_link_close(&remote->link);
}

static void pump_while_up(struct remote *remote)
{
	struct lm_link *link = &remote->link;

	while (link->is_up) {
		bool holds_changes =
			remote->changes_in_flight > 0 ||
			(remote->changes != remote->flushed_changes && !remote->has_lost_changes);
		lm_time_t stalls_at = lm_link_stalls_at(link);

		if ((!holds_changes && lm_now() >= stalls_at) ||
		    lm_link_pump(link, holds_changes ? lm_now() + link->timeout : stalls_at) ==
			    -ENOTCONN)
			drop_link(remote);
	}
}

static bool is_same_disk(const struct remote *remote, const struct lm_link_facts *facts)
{
	return facts->identity == remote->facts.identity && facts->size >= remote->facts.size &&
	       facts->block == remote->facts.block &&
	       facts->max_transfer >= MIN(remote->facts.max_transfer, MAX_TRANSFER_BYTES) &&
	       (remote->dev.read_only || !facts->read_only);
}

static void keep_connected(void *arg)
{
	struct remote *remote = arg;
	struct lm_link *link = &remote->link;
	lm_time_t backoff = MIN_BACKOFF;

	for (;; backoff = MIN(2 * backoff, MAX_BACKOFF)) {
		lm_time_t began = lm_now();

		pump_while_up(remote);
		if (lm_now() - began > MAX_BACKOFF)
			backoff = MIN_BACKOFF;
		if (!link->is_stopping)
			lm_waitq_wait_until(&link->pump, lm_now() + backoff);
		if (link->is_stopping)
			break;
		if (lm_link_connect(link, NULL) < 0 || !is_same_disk(remote, &link->facts)) {
			lm_link_close(link);
			continue;
		}
		remote->facts = link->facts;
		lm_waitq_wake_all(&remote->changed);
	}
	remote->is_kept = false;
	lm_waitq_wake_all(&remote->changed);
}

static int send_change(struct job *job, struct lm_req req, void *data)
{
	struct remote *remote = job->remote;
	struct lm_link *link = &remote->link;
	uint64_t closings = link->closings;
	bool is_fua = req.flags & LM_REQ_FUA;

	if (req.op != LM_WRITE || !link->facts.can_write_fua)
		req.flags &= ~LM_REQ_FUA;
	job->was_sent = true;
	remote->changes_in_flight++;

	int r = link->protocol->submit(link, &req, data);

	if (r == 0 && is_fua && !(req.flags & LM_REQ_FUA) && closings == link->closings)
		r = link->protocol->submit(link, &(struct lm_req){ .op = LM_FLUSH }, NULL);
	remote->changes_in_flight--;
	if (r == 0 && closings != link->closings)
		return -EAGAIN; /* too late to be counted among what that connection lost */
	remote->changes += r == 0 && !is_fua;
	return r;
}

static int send_flush(struct remote *remote, const struct lm_req *req)
{
	uint64_t covered = remote->changes;
	int r = remote->link.protocol->submit(&remote->link, req, NULL);

	if (r == 0)
		remote->flushed_changes = MAX(remote->flushed_changes, covered);
	return r;
}

static int send_once(struct job *job, const struct lm_req *req, void *data)
{
	struct lm_link *link = &job->remote->link;

	if (job->wants_extent)
		return link->protocol->extent(link, req->offset, req->length, &job->extent);
	if (req->op == LM_FLUSH)
		return send_flush(job->remote, req);
	if (req->op == LM_READ)
		return link->protocol->submit(link, req, data);
	return send_change(job, *req, data);
}

/* A change that has been sent may still land, which -ETIMEDOUT would deny. */
static int late_error(const struct job *job)
{
	return job->was_sent ? -ENOTCONN : -ETIMEDOUT;
}

/* Sends req, over as many connections as it takes, until it is answered or given up. */
static int send_until_answered(struct job *job, const struct lm_req *req, void *data)
{
	struct remote *remote = job->remote;

	while (!job->is_abandoned) {
		uint64_t closings = remote->link.closings;

		if (lm_deadline_passed(job->req.deadline))
			return late_error(job);
		if (!remote->link.is_up) {
			lm_waitq_wait(&remote->changed);
			continue;
		}

		int r = send_once(job, req, data);

		if (r != -ENOTCONN && r != -EAGAIN)
			return r;
		if (r == -ENOTCONN && closings == remote->link.closings)
			drop_link(remote);
		if (r == -EAGAIN)
			lm_co_sleep(MIN_BACKOFF);
	}
	return -ENOTCONN;
}

/* Fills bytes [start, end) of the job's data, which lie in one block, from the disk. */
static int read_edge(struct job *job, size_t start, size_t end)
{
	if (start == end)
		return 0;

	uint64_t block = job->remote->facts.block, skip = start % block;
	struct lm_req req = { .op = LM_READ,
			      .offset = job->req.offset + start - skip,
			      .length = block };
	g_autofree char *old = g_malloc(block);
	int r = send_until_answered(job, &req, old);

	if (r == 0)
		memcpy(job->data + start, old + skip, end - start);
	return r;
}

static int make_change(struct job *job)
{
	const struct lm_req *req = &job->req;
	struct lm_range_hold hold = { .start = req->offset, .end = req->offset + req->length };
	int r;

	/* Polls, so that those who wait behind a stalled write do not use up the jobs for ever. */
	do
		r = lm_range_lock(&job->remote->ranges, &hold,
				  lm_now() + job->remote->link.timeout);
	while (r < 0 && !job->is_abandoned);
	if (r < 0)
		return r;

	r = read_edge(job, 0, job->head);
	if (r == 0)
		r = read_edge(job, req->length - job->tail, req->length);
	if (r == 0)
		r = send_until_answered(job, req, job->data);
	lm_range_unlock(&job->remote->ranges, &hold);
	return r;
}

static void job_clear(void *arg)
{
	g_free(((struct job *)arg)->data);
}

typedef struct job job_t;

static void job_unref(struct job *job)
{
	g_rc_box_release_full(job, job_clear);
}

G_DEFINE_AUTOPTR_CLEANUP_FUNC(job_t, job_unref)

static void run_job(void *arg)
{
	g_autoptr(job_t) job = arg;
	struct remote *remote = job->remote;

	job->result = lm_op_modifies(job->req.op) ? make_change(job)
						  : send_until_answered(job, &job->req, job->data);
	job->has_ended = true;
	remote->jobs--;
	lm_waitq_wake_all(&job->ended);
	lm_waitq_wake_all(&remote->changed);
}

static struct job *job_new(struct remote *remote, const struct lm_req *req)
{
	struct job *job = g_rc_box_new0(struct job);
	uint64_t block = remote->facts.block, end = req->offset + req->length;

	job->remote = remote;
	job->head = req->offset % block;
	job->tail = lm_round_up(end, block) - end;
	job->req = (struct lm_req){ .op = req->op,
				    .flags = req->flags,
				    .offset = req->offset - job->head,
				    .length = job->head + req->length + job->tail,
				    .deadline = req->deadline };
	lm_waitq_init(&job->ended);
	return job;
}

/* The time at which to stop waiting, unless the server has answered something by then. */
static lm_time_t give_up_time(const struct job *job, lm_time_t began)
{
	const struct remote *remote = job->remote;
	lm_time_t timeout = remote->link.timeout, limit = began + PATIENCE * timeout;

	if (job->req.op != LM_FLUSH)
		limit = MIN(limit, MAX(began, remote->link.last_answer) + timeout);
	return remote->link.is_up ? limit : MIN(limit, remote->down_since + timeout);
}

static int wait_on(struct lm_waitq *queue, const struct job *job, lm_time_t began)
{
	lm_time_t limit = give_up_time(job, began);

	if (lm_deadline_passed(job->req.deadline))
		return late_error(job);
	if (lm_deadline_passed(limit))
		return -ENOTCONN;
	/* The limit comes nearer if the link goes down meanwhile. */
	limit = MIN(limit, lm_now() + job->remote->link.timeout);
	lm_waitq_wait_until(queue, lm_earlier_deadline(limit, job->req.deadline));
	return 0;
}

static int run(struct job *job)
{
	struct remote *remote = job->remote;
	lm_time_t began = lm_now();
	int r = 0;

	while (r == 0 && remote->jobs >= MAX_JOBS)
		r = wait_on(&remote->changed, job, began);
	if (r == 0)
		r = lm_co_spawn(run_job, job);
	if (r < 0)
		return r;

	g_rc_box_acquire(job);
	remote->jobs++;
	while (r == 0 && !job->has_ended)
		r = wait_on(&job->ended, job, began);
	if (r == 0)
		return job->result;
	job->is_abandoned = true;
	lm_waitq_wake_all(&remote->changed);
	return r;
}

static int run_piece(struct remote *remote, const struct lm_req *req)
{
	g_autoptr(job_t) job = job_new(remote, req);

	if (req->op == LM_READ || req->op == LM_WRITE)
		job->data = g_malloc(job->req.length);
	if (req->op == LM_WRITE)
		lm_buf_copy_out(req->buf, job->data + job->head, req->length);

	int r = run(job);

	if (r == 0 && req->op == LM_READ)
		lm_buf_copy_in(req->buf, job->data + job->head, req->length);
	return r;
}

static int run_in_pieces(struct remote *remote, const struct lm_req *req, uint64_t max_bytes)
{
	uint64_t block = remote->facts.block, step = lm_round_down(max_bytes, block);
	int r = step > 0 ? 0 : -ENOTSUP;

	for (uint64_t done = 0; r == 0 && done < req->length;) {
		uint64_t offset = req->offset + done;
		uint64_t length = MIN(req->length - done, step - offset % block);
		struct lm_req piece = lm_req_part(req, done, length, offset);

		r = run_piece(remote, &piece);
		done += length;
	}
	return r;
}

static int discard(struct remote *remote, const struct lm_req *req)
{
	struct lm_req inner = lm_req_whole_blocks(req, remote->facts.block);
	int r = run_in_pieces(remote, &inner, MIN(remote->facts.max_discard, MAX_CLEAR_BYTES));

	return r == -ENOTSUP ? 0 : r;
}

static int zero_blocks(struct lm_dev *dev, const struct lm_req *req)
{
	struct remote *remote = remote_of(dev);

	return run_in_pieces(remote, req, MIN(remote->facts.max_zero, MAX_CLEAR_BYTES));
}

static int flush(struct remote *remote, const struct lm_req *req)
{
	int r = remote->dev.read_only || remote->has_lost_changes ? 0 : run_piece(remote, req);

	return remote->has_lost_changes ? -EIO : r;
}

static int remote_submit(struct lm_dev *dev, const struct lm_req *req)
{
	struct remote *remote = remote_of(dev);
	int r;

	if (req->op == LM_FLUSH)
		r = flush(remote, req);
	else if (req->op == LM_DISCARD)
		r = discard(remote, req);
	else if (req->op == LM_ZERO)
		r = lm_dev_zero_in_blocks(dev, req, remote->facts.block, zero_blocks);
	else
		r = run_in_pieces(remote, req, MIN(remote->facts.max_transfer, MAX_TRANSFER_BYTES));
	return r == -ENOTSUP || r == -ENOMEM ? -EIO : r;
}

static int remote_extent(struct lm_dev *dev, uint64_t offset, uint64_t length,
			 struct lm_extent *out)
{
	struct lm_req req = { .op = LM_READ, .offset = offset, .length = length };
	g_autoptr(job_t) job = job_new(remote_of(dev), &req);

	job->wants_extent = true;

	int r = run(job);

	if (r == -ENOTSUP)
		*out = (struct lm_extent){ .length = length };
	if (r < 0)
		return r == -ENOTSUP ? 0 : r;
	job->extent.length -= MIN(job->extent.length, job->head);
	*out = lm_extent_in_sectors(job->extent, length);
	return 0;
}

/* A reader sees every byte of an export that ends within a sector. A writer cannot. */
static uint64_t usable_size(const struct remote *remote)
{
	const struct lm_link_facts *facts = &remote->facts;

	return remote->dev.read_only && facts->block == LM_SECTOR
		       ? lm_round_up(facts->size, LM_SECTOR)
		       : lm_round_down(facts->size, facts->block);
}

static int remote_resize(struct lm_dev *dev, uint64_t size G_GNUC_UNUSED)
{
	dev->size = usable_size(remote_of(dev));
	return 0;
}

static void remote_destroy(struct lm_dev *dev)
{
	struct remote *remote = remote_of(dev);

	remote->link.is_stopping = true;
	lm_waitq_wake_all(&remote->link.pump);
	while (remote->is_kept || remote->jobs > 0)
		lm_waitq_wait(&remote->changed);
	lm_link_close(&remote->link);
	g_free(remote->link.url);
	g_free(remote);
}

static const struct lm_dev_ops remote_ops = {
	.submit = remote_submit,
	.extent = remote_extent,
	.resize = remote_resize,
	.destroy = remote_destroy,
};

struct opening {
	struct remote *remote;
	GError **error;
};

static int connect_first(void *arg)
{
	const struct opening *opening = arg;
	struct remote *remote = opening->remote;
	const struct lm_link_facts *facts = &remote->link.facts;
	int r = lm_link_connect(&remote->link, opening->error);
	if (r < 0)
		return r;

	if ((facts->block & (facts->block - 1)) != 0 || facts->block > MAX_TRANSFER_BYTES ||
	    facts->block > facts->max_transfer)
		return lm_fail(opening->error, ENOTSUP, "blocks of %u bytes are not supported",
			       facts->block);
	if (facts->read_only && !remote->dev.read_only)
		return lm_fail(opening->error, EROFS, "the server offers it read-only");
	remote->facts = *facts;
	remote->dev.limits = facts->limits;
	remote->dev.size = usable_size(remote);
	r = lm_co_spawn(keep_connected, remote);
	remote->is_kept = r == 0;
	return r;
}

static int configure(struct lm_link *link, const char *url, GError **error)
{
	const char *setting = g_getenv("LUNMAP_REMOTE_TIMEOUT");
	double seconds = setting ? g_ascii_strtod(setting, NULL) : 0;
	bool is_nbd = g_str_has_prefix(url, "nbd://") || g_str_has_prefix(url, "nbd+unix://");

	lm_link_init(link, is_nbd ? &lm_nbd_protocol : &lm_iscsi_protocol, url, DEFAULT_TIMEOUT);
	if (!is_nbd && !g_str_has_prefix(url, "iscsi://"))
		return lm_fail(error, EINVAL,
			       "only nbd://, nbd+unix:// and iscsi:// are supported");
	if (setting && !(seconds >= 0.1 && seconds <= 3600))
		return lm_fail(error, EINVAL, "set LUNMAP_REMOTE_TIMEOUT to between 0.1 and 3600");
	if (setting)
		link->timeout = (lm_time_t)(seconds * LM_SECOND);
	return 0;
}

int lm_remote_open(struct lm_loop *loop, const char *url, unsigned flags, struct lm_dev **dev,
		   GError **error)
{
	struct remote *remote = g_new0(struct remote, 1);
	g_autoptr(GError) cause = NULL;

	lm_dev_init(&remote->dev, &remote_ops, loop, 0);
	remote->dev.read_only = flags & LM_REMOTE_READ_ONLY;
	lm_waitq_init(&remote->changed);
	lm_range_lock_init(&remote->ranges);

	int r = configure(&remote->link, url, &cause);

	if (r == 0)
		r = lm_loop_call(loop, connect_first, &(struct opening){ remote, &cause });
	if (r == 0) {
		*dev = &remote->dev;
		return 0;
	}
	lm_dev_unref(&remote->dev);

	g_autofree char *shown = lm_remote_redact_url(url);
	g_autofree char *reason =
		cause && r == -EINVAL ? g_strdup(cause->message)
				      : lm_remote_redact(cause ? cause->message : g_strerror(-r));

	return lm_fail(error, -r, "cannot open %s: %s", shown, reason);
}
