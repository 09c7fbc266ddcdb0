/* Moves data from a clone's source to its destination, which stays thin where it can. */
#include <inttypes.h>

#include "engine/clone/private.h"

/* Shorter runs of zeros in data are written like the rest. */
#define ZERO_GRAIN (64 * LM_KIB)

/* How far ahead the source is asked about its holes. */
#define EXTENT_REACH LM_GIB

static int source_failed(GError **error, int r, uint64_t offset)
{
	return lm_fail_errno(error, r, "cannot read the source at byte %" PRIu64, offset);
}

static int dest_failed(GError **error, int r, uint64_t offset)
{
	return lm_fail_errno(error, r, "cannot write the destination at byte %" PRIu64, offset);
}

int lm_clone_source_extent(struct lm_clone *clone, uint64_t offset, uint64_t length,
			   struct lm_extent *out, GError **error)
{
	if (offset < clone->source_extent_offset ||
	    offset - clone->source_extent_offset >= clone->source_extent.length) {
		uint64_t reach = MIN(clone->target.line->length - offset, EXTENT_REACH);
		int r = lm_dev_extent(clone->config->source->dev, offset, reach, out);

		if (r < 0)
			return source_failed(error, r, offset);
		clone->source_extent_offset = offset;
		clone->source_extent = *out;
	}
	*out = clone->source_extent;
	out->length = MIN(out->length - (offset - clone->source_extent_offset), length);
	return 0;
}

/* With no data, it zeroes the range. */
static int write_dest(struct lm_clone *clone, uint64_t offset, uint64_t length, const uint8_t *data,
		      lm_time_t deadline, GError **error)
{
	struct iovec iov = { (void *)data, length };
	struct lm_req req = {
		.op = data ? LM_WRITE : LM_ZERO,
		.flags = data ? 0 : LM_REQ_UNMAP,
		.offset = offset,
		.length = length,
		.buf = { &iov, 1, 0 },
		.deadline = deadline,
	};
	int r = lm_dev_submit(clone->config->dest->dev, &req);

	return r < 0 ? dest_failed(error, r, offset) : 0;
}

/* A source that knows of no holes, such as a plain disk, may yet be mostly zeros. */
static int store(struct lm_clone *clone, uint64_t offset, uint64_t length, const uint8_t *data,
		 lm_time_t deadline, GError **error)
{
	uint64_t stored = 0;
	bool run_is_zero = false;
	int r = 0;

	for (uint64_t at = 0; r == 0 && at < length;) {
		uint64_t grain = MIN(length - at, ZERO_GRAIN - (offset + at) % ZERO_GRAIN);
		bool is_zero = lm_is_zero(data + at, grain);

		if (at > 0 && is_zero != run_is_zero) {
			r = write_dest(clone, offset + stored, at - stored,
				       run_is_zero ? NULL : data + stored, deadline, error);
			stored = at;
		}
		run_is_zero = is_zero;
		at += grain;
	}
	return r < 0 ? r
		     : write_dest(clone, offset + stored, length - stored,
				  run_is_zero ? NULL : data + stored, deadline, error);
}

static int copy_through(struct lm_clone *clone, uint64_t offset, uint64_t length, uint8_t *buffer,
			lm_time_t deadline, GError **error)
{
	struct iovec iov = { buffer, length };
	struct lm_req read = {
		.op = LM_READ,
		.offset = offset,
		.length = length,
		.buf = { &iov, 1, 0 },
		.deadline = deadline,
	};
	int r = lm_dev_submit(clone->config->source->dev, &read);

	return r < 0 ? source_failed(error, r, offset)
		     : store(clone, offset, length, buffer, deadline, error);
}

int lm_clone_copy(struct lm_clone *clone, uint64_t offset, uint64_t length, lm_time_t deadline,
		  GError **error)
{
	bool is_large = length >= LM_CLONE_COPY_BYTES;
	uint8_t *buffer = is_large ? lm_scratch_take(&clone->buffers) : lm_alloc_aligned(length);
	int r = 0;

	for (uint64_t done = 0; r == 0 && done < length; done += LM_CLONE_COPY_BYTES)
		r = copy_through(clone, offset + done, MIN(length - done, LM_CLONE_COPY_BYTES),
				 buffer, deadline, error);
	if (is_large)
		lm_scratch_give(&clone->buffers, buffer);
	else
		g_free(buffer);
	return r;
}

static lm_time_t piece_deadline(void)
{
	return lm_now() + LM_CLONE_COPY_TIMEOUT;
}

static int copy_around_holes(struct lm_clone *clone, uint64_t offset, uint64_t end, GError **error)
{
	while (offset < end) {
		struct lm_extent extent;
		int r = lm_clone_source_extent(clone, offset, end - offset, &extent, error);

		if (r < 0)
			return r;
		if (extent.is_hole) {
			r = write_dest(clone, offset, extent.length, NULL, piece_deadline(), error);
		} else {
			extent.length = MIN(extent.length, LM_CLONE_COPY_BYTES);
			r = lm_clone_copy(clone, offset, extent.length, piece_deadline(), error);
		}
		if (r < 0)
			return r;
		offset += extent.length;
	}
	return 0;
}

static int hydrate_run(struct lm_clone *clone, uint64_t first, uint64_t end, const uint8_t *content,
		       GError **error)
{
	uint64_t offset = lm_regions_offset(&clone->regions, first);
	uint64_t end_offset = lm_regions_offset(&clone->regions, end);

	clone->hydrating += end - first;

	int r = content ? store(clone, offset, end_offset - offset, content, piece_deadline(),
				error)
			: copy_around_holes(clone, offset, end_offset, error);

	if (r == 0) {
		r = lm_regions_mark(&clone->regions, first, end, LM_NO_DEADLINE);
		if (r < 0)
			lm_fail_errno(error, r, "cannot record a copy in the metadata");
	}
	clone->hydrating -= end - first;
	return r;
}

int lm_clone_hydrate(struct lm_clone *clone, uint64_t first, uint64_t end, const uint8_t *content,
		     GError **error)
{
	struct lm_regions *regions = &clone->regions;
	struct lm_range_hold claim = { .start = first, .end = end };
	int r = lm_range_lock(&clone->claims, &claim, LM_NO_DEADLINE);

	if (r < 0)
		return lm_fail_errno(error, r, "cannot claim regions to copy");

	uint64_t at = first;

	while (r == 0 && (at = lm_regions_find(regions, false, at, end)) < end) {
		uint64_t run_end = lm_regions_find(regions, true, at, end);
		uint64_t skip = (at - first) * regions->region_bytes;

		r = hydrate_run(clone, at, run_end, content ? content + skip : NULL, error);
		at = run_end;
	}
	lm_range_unlock(&clone->claims, &claim);
	return r;
}
