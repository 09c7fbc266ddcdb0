/* An export's iSCSI target: one portal group, with LUN 0, its portals and its ACLs. */
#include <string.h>

#include "cli/export.h"
#include "cli/export_tuning.h"
#include "control/lio.h"

#define ALIAS_FILE LM_EXPORT_GROUP "/param/TargetAlias"
#define MAPPED_LUN "lun_0"

static const char *digit(bool is_on)
{
	return is_on ? "1" : "0";
}

static int remove_each(const char *folder, const char *inner, const char *prefix,
		       int (*remove)(const char *path, GError **error), GError **error)
{
	g_auto(GStrv) paths = lm_lio_list(folder, inner, prefix);
	int r = 0;

	for (char **path = paths; r == 0 && *path; path++)
		r = remove(*path, error);
	return r;
}

/* The kernel ends the initiator's sessions, and waits for their commands. */
static int remove_acl(const char *acl, GError **error)
{
	int r = remove_each(acl, NULL, "lun_", lm_lio_remove, error);

	return r < 0 ? r : lm_lio_remove(acl, error);
}

static int remove_group(const char *group, GError **error)
{
	int r = lm_lio_holds(group, "enable", "1") ? lm_lio_write(group, "enable", "0", error) : 0;

	if (r == 0)
		r = remove_each(group, "acls", "", remove_acl, error);
	if (r == 0)
		r = remove_each(group, "np", "", lm_lio_remove, error);
	if (r == 0)
		r = remove_each(group, "lun", "", lm_lio_remove, error);
	return r < 0 ? r : lm_lio_remove(group, error);
}

int lm_export_target_remove(const char *folder, GError **error)
{
	int r = remove_each(folder, NULL, "tpgt_", remove_group, error);

	return r < 0 ? r : lm_lio_remove(folder, error);
}

/* A crash leaves no more than this of a target that has no alias. */
static bool is_bare(const char *target)
{
	static const char *const parts[] = { "lun", "np", "acls" };
	g_autofree char *group = g_build_filename(target, LM_EXPORT_GROUP, NULL);
	g_auto(GStrv) groups = lm_lio_list(target, NULL, "tpgt_");

	for (size_t i = 0; i < G_N_ELEMENTS(parts); i++) {
		g_auto(GStrv) members = lm_lio_list(group, parts[i], "");

		if (members[0])
			return false;
	}
	return !groups[0] || (!groups[1] && strcmp(groups[0], group) == 0);
}

char *lm_export_target_device(const char *folder)
{
	g_autofree char *alias = lm_lio_read(folder, ALIAS_FILE);

	if (alias && g_str_has_prefix(alias, LM_EXPORT_ALIAS_PREFIX))
		return g_strdup(alias + strlen(LM_EXPORT_ALIAS_PREFIX));
	if (g_str_has_prefix(folder, LM_LIO_ISCSI "/" LM_EXPORT_TARGET_PREFIX) && is_bare(folder))
		return g_strdup("");
	return NULL;
}

bool lm_export_target_is_foreign(const json_t *definition)
{
	g_autofree char *target = lm_export_target_folder(definition);
	g_autofree char *device = lm_export_target_device(target);

	/* Anyone can change an alias, and a fence must hold all the same. */
	return !device && !is_bare(target) && !lm_export_has_its_lun(definition);
}

static int write_credentials(const char *folder, const json_t *holder, GError **error)
{
	struct lm_chap chap = lm_chap_from_json(holder);
	const char *const settings[][2] = {
		{ "auth/userid", chap.user },
		{ "auth/password", chap.secret },
		{ "auth/userid_mutual", chap.mutual_user },
		{ "auth/password_mutual", chap.mutual_secret },
	};
	int r = 0;

	for (size_t i = 0; r == 0 && i < G_N_ELEMENTS(settings); i++) {
		const char *file = settings[i][0], *value = settings[i][1];

		if (!lm_lio_holds(folder, file, value ? value : ""))
			r = lm_lio_write(folder, file, value ? value : "NULL", error);
	}
	return r;
}

static int apply_acl(const char *group, const json_t *initiator, GError **error)
{
	g_autofree char *acl =
		g_build_filename(group, "acls", lm_json_text(initiator, "name"), NULL);
	g_autofree char *mapping = g_build_filename(acl, MAPPED_LUN, NULL);
	g_autofree char *lun = g_build_filename(group, LM_EXPORT_LUN, NULL);
	const char *is_protected = digit(lm_json_flag(initiator, "read_only"));

	/* With the credentials last, no CHAP login finds the LUN missing or write-protected. */
	int r = lm_lio_make(acl, error);
	if (r == 0)
		r = lm_lio_make_linked(mapping, lun, error);
	if (r == 0)
		r = lm_lio_write(mapping, "write_protect", is_protected, error);
	return r < 0 ? r : write_credentials(acl, initiator, error);
}

static int remove_stale_acls(const char *group, const json_t *definition, GError **error)
{
	g_auto(GStrv) acls = lm_lio_list(group, "acls", "");
	/* Whoever is logged in has then proved nothing. */
	bool is_chap_new = lm_json_flag(definition, "needs_chap") &&
			   !lm_lio_holds(group, "attrib/authentication", "1");
	int r = 0;

	for (char **acl = acls; r == 0 && *acl; acl++)
		if (is_chap_new || !lm_export_find_initiator(definition, strrchr(*acl, '/') + 1))
			r = remove_acl(*acl, error);
	return r;
}

