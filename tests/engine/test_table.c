#include "rig.h"

#define PLAIN "0 8 linear /dev/a 16\n8 8 zero \n"

static void assert_parses_to(const char *text, const char *expected)
{
	g_autoptr(lm_table_t) table = NULL;
	g_autoptr(GError) error = NULL;
	int r = lm_table_parse(text, &table, &error);

	g_assert_no_error(error);
	lm_assert_ok(r);

	g_autofree char *printed = lm_table_format(table);
	g_assert_cmpstr(printed, ==, expected);
}

static void test_tables_are_taken_as_people_save_them(void)
{
	static const char *const texts[] = {
		PLAIN,
		"0 8 linear /dev/a 16\r\n8 8 zero\r\n",
		"0 8 linear /dev/a 16\r8 8 zero",
		"\357\273\2770 8 linear /dev/a 16\n8 8 zero",
		"\n# a title\n \t0\t8  LINEAR /dev/a 016 # why\n\n8 8 Zero\n  \n",
		"vg-lv: 0 8 linear /dev/a 16\nvg-lv: 8 8 zero \n",
	};

	for (size_t i = 0; i < G_N_ELEMENTS(texts); i++)
		assert_parses_to(texts[i], PLAIN);
}

static void test_utf16_is_decoded_and_binary_refused(void)
{
	static const char *const encodings[] = { "UTF-16", "UTF-16LE", "UTF-16BE", "UTF-8" };
	char *text = NULL;

	for (size_t i = 0; i < G_N_ELEMENTS(encodings); i++) {
		size_t size;
		g_autofree char *bytes =
			g_convert(PLAIN, -1, encodings[i], "UTF-8", NULL, &size, NULL);

		lm_assert_ok(lm_table_decode(bytes, size, &text, NULL));
		assert_parses_to(text, PLAIN);
		g_free(text);
	}
	g_assert_cmpint(lm_table_decode("0 8 zero\0\n8 8 zero", 18, &text, NULL), ==, -EINVAL);
	g_assert_cmpint(lm_table_decode("\xff\xfe\x30", 3, &text, NULL), ==, -EINVAL);
}

static void test_any_word_survives_quoting(void)
{
	static const char *const words[] = { "a b", "#a", "a#b", "a\\", "a\tb\r\nc", "\xc3\xa9:" };

	for (size_t i = 0; i < G_N_ELEMENTS(words); i++) {
		g_autofree char *quoted = lm_table_quote(words[i]);
		g_autofree char *text = g_strdup_printf("0 8 linear %s 0\n", quoted);
		g_auto(GStrv) split = lm_table_split(text);

		g_assert_cmpstr(split[3], ==, words[i]);
		assert_parses_to(text, text);
	}
}

static void test_errors_name_the_line_the_argument_and_what_is_allowed(void)
{
	static const char *const cases[][2] = {
		{ "# nothing\n", "the table is empty" },
		{ "\r\n# c\r\n0 8 linear a x",
		  "table line 3 (linear): the offset on the device must be "
		  "a number of sectors from 0 to 18014398509481983, not 'x'" },
		{ "0 8 linear", "the device is missing" },
		{ "0 8", "the target is missing" },
		{ "0 8 raid", "unknown target 'raid'; use one of linear, zero, error" },
		{ "0 8 zero 1", "too many arguments" },
		{ "1 8 zero", "the start must be 0, not 1" },
		{ "0 8 zero\n7 8 zero", "table line 2: the start must be 8, not 7" },
		{ "0 0 zero", "the length must be" },
		{ "0 -1 zero", "not '-1'" },
		{ "0 +1 zero", "not '+1'" },
		{ "0 0x10 zero", "not '0x10'" },
		{ "0 18446744073709551624 zero", "the length must be" },
		{ "0 18014398509481982 zero\n18014398509481982 2 zero", "from 1 to 1," },
		{ "0 8\xc2\xa0zero", "not '8<U+00A0>zero'" },
		{ "0 8\\\nzero", "<U+000A>" },
		{ "a: 0 8 zero\nb: 8 8 zero", "a second device" },
		{ "\xff\xfe\x30", "UTF-16" },
	};
	g_autoptr(lm_rig_t) rig = lm_rig_new(1);

	for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
		lm_rig_assert_refused(rig, 0, cases[i][0], cases[i][1]);
}

static void test_size_limits_are_exact(void)
{
	g_autoptr(GString) text = g_string_new(NULL);
	g_autoptr(lm_rig_t) rig = lm_rig_new(1);
	struct lm_table *table;

	for (unsigned i = 0; i < LM_TABLE_MAX_LINES; i++)
		g_string_append_printf(text, "%u 1 zero\n", i);
	lm_assert_filled(lm_rig_load(rig, "d", 0, "%s", text->str), 31 * LM_MIB, LM_MIB, 0);
	g_string_append_printf(text, "%u 1 zero\n", LM_TABLE_MAX_LINES);
	g_assert_cmpint(lm_table_parse(text->str, &table, NULL), ==, -EINVAL);

	g_autofree char *longest = g_strdup_printf("%-*s", (int)LM_TABLE_MAX_BYTES, "0 8 zero");
	g_autofree char *too_long = g_strconcat(longest, " ", NULL);
	assert_parses_to(longest, "0 8 zero \n");
	g_assert_cmpint(lm_table_parse(too_long, &table, NULL), ==, -EINVAL);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/table/tables-are-taken-as-people-save-them",
		    test_tables_are_taken_as_people_save_them);
	lm_test_add("/table/utf16-is-decoded-and-binary-refused",
		    test_utf16_is_decoded_and_binary_refused);
	lm_test_add("/table/any-word-survives-quoting", test_any_word_survives_quoting);
	lm_test_add("/table/errors-name-the-line-the-argument-and-what-is-allowed",
		    test_errors_name_the_line_the_argument_and_what_is_allowed);
	lm_test_add("/table/size-limits-are-exact", test_size_limits_are_exact);
	return g_test_run();
}
