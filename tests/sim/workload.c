/* The requests of a round. They overlap freely, and every read is checked against the model. */
#include "sim.h"

#define MAX_WORKERS 6

struct request {
	struct sim *sim;
	struct sim_device *device;
	uint32_t first, count; /* of the model's sectors */
	unsigned flags;
	lm_time_t deadline;
	bool uses_scsi;
};

static int submit(const struct request *request, enum lm_op op, uint32_t skip, uint64_t length,
		  void *data)
{
	struct iovec iov = { data, length };
	struct lm_req req = { .op = op,
			      .flags = request->flags,
			      .offset = (request->first + skip) * request->sim->stride,
			      .length = length,
			      .buf = { &iov, data != NULL, 0 },
			      .deadline = request->deadline };

	if (request->uses_scsi && op != LM_DISCARD)
		return sim_scsi_submit(request->sim, request->device->dev, &req);
	return lm_dev_submit(request->device->dev, &req);
}

static int transfer(const struct request *request, enum lm_op op, uint8_t *data)
{
	int r = 0;

	if (request->sim->stride == LM_SECTOR)
		return submit(request, op, 0, request->count * LM_SECTOR, data);
	for (uint32_t i = 0; r == 0 && i < request->count; i++)
		r = submit(request, op, i, LM_SECTOR, data + i * LM_SECTOR);
	return r;
}

static uint64_t bytes_spanned(const struct request *request)
{
	uint64_t stride = request->sim->stride;

	return MIN(request->count * stride, request->device->size - request->first * stride);
}

static model_time_t begin(const struct request *request, const char *what)
{
	struct sim *sim = request->sim;

	if (sim->plan->traces)
		sim_trace(sim, "%s: %s %u+%u, flags %u%s", request->device->name, what,
			  request->first, request->count, request->flags,
			  request->uses_scsi ? ", by SCSI" : "");
	sim->totals->requests++;
	return model_tick(&sim->model);
}

static bool succeeded(const struct request *request, const char *what, int r)
{
	return (r == 0 || !lm_deadline_passed(request->deadline)) &&
	       sim_succeeded(request->sim, what, r, NULL);
}

static void check_sector(const struct sim_device *device, uint32_t sector, uint64_t value,
			 model_time_t since)
{
	if (!history_allows(device->history, sector, value, since))
		sim_fail("%s, read from %u on: sector %u holds %s\n%s", device->name, since, sector,
			 model_describe(value), history_explain(device->history, sector));
}

/* values is optional. */
static bool read_into(const struct request *request, uint64_t *values)
{
	g_autofree uint8_t *data = g_malloc(request->count * LM_SECTOR);
	model_time_t since = begin(request, "read");

	if (!succeeded(request, "read", transfer(request, LM_READ, data)))
		return false;
	for (uint32_t i = 0; i < request->count; i++) {
		uint64_t value = model_decode(data + i * LM_SECTOR);

		check_sector(request->device, request->first + i, value, since);
		if (values)
			values[i] = value;
	}
	request->sim->totals->sectors_checked += request->count;
	return true;
}

bool sim_read_all(struct sim *sim, struct sim_device *device)
{
	enum {
		BATCH = 200
	};
	uint32_t sectors = sim_sectors(sim, device);

	for (uint32_t first = 0; first < sectors; first += BATCH) {
		struct request request = { sim, device, first,
					   .count = MIN(BATCH, sectors - first) };

		if (!read_into(&request, device->seen + first))
			return false;
	}
	return true;
}

void sim_check_seen(struct sim *sim, struct sim_device *device, model_time_t since)
{
	for (uint32_t i = 0; i < sim_sectors(sim, device); i++)
		check_sector(device, i, device->seen[i], since);
}

/* To report a hole is to say that it reads as zeros. */
static void ask_for_extent(const struct request *request)
{
	uint64_t stride = request->sim->stride;
	model_time_t since = begin(request, "extent");
	struct lm_extent extent;
	int r = lm_dev_extent(request->device->dev, request->first * stride, bytes_spanned(request),
			      &extent);

	if (r == -ETIMEDOUT || !succeeded(request, "extent", r) || !extent.is_hole)
		return;
	for (uint32_t i = 0; i * stride < extent.length; i++)
		check_sector(request->device, request->first + i, MODEL_ZEROS, since);
}

static bool flush(struct request request)
{
	request.first = request.count = request.flags = 0;

	model_time_t started = begin(&request, "flush");

	if (!succeeded(&request, "flush", submit(&request, LM_FLUSH, 0, 0, NULL)))
		return false;
	history_flushed(request.device->history, started);
	return true;
}

bool sim_flush(struct sim *sim, struct sim_device *device)
{
	return flush((struct request){ .sim = sim, .device = device });
}

static struct change *begin_change(const struct request *request, enum change_kind kind,
				   const char *what)
{
	begin(request, what);
	return history_begin(request->device->history, kind, request->first,
			     request->first + request->count);
}

static void end_change(const struct request *request, struct change *change, int r)
{
	enum outcome outcome = request->flags & LM_REQ_FUA ? OUTCOME_DURABLE : OUTCOME_ACKNOWLEDGED;

	history_end(request->device->history, change,
		    succeeded(request, "change", r) ? outcome : OUTCOME_UNKNOWN);
}

static void write_stamps(const struct request *request)
{
	g_autofree uint8_t *data = g_malloc(request->count * LM_SECTOR);
	struct change *change = begin_change(request, CHANGE_WRITE, "write");

	for (uint32_t i = 0; i < request->count; i++)
		model_encode(history_stamp(request->device->history, change, request->first + i),
			     data + i * LM_SECTOR);
	end_change(request, change, transfer(request, LM_WRITE, data));
}

