/*
 * One coroutine cuts the source into pieces, and a group copies them. Zeros are found and left out
 * in grains, the units in which the destination allocates: writing part of one and skipping the
 * rest would leave that rest to whatever the allocation brings.
 */
#include "engine/copy.h"

#include <inttypes.h>
#include <poll.h>
#include <string.h>
#include <unistd.h>

#define DEPTH 8
#define PIECE_BYTES LM_MIB
#define MIN_GRAIN_BYTES (4 * LM_KIB)
#define MAX_GRAIN_BYTES (16 * LM_MIB)
#define MAX_ZERO_BYTES LM_GIB
#define MIN_GROWTH_BYTES (64 * LM_MIB)

struct copier {
	struct lm_copy *copy;
	struct lm_dev *source, *dest; /* NULL for a stream */
	uint64_t grain_bytes, piece_bytes;
	struct lm_group pieces;
	uint64_t streamed_bytes; /* to the destination, which takes pieces in order */
	struct lm_waitq streamed;
	int result;
	GError **error;
};

struct piece {
	struct copier *copier;
	uint64_t offset, length; /* only the last may end within a sector */
	bool is_hole;
	char *data; /* NULL until it has been read */
};

/* The first failure is the one to report. */
static int fail(struct copier *copier, int r, const char *what, uint64_t offset)
{
	if (r < 0 && copier->result == 0) {
		copier->result =
			lm_fail_errno(copier->error, r, "cannot %s at byte %" PRIu64, what, offset);
		lm_waitq_wake_all(&copier->streamed);
	}
	return r;
}

struct stream_call {
	int fd;
	short direction;
	char *data;
	size_t length;
};

static int call_stream(void *arg)
{
	const struct stream_call *call = arg;
	ssize_t moved = call->direction == POLLIN ? read(call->fd, call->data, call->length)
						  : write(call->fd, call->data, call->length);

	return moved < 0 ? -errno : (int)moved;
}

/* Returns the number of bytes moved, which is less than asked only at the end of the input. */
static int move_stream(struct stream_call call)
{
	int total = 0;

	while (call.length > 0) {
		int moved = lm_co_offload(call_stream, &call);

		if (moved == -EAGAIN)
			moved = lm_co_poll(call.fd, call.direction, LM_NO_DEADLINE) < 0 ? -EIO
											: -EINTR;
		if (moved == -EINTR)
			continue;
		if (moved <= 0)
			return moved < 0 ? moved : total;
		total += moved;
		call.data += moved;
		call.length -= (size_t)moved;
	}
	return total;
}

static int write_to_stream(struct copier *copier, const struct piece *piece)
{
	struct stream_call call = { copier->copy->dest.fd, POLLOUT, piece->data, piece->length };

	while (copier->result == 0 && copier->streamed_bytes != piece->offset)
		lm_waitq_wait(&copier->streamed);
	if (copier->result < 0)
		return copier->result;

	int moved = move_stream(call);

	if (moved != (int)piece->length)
		return fail(copier, moved < 0 ? moved : -EIO, "write the output", piece->offset);
	copier->copy->progress.written_bytes += piece->length;
	copier->streamed_bytes += piece->length;
	lm_waitq_wake_all(&copier->streamed);
	return 0;
}

/* known_hole_end saves asking again about a hole that runs on past end, as far as horizon. */
static int make_zeros(struct copier *copier, uint64_t offset, uint64_t end, uint64_t horizon,
		      uint64_t *known_hole_end)
{
	for (offset = MAX(offset, *known_hole_end); offset < end && copier->result == 0;) {
		struct lm_extent extent;
		int r = lm_dev_extent(copier->dest, offset, horizon - offset, &extent);

		if (r == 0 && !extent.is_hole) {
			extent.length = MIN(extent.length, MIN(end - offset, MAX_ZERO_BYTES));
			r = lm_dev_zero(copier->dest, offset, extent.length, LM_REQ_UNMAP);
		}
		if (r < 0)
			return fail(copier, r, "zero the destination", offset);
		offset += extent.length;
		if (extent.is_hole)
			*known_hole_end = offset;
	}
	return copier->result;
}

/* Fills the rest of the piece's last sector with what the destination has there. */
static int complete_last_sector(struct copier *copier, const struct piece *piece)
{
	uint64_t used = piece->length % LM_SECTOR;
	uint64_t offset = piece->offset + piece->length - used;
	char sector[LM_SECTOR];
	int r = used > 0 ? lm_dev_read(copier->dest, offset, sector, LM_SECTOR) : 0;

	if (r == 0 && used > 0)
		memcpy(piece->data + piece->length, sector + used, LM_SECTOR - used);
	return fail(copier, r, "read the destination", offset);
}

