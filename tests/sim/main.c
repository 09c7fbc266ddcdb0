/* The command line. Runs take place in a child, so that however one ends it can be named. */
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include "sim.h"

/* Of processor time, so a busy machine does not matter. A run takes a fraction of a second. */
#define HANG_SECONDS 60
#define PROGRESS_CUTS 100000

static const char *const fault_names[] = { "cut", "death", "eio", "enospc", NULL };

struct job {
	GPtrArray *scenarios;
	gint64 cuts;
	gboolean sweeps;
	struct sim_plan *plan; /* the one being run; shared with the parent */
	struct sim_totals totals;
};

static G_NORETURN void refuse(const char *what, const char *text)
{
	fprintf(stderr, "simulate: %s%s; try --help\n", what, text);
	exit(2);
}

static void choose_scenarios(struct job *job, char **names)
{
	static char *everything[] = { "*", NULL };

	job->scenarios = g_ptr_array_new();
	for (char **name = *names ? names : everything; *name; name++) {
		unsigned before = job->scenarios->len;

		for (const struct sim_scenario *each = sim_scenarios; each->name; each++)
			if (g_pattern_match_simple(*name, each->name))
				g_ptr_array_add(job->scenarios, (void *)each);
		if (job->scenarios->len == before)
			refuse("no scenario is named ", *name);
	}
}

static enum sim_fault find_fault(const char *name)
{
	for (enum sim_fault fault = 0; fault < SIM_FAULTS; fault++)
		if (g_str_equal(name, fault_names[fault]))
			return fault;
	refuse("no fault is named ", name);
}

static char *describe_scenarios(void)
{
	GString *text = g_string_new("Scenarios, which may be given as patterns (default: all):\n");

	for (const struct sim_scenario *each = sim_scenarios; each->name; each++)
		g_string_append_printf(text, "  %s\n", each->name);
	return g_string_free(text, FALSE);
}

static void parse(struct job *job, int argc, char **argv)
{
	g_autofree char *fault = NULL, *scenarios = describe_scenarios();
	gint64 seed = 1;
	int step = 0;
	gboolean traces = FALSE;
	const GOptionEntry entries[] = {
		{ "seed", 0, 0, G_OPTION_ARG_INT64, &seed, "The first seed (default: 1)", "N" },
		{ "cuts", 0, 0, G_OPTION_ARG_INT64, &job->cuts,
		  "Go on to further seeds until the power has been cut so often", "N" },
		{ "sweep", 0, 0, G_OPTION_ARG_NONE, &job->sweeps,
		  "Bring each fault at each step of a short run", NULL },
		{ "fault", 0, 0, G_OPTION_ARG_STRING, &fault,
		  "Repeat one run of a sweep: cut, death, eio or enospc", "FAULT" },
		{ "step", 0, 0, G_OPTION_ARG_INT, &step, "The step for --fault", "N" },
		{ "trace", 0, 0, G_OPTION_ARG_NONE, &traces, "Print all that happens", NULL },
		{ 0 },
	};
	g_autoptr(GOptionContext) context = g_option_context_new("[SCENARIO...]");
	GError *error = NULL;

	g_option_context_set_summary(context, "Check lunmap's promises under simulated faults.");
	g_option_context_set_description(context, scenarios);
	g_option_context_add_main_entries(context, entries, NULL);
	if (!g_option_context_parse(context, &argc, &argv, &error))
		refuse(error->message, "");
	if (seed < 0 || seed > UINT32_MAX || job->cuts < 0 || step < 0)
		refuse("a number is out of range", "");
	if (!fault != !step || (fault && job->sweeps))
		refuse("--fault and --step go together, and not with --sweep", "");

	choose_scenarios(job, argv + 1);
	*job->plan = (struct sim_plan){
		.seed = seed, .fault = fault ? find_fault(fault) : 0, .step = step, .traces = traces
	};
}

static bool run(struct job *job)
{
	setitimer(ITIMER_VIRTUAL, &(struct itimerval){ .it_value.tv_sec = HANG_SECONDS }, NULL);
	return sim_run(job->plan, &job->totals);
}

static void sweep(struct job *job)
{
	struct sim_plan *plan = job->plan;

	for (plan->fault = 0; plan->fault < SIM_FAULTS; plan->fault++)
		for (plan->step = 1; run(job);)
			plan->step++;
}

static void report(const struct sim_totals *totals)
{
	printf("%" PRIu64 " runs: %" PRIu64 " power cuts, %" PRIu64 " deaths, %" PRIu64
	       " EIO and %" PRIu64 " ENOSPC faults; %" PRIu64 " requests, %" PRIu64
	       " operations, %" PRIu64 " sectors checked; nothing lost (digest %016" PRIx64 ")\n",
	       totals->runs, totals->faults[SIM_CUT], totals->faults[SIM_DEATH],
	       totals->faults[SIM_EIO], totals->faults[SIM_ENOSPC], totals->requests,
	       totals->operations, totals->sectors_checked, totals->digest);
	fflush(stdout);
}

static void run_all(struct job *job)
{
	const uint64_t *cuts = &job->totals.faults[SIM_CUT];
	uint64_t next_report = PROGRESS_CUTS;

	/* Giving each run's memory back to the system would take longer than the run. */
	mallopt(M_TRIM_THRESHOLD, 256 * LM_MIB);
	mallopt(M_MMAP_THRESHOLD, 16 * LM_MIB);
	for (;; job->plan->seed++) {
		for (unsigned i = 0; i < job->scenarios->len; i++) {
			job->plan->scenario = job->scenarios->pdata[i];
			if (job->sweeps)
				sweep(job);
			else
				run(job);
		}
		if (*cuts >= (uint64_t)job->cuts)
			break;
		if (*cuts >= next_report) {
			report(&job->totals);
			next_report += PROGRESS_CUTS;
		}
	}
	report(&job->totals);
}

static void tell_how_to_repeat(const char *program, const struct sim_plan *plan, int status)
{
	if (WIFSIGNALED(status))
		fprintf(stderr, "simulate: %s\n",
			WTERMSIG(status) == SIGVTALRM ? "the run never ends"
						      : g_strsignal(WTERMSIG(status)));
	if (!plan->scenario)
		return;
	fprintf(stderr, "To repeat it: %s --trace --seed %" PRIu32, program, plan->seed);
	if (plan->step)
		fprintf(stderr, " --fault %s --step %u", fault_names[plan->fault], plan->step);
	fprintf(stderr, " %s\n", plan->scenario->name);
}

int main(int argc, char **argv)
{
	struct job job = { .plan = mmap(NULL, sizeof(*job.plan), PROT_READ | PROT_WRITE,
					MAP_SHARED | MAP_ANONYMOUS, -1, 0) };
	int status = 0;

	g_assert_true(job.plan != MAP_FAILED);
	parse(&job, argc, argv);

	pid_t child = fork();

	g_assert_cmpint(child, >=, 0);
	if (child == 0) {
		prctl(PR_SET_PDEATHSIG, SIGKILL);
		run_all(&job);
	} else if (waitpid(child, &status, 0) != child || status != 0) {
		tell_how_to_repeat(argv[0], job.plan, status);
		status = EXIT_FAILURE;
	}
	g_ptr_array_unref(job.scenarios);
	return status;
}
