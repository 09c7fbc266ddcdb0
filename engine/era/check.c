/* The strict check of era metadata. */
#include <inttypes.h>

#include "engine/era/tracker.h"

struct walk {
	struct lm_check *check;
	struct lm_findings *findings;
	struct lm_era_super super; /* the live one, then the snapshot's */
	uint64_t next_era;	   /* expected in the archive; 0 before its first entry */
};

static void check_writeset(struct walk *walk, uint64_t era, struct lm_writeset writeset)
{
	g_autofree char *name = g_strdup_printf("the writeset of era %" PRIu64, era);

	/* era_dump 1.x refuses a gap, which harms nothing else. */
	if (walk->next_era != 0 && era > walk->next_era)
		lm_findings_add(walk->findings, LM_FOUND_WARNING, "%s: follows a gap", name);
	if (era < walk->next_era || era > walk->super.current_era)
		lm_findings_add(walk->findings, LM_FOUND_ERROR,
				"%s: is out of place, as the current era is %u", name,
				walk->super.current_era);
	walk->next_era = era + 1;
	lm_check_bitset(walk->check, name, writeset.root, writeset.nr_bits, walk->findings);
}

static void visit_writeset(void *walk, uint64_t era, const uint8_t *value)
{
	check_writeset(walk, era, lm_writeset_decode(value));
}

static void visit_eras(void *context, uint64_t first, const uint8_t *eras, uint32_t count)
{
	const struct walk *walk = context;

	for (size_t i = 0; i < count; i++) {
		uint32_t era = lm_get_le32(eras + i * LM_ERA_VALUE_SIZE);

		if (era > walk->super.current_era) {
			lm_findings_add(walk->findings, LM_FOUND_ERROR,
					"the era array: block %" PRIu64
					" is in era %u, which has not begun",
					first + i, era);
			return;
		}
	}
}

static void check_archive_and_array(struct walk *walk)
{
	struct lm_tree_check archive = {
		.name = "the writeset tree",
		.value_size = LM_WRITESET_SIZE,
		.visit = visit_writeset,
		.context = walk,
	};
	struct lm_array_check array = {
		.name = "the era array",
		.value_size = LM_ERA_VALUE_SIZE,
		.length = walk->super.nr_blocks,
		.visit = visit_eras,
		.context = walk,
		.findings = walk->findings,
	};

	walk->next_era = 0;
	lm_check_tree(walk->check, &archive, walk->super.archive_root);
	lm_check_array(walk->check, &array, walk->super.array_root);
}

/* The current writeset and the space map that a snapshot names are stale, and not counted. */
static void check_snapshot(struct walk *walk)
{
	bool is_first_visit;
	g_autoptr(lm_page_t) copy = lm_check_block(walk->check, walk->super.snapshot,
						   &lm_era_layout.type, &is_first_visit);

	if (!copy)
		return;
	walk->super = lm_era_super_decode(copy->data);
	check_archive_and_array(walk);
}

int lm_era_check(struct lm_dev *metadata, struct lm_findings *findings, GError **error)
{
	g_autofree uint8_t *block = lm_alloc_aligned(LM_BLOCK_SIZE);
	int r = lm_super_read(metadata, &lm_era_layout, block, error);

	if (r == 0)
		r = lm_era_super_validate(block, error);
	if (r < 0)
		return r;

	struct walk walk = {
		.check = lm_check_new(metadata, block + lm_era_layout.space_map_offset, NULL,
				      findings),
		.findings = findings,
		.super = lm_era_super_decode(block),
	};

	check_archive_and_array(&walk);
	if (walk.super.current.root != 0)
		check_writeset(&walk, walk.super.current_era, walk.super.current);
	if (walk.super.snapshot != 0)
		check_snapshot(&walk);

	r = lm_check_finish(walk.check);
	return r < 0 ? lm_fail_errno(error, r, "cannot check the era metadata") : 0;
}

int lm_era_check_running(struct lm_era *era, struct lm_findings *findings, GError **error)
{
	lm_read_lock(&era->lock);
	int r = lm_era_check(era->config->metadata->dev, findings, error);
	lm_read_unlock(&era->lock);
	return r;
}
