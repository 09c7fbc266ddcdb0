#include "replies.h"

#include "io/endian.h"

enum opcode {
	TEST_UNIT_READY = 0x00,
	INQUIRY = 0x12,
	MODE_SENSE_6 = 0x1a,
	READ_10 = 0x28,
	WRITE_10 = 0x2a,
	SYNCHRONIZE_CACHE_10 = 0x35,
	READ_16 = 0x88,
	WRITE_16 = 0x8a,
	READ_CAPACITY_16 = 0x9e,
};

#define FUA_BIT 0x08
#define SUPPORTED_PAGES 0x00
#define BLOCK_LIMITS_PAGE 0xb0

static void set_sense(struct lm_scsi_cmd *cmd, uint8_t key, uint8_t code)
{
	const uint8_t sense[LM_SCSI_SENSE_MAX] = { [0] = 0x70, [2] = key, [7] = 10, [12] = code };

	cmd->status = LM_SCSI_CHECK_CONDITION;
	memcpy(cmd->sense, sense, sizeof(sense));
}

void lm_plain_fail(struct lm_scsi_cmd *cmd)
{
	set_sense(cmd, 0x03, 0x00);
}

static void refuse(struct lm_scsi_cmd *cmd)
{
	set_sense(cmd, 0x05, 0x20);
}

static void reply(struct lm_scsi_cmd *cmd, const void *data, size_t length)
{
	cmd->data_in_length = MIN(length, cmd->buf_length);
	lm_buf_copy_in(cmd->buf, data, cmd->data_in_length);
}

static void inquiry(const struct lm_plain_disk *disk, struct lm_scsi_cmd *cmd)
{
	static const char identity[] = "\0\0\6\2\37\0\0\2lunmap  pass-through    0001";
	static const uint8_t pages[] = { 0, SUPPORTED_PAGES, 0,
					 2, SUPPORTED_PAGES, BLOCK_LIMITS_PAGE };
	uint8_t limits[64] = { 0, BLOCK_LIMITS_PAGE, 0, sizeof(limits) - 4 };

	lm_put_be32(limits + 8, disk->max_blocks);
	if (!(cmd->cdb[1] & 1))
		reply(cmd, identity, sizeof(identity) - 1);
	else if (cmd->cdb[2] == SUPPORTED_PAGES)
		reply(cmd, pages, sizeof(pages));
	else if (cmd->cdb[2] == BLOCK_LIMITS_PAGE)
		reply(cmd, limits, sizeof(limits));
	else
		refuse(cmd);
}

static void describe(const struct lm_plain_disk *disk, struct lm_scsi_cmd *cmd)
{
	/* A header that offers FUA, and the caching page with the write cache on. */
	static const uint8_t modes[24] = { sizeof(modes) - 1, 0, 0x10, 0, 0x08, 0x12, 0x04 };
	uint8_t capacity[32] = { 0 };

	lm_put_be64(capacity, disk->blocks - 1);
	lm_put_be32(capacity + 8, disk->block_size);
	if (cmd->cdb[0] == INQUIRY)
		inquiry(disk, cmd);
	else if (cmd->cdb[0] == MODE_SENSE_6)
		reply(cmd, modes, sizeof(modes));
	else if (cmd->cdb[0] == READ_CAPACITY_16)
		reply(cmd, capacity, sizeof(capacity));
	else if (cmd->cdb[0] != TEST_UNIT_READY)
		refuse(cmd);
}

static struct lm_req transfer(const struct lm_plain_disk *disk, const uint8_t *cdb, uint64_t block,
			      uint64_t count)
{
	return (struct lm_req){ .op = cdb[0] == READ_10 || cdb[0] == READ_16 ? LM_READ : LM_WRITE,
				.flags = cdb[1] & FUA_BIT ? LM_REQ_FUA : 0,
				.offset = block * disk->block_size,
				.length = count * disk->block_size };
}

bool lm_plain_decode(const struct lm_plain_disk *disk, struct lm_scsi_cmd *cmd, struct lm_req *req)
{
	const uint8_t *cdb = cmd->cdb;

	cmd->status = LM_SCSI_GOOD;
	cmd->data_in_length = 0;
	switch (cdb[0]) {
	case READ_10:
	case WRITE_10:
		*req = transfer(disk, cdb, lm_get_be32(cdb + 2), lm_get_be16(cdb + 7));
		return true;
	case READ_16:
	case WRITE_16:
		*req = transfer(disk, cdb, lm_get_be64(cdb + 2), lm_get_be32(cdb + 10));
		return true;
	case SYNCHRONIZE_CACHE_10:
		*req = (struct lm_req){ .op = LM_FLUSH };
		return true;
	default:
		describe(disk, cmd);
		return false;
	}
}
