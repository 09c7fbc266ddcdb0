/* An export as people see it: its settings without secrets, its state in LIO, and how to log in. */
#include <arpa/inet.h>
#include <ifaddrs.h>
#include <net/if.h>
#include <string.h>

#include "control/export.h"
#include "control/lio.h"

char *lm_export_target_folder(const json_t *definition)
{
	return g_build_filename(LM_LIO_ISCSI, lm_json_text(definition, "target"), NULL);
}

char *lm_export_group_folder(const json_t *definition)
{
	return g_build_filename(LM_LIO_ISCSI, lm_json_text(definition, "target"), LM_EXPORT_GROUP,
				NULL);
}

char *lm_export_lun_folder(const json_t *definition)
{
	g_autofree char *group = lm_export_group_folder(definition);
	g_autofree char *lun = g_build_filename(group, LM_EXPORT_LUN, NULL);

	return lm_lio_follow(lun);
}

bool lm_export_has_its_lun(const json_t *definition)
{
	g_autofree char *folder = lm_export_lun_folder(definition);

	return folder &&
	       strcmp(strrchr(folder, '/') + 1, lm_json_text(definition, "backstore")) == 0;
}

const json_t *lm_export_find_initiator(const json_t *definition, const char *name)
{
	const json_t *initiators = json_object_get(definition, "initiators");

	for (size_t i = 0; i < json_array_size(initiators); i++)
		if (g_strcmp0(lm_json_text(json_array_get(initiators, i), "name"), name) == 0)
			return json_array_get(initiators, i);
	return NULL;
}

/* The first address of this host that others can reach. */
static char *own_address(int family)
{
	char text[INET6_ADDRSTRLEN] = "";
	struct ifaddrs *all = NULL;

	for (const struct ifaddrs *one = getifaddrs(&all) == 0 ? all : NULL; one && !*text;
	     one = one->ifa_next) {
		const struct sockaddr_in *v4 = (const void *)one->ifa_addr;
		const struct sockaddr_in6 *v6 = (const void *)one->ifa_addr;

		if (!one->ifa_addr || one->ifa_addr->sa_family != family ||
		    (one->ifa_flags & (IFF_RUNNING | IFF_LOOPBACK)) != IFF_RUNNING)
			continue;
		if (family == AF_INET)
			inet_ntop(family, &v4->sin_addr, text, sizeof(text));
		else if (!IN6_IS_ADDR_LINKLOCAL(&v6->sin6_addr))
			inet_ntop(family, &v6->sin6_addr, text, sizeof(text));
	}
	freeifaddrs(all);
	if (family == AF_INET)
		return g_strdup(*text ? text : "127.0.0.1");
	return g_strdup_printf("[%s]", *text ? text : "::1");
}

static char *reachable_portal(const char *portal)
{
	int family = portal[0] == '[' ? AF_INET6 : AF_INET;

	if (!g_str_has_prefix(portal, family == AF_INET ? "0.0.0.0:" : "[::]:"))
		return g_strdup(portal);

	g_autofree char *address = own_address(family);
	return g_strconcat(address, strrchr(portal, ':'), NULL);
}

static char *shell_word(const char *text)
{
	bool is_plain = g_regex_match_simple("^[A-Za-z0-9_.:@+-]+$", text, 0, 0);

	return is_plain ? g_strdup(text) : g_shell_quote(text);
}

static void add_setting(json_t *commands, const char *node, const char *key, const char *word)
{
	json_array_append_new(commands, json_sprintf("%s -o update -n node.session.auth.%s -v %s",
						     node, key, word));
}

static void add_chap_settings(json_t *commands, const char *node, struct lm_chap chap)
{
	g_autofree char *user = chap.user ? shell_word(chap.user) : NULL;
	g_autofree char *mutual_user = chap.mutual_user ? shell_word(chap.mutual_user) : NULL;

	if (user) {
		add_setting(commands, node, "authmethod", "CHAP");
		add_setting(commands, node, "username", user);
		add_setting(commands, node, "password", "\"$CHAP_SECRET\"");
	}
	if (mutual_user) {
		add_setting(commands, node, "username_in", mutual_user);
		add_setting(commands, node, "password_in", "\"$MUTUAL_SECRET\"");
	}
}