static void clear(struct request request, enum lm_op op, unsigned flags)
{
	/* SCSI has no FUA for these. */
	request.flags = request.uses_scsi ? flags : request.flags | flags;

	struct change *change = op == LM_ZERO ? begin_change(&request, CHANGE_ZERO, "zero")
					      : begin_change(&request, CHANGE_DISCARD, "discard");

	end_change(&request, change, submit(&request, op, 0, bytes_spanned(&request), NULL));
}

void sim_write_all(struct sim *sim, struct sim_device *device)
{
	struct request all = { sim, device, .count = sim_sectors(sim, device) };

	sim->round.counts_steps = false;
	clear(all, LM_ZERO, 0);
	write_stamps(&all);
	sim_flush(sim, device);
	sim->round.counts_steps = true;
}

static struct sim_device *pick_open_device(struct sim *sim)
{
	struct sim_device *picked = NULL;

	for (unsigned i = 0, seen = 0; i < sim->devices->len; i++) {
		struct sim_device *device = sim->devices->pdata[i];

		if (device->is_open && sim_one_in(sim, ++seen))
			picked = device;
	}
	return picked;
}

/* Of any size and alignment, and often near a spot that the round's requests share. */
static struct request pick_range(struct sim *sim, struct sim_device *device, uint32_t hot_spot)
{
	uint32_t sectors = sim_sectors(sim, device);
	uint32_t unit = SIM_ONE_OF(sim, uint32_t, 1, 1, 8, 8, sim->stride == LM_SECTOR ? 128 : 1);
	uint32_t first =
		sim_one_in(sim, 2) ? hot_spot + sim_below(sim, 160) : g_rand_int(sim->rand);
	uint32_t count = 1 + sim_below(sim, 1u << sim_below(sim, 9));

	first = lm_round_down(first % sectors, unit);
	count = MIN(lm_round_up(count, unit), sectors - first);
	return (struct request){ sim, device, first, .count = count };
}

static void send_request(struct request request)
{
	struct sim *sim = request.sim;
	uint32_t dice = sim_below(sim, 20);

	request.uses_scsi = sim->stride == LM_SECTOR && sim_one_in(sim, 4);
	if (sim_one_in(sim, 16))
		request.deadline = lm_now() + sim_below(sim, 2 * LM_MILLISECOND);
	if (dice >= 7 && sim_one_in(sim, 5))
		request.flags = LM_REQ_FUA;

	if (dice < 4)
		read_into(&request, NULL);
	else if (dice < 5)
		ask_for_extent(&request);
	else if (dice < 7)
		flush(request);
	else if (dice < 16)
		write_stamps(&request);
	else if (dice < 19)
		clear(request, LM_ZERO, dice == 16 ? 0 : LM_REQ_UNMAP);
	else
		clear(request, LM_DISCARD, 0);
}

static bool goes_on(const struct sim *sim)
{
	return !sim->round.is_down && sim->round.requests_left > 0;
}

struct worker {
	struct sim *sim;
	uint32_t hot_spot;
};

static int send_requests(void *arg)
{
	const struct worker *worker = arg;
	struct sim *sim = worker->sim;

	while (goes_on(sim)) {
		struct sim_device *device = pick_open_device(sim);

		sim->round.requests_left--;
		if (device) {
			device->users++;
			send_request(pick_range(sim, device, worker->hot_spot));
			device->users--;
		}
		lm_co_sleep(sim_below(sim, 100 * LM_MICROSECOND));
	}
	return 0;
}

/* An operation rather than a request, as the model takes one copy at a time. */
static void extended_copy(struct sim *sim)
{
	struct sim_device *device = pick_open_device(sim);

	if (!device || sim->stride != LM_SECTOR)
		return;

	struct request request = pick_range(sim, device, 0);
	uint32_t from = sim_below(sim, sim_sectors(sim, device) - request.count + 1);

	if (from < request.first + request.count && request.first < from + request.count)
		return;

	struct change *change = begin_change(&request, CHANGE_COPY, "extended copy to");

	change->source = device->history;
	change->source_first = from;
	end_change(&request, change,
		   sim_scsi_copy(device->dev, from, request.first, request.count));
}

static void operate(struct sim *sim)
{
	struct sim_layer *layer = sim->layers->pdata[sim_below(sim, sim->layers->len)];
	uint32_t dice = sim_below(sim, 8);

	sim->totals->operations++;
	if (dice == 0)
		extended_copy(sim);
	else if (dice < 3 || !layer->operate)
		sim_disturb(sim);
	else
		layer->operate(sim, layer);
}

/* In some rounds the requests end early, and leave the steps to timers and background work. */
void sim_work(struct sim *sim)
{
	struct worker worker = { sim, g_rand_int(sim->rand) / 2 };
	lm_time_t pause = SIM_ONE_OF(sim, lm_time_t, 1, 4, 16) * LM_MILLISECOND;
	struct lm_group workers;

	lm_group_init(&workers, 0);
	for (uint32_t i = 1 + sim_below(sim, MAX_WORKERS); i > 0; i--)
		lm_group_spawn(&workers, send_requests, &worker, sizeof(worker));
	for (unsigned i = 0; i < 20 && goes_on(sim); i++) {
		lm_co_sleep(sim_below(sim, pause));
		if (goes_on(sim))
			operate(sim);
	}
	lm_assert_ok(lm_group_wait(&workers));
	if (!sim->round.is_down && sim_one_in(sim, 2))
		lm_co_sleep(sim_below(sim, 12000) * LM_MILLISECOND);
}
