#include "engine/clone/regions.h"

#include <inttypes.h>

#define RECORD_HYDRATED 1 /* the values are the first region and the end */
#define RECORD_WRITES_LOST 2

static void free_map(struct lm_region_map *map)
{
	g_clear_pointer(&map->txn, lm_txn_free);
	lm_bits_free(&map->hydrated);
	lm_bits_free(&map->dirty);
}

static void set_bits(struct lm_region_map *map, uint64_t first, uint64_t end)
{
	uint64_t gained = lm_bits_set(&map->hydrated, first, end);

	if (gained == 0)
		return;
	map->hydrated_count += gained;
	map->is_dirty = true;
	lm_bits_set(&map->dirty, first / LM_BITSET_BLOCK_BITS,
		    lm_div_round_up(end, LM_BITSET_BLOCK_BITS));
}

static int replay_record(void *arg, const struct lm_redo_record *record)
{
	struct lm_region_map *map = arg;
	uint64_t first = record->values[0], end = record->values[1];

	if (record->kind == RECORD_WRITES_LOST) {
		map->has_lost_writes = true;
		return 0;
	}
	if (record->kind != RECORD_HYDRATED || first >= end || end > map->hydrated.count)
		return -EBADMSG;
	set_bits(map, first, end);
	return 0;
}

static uint32_t durable_checksum(const struct lm_region_map *map)
{
	return lm_block_checksum(lm_txn_durable_super(map->txn));
}

static int begin_format(const struct lm_regions *regions, struct lm_region_map *map, GError **error)
{
	enum {
		OTHER_BLOCKS = 12
	};
	uint64_t needed = 2 * lm_bitset_blocks_needed(regions->count) + OTHER_BLOCKS;

	if (regions->metadata->dev->size < needed * LM_BLOCK_SIZE)
		return lm_fail(error, ENOSPC,
			       "it is too small for %" PRIu64 " regions; give it %" PRIu64 " KiB",
			       regions->count, needed * LM_BLOCK_SIZE / LM_KIB);
	return lm_txn_format(regions->metadata->dev, &lm_clone_layout,
			     regions->target->host->cache_bytes, &map->txn, error);
}

/* map->super comes in with the geometry of the table. */
static int open_txn(const struct lm_regions *regions, struct lm_region_map *map, GError **error)
{
	struct lm_clone_super wanted = map->super;
	int r = lm_txn_open(regions->metadata->dev, &lm_clone_layout,
			    regions->target->host->cache_bytes, &map->txn, error);

	if (r == -ENODATA && regions->may_format) {
		g_clear_error(error);
		return begin_format(regions, map, error);
	}
	if (r == 0)
		r = lm_clone_super_decode(lm_txn_super(map->txn), &map->super, error);
	if (r == 0 && (map->super.region_sectors != wanted.region_sectors ||
		       map->super.size_sectors != wanted.size_sectors))
		return lm_fail(error, EINVAL,
			       "it is for %" PRIu64 " sectors in regions of %" PRIu64
			       ", and neither can change; use those figures",
			       map->super.size_sectors, map->super.region_sectors);
	return r;
}

static int read_map(const struct lm_regions *regions, struct lm_region_map *map, GError **error)
{
	int r = open_txn(regions, map, error);

	if (r < 0)
		return r;
	if (lm_bits_init(&map->hydrated, regions->count) < 0 ||
	    lm_bits_init(&map->dirty, lm_div_round_up(regions->count, LM_BITSET_BLOCK_BITS)) < 0)
		return lm_fail(error, ENOMEM, "no memory for a map of its regions");
	if (map->super.bitset_root == 0)
		return 0;

	r = lm_bitset_load(map->txn, map->super.bitset_root, 0, regions->count, &map->hydrated);
	if (r < 0)
		return lm_fail_errno(error, r, "cannot read which regions are hydrated");
	map->hydrated_count = lm_bits_count_set(&map->hydrated);
	r = lm_redo_log_replay(regions->log, durable_checksum(map), replay_record, map);
	return r < 0 ? lm_fail_errno(error, r, "cannot replay its uncommitted changes") : 0;
}

/* Takes stock of a map whose transaction is as on disk, and lets go of one that is complete. */
static void settle(struct lm_regions *regions)
{
	struct lm_region_map *map = &regions->map;

	regions->metadata_blocks = lm_txn_total_blocks(map->txn);
	regions->used_metadata_blocks = lm_txn_used_blocks(map->txn);
	regions->is_complete = map->hydrated_count == regions->count && !map->is_dirty;
	if (regions->is_complete)
		free_map(map);
}

