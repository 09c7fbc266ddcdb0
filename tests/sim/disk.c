/* The disks that targets see. Each stands before a RAM disk, counts steps and brings the faults. */
#include "sim.h"

struct disk {
	struct lm_dev dev;
	struct sim *sim;
	struct sim_device *device;
};

static const char *const op_names[] = { "read", "write", "flush", "discard", "zero" };

static struct disk *disk_of(struct lm_dev *dev)
{
	return lm_container_of(dev, struct disk, dev);
}

static void go_down(struct sim *sim)
{
	sim_trace(sim, sim->round.crash == SIM_CUT ? "THE POWER IS CUT" : "THE PROCESS DIES");
	sim->round.is_down = true;
	lm_rig_start_dying(sim->rig);
}

void sim_crash(struct sim *sim)
{
	const struct sim_device *first_disk = sim->devices->pdata[0];

	if (sim->round.is_down)
		return;
	go_down(sim);
	if (sim->round.crash == SIM_CUT)
		lm_ram_disk_cut_power(first_disk->ram);
}

/* A sweep fails one request. Otherwise the disk may go on failing, in one way or in all. */
static void start_failing(struct disk *disk, const struct lm_req *req)
{
	struct sim *sim = disk->sim;
	struct sim_round *round = &sim->round;

	round->may_fail = sim->has_had_errors = true;
	round->failing_disk = &disk->dev;
	round->failing_ops = sim_one_in(sim, 2) ? LM_ANY_OP : LM_OP_BIT(req->op);
	round->failures_left = sim->plan->step ? 1 : SIM_ONE_OF(sim, unsigned, 1, 1, 3, UINT_MAX);
	sim->totals->faults[round->error]++;
}

static int injected_error(struct disk *disk, const struct lm_req *req)
{
	struct sim_round *round = &disk->sim->round;

	if (round->failing_disk != &disk->dev || round->failures_left == 0 ||
	    !(round->failing_ops & LM_OP_BIT(req->op)))
		return 0;
	round->failures_left--;
	return round->error == SIM_ENOSPC && req->op != LM_READ ? -ENOSPC : -EIO;
}

/* Returns whether the crash is due. */
static bool take_step(struct sim_round *round)
{
	return round->counts_steps && ++round->steps == round->crash_step;
}

/* A change that fails may have reached the disk's cache all the same. */
static int carry_out(struct disk *disk, const struct lm_req *req)
{
	struct lm_req cached = *req;
	int error = injected_error(disk, req);

	if (error == 0)
		return lm_dev_submit(disk->device->ram, req);

	cached.flags &= ~(unsigned)LM_REQ_FUA;
	if (!lm_op_modifies(req->op) || sim_one_in(disk->sim, 2) ||
	    lm_dev_submit(disk->device->ram, &cached) < 0)
		lm_co_sleep(50 * LM_MICROSECOND);
	return error;
}

static void note(struct disk *disk, const struct lm_req *req, const char *stage)
{
	uint64_t *digest = &disk->sim->totals->digest;

	*digest = *digest * 1000003 + lm_now() + req->op + req->offset + req->length;
	if (disk->sim->plan->traces)
		sim_trace(disk->sim, "\t%s: %s%s %" PRIu64 "+%" PRIu64 " %s", disk->device->name,
			  op_names[req->op], req->flags & LM_REQ_FUA ? " FUA" : "",
			  req->offset / LM_SECTOR, req->length / LM_SECTOR, stage);
}

static int submit(struct lm_dev *dev, const struct lm_req *req)
{
	struct disk *disk = disk_of(dev);
	struct sim *sim = disk->sim;
	struct sim_round *round = &sim->round;

	/* Now and then a request is overtaken by whole commits. */
	if (round->is_down || sim_one_in(sim, 16))
		lm_co_sleep(1 + sim_below(sim, 3 * LM_MILLISECOND));
	if (round->is_down)
		return -EIO;

	note(disk, req, "arrives");
	if (take_step(round)) {
		go_down(sim);
		if (round->crash == SIM_CUT)
			lm_ram_disk_cut_power_at(disk->device->ram, 1);
	} else if (round->error_step && round->steps >= round->error_step && !round->failing_disk &&
		   round->counts_steps) {
		start_failing(disk, req);
	}

	int r = carry_out(disk, req);

	if (round->is_down)
		return -EIO;
	note(disk, req, r < 0 ? "FAILS" : "completes");
	if (take_step(round))
		sim_crash(sim);
	return round->is_down ? -EIO : r;
}

static int extent(struct lm_dev *dev, uint64_t offset, uint64_t length, struct lm_extent *out)
{
	return lm_dev_extent(disk_of(dev)->device->ram, offset, length, out);
}

static int resize(struct lm_dev *dev, uint64_t size)
{
	struct disk *disk = disk_of(dev);
	int r = disk->sim->round.is_down ? -EIO : lm_dev_grow(disk->device->ram, size);

	dev->size = disk->device->size = disk->device->ram->size;
	return r;
}

static void destroy(struct lm_dev *dev)
{
	g_free(disk_of(dev));
}

static const struct lm_dev_ops ops = {
	.submit = submit,
	.extent = extent,
	.resize = resize,
	.destroy = destroy,
};

static void fill(struct sim *sim, struct sim_device *device, uint64_t (*value_of)(uint32_t sector))
{
	enum {
		PAGE_SECTORS = 8
	};
	uint32_t sectors = sim_sectors(sim, device);
	uint32_t batch = sim->stride == LM_SECTOR ? PAGE_SECTORS : 1;
	uint64_t page[PAGE_SECTORS][LM_SECTOR / sizeof(uint64_t)];

	for (uint32_t first = 0; first < sectors; first += batch) {
		uint32_t count = MIN(batch, sectors - first);

		for (uint32_t i = 0; i < count; i++)
			model_encode(value_of(first + i), page[i]);
		if (!lm_is_zero(page, count * LM_SECTOR))
			lm_ram_disk_poke(device->ram, first * sim->stride, page, count * LM_SECTOR);
	}
}

struct sim_device *sim_add_disk(struct sim *sim, const char *name, uint64_t size,
				enum sim_content content)
{
	struct sim_device *device =
		sim_add_device(sim, name, size, (struct nature){ .discard_leaves_junk = true });
	g_autofree char *ram_name = g_strconcat(device->name, ".ram", NULL);
	struct disk *disk = g_new0(struct disk, 1);

	disk->sim = sim;
	disk->device = device;
	lm_dev_init(&disk->dev, &ops, lm_loop_current(), size);
	device->dev = &disk->dev;
	device->ram = lm_rig_add_disk(sim->rig, ram_name, size);
	device->dev->limits = device->ram->limits;
	device->dev->limits.zeroes_fast = true;
	lm_rig_add_dev(sim->rig, device->name, device->dev);
	lm_dev_unref(device->dev);

	if (content != SIM_BLANK)
		fill(sim, device, content == SIM_ORIGINAL ? model_original : model_foreign);
	if (content == SIM_ORIGINAL)
		device->nature.original_sectors = sim_sectors(sim, device);
	return device;
}
