#include "cli/table.h"

#include <langinfo.h>
#include <locale.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "cli/tree.h"
#include "control/names.h"

#define GUTTER 2
#define MIN_BAR 5
#define MAX_BAR 10

struct look {
	struct lm_tree_style tree;
	const char *full, *empty; /* the cells of a bar; NULL for no bars */
};

/* Scripts get nothing but blanks to skip. */
static const struct look PIPE_LOOK = { { "  ", "  ", "  ", "  " }, NULL, NULL };
static const struct look ASCII_LOOK = { { "|-", "`-", "| ", "  " }, "#", "." };
static const struct look UNICODE_LOOK = { { "├─", "└─", "│ ", "  " }, "█", "░" };

struct layout {
	const struct lm_column *column;
	int width; /* without the bar */
	bool is_quantity;
	int bar_width; /* 0 for none */
};

static const struct look *choose_look(void)
{
	if (!isatty(STDOUT_FILENO))
		return &PIPE_LOOK;

	locale_t locale = newlocale(LC_CTYPE_MASK, "", (locale_t)0);
	if (!locale)
		return &ASCII_LOOK;

	bool is_unicode = strcmp(nl_langinfo_l(CODESET, locale), "UTF-8") == 0;
	freelocale(locale);
	return is_unicode ? &UNICODE_LOOK : &ASCII_LOOK;
}

static int display_width(const char *text)
{
	int width = 0;

	for (; *text; text = g_utf8_next_char(text)) {
		gunichar c = g_utf8_get_char(text);

		width += g_unichar_iszerowidth(c) ? 0 : g_unichar_iswide(c) ? 2 : 1;
	}
	return width;
}

char *lm_printable(const char *text)
{
	g_autofree char *valid = g_utf8_make_valid(text, -1);
	GString *out = g_string_new(NULL);

	for (text = valid; *text; text = g_utf8_next_char(text)) {
		gunichar c = g_utf8_get_char(text);

		if (g_unichar_iscntrl(c))
			g_string_append_printf(out, "\\x%02x", c);
		else
			g_string_append_unichar(out, c);
	}
	return g_string_free(out, false);
}

static char *format_value(const json_t *value, enum lm_format format);

static char *format_list(const json_t *values, enum lm_format format)
{
	GString *out = g_string_new(NULL);

	for (size_t i = 0; i < json_array_size(values); i++) {
		g_autofree char *item = format_value(json_array_get(values, i), format);

		g_string_append_printf(out, "%s%s", i > 0 ? "," : "", item);
	}
	return g_string_free(out, false);
}

static char *format_value(const json_t *value, enum lm_format format)
{
	if (json_is_string(value))
		return lm_printable(json_string_value(value));
	if (json_is_boolean(value))
		return g_strdup(json_is_true(value) ? "yes" : "no");
	if (json_array_size(value) > 0)
		return format_list(value, format);
	if (!json_is_number(value))
		return g_strdup("-");
	if (format == LM_FORMAT_SIZE || format == LM_FORMAT_SHARE)
		return g_strdup(lm_size_format((uint64_t)json_integer_value(value)).text);
	if (format == LM_FORMAT_PERCENT)
		return g_strdup_printf("%.1f%%", json_number_value(value));
	if (json_is_real(value))
		return g_strdup_printf("%g", json_real_value(value));
	return g_strdup_printf("%" JSON_INTEGER_FORMAT, json_integer_value(value));
}

static char *format_cell(const json_t *object, const struct lm_column *column)
{
	return format_value(json_object_get(object, column->key), column->format);
}

static struct layout measure(const json_t *rows, const struct lm_column *column)
{
	struct layout layout = {
		.column = column,
		.width = display_width(column->title),
		.is_quantity =
			column->format != LM_FORMAT_PLAIN && column->format != LM_FORMAT_PARENT,
	};

	for (size_t i = 0; i < json_array_size(rows); i++) {
		const json_t *row = json_array_get(rows, i);
		g_autofree char *cell = format_cell(row, column);

		layout.width = MAX(layout.width, display_width(cell));
		layout.is_quantity |= json_is_number(json_object_get(row, column->key));
	}
	return layout;
}

