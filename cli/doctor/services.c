/* The service manager, and what it will do at the next boot. */
#include <string.h>

#include "cli/doctor/doctor.h"

#define RUNNER_UNIT LM_RUNNER ".service"
#define EXPORTS_UNIT "lunmap-exports.service"

/* A file in an earlier one hides those of the same name in the later. */
static const char *const UNIT_FOLDERS[] = {
	"/etc/systemd/system",	   "/run/systemd/system", "/usr/local/lib/systemd/system",
	"/usr/lib/systemd/system", "/lib/systemd/system",
};

/* The unit that restores targetcli's configuration: Debian's name, and everyone else's. */
static const char *const RESTORE_UNITS[] = { "rtslib-fb-targetctl.service", "target.service" };

static bool runs_systemd(void)
{
	return g_file_test("/run/systemd/system", G_FILE_TEST_IS_DIR);
}

char *lm_service_command(const char *verb, const char *service)
{
	return runs_systemd() ? g_strjoin(" ", "systemctl", verb, service, NULL)
			      : g_strjoin(" ", "service", service, verb, NULL);
}

char *lm_install_command(const char *package)
{
	if (g_file_test("/etc/debian_version", G_FILE_TEST_EXISTS))
		return g_strconcat("apt-get install --reinstall ", package, NULL);
	if (g_file_test("/usr/bin/zypper", G_FILE_TEST_EXISTS))
		return g_strconcat("zypper install --force ", package, NULL);
	return g_strconcat("dnf install ", package, NULL);
}

/* The text of the file at this path beneath the unit folders, or NULL. */
static char *read_unit_file(const char *name)
{
	char *text = NULL;

	for (size_t i = 0; !text && i < G_N_ELEMENTS(UNIT_FOLDERS); i++) {
		g_autofree char *path = g_build_filename(UNIT_FOLDERS[i], name, NULL);

		text = lm_read_text(path);
	}
	return text;
}

static int compare_names(const void *a, const void *b)
{
	return strcmp(*(char *const *)a, *(char *const *)b);
}

static GPtrArray *list_drop_ins(const char *unit)
{
	GPtrArray *names = g_ptr_array_new_with_free_func(g_free);

	for (size_t i = 0; i < G_N_ELEMENTS(UNIT_FOLDERS); i++) {
		g_autofree char *folder = g_strdup_printf("%s/%s.d", UNIT_FOLDERS[i], unit);
		g_autoptr(GDir) files = g_dir_open(folder, 0, NULL);

		for (const char *file; files && (file = g_dir_read_name(files));)
			if (g_str_has_suffix(file, ".conf"))
				g_ptr_array_add(names, g_strdup_printf("%s.d/%s", unit, file));
	}
	g_ptr_array_sort(names, compare_names);
	return names;
}

/* A unit with its drop-ins, or NULL. It is the files that count at the next boot. */
static char *read_unit(const char *unit)
{
	g_autofree char *own = read_unit_file(unit);
	if (!own)
		return NULL;

	g_autoptr(GPtrArray) drop_ins = list_drop_ins(unit);
	GString *text = g_string_new(own);

	for (unsigned i = 0; i < drop_ins->len; i++) {
		g_autofree char *drop_in = read_unit_file(drop_ins->pdata[i]);

		g_string_append_printf(text, "\n%s", drop_in ?: "");
	}
	g_string_replace(text, "\\\n", " ", 0);
	return g_string_free(text, false);
}

static bool names_runner(const char *unit_text, const char *key)
{
	g_autofree char *pattern =
		g_strdup_printf("^\\s*(%s)\\s*=(.*\\s)?\\Q" RUNNER_UNIT "\\E(\\s|$)", key);

	return g_regex_match_simple(pattern, unit_text, G_REGEX_MULTILINE | G_REGEX_RAW, 0);
}

/* The last Restart= counts. */
static bool restarts(const char *unit_text)
{
	return g_regex_match_simple("^\\s*Restart\\s*=\\s*(always|on-failure|on-abnormal)\\s*$"
				    "(?![\\s\\S]*^\\s*Restart\\s*=)",
				    unit_text, G_REGEX_MULTILINE | G_REGEX_RAW, 0);
}

