#include "rig.h"

static struct rig *rig_of(struct lm_dev *dev)
{
	return lm_container_of(dev, struct rig, dev);
}

static int front_submit(struct lm_dev *dev, const struct lm_req *req)
{
	return lm_dev_submit(rig_of(dev)->disk, req);
}

static int front_extent(struct lm_dev *dev, uint64_t offset, uint64_t length, struct lm_extent *out)
{
	return lm_dev_extent(rig_of(dev)->disk, offset, length, out);
}

static bool front_space(struct lm_dev *dev, struct lm_space *out)
{
	*out = rig_of(dev)->space;
	return out->total_bytes != 0;
}

static const struct lm_dev_ops front_ops = {
	.submit = front_submit,
	.extent = front_extent,
	.space = front_space,
};

struct rig *rig_new(uint64_t size, uint32_t block_size)
{
	struct rig *rig = g_new0(struct rig, 1);

	rig->disk = lm_ram_disk_new(size, 1);
	lm_dev_init(&rig->dev, &front_ops, lm_loop_current(), size);
	rig->dev.limits.optimal_io = rig->dev.limits.unmap_unit = RIG_UNMAP_UNIT;
	rig->space = (struct lm_space){ .total_bytes = LM_GIB,
					.free_bytes = 900 * LM_MIB,
					.threshold_bytes = 100 * LM_MIB,
					.mapped_bytes = 24 * LM_MIB };
	rig->config = (struct lm_scsi_config){ .block_size = block_size,
					       .max_transfer = LM_SCSI_TRANSFER_MAX,
					       .serial = RIG_SERIAL };
	rig->unit = lm_scsi_unit_new(&rig->dev, &rig->config, &rig->memory);
	return rig;
}

void rig_free(struct rig *rig)
{
	lm_scsi_unit_free(rig->unit);
	g_assert_cmpuint(rig->dev.references, ==, 1);
	lm_dev_unref(&rig->dev);
	lm_dev_unref(rig->disk);
	g_free(rig->reply);
	g_free(rig);
}

void rig_restart(struct rig *rig, struct lm_dev *dev)
{
	lm_scsi_unit_free(rig->unit);
	rig->unit = lm_scsi_unit_new(dev, &rig->config, &rig->memory);
}

struct cdb rig_cdb(uint8_t opcode, uint8_t flags, uint64_t lba, uint32_t count)
{
	switch (opcode >> 5) {
	case 0:
		return CDB(opcode, lba >> 16, BE16(lba), count);
	case 4:
		return CDB(opcode, flags, BE64(lba), BE32(count));
	case 5:
		return CDB(opcode, flags, BE32(lba), BE32(count));
	default:
		return CDB(opcode, flags, BE32(lba), 0, BE16(count));
	}
}

int rig_outcome(uint8_t status, const uint8_t *sense)
{
	if (status != LM_SCSI_CHECK_CONDITION)
		return status << 24;
	if (sense[0] == 0x72)
		return sense[1] << 16 | lm_get_be16(sense + 2);
	g_assert_cmphex(sense[0] & 0x7f, ==, 0x70);
	return sense[2] << 16 | lm_get_be16(sense + 12);
}

int rig_execute(struct lm_scsi_unit *unit, struct lm_scsi_cmd *cmd, void *data, size_t length)
{
	/* Two allocations, so that AddressSanitizer sees a step past the end of either. */
	size_t cut = length / 3;
	struct iovec iov[] = { { g_malloc(cut + !cut), cut },
			       { g_malloc(length - cut + !length), length - cut } };

	cmd->buf = (struct lm_buf){ iov, length ? G_N_ELEMENTS(iov) : 0, 0 };
	cmd->buf_length = length;
	cmd->deadline = lm_now() + RIG_PATIENCE;
	lm_buf_copy_in(cmd->buf, data, length);
	lm_scsi_execute(unit, cmd);
	lm_buf_copy_out(cmd->buf, data, length);
	cmd->buf = (struct lm_buf){ 0 };
	g_free(iov[0].iov_base);
	g_free(iov[1].iov_base);
	return rig_outcome(cmd->status, cmd->sense);
}

/* Takes over data. */
static int transfer(struct rig *rig, struct cdb cdb, uint8_t *data, size_t length)
{
	struct lm_scsi_cmd cmd = { 0 };

	memcpy(cmd.cdb, cdb.bytes, sizeof(cmd.cdb));

	int outcome = rig_execute(rig->unit, &cmd, data, length);
	g_free(rig->reply);
	rig->reply = data;
	rig->cmd = cmd;
	return outcome;
}

int rig_send(struct rig *rig, struct cdb cdb, const void *data, size_t length)
{
	return transfer(rig, cdb, g_memdup2(data, length), length);
}

int rig_send_filled(struct rig *rig, struct cdb cdb, uint8_t value, size_t length)
{
	return transfer(rig, cdb, memset(g_malloc(length + 1), value, length), length);
}

int rig_receive(struct rig *rig, struct cdb cdb, size_t length)
{
	return rig_send_filled(rig, cdb, RIG_STALE, length);
}

int rig_run(struct rig *rig, struct cdb cdb)
{
	return rig_receive(rig, cdb, 0);
}
