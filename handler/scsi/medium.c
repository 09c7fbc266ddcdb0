#include "handler/scsi/medium.h"

struct lm_range_lock *lm_medium_ranges(struct lm_dev *dev)
{
	static const char key[] = "scsi-ranges";
	struct lm_range_lock *ranges = g_datalist_get_data(&dev->shared, key);

	if (!ranges) {
		ranges = g_new(struct lm_range_lock, 1);
		lm_range_lock_init(ranges);
		g_datalist_set_data_full(&dev->shared, key, ranges, g_free);
	}
	return ranges;
}

enum lm_sense lm_medium_hold(const struct lm_task *task, struct lm_range range,
			     enum lm_hold_kind kind, struct lm_range_hold *hold)
{
	hold->start = range.offset;
	hold->end = range.offset + range.length;
	hold->shared = kind == LM_HOLD_SHARED;
	if (lm_range_lock(task->unit->ranges, hold, task->cmd->deadline) < 0)
		return LM_SENSE_BUSY;
	return LM_SENSE_NONE;
}

void lm_medium_release(const struct lm_task *task, struct lm_range_hold *hold)
{
	lm_range_unlock(task->unit->ranges, hold);
}

enum lm_sense lm_medium_submit(const struct lm_task *task, enum lm_op op, struct lm_range range,
			       struct lm_buf buf, unsigned flags)
{
	struct lm_req req = {
		.op = op,
		.flags = flags,
		.offset = range.offset,
		.length = range.length,
		.buf = buf,
		.deadline = task->cmd->deadline,
	};

	if (range.length == 0)
		return LM_SENSE_NONE;
	if (op != LM_READ && lm_unit_has(task->unit, LM_UNIT_WRITE_THROUGH))
		req.flags |= LM_REQ_FUA;

	enum lm_sense sense = lm_sense_from_result(lm_dev_submit(task->unit->dev, &req), op);

	/* The unit may have had its last flush while this write was under way. */
	if (!sense && op != LM_READ && !(req.flags & LM_REQ_FUA) &&
	    lm_unit_has(task->unit,
			LM_UNIT_WRITE_THROUGH | LM_UNIT_WRITE_PROTECTED | LM_UNIT_STOPPED))
		return lm_medium_flush(task);
	return sense;
}

enum lm_sense lm_medium_read(const struct lm_task *task, struct lm_range range, void *data)
{
	struct iovec iov = { data, range.length };

	return lm_medium_submit(task, LM_READ, range, (struct lm_buf){ &iov, 1, 0 }, 0);
}

enum lm_sense lm_medium_write(const struct lm_task *task, struct lm_range range, const void *data,
			      unsigned flags)
{
	struct iovec iov = { (void *)data, range.length };

	return lm_medium_submit(task, LM_WRITE, range, (struct lm_buf){ &iov, 1, 0 }, flags);
}

enum lm_sense lm_medium_access(const struct lm_task *task, enum lm_op op, struct lm_range range,
			       struct lm_buf buf, unsigned flags)
{
	struct lm_range_hold hold;
	enum lm_sense sense = lm_medium_hold(task, range, LM_HOLD_SHARED, &hold);

	if (sense)
		return sense;
	sense = lm_medium_submit(task, op, range, buf, flags);
	lm_medium_release(task, &hold);
	return sense;
}

enum lm_sense lm_medium_flush(const struct lm_task *task)
{
	struct lm_req req = { .op = LM_FLUSH, .deadline = task->cmd->deadline };

	return lm_sense_from_result(lm_dev_submit(task->unit->dev, &req), LM_FLUSH);
}
