#include "handler/scsi/scsi.h"

#include "handler/scsi/commands.h"
#include "handler/scsi/medium.h"
#include "handler/scsi/state.h"

struct lm_scsi_unit *lm_scsi_unit_new(struct lm_dev *dev, const struct lm_scsi_config *config,
				      struct lm_scsi_memory *memory)
{
	struct lm_scsi_unit *unit = g_new0(struct lm_scsi_unit, 1);

	unit->config = *config;
	unit->memory = memory;
	lm_waitq_init(&unit->format.ended);
	if (!dev)
		return unit;

	unit->dev = lm_dev_ref(dev);
	unit->ranges = lm_medium_ranges(dev);
	lm_state_init(unit);
	if (lm_unit_has(unit, LM_UNIT_FORMATTING))
		lm_format_start(unit);
	return unit;
}

void lm_scsi_unit_free(struct lm_scsi_unit *unit)
{
	lm_format_interrupt(unit);
	lm_dev_unref(unit->dev);
	g_free(unit);
}

/* The checks come in SAM's order of precedence. */
static enum lm_sense run(struct lm_task *task)
{
	const struct lm_command *command = NULL;
	enum lm_sense sense = lm_command_find(task, &command);

	if (!command)
		return sense;

	bool is_conditional = !(command->flags & LM_ALWAYS_ANSWERS);
	if (is_conditional)
		sense = lm_state_take_attention(task, command->flags);
	if (!sense)
		sense = lm_command_check_cdb(task, command);
	if (!sense && is_conditional)
		sense = lm_state_check(task, command->flags);
	return sense ? sense : command->run(task);
}

static void finish(const struct lm_task *task, enum lm_sense sense)
{
	struct lm_scsi_cmd *cmd = task->cmd;

	if (sense)
		cmd->data_in_length = 0;
	if (sense && sense != LM_SENSE_BUSY) {
		cmd->status = LM_SCSI_CHECK_CONDITION;
		lm_sense_encode(sense, &task->detail,
				lm_unit_has(task->unit, LM_UNIT_DESCRIPTOR_SENSE), cmd->sense);
		return;
	}

	cmd->status = sense ? LM_SCSI_BUSY : LM_SCSI_GOOD;
	/* The buffer held another command's data, and the kernel may send all of it. */
	if (!task->took_data_out && cmd->data_in_length < cmd->buf_length)
		lm_buf_zero(lm_buf_at(cmd->buf, cmd->data_in_length),
			    cmd->buf_length - cmd->data_in_length);
}

void lm_scsi_execute(struct lm_scsi_unit *unit, struct lm_scsi_cmd *cmd)
{
	struct lm_task task = {
		.unit = unit,
		.cmd = cmd,
		.cdb = cmd->cdb,
		.blocks = lm_unit_blocks(unit),
	};

	cmd->data_in_length = 0;
	finish(&task, run(&task));
}

void lm_scsi_refuse(struct lm_scsi_unit *unit, struct lm_scsi_cmd *cmd)
{
	finish(&(struct lm_task){ .unit = unit, .cmd = cmd }, LM_SENSE_INTERNAL_FAILURE);
}
