/* The thin target: its table and status. Its requests are in thin_io.c. */
#include "engine/mapped.h"
#include "engine/thin/thin.h"

struct config {
	struct lm_table_dev *pool, *origin;
	uint32_t id;
};

static struct lm_thin *thin_of(struct lm_dev *dev)
{
	return lm_container_of(dev, struct lm_thin, target.dev);
}

static void parse(void *result, uint64_t length, struct lm_args *args)
{
	struct config *config = result;

	(void)length;
	config->pool = lm_args_dev(args, "pool", LM_ROLE_HOME);
	config->id = lm_args_number(args, "device id", 0, LM_THIN_MAX_ID);
	if (lm_args_more(args))
		config->origin = lm_args_dev(args, "external origin", 0);
}

static void format(const void *source, GString *out)
{
	const struct config *config = source;

	lm_args_format_dev(out, config->pool);
	g_string_append_printf(out, " %" PRIu32, config->id);
	if (config->origin)
		lm_args_format_dev(out, config->origin);
}

static int submit(struct lm_dev *dev, const struct lm_req *req)
{
	struct lm_thin *thin = thin_of(dev);
	int r = lm_thin_submit(thin, req);

	/* An initiator is told only of a medium error. Once is enough: the check lists the rest. */
	if (r == -EBADMSG && !thin->has_reported_damage && !thin->pool->is_looking_only) {
		thin->has_reported_damage = true;
		lm_target_event(&thin->target, LM_EVENT_NOTICE,
				"%" PRIu64 " bytes at %" PRIu64
				" have damaged metadata: run 'lunmap pool check'",
				req->length, req->offset);
	}
	return r;
}

static int extent(struct lm_dev *dev, uint64_t offset, uint64_t length, struct lm_extent *out)
{
	return lm_thin_extent(thin_of(dev), offset, length, out);
}

static bool space(struct lm_dev *dev, struct lm_space *out)
{
	const struct lm_thin *thin = thin_of(dev);
	const struct lm_pool *pool = thin->pool;
	uint64_t total = lm_map_total(pool->metadata->data_map);

	*out = (struct lm_space){
		.total_bytes = total * pool->block_bytes,
		.free_bytes = (total - lm_map_used(pool->metadata->data_map)) * pool->block_bytes,
		.threshold_bytes = MIN(pool->low_water_blocks, total) * pool->block_bytes,
		.mapped_bytes = thin->volume->details.mapped_blocks * pool->block_bytes,
		.low_space_count = pool->space.low_count,
	};
	return true;
}

static void destroy(struct lm_dev *dev)
{
	struct lm_thin *thin = thin_of(dev);

	thin->volume->nr_tables--;
	lm_volume_put(thin->volume);
	lm_pool_unref(thin->pool);
	g_free(thin);
}

static const struct lm_dev_ops ops = {
	.submit = submit,
	.extent = extent,
	.space = space,
	.destroy = destroy,
};

static int take_pool(struct lm_target *target, void *result)
{
	*(struct lm_pool **)result = lm_pool_ref(lm_pool_of(target));
	return 0;
}

static struct lm_pool *find_pool(const struct lm_table_dev *dev)
{
	struct lm_mapped *mapped = lm_mapped_from_dev(dev->dev);
	struct lm_pool *pool = NULL;

	if (!mapped || lm_mapped_with_target(mapped, &lm_thin_pool_type, take_pool, &pool) < 0)
		return NULL;
	return pool;
}

static struct lm_thin *thin_new(const struct lm_target_spec *spec, struct lm_pool *pool,
				struct lm_volume *volume)
{
	const struct config *config = spec->line->config;
	struct lm_thin *thin = g_new0(struct lm_thin, 1);

	volume->nr_tables++;
	thin->pool = pool;
	thin->volume = volume;
	thin->origin = config->origin ? config->origin->dev : NULL;
	lm_target_init(&thin->target, &ops, spec);
	thin->target.dev.limits = (struct lm_limits){
		.physical_block = lm_dev_limits(pool->data).physical_block,
		.optimal_io = pool->block_bytes,
		.unmap_unit = pool->features & LM_POOL_IGNORE_DISCARD ? 0 : pool->block_bytes,
	};
	return thin;
}

static int create(const struct lm_target_spec *spec, struct lm_target **target, GError **error)
{
	const struct config *config = spec->line->config;
	struct lm_volume *volume = NULL;

	if (config->origin && config->origin->dev == config->pool->dev)
		return lm_fail(error, EINVAL,
			       "a pool cannot be the external origin of its own volume");

	struct lm_pool *pool = find_pool(config->pool);
	if (!pool)
		return lm_fail(error, EINVAL, "%s is not an active thin-pool", config->pool->word);

	int r = lm_pool_find_volume(pool, config->id, &volume, error);
	if (r < 0)
		lm_pool_unref(pool);
	else
		*target = &thin_new(spec, pool, volume)->target;
	return r;
}

/* This goes around the pool's gates, since the pool may be suspended already. */
static int suspend(struct lm_target *target, GError **error)
{
	struct lm_thin *thin = thin_of(&target->dev);
	bool commits = thin->was_written && lm_pool_can_commit(thin->pool);
	int r = commits ? lm_pool_commit(thin->pool, LM_NO_DEADLINE) : 0;

	thin->was_written = false;
	return r < 0 ? lm_fail_errno(error, r, "cannot commit the pool's metadata") : 0;
}

static void status(struct lm_target *target, GString *out)
{
	struct lm_thin *thin = thin_of(&target->dev);
	uint64_t block_sectors = thin->pool->block_bytes / LM_SECTOR;
	struct lm_volume_info info;

	if (thin->pool->mode == LM_POOL_FAILED)
		g_string_append(out, " Fail");
	else if (lm_pool_describe_volume(thin->pool, thin->volume, &info) < 0)
		g_string_append(out, " Error");
	else if (info.end_block == 0)
		g_string_append(out, " 0 -");
	else
		g_string_append_printf(out, " %" PRIu64 " %" PRIu64,
				       info.mapped_blocks * block_sectors,
				       info.end_block * block_sectors - 1);
}

const struct lm_target_type lm_thin_type = {
	.name = "thin",
	.config_size = sizeof(struct config),
	.parse = parse,
	.format = format,
	.create = create,
	.suspend = suspend,
	.status = status,
};
