/*
 * What the snapshot targets share, and what outlives a reload. It all belongs to the origin's loop.
 *
 * A chunk enters a store in three steps. It is claimed, which allocates its place. Whoever claimed
 * it fills that place. Then the committer lists all filled claims at once, in the order they were
 * allocated, and only after that does the exception appear in memory. Hence:
 *
 *  1. An exception in memory is durable, so a write that finds one needs no lock and no wait.
 *  2. An origin chunk does not change while a valid snapshot lacks an exception for it. So a claim
 *     can read it at leisure, and a snapshot that has read the origin, and then still finds no
 *     exception, knows that it read the right data. Origin writes never wait for readers.
 *  3. An origin write passes over an invalid snapshot only once that fact is durable.
 */
#pragma once

#include "engine/committer.h"
#include "engine/snapshot/joiner.h"
#include "engine/snapshot/snapshot.h"
#include "engine/snapshot/store.h"

#define LM_SNAPSHOT_COPY_BYTES LM_MIB /* the most that is copied in one piece */

/* Kept in the shared slot of the origin's device. */
struct lm_origin {
	struct lm_dev *dev;
	GPtrArray *snapshots; /* those attached; changes only while writes is closed */
	struct lm_gate writes;
	unsigned references;
};

struct lm_snapshot {
	struct lm_origin *origin;
	struct lm_store store;
	struct lm_exceptions exceptions; /* empty once it is invalid */
	uint64_t size;
	GSList *views; /* its targets that have been resumed, latest first; see view.h */
	struct lm_gate requests;
	bool is_merging;
	bool is_prepared; /* the store may be written */
	bool has_overflowed;

	bool is_invalid;
	bool is_recorded;   /* it will still be invalid after a power cut */
	char *invalid_text; /* the event, until it has been raised */

	struct lm_list claims; /* in order of allocation */
	struct lm_joiner copies;
	struct lm_waitq changed;
	struct lm_committer committer;

	struct lm_committer grower;
	uint64_t limit_bytes;
	uint64_t warned_at_size;  /* the store's, at the last warning */
	uint64_t counted_at_size; /* the most it could have, when it was last counted as low */
	uint64_t low_space_count;

	unsigned references;
};

/* Consecutive chunks on their way into a store. */
struct lm_claim {
	struct lm_snapshot *snapshot;
	uint64_t old_chunk, new_chunk, count;
	bool has_new_data; /* is filled by a write to the snapshot */
	bool is_filled;
	int result;	       /* the first error in writing to the store */
	struct lm_claim *next; /* among those that are filled together */
	struct lm_list link;
};

/* origin.c */

/* Returns a reference. */
struct lm_origin *lm_origin_of(struct lm_dev *dev);
void lm_origin_unref(struct lm_origin *origin);

/* The attached snapshot that has this store, or NULL. */
struct lm_snapshot *lm_origin_find(struct lm_origin *origin, const struct lm_dev *store);

/* Carries out a write, zero or discard, once every snapshot has what it would destroy. */
LM_MUST_CHECK int lm_origin_write(struct lm_origin *origin, const struct lm_req *req);

/* state.c */

/* Reads the store. The snapshot is not attached yet. */
LM_MUST_CHECK int lm_snapshot_open(struct lm_origin *origin, const struct lm_table_dev *store,
				   bool is_persistent, uint64_t chunk_bytes,
				   struct lm_snapshot **snapshot, GError **error);
void lm_snapshot_unref(struct lm_snapshot *snapshot); /* accepts NULL */

/* Takes up what the host remembers of a snapshot that has just been opened. */
void lm_snapshot_recall(struct lm_snapshot *snapshot, struct lm_host *host);

/* Readies the store for writing, if that has not been done. */
LM_MUST_CHECK int lm_snapshot_prepare(struct lm_snapshot *snapshot, struct lm_host *host);

/* Takes effect at once, and then yields to tell the host. */
int lm_snapshot_set_overflowed(struct lm_snapshot *snapshot, struct lm_host *host, bool value);

/* Takes effect at once, and is recorded by the next commit. Never yields. */
void lm_snapshot_invalidate(struct lm_snapshot *snapshot, const char *reason, int cause);

/* Yields until every claim has been committed and no work runs. Nobody may add claims meanwhile. */
void lm_snapshot_drain(struct lm_snapshot *snapshot);

/* The target that has the store now. The snapshot is attached. */
struct lm_target *lm_snapshot_owner(const struct lm_snapshot *snapshot);

/* claim.c; only lm_claims_copy() and lm_claims_commit() yield */

/* Of the claims on these chunks, the one that starts first; or NULL. */
struct lm_claim *lm_claim_find(const struct lm_snapshot *snapshot, uint64_t old_chunk,
			       uint64_t count);

/* Whether a write to the snapshot has claimed any of this range, which is in bytes. */
bool lm_claim_brings_new_data(const struct lm_snapshot *snapshot, uint64_t offset, uint64_t length);

/* Claims the first of these chunks, and as many more as fit. NULL if the store is full. */
struct lm_claim *lm_claim_new(struct lm_snapshot *snapshot, uint64_t old_chunk, uint64_t count);

/*
 * Fills the parts of a chain of claims that lie between two offsets of the origin, reading it once
 * for all of them. Returns the origin's error; that of a store goes to its claim.
 */
LM_MUST_CHECK int lm_claims_copy(struct lm_claim *claims, uint64_t start, uint64_t end,
				 lm_time_t deadline);

/* Hands a filled claim to the committer, or takes back one that is not. Either way it is gone. */
void lm_claim_finish(struct lm_claim *claim, bool is_filled);

/* For the committer. */
void lm_claims_commit(struct lm_snapshot *snapshot);

/* Whether a store that gave this error may yet take the same write later. */
static inline bool lm_store_error_may_pass(int r)
{
	return r == -ETIMEDOUT || r == -ENOTCONN || r == -EROFS;
}

/* space.c */

/* For a writer that found the store full. 0 to try again, -ENOSPC if it cannot grow. */
LM_MUST_CHECK int lm_snapshot_make_room(struct lm_snapshot *snapshot, lm_time_t deadline);

/* Has the grower warn and act if the store is filling up. Never yields. */
void lm_snapshot_watch_space(struct lm_snapshot *snapshot);

void lm_snapshot_get_space(struct lm_snapshot *snapshot, struct lm_space *space);

/* The work of the grower; arg is the snapshot. */
int lm_snapshot_grow(void *arg);
