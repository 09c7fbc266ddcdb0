#include <inttypes.h>
#include <stdio.h>

#include "cli/command.h"
#include "control/names.h"

static int run_check(struct lm_invocation *invocation, json_t **result, GError **error)
{
	int r = lm_cli_call(invocation, "pool.check", json_incref(invocation->params), result,
			    error);

	if (r < 0 || lm_json_number(*result, "errors") == 0)
		return r;
	return lm_fail(error, EBADMSG,
		       "the pool '%s' is damaged: copy what can be read, then repair a copy of its "
		       "metadata with thin_repair",
		       lm_json_text(*result, "name"));
}

static void print_damage(const json_t *damage)
{
	if (lm_json_text(damage, "volume"))
		printf("%s", lm_json_text(damage, "volume"));
	else
		printf("thin device %" PRIu64, lm_json_number(damage, "thin_id"));

	uint64_t offset = lm_json_number(damage, "offset"),
		 length = lm_json_number(damage, "length");
	if (length > 0)
		printf(": %" PRIu64 " bytes at %" PRIu64 " cannot be read\n", length, offset);
	else
		printf(": nothing from byte %" PRIu64 " on can be read\n", offset);
}

static void print_check(const json_t *result)
{
	const json_t *findings = json_object_get(result, "findings");
	const json_t *damage = json_object_get(result, "damage");

	for (size_t i = 0; i < json_array_size(findings); i++)
		puts(json_string_value(json_array_get(findings, i)));
	for (size_t i = 0; i < json_array_size(damage); i++)
		print_damage(json_array_get(damage, i));

	if (json_array_size(findings) == 0)
		printf("%s: clean\n", lm_json_text(result, "name"));
	else
		printf("%s: %" PRIu64 " errors, %" PRIu64 " leaks, %" PRIu64 " warnings\n",
		       lm_json_text(result, "name"), lm_json_number(result, "errors"),
		       lm_json_number(result, "leaks"), lm_json_number(result, "warnings"));
}

static const struct lm_arg name_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the pool", 0 },
	{ 0 },
};

static const struct lm_arg create_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the new pool", 0 },
	{ "--data", LM_ARG_DEV, "DEV", "where the data goes", LM_ARG_REQUIRED },
	{ "--size", LM_ARG_SIZE, "SIZE", "of the data; else all that DEV holds", 0 },
	{ "--metadata", LM_ARG_DEV, "DEV", "where the mappings go; a fast device helps", 0 },
	{ "--metadata-size", LM_ARG_SIZE, "SIZE", "of new metadata; else what suits the pool", 0 },
	{ "--block-size", LM_ARG_SIZE, "SIZE", "a multiple of 64K, fixed for life; else 64K", 0 },
	{ "--force", LM_ARG_FLAG, NULL, "destroy a file system or pool that is there", 0 },
	{ 0 },
};

static const struct lm_arg grow_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the pool", 0 },
	{ "size", LM_ARG_SIZE, "SIZE", "of the data; else all that its device holds now",
	  LM_ARG_OPTIONAL },
	{ "--size", LM_ARG_SIZE, "SIZE", "the same", 0 },
	{ "--metadata-size", LM_ARG_SIZE, "SIZE", "of the metadata", 0 },
	{ 0 },
};

static const struct lm_arg set_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the pool", 0 },
	{ "--threshold", LM_ARG_NUMBER, "PERCENT", "warn when this much is used; at first 80", 0 },
	{ "--no-space", LM_ARG_TEXT, "queue|error", "whether writes wait in a full pool", 0 },
	{ "--no-space-timeout", LM_ARG_NUMBER, "SECONDS", "how long they wait; at first 60", 0 },
	{ "--auto-grow", LM_ARG_SIZE, "SIZE", "grow a file at the threshold, up to this", 0 },
	{ "--overcommit", LM_ARG_NUMBER, "PERCENT", "limit the sum of the volumes' sizes", 0 },
	{ 0 },
};

static const struct lm_arg remove_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the pool", 0 },
	{ "--force", LM_ARG_FLAG, NULL, "forget its volumes too", 0 },
	{ "--delete-files", LM_ARG_FLAG, NULL, "delete its data and metadata files", 0 },
	{ 0 },
};

static const struct lm_column list_columns[] = {
	{ "Name", "name", LM_FORMAT_PLAIN },
	{ "Size", "size", LM_FORMAT_SIZE },
	{ "Used", "used", LM_FORMAT_SIZE },
	{ "Data", "used_percent", LM_FORMAT_PERCENT },
	{ "Metadata", "metadata_used_percent", LM_FORMAT_PERCENT },
	{ "Provisioned", "provisioned", LM_FORMAT_SIZE },
	{ "Volumes", "volumes", LM_FORMAT_PLAIN },
	{ "Mode", "mode", LM_FORMAT_PLAIN },
	{ 0 },
};

