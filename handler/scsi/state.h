/* The conditions of a unit that end a command before it starts. */
#pragma once

#include "handler/scsi/task.h"

/* Takes the unit's present size and free space as known to the initiators. */
void lm_state_init(struct lm_scsi_unit *unit);

/* Reports and clears one unit attention. flags are the command's lm_command_flags. */
enum lm_sense lm_state_take_attention(struct lm_task *task, unsigned flags);

/* Whether the unit is ready for, and permits, a command with these lm_command_flags. */
enum lm_sense lm_state_check(struct lm_task *task, unsigned flags);
