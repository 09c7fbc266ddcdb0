#include "engine/era/tracker.h"

#include <inttypes.h>

/* Blocks whose eras are looked up under one hold of the lock. */
#define LOOKUP_WINDOW (4 * LM_BITSET_BLOCK_BITS)

/* An origin that is itself suspended must not hold a checkpoint for ever. */
#define ORIGIN_FLUSH_TIMEOUT (60 * LM_SECOND)

static int check_block_size(const struct lm_era *era, struct lm_txn *txn, GError **error)
{
	uint64_t stored = lm_era_super_decode(lm_txn_super(txn)).block_sectors;

	if (stored == era->config->block_bytes / LM_SECTOR)
		return 0;
	return lm_fail(error, EINVAL,
		       "its block size is %" PRIu64 " sectors and cannot change; use that size",
		       stored);
}

static int open_txn(const struct lm_era *era, struct lm_txn **txn, GError **error)
{
	struct lm_dev *dev = era->config->metadata->dev;
	size_t cache_bytes = era->target.host->cache_bytes;
	int r = lm_txn_open(dev, &lm_era_layout, cache_bytes, txn, error);

	if (r == -ENODATA && era->may_format) {
		g_clear_error(error);
		return lm_txn_format(dev, &lm_era_layout, cache_bytes, txn, error);
	}
	if (r == 0)
		r = lm_era_super_validate(lm_txn_super(*txn), error);
	return r < 0 ? r : check_block_size(era, *txn, error);
}

/* Under the lock. Unformatted metadata is left with no array. */
static int reopen(struct lm_era *era, GError **error)
{
	struct lm_txn *txn = NULL;
	int r = open_txn(era, &txn, error);

	if (r == 0 && era->is_tracking) {
		r = lm_txn_start_writing(txn);
		if (r < 0)
			lm_fail_errno(error, r, "cannot flush it");
	}
	if (r < 0) {
		lm_txn_free(txn);
		g_prefix_error(error, "era metadata %s: ", era->config->metadata->word);
		return r;
	}

	struct lm_txn *old = era->md.txn;

	era->md = (struct lm_era_metadata){ txn, lm_era_super_decode(lm_txn_super(txn)) };
	era->digested = (struct lm_digest_cursor){ 0 };
	era->needs_reopen = false;
	lm_txn_free(old);
	return 0;
}

/* A change to the metadata. It returns -ENODATA to say that it had nothing to do. */
struct edit {
	const char *purpose; /* completes "cannot ..." */
	int (*apply)(struct lm_era *era);
	void (*committed)(struct lm_era *era); /* optional; still under the lock */
};

static int transact_locked(struct lm_era *era, const struct edit *edit, GError **error)
{
	if (!era->is_tracking)
		return lm_fail(error, EBUSY, "cannot %s: the device is %s", edit->purpose,
			       era->target.load_flags & LM_LOAD_LOOK_ONLY ? "only being looked at"
									  : "suspended; resume it");

	int r = era->needs_reopen ? reopen(era, error) : 0;

	if (r < 0)
		return r;
	r = edit->apply(era);
	if (r == -ENODATA)
		return r;
	if (r == 0)
		r = lm_era_metadata_commit(&era->md);
	if (r < 0) {
		era->needs_reopen = true;
		(void)reopen(era, NULL);
		return lm_fail_errno(error, r, "cannot %s in %s", edit->purpose,
				     era->config->metadata->word);
	}
	era->may_format = false;
	era->commits++;
	if (edit->committed)
		edit->committed(era);
	return 0;
}

static int transact(struct lm_era *era, const struct edit *edit, GError **error)
{
	lm_write_lock(&era->lock);

	int r = transact_locked(era, edit, error);

	lm_write_unlock(&era->lock);
	return r;
}

static int apply_digest_step(struct lm_era *era)
{
	return lm_era_metadata_digest(&era->md, &era->digested);
}

/* First writes get their commits in between the steps. A failure leaves more for next time. */
static int digest(void *arg)
{
	static const struct edit step = { "digest a finished era", apply_digest_step, NULL };
	struct lm_era *era = *(struct lm_era **)arg;
	g_autoptr(GError) error = NULL;
	int r;

	do
		r = transact(era, &step, &error);
	while (r == 0);

	if (r != -ENODATA && era->is_tracking)
		lm_target_event(&era->target, LM_EVENT_NOTICE, "%s", error->message);
	return 0;
}

