#include <libnbd.h>
#include <poll.h>
#include <string.h>

#include "io/remote_link.h"

#define DEFAULT_MAX_TRANSFER (32 * LM_MIB)

static int nbd_watch(struct lm_link *link, short *events)
{
	if (nbd_aio_is_dead(link->handle) || nbd_aio_is_closed(link->handle))
		return -1;

	unsigned direction = nbd_aio_get_direction(link->handle);

	*events = (short)((direction & LIBNBD_AIO_DIRECTION_READ ? POLLIN : 0) |
			  (direction & LIBNBD_AIO_DIRECTION_WRITE ? POLLOUT : 0));
	return nbd_aio_get_fd(link->handle);
}

static int nbd_service(struct lm_link *link, short events)
{
	unsigned direction = nbd_aio_get_direction(link->handle);

	/* On an error, either call learns the reason. */
	if (events & (POLLERR | POLLHUP))
		events = POLLIN | POLLOUT;
	if ((events & POLLIN) && (direction & LIBNBD_AIO_DIRECTION_READ))
		return nbd_aio_notify_read(link->handle);
	if ((events & POLLOUT) && (direction & LIBNBD_AIO_DIRECTION_WRITE))
		return nbd_aio_notify_write(link->handle);
	return 0;
}

static void nbd_hang_up(struct lm_link *link)
{
	if (nbd_aio_is_ready(link->handle) && lm_list_is_empty(&link->exchanges))
		nbd_aio_disconnect(link->handle, 0);
	nbd_close(link->handle);
}

/* libnbd keeps the error by thread, and starts it with the name of its own function. */
static int fail_as_library(GError **error)
{
	const char *text = nbd_get_error() ? nbd_get_error() : "the server hung up";
	const char *colon = g_str_has_prefix(text, "nbd_") ? strstr(text, ": ") : NULL;

	return lm_fail(error, ENOTCONN, "%s", colon ? colon + 2 : text);
}

struct dialling {
	struct lm_link *link;
	GError **error;
};

/* Blocks, as it looks up the host's name. */
static int dial(void *arg)
{
	const struct dialling *dialling = arg;
	struct nbd_handle *nbd = nbd_create();

	dialling->link->handle = nbd;
	if (!nbd || nbd_add_meta_context(nbd, LIBNBD_CONTEXT_BASE_ALLOCATION) < 0 ||
	    nbd_aio_connect_uri(nbd, dialling->link->url) < 0)
		return fail_as_library(dialling->error);
	return 0;
}

static int learn_facts(struct nbd_handle *nbd, struct lm_link_facts *facts, GError **error)
{
	int64_t size = nbd_get_size(nbd);
	int64_t least = nbd_get_block_size(nbd, LIBNBD_SIZE_MINIMUM);
	int64_t best = nbd_get_block_size(nbd, LIBNBD_SIZE_PREFERRED);
	int64_t most = nbd_get_block_size(nbd, LIBNBD_SIZE_MAXIMUM);

	if (size < 0)
		return lm_fail(error, EPROTO, "the server reports no valid size");
	facts->size = (uint64_t)size;
	facts->read_only = nbd_is_read_only(nbd) != 0;
	facts->can_write_fua = nbd_can_fua(nbd) == 1;
	facts->block = (uint32_t)MAX(least, (int64_t)LM_SECTOR);
	facts->max_transfer = most > 0 ? (uint64_t)most : DEFAULT_MAX_TRANSFER;
	facts->max_zero = nbd_can_zero(nbd) == 1 ? LM_GIB : 0;
	facts->max_discard = nbd_can_trim(nbd) == 1 ? LM_GIB : 0;
	facts->limits.physical_block = facts->block;
	if (facts->max_discard > 0)
		facts->limits.unmap_unit = best > facts->block && best % facts->block == 0
						   ? (uint32_t)best
						   : facts->block;
	return 0;
}

static int nbd_dial(struct lm_link *link, GError **error)
{
	lm_time_t deadline = lm_now() + link->timeout;
	int r = lm_co_offload(dial, &(struct dialling){ link, error });
	if (r < 0)
		return r;

	while (r == 0 && nbd_aio_is_connecting(link->handle))
		r = lm_link_pump(link, deadline);
	if (r == -ETIMEDOUT)
		return lm_fail(error, ENOTCONN, "the server does not answer");
	if (r < 0 || !nbd_aio_is_ready(link->handle))
		return fail_as_library(error);
	return learn_facts(link->handle, &link->facts, error);
}

