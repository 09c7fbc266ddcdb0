#include "engine/stacking.h"

#include <inttypes.h>

struct lm_slice lm_slice_parse(struct lm_args *args, const char *what, unsigned roles)
{
	struct lm_slice slice = { .device = lm_args_dev(args, what, roles) };
	g_autofree char *offset_name = g_strconcat("the offset on ", what, NULL);

	slice.offset = lm_args_sectors(args, offset_name, 0, LM_MAX_SECTORS);
	return slice;
}

void lm_slice_format(const struct lm_slice *slice, GString *out)
{
	lm_args_format_dev(out, slice->device);
	g_string_append_printf(out, " %" PRIu64, slice->offset / LM_SECTOR);
}

struct lm_limits lm_slice_limits(const struct lm_slice *slice)
{
	return lm_limits_move(lm_dev_limits(slice->device->dev), slice->offset, 0);
}

struct lm_limits lm_limits_move(struct lm_limits limits, uint64_t from, uint64_t to)
{
	uint64_t unit = limits.unmap_unit;

	/* Once the blocks are off the grid, aligning writes to them gains nothing. */
	if (from % limits.physical_block != to % limits.physical_block)
		limits.physical_block = LM_SECTOR;
	if (unit != 0)
		limits.unmap_offset = (limits.unmap_offset + to % unit + unit - from % unit) % unit;
	return limits;
}

/* 0 if it does not fit. */
static uint32_t least_common_multiple(uint32_t a, uint32_t b)
{
	uint32_t divisor = a;

	for (uint32_t rest = b; rest != 0;) {
		uint32_t next = divisor % rest;

		divisor = rest;
		rest = next;
	}

	uint64_t multiple = (uint64_t)(a / divisor) * b;
	return multiple <= UINT32_MAX ? multiple : 0;
}

struct lm_limits lm_limits_combine(struct lm_limits a, struct lm_limits b)
{
	struct lm_limits both = a.unmap_unit >= b.unmap_unit ? a : b;
	struct lm_limits finer = a.unmap_unit >= b.unmap_unit ? b : a;

	both.physical_block = MAX(a.physical_block, b.physical_block);
	both.zeroes_fast = a.zeroes_fast && b.zeroes_fast;
	both.optimal_io = a.optimal_io && b.optimal_io
				  ? least_common_multiple(a.optimal_io, b.optimal_io)
				  : MAX(a.optimal_io, b.optimal_io);
	if (finer.unmap_unit != 0 && (both.unmap_unit % finer.unmap_unit != 0 ||
				      both.unmap_offset % finer.unmap_unit != finer.unmap_offset)) {
		both.unmap_unit = LM_SECTOR;
		both.unmap_offset = 0;
	}
	return both;
}

bool lm_space_add(struct lm_space *sum, struct lm_dev *dev, uint64_t length)
{
	struct lm_space part = { 0 };

	if (!lm_dev_space(dev, &part))
		return false;
	if (sum->total_bytes == 0 || part.free_bytes < sum->free_bytes) {
		sum->total_bytes = part.total_bytes;
		sum->free_bytes = part.free_bytes;
		sum->threshold_bytes = part.threshold_bytes;
	}
	sum->mapped_bytes += MIN(part.mapped_bytes, length);
	sum->low_space_count += part.low_space_count;
	return true;
}
