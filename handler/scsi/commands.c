#include "handler/scsi/commands.h"

#include <stdlib.h>

#include "handler/scsi/geometry.h"
#include "io/endian.h"

#define SERVICE_ACTION_MASK 0x1f

static enum lm_sense report_supported_opcodes(struct lm_task *task);

/* Fields of a usage map. */
#define U16 0xff, 0xff
#define U32 U16, U16
#define U64 U32, U32
#define GROUP 0x1f

#define ACTION LM_HAS_SERVICE_ACTION
#define READS (LM_NEEDS_MEDIUM | LM_IGNORES_SPACE)
#define WRITES (LM_NEEDS_MEDIUM | LM_CHANGES_MEDIUM)

/* In order of operation code and service action. */
static const struct lm_command commands[] = {
	{ { 0x00 }, LM_NEEDS_MEDIUM, lm_scsi_test_unit_ready },
	{ { 0x03, 0x01, 0, 0, 0xff }, LM_ALWAYS_ANSWERS, lm_scsi_request_sense },
	{ { 0x04, 0x3f }, LM_CHANGES_MEDIUM, lm_scsi_format_unit },
	{ { 0x08, 0x1f, U16, 0xff }, READS, lm_scsi_read },
	{ { 0x0a, 0x1f, U16, 0xff }, WRITES, lm_scsi_write },
	{ { 0x12, 0x01, 0xff, U16 }, LM_ALWAYS_ANSWERS, lm_scsi_inquiry },
	{ { 0x15, 0x10, 0, 0, 0xff }, 0, lm_scsi_mode_select },
	{ { 0x16 }, 0, NULL }, /* RESERVE (6) */
	{ { 0x17 }, 0, NULL }, /* RELEASE (6) */
	{ { 0x1a, 0x08, 0xff, 0xff, 0xff }, 0, lm_scsi_mode_sense },
	{ { 0x1b, 0x01, 0, 0x0f, 0xf7 }, 0, lm_scsi_start_stop_unit },
	{ { 0x25, 0, U32, 0, 0, 0x01 }, 0, lm_scsi_read_capacity10 },
	{ { 0x28, 0x1a, U32, GROUP, U16 }, READS, lm_scsi_read },
	{ { 0x2a, 0x1a, U32, GROUP, U16 }, WRITES, lm_scsi_write },
	{ { 0x2e, 0x12, U32, GROUP, U16 }, WRITES, lm_scsi_write_and_verify },
	{ { 0x2f, 0x16, U32, GROUP, U16 }, READS, lm_scsi_verify },
	{ { 0x34, 0x02, U32, GROUP, U16 }, READS, lm_scsi_pre_fetch },
	{ { 0x35, 0x06, U32, GROUP, U16 }, LM_NEEDS_MEDIUM, lm_scsi_synchronize_cache },
	{ { 0x37, 0, 0x1f, 0, 0, 0, 0, U16 }, 0, lm_scsi_read_defect_data },
	{ { 0x41, 0x08, U32, GROUP, U16 }, WRITES, lm_scsi_write_same },
	{ { 0x42, 0, 0, 0, 0, 0, GROUP, U16 }, WRITES | LM_THIN_ONLY, lm_scsi_unmap },
	{ { 0x4d, 0, 0xff, 0xff, 0, U16, U16 }, 0, lm_scsi_log_sense },
	{ { 0x55, 0x10, 0, 0, 0, 0, 0, U16 }, 0, lm_scsi_mode_select },
	{ { 0x56 }, 0, NULL }, /* RESERVE (10) */
	{ { 0x57 }, 0, NULL }, /* RELEASE (10) */
	{ { 0x5a, 0x18, 0xff, 0xff, 0, 0, 0, U16 }, 0, lm_scsi_mode_sense },
	{ { 0x5e, 0x00, 0, 0, 0, 0, 0, U16 }, ACTION, NULL }, /* PERSISTENT RESERVE IN */
	{ { 0x5e, 0x01, 0, 0, 0, 0, 0, U16 }, ACTION, NULL },
	{ { 0x5e, 0x02, 0, 0, 0, 0, 0, U16 }, ACTION, NULL },
	{ { 0x5e, 0x03, 0, 0, 0, 0, 0, U16 }, ACTION, NULL },
	{ { 0x5f, 0x00, 0, 0, 0, U32 }, ACTION, NULL }, /* PERSISTENT RESERVE OUT */
	{ { 0x5f, 0x01, 0xff, 0, 0, U32 }, ACTION, NULL },
	{ { 0x5f, 0x02, 0xff, 0, 0, U32 }, ACTION, NULL },
	{ { 0x5f, 0x03, 0, 0, 0, U32 }, ACTION, NULL },
	{ { 0x5f, 0x04, 0xff, 0, 0, U32 }, ACTION, NULL },
	{ { 0x5f, 0x05, 0xff, 0, 0, U32 }, ACTION, NULL },
	{ { 0x5f, 0x06, 0, 0, 0, U32 }, ACTION, NULL },
	{ { 0x5f, 0x07, 0xff, 0, 0, U32 }, ACTION, NULL },
	{ { 0x83, 0x00, 0, 0, 0, 0, 0, 0, 0, 0, U32 }, ACTION | WRITES, lm_scsi_extended_copy },
	{ { 0x84, 0x00, 0xff, 0, 0, 0, 0, 0, 0, 0, U32 }, ACTION, lm_scsi_receive_copy_status },
	{ { 0x84, 0x03, 0xff, 0, 0, 0, 0, 0, 0, 0, U32 }, ACTION, lm_scsi_receive_copy_parameters },
	{ { 0x88, 0x1a, U64, U32, GROUP }, READS, lm_scsi_read },
	{ { 0x89, 0x1a, U64, 0, 0, 0, 0xff, GROUP }, WRITES, lm_scsi_compare_and_write },
	{ { 0x8a, 0x1a, U64, U32, GROUP }, WRITES, lm_scsi_write },
	{ { 0x8b, 0x1a, U64, U32, GROUP }, WRITES, lm_scsi_orwrite },
	{ { 0x8e, 0x12, U64, U32, GROUP }, WRITES, lm_scsi_write_and_verify },
	{ { 0x8f, 0x16, U64, U32, GROUP }, READS, lm_scsi_verify },
	{ { 0x90, 0x02, U64, U32, GROUP }, READS, lm_scsi_pre_fetch },
	{ { 0x91, 0x06, U64, U32, GROUP }, LM_NEEDS_MEDIUM, lm_scsi_synchronize_cache },
	{ { 0x93, 0x09, U64, U32, GROUP }, WRITES, lm_scsi_write_same },
	{ { 0x9e, 0x10, U64, U32, 0x01 }, ACTION, lm_scsi_read_capacity16 },
	{ { 0x9e, 0x12, U64, U32 }, ACTION | READS, lm_scsi_get_lba_status },
	{ { 0xa0, 0, 0xff, 0, 0, 0, U32 }, 0, NULL }, /* REPORT LUNS */
	{ { 0xa3, 0x0c, 0x87, 0xff, U16, U32 }, ACTION, report_supported_opcodes },
	{ { 0xa8, 0x1a, U32, U32, GROUP }, READS, lm_scsi_read },
	{ { 0xaa, 0x1a, U32, U32, GROUP }, WRITES, lm_scsi_write },
	{ { 0xae, 0x12, U32, U32, GROUP }, WRITES, lm_scsi_write_and_verify },
	{ { 0xaf, 0x16, U32, U32, GROUP }, READS, lm_scsi_verify },
	{ { 0xb7, 0x1f, U32, U32 }, 0, lm_scsi_read_defect_data },
};

