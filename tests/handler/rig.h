/* A SCSI unit on a RAM disk, and a short way to send it commands. */
#pragma once

#include "handler/scsi/scsi.h"
#include "io/endian.h"
#include "support/co_test.h"
#include "support/ram_disk.h"

#define RIG_SERIAL "0123456789abcdef0123456789abcdef"
#define RIG_UNMAP_UNIT (64 * LM_KIB)
#define RIG_PATIENCE (20 * LM_SECOND)
#define RIG_STALE 0xee /* what a buffer for data in holds beforehand */

/* Outcomes are 0xKKAAQQ for CHECK CONDITION, or one of these. */
#define RIG_GOOD 0
#define RIG_BUSY 0x8000000

typedef struct rig {
	struct lm_dev dev; /* the unit's device: a thin front for disk. Change it at will */
	struct lm_dev *disk;
	struct lm_space space;
	struct lm_scsi_config config;
	struct lm_scsi_memory memory;
	struct lm_scsi_unit *unit;

	/* Of the last command to end. */
	struct lm_scsi_cmd cmd;
	uint8_t *reply;
} rig_t;

struct rig *rig_new(uint64_t size, uint32_t block_size);
void rig_free(struct rig *rig);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(rig_t, rig_free)

/* Replaces the unit, as a restart of the daemon would. dev is &rig->dev or NULL. */
void rig_restart(struct rig *rig, struct lm_dev *dev);

struct cdb {
	uint8_t bytes[LM_SCSI_CDB_MAX];
};
#define CDB(...) ((struct cdb){ { __VA_ARGS__ } })
#define BE16(value) (uint8_t)((value) >> 8), (uint8_t)(value)
#define BE32(value) BE16((uint32_t)(value) >> 16), BE16(value)
#define BE64(value) BE32((uint64_t)(value) >> 32), BE32(value)
#define TEST_UNIT_READY CDB(0x00)

/* A CDB of the READ layout, as long as its operation code implies. */
struct cdb rig_cdb(uint8_t opcode, uint8_t flags, uint64_t lba, uint32_t count);

/* Each returns the outcome. Buffers are scattered, and are exactly as long as stated. */
int rig_send(struct rig *rig, struct cdb cdb, const void *data, size_t length);
int rig_send_filled(struct rig *rig, struct cdb cdb, uint8_t value, size_t length);
int rig_receive(struct rig *rig, struct cdb cdb, size_t length);
int rig_run(struct rig *rig, struct cdb cdb);

/* The same for another unit, with the buffer in and out at data. */
int rig_execute(struct lm_scsi_unit *unit, struct lm_scsi_cmd *cmd, void *data, size_t length);

int rig_outcome(uint8_t status, const uint8_t *sense);

#define assert_outcome(call, expected) g_assert_cmphex((call), ==, (expected))
#define assert_good(call) assert_outcome(call, RIG_GOOD)
#define assert_bytes(data, ...)                                                      \
	do {                                                                         \
		const uint8_t expected[] = { __VA_ARGS__ };                          \
		g_assert_cmpmem(data, sizeof(expected), expected, sizeof(expected)); \
	} while (0)
