#include "handler/scsi/state.h"

#include "handler/scsi/commands.h"
#include "handler/scsi/geometry.h"
#include "handler/scsi/medium.h"

void lm_state_init(struct lm_scsi_unit *unit)
{
	struct lm_space space;

	/* An earlier unit's figure stands, so that a resize between the two is announced. */
	if (unit->memory->announced_blocks == 0)
		unit->memory->announced_blocks = lm_unit_blocks(unit);
	if (lm_unit_space(unit, &space))
		unit->announced_low_space_count = space.low_space_count;
}

static bool take_threshold_crossing(struct lm_scsi_unit *unit)
{
	uint64_t own_threshold = unit->memory->threshold_sets * LM_THRESHOLD_SET;
	struct lm_space space;

	if (!lm_unit_space(unit, &space))
		return false;

	bool is_below = own_threshold != 0 && space.free_bytes <= own_threshold;
	bool crossed = own_threshold ? is_below && !unit->is_below_own_threshold
				     : space.low_space_count > unit->announced_low_space_count;

	unit->is_below_own_threshold = is_below;
	unit->announced_low_space_count = space.low_space_count;
	return crossed &&
	       !lm_unit_has(unit, LM_UNIT_NO_THRESHOLD_REPORTS | LM_UNIT_THRESHOLD_DISABLED);
}

enum lm_sense lm_state_take_attention(struct lm_task *task, unsigned flags)
{
	struct lm_scsi_unit *unit = task->unit;

	if (task->blocks == 0)
		return LM_SENSE_NONE;
	if (unit->memory->announced_blocks != task->blocks) {
		unit->memory->announced_blocks = task->blocks;
		return LM_SENSE_CAPACITY_CHANGED;
	}
	if (!(flags & LM_IGNORES_SPACE) && take_threshold_crossing(unit))
		return LM_SENSE_SOFT_THRESHOLD;
	return LM_SENSE_NONE;
}

enum lm_sense lm_state_check(struct lm_task *task, unsigned flags)
{
	const struct lm_scsi_unit *unit = task->unit;

	if (task->blocks == 0)
		return LM_SENSE_BECOMING_READY;
	if (lm_unit_has(unit, LM_UNIT_FORMATTING)) {
		task->detail.key_specific[0] = 0x80;
		lm_put_be16(task->detail.key_specific + 1, unit->format.progress);
		return LM_SENSE_FORMAT_IN_PROGRESS;
	}
	if (flags & (LM_NEEDS_MEDIUM | LM_CHANGES_MEDIUM) && lm_unit_has(unit, LM_UNIT_STOPPED))
		return LM_SENSE_START_REQUIRED;
	if (flags & LM_NEEDS_MEDIUM && lm_unit_has(unit, LM_UNIT_FORMAT_FAILED))
		return LM_SENSE_FORMAT_CORRUPTED;
	if (flags & LM_CHANGES_MEDIUM && (unit->dev->read_only || unit->config.is_read_only))
		return LM_SENSE_WRITE_PROTECTED;
	if (flags & LM_CHANGES_MEDIUM && lm_unit_has(unit, LM_UNIT_WRITE_PROTECTED))
		return LM_SENSE_SOFTWARE_WRITE_PROTECTED;
	return LM_SENSE_NONE;
}

/* The checks that precede every command are all there is to it. */
enum lm_sense lm_scsi_test_unit_ready(struct lm_task *task G_GNUC_UNUSED)
{
	return LM_SENSE_NONE;
}

enum lm_sense lm_scsi_request_sense(struct lm_task *task)
{
	bool wants_descriptors = task->cdb[1] & 0x01;
	enum lm_sense sense = lm_state_take_attention(task, 0);
	struct lm_reply reply = { 0 };

	if (!sense)
		sense = lm_state_check(task, LM_NEEDS_MEDIUM);
	reply.length = lm_sense_encode(sense, &task->detail, wants_descriptors, reply.data);
	return lm_task_reply(task, &reply, task->cdb[4]);
}

enum lm_sense lm_scsi_start_stop_unit(struct lm_task *task)
{
	enum {
		START = 0x01,
		LOEJ = 0x02,
		NO_FLUSH = 0x04
	};
	enum {
		START_VALID = 0,
		ACTIVE = 1,
		LU_CONTROL = 7
	};
	uint8_t bits = task->cdb[4];
	unsigned condition = bits >> 4;

	if (task->cdb[3] != 0)
		return lm_task_bad_cdb(task, 3);
	if (condition == LU_CONTROL)
		return LM_SENSE_NONE;
	/* There is no idle or standby condition to enter, and no medium to eject. */
	if (condition > ACTIVE || (condition == START_VALID && bits & LOEJ))
		return lm_task_bad_cdb(task, 4);

	bool stops = condition == START_VALID && !(bits & START);
	bool was_stopped = lm_unit_has(task->unit, LM_UNIT_STOPPED);

	/* Before the flush, so that no write slips in behind it. */
	lm_unit_set(task->unit, LM_UNIT_STOPPED, stops);

	enum lm_sense sense = stops && !(bits & NO_FLUSH) ? lm_medium_flush(task) : LM_SENSE_NONE;
	if (sense && !was_stopped)
		lm_unit_set(task->unit, LM_UNIT_STOPPED, false);
	return sense;
}