static int apply_access(const char *group, const json_t *definition, GError **error)
{
	const json_t *initiators = json_object_get(definition, "initiators");
	bool is_open = lm_json_flag(definition, "open");
	const char *const settings[][2] = {
		{ "attrib/authentication", digit(lm_json_flag(definition, "needs_chap")) },
		/* A new mapping starts out write-protected. */
		{ "attrib/prod_mode_write_protect", "1" },
		{ "attrib/demo_mode_write_protect", digit(lm_json_flag(definition, "read_only")) },
		/* Discovery shows the target only to those who may log in. */
		{ "attrib/demo_mode_discovery", digit(is_open) },
		{ "attrib/generate_node_acls", digit(is_open) },
	};

	int r = remove_stale_acls(group, definition, error);
	if (r == 0)
		r = write_credentials(group, is_open ? definition : NULL, error);
	for (size_t i = 0; r == 0 && i < G_N_ELEMENTS(settings); i++)
		r = lm_lio_write(group, settings[i][0], settings[i][1], error);
	for (size_t i = 0; r == 0 && i < json_array_size(initiators); i++)
		r = apply_acl(group, json_array_get(initiators, i), error);
	return r;
}

/* The sessions of an open target have no ACL to remove, and end only with the target. */
static bool is_too_open(const char *group, const json_t *definition)
{
	if (!lm_lio_holds(group, "attrib/generate_node_acls", "1"))
		return false;
	return !lm_json_flag(definition, "open") ||
	       (lm_json_flag(definition, "needs_chap") &&
		!lm_lio_holds(group, "attrib/authentication", "1"));
}

int lm_export_target_apply_access(const json_t *definition, GError **error)
{
	g_autofree char *target = lm_export_target_folder(definition);
	g_autofree char *group = lm_export_group_folder(definition);

	if (lm_export_target_is_foreign(definition))
		return 0;
	if (!lm_export_has_its_lun(definition) || is_too_open(group, definition))
		return lm_export_target_remove(target, error);
	return apply_access(group, definition, error);
}

static int add_portal(const char *group, const char *portal, GError **error)
{
	g_autofree char *folder = g_build_filename(group, "np", portal, NULL);
	int r = lm_lio_make(folder, NULL);

	if (r < 0)
		return lm_fail(error, -r,
			       "cannot listen on %s (%s): a port serves either all addresses or "
			       "single ones; see who has it with 'ss -ltn', or choose another "
			       "--portal",
			       portal, g_strerror(-r));
	return 0;
}

static bool has_text(const json_t *texts, const char *text)
{
	for (size_t i = 0; i < json_array_size(texts); i++)
		if (g_strcmp0(json_string_value(json_array_get(texts, i)), text) == 0)
			return true;
	return false;
}

static int apply_portals(const char *group, const json_t *portals, GError **error)
{
	g_auto(GStrv) present = lm_lio_list(group, "np", "");
	int r = 0;

	for (char **path = present; r == 0 && *path; path++)
		if (!has_text(portals, strrchr(*path, '/') + 1))
			r = lm_lio_remove(*path, error);
	for (size_t i = 0; r == 0 && i < json_array_size(portals); i++)
		r = add_portal(group, json_string_value(json_array_get(portals, i)), error);
	return r;
}

static int make_group(const char *target, const char *group, const char *name, GError **error)
{
	g_autofree char *alias = g_strconcat(LM_EXPORT_ALIAS_PREFIX, name, NULL);
	int r = lm_lio_make(target, error);

	if (r == 0)
		r = lm_lio_make(group, error);
	if (r == 0 && !lm_lio_holds(target, ALIAS_FILE, alias))
		r = lm_lio_write(target, ALIAS_FILE, alias, error);
	return r;
}

static int tune(const char *group, GError **error)
{
	int r = 0;

	for (size_t i = 0; r == 0 && i < G_N_ELEMENTS(LM_EXPORT_ISCSI_SETTINGS); i++)
		r = lm_lio_write(group, LM_EXPORT_ISCSI_SETTINGS[i].file,
				 LM_EXPORT_ISCSI_SETTINGS[i].value, error);
	return r;
}

int lm_export_target_apply(const json_t *definition, const char *backstore, GError **error)
{
	g_autofree char *target = lm_export_target_folder(definition);
	g_autofree char *group = lm_export_group_folder(definition);
	g_autofree char *lun = g_build_filename(group, LM_EXPORT_LUN, NULL);
	int r = is_too_open(group, definition) ? lm_export_target_remove(target, error) : 0;
	bool is_enabled = lm_lio_holds(group, "enable", "1");

	if (r == 0)
		r = make_group(target, group, lm_json_text(definition, "name"), error);
	if (r == 0 && !is_enabled)
		r = tune(group, error);
	if (r == 0)
		r = lm_lio_make_linked(lun, backstore, error);
	if (r == 0)
		r = apply_access(group, definition, error);
	if (r == 0)
		r = apply_portals(group, json_object_get(definition, "portals"), error);
	return r < 0 || is_enabled ? r : lm_lio_write(group, "enable", "1", error);
}
