/* A store that fills up: the warning, and growth up to the limit. */
#include <inttypes.h>

#include "engine/snapshot/state.h"

#define LOW_FREE_SHARE 5 /* a store is low with a fifth of it left */
#define LEAST_GROWTH_BYTES (16 * LM_MIB)

static uint64_t free_bytes(const struct lm_store *store, uint64_t size)
{
	return size - MIN(size, lm_store_used_bytes(store, false));
}

/* A store that is full may still have a chunk that it cannot use, and a part of another. */
static uint64_t threshold_bytes(const struct lm_store *store, uint64_t size)
{
	return MAX(size / LOW_FREE_SHARE, 2 * store->chunk_bytes);
}

static bool is_low(const struct lm_store *store, uint64_t size)
{
	return free_bytes(store, size) <= threshold_bytes(store, size);
}

static void warn_once(struct lm_snapshot *snapshot, uint64_t size)
{
	if (size == snapshot->warned_at_size)
		return;
	snapshot->warned_at_size = size;
	lm_target_event(lm_snapshot_owner(snapshot), LM_EVENT_DATA_LOW,
			"the snapshot's store has %" PRIu64 " of %" PRIu64 " bytes left; %s",
			free_bytes(&snapshot->store, size), size,
			size < snapshot->limit_bytes ? "it will grow"
						     : "grow it before it overflows");
}

int lm_snapshot_grow(void *arg)
{
	struct lm_snapshot *snapshot = arg;
	struct lm_store *store = &snapshot->store;

	int r = lm_dev_refresh_size(store->dev);
	uint64_t size = store->dev->size;

	if (!is_low(store, size))
		return r;
	warn_once(snapshot, size);
	if (r < 0 || size >= snapshot->limit_bytes)
		return r;

	uint64_t step = MAX(size / 2, MAX(LEAST_GROWTH_BYTES, 2 * store->chunk_bytes));

	size = MIN(snapshot->limit_bytes, lm_round_up(size + step, LM_MIB));
	r = lm_dev_grow(store->dev, size);
	if (r < 0)
		lm_target_event(lm_snapshot_owner(snapshot), LM_EVENT_NOTICE,
				"cannot grow the snapshot's store: %s", g_strerror(-r));
	else
		lm_target_event(lm_snapshot_owner(snapshot), LM_EVENT_NOTICE,
				"the snapshot's store has grown to %" PRIu64 " bytes", size);
	return r;
}

int lm_snapshot_make_room(struct lm_snapshot *snapshot, lm_time_t deadline)
{
	const struct lm_store *store = &snapshot->store;

	int r = lm_committer_commit(&snapshot->grower, deadline);
	if (lm_store_has_room(store))
		return 0;
	if (r == -ETIMEDOUT)
		return r;
	/* Faster writers may have taken all the new room. */
	return r == 0 && store->dev->size < snapshot->limit_bytes ? 0 : -ENOSPC;
}

void lm_snapshot_watch_space(struct lm_snapshot *snapshot)
{
	uint64_t size = snapshot->store.dev->size;

	if (size != snapshot->warned_at_size && is_low(&snapshot->store, size))
		lm_committer_hurry(&snapshot->grower);
}

/* Clients are told of all the room that there will be, since growth never makes a write fail. */
void lm_snapshot_get_space(struct lm_snapshot *snapshot, struct lm_space *space)
{
	const struct lm_store *store = &snapshot->store;
	uint64_t size = MAX(store->dev->size, snapshot->limit_bytes);

	if (snapshot->counted_at_size != size && is_low(store, size)) {
		snapshot->counted_at_size = size;
		snapshot->low_space_count++;
	}
	*space = (struct lm_space){
		.total_bytes = size,
		.free_bytes = free_bytes(store, size),
		.threshold_bytes = threshold_bytes(store, size),
		.mapped_bytes = snapshot->exceptions.count * store->chunk_bytes,
		.low_space_count = snapshot->low_space_count,
	};
}
