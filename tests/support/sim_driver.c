#include "support/sim_driver.h"

struct sim_driver {
	struct lm_driver driver;
	lm_time_t now;
	struct lm_list queued, cancelled;
	bool is_woken;
};

static struct sim_driver *sim_of(struct lm_driver *driver)
{
	return lm_container_of(driver, struct sim_driver, driver);
}

static void sim_submit(struct lm_driver *driver, struct lm_io *io)
{
	lm_list_append(&sim_of(driver)->queued, &io->link);
}

static void sim_cancel(struct lm_driver *driver, struct lm_io *io)
{
	lm_io_finish(io, -ECANCELED, &sim_of(driver)->cancelled);
}

static void sim_wait(struct lm_driver *driver, lm_time_t timeout, struct lm_list *done)
{
	struct sim_driver *sim = sim_of(driver);

	lm_list_splice(done, &sim->cancelled);
	lm_list_for_each_safe(link, &sim->queued) {
		struct lm_io *io = lm_io_of(link);
		bool is_late = io->start_by != LM_NO_DEADLINE && sim->now >= io->start_by;
		int result = is_late ? -ETIMEDOUT : lm_io_perform(io);

		if (io->kind != LM_IO_POLL || result != 0)
			lm_io_finish(io, result, done);
	}
	if (sim->is_woken || !lm_list_is_empty(done)) {
		sim->is_woken = false;
		return;
	}
	if (timeout == LM_WAIT_FOREVER)
		g_error("deadlock: every coroutine is waiting, and no timer is set");
	sim->now += timeout > 0 ? timeout : LM_MICROSECOND;
}

static lm_time_t sim_now(struct lm_driver *driver)
{
	return sim_of(driver)->now;
}

static void sim_wake(struct lm_driver *driver)
{
	sim_of(driver)->is_woken = true;
}

static void sim_destroy(struct lm_driver *driver)
{
	g_free(sim_of(driver));
}

static const struct lm_driver_ops sim_ops = {
	.submit = sim_submit,
	.cancel = sim_cancel,
	.wait = sim_wait,
	.now = sim_now,
	.wake = sim_wake,
	.destroy = sim_destroy,
};

struct lm_driver *lm_sim_driver_new(void)
{
	struct sim_driver *sim = g_new0(struct sim_driver, 1);

	sim->driver.ops = &sim_ops;
	sim->now = LM_SECOND;
	lm_list_init(&sim->queued);
	lm_list_init(&sim->cancelled);
	return &sim->driver;
}