static bool has_bar(const struct layout *layout)
{
	return layout->column->format == LM_FORMAT_PERCENT ||
	       layout->column->format == LM_FORMAT_SHARE;
}

/* The bars share what the terminal has left. */
static void add_bars(struct layout *layouts, unsigned count)
{
	struct winsize window = { 0 };
	int room = ioctl(STDOUT_FILENO, TIOCGWINSZ, &window) == 0 && window.ws_col > 0
			   ? window.ws_col + GUTTER
			   : G_MAXINT;
	int bars = 0;

	for (unsigned i = 0; i < count; i++) {
		room -= layouts[i].width + GUTTER + has_bar(&layouts[i]);
		bars += has_bar(&layouts[i]);
	}
	for (unsigned i = 0; bars > 0 && i < count; i++)
		if (has_bar(&layouts[i]))
			layouts[i].bar_width = CLAMP(room / bars, MIN_BAR, MAX_BAR);
}

/* Only nothing looks empty, and only all of it looks full. */
static int full_cells(const json_t *row, const struct layout *layout)
{
	double value = json_number_value(json_object_get(row, layout->column->key));
	double whole = layout->column->format == LM_FORMAT_SHARE
			       ? (double)lm_json_number(row, "size")
			       : 100;

	if (value <= 0)
		return 0;
	if (value >= whole)
		return layout->bar_width;
	return CLAMP((int)(value / whole * layout->bar_width + 0.5), 1, layout->bar_width - 1);
}

static void append_bar(GString *line, const json_t *row, const struct layout *layout,
		       const struct look *look)
{
	bool is_known = json_is_number(json_object_get(row, layout->column->key));
	int full = full_cells(row, layout);

	g_string_append_c(line, ' ');
	for (int i = 0; i < layout->bar_width; i++)
		g_string_append(line, !is_known ? " " : i < full ? look->full : look->empty);
}

/* With no row, the titles. A row with nothing but a name is a heading. */
static void print_row(const json_t *row, const GArray *layouts, const struct look *look)
{
	g_autoptr(GString) line = g_string_new(NULL);
	unsigned count = json_object_size(row) == 1 ? 1 : layouts->len;

	for (unsigned i = 0; i < count; i++) {
		const struct layout *layout = &g_array_index(layouts, struct layout, i);
		g_autofree char *cell = row ? format_cell(row, layout->column)
					    : g_ascii_strup(layout->column->title, -1);
		int padding = layout->width - display_width(cell);

		if (layout->is_quantity)
			g_string_append_printf(line, "%*s%s", padding, "", cell);
		else
			g_string_append_printf(line, "%s%*s", cell, padding, "");
		if (layout->bar_width > 0)
			append_bar(line, row, layout, look);
		g_string_append_printf(line, "%*s", GUTTER, "");
	}
	puts(g_strchomp(line->str));
}

static json_t *arrange(const json_t *rows, const struct lm_column *columns, const struct look *look)
{
	for (const struct lm_column *column = columns; column->title; column++)
		if (column->format == LM_FORMAT_PARENT)
			return lm_tree_arrange(rows, column->key, &look->tree, look != &PIPE_LOOK);
	return json_incref((json_t *)rows);
}

void lm_print_table(const json_t *rows, const struct lm_column *columns)
{
	const struct look *look = choose_look();
	g_autoptr(json_t) arranged = arrange(rows, columns, look);
	g_autoptr(GArray) layouts = g_array_new(false, false, sizeof(struct layout));

	for (const struct lm_column *column = columns; column->title; column++) {
		struct layout layout = measure(arranged, column);

		g_array_append_val(layouts, layout);
	}
	if (look->full)
		add_bars((void *)layouts->data, layouts->len);

	print_row(NULL, layouts, look);
	for (size_t i = 0; i < json_array_size(arranged); i++)
		print_row(json_array_get(arranged, i), layouts, look);
}

void lm_print_fields(const json_t *object, const struct lm_column *columns)
{
	int width = 0;

	for (const struct lm_column *column = columns; column->title; column++)
		width = MAX(width, (int)strlen(column->title));
	for (const struct lm_column *column = columns; column->title; column++) {
		g_autofree char *cell = format_cell(object, column);

		if (json_object_get(object, column->key))
			printf("%-*s  %s\n", width, column->title, cell);
	}
}
