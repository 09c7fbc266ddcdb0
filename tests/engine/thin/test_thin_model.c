/* Random work on a pool, side by side with plain arrays that say what each volume must hold. */
#include "engine/thin/format.h"
#include "pdata/node.h"
#include "pdata/space_map_format.h"
#include "pool_rig.h"

enum {
	VOLUMES = 6,
	UNITS_PER_BLOCK = 8,
	WORKERS = 8,
	SPARE_ID = 100
};
#define UNIT (BLOCK / UNITS_PER_BLOCK)

struct plan {
	const char *name;
	uint32_t seed;
	unsigned nr_blocks, nr_rounds;
	bool starts_full;
};

struct block {
	uint8_t units[UNITS_PER_BLOCK]; /* the byte that fills each */
	uint32_t owner;			/* stands for a data block; 0 if unmapped */
	bool is_shared;
};

struct model {
	const struct plan *plan;
	struct lm_rig *rig;
	GRand *rand;
	struct lm_dev *devs[VOLUMES];
	struct block *blocks[VOLUMES];
	uint32_t last_owner;
	unsigned greatest_height;
	bool had_overflow;
};

struct job {
	struct model *model;
	unsigned volume;
	enum lm_op op;
	uint64_t first, count; /* in units */
	uint8_t value;
};

static unsigned pick(struct model *model, unsigned limit)
{
	return g_rand_int_range(model->rand, 0, (gint32)limit);
}

static void touch(struct model *model, struct block *block)
{
	if (block->owner == 0 || block->is_shared)
		block->owner = ++model->last_owner;
	block->is_shared = false;
}

static void apply_to_model(const struct job *job)
{
	uint64_t end = job->first + job->count;

	for (uint64_t unit = job->first; unit < end; unit++) {
		struct block *block = &job->model->blocks[job->volume][unit / UNITS_PER_BLOCK];
		uint64_t start = lm_round_down(unit, UNITS_PER_BLOCK);

		if (job->op != LM_WRITE && start >= job->first && start + UNITS_PER_BLOCK <= end) {
			*block = (struct block){ 0 };
		} else if (job->op == LM_WRITE || (job->op == LM_ZERO && block->owner)) {
			touch(job->model, block);
			block->units[unit % UNITS_PER_BLOCK] = job->op == LM_WRITE ? job->value : 0;
		}
	}
}

static int run_job(void *arg)
{
	const struct job *job = arg;
	struct lm_dev *dev = job->model->devs[job->volume];
	uint64_t offset = job->first * UNIT, length = job->count * UNIT;

	if (job->op == LM_WRITE)
		lm_test_fill(dev, offset, length, job->value);
	else if (job->op == LM_ZERO)
		lm_assert_ok(lm_dev_zero(dev, offset, length, LM_REQ_UNMAP));
	else
		lm_assert_ok(lm_dev_discard(dev, offset, length));
	apply_to_model(job);
	return 0;
}

/* The jobs follow each other closely, so they often meet in a block, but never overlap. */
static void do_io(struct model *model)
{
	static const enum lm_op ops[] = { LM_WRITE, LM_WRITE, LM_WRITE, LM_ZERO, LM_DISCARD };
	uint64_t nr_units = (uint64_t)model->plan->nr_blocks * UNITS_PER_BLOCK;
	struct job job = { .model = model, .first = pick(model, nr_units) };
	struct lm_group jobs;

	lm_group_init(&jobs, WORKERS);
	for (unsigned i = 0; i < WORKERS && job.first < nr_units; i++, job.first += job.count) {
		if (i % 4 == 0)
			job.volume = pick(model, VOLUMES);
		job.op = ops[pick(model, G_N_ELEMENTS(ops))];
		job.value = 1 + pick(model, 255);

		unsigned longest = job.op != LM_WRITE && pick(model, 10) == 0 ? 3000 : 20;
		uint64_t count = 1 + pick(model, longest);
		job.count = MIN(count, nr_units - job.first);
		lm_group_spawn(&jobs, run_job, &job, sizeof(job));
	}
	lm_assert_ok(lm_group_wait(&jobs));
}

static void share(struct model *model, unsigned from, unsigned to)
{
	for (unsigned i = 0; i < model->plan->nr_blocks; i++) {
		model->blocks[from][i].is_shared = true;
		model->blocks[to][i] = model->blocks[from][i];
	}
}

