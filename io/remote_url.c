/* Parsing and redaction sit together because they have to agree on where a secret ends. */
#include <string.h>

#include "io/remote.h"
#include "io/remote_link.h"

#define SPACES " \t\r\n"
#define MAX_LUN 16383
#define MAX_PART_BYTES 255

static const struct {
	const char *key;
	size_t field;
} iscsi_options[] = {
	{ "initiator=", offsetof(struct lm_iscsi_url, initiator) },
	{ "target_user=", offsetof(struct lm_iscsi_url, target_user) },
	{ "target_password=", offsetof(struct lm_iscsi_url, target_password) },
};

bool lm_remote_is_url(const char *word)
{
	size_t length = strspn(word, G_CSET_a_2_z G_CSET_A_2_Z "+");

	return length > 0 && g_str_has_prefix(word + length, "://");
}

static int find_option(const char *text)
{
	for (size_t i = 0; i < G_N_ELEMENTS(iscsi_options); i++)
		if (g_str_has_prefix(text, iscsi_options[i].key))
			return (int)i;
	return -1;
}

/* Passwords may hold any character, so only a separator before a known option counts. */
static const char *next_option(const char *text, char separator)
{
	while (*text && !(*text == separator && find_option(text + 1) >= 0))
		text++;
	return text;
}

/* Finds USER%PASSWORD@ or USER:PASSWORD@ before end. Returns the @, or NULL. */
static const char *find_login(const char *text, const char *end, const char **password)
{
	const char *at = memrchr(text, '@', (size_t)(end - text));
	const char *separator = text + strcspn(text, "%");

	/* A user name is often an IQN, which has a colon of its own. */
	if (at && separator >= at)
		separator = text + strcspn(text, ":");
	*password = at && separator < at ? separator + 1 : NULL;
	return at;
}

/* rest is what follows "://". */
static void append_redacted(GString *out, const char *rest, bool is_iscsi)
{
	const char *end = is_iscsi ? next_option(rest, '?') : rest + strcspn(rest, "/?");
	const char *password;
	const char *at = find_login(rest, end, &password);

	if (!at && is_iscsi && *rest != '[' && memchr(rest, '%', (size_t)(end - rest))) {
		password = strchr(rest, '%') + 1; /* a login that lacks its @ */
		at = end;
	}
	if (password) {
		g_string_append_len(out, rest, password - rest);
		g_string_append(out, "***");
		rest = at;
	}
	while ((password = strstr(rest, "password="))) {
		g_string_append_len(out, rest, password - rest);
		g_string_append(out, "password=***");
		rest = next_option(password, '&');
	}
	g_string_append(out, rest);
}

/* In a table, a backslash keeps a blank within its word. */
static size_t word_length(const char *text)
{
	size_t length = 0;

	while (text[length] && !strchr(SPACES, text[length]))
		length += text[length] == '\\' && text[length + 1] ? 2 : 1;
	return length;
}

static char *redact(const char *text, size_t (*url_length)(const char *))
{
	GString *out = g_string_new(NULL);

	for (const char *mark; (mark = strstr(text, "://"));) {
		g_autofree char *rest = g_strndup(mark + 3, url_length(mark + 3));

		g_string_append_len(out, text, mark + 3 - text);
		/* Anything that is not known to be NBD may be a mistyped iSCSI URL. */
		append_redacted(out, rest,
				(!g_str_has_suffix(out->str, "nbd://") &&
				 !g_str_has_suffix(out->str, "+unix://")) ||
					strstr(rest, "iscsi://"));
		text = mark + 3 + strlen(rest);
	}
	return g_string_free(g_string_append(out, text), FALSE);
}

char *lm_remote_redact(const char *text)
{
	return redact(text, word_length);
}

char *lm_remote_redact_url(const char *url)
{
	return redact(url, strlen);
}

static char *copy_between(const char *start, const char *end)
{
	return g_strndup(start, (size_t)(end - start));
}

static void parse_options(const char *text, struct lm_iscsi_url *parts)
{
	while (*text) {
		int option = find_option(text + 1);
		char **field = G_STRUCT_MEMBER_P(parts, iscsi_options[option].field);
		const char *value = text + 1 + strlen(iscsi_options[option].key);

		text = next_option(value, '&');
		g_free(*field);
		*field = copy_between(value, text);
	}
}

static bool parse_address(const char *start, const char *end, struct lm_iscsi_url *parts)
{
	g_autofree char *address = copy_between(start, end);
	g_auto(GStrv) words = g_strsplit(address, "/", -1);
	guint64 lun;

	if (g_strv_length(words) != 3 || !*words[0] || !*words[1] ||
	    (*words[0] != '[' && strchr(words[0], '%')) ||
	    !g_ascii_string_to_unsigned(words[2], 10, 0, MAX_LUN, &lun, NULL))
		return false;
	parts->portal = g_strdup(words[0]);
	parts->target = g_strdup(words[1]);
	parts->lun = (int)lun;
	return true;
}

static bool has_long_part(const struct lm_iscsi_url *parts)
{
	const char *all[] = { parts->portal,	     parts->target,   parts->initiator,
			      parts->user,	     parts->password, parts->target_user,
			      parts->target_password };

	for (size_t i = 0; i < G_N_ELEMENTS(all); i++)
		if (all[i] && strlen(all[i]) > MAX_PART_BYTES)
			return true;
	return false;
}

int lm_iscsi_url_parse(const char *url, struct lm_iscsi_url *parts, GError **error)
{
	const char *text = strstr(url, "://") + 3;
	const char *options = next_option(text, '?');
	const char *password;
	const char *at = find_login(text, options, &password);

	*parts = (struct lm_iscsi_url){ 0 };
	if (password) {
		parts->user = copy_between(text, password - 1);
		parts->password = copy_between(password, at);
	}
	parse_options(options, parts);
	if (parse_address(at ? at + 1 : text, options, parts) && !at == !password &&
	    !parts->target_user == !parts->target_password && (at || !parts->target_user) &&
	    !has_long_part(parts))
		return 0;

	lm_iscsi_url_clear(parts);
	return lm_fail(
		error, EINVAL,
		"write it as iscsi://[USER%%PASSWORD@]HOST[:PORT]/TARGET/LUN[?initiator=IQN]");
}

void lm_iscsi_url_clear(struct lm_iscsi_url *parts)
{
	g_free(parts->portal);
	g_free(parts->target);
	g_free(parts->initiator);
	g_free(parts->user);
	g_free(parts->password);
	g_free(parts->target_user);
	g_free(parts->target_password);
}
