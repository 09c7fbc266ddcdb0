/*
 * UNMAP, WRITE SAME and GET LBA STATUS.
 *
 * Unmapping is LM_ZERO and never LM_DISCARD: an initiator that sees LBPRZ relies on the zeros, also
 * in the parts of a range that are too small to give back.
 */
#include "handler/scsi/commands.h"
#include "handler/scsi/geometry.h"
#include "handler/scsi/medium.h"

#define HEADER_LENGTH 8
#define DESCRIPTOR_LENGTH 16
#define UNMAPS_AT_ONCE 16
/* Bounds the time of one GET LBA STATUS. The initiator asks again from where the reply ends. */
#define EXTENT_CALLS_MAX 512

struct unmapping {
	const struct lm_task *task;
	struct lm_range range;
	enum lm_sense *first_failure;
};

static int unmap_one(void *arg)
{
	const struct unmapping *job = arg;
	enum lm_sense sense = lm_medium_access(job->task, LM_ZERO, job->range, (struct lm_buf){ 0 },
					       LM_REQ_UNMAP);

	if (sense && !*job->first_failure)
		*job->first_failure = sense;
	return sense ? -EIO : 0;
}

/* Carries on after a failure: in a full pool, a later range may free what an edge lacked. */
static enum lm_sense unmap_all(const struct lm_task *task, const struct lm_range *ranges,
			       size_t count)
{
	enum lm_sense first_failure = LM_SENSE_NONE;
	struct lm_group group;

	lm_group_init(&group, UNMAPS_AT_ONCE);
	for (size_t i = 0; i < count; i++) {
		struct unmapping job = { task, ranges[i], &first_failure };
		lm_group_spawn(&group, unmap_one, &job, sizeof(job));
	}
	return lm_group_wait(&group) < 0 ? first_failure : LM_SENSE_NONE;
}

static enum lm_sense parse_unmap_ranges(struct lm_task *task, const uint8_t *list, size_t count,
					struct lm_range *ranges)
{
	uint32_t allowance = lm_unit_geometry(task->unit).max_unmap;

	for (size_t i = 0; i < count; i++) {
		size_t at = HEADER_LENGTH + i * DESCRIPTOR_LENGTH;
		uint32_t blocks = lm_get_be32(list + at + 8);
		enum lm_sense sense =
			lm_task_range(task, lm_get_be64(list + at), blocks, &ranges[i]);

		if (sense)
			return sense;
		if (blocks > allowance)
			return lm_task_bad_parameter(task, at + 8);
		allowance -= blocks;
	}
	return LM_SENSE_NONE;
}

enum lm_sense lm_scsi_unmap(struct lm_task *task)
{
	uint8_t list[HEADER_LENGTH + LM_UNMAP_DESCRIPTORS_MAX * DESCRIPTOR_LENGTH];
	struct lm_range ranges[LM_UNMAP_DESCRIPTORS_MAX];
	size_t length = lm_get_be16(task->cdb + 7);

	if (length == 0)
		return LM_SENSE_NONE;
	if (length < HEADER_LENGTH)
		return LM_SENSE_PARAMETER_LIST_LENGTH;

	enum lm_sense sense = lm_task_parameters(task, length, list, sizeof(list));
	if (sense)
		return sense;
	if (lm_get_be16(list + 2) > length - HEADER_LENGTH)
		return LM_SENSE_PARAMETER_LIST_LENGTH;

	/* An incomplete last descriptor is to be ignored. */
	size_t count = lm_get_be16(list + 2) / DESCRIPTOR_LENGTH;
	if (count > LM_UNMAP_DESCRIPTORS_MAX)
		return lm_task_bad_parameter(task, 2);

	sense = parse_unmap_ranges(task, list, count, ranges);
	return sense ? sense : unmap_all(task, ranges, count);
}

static enum lm_sense write_pattern(const struct lm_task *task, struct lm_range range)
{
	uint32_t block_size = task->unit->config.block_size;
	uint64_t filled = lm_range_piece(range, 0).length;
	size_t count = lm_div_round_up(range.length, filled);
	g_autofree uint8_t *blocks = lm_piece_alloc(range);
	struct iovec iov[LM_WRITE_SAME_MAX / LM_PIECE_MAX];

	for (size_t at = 0; at < filled; at += block_size)
		lm_buf_copy_out(task->cmd->buf, blocks + at, block_size);
	for (size_t i = 0; i < count; i++)
		iov[i] = (struct iovec){ blocks, filled };
	return lm_medium_access(task, LM_WRITE, range, (struct lm_buf){ iov, count, 0 }, 0);
}

