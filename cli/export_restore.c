/* `lunmap export restore`: all exports at once, at boot or after targetcli has changed LIO. */
#include <string.h>

#include "cli/export.h"
#include "control/owner.h"

#define RETRY_MICROSECONDS G_USEC_PER_SEC
#define WAIT_MAX 1000000

struct restoration {
	GHashTable *applied, *available; /* the names of devices; they are not tried again */
	bool is_swept;
	unsigned removed;

	/* Of the latest round: */
	json_t *exports;
	GError *failure; /* the first */
	GError *absence; /* the first device that is unavailable, although its LUN is there */
};

static int parse_wait(struct lm_invocation *invocation, lm_time_t *duration, GError **error)
{
	const char *text = lm_json_text(invocation->params, "wait");
	if (!text)
		return 0;

	char *unit;
	uint64_t count = g_ascii_strtoull(text, &unit, 10);
	unsigned seconds = !*unit || strcmp(unit, "s") == 0 ? 1
			   : strcmp(unit, "m") == 0	    ? 60
			   : strcmp(unit, "h") == 0	    ? 3600
							    : 0;

	if (!g_ascii_isdigit(text[0]) || seconds == 0 || count > WAIT_MAX)
		return lm_cli_misuse(invocation, error, "--wait takes such as 90s, 5m or 1h");
	*duration = count * seconds * LM_SECOND;
	return 0;
}

static int list_exports(const struct lm_export_session *session, struct restoration *restoration,
			GError **error)
{
	g_autoptr(json_t) listing = NULL;
	int r = lm_client_call(session->client, "export.list", NULL, &listing, error);

	json_decref(restoration->exports);
	restoration->exports = json_incref(json_object_get(listing, "exports"));
	return r;
}

/* The definition is read under the lock, or a revoked initiator could be let in again. */
static int apply_one(struct lm_export_session *session, const char *name, GError **error)
{
	g_autoptr(json_t) definition = NULL;
	int r = lm_export_lock(session, name, error);

	if (r == 0)
		r = lm_client_call(session->client, "export.definition",
				   json_pack("{ss}", "name", name), &definition, error);
	if (r == 0) {
		r = lm_export_apply(definition, error);
	} else if (r == -ENOENT) {
		g_clear_error(error); /* it has just been deleted */
		r = 0;
	}
	lm_export_unlock_all(session);
	return r;
}

static int probe_one(struct lm_export_session *session, const char *name, GError **error)
{
	return lm_client_call(session->client, "export.probe", json_pack("{ss}", "name", name),
			      NULL, error);
}

/* One that fails holds up no other. */
static void try_each(struct lm_export_session *session, const json_t *exports, GHashTable *done,
		     int (*step)(struct lm_export_session *, const char *, GError **),
		     GError **first_failure)
{
	for (size_t i = 0; i < json_array_size(exports); i++) {
		const char *name = lm_json_text(json_array_get(exports, i), "name");
		g_autoptr(GError) failure = NULL;

		if (g_hash_table_contains(done, name))
			continue;
		if (step(session, name, &failure) == 0)
			g_hash_table_add(done, g_strdup(name));
		else if (!*first_failure)
			g_propagate_prefixed_error(first_failure, g_steal_pointer(&failure),
						   "%s: ", name);
	}
}

/* Strays go first: one may hold a port, and any may let an initiator in. */
static int list_and_sweep(struct lm_export_session *session, struct restoration *restoration,
			  GError **error)
{
	int r = restoration->is_swept ? 0 : lm_export_lock(session, NULL, error);

	if (r == 0)
		r = list_exports(session, restoration, error);
	if (r == 0 && !restoration->is_swept)
		restoration->is_swept =
			lm_export_sweep(session, restoration->exports, NULL, &restoration->removed,
					&restoration->failure) == 0;
	lm_export_unlock_all(session);
	return r;
}

static int run_round(const char *state_dir, struct restoration *restoration, GError **error)
{
	g_auto(lm_export_session_t) session = { 0 };
	int r = lm_export_session_open(&session, state_dir, error);

	if (r == 0 && !session.has_runner) {
		r = list_exports(&session, restoration, error);
		return r < 0 || json_array_size(restoration->exports) == 0
			       ? r
			       : lm_export_fail_without_runner(error);
	}
	if (r == 0)
		r = list_and_sweep(&session, restoration, error);
	if (r < 0 || json_array_size(restoration->exports) == 0)
		return r;

	r = lm_export_prepare_lio(error);
	if (r < 0)
		return r;
	try_each(&session, restoration->exports, restoration->applied, apply_one,
		 &restoration->failure);
	try_each(&session, restoration->exports, restoration->available, probe_one,
		 &restoration->absence);
	return list_exports(&session, restoration, error);
}

static void run_rounds(const char *state_dir, struct restoration *restoration, lm_time_t end)
{
	for (;;) {
		g_autoptr(GError) error = NULL;

		g_clear_error(&restoration->failure);
		g_clear_error(&restoration->absence);
		if (run_round(state_dir, restoration, &error) < 0 && !restoration->failure)
			restoration->failure = g_steal_pointer(&error);
		if ((!restoration->failure && !restoration->absence) || lm_deadline_passed(end))
			return;
		g_usleep(RETRY_MICROSECONDS);
	}
}

static int report(const struct restoration *restoration, bool has_waited, json_t **result,
		  GError **error)
{
	g_autofree char *absence =
		restoration->absence
			? g_strconcat("a LUN is not ready, and will be as soon as its device is: ",
				      restoration->absence->message, NULL)
			: NULL;

	if (restoration->exports)
		*result = json_pack("{sO si ss*}", "exports", restoration->exports, "removed",
				    restoration->removed, "note", has_waited ? NULL : absence);
	if (restoration->failure)
		return lm_fail(error, restoration->failure->code, "%s",
			       restoration->failure->message);
	return absence && has_waited ? lm_fail(error, ETIMEDOUT, "%s", absence) : 0;
}

int lm_export_restore(struct lm_invocation *invocation, json_t **result, GError **error)
{
	g_autoptr(GHashTable) applied =
		g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
	g_autoptr(GHashTable) available = g_hash_table_new_similar(applied);
	struct restoration restoration = { .applied = applied, .available = available };
	lm_time_t wait = 0;
	int r = parse_wait(invocation, &wait, error);
	if (r < 0)
		return r;

	g_autofree char *state_dir = lm_state_dir(invocation->state_dir);
	if (lm_state_has_catalogue(state_dir))
		run_rounds(state_dir, &restoration, lm_now() + wait);
	else
		restoration.exports = json_array();
	r = report(&restoration, wait > 0, result, error);
	json_decref(restoration.exports);
	g_clear_error(&restoration.failure);
	g_clear_error(&restoration.absence);
	return r;
}
