/* The thin-pool target: its table, status and messages. */
#include "engine/thin/pool_private.h"

struct pool_target {
	struct lm_target target;
	struct lm_pool *pool;
	bool was_resumed;
};

static const char *const feature_names[] = {
	"skip_block_zeroing", "ignore_discard",	   "no_discard_passdown",
	"read_only",	      "error_if_no_space", NULL,
};

struct lm_pool *lm_pool_of(struct lm_target *thin_pool_target)
{
	return lm_container_of(thin_pool_target, struct pool_target, target)->pool;
}

static void parse(void *result, uint64_t length, struct lm_args *args)
{
	struct lm_pool_config *config = result;
	unsigned roles = LM_ROLE_WRITTEN | LM_ROLE_PRIVATE;

	config->metadata = lm_args_dev(args, "metadata device", roles | LM_ROLE_METADATA);
	config->data = lm_args_dev(args, "data device", roles | LM_ROLE_HOME);
	config->block_bytes = lm_args_sectors(args, "block size", LM_POOL_MIN_BLOCK / LM_SECTOR,
					      LM_POOL_MAX_BLOCK / LM_SECTOR);
	config->low_water_blocks = lm_args_number(args, "low water mark", 0, UINT64_MAX);
	config->features = lm_args_features(args, feature_names);

	if (config->block_bytes % LM_POOL_MIN_BLOCK != 0)
		lm_args_fail(args, "the block size must be a multiple of 128 sectors");
	else if (length / config->block_bytes > LM_MAP_MAX_BLOCKS)
		lm_args_fail(args, "a pool this large needs a larger block size");
}

static void format(const void *source, GString *out)
{
	const struct lm_pool_config *config = source;

	lm_args_format_dev(out, config->metadata);
	lm_args_format_dev(out, config->data);
	g_string_append_printf(out, " %" PRIu64 " %" PRIu64, config->block_bytes / LM_SECTOR,
			       config->low_water_blocks);
	lm_args_format_features(out, config->features, feature_names);
	g_string_append_c(out, ' ');
}

/* The pool's own device shows the data device, as the kernel's does, but takes no writes. */
static int submit(struct lm_dev *dev, const struct lm_req *req)
{
	struct lm_target *target = lm_container_of(dev, struct lm_target, dev);
	const struct lm_pool_config *config = target->line->config;

	if (req->op == LM_READ)
		return lm_dev_submit(config->data->dev, req);
	return req->op == LM_FLUSH ? 0 : -EROFS;
}

static void destroy(struct lm_dev *dev)
{
	struct pool_target *self = lm_container_of(dev, struct pool_target, target.dev);

	lm_pool_detach(self->pool, &self->target);
	lm_pool_unref(self->pool);
	g_free(self);
}

static const struct lm_dev_ops ops = { .submit = submit, .destroy = destroy };

static int check_devices(const struct lm_table_line *line, GError **error)
{
	const struct lm_pool_config *config = line->config;

	if (config->metadata->dev == config->data->dev)
		return lm_fail(error, EINVAL, "%s cannot hold both a pool's metadata and its data",
			       config->data->word);

	for (guint i = 0; i < line->devs->len; i++) {
		const struct lm_table_dev *dev = line->devs->pdata[i];
		int r = lm_dev_refresh_size(dev->dev);
		if (r < 0)
			return lm_fail_errno(error, r, "cannot learn the size of %s", dev->word);
	}
	return lm_target_need_size(config->data, line->length, error);
}

static int carry_over(struct lm_pool *pool, const struct lm_pool_config *config,
		      struct lm_pool **result, GError **error)
{
	if (config->block_bytes != pool->block_bytes)
		return lm_fail(error, EINVAL,
			       "the pool's block size is %" PRIu64 " sectors for life",
			       pool->block_bytes / LM_SECTOR);
	if ((config->features ^ pool->features) & LM_POOL_IGNORE_DISCARD)
		return lm_fail(error, EINVAL,
			       "ignore_discard cannot change while the pool is active");
	if (pool->metadata_dev->size / LM_BLOCK_SIZE < lm_txn_total_blocks(pool->metadata->txn))
		return lm_fail(error, EINVAL, "%s has become smaller than the pool's metadata",
			       config->metadata->word);
	*result = lm_pool_ref(pool);
	return 0;
}

