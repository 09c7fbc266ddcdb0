#include "control/readings.h"

#include "control/backing.h"
#include "control/clone.h"
#include "control/pool.h"
#include "control/snapshot.h"
#include "engine/era/era.h"
#include "engine/mirror/mirror.h"

#define VOLUMES_PER_TURN 64

/* On the target's loop. */
struct reading {
	struct lm_call *call;
	const struct lm_record *record;
	const json_t *details;
	json_t *answer;
};

json_t *lm_latency_describe(const struct lm_latency *latency)
{
	json_t *buckets = json_array();
	uint64_t total = 0;

	for (unsigned i = 0; i < LM_LATENCY_BUCKETS; i++) {
		uint64_t count = lm_counter_read(&latency->counts[i]);

		json_array_append_new(buckets, json_integer((json_int_t)count));
		total += count;
	}
	return json_pack("{sI sf so}", "count", (json_int_t)total, "seconds",
			 (double)lm_counter_read(&latency->total_time) / LM_SECOND, "buckets",
			 buckets);
}

static int report(const struct reading *reading, const char *key, json_t *fields,
		  const struct lm_latency *commit_times)
{
	json_object_set_new(fields, "commits", lm_latency_describe(commit_times));
	json_object_set_new(reading->answer, key, fields);
	return 0;
}

static json_t *read_mapped_bytes(struct lm_pool *pool, uint64_t block_bytes, const json_t *ids)
{
	json_t *mapped = json_object(), *id;
	const char *name;
	unsigned done = 0;

	json_object_foreach((json_t *)ids, name, id) {
		uint64_t blocks;

		if (lm_pool_get_mapped_blocks(pool, (uint32_t)json_integer_value(id), &blocks) == 0)
			json_object_set_new(mapped, name,
					    json_integer(lm_bytes_of(blocks, block_bytes)));
		if (++done % VOLUMES_PER_TURN == 0)
			lm_co_yield();
	}
	return mapped;
}

static int read_pool(struct lm_target *target, void *arg)
{
	const struct reading *reading = arg;
	struct lm_pool *pool = lm_pool_of(target);
	struct lm_pool_info info;

	lm_pool_get_info(pool, &info);
	json_object_set_new(reading->answer, "mapped",
			    read_mapped_bytes(pool, info.block_bytes, reading->details));
	return report(reading, "pool", lm_pool_describe_usage(&info), &info.commit_times);
}

static int read_snapshot(struct lm_target *target, void *reading)
{
	struct lm_snapshot_info info;

	lm_snapshot_get_info(target, &info);
	return report(reading, "snapshot", lm_snapshot_describe_store(&info), &info.commit_times);
}

static int read_era(struct lm_target *target, void *reading)
{
	struct lm_era_info info;

	lm_era_get_info(lm_era_of(target), &info);
	return report(reading, "era",
		      json_pack("{sI sI sI}", "era", (json_int_t)info.current_era, "metadata_size",
				lm_bytes_of(info.metadata_blocks, LM_METADATA_BLOCK),
				"metadata_used",
				lm_bytes_of(info.used_metadata_blocks, LM_METADATA_BLOCK)),
		      &info.commit_times);
}

static int read_clone(struct lm_target *target, void *arg)
{
	const struct reading *reading = arg;
	struct lm_clone_info info;

	lm_clone_get_info(lm_clone_of(target), &info);
	return report(reading, "clone",
		      lm_clone_describe_progress(reading->call, reading->record, &info),
		      &info.commit_times);
}

static int read_mirror(struct lm_target *target, void *reading)
{
	struct lm_mirror_info info;

	lm_mirror_get_info(target, &info);
	return report(reading, "mirror",
		      json_pack("{si si sI sI}", "legs", info.legs, "failed_legs", info.failed_legs,
				"regions", (json_int_t)info.regions, "synced_regions",
				(json_int_t)info.synced_regions),
		      &info.commit_times);
}

static const struct reader {
	const struct lm_target_type *type;
	int (*read)(struct lm_target *target, void *reading);
} READERS[] = {
	{ &lm_thin_pool_type, read_pool },
	{ &lm_snapshot_type, read_snapshot },
	{ &lm_snapshot_merge_type, read_snapshot },
	{ &lm_era_type, read_era },
	{ &lm_clone_type, read_clone },
	{ &lm_mirror_type, read_mirror },
};

static const struct reader *reader_of(const struct lm_record *record)
{
	for (size_t i = 0; i < G_N_ELEMENTS(READERS); i++)
		if (lm_table_is(record->table, READERS[i].type->name))
			return &READERS[i];
	return NULL;
}

static void ask(struct lm_call *call, const struct lm_record *record, struct lm_mapped *mapped,
		const json_t *details, json_t *answer)
{
	struct reading reading = { call, record, details, answer };
	const struct reader *reader = reader_of(record);

	/* This fails only if the table has just been replaced. The next reading will see that. */
	if (lm_mapped_with_target(mapped, reader->type, reader->read, &reading) < 0)
		json_object_clear(answer);
}

void lm_readings_choose(struct lm_question *question)
{
	question->ask = reader_of(question->record) ? ask : NULL;
}
