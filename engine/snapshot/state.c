/* The life of a snapshot, from reading its store to losing it. */
#include "engine/snapshot/state.h"

/* Stands in for the header's mark where the store itself can no longer be written. */
#define INVALID_FACT "snapshot.invalid"
/* The format has no room for it, yet it must not depend on how long a process lives. */
#define OVERFLOW_FACT "snapshot.overflow"

struct lm_target *lm_snapshot_owner(const struct lm_snapshot *snapshot)
{
	return snapshot->views->data;
}

static void forget_exceptions(struct lm_snapshot *snapshot)
{
	lm_exceptions_clear(&snapshot->exceptions);
	lm_exceptions_init(&snapshot->exceptions);
}

void lm_snapshot_invalidate(struct lm_snapshot *snapshot, const char *reason, int cause)
{
	if (snapshot->is_invalid)
		return;
	snapshot->is_invalid = true;
	snapshot->invalid_text =
		g_strdup_printf("the snapshot is invalid: %s%s%s; delete it", reason,
				cause ? ": " : "", cause ? g_strerror(-cause) : "");
	forget_exceptions(snapshot);
	lm_waitq_wake_all(&snapshot->changed);
	lm_committer_hurry(&snapshot->committer);
}

static int record_invalid(struct lm_snapshot *snapshot)
{
	struct lm_target *owner = lm_snapshot_owner(snapshot);
	g_autofree char *text = g_steal_pointer(&snapshot->invalid_text);

	int r = lm_store_invalidate(&snapshot->store);
	if (r < 0)
		r = owner->host->remember(owner->host, INVALID_FACT, "1");
	snapshot->is_recorded = r == 0;
	if (text)
		lm_target_event(owner, LM_EVENT_MODE, "%s", text);
	return r < 0 ? -EIO : 0;
}

static int commit(void *arg)
{
	struct lm_snapshot *snapshot = arg;

	lm_claims_commit(snapshot);
	if (snapshot->is_invalid)
		return snapshot->is_recorded ? 0 : record_invalid(snapshot);
	lm_snapshot_watch_space(snapshot);
	return 0;
}

void lm_snapshot_drain(struct lm_snapshot *snapshot)
{
	if (!lm_list_is_empty(&snapshot->claims) || snapshot->invalid_text) {
		/* A failure is met again by the next origin write, and by the next load. */
		G_GNUC_UNUSED int r = lm_committer_commit(&snapshot->committer, LM_NO_DEADLINE);
	}
	lm_committer_stop(&snapshot->committer);
	lm_committer_stop(&snapshot->grower);
}

int lm_snapshot_open(struct lm_origin *origin, const struct lm_table_dev *store, bool is_persistent,
		     uint64_t chunk_bytes, struct lm_snapshot **out, GError **error)
{
	struct lm_snapshot *snapshot = g_new0(struct lm_snapshot, 1);

	snapshot->references = 1;
	snapshot->origin = lm_origin_of(origin->dev);
	lm_exceptions_init(&snapshot->exceptions);
	lm_gate_init(&snapshot->requests);
	lm_list_init(&snapshot->claims);
	lm_joiner_init(&snapshot->copies);
	lm_waitq_init(&snapshot->changed);
	lm_committer_init(&snapshot->committer, commit, snapshot);
	lm_committer_init(&snapshot->grower, lm_snapshot_grow, snapshot);

	int r = lm_store_open(&snapshot->store, store, is_persistent, chunk_bytes,
			      origin->dev->size, &snapshot->exceptions, error);
	if (r < 0) {
		lm_snapshot_unref(snapshot);
		return r;
	}
	snapshot->is_invalid = snapshot->store.is_invalid;
	*out = snapshot;
	return 0;
}

void lm_snapshot_unref(struct lm_snapshot *snapshot)
{
	if (!snapshot || --snapshot->references > 0)
		return;
	lm_store_close(&snapshot->store);
	lm_exceptions_clear(&snapshot->exceptions);
	lm_origin_unref(snapshot->origin);
	g_free(snapshot->invalid_text);
	g_free(snapshot);
}

static bool has_fact(struct lm_host *host, const char *key)
{
	g_autofree char *fact = host->recall(host, key);

	return fact != NULL;
}

void lm_snapshot_recall(struct lm_snapshot *snapshot, struct lm_host *host)
{
	if (snapshot->store.is_blank)
		return;
	snapshot->has_overflowed = has_fact(host, OVERFLOW_FACT);
	if (has_fact(host, INVALID_FACT)) {
		snapshot->is_invalid = snapshot->is_recorded = true;
		forget_exceptions(snapshot);
	}
}

int lm_snapshot_set_overflowed(struct lm_snapshot *snapshot, struct lm_host *host, bool value)
{
	snapshot->has_overflowed = value;
	return host->remember(host, OVERFLOW_FACT, value ? "1" : NULL);
}

/* A new store does not inherit the fate of the one that its device had before. */
static int forget_facts(struct lm_host *host)
{
	int r = has_fact(host, INVALID_FACT) ? host->remember(host, INVALID_FACT, NULL) : 0;
	if (r == 0 && has_fact(host, OVERFLOW_FACT))
		r = host->remember(host, OVERFLOW_FACT, NULL);
	return r;
}

int lm_snapshot_prepare(struct lm_snapshot *snapshot, struct lm_host *host)
{
	struct lm_store *store = &snapshot->store;

	if (snapshot->is_prepared && !store->undo)
		return 0;
	if (snapshot->is_recorded) {
		/* Tells the kernel too, if the store has come back. The host knows regardless. */
		G_GNUC_UNUSED int r = lm_store_invalidate(store);

		snapshot->is_prepared = true;
		return 0;
	}

	int r = store->is_blank ? forget_facts(host) : 0;
	if (r == 0)
		r = lm_store_prepare(store);
	if (r < 0)
		return r;
	snapshot->is_prepared = true;
	snapshot->is_recorded = snapshot->is_invalid;
	return 0;
}