static int find_pool(const struct lm_target_spec *spec, struct lm_pool **pool, GError **error)
{
	const struct lm_pool_config *config = spec->line->config;
	struct lm_pool *previous = spec->previous ? lm_pool_of(spec->previous) : NULL;

	if (previous && previous->metadata_dev == config->metadata->dev)
		return carry_over(previous, config, pool, error);
	if (previous && previous->references > previous->nr_targets)
		return lm_fail(error, EBUSY,
			       "the metadata device cannot change while thin devices are active");
	return lm_pool_open(spec, pool, error);
}

/* Found out now, before a failed commit could tell of it. */
static int check_data_size(struct lm_pool *pool, const struct lm_table_line *line, GError **error)
{
	const struct lm_pool_config *config = line->config;
	uint64_t wanted = line->length / pool->block_bytes;
	uint64_t present = lm_map_total(pool->metadata->data_map);

	if (wanted < present)
		return lm_fail(error, EINVAL,
			       "the pool has %" PRIu64 " blocks and cannot shrink to %" PRIu64
			       ": give its table a length of %" PRIu64,
			       present, wanted, present * (pool->block_bytes / LM_SECTOR));

	uint64_t capacity = MIN(pool->metadata_dev->size / LM_BLOCK_SIZE, LM_METADATA_MAX_BLOCKS);
	uint64_t needed =
		lm_txn_used_blocks(pool->metadata->txn) + lm_map_growth_cost(present, wanted);
	if (wanted > present && needed > capacity)
		return lm_fail(error, ENOSPC,
			       "%s is too small to keep count of %" PRIu64 " blocks; grow it first",
			       config->metadata->word, wanted);
	return 0;
}

static int create(const struct lm_target_spec *spec, struct lm_target **target, GError **error)
{
	struct lm_pool *pool = NULL;
	int r = check_devices(spec->line, error);

	if (r == 0)
		r = find_pool(spec, &pool, error);
	if (!pool)
		return r;

	r = check_data_size(pool, spec->line, error);
	if (r < 0) {
		lm_pool_unref(pool);
		return r;
	}

	struct pool_target *self = g_new0(struct pool_target, 1);
	lm_target_init(&self->target, &ops, spec);
	self->pool = pool;
	pool->nr_targets++;
	*target = &self->target;
	return 0;
}

static int resume(struct lm_target *target, GError **error)
{
	struct pool_target *self = lm_container_of(target, struct pool_target, target);
	int r = lm_pool_resume(self->pool, target, !self->was_resumed, error);

	self->was_resumed |= r == 0;
	return r;
}

static int suspend(struct lm_target *target, GError **error)
{
	return lm_pool_suspend(lm_pool_of(target), error);
}

static void dropped(struct lm_target *target)
{
	struct lm_pool *pool = lm_pool_of(target);

	/* Otherwise the next table has taken the pool over. */
	if (pool->target == target || !pool->target)
		lm_pool_close(pool);
}

static const char *discard_word(const struct lm_pool *pool)
{
	if (pool->features & LM_POOL_IGNORE_DISCARD)
		return "ignore_discard";
	return pool->passes_discards_down ? "discard_passdown" : "no_discard_passdown";
}

static void status(struct lm_target *target, GString *out)
{
	static const char *const modes[] = {
		[LM_POOL_WRITABLE] = "rw",
		[LM_POOL_OUT_OF_DATA] = "out_of_data_space",
		[LM_POOL_OUT_OF_METADATA] = "ro",
		[LM_POOL_READ_ONLY] = "ro",
	};
	struct lm_pool *pool = lm_pool_of(target);
	struct lm_pool_info info;

	lm_pool_get_info(pool, &info);
	if (info.mode == LM_POOL_FAILED) {
		g_string_append(out, " Fail");
		return;
	}

	g_string_append_printf(out, " %" PRIu64 " %" PRIu64 "/%" PRIu64 " %" PRIu64 "/%" PRIu64,
			       info.transaction_id, info.used_metadata_blocks, info.metadata_blocks,
			       info.used_data_blocks, info.data_blocks);
	if (info.held_root)
		g_string_append_printf(out, " %" PRIu64, info.held_root);
	else
		g_string_append(out, " -");
	g_string_append_printf(
		out, " %s %s %s %s %" PRIu64 " ", modes[info.mode], discard_word(pool),
		lm_pool_fails_when_full(pool) ? "error_if_no_space" : "queue_if_no_space",
		info.needs_check ? "needs_check" : "-", lm_pool_metadata_threshold(pool));
}

