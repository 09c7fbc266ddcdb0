/* A thin pool, and its volumes being created, snapshotted, rolled back and deleted. */
#include "engine/thin/format.h"
#include "engine/thin/pool.h"
#include "layers/layers.h"

/* A volume's id is its slot, so ids are used again. */
enum {
	SLOTS = 4,
	LENT_ID = SLOTS,
	LENT_SNAPSHOT_ID,
	SPARE_ID
};

enum presence {
	ABSENT,
	PRESENT,
	UNSURE, /* an operation failed or was cut short: the next start will tell */
};

struct slot {
	struct sim_device *device;
	enum presence presence;
	struct slot *twin; /* of an unsure group snapshot */
};

struct pool {
	struct sim_layer layer;
	struct sim *sim;
	struct sim_pool_options options;
	struct sim_device *device, *lent;
	bool has_lent_volume;
	uint64_t block_bytes;
	struct slot slots[SLOTS];
	struct lm_pool *pool; /* during a call of with_pool() */
	void (*call)(struct pool *self);
};

static int enter(struct lm_target *target, void *arg)
{
	struct pool *self = arg;

	self->pool = lm_pool_of(target);
	self->call(self);
	return 0;
}

static void with_pool(struct pool *self, void (*call)(struct pool *self))
{
	self->call = call;
	sim_with_target(self->device, &lm_thin_pool_type, enter, self);
}

static uint32_t id_of(const struct pool *self, const struct slot *slot)
{
	return slot - self->slots;
}

static struct slot *pick(struct pool *self, enum presence presence, const struct slot *other)
{
	for (uint32_t i = 0, first = sim_below(self->sim, SLOTS); i < SLOTS; i++) {
		struct slot *slot = &self->slots[(first + i) % SLOTS];

		if (slot != other && slot->presence == presence &&
		    (presence != PRESENT || slot->device->table))
			return slot;
	}
	return NULL;
}

static bool load_pool(struct pool *self)
{
	return sim_load(self->sim, self->device, !self->layer.was_created,
			"thin-pool %s %s %" PRIu64 " 0 %s", self->options.metadata->name,
			self->options.data->name, self->block_bytes / LM_SECTOR,
			self->options.features);
}

static bool load_volume(struct pool *self, struct slot *slot)
{
	const struct sim_device *origin = self->options.external_origin;

	return sim_load(self->sim, slot->device, false, "thin %s %u %s", self->device->name,
			id_of(self, slot), origin ? origin->name : "");
}

static void create_volume(struct pool *self)
{
	struct slot *slot = pick(self, ABSENT, NULL);
	GError *error = NULL;

	if (!slot)
		return;
	sim_expose(self->sim, slot->device);
	slot->presence = UNSURE;

	int r = lm_pool_create_volume(self->pool, id_of(self, slot), &error);

	if (sim_succeeded(self->sim, "create a volume", r, &error)) {
		slot->presence = PRESENT;
		slot->device->is_open = load_volume(self, slot);
	}
}

static void delete_volume(struct pool *self)
{
	struct slot *slot = pick(self, PRESENT, NULL);
	GError *error = NULL;

	if (!slot || (!pick(self, PRESENT, slot) && sim_one_in(self->sim, 2)))
		return;
	sim_withdraw(slot->device);
	sim_unload(self->sim, slot->device);
	slot->presence = UNSURE;

	int r = lm_pool_delete_volume(self->pool, id_of(self, slot), &error);

	if (sim_succeeded(self->sim, "delete a volume", r, &error))
		slot->presence = ABSENT;
}

/* Snapshots of one instant that hold a write hold all that was acknowledged before it began. */
static void check_one_instant(struct sim *sim, struct slot **made, struct change **copies,
			      unsigned count)
{
	model_time_t newest = 0;

	for (unsigned i = 0; i < count; i++) {
		if (!made[i]->device->table || !sim_read_all(sim, made[i]->device))
			return;
		for (uint32_t sector = 0; sector < sim_sectors(sim, made[i]->device); sector++)
			newest = MAX(newest, model_written_at(made[i]->device->seen[sector]));
	}
	for (unsigned i = 0; i < count; i++) {
		copies[i]->started = MAX(copies[i]->started, newest);
		sim_check_seen(sim, made[i]->device, model_tick(&sim->model));
	}
}