struct key {
	uint8_t opcode;
	int action; /* -1 for any */
};

static int compare_with_key(const void *key_pointer, const void *element)
{
	const struct key *key = key_pointer;
	const struct lm_command *command = element;

	if (key->opcode != command->usage[0])
		return key->opcode - command->usage[0];
	return key->action >= 0 && command->flags & ACTION ? key->action - command->usage[1] : 0;
}

static bool is_offered(const struct lm_scsi_unit *unit, const struct lm_command *command)
{
	return !(command->flags & LM_THIN_ONLY) || !unit->dev || lm_unit_is_thin(unit);
}

static const struct lm_command *find(const struct lm_scsi_unit *unit, uint8_t opcode, int action)
{
	struct key key = { opcode, action };
	const struct lm_command *command = bsearch(&key, commands, G_N_ELEMENTS(commands),
						   sizeof(*commands), compare_with_key);

	return command && is_offered(unit, command) ? command : NULL;
}

enum lm_sense lm_command_find(struct lm_task *task, const struct lm_command **command)
{
	const uint8_t *cdb = task->cdb;
	const struct lm_command *found = task->unit->last_command;

	if (found && found->usage[0] == cdb[0] && !(found->flags & (ACTION | LM_THIN_ONLY))) {
		*command = found;
		return LM_SENSE_NONE;
	}