static void start_digest(struct lm_era *era)
{
	/* A short-lived process cannot leave it for later: each one adds a writeset. */
	if (era->target.load_flags & LM_LOAD_NO_BACKGROUND)
		digest(&era);
	else if (era->digester.running == 0)
		lm_group_spawn(&era->digester, digest, &era, sizeof(struct lm_era *));
}

/* Rollovers that outrun the digest must leave it room, and room to mark every block. */
static void make_room_for_writeset(struct lm_era *era)
{
	uint64_t needed = 2 * lm_bitset_blocks_needed(era->nr_blocks) + LM_DIGEST_STEP_BLOCKS;

	if (era->md.super.array_root != 0 && lm_txn_spare_blocks(era->md.txn) < needed)
		digest(&era);
}

struct block_range {
	uint64_t first, end;
};

static struct block_range blocks_of(const struct lm_era *era, struct lm_era_range range)
{
	uint64_t size = era->target.line->length, block_bytes = era->config->block_bytes;

	if (range.offset >= size || range.length == 0)
		return (struct block_range){ 0, 0 };
	return (struct block_range){
		range.offset / block_bytes,
		lm_div_round_up(range.offset + MIN(range.length, size - range.offset), block_bytes),
	};
}

static int apply_marks(struct lm_era *era)
{
	int r = era->md.super.current.root != 0 ? 0 : -EBADMSG;

	for (guint i = 0; r == 0 && i < era->marking->len; i++) {
		struct block_range blocks =
			blocks_of(era, g_array_index(era->marking, struct lm_era_range, i));

		r = lm_bitset_set(era->md.txn, &era->md.super.current.root, blocks.first,
				  blocks.end);
	}
	return r;
}

static void remember_marks(struct lm_era *era)
{
	for (guint i = 0; i < era->marking->len; i++) {
		struct block_range blocks =
			blocks_of(era, g_array_index(era->marking, struct lm_era_range, i));

		lm_bits_set(&era->marked, blocks.first, blocks.end);
	}
}

static int commit_marks(void *arg)
{
	static const struct edit mark = { "record a change", apply_marks, remember_marks };
	struct lm_era *era = arg;
	GArray *batch = era->wanted;

	era->wanted = era->marking;
	era->marking = batch;

	int r = batch->len > 0 ? transact(era, &mark, NULL) : 0;

	g_array_set_size(batch, 0);
	/* To a writer, -ENOSPC would speak of the origin. */
	return r == -ENOSPC ? -EIO : r;
}

static bool is_marked(const struct lm_era *era, struct lm_era_range range)
{
	struct block_range blocks = blocks_of(era, range);

	return lm_bits_find(&era->marked, false, blocks.first, blocks.end) == blocks.end;
}

/* From inside the gate. Only the bitmap is proof, since a round may have dropped the ranges. */
static int mark(struct lm_era *era, const struct lm_era_range *ranges, size_t count,
		lm_time_t deadline)
{
	for (;;) {
		guint wanted_before = era->wanted->len;

		for (size_t i = 0; i < count; i++)
			if (!is_marked(era, ranges[i]))
				g_array_append_val(era->wanted, ranges[i]);
		if (era->wanted->len == wanted_before)
			return 0;

		int r = lm_committer_commit(&era->committer, deadline);

		if (r < 0)
			return r;
		if (lm_deadline_passed(deadline))
			return -ETIMEDOUT;
	}
}

int lm_tracker_change(struct lm_era *era, const struct lm_req *req)
{
	struct lm_era_range range = { req->offset, req->length };
	int r = lm_gate_enter(&era->changes, req->deadline);

	if (r < 0)
		return r;
	r = mark(era, &range, 1, req->deadline);
	if (r == 0)
		r = lm_dev_submit(era->config->origin->dev, req);
	lm_gate_leave(&era->changes);
	return r;
}

int lm_era_mark(struct lm_era *era, const struct lm_era_range *ranges, size_t count, GError **error)
{
	if (!era->is_tracking)
		return lm_fail(error, EBUSY,
			       "cannot record a change: the era device is suspended; resume it");

	int r = lm_gate_enter(&era->changes, LM_NO_DEADLINE);

	if (r == 0) {
		r = mark(era, ranges, count, LM_NO_DEADLINE);
		lm_gate_leave(&era->changes);
	}
	if (r < 0)
		return lm_fail_errno(error, r, "cannot record a change in %s",
				     era->config->metadata->word);
	return 0;
}

/* The marks go even if the commit then fails, for it may have reached the disk all the same. */
static int apply_rollover(struct lm_era *era)
{
	lm_bits_clear_all(&era->marked);
	return lm_era_metadata_roll_over(&era->md);
}

