/* An origin, and its classic snapshots being taken, grown, merged and deleted. */
#include "engine/snapshot/snapshot.h"
#include "layers/layers.h"

#define SLOTS 2

struct slot {
	struct sim_device *device, *store;
	bool exists;
	char arguments[48];
};

struct snapshots {
	struct sim_layer layer;
	struct sim *sim;
	struct sim_device *origin, *lower;
	struct slot slots[SLOTS], *merging;
};

static bool load_snapshot(struct snapshots *self, struct slot *slot, bool is_new)
{
	return sim_load(self->sim, slot->device, is_new, "snapshot %s %s %s", self->lower->name,
			slot->store->name, slot->arguments);
}

static bool load_origin(struct snapshots *self)
{
	if (!self->merging)
		return sim_load(self->sim, self->origin, false, "snapshot-origin %s",
				self->lower->name);
	return sim_load(self->sim, self->origin, false, "snapshot-merge %s %s %s",
			self->lower->name, self->merging->store->name, self->merging->arguments);
}

static int get_info(struct lm_target *target, void *info)
{
	lm_snapshot_get_info(target, info);
	return 0;
}

static enum lm_snapshot_state state_of(struct sim_device *device, const struct lm_target_type *type)
{
	struct lm_snapshot_info info;

	sim_with_target(device, type, get_info, &info);
	return info.state;
}

/* The store is a used one, with only its header wiped. */
static void take(struct snapshots *self, struct slot *slot)
{
	struct sim *sim = self->sim;
	const uint8_t blank[LM_SECTOR] = { 0 };

	g_snprintf(slot->arguments, sizeof(slot->arguments), "%s %u %s",
		   sim_one_in(sim, 2) ? "P" : "PO", SIM_ONE_OF(sim, unsigned, 1, 2, 8, 8, 32),
		   sim_one_in(sim, 2) ? "1 discard_zeroes_cow" : "");
	lm_ram_disk_poke(slot->store->ram, 0, blank, sizeof(blank));
	sim_expose(sim, slot->device);

	struct change *copy = history_begin_copy(slot->device->history, self->origin->history);

	slot->exists = slot->device->is_open = load_snapshot(self, slot, true);
	history_end(slot->device->history, copy, OUTCOME_DURABLE);
}

static void delete_snapshot(struct snapshots *self, struct slot *slot)
{
	sim_withdraw(slot->device);
	if (self->sim->round.is_down)
		return;
	slot->exists = false;
	sim_unload(self->sim, slot->device);
}

/* From the moment the catalogue says so, the origin is the snapshot. */
static void merge(struct snapshots *self, struct slot *slot)
{
	struct sim *sim = self->sim;
	struct lm_mapped *origin = lm_mapped_from_dev(self->origin->dev);

	sim_withdraw(slot->device);
	lm_mapped_hold(origin);
	if (sim_flush(sim, slot->device) &&
	    state_of(slot->device, &lm_snapshot_type) != LM_SNAPSHOT_INVALID) {
		struct history *history = self->origin->history;

		history_end(history, history_begin_copy(history, slot->device->history),
			    OUTCOME_DURABLE);
		self->merging = slot;
		slot->exists = false;
		if (!load_origin(self))
			sim_crash(sim);
		sim_unload(sim, slot->device);
	}
	lm_mapped_release(origin);
}

static void finish_merge(struct snapshots *self)
{
	if (state_of(self->origin, &lm_snapshot_merge_type) != LM_SNAPSHOT_MERGED ||
	    self->sim->round.is_down)
		return;
	self->merging = NULL;
	if (!load_origin(self))
		sim_crash(self->sim);
}

static int grow_store(struct lm_target *target, void *arg)
{
	struct sim *sim = arg;
	struct lm_snapshot_info info;
	GError *error = NULL;

	lm_snapshot_get_info(target, &info);
	if (info.state == LM_SNAPSHOT_INVALID)
		return 0;

	int r = lm_snapshot_resize_store(target, info.store_bytes + 16 * LM_KIB, 0, &error);

	sim_succeeded(sim, "grow a store", r, &error);
	return 0;
}

static void operate(struct sim *sim, struct sim_layer *layer)
{
	struct snapshots *self = (struct snapshots *)layer;
	struct slot *slot = &self->slots[sim_below(sim, SLOTS)];
	uint32_t dice = sim_below(sim, 4);

	if (self->merging)
		finish_merge(self);
	else if (!slot->exists)
		take(self, slot);
	else if (dice == 0)
		delete_snapshot(self, slot);
	else if (dice == 1)
		merge(self, slot);
	else
		sim_with_target(slot->device, &lm_snapshot_type, grow_store, sim);
}

/* A snapshot may be lost to a full or failing store, as long as it says so. */
static void look_at_state(struct snapshots *self, struct slot *slot)
{
	enum lm_snapshot_state state = state_of(slot->device, &lm_snapshot_type);

	if (state == LM_SNAPSHOT_ACTIVE)
		return;
	if (!self->sim->has_had_errors && !self->sim->may_run_out)
		sim_fail("%s is not active, though it had room and healthy disks",
			 slot->device->name);
	if (state == LM_SNAPSHOT_INVALID)
		delete_snapshot(self, slot);
	else
		self->sim->round.may_fail = true;
}

/* Snapshots first: a merge writes to their origin. */
static bool start(struct sim *sim G_GNUC_UNUSED, struct sim_layer *layer)
{
	struct snapshots *self = (struct snapshots *)layer;

	for (struct slot *slot = self->slots; slot < self->slots + SLOTS; slot++) {
		if (!slot->exists)
			continue;
		if (!load_snapshot(self, slot, false))
			return false;
		look_at_state(self, slot);
	}
	return load_origin(self);
}

void sim_add_snapshots(struct sim *sim, struct sim_device *lower, bool has_small_stores)
{
	struct snapshots *self = sim_add_layer(
		sim, (struct sim_layer){ .start = start, .operate = operate }, sizeof(*self));
	uint64_t store_bytes = has_small_stores ? lower->size / 2 : lower->size * 2;

	sim->may_run_out |= has_small_stores;
	self->sim = sim;
	self->lower = lower;
	for (struct slot *slot = self->slots; slot < self->slots + SLOTS; slot++) {
		slot->store = sim_add_disk(sim, "store", store_bytes, SIM_FOREIGN);
		slot->device = sim_add_device(sim, "snapshot", lower->size, lower->nature);
		slot->device->may_be_lost = has_small_stores;
	}
	self->origin = sim_add_device(sim, "origin", lower->size, lower->nature);
	sim_expose(sim, self->origin);
}