	found = find(task->unit, cdb[0], cdb[1] & SERVICE_ACTION_MASK);
	if (!found && find(task->unit, cdb[0], -1))
		return lm_task_bad_cdb(task, 1);
	if (!found || !found->run)
		return LM_SENSE_INVALID_OPCODE;
	*command = task->unit->last_command = found;
	return LM_SENSE_NONE;
}

/* The first byte with a bit that the usage map lacks, which is never the operation code. */
static unsigned first_stray_byte(const uint8_t *cdb, const uint8_t *usage)
{
	for (unsigned at = 0; at < LM_SCSI_CDB_MAX; at += sizeof(uint64_t)) {
		uint64_t stray = lm_get_le64(cdb + at) & ~lm_get_le64(usage + at);

		if (stray)
			return at + __builtin_ctzll(stray) / 8;
	}
	return LM_SCSI_CDB_MAX;
}

enum lm_sense lm_command_check_cdb(struct lm_task *task, const struct lm_command *command)
{
	enum {
		NACA = 0x04,
		LINK = 0x01
	};
	unsigned control = lm_cdb_length(task->cdb[0]) - 1;
	unsigned stray = first_stray_byte(task->cdb, command->usage);

	if (stray < control)
		return lm_task_bad_cdb(task, stray);
	if (task->cdb[control] & (NACA | LINK))
		return lm_task_bad_cdb(task, control);
	return LM_SENSE_NONE;
}

/* Zero means "not specified": how long a command takes is up to the disks below. */
static void add_timeouts(struct lm_reply *reply)
{
	lm_put_be16(lm_reply_add(reply, 12), 10);
}

static void report_all(const struct lm_scsi_unit *unit, bool with_timeouts, struct lm_reply *reply)
{
	enum {
		SERVACTV = 0x01,
		CTDP = 0x02
	};
	uint8_t *header = lm_reply_add(reply, 4);

	for (size_t i = 0; i < G_N_ELEMENTS(commands); i++) {
		const struct lm_command *command = &commands[i];
		if (!is_offered(unit, command))
			continue;

		uint8_t *descriptor = lm_reply_add(reply, 8);
		descriptor[0] = command->usage[0];
		if (command->flags & ACTION) {
			descriptor[3] = command->usage[1];
			descriptor[5] = SERVACTV;
		}
		descriptor[7] = lm_cdb_length(command->usage[0]);
		if (with_timeouts) {
			descriptor[5] |= CTDP;
			add_timeouts(reply);
		}
	}
	lm_put_be32(header, reply->length - 4);
}

static void report_one(const struct lm_command *command, bool with_timeouts, struct lm_reply *reply)
{
	enum {
		UNSUPPORTED = 0x01,
		SUPPORTED = 0x03,
		CTDP = 0x80
	};
	uint8_t *header = lm_reply_add(reply, 4);

	header[1] = command ? SUPPORTED : UNSUPPORTED;
	if (!command)
		return;

	header[3] = lm_cdb_length(command->usage[0]);
	memcpy(lm_reply_add(reply, header[3]), command->usage, header[3]);
	if (with_timeouts) {
		header[1] |= CTDP;
		add_timeouts(reply);
	}
}

static enum lm_sense report_supported_opcodes(struct lm_task *task)
{
	enum {
		ALL,
		BY_OPCODE,
		BY_ACTION,
		BY_EITHER
	};
	const uint8_t *cdb = task->cdb;
	bool with_timeouts = cdb[2] & 0x80;
	unsigned option = cdb[2] & 0x07;
	uint16_t action = lm_get_be16(cdb + 4);
	const struct lm_command *any = find(task->unit, cdb[3], -1);
	bool has_actions = any && any->flags & ACTION;
	struct lm_reply reply = { 0 };

	if (option > BY_EITHER || (option == BY_OPCODE && has_actions) ||
	    (option == BY_ACTION && any && !has_actions))
		return lm_task_bad_cdb(task, 2);

	if (option == ALL)
		report_all(task->unit, with_timeouts, &reply);
	else if (option == BY_EITHER && !has_actions && action != 0)
		report_one(NULL, with_timeouts, &reply);
	else
		report_one(find(task->unit, cdb[3], action), with_timeouts, &reply);
	return lm_task_reply(task, &reply, lm_get_be32(cdb + 6));
}
