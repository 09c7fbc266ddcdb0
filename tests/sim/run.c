/* The rounds of one run. */
#include <stdio.h>
#include <stdlib.h>

#include "sim.h"
#include "support/sim_driver.h"

#define SWEEP_WARM_UP_ROUNDS 2
#define SWEEP_REQUESTS 24

void sim_trace(struct sim *sim, const char *format, ...)
{
	va_list args;

	if (!sim->plan->traces)
		return;
	printf("%11.6f %5u  ", (double)lm_now() / LM_SECOND, sim->model.now);
	va_start(args, format);
	vprintf(format, args);
	va_end(args);
	putchar('\n');
}

void sim_fail(const char *format, ...)
{
	va_list args;

	fflush(stdout);
	fputs("BROKEN PROMISE: ", stderr);
	va_start(args, format);
	vfprintf(stderr, format, args);
	va_end(args);
	fputc('\n', stderr);
	_Exit(EXIT_FAILURE);
}

bool sim_succeeded(struct sim *sim, const char *what, int r, GError **error)
{
	g_autoptr(GError) taken = error ? g_steal_pointer(error) : NULL;
	const char *result = r == 0 ? "done" : taken ? taken->message : g_strerror(-r);

	if (sim->round.is_down)
		return false;
	if (r < 0 && !sim->round.may_fail && !sim->may_run_out)
		sim_fail("%s failed on healthy disks: %s", what, result);
	sim_trace(sim, "%s: %s", what, result);
	return r == 0;
}

void sim_expect_no_findings(const char *name, struct lm_findings *findings)
{
	if (findings->errors + findings->leaks + findings->warnings > 0)
		sim_fail("the metadata on %s is not valid: %s", name,
			 (const char *)findings->lines->pdata[0]);
	lm_findings_clear(findings);
}

void sim_check_metadata(const struct sim_layer *layer, struct sim_device *disk,
			int (*check)(struct lm_dev *, struct lm_findings *, GError **))
{
	struct lm_findings findings = { 0 };
	GError *error = NULL;

	/* Until its creation has succeeded, it may be blank. */
	if (!layer->was_created)
		return;
	if (check(disk->dev, &findings, &error) < 0)
		sim_fail("the metadata on %s is not valid: %s", disk->name, error->message);
	sim_expect_no_findings(disk->name, &findings);
}

/* Layers start from the bottom, so metadata may lie on another layer. */
static bool start_layers(struct sim *sim)
{
	for (unsigned i = 0; i < sim->layers->len; i++) {
		struct sim_layer *layer = sim->layers->pdata[i];

		sim->round.counts_steps = false;
		if (layer->check && !sim->round.failing_disk)
			layer->check(sim, layer);
		sim->round.counts_steps = true;
		if (!layer->start(sim, layer))
			return false;
		layer->was_created = true;
	}
	for (unsigned i = 0; i < sim->devices->len; i++) {
		struct sim_device *device = sim->devices->pdata[i];

		device->is_open = device->history && device->table;
	}
	return true;
}

/* What is read after a flush is known for good. Without one, a later cut may still undo it. */
static void read_everything(struct sim *sim)
{
	bool settles = !sim_one_in(sim, 4);

	for (unsigned i = 0; i < sim->devices->len; i++) {
		struct sim_device *device = sim->devices->pdata[i];

		if (!device->is_open)
			continue;

		bool is_flushed = settles && sim_flush(sim, device);
		bool was_read = sim_read_all(sim, device);

		if (!was_read && !device->may_be_lost)
			sim_fail("%s cannot be read, though its disks are healthy", device->name);
		if (was_read && is_flushed)
			device->history = history_settle(device->history, device->seen,
							 sim_sectors(sim, device));
	}
	for (unsigned i = 0; i < sim->layers->len; i++) {
		struct sim_layer *layer = sim->layers->pdata[i];

		if (layer->audit)
			layer->audit(sim, layer);
	}
}

static void suspend_everything(struct sim *sim)
{
	for (unsigned i = sim->devices->len; i-- > 0 && !sim->round.is_down;) {
		struct sim_device *device = sim->devices->pdata[i];

		if (device->table)
			sim_suspend(sim, device);
	}
}

static void cut_power(struct sim *sim)
{
	sim->totals->faults[SIM_CUT]++;
	lm_rig_cut_power(sim->rig);
	for (unsigned i = 0; i < sim->devices->len; i++) {
		struct sim_device *device = sim->devices->pdata[i];

		if (device->history)
			history_lose_cache(device->history);
	}
}

static void clear_away(struct sim *sim)
{
	sim_crash(sim);
	for (unsigned i = sim->devices->len; i-- > 0;) {
		struct sim_device *device = sim->devices->pdata[i];

		if (device->table)
			sim_unload(sim, device);
	}
	if (sim->round.crash == SIM_DEATH) {
		sim->totals->faults[SIM_DEATH]++;
		lm_rig_kill_process(sim->rig);
	}
	if (sim->round.crash == SIM_CUT || sim_one_in(sim, 8))
		cut_power(sim);
}

