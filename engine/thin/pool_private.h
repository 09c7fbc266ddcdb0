/*
 * A running thin pool. It outlives reloads of its table, and its volumes' tables share it.
 *
 * What keeps requests, commits and operations apart:
 *
 *  - "lock" guards the metadata. It is held for one lookup, one bounded change or one seal, and
 *    never across data I/O or the writing of a commit.
 *  - A pin spans a lookup and the data I/O that it leads to. A freed data block is reused only when
 *    the commit that frees it is durable and all older pins are gone. So I/O to a mapped block
 *    takes no lock on it, and whoever unmaps or replaces the block need not wait for that I/O.
 *  - A volume's "remapping" lock keeps two changes to one virtual block apart.
 *  - Gates stop writes: a volume's for a snapshot, the pool's for a suspension.
 *
 * A write takes the pool's gate, the volume's gate, a remapping hold and the lock, in that order.
 * While it waits for space it holds none of them.
 */
#pragma once

#include <inttypes.h>

#include "engine/committer.h"
#include "engine/thin/metadata.h"
#include "engine/thin/pool.h"
#include "io/scratch.h"

/* In the order that a table prints them. */
enum lm_pool_feature {
	LM_POOL_SKIP_BLOCK_ZEROING = 1 << 0,
	LM_POOL_IGNORE_DISCARD = 1 << 1,
	LM_POOL_NO_DISCARD_PASSDOWN = 1 << 2,
	LM_POOL_WANTS_READ_ONLY = 1 << 3,
	LM_POOL_ERROR_IF_NO_SPACE = 1 << 4,
};

struct lm_pool_config {
	struct lm_table_dev *metadata, *data;
	uint64_t block_bytes;
	uint64_t low_water_blocks;
	unsigned features;
};

/* See space.c. */
struct lm_pool_space {
	uint64_t nr_reserved;
	struct lm_waitq changed;
	lm_time_t timeout, full_since;
	bool is_low;
	uint64_t low_count;

	GArray *to_reclaim; /* of struct lm_run: durably free, but not yet reusable */
	bool is_reclaiming;
	unsigned epoch, nr_pins[2];
	struct lm_waitq unpinned;
};

/* See blanks.c. */
struct lm_pool_blanks {
	struct lm_run current, next; /* free, and read as zeros */
	bool are_cheap, is_zeroing;
	uint64_t demand; /* recent writes that wanted one */
	lm_time_t period_start;
};

/* A larger block is filled in slices of this size. */
#define LM_POOL_SLICE_BYTES LM_MIB

struct lm_pool {
	unsigned references;
	unsigned nr_targets;	  /* thin-pool targets: more than one during a reload */
	struct lm_target *target; /* whose table is in effect; NULL before and after there is one */
	struct lm_dev *metadata_dev, *data;
	uint64_t block_bytes, low_water_blocks;
	unsigned features;
	bool passes_discards_down, is_looking_only;
	bool is_suspended;
	bool is_settling; /* it is about to stop committing, so no change may begin */
	enum lm_pool_mode mode;
	bool is_metadata_low;

	struct lm_thin_metadata *metadata;
	struct lm_rwlock lock;
	struct lm_gate writes, pins;

	struct lm_committer committer;
	uint64_t durable_serial, nr_commits, nr_aborts;
	bool is_persisting;
	struct lm_redo_log *log;
	bool is_logging;     /* otherwise the log holds, at most, what was replayed from it */
	bool lacks_log;	     /* it could not be replayed: see lm_pool_abandon_replay() */
	GPtrArray *replayed; /* volumes, held until the next commit so that a flush knows of it */

	struct lm_pool_space space;
	struct lm_pool_blanks blanks;
	struct lm_scratch slices;
	void *zeros; /* LM_POOL_MIN_BLOCK of them */
	bool is_reaping;
	struct lm_waitq settled; /* woken when is_persisting, is_reaping or is_reclaiming ends */
};

