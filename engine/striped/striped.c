#include "engine/striped/striped.h"

#include <inttypes.h>

#include "engine/stacking.h"

#define MAX_STRIPES 4096
#define MAX_PARALLEL_PARTS 64

struct config {
	unsigned count;
	uint64_t chunk_bytes;
	struct lm_slice *stripes;
};

struct striped {
	struct lm_target target;
	const struct config *config;
	bool has_failed[];
};

/* A request to one stripe, with its offset counted from the start of that stripe. */
struct part {
	struct striped *striped;
	unsigned index;
	struct lm_req req;
};

static struct striped *striped_of(struct lm_dev *dev)
{
	return lm_container_of(dev, struct striped, target.dev);
}

static unsigned stripe_at(const struct config *config, uint64_t offset)
{
	return offset / config->chunk_bytes % config->count;
}

/* How many of the bytes below offset lie on this stripe. */
static uint64_t to_stripe(const struct config *config, unsigned index, uint64_t offset)
{
	uint64_t row_bytes = config->chunk_bytes * config->count;
	uint64_t in_row = offset % row_bytes, chunk_start = index * config->chunk_bytes;

	return offset / row_bytes * config->chunk_bytes +
	       CLAMP(in_row, chunk_start, chunk_start + config->chunk_bytes) - chunk_start;
}

static uint64_t from_stripe(const struct config *config, unsigned index, uint64_t offset)
{
	uint64_t chunk = offset / config->chunk_bytes * config->count + index;

	return chunk * config->chunk_bytes + offset % config->chunk_bytes;
}

static int submit_part(void *arg)
{
	struct part *part = arg;
	struct striped *striped = part->striped;
	const struct lm_slice *stripe = &striped->config->stripes[part->index];

	if (part->req.op != LM_FLUSH)
		part->req.offset += stripe->offset;

	int r = lm_dev_submit(stripe->device->dev, &part->req);
	if (r < 0 && r != -ETIMEDOUT && r != -ENOSPC && !striped->has_failed[part->index]) {
		striped->has_failed[part->index] = true;
		lm_target_event(&striped->target, LM_EVENT_DEVICE_FAILED, "stripe %s failed: %s",
				stripe->device->word, g_strerror(-r));
	}
	return r;
}

static int submit_by_chunk(struct striped *striped, const struct lm_req *req)
{
	const struct config *config = striped->config;
	struct lm_group group;

	lm_group_init(&group, MAX_PARALLEL_PARTS);
	for (uint64_t done = 0, length; done < req->length; done += length) {
		uint64_t offset = req->offset + done;
		struct part part = { .striped = striped, .index = stripe_at(config, offset) };

		length =
			MIN(req->length - done, config->chunk_bytes - offset % config->chunk_bytes);
		part.req = lm_req_part(req, done, length, to_stripe(config, part.index, offset));
		if (length == req->length)
			return submit_part(&part);
		lm_group_spawn(&group, submit_part, &part, sizeof(part));
	}
	return lm_group_wait(&group);
}

/* With no data to deal out, each stripe's share of a range is one request. */
static int submit_by_stripe(struct striped *striped, const struct lm_req *req)
{
	const struct config *config = striped->config;
	struct lm_group group;

	lm_group_init(&group, MAX_PARALLEL_PARTS);
	for (unsigned i = 0; i < config->count; i++) {
		struct part part = { striped, i, *req };

		part.req.offset = to_stripe(config, i, req->offset);
		part.req.length = to_stripe(config, i, req->offset + req->length) - part.req.offset;
		if (req->op == LM_FLUSH || part.req.length > 0)
			lm_group_spawn(&group, submit_part, &part, sizeof(part));
	}
	return lm_group_wait(&group);
}

static int striped_submit(struct lm_dev *dev, const struct lm_req *req)
{
	if (req->op == LM_READ || req->op == LM_WRITE)
		return submit_by_chunk(striped_of(dev), req);
	return submit_by_stripe(striped_of(dev), req);
}

/* The extent ends where the first of the stripes changes its kind. */
static int striped_extent(struct lm_dev *dev, uint64_t offset, uint64_t length,
			  struct lm_extent *out)
{
	const struct config *config = striped_of(dev)->config;
	uint64_t end = offset + length;

	for (unsigned i = 0; i < config->count; i++) {
		unsigned index = (stripe_at(config, offset) + i) % config->count;
		const struct lm_slice *stripe = &config->stripes[index];
		uint64_t start = to_stripe(config, index, offset);
		uint64_t share = to_stripe(config, index, end) - start;
		struct lm_extent extent;

		if (share == 0)
			break;

		int r = lm_dev_extent(stripe->device->dev, stripe->offset + start, share, &extent);
		if (r < 0)
			return r;
		if (i == 0)
			out->is_hole = extent.is_hole;

		uint64_t alike = extent.is_hole == out->is_hole ? extent.length : 0;
		if (alike < share)
			end = from_stripe(config, index, start + alike);
	}
	out->length = end - offset;
	return 0;
}

