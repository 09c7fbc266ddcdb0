/*
 * `lunmap doctor`. A check looks at one thing, changes nothing, and reports at least one finding.
 * Every finding that is not well comes with a shell command that mends it.
 */
#pragma once

#include <dlfcn.h>

#include "cli/command.h"
#include "cli/runner.h"

enum lm_verdict {
	LM_VERDICT_OK,
	LM_VERDICT_SKIPPED, /* it does not apply, or another finding stands in its way */
	LM_VERDICT_WARNING, /* it works now, but not in full or not for long */
	LM_VERDICT_FAILURE,
};

struct lm_doctor {
	char *state_dir;
	char *lunmap;	  /* how to run this program on that directory, for a shell */
	unsigned timeout; /* seconds */
	pid_t runner_pid; /* from lm_runner_find() */
	struct lm_invocation *invocation;

	/* private: */
	const char *check;
	json_t *findings;
	json_t *metrics;
	GError *metrics_error;
};

/* fix is NULL unless the verdict is a warning or a failure. */
void lm_doctor_report(struct lm_doctor *doctor, enum lm_verdict verdict, const char *fix,
		      const char *format, ...) G_GNUC_PRINTF(4, 5);

/* The result of the method "metrics", asked for once. With NULL, *error is the doctor's. */
const json_t *lm_doctor_metrics(struct lm_doctor *doctor, const GError **error);

/*
 * Linked in, libkmod and GIO would double the time that every command takes to start. So a check
 * loads what it needs, and calls it through LM_LOADED(). If it cannot, it is reported as skipped.
 */
LM_MUST_CHECK bool lm_doctor_load(struct lm_doctor *doctor, const char *library);
#define LM_LOADED(function) ((__typeof__(&(function)))dlsym(RTLD_DEFAULT, #function))

/* Quoted for a shell, if it needs that. */
char *lm_shell_word(const char *word);

/* The text of a small file without the blanks at its end, or NULL. */
char *lm_read_text(const char *path);

/* Its standard error, then its output; or NULL if the program cannot be run or takes too long. */
char *lm_output_of(const struct lm_doctor *doctor, const char *const *argv);

/* kernel.c */
void lm_check_modules(struct lm_doctor *doctor);
void lm_check_configfs(struct lm_doctor *doctor);
void lm_check_netlink(struct lm_doctor *doctor);
void lm_check_reservations(struct lm_doctor *doctor);

/* daemon.c */
void lm_check_daemon(struct lm_doctor *doctor);
void lm_check_handler(struct lm_doctor *doctor);
void lm_check_state(struct lm_doctor *doctor);

/* bus.c */
void lm_check_bus(struct lm_doctor *doctor);

/* services.c: commands for this host's service manager and package manager. */
char *lm_service_command(const char *verb, const char *service);
char *lm_install_command(const char *package);
void lm_check_boot(struct lm_doctor *doctor);

/* devices.c */
void lm_check_pools(struct lm_doctor *doctor);
void lm_check_devices(struct lm_doctor *doctor);
void lm_check_exports(struct lm_doctor *doctor);
