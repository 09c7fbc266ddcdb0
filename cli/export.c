#include "cli/export.h"

#include <stdio.h>

#include "control/names.h"

/* clang-format off */
#define CHAP_ARGS \
	{ "--chap-user", LM_ARG_TEXT, "USER", "the name that an initiator must prove", 0 }, \
	{ "--chap-secret-file", LM_ARG_TEXT, "FILE", "holds its secret; - is standard input", 0 }, \
	{ "--mutual-user", LM_ARG_TEXT, "USER", "the name that the target proves in turn", 0 }, \
	{ "--mutual-secret-file", LM_ARG_TEXT, "FILE", "holds its secret; - is the next line", 0 }
/* clang-format on */

static const struct lm_arg create_args[] = {
	{ "name", LM_ARG_NAME, "DEVICE", "a volume, or any other device", 0 },
	{ "--initiator", LM_ARG_REST, "IQN", "who may log in; can be repeated", 0 },
	{ "--open", LM_ARG_FLAG, NULL, "let any initiator log in", 0 },
	{ "--closed", LM_ARG_FLAG, NULL, "let none log in yet", 0 },
	{ "--target", LM_ARG_TEXT, "IQN", "the target's name; else one from the device's", 0 },
	{ "--portal", LM_ARG_REST, "ADDR[:PORT]", "can be repeated; else 0.0.0.0:3260", 0 },
	{ "--read-only", LM_ARG_FLAG, NULL, "refuse all writes", 0 },
	{ "--block-size", LM_ARG_SIZE, "SIZE", "of the LUN: 512, the default, to 4096", 0 },
	CHAP_ARGS,
	{ 0 },
};

static const struct lm_arg allow_args[] = {
	{ "name", LM_ARG_NAME, "DEVICE", "an exported device", 0 },
	{ "initiator", LM_ARG_TEXT, "IQN", "the initiator", 0 },
	{ "--read-only", LM_ARG_FLAG, NULL, "refuse its writes", 0 },
	CHAP_ARGS,
	{ 0 },
};

static const struct lm_arg revoke_args[] = {
	{ "name", LM_ARG_NAME, "DEVICE", "an exported device", 0 },
	{ "initiator", LM_ARG_TEXT, "IQN", "the initiator", 0 },
	{ 0 },
};

static const struct lm_arg name_args[] = {
	{ "name", LM_ARG_NAME, "DEVICE", "an exported device", 0 },
	{ 0 },
};

static const struct lm_arg restore_args[] = {
	{ "--wait", LM_ARG_TEXT, "TIME", "for tcmu-runner and every disk: such as 90s or 5m", 0 },
	{ 0 },
};

static const struct lm_column columns[] = {
	{ "NAME", "name", LM_FORMAT_PLAIN },	       { "SIZE", "size", LM_FORMAT_SIZE },
	{ "ACTIVE", "active", LM_FORMAT_PLAIN },       { "IN USE", "in_use", LM_FORMAT_PLAIN },
	{ "READ-ONLY", "read_only", LM_FORMAT_PLAIN }, { "ACCESS", "access", LM_FORMAT_PLAIN },
	{ "TARGET", "target", LM_FORMAT_PLAIN },       { 0 },
};

static void print_initiator(const json_t *initiator)
{
	printf("Initiator  %s", lm_json_text(initiator, "name"));
	if (lm_json_text(initiator, "chap_user"))
		printf(", %sCHAP as %s", lm_json_text(initiator, "mutual_user") ? "mutual " : "",
		       lm_json_text(initiator, "chap_user"));
	printf("%s%s\n", lm_json_flag(initiator, "read_only") ? ", read-only" : "",
	       lm_json_flag(initiator, "logged_in") ? ", logged in" : "");
}

static void print_each(const char *prefix, const json_t *texts)
{
	for (size_t i = 0; i < json_array_size(texts); i++)
		printf("%s%s\n", prefix, json_string_value(json_array_get(texts, i)));
}

static void print_export(const json_t *export)
{
	const json_t *initiators = json_object_get(export, "initiators");
	const char *name = lm_json_text(export, "name");

	printf("Device     %s, %s in blocks of %u%s\n", name,
	       lm_size_format(lm_json_number(export, "size")).text,
	       (unsigned)lm_json_number(export, "block_size"),
	       lm_json_flag(export, "read_only") ? ", read-only" : "");
	printf("Target     %s, LUN 0\n", lm_json_text(export, "target"));
	printf("WWID       %s\n", lm_json_text(export, "wwid"));
	print_each("Portal     ", json_object_get(export, "portals"));
	printf("Access     %s\n", lm_json_text(export, "access"));
	for (size_t i = 0; i < json_array_size(initiators); i++)
		print_initiator(json_array_get(initiators, i));

	if (!lm_json_flag(export, "active")) {
		puts("\nIt is not active: run 'lunmap export restore'.");
	} else if (!lm_json_flag(export, "open") && json_array_size(initiators) == 0) {
		printf("\nTo let an initiator in:\n  lunmap export allow %s IQN\n", name);
	} else {
		puts("\nTo log in, on the initiator:");
		print_each("  ", json_object_get(export, "login"));
	}
}

static const struct lm_command commands[] = {
	{
		.name = "create",
		.summary = "Make a device LUN 0 of an iSCSI target of its own",
		.help = "One of --initiator, --open and --closed is needed. The export is kept in "
			"the\n"
			"catalogue, and 'export restore' brings it back at boot. With equal "
			"settings\n"
			"the command can be repeated.\n"
			"\n"
			"  lunmap export create tank/vm1 --initiator "
			"iqn.2026-01.org.example:host1\n",
		.args = create_args,
		.method = "export.define",
		.run = lm_export_create,
		.print = print_export,
	},
	{
		.name = "allow",
		.summary = "Let an initiator log in, or change its secret or rights",
		.help = "Without CHAP options it keeps the credentials that it has, or else takes "
			"those\n"
			"of the export. All the initiators of an export use CHAP, or none does.\n",
		.args = allow_args,
		.method = "export.define_initiator",
		.run = lm_export_allow,
		.print = print_export,
	},
	{
		.name = "revoke",
		.summary = "Shut an initiator out, and end its sessions",
		.help = "When this returns, none of its writes can reach the device any more.\n",
		.args = revoke_args,
		.method = "export.undefine_initiator",
		.run = lm_export_revoke,
	},
	{
		.name = "list",
		.alias = "ls",
		.summary = "List the exports",
		.method = "export.list",
		.rows = "exports",
		.columns = columns,
	},
	{
		.name = "show",
		.summary = "Show an export, its initiators, and how to log in",
		.args = name_args,
		.method = "export.show",
		.print = print_export,
	},
	{
		.name = "delete",
		.summary = "End an export and its sessions, leaving the device",
		.args = name_args,
		.method = "export.undefine",
		.run = lm_export_delete,
	},
	{
		.name = "restore",
		.summary = "Make LIO agree with the catalogue, as at boot",
		.help = "It makes what is missing, and removes what was revoked or deleted. "
			"Sessions "
			"that\n"
			"are in order go on, and what lunmap did not make is left alone. A LUN "
			"whose disk\n"
			"is missing is made too, and turns ready by itself.\n",
		.args = restore_args,
		.run = lm_export_restore,
		.rows = "exports",
		.columns = columns,
	},
	{ 0 },
};

const struct lm_command_group lm_export_commands = {
	.name = "export",
	.summary = "Devices as iSCSI LUNs",
	.commands = commands,
};
