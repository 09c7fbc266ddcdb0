#include "control/probe.h"

#include "control/active.h"
#include "control/device.h"

#define MAX_PROBERS 32

struct lm_probe {
	struct lm_control *control;
	int64_t key;
	int64_t start_microseconds;
	struct lm_question question; /* with copies of its own */
	struct lm_call call;
	json_t *answer; /* under the owner's mutex; NULL until there is one */
};

static void clear_probe(void *arg)
{
	struct lm_probe *probe = arg;

	lm_record_free((struct lm_record *)probe->question.record);
	json_decref(probe->question.details);
	json_decref(probe->answer);
}

static struct lm_mapped *reach(struct lm_call *call, const struct lm_question *question,
			       GError **error)
{
	struct lm_dev *dev = lm_active_share(call->control, question->record->id, false);
	struct lm_mapped *mapped;

	if (dev)
		return lm_mapped_from_dev(lm_call_keep(call, dev));
	if (question->activates &&
	    lm_device_activate(call, question->record->name, &mapped, error) == 0)
		return mapped;
	return NULL;
}

static json_t *answer_question(struct lm_call *call, const struct lm_question *question)
{
	g_autoptr(GError) error = NULL;
	struct lm_mapped *mapped = reach(call, question, &error);

	if (!mapped) {
		g_autofree char *reason = error ? g_utf8_make_valid(error->message, -1) : NULL;

		return json_pack("{ss ss*}", "state", "unavailable", "error", reason);
	}

	json_t *answer = json_object();
	if (question->ask)
		question->ask(call, question->record, mapped, question->details, answer);
	return answer;
}

static void run_probe(void *job, void *arg)
{
	struct lm_control *control = arg;
	struct lm_probe *probe = job;
	json_t *answer = answer_question(&probe->call, &probe->question);

	lm_call_end(&probe->call);

	g_mutex_lock(&control->mutex);
	probe->answer = answer;
	g_hash_table_remove(control->probes, &probe->key);
	g_cond_broadcast(&control->changed);
	g_mutex_unlock(&control->mutex);
	g_atomic_rc_box_release_full(probe, clear_probe);
}

struct lm_probe *lm_probe_start(struct lm_call *call, const struct lm_question *question)
{
	struct lm_control *control = call->control;
	int64_t key = question->activates ? -question->record->id : question->record->id;
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&control->mutex);
	struct lm_probe *probe = g_hash_table_lookup(control->probes, &key);

	if (probe)
		return g_atomic_rc_box_acquire(probe);

	probe = g_atomic_rc_box_new0(struct lm_probe);
	probe->control = control;
	probe->key = key;
	probe->start_microseconds = g_get_monotonic_time();
	probe->question = *question;
	probe->question.record = lm_record_copy(question->record);
	probe->question.details = json_deep_copy(question->details);
	lm_call_branch(&probe->call, call);

	g_hash_table_insert(control->probes, &probe->key, probe);
	g_thread_pool_push(control->probers, g_atomic_rc_box_acquire(probe), NULL);
	return probe;
}

json_t *lm_probe_finish(struct lm_probe *probe, lm_time_t patience)
{
	struct lm_control *control = probe->control;
	int64_t end = probe->start_microseconds + (int64_t)(patience / LM_MICROSECOND);

	g_mutex_lock(&control->mutex);
	while (!probe->answer && g_cond_wait_until(&control->changed, &control->mutex, end))
		continue;
	json_t *answer = probe->answer ? json_deep_copy(probe->answer)
				       : json_pack("{ss}", "state", "stalled");
	g_mutex_unlock(&control->mutex);

	g_atomic_rc_box_release_full(probe, clear_probe);
	return answer;
}

void lm_probes_start(struct lm_control *control)
{
	control->probes = g_hash_table_new(g_int64_hash, g_int64_equal);
	control->probers = g_thread_pool_new(run_probe, control, MAX_PROBERS, false, NULL);
}

bool lm_probes_are_waiting(struct lm_control *control)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&control->mutex);

	return g_hash_table_size(control->probes) > 0;
}

void lm_probes_stop(struct lm_control *control)
{
	g_thread_pool_free(control->probers, false, true);
	g_hash_table_unref(control->probes);
}
