#include <inttypes.h>

#include "cli/check.h"
#include "control/catalogue.h"

static json_t *duration_text(uint64_t seconds)
{
	if (seconds >= 3600)
		return json_sprintf("%" PRIu64 "h%02" PRIu64 "m", seconds / 3600,
				    seconds / 60 % 60);
	if (seconds >= 60)
		return json_sprintf("%" PRIu64 "m%02" PRIu64 "s", seconds / 60, seconds % 60);
	return json_sprintf("%" PRIu64 "s", seconds);
}

static void word_for_people(json_t *clone)
{
	const char *reason = lm_json_text(clone, "reason");

	if (json_is_integer(json_object_get(clone, "seconds_left")))
		json_object_set_new(clone, "seconds_left",
				    duration_text(lm_json_number(clone, "seconds_left")));
	if (reason)
		json_object_set_new(clone, "state",
				    json_sprintf("%s: %s", lm_json_text(clone, "state"), reason));
}

static int list(struct lm_invocation *invocation, json_t **result, GError **error)
{
	int r = lm_cli_call(invocation, "clone.list", json_incref(invocation->params), result,
			    error);

	if (r < 0 || invocation->wants_json)
		return r;

	json_t *clones = json_object_get(*result, "clones");

	for (size_t i = 0; i < json_array_size(clones); i++)
		word_for_people(json_array_get(clones, i));
	return 0;
}

static const struct lm_column columns[] = {
	{ "NAME", "name", LM_FORMAT_PLAIN },	    { "SIZE", "size", LM_FORMAT_SIZE },
	{ "COPIED", "percent", LM_FORMAT_PERCENT }, { "SPEED/S", "speed", LM_FORMAT_SIZE },
	{ "LIMIT/S", "rate", LM_FORMAT_SIZE },	    { "LEFT", "seconds_left", LM_FORMAT_PLAIN },
	{ "SOURCE", "source", LM_FORMAT_PLAIN },    { "DEST", "dest", LM_FORMAT_PLAIN },
	{ "STATE", "state", LM_FORMAT_PLAIN },	    { 0 },
};

#define RATE_HELP "the most to copy a second; 0 for no limit"

static const struct lm_arg create_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the new device", 0 },
	{ "--source", LM_ARG_DEV, "DEV", "what to copy; it is only read", LM_ARG_REQUIRED },
	{ "--dest", LM_ARG_DEV, "DEV", "where to; a new path becomes a sparse file",
	  LM_ARG_REQUIRED },
	{ "--region-size", LM_ARG_SIZE, "SIZE", "the unit of copying, a power of two (64K)", 0 },
	{ "--metadata", LM_ARG_DEV, "DEV", "a blank device; by default, a new file", 0 },
	{ "--rate", LM_ARG_SIZE, "SIZE", RATE_HELP, 0 },
	{ "--hydrate-on-read", LM_ARG_FLAG, NULL, "keep what is read from the source", 0 },
	{ "--paused", LM_ARG_FLAG, NULL, "do not copy in the background until 'clone resume'", 0 },
	{ "--force", LM_ARG_FLAG, NULL, "overwrite what --dest and --metadata hold", 0 },
	{ 0 },
};

static const struct lm_arg set_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "a clone", 0 },
	{ "--rate", LM_ARG_SIZE, "SIZE", RATE_HELP, 0 },
	{ "--hydrate-on-read", LM_ARG_SWITCH, "on|off", "keep what is read from the source", 0 },
	{ 0 },
};

static const struct lm_arg name_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "a clone", 0 },
	{ 0 },
};

static const struct lm_command commands[] = {
	{
		.name = "create",
		.summary = "Make a writable copy of a disk that can be used at once",
		.help = "The source is copied in the background, and must not change until that\n"
			"is done. The device then becomes a plain map of its destination, with no\n"
			"interruption.\n"
			"\n"
			"  lunmap clone create vm2 --source nbd://old-host/vm2 --dest @tank/vm2\n",
		.args = create_args,
		.method = "clone.create",
	},
	{
		.name = "list",
		.summary = "List clones, with their progress and time left",
		.method = "clone.list",
		.run = list,
		.rows = "clones",
		.columns = columns,
	},
	{
		.name = "set",
		.summary = "Change how a clone copies",
		.args = set_args,
		.method = "clone.set",
	},
	{
		.name = "pause",
		.summary = "Stop copying in the background",
		.help = "The device stays in use, and writes still copy the regions that they\n"
			"touch.\n",
		.args = name_args,
		.method = "clone.pause",
	},
	{
		.name = "resume",
		.summary = "Copy in the background again, also after errors",
		.args = name_args,
		.method = "clone.resume",
	},
	{
		.name = "wait",
		.summary = "Wait until a clone no longer needs its source",
		.help = "Does the copying itself where no daemon runs. Fails if the clone is\n"
			"paused, or if errors pause it meanwhile.\n",
		.args = name_args,
		.method = "clone.wait",
	},
	{
		.name = "check",
		.summary = "Check a clone's metadata, while it is in use",
		.help = "Changes nothing. Damage gives exit status 1.\n",
		.args = name_args,
		.method = "clone.check",
		.run = lm_run_check,
		.print = lm_print_check,
	},
	{
		.name = "delete",
		.summary = "Forget a clone, keeping its source and its destination",
		.help = "Unless the clone is done, its destination is not usable alone, so what\n"
			"was written to the clone is lost.\n",
		.args = name_args,
		.method = "clone.delete",
	},
	{ 0 },
};

const struct lm_command_group lm_clone_commands = {
	.name = "clone",
	.summary = "Copy a disk while it is already in use",
	.commands = commands,
};