enum lm_sense lm_scsi_write_same(struct lm_task *task)
{
	enum {
		NDOB = 0x01,
		UNMAP = 0x08
	};
	bool unmaps = task->cdb[1] & UNMAP;
	size_t data_length = task->cdb[1] & NDOB ? 0 : task->unit->config.block_size;
	struct lm_range range;

	if (unmaps && !lm_unit_is_thin(task->unit))
		return lm_task_bad_cdb(task, 1);

	enum lm_sense sense = lm_task_cdb_range(task, LM_WRITE_SAME_MAX, &range);
	if (sense)
		return sense;
	/* WSNZ: a length of zero does not stand for the rest of the disk. */
	if (range.length == 0)
		return lm_task_bad_cdb(task, lm_cdb_length(task->cdb[0]) == 10 ? 7 : 10);
	sense = lm_task_expect_data(task, data_length);
	if (sense)
		return sense;

	/* Unmapped blocks read as zeros, so any other pattern is written, UNMAP bit or not. */
	if (!lm_buf_is_zero(task->cmd->buf, data_length))
		return write_pattern(task, range);
	return lm_medium_access(task, LM_ZERO, range, (struct lm_buf){ 0 },
				unmaps ? LM_REQ_UNMAP : 0);
}

struct run {
	uint32_t blocks;
	bool is_hole;
};

/* Blocks of one kind from lba on. One that is only partly a hole counts as mapped. */
static enum lm_sense find_run(const struct lm_task *task, uint64_t lba, struct run *run)
{
	const struct lm_scsi_unit *unit = task->unit;
	uint64_t block_size = unit->config.block_size;
	uint64_t length = MIN(task->blocks - lba, UINT32_MAX) * block_size;
	struct lm_extent extent = { length, false };

	if (lm_unit_is_thin(unit)) {
		int r = lm_dev_extent(unit->dev, lba * block_size, length, &extent);
		if (r < 0)
			return lm_sense_from_result(r, LM_READ);
	}
	run->is_hole = extent.is_hole && extent.length >= block_size;
	run->blocks = run->is_hole ? extent.length / block_size
				   : lm_div_round_up(extent.length, block_size);
	return LM_SENSE_NONE;
}

/* Extends the last descriptor, or adds one if that leaves the reply within room. */
static bool add_run(struct lm_reply *reply, size_t room, uint64_t lba, struct run run)
{
	enum {
		MAPPED = 0,
		DEALLOCATED = 1
	};
	uint8_t status = run.is_hole ? DEALLOCATED : MAPPED;

	if (reply->length > HEADER_LENGTH) {
		uint8_t *last = reply->data + reply->length - DESCRIPTOR_LENGTH;
		uint32_t blocks = lm_get_be32(last + 8);

		if (last[12] == status && run.blocks <= UINT32_MAX - blocks) {
			lm_put_be32(last + 8, blocks + run.blocks);
			return true;
		}
		if (reply->length + DESCRIPTOR_LENGTH > room)
			return false;
	}

	uint8_t *descriptor = lm_reply_add(reply, DESCRIPTOR_LENGTH);
	lm_put_be64(descriptor, lba);
	lm_put_be32(descriptor + 8, run.blocks);
	descriptor[12] = status;
	return true;
}

enum lm_sense lm_scsi_get_lba_status(struct lm_task *task)
{
	uint64_t lba = lm_get_be64(task->cdb + 2);
	uint32_t allocation_length = lm_get_be32(task->cdb + 10);
	lm_time_t enough = lm_earlier_deadline(lm_now() + LM_SECOND, task->cmd->deadline);
	struct lm_reply reply = { 0 };
	uint8_t *header = lm_reply_add(&reply, HEADER_LENGTH);

	if (lba >= task->blocks)
		return LM_SENSE_LBA_OUT_OF_RANGE;

	for (unsigned calls = 0; calls < EXTENT_CALLS_MAX && lba < task->blocks; calls++) {
		struct run run = { 0 };
		enum lm_sense sense = find_run(task, lba, &run);

		/* Damage further on is for the command that starts there to report. */
		if (sense && calls == 0)
			return sense;
		if (sense || !add_run(&reply, MIN(allocation_length, LM_REPLY_MAX), lba, run) ||
		    lm_deadline_passed(enough))
			break;
		lba += run.blocks;
	}
	lm_put_be32(header, reply.length - 4);
	return lm_task_reply(task, &reply, allocation_length);
}