static void replace_with_snapshot(struct model *model, unsigned from, unsigned to)
{
	lm_pool_rig_close(model->rig, to);
	lm_assert_ok(lm_pool_delete_volume(lm_pool_rig_pool(model->rig), to, NULL));
	lm_rig_message(model->rig, "pool", "create_snap %u %u", to, from);
	lm_pool_rig_open(model->rig, to, model->plan->nr_blocks);
	share(model, from, to);
}

static void roll_back(struct model *model, unsigned from, unsigned to)
{
	lm_assert_ok(lm_pool_rollback(lm_pool_rig_pool(model->rig), to, from, SPARE_ID, NULL));
	share(model, from, to);
}

static void reopen(struct model *model)
{
	unsigned how = pick(model, 3);

	if (how == 0) {
		lm_rig_unload_all(model->rig);
	} else if (how == 1) {
		lm_rig_kill_process(model->rig);
	} else {
		for (unsigned i = 0; i < VOLUMES; i++)
			lm_assert_ok(lm_dev_flush(model->devs[i]));
		lm_rig_cut_power(model->rig);
	}
	lm_pool_rig_assert_clean(model->rig);
	lm_pool_rig_load(model->rig, 0, "0");
	for (unsigned i = 0; i < VOLUMES; i++)
		lm_pool_rig_open(model->rig, i, model->plan->nr_blocks);
}

static void toggle_metadata_snapshot(struct model *model)
{
	lm_rig_message(model->rig, "pool", "%s_metadata_snap",
		       lm_pool_rig_info(model->rig).held_root ? "release" : "reserve");
}

static void verify_volume(struct model *model, unsigned volume)
{
	const struct block *blocks = model->blocks[volume];
	struct lm_extent extent = { 0 };

	for (uint64_t i = 0; i < model->plan->nr_blocks; i++, extent.length -= BLOCK) {
		struct lm_dev *dev = model->devs[volume];
		bool has_data = !lm_is_zero(blocks[i].units, UNITS_PER_BLOCK);

		if (extent.length == 0)
			lm_assert_ok(lm_dev_extent(dev, i * BLOCK, dev->size - i * BLOCK, &extent));
		g_assert_cmpint(extent.is_hole, ==, blocks[i].owner == 0);
		for (unsigned unit = 0; (has_data || i % 97 == 0) && unit < UNITS_PER_BLOCK; unit++)
			lm_assert_filled(dev, i * BLOCK + unit * UNIT + UNIT - LM_SECTOR, LM_SECTOR,
					 blocks[i].units[unit]);
	}
}

static int mark_changed(void *changed, uint64_t offset, uint64_t length)
{
	memset((bool *)changed + offset / BLOCK, true, length / BLOCK);
	return 0;
}

static void verify_diff(struct model *model, unsigned a, unsigned b)
{
	g_autofree bool *changed = g_new0(bool, model->plan->nr_blocks);

	lm_assert_ok(lm_pool_diff(lm_pool_rig_pool(model->rig), a, b, mark_changed, changed, NULL));
	for (unsigned i = 0; i < model->plan->nr_blocks; i++)
		g_assert_cmpint(changed[i], ==,
				model->blocks[a][i].owner != model->blocks[b][i].owner);
}

static void verify_counts(struct model *model)
{
	g_autofree uint8_t *users = g_malloc0(model->last_owner + 1);
	g_autoptr(GArray) infos = NULL;
	uint64_t nr_used = 0;

	for (unsigned volume = 0; volume < VOLUMES; volume++)
		for (unsigned i = 0; i < model->plan->nr_blocks; i++)
			if (model->blocks[volume][i].owner)
				nr_used += users[model->blocks[volume][i].owner]++ == 0;

	lm_assert_ok(lm_pool_list_volumes(lm_pool_rig_pool(model->rig), true, &infos, NULL));
	g_assert_cmpuint(infos->len, ==, VOLUMES);
	for (unsigned volume = 0; volume < VOLUMES; volume++) {
		struct lm_volume_info info = g_array_index(infos, struct lm_volume_info, volume);

		for (unsigned i = 0; i < model->plan->nr_blocks; i++) {
			info.mapped_blocks -= model->blocks[volume][i].owner != 0;
			info.exclusive_blocks -= users[model->blocks[volume][i].owner] == 1;
		}
		g_assert_cmpuint(info.mapped_blocks, ==, 0);
		g_assert_cmpuint(info.exclusive_blocks, ==, 0);
	}

	lm_assert_ok(lm_pool_finish_deletes(lm_pool_rig_pool(model->rig), NULL));
	if (!lm_pool_rig_info(model->rig).held_root)
		g_assert_cmpuint(lm_pool_rig_info(model->rig).used_data_blocks, ==, nr_used);
}

