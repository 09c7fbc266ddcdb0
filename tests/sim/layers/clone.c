/* A clone, hydrating at changing speeds. Once it says that it is done, only its destination is
 * used. */
#include "engine/clone/clone.h"
#include "layers/layers.h"

struct clone {
	struct sim_layer layer;
	struct sim *sim;
	struct sim_device *device, *source, *dest, *metadata;
	uint64_t region_bytes;
	const char *features;
	bool is_done, has_lost_writes;
};

static bool load(struct clone *self, bool is_new)
{
	return sim_load(self->sim, self->device, is_new, "clone %s %s %s %" PRIu64 " %s",
			self->metadata->name, self->dest->name, self->source->name,
			self->region_bytes / LM_SECTOR, self->features);
}

/* Only a loss that the clone owns up to is allowed, and only once the operator has accepted it. */
static int accept_loss(struct lm_target *target, void *arg)
{
	struct clone *self = arg;
	struct sim *sim = self->sim;
	struct lm_clone_info info;

	lm_clone_get_info(lm_clone_of(target), &info);
	self->has_lost_writes = info.has_lost_writes;
	if (!info.has_lost_writes)
		return 0;
	if (!sim->has_had_errors && !sim->may_run_out)
		sim_fail("%s has lost writes on healthy disks", self->device->name);
	lm_clone_accept_loss(lm_clone_of(target));

	/* The devices that were added after the clone lie on it. */
	for (unsigned i = sim->devices->len; i-- > 0;) {
		struct sim_device *device = sim->devices->pdata[i];

		if (device->history)
			history_lose_cache(device->history);
		if (device == self->device)
			break;
	}
	return 0;
}

static bool start(struct sim *sim, struct sim_layer *layer)
{
	struct clone *self = (struct clone *)layer;

	if (self->is_done)
		return sim_load(sim, self->device, false, "linear %s 0", self->dest->name);
	if (!load(self, !layer->was_created))
		return false;
	sim_with_target(self->device, &lm_clone_type, accept_loss, self);
	return !self->has_lost_writes || load(self, false);
}

static int change_setting(struct lm_target *target, void *arg)
{
	static const uint64_t choices[LM_CLONE_SETTINGS][3] = {
		[LM_CLONE_HYDRATION] = { 0, 0, 1 },
		[LM_CLONE_THRESHOLD] = { 1, 4, 16 },
		[LM_CLONE_BATCH_SIZE] = { 1, 2, 8 },
		[LM_CLONE_RATE] = { 0, 64 * LM_KIB, 4 * LM_MIB },
		[LM_CLONE_HYDRATE_ON_READ] = { 0, 0, 1 },
	};
	struct clone *self = arg;
	enum lm_clone_setting setting = sim_below(self->sim, LM_CLONE_SETTINGS);
	GError *error = NULL;
	int r = lm_clone_set(lm_clone_of(target), setting,
			     choices[setting][sim_below(self->sim, 3)], &error);

	sim_succeeded(self->sim, "change a setting", r, &error);
	return 0;
}

static int ask_if_done(struct lm_target *target, void *arg)
{
	struct clone *self = arg;
	struct lm_clone_info info;

	lm_clone_get_info(lm_clone_of(target), &info);
	self->is_done = info.is_done && !self->sim->round.is_down;
	return 0;
}

static void operate(struct sim *sim, struct sim_layer *layer)
{
	struct clone *self = (struct clone *)layer;

	if (self->is_done)
		return;
	sim_with_target(self->device, &lm_clone_type, ask_if_done, self);
	if (self->is_done)
		start(sim, layer);
	else
		sim_with_target(self->device, &lm_clone_type, change_setting, self);
}

static void check(struct sim *sim G_GNUC_UNUSED, struct sim_layer *layer)
{
	sim_check_metadata(layer, ((struct clone *)layer)->metadata, lm_clone_check);
}

struct sim_device *sim_add_clone(struct sim *sim, struct sim_device *dest)
{
	struct clone *self = sim_add_layer(
		sim, (struct sim_layer){ .check = check, .start = start, .operate = operate },
		sizeof(*self));

	self->sim = sim;
	self->dest = dest;
	self->region_bytes = SIM_ONE_OF(sim, uint64_t, 1, 1, 4, 16) * LM_CLONE_MIN_REGION;
	self->features = SIM_ONE_OF(sim, const char *, "0", "1 no_hydration", "1 no_hydration",
				    "2 no_hydration no_discard_passdown");
	self->source = sim_add_disk(sim, "source", dest->size, SIM_ORIGINAL);
	self->source->dev->read_only = true;
	self->metadata =
		sim_add_disk(sim, "metadata",
			     lm_clone_metadata_bytes(dest->size, self->region_bytes), SIM_BLANK);
	self->device = sim_add_device(sim, "clone", dest->size, self->source->nature);
	return self->device;
}
