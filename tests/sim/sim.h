/*
 * The simulator: real targets on simulated disks and time, judged by the model.
 *
 * A scenario stacks layers on disks. A run of it is a series of rounds, each the life of one
 *process:
 *
 *	check the metadata - load the tables - read everything - work - crash
 *
 * While it works, several coroutines send requests and one operates the layers. The round's fault
 * strikes at a chosen step, a step being the arrival or the completion of a disk request. From then
 * on the machine "is down": no request reaches a disk, and no result is believed.
 */
#pragma once

#include <inttypes.h>

#include "engine/rig.h"
#include "model.h"
#include "pdata/check.h"

enum sim_fault {
	SIM_CUT,   /* of the power */
	SIM_DEATH, /* of the process alone */
	SIM_EIO,
	SIM_ENOSPC,
	SIM_FAULTS,
};

struct sim;

struct sim_scenario {
	const char *name;
	void (*build)(struct sim *sim);
	unsigned rounds;
	unsigned steps; /* in a round, at most */
};

extern const struct sim_scenario sim_scenarios[]; /* ends with a NULL name */

/* All that decides a run. */
struct sim_plan {
	const struct sim_scenario *scenario;
	uint32_t seed;
	/* Unless step is 0, the run is short, and this is the fault of its last round. */
	enum sim_fault fault;
	unsigned step;
	bool traces;
};

struct sim_totals {
	uint64_t runs, faults[SIM_FAULTS], requests, operations, sectors_checked;
	uint64_t digest; /* of every disk request and its time */
};

/* Ends the process if a promise is broken. Returns whether the plan's step was reached. */
bool sim_run(const struct sim_plan *plan, struct sim_totals *totals);

/* A disk or a mapped device. */
struct sim_device {
	char name[24];
	struct lm_dev *dev;
	struct lm_dev *ram; /* behind a disk, where no step is counted and no error injected */
	uint64_t size;
	char *table; /* NULL unless it is loaded */
	struct nature nature;

	/* Of a device that the workload may use: */
	struct history *history;
	uint64_t *seen; /* by the last sim_read_all() */
	bool is_open;
	bool may_be_lost; /* at any time, even with healthy disks */
	unsigned users;
};

/* A target and its operator. The layer's own fields are its catalogue: they outlive crashes. */
struct sim_layer {
	/* Optional. Checks the metadata while nothing is loaded. */
	void (*check)(struct sim *sim, struct sim_layer *layer);
	/* Loads the tables. Returns false if a fault got in the way. */
	bool (*start)(struct sim *sim, struct sim_layer *layer);
	/* Optional. Checks what the model does not, once every open device has been read. */
	void (*audit)(struct sim *sim, struct sim_layer *layer);
	/* Optional. Carries out a random operation, alongside the requests. */
	void (*operate)(struct sim *sim, struct sim_layer *layer);
	bool was_created;
};

struct sim {
	const struct sim_plan *plan;
	struct sim_totals *totals;
	GRand *rand;
	struct lm_rig *rig;
	struct model model;
	GPtrArray *devices, *layers; /* lowest first */
	/* Bytes between the sectors that the model follows. Large strides make large metadata. */
	uint64_t stride;
	bool may_run_out; /* of space, so that requests and operations may fail */
	bool has_had_errors;

	struct sim_round {
		bool counts_steps;
		unsigned steps, crash_step, error_step;
		enum sim_fault crash, error;
		bool is_down;
		bool may_fail; /* an error has been injected, or the effects of one last */
		struct lm_dev *failing_disk;
		unsigned failing_ops, failures_left;
		unsigned requests_left;
	} round;
};

/* run.c */

static inline uint32_t sim_below(struct sim *sim, uint32_t end)
{
	return (uint32_t)((uint64_t)g_rand_int(sim->rand) * end >> 32);
}

static inline bool sim_one_in(struct sim *sim, uint32_t n)
{
	return sim_below(sim, n) == 0;
}

#define SIM_ONE_OF(sim, type, ...) \
	((type[]){ __VA_ARGS__ }[sim_below(sim, sizeof((type[]){ __VA_ARGS__ }) / sizeof(type))])

void sim_trace(struct sim *sim, const char *format, ...) G_GNUC_PRINTF(2, 3);
G_NORETURN void sim_fail(const char *format, ...) G_GNUC_PRINTF(1, 2);

/*
 * Whether an operation has succeeded, and was heard to. A failure that nothing excuses fails the
 * run. Clears *error, if error is not NULL.
 */
bool sim_succeeded(struct sim *sim, const char *what, int r, GError **error);

/* Runs a strict checker, which must find nothing at all. */
void sim_check_metadata(const struct sim_layer *layer, struct sim_device *disk,
			int (*check)(struct lm_dev *, struct lm_findings *, GError **));
void sim_expect_no_findings(const char *name, struct lm_findings *findings);

/* disk.c */

enum sim_content {
	SIM_BLANK,
	SIM_ORIGINAL, /* see model_original() */
	SIM_FOREIGN,
};

struct sim_device *sim_add_disk(struct sim *sim, const char *name, uint64_t size,
				enum sim_content content);

/* Brings the machine down now, in the way planned for the round. Never yields. */
void sim_crash(struct sim *sim);

/* device.c */

/* The name is made unique. */
struct sim_device *sim_add_device(struct sim *sim, const char *name, uint64_t size,
				  struct nature nature);

/* Returns a zeroed object of this size, which starts with a copy of layer. */
void *sim_add_layer(struct sim *sim, struct sim_layer layer, size_t size);

/* Lets the workload use a device whenever it is loaded, starting from its nature. */
void sim_expose(struct sim *sim, struct sim_device *device);

/* Keeps new requests away, and waits for those in flight. */
void sim_withdraw(struct sim_device *device);

/* Each returns as sim_succeeded() does. sim_load() takes the target of a table of one line. */
bool sim_load(struct sim *sim, struct sim_device *device, bool is_new, const char *format, ...)
	G_GNUC_PRINTF(4, 5);
bool sim_load_table(struct sim *sim, struct sim_device *device, unsigned flags, const char *text);
bool sim_unload(struct sim *sim, struct sim_device *device);
bool sim_suspend(struct sim *sim, struct sim_device *device);

/* Reloads, or suspends and resumes, some device. */
void sim_disturb(struct sim *sim);

/* Runs fn on the only target of a loaded device. */
void sim_with_target(struct sim_device *device, const struct lm_target_type *type,
		     int (*fn)(struct lm_target *target, void *arg), void *arg);

/* workload.c */

static inline uint32_t sim_sectors(const struct sim *sim, const struct sim_device *device)
{
	return lm_div_round_up(device->size, sim->stride);
}

/* Sends requests and operates the layers until the machine is down or the round is over. */
void sim_work(struct sim *sim);

/* Reads into device->seen, and checks it against the model. Returns as sim_succeeded() does. */
bool sim_read_all(struct sim *sim, struct sim_device *device);
void sim_check_seen(struct sim *sim, struct sim_device *device, model_time_t since);

/* Writes to all of a device, while no fault strikes. */
void sim_write_all(struct sim *sim, struct sim_device *device);

bool sim_flush(struct sim *sim, struct sim_device *device);

/* scsi.c: each returns 0 or -EIO. */

int sim_scsi_submit(struct sim *sim, struct lm_dev *dev, const struct lm_req *req);
int sim_scsi_copy(struct lm_dev *dev, uint32_t from, uint32_t to, uint32_t sectors);
