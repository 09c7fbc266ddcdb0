/* linear DEV OFFSET: a run of another device's sectors. */
#include "engine/basic/basic.h"
#include "engine/stacking.h"

struct linear {
	struct lm_target target;
	struct lm_dev *lower;
	uint64_t offset;
};

static struct linear *linear_of(struct lm_dev *dev)
{
	return lm_container_of(dev, struct linear, target.dev);
}

static int linear_submit(struct lm_dev *dev, const struct lm_req *req)
{
	struct linear *linear = linear_of(dev);
	struct lm_req moved = *req;

	if (req->op != LM_FLUSH)
		moved.offset += linear->offset;
	return lm_dev_submit(linear->lower, &moved);
}

static int linear_extent(struct lm_dev *dev, uint64_t offset, uint64_t length,
			 struct lm_extent *out)
{
	struct linear *linear = linear_of(dev);

	return lm_dev_extent(linear->lower, linear->offset + offset, length, out);
}

static bool linear_space(struct lm_dev *dev, struct lm_space *out)
{
	*out = (struct lm_space){ 0 };
	return lm_space_add(out, linear_of(dev)->lower, dev->size);
}

static void linear_destroy(struct lm_dev *dev)
{
	g_free(linear_of(dev));
}

static const struct lm_dev_ops linear_ops = {
	.submit = linear_submit,
	.extent = linear_extent,
	.space = linear_space,
	.destroy = linear_destroy,
};

static void linear_parse(void *config, uint64_t length G_GNUC_UNUSED, struct lm_args *args)
{
	struct lm_slice *slice = config;

	*slice = lm_slice_parse(args, "the device", LM_ROLE_WRITTEN | LM_ROLE_HOME);
}

static void linear_format(const void *config, GString *out)
{
	lm_slice_format(config, out);
}

static int linear_create(const struct lm_target_spec *spec, struct lm_target **target,
			 GError **error)
{
	const struct lm_slice *slice = spec->line->config;
	int r = lm_target_need_size(slice->device, slice->offset + spec->line->length, error);
	if (r < 0)
		return r;

	struct linear *linear = g_new0(struct linear, 1);
	lm_target_init(&linear->target, &linear_ops, spec);
	linear->lower = slice->device->dev;
	linear->offset = slice->offset;
	linear->target.dev.limits = lm_slice_limits(slice);
	if (linear->lower->read_only)
		linear->target.dev.read_only = true;
	*target = &linear->target;
	return 0;
}

const struct lm_target_type lm_linear_type = {
	.name = "linear",
	.only_remaps = true,
	.config_size = sizeof(struct lm_slice),
	.parse = linear_parse,
	.format = linear_format,
	.create = linear_create,
};
