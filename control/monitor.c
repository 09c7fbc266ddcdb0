/* Events as others get them: from the catalogue, and through the system's log. */
#include "control/monitor.h"

#include <sys/socket.h>
#include <sys/un.h>
#include <syslog.h>
#include <unistd.h>

#include "control/owner.h"

#define MAX_WAIT_SECONDS 3600
#define WAIT_PERIOD (200 * LM_MILLISECOND)
/* So few fit into the socket's buffer: a follower that has stopped reading holds no thread. */
#define EVENTS_PER_BATCH 100

struct query {
	const char *name; /* NULL for all devices */
	bool continues;
	int64_t after;
	int64_t last;
	lm_time_t patience;
	json_t *result;
};

static void read_query(struct lm_call *call, struct query *query)
{
	*query = (struct query){
		.name = lm_param_text_or(call, "name", NULL),
		.continues = lm_param_is_given(call, "after"),
		.after = (int64_t)lm_param_number_or(call, "after", 0),
		.last = (int64_t)lm_param_number_or(call, "last", INT64_MAX),
	};

	uint64_t seconds = lm_param_number_or(call, "wait", 0);
	query->patience = MIN(seconds, MAX_WAIT_SECONDS) * LM_SECOND;
}

/* A pool's name stands for its volumes too. */
#define SELECT_EVENTS                                          \
	"SELECT * FROM events WHERE id > ?1 AND id <= ?2 AND " \
	"(?3 IS NULL OR device = ?3 OR (device > ?3 || '/' AND device < ?3 || '/~')) "

static int run_query(struct lm_catalogue *catalogue, void *arg, GError **error)
{
	struct query *query = arg;
	g_autoptr(json_t) ends = NULL;
	json_t *rows;
	int r = lm_sql_row(catalogue, &ends, error,
			   "SELECT (SELECT min(id) FROM events) AS first, "
			   "(SELECT max(id) FROM events) AS newest",
			   "");
	int64_t first = (int64_t)lm_json_number(ends, "first");
	int64_t newest = (int64_t)lm_json_number(ends, "newest");
	/* A position past the end is one in a catalogue that has been replaced since. */
	int64_t after = query->after > newest ? 0 : query->after;

	if (r == 0 && query->continues)
		r = lm_sql(catalogue, &rows, error, SELECT_EVENTS "ORDER BY id LIMIT ?4", "IIsi",
			   after, newest, query->name, EVENTS_PER_BATCH);
	else if (r == 0)
		r = lm_sql(catalogue, &rows, error,
			   "SELECT * FROM (" SELECT_EVENTS "ORDER BY id DESC LIMIT ?4) ORDER BY id",
			   "IIsI", after, newest, query->name, query->last);
	if (r < 0)
		return r;

	if (query->continues && json_array_size(rows) == EVENTS_PER_BATCH)
		newest = (int64_t)lm_json_number(json_array_get(rows, EVENTS_PER_BATCH - 1), "id");
	json_decref(query->result);
	query->result =
		json_pack("{so sI sI}", "events", rows, "position", (json_int_t)newest, "missed",
			  (json_int_t)(query->continues && first > after ? first - after - 1 : 0));
	return 0;
}

static bool has_news(const struct query *query)
{
	return json_array_size(json_object_get(query->result, "events")) > 0;
}

/* Only a lasting owner waits: a command could not end meanwhile. */
static int events_method(struct lm_call *call, GError **error)
{
	bool is_lasting = lm_call_has_lasting_owner(call);
	lm_time_t start = lm_now();
	struct query query;

	read_query(call, &query);
	int r = lm_params_finish(call, error);
	if (r == 0)
		r = run_query(call->catalogue, &query, error);
	while (r == 0 && is_lasting && !has_news(&query) && lm_now() - start < query.patience) {
		r = lm_call_pause(call, WAIT_PERIOD, error);
		if (r == 0)
			r = run_query(call->catalogue, &query, error);
	}
	json_object_set_new(query.result, "lasting", json_boolean(is_lasting));
	lm_call_return(call, query.result);
	return r;
}

int lm_events_read_unowned(const char *state_dir, json_t *params, json_t **result, GError **error)
{
	struct query query = {
		.name = lm_json_text(params, "name"),
		.continues = json_object_get(params, "after") != NULL,
		.after = (int64_t)lm_json_number(params, "after"),
		.last = json_object_get(params, "last") ? (int64_t)lm_json_number(params, "last")
							: INT64_MAX,
	};
	int r = lm_state_peek(state_dir, run_query, &query, error);

	*result = query.result;
	return r;
}

/*
 * Not syslog(3), which waits for a stalled log daemon and would so hold up a pool's growth. It
 * also has one name for the whole process, which is tcmu-runner's or nbdkit's to choose.
 */
void lm_system_log(int priority, const char *device, const char *text)
{
	const char *path = g_getenv("LUNMAP_SYSLOG") ?: _PATH_LOG;
	struct sockaddr_un address = { .sun_family = AF_UNIX };

	if (!*path ||
	    g_strlcpy(address.sun_path, path, sizeof(address.sun_path)) >= sizeof(address.sun_path))
		return;

	g_autofree char *line = g_strdup_printf("<%d>lunmap[%d]: %s: %s", LOG_DAEMON | priority,
						getpid(), device, text);
	int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
	if (fd < 0)
		return;

	/* With no log daemon, or one that lags, the event is still in the catalogue. */
	(void)sendto(fd, line, strlen(line), MSG_NOSIGNAL, (struct sockaddr *)&address,
		     sizeof(address));
	close(fd);
}

static const struct lm_method methods[] = {
	{ "events", events_method, LM_METHOD_LOOKS },
	{ "metrics", lm_metrics_method, LM_METHOD_LOOKS },
	{ 0 },
};

const struct lm_feature lm_monitor_feature = { .name = "monitor", .methods = methods };
