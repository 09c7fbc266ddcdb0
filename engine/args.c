#include "engine/args.h"

#include <inttypes.h>

#define MAX_SHOWN_BYTES 80

char *lm_args_show(const char *word)
{
	GString *out = g_string_new(NULL);
	g_autofree char *start = g_strndup(word, MAX_SHOWN_BYTES);
	g_autofree char *text = g_utf8_make_valid(start, -1);

	for (const char *at = text; *at; at = g_utf8_next_char(at)) {
		gunichar c = g_utf8_get_char(at);

		if (c == ' ' || (g_unichar_isgraph(c) && !g_unichar_isspace(c)))
			g_string_append_unichar(out, c);
		else
			g_string_append_printf(out, "<U+%04X>", c);
	}
	if (word[strlen(start)])
		g_string_append(out, "...");
	return g_string_free(out, false);
}

void lm_args_fail(struct lm_args *args, const char *format, ...)
{
	va_list list;

	if (args->error)
		return;
	va_start(list, format);
	args->error = g_error_new_valist(LM_ERROR, EINVAL, format, list);
	va_end(list);
}

bool lm_args_more(const struct lm_args *args)
{
	return !args->error && *args->words;
}

const char *lm_args_word(struct lm_args *args, const char *what)
{
	if (lm_args_more(args))
		return *args->words++;
	lm_args_fail(args, "%s is missing", what);
	return NULL;
}

static uint64_t take_number(struct lm_args *args, const char *what, const char *kind, uint64_t min,
			    uint64_t max)
{
	const char *word = lm_args_word(args, what);
	guint64 value;

	if (!word)
		return min;
	if (min <= max && g_ascii_string_to_unsigned(word, 10, min, max, &value, NULL))
		return value;

	g_autofree char *shown = lm_args_show(word);
	lm_args_fail(args, "%s must be %s from %" PRIu64 " to %" PRIu64 ", not '%s'", what, kind,
		     min, max, shown);
	return min;
}

uint64_t lm_args_number(struct lm_args *args, const char *what, uint64_t min, uint64_t max)
{
	return take_number(args, what, "a number", min, max);
}

uint64_t lm_args_sectors(struct lm_args *args, const char *what, uint64_t min, uint64_t max)
{
	return take_number(args, what, "a number of sectors", min, MIN(max, LM_MAX_SECTORS)) *
	       LM_SECTOR;
}

struct lm_table_dev *lm_args_dev(struct lm_args *args, const char *what, unsigned roles)
{
	const char *word = lm_args_word(args, what);
	struct lm_table_dev *dev = g_new0(struct lm_table_dev, 1);

	dev->word = g_strdup(word ? word : "");
	dev->roles = roles;
	g_ptr_array_add(args->devs, dev);
	return dev;
}

bool lm_args_take(struct lm_args *args, const char *keyword)
{
	if (!lm_args_more(args) || g_ascii_strcasecmp(*args->words, keyword) != 0)
		return false;
	args->words++;
	return true;
}

unsigned lm_args_choice(struct lm_args *args, const char *what, const char *const *names)
{
	for (unsigned i = 0; names[i]; i++)
		if (lm_args_take(args, names[i]))
			return i;

	g_autofree char *allowed = g_strjoinv(", ", (char **)names);
	if (lm_args_more(args)) {
		g_autofree char *shown = lm_args_show(*args->words);

		lm_args_fail(args, "%s must be one of %s, not '%s'", what, allowed, shown);
	}
	lm_args_fail(args, "%s is missing; give one of %s", what, allowed);
	return 0;
}

unsigned lm_args_features(struct lm_args *args, const char *const *names)
{
	unsigned features = 0;

	if (!lm_args_more(args))
		return 0;

	uint64_t count =
		lm_args_number(args, "the feature count", 0, g_strv_length((char **)names));
	while (count-- > 0)
		features |= 1U << lm_args_choice(args, "a feature", names);
	return args->error ? 0 : features;
}

void lm_args_format_features(GString *out, unsigned features, const char *const *names)
{
	g_string_append_printf(out, " %d", __builtin_popcount(features));
	for (unsigned i = 0; names[i]; i++)
		if (features & (1U << i))
			g_string_append_printf(out, " %s", names[i]);
}

void lm_args_format_dev(GString *out, const struct lm_table_dev *dev)
{
	g_autofree char *quoted = lm_table_quote(dev->word);

	g_string_append_printf(out, " %s", quoted);
}

int lm_args_finish(struct lm_args *args, GError **error)
{
	if (lm_args_more(args)) {
		g_autofree char *shown = lm_args_show(*args->words);

		lm_args_fail(args, "too many arguments: nothing is expected from '%s' on", shown);
	}
	if (!args->error)
		return 0;
	g_propagate_error(error, g_steal_pointer(&args->error));
	return -EINVAL;
}