static int flush_origin(struct lm_era *era, GError **error)
{
	struct lm_req flush = { .op = LM_FLUSH, .deadline = lm_now() + ORIGIN_FLUSH_TIMEOUT };
	int r = era->is_tracking ? lm_dev_submit(era->config->origin->dev, &flush) : 0;

	return r < 0 ? lm_fail_errno(error, r, "cannot flush %s", era->config->origin->word) : 0;
}

/*
 * The origin is flushed because a power cut that undid a write of the old era would change the
 * device with no mark in the new one. The first flush makes the second, which holds I/O, short.
 */
static int roll_over(struct lm_era *era, const struct edit *edit, uint32_t *started, GError **error)
{
	make_room_for_writeset(era);

	int r = flush_origin(era, error);

	if (r < 0)
		return r;
	lm_gate_close(&era->changes);
	r = flush_origin(era, error);
	if (r == 0)
		r = transact(era, edit, error);
	if (r == 0 && started)
		*started = era->md.super.current_era;
	lm_gate_open(&era->changes);
	if (r == 0)
		start_digest(era);
	return r;
}

int lm_era_checkpoint(struct lm_era *era, uint32_t *started, GError **error)
{
	static const struct edit checkpoint = { "start an era", apply_rollover, NULL };

	return roll_over(era, &checkpoint, started, error);
}

static int apply_take_snapshot(struct lm_era *era)
{
	if (era->md.super.snapshot != 0)
		return -ENODATA;

	int r = apply_rollover(era);

	return r < 0 ? r : lm_era_metadata_take_snapshot(&era->md);
}

int lm_tracker_take_snapshot(struct lm_era *era, GError **error)
{
	static const struct edit take = { "take a metadata snapshot", apply_take_snapshot, NULL };
	int r = roll_over(era, &take, NULL, error);

	if (r == -ENODATA)
		return lm_fail(error, EINVAL,
			       "a metadata snapshot is held already; send drop_metadata_snap");
	return r;
}

static int apply_drop_snapshot(struct lm_era *era)
{
	return era->md.super.snapshot != 0 ? lm_era_metadata_drop_snapshot(&era->md) : -ENODATA;
}

int lm_tracker_drop_snapshot(struct lm_era *era, GError **error)
{
	static const struct edit drop = { "drop the metadata snapshot", apply_drop_snapshot, NULL };
	int r = transact(era, &drop, error);

	return r == -ENODATA ? lm_fail(error, EINVAL, "no metadata snapshot is held") : r;
}

static int find_changed(struct lm_era *era, uint32_t since, uint64_t first, struct lm_bits *window)
{
	int r = 0;

	lm_bits_clear_all(window);
	lm_write_lock(&era->lock);
	if (era->is_replaced)
		r = -EAGAIN;
	else if (era->needs_reopen)
		r = reopen(era, NULL);
	if (r == 0)
		r = lm_era_metadata_find_changed(&era->md, since, first, window);
	lm_write_unlock(&era->lock);
	return r;
}

/* Joins the runs of changed blocks that meet at the edge of a window. */
struct reporter {
	const struct lm_era *era;
	int (*found)(void *arg, uint64_t offset, uint64_t length);
	void *arg;
	struct block_range run;
};

static int report_run(const struct reporter *reporter)
{
	uint64_t block_bytes = reporter->era->config->block_bytes;
	uint64_t offset = reporter->run.first * block_bytes;
	uint64_t end = MIN(reporter->run.end * block_bytes, reporter->era->target.line->length);

	return end > offset ? reporter->found(reporter->arg, offset, end - offset) : 0;
}

static int report_window(struct reporter *reporter, uint64_t first, const struct lm_bits *window)
{
	uint64_t end = 0, at;

	while ((at = lm_bits_find(window, true, end, window->count)) < window->count) {
		if (first + at != reporter->run.end) {
			int r = report_run(reporter);

			if (r < 0)
				return r;
			reporter->run.first = first + at;
		}
		end = lm_bits_find(window, false, at, window->count);
		reporter->run.end = first + end;
	}
	return 0;
}

/* A block's era never falls, so windows read at different times miss no earlier change. */
static int walk_changed(struct lm_era *era, uint32_t since, struct reporter *reporter)
{
	g_autofree uint64_t *words = g_new(uint64_t, lm_bits_word_count(LOOKUP_WINDOW));
	int r = 0;

	for (uint64_t first = 0; r == 0 && first < era->nr_blocks; first += LOOKUP_WINDOW) {
		struct lm_bits window = { words, MIN(era->nr_blocks - first, LOOKUP_WINDOW) };

		r = find_changed(era, since, first, &window);
		if (r == 0)
			r = report_window(reporter, first, &window);
		lm_co_yield();
	}
	return r < 0 ? r : report_run(reporter);
}