/* Where the run of grains that are all zeros, or all not, ends. */
static uint64_t end_of_run(const struct piece *piece, uint64_t offset, uint64_t end, bool is_zero)
{
	while (offset < end) {
		uint64_t next = MIN(lm_round_up(offset + 1, piece->copier->grain_bytes), end);

		if (lm_is_zero(piece->data + (offset - piece->offset), next - offset) != is_zero)
			break;
		offset = next;
	}
	return offset;
}

static int write_to_device(struct copier *copier, const struct piece *piece)
{
	uint64_t end = piece->offset + lm_round_up(piece->length, LM_SECTOR);
	uint64_t known_hole_end = 0;
	int r = complete_last_sector(copier, piece);

	for (uint64_t at = piece->offset; r == 0 && at < end;) {
		uint64_t data_start = end_of_run(piece, at, end, true);
		uint64_t data_end = end_of_run(piece, data_start, end, false);

		r = make_zeros(copier, at, data_start, end, &known_hole_end);
		if (r < 0 || data_start == end)
			break;
		r = lm_dev_write(copier->dest, data_start,
				 piece->data + (data_start - piece->offset), data_end - data_start,
				 0);
		fail(copier, r, "write the destination", data_start);
		copier->copy->progress.written_bytes +=
			MIN(data_end, piece->offset + piece->length) - data_start;
		at = data_end;
	}
	return r;
}

static int transfer(struct copier *copier, struct piece *piece)
{
	uint64_t length = lm_round_up(piece->length, LM_SECTOR), end = piece->offset + length;

	if (piece->is_hole)
		return make_zeros(copier, piece->offset, end, end, &(uint64_t){ 0 });
	if (!piece->data) {
		piece->data = lm_alloc_aligned(length);

		int r = lm_dev_read(copier->source, piece->offset, piece->data, length);
		if (r < 0)
			return fail(copier, r, "read the source", piece->offset);
	}
	return copier->dest ? write_to_device(copier, piece) : write_to_stream(copier, piece);
}

static int copy_piece(void *arg)
{
	struct piece *piece = arg;
	struct copier *copier = piece->copier;
	struct lm_copy *copy = copier->copy;
	int r = copier->result < 0 ? copier->result : transfer(copier, piece);

	g_free(piece->data);
	if (r < 0)
		return r;
	copy->progress.done_bytes += piece->length;
	r = copy->on_progress ? copy->on_progress(copy->arg, &copy->progress) : 0;
	return fail(copier, r, "go on copying", piece->offset + piece->length);
}

/* The next piece of [offset, end). *data_end saves asking again within one extent of data. */
static int cut_piece(struct copier *copier, struct piece *piece, uint64_t end, uint64_t *data_end)
{
	uint64_t offset = piece->offset, whole_end = lm_round_down(end, LM_SECTOR);

	if (offset >= *data_end && offset < whole_end) {
		struct lm_extent extent;
		int r = lm_dev_extent(copier->source, offset, whole_end - offset, &extent);
		if (r < 0)
			return fail(copier, r, "find the source's holes", offset);

		uint64_t extent_end = offset + extent.length;
		uint64_t hole_end =
			extent_end == end ? end : lm_round_down(extent_end, copier->grain_bytes);

		if (extent.is_hole && hole_end > offset) {
			piece->is_hole = true;
			piece->length = hole_end - offset;
			return 0;
		}
		*data_end = lm_round_up(extent_end, copier->grain_bytes);
	}
	if (*data_end > offset)
		end = MIN(end, *data_end);
	piece->length = MIN(end, lm_round_up(offset + 1, copier->piece_bytes)) - offset;
	return 0;
}

static void copy_span(struct copier *copier, uint64_t offset, uint64_t end)
{
	uint64_t data_end = copier->dest ? 0 : end; /* a stream cannot have holes */

	while (offset < end && copier->result == 0) {
		struct piece piece = { .copier = copier, .offset = offset };

		if (cut_piece(copier, &piece, end, &data_end) == 0)
			lm_group_spawn(&copier->pieces, copy_piece, &piece, sizeof(piece));
		offset += piece.length;
	}
}

