#include "engine/table.h"

#include <inttypes.h>

#include "engine/target.h"
#include "engine/words.h"

#define UTF8_BYTE_ORDER_MARK "\xef\xbb\xbf"

struct parser {
	struct lm_table *table;
	char *device_name; /* the first "name:" seen */
};

static void free_dev(void *pointer)
{
	struct lm_table_dev *dev = pointer;

	lm_dev_unref(dev->dev);
	g_free(dev->word);
	g_free(dev);
}

static void free_line(void *pointer)
{
	struct lm_table_line *line = pointer;

	if (line->config && line->type->clear_config)
		line->type->clear_config(line->config);
	g_free(line->config);
	g_ptr_array_unref(line->devs);
	g_free(line);
}

struct lm_table *lm_table_ref(struct lm_table *table)
{
	g_atomic_ref_count_inc(&table->references);
	return table;
}

void lm_table_unref(struct lm_table *table)
{
	if (!table || !g_atomic_ref_count_dec(&table->references))
		return;
	g_ptr_array_unref(table->lines);
	g_free(table);
}

uint64_t lm_table_size(const struct lm_table *table)
{
	if (table->lines->len == 0)
		return 0;

	const struct lm_table_line *last = table->lines->pdata[table->lines->len - 1];
	return last->start + last->length;
}

static void skip_device_name(struct parser *parser, struct lm_args *args)
{
	if (!g_str_has_suffix(*args->words, ":"))
		return;

	const char *name = *args->words++;
	if (!parser->device_name)
		parser->device_name = g_strdup(name);
	else if (strcmp(name, parser->device_name) != 0)
		lm_args_fail(args, "it belongs to a second device; keep the lines of one device");
}

static void parse_range(const struct lm_table *table, struct lm_table_line *line,
			struct lm_args *args)
{
	uint64_t end = lm_table_size(table);

	line->start = lm_args_sectors(args, "the start", 0, LM_MAX_SECTORS - 1);
	if (line->start != end)
		lm_args_fail(args,
			     "the start must be %" PRIu64 ", not %" PRIu64
			     ": lines follow each other from sector 0, with no gap or overlap",
			     end / LM_SECTOR, line->start / LM_SECTOR);
	line->length =
		lm_args_sectors(args, "the length", 1, LM_MAX_SECTORS - line->start / LM_SECTOR);
}

static const struct lm_target_type *parse_type(struct lm_args *args)
{
	const char *name = lm_args_word(args, "the target");
	const struct lm_target_type *type = name ? lm_target_type_find(name) : NULL;

	if (name && !type) {
		g_autofree char *shown = lm_args_show(name);
		g_autofree char *names = lm_target_type_names();

		lm_args_fail(args, "unknown target '%s'; use one of %s", shown, names);
	}
	return type;
}

static void check_company(const struct lm_table *table, const struct lm_target_type *type,
			  struct lm_args *args)
{
	if (table->lines->len == 0)
		return;

	const struct lm_table_line *first = table->lines->pdata[0];
	if (type->must_be_alone || first->type->must_be_alone)
		lm_args_fail(args, "%s must be the only line of its table",
			     type->must_be_alone ? type->name : first->type->name);
	if (table->lines->len == LM_TABLE_MAX_LINES)
		lm_args_fail(args, "a table has at most %d lines", LM_TABLE_MAX_LINES);
}

static int parse_line(struct parser *parser, char *const *words, unsigned number, GError **error)
{
	struct lm_table_line *line = g_new0(struct lm_table_line, 1);
	struct lm_args args = { .words = words, .devs = g_ptr_array_new_with_free_func(free_dev) };

	line->devs = args.devs;
	skip_device_name(parser, &args);
	parse_range(parser->table, line, &args);
	line->type = parse_type(&args);
	if (line->type) {
		check_company(parser->table, line->type, &args);
		line->config = g_malloc0(line->type->config_size);
		line->type->parse(line->config, line->length, &args);
	}
	g_ptr_array_add(parser->table->lines, line);

	int r = lm_args_finish(&args, error);
	if (r < 0 && line->type)
		g_prefix_error(error, "table line %u (%s): ", number, line->type->name);
	else if (r < 0)
		g_prefix_error(error, "table line %u: ", number);
	return r;
}

static int parse_lines(struct lm_table *table, const char *text, GError **error)
{
	struct parser parser = { .table = table };
	int r = 0;

	for (unsigned number = 1; *text && r == 0; number++) {
		/* On any line, because files get joined. */
		if (strncmp(text, UTF8_BYTE_ORDER_MARK, strlen(UTF8_BYTE_ORDER_MARK)) == 0)
			text += strlen(UTF8_BYTE_ORDER_MARK);

		g_auto(GStrv) words = lm_words_of_line(&text);
		if (words[0])
			r = parse_line(&parser, words, number, error);
	}
	g_free(parser.device_name);
	return r;
}

int lm_table_parse(const char *text, struct lm_table **table, GError **error)
{
	if (strnlen(text, LM_TABLE_MAX_BYTES + 1) > LM_TABLE_MAX_BYTES)
		return lm_fail(error, EINVAL, "the table is too long: the limit is %" PRIu64 " MiB",
			       LM_TABLE_MAX_BYTES / LM_MIB);
	if (g_str_has_prefix(text, "\xff\xfe") || g_str_has_prefix(text, "\xfe\xff"))
		return lm_fail(error, EINVAL, "the table is in UTF-16; save it as UTF-8");

	g_autoptr(lm_table_t) parsed = g_new0(struct lm_table, 1);
	parsed->lines = g_ptr_array_new_with_free_func(free_line);
	g_atomic_ref_count_init(&parsed->references);

	int r = parse_lines(parsed, text, error);
	if (r < 0)
		return r;
	if (parsed->lines->len == 0)
		return lm_fail(
			error, EINVAL,
			"the table is empty; give a line of START LENGTH TARGET ARGUMENT...");
	*table = g_steal_pointer(&parsed);
	return 0;
}

void lm_table_format_line(GString *out, const struct lm_table_line *line, const char *words)
{
	/* dmsetup puts a space after the target's name even where nothing follows. */
	g_string_append_printf(out, "%" PRIu64 " %" PRIu64 " %s%s\n", line->start / LM_SECTOR,
			       line->length / LM_SECTOR, line->type->name, *words ? words : " ");
}

char *lm_table_format(const struct lm_table *table)
{
	GString *out = g_string_new(NULL);

	for (unsigned i = 0; i < table->lines->len; i++) {
		const struct lm_table_line *line = table->lines->pdata[i];
		g_autoptr(GString) words = g_string_new(NULL);

		line->type->format(line->config, words);
		lm_table_format_line(out, line, words->str);
	}
	return g_string_free(out, false);
}
