/* The SCSI fuzzer's input: one byte of script_setup bits, then steps until the input ends. */
#pragma once

#include "handler/scsi/scsi.h"

enum script_setup {
	SETUP_LARGE_BLOCKS = 1 << 0,
	SETUP_HUGE_DISK = 1 << 1,
	SETUP_NOT_THIN = 1 << 2,
	SETUP_NO_SPACE_FIGURES = 1 << 3,
	SETUP_READ_ONLY = 1 << 4,
	SETUP_UNAVAILABLE = 1 << 5,
};

/* What happens just before a step's command. Any other value is nothing. */
enum script_event {
	EVENT_NONE,
	EVENT_SHRINK,
	EVENT_LOW_SPACE,
	EVENT_NO_SPACE,
	EVENT_DISK_ERROR,
	EVENT_STALL,
	EVENT_RESTART,
};

/* Followed by data_length bytes for the start of the buffer. Lengths are big-endian. */
struct script_step {
	uint8_t event;
	uint8_t cdb[LM_SCSI_CDB_MAX];
	uint8_t buffer_length[2], data_length[2];
};
