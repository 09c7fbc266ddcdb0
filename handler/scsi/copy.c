/*
 * EXTENDED COPY (LID1) and RECEIVE COPY RESULTS.
 *
 * Source and destination are always this unit. A command does not say who sent it, so there is no
 * telling whether its sender may touch another. A list is checked whole before anything is copied.
 */
#include "handler/scsi/commands.h"
#include "handler/scsi/geometry.h"
#include "handler/scsi/medium.h"

#define HEADER_LENGTH 16
#define TARGET_TYPE 0xe4 /* by identification descriptor */
#define TARGET_LENGTH 32
#define TARGETS_MAX 8
#define SEGMENT_TYPE 0x02 /* block device to block device */
#define SEGMENT_LENGTH 28
#define SEGMENTS_MAX 8
#define SEGMENT_BYTES_MAX (16 * LM_MIB)
#define DESCRIPTORS_LENGTH_MAX (TARGETS_MAX * TARGET_LENGTH + SEGMENTS_MAX * SEGMENT_LENGTH)
#define THIS_UNIT 0xffff /* a target index that needs no descriptor */
#define CONCURRENT_COPIES UINT8_MAX

struct segment {
	struct lm_range from, to;
};

struct plan {
	uint8_t list[HEADER_LENGTH + DESCRIPTORS_LENGTH_MAX + TARGET_LENGTH];
	size_t target_count, segment_count;
	bool is_this_unit[TARGETS_MAX];
	struct segment segments[SEGMENTS_MAX];
};

/* The rest of byte 1, LU ID TYPE and NUL, is obsolete in SPC-4. */
static bool names_unit(const struct lm_scsi_unit *unit, const uint8_t *target)
{
	enum {
		NUL = 0x20,
		DEVICE_TYPE = 0x1f,
		BINARY = 1,
		NAA_OF_UNIT = 0x03
	};
	uint8_t naa[LM_NAA_LENGTH];

	lm_unit_naa(unit, naa);
	return !(target[1] & DEVICE_TYPE) && (target[4] & 0x0f) == BINARY &&
	       (target[5] & 0x3f) == NAA_OF_UNIT && target[7] == LM_NAA_LENGTH &&
	       memcmp(target + 8, naa, LM_NAA_LENGTH) == 0;
}

static enum lm_sense parse_targets(struct lm_task *task, struct plan *plan, size_t at, size_t end)
{
	enum {
		LU_ID_TYPE = 0xc0
	};

	for (; at < end; at += TARGET_LENGTH) {
		const uint8_t *target = plan->list + at;
		uint32_t block_size = lm_get_be32(target + 28) & 0xffffff;
		bool is_this_unit = names_unit(task->unit, target);

		if (target[0] != TARGET_TYPE)
			return LM_SENSE_UNSUPPORTED_TARGET;
		if (end - at < TARGET_LENGTH)
			return LM_SENSE_PARAMETER_LIST_LENGTH;
		if (plan->target_count == TARGETS_MAX)
			return LM_SENSE_TOO_MANY_TARGETS;
		if (is_this_unit && block_size != 0 && block_size != task->unit->config.block_size)
			return lm_task_bad_parameter(task, at + 29);
		plan->is_this_unit[plan->target_count++] = is_this_unit;
	}
	return LM_SENSE_NONE;
}

static enum lm_sense parse_end(const struct lm_task *task, const struct plan *plan, uint16_t target,
			       uint64_t lba, uint16_t blocks, struct lm_range *range)
{
	if (target != THIS_UNIT && target >= plan->target_count)
		return LM_SENSE_COPY_TARGET_UNKNOWN;
	if (target != THIS_UNIT && !plan->is_this_unit[target])
		return LM_SENSE_COPY_TARGET_UNREACHABLE;
	return lm_task_range(task, lba, blocks, range) ? LM_SENSE_COPY_ABORTED : LM_SENSE_NONE;
}

static enum lm_sense parse_segment(struct lm_task *task, struct plan *plan, size_t at)
{
	const uint8_t *descriptor = plan->list + at;
	struct segment *segment = &plan->segments[plan->segment_count++];
	uint16_t blocks = lm_get_be16(descriptor + 10);

	if (lm_get_be16(descriptor + 2) != SEGMENT_LENGTH - 4)
		return lm_task_bad_parameter(task, at + 2);
	if ((uint64_t)blocks * task->unit->config.block_size > SEGMENT_BYTES_MAX)
		return lm_task_bad_parameter(task, at + 10);

