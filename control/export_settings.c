/* iSCSI names, portals and CHAP credentials: what LIO and targetcli can both take. */
#include <arpa/inet.h>
#include <string.h>

#include "control/export.h"

#define ISCSI_NAME_MAX 223
#define CREDENTIAL_MAX 255
#define LABEL_NAME_MAX 80
#define DEFAULT_PORT "3260"
#define DEFAULT_PORTAL "0.0.0.0:" DEFAULT_PORT

/* LIO would take any name, but targetcli no longer starts once there is one that it dislikes. */
#define ISCSI_NAME                                                 \
	"^(iqn\\.[0-9]{4}-[01][0-9]\\.[a-z0-9:-]+\\.[a-z0-9:.-]+|" \
	"eui\\.[0-9a-f]{16}|naa\\.[125][0-9a-f]{15})$"

int lm_iscsi_name_parse(const char *text, char **name, GError **error)
{
	g_autofree char *lower = g_ascii_strdown(text, -1);

	if (strlen(lower) > ISCSI_NAME_MAX ||
	    !g_regex_match_simple(ISCSI_NAME, lower, G_REGEX_DOLLAR_ENDONLY, 0))
		return lm_fail(error, EINVAL,
			       "'%s' is no iSCSI name: write such as iqn.2026-01.org.example:host, "
			       "in at most %d ASCII letters, digits and . : -",
			       text, ISCSI_NAME_MAX);
	*name = g_steal_pointer(&lower);
	return 0;
}

char *lm_export_label(const char *name, const char *serial)
{
	g_autofree char *readable = g_ascii_strdown(name, MIN(strlen(name), LABEL_NAME_MAX));

	g_strdelimit(readable, "/", '.');
	g_strdelimit(readable, "_+", '-');
	return g_strdup_printf("%s-%.*s", readable, LM_EXPORT_SERIAL_DIGITS, serial);
}

/* Returns NULL for what is no portal. */
static char *spell_portal(const char *text)
{
	/* [IPV6][:PORT], IPV4[:PORT] or a bare IPV6 */
	g_autoptr(GRegex) form = g_regex_new("^(?|\\[(.+)](?::(.+))?|([^:]+)(?::([^:]+))?|(.+))$",
					     G_REGEX_DOLLAR_ENDONLY, 0, NULL);
	g_autoptr(GMatchInfo) match = NULL;
	if (!g_regex_match(form, text, 0, &match))
		return NULL;

	g_auto(GStrv) parts = g_match_info_fetch_all(match);
	int family = strchr(parts[1], ':') ? AF_INET6 : AF_INET;
	char address[INET6_ADDRSTRLEN];
	struct in6_addr bytes;
	guint64 port;

	if (inet_pton(family, parts[1], &bytes) != 1 ||
	    !inet_ntop(family, &bytes, address, sizeof(address)) ||
	    !g_ascii_string_to_unsigned(parts[2] ? parts[2] : DEFAULT_PORT, 10, 1, UINT16_MAX,
					&port, NULL))
		return NULL;
	return g_strdup_printf(family == AF_INET6 ? "[%s]:%u" : "%s:%u", address, (unsigned)port);
}

static void insert_once_in_order(json_t *texts, const char *text)
{
	size_t at = 0;

	while (at < json_array_size(texts) &&
	       strcmp(json_string_value(json_array_get(texts, at)), text) < 0)
		at++;
	if (g_strcmp0(json_string_value(json_array_get(texts, at)), text) != 0)
		json_array_insert_new(texts, at, json_string(text));
}

int lm_portals_parse(const json_t *texts, json_t **result, GError **error)
{
	g_autoptr(json_t) portals = json_array();

	for (size_t i = 0; i < json_array_size(texts); i++) {
		const char *text = json_string_value(json_array_get(texts, i));
		g_autofree char *portal = text ? spell_portal(text) : NULL;

		if (!portal)
			return lm_fail(error, EINVAL,
				       "'%s' is no portal: write an IP address of this host, as in "
				       "192.0.2.1, 192.0.2.1:3260 or [2001:db8::1]:3260",
				       text ? text : "");
		insert_once_in_order(portals, portal);
	}
	if (json_array_size(portals) == 0)
		insert_once_in_order(portals, DEFAULT_PORTAL);
	*result = g_steal_pointer(&portals);
	return 0;
}

struct lm_chap lm_chap_from_params(struct lm_call *call)
{
	return (struct lm_chap){
		.user = lm_param_text_or(call, "chap_user", NULL),
		.secret = lm_param_text_or(call, "chap_secret", NULL),
		.mutual_user = lm_param_text_or(call, "mutual_user", NULL),
		.mutual_secret = lm_param_text_or(call, "mutual_secret", NULL),
	};
}

struct lm_chap lm_chap_from_json(const json_t *object)
{
	return (struct lm_chap){
		.user = lm_json_text(object, "chap_user"),
		.secret = lm_json_text(object, "chap_secret"),
		.mutual_user = lm_json_text(object, "mutual_user"),
		.mutual_secret = lm_json_text(object, "mutual_secret"),
	};
}

bool lm_chap_equal(const struct lm_chap *a, const struct lm_chap *b)
{
	return g_strcmp0(a->user, b->user) == 0 && g_strcmp0(a->secret, b->secret) == 0 &&
	       g_strcmp0(a->mutual_user, b->mutual_user) == 0 &&
	       g_strcmp0(a->mutual_secret, b->mutual_secret) == 0;
}

/* targetcli would save it without the blanks at its ends, and NULL is LIO's word for none. */
static int check_credential(const char *what, const char *text, GError **error)
{
	if (!text)
		return 0;
	if (!*text || strlen(text) > CREDENTIAL_MAX)
		return lm_fail(error, EINVAL, "the %s must have from 1 to %d bytes", what,
			       CREDENTIAL_MAX);
	if (g_regex_match_simple("^NULL|^\\s|\\s$|\\p{Cc}", text, 0, 0))
		return lm_fail(error, EINVAL,
			       "the %s must not hold a control character, start with NULL, or have "
			       "a blank at either end",
			       what);
	return 0;
}

int lm_chap_check(const struct lm_chap *chap, GError **error)
{
	if (!chap->user != !chap->secret || !chap->mutual_user != !chap->mutual_secret)
		return lm_fail(error, EINVAL, "CHAP needs both a user and a secret");
	if (chap->mutual_user && !chap->user)
		return lm_fail(error, EINVAL, "mutual CHAP needs --chap-user and its secret too");
	if (chap->mutual_secret && strcmp(chap->secret, chap->mutual_secret) == 0)
		return lm_fail(error, EINVAL,
			       "the two secrets must differ, or a challenge could be reflected");

	int r = check_credential("CHAP user", chap->user, error);
	if (r == 0)
		r = check_credential("CHAP secret", chap->secret, error);
	if (r == 0)
		r = check_credential("mutual user", chap->mutual_user, error);
	return r < 0 ? r : check_credential("mutual secret", chap->mutual_secret, error);
}