static void peek(struct model *model, lm_block_t address, uint8_t *block)
{
	lm_ram_disk_peek(lm_rig_dev(model->rig, "meta"), address * LM_BLOCK_SIZE, block,
			 LM_BLOCK_SIZE);
}

static void note_shape(struct model *model)
{
	uint8_t super[LM_BLOCK_SIZE], node[LM_BLOCK_SIZE];
	unsigned height = 0;

	peek(model, 0, super);
	peek(model, lm_map_root_decode(super + LM_THIN_DATA_MAP).overflow, node);
	model->had_overflow |= lm_node_count(node) > 0;

	peek(model, lm_get_le64(super + LM_THIN_ROOTS_TREE), node);
	do {
		peek(model, lm_node_child(node, 0), node);
		height++;
	} while (!lm_node_is_leaf(node));
	model->greatest_height = MAX(model->greatest_height, height);
}

static void verify(struct model *model)
{
	for (unsigned i = 0; i < VOLUMES; i++)
		verify_volume(model, i);
	verify_diff(model, pick(model, VOLUMES), pick(model, VOLUMES));
	verify_counts(model);
	lm_pool_rig_assert_clean(model->rig);
	note_shape(model);
}

static void take_round(struct model *model)
{
	unsigned from = pick(model, VOLUMES), to = (from + 1 + pick(model, VOLUMES - 1)) % VOLUMES;
	unsigned choice = pick(model, 100);

	if (choice < 85)
		do_io(model);
	else if (choice < 91)
		replace_with_snapshot(model, from, to);
	else if (choice < 94)
		roll_back(model, from, to);
	else if (choice < 96)
		toggle_metadata_snapshot(model);
	else
		reopen(model);
}

static void set_up(struct model *model)
{
	unsigned nr_blocks = model->plan->nr_blocks;

	model->devs[0] = lm_pool_rig_create(model->rig, 0, nr_blocks);
	for (unsigned i = 0; i < VOLUMES; i++)
		model->blocks[i] = g_new0(struct block, nr_blocks);
	if (model->plan->starts_full) {
		lm_assert_ok(lm_dev_zero(model->devs[0], 0, model->devs[0]->size, 0));
		for (unsigned i = 0; i < nr_blocks; i++)
			touch(model, &model->blocks[0][i]);
	}
	for (unsigned i = 1; i < VOLUMES; i++) {
		lm_rig_message(model->rig, "pool", "create_snap %u 0", i);
		model->devs[i] = lm_pool_rig_open(model->rig, i, nr_blocks);
		share(model, 0, i);
	}
}

static void test_agrees_with_a_model(const void *data)
{
	const struct plan *plan = data;
	g_autoptr(lm_rig_t) rig = lm_pool_rig_new(8192, plan->nr_blocks + 8000, "0");
	g_autoptr(GRand) rand = g_rand_new_with_seed(plan->seed);
	struct model model = { .plan = plan, .rig = rig, .rand = rand };

	set_up(&model);
	for (unsigned round = 1; round <= plan->nr_rounds; round++) {
		take_round(&model);
		if (round % 100 == 0)
			verify(&model);
	}
	g_assert_true(model.had_overflow);
	g_assert_cmpuint(model.greatest_height, >=, plan->starts_full ? 3 : 1);
	for (unsigned i = 0; i < VOLUMES; i++)
		g_free(model.blocks[i]);
}

int main(int argc, char **argv)
{
	static const struct plan plans[] = {
		{ "/thin/agrees-with-a-model/dense", 1, 100, 600, false },
		{ "/thin/agrees-with-a-model/sparse", 2, 1500, 600, false },
		{ "/thin/agrees-with-a-model/three-levels", 3, 48000, 200, true },
	};

	g_test_init(&argc, &argv, NULL);
	for (size_t i = 0; i < G_N_ELEMENTS(plans); i++)
		lm_test_add_data(plans[i].name, &plans[i], test_agrees_with_a_model);
	return g_test_run();
}
