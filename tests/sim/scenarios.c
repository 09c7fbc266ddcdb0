/* What is simulated. Devices are small, so that requests meet and each can be read after a fault.
 */
#include "layers/layers.h"

#define SIZE (512 * LM_KIB)
#define ODD_SIZE (SIZE - 3 * LM_SECTOR) /* the last block, chunk or region is short */
#define THIN_BLOCK (64 * LM_KIB)

static struct sim_device *used_disk(struct sim *sim, uint64_t size)
{
	return sim_add_disk(sim, "disk", size, SIM_ORIGINAL);
}

static struct sim_device *spare_disk(struct sim *sim, uint64_t size)
{
	return sim_add_disk(sim, "disk", size, SIM_FOREIGN);
}

static void thin(struct sim *sim)
{
	sim_add_pool(sim, (struct sim_pool_options){ .volume_bytes = ODD_SIZE });
}

static void thin_external(struct sim *sim)
{
	struct sim_device *origin = used_disk(sim, SIZE - 100 * LM_KIB);

	origin->dev->read_only = true;
	sim_add_pool(sim, (struct sim_pool_options){ SIZE, .external_origin = origin });
}

static void thin_full_data(struct sim *sim)
{
	sim->may_run_out = true;
	sim_add_pool(sim, (struct sim_pool_options){ SIZE, .first_data_blocks = 7 });
}

/* Trees of several leaves. The model follows one sector of a block, so the rest need no zeroing. */
static void add_wide_pool(struct sim *sim, uint64_t stride, uint64_t metadata_bytes)
{
	sim->stride = stride;
	sim_add_pool(sim,
		     (struct sim_pool_options){
			     .volume_bytes = 600 * stride,
			     .metadata = sim_add_disk(sim, "metadata", metadata_bytes, SIM_BLANK),
			     .features = "1 skip_block_zeroing",
			     .fills_first_volume = true,
		     });
}

static void thin_wide(struct sim *sim)
{
	add_wide_pool(sim, THIN_BLOCK, 4 * LM_MIB);
}

/* Volumes so large that they are deleted in steps, and trees that do not fit in the cache. */
static void thin_large(struct sim *sim)
{
	add_wide_pool(sim, 8 * THIN_BLOCK, 4 * LM_MIB);
}

static void thin_full_metadata(struct sim *sim)
{
	sim->may_run_out = true;
	add_wide_pool(sim, THIN_BLOCK, (40 + sim_below(sim, 24)) * 4 * LM_KIB);
}

static void snapshot(struct sim *sim)
{
	sim_add_snapshots(sim, used_disk(sim, ODD_SIZE), false);
}

static void snapshot_overflow(struct sim *sim)
{
	sim_add_snapshots(sim, used_disk(sim, SIZE), true);
}

static void era(struct sim *sim)
{
	sim_expose(sim, sim_add_era(sim, used_disk(sim, 2 * SIZE)));
}

/* Bitsets and arrays of several blocks. */
static void era_wide(struct sim *sim)
{
	sim->stride = LM_MIB;
	sim_expose(sim, sim_add_era(sim, used_disk(sim, 160 * LM_MIB)));
}

static void clone_(struct sim *sim)
{
	sim_expose(sim, sim_add_clone(sim, spare_disk(sim, SIZE + ODD_SIZE)));
}

static void clone_wide(struct sim *sim)
{
	sim->stride = LM_MIB;
	sim_expose(sim, sim_add_clone(sim, spare_disk(sim, 160 * LM_MIB)));
}

static void mirror(struct sim *sim)
{
	sim_expose(sim, sim_add_mirror(sim, used_disk(sim, ODD_SIZE)));
}

static void era_on_thin(struct sim *sim)
{
	sim_expose(sim, sim_add_era(sim, sim_add_thin(sim, SIZE)));
}

static void era_on_clone(struct sim *sim)
{
	sim_expose(sim, sim_add_era(sim, sim_add_clone(sim, spare_disk(sim, SIZE))));
}

static void clone_to_thin(struct sim *sim)
{
	sim_expose(sim, sim_add_clone(sim, sim_add_thin(sim, SIZE)));
}

static void snapshot_on_thin(struct sim *sim)
{
	sim_add_snapshots(sim, sim_add_thin(sim, SIZE), false);
}

static void snapshot_on_mirror(struct sim *sim)
{
	sim_add_snapshots(sim, sim_add_mirror(sim, sim_add_linear(sim, SIZE)), false);
}

static void thin_on_striped(struct sim *sim)
{
	struct sim_device *metadata =
		sim_add_mirror(sim, sim_add_disk(sim, "disk", SIZE, SIM_BLANK));

	sim_add_pool(sim, (struct sim_pool_options){ SIZE, metadata,
						     .data = sim_add_striped(sim, 16 * SIZE) });
}

const struct sim_scenario sim_scenarios[] = {
	{ "thin", thin, 40, 300 },
	{ "thin-external", thin_external, 20, 300 },
	{ "thin-full-data", thin_full_data, 30, 300 },
	{ "thin-wide", thin_wide, 10, 1000 },
	{ "thin-large", thin_large, 8, 3000 },
	{ "thin-full-metadata", thin_full_metadata, 10, 1000 },
	{ "snapshot", snapshot, 40, 300 },
	{ "snapshot-overflow", snapshot_overflow, 20, 300 },
	{ "era", era, 30, 300 },
	{ "era-wide", era_wide, 10, 1000 },
	{ "clone", clone_, 16, 200 },
	{ "clone-wide", clone_wide, 6, 500 },
	{ "mirror", mirror, 30, 300 },
	{ "era-on-thin", era_on_thin, 16, 400 },
	{ "era-on-clone", era_on_clone, 12, 300 },
	{ "clone-to-thin", clone_to_thin, 12, 300 },
	{ "snapshot-on-thin", snapshot_on_thin, 20, 400 },
	{ "snapshot-on-mirror", snapshot_on_mirror, 20, 400 },
	{ "thin-on-striped", thin_on_striped, 20, 500 },
	{ 0 },
};
