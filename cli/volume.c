#include <stdio.h>
#include <string.h>

#include "cli/command.h"

static int run_snapshot(struct lm_invocation *invocation, json_t **result, GError **error)
{
	g_autoptr(json_t) words = json_incref(json_object_get(invocation->params, "snapshots"));

	if (json_array_size(words) % 2 != 0)
		return lm_cli_misuse(invocation, error, "each POOL/NAME needs a NEW name after it");

	json_t *pairs = json_array();
	for (size_t i = 0; i < json_array_size(words); i += 2) {
		const char *origin = json_string_value(json_array_get(words, i));

		json_array_append_new(pairs,
				      json_pack("{ss sO}", "origin", origin + (origin[0] == '@'),
						"name", json_array_get(words, i + 1)));
	}
	json_object_set_new(invocation->params, "snapshots", pairs);
	return lm_cli_call(invocation, "volume.snapshot", json_incref(invocation->params), result,
			   error);
}

/* Turns the words KEY=VALUE into an object, in which an empty value is a null. */
static int run_with_labels(struct lm_invocation *invocation, json_t **result, GError **error)
{
	g_autoptr(json_t) words = json_incref(json_object_get(invocation->params, "labels"));
	json_t *labels = words ? json_object() : json_null();

	json_object_set_new(invocation->params, "labels", labels);
	for (size_t i = 0; i < json_array_size(words); i++) {
		const char *word = json_string_value(json_array_get(words, i));
		const char *equals = strchr(word, '=');

		if (!equals)
			return lm_cli_misuse(invocation, error, "'%.40s' is not KEY=VALUE", word);

		g_autofree char *key = g_strndup(word, equals - word);
		json_object_set_new(labels, key, equals[1] ? json_string(equals + 1) : json_null());
	}
	return lm_cli_call(invocation, invocation->command->method, json_incref(invocation->params),
			   result, error);
}

static void print_labels(const json_t *result)
{
	json_t *labels = json_object_get(result, "labels");

	for (void *label = json_object_iter(labels); label;
	     label = json_object_iter_next(labels, label))
		printf("%s=%s\n", json_object_iter_key(label),
		       json_string_value(json_object_iter_value(label)));
}

static const struct lm_arg create_args[] = {
	{ "name", LM_ARG_NAME, "POOL/NAME", "the new volume", 0 },
	{ "size", LM_ARG_SIZE, "SIZE", "may be more than the pool holds", 0 },
	{ "--origin", LM_ARG_DEV, "DEV", "what it reads where it was never written", 0 },
	{ "--read-only", LM_ARG_FLAG, NULL, "refuse writes", 0 },
	{ 0 },
};

static const struct lm_arg snapshot_args[] = {
	{ "snapshots", LM_ARG_REST, "POOL/NAME NEW...", "a volume, and a name in its pool", 0 },
	{ "--read-only", LM_ARG_FLAG, NULL, "the snapshots refuse writes", 0 },
	{ 0 },
};

static const struct lm_arg rollback_args[] = {
	{ "name", LM_ARG_NAME, "POOL/NAME", "the volume, whose present content is lost", 0 },
	{ "snapshot", LM_ARG_NAME, "SNAPSHOT", "in the same pool", 0 },
	{ "--force", LM_ARG_FLAG, NULL, "even while an initiator or a client is connected", 0 },
	{ 0 },
};

static const struct lm_arg diff_args[] = {
	{ "a", LM_ARG_NAME, "POOL/A", "a volume", 0 },
	{ "b", LM_ARG_NAME, "POOL/B", "another of the same pool", 0 },
	{ "--offset", LM_ARG_SIZE, "SIZE", "start at this byte", 0 },
	{ "--limit", LM_ARG_NUMBER, "N", "give at most this many ranges", 0 },
	{ 0 },
};

static const struct lm_arg map_args[] = {
	{ "name", LM_ARG_NAME, "POOL/NAME", "the volume", 0 },
	{ "--offset", LM_ARG_SIZE, "SIZE", "start at this byte", 0 },
	{ "--limit", LM_ARG_NUMBER, "N", "give at most this many ranges", 0 },
	{ 0 },
};