static int load(struct lm_regions *regions, GError **error)
{
	struct lm_region_map map = {
		.super = { .region_sectors = regions->region_bytes / LM_SECTOR,
			   .size_sectors = regions->target->line->length / LM_SECTOR },
	};
	int r = read_map(regions, &map, error);

	if (r < 0) {
		free_map(&map);
		g_prefix_error(error, "clone metadata %s: ", regions->metadata->word);
		return r;
	}

	struct lm_region_map old = regions->map;

	regions->map = map;
	if (map.has_lost_writes)
		regions->mode = LM_CLONE_FAILED;
	settle(regions);
	free_map(&old);
	return 0;
}

static int store_dirty_blocks(struct lm_region_map *map)
{
	uint64_t blocks = map->dirty.count;
	int r = 0;

	if (map->super.bitset_root == 0)
		r = lm_bitset_create(map->txn, map->hydrated.count, &map->super.bitset_root);
	for (uint64_t nth = 0;
	     r == 0 && (nth = lm_bits_find(&map->dirty, true, nth, blocks)) < blocks; nth++)
		r = lm_bitset_store_block(map->txn, &map->super.bitset_root, nth, &map->hydrated);
	return r;
}

/* log is NULL while it still holds what was replayed. */
static int seal(struct lm_regions *regions, struct lm_redo_log *log)
{
	struct lm_region_map *map = &regions->map;

	lm_write_lock(&regions->freeze);

	int r = store_dirty_blocks(map);

	lm_clone_super_encode(&map->super, lm_txn_super(map->txn));
	if (r == 0)
		r = lm_txn_seal(map->txn);
	if (r == 0) {
		if (log)
			lm_redo_log_seal(log, lm_block_checksum(lm_txn_super(map->txn)));
		lm_bits_clear_all(&map->dirty);
		map->is_dirty = false;
	}
	lm_write_unlock(&regions->freeze);
	return r;
}

/* The bits stay, in memory and in the log, so what was written can still be read. */
static int metadata_failed(struct lm_regions *regions, int r)
{
	regions->mode = LM_CLONE_READ_ONLY;
	lm_target_event(regions->target, LM_EVENT_MODE,
			"cannot write the clone's metadata (%s); only hydrated regions take writes "
			"until the device is suspended and resumed",
			g_strerror(-r));
	return r;
}

static const char *outlook(const struct lm_regions *regions)
{
	if (regions->map.has_lost_writes)
		return "writes that were not flushed are lost, so all I/O fails: stop the device's "
		       "users, then run 'lunmap clone resume'";
	if (regions->mode == LM_CLONE_FAILED)
		return "all I/O fails until the device is suspended and resumed";
	return "only hydrated regions take writes until the device is suspended and resumed";
}

/*
 * The copies behind the uncommitted bits may be lost, so those regions go back to the source. That
 * undoes any writes to them, and no later flush may then vouch for those. The log says so, since it
 * lasts for as long as unflushed writes are promised to.
 */
static int dest_failed(struct lm_regions *regions, int r)
{
	/* Until it is read again, the map would send requests to regions that are given up. */
	regions->mode = LM_CLONE_FAILED;
	regions->map.has_lost_writes = regions->writes_begun != regions->writes_committed;
	lm_redo_log_reset(regions->log, durable_checksum(&regions->map));
	if (regions->map.has_lost_writes)
		lm_redo_log_append(regions->log,
				   &(struct lm_redo_record){ .kind = RECORD_WRITES_LOST });
	if (load(regions, NULL) == 0 && !regions->map.has_lost_writes)
		regions->mode = LM_CLONE_READ_ONLY;
	lm_target_event(regions->target, LM_EVENT_MODE,
			"cannot flush the clone's destination (%s); %s", g_strerror(-r),
			outlook(regions));
	return r;
}

void lm_regions_accept_loss(struct lm_regions *regions)
{
	if (!regions->log || !regions->map.has_lost_writes)
		return;
	lm_redo_log_reset(regions->log, durable_checksum(&regions->map));
	regions->map.has_lost_writes = false;
}

/* Also for a clone that was complete when it was loaded: the last owner may have died too soon. */
static int announce_if_complete(struct lm_regions *regions)
{
	if (regions->is_complete && !regions->has_announced) {
		regions->has_announced = true;
		lm_target_event(regions->target, LM_EVENT_DONE, "hydration has finished");
	}
	return 0;
}

static int write_commit(struct lm_regions *regions, struct lm_redo_log *log)
{
	uint64_t writes_ended = regions->writes_ended;
	int r = seal(regions, log);

	if (r < 0)
		return metadata_failed(regions, r);
	r = lm_dev_flush(regions->dest);
	if (r < 0)
		return dest_failed(regions, r);
	r = lm_txn_persist(regions->map.txn);
	if (r < 0)
		return metadata_failed(regions, r);

	if (log)
		lm_redo_log_retire(log);
	else
		lm_redo_log_reset(regions->log, durable_checksum(&regions->map));
	regions->may_format = false;
	regions->writes_committed = writes_ended;
	settle(regions);
	return announce_if_complete(regions);
}

