#include "control/initiators.h"

#include <glob.h>
#include <string.h>

G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(glob_t, globfree)

static void find(const char *dir, const char *pattern, glob_t *found)
{
	g_autofree char *path = g_build_filename(dir, pattern, NULL);

	glob(path, GLOB_NOESCAPE, NULL, found);
}

/* Options can be rewritten, and tcmu-runner removes its own. */
static bool names_same_device(const char *a, const char *b)
{
	size_t length = strcspn(a, ";");

	return length == strcspn(b, ";") && strncmp(a, b, length) == 0;
}

/* lun is such as "lun_0", which an ACL may map under any number. */
static bool acl_has_session(const char *acl, const char *lun)
{
	g_autofree char *info = lm_lio_read(acl, "info");
	g_auto(glob_t) mappings = { 0 };

	if (info && g_str_has_prefix(info, "No active"))
		return false;

	find(acl, "lun_*/*", &mappings);
	for (size_t i = 0; i < mappings.gl_pathc; i++) {
		g_autofree char *target = g_file_read_link(mappings.gl_pathv[i], NULL);
		g_autofree char *name = target ? g_path_get_basename(target) : NULL;

		if (g_strcmp0(name, lun) == 0)
			return true;
	}
	return false;
}

/* lun_dir is FABRIC/TARGET/tpgt_N/lun/lun_N. */
static bool lun_has_session(const char *lun_dir)
{
	g_autofree char *group = g_canonicalize_filename("../..", lun_dir);
	g_autofree char *lun = g_path_get_basename(lun_dir);
	g_autofree char *sessions = lm_lio_read(group, "dynamic_sessions");
	g_auto(glob_t) acls = { 0 };

	if (!sessions || *sessions)
		return true;

	find(group, "acls/*", &acls);
	for (size_t i = 0; i < acls.gl_pathc; i++)
		if (acl_has_session(acls.gl_pathv[i], lun))
			return true;
	return false;
}

bool lm_lun_has_initiator(const char *configfs, const char *cfgstring)
{
	g_auto(glob_t) links = { 0 };

	find(configfs, "*/*/tpgt_*/lun/lun_*/*", &links);
	for (size_t i = 0; i < links.gl_pathc; i++) {
		g_autofree char *config = lm_lio_read(links.gl_pathv[i], "attrib/dev_config");
		g_autofree char *lun_dir = g_path_get_dirname(links.gl_pathv[i]);

		if (config && names_same_device(config, cfgstring) && lun_has_session(lun_dir))
			return true;
	}
	return false;
}