static void take_snapshots(struct pool *self)
{
	struct slot *origins[2] = { pick(self, PRESENT, NULL) };
	struct slot *made[2] = { pick(self, ABSENT, NULL) };
	struct lm_snapshot_pair pairs[2];
	struct change *copies[2];
	GError *error = NULL;

	if (!origins[0] || !made[0])
		return;
	origins[1] = pick(self, PRESENT, origins[0]);
	made[1] = origins[1] ? pick(self, ABSENT, made[0]) : NULL;
	made[0]->twin = made[1];

	unsigned count = made[1] ? 2 : 1;

	for (unsigned i = 0; i < count; i++) {
		sim_expose(self->sim, made[i]->device);
		made[i]->presence = UNSURE;
		copies[i] =
			history_begin_copy(made[i]->device->history, origins[i]->device->history);
		pairs[i] =
			(struct lm_snapshot_pair){ id_of(self, origins[i]), id_of(self, made[i]) };
	}

	int r = lm_pool_snapshot(self->pool, pairs, count, &error);

	/* If they exist at all, they are whole. */
	for (unsigned i = 0; i < count; i++)
		history_end(made[i]->device->history, copies[i], OUTCOME_DURABLE);
	if (!sim_succeeded(self->sim, "take snapshots", r, &error))
		return;

	made[0]->twin = NULL;
	for (unsigned i = 0; i < count; i++) {
		made[i]->presence = PRESENT;
		load_volume(self, made[i]);
	}
	if (count > 1)
		check_one_instant(self->sim, made, copies, count);
	for (unsigned i = 0; i < count; i++)
		made[i]->device->is_open = made[i]->device->table != NULL;
}

static void roll_back(struct pool *self)
{
	struct slot *slot = pick(self, PRESENT, NULL), *snapshot = pick(self, PRESENT, slot);
	GError *error = NULL;

	if (!snapshot)
		return;

	struct history *history = slot->device->history;
	struct change *change = history_begin_copy(history, snapshot->device->history);
	int r = lm_pool_rollback(self->pool, id_of(self, slot), id_of(self, snapshot), SPARE_ID,
				 &error);

	history_end(history, change,
		    sim_succeeded(self->sim, "roll back", r, &error) ? OUTCOME_DURABLE
								     : OUTCOME_UNKNOWN);
}

static void truncate_volume(struct pool *self)
{
	struct slot *slot = pick(self, PRESENT, NULL);
	GError *error = NULL;

	if (!slot)
		return;

	struct history *history = slot->device->history;
	uint32_t first = history->sectors - sim_below(self->sim, history->sectors / 3);
	struct change *change = history_begin(history, CHANGE_DISCARD, first, history->sectors);
	int r = lm_pool_truncate_volume(self->pool, id_of(self, slot), first * self->sim->stride,
					&error);

	sim_succeeded(self->sim, "truncate a volume", r, &error);
	history_end(history, change, OUTCOME_UNKNOWN);
}

static void check_online(struct pool *self)
{
	struct lm_findings findings = { 0 };
	GError *error = NULL;
	int r = lm_pool_check(self->pool, &findings, NULL, &error);

	if (sim_succeeded(self->sim, "check the pool", r, &error) && !self->sim->round.may_fail)
		sim_expect_no_findings(self->options.metadata->name, &findings);
	lm_findings_clear(&findings);
}

static void trim(struct pool *self)
{
	GError *error = NULL;
	uint64_t bytes;

	if (self->options.data->dev->limits.unmap_unit)
		sim_succeeded(self->sim, "trim", lm_pool_trim(self->pool, &bytes, &error), &error);
}

static void toggle_metadata_snapshot(struct pool *self)
{
	struct lm_pool_info info;
	GError *error = NULL;

	lm_pool_get_info(self->pool, &info);

	const char *text = info.held_root ? "release_metadata_snap" : "reserve_metadata_snap";
	int r = lm_mapped_message(lm_mapped_from_dev(self->device->dev), 0, text, &error);

	sim_succeeded(self->sim, text, r, &error);
}

