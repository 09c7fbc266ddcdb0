/* What a clone does with the requests of its users. */
#include "engine/clone/private.h"

#define PARALLEL_READS 16
#define MAX_KEEPERS 16
#define MAX_KEPT_BYTES (4 * LM_MIB)

/* How long a read waits for the destination to take what earlier reads have fetched. */
#define KEEPER_PATIENCE (200 * LM_MILLISECOND)

/* The regions that one call looks through for the end of an extent. */
#define EXTENT_REGIONS (UINT64_C(1) << 20)

static uint64_t first_region(const struct lm_clone *clone, uint64_t offset)
{
	return offset / clone->regions.region_bytes;
}

static uint64_t end_region(const struct lm_clone *clone, uint64_t end_offset)
{
	return lm_div_round_up(end_offset, clone->regions.region_bytes);
}

/* The length of the start of a range that lies on one device. */
static uint64_t run_length(const struct lm_clone *clone, uint64_t offset, uint64_t length,
			   bool *is_hydrated)
{
	const struct lm_regions *regions = &clone->regions;
	uint64_t first = first_region(clone, offset);

	*is_hydrated = lm_regions_is_hydrated(regions, first);

	uint64_t end =
		lm_regions_find(regions, !*is_hydrated, first, end_region(clone, offset + length));

	return MIN(lm_regions_offset(regions, end) - offset, length);
}

static bool is_all_hydrated(const struct lm_clone *clone, const struct lm_req *req)
{
	uint64_t end = end_region(clone, req->offset + req->length);

	return lm_regions_find(&clone->regions, false, first_region(clone, req->offset), end) ==
	       end;
}

/* Regions that a read has touched, on their way to the destination. */
struct keeper {
	struct lm_clone *clone;
	uint64_t first, end;
	uint8_t *content; /* NULL if they are too large to hold */
};

static void end_keeper(struct keeper *keeper)
{
	keeper->clone->keepers--;
	lm_waitq_wake_all(&keeper->clone->keeper_ended);
	g_free(keeper->content);
	g_free(keeper);
}

/* A failure costs nothing: the regions stay with the source. */
static void keep(void *arg)
{
	struct keeper *keeper = arg;
	G_GNUC_UNUSED int r =
		lm_clone_hydrate(keeper->clone, keeper->first, keeper->end, keeper->content, NULL);

	end_keeper(keeper);
}

static struct keeper *begin_keeper(struct lm_clone *clone, const struct lm_req *req)
{
	lm_time_t patience = lm_earlier_deadline(req->deadline, lm_now() + KEEPER_PATIENCE);

	while (clone->keepers >= MAX_KEEPERS)
		if (lm_waitq_wait_until(&clone->keeper_ended, patience) < 0)
			return NULL;

	struct keeper *keeper = g_new0(struct keeper, 1);

	clone->keepers++;
	keeper->clone = clone;
	keeper->first = first_region(clone, req->offset);
	keeper->end = end_region(clone, req->offset + req->length);
	return keeper;
}

/* Reads whole regions, so that the source is asked once. Returns whether that served req. */
static bool fetch_for_keeper(struct keeper *keeper, const struct lm_req *req)
{
	struct lm_clone *clone = keeper->clone;
	uint64_t offset = lm_regions_offset(&clone->regions, keeper->first);
	uint64_t length = lm_regions_offset(&clone->regions, keeper->end) - offset;

	if (length > MAX_KEPT_BYTES)
		return false;

	g_autofree uint8_t *content = lm_alloc_aligned(length);
	struct iovec iov = { content, length };
	struct lm_req whole = lm_req_part(req, 0, length, offset);

	whole.buf = (struct lm_buf){ &iov, 1, 0 };
	if (lm_dev_submit(clone->config->source->dev, &whole) < 0)
		return false;
	lm_buf_copy_in(req->buf, content + (req->offset - offset), req->length);
	keeper->content = g_steal_pointer(&content);
	return true;
}

static bool hydrates_on_read(const struct lm_clone *clone)
{
	return clone->settings[LM_CLONE_HYDRATE_ON_READ] &&
	       clone->regions.mode == LM_CLONE_WRITABLE &&
	       !(clone->target.load_flags & LM_LOAD_LOOK_ONLY);
}

/* The reader never waits for the write to the destination, nor hears of its failure. */
static int read_source(struct lm_clone *clone, const struct lm_req *req)
{
	struct keeper *keeper = hydrates_on_read(clone) ? begin_keeper(clone, req) : NULL;
	int r = 0;

	if (!keeper || !fetch_for_keeper(keeper, req))
		r = lm_dev_submit(clone->config->source->dev, req);
	if (keeper && (r < 0 || lm_co_spawn(keep, keeper) < 0))
		end_keeper(keeper);
	return r;
}

void lm_clone_drain_reads(struct lm_clone *clone)
{
	while (clone->keepers > 0)
		lm_waitq_wait(&clone->keeper_ended);
}

struct read_part {
	struct lm_clone *clone;
	struct lm_req req;
	bool is_hydrated;
};

static int read_part(void *arg)
{
	struct read_part *part = arg;

	if (part->is_hydrated)
		return lm_dev_submit(part->clone->config->dest->dev, &part->req);
	return read_source(part->clone, &part->req);
}

