/* How a command ends, and the sense data that says so. */
#pragma once

#include "handler/scsi/scsi.h"

/* Sense key, additional sense code and qualifier, a byte each. */
enum lm_sense {
	LM_SENSE_NONE = 0,

	LM_SENSE_BECOMING_READY = 0x020401,
	LM_SENSE_START_REQUIRED = 0x020402,
	LM_SENSE_FORMAT_IN_PROGRESS = 0x020404,

	LM_SENSE_WRITE_ERROR = 0x030c00,
	LM_SENSE_READ_ERROR = 0x031100,
	LM_SENSE_FORMAT_CORRUPTED = 0x033100,
	LM_SENSE_FORMAT_FAILED = 0x033101,

	LM_SENSE_INTERNAL_FAILURE = 0x044400,

	LM_SENSE_PARAMETER_LIST_LENGTH = 0x051a00,
	LM_SENSE_INVALID_OPCODE = 0x052000,
	LM_SENSE_LBA_OUT_OF_RANGE = 0x052100,
	LM_SENSE_INVALID_CDB_FIELD = 0x052400,
	LM_SENSE_INVALID_PARAMETER = 0x052600,
	LM_SENSE_TOO_MANY_TARGETS = 0x052606,
	LM_SENSE_UNSUPPORTED_TARGET = 0x052607,
	LM_SENSE_TOO_MANY_SEGMENTS = 0x052608,
	LM_SENSE_UNSUPPORTED_SEGMENT = 0x052609,
	LM_SENSE_INLINE_DATA_LENGTH = 0x05260b,
	LM_SENSE_SAVING_UNSUPPORTED = 0x053900,

	LM_SENSE_CAPACITY_CHANGED = 0x062a09,
	LM_SENSE_SOFT_THRESHOLD = 0x063807,

	LM_SENSE_WRITE_PROTECTED = 0x072700,
	LM_SENSE_SOFTWARE_WRITE_PROTECTED = 0x072702,
	LM_SENSE_OUT_OF_SPACE = 0x072707,

	LM_SENSE_COPY_ABORTED = 0x0a0000,
	LM_SENSE_COPY_TARGET_UNKNOWN = 0x0a0804,
	LM_SENSE_COPY_TARGET_UNREACHABLE = 0x0a0d02,

	LM_SENSE_COMMUNICATION_FAILURE = 0x0b0800,

	LM_SENSE_MISCOMPARE = 0x0e1d00,

	LM_SENSE_BUSY = 0x100000, /* no sense at all: the status BUSY */
};

/* What sense data can say besides its code. */
struct lm_sense_detail {
	bool has_information;
	uint64_t information;
	uint8_t key_specific[3]; /* a field pointer or progress; all zero for neither */
};

/* Fills in sense data of fixed or descriptor format, and returns its length. */
size_t lm_sense_encode(enum lm_sense sense, const struct lm_sense_detail *detail, bool descriptors,
		       uint8_t out[LM_SCSI_SENSE_MAX]);

/* The meaning of a device's result: 0 or a negative errno. */
enum lm_sense lm_sense_from_result(int r, enum lm_op op);
