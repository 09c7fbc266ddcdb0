/* The era target's table, status and messages: era METADATA ORIGIN BLOCK_SECTORS. */
#include <inttypes.h>

#include "engine/era/tracker.h"

struct lm_era *lm_era_of(struct lm_target *era_target)
{
	return lm_container_of(era_target, struct lm_era, target);
}

static struct lm_era *era_of_dev(struct lm_dev *dev)
{
	return lm_container_of(dev, struct lm_era, target.dev);
}

static struct lm_dev *origin_of(struct lm_dev *dev)
{
	return era_of_dev(dev)->config->origin->dev;
}

static int era_submit(struct lm_dev *dev, const struct lm_req *req)
{
	if (req->op == LM_READ || req->op == LM_FLUSH)
		return lm_dev_submit(origin_of(dev), req);
	return lm_tracker_change(era_of_dev(dev), req);
}

static int era_extent(struct lm_dev *dev, uint64_t offset, uint64_t length, struct lm_extent *out)
{
	return lm_dev_extent(origin_of(dev), offset, length, out);
}

static bool era_space(struct lm_dev *dev, struct lm_space *out)
{
	return lm_dev_space(origin_of(dev), out);
}

static void era_destroy(struct lm_dev *dev)
{
	lm_tracker_close(era_of_dev(dev));
	g_free(era_of_dev(dev));
}

static const struct lm_dev_ops era_ops = {
	.submit = era_submit,
	.extent = era_extent,
	.space = era_space,
	.destroy = era_destroy,
};

static void era_parse(void *opaque, uint64_t length, struct lm_args *args)
{
	struct lm_era_config *config = opaque;

	config->metadata = lm_args_dev(args, "metadata device",
				       LM_ROLE_WRITTEN | LM_ROLE_PRIVATE | LM_ROLE_METADATA);
	config->origin = lm_args_dev(args, "origin device", LM_ROLE_WRITTEN | LM_ROLE_HOME);
	config->block_bytes =
		lm_args_sectors(args, "block size", LM_ERA_BLOCK_UNIT / LM_SECTOR, UINT32_MAX);

	if (config->block_bytes % LM_ERA_BLOCK_UNIT != 0)
		lm_args_fail(args, "the block size must be a multiple of 8 sectors");
	else if (lm_div_round_up(length, config->block_bytes) > LM_ERA_MAX_BLOCKS)
		lm_args_fail(args, "the device has 2^31 blocks or more; use larger ones");
}

static void era_format(const void *opaque, GString *out)
{
	const struct lm_era_config *config = opaque;

	lm_args_format_dev(out, config->metadata);
	lm_args_format_dev(out, config->origin);
	g_string_append_printf(out, " %" PRIu64, config->block_bytes / LM_SECTOR);
}

/* Space for the array, one writeset, and a second copy of both, as any change to them makes. */
static int check_metadata_size(const struct lm_era *era, GError **error)
{
	enum {
		OTHER_BLOCKS = 16
	};
	uint64_t array = lm_array_blocks_needed(LM_ERA_VALUE_SIZE, era->nr_blocks);
	uint64_t needed = array + MIN(array, LM_DIGEST_STEP_BLOCKS) +
			  3 * lm_bitset_blocks_needed(era->nr_blocks) + OTHER_BLOCKS;
	uint64_t total = lm_tracker_metadata_room(era);

	if (era->nr_blocks <= era->md.super.nr_blocks || total >= needed)
		return 0;
	return lm_fail(error, ENOSPC,
		       "era metadata %s has %" PRIu64 " KiB, but %u blocks need %" PRIu64
		       " KiB; grow it",
		       era->config->metadata->word, total * LM_BLOCK_SIZE / LM_KIB, era->nr_blocks,
		       needed * LM_BLOCK_SIZE / LM_KIB);
}

static int era_create(const struct lm_target_spec *spec, struct lm_target **target, GError **error)
{
	const struct lm_era_config *config = spec->line->config;
	int r = lm_target_need_size(config->origin, spec->line->length, error);

	if (r < 0)
		return r;

	struct lm_era *era = g_new0(struct lm_era, 1);

	lm_target_init(&era->target, &era_ops, spec);
	era->target.dev.limits = lm_dev_limits(config->origin->dev);
	era->config = config;
	era->nr_blocks = (uint32_t)lm_div_round_up(spec->line->length, config->block_bytes);
	if (config->origin->dev->read_only)
		era->target.dev.read_only = true;

	r = lm_tracker_open(era, error);
	if (r == 0)
		r = check_metadata_size(era, error);
	if (r < 0) {
		lm_dev_unref(&era->target.dev);
		return r;
	}
	if (spec->previous)
		lm_era_of(spec->previous)->is_replaced = true;
	*target = &era->target;
	return 0;
}

static int era_resume(struct lm_target *target, GError **error)
{
	struct lm_era *era = lm_era_of(target);

	era->is_replaced = false;
	return target->load_flags & LM_LOAD_LOOK_ONLY ? 0 : lm_tracker_start(era, error);
}

static int era_suspend(struct lm_target *target, GError **error)
{
	return lm_tracker_stop(lm_era_of(target), error);
}

static void era_status(struct lm_target *target, GString *out)
{
	struct lm_era *era = lm_era_of(target);
	struct lm_era_info info;

	if (era->needs_reopen) {
		g_string_append(out, " Error");
		return;
	}
	lm_era_get_info(era, &info);
	g_string_append_printf(out, " 8 %" PRIu64 "/%" PRIu64 " %u", info.used_metadata_blocks,
			       info.metadata_blocks, info.current_era);
	if (info.held_root != 0)
		g_string_append_printf(out, " %" PRIu64, info.held_root);
	else
		g_string_append(out, " -");
}

static int checkpoint(struct lm_era *era, GError **error)
{
	uint32_t started;

	return lm_era_checkpoint(era, &started, error);
}

static int era_message(struct lm_target *target, struct lm_args *args, GError **error)
{
	int (*act)(struct lm_era *, GError **) = NULL;

	if (lm_args_take(args, "checkpoint"))
		act = checkpoint;
	else if (lm_args_take(args, "take_metadata_snap"))
		act = lm_tracker_take_snapshot;
	else if (lm_args_take(args, "drop_metadata_snap"))
		act = lm_tracker_drop_snapshot;
	else
		lm_args_fail(args, "unknown message; era takes checkpoint, take_metadata_snap "
				   "and drop_metadata_snap");

	int r = lm_args_finish(args, error);

	return r < 0 || !act ? r : act(lm_era_of(target), error);
}

const struct lm_target_type lm_era_type = {
	.name = "era",
	.config_size = sizeof(struct lm_era_config),
	.parse = era_parse,
	.format = era_format,
	.create = era_create,
	.resume = era_resume,
	.suspend = era_suspend,
	.status = era_status,
	.message = era_message,
};
