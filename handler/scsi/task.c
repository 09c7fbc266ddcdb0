#include "handler/scsi/task.h"

#define POINTER_VALID 0x80
#define POINTER_IN_CDB 0x40

enum lm_sense lm_task_bad_cdb(struct lm_task *task, unsigned byte)
{
	task->detail.key_specific[0] = POINTER_VALID | POINTER_IN_CDB;
	lm_put_be16(task->detail.key_specific + 1, byte);
	return LM_SENSE_INVALID_CDB_FIELD;
}

enum lm_sense lm_task_bad_parameter(struct lm_task *task, unsigned byte)
{
	task->detail.key_specific[0] = POINTER_VALID;
	lm_put_be16(task->detail.key_specific + 1, byte);
	return LM_SENSE_INVALID_PARAMETER;
}

unsigned lm_cdb_length(uint8_t opcode)
{
	static const uint8_t by_group[] = { 6, 10, 10, 0, 16, 12, 0, 0 };

	return by_group[opcode >> 5];
}

enum lm_sense lm_task_range(const struct lm_task *task, uint64_t lba, uint64_t count,
			    struct lm_range *range)
{
	uint32_t block_size = task->unit->config.block_size;

	if (lba > task->blocks || count > task->blocks - lba)
		return LM_SENSE_LBA_OUT_OF_RANGE;
	*range = (struct lm_range){ lba * block_size, count * block_size };
	return LM_SENSE_NONE;
}

struct cdb_blocks {
	uint64_t lba;
	uint32_t count;
	unsigned count_byte;
};

static struct cdb_blocks decode_blocks(const uint8_t *cdb)
{
	switch (lm_cdb_length(cdb[0])) {
	case 6:
		return (struct cdb_blocks){ lm_get_be32(cdb) & 0x1fffff, cdb[4] ? cdb[4] : 256, 4 };
	case 10:
		return (struct cdb_blocks){ lm_get_be32(cdb + 2), lm_get_be16(cdb + 7), 7 };
	case 12:
		return (struct cdb_blocks){ lm_get_be32(cdb + 2), lm_get_be32(cdb + 6), 6 };
	default:
		return (struct cdb_blocks){ lm_get_be64(cdb + 2), lm_get_be32(cdb + 10), 10 };
	}
}

enum lm_sense lm_task_cdb_range(struct lm_task *task, uint64_t max_length, struct lm_range *range)
{
	struct cdb_blocks blocks = decode_blocks(task->cdb);
	enum lm_sense sense = lm_task_range(task, blocks.lba, blocks.count, range);

	if (!sense && range->length > max_length)
		return lm_task_bad_cdb(task, blocks.count_byte);
	return sense;
}

enum lm_sense lm_task_expect_data(struct lm_task *task, uint64_t length)
{
	if (task->cmd->buf_length != length)
		return LM_SENSE_INVALID_CDB_FIELD;
	task->took_data_out = true;
	return LM_SENSE_NONE;
}

enum lm_sense lm_task_parameters(struct lm_task *task, size_t length, uint8_t *list,
				 size_t capacity)
{
	if (task->cmd->buf_length < length)
		return LM_SENSE_PARAMETER_LIST_LENGTH;
	memset(list, 0, capacity);
	lm_buf_copy_out(task->cmd->buf, list, MIN(length, capacity));
	return LM_SENSE_NONE;
}

uint8_t *lm_reply_add(struct lm_reply *reply, size_t length)
{
	uint8_t *added = reply->data + reply->length;

	g_assert(length <= LM_REPLY_MAX - reply->length);
	reply->length += length;
	return memset(added, 0, length);
}

enum lm_sense lm_task_reply(struct lm_task *task, const struct lm_reply *reply,
			    size_t allocation_length)
{
	struct lm_scsi_cmd *cmd = task->cmd;
	size_t wanted = MIN(reply->length, allocation_length);

	cmd->data_in_length = MIN(wanted, cmd->buf_length);
	lm_buf_copy_in(cmd->buf, reply->data, cmd->data_in_length);
	return LM_SENSE_NONE;
}