static int read_range(struct lm_clone *clone, const struct lm_req *req)
{
	struct read_part part = { .clone = clone };
	struct lm_group parts;

	lm_group_init(&parts, PARALLEL_READS);
	for (uint64_t done = 0; done < req->length; done += part.req.length) {
		uint64_t offset = req->offset + done;
		uint64_t length = run_length(clone, offset, req->length - done, &part.is_hydrated);

		part.req = lm_req_part(req, done, length, offset);
		if (length == req->length)
			return read_part(&part);
		lm_group_spawn(&parts, read_part, &part, sizeof(part));
	}
	return lm_group_wait(&parts);
}

/* What a write leaves untouched of its first or last region. */
struct gap {
	struct lm_clone *clone;
	uint64_t offset, end;
	lm_time_t deadline;
};

static int fill_gap(void *arg)
{
	struct gap *gap = arg;

	return lm_clone_copy(gap->clone, gap->offset, gap->end - gap->offset, gap->deadline, NULL);
}

/* The write and the copies around it do not overlap, so they run side by side. */
static int write_claimed(struct lm_clone *clone, const struct lm_req *req, uint64_t first,
			 uint64_t end)
{
	struct lm_regions *regions = &clone->regions;
	struct gap gaps[] = {
		{ clone, lm_regions_offset(regions, first), req->offset, req->deadline },
		{ clone, req->offset + req->length, lm_regions_offset(regions, end),
		  req->deadline },
	};
	struct lm_group copies;

	lm_group_init(&copies, G_N_ELEMENTS(gaps));
	for (size_t i = 0; i < G_N_ELEMENTS(gaps); i++)
		if (gaps[i].offset < gaps[i].end &&
		    !lm_regions_is_hydrated(regions, first_region(clone, gaps[i].offset)))
			lm_group_spawn(&copies, fill_gap, &gaps[i], sizeof(gaps[i]));

	int r = lm_dev_submit(clone->config->dest->dev, req);
	int copy_result = lm_group_wait(&copies);

	if (r == 0)
		r = copy_result;
	return r < 0 ? r : lm_regions_mark(regions, first, end, req->deadline);
}

static int write_unhydrated(struct lm_clone *clone, const struct lm_req *req)
{
	struct lm_range_hold claim = {
		.start = first_region(clone, req->offset),
		.end = end_region(clone, req->offset + req->length),
	};

	if (clone->regions.mode != LM_CLONE_WRITABLE)
		return -EIO;

	int r = lm_range_lock(&clone->claims, &claim, req->deadline);

	if (r < 0)
		return r;
	clone->hydrating += claim.end - claim.start;
	r = write_claimed(clone, req, claim.start, claim.end);
	clone->hydrating -= claim.end - claim.start;
	lm_range_unlock(&clone->claims, &claim);
	return r;
}

/* A write or a zero. */
static int write_range(struct lm_clone *clone, const struct lm_req *original)
{
	struct lm_req req = *original;

	if (!clone->config->passes_discards)
		req.flags &= ~(unsigned)LM_REQ_UNMAP;
	clone->regions.writes_begun++;

	int r = is_all_hydrated(clone, &req) ? lm_dev_submit(clone->config->dest->dev, &req)
					     : write_unhydrated(clone, &req);

	clone->regions.writes_ended++;
	/* Even a region that was hydrated before may have a bit that is not yet committed. */
	if (r == 0 && (req.flags & LM_REQ_FUA) && lm_regions_need_commit(&clone->regions))
		r = lm_regions_commit(&clone->regions, req.deadline);
	return r;
}

/* Whole regions are zeroed, as they would otherwise show what the destination once held. */
static int discard_range(struct lm_clone *clone, const struct lm_req *req)
{
	uint64_t region_bytes = clone->regions.region_bytes;
	uint64_t offset = lm_round_up(req->offset, region_bytes), end = req->offset + req->length;

	if (end < clone->target.line->length)
		end = lm_round_down(end, region_bytes);
	if (offset >= end)
		return 0;

	struct lm_req zero = lm_req_part(req, 0, end - offset, offset);

	zero.op = LM_ZERO;
	zero.flags |= LM_REQ_UNMAP;
	if (clone->regions.mode != LM_CLONE_WRITABLE && !is_all_hydrated(clone, &zero))
		return 0;
	return write_range(clone, &zero);
}

static int dispatch(struct lm_clone *clone, const struct lm_req *req)
{
	switch (req->op) {
	case LM_READ:
		return read_range(clone, req);
	case LM_WRITE:
	case LM_ZERO:
		return write_range(clone, req);
	case LM_DISCARD:
		return discard_range(clone, req);
	case LM_FLUSH:
		if (clone->target.load_flags & LM_LOAD_LOOK_ONLY)
			return 0;
		if (lm_regions_need_commit(&clone->regions))
			return lm_regions_commit(&clone->regions, req->deadline);
		return lm_dev_submit(clone->config->dest->dev, req);
	}
	return -EINVAL;
}

int lm_clone_submit(struct lm_clone *clone, const struct lm_req *req)
{
	if (clone->regions.mode == LM_CLONE_FAILED)
		return -EIO;

	clone->requests++;
	clone->requests_in_flight++;

	int r = dispatch(clone, req);

	clone->requests_in_flight--;
	return r;
}

int lm_clone_extent(struct lm_clone *clone, uint64_t offset, uint64_t length, struct lm_extent *out)
{
	bool is_hydrated;

	if (clone->regions.mode == LM_CLONE_FAILED)
		return -EIO;

	length = MIN(length, EXTENT_REGIONS * clone->regions.region_bytes);
	length = run_length(clone, offset, length, &is_hydrated);
	return lm_dev_extent(is_hydrated ? clone->config->dest->dev : clone->config->source->dev,
			     offset, length, out);
}
