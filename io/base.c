#include "io/base.h"

/* G_DEFINE_QUARK would keep it in a variable that threads write with no lock. */
GQuark lm_error_quark(void)
{
	return g_quark_from_static_string("lunmap");
}

int lm_fail(GError **error, int code, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	g_autofree char *text = g_strdup_vprintf(format, args);
	va_end(args);

	g_set_error_literal(error, LM_ERROR, code, text);
	return -code;
}

int lm_fail_errno(GError **error, int r, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	g_autofree char *text = g_strdup_vprintf(format, args);
	va_end(args);

	return lm_fail(error, -r, "%s: %s", text,
		       r == -EBADMSG ? "the metadata is damaged" : g_strerror(-r));
}
