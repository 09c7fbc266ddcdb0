#include "cli/complete.h"

#include <stdio.h>
#include <string.h>

#include "cli/parse.h"

/* Where the words before the cursor lead. Unlike the parser, this passes over mistakes. */
struct cursor {
	const struct lm_command_group *const *groups;
	const struct lm_command_group *group;
	const struct lm_command *command;
	const struct lm_arg *positional; /* the next one, or NULL */
	const struct lm_arg *option;	 /* the one that waits for its value, or NULL */
	const char *state_dir;
	const char *partial;
	const char *lead; /* what stands before the value in the partial word, such as "--data=" */
};

static const struct lm_arg common_options[] = {
	{ "--state", LM_ARG_TEXT, "DIR", "the state directory", 0 },
	{ "--json", LM_ARG_FLAG, NULL, "print the result as JSON", 0 },
	{ "--help", LM_ARG_FLAG, NULL, "explain the command", 0 },
	{ "--version", LM_ARG_FLAG, NULL, "print the version", 0 },
	{ 0 },
};
static const struct lm_arg *const state_option = &common_options[0];

/* The groups whose NAME is a device of the kind that the group is named for. */
static const char *const kind_groups[] = { "pool", "snapshot", "clone", "disk", NULL };
/* The commands whose first argument, unless it is a DEVICE, is a name that does not exist yet. */
static const char *const naming_commands[] = { "create", "add", "adopt", NULL };

static const struct lm_arg *first_positional(const struct lm_arg *arg)
{
	while (arg && arg->name && lm_arg_is_option(arg))
		arg++;
	return arg && arg->name ? arg : NULL;
}

static const struct lm_arg *find_arg(const struct lm_arg *arg, const char *name)
{
	for (; arg && arg->name; arg++)
		if (g_str_equal(arg->name, name))
			return arg;
	return NULL;
}

/* Returns what follows "=" in the word, if anything does. */
static const char *pass_option(struct cursor *cursor, const char *word)
{
	size_t length = strcspn(word, "=");
	g_autofree char *name = g_strndup(word, length);
	const struct lm_arg *arg = find_arg(common_options, name);

	if (!arg && cursor->command)
		arg = find_arg(cursor->command->args, name);
	cursor->option = arg && arg->type != LM_ARG_FLAG ? arg : NULL;
	return word[length] ? word + length + 1 : NULL;
}

static void pass_value(struct cursor *cursor, const char *value)
{
	if (cursor->option == state_option)
		cursor->state_dir = value;
	cursor->option = NULL;
}

static void pass_command(struct cursor *cursor, const char *word)
{
	for (const struct lm_command *command = cursor->group->commands; command->summary;
	     command++) {
		if (!command->name || g_str_equal(command->name, word) ||
		    g_strcmp0(command->alias, word) == 0) {
			cursor->command = command;
			cursor->positional = first_positional(command->args);
		}
	}
}

static void pass_group(struct cursor *cursor, const char *word)
{
	for (const struct lm_command_group *const *group = cursor->groups; *group; group++)
		if (g_str_equal((*group)->name, word))
			cursor->group = *group;
	if (cursor->group && !cursor->group->commands->name)
		pass_command(cursor, word);
}

static void pass_word(struct cursor *cursor, const char *word)
{
	if (cursor->option) {
		pass_value(cursor, word);
	} else if (g_str_has_prefix(word, "--")) {
		const char *value = pass_option(cursor, word);

		if (value)
			pass_value(cursor, value);
	} else if (!cursor->group) {
		pass_group(cursor, word);
	} else if (!cursor->command) {
		pass_command(cursor, word);
	} else if (cursor->positional && cursor->positional->type != LM_ARG_REST) {
		cursor->positional = first_positional(cursor->positional + 1);
	}
}

static void offer(const struct cursor *cursor, const char *word, const char *description)
{
	if (g_str_has_prefix(word, cursor->partial))
		printf("%s%s%s%s\n", cursor->lead, word, description ? "\t" : "",
		       description ? description : "");
}

static json_t *list_devices(const char *state_dir)
{
	struct lm_client *client;
	json_t *result = NULL;

	if (lm_client_open(state_dir, 0, &client, NULL) < 0)
		return NULL;

	int r = lm_client_call(client, "dm.ls", NULL, &result, NULL);

	if (lm_client_close(client, NULL) < 0 || r < 0)
		g_clear_pointer(&result, json_decref);
	return result;
}

