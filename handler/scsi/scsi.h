/*
 * A SCSI disk (SPC-4, SBC-3) on an lm_dev. It knows no transport: a command is a CDB and a buffer.
 *
 * Every call is made in a coroutine of the device's loop. Commands may run side by side.
 */
#pragma once

#include "io/dev.h"

#define LM_SCSI_CDB_MAX 16
#define LM_SCSI_SENSE_MAX 32
#define LM_SCSI_SERIAL_MAX 32
#define LM_SCSI_TRANSFER_MAX (32 * LM_MIB)

enum lm_scsi_status {
	LM_SCSI_GOOD = 0x00,
	LM_SCSI_CHECK_CONDITION = 0x02,
	LM_SCSI_BUSY = 0x08,
	LM_SCSI_TASK_SET_FULL = 0x28,
};

/*
 * What initiators have set, and what they have been told. They do not notice a restart of the
 * daemon, so this is kept where it outlives one. An upgrade reads the old version's: the layout is
 * fixed. All zeros is a unit that was just switched on, and every other content is valid too.
 */
struct lm_scsi_memory {
	uint64_t announced_blocks;
	uint32_t flags;
	uint32_t threshold_sets; /* 0 to follow the device's threshold */
	uint8_t reserved[16];
};

struct lm_scsi_config {
	uint32_t block_size;		     /* a power of two, from 512 bytes to 64 KiB */
	uint32_t max_transfer;		     /* bytes: whole blocks, at most LM_SCSI_TRANSFER_MAX */
	uint32_t optimal_transfer;	     /* bytes, or 0 to derive it from the device */
	char serial[LM_SCSI_SERIAL_MAX + 1]; /* hex digits; empty while it is not known */
	bool is_read_only;		     /* even where the device is not */
};

struct lm_scsi_cmd {
	uint8_t cdb[LM_SCSI_CDB_MAX];
	/* Data in or out, as the CDB implies. Its length need not agree with the CDB. */
	struct lm_buf buf;
	size_t buf_length;
	lm_time_t deadline;

	/*
	 * The result. After any status but CHECK CONDITION, a buffer that did not carry data out
	 * holds data_in_length bytes of reply and then zeros.
	 */
	enum lm_scsi_status status;
	size_t data_in_length;
	uint8_t sense[LM_SCSI_SENSE_MAX];
};

struct lm_scsi_unit;

/*
 * Takes a reference to dev. Without one, the unit runs on any loop and is "becoming ready".
 * memory is borrowed, and serves one unit at a time.
 */
struct lm_scsi_unit *lm_scsi_unit_new(struct lm_dev *dev, const struct lm_scsi_config *config,
				      struct lm_scsi_memory *memory);

/* No command is running. Interrupts a format, which the next unit on this memory resumes. */
void lm_scsi_unit_free(struct lm_scsi_unit *unit);

/* Carries out any CDB, valid or not. May yield. Reads and writes neither allocate nor copy. */
void lm_scsi_execute(struct lm_scsi_unit *unit, struct lm_scsi_cmd *cmd);

/* Ends a command that the transport could not make sense of, as an internal target failure. */
void lm_scsi_refuse(struct lm_scsi_unit *unit, struct lm_scsi_cmd *cmd);
