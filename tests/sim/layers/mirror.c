/* A mirror. Whenever it says that it is whole and idle, its legs must be equal. */
#include "layers/layers.h"

#define MAX_LEGS 3

struct mirror {
	struct sim_layer layer;
	struct sim_device *device, *log, *legs[MAX_LEGS], *spare;
	unsigned leg_count, region_sectors;
	const char *features;
};

static bool start(struct sim *sim, struct sim_layer *layer)
{
	struct mirror *self = (struct mirror *)layer;
	g_autoptr(GString) legs = g_string_new(NULL);

	for (unsigned i = 0; i < self->leg_count; i++)
		g_string_append_printf(legs, " %s 0", self->legs[i]->name);
	return sim_load(sim, self->device, !layer->was_created, "mirror %s%s %u %u%s %s",
			self->log ? "disk 2 " : "core 1", self->log ? self->log->name : "",
			self->region_sectors, self->leg_count, legs->str, self->features);
}

static bool is_whole(const struct mirror *self)
{
	uint64_t regions = lm_div_round_up(self->device->size / LM_SECTOR, self->region_sectors);
	g_autofree char *status = lm_mapped_status(lm_mapped_from_dev(self->device->dev));
	g_autofree char *whole = g_strdup_printf(" %" PRIu64 "/%" PRIu64 " 1 %.*s ", regions,
						 regions, (int)self->leg_count, "AAA");

	return strstr(status, whole) != NULL;
}

static void compare_legs(struct sim *sim, const struct mirror *self)
{
	size_t size = self->device->size;
	g_autofree uint8_t *first = g_malloc(size), *other = g_malloc(size);

	if (!sim_succeeded(sim, "read a leg", lm_dev_read(self->legs[0]->dev, 0, first, size),
			   NULL))
		return;
	for (unsigned i = 1; i < self->leg_count; i++) {
		const struct sim_device *leg = self->legs[i];

		if (!sim_succeeded(sim, "read a leg", lm_dev_read(leg->dev, 0, other, size), NULL))
			return;
		for (size_t at = 0; at < size; at += LM_SECTOR)
			if (memcmp(first + at, other + at, LM_SECTOR) != 0)
				sim_fail("the mirror is in sync, but sector %" PRIu64
					 " holds %s on %s and %s on %s",
					 at / LM_SECTOR, model_describe(model_decode(first + at)),
					 self->legs[0]->name,
					 model_describe(model_decode(other + at)), leg->name);
	}
}

/* Unless the reload is heard to succeed, the next start has the old table. */
static void swap_legs(struct sim *sim, struct mirror *self, struct sim_device **one,
		      struct sim_device **other)
{
	struct sim_device *was_one = *one, *was_other = *other;

	*one = was_other;
	*other = was_one;
	if (start(sim, &self->layer))
		return;
	*one = was_one;
	*other = was_other;
}

static void operate(struct sim *sim, struct sim_layer *layer)
{
	struct mirror *self = (struct mirror *)layer;
	struct lm_mapped *mapped = lm_mapped_from_dev(self->device->dev);
	uint32_t dice = sim_below(sim, 8);

	if (dice == 0) {
		swap_legs(sim, self, &self->legs[0], &self->legs[1]);
	} else if (dice == 1 && sim_one_in(sim, 2)) {
		/* It is refused if the leg that stays is stale. */
		sim->round.may_fail = true;
		swap_legs(sim, self, &self->legs[1], &self->spare);
	} else if (dice < 5) {
		lm_mapped_hold(mapped);
		if (is_whole(self))
			compare_legs(sim, self);
		lm_mapped_release(mapped);
	}
}

struct sim_device *sim_add_mirror(struct sim *sim, struct sim_device *first_leg)
{
	struct mirror *self = sim_add_layer(
		sim, (struct sim_layer){ .start = start, .operate = operate }, sizeof(*self));

	self->leg_count = sim_one_in(sim, 4) ? MAX_LEGS : 2;
	self->region_sectors = SIM_ONE_OF(sim, unsigned, 8, 64, 256);
	self->features =
		SIM_ONE_OF(sim, const char *, "", "1 handle_errors", "2 handle_errors keep_log");
	self->legs[0] = first_leg;
	for (unsigned i = 1; i < self->leg_count; i++)
		self->legs[i] = sim_add_disk(sim, "leg", first_leg->size, SIM_FOREIGN);
	self->spare = sim_add_disk(sim, "leg", first_leg->size, SIM_FOREIGN);
	if (!sim_one_in(sim, 4))
		self->log = sim_add_disk(sim, "log", 8 * LM_KIB, SIM_BLANK);
	self->device = sim_add_device(sim, "mirror", first_leg->size, first_leg->nature);
	self->device->nature.discard_leaves_junk = false;
	return self->device;
}