/* pool.c: life cycle and modes. */

LM_MUST_CHECK int lm_pool_open(const struct lm_target_spec *spec, struct lm_pool **pool,
			       GError **error);
struct lm_pool *lm_pool_ref(struct lm_pool *pool);
void lm_pool_unref(struct lm_pool *pool);

LM_MUST_CHECK int lm_pool_resume(struct lm_pool *pool, struct lm_target *target, bool is_new_table,
				 GError **error);
LM_MUST_CHECK int lm_pool_suspend(struct lm_pool *pool, GError **error);

/*
 * Ends a suspended pool. Whoever still holds it gets errors, and touches neither its devices nor
 * its log, which the next owner may open at once.
 */
void lm_pool_close(struct lm_pool *pool);

/* The target is about to go. After the last one, the requests of any volumes left over fail. */
void lm_pool_detach(struct lm_pool *pool, struct lm_target *target);

void lm_pool_event(struct lm_pool *pool, enum lm_event event, const char *format, ...)
	G_GNUC_PRINTF(3, 4);
void lm_pool_set_mode(struct lm_pool *pool, enum lm_pool_mode mode);

static inline bool lm_pool_can_commit(const struct lm_pool *pool)
{
	return pool->mode < LM_POOL_READ_ONLY && !pool->is_looking_only;
}

bool lm_pool_needs_check(struct lm_pool *pool);

/* commit.c: changing the metadata. */

/* How far a change may dig into the last free metadata blocks. */
enum lm_change_kind {
	LM_CHANGE_GROWS,  /* not at all */
	LM_CHANGE_UNMAPS, /* halfway: it can still need more blocks than it frees */
	LM_CHANGE_FREES,
};

/*
 * Takes the lock for one bounded change, first committing if the transaction has no room for it.
 * -EROFS if the pool cannot be changed, -ENOSPC if the metadata is full.
 */
LM_MUST_CHECK int lm_pool_begin_change(struct lm_pool *pool, enum lm_change_kind kind,
				       lm_time_t deadline);

/* Releases the lock, and returns r. If that is a failure, it aborts the transaction first. */
LM_MUST_CHECK int lm_pool_end_change(struct lm_pool *pool, int r);

/* The same, and then waits until the change is durable. */
LM_MUST_CHECK int lm_pool_end_change_durably(struct lm_pool *pool, int r);

/* Makes all completed writes and all changes durable. */
LM_MUST_CHECK int lm_pool_commit(struct lm_pool *pool, lm_time_t deadline);

/* For the committer alone. */
int lm_pool_run_commit(void *arg);

/* The metadata blocks that status counts as used although they are free. */
uint64_t lm_pool_metadata_reserve(const struct lm_pool *pool);
uint64_t lm_pool_metadata_threshold(const struct lm_pool *pool);

/* redo.c: changes that are acknowledged before they are committed. The lock is held for writing. */

LM_MUST_CHECK int lm_pool_map_logged(struct lm_pool *pool, struct lm_volume *volume, uint64_t block,
				     lm_block_t data_block);
LM_MUST_CHECK int lm_pool_unmap_logged(struct lm_pool *pool, struct lm_volume *volume,
				       uint64_t *first, uint64_t end);

/* Applies the log to the state on disk, in memory. After a failure, abort. */
LM_MUST_CHECK int lm_pool_replay(struct lm_pool *pool);

/*
 * After a failed replay: goes back to the state on disk, read-only until the pool is next opened.
 * The log is kept for then. Meanwhile the blocks that it names can be neither read nor written.
 */
LM_MUST_CHECK int lm_pool_abandon_replay(struct lm_pool *pool);

/* The first virtual block in [first, end) that has such a change, or end. Needs no lock. */
uint64_t lm_pool_first_lost_block(const struct lm_pool *pool, const struct lm_volume *volume,
				  uint64_t first, uint64_t end);

/* space.c: data blocks. */