	enum lm_sense sense = parse_end(task, plan, lm_get_be16(descriptor + 4),
					lm_get_be64(descriptor + 12), blocks, &segment->from);
	if (sense)
		return sense;
	return parse_end(task, plan, lm_get_be16(descriptor + 6), lm_get_be64(descriptor + 20),
			 blocks, &segment->to);
}

static enum lm_sense parse_segments(struct lm_task *task, struct plan *plan, size_t at, size_t end)
{
	enum lm_sense sense = LM_SENSE_NONE;

	for (; at < end && !sense; at += SEGMENT_LENGTH) {
		if (plan->list[at] != SEGMENT_TYPE)
			return LM_SENSE_UNSUPPORTED_SEGMENT;
		if (end - at < SEGMENT_LENGTH)
			return LM_SENSE_PARAMETER_LIST_LENGTH;
		if (plan->segment_count == SEGMENTS_MAX)
			return LM_SENSE_TOO_MANY_SEGMENTS;
		sense = parse_segment(task, plan, at);
	}
	return sense;
}

static enum lm_sense parse_descriptors(struct lm_task *task, struct plan *plan, size_t length)
{
	uint64_t targets_end = HEADER_LENGTH + lm_get_be16(plan->list + 2);
	uint64_t segments_end = targets_end + lm_get_be32(plan->list + 8);

	if (segments_end > MIN(length, HEADER_LENGTH + DESCRIPTORS_LENGTH_MAX))
		return LM_SENSE_PARAMETER_LIST_LENGTH;
	if (lm_get_be32(plan->list + 12) != 0)
		return LM_SENSE_INLINE_DATA_LENGTH;

	enum lm_sense sense = parse_targets(task, plan, HEADER_LENGTH, targets_end);
	return sense ? sense : parse_segments(task, plan, targets_end, segments_end);
}

/* Zeros stay unmapped, so copying a thin file does not inflate it. */
static enum lm_sense copy_piece(const struct lm_task *task, struct lm_range from,
				struct lm_range to, uint8_t *data)
{
	struct iovec iov = { data, from.length };
	struct lm_buf buf = { &iov, 1, 0 };
	enum lm_sense sense = lm_medium_access(task, LM_READ, from, buf, 0);

	if (sense)
		return sense;
	if (lm_is_zero(data, to.length))
		return lm_medium_access(task, LM_ZERO, to, (struct lm_buf){ 0 }, LM_REQ_UNMAP);
	return lm_medium_access(task, LM_WRITE, to, buf, 0);
}

/* Like memmove(): where the ranges overlap, no byte is overwritten before it has been read. */
static enum lm_sense copy_segment(const struct lm_task *task, const struct segment *segment,
				  struct lm_copy_status *status)
{
	g_autofree uint8_t *data = lm_piece_alloc(segment->from);
	uint64_t pieces = lm_div_round_up(segment->from.length, LM_PIECE_MAX);
	bool backwards = segment->to.offset > segment->from.offset &&
			 segment->to.offset - segment->from.offset < segment->from.length;

	status->segments++;
	for (uint64_t i = 0; i < pieces; i++) {
		uint64_t at = (backwards ? pieces - 1 - i : i) * LM_PIECE_MAX;
		struct lm_range from = lm_range_piece(segment->from, at);
		enum lm_sense sense = copy_piece(task, from, lm_range_piece(segment->to, at), data);

		if (sense)
			return sense;
		status->bytes += from.length;
	}
	return LM_SENSE_NONE;
}

static enum lm_sense copy_all(const struct lm_task *task, const struct plan *plan,
			      struct lm_copy_status *status)
{
	enum lm_sense sense = LM_SENSE_NONE;

	*status = (struct lm_copy_status){ .state = LM_COPY_RUNNING };
	for (size_t i = 0; i < plan->segment_count && !sense; i++)
		sense = copy_segment(task, &plan->segments[i], status);
	status->state = sense ? LM_COPY_FAILED : LM_COPY_DONE;

	/* BUSY invites a blind retry, but a copy that has begun may have changed its own source. */
	return sense == LM_SENSE_BUSY ? LM_SENSE_COPY_ABORTED : sense;
}

enum lm_sense lm_scsi_extended_copy(struct lm_task *task)
{
	enum {
		ID_RESERVED = 1,
		ID_UNUSED = 3
	};
	size_t length = lm_get_be32(task->cdb + 10);
	struct lm_copy_status unreported = { 0 };
	struct plan plan = { 0 };

	if (length == 0)
		return LM_SENSE_NONE;
	if (length < HEADER_LENGTH)
		return LM_SENSE_PARAMETER_LIST_LENGTH;