int lm_era_changed(struct lm_era *era, uint64_t since,
		   int (*found)(void *arg, uint64_t offset, uint64_t length), void *arg,
		   GError **error)
{
	struct reporter reporter = { .era = era, .found = found, .arg = arg };
	struct lm_era_info info;

	lm_era_get_info(era, &info);
	if (since > info.current_era)
		return lm_fail(error, ERANGE,
			       "era %" PRIu64 " has not begun; the current era is %u", since,
			       info.current_era);

	int r = since == 0 ? found(arg, 0, era->target.line->length)
			   : walk_changed(era, (uint32_t)since, &reporter);

	if (r < 0)
		return lm_fail_errno(error, r, "cannot list the changes recorded in %s",
				     era->config->metadata->word);
	return 0;
}

void lm_era_get_info(struct lm_era *era, struct lm_era_info *info)
{
	struct lm_era_super durable = lm_era_super_decode(lm_txn_durable_super(era->md.txn));

	*info = (struct lm_era_info){
		.current_era = durable.current_era,
		.block_bytes = era->config->block_bytes,
		.metadata_blocks = lm_txn_total_blocks(era->md.txn),
		.used_metadata_blocks = lm_txn_used_blocks(era->md.txn),
		.held_root = durable.snapshot,
		.commits = era->commits,
		.commit_times = era->committer.times,
		.is_digesting = era->digester.running > 0,
	};
}

uint64_t lm_tracker_metadata_room(const struct lm_era *era)
{
	uint64_t blocks = era->config->metadata->dev->size / LM_BLOCK_SIZE;

	return MAX(MIN(blocks, LM_METADATA_MAX_BLOCKS), lm_txn_total_blocks(era->md.txn));
}

static int apply_start(struct lm_era *era)
{
	int r = 0;

	if (era->md.super.array_root == 0) {
		era->md.super.block_sectors = (uint32_t)(era->config->block_bytes / LM_SECTOR);
		r = lm_era_metadata_format(&era->md);
	}
	if (era->nr_blocks > era->md.super.nr_blocks)
		lm_txn_grow(era->md.txn, lm_tracker_metadata_room(era));
	if (r == 0)
		r = lm_era_metadata_resize(&era->md, era->nr_blocks);
	return r < 0 ? r : apply_rollover(era);
}

int lm_tracker_start(struct lm_era *era, GError **error)
{
	static const struct edit start = { "start an era", apply_start, NULL };

	if (!era->marked.words && lm_bits_init(&era->marked, era->nr_blocks) < 0)
		return lm_fail(error, ENOMEM, "no memory to track %u blocks; use larger ones",
			       era->nr_blocks);

	/* Another target may have had the metadata meanwhile. */
	era->needs_reopen = era->is_tracking = true;
	make_room_for_writeset(era);

	int r = transact(era, &start, error);

	era->is_tracking = r == 0;
	if (r == 0)
		start_digest(era);
	return r;
}

static int apply_archive(struct lm_era *era)
{
	return lm_era_metadata_archive(&era->md);
}

int lm_tracker_stop(struct lm_era *era, GError **error)
{
	static const struct edit archive = { "archive the current era", apply_archive, NULL };

	if (!era->is_tracking)
		return 0;

	lm_write_lock(&era->lock);

	int r = transact_locked(era, &archive, error);

	era->is_tracking = false;
	lm_bits_clear_all(&era->marked);
	lm_write_unlock(&era->lock);

	lm_committer_stop(&era->committer);
	return lm_group_wait(&era->digester) ?: r;
}

int lm_tracker_open(struct lm_era *era, GError **error)
{
	unsigned flags = era->target.load_flags;

	lm_rwlock_init(&era->lock);
	lm_gate_init(&era->changes);
	lm_group_init(&era->digester, 1);
	lm_committer_init(&era->committer, commit_marks, era);
	era->wanted = g_array_new(false, false, sizeof(struct lm_era_range));
	era->marking = g_array_new(false, false, sizeof(struct lm_era_range));
	era->may_format = (flags & LM_LOAD_CREATE) && !(flags & LM_LOAD_LOOK_ONLY);
	return reopen(era, error);
}

void lm_tracker_close(struct lm_era *era)
{
	lm_committer_stop(&era->committer);
	lm_txn_free(era->md.txn);
	lm_bits_free(&era->marked);
	g_array_unref(era->wanted);
	g_array_unref(era->marking);
}
