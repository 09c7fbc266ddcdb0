/* How chunks get into a store. See state.h. */
#include "engine/snapshot/state.h"

#define PARALLEL_WRITES 64
/* Below this, asking whether the origin has a hole costs more than it can save. */
#define HOLE_WORTH_BYTES (128 * LM_KIB)

static uint64_t claim_start(const struct lm_claim *claim)
{
	return claim->old_chunk * claim->snapshot->store.chunk_bytes;
}

static uint64_t claim_end(const struct lm_claim *claim)
{
	return (claim->old_chunk + claim->count) * claim->snapshot->store.chunk_bytes;
}

struct lm_claim *lm_claim_find(const struct lm_snapshot *snapshot, uint64_t old_chunk,
			       uint64_t count)
{
	struct lm_claim *first = NULL;

	lm_list_for_each(link, &snapshot->claims) {
		struct lm_claim *claim = lm_container_of(link, struct lm_claim, link);

		if (claim->old_chunk < old_chunk + count &&
		    old_chunk < claim->old_chunk + claim->count &&
		    (!first || claim->old_chunk < first->old_chunk))
			first = claim;
	}
	return first;
}

bool lm_claim_brings_new_data(const struct lm_snapshot *snapshot, uint64_t offset, uint64_t length)
{
	lm_list_for_each(link, &snapshot->claims) {
		const struct lm_claim *claim = lm_container_of(link, struct lm_claim, link);

		if (claim->has_new_data && claim_start(claim) < offset + length &&
		    offset < claim_end(claim))
			return true;
	}
	return false;
}

struct lm_claim *lm_claim_new(struct lm_snapshot *snapshot, uint64_t old_chunk, uint64_t count)
{
	struct lm_claim claim = { .snapshot = snapshot, .old_chunk = old_chunk };

	claim.count = lm_store_allocate(&snapshot->store, count, &claim.new_chunk);
	if (claim.count == 0)
		return NULL;

	struct lm_claim *kept = g_memdup2(&claim, sizeof(claim));

	lm_list_append(&snapshot->claims, &kept->link);
	return kept;
}

static void free_claim(struct lm_claim *claim)
{
	lm_list_remove(&claim->link);
	lm_waitq_wake_all(&claim->snapshot->changed);
	g_free(claim);
}

/* Space comes back only from the end. A gap stays unused, which the format allows. */
static void rewind_store(struct lm_snapshot *snapshot)
{
	uint64_t end = 0;

	if (!lm_list_is_empty(&snapshot->claims)) {
		const struct lm_claim *last =
			lm_container_of(snapshot->claims.prev, struct lm_claim, link);

		end = last->new_chunk + last->count;
	}
	lm_store_rewind(&snapshot->store, end);
}

void lm_claim_finish(struct lm_claim *claim, bool is_filled)
{
	struct lm_snapshot *snapshot = claim->snapshot;

	claim->is_filled = is_filled;
	if (!is_filled) {
		free_claim(claim);
		rewind_store(snapshot);
	}
	lm_committer_hurry(&snapshot->committer);
}

void lm_claims_commit(struct lm_snapshot *snapshot)
{
	g_autoptr(GArray) entries = g_array_new(false, false, sizeof(struct lm_exception));
	g_autoptr(GPtrArray) batch = g_ptr_array_new_with_free_func((GDestroyNotify)free_claim);

	lm_list_for_each(link, &snapshot->claims) {
		struct lm_claim *claim = lm_container_of(link, struct lm_claim, link);

		if (!claim->is_filled)
			break;
		g_ptr_array_add(batch, claim);
		for (uint64_t i = 0; i < claim->count; i++) {
			struct lm_exception entry = { claim->old_chunk + i, claim->new_chunk + i };

			g_array_append_val(entries, entry);
		}
	}
	if (snapshot->is_invalid)
		return;

	int r = lm_store_append(&snapshot->store, (void *)entries->data, entries->len);
	if (r < 0)
		lm_snapshot_invalidate(snapshot, "cannot write the metadata of its store", r);
	for (unsigned i = 0; !snapshot->is_invalid && i < entries->len; i++)
		lm_exceptions_set(&snapshot->exceptions,
				  g_array_index(entries, struct lm_exception, i));
}

struct store_write {
	struct lm_claim *claim;
	struct lm_req req;
};

static int write_to_store(void *arg)
{
	struct store_write *write = arg;
	struct lm_snapshot *snapshot = write->claim->snapshot;

	int r = lm_joiner_submit(&snapshot->copies, snapshot->store.dev, &write->req);
	if (write->claim->result == 0)
		write->claim->result = r;
	return 0;
}

/* Gives each claim its share of req, whose offset is the origin's. */
static int distribute(struct lm_claim *claims, const struct lm_req *req)
{
	struct lm_group group;

	lm_group_init(&group, PARALLEL_WRITES);
	for (struct lm_claim *claim = claims; claim; claim = claim->next) {
		uint64_t start = MAX(req->offset, claim_start(claim));
		uint64_t end = MIN(req->offset + req->length, claim_end(claim));

		if (start >= end || claim->result < 0)
			continue;

		uint64_t place = claim->new_chunk * claim->snapshot->store.chunk_bytes;
		struct store_write write = {
			claim,
			lm_req_part(req, start - req->offset, end - start,
				    place + start - claim_start(claim)),
		};

		lm_group_spawn(&group, write_to_store, &write, sizeof(write));
	}
	return lm_group_wait(&group);
}

/* Past the end of the origin there are zeros, never what the store held before. */
static bool is_known_zero(struct lm_dev *origin, uint64_t offset, uint64_t length)
{
	struct lm_extent extent;

	return offset >= origin->size ||
	       (length >= HOLE_WORTH_BYTES && lm_dev_extent(origin, offset, length, &extent) == 0 &&
		extent.is_hole && extent.length == length);
}

static int copy_piece(struct lm_claim *claims, uint64_t offset, uint64_t length, lm_time_t deadline)
{
	struct lm_dev *origin = claims->snapshot->origin->dev;
	struct lm_req req = { .offset = offset, .length = length, .deadline = deadline };

	if (is_known_zero(origin, offset, length)) {
		req.op = LM_ZERO;
		req.flags = LM_REQ_UNMAP;
		return distribute(claims, &req);
	}

	g_autofree void *data = lm_alloc_aligned(length);
	struct iovec iov = { data, length };

	req.op = LM_READ;
	req.buf = (struct lm_buf){ .iov = &iov, .count = 1 };

	int r = lm_dev_submit(origin, &req);
	if (r < 0)
		return r;
	req.op = LM_WRITE;
	return distribute(claims, &req);
}

int lm_claims_copy(struct lm_claim *claims, uint64_t start, uint64_t end, lm_time_t deadline)
{
	uint64_t origin_end = claims->snapshot->origin->dev->size;
	uint64_t lowest = UINT64_MAX, highest = 0;
	int r = 0;

	for (const struct lm_claim *claim = claims; claim; claim = claim->next) {
		lowest = MIN(lowest, claim_start(claim));
		highest = MAX(highest, claim_end(claim));
	}
	start = MAX(start, lowest);
	end = MIN(end, highest);

	while (r == 0 && start < end) {
		uint64_t stop = start < origin_end ? MIN(end, origin_end) : end;
		uint64_t length = MIN(stop - start, LM_SNAPSHOT_COPY_BYTES);

		r = copy_piece(claims, start, length, deadline);
		start += length;
	}
	return r;
}
