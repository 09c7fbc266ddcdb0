/* Finding this host's tcmu-runner. */
#pragma once

#include <sys/types.h>

#define LM_RUNNER "tcmu-runner"
#define LM_RUNNER_LOCK "/run/tcmu.lock"

/* Its process; 0 if it does not run; a negative errno if that cannot be told, as without root. */
pid_t lm_runner_find(void);
