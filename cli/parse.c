#include "cli/parse.h"

#include <string.h>

#include "control/backing.h"
#include "control/names.h"

struct parser {
	const struct lm_command_group *const *groups;
	char **words; /* those not yet taken */
	struct lm_request *request;
	struct lm_invocation *invocation;
	const struct lm_arg *next_positional;
	bool options_ended;
};

bool lm_arg_is_option(const struct lm_arg *arg)
{
	return g_str_has_prefix(arg->name, "--");
}

bool lm_arg_is_required(const struct lm_arg *arg)
{
	return lm_arg_is_option(arg) ? arg->flags & LM_ARG_REQUIRED
				     : !(arg->flags & LM_ARG_OPTIONAL);
}

static char *key_of(const struct lm_arg *arg)
{
	return g_strdelimit(g_strdup(arg->name + (lm_arg_is_option(arg) ? 2 : 0)), "-", '_');
}

static const char *title_of(const struct lm_arg *arg)
{
	return lm_arg_is_option(arg) ? arg->name : arg->placeholder;
}

static int convert_dev(const char *text, json_t **value, GError **error)
{
	g_autofree char *directory = g_get_current_dir();
	g_autofree char *word = NULL;
	int r = lm_word_is_path(text) ? lm_word_resolve(text, directory, &word, error) : 0;

	*value = json_string(word ? word : text);
	return r;
}

static int convert(const struct lm_arg *arg, const char *text, json_t **value, GError **error)
{
	guint64 number;
	bool is_on;

	switch (arg->type) {
	case LM_ARG_DEV:
		return convert_dev(text, value, error);
	case LM_ARG_SIZE:
		if (lm_size_parse(text, &number, error) < 0)
			return -EINVAL;
		*value = json_integer((json_int_t)number);
		return 0;
	case LM_ARG_NUMBER:
		if (!g_ascii_string_to_unsigned(text, 10, 0, INT64_MAX, &number, NULL))
			return lm_fail(error, EINVAL, "%s must be a whole number, not '%.40s'",
				       title_of(arg), text);
		*value = json_integer((json_int_t)number);
		return 0;
	case LM_ARG_SWITCH:
		if (!lm_switch_parse(text, &is_on))
			return lm_fail(error, EINVAL, "%s must be on or off", title_of(arg));
		*value = json_boolean(is_on);
		return 0;
	default:
		*value = json_string(text + (arg->type == LM_ARG_NAME && text[0] == '@'));
		return 0;
	}
}

static int store(struct parser *parser, const struct lm_arg *arg, const char *text, GError **error)
{
	json_t *params = parser->invocation->params;
	g_autofree char *key = key_of(arg);
	g_autoptr(json_t) value = text ? NULL : json_true();
	int r = text ? convert(arg, text, &value, error) : 0;
	if (r < 0)
		return r;
	if (!value)
		return lm_fail(error, EINVAL, "%s must be UTF-8 text", title_of(arg));

	json_t *earlier = json_object_get(params, key);
	if (arg->type == LM_ARG_REST)
		return earlier ? json_array_append(earlier, value)
			       : json_object_set_new(params, key, json_pack("[O]", value));
	if (earlier)
		return lm_fail(error, EINVAL, "%s is given twice", arg->name);
	return json_object_set(params, key, value);
}

/* The value is what follows "=" in the word, or else the next word. */
static int take_value(struct parser *parser, const char *word, const char **value, GError **error)
{
	const char *equals = strchr(word, '=');

	if (!equals && !*parser->words)
		return lm_fail(error, EINVAL, "%s needs a value", word);
	*value = equals ? equals + 1 : *parser->words++;
	return 0;
}

static int take_option(struct parser *parser, const char *word, GError **error)
{
	struct lm_invocation *invocation = parser->invocation;
	const struct lm_arg *arg = invocation->command ? invocation->command->args : NULL;
	g_autofree char *name = g_strndup(word, strcspn(word, "="));
	const char *value = NULL;

	if (strcmp(name, "--state") == 0)
		return take_value(parser, word, &invocation->state_dir, error);
	while (arg && arg->name && strcmp(arg->name, name) != 0)
		arg++;
	if (!arg || !arg->name)
		return lm_fail(error, EINVAL, "there is no option %s", name);
	if (arg->type == LM_ARG_FLAG && strchr(word, '='))
		return lm_fail(error, EINVAL, "%s takes no value", name);

	int r = arg->type == LM_ARG_FLAG ? 0 : take_value(parser, word, &value, error);
	return r < 0 ? r : store(parser, arg, value, error);
}

