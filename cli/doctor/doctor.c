#include "cli/doctor/doctor.h"

#include <stdio.h>
#include <string.h>

#include "cli/patience.h"
#include "cli/table.h"

#define SHELL_SAFE G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS "/_.+-@:"

static const struct check {
	const char *name;
	void (*run)(struct lm_doctor *doctor);
} CHECKS[] = {
	/* Each depends only on those before it, so their mends work in this order. */
	{ "modules", lm_check_modules }, { "configfs", lm_check_configfs },
	{ "netlink", lm_check_netlink }, { "reservations", lm_check_reservations },
	{ "daemon", lm_check_daemon },	 { "handler", lm_check_handler },
	{ "dbus", lm_check_bus },	 { "boot", lm_check_boot },
	{ "state", lm_check_state },	 { "pools", lm_check_pools },
	{ "devices", lm_check_devices }, { "exports", lm_check_exports },
};

static const char *const VERDICTS[] = {
	[LM_VERDICT_OK] = "ok",
	[LM_VERDICT_SKIPPED] = "skipped",
	[LM_VERDICT_WARNING] = "warning",
	[LM_VERDICT_FAILURE] = "failure",
};

void lm_doctor_report(struct lm_doctor *doctor, enum lm_verdict verdict, const char *fix,
		      const char *format, ...)
{
	va_list args;

	va_start(args, format);
	g_autofree char *text = g_strdup_vprintf(format, args);
	va_end(args);

	g_autofree char *message = g_utf8_make_valid(text, -1);
	g_autofree char *command = fix ? g_utf8_make_valid(fix, -1) : NULL;
	json_array_append_new(doctor->findings,
			      json_pack("{ss ss ss ss?}", "check", doctor->check, "status",
					VERDICTS[verdict], "message", message, "fix", command));
}

const json_t *lm_doctor_metrics(struct lm_doctor *doctor, const GError **error)
{
	if (!doctor->metrics && !doctor->metrics_error &&
	    lm_cli_scrape(doctor->invocation, doctor->timeout, true, &doctor->metrics,
			  &doctor->metrics_error) < 0)
		g_clear_pointer(&doctor->metrics, json_decref);
	*error = doctor->metrics_error;
	return doctor->metrics;
}

bool lm_doctor_load(struct lm_doctor *doctor, const char *library)
{
	if (dlopen(library, RTLD_LAZY | RTLD_GLOBAL))
		return true;
	lm_doctor_report(doctor, LM_VERDICT_SKIPPED, NULL, "%s", dlerror());
	return false;
}

char *lm_shell_word(const char *word)
{
	return *word && !word[strspn(word, SHELL_SAFE)] ? g_strdup(word) : g_shell_quote(word);
}

char *lm_read_text(const char *path)
{
	char *text;

	return g_file_get_contents(path, &text, NULL, NULL) ? g_strchomp(text) : NULL;
}

struct program {
	char **argv;
	char *output, *errors;
};

static void run_program(void *arg)
{
	struct program *program = arg;

	g_spawn_sync(NULL, program->argv, NULL, G_SPAWN_SEARCH_PATH, NULL, NULL, &program->output,
		     &program->errors, NULL, NULL);
}

char *lm_output_of(const struct lm_doctor *doctor, const char *const *argv)
{
	struct program *program = g_new0(struct program, 1);

	program->argv = g_strdupv((char **)argv);
	if (!lm_run_within(doctor->timeout, run_program, program))
		return NULL;

	char *text = program->output ? g_strconcat(program->errors, program->output, NULL) : NULL;
	g_strfreev(program->argv);
	g_free(program->output);
	g_free(program->errors);
	g_free(program);
	return text ? g_strchomp(text) : NULL;
}

static bool is_among(const json_t *names, const char *name)
{
	for (size_t i = 0; i < json_array_size(names); i++)
		if (g_str_equal(json_string_value(json_array_get(names, i)), name))
			return true;
	return false;
}

static int check_names(struct lm_invocation *invocation, const json_t *names, GError **error)
{
	for (size_t i = 0; i < json_array_size(names); i++) {
		const char *name = json_string_value(json_array_get(names, i));
		bool is_known = false;

		for (size_t j = 0; j < G_N_ELEMENTS(CHECKS); j++)
			is_known |= g_str_equal(CHECKS[j].name, name);
		if (!is_known)
			return lm_cli_misuse(invocation, error, "there is no check '%s'", name);
	}
	return 0;
}

