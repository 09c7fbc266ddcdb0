/*
 * The method "metrics": the state and the counters of every device.
 *
 * It reads the catalogue and the counters by itself. Whatever might wait for a disk is a probe.
 */
#include <string.h>
#include <unistd.h>

#include "control/active.h"
#include "control/backing.h"
#include "control/clone.h"
#include "control/monitor.h"
#include "control/names.h"
#include "control/pool.h"
#include "control/readings.h"
#include "control/snapshot.h"

enum thin_word {
	WORD_TARGET = 2,
	WORD_POOL,
	WORD_ID
};

struct pending {
	struct lm_probe *probe;
	json_t *device;
};

struct scrape {
	struct lm_call *call;
	bool activates;
	json_t *devices;  /* by name */
	json_t *thin_ids; /* by the name of a pool, then of a device */
	GArray *pending;
};

static const char *const OP_NAMES[] = {
	[LM_READ] = "read",	  [LM_WRITE] = "write", [LM_FLUSH] = "flush",
	[LM_DISCARD] = "discard", [LM_ZERO] = "zero",
};

static json_t *number(const lm_counter_t *counter)
{
	return json_integer((json_int_t)lm_counter_read(counter));
}

/* Thousands of devices would have thousands of empty histograms, so unused requests are left out.
 */
static void add_io(json_t *device, const struct lm_io_stats *stats)
{
	json_t *io = json_object();

	for (size_t op = 0; op < G_N_ELEMENTS(OP_NAMES); op++) {
		g_autoptr(json_t) fields = lm_latency_describe(&stats->ops[op].latency);

		if (lm_json_number(fields, "count") == 0)
			continue;
		json_object_set_new(fields, "bytes", number(&stats->ops[op].bytes));
		json_object_set_new(fields, "errors", number(&stats->ops[op].errors));
		json_object_set(io, OP_NAMES[op], fields);
	}
	json_object_set_new(device, "in_flight", number(&stats->in_flight));
	json_object_set_new(device, "io", io);
}

static bool is_kind(const struct lm_record *record, const char *kind)
{
	return strcmp(record->kind, kind) == 0;
}

static void add_device(struct scrape *scrape, const struct lm_record *record)
{
	struct lm_control *control = scrape->call->control;
	g_autoptr(json_t) handles = lm_handles_of(control, record->id);
	g_autoptr(lm_dev_t) dev = lm_active_share(control, record->id, false);
	/* A plain volume runs only once someone opens it. */
	bool is_idle =
		!dev && is_kind(record, "volume") && !record->layer && !json_array_size(handles);
	json_t *device = json_pack(
		"{ss ss ss sI sb sb sI sI}", "name", record->name, "kind", record->kind, "state",
		is_idle ? "idle" : "up", "size", (json_int_t)record->size, "suspended",
		record->is_suspended, "read_only", record->is_read_only, "open",
		(json_int_t)json_array_size(handles), "events", (json_int_t)record->events);

	if (dev && !is_kind(record, "pool"))
		add_io(device, lm_mapped_stats(lm_mapped_from_dev(dev)));
	/* The probe of one that is still copying replaces this. */
	if (is_kind(record, LM_CLONE_KIND) && !record->layer &&
	    !lm_table_is(record->table, lm_clone_type.name))
		json_object_set_new(device, "clone",
				    json_pack("{ss sI}", "state", "done", "hydrated",
					      (json_int_t)record->size));
	json_object_set_new(scrape->devices, record->name, device);
}

static void note_thin_id(struct scrape *scrape, const struct lm_record *record)
{
	if (!lm_table_is(record->table, lm_thin_type.name))
		return;

	g_auto(GStrv) words = g_strsplit_set(record->table, " \n", WORD_ID + 2);
	g_autofree char *name = lm_name_of_whole(record->name);
	const char *pool = words[WORD_POOL] + 1;

	if (!json_object_get(scrape->thin_ids, pool))
		json_object_set_new(scrape->thin_ids, pool, json_object());
	json_object_set_new(json_object_get(scrape->thin_ids, pool), name,
			    json_integer(g_ascii_strtoll(words[WORD_ID], NULL, 10)));
}

static bool is_running(const struct scrape *scrape, const struct lm_record *record)
{
	g_autoptr(lm_dev_t) dev = lm_active_share(scrape->call->control, record->id, false);

	return dev != NULL;
}

static bool has_state(const json_t *device, const char *state)
{
	return g_strcmp0(lm_json_text(device, "state"), state) == 0;
}

/* What the record's table tells goes to device. */
static void start_probe(struct scrape *scrape, const struct lm_record *record, json_t *device)
{
	struct lm_question question = {
		.record = record,
		.activates = scrape->activates,
		.details = json_object_get(scrape->thin_ids, record->name),
	};

	lm_readings_choose(&question);
	if (!question.ask && (lm_name_is_part(record->name) || is_running(scrape, record)))
		return;

	struct pending pending = { lm_probe_start(scrape->call, &question), device };
	g_array_append_val(scrape->pending, pending);
}