static json_t *login_commands(const json_t *definition, const char *initiator)
{
	const json_t *portals = json_object_get(definition, "portals");
	const json_t *credentials = lm_export_find_initiator(definition, initiator);
	g_autofree char *node =
		g_strconcat("iscsiadm -m node -T ", lm_json_text(definition, "target"), NULL);
	json_t *commands = json_array();

	for (size_t i = 0; i < json_array_size(portals); i++) {
		g_autofree char *portal =
			reachable_portal(json_string_value(json_array_get(portals, i)));
		g_autofree char *word = shell_word(portal);

		json_array_append_new(commands, json_sprintf("%s -p %s -o new", node, word));
	}
	if (!credentials)
		credentials = json_array_get(json_object_get(definition, "initiators"), 0);
	add_chap_settings(commands, node,
			  lm_chap_from_json(credentials ? credentials : definition));
	json_array_append_new(commands, json_sprintf("%s --login", node));
	return commands;
}

static json_t *describe_initiator(const json_t *initiator, const char *group)
{
	const char *name = lm_json_text(initiator, "name");
	g_autofree char *acl = g_build_filename(group, "acls", name, NULL);
	g_autofree char *info = lm_lio_read(acl, "info");
	struct lm_chap chap = lm_chap_from_json(initiator);

	return json_pack("{ss sb ss? ss? sb}", "name", name, "read_only",
			 lm_json_flag(initiator, "read_only"), "chap_user", chap.user,
			 "mutual_user", chap.mutual_user, "logged_in",
			 info && !g_str_has_prefix(info, "No active"));
}

static json_t *summarise_access(const json_t *definition)
{
	size_t count = json_array_size(json_object_get(definition, "initiators"));
	const char *chap = lm_json_flag(definition, "needs_chap") ? ", CHAP" : "";

	if (lm_json_flag(definition, "open"))
		return json_sprintf("open%s", chap);
	if (count == 0)
		return json_sprintf("closed%s", chap);
	return json_sprintf("%zu initiator%s%s", count, count == 1 ? "" : "s", chap);
}

json_t *lm_export_describe(const json_t *definition, const char *initiator)
{
	static const char *const shown[] = { "name",	  "target",    "portals",    "open",
					     "read_only", "size",      "block_size", "serial",
					     "backstore", "chap_user", "mutual_user" };
	const json_t *defined = json_object_get(definition, "initiators");
	g_autofree char *group = lm_export_group_folder(definition);
	g_autofree char *guests = lm_lio_read(group, "dynamic_sessions");
	json_t *export = json_object(), *initiators = json_array();
	bool is_active = lm_export_has_its_lun(definition) && lm_lio_holds(group, "enable", "1");
	bool is_in_use = guests && *guests;

	for (size_t i = 0; i < G_N_ELEMENTS(shown); i++) {
		json_t *value = json_object_get(definition, shown[i]);

		json_object_set(export, shown[i], value ? value : json_null());
	}
	for (size_t i = 0; i < json_array_size(defined); i++) {
		json_t *one = describe_initiator(json_array_get(defined, i), group);

		is_in_use |= lm_json_flag(one, "logged_in");
		json_array_append_new(initiators, one);
	}
	/* The handler makes its NAA identifier in the same way as LIO. */
	json_object_update_new(
		export,
		json_pack("{si so so sb sb so so}", "lun", 0, "wwid",
			  json_sprintf("naa.6001405%.25s", lm_json_text(definition, "serial")),
			  "access", summarise_access(definition), "active", is_active, "in_use",
			  is_in_use, "initiators", initiators, "login",
			  login_commands(definition, initiator)));
	return export;
}