static void choose_command(struct parser *parser, const struct lm_command *command)
{
	parser->invocation->command = command;
	parser->next_positional = command->args;
}

static int take_group(struct parser *parser, const char *word, GError **error)
{
	for (const struct lm_command_group *const *group = parser->groups; *group; group++) {
		if (strcmp((*group)->name, word) != 0)
			continue;
		parser->request->group = *group;
		if (!(*group)->commands->name)
			choose_command(parser, (*group)->commands);
		return 0;
	}
	return lm_fail(error, EINVAL, "there is no command '%s'", word);
}

static int take_command(struct parser *parser, const char *word, GError **error)
{
	const struct lm_command_group *group = parser->request->group;

	for (const struct lm_command *command = group->commands; command->summary; command++) {
		if (strcmp(command->name, word) == 0 || g_strcmp0(command->alias, word) == 0) {
			choose_command(parser, command);
			return 0;
		}
	}
	return lm_fail(error, EINVAL, "there is no command '%s %s'", group->name, word);
}

static int take_positional(struct parser *parser, const char *word, GError **error)
{
	if (!parser->invocation->command && strcmp(word, "help") == 0) {
		parser->request->wants_help = true;
		return 0;
	}
	if (!parser->request->group)
		return take_group(parser, word, error);
	if (!parser->invocation->command)
		return take_command(parser, word, error);

	const struct lm_arg *arg = parser->next_positional;
	while (arg && arg->name && lm_arg_is_option(arg))
		arg++;
	if (!arg || !arg->name)
		return lm_fail(error, EINVAL, "'%s' is one argument too many", word);
	parser->next_positional = arg + (arg->type != LM_ARG_REST);
	return store(parser, arg, word, error);
}

static int take_word(struct parser *parser, const char *word, GError **error)
{
	if (parser->options_ended || word[0] != '-' || word[1] == '\0' || g_ascii_isdigit(word[1]))
		return take_positional(parser, word, error);

	if (strcmp(word, "--") == 0)
		parser->options_ended = true;
	else if (strcmp(word, "--json") == 0)
		parser->invocation->wants_json = true;
	else if (strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0)
		parser->request->wants_help = true;
	else if (strcmp(word, "--version") == 0)
		parser->request->wants_version = true;
	else
		return take_option(parser, word, error);
	return 0;
}

static int check_complete(const struct lm_invocation *invocation, GError **error)
{
	if (!invocation->command)
		return lm_fail(error, EINVAL, "a command is missing");
	if (invocation->state_dir && !*invocation->state_dir)
		return lm_fail(error, EINVAL, "--state needs a directory");

	for (const struct lm_arg *arg = invocation->command->args; arg && arg->name; arg++) {
		g_autofree char *key = key_of(arg);

		if (lm_arg_is_required(arg) && !json_object_get(invocation->params, key))
			return lm_fail(error, EINVAL, "%s is missing", title_of(arg));
	}
	return 0;
}

int lm_cli_parse(const struct lm_command_group *const *groups, char **words,
		 struct lm_request *request, struct lm_invocation *invocation, GError **error)
{
	struct parser parser = {
		.groups = groups,
		.words = words,
		.request = request,
		.invocation = invocation,
	};
	int r = 0;

	while (r == 0 && *parser.words)
		r = take_word(&parser, *parser.words++, error);
	/* Even a fault before it is told in JSON. */
	for (; *parser.words && !parser.options_ended; parser.words++) {
		parser.options_ended = strcmp(*parser.words, "--") == 0;
		invocation->wants_json |= strcmp(*parser.words, "--json") == 0;
	}
	if (r < 0 || request->wants_help || request->wants_version)
		return r;
	return check_complete(invocation, error);
}
