#include <inttypes.h>
#include <stdio.h>

#include "cli/check.h"
#include "control/catalogue.h"

/* The number alone, for a script to keep. */
static void print_era(const json_t *result)
{
	printf("%" PRIu64 "\n", lm_json_number(result, "era"));
}

static const struct lm_arg enable_args[] = {
	{ "device", LM_ARG_NAME, "DEVICE", "the device to track", 0 },
	{ "--block-size", LM_ARG_SIZE, "SIZE", "the unit of change, a multiple of 4K (64K)", 0 },
	{ "--metadata", LM_ARG_DEV, "DEV", "a blank device; by default, a new file", 0 },
	{ "--force", LM_ARG_FLAG, NULL, "overwrite what the metadata device holds", 0 },
	{ 0 },
};

static const struct lm_arg device_args[] = {
	{ "device", LM_ARG_NAME, "DEVICE", "a tracked device", 0 },
	{ 0 },
};

static const struct lm_arg changed_args[] = {
	{ "device", LM_ARG_NAME, "DEVICE", "a tracked device", 0 },
	{ "--since", LM_ARG_NUMBER, "ERA", "the first era to include", LM_ARG_REQUIRED },
	{ 0 },
};

static const struct lm_command commands[] = {
	{
		.name = "enable",
		.summary = "Start tracking which blocks of a device change",
		.help = "The device may be in use, and keeps its name and identity. Prints the\n"
			"first era.\n",
		.args = enable_args,
		.method = "era.enable",
		.print = print_era,
	},
	{
		.name = "checkpoint",
		.summary = "Start a new era, and print its number",
		.help = "Take one before each backup, and give its number to the next backup:\n"
			"\n"
			"  era=$(lunmap era checkpoint db)\n"
			"  lunmap copy @db db.img\n"
			"  next=$(lunmap era checkpoint db)\n"
			"  lunmap copy @db db.img --changed-since $era\n",
		.args = device_args,
		.method = "era.checkpoint",
		.print = print_era,
	},
	{
		.name = "changed",
		.summary = "List the ranges changed in an era or after it",
		.help = "Prints OFFSET LENGTH in bytes, ascending and merged. Writes, zeroing,\n"
			"discards and rollbacks all count. After a crash the list may be too\n"
			"long, never too short.\n",
		.args = changed_args,
		.method = "era.changed",
		.print = lm_print_ranges,
	},
	{
		.name = "check",
		.summary = "Check a device's era metadata, while it is in use",
		.help = "Changes nothing. Damage gives exit status 1.\n",
		.args = device_args,
		.method = "era.check",
		.run = lm_run_check,
		.print = lm_print_check,
	},
	{
		.name = "disable",
		.summary = "Stop tracking a device, and forget its eras",
		.help = "The data stays, and the device may be in use. If tracking is enabled\n"
			"again its eras start at 1, and the next backup must be a full one.\n",
		.args = device_args,
		.method = "era.disable",
	},
	{ 0 },
};

const struct lm_command_group lm_era_commands = {
	.name = "era",
	.summary = "Track changed blocks, for incremental backup",
	.commands = commands,
};
