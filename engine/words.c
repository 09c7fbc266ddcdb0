#include "engine/words.h"

#define BLANKS " \t\v\f"
#define LINE_ENDS "\r\n"

static char *take_word(const char **text)
{
	GString *word = g_string_new(NULL);
	const char *at = *text;

	for (; *at && !strchr(BLANKS LINE_ENDS, *at); at++) {
		if (*at == '\\' && at[1])
			at++;
		g_string_append_c(word, *at);
	}
	*text = at;
	return g_string_free(word, false);
}

GStrv lm_words_of_line(const char **text)
{
	GPtrArray *words = g_ptr_array_new();
	const char *at = *text + strspn(*text, BLANKS);

	while (*at && !strchr("#" LINE_ENDS, *at)) {
		g_ptr_array_add(words, take_word(&at));
		at += strspn(at, BLANKS);
	}
	at += strcspn(at, LINE_ENDS);
	at += *at == '\r';
	at += *at == '\n';
	*text = at;
	g_ptr_array_add(words, NULL);
	return (GStrv)g_ptr_array_free(words, false);
}

GStrv lm_table_split(const char *text)
{
	GPtrArray *words = g_ptr_array_new();

	while (*(text += strspn(text, BLANKS LINE_ENDS)))
		g_ptr_array_add(words, take_word(&text));
	g_ptr_array_add(words, NULL);
	return (GStrv)g_ptr_array_free(words, false);
}

char *lm_table_quote(const char *text)
{
	GString *out = g_string_new(*text == '#' ? "\\" : "");

	for (; *text; text++) {
		if (strchr("\\" BLANKS LINE_ENDS, *text))
			g_string_append_c(out, '\\');
		g_string_append_c(out, *text);
	}
	return g_string_free(out, false);
}

/* With no byte-order mark, UTF-16 shows in the first character, which in a table is ASCII. */
static const char *utf16_encoding(const uint8_t *bytes, size_t size)
{
	if (size < 2)
		return NULL;
	if ((bytes[0] == 0xff && bytes[1] == 0xfe) || (bytes[0] != 0 && bytes[1] == 0))
		return "UTF-16LE";
	if ((bytes[0] == 0xfe && bytes[1] == 0xff) || (bytes[0] == 0 && bytes[1] != 0))
		return "UTF-16BE";
	return NULL;
}

int lm_table_decode(const void *bytes, size_t size, char **text, GError **error)
{
	const char *encoding = utf16_encoding(bytes, size);
	g_autofree char *converted = NULL;

	if (encoding) {
		converted = g_convert(bytes, (gssize)size, "UTF-8", encoding, NULL, &size, NULL);
		bytes = converted;
	}
	if ((encoding && !converted) || (size > 0 && memchr(bytes, 0, size)))
		return lm_fail(error, EINVAL, "the table is not text; save it as UTF-8");
	*text = size > 0 ? g_strndup(bytes, size) : g_strdup("");
	return 0;
}