/* The name sorts after those that the package and `systemctl edit` give. */
static char *drop_in_command(const char *unit, const char *lines)
{
	return g_strdup_printf(
		"mkdir -p /etc/systemd/system/%s.d && printf '%s' "
		">/etc/systemd/system/%s.d/zz-lunmap.conf && systemctl daemon-reload",
		unit, lines, unit);
}

/* Returns whether it is. */
static bool check_enabled(struct lm_doctor *doctor, const char *unit, const char *consequence)
{
	g_autofree char *state =
		lm_output_of(doctor, (const char *[]){ "systemctl", "is-enabled", unit, NULL });
	bool is_masked = state && g_str_has_suffix(state, "masked");
	g_autofree char *fix =
		is_masked
			? g_strdup_printf("systemctl unmask %s && systemctl enable %s", unit, unit)
			: g_strconcat("systemctl enable ", unit, NULL);

	/* Notes on standard error may come before the answer. */
	if (state && g_str_has_suffix(state, "enabled"))
		return true;
	lm_doctor_report(doctor, LM_VERDICT_WARNING, fix, "%s is %s, so %s", unit,
			 is_masked ? "masked" : "not enabled", consequence);
	return false;
}

static void check_runner_unit(struct lm_doctor *doctor)
{
	g_autofree char *text = read_unit(RUNNER_UNIT);
	g_autofree char *install = lm_install_command(LM_RUNNER);
	g_autofree char *fix = drop_in_command(RUNNER_UNIT, "[Service]\\nRestart=on-failure\\n");

	if (!text)
		lm_doctor_report(doctor, LM_VERDICT_WARNING, install, "there is no " RUNNER_UNIT);
	else if (!restarts(text))
		lm_doctor_report(doctor, LM_VERDICT_WARNING, fix,
				 LM_RUNNER
				 " is not restarted after a crash, so every LUN would fail");
	else
		lm_doctor_report(doctor, LM_VERDICT_OK, NULL,
				 LM_RUNNER " is restarted after a crash");
	if (text)
		check_enabled(doctor, RUNNER_UNIT, "it may not start at boot");
}

static void check_restore_unit(struct lm_doctor *doctor, const char *unit)
{
	g_autofree char *text = read_unit(unit);
	g_autofree char *fix =
		drop_in_command(unit, "[Unit]\\nWants=" RUNNER_UNIT "\\nAfter=" RUNNER_UNIT "\\n");

	/* A masked one is empty. */
	if (!text || !strstr(text, "ExecStart"))
		return;
	if (names_runner(text, "After") && names_runner(text, "Wants|Requires"))
		lm_doctor_report(doctor, LM_VERDICT_OK, NULL, "%s starts after " LM_RUNNER, unit);
	else
		lm_doctor_report(doctor, LM_VERDICT_WARNING, fix,
				 "%s does not wait for " LM_RUNNER
				 ", so targetcli's LUNs can be lost at boot",
				 unit);
}

static void check_exports_unit(struct lm_doctor *doctor)
{
	g_autofree char *text = read_unit(EXPORTS_UNIT);
	g_autofree char *install = lm_install_command("lunmap");

	if (!text)
		lm_doctor_report(doctor, LM_VERDICT_WARNING, install,
				 "there is no " EXPORTS_UNIT ", so exports do not return at boot");
	else if (check_enabled(doctor, EXPORTS_UNIT, "exports do not return at boot"))
		lm_doctor_report(doctor, LM_VERDICT_OK, NULL, "exports are restored at boot");
}

void lm_check_boot(struct lm_doctor *doctor)
{
	if (!runs_systemd()) {
		lm_doctor_report(doctor, LM_VERDICT_SKIPPED, NULL,
				 "there is no systemd: start " LM_RUNNER
				 ", then 'targetctl restore', then 'lunmap export restore'");
		return;
	}
	check_runner_unit(doctor);
	for (size_t i = 0; i < G_N_ELEMENTS(RESTORE_UNITS); i++)
		check_restore_unit(doctor, RESTORE_UNITS[i]);
	check_exports_unit(doctor);
}
