/* The table of commands, and the function behind each. */
#pragma once

#include "handler/scsi/task.h"

enum lm_command_flag {
	LM_HAS_SERVICE_ACTION = 1 << 0,
	LM_ALWAYS_ANSWERS = 1 << 1, /* needs no device, and leaves unit attentions pending */
	LM_NEEDS_MEDIUM = 1 << 2,   /* fails while the unit is stopped or its format has failed */
	LM_CHANGES_MEDIUM = 1 << 3, /* fails while the unit is write-protected */
	LM_THIN_ONLY = 1 << 4,
	LM_IGNORES_SPACE = 1 << 5, /* does not look for a crossed threshold */
};

struct lm_command {
	/*
	 * The operation code, any service action, and otherwise the bits that a CDB may have set.
	 * A CDB with another is refused, so what is reported cannot differ from what is accepted.
	 */
	uint8_t usage[LM_SCSI_CDB_MAX];
	unsigned flags;
	enum lm_sense (*run)(struct lm_task *task); /* NULL where the kernel answers */
};

/* Finds the task's command. *command stays NULL if there is none, and the sense says why. */
enum lm_sense lm_command_find(struct lm_task *task, const struct lm_command **command);
enum lm_sense lm_command_check_cdb(struct lm_task *task, const struct lm_command *command);

/* state.c */
enum lm_sense lm_scsi_test_unit_ready(struct lm_task *task);
enum lm_sense lm_scsi_request_sense(struct lm_task *task);
enum lm_sense lm_scsi_start_stop_unit(struct lm_task *task);

/* inquiry.c, geometry.c, mode.c, log.c */
enum lm_sense lm_scsi_inquiry(struct lm_task *task);
enum lm_sense lm_scsi_read_capacity10(struct lm_task *task);
enum lm_sense lm_scsi_read_capacity16(struct lm_task *task);
enum lm_sense lm_scsi_mode_sense(struct lm_task *task);
enum lm_sense lm_scsi_mode_select(struct lm_task *task);
enum lm_sense lm_scsi_log_sense(struct lm_task *task);

/* read_write.c */
enum lm_sense lm_scsi_read(struct lm_task *task);
enum lm_sense lm_scsi_write(struct lm_task *task);
enum lm_sense lm_scsi_synchronize_cache(struct lm_task *task);
enum lm_sense lm_scsi_pre_fetch(struct lm_task *task);

/* compare.c */
enum lm_sense lm_scsi_verify(struct lm_task *task);
enum lm_sense lm_scsi_write_and_verify(struct lm_task *task);
enum lm_sense lm_scsi_compare_and_write(struct lm_task *task);
enum lm_sense lm_scsi_orwrite(struct lm_task *task);

/* provisioning.c */
enum lm_sense lm_scsi_unmap(struct lm_task *task);
enum lm_sense lm_scsi_write_same(struct lm_task *task);
enum lm_sense lm_scsi_get_lba_status(struct lm_task *task);

/* format.c */
enum lm_sense lm_scsi_format_unit(struct lm_task *task);
enum lm_sense lm_scsi_read_defect_data(struct lm_task *task);
/* Starts the format that the unit's flags call for, in the background. */
void lm_format_start(struct lm_scsi_unit *unit);
void lm_format_interrupt(struct lm_scsi_unit *unit);

/* copy.c */
enum lm_sense lm_scsi_extended_copy(struct lm_task *task);
enum lm_sense lm_scsi_receive_copy_status(struct lm_task *task);
enum lm_sense lm_scsi_receive_copy_parameters(struct lm_task *task);
/* Appends the descriptors of the Third-party Copy VPD page. */
void lm_copy_describe(const struct lm_scsi_unit *unit, struct lm_reply *reply);
