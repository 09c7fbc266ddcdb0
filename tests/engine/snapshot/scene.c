#include "scene.h"

#include <inttypes.h>
#include <string.h>

#define JUNK_BYTES (2 * LM_MIB)

static void init_device(struct scene *scene, struct scene_device *device)
{
	g_snprintf(device->name, sizeof(device->name), "device%u", scene->count);
	device->mapped = lm_rig_mapped(scene->rig, device->name);
	device->dev = lm_mapped_dev(device->mapped);
}

static void poke_value(struct lm_dev *disk, uint64_t offset, size_t length, uint8_t value)
{
	g_autofree void *data = memset(g_malloc(length), value, length);

	lm_ram_disk_poke(disk, offset, data, length);
}

struct scene *scene_new(uint64_t size, uint32_t seed)
{
	struct scene *scene = g_new0(struct scene, 1);

	scene->size = size;
	scene->seed = seed;
	scene->rig = lm_rig_new(seed);
	scene->disk = lm_rig_add_disk(scene->rig, "disk", size);
	/* A large origin is a hole. */
	if (size <= 64 * LM_MIB)
		poke_value(scene->disk, 0, size, SCENE_OLD);
	init_device(scene, &scene->origin);
	lm_assert_ok(scene_load(scene, &scene->origin, "snapshot-origin disk", 0, NULL));
	return scene;
}

void scene_free(struct scene *scene)
{
	lm_rig_free(scene->rig);
	for (unsigned i = 0; i < scene->count; i++)
		g_free(scene->snapshots[i].arguments);
	g_free(scene);
}

struct scene_device *scene_add_store(struct scene *scene, uint64_t store_size,
				     const char *arguments)
{
	g_autofree char *store = g_strdup_printf("store%u", scene->count);
	struct scene_device *snapshot = &scene->snapshots[scene->count++];

	init_device(scene, snapshot);
	snapshot->arguments = g_strdup(arguments);
	snapshot->store = lm_rig_add_disk(scene->rig, store, store_size);
	poke_value(snapshot->store, LM_SECTOR, MIN(store_size, JUNK_BYTES) - LM_SECTOR, 0xee);
	return snapshot;
}

struct scene_device *scene_add(struct scene *scene, uint64_t store_size, const char *arguments)
{
	struct scene_device *snapshot = scene_add_store(scene, store_size, arguments);
	g_autoptr(GError) error = NULL;

	scene_load_snapshot(scene, snapshot, LM_LOAD_CREATE, &error);
	g_assert_no_error(error);
	return snapshot;
}

int scene_load(struct scene *scene, struct scene_device *device, const char *text, unsigned flags,
	       GError **error)
{
	g_autofree char *line = g_strdup_printf("0 %" PRIu64 " %s", scene->size / LM_SECTOR, text);

	return lm_rig_try_load(scene->rig, device->name, flags, line, error);
}

static int load_view(struct scene *scene, struct scene_device *device, const char *target,
		     struct scene_device *snapshot, unsigned flags, GError **error)
{
	g_autofree char *text = g_strdup_printf("%s disk store%td %s", target,
						snapshot - scene->snapshots, snapshot->arguments);

	return scene_load(scene, device, text, flags, error);
}

int scene_load_snapshot(struct scene *scene, struct scene_device *snapshot, unsigned flags,
			GError **error)
{
	return load_view(scene, snapshot, "snapshot", snapshot, flags, error);
}

int scene_load_merge(struct scene *scene, struct scene_device *snapshot, unsigned flags,
		     GError **error)
{
	return load_view(scene, &scene->origin, "snapshot-merge", snapshot, flags, error);
}

static int wait_for_merge(struct lm_target *target, void *deadline)
{
	return lm_snapshot_merge_wait(target, *(lm_time_t *)deadline, NULL);
}

int scene_wait_for_merge(struct scene *scene, lm_time_t deadline)
{
	return lm_mapped_with_target(scene->origin.mapped, &lm_snapshot_merge_type, wait_for_merge,
				     &deadline);
}

void scene_stop(struct scene *scene)
{
	lm_rig_kill_process(scene->rig);
}

void scene_restart(struct scene *scene)
{
	g_autoptr(GError) error = NULL;

	scene_stop(scene);
	for (unsigned i = 0; i < scene->count; i++) {
		scene_load_snapshot(scene, &scene->snapshots[i], 0, &error);
		g_assert_no_error(error);
	}
	lm_assert_ok(scene_load(scene, &scene->origin, "snapshot-origin disk", 0, NULL));
}

static int get_info(struct lm_target *target, void *info)
{
	lm_snapshot_get_info(target, info);
	return 0;
}

struct lm_snapshot_info scene_info(struct scene_device *device)
{
	struct lm_snapshot_info info;

	lm_assert_ok(lm_mapped_with_target(
		device->mapped, device->store ? &lm_snapshot_type : &lm_snapshot_merge_type,
		get_info, &info));
	return info;
}

void scene_assert_status(struct scene_device *device, const char *expected)
{
	g_autofree char *status = g_strchomp(lm_mapped_status(device->mapped));
	g_auto(GStrv) words = g_strsplit(status, " ", 4);

	g_assert_cmpstr(words[3], ==, expected);
}

int scene_write(struct lm_dev *dev, uint64_t offset, size_t length, uint8_t value, unsigned flags,
		lm_time_t deadline)
{
	g_autofree void *data = memset(g_malloc(length), value, length);
	struct iovec iov = { data, length };
	struct lm_req req = { LM_WRITE, flags, offset, length, { &iov, 1, 0 }, deadline };

	return lm_dev_submit(dev, &req);
}

struct write {
	struct lm_dev *dev;
	uint64_t offset;
	size_t length;
	uint8_t value;
};

static int run_write(void *arg)
{
	const struct write *write = arg;

	return scene_write(write->dev, write->offset, write->length, write->value, 0,
			   LM_NO_DEADLINE);
}

void scene_write_in(struct lm_group *group, struct lm_dev *dev, uint64_t offset, size_t length,
		    uint8_t value)
{
	struct write write = { dev, offset, length, value };

	lm_group_spawn(group, run_write, &write, sizeof(write));
}

int scene_try_read(struct lm_dev *dev, uint64_t offset)
{
	uint8_t sector[LM_SECTOR];

	return lm_dev_read(dev, offset, sector, sizeof(sector));
}
