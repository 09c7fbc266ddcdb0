/*
 * Concurrent I/O to an origin and its snapshots, against a byte for each sector. Each worker has
 * stripes of its own, so that it knows what it must read; the stripes share chunks.
 */
#include <string.h>

#include "scene.h"

#define WORKERS 6
#define STRIPE 43 /* sectors */
#define STRIPES_EACH 8
#define SECTORS (WORKERS * STRIPES_EACH * STRIPE)
#define SNAPSHOTS 4
#define ORIGIN SNAPSHOTS

struct model {
	struct scene *scene;
	GRand *rand;
	uint8_t content[SNAPSHOTS + 1][SECTORS];
	bool is_gone[SNAPSHOTS + 1];
};

struct worker {
	struct model *model;
	unsigned number;
};

static unsigned pick(struct model *model, unsigned count)
{
	return g_rand_int_range(model->rand, 0, (int)count);
}

static struct scene_device *device_at(struct model *model, unsigned index)
{
	return index == ORIGIN ? &model->scene->origin : &model->scene->snapshots[index];
}

static void verify(struct lm_dev *dev, const uint8_t *content, unsigned first, unsigned count)
{
	g_autofree uint8_t *data = g_malloc(count * LM_SECTOR);
	struct lm_extent extent;

	lm_assert_ok(lm_dev_read(dev, first * LM_SECTOR, data, count * LM_SECTOR));
	lm_assert_ok(lm_dev_extent(dev, first * LM_SECTOR, count * LM_SECTOR, &extent));
	for (unsigned i = 0; i < count; i++) {
		g_assert_cmpuint(data[i * LM_SECTOR], ==, content[first + i]);
		g_assert_cmpuint(data[(i + 1) * LM_SECTOR - 1], ==, content[first + i]);
	}
	g_assert_true(!extent.is_hole || lm_is_zero(data, extent.length));
}

static void act(struct model *model, unsigned index, unsigned first, unsigned count)
{
	struct lm_dev *dev = device_at(model, index)->dev;
	uint64_t offset = first * LM_SECTOR, length = count * LM_SECTOR;
	unsigned choice = pick(model, 10);
	uint8_t value = choice == 0 ? 0 : 1 + pick(model, 255);

	if (choice >= 5) {
		verify(dev, model->content[index], first, count);
		return;
	}
	/* A discard promises no content, so a write follows it. */
	if (choice == 1)
		lm_assert_ok(lm_dev_discard(dev, offset, length));
	if (value == 0)
		lm_assert_ok(lm_dev_zero(dev, offset, length, LM_REQ_UNMAP));
	else
		lm_assert_ok(scene_write(dev, offset, length, value, 0, lm_now() + 30 * LM_SECOND));
	memset(model->content[index] + first, value, count);
}

static int work(void *arg)
{
	const struct worker *worker = arg;
	struct model *model = worker->model;

	for (unsigned step = 0; step < 40; step++) {
		unsigned index = pick(model, 2) ? ORIGIN : pick(model, SNAPSHOTS);
		unsigned stripe = pick(model, STRIPES_EACH) * WORKERS + worker->number;
		unsigned skip = pick(model, STRIPE);

		if (!model->is_gone[index])
			act(model, index, stripe * STRIPE + skip, 1 + pick(model, STRIPE - skip));
	}
	return 0;
}

/* Meanwhile devices are reloaded and suspended. merged is the snapshot being merged, if any. */
static void run_workers(struct model *model, struct scene_device *merged)
{
	struct lm_group group;

	lm_group_init(&group, WORKERS);
	for (struct worker worker = { model, 0 }; worker.number < WORKERS; worker.number++)
		lm_group_spawn(&group, work, &worker, sizeof(worker));

	while (group.running > 0) {
		unsigned index = pick(model, SNAPSHOTS + 1);
		struct scene_device *device = device_at(model, index);

		lm_co_sleep(pick(model, 4000) * LM_MICROSECOND);
		if (model->is_gone[index])
			continue;
		lm_assert_ok(lm_mapped_suspend(device->mapped, NULL));
		if (index != ORIGIN)
			lm_assert_ok(scene_load_snapshot(model->scene, device, 0, NULL));
		else if (merged)
			lm_assert_ok(scene_load_merge(model->scene, merged, 0, NULL));
		lm_assert_ok(lm_mapped_resume(device->mapped, NULL));
	}
	lm_assert_ok(lm_group_wait(&group));
	for (unsigned i = 0; i <= SNAPSHOTS; i++)
		if (!model->is_gone[i])
			verify(device_at(model, i)->dev, model->content[i], 0, SECTORS);
}

static void merge(struct model *model, unsigned index)
{
	struct scene *scene = model->scene;

	lm_assert_ok(scene_load_merge(scene, device_at(model, index), 0, NULL));
	memcpy(model->content[ORIGIN], model->content[index], SECTORS);
	model->is_gone[index] = true;
	run_workers(model, device_at(model, index));
	lm_assert_ok(scene_wait_for_merge(scene, LM_NO_DEADLINE));
	verify(scene->disk, model->content[ORIGIN], 0, SECTORS);
	lm_assert_ok(scene_load(scene, &scene->origin, "snapshot-origin disk", 0, NULL));
}

static void run_model(uint32_t seed)
{
	static const char *const kinds[SNAPSHOTS] = { "P 1", "PO 8", "P 64", "N 4" };
	g_autoptr(scene_t) scene = scene_new(SECTORS * LM_SECTOR, seed);
	g_autoptr(GRand) rand = g_rand_new_with_seed(seed);
	struct model model = { .scene = scene, .rand = rand };

	memset(model.content[ORIGIN], SCENE_OLD, SECTORS);
	memset(model.is_gone, true, SNAPSHOTS);
	for (unsigned i = 0; i < SNAPSHOTS; i++) {
		if (i == 2)
			scene_restart(scene);
		scene_add(scene, 2 * LM_MIB, kinds[i]);
		memcpy(model.content[i], model.content[ORIGIN], SECTORS);
		model.is_gone[i] = false;
		run_workers(&model, NULL);
	}
	for (unsigned i = 0; i < 3; i++)
		merge(&model, (seed + i) % 3);
}

static void test_every_device_reads_as_its_model(void)
{
	for (unsigned run = 0; run < (g_test_slow() ? 500 : 12); run++)
		run_model(g_test_rand_int());
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/snapshot/model/every-device-reads-as-its-model",
		    test_every_device_reads_as_its_model);
	return g_test_run();
}