/* Grows the destination, if allowed: to wished if that can be, and otherwise to needed. */
static int make_room(struct copier *copier, uint64_t needed, uint64_t wished)
{
	struct lm_dev *dest = copier->dest;
	if (!dest || needed <= dest->size)
		return 0;

	int r = copier->copy->may_grow ? lm_dev_grow(dest, wished) : -ENOTSUP;

	if (r < 0 && copier->copy->may_grow && wished > needed)
		r = lm_dev_grow(dest, needed);
	if (r != -ENOTSUP || copier->result < 0)
		return fail(copier, r, "grow the destination", dest->size);

	copier->result = lm_fail(copier->error, ENOSPC,
				 "the destination holds %" PRIu64 " bytes and the source %s%" PRIu64
				 ": use a larger destination",
				 (uint64_t)dest->size, copier->source ? "" : "at least ", needed);
	return copier->result;
}

static void copy_from_stream(struct copier *copier)
{
	uint64_t offset = 0;

	for (bool has_more = true; has_more && copier->result == 0;) {
		struct piece piece = { copier, offset,
				       .data = lm_alloc_aligned(copier->piece_bytes) };
		int moved = move_stream((struct stream_call){ copier->copy->source.fd, POLLIN,
							      piece.data, copier->piece_bytes });

		piece.length = (uint64_t)MAX(moved, 0);
		offset += piece.length;
		has_more = piece.length == copier->piece_bytes;
		if (!has_more)
			copier->copy->progress.total_bytes = offset;
		if (fail(copier, moved, "read the input", offset) > 0 &&
		    make_room(copier, offset, offset + MAX(offset / 4, MIN_GROWTH_BYTES)) == 0)
			lm_group_spawn(&copier->pieces, copy_piece, &piece, sizeof(piece));
		else
			g_free(piece.data);
	}
}

static uint64_t length_within(const struct lm_copy_range *range, uint64_t size)
{
	return range->offset < size ? MIN(range->length, size - range->offset) : 0;
}

static void copy_from_device(struct copier *copier)
{
	struct lm_copy *copy = copier->copy;
	uint64_t size = copy->source_bytes > 0 ? copy->source_bytes : copier->source->size;
	const struct lm_copy_range whole = { 0, size };
	const struct lm_copy_range *ranges = copy->has_ranges ? copy->ranges : &whole;
	size_t count = copy->has_ranges ? copy->range_count : 1;

	if (make_room(copier, size, size) < 0)
		return;
	for (size_t i = 0; i < count; i++)
		copy->progress.total_bytes += length_within(&ranges[i], size);
	for (size_t i = 0; i < count; i++)
		copy_span(copier, ranges[i].offset,
			  ranges[i].offset + length_within(&ranges[i], size));
}

static int check_request(const struct lm_copy *copy, GError **error)
{
	if (copy->dest.dev && copy->dest.dev == copy->source.dev)
		return lm_fail(error, EINVAL, "the source and the destination are the same device");
	if (copy->dest.dev && copy->dest.dev->read_only)
		return lm_fail(error, EROFS, "the destination is read-only");
	if (copy->has_ranges && (!copy->source.dev || !copy->dest.dev))
		return lm_fail(error, EINVAL,
			       "changes cannot be copied through a pipe: name a file or a device");
	for (size_t i = 0; copy->has_ranges && i < copy->range_count; i++)
		if ((copy->ranges[i].offset | copy->ranges[i].length) % LM_SECTOR != 0)
			return lm_fail(error, EINVAL, "a range to copy is not whole sectors");
	return 0;
}

static int sync_stream(void *arg)
{
	/* A pipe, socket or terminal has nothing to sync. */
	return fdatasync(*(int *)arg) < 0 && errno != EINVAL && errno != EROFS ? -errno : 0;
}

int lm_copy(struct lm_copy *copy, GError **error)
{
	struct copier copier = {
		.copy = copy, .source = copy->source.dev, .dest = copy->dest.dev, .error = error
	};
	int r = check_request(copy, error);
	if (r < 0)
		return r;

	uint64_t unit = copier.dest ? lm_dev_limits(copier.dest).unmap_unit : 0;

	copier.grain_bytes = lm_round_up(CLAMP(unit, MIN_GRAIN_BYTES, MAX_GRAIN_BYTES), LM_SECTOR);
	copier.piece_bytes = lm_round_up(PIECE_BYTES, copier.grain_bytes);
	copy->progress = (struct lm_copy_progress){ 0 };
	lm_group_init(&copier.pieces, DEPTH);
	lm_waitq_init(&copier.streamed);

	if (copier.source)
		copy_from_device(&copier);
	else
		copy_from_stream(&copier);
	if (lm_group_wait(&copier.pieces) < 0 || copier.result < 0)
		return copier.result;

	r = copier.dest ? lm_dev_flush(copier.dest) : lm_co_offload(sync_stream, &copy->dest.fd);
	return r < 0 ? lm_fail_errno(error, r, "cannot flush the destination") : 0;
}
