/*
 * The clone target's table, status and messages:
 *
 *	clone METADATA DEST SOURCE REGION_SECTORS [N FEATURE... [M KEY VALUE...]]
 */
#include <inttypes.h>

#include "engine/clone/private.h"

enum {
	NO_HYDRATION = 1 << 0,
	NO_DISCARD_PASSDOWN = 1 << 1
};

static const char *const feature_names[] = { "no_hydration", "no_discard_passdown", NULL };

struct lm_clone *lm_clone_of(struct lm_target *clone_target)
{
	return lm_container_of(clone_target, struct lm_clone, target);
}

static struct lm_clone *clone_of_dev(struct lm_dev *dev)
{
	return lm_container_of(dev, struct lm_clone, target.dev);
}

static int clone_submit(struct lm_dev *dev, const struct lm_req *req)
{
	return lm_clone_submit(clone_of_dev(dev), req);
}

static int clone_extent(struct lm_dev *dev, uint64_t offset, uint64_t length, struct lm_extent *out)
{
	return lm_clone_extent(clone_of_dev(dev), offset, length, out);
}

static bool clone_space(struct lm_dev *dev, struct lm_space *out)
{
	return lm_dev_space(clone_of_dev(dev)->config->dest->dev, out);
}

static void clone_destroy(struct lm_dev *dev)
{
	lm_regions_close(&clone_of_dev(dev)->regions);
	lm_scratch_clear(&clone_of_dev(dev)->buffers);
	g_free(clone_of_dev(dev));
}

static const struct lm_dev_ops clone_ops = {
	.submit = clone_submit,
	.extent = clone_extent,
	.space = clone_space,
	.destroy = clone_destroy,
};

/* One KEY VALUE pair, of a table or of a message. */
static enum lm_clone_setting parse_tunable(struct lm_args *args, const char *what, uint64_t *value)
{
	static const char *const keys[] = { "hydration_threshold", "hydration_batch_size", NULL };
	unsigned key = lm_args_choice(args, what, keys);

	*value = lm_args_number(args, keys[key], 0, UINT32_MAX);
	return key == 0 ? LM_CLONE_THRESHOLD : LM_CLONE_BATCH_SIZE;
}

static void parse_optional(struct lm_clone_config *config, struct lm_args *args)
{
	GString *written = g_string_new(NULL);

	for (char *const *word = args->words; *word; word++)
		g_string_append_printf(written, " %s", *word);
	config->optional_words = g_string_free(written, false);

	unsigned features = lm_args_features(args, feature_names);
	uint64_t count = lm_args_more(args) ? lm_args_number(args, "core argument count", 0, 4) : 0;

	config->passes_discards = !(features & NO_DISCARD_PASSDOWN);
	config->settings[LM_CLONE_HYDRATION] = !(features & NO_HYDRATION);
	config->settings[LM_CLONE_THRESHOLD] = config->settings[LM_CLONE_BATCH_SIZE] = 1;
	if (count % 2 != 0)
		lm_args_fail(args, "core arguments come in pairs, so their count is 0, 2 or 4");
	for (uint64_t i = 0; i < count; i += 2) {
		uint64_t value;
		enum lm_clone_setting setting = parse_tunable(args, "core argument", &value);

		config->settings[setting] = value;
	}
}

static void clone_parse(void *opaque, uint64_t length, struct lm_args *args)
{
	struct lm_clone_config *config = opaque;

	config->metadata = lm_args_dev(args, "metadata device",
				       LM_ROLE_WRITTEN | LM_ROLE_PRIVATE | LM_ROLE_METADATA);
	config->dest = lm_args_dev(args, "destination device",
				   LM_ROLE_WRITTEN | LM_ROLE_PRIVATE | LM_ROLE_HOME);
	config->source = lm_args_dev(args, "source device", 0);
	config->region_bytes = lm_args_sectors(args, "region size", LM_CLONE_MIN_REGION / LM_SECTOR,
					       LM_CLONE_MAX_REGION / LM_SECTOR);

	if (config->region_bytes & (config->region_bytes - 1))
		lm_args_fail(args, "the region size must be a power of two");
	else if (lm_div_round_up(length, config->region_bytes) > LM_CLONE_MAX_REGIONS)
		lm_args_fail(args, "the device has more than 2^31 regions; use larger ones");
	parse_optional(config, args);
}