static bool exists(struct pool *self, uint32_t id)
{
	struct lm_volume_info info;

	return lm_pool_get_volume(self->pool, id, &info) != -ENODATA;
}

/* So that the layer above writes to shared blocks. */
static void toggle_lent_snapshot(struct pool *self)
{
	struct lm_snapshot_pair pair = { LENT_ID, LENT_SNAPSHOT_ID };
	GError *error = NULL;

	if (!self->lent)
		return;

	int r = exists(self, LENT_SNAPSHOT_ID)
			? lm_pool_delete_volume(self->pool, LENT_SNAPSHOT_ID, &error)
			: lm_pool_snapshot(self->pool, &pair, 1, &error);

	sim_succeeded(self->sim, "toggle a snapshot", r, &error);
}

static void grow(struct pool *self)
{
	struct sim_device *metadata = self->options.metadata;

	if (metadata->ram && sim_one_in(self->sim, 2))
		sim_succeeded(self->sim, "grow the metadata",
			      lm_dev_grow(metadata->dev, metadata->size + 4 * LM_BLOCK_SIZE), NULL);
	else if (self->device->size + self->block_bytes <= self->options.data->size)
		self->device->size += self->block_bytes;
	load_pool(self);
}

/* Until the next start. ignore_discard cannot change, so such a pool stays as it is. */
static void make_read_only(struct pool *self)
{
	const char *features = self->options.features;

	if (self->lent || strstr(features, "ignore_discard") || !sim_one_in(self->sim, 4))
		return;
	self->sim->round.may_fail = true;
	self->options.features = "1 read_only";
	load_pool(self);
	self->options.features = features;
}

static void operate(struct sim *sim, struct sim_layer *layer)
{
	static void (*const operations[])(struct pool *) = {
		create_volume,
		take_snapshots,
		take_snapshots,
		take_snapshots,
		delete_volume,
		delete_volume,
		delete_volume,
		roll_back,
		truncate_volume,
		check_online,
		trim,
		toggle_metadata_snapshot,
		grow,
		toggle_lent_snapshot,
		make_read_only,
	};

	with_pool((struct pool *)layer, operations[sim_below(sim, G_N_ELEMENTS(operations))]);
}

static void find_volumes(struct pool *self)
{
	struct sim *sim = self->sim;
	struct lm_pool_info info;
	bool is_there[SLOTS];

	lm_pool_get_info(self->pool, &info);
	lm_pool_set_no_space_timeout(self->pool, 20 * LM_MILLISECOND);
	if (info.needs_check && !sim->has_had_errors && !sim->round.is_down)
		sim_fail("the pool needs a check, though no disk has failed");
	sim->round.may_fail |= info.needs_check;

	for (uint32_t id = 0; id < SLOTS; id++)
		is_there[id] = exists(self, id);
	if (sim->round.is_down || sim->round.failing_disk)
		return;

	for (uint32_t id = 0; id < SLOTS; id++) {
		struct slot *slot = &self->slots[id];

		if (slot->presence != UNSURE && is_there[id] != (slot->presence == PRESENT))
			sim_fail("volume %u %s", id, is_there[id] ? "has come back" : "is gone");
		if (slot->twin && is_there[id] != is_there[id_of(self, slot->twin)])
			sim_fail("half of a group snapshot exists");
		*slot = (struct slot){ slot->device, is_there[id] ? PRESENT : ABSENT, NULL };
	}
}

static void create_lent_volume(struct pool *self)
{
	GError *error = NULL;
	int r = lm_pool_create_volume(self->pool, LENT_ID, &error);

	if (r == -EEXIST)
		g_clear_error(&error);
	self->has_lent_volume = sim_succeeded(self->sim, "create a volume", error ? r : 0, &error);
}

