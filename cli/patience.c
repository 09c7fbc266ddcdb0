#include "cli/patience.h"

#include "control/monitor.h"

/* What the owner gets beyond its devices' time, to be reached and to answer. */
#define OWNER_SECONDS 4

struct errand {
	void (*fn)(void *arg);
	void *arg;
	GMutex mutex;
	GCond ended;
	bool has_ended;
};

static void *run_errand(void *arg)
{
	struct errand *errand = arg;

	errand->fn(errand->arg);

	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&errand->mutex);
	errand->has_ended = true;
	g_cond_signal(&errand->ended);
	return NULL;
}

static bool await_errand(struct errand *errand, int64_t end)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&errand->mutex);

	while (!errand->has_ended && g_cond_wait_until(&errand->ended, &errand->mutex, end))
		continue;
	return errand->has_ended;
}

bool lm_run_within(unsigned seconds, void (*fn)(void *arg), void *arg)
{
	struct errand *errand =
		g_memdup2(&(struct errand){ .fn = fn, .arg = arg }, sizeof(*errand));

	g_mutex_init(&errand->mutex);
	g_cond_init(&errand->ended);

	GThread *thread = g_thread_new("lunmap-errand", run_errand, errand);
	if (!await_errand(errand, g_get_monotonic_time() + seconds * G_TIME_SPAN_SECOND)) {
		g_thread_unref(thread);
		return false;
	}
	g_thread_join(thread);
	g_cond_clear(&errand->ended);
	g_mutex_clear(&errand->mutex);
	g_free(errand);
	return true;
}

struct scrape {
	char *state_dir;
	json_t *params;

	struct lm_client *client;
	json_t *result;
	GError *error;
	int r;
};

static void run_scrape(void *arg)
{
	struct scrape *scrape = arg;

	scrape->r = lm_client_open(scrape->state_dir, 0, &scrape->client, &scrape->error);
	if (scrape->r == 0)
		scrape->r = lm_client_call(scrape->client, "metrics", json_incref(scrape->params),
					   &scrape->result, &scrape->error);
}

int lm_cli_scrape(struct lm_invocation *invocation, unsigned seconds, bool activates,
		  json_t **result, GError **error)
{
	struct scrape *scrape = g_new0(struct scrape, 1);
	g_autofree char *state_dir = lm_state_dir(invocation->state_dir);

	scrape->state_dir = g_strdup(state_dir);
	scrape->params = json_pack("{si sb}", "timeout", seconds, "activate", activates);
	if (!lm_run_within(seconds + OWNER_SECONDS, run_scrape, scrape))
		return lm_fail(
			error, ETIMEDOUT,
			"the process that owns %s does not answer: find it with 'fuser %s/lock'",
			state_dir, state_dir);

	int r = scrape->r;

	invocation->client = scrape->client;
	*result = scrape->result;
	if (scrape->error)
		g_propagate_error(error, scrape->error);
	json_decref(scrape->params);
	g_free(scrape->state_dir);
	g_free(scrape);
	return r;
}

int lm_cli_timeout(struct lm_invocation *invocation, unsigned *seconds, GError **error)
{
	uint64_t given = json_object_get(invocation->params, "timeout")
				 ? lm_json_number(invocation->params, "timeout")
				 : LM_METRICS_DEFAULT_TIMEOUT;

	*seconds = (unsigned)given;
	if (given == 0 || given > LM_METRICS_MAX_TIMEOUT)
		return lm_cli_misuse(invocation, error, "--timeout takes 1 to %d",
				     LM_METRICS_MAX_TIMEOUT);
	return 0;
}
