#include "stage.h"

#define NAME "top"

struct stage *stage_new(uint64_t meta_size, uint64_t size, uint32_t seed)
{
	struct stage *stage = g_new0(struct stage, 1);

	stage->rig = lm_rig_new(seed);
	lm_rig_settings(stage->rig)->redo_log_bytes = STAGE_LOG_BYTES;
	stage->meta = lm_rig_add_disk(stage->rig, "meta", meta_size);
	stage->data = lm_rig_add_disk(stage->rig, "data", size);
	stage->source = lm_rig_add_disk(stage->rig, "source", size);
	stage->mapped = lm_rig_mapped(stage->rig, NAME);
	stage->dev = lm_mapped_dev(stage->mapped);
	return stage;
}

void stage_free(struct stage *stage)
{
	lm_rig_free(stage->rig);
	g_free(stage);
}

static int note_target(struct lm_target *target, void *stage)
{
	((struct stage *)stage)->target = target;
	return 0;
}

int stage_try_load(struct stage *stage, const char *table, unsigned flags, GError **error)
{
	int r = lm_rig_try_load(stage->rig, NAME, flags, table, error);

	if (r < 0)
		return r;

	g_auto(GStrv) words = lm_table_split(table);

	return lm_mapped_with_target(stage->mapped, lm_target_type_find(words[2]), note_target,
				     stage);
}

void stage_load(struct stage *stage, const char *table, unsigned flags)
{
	g_autoptr(GError) error = NULL;
	int r = stage_try_load(stage, table, flags, &error);

	g_assert_no_error(error);
	lm_assert_ok(r);
}

void stage_unload(struct stage *stage)
{
	lm_rig_unload(stage->rig, NAME);
}

int stage_message(struct stage *stage, const char *text)
{
	g_autoptr(GError) error = NULL;
	int r = lm_mapped_message(stage->mapped, 0, text, &error);

	g_assert_true((r < 0) == (error != NULL));
	return r;
}

static uint64_t writes_to(struct lm_dev *disk)
{
	const uint64_t *ops = lm_ram_disk_counters(disk)->ops;

	return ops[LM_WRITE] + ops[LM_ZERO] + ops[LM_DISCARD];
}

uint64_t stage_writes(struct stage *stage)
{
	return writes_to(stage->meta) + writes_to(stage->data);
}

static uint64_t requests_so_far(struct stage *stage)
{
	return lm_ram_disk_counters(stage->meta)->total + lm_ram_disk_counters(stage->data)->total;
}

struct churn *stage_kill_at(struct stage *stage, struct churn *churn, unsigned nth, bool *was_early)
{
	uint64_t last = requests_so_far(stage) + nth;

	while (churn_is_running(churn) && requests_so_far(stage) < last)
		lm_co_sleep(50 * LM_MICROSECOND);
	*was_early = churn_is_running(churn);

	struct churn *model = churn_copy(churn);

	churn->requests_left = 0;
	churn->checks_reads = false;
	lm_rig_kill_process(stage->rig);
	churn_finish(churn);
	return model;
}

void stage_assert_status(struct stage *stage, const char *pattern)
{
	g_auto(GStrv) words = g_strsplit(lm_rig_status(stage->rig, NAME), " ", 4);

	if (!g_pattern_match_simple(pattern, words[3]))
		g_assert_cmpstr(words[3], ==, pattern);
}

void stage_assert_refused(struct stage *stage, const char *table, unsigned flags, const char *text)
{
	uint64_t writes = stage_writes(stage);

	lm_rig_assert_refused(stage->rig, flags, table, text);
	g_assert_cmpuint(stage_writes(stage), ==, writes);
}

void stage_assert_clean(struct stage *stage, stage_checker *check)
{
	g_autoptr(lm_dev_t) still = lm_ram_disk_clone(stage->meta, 1);
	struct lm_findings findings = { 0 };

	lm_assert_ok(check(still, &findings, NULL));
	g_assert_cmpstr(findings.lines ? findings.lines->pdata[0] : NULL, ==, NULL);
}

void stage_patch_super(struct lm_dev *meta, const struct lm_block_type *type, unsigned offset,
		       uint32_t value)
{
	uint8_t block[LM_BLOCK_SIZE];

	lm_ram_disk_peek(meta, 0, block, sizeof(block));
	lm_put_le32(block + offset, value);
	lm_block_stamp(type, 0, block);
	lm_ram_disk_poke(meta, 0, block, sizeof(block));
}

int stage_submit(struct stage *stage, enum lm_op op, unsigned flags, uint64_t offset,
		 uint64_t length, lm_time_t deadline)
{
	struct lm_req req = {
		.op = op, .flags = flags, .offset = offset, .length = length, .deadline = deadline
	};

	return lm_dev_submit(stage->dev, &req);
}
