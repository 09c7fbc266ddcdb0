/* READ, WRITE and the commands about the cache. */
#include "handler/scsi/commands.h"
#include "handler/scsi/medium.h"

enum lm_sense lm_scsi_read(struct lm_task *task)
{
	struct lm_scsi_cmd *cmd = task->cmd;
	struct lm_range range;
	enum lm_sense sense = lm_task_cdb_range(task, task->unit->config.max_transfer, &range);

	if (sense)
		return sense;
	/* An overflow cannot be reported, and half a read must not pass for a whole one. */
	if (cmd->buf_length < range.length)
		return LM_SENSE_INVALID_CDB_FIELD;
	/* With FUA, what is returned must be what would survive a power cut. */
	if (lm_cdb_fua(task->cdb))
		sense = lm_medium_flush(task);
	cmd->data_in_length = range.length;
	return sense ? sense : lm_medium_access(task, LM_READ, range, cmd->buf, 0);
}

enum lm_sense lm_scsi_write(struct lm_task *task)
{
	struct lm_range range;
	enum lm_sense sense = lm_task_cdb_range(task, task->unit->config.max_transfer, &range);

	if (!sense)
		sense = lm_task_expect_data(task, range.length);
	if (sense)
		return sense;
	return lm_medium_access(task, LM_WRITE, range, task->cmd->buf, lm_cdb_fua(task->cdb));
}

/* Flushes everything, and waits even with IMMED: an early GOOD could only hide a failure. */
enum lm_sense lm_scsi_synchronize_cache(struct lm_task *task)
{
	struct lm_range range;
	enum lm_sense sense = lm_task_cdb_range(task, UINT64_MAX, &range);

	return sense ? sense : lm_medium_flush(task);
}

/* There is no read cache. GOOD, unlike CONDITION MET, says that the blocks did not fit into it. */
enum lm_sense lm_scsi_pre_fetch(struct lm_task *task)
{
	struct lm_range range;

	return lm_task_cdb_range(task, UINT64_MAX, &range);
}
