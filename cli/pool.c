#include "cli/check.h"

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

static const struct lm_arg adopt_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "what to call the pool", 0 },
	{ "--data", LM_ARG_DEV, "DEV", "where its data is", 0 },
	{ "--metadata", LM_ARG_DEV, "DEV", "where its mappings are; else DEV.meta, or DEV", 0 },
	{ "--lvm", LM_ARG_TEXT, "VG/POOL", "take devices, names and sizes from LVM", 0 },
	{ "--force", LM_ARG_FLAG, NULL, "accept damaged metadata, so as to repair it", 0 },
	{ 0 },
};

static const struct lm_arg release_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the pool", 0 },
	{ "--force", LM_ARG_FLAG, NULL, "give up the volumes that lvremove has removed", 0 },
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
	{ "--auto-create", LM_ARG_SWITCH, "on|off", "whether a cfgstring may make a volume", 0 },
	{ 0 },
};

static const struct lm_arg repair_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the pool", 0 },
	{ "--force", LM_ARG_FLAG, NULL, "accept the loss, and replace the metadata", 0 },
	{ "--metadata", LM_ARG_DEV, "DEV", "move the metadata to this blank device or new file",
	  0 },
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
	{ "LVM pool", "lvm", LM_FORMAT_PLAIN },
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
	{ "Auto-create", "auto_create", LM_FORMAT_PLAIN },
	{ "Created", "created", LM_FORMAT_PLAIN },
	{ 0 },
};

static const struct lm_column adopt_columns[] = {
	{ "Volume", "name", LM_FORMAT_PLAIN },
	{ "Size", "size", LM_FORMAT_SIZE },
	{ "Thin id", "thin_id", LM_FORMAT_PLAIN },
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
		.name = "adopt",
		.summary = "Take over a pool of LVM's, of the kernel's, or of a lost catalogue",
		.help = "No data is copied, and the kernel must not have the pool active. Without\n"
			"--lvm, each volume is called thin-ID, with a size that covers its "
			"data.\n\n"
			"  lunmap pool adopt tank --lvm pve/data\n"
			"  lunmap pool adopt tank --data /dev/sdb --metadata /dev/sdc\n",
		.args = adopt_args,
		.method = "pool.adopt",
		.rows = "volumes",
		.columns = adopt_columns,
	},
	{
		.name = "release",
		.summary = "Hand an adopted pool back to LVM, with all its volumes",
		.help = "LVM gets the volumes and snapshots that were made since, follows "
			"renames,\n"
			"growth and deletions, and may activate the pool again. No data is "
			"copied.\n"
			"If this is interrupted, run it again.\n",
		.args = release_args,
		.method = "pool.release",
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
		.run = lm_run_check,
		.print = lm_print_check,
	},
	{
		.name = "repair",
		.summary = "Rebuild damaged metadata, or make a sound pool writable again",
		.help = "Rebuilds the metadata with thin_repair, checks the result, and lists "
			"what\n"
			"each volume would lose. Only --force puts it in place, and keeps a copy\n"
			"of the original. The volumes must not be in use. A pool that is marked\n"
			"needs_check but passes the check is made writable at once.\n",
		.args = repair_args,
		.method = "pool.repair",
		.run = lm_run_repair,
		.print = lm_print_repair,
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
