/* How much a large background job delays reads. */
#include <inttypes.h>
#include <stdio.h>

#include "bench.h"
#include "load.h"

#define METADATA_BYTES LM_GIB
#define WRITTEN_SHARE 64 /* one in so many of the victim's blocks has data to give back */

enum {
	READER,
	VICTIM
};

struct scene {
	struct lm_rig *rig;
	struct lm_pool *pool;
	struct lm_dev *reader, *victim;
	void (*job)(struct scene *scene);
	bool is_over;
	double job_seconds;
};

/* The pool's data is the full file, which the reader maps, and then a sparse one for the victim. */
static void set_up_pool(struct scene *scene, const struct bench_options *options)
{
	struct lm_rig *rig = scene->rig;
	uint64_t full = lm_round_down(bench_open(rig, "full", options->data)->size, BENCH_BLOCK);
	uint64_t sparse = options->mappings * BENCH_BLOCK;

	bench_scratch(rig, "meta", options->dir, METADATA_BYTES);
	bench_scratch(rig, "sparse", options->dir, sparse);
	lm_rig_load(rig, "data", 0,
		    "0 %" PRIu64 " linear full 0\n%" PRIu64 " %" PRIu64 " linear sparse 0",
		    full / LM_SECTOR, full / LM_SECTOR, sparse / LM_SECTOR);
	bench_null_disk(rig, "null", full + sparse);
	bench_load_pool(rig, "null", LM_LOAD_CREATE);
	scene->reader = bench_full_volume(rig, READER, full / BENCH_BLOCK);
	scene->victim = bench_full_volume(rig, VICTIM, options->mappings);
	scene->pool = bench_load_pool(rig, "data", 0);
	bench_touch(scene->victim, 0, options->mappings / WRITTEN_SHARE);
}

static void set_up_clone(struct scene *scene, const struct bench_options *options)
{
	uint64_t size = bench_open(scene->rig, "source", options->data)->size;

	bench_scratch(scene->rig, "meta", options->dir, METADATA_BYTES);
	bench_scratch(scene->rig, "dest", options->dir, size);
	scene->reader = lm_rig_load(scene->rig, "clone", LM_LOAD_CREATE,
				    "0 %" PRIu64 " clone meta dest source 128 1 no_hydration",
				    size / LM_SECTOR);
}

static void wait_for_discards(struct scene *scene)
{
	struct lm_pool_info info;

	do {
		lm_co_sleep(LM_MILLISECOND);
		lm_pool_get_info(scene->pool, &info);
	} while (info.is_reclaiming);
}

static void delete_victim(struct scene *scene)
{
	bench_close_volume(scene->rig, VICTIM);
	lm_assert_ok(lm_pool_delete_volume(scene->pool, VICTIM, NULL));
	lm_assert_ok(lm_pool_finish_deletes(scene->pool, NULL));
	wait_for_discards(scene);
}

static void unmap_victim(struct scene *scene)
{
	lm_assert_ok(lm_dev_zero(scene->victim, 0, scene->victim->size, LM_REQ_UNMAP | LM_REQ_FUA));
	wait_for_discards(scene);
}

static void hydrate(struct scene *scene)
{
	lm_rig_message(scene->rig, "clone", "enable_hydration");
	lm_rig_wait_for_event(scene->rig, LM_EVENT_DONE);
}

static int run_job(void *arg)
{
	struct scene *scene = *(struct scene **)arg;
	lm_time_t start = lm_now();

	scene->job(scene);
	scene->job_seconds = bench_seconds(lm_now() - start);
	scene->is_over = true;
	return 0;
}

static void set_up(struct scene *scene, const struct bench_options *options)
{
	if (g_str_equal(options->job, "hydration")) {
		scene->job = hydrate;
		set_up_clone(scene, options);
	} else {
		scene->job = g_str_equal(options->job, "delete") ? delete_victim : unmap_victim;
		set_up_pool(scene, options);
	}
}

/* The busy figure counts only reads that were sent while the job ran. */
void bench_latency(const struct bench_options *options)
{
	g_autoptr(lm_rig_t) rig = bench_rig_new();
	struct scene *scene = &(struct scene){ .rig = rig };
	struct bench_load reads = { .is_random = true,
				    .bytes = options->bytes,
				    .depth = options->depth,
				    .seconds = options->seconds,
				    .is_over = &scene->is_over };
	struct lm_group job;

	set_up(scene, options);

	struct bench_result quiet = bench_run_load(scene->reader, &reads);

	lm_group_init(&job, 0);
	lm_group_spawn(&job, run_job, &scene, sizeof(struct scene *));

	struct bench_result busy = bench_run_load(scene->reader, &reads);

	lm_assert_ok(lm_group_wait(&job));
	printf("{\"quiet_p99_seconds\": %.6f, \"busy_p99_seconds\": %.6f, \"job_seconds\": %.6f}\n",
	       quiet.p99_seconds, busy.p99_seconds, scene->job_seconds);
}
