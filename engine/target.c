#include "engine/target.h"

#include <inttypes.h>

void lm_target_init(struct lm_target *target, const struct lm_dev_ops *ops,
		    const struct lm_target_spec *spec)
{
	lm_dev_init(&target->dev, ops, lm_loop_current(), spec->line->length);
	target->dev.read_only = (spec->load_flags & LM_LOAD_LOOK_ONLY) != 0;
	target->line = spec->line;
	target->host = spec->host;
	target->load_flags = spec->load_flags;
}

int lm_target_need_size(const struct lm_table_dev *dev, uint64_t size, GError **error)
{
	/* It may have been grown from outside since it was opened. */
	int r = dev->dev->size < size ? lm_dev_refresh_size(dev->dev) : 0;
	uint64_t actual = dev->dev->size;

	if (r < 0)
		return lm_fail_errno(error, r, "cannot learn the size of %s", dev->word);
	if (actual >= size)
		return 0;
	return lm_fail(error, EINVAL,
		       "%s is too small: it has %" PRIu64 " sectors and the table needs %" PRIu64
		       "; grow it or use a larger device",
		       dev->word, actual / LM_SECTOR, lm_div_round_up(size, LM_SECTOR));
}

void lm_target_event(struct lm_target *target, enum lm_event event, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	g_autofree char *text = g_strdup_vprintf(format, args);
	va_end(args);

	target->host->event(target->host, event, text);
}
