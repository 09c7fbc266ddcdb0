/* Any local user can have a cfgstring checked, and the reason goes out over D-Bus as UTF-8. */
#include "control/backstore.h"
#include "fuzzer.h"

/* Beyond this, or at a comma, the kernel would cut it short without a word. */
#define KERNEL_LIMIT 255

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	g_autofree char *text = g_strndup((const char *)data, size);
	g_autoptr(GError) error = NULL;

	if (lm_backstore_check(text, &error) == 0) {
		g_assert_cmpuint(strlen(g_strchomp(text)), <=, KERNEL_LIMIT);
		g_assert_null(strpbrk(text, ",\n"));
		return 0;
	}
	g_assert_true(g_utf8_validate(error->message, -1, NULL));
	g_assert_null(strchr(error->message, '\n'));
	return 0;
}
