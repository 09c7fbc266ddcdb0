/* Any bytes are refused in one line, or give a table that prints and parses back to itself. */
#include "engine/table.h"
#include "fuzzer.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	g_autoptr(GError) error = NULL;
	g_autofree char *text = NULL;
	g_autoptr(lm_table_t) table = NULL;
	g_autoptr(lm_table_t) again = NULL;

	if (lm_table_decode(data, size, &text, &error) < 0 ||
	    lm_table_parse(text, &table, &error) < 0) {
		g_assert_nonnull(error);
		g_assert_null(strchr(error->message, '\n'));
		return 0;
	}

	g_autofree char *printed = lm_table_format(table);
	g_assert_cmpint(lm_table_parse(printed, &again, NULL), ==, 0);

	g_autofree char *printed_again = lm_table_format(again);
	g_assert_cmpstr(printed_again, ==, printed);
	g_assert_cmpuint(lm_table_size(again), ==, lm_table_size(table));
	return 0;
}
