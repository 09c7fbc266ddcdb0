/*
 * FORMAT UNIT, which unmaps every block, and the defect lists, which are empty.
 *
 * A format can outlast any command, so it runs in the background while the unit is not ready.
 */
#include "handler/scsi/commands.h"
#include "handler/scsi/geometry.h"
#include "handler/scsi/medium.h"

/* A held step gives up after this long, so that the format can be interrupted, and starts again. */
#define STEP_PATIENCE (20 * LM_SECOND)

/* Clears the start of range, and returns how much of it in *cleared. */
static int clear_step(struct lm_scsi_unit *unit, struct lm_range range, uint64_t *cleared)
{
	struct lm_geometry geometry = lm_unit_geometry(unit);
	uint64_t step = geometry.max_unmap ? (uint64_t)geometry.max_unmap * unit->config.block_size
					   : LM_WRITE_SAME_MAX;
	struct lm_req req = {
		.op = LM_ZERO,
		.flags = LM_REQ_UNMAP,
		.offset = range.offset,
		.length = MIN(range.length, step),
		.deadline = lm_now() + STEP_PATIENCE,
	};
	struct lm_range_hold hold = { .start = req.offset, .end = req.offset + req.length };
	int r = lm_range_lock(unit->ranges, &hold, req.deadline);

	if (r == 0) {
		r = lm_dev_submit(unit->dev, &req);
		lm_range_unlock(unit->ranges, &hold);
	}
	*cleared = r == 0 ? req.length : 0;
	return r == -ETIMEDOUT ? 0 : r;
}

static int flush_in_steps(struct lm_scsi_unit *unit)
{
	while (!unit->format.must_stop) {
		struct lm_req req = { .op = LM_FLUSH, .deadline = lm_now() + STEP_PATIENCE };
		int r = lm_dev_submit(unit->dev, &req);

		if (r != -ETIMEDOUT)
			return r;
		lm_co_yield();
	}
	return -ECANCELED;
}

static void end_format(struct lm_scsi_unit *unit, int result)
{
	if (result != -ECANCELED) {
		lm_unit_set(unit, LM_UNIT_FORMATTING, false);
		lm_unit_set(unit, LM_UNIT_FORMAT_FAILED, result < 0);
	}
	unit->format.result = result;
	unit->format.is_running = false;
	lm_waitq_wake_all(&unit->format.ended);
}

static void format(void *arg)
{
	struct lm_scsi_unit *unit = arg;
	uint64_t size = lm_unit_blocks(unit) * unit->config.block_size;
	uint64_t done = 0;
	int r = 0;

	while (done < size && r == 0) {
		uint64_t cleared = 0;

		unit->format.progress = (uint16_t)((double)done / (double)size * UINT16_MAX);
		r = unit->format.must_stop
			    ? -ECANCELED
			    : clear_step(unit, (struct lm_range){ done, size - done }, &cleared);
		done += cleared;
		lm_co_yield();
	}
	end_format(unit, r < 0 ? r : flush_in_steps(unit));
}

void lm_format_start(struct lm_scsi_unit *unit)
{
	unit->format.is_running = true;
	unit->format.progress = 0;

	int r = lm_co_spawn(format, unit);
	if (r < 0)
		end_format(unit, r);
}

void lm_format_interrupt(struct lm_scsi_unit *unit)
{
	unit->format.must_stop = true;
	while (unit->format.is_running)
		lm_waitq_wait(&unit->format.ended);
}

/* Accepts a header that asks for no protection information, pattern or defects. */
static enum lm_sense parse_header(struct lm_task *task, bool *is_immediate)
{
	enum {
		LONGLIST = 0x20
	};
	enum {
		FOV = 0x80,
		NEED_FOV = 0x7c,
		IP = 0x08,
		IMMED = 0x02
	};
	uint8_t header[8];
	size_t length = task->cdb[1] & LONGLIST ? 8 : 4;
	enum lm_sense sense = lm_task_parameters(task, length, header, sizeof(header));

	if (sense)
		return sense;
	if (header[1] & IP || (!(header[1] & FOV) && header[1] & NEED_FOV))
		return lm_task_bad_parameter(task, 1);
	for (size_t byte = 0; byte < length; byte++)
		if (byte != 1 && header[byte] != 0)
			return lm_task_bad_parameter(task, byte);
	*is_immediate = header[1] & IMMED;
	return LM_SENSE_NONE;
}

enum lm_sense lm_scsi_format_unit(struct lm_task *task)
{
	enum {
		FMTDATA = 0x10
	};
	struct lm_scsi_unit *unit = task->unit;
	bool is_immediate = false;
	enum lm_sense sense = task->cdb[1] & FMTDATA ? parse_header(task, &is_immediate) : 0;

	if (sense)
		return sense;

	lm_unit_set(unit, LM_UNIT_FORMATTING, true);
	lm_format_start(unit);
	if (is_immediate)
		return LM_SENSE_NONE;
	while (unit->format.is_running)
		if (lm_waitq_wait_until(&unit->format.ended, task->cmd->deadline) < 0)
			return LM_SENSE_FORMAT_IN_PROGRESS;
	return unit->format.result < 0 ? LM_SENSE_FORMAT_FAILED : LM_SENSE_NONE;
}

enum lm_sense lm_scsi_read_defect_data(struct lm_task *task)
{
	enum {
		FORMAT_MASK = 0x07,
		RESERVED_FORMAT = 0x07
	};
	bool is_short = lm_cdb_length(task->cdb[0]) == 10;
	unsigned request_byte = is_short ? 2 : 1;
	struct lm_reply reply = { 0 };

	if ((task->cdb[request_byte] & FORMAT_MASK) == RESERVED_FORMAT)
		return lm_task_bad_cdb(task, request_byte);

	/* The lists that were asked for are present, in the format that was asked for. */
	lm_reply_add(&reply, is_short ? 4 : 8)[1] = task->cdb[request_byte];
	return lm_task_reply(task, &reply,
			     is_short ? lm_get_be16(task->cdb + 7) : lm_get_be32(task->cdb + 6));
}
