#include <stdio.h>

#include "bench.h"
#include "io/driver.h"

#define MAX_DEPTH 1024

static struct bench_options options = {
	.bytes = 4096, .depth = 32, .pools = 1, .mappings = 1000000, .seconds = 2
};

static const GOptionEntry entries[] = {
	{ "dir", 0, 0, G_OPTION_ARG_FILENAME, &options.dir, "A scratch folder", "DIR" },
	{ "data", 0, 0, G_OPTION_ARG_FILENAME, &options.data, "A full file to overwrite", "FILE" },
	{ "pattern", 0, 0, G_OPTION_ARG_STRING, &options.pattern, "For ring", "[rand]read|write" },
	{ "job", 0, 0, G_OPTION_ARG_STRING, &options.job, "For latency", "delete|unmap|hydration" },
	{ "bytes", 0, 0, G_OPTION_ARG_INT, &options.bytes, "The size of a command", "N" },
	{ "depth", 0, 0, G_OPTION_ARG_INT, &options.depth, "Commands in flight", "N" },
	{ "seconds", 0, 0, G_OPTION_ARG_DOUBLE, &options.seconds, "How long to run", "S" },
	{ "count", 0, 0, G_OPTION_ARG_INT64, &options.count, "Or how many commands", "N" },
	{ "snapshots", 0, 0, G_OPTION_ARG_INT, &options.snapshots, "Under the volume", "N" },
	{ "mappings", 0, 0, G_OPTION_ARG_INT64, &options.mappings, "In the pool", "N" },
	{ "pools", 0, 0, G_OPTION_ARG_INT, &options.pools, "Busy at once", "N" },
	{ 0 },
};

static const struct workload {
	const char *name;
	void (*run)(const struct bench_options *options);
} workloads[] = {
	{ "ring", bench_ring },	    { "pools", bench_pools },	  { "scale", bench_scale },
	{ "memory", bench_memory }, { "latency", bench_latency },
};

static bool is_one_of(const char *word, const char *choices)
{
	g_auto(GStrv) words = g_strsplit(choices, " ", 0);

	return word && g_strv_contains((const char *const *)words, word);
}

static bool has_what_it_needs(const struct workload *workload)
{
	if (!options.dir || options.bytes <= 0 || options.bytes % LM_SECTOR != 0 ||
	    options.depth <= 0 || options.depth > MAX_DEPTH || options.seconds <= 0 ||
	    options.count < 0 || options.snapshots < 0 || options.mappings <= 0 ||
	    options.pools <= 0)
		return false;
	if (workload->run == bench_ring)
		return options.data && is_one_of(options.pattern, "read write randread randwrite");
	if (workload->run == bench_latency)
		return options.data && is_one_of(options.job, "delete unmap hydration");
	return true;
}

static const struct workload *find_workload(const char *name)
{
	for (size_t i = 0; i < G_N_ELEMENTS(workloads); i++)
		if (g_str_equal(workloads[i].name, name))
			return &workloads[i];
	return NULL;
}

/* Valgrind 3.19 runs no other thread during a wait on io_uring, so that must end now and then. */
static void let_threads_run(void *arg G_GNUC_UNUSED)
{
	for (;;) {
		lm_co_sleep(20 * LM_MILLISECOND);
		g_usleep(100);
	}
}

static int run(void *workload)
{
	if (options.count > 0)
		lm_assert_ok(lm_co_spawn(let_threads_run, NULL));
	((const struct workload *)workload)->run(&options);
	return 0;
}

int main(int argc, char **argv)
{
	g_autoptr(GOptionContext) context = g_option_context_new("ring|pools|scale|memory|latency");
	g_autoptr(GError) error = NULL;
	const struct workload *workload = NULL;
	struct lm_driver *driver;

	g_option_context_add_main_entries(context, entries, NULL);
	if (g_option_context_parse(context, &argc, &argv, &error) && argc == 2)
		workload = find_workload(argv[1]);
	if (!workload || !has_what_it_needs(workload)) {
		g_autofree char *help = g_option_context_get_help(context, true, NULL);

		g_printerr("%s", help);
		return 2;
	}
	if (lm_driver_new(&driver, &error) < 0)
		g_error("%s", error->message);

	struct lm_loop *loop = lm_loop_new(driver);

	lm_loop_run(loop, run, (void *)workload);
	lm_loop_free(loop);
	return fflush(stdout) != 0;
}
