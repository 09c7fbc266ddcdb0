#include "cli/check.h"

static const struct lm_arg create_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "what to call the snapshot", 0 },
	{ "--origin", LM_ARG_TEXT, "@DEVICE", "the device to take it of", LM_ARG_REQUIRED },
	{ "--store", LM_ARG_DEV, "DEV", "where the differences go; a new path becomes a file",
	  LM_ARG_REQUIRED },
	{ "--size", LM_ARG_SIZE, "SIZE", "of the store's file (default: a tenth of the origin)",
	  0 },
	{ "--max-size", LM_ARG_SIZE, "SIZE",
	  "how far it grows by itself (default: as needed; 0: never)", 0 },
	{ "--chunk-size", LM_ARG_SIZE, "SIZE", "the unit of copying, a power of two (default: 16K)",
	  0 },
	{ "--read-only", LM_ARG_FLAG, NULL, "refuse writes to the snapshot", 0 },
	{ "--force", LM_ARG_FLAG, NULL, "overwrite whatever the store holds", 0 },
	{ 0 },
};

static const struct lm_arg list_args[] = {
	{ "origin", LM_ARG_NAME, "ORIGIN", "only the snapshots of this device", LM_ARG_OPTIONAL },
	{ 0 },
};

static const struct lm_arg grow_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the snapshot", 0 },
	{ "--size", LM_ARG_SIZE, "SIZE", "the new size of the store's file", 0 },
	{ "--max-size", LM_ARG_SIZE, "SIZE", "how far it grows by itself; 0 for not at all", 0 },
	{ 0 },
};

static const struct lm_arg merge_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the snapshot", 0 },
	{ "--no-wait", LM_ARG_FLAG, NULL, "return as soon as the origin shows the snapshot", 0 },
	{ 0 },
};

static const struct lm_arg check_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the snapshot", 0 },
	{ 0 },
};

static const struct lm_arg delete_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the snapshot", 0 },
	{ "--force", LM_ARG_FLAG, NULL, "give up its merge, leaving the origin a mixture", 0 },
	{ 0 },
};

static const struct lm_column columns[] = {
	{ "NAME", "name", LM_FORMAT_PLAIN },	    { "ORIGIN", "origin", LM_FORMAT_PARENT },
	{ "STATE", "state", LM_FORMAT_PLAIN },	    { "SIZE", "size", LM_FORMAT_SIZE },
	{ "USED", "used", LM_FORMAT_SIZE },	    { "STORE-SIZE", "store_size", LM_FORMAT_SIZE },
	{ "MAX-SIZE", "max_size", LM_FORMAT_SIZE }, { "FULL", "used_percent", LM_FORMAT_PERCENT },
	{ "STORE", "store", LM_FORMAT_PLAIN },	    { 0 },
};

static const struct lm_command commands[] = {
	{
		.name = "create",
		.summary = "Take a snapshot of a device, which may be in use",
		.help = "From now on, a write to the origin first copies the old data to the "
			"store. A\n"
			"store that fills up and cannot grow costs the snapshot, never the "
			"origin.\n"
			"For a thin volume, `lunmap volume snapshot` is cheaper.\n"
			"\n"
			"  lunmap snapshot create before --origin @db --store /srv/before.cow\n",
		.args = create_args,
		.method = "snapshot.create",
	},
	{
		.name = "list",
		.alias = "ls",
		.summary = "List snapshots, and how full their stores are",
		.args = list_args,
		.method = "snapshot.list",
		.rows = "snapshots",
		.columns = columns,
	},
	{
		.name = "grow",
		.summary = "Give a snapshot's store more room",
		.help = "With no option it takes up a store that has been enlarged by other means. "
			"A\n"
			"snapshot in the state overflow then takes writes again.\n"
			"\n"
			"  lunmap snapshot grow before --max-size 50G\n",
		.args = grow_args,
		.method = "snapshot.grow",
		.columns = columns,
	},
	{
		.name = "merge",
		.summary = "Roll the origin back to a snapshot, which is used up",
		.help = "The origin shows the snapshot's content at once and stays usable, so "
			"unmount\n"
			"any file system on it first. Its other snapshots keep their content. A "
			"merge\n"
			"that is interrupted goes on by itself; run this again to wait for it.\n",
		.args = merge_args,
		.method = "snapshot.merge",
	},
	{
		.name = "check",
		.summary = "Check a snapshot's store, while it is in use",
		.help = "Changes nothing. Damage gives exit status 1.\n",
		.args = check_args,
		.method = "snapshot.check",
		.run = lm_run_check,
		.print = lm_print_check,
	},
	{
		.name = "delete",
		.summary = "Delete a snapshot, even one whose store is missing",
		.help = "A file that was made for it is deleted too. Any other store is left "
			"blank.\n",
		.args = delete_args,
		.method = "snapshot.delete",
	},
	{ 0 },
};

const struct lm_command_group lm_snapshot_commands = {
	.name = "snapshot",
	.summary = "Classic snapshots of any device, each with a store of its own",
	.commands = commands,
};