static const struct lm_column show_columns[] = {
	{ "Name", "name", LM_FORMAT_PLAIN },
	{ "Mode", "mode", LM_FORMAT_PLAIN },
	{ "Error", "error", LM_FORMAT_PLAIN },
	{ "Needs check", "needs_check", LM_FORMAT_PLAIN },
	{ "Data", "data", LM_FORMAT_PLAIN },
	{ "Size", "size", LM_FORMAT_SIZE },
	{ "Used", "used", LM_FORMAT_SIZE },
	{ "Free", "free", LM_FORMAT_SIZE },
	{ "Block size", "block_size", LM_FORMAT_SIZE },
	{ "Metadata", "metadata", LM_FORMAT_PLAIN },
	{ "Metadata size", "metadata_size", LM_FORMAT_SIZE },
	{ "Metadata used", "metadata_used", LM_FORMAT_SIZE },
	{ "Volumes", "volumes", LM_FORMAT_PLAIN },
	{ "Provisioned", "provisioned", LM_FORMAT_SIZE },
	{ "Pending deletes", "pending_deletes", LM_FORMAT_PLAIN },
	{ "Threshold (%)", "threshold", LM_FORMAT_PLAIN },
	{ "When full", "no_space", LM_FORMAT_PLAIN },
	{ "Timeout (s)", "no_space_timeout", LM_FORMAT_PLAIN },
	{ "Auto-grow to", "auto_grow", LM_FORMAT_SIZE },
	{ "Overcommit (%)", "overcommit", LM_FORMAT_PLAIN },
	{ "Created", "created", LM_FORMAT_PLAIN },
	{ 0 },
};

static const struct lm_column grow_columns[] = {
	{ "Size", "size", LM_FORMAT_SIZE },
	{ "Metadata size", "metadata_size", LM_FORMAT_SIZE },
	{ 0 },
};

static const struct lm_column trim_columns[] = {
	{ "Trimmed", "trimmed", LM_FORMAT_SIZE },
	{ 0 },
};

static const struct lm_command commands[] = {
	{
		.name = "create",
		.summary = "Make a pool in a file or on a disk",
		.help = "A path that does not exist becomes a sparse file of --size, with its "
			"metadata\n"
			"beside it in PATH.meta. One disk holds both. A device that has a "
			"signature\n"
			"is refused.\n\n"
			"  lunmap pool create tank --data /srv/tank.img --size 100G\n"
			"  lunmap pool create fast --data /dev/sdb --metadata /dev/nvme0n1p3\n",
		.args = create_args,
		.method = "pool.create",
	},
	{
		.name = "list",
		.alias = "ls",
		.summary = "List the pools and how full they are",
		.method = "pool.list",
		.rows = "pools",
		.columns = list_columns,
	},
	{
		.name = "show",
		.summary = "Show a pool's state and settings",
		.args = name_args,
		.method = "pool.show",
		.columns = show_columns,
	},
	{
		.name = "grow",
		.summary = "Give a pool more room, while it is in use",
		.help = "Files are grown. Enlarge a disk first, then run this with no size.\n\n"
			"  lunmap pool grow tank 200G\n",
		.args = grow_args,
		.method = "pool.grow",
		.columns = grow_columns,
	},
	{
		.name = "set",
		.summary = "Choose what a pool does as it fills up",
		.help = "0 turns a threshold, a timeout or a limit off. At the threshold, "
			"initiators\n"
			"are warned and an event is raised. A SCSI write never waits past its own\n"
			"deadline. Snapshots count towards the overcommit limit, which is a share "
			"of\n"
			"the size that the pool has or may grow to.\n\n"
			"  lunmap pool set tank --threshold 90 --auto-grow 1T --overcommit 300\n",
		.args = set_args,
		.method = "pool.set",
	},
	{
		.name = "check",
		.summary = "Check a pool's metadata, while it is in use",
		.help = "Counts every reference, and changes nothing. Damage gives exit status 1.\n"
			"Leaks only waste space.\n",
		.args = name_args,
		.method = "pool.check",
		.run = run_check,
		.print = print_check,
	},
	{
		.name = "trim",
		.summary = "Give a pool's free space back to its file or disk",
		.args = name_args,
		.method = "pool.trim",
		.columns = trim_columns,
	},
	{
		.name = "remove",
		.summary = "Forget a pool",
		.help = "Its data and metadata stay as they are, fit for the kernel's dm-thin, "
			"unless\n"
			"--delete-files is given.\n",
		.args = remove_args,
		.method = "pool.remove",
	},
	{ 0 },
};

const struct lm_command_group lm_pool_commands = {
	.name = "pool",
	.summary = "Thin pools: the space that volumes draw on",
	.commands = commands,
};
