/* Devices, and what can be done to one whatever its target. */
#include "sim.h"

struct sim_device *sim_add_device(struct sim *sim, const char *name, uint64_t size,
				  struct nature nature)
{
	struct sim_device *device = g_new0(struct sim_device, 1);

	g_snprintf(device->name, sizeof(device->name), "%s%u", name, sim->devices->len);
	device->size = size;
	device->nature = nature;
	g_ptr_array_add(sim->devices, device);
	return device;
}

void *sim_add_layer(struct sim *sim, struct sim_layer layer, size_t size)
{
	struct sim_layer *added = g_malloc0(size);

	*added = layer;
	g_ptr_array_add(sim->layers, added);
	return added;
}

void sim_expose(struct sim *sim, struct sim_device *device)
{
	uint32_t sectors = sim_sectors(sim, device);

	device->history = history_new(&sim->model, sectors, device->nature);
	device->seen = g_renew(uint64_t, device->seen, sectors);
}

void sim_withdraw(struct sim_device *device)
{
	device->is_open = false;
	while (device->users > 0)
		lm_co_sleep(LM_MILLISECOND << MIN(device->users, 4));
}

static struct lm_mapped *mapped_of(struct sim_device *device)
{
	return lm_mapped_from_dev(device->dev);
}

bool sim_load_table(struct sim *sim, struct sim_device *device, unsigned flags, const char *text)
{
	g_autoptr(GError) error = NULL;

	if (sim->round.is_down)
		return false;
	sim_trace(sim, "load %s: %s", device->name, text);
	device->dev = lm_mapped_dev(lm_rig_mapped(sim->rig, device->name));

	int r = lm_rig_try_load(sim->rig, device->name, flags, text, &error);

	if (r == 0) {
		char *kept = g_strdup(text);

		g_free(device->table);
		device->table = kept;
	}
	return sim_succeeded(sim, "load", r, &error);
}

bool sim_load(struct sim *sim, struct sim_device *device, bool is_new, const char *format, ...)
{
	g_autoptr(GString) text = g_string_new(NULL);
	va_list args;

	g_string_printf(text, "0 %" PRIu64 " ", device->size / LM_SECTOR);
	va_start(args, format);
	g_string_append_vprintf(text, format, args);
	va_end(args);
	return sim_load_table(sim, device, is_new ? LM_LOAD_CREATE : 0, text->str);
}

bool sim_unload(struct sim *sim, struct sim_device *device)
{
	g_autoptr(GError) error = NULL;

	device->is_open = false;
	g_clear_pointer(&device->table, g_free);
	return sim_succeeded(sim, "unload", lm_mapped_unload(mapped_of(device), &error), &error);
}

bool sim_suspend(struct sim *sim, struct sim_device *device)
{
	g_autoptr(GError) error = NULL;

	sim_trace(sim, "suspend %s", device->name);
	return sim_succeeded(sim, "suspend", lm_mapped_suspend(mapped_of(device), &error), &error);
}

/* A device that cannot be resumed would hold its requests for ever, so that ends the round. */
static void pause_briefly(struct sim *sim, struct sim_device *device)
{
	g_autoptr(GError) error = NULL;

	sim_suspend(sim, device);
	lm_co_sleep(sim_below(sim, 5 * LM_MILLISECOND));

	int r = lm_mapped_resume(mapped_of(device), &error);

	if (!sim_succeeded(sim, "resume", r, &error) && r < 0) {
		sim_crash(sim);
		sim_unload(sim, device);
	}
}

void sim_disturb(struct sim *sim)
{
	struct sim_device *device = sim->devices->pdata[sim_below(sim, sim->devices->len)];

	if (!device->table)
		return;
	g_free(lm_mapped_status(mapped_of(device)));
	if (sim_one_in(sim, 2))
		pause_briefly(sim, device);
	else
		sim_load_table(sim, device, 0, device->table);
}

void sim_with_target(struct sim_device *device, const struct lm_target_type *type,
		     int (*fn)(struct lm_target *target, void *arg), void *arg)
{
	lm_assert_ok(lm_mapped_with_target(mapped_of(device), type, fn, arg));
}
