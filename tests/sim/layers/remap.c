/* The targets that keep no state: striped, and linear as two lines. */
#include "layers/layers.h"

struct remap {
	struct sim_layer layer;
	struct sim_device *device, *disks[2];
};

static bool start_striped(struct sim *sim, struct sim_layer *layer)
{
	struct remap *self = (struct remap *)layer;

	return sim_load(sim, self->device, false, "striped 2 32 %s 0 %s 8", self->disks[0]->name,
			self->disks[1]->name);
}

static bool start_linear(struct sim *sim, struct sim_layer *layer)
{
	struct remap *self = (struct remap *)layer;
	uint64_t sectors = self->device->size / LM_SECTOR, seam = sectors / 3;
	g_autofree char *table = g_strdup_printf(
		"0 %" PRIu64 " linear %s 0\n%" PRIu64 " %" PRIu64 " linear %s 8", seam,
		self->disks[0]->name, seam, sectors - seam, self->disks[1]->name);

	return sim_load_table(sim, self->device, 0, table);
}

static struct sim_device *add(struct sim *sim, const char *name, uint64_t size,
			      struct sim_layer layer)
{
	struct remap *self = sim_add_layer(sim, layer, sizeof(*self));

	for (size_t i = 0; i < G_N_ELEMENTS(self->disks); i++)
		self->disks[i] = sim_add_disk(sim, "disk", size, SIM_BLANK);
	self->device = sim_add_device(sim, name, size, self->disks[0]->nature);
	return self->device;
}

struct sim_device *sim_add_striped(struct sim *sim, uint64_t size)
{
	return add(sim, "striped", size, (struct sim_layer){ .start = start_striped });
}

struct sim_device *sim_add_linear(struct sim *sim, uint64_t size)
{
	return add(sim, "linear", size, (struct sim_layer){ .start = start_linear });
}