/* With a NULL kind, every device that can be read: a pool and the inner parts cannot. */
static void offer_devices(const struct cursor *cursor, const char *kind, const char *prefix,
			  const char *suffix)
{
	g_autoptr(json_t) result = list_devices(cursor->state_dir);
	bool takes_any = g_str_equal(cursor->group->name, "dm");
	json_t *device;
	size_t i;

	json_array_foreach(json_object_get(result, "devices"), i, device) {
		const char *its_kind = lm_json_text(device, "kind");
		bool is_readable =
			g_strcmp0(its_kind, "pool") != 0 && g_strcmp0(its_kind, "part") != 0;
		g_autofree char *word =
			g_strconcat(prefix, lm_json_text(device, "name"), suffix, NULL);

		if (kind ? g_strcmp0(its_kind, kind) == 0 : is_readable || takes_any)
			offer(cursor, word, NULL);
	}
}

static void offer_names(const struct cursor *cursor, const struct lm_arg *arg)
{
	const char *group = cursor->group->name, *command = cursor->command->name;
	const char *at = cursor->partial[0] == '@' ? "@" : "";
	bool is_new = command && g_strv_contains(naming_commands, command);

	if (g_str_equal(arg->placeholder, "NEW"))
		return;
	if (g_str_equal(arg->placeholder, "POOL"))
		offer_devices(cursor, "pool", at, "");
	else if (g_str_equal(group, "volume"))
		offer_devices(cursor, is_new ? "pool" : "volume", at, is_new ? "/" : "");
	else if (!g_str_equal(arg->placeholder, "NAME"))
		offer_devices(cursor, NULL, at, "");
	else if (!is_new)
		offer_devices(cursor, g_strv_contains(kind_groups, group) ? group : NULL, at, "");
}

static void offer_choices(const struct cursor *cursor, const char *placeholder)
{
	g_auto(GStrv) choices = g_strsplit(placeholder, "|", 0);

	for (char **choice = choices; *choice; choice++)
		offer(cursor, *choice, NULL);
}

static void offer_values(const struct cursor *cursor, const struct lm_arg *arg)
{
	static const char *const dev_placeholders[] = { "SOURCE", "DEST", NULL };
	const char *placeholder = arg->placeholder;
	bool is_dev = arg->type == LM_ARG_DEV || g_strv_contains(dev_placeholders, placeholder);

	if (arg->type == LM_ARG_NAME || g_str_has_prefix(placeholder, "POOL/"))
		offer_names(cursor, arg);
	else if (placeholder[0] == '@' || (is_dev && cursor->partial[0] == '@'))
		offer_devices(cursor, NULL, "@", "");
	else if (g_ascii_islower(placeholder[0]))
		offer_choices(cursor, placeholder);
	else if (is_dev || g_regex_match_simple("^(FILE|PATH|DIR)", placeholder, 0, 0))
		puts("<files>");
}

static void offer_options(const struct cursor *cursor, const struct lm_arg *arg)
{
	for (; arg && arg->name; arg++)
		if (lm_arg_is_option(arg))
			offer(cursor, arg->name, arg->help);
}

static void offer_commands(const struct cursor *cursor)
{
	if (!cursor->group) {
		for (const struct lm_command_group *const *group = cursor->groups; *group; group++)
			offer(cursor, (*group)->name, (*group)->summary);
		return;
	}
	for (const struct lm_command *command = cursor->group->commands; command->summary;
	     command++)
		offer(cursor, command->name, command->summary);
}

static void offer_all(const struct cursor *cursor)
{
	if (cursor->option) {
		offer_values(cursor, cursor->option);
	} else if (cursor->partial[0] == '-' || (cursor->command && !cursor->positional)) {
		offer_options(cursor, cursor->command ? cursor->command->args : NULL);
		offer_options(cursor, common_options);
	} else if (cursor->command) {
		offer_values(cursor, cursor->positional);
	} else {
		offer_commands(cursor);
	}
}

void lm_cli_complete(const struct lm_command_group *const *groups, char **words)
{
	struct cursor cursor = { .groups = groups };

	for (; words[0] && words[1]; words++)
		pass_word(&cursor, *words);

	const char *word = *words ? *words : "";
	bool has_value = !cursor.option && g_str_has_prefix(word, "--") && strchr(word, '=');

	cursor.partial = has_value ? pass_option(&cursor, word) : word;

	g_autofree char *lead = g_strndup(word, cursor.partial - word);

	cursor.lead = lead;
	if (!has_value || cursor.option)
		offer_all(&cursor);
}