static int commit(void *arg)
{
	struct lm_regions *regions = arg;

	if (regions->mode != LM_CLONE_WRITABLE || !regions->map.is_dirty) {
		int r = lm_dev_flush(regions->dest);

		return regions->mode == LM_CLONE_WRITABLE ? r : -EIO;
	}

	regions->is_committing = true;

	int r = write_commit(regions, regions->log);

	regions->is_committing = false;
	return r < 0 ? -EIO : 0;
}

int lm_regions_commit(struct lm_regions *regions, lm_time_t deadline)
{
	return lm_committer_commit(&regions->committer, deadline);
}

/* -EAGAIN if the log is full. */
static int try_mark(struct lm_regions *regions, uint64_t first, uint64_t end)
{
	struct lm_redo_record record = { .kind = RECORD_HYDRATED, .values = { first, end } };

	if (lm_regions_find(regions, false, first, end) == end)
		return 0;
	if (regions->mode != LM_CLONE_WRITABLE)
		return -EIO;
	if (lm_redo_log_is_full(regions->log))
		return -EAGAIN;
	lm_redo_log_append(regions->log, &record);
	set_bits(&regions->map, first, end);
	lm_committer_schedule(&regions->committer);
	return 0;
}

int lm_regions_mark(struct lm_regions *regions, uint64_t first, uint64_t end, lm_time_t deadline)
{
	for (;;) {
		lm_read_lock(&regions->freeze);

		int r = try_mark(regions, first, end);

		lm_read_unlock(&regions->freeze);
		if (r != -EAGAIN)
			return r;
		r = lm_regions_commit(regions, deadline);
		if (r < 0)
			return r;
	}
}

static int open_log(struct lm_regions *regions, GError **error)
{
	struct lm_host *host = regions->target->host;

	return host->open_redo_log(host, regions->metadata, &regions->log, error);
}

/* Freeing an empty log removes its file, so no two targets may have it open across a reload. */
static void close_log(struct lm_regions *regions)
{
	g_clear_pointer(&regions->log, lm_redo_log_free);
}

/* Formats, or commits what was replayed. */
static int begin_writing(struct lm_regions *regions)
{
	struct lm_region_map *map = &regions->map;
	int r = lm_txn_is_damaged(map->txn) ? -EBADMSG : lm_txn_start_writing(map->txn);

	if (r < 0)
		return metadata_failed(regions, r);
	/* Equal geometry gives an equal checksum, so an earlier clone's log would seem to fit. */
	if (!map->is_dirty)
		lm_redo_log_reset(regions->log, durable_checksum(map));
	/* The log does not tell writes from copies, so what was replayed counts as a write. */
	regions->writes_begun = regions->writes_ended = map->is_dirty;
	regions->writes_committed = 0;
	return map->is_dirty || map->super.bitset_root == 0 ? write_commit(regions, NULL) : 0;
}

int lm_regions_start(struct lm_regions *regions, GError **error)
{
	if (regions->is_complete)
		return announce_if_complete(regions);

	/* Only the log knows, as another target may have had it meanwhile. */
	regions->map.has_lost_writes = false;

	int r = open_log(regions, error);

	if (r == 0)
		r = load(regions, error);
	if (r < 0) {
		close_log(regions);
		return r;
	}
	if (regions->map.has_lost_writes)
		return 0;
	regions->mode = LM_CLONE_WRITABLE;
	if (regions->is_complete)
		return announce_if_complete(regions);

	/* Where there is something to read, the read-only mode is better than no device. */
	bool is_new = regions->map.super.bitset_root == 0;

	r = begin_writing(regions);
	if (r == 0 || !is_new)
		return 0;
	close_log(regions);
	return lm_fail_errno(error, r, "cannot format %s", regions->metadata->word);
}

int lm_regions_stop(struct lm_regions *regions, GError **error)
{
	int r = 0;

	if (regions->log && regions->mode == LM_CLONE_WRITABLE && lm_regions_need_commit(regions))
		r = lm_regions_commit(regions, LM_NO_DEADLINE);
	lm_committer_stop(&regions->committer);
	close_log(regions);
	return r < 0 ? lm_fail_errno(error, r, "cannot commit %s", regions->metadata->word) : 0;
}

int lm_regions_open(struct lm_regions *regions, GError **error)
{
	unsigned flags = regions->target->load_flags;

	regions->count = lm_div_round_up(regions->target->line->length, regions->region_bytes);
	regions->may_format = (flags & LM_LOAD_CREATE) && !(flags & LM_LOAD_LOOK_ONLY);
	lm_rwlock_init(&regions->freeze);
	lm_committer_init(&regions->committer, commit, regions);

	int r = open_log(regions, error);

	if (r == 0)
		r = load(regions, error);
	close_log(regions);
	return r;
}

void lm_regions_close(struct lm_regions *regions)
{
	lm_committer_stop(&regions->committer);
	close_log(regions);
	free_map(&regions->map);
}
