/* Exports in LIO, whole: the storage object together with its target. */
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/export.h"
#include "control/lio.h"

static bool exists(const char *path)
{
	return access(path, F_OK) == 0;
}

/* rtslib wants its own folder, and LIO lets that be chosen only while it is unused. */
static void choose_database_root(void)
{
	const char *root = exists("/etc/rtslib-fb-target") || exists("/etc/debian_version")
				   ? "/etc/rtslib-fb-target"
				   : "/etc/target";
	g_autoptr(GError) error = NULL;

	if (!lm_lio_holds(LM_LIO, "dbroot", "/var/target") &&
	    !lm_lio_holds(LM_LIO, "dbroot", "/etc/target"))
		return;
	if (lm_lio_make(root, &error) < 0 || lm_lio_write(LM_LIO, "dbroot", root, &error) < 0)
		g_message("LIO keeps its database where it is: %s", error->message);
}

/* Without it, every registration for a persistent reservation fails. */
static int make_reservations_folder(GError **error)
{
	g_autofree char *root = lm_lio_read(LM_LIO, "dbroot");
	g_autofree char *folder = root ? g_build_filename(root, "pr", NULL) : NULL;

	if (folder && g_mkdir_with_parents(folder, 0755) < 0)
		return lm_fail_errno(error, -errno, "cannot make %s", folder);
	return 0;
}

/* tcmu-runner has loaded LIO's core, and the kernel loads a fabric when its folder is made. */
int lm_export_prepare_lio(GError **error)
{
	if (!exists(LM_LIO) && mount("configfs", LM_CONFIGFS, "configfs", 0, NULL) < 0 &&
	    errno != EBUSY)
		return lm_fail_errno(error, -errno, "cannot mount configfs on " LM_CONFIGFS);
	if (!exists(LM_LIO_ISCSI))
		choose_database_root();

	int r = lm_lio_make(LM_LIO_ISCSI, NULL);
	if (r < 0)
		return lm_fail(error, -r,
			       "cannot start the kernel's iSCSI target (%s): run as root, and see "
			       "whether 'modprobe iscsi_target_mod' works",
			       g_strerror(-r));
	return make_reservations_folder(error);
}

/* Where a target has no LUN or the wrong one, it is made anew, and so is a wrong storage object. */
static int renew_backstore(const json_t *definition, char **backstore, GError **error)
{
	g_autofree char *target = lm_export_target_folder(definition);
	g_autofree char *found = lm_export_backstore_find(definition);
	int r = lm_export_target_remove(target, error);

	if (r == 0 && found && lm_export_backstore_fits(found, definition)) {
		*backstore = g_steal_pointer(&found);
		return 0;
	}
	if (r == 0 && found)
		r = lm_export_backstore_remove(found, error);
	return r < 0 ? r : lm_export_backstore_make(definition, backstore, error);
}

int lm_export_apply(const json_t *definition, GError **error)
{
	g_autofree char *backstore = lm_export_lun_folder(definition);
	int r = 0;

	if (lm_export_target_is_foreign(definition))
		return lm_fail(error, EEXIST,
			       "LIO has a target %s that lunmap did not make: delete it with "
			       "targetcli, or export '%s' with another --target",
			       lm_json_text(definition, "target"),
			       lm_json_text(definition, "name"));
	if (!backstore || !lm_export_backstore_fits(backstore, definition)) {
		g_clear_pointer(&backstore, g_free);
		r = renew_backstore(definition, &backstore, error);
	}
	return r < 0 ? r : lm_export_target_apply(definition, backstore, error);
}

int lm_export_withdraw(const struct lm_export_session *session, const json_t *definition,
		       GError **error)
{
	g_autofree char *target = lm_export_target_folder(definition);
	g_autofree char *backstore = lm_export_backstore_find(definition);
	int r = lm_export_target_is_foreign(definition) ? 0
							: lm_export_target_remove(target, error);

	if (r == 0)
		r = lm_export_forget_reservations(definition, error);
	if (r < 0 || !backstore)
		return r;
	return session->has_runner ? lm_export_backstore_remove(backstore, error)
				   : lm_export_fail_without_runner(error);
}

static char *backstore_device(const char *folder)
{
	g_autofree char *cfgstring = lm_lio_read(folder, "attrib/dev_config");

	return lm_export_backstore_device(strrchr(folder, '/') + 1, cfgstring);
}

static int keep_backstore(G_GNUC_UNUSED const char *folder, GError **error)
{
	return lm_export_fail_without_runner(error);
}

struct sweep {
	GHashTable *kept; /* the names of targets and of storage objects */
	const char *name;
	unsigned removed;
	GError *failure; /* the first; it stops nothing, as any other stray may let someone in */
};

static void sweep_folders(struct sweep *sweep, GStrv folders, char *(*device_of)(const char *),
			  int (*remove)(const char *, GError **))
{
	for (char **folder = folders; *folder; folder++) {
		if (g_hash_table_contains(sweep->kept, strrchr(*folder, '/') + 1))
			continue;

		g_autofree char *device = device_of(*folder);
		if (device && (!sweep->name || strcmp(device, sweep->name) == 0) &&
		    remove(*folder, sweep->failure ? NULL : &sweep->failure) == 0)
			sweep->removed++;
	}
}

int lm_export_sweep(const struct lm_export_session *session, const json_t *exports,
		    const char *name, unsigned *removed, GError **error)
{
	g_autoptr(GHashTable) kept = g_hash_table_new(g_str_hash, g_str_equal);
	g_auto(GStrv) targets = lm_lio_list(LM_LIO_ISCSI, NULL, "");
	g_auto(GStrv) hbas = lm_lio_list(LM_LIO_CORE, NULL, "user_");
	struct sweep sweep = { .kept = kept, .name = name };

	for (size_t i = 0; i < json_array_size(exports); i++) {
		const json_t *export = json_array_get(exports, i);

		g_hash_table_add(kept, (void *)lm_json_text(export, "target"));
		g_hash_table_add(kept, (void *)lm_json_text(export, "backstore"));
	}
	sweep_folders(&sweep, targets, lm_export_target_device, lm_export_target_remove);
	for (char **hba = hbas; *hba; hba++) {
		g_auto(GStrv) backstores = lm_lio_list(*hba, NULL, LM_EXPORT_BACKSTORE_PREFIX);

		sweep_folders(&sweep, backstores, backstore_device,
			      session->has_runner ? lm_export_backstore_remove : keep_backstore);
	}
	*removed += sweep.removed;
	if (!sweep.failure)
		return 0;

	int r = -sweep.failure->code;
	g_propagate_error(error, sweep.failure);
	return r;
}