static void clone_clear_config(void *opaque)
{
	struct lm_clone_config *config = opaque;

	g_free(config->optional_words);
}

static void clone_format(const void *opaque, GString *out)
{
	const struct lm_clone_config *config = opaque;

	lm_args_format_dev(out, config->metadata);
	lm_args_format_dev(out, config->dest);
	lm_args_format_dev(out, config->source);
	g_string_append_printf(out, " %" PRIu64 "%s", config->region_bytes / LM_SECTOR,
			       config->optional_words);
}

static int check_devices(const struct lm_table_line *line, GError **error)
{
	const struct lm_clone_config *config = line->config;
	struct lm_dev *metadata = config->metadata->dev, *dest = config->dest->dev;

	if (metadata == dest || metadata == config->source->dev || dest == config->source->dev)
		return lm_fail(error, EINVAL,
			       "a clone's metadata, destination and source must be three devices");

	int r = lm_target_need_size(config->dest, line->length, error);

	return r < 0 ? r : lm_target_need_size(config->source, line->length, error);
}

/* Only whole regions are discarded. */
static void take_limits(struct lm_clone *clone)
{
	struct lm_limits limits = lm_dev_limits(clone->config->dest->dev);

	clone->dest_unmaps = limits.unmap_unit > 0;
	if (!clone->config->passes_discards)
		limits.unmap_unit = limits.unmap_offset = 0;
	if (limits.unmap_unit > 0 && limits.unmap_unit < clone->config->region_bytes) {
		limits.unmap_unit = (uint32_t)clone->config->region_bytes;
		limits.unmap_offset = 0;
	}
	clone->target.dev.limits = limits;
}

static int clone_create(const struct lm_target_spec *spec, struct lm_target **target,
			GError **error)
{
	const struct lm_clone_config *config = spec->line->config;
	int r = check_devices(spec->line, error);

	if (r < 0)
		return r;

	struct lm_clone *clone = g_new0(struct lm_clone, 1);

	lm_target_init(&clone->target, &clone_ops, spec);
	clone->config = config;
	clone->regions = (struct lm_regions){
		.target = &clone->target,
		.metadata = config->metadata,
		.dest = config->dest->dev,
		.region_bytes = config->region_bytes,
	};
	lm_range_lock_init(&clone->claims);
	clone->buffers.bytes = LM_CLONE_COPY_BYTES;
	lm_waitq_init(&clone->keeper_ended);
	lm_waitq_init(&clone->hydrator.changed);
	take_limits(clone);
	lm_clone_recall_settings(clone);

	r = lm_regions_open(&clone->regions, error);
	if (r < 0) {
		lm_dev_unref(&clone->target.dev);
		return r;
	}
	*target = &clone->target;
	return 0;
}

static int clone_suspend(struct lm_target *target, GError **error)
{
	struct lm_clone *clone = lm_clone_of(target);

	lm_hydrator_stop(clone);
	lm_clone_drain_reads(clone);
	return lm_regions_stop(&clone->regions, error);
}

static int clone_resume(struct lm_target *target, GError **error)
{
	struct lm_clone *clone = lm_clone_of(target);

	if (target->load_flags & LM_LOAD_LOOK_ONLY)
		return 0;

	int r = lm_clone_prune_settings(clone, error);

	if (r == 0)
		r = lm_regions_start(&clone->regions, error);
	if (r < 0)
		return r;
	r = lm_hydrator_start(clone, error);
	if (r < 0)
		clone_suspend(target, NULL);
	return r;
}