static const struct lm_arg label_args[] = {
	{ "name", LM_ARG_NAME, "POOL/NAME", "the volume", 0 },
	{ "labels", LM_ARG_REST, "KEY=VALUE...", "to set; KEY= removes one", LM_ARG_OPTIONAL },
	{ 0 },
};

static const struct lm_arg find_args[] = {
	{ "labels", LM_ARG_REST, "KEY=VALUE...", "all must match; KEY= matches where it is absent",
	  LM_ARG_OPTIONAL },
	{ "--prefix", LM_ARG_NAME, "TEXT", "how the name starts, such as tank/vm", 0 },
	{ 0 },
};

static const struct lm_arg list_args[] = {
	{ "pool", LM_ARG_NAME, "POOL", "only this pool's", LM_ARG_OPTIONAL },
	{ "--quick", LM_ARG_FLAG, NULL, "do not count exclusive and shared bytes", 0 },
	{ 0 },
};

static const struct lm_arg show_args[] = {
	{ "name", LM_ARG_NAME, "POOL/NAME", "the volume", 0 },
	{ "--quick", LM_ARG_FLAG, NULL, "do not count exclusive and shared bytes", 0 },
	{ 0 },
};

static const struct lm_arg resize_args[] = {
	{ "name", LM_ARG_NAME, "POOL/NAME", "the volume", 0 },
	{ "size", LM_ARG_SIZE, "SIZE", "its new size", 0 },
	{ "--force", LM_ARG_FLAG, NULL, "shrink it, and destroy what lies past the new end", 0 },
	{ 0 },
};

static const struct lm_arg rename_args[] = {
	{ "name", LM_ARG_NAME, "POOL/NAME", "the volume", 0 },
	{ "new_name", LM_ARG_NAME, "NEW", "a name in the same pool", 0 },
	{ "--force", LM_ARG_FLAG, NULL, "even while it is a LUN", 0 },
	{ 0 },
};

static const struct lm_arg set_args[] = {
	{ "name", LM_ARG_NAME, "POOL/NAME", "the volume", 0 },
	{ "--read-only", LM_ARG_SWITCH, "on|off", "whether it refuses writes", LM_ARG_REQUIRED },
	{ 0 },
};

static const struct lm_arg delete_args[] = {
	{ "name", LM_ARG_NAME, "POOL/NAME", "the volume", 0 },
	{ "--wait", LM_ARG_FLAG, NULL, "return only once its space is free", 0 },
	{ 0 },
};

static const struct lm_column list_columns[] = {
	{ "Name", "name", LM_FORMAT_PLAIN },	  { "Size", "size", LM_FORMAT_SIZE },
	{ "Mapped", "mapped", LM_FORMAT_SHARE },  { "Exclusive", "exclusive", LM_FORMAT_SIZE },
	{ "Shared", "shared", LM_FORMAT_SIZE },	  { "Read-only", "read_only", LM_FORMAT_PLAIN },
	{ "Parent", "parent", LM_FORMAT_PARENT }, { 0 },
};

static const struct lm_column find_columns[] = {
	{ "Name", "name", LM_FORMAT_PLAIN },
	{ "Size", "size", LM_FORMAT_SIZE },
	{ "Created", "created", LM_FORMAT_PLAIN },
	{ 0 },
};

static const struct lm_column show_columns[] = {
	{ "Name", "name", LM_FORMAT_PLAIN },
	{ "Error", "error", LM_FORMAT_PLAIN },
	{ "Size", "size", LM_FORMAT_SIZE },
	{ "Mapped", "mapped", LM_FORMAT_SIZE },
	{ "Exclusive", "exclusive", LM_FORMAT_SIZE },
	{ "Shared", "shared", LM_FORMAT_SIZE },
	{ "Read-only", "read_only", LM_FORMAT_PLAIN },
	{ "Parent", "parent", LM_FORMAT_PLAIN },
	{ "External origin", "origin", LM_FORMAT_PLAIN },
	{ "Thin id", "thin_id", LM_FORMAT_PLAIN },
	{ "Serial", "serial", LM_FORMAT_PLAIN },
	{ "Created", "created", LM_FORMAT_PLAIN },
	{ 0 },
};

