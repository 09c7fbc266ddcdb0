#include "cli/command.h"

static const struct lm_arg add_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "what to call the disk", 0 },
	{ "dev", LM_ARG_DEV, "DEV", "a file, a block device or a URL", 0 },
	{ "--size", LM_ARG_SIZE, "SIZE", "make a new sparse file of this size", 0 },
	{ "--read-only", LM_ARG_FLAG, NULL, "refuse all writes", 0 },
	{ 0 },
};

static const struct lm_arg remove_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the disk", 0 },
	{ 0 },
};

static const struct lm_column columns[] = {
	{ "NAME", "name", LM_FORMAT_PLAIN },
	{ "SIZE", "size", LM_FORMAT_SIZE },
	{ "READ-ONLY", "read_only", LM_FORMAT_PLAIN },
	{ "DEV", "dev", LM_FORMAT_PLAIN },
	{ 0 },
};

static const struct lm_command commands[] = {
	{
		.name = "add",
		.summary = "Name a file or a disk, keeping what it holds",
		.help = "The disk can then be exported, and can have snapshots and an era. From "
			"now on\n"
			"write to it only through lunmap, as @NAME.\n"
			"\n"
			"  lunmap disk add db /dev/sdb\n",
		.args = add_args,
		.method = "disk.add",
	},
	{
		.name = "list",
		.alias = "ls",
		.summary = "List the disks",
		.method = "disk.list",
		.rows = "disks",
		.columns = columns,
	},
	{
		.name = "remove",
		.summary = "Forget a disk, leaving its data",
		.help = "It must not be exported, nor have snapshots.\n",
		.args = remove_args,
		.method = "disk.remove",
	},
	{ 0 },
};

const struct lm_command_group lm_disk_commands = {
	.name = "disk",
	.summary = "Plain files and disks as named devices",
	.commands = commands,
};
