#include "handler/scsi/geometry.h"

#include "handler/scsi/commands.h"

#define DEFAULT_OPTIMAL_TRANSFER LM_MIB
/* Even where every block of it has to be zeroed on a disk, this takes only seconds. */
#define UNMAP_MAX (512 * LM_MIB)

bool lm_unit_is_thin(const struct lm_scsi_unit *unit)
{
	return unit->dev && lm_dev_limits(unit->dev).unmap_unit != 0;
}

bool lm_unit_space(const struct lm_scsi_unit *unit, struct lm_space *space)
{
	return lm_unit_is_thin(unit) && lm_dev_space(unit->dev, space);
}

static void describe_transfers(const struct lm_scsi_config *config, const struct lm_limits *limits,
			       struct lm_geometry *geometry)
{
	uint32_t wanted = config->optimal_transfer ? config->optimal_transfer
						   : (uint32_t)DEFAULT_OPTIMAL_TRANSFER;
	uint32_t optimal = MAX(MIN(wanted, config->max_transfer) / config->block_size, 1);
	uint32_t physical = 1U << geometry->physical_exponent;
	uint32_t granularity = limits->optimal_io / config->block_size;

	/* Linux ignores an optimal length that is no multiple of the granularity. */
	if (granularity == 0 || granularity % physical != 0 || granularity > MIN(optimal, 0xffff))
		granularity = MIN(physical, optimal);
	geometry->transfer_granularity = granularity;
	geometry->optimal_transfer = lm_round_down(optimal, granularity);
	geometry->max_transfer = config->max_transfer / config->block_size;
	geometry->max_compare_and_write =
		MIN(geometry->max_transfer / 2, LM_COMPARE_AND_WRITE_BLOCKS_MAX);
}

static void describe_unmapping(uint32_t block_size, const struct lm_limits *limits,
			       struct lm_geometry *geometry)
{
	uint32_t granularity = lm_div_round_up(limits->unmap_unit, block_size);

	geometry->unmap_granularity = granularity;
	geometry->unmap_alignment = lm_div_round_up(limits->unmap_offset, block_size) % granularity;
	geometry->max_unmap = MAX(lm_round_down(UNMAP_MAX / block_size, granularity), granularity);
}

struct lm_geometry lm_unit_geometry(const struct lm_scsi_unit *unit)
{
	struct lm_limits limits = lm_dev_limits(unit->dev);
	uint32_t blocks_per_physical = MAX(limits.physical_block / unit->config.block_size, 1);
	struct lm_geometry geometry = {
		.physical_exponent = MIN(g_bit_storage(blocks_per_physical) - 1, 15),
	};

	describe_transfers(&unit->config, &limits, &geometry);
	if (limits.unmap_unit != 0)
		describe_unmapping(unit->config.block_size, &limits, &geometry);
	return geometry;
}

/* As LIO makes one: NAA 6 and its company identifier, then the first 25 digits of the serial. */
void lm_unit_naa(const struct lm_scsi_unit *unit, uint8_t naa[LM_NAA_LENGTH])
{
	char digits[2 * LM_NAA_LENGTH + 1] = "6001405";

	g_strlcat(digits, unit->config.serial, sizeof(digits));
	memset(naa, 0, LM_NAA_LENGTH);
	for (size_t i = 0; digits[i]; i++)
		naa[i / 2] |= (g_ascii_xdigit_value(digits[i]) & 0xf) << (i % 2 ? 0 : 4);
}

enum lm_sense lm_scsi_read_capacity10(struct lm_task *task)
{
	struct lm_reply reply = { 0 };
	uint8_t *data = lm_reply_add(&reply, 8);

	lm_put_be32(data, MIN(task->blocks - 1, UINT32_MAX));
	lm_put_be32(data + 4, task->unit->config.block_size);
	return lm_task_reply(task, &reply, reply.length);
}

enum lm_sense lm_scsi_read_capacity16(struct lm_task *task)
{
	enum {
		LBPME = 0x80,
		LBPRZ = 0x40
	};
	struct lm_reply reply = { 0 };
	uint8_t *data = lm_reply_add(&reply, 32);

	lm_put_be64(data, task->blocks - 1);
	lm_put_be32(data + 8, task->unit->config.block_size);
	data[13] = lm_unit_geometry(task->unit).physical_exponent;
	data[14] = LBPRZ | (lm_unit_is_thin(task->unit) ? LBPME : 0);
	return lm_task_reply(task, &reply, lm_get_be32(task->cdb + 10));
}
