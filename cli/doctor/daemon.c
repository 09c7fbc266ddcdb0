/* tcmu-runner: whether it runs, has the handler, and owns the state directory. */
#include <glob.h>
#include <stdio.h>
#include <string.h>

#include "cli/doctor/doctor.h"
#include "control/owner.h"

#define RUNNER_LOG "/var/log/tcmu-runner.log"
#define OLDEST_RUNNER "1.5.3"
#define HANDLER_FILE "handler_lunmap.so"
#define HANDLER_OPTION "--handler-path"

static char *process_path(pid_t pid, const char *file)
{
	return g_strdup_printf("/proc/%d/%s", pid, file);
}

/* In a file of /proc that holds a list: the value of "KEY=VALUE", or the word after "KEY". */
static char *find_setting(pid_t pid, const char *file, const char *key)
{
	g_autofree char *path = process_path(pid, file);
	g_autofree char *words = NULL;
	size_t length = 0, key_length = strlen(key);

	if (!g_file_get_contents(path, &words, &length, NULL))
		return NULL;
	for (const char *word = words; word < words + length; word += strlen(word) + 1)
		if (g_str_has_prefix(word, key) && strchr("=", word[key_length]) &&
		    word + key_length < words + length)
			return g_strdup(word + key_length + 1);
	return NULL;
}

static void report_restart(struct lm_doctor *doctor, enum lm_verdict verdict, const char *reason)
{
	g_autofree char *fix = lm_service_command("restart", LM_RUNNER);

	lm_doctor_report(doctor, verdict, fix, "%s", reason);
}

/* NULL if it does not tell. */
static char *runner_version(const struct lm_doctor *doctor, const char *program)
{
	g_autofree char *output =
		lm_output_of(doctor, (const char *[]){ program, "--version", NULL });
	const char *line = output ? g_strrstr(output, LM_RUNNER " ") : NULL;
	char version[32];

	return line && sscanf(line, LM_RUNNER " %31[0-9.]", version) == 1 ? g_strdup(version)
									  : NULL;
}

static bool is_stopped(pid_t pid)
{
	g_autofree char *path = process_path(pid, "status");
	g_autofree char *status = lm_read_text(path);

	return status && strstr(status, "\nState:\tT");
}

static void check_running(struct lm_doctor *doctor, const char *version)
{
	g_autofree char *start = lm_service_command("start", LM_RUNNER);
	g_autofree char *wake = g_strdup_printf("kill -CONT %d", doctor->runner_pid);

	if (doctor->runner_pid < 0)
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, "sudo lunmap doctor",
				 "cannot tell whether " LM_RUNNER " runs: " LM_RUNNER_LOCK ": %s",
				 g_strerror(-doctor->runner_pid));
	else if (doctor->runner_pid == 0)
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, start,
				 LM_RUNNER " is not running, so no LUN is served");
	else if (is_stopped(doctor->runner_pid))
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, wake,
				 LM_RUNNER " has been stopped by a signal, so no LUN is served");
	else
		lm_doctor_report(doctor, LM_VERDICT_OK, NULL, LM_RUNNER " %s runs as process %d",
				 version ?: "of an unknown version", doctor->runner_pid);
}

void lm_check_daemon(struct lm_doctor *doctor)
{
	g_autofree char *program = doctor->runner_pid > 0 ? process_path(doctor->runner_pid, "exe")
							  : g_find_program_in_path(LM_RUNNER);
	g_autofree char *version = program ? runner_version(doctor, program) : NULL;
	g_autofree char *install = lm_install_command(LM_RUNNER);

	if (!program && doctor->runner_pid == 0)
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, install,
				 LM_RUNNER " is not installed");
	else if (version && strverscmp(version, OLDEST_RUNNER) < 0)
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, install,
				 LM_RUNNER " %s is too old: the handler needs " OLDEST_RUNNER,
				 version);
	else
		check_running(doctor, version);
}

/* The paths that match, to g_strfreev(). */
static char **find_paths(const char *pattern)
{
	glob_t found = { 0 };
	char **paths = glob(pattern, GLOB_BRACE, NULL, &found) == 0 ? g_strdupv(found.gl_pathv)
								    : g_new0(char *, 1);

	globfree(&found);
	return paths;
}

static char *handler_folder(const struct lm_doctor *doctor)
{
	char *given = doctor->runner_pid > 0
			      ? find_setting(doctor->runner_pid, "cmdline", HANDLER_OPTION)
			      : NULL;
	g_auto(GStrv) usual = find_paths("/usr{,/local}/{lib/*-linux-*,lib64,lib}/" LM_RUNNER "/");

	return given ?: g_strdup(usual[0]);
}

/* From the build that this program lies in, or else from the package. */
static char *handler_install_command(const char *folder)
{
	g_autofree char *program = g_file_read_link("/proc/self/exe", NULL);
	g_autofree char *build = g_path_get_dirname(program ?: "/");
	g_autofree char *built = g_build_filename(build, "handlers", HANDLER_FILE, NULL);
	g_autofree char *source = lm_shell_word(built), *dest = lm_shell_word(folder);
	g_autofree char *restart = lm_service_command("restart", LM_RUNNER);
	g_autofree char *install = g_file_test(built, G_FILE_TEST_EXISTS)
					   ? g_strjoin(" ", "install -m 644", source, dest, NULL)
					   : lm_install_command("lunmap");

	return g_strjoin(" && ", install, restart, NULL);
}