/* Each disk has its own way with what it had not written out. */
static void vary_disks(struct sim *sim)
{
	for (unsigned i = 0; i < sim->devices->len; i++) {
		struct sim_device *device = sim->devices->pdata[i];

		if (!device->ram)
			continue;

		struct lm_ram_settings *settings = lm_ram_disk_settings(device->ram);

		settings->cut =
			SIM_ONE_OF(sim, enum lm_ram_cut, LM_RAM_CUT_RANDOM, LM_RAM_CUT_RANDOM,
				   LM_RAM_CUT_LOSES_ALL, LM_RAM_CUT_KEEPS_ALL);
		settings->max_latency = SIM_ONE_OF(sim, lm_time_t, 20, 200, 1000) * LM_MICROSECOND;
	}
}

static void play(struct sim *sim, struct sim_round round)
{
	sim_trace(sim, "START");
	sim->round = round;
	vary_disks(sim);
	if (start_layers(sim)) {
		sim->round.counts_steps = false;
		if (!sim->round.failing_disk)
			read_everything(sim);
		sim->round.counts_steps = true;
		sim_work(sim);
		if (sim_one_in(sim, 4))
			suspend_everything(sim);
	} else if (!sim->round.is_down && !sim->round.failing_disk) {
		sim_fail("the devices cannot be loaded, though their disks are healthy");
	}
	clear_away(sim);
}

static struct sim_round random_round(struct sim *sim)
{
	unsigned steps = sim->plan->scenario->steps;
	struct sim_round round = {
		.crash = sim_one_in(sim, 4) ? SIM_DEATH : SIM_CUT,
		.crash_step = 1 + sim_below(sim, steps),
		.error = sim_one_in(sim, 3) ? SIM_ENOSPC : SIM_EIO,
		.requests_left = sim_one_in(sim, 5) ? sim_below(sim, 20) : steps,
	};

	if (sim_one_in(sim, 6))
		round.error_step = 1 + sim_below(sim, round.crash_step);
	return round;
}

static struct sim_round swept_round(struct sim *sim)
{
	const struct sim_plan *plan = sim->plan;
	struct sim_round round = { .crash = plan->fault, .requests_left = SWEEP_REQUESTS };

	if (plan->fault == SIM_CUT || plan->fault == SIM_DEATH) {
		round.crash_step = plan->step;
	} else {
		round.crash = plan->step % 2 ? SIM_CUT : SIM_DEATH;
		round.error = plan->fault;
		round.error_step = plan->step;
	}
	return round;
}

static int play_all(void *arg)
{
	struct sim *sim = arg;
	const struct sim_plan *plan = sim->plan;
	bool was_reached = true;

	sim->rig = lm_rig_new(plan->seed);
	lm_rig_settings(sim->rig)->cache_bytes = SIM_ONE_OF(sim, size_t, 64 * LM_KIB, LM_MIB);
	lm_rig_settings(sim->rig)->redo_log_bytes = SIM_ONE_OF(sim, size_t, 512, 2048, 16384);
	plan->scenario->build(sim);

	for (unsigned i = plan->step ? SWEEP_WARM_UP_ROUNDS : plan->scenario->rounds; i > 0; i--)
		play(sim, random_round(sim));
	if (plan->step) {
		play(sim, swept_round(sim));
		was_reached = sim->round.steps >= plan->step;
	}

	sim->round = (struct sim_round){ 0 };
	if (!start_layers(sim))
		sim_fail("the devices cannot be loaded, though their disks are healthy");
	read_everything(sim);
	lm_rig_free(sim->rig);
	return was_reached;
}

static void free_device(void *pointer)
{
	struct sim_device *device = pointer;

	g_free(device->table);
	g_free(device->seen);
	g_free(device);
}

bool sim_run(const struct sim_plan *plan, struct sim_totals *totals)
{
	struct lm_loop *loop = lm_loop_new(lm_sim_driver_new());
	struct sim sim = { .plan = plan,
			   .totals = totals,
			   .rand = g_rand_new_with_seed(plan->seed ^
							g_str_hash(plan->scenario->name)),
			   .devices = g_ptr_array_new_with_free_func(free_device),
			   .layers = g_ptr_array_new_with_free_func(g_free),
			   .stride = LM_SECTOR };

	model_init(&sim.model);
	totals->runs++;

	bool was_reached = lm_loop_run(loop, play_all, &sim);

	lm_loop_free(loop);
	model_clear(&sim.model);
	g_ptr_array_unref(sim.layers);
	g_ptr_array_unref(sim.devices);
	g_rand_free(sim.rand);
	return was_reached;
}
