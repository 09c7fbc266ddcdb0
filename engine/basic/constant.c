/* zero and error: targets with no arguments and no storage. */
#include "engine/basic/basic.h"

static int zero_submit(struct lm_dev *dev G_GNUC_UNUSED, const struct lm_req *req)
{
	if (req->op == LM_READ)
		lm_buf_zero(req->buf, req->length);
	return 0;
}

static int zero_extent(struct lm_dev *dev G_GNUC_UNUSED, uint64_t offset G_GNUC_UNUSED,
		       uint64_t length, struct lm_extent *out)
{
	*out = (struct lm_extent){ .length = length, .is_hole = true };
	return 0;
}

/* It has nothing to flush, and must not fail the flushes of the other lines of its table. */
static int error_submit(struct lm_dev *dev G_GNUC_UNUSED, const struct lm_req *req)
{
	return req->op == LM_FLUSH ? 0 : -EIO;
}

static void destroy(struct lm_dev *dev)
{
	g_free(lm_container_of(dev, struct lm_target, dev));
}

static const struct lm_dev_ops zero_ops = {
	.submit = zero_submit,
	.extent = zero_extent,
	.destroy = destroy,
};

static const struct lm_dev_ops error_ops = {
	.submit = error_submit,
	.destroy = destroy,
};

static void parse_nothing(void *config G_GNUC_UNUSED, uint64_t length G_GNUC_UNUSED,
			  struct lm_args *args G_GNUC_UNUSED)
{
}

static void format_nothing(const void *config G_GNUC_UNUSED, GString *out G_GNUC_UNUSED)
{
}

static int create(const struct lm_target_spec *spec, struct lm_target **target,
		  GError **error G_GNUC_UNUSED)
{
	*target = g_new0(struct lm_target, 1);
	lm_target_init(*target, spec->line->type == &lm_zero_type ? &zero_ops : &error_ops, spec);
	return 0;
}

const struct lm_target_type lm_zero_type = {
	.name = "zero",
	.only_remaps = true,
	.parse = parse_nothing,
	.format = format_nothing,
	.create = create,
};

const struct lm_target_type lm_error_type = {
	.name = "error",
	.only_remaps = true,
	.parse = parse_nothing,
	.format = format_nothing,
	.create = create,
};