/* During a merge, a snapshot's store is run by the layer on its origin. */
static void examine(struct scrape *scrape, const struct lm_record *record)
{
	g_autofree char *name = lm_name_of_whole(record->name);
	json_t *device = json_object_get(scrape->devices, name);
	g_auto(lm_snapshot_entry_t) snapshot = { 0 };

	if (!device || has_state(device, "idle") ||
	    (record->layer && lm_table_is(record->table, lm_snapshot_merge_type.name)))
		return;
	if (g_str_equal(lm_json_text(device, "kind"), LM_SNAPSHOT_KIND) &&
	    lm_snapshot_entry_find(scrape->call, name, &snapshot, NULL) == 0 && snapshot.is_merging)
		record = snapshot.layer;
	start_probe(scrape, record, device);
}

static void take_answer(struct scrape *scrape, json_t *device, json_t *answer)
{
	json_t *bytes;
	const char *name;

	json_object_foreach(json_object_get(answer, "mapped"), name, bytes)
		json_object_set(json_object_get(scrape->devices, name), "mapped", bytes);
	json_object_del(answer, "mapped");

	/* The device's own fault comes before those of its parts. */
	if (!has_state(device, "up")) {
		json_object_del(answer, "state");
		json_object_del(answer, "error");
	}
	json_object_update_new(device, answer);
}

static void add_pool_settings(struct scrape *scrape, const struct lm_record *record)
{
	json_t *pool = json_object_get(json_object_get(scrape->devices, record->name), "pool");
	g_auto(lm_pool_table_t) table = { 0 };
	uint64_t count, bytes;

	if (!pool || lm_pool_table_read(record, &table, NULL) < 0)
		return;
	json_object_update_new(pool, lm_pool_describe_settings(record, &table));
	if (lm_pool_count_volumes(scrape->call, record->name, &count, &bytes, NULL) == 0)
		json_object_update_new(pool, json_pack("{sI sI}", "volumes", (json_int_t)count,
						       "provisioned", (json_int_t)bytes));
}

static void survey(struct scrape *scrape, const GPtrArray *records, lm_time_t patience)
{
	for (unsigned i = 0; i < records->len; i++) {
		const struct lm_record *record = records->pdata[i];

		if (!lm_name_is_part(record->name))
			add_device(scrape, record);
		note_thin_id(scrape, record);
	}
	for (unsigned i = 0; i < records->len; i++)
		examine(scrape, records->pdata[i]);
	for (unsigned i = 0; i < scrape->pending->len; i++) {
		const struct pending *pending = &g_array_index(scrape->pending, struct pending, i);

		take_answer(scrape, pending->device, lm_probe_finish(pending->probe, patience));
	}
	for (unsigned i = 0; i < records->len; i++)
		if (is_kind(records->pdata[i], "pool"))
			add_pool_settings(scrape, records->pdata[i]);
}

static json_t *describe(const struct scrape *scrape)
{
	json_t *bounds = json_array(), *devices = json_array(), *device;
	const char *name;

	for (unsigned i = 0; i + 1 < LM_LATENCY_BUCKETS; i++)
		json_array_append_new(bounds, json_real((double)LM_LATENCY_BOUNDS[i] / LM_SECOND));
	json_object_foreach(scrape->devices, name, device)
		json_array_append(devices, device);
	return json_pack("{ss sb si so so}", "version", LM_VERSION, "lasting",
			 lm_call_has_lasting_owner(scrape->call), "pid", getpid(), "bucket_bounds",
			 bounds, "devices", devices);
}

int lm_metrics_method(struct lm_call *call, GError **error)
{
	uint64_t seconds = lm_param_number_or(call, "timeout", LM_METRICS_DEFAULT_TIMEOUT);
	bool must_activate = lm_param_flag(call, "activate");
	g_autoptr(GPtrArray) records = NULL;
	int r = lm_params_finish(call, error);

	if (r == 0 && (seconds == 0 || seconds > LM_METRICS_MAX_TIMEOUT))
		r = lm_fail(error, EINVAL, "the timeout takes 1 to %d seconds",
			    LM_METRICS_MAX_TIMEOUT);
	if (r == 0)
		r = lm_record_list(call->catalogue, NULL, NULL, &records, error);
	if (r < 0)
		return r;

	g_autoptr(json_t) devices = json_object();
	g_autoptr(json_t) thin_ids = json_object();
	g_autoptr(GArray) pending = g_array_new(false, false, sizeof(struct pending));
	/* A lasting owner has started all that it could, and would load the rest for writing. */
	struct scrape scrape = { call, must_activate || !lm_call_has_lasting_owner(call), devices,
				 thin_ids, pending };

	survey(&scrape, records, seconds * LM_SECOND);
	return lm_call_return(call, describe(&scrape));
}
