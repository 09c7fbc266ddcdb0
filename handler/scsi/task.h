/*
 * Inside a unit: its state, a command being carried out, and the steps that commands share.
 *
 * Steps return LM_SENSE_NONE or the sense that ends the command. Byte numbers in this folder are
 * those of the standards' tables.
 */
#pragma once

#include "handler/scsi/sense.h"
#include "io/endian.h"

/* lm_scsi_memory.flags. The values are fixed, and each is a departure from the default. */
enum lm_unit_flag {
	LM_UNIT_WRITE_THROUGH = 1 << 0,
	LM_UNIT_DESCRIPTOR_SENSE = 1 << 1,
	LM_UNIT_WRITE_PROTECTED = 1 << 2,
	LM_UNIT_NO_THRESHOLD_REPORTS = 1 << 3,
	LM_UNIT_THRESHOLD_DISABLED = 1 << 4,
	LM_UNIT_STOPPED = 1 << 5,
	LM_UNIT_FORMATTING = 1 << 6,
	LM_UNIT_FORMAT_FAILED = 1 << 7,
};

struct lm_format {
	bool is_running, must_stop;
	uint16_t progress; /* in 65,536ths */
	int result;
	struct lm_waitq ended;
};

/* What RECEIVE COPY RESULTS tells about one list identifier. */
struct lm_copy_status {
	enum {
		LM_COPY_NONE,
		LM_COPY_RUNNING,
		LM_COPY_DONE,
		LM_COPY_FAILED
	} state;
	uint16_t segments;
	uint32_t bytes;
};

struct lm_scsi_unit {
	struct lm_dev *dev; /* NULL while it is unavailable */
	struct lm_scsi_config config;
	struct lm_scsi_memory *memory;
	const struct lm_command *last_command; /* the next is likely to be the same */
	struct lm_range_lock *ranges;	       /* in bytes; one for all units on dev */

	uint64_t announced_low_space_count;
	bool is_below_own_threshold;
	struct lm_format format;
	struct lm_copy_status copies[UINT8_MAX + 1];
};

struct lm_task {
	struct lm_scsi_unit *unit;
	struct lm_scsi_cmd *cmd;
	const uint8_t *cdb;
	uint64_t blocks; /* the capacity when the command arrived */
	bool took_data_out;
	struct lm_sense_detail detail;
};

/* In bytes. */
struct lm_range {
	uint64_t offset, length;
};

static inline bool lm_unit_has(const struct lm_scsi_unit *unit, enum lm_unit_flag flag)
{
	return unit->memory->flags & flag;
}

static inline void lm_unit_set(struct lm_scsi_unit *unit, enum lm_unit_flag flag, bool value)
{
	unit->memory->flags = value ? unit->memory->flags | flag : unit->memory->flags & ~flag;
}

static inline uint64_t lm_unit_blocks(const struct lm_scsi_unit *unit)
{
	return unit->dev ? unit->dev->size / unit->config.block_size : 0;
}

/* Refusals that point at the offending byte. */
enum lm_sense lm_task_bad_cdb(struct lm_task *task, unsigned byte);
enum lm_sense lm_task_bad_parameter(struct lm_task *task, unsigned byte);

/* The length of a CDB with this operation code; 0 where the code does not tell. */
unsigned lm_cdb_length(uint8_t opcode);

/* Checks count blocks at lba against the capacity. */
enum lm_sense lm_task_range(const struct lm_task *task, uint64_t lba, uint64_t count,
			    struct lm_range *range);

/* The same for the blocks that a CDB of the READ layout names, of at most max_length bytes. */
enum lm_sense lm_task_cdb_range(struct lm_task *task, uint64_t max_length, struct lm_range *range);

/* Checks that the buffer is exactly this long: with any other, the data's meaning is in doubt. */
enum lm_sense lm_task_expect_data(struct lm_task *task, uint64_t length);

/* Copies out a parameter list of the length the CDB gives, cut to capacity, and zeros the rest. */
enum lm_sense lm_task_parameters(struct lm_task *task, size_t length, uint8_t *list,
				 size_t capacity);

/* A reply under construction. Its size is never the initiator's to choose. */
#define LM_REPLY_MAX 4096
struct lm_reply {
	size_t length;
	uint8_t data[LM_REPLY_MAX];
};

/* Appends length zeros, and returns where they are. */
uint8_t *lm_reply_add(struct lm_reply *reply, size_t length);

/* Sends as much of the reply as the allocation length and the buffer take. Cannot fail. */
enum lm_sense lm_task_reply(struct lm_task *task, const struct lm_reply *reply,
			    size_t allocation_length);
