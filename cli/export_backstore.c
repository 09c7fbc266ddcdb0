/* An export's storage object, which lies alone in a folder core/user_N, as rtslib expects. */
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/export.h"
#include "cli/export_tuning.h"
#include "control/lio.h"

#define HBA_PREFIX "user_"
#define SERIAL_SUFFIX "-[0-9a-f]{" G_STRINGIFY(LM_EXPORT_SERIAL_DIGITS) "}$"

char *lm_export_backstore_find(const json_t *definition)
{
	g_auto(GStrv) hbas = lm_lio_list(LM_LIO_CORE, NULL, HBA_PREFIX);

	for (char **hba = hbas; *hba; hba++) {
		g_autofree char *folder =
			g_build_filename(*hba, lm_json_text(definition, "backstore"), NULL);

		if (access(folder, F_OK) == 0)
			return g_steal_pointer(&folder);
	}
	return NULL;
}

bool lm_export_backstore_fits(const char *folder, const json_t *definition)
{
	g_autofree char *name = g_path_get_basename(folder);
	g_autofree char *serial = lm_lio_read(folder, "wwn/vpd_unit_serial");
	g_autofree char *block_size =
		g_strdup_printf("%" PRIu64, lm_json_number(definition, "block_size"));

	return strcmp(name, lm_json_text(definition, "backstore")) == 0 && serial &&
	       g_str_has_suffix(serial, lm_json_text(definition, "serial")) &&
	       lm_lio_holds(folder, "enable", "1") &&
	       lm_lio_holds(folder, "attrib/hw_block_size", block_size) &&
	       lm_lio_holds(folder, "attrib/dev_config", lm_json_text(definition, "cfgstring"));
}

char *lm_export_backstore_device(const char *name, const char *cfgstring)
{
	const char *slash = cfgstring ? strchr(cfgstring, '/') : NULL;

	if (!g_str_has_prefix(name, LM_EXPORT_BACKSTORE_PREFIX) ||
	    !g_regex_match_simple(SERIAL_SUFFIX, name, G_REGEX_RAW, 0))
		return NULL;
	return slash ? g_strndup(slash + 1, strcspn(slash + 1, ";")) : g_strdup("");
}

/* Whoever makes the folder has its number. */
static int make_hba(char **hba, GError **error)
{
	g_auto(GStrv) taken = lm_lio_list(LM_LIO_CORE, NULL, HBA_PREFIX);

	for (unsigned number = g_strv_length(taken);; number++) {
		g_autofree char *path = g_strdup_printf(LM_LIO_CORE "/" HBA_PREFIX "%u", number);

		if (mkdir(path, 0755) == 0) {
			*hba = g_steal_pointer(&path);
			return 0;
		}
		if (errno != EEXIST)
			return lm_fail_errno(error, -errno, "cannot make %s", path);
	}
}

static int configure(const char *folder, const json_t *definition, GError **error)
{
	uint64_t block_size = lm_json_number(definition, "block_size");
	g_autofree char *options = g_strdup_printf(
		"dev_config=%s,dev_size=%" PRIu64 ",hw_block_size=%" PRIu64
		",hw_max_sectors=%" PRIu64,
		lm_json_text(definition, "cfgstring"), lm_json_number(definition, "size"),
		block_size, LM_EXPORT_TRANSFER_BYTES / MAX(block_size, LM_SECTOR));
	int r = lm_lio_write(folder, "control", options, error);

	for (size_t i = 0; r == 0 && i < G_N_ELEMENTS(LM_EXPORT_TCMU_OPTIONS); i++)
		r = lm_lio_write(folder, "control", LM_EXPORT_TCMU_OPTIONS[i], error);
	return r;
}

static int enable(const char *folder, const json_t *definition, GError **error)
{
	int r = lm_lio_write(folder, "enable", "1", NULL);

	if (r < 0)
		return lm_fail(error, r == -ENOENT ? EIO : -r,
			       "tcmu-runner did not open '%s' (%s): see /var/log/tcmu-runner.log",
			       lm_json_text(definition, "name"), g_strerror(-r));
	return 0;
}

static char *reservations_path(const json_t *definition)
{
	g_autofree char *root = lm_lio_read(LM_LIO, "dbroot");

	return root ? g_strconcat(root, "/pr/aptpl_", lm_json_text(definition, "serial"), NULL)
		    : NULL;
}

/* LIO writes this file for registrations made with APTPL, but leaves reading it to its tools. */
static int restore_reservations(const char *folder, const json_t *definition, GError **error)
{
	g_autofree char *path = reservations_path(definition);
	g_autofree char *text = NULL;
	g_autoptr(GError) failure = NULL;

	if (!path || !g_file_get_contents(path, &text, NULL, &failure))
		return !failure || failure->code == G_FILE_ERROR_NOENT
			       ? 0
			       : lm_fail(error, EIO, "%s", failure->message);

	g_auto(GStrv) lines = g_strsplit(text, "\n", -1);
	g_autoptr(GString) fields = g_string_new(NULL);
	int r = 0;

	for (char **line = lines; r == 0 && *line; line++) {
		if (g_str_has_prefix(*line, "PR_REG_START:"))
			g_string_truncate(fields, 0);
		else if (g_str_has_prefix(*line, "PR_REG_END:"))
			r = lm_lio_write(folder, "pr/res_aptpl_metadata", fields->str, error);
		else
			g_string_append_printf(fields, "%s,", *line);
	}
	return r;
}

int lm_export_forget_reservations(const json_t *definition, GError **error)
{
	g_autofree char *path = reservations_path(definition);

	if (path && unlink(path) < 0 && errno != ENOENT)
		return lm_fail_errno(error, -errno, "cannot delete %s", path);
	return 0;
}

int lm_export_backstore_make(const json_t *definition, char **result, GError **error)
{
	g_autofree char *hba = NULL;
	int r = make_hba(&hba, error);
	if (r < 0)
		return r;

	g_autofree char *folder =
		g_build_filename(hba, lm_json_text(definition, "backstore"), NULL);
	r = lm_lio_make(folder, error);
	if (r == 0)
		r = configure(folder, definition, error);
	if (r == 0)
		r = enable(folder, definition, error);
	if (r == 0)
		r = restore_reservations(folder, definition, error);
	/* The serial comes last, and so marks one that is complete. */
	if (r == 0)
		r = lm_lio_write(folder, "wwn/vpd_unit_serial", lm_json_text(definition, "serial"),
				 error);
	if (r == 0)
		*result = g_steal_pointer(&folder);
	else if (lm_export_backstore_remove(folder, NULL) < 0)
		g_message("%s is left for 'lunmap export restore' to remove", folder);
	return r;
}

int lm_export_backstore_remove(const char *folder, GError **error)
{
	g_autofree char *hba = g_path_get_dirname(folder);

	if (rmdir(folder) == 0 || errno == ENOENT)
		return lm_lio_remove(hba, error);
	if (errno != EBUSY)
		return lm_fail_errno(error, -errno, "cannot remove %s", folder);
	return lm_fail(error, EBUSY,
		       "%s is a LUN of a target that lunmap did not make: delete that LUN with "
		       "targetcli, and try again",
		       folder);
}