/* What a write returns, inside the pool only, to be tried again after lm_pool_wait_for_space(). */
#define LM_POOL_RETRY (-ERESTART)

/* A reserved block is either mapped or given back; call lm_pool_end_reservation() for both. */
LM_MUST_CHECK int lm_pool_reserve_block(struct lm_pool *pool, lm_block_t *data_block,
					bool *is_blank);
void lm_pool_end_reservation(struct lm_pool *pool, lm_block_t data_block, bool is_mapped);

/* Gives back a run that was reserved in the data map itself. */
void lm_pool_release_blocks(struct lm_pool *pool, struct lm_run run);

/* Whether a write that finds the pool full would fail at once. */
bool lm_pool_fails_when_full(const struct lm_pool *pool);

/* Returns 0 when trying again makes sense, and -ENOSPC when the write should fail. */
LM_MUST_CHECK int lm_pool_wait_for_space(struct lm_pool *pool, lm_time_t deadline);

/* Takes over runs that a commit has freed, and makes them reusable as soon as that is safe. */
void lm_pool_reclaim(struct lm_pool *pool, GArray *runs);

/* Returns the pin, which is not negative, or -ETIMEDOUT if the pool stays suspended. */
static inline LM_MUST_CHECK int lm_pool_pin(struct lm_pool *pool, lm_time_t deadline)
{
	int r = lm_gate_enter(&pool->pins, deadline);
	if (r < 0)
		return r;

	pool->space.nr_pins[pool->space.epoch]++;
	return (int)pool->space.epoch;
}

static inline void lm_pool_unpin(struct lm_pool *pool, int pin)
{
	if (--pool->space.nr_pins[pin] == 0 && (unsigned)pin != pool->space.epoch)
		lm_waitq_wake_all(&pool->space.unpinned);
	lm_gate_leave(&pool->pins);
}

/* blanks.c: free blocks that are known to read as zeros. None of these yields. */

/* Called for each first write that covers only part of its block. */
void lm_pool_want_blanks(struct lm_pool *pool);

/* Called for every block that is handed out. Tells whether it is blank. */
bool lm_pool_take_blank(struct lm_pool *pool, lm_block_t block);

/* Called before anything else may change a free block. */
void lm_pool_forget_blanks(struct lm_pool *pool);

/* operations.c and unmap.c: volumes. */

/* Holds a volume that exists and is not marked deleted. Takes the lock itself. */
LM_MUST_CHECK int lm_pool_find_volume(struct lm_pool *pool, uint32_t id, struct lm_volume **volume,
				      GError **error);

/* Explains why an operation failed with r, after the text of format. Returns a negative errno. */
int lm_pool_fail(struct lm_pool *pool, GError **error, int r, const char *format, ...)
	G_GNUC_PRINTF(4, 5);

LM_MUST_CHECK int lm_pool_set_transaction_id(struct lm_pool *pool, uint64_t current, uint64_t next,
					     GError **error);
LM_MUST_CHECK int lm_pool_reserve_metadata_snap(struct lm_pool *pool, GError **error);
LM_MUST_CHECK int lm_pool_release_metadata_snap(struct lm_pool *pool, GError **error);

/* Unmaps the virtual blocks in [first, end), in steps that let other work in. */
LM_MUST_CHECK int lm_pool_unmap(struct lm_pool *pool, struct lm_volume *volume, uint64_t first,
				uint64_t end, lm_time_t deadline);

/* Frees what deleted volumes still hold, in the background, if this pool does background work. */
void lm_pool_start_reaping(struct lm_pool *pool);

/* survey.c and check.c: looking. */

LM_MUST_CHECK int lm_pool_describe_volume(struct lm_pool *pool, struct lm_volume *volume,
					  struct lm_volume_info *info);
LM_MUST_CHECK int lm_thin_check_view(struct lm_dev *metadata, const struct lm_view *view,
				     struct lm_findings *findings, GArray *damage);
