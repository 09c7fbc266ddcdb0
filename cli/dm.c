#include <stdio.h>
#include <string.h>

#include "cli/command.h"
#include "engine/table.h"

static int read_table(const char *path, char **text, GError **error)
{
	bool is_input = !path || strcmp(path, "-") == 0;
	const char *shown = is_input ? "standard input" : path;
	FILE *file = is_input ? stdin : fopen(path, "re");
	if (!file)
		return lm_fail_errno(error, -errno, "cannot open the table %s", shown);

	/* UTF-16 takes twice the room. */
	const size_t room = 2 * LM_TABLE_MAX_BYTES + 1;
	g_autofree char *bytes = g_malloc(room);
	size_t size = fread(bytes, 1, room, file);
	int r = ferror(file) ? lm_fail_errno(error, -errno, "cannot read %s", shown) : 0;

	if (!is_input)
		fclose(file);
	if (r == 0 && size == room)
		r = lm_fail(error, EFBIG, "%s is too large to be a table", shown);
	return r < 0 ? r : lm_table_decode(bytes, size, text, error);
}

static int send_table(struct lm_invocation *invocation, json_t **result, GError **error)
{
	json_t *params = invocation->params;
	g_autofree char *directory = g_get_current_dir();
	g_autofree char *text = NULL;

	if (json_object_get(params, "table") && json_object_get(params, "file"))
		return lm_cli_misuse(invocation, error, "give either FILE or --table");
	if (!json_object_get(params, "table")) {
		int r = read_table(lm_json_text(params, "file"), &text, error);
		if (r < 0)
			return r;
		if (json_object_set_new(params, "table", json_string(text)) < 0)
			return lm_fail(error, EINVAL, "the table is not UTF-8 text");
	}
	json_object_del(params, "file");
	json_object_set_new(params, "directory", json_string(directory));
	return lm_cli_call(invocation, invocation->command->method, json_incref(params), result,
			   error);
}

static int send_message(struct lm_invocation *invocation, json_t **result, GError **error)
{
	const json_t *words = json_object_get(invocation->params, "text");
	g_autoptr(GString) text = g_string_new(NULL);

	for (size_t i = 0; i < json_array_size(words); i++)
		g_string_append_printf(text, "%s%s", i > 0 ? " " : "",
				       json_string_value(json_array_get(words, i)));
	json_object_set_new(invocation->params, "text", json_string(text->str));
	return lm_cli_call(invocation, "dm.message", json_incref(invocation->params), result,
			   error);
}

static void print_device(const json_t *device, bool with_name)
{
	const json_t *deps = json_object_get(device, "deps");
	const char *text = lm_json_text(device, "status");

	if (!text)
		text = lm_json_text(device, "table");
	if (!text)
		text = lm_json_text(device, "error");

	g_autofree char *prefix = g_strconcat(with_name ? lm_json_text(device, "name") : "",
					      with_name ? ": " : "", NULL);
	g_auto(GStrv) lines = g_strsplit(text ? text : "", "\n", -1);
	for (char **line = lines; *line && **line; line++)
		printf("%s%s\n", prefix, *line);
	for (size_t i = 0; i < json_array_size(deps); i++)
		printf("%s%s\n", prefix, json_string_value(json_array_get(deps, i)));
}

static void print_devices(const json_t *result)
{
	const json_t *devices = json_object_get(result, "devices");

	if (!devices)
		print_device(result, false);
	for (size_t i = 0; i < json_array_size(devices); i++)
		print_device(json_array_get(devices, i), true);
}

static const struct lm_arg create_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the new device", 0 },
	{ "file", LM_ARG_TEXT, "FILE", "holds the table; else standard input", LM_ARG_OPTIONAL },
	{ "--table", LM_ARG_TEXT, "TEXT", "the table itself", 0 },
	{ "--read-only", LM_ARG_FLAG, NULL, "refuse writes to the device", 0 },
	{ 0 },
};

static const struct lm_arg reload_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the device", 0 },
	{ "file", LM_ARG_TEXT, "FILE", "holds the table; else standard input", LM_ARG_OPTIONAL },
	{ "--table", LM_ARG_TEXT, "TEXT", "the table itself", 0 },
	{ 0 },
};

static const struct lm_arg name_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the device", 0 },
	{ 0 },
};

static const struct lm_arg remove_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the device", 0 },
	{ "--force", LM_ARG_FLAG, NULL, "even if another command made it", 0 },
	{ 0 },
};

static const struct lm_arg any_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the device; else all of them", LM_ARG_OPTIONAL },
	{ 0 },
};

static const struct lm_arg table_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the device; else all of them", LM_ARG_OPTIONAL },
	{ "--inactive", LM_ARG_FLAG, NULL, "the table that waits for a resume", 0 },
	{ 0 },
};