static void run_checks(struct lm_doctor *doctor, const json_t *names)
{
	g_autofree char *state_dir = lm_state_dir(doctor->invocation->state_dir);
	g_autofree char *word = lm_shell_word(state_dir);
	g_autofree char *lunmap = doctor->invocation->state_dir
					  ? g_strconcat("lunmap --state ", word, NULL)
					  : g_strdup("lunmap");

	doctor->state_dir = state_dir;
	doctor->lunmap = lunmap;
	doctor->runner_pid = lm_runner_find();
	for (size_t i = 0; i < G_N_ELEMENTS(CHECKS); i++) {
		doctor->check = CHECKS[i].name;
		if (!names || is_among(names, doctor->check))
			CHECKS[i].run(doctor);
	}
	json_decref(doctor->metrics);
	g_clear_error(&doctor->metrics_error);
}

static int count_findings(const json_t *findings, enum lm_verdict verdict)
{
	int count = 0;

	for (size_t i = 0; i < json_array_size(findings); i++)
		count += g_str_equal(lm_json_text(json_array_get(findings, i), "status"),
				     VERDICTS[verdict]);
	return count;
}

static int run_doctor(struct lm_invocation *invocation, json_t **result, GError **error)
{
	const json_t *names = json_object_get(invocation->params, "checks");
	g_autoptr(json_t) findings = json_array();
	struct lm_doctor doctor = { .invocation = invocation, .findings = findings };
	int r = check_names(invocation, names, error);

	if (r == 0)
		r = lm_cli_timeout(invocation, &doctor.timeout, error);
	if (r < 0)
		return r;
	run_checks(&doctor, names);

	int failures = count_findings(findings, LM_VERDICT_FAILURE);
	int warnings = count_findings(findings, LM_VERDICT_WARNING);
	*result = json_pack("{sO si si}", "findings", findings, "failures", failures, "warnings",
			    warnings);
	if (failures == 0 && (warnings == 0 || !lm_json_flag(invocation->params, "strict")))
		return 0;
	return lm_fail(error, EUCLEAN, "%d %s and %d %s: mend them from the top, then check again",
		       failures, failures == 1 ? "failure" : "failures", warnings,
		       warnings == 1 ? "warning" : "warnings");
}

static void print_findings(const json_t *result)
{
	const json_t *findings = json_object_get(result, "findings");

	for (size_t i = 0; i < json_array_size(findings); i++) {
		const json_t *finding = json_array_get(findings, i);
		const char *fix = lm_json_text(finding, "fix");
		g_autofree char *status = g_ascii_strup(lm_json_text(finding, "status"), -1);
		g_autofree char *message = lm_printable(lm_json_text(finding, "message"));

		printf("%-8s %-13s %s\n", fix ? status : lm_json_text(finding, "status"),
		       lm_json_text(finding, "check"), message);
		if (fix)
			printf("%-22s run: %s\n", "", fix);
	}
}

static const struct lm_arg args[] = {
	{ "checks", LM_ARG_REST, "CHECK...", "only these; else all", LM_ARG_OPTIONAL },
	{ "--strict", LM_ARG_FLAG, NULL, "exit with 1 after a warning too", 0 },
	LM_TIMEOUT_ARG,
	{ 0 },
};

static const struct lm_command command[] = {
	{
		.summary = "Check this host, and tell how to mend what is wrong",
		.help = "The checks are modules, configfs, netlink, reservations, daemon,\n"
			"handler, dbus, boot, state, pools, devices and exports. It mends\n"
			"nothing by itself. The exit status is 1 if any finding is a failure.\n\n"
			"  lunmap doctor\n"
			"  lunmap doctor --strict pools devices\n",
		.args = args,
		.run = run_doctor,
		.print = print_findings,
	},
	{ 0 },
};

const struct lm_command_group lm_doctor_commands = {
	.name = "doctor",
	.summary = "Check this host, and tell how to mend what is wrong",
	.commands = command,
};