static int command_result(int code)
{
	switch (code) {
	case 0:
	case ENOSPC:
	case ENOTSUP:
	case ENOTCONN:
		return -code;
	case ESHUTDOWN:
		return -ENOTCONN;
	case EPERM:
		return -EROFS;
	default:
		return -EIO;
	}
}

static int on_answer(void *arg, int *code) /* NOLINT(readability-non-const-parameter) */
{
	lm_exchange_end(arg, command_result(*code));
	return 1; /* retires the command */
}

static int wait_for(struct lm_exchange *exchange, int64_t cookie)
{
	short events;

	if (cookie < 0)
		lm_exchange_end(exchange,
				nbd_watch(exchange->link, &events) < 0 ? -ENOTCONN : -EIO);
	return lm_link_wait(exchange);
}

static int64_t start_command(struct nbd_handle *nbd, const struct lm_req *req, void *data,
			     nbd_completion_callback done)
{
	switch (req->op) {
	case LM_READ:
		return nbd_aio_pread(nbd, data, req->length, req->offset, done, 0);
	case LM_WRITE:
		return nbd_aio_pwrite(nbd, data, req->length, req->offset, done,
				      req->flags & LM_REQ_FUA ? LIBNBD_CMD_FLAG_FUA : 0);
	case LM_FLUSH:
		return nbd_aio_flush(nbd, done, 0);
	case LM_DISCARD:
		return nbd_aio_trim(nbd, req->length, req->offset, done, 0);
	case LM_ZERO:
		return nbd_aio_zero(nbd, req->length, req->offset, done,
				    req->flags & LM_REQ_UNMAP ? 0 : LIBNBD_CMD_FLAG_NO_HOLE);
	}
	return -1;
}

static int nbd_submit(struct lm_link *link, const struct lm_req *req, void *data)
{
	struct lm_exchange exchange;
	nbd_completion_callback done = { .callback = on_answer, .user_data = &exchange };
	struct lm_req sent = *req;

	if (req->op == LM_FLUSH && nbd_can_flush(link->handle) != 1)
		return 0;
	if (req->op == LM_READ) {
		/* An export may end within a sector. */
		sent.length = MIN(req->length, link->facts.size - req->offset);
		memset((char *)data + sent.length, 0, req->length - sent.length);
	}
	lm_exchange_begin(&exchange, link);
	return wait_for(&exchange, start_command(link->handle, &sent, data, done));
}

/* NOLINTBEGIN(readability-non-const-parameter) */
static int on_extents(void *arg, const char *context, uint64_t offset G_GNUC_UNUSED,
		      uint32_t *entries, size_t count, int *code G_GNUC_UNUSED)
{
	const uint32_t hole = LIBNBD_STATE_HOLE | LIBNBD_STATE_ZERO;
	struct lm_extent *out = arg;

	if (g_str_equal(context, LIBNBD_CONTEXT_BASE_ALLOCATION) && count >= 2 && entries[0] > 0)
		*out = (struct lm_extent){ entries[0], (entries[1] & hole) == hole };
	return 0;
}
/* NOLINTEND(readability-non-const-parameter) */

static int nbd_extent(struct lm_link *link, uint64_t offset, uint64_t length, struct lm_extent *out)
{
	struct lm_exchange exchange;
	nbd_completion_callback done = { .callback = on_answer, .user_data = &exchange };
	nbd_extent_callback found = { .callback = on_extents, .user_data = out };

	if (nbd_can_meta_context(link->handle, LIBNBD_CONTEXT_BASE_ALLOCATION) != 1)
		return -ENOTSUP;
	*out = (struct lm_extent){ .length = length };
	length = MIN(MIN(length, 2 * LM_GIB), link->facts.size - offset);
	lm_exchange_begin(&exchange, link);
	return wait_for(&exchange, nbd_aio_block_status(link->handle, length, offset, found, done,
							LIBNBD_CMD_FLAG_REQ_ONE));
}

const struct lm_protocol lm_nbd_protocol = {
	.connect = nbd_dial,
	.watch = nbd_watch,
	.service = nbd_service,
	.close = nbd_hang_up,
	.submit = nbd_submit,
	.extent = nbd_extent,
};