static const struct lm_arg message_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the device", 0 },
	{ "sector", LM_ARG_NUMBER, "SECTOR", "chooses the line of the table; usually 0", 0 },
	{ "text", LM_ARG_REST, "TEXT...", "the message", 0 },
	{ 0 },
};

static const struct lm_arg wait_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "the device", 0 },
	{ "event", LM_ARG_NUMBER, "EVENTS", "the count last seen; else the present one",
	  LM_ARG_OPTIONAL },
	{ 0 },
};

static const struct lm_arg set_args[] = {
	{ "name", LM_ARG_NAME, "NAME", "any device, also a volume, a snapshot or a clone", 0 },
	{ "--read-only", LM_ARG_SWITCH, "on|off", "whether it refuses writes", LM_ARG_REQUIRED },
	{ 0 },
};

static const struct lm_column ls_columns[] = {
	{ "Name", "name", LM_FORMAT_PLAIN },
	{ "Kind", "kind", LM_FORMAT_PLAIN },
	{ "Target", "target", LM_FORMAT_PLAIN },
	{ "Size", "size", LM_FORMAT_SIZE },
	{ "State", "state", LM_FORMAT_PLAIN },
	{ "Read-only", "read_only", LM_FORMAT_PLAIN },
	{ "Open", "open", LM_FORMAT_PLAIN },
	{ "Events", "events", LM_FORMAT_PLAIN },
	{ 0 },
};

static const struct lm_command commands[] = {
	{
		.name = "create",
		.summary = "Make a device from a device-mapper table",
		.help = "Each line is START LENGTH TARGET ARGUMENT..., in sectors of 512 bytes, "
			"and\n"
			"names devices as DEV. The table runs as written: blank metadata is "
			"formatted,\n"
			"and nothing looks for file systems first.\n\n"
			"  lunmap dm create big --table '0 2097152 striped 2 128 a.img 0 b.img "
			"0'\n",
		.args = create_args,
		.method = "dm.create",
		.run = send_table,
	},
	{
		.name = "reload",
		.alias = "load",
		.summary = "Give a device a new table, which the next resume makes live",
		.help = "  lunmap dm reload big --table '0 4194304 linear c.img 0'\n"
			"  lunmap dm resume big\n",
		.args = reload_args,
		.method = "dm.reload",
		.run = send_table,
	},
	{
		.name = "clear",
		.summary = "Drop the table that waits for a resume",
		.args = name_args,
		.method = "dm.clear",
	},
	{
		.name = "suspend",
		.summary = "Commit a device, and hold its I/O until it is resumed",
		.help = "The suspension lasts across restarts. A SCSI command that is held until "
			"its\n"
			"deadline fails.\n",
		.args = name_args,
		.method = "dm.suspend",
	},
	{
		.name = "resume",
		.summary = "Make a reloaded table live, and let I/O go on",
		.help = "A table that cannot be loaded is dropped, and the old one carries on.\n",
		.args = name_args,
		.method = "dm.resume",
	},
	{
		.name = "remove",
		.summary = "Forget a device, and leave what it is made of as it is",
		.args = remove_args,
		.method = "dm.remove",
	},
	{
		.name = "table",
		.summary = "Print tables, as dmsetup does",
		.args = table_args,
		.method = "dm.table",
		.print = print_devices,
	},
	{
		.name = "status",
		.summary = "Print the status of targets, as dmsetup does",
		.args = any_args,
		.method = "dm.status",
		.print = print_devices,
	},
	{
		.name = "message",
		.summary = "Send a message to a target",
		.help = "  lunmap dm message pool 0 create_thin 7\n",
		.args = message_args,
		.method = "dm.message",
		.run = send_message,
	},
	{
		.name = "wait",
		.summary = "Wait for a device's next event",
		.help = "Returns once the count of events, which 'lunmap dm ls' shows, differs "
			"from\n"
			"EVENTS. The device's background work runs meanwhile, even with no "
			"daemon.\n",
		.args = wait_args,
		.method = "dm.wait",
	},
	{
		.name = "set",
		.summary = "Make any device read-only, or writable again",
		.args = set_args,
		.method = "dm.set",
	},
	{
		.name = "ls",
		.alias = "list",
		.summary = "List every device",
		.help = "A name with a colon is a part of another device, such as what lies "
			"beneath\n"
			"one of its layers.\n",
		.method = "dm.ls",
		.rows = "devices",
		.columns = ls_columns,
	},
	{
		.name = "deps",
		.summary = "Print the devices that a table names, one to a line",
		.args = any_args,
		.method = "dm.deps",
		.print = print_devices,
	},
	{ 0 },
};

const struct lm_command_group lm_dm_commands = {
	.name = "dm",
	.summary = "Any device by its device-mapper table, as with dmsetup",
	.commands = commands,
};