void lm_clone_get_info(struct lm_clone *clone, struct lm_clone_info *info)
{
	const struct lm_regions *regions = &clone->regions;

	*info = (struct lm_clone_info){
		.mode = regions->mode,
		.has_lost_writes = regions->map.has_lost_writes,
		.is_done = regions->is_complete,
		.region_bytes = regions->region_bytes,
		.regions = regions->count,
		.hydrated_regions = regions->map.hydrated_count,
		.hydrating_regions = clone->hydrating,
		.metadata_blocks = regions->metadata_blocks,
		.used_metadata_blocks = regions->used_metadata_blocks,
		.bitmap_bytes =
			lm_div_round_up(regions->map.hydrated.count + regions->map.dirty.count, 8),
		.commit_times = regions->committer.times,
	};
	memcpy(info->settings, clone->settings, sizeof(info->settings));
	lm_hydrator_get_info(clone, info);
}

void lm_clone_accept_loss(struct lm_clone *clone)
{
	lm_regions_accept_loss(&clone->regions);
}

static void clone_status(struct lm_target *target, GString *out)
{
	struct lm_clone *clone = lm_clone_of(target);
	bool passes_discards = clone->config->passes_discards && clone->dest_unmaps;
	struct lm_clone_info info;

	lm_clone_get_info(clone, &info);
	if (info.mode == LM_CLONE_FAILED) {
		g_string_append(out, " Fail");
		return;
	}
	g_string_append_printf(
		out, " 8 %" PRIu64 "/%" PRIu64 " %" PRIu64 " %" PRIu64 "/%" PRIu64 " %" PRIu64,
		info.used_metadata_blocks, info.metadata_blocks, info.region_bytes / LM_SECTOR,
		info.hydrated_regions, info.regions, info.hydrating_regions);
	lm_args_format_features(out,
				(info.settings[LM_CLONE_HYDRATION] ? 0 : NO_HYDRATION) |
					(passes_discards ? 0 : NO_DISCARD_PASSDOWN),
				feature_names);
	g_string_append_printf(
		out, " 4 hydration_threshold %" PRIu64 " hydration_batch_size %" PRIu64 " %s",
		info.settings[LM_CLONE_THRESHOLD], info.settings[LM_CLONE_BATCH_SIZE],
		info.mode == LM_CLONE_WRITABLE ? "rw" : "ro");
	if (info.pause_reason[0])
		g_string_append_printf(out, " paused: %s", info.pause_reason);
}

static int accept_lost_writes(struct lm_clone *clone, struct lm_args *args, GError **error)
{
	int r = lm_args_finish(args, error);

	if (r == 0)
		lm_clone_accept_loss(clone);
	return r;
}

static int clone_message(struct lm_target *target, struct lm_args *args, GError **error)
{
	enum lm_clone_setting setting = LM_CLONE_HYDRATION;
	uint64_t value;

	if (lm_args_take(args, "accept_lost_writes"))
		return accept_lost_writes(lm_clone_of(target), args, error);
	if (lm_args_take(args, "enable_hydration"))
		value = 1;
	else if (lm_args_take(args, "disable_hydration"))
		value = 0;
	else
		setting = parse_tunable(
			args, "message other than enable_hydration and disable_hydration", &value);

	int r = lm_args_finish(args, error);

	if (r == 0)
		r = lm_clone_set(lm_clone_of(target), setting, value, error);
	if (r == 0)
		lm_clone_retry(lm_clone_of(target));
	return r;
}

const struct lm_target_type lm_clone_type = {
	.name = "clone",
	.config_size = sizeof(struct lm_clone_config),
	.parse = clone_parse,
	.clear_config = clone_clear_config,
	.format = clone_format,
	.create = clone_create,
	.resume = clone_resume,
	.suspend = clone_suspend,
	.status = clone_status,
	.message = clone_message,
};

int lm_clone_check_running(struct lm_clone *clone, struct lm_findings *findings, GError **error)
{
	/* A commit that is sealed already overwrites nothing that either superblock reaches. */
	lm_read_lock(&clone->regions.freeze);
	int r = lm_clone_check(clone->config->metadata->dev, findings, error);
	lm_read_unlock(&clone->regions.freeze);
	return r;
}