static bool start(struct sim *sim, struct sim_layer *layer)
{
	struct pool *self = (struct pool *)layer;

	if (!load_pool(self))
		return false;
	layer->was_created = true;
	with_pool(self, find_volumes);
	for (struct slot *slot = self->slots; slot < self->slots + SLOTS; slot++)
		if (slot->presence == PRESENT && !load_volume(self, slot))
			return false;
	if (!self->lent && !pick(self, PRESENT, NULL)) {
		with_pool(self, create_volume);
		if (self->options.fills_first_volume && pick(self, PRESENT, NULL))
			sim_write_all(sim, pick(self, PRESENT, NULL)->device);
	}
	if (!self->lent)
		return !sim->round.is_down;
	if (!self->has_lent_volume)
		with_pool(self, create_lent_volume);
	return sim_load(sim, self->lent, false, "thin %s %u", self->device->name, LENT_ID);
}

static int check_thin(struct lm_dev *metadata, struct lm_findings *findings, GError **error)
{
	return lm_thin_check(metadata, findings, NULL, error);
}

/* Once the check has passed, an operator clears needs_check: usually at once. */
static void check(struct sim *sim, struct sim_layer *layer)
{
	struct pool *self = (struct pool *)layer;
	struct lm_dev *metadata = self->options.metadata->dev;
	uint8_t super[LM_BLOCK_SIZE];

	sim_check_metadata(layer, self->options.metadata, check_thin);
	if (!sim->has_had_errors || (!self->lent && sim_one_in(sim, 3)))
		return;

	lm_assert_ok(lm_dev_read(metadata, 0, super, sizeof(super)));
	if (!(super[LM_THIN_FLAGS] & LM_THIN_NEEDS_CHECK))
		return;
	sim_trace(sim, "clear needs_check");
	super[LM_THIN_FLAGS] &= ~LM_THIN_NEEDS_CHECK;
	lm_block_stamp(&lm_thin_layout.type, 0, super);
	lm_assert_ok(lm_dev_write(metadata, 0, super, sizeof(super), LM_REQ_FUA));
}

static struct pool *add_pool(struct sim *sim, struct sim_pool_options options)
{
	uint64_t block_bytes = sim->stride == LM_SECTOR && sim_one_in(sim, 6)
				       ? 3 * LM_POOL_MIN_BLOCK
				       : LM_POOL_MIN_BLOCK;
	uint64_t data_bytes = 3 * SLOTS * lm_round_up(options.volume_bytes, block_bytes);
	struct nature nature = { 0 };

	if (!options.metadata)
		options.metadata = sim_add_disk(sim, "metadata", 4 * LM_MIB, SIM_BLANK);
	if (!options.data)
		options.data = sim_add_disk(sim, "data", data_bytes,
					    sim->stride == LM_SECTOR ? SIM_FOREIGN : SIM_BLANK);
	if (!options.features)
		options.features =
			SIM_ONE_OF(sim, const char *, "0", "0", "0", "1 error_if_no_space",
				   "1 no_discard_passdown", "1 ignore_discard");
	if (options.external_origin)
		nature = (struct nature){ options.external_origin->nature.original_sectors,
					  .discard_shows_original = true };

	struct pool *self = sim_add_layer(
		sim, (struct sim_layer){ .check = check, .start = start, .operate = operate },
		sizeof(*self));
	uint64_t blocks = options.first_data_blocks ? options.first_data_blocks
						    : options.data->size / block_bytes - 2;

	self->sim = sim;
	self->options = options;
	self->block_bytes = block_bytes;
	self->device = sim_add_device(sim, "pool", blocks * block_bytes, nature);
	for (unsigned i = 0; i < SLOTS; i++)
		self->slots[i].device = sim_add_device(sim, "thin", options.volume_bytes, nature);
	return self;
}

void sim_add_pool(struct sim *sim, struct sim_pool_options options)
{
	add_pool(sim, options);
}

struct sim_device *sim_add_thin(struct sim *sim, uint64_t size)
{
	struct pool *self = add_pool(sim, (struct sim_pool_options){ .volume_bytes = size });

	self->lent = sim_add_device(sim, "lent", size, (struct nature){ 0 });
	return self->lent;
}