static bool striped_space(struct lm_dev *dev, struct lm_space *out)
{
	const struct config *config = striped_of(dev)->config;
	bool is_known = false;

	*out = (struct lm_space){ 0 };
	for (unsigned i = 0; i < config->count; i++)
		is_known |= lm_space_add(out, config->stripes[i].device->dev,
					 dev->size / config->count);
	return is_known;
}

static void striped_destroy(struct lm_dev *dev)
{
	g_free(striped_of(dev));
}

static const struct lm_dev_ops striped_ops = {
	.submit = striped_submit,
	.extent = striped_extent,
	.space = striped_space,
	.destroy = striped_destroy,
};

static void striped_parse(void *pointer, uint64_t length, struct lm_args *args)
{
	struct config *config = pointer;

	config->count = lm_args_number(args, "the stripe count", 1, MAX_STRIPES);
	config->chunk_bytes = lm_args_sectors(args, "the chunk size", 1, UINT32_MAX);
	if (length % (config->chunk_bytes * config->count) != 0)
		lm_args_fail(args,
			     "the length must be a multiple of %" PRIu64
			     " sectors, the stripe count times the chunk size",
			     config->chunk_bytes * config->count / LM_SECTOR);

	config->stripes = g_new0(struct lm_slice, config->count);
	for (unsigned i = 0; i < config->count; i++) {
		g_autofree char *what = g_strdup_printf("stripe %u", i + 1);

		config->stripes[i] =
			lm_slice_parse(args, what, LM_ROLE_WRITTEN | (i == 0 ? LM_ROLE_HOME : 0));
	}
}

static void striped_clear_config(void *config)
{
	g_free(((struct config *)config)->stripes);
}

static void striped_format(const void *pointer, GString *out)
{
	const struct config *config = pointer;

	g_string_append_printf(out, " %u %" PRIu64, config->count, config->chunk_bytes / LM_SECTOR);
	for (unsigned i = 0; i < config->count; i++)
		lm_slice_format(&config->stripes[i], out);
}

/* The unit in which the whole gives space back, where its stripes have these limits. */
static uint32_t unmap_unit(const struct config *config, struct lm_limits stripes)
{
	uint64_t unit = stripes.unmap_unit, across = unit * config->count;

	if (unit == 0 || (stripes.unmap_offset == 0 && config->chunk_bytes % unit == 0))
		return unit;
	if (stripes.unmap_offset == 0 && unit % config->chunk_bytes == 0 && across <= UINT32_MAX)
		return across;
	return LM_SECTOR;
}

static struct lm_limits striped_limits(const struct config *config)
{
	struct lm_limits limits = lm_slice_limits(&config->stripes[0]);
	uint64_t row_bytes = config->chunk_bytes * config->count;

	if (config->count == 1)
		return limits;
	for (unsigned i = 1; i < config->count; i++)
		limits = lm_limits_combine(limits, lm_slice_limits(&config->stripes[i]));
	if (config->chunk_bytes % limits.physical_block != 0)
		limits.physical_block = LM_SECTOR;
	limits.optimal_io = row_bytes <= UINT32_MAX ? row_bytes : 0;
	limits.unmap_unit = unmap_unit(config, limits);
	limits.unmap_offset = 0;
	return limits;
}

static int striped_create(const struct lm_target_spec *spec, struct lm_target **target,
			  GError **error)
{
	const struct config *config = spec->line->config;
	uint64_t stripe_bytes = spec->line->length / config->count;
	bool read_only = false;

	for (unsigned i = 0; i < config->count; i++) {
		const struct lm_slice *stripe = &config->stripes[i];
		int r = lm_target_need_size(stripe->device, stripe->offset + stripe_bytes, error);
		if (r < 0)
			return r;
		read_only |= stripe->device->dev->read_only;
	}

	struct striped *striped = g_malloc0(sizeof(*striped) + config->count * sizeof(bool));
	lm_target_init(&striped->target, &striped_ops, spec);
	striped->config = config;
	striped->target.dev.limits = striped_limits(config);
	if (read_only)
		striped->target.dev.read_only = true;
	*target = &striped->target;
	return 0;
}

static void striped_status(struct lm_target *target, GString *out)
{
	const struct striped *striped = striped_of(&target->dev);
	const struct config *config = striped->config;

	g_string_append_printf(out, " %u", config->count);
	for (unsigned i = 0; i < config->count; i++)
		lm_args_format_dev(out, config->stripes[i].device);
	g_string_append(out, " 1 ");
	for (unsigned i = 0; i < config->count; i++)
		g_string_append_c(out, striped->has_failed[i] ? 'D' : 'A');
}

const struct lm_target_type lm_striped_type = {
	.name = "striped",
	.config_size = sizeof(struct config),
	.parse = striped_parse,
	.clear_config = striped_clear_config,
	.format = striped_format,
	.create = striped_create,
	.status = striped_status,
};
