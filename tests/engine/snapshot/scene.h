/* An origin and its snapshots, on a rig. */
#pragma once

#include "../rig.h"
#include "engine/snapshot/snapshot.h"

#define SCENE_MAX_SNAPSHOTS 16
#define SCENE_OLD 0x11 /* what the origin holds at first */

struct scene_device {
	char name[16];
	struct lm_mapped *mapped;
	struct lm_dev *dev;
	struct lm_dev *store; /* a snapshot's; storeN in tables */
	char *arguments;      /* a snapshot's, after its devices */
};

typedef struct scene {
	struct lm_rig *rig;
	struct lm_dev *disk; /* "disk" in tables */
	uint64_t size;
	struct scene_device origin, snapshots[SCENE_MAX_SNAPSHOTS];
	unsigned count;
	uint32_t seed;
} scene_t;

/* With a snapshot-origin loaded, and no snapshots. */
struct scene *scene_new(uint64_t size, uint32_t seed);
void scene_free(struct scene *scene);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(scene_t, scene_free)

/* A device with no table yet. Its store starts with a blank sector; the rest is junk. */
struct scene_device *scene_add_store(struct scene *scene, uint64_t store_size,
				     const char *arguments);

/* The same, and then creates the snapshot. arguments is such as "P 8". */
struct scene_device *scene_add(struct scene *scene, uint64_t store_size, const char *arguments);

/* Loads one line, as long as the scene: text is the target and its arguments. */
int scene_load(struct scene *scene, struct scene_device *device, const char *text, unsigned flags,
	       GError **error);
int scene_load_snapshot(struct scene *scene, struct scene_device *snapshot, unsigned flags,
			GError **error);

/* Replaces the origin's table. */
int scene_load_merge(struct scene *scene, struct scene_device *snapshot, unsigned flags,
		     GError **error);
int scene_wait_for_merge(struct scene *scene, lm_time_t deadline);

/* As if the process died; the power comes back if it was cut. */
void scene_stop(struct scene *scene);

/* Stops, and loads the origin and all snapshots from their disks. */
void scene_restart(struct scene *scene);

struct lm_snapshot_info scene_info(struct scene_device *device);

/* Compares the words after the target's name. */
void scene_assert_status(struct scene_device *device, const char *expected);

/* Fills a range with one byte value. */
int scene_write(struct lm_dev *dev, uint64_t offset, size_t length, uint8_t value, unsigned flags,
		lm_time_t deadline);

/* The same as a member of group. */
void scene_write_in(struct lm_group *group, struct lm_dev *dev, uint64_t offset, size_t length,
		    uint8_t value);

int scene_try_read(struct lm_dev *dev, uint64_t offset);