static int create_thin(struct lm_pool *pool, const uint64_t *numbers, GError **error)
{
	return lm_pool_create_volume(pool, numbers[0], error);
}

static int create_snap(struct lm_pool *pool, const uint64_t *numbers, GError **error)
{
	struct lm_snapshot_pair pair = { .new_id = numbers[0], .origin_id = numbers[1] };

	return lm_pool_snapshot(pool, &pair, 1, error);
}

static int delete_thin(struct lm_pool *pool, const uint64_t *numbers, GError **error)
{
	int r = lm_pool_delete_volume(pool, numbers[0], error);

	return r < 0 ? r : lm_pool_finish_deletes(pool, error);
}

static int set_transaction_id(struct lm_pool *pool, const uint64_t *numbers, GError **error)
{
	return lm_pool_set_transaction_id(pool, numbers[0], numbers[1], error);
}

static int reserve_metadata_snap(struct lm_pool *pool, const uint64_t *numbers, GError **error)
{
	(void)numbers;
	return lm_pool_reserve_metadata_snap(pool, error);
}

static int release_metadata_snap(struct lm_pool *pool, const uint64_t *numbers, GError **error)
{
	(void)numbers;
	return lm_pool_release_metadata_snap(pool, error);
}

static const struct message {
	const char *name;
	int (*run)(struct lm_pool *pool, const uint64_t *numbers, GError **error);
	const char *numbers[2];
	uint64_t max;
} messages[] = {
	{ "create_thin", create_thin, { "device id" }, LM_THIN_MAX_ID },
	{ "create_snap", create_snap, { "device id", "origin id" }, LM_THIN_MAX_ID },
	{ "delete", delete_thin, { "device id" }, LM_THIN_MAX_ID },
	{ "set_transaction_id", set_transaction_id, { "current id", "new id" }, UINT64_MAX },
	{ "reserve_metadata_snap", reserve_metadata_snap, { NULL }, 0 },
	{ "release_metadata_snap", release_metadata_snap, { NULL }, 0 },
};

static int run_message(const struct message *message, struct lm_pool *pool, struct lm_args *args,
		       GError **error)
{
	uint64_t numbers[G_N_ELEMENTS(message->numbers)] = { 0 };

	for (size_t i = 0; i < G_N_ELEMENTS(numbers) && message->numbers[i]; i++)
		numbers[i] = lm_args_number(args, message->numbers[i], 0, message->max);

	int r = lm_args_finish(args, error);
	if (r < 0)
		return r;
	if (!lm_pool_can_commit(pool))
		return lm_pool_fail(pool, error, -EROFS, "cannot %s", message->name);
	return message->run(pool, numbers, error);
}

static int message(struct lm_target *target, struct lm_args *args, GError **error)
{
	for (size_t i = 0; i < G_N_ELEMENTS(messages); i++)
		if (lm_args_take(args, messages[i].name))
			return run_message(&messages[i], lm_pool_of(target), args, error);

	lm_args_fail(args, "a pool's messages are create_thin, create_snap, delete, "
			   "set_transaction_id, reserve_metadata_snap and release_metadata_snap");
	return lm_args_finish(args, error);
}

const struct lm_target_type lm_thin_pool_type = {
	.name = "thin-pool",
	.must_be_alone = true,
	.config_size = sizeof(struct lm_pool_config),
	.parse = parse,
	.format = format,
	.create = create,
	.resume = resume,
	.suspend = suspend,
	.dropped = dropped,
	.status = status,
	.message = message,
};
