/*
 * A command's way to the device. All of it may yield.
 *
 * Whatever reads or changes blocks holds their range meanwhile. Most holds are shared, and cost a
 * list insertion. The commands that read and then write hold theirs alone, which makes them atomic.
 */
#pragma once

#include "handler/scsi/task.h"

/* Commands that need memory of their own work through their range in pieces of this size. */
#define LM_PIECE_MAX LM_MIB

enum lm_hold_kind {
	LM_HOLD_SHARED,
	LM_HOLD_ALONE
};

/* The lock of all units on dev, which lives as long as dev does. */
struct lm_range_lock *lm_medium_ranges(struct lm_dev *dev);

enum lm_sense lm_medium_hold(const struct lm_task *task, struct lm_range range,
			     enum lm_hold_kind kind, struct lm_range_hold *hold);
void lm_medium_release(const struct lm_task *task, struct lm_range_hold *hold);

/*
 * One request on a range that is held, under the command's deadline and the unit's cache setting.
 * flags are lm_req_flags.
 */
enum lm_sense lm_medium_submit(const struct lm_task *task, enum lm_op op, struct lm_range range,
			       struct lm_buf buf, unsigned flags);

/* The same on plain memory. */
enum lm_sense lm_medium_read(const struct lm_task *task, struct lm_range range, void *data);
enum lm_sense lm_medium_write(const struct lm_task *task, struct lm_range range, const void *data,
			      unsigned flags);

/* Holds the range, shared, for one request. */
enum lm_sense lm_medium_access(const struct lm_task *task, enum lm_op op, struct lm_range range,
			       struct lm_buf buf, unsigned flags);

enum lm_sense lm_medium_flush(const struct lm_task *task);

/* The piece of range that starts done bytes in. */
static inline struct lm_range lm_range_piece(struct lm_range range, uint64_t done)
{
	return (struct lm_range){ range.offset + done, MIN(range.length - done, LM_PIECE_MAX) };
}

/* Memory for the longest piece of range, to g_free(). */
static inline uint8_t *lm_piece_alloc(struct lm_range range)
{
	return lm_alloc_aligned(CLAMP(range.length, LM_SECTOR, LM_PIECE_MAX));
}

/* The FUA bit of a CDB that has one, as lm_req_flags. */
static inline unsigned lm_cdb_fua(const uint8_t *cdb)
{
	return lm_cdb_length(cdb[0]) > 6 && cdb[1] & 0x08 ? LM_REQ_FUA : 0;
}
