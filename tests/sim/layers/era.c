/* An era device, and backups of it: each one and the changed blocks must add up to the device. */
#include "engine/era/era.h"
#include "layers/layers.h"

#define BACKUPS 3
#define MAX_SECTORS 2048

struct backup {
	uint32_t era, sectors;
	uint64_t values[MAX_SECTORS];
};

struct era {
	struct sim_layer layer;
	struct sim *sim;
	struct sim_device *device, *origin, *metadata;
	uint64_t block_bytes;
	uint32_t last_era;
	struct backup backups[BACKUPS];
	bool is_listed[MAX_SECTORS];
};

static bool load(struct era *self)
{
	return sim_load(self->sim, self->device, !self->layer.was_created, "era %s %s %" PRIu64,
			self->metadata->name, self->origin->name, self->block_bytes / LM_SECTOR);
}

static int list_range(void *arg, uint64_t offset, uint64_t length)
{
	struct era *self = arg;
	uint64_t stride = self->sim->stride;

	for (uint64_t i = lm_div_round_up(offset, stride); i * stride < offset + length; i++)
		self->is_listed[i] = true;
	return 0;
}

static void check_backup(struct era *self, struct lm_era *era, const struct backup *backup)
{
	GError *error = NULL;

	memset(self->is_listed, 0, sizeof(self->is_listed));

	int r = lm_era_changed(era, backup->era, list_range, self, &error);

	if (!sim_succeeded(self->sim, "list changes", r, &error))
		return;
	for (uint32_t i = 0; i < backup->sectors; i++)
		if (self->device->seen[i] != backup->values[i] && !self->is_listed[i])
			sim_fail("%s: sector %u went from %s to %s since era %u, but is not listed",
				 self->device->name, i, model_describe(backup->values[i]),
				 model_describe(self->device->seen[i]), backup->era);
}

static int check_backups(struct lm_target *target, void *arg)
{
	struct era *self = arg;

	for (unsigned i = 0; i < BACKUPS; i++)
		if (self->backups[i].era)
			check_backup(self, lm_era_of(target), &self->backups[i]);
	return 0;
}

static int back_up(struct lm_target *target, void *arg)
{
	struct era *self = arg;
	struct sim *sim = self->sim;
	struct backup *backup = &self->backups[sim_below(sim, BACKUPS)];
	GError *error = NULL;
	uint32_t era = 0;
	int r = lm_era_checkpoint(lm_era_of(target), &era, &error);

	if (!sim_succeeded(sim, "checkpoint", r, &error))
		return 0;
	if (era <= self->last_era)
		sim_fail("era %u began after era %u", era, self->last_era);
	self->last_era = era;
	if (!self->device->history || !sim_read_all(sim, self->device))
		return 0;

	check_backups(target, self);
	backup->era = era;
	backup->sectors = sim_sectors(sim, self->device);
	memcpy(backup->values, self->device->seen, backup->sectors * sizeof(*backup->values));
	return 0;
}

static int toggle_metadata_snapshot(struct lm_target *target, void *arg)
{
	struct era *self = arg;
	struct lm_era_info info;
	GError *error = NULL;

	lm_era_get_info(lm_era_of(target), &info);

	const char *text = info.held_root ? "drop_metadata_snap" : "take_metadata_snap";
	int r = lm_mapped_message(lm_mapped_from_dev(self->device->dev), 0, text, &error);

	sim_succeeded(self->sim, text, r, &error);
	return 0;
}

static void operate(struct sim *sim, struct sim_layer *layer)
{
	struct era *self = (struct era *)layer;

	sim_with_target(self->device, &lm_era_type,
			sim_one_in(sim, 4) ? toggle_metadata_snapshot : back_up, self);
}

/* An exposed device starts short of its origin, and grows. */
static bool start(struct sim *sim, struct sim_layer *layer)
{
	struct era *self = (struct era *)layer;
	struct sim_device *device = self->device;
	uint64_t step = self->origin->size / 32;

	if (device->history && !layer->was_created && device->size == self->origin->size)
		device->size -= 4 * step;
	else if (layer->was_created && device->size < self->origin->size && sim_one_in(sim, 4))
		device->size += step;
	return load(self);
}

static void audit(struct sim *sim G_GNUC_UNUSED, struct sim_layer *layer)
{
	struct era *self = (struct era *)layer;

	sim_with_target(self->device, &lm_era_type, check_backups, self);
}

static void check(struct sim *sim G_GNUC_UNUSED, struct sim_layer *layer)
{
	sim_check_metadata(layer, ((struct era *)layer)->metadata, lm_era_check);
}

struct sim_device *sim_add_era(struct sim *sim, struct sim_device *origin)
{
	struct era *self = sim_add_layer(
		sim, (struct sim_layer){ check, start, audit, operate, false }, sizeof(*self));

	g_assert_cmpuint(sim_sectors(sim, origin), <=, MAX_SECTORS);
	self->sim = sim;
	self->origin = origin;
	self->block_bytes = SIM_ONE_OF(sim, uint64_t, 1, 1, 3, 16) * LM_ERA_BLOCK_UNIT;
	self->metadata = sim_add_disk(
		sim, "metadata", lm_era_metadata_bytes(origin->size, self->block_bytes), SIM_BLANK);
	self->device = sim_add_device(sim, "era", origin->size, origin->nature);
	return self->device;
}
