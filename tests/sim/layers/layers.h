/* The layers that scenarios are built from. Each picks its settings at random. */
#pragma once

#include "sim.h"

struct sim_pool_options {
	uint64_t volume_bytes;
	/* Both optional: by default, disks with room for everything. */
	struct sim_device *metadata, *data;
	struct sim_device *external_origin; /* optional */
	unsigned first_data_blocks;	    /* if not 0, the pool starts so small and grows */
	const char *features;		    /* NULL to pick them */
	bool fills_first_volume;
};

/* Exposes its volumes, which come and go. */
void sim_add_pool(struct sim *sim, struct sim_pool_options options);

/* A pool that also has a lasting volume for another layer to lie on. */
struct sim_device *sim_add_thin(struct sim *sim, uint64_t size);

/* Exposes an origin on lower, and its classic snapshots, which come and go. */
void sim_add_snapshots(struct sim *sim, struct sim_device *lower, bool has_small_stores);

struct sim_device *sim_add_era(struct sim *sim, struct sim_device *origin);
struct sim_device *sim_add_clone(struct sim *sim, struct sim_device *dest);
struct sim_device *sim_add_mirror(struct sim *sim, struct sim_device *first_leg);

/* Blank, on new disks. */
struct sim_device *sim_add_striped(struct sim *sim, uint64_t size);
struct sim_device *sim_add_linear(struct sim *sim, uint64_t size);