	enum lm_sense sense = lm_task_parameters(task, length, plan.list, sizeof(plan.list));
	if (sense)
		return sense;

	uint8_t id = plan.list[0], id_usage = (plan.list[1] >> 3) & 0x03;
	if (id_usage == ID_RESERVED || (id_usage == ID_UNUSED && id != 0))
		return lm_task_bad_parameter(task, 1);

	/* Identifiers belong to initiators, so a running copy's may be in use by another as well.
	 */
	struct lm_copy_status *status = &task->unit->copies[id];
	if (id_usage == ID_UNUSED || status->state == LM_COPY_RUNNING)
		status = &unreported;
	status->state = LM_COPY_NONE;

	sense = parse_descriptors(task, &plan, length);
	return sense ? sense : copy_all(task, &plan, status);
}

enum lm_sense lm_scsi_receive_copy_status(struct lm_task *task)
{
	struct lm_copy_status *status = &task->unit->copies[task->cdb[2]];
	struct lm_reply reply = { 0 };
	uint8_t *data = lm_reply_add(&reply, 12);

	if (status->state == LM_COPY_NONE)
		return lm_task_bad_cdb(task, 2);

	lm_put_be32(data, reply.length - 4);
	data[4] = status->state - LM_COPY_RUNNING;
	lm_put_be16(data + 5, status->segments);
	lm_put_be32(data + 8, status->bytes);
	if (status->state != LM_COPY_RUNNING)
		status->state = LM_COPY_NONE;
	return lm_task_reply(task, &reply, lm_get_be32(task->cdb + 10));
}

/* The next two are laid out alike in the operating parameters and in the VPD page. */
static void put_list_limits(uint8_t *out)
{
	lm_put_be16(out, TARGETS_MAX);
	lm_put_be16(out + 2, SEGMENTS_MAX);
	lm_put_be32(out + 4, DESCRIPTORS_LENGTH_MAX);
}

static void put_descriptor_types(uint8_t *out)
{
	out[0] = 2;
	out[1] = SEGMENT_TYPE;
	out[2] = TARGET_TYPE;
}

static uint8_t block_size_exponent(const struct lm_scsi_unit *unit)
{
	return g_bit_storage(unit->config.block_size) - 1;
}

enum lm_sense lm_scsi_receive_copy_parameters(struct lm_task *task)
{
	enum {
		SNLID = 0x01
	};
	struct lm_reply reply = { 0 };
	uint8_t *data = lm_reply_add(&reply, 46);

	lm_put_be32(data, reply.length - 4);
	data[4] = SNLID;
	put_list_limits(data + 8);
	lm_put_be32(data + 16, SEGMENT_BYTES_MAX);
	lm_put_be16(data + 34, CONCURRENT_COPIES);
	data[36] = CONCURRENT_COPIES;
	data[37] = block_size_exponent(task->unit);
	put_descriptor_types(data + 43);
	return lm_task_reply(task, &reply, lm_get_be32(task->cdb + 10));
}

static uint8_t *add_descriptor(struct lm_reply *reply, uint16_t type, size_t length)
{
	uint8_t *descriptor = lm_reply_add(reply, lm_round_up(length, 4));

	lm_put_be16(descriptor, type);
	lm_put_be16(descriptor + 2, lm_round_up(length, 4) - 4);
	return descriptor;
}

void lm_copy_describe(const struct lm_scsi_unit *unit, struct lm_reply *reply)
{
	enum {
		COMMANDS = 1,
		LIMITS = 4,
		TYPES = 8,
		TARGET_IDS = 0x0c,
		OPERATIONS = 0x8001
	};
	/* A length, then each operation code with the number and the list of its actions. */
	static const uint8_t commands[] = { 7, 0x83, 1, 0x00, 0x84, 2, 0x00, 0x03 };

	memcpy(add_descriptor(reply, COMMANDS, 4 + sizeof(commands)) + 4, commands,
	       sizeof(commands));
	put_list_limits(add_descriptor(reply, LIMITS, 32) + 8);
	put_descriptor_types(add_descriptor(reply, TYPES, 7) + 4);

	uint8_t *ids = add_descriptor(reply, TARGET_IDS, 8);
	lm_put_be16(ids + 4, 2);
	lm_put_be16(ids + 6, THIS_UNIT);

	uint8_t *operations = add_descriptor(reply, OPERATIONS, 36);
	lm_put_be32(operations + 4, CONCURRENT_COPIES);
	lm_put_be32(operations + 8, CONCURRENT_COPIES);
	lm_put_be32(operations + 12, SEGMENT_BYTES_MAX);
	operations[16] = block_size_exponent(unit);
}