/* The daemon loads whatever starts with "handler_", and the first of two handlers wins. */
static void check_copies(struct lm_doctor *doctor, const char *folder)
{
	g_autoptr(GDir) files = g_dir_open(folder, 0, NULL);
	g_autofree char *restart = lm_service_command("restart", LM_RUNNER);

	for (const char *name; files && (name = g_dir_read_name(files));) {
		if (!g_str_has_prefix(name, "handler_lunmap") || g_str_equal(name, HANDLER_FILE))
			continue;

		g_autofree char *path = g_build_filename(folder, name, NULL);
		g_autofree char *word = lm_shell_word(path);
		g_autofree char *fix = g_strdup_printf("rm %s && %s", word, restart);

		lm_doctor_report(doctor, LM_VERDICT_WARNING, fix,
				 LM_RUNNER " loads %s too, as a second handler", path);
	}
}

static void check_loaded(struct lm_doctor *doctor, const char *path)
{
	g_autofree char *maps_path = process_path(doctor->runner_pid, "maps");
	g_autofree char *maps = doctor->runner_pid > 0 ? lm_read_text(maps_path) : NULL;

	if (!maps)
		lm_doctor_report(doctor, LM_VERDICT_OK, NULL, "%s is installed", path);
	else if (strstr(maps, "/" HANDLER_FILE " (deleted)\n"))
		report_restart(doctor, LM_VERDICT_WARNING,
			       "the handler has been replaced, but " LM_RUNNER " runs the old one");
	else if (!strstr(maps, "/" HANDLER_FILE "\n"))
		report_restart(doctor, LM_VERDICT_FAILURE,
			       LM_RUNNER
			       " has not loaded the handler; if that stays so, " RUNNER_LOG
			       " tells why");
	else
		lm_doctor_report(doctor, LM_VERDICT_OK, NULL, "%s is loaded", path);
}

void lm_check_handler(struct lm_doctor *doctor)
{
	g_autofree char *folder = handler_folder(doctor);

	if (!folder) {
		lm_doctor_report(doctor, LM_VERDICT_SKIPPED, NULL,
				 LM_RUNNER " has no folder of handlers");
		return;
	}

	g_autofree char *path = g_build_filename(folder, HANDLER_FILE, NULL);
	g_autofree char *install = handler_install_command(folder);

	check_copies(doctor, folder);
	if (g_file_test(path, G_FILE_TEST_EXISTS))
		check_loaded(doctor, path);
	else
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, install, "%s is missing", path);
}

/* Whether the daemon runs, and is meant to own this directory. */
static bool is_runners_directory(const struct lm_doctor *doctor)
{
	if (doctor->runner_pid <= 0)
		return false;

	g_autofree char *given = find_setting(doctor->runner_pid, "environ", "LUNMAP_STATE");
	g_autofree char *directory = lm_state_dir(given ?: "");

	return g_str_equal(directory, doctor->state_dir);
}

static void report_owner(struct lm_doctor *doctor, const json_t *metrics)
{
	const char *version = lm_json_text(metrics, "version");
	pid_t pid = (pid_t)lm_json_number(metrics, "pid");
	g_autofree char *end = g_strdup_printf("kill %d", pid);
	g_autofree char *restart = lm_service_command("restart", LM_RUNNER);

	if (!lm_json_flag(metrics, "lasting"))
		lm_doctor_report(doctor, LM_VERDICT_OK, NULL, "%s can be read, and has no daemon",
				 doctor->state_dir);
	else if (pid != doctor->runner_pid && is_runners_directory(doctor))
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, end,
				 "an NBD server owns %s, so " LM_RUNNER
				 " can serve no LUN; end it, and start it again afterwards",
				 doctor->state_dir);
	else if (g_strcmp0(version, LM_VERSION) != 0)
		lm_doctor_report(doctor, LM_VERDICT_WARNING,
				 pid == doctor->runner_pid ? restart : end,
				 "the owner of %s runs lunmap %s, but this is " LM_VERSION,
				 doctor->state_dir, version);
	else
		lm_doctor_report(doctor, LM_VERDICT_OK, NULL,
				 "%s is owned by process %d, with lunmap " LM_VERSION,
				 doctor->state_dir, pid);
}

static void report_unusable(struct lm_doctor *doctor, const GError *error)
{
	g_autofree char *word = lm_shell_word(doctor->state_dir);
	g_autofree char *fix = NULL;

	if (error->code == EACCES || error->code == EPERM)
		fix = g_strdup_printf("sudo %s doctor", doctor->lunmap);
	else if (error->code == EIO)
		fix = g_strdup_printf("mv %s/" LM_CATALOGUE_FILE
				      " %s/damaged.db && %s config load LAST-DUMP",
				      word, word, doctor->lunmap);
	else if (error->code == EPROTO)
		fix = lm_install_command("lunmap");
	else if (error->code == ENOSPC || error->code == EROFS)
		fix = g_strdup_printf("findmnt --df -o +OPTIONS --target %s", word);
	else if (is_runners_directory(doctor))
		fix = lm_service_command("restart", LM_RUNNER);
	else
		fix = g_strdup_printf("fuser -v %s/lock", word);
	lm_doctor_report(doctor, LM_VERDICT_FAILURE, fix, "%s", error->message);
}

void lm_check_state(struct lm_doctor *doctor)
{
	g_autofree char *init = g_strconcat(doctor->lunmap, " init", NULL);
	const GError *error;
	const json_t *metrics = lm_doctor_metrics(doctor, &error);

	if (!metrics)
		report_unusable(doctor, error);
	else if (!lm_state_has_catalogue(doctor->state_dir))
		lm_doctor_report(doctor, LM_VERDICT_WARNING, init,
				 "%s has no catalogue; if it had one, mount it instead",
				 doctor->state_dir);
	else
		report_owner(doctor, metrics);
}
