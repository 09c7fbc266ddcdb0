/*
 * Work that the owner does unasked. One thread logs and counts events in order. Reactions run on
 * others, so that one which waits for a dead disk delays no other.
 */
#include <string.h>
#include <syslog.h>

#include "control/device.h"
#include "control/monitor.h"
#include "control/owner.h"
#include "io/remote.h"

#define EVENTS_KEPT 10000
#define MAX_STARTERS 16

struct event {
	int64_t device;
	enum lm_event kind;
	char text[];
};

static const struct {
	const char *name;
	int priority;
} KINDS[] = {
	[LM_EVENT_NOTICE] = { "notice", LOG_NOTICE },
	[LM_EVENT_DATA_LOW] = { "data_low", LOG_WARNING },
	[LM_EVENT_METADATA_LOW] = { "metadata_low", LOG_WARNING },
	[LM_EVENT_MODE] = { "mode", LOG_WARNING },
	[LM_EVENT_DEVICE_FAILED] = { "device_failed", LOG_ERR },
	[LM_EVENT_DONE] = { "done", LOG_INFO },
};

static void queue_job(struct lm_control *control, GThreadPool *threads, void *job)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&control->mutex);

	control->queued_jobs++;
	g_thread_pool_push(threads, job, NULL);
}

static void end_job(struct lm_control *control, void *job)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&control->mutex);

	g_free(job);
	control->queued_jobs--;
	g_cond_broadcast(&control->changed);
}

void lm_events_raise(struct lm_control *control, int64_t id, enum lm_event kind, const char *text)
{
	if (control->is_looking)
		return;

	g_autofree char *public_text = lm_remote_redact(text);
	g_autofree char *valid_text = g_utf8_make_valid(public_text, -1);
	size_t size = strlen(valid_text) + 1;
	struct event *event = g_malloc(sizeof(*event) + size);

	event->device = id;
	event->kind = kind;
	memcpy(event->text, valid_text, size);
	queue_job(control, control->event_logger, event);
}

void lm_call_notice(struct lm_call *call, const struct lm_record *device, const char *text)
{
	lm_events_raise(call->control, device->id, LM_EVENT_NOTICE, text);
}

static int store_event(struct lm_catalogue *catalogue, const struct event *event, GError **error)
{
	g_autoptr(json_t) device = NULL;

	lm_catalogue_begin(catalogue);
	int r = lm_sql_row(catalogue, &device, error,
			   "UPDATE devices SET events = events + ? WHERE id = ? RETURNING name",
			   "iI", event->kind != LM_EVENT_NOTICE, event->device);
	if (device)
		r = lm_sql(catalogue, NULL, error,
			   "INSERT INTO events (device, kind, text) VALUES (?, ?, ?)", "sss",
			   lm_json_text(device, "name"), KINDS[event->kind].name, event->text);
	if (r == 0)
		r = lm_sql(catalogue, NULL, error,
			   "DELETE FROM events WHERE id <= (SELECT max(id) FROM events) - ?", "i",
			   EVENTS_KEPT);
	r = lm_catalogue_end(catalogue, r, error);

	const char *name = device ? lm_json_text(device, "name") : "a device";
	g_message("%s: %s", name, event->text);
	lm_system_log(KINDS[event->kind].priority, name, event->text);
	return r;
}

static void log_event(void *job, void *arg)
{
	struct lm_control *control = arg;
	g_autoptr(GError) error = NULL;

	if (store_event(control->catalogue, job, &error) < 0)
		lm_log_failure("storing an event", &error);

	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&control->mutex);
	control->logged_events++;
	g_cond_broadcast(&control->changed);
	g_thread_pool_push(control->reactors, job, NULL);
}

/* A device can raise events while it is still being made. Its maker holds the name until then. */
static int find_when_complete(struct lm_call *call, int64_t id, struct lm_record **device)
{
	g_autoptr(json_t) row = NULL;
	int r = lm_sql_row(call->catalogue, &row, NULL,
			   "SELECT name FROM devices WHERE id = ? AND NOT complete", "I", id);

	if (row)
		r = lm_call_lock(call, lm_json_text(row, "name"), NULL);
	lm_call_unlock_all(call);
	return r < 0 ? r : lm_record_find_id(call->catalogue, id, device, NULL);
}

/* The notice is reacted to as well. If that fails too, another would start an endless chain. */
static void tell_failure(struct lm_call *call, const struct lm_record *device, enum lm_event cause,
			 GError **error)
{
	if (*error && cause != LM_EVENT_NOTICE)
		lm_call_notice(call, device, (*error)->message);
	else
		lm_log_failure(device->name, error);
}

static void react(void *job, void *arg)
{
	const struct event *event = job;
	g_autoptr(lm_record_t) device = NULL;
	struct lm_call call;

	lm_call_begin(&call, arg, LM_METHOD_LOOKS, NULL);
	int r = find_when_complete(&call, event->device, &device);
	for (const struct lm_feature *const *feature = lm_features; r == 0 && *feature; feature++) {
		g_autoptr(GError) error = NULL;

		if ((*feature)->react && (*feature)->react(&call, device, event->kind, &error) < 0)
			tell_failure(&call, device, event->kind, &error);
		lm_call_unlock_all(&call);
	}
	lm_call_end(&call);
	end_job(arg, job);
}

static void start_device(void *name, void *arg)
{
	struct lm_control *control = arg;
	g_autoptr(lm_record_t) device = NULL;
	g_autoptr(GError) error = NULL;
	struct lm_mapped *mapped;
	struct lm_call call;

	lm_call_begin(&call, control, LM_METHOD_LOOKS, NULL);
	if (!control->is_stopping &&
	    lm_record_find(call.catalogue, name, NULL, &device, NULL) == 0 &&
	    lm_device_activate(&call, name, &mapped, &error) < 0 && error)
		lm_call_notice(&call, device, error->message);
	lm_call_end(&call);
	end_job(control, name);
}

void lm_events_start_devices(struct lm_control *control)
{
	g_autoptr(GError) error = NULL;
	g_autoptr(json_t) rows = NULL;

	/* A plain volume has no work of its own, and there may be thousands. */
	if (lm_sql(control->catalogue, &rows, &error,
		   "SELECT name FROM devices WHERE complete AND kind <> 'part' "
		   "AND (kind <> 'volume' OR layer IS NOT NULL)",
		   "") < 0)
		lm_log_failure("starting devices", &error);

	for (size_t i = 0; i < json_array_size(rows); i++)
		queue_job(control, control->starters,
			  g_strdup(lm_json_text(json_array_get(rows, i), "name")));
}

void lm_events_start(struct lm_control *control)
{
	control->event_logger = g_thread_pool_new(log_event, control, 1, false, NULL);
	control->reactors = g_thread_pool_new(react, control, -1, false, NULL);
	control->starters = g_thread_pool_new(start_device, control, MAX_STARTERS, false, NULL);
}

void lm_events_drain(struct lm_control *control)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&control->mutex);

	while (control->queued_jobs > 0)
		g_cond_wait(&control->changed, &control->mutex);
}

void lm_events_stop(struct lm_control *control)
{
	g_thread_pool_free(control->starters, false, true);
	g_thread_pool_free(control->event_logger, false, true);
	g_thread_pool_free(control->reactors, false, true);
}
