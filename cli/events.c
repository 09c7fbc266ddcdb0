/*
 * `lunmap events`. A follower asks for what came after the last event that it has printed, so the
 * owner keeps nothing for it, and it can go on with the next owner.
 */
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "cli/table.h"
#include "control/monitor.h"

#define FIRST_EVENTS 10
#define WAIT_SECONDS 1
#define UNOWNED_PAUSE_MILLISECONDS 500

struct follower {
	char *state_dir;
	json_t *params;
	struct lm_client *client; /* only of a lasting owner, between calls */
	bool wants_json;
};

static void print_event(const json_t *event)
{
	g_autofree char *text = lm_printable(lm_json_text(event, "text"));

	printf("%s %s %s: %s\n", lm_json_text(event, "time"), lm_json_text(event, "device"),
	       lm_json_text(event, "kind"), text);
}

static void print_json_line(const json_t *event)
{
	json_dumpf(event, stdout, 0);
	putchar('\n');
}

static void print_each(const json_t *result, void (*print)(const json_t *event))
{
	const json_t *events = json_object_get(result, "events");

	for (size_t i = 0; i < json_array_size(events); i++)
		print(json_array_get(events, i));
}

static void print_events(const json_t *result)
{
	print_each(result, print_event);
}

/* Ctrl-Z must not catch it with the lock, or with a command waiting for it to leave. */
static void defer_suspension(int how)
{
	sigset_t signals;

	sigemptyset(&signals);
	sigaddset(&signals, SIGTSTP);
	pthread_sigmask(how, &signals, NULL);
}

static int fetch_from_owner(struct follower *follower, json_t **result, GError **error)
{
	int r = lm_client_call(follower->client, "events", json_copy(follower->params), result,
			       error);

	if (r < 0 || !lm_json_flag(*result, "lasting")) {
		int closed = lm_client_close(g_steal_pointer(&follower->client), NULL);

		r = r < 0 ? r : closed;
	}
	return r;
}

/* Never becomes the owner: others would join it, and it could then not leave before them. */
static int fetch_anew(struct follower *follower, json_t **result, GError **error)
{
	int r = lm_client_open(follower->state_dir, LM_CLIENT_JOIN, &follower->client, error);

	if (r == -EAGAIN)
		return lm_events_read_unowned(follower->state_dir, follower->params, result, error);
	return r < 0 ? r : fetch_from_owner(follower, result, error);
}

/* Leaves *result NULL while the directory changes hands. */
static int fetch(struct follower *follower, json_t **result, GError **error)
{
	g_autoptr(GError) failure = NULL;
	int r;

	if (follower->client) {
		r = fetch_from_owner(follower, result, &failure);
	} else {
		defer_suspension(SIG_BLOCK);
		r = fetch_anew(follower, result, &failure);
		defer_suspension(SIG_UNBLOCK);
	}
	if (r == 0 || r == -EWOULDBLOCK || r == -ECONNRESET || r == -ECANCELED)
		return 0;
	g_propagate_error(error, g_steal_pointer(&failure));
	return r;
}

static void take_events(struct follower *follower, const json_t *result)
{
	if (lm_json_number(result, "missed") > 0)
		fprintf(stderr, "lunmap: %" PRIu64 " events were dropped before they were read\n",
			lm_json_number(result, "missed"));
	print_each(result, follower->wants_json ? print_json_line : print_event);
	json_object_set(follower->params, "after", json_object_get(result, "position"));
	json_object_set_new(follower->params, "wait", json_integer(WAIT_SECONDS));
}

/* Returns false once the output has failed or its reader has gone. */
static bool flush_and_pause(int milliseconds)
{
	struct pollfd output = { .fd = STDOUT_FILENO };

	return fflush(stdout) == 0 && !ferror(stdout) && poll(&output, 1, milliseconds) <= 0;
}

static int follow(struct follower *follower, GError **error)
{
	for (;;) {
		g_autoptr(json_t) result = NULL;
		int r = fetch(follower, &result, error);
		if (r < 0)
			return r;

		if (result)
			take_events(follower, result);

		bool has_more = json_array_size(json_object_get(result, "events")) > 0;
		if (!flush_and_pause(follower->client || has_more ? 0 : UNOWNED_PAUSE_MILLISECONDS))
			return !ferror(stdout) || errno == EPIPE
				       ? 0
				       : lm_fail_errno(error, -errno, "cannot write the output");
	}
}

static int run_events(struct lm_invocation *invocation, json_t **result, GError **error)
{
	json_t *params = invocation->params;
	bool follows = lm_json_flag(params, "follow");

	json_object_del(params, "follow");
	if (!follows)
		return lm_cli_call(invocation, "events", json_incref(params), result, error);
	if (!json_object_get(params, "last"))
		json_object_set_new(params, "last", json_integer(FIRST_EVENTS));

	g_autofree char *state_dir = lm_state_dir(invocation->state_dir);
	struct follower follower = { state_dir, params, NULL, invocation->wants_json };
	int r = follow(&follower, error);

	clearerr(stdout);
	invocation->client = follower.client;
	return r;
}

static const struct lm_arg args[] = {
	{ "name", LM_ARG_NAME, "DEVICE", "only this device's, or this pool's and its volumes'",
	  LM_ARG_OPTIONAL },
	{ "--follow", LM_ARG_FLAG, NULL, "go on printing events as they come", 0 },
	{ "--last", LM_ARG_NUMBER, "N", "start with the last N; else all, or 10 with --follow", 0 },
	{ 0 },
};

static const struct lm_command command[] = {
	{
		.summary = "Print what has happened to the devices",
		.help = "The last 10,000 events are kept, and each also goes to the system's log.\n"
			"A follower carries on through restarts of the daemon. With --json, it\n"
			"prints one object to a line.\n\n"
			"  lunmap events --follow\n"
			"  lunmap --json events tank --follow --last 0\n",
		.args = args,
		.method = "events",
		.run = run_events,
		.print = print_events,
	},
	{ 0 },
};

const struct lm_command_group lm_events_commands = {
	.name = "events",
	.summary = "Print what has happened to the devices",
	.commands = command,
};