static const struct lm_command commands[] = {
	{
		.name = "create",
		.summary = "Make a volume, which takes space only as it is written",
		.help = "An origin is only read, and must not change while volumes use it.\n\n"
			"  lunmap volume create tank/vm1 10G\n"
			"  lunmap volume create tank/vm2 10G --origin /srv/debian.raw\n",
		.args = create_args,
		.method = "volume.create",
	},
	{
		.name = "snapshot",
		.summary = "Snapshot volumes, all at one instant",
		.help = "A snapshot is a volume like any other. Its origin may be in use.\n\n"
			"  lunmap volume snapshot tank/vm1 monday\n"
			"  lunmap volume snapshot tank/db db-monday tank/log log-monday\n",
		.args = snapshot_args,
		.method = "volume.snapshot",
		.run = run_snapshot,
	},
	{
		.name = "rollback",
		.summary = "Give a volume the content and size of a snapshot, at once",
		.help = "The volume keeps its name and serial, and every snapshot stays. To be "
			"able\n"
			"to undo it, take one more first.\n\n"
			"  lunmap volume rollback tank/vm1 monday\n",
		.args = rollback_args,
		.method = "volume.rollback",
	},
	{
		.name = "diff",
		.summary = "Print where two volumes differ, as OFFSET LENGTH in bytes",
		.help = "Mappings are compared, and no data is read. A block that was written "
			"again\n"
			"counts, even with the same bytes.\n",
		.args = diff_args,
		.method = "volume.diff",
		.print = lm_print_ranges,
	},
	{
		.name = "map",
		.summary = "Print where a volume holds data, as OFFSET LENGTH in bytes",
		.help = "All the rest reads as zeros. An external origin's data counts too.\n",
		.args = map_args,
		.method = "volume.map",
		.print = lm_print_ranges,
	},
	{
		.name = "label",
		.summary = "Set, remove and print a volume's labels",
		.help = "Labels are for you and your programs. A snapshot inherits none.\n\n"
			"  lunmap volume label tank/vm1 team=web backup=daily\n",
		.args = label_args,
		.method = "volume.label",
		.run = run_with_labels,
		.print = print_labels,
	},
	{
		.name = "find",
		.summary = "List the volumes that have certain labels",
		.help = "No device is read, so it also finds the volumes of a dead disk.\n\n"
			"  lunmap volume find backup=daily\n",
		.args = find_args,
		.method = "volume.find",
		.run = run_with_labels,
		.rows = "volumes",
		.columns = find_columns,
	},
	{
		.name = "list",
		.alias = "ls",
		.summary = "List volumes and the space that they take",
		.help = "Exclusive bytes are what deleting the volume would free. Counting them "
			"reads\n"
			"all of the pool's metadata.\n",
		.args = list_args,
		.method = "volume.list",
		.rows = "volumes",
		.columns = list_columns,
	},
	{
		.name = "show",
		.summary = "Show one volume",
		.args = show_args,
		.method = "volume.show",
		.columns = show_columns,
	},
	{
		.name = "resize",
		.summary = "Change a volume's size, while it is in use",
		.help = "Initiators are told of the new size.\n\n"
			"  lunmap volume resize tank/vm1 20G\n",
		.args = resize_args,
		.method = "volume.resize",
	},
	{
		.name = "rename",
		.summary = "Give a volume another name in its pool",
		.help = "It keeps its serial, and tables that name it follow. A cfgstring does "
			"not.\n",
		.args = rename_args,
		.method = "volume.rename",
	},
	{
		.name = "set",
		.summary = "Make a volume read-only, or writable again",
		.args = set_args,
		.method = "dm.set",
	},
	{
		.name = "delete",
		.summary = "Destroy a volume; its snapshots stay",
		.help = "With a daemon running, the space comes back in the background.\n",
		.args = delete_args,
		.method = "volume.delete",
	},
	{ 0 },
};

const struct lm_command_group lm_volume_commands = {
	.name = "volume",
	.summary = "Thin volumes and their snapshots",
	.commands = commands,
};
