/* The commands that read blocks for themselves: to verify them, or to decide what to write. */
#include "handler/scsi/commands.h"
#include "handler/scsi/geometry.h"
#include "handler/scsi/medium.h"

/* The BYTCHK field. */
enum check {
	CHECK_READABLE = 0,
	CHECK_BYTES = 1,
	CHECK_EACH_BLOCK = 3
};

static enum check cdb_check(const uint8_t *cdb)
{
	return (cdb[1] >> 1) & 0x03;
}

/* The information field of a miscompare is the offset of the first difference in the data sent. */
static enum lm_sense compare(struct lm_task *task, const uint8_t *found, const uint8_t *expected,
			     size_t length, size_t offset_in_data)
{
	size_t same = 0;

	if (memcmp(found, expected, length) == 0)
		return LM_SENSE_NONE;
	while (found[same] == expected[same])
		same++;
	task->detail.has_information = true;
	task->detail.information = offset_in_data + same;
	return LM_SENSE_MISCOMPARE;
}

static enum lm_sense verify_range(struct lm_task *task, struct lm_range range, enum check check)
{
	g_autofree uint8_t *found = lm_piece_alloc(range);
	g_autofree uint8_t *expected = lm_piece_alloc(range);
	enum lm_sense sense = LM_SENSE_NONE;

	for (uint64_t done = 0; done < range.length && !sense; done += LM_PIECE_MAX) {
		struct lm_range piece = lm_range_piece(range, done);
		size_t step = check == CHECK_BYTES ? piece.length : task->unit->config.block_size;
		size_t source = check == CHECK_BYTES ? done : 0;

		sense = lm_medium_read(task, piece, found);
		if (check == CHECK_READABLE)
			continue;
		lm_buf_copy_out(lm_buf_at(task->cmd->buf, source), expected, step);
		for (size_t at = 0; at < piece.length && !sense; at += step)
			sense = compare(task, found + at, expected, step, source);
	}
	return sense;
}

/* Runs body with range held. An empty range is no error, and nothing to do. */
static enum lm_sense with_hold(struct lm_task *task, struct lm_range range, enum lm_hold_kind kind,
			       enum lm_sense (*body)(struct lm_task *task, struct lm_range range))
{
	struct lm_range_hold hold;

	if (range.length == 0)
		return LM_SENSE_NONE;

	enum lm_sense sense = lm_medium_hold(task, range, kind, &hold);
	if (sense)
		return sense;
	sense = body(task, range);
	lm_medium_release(task, &hold);
	return sense;
}

static enum lm_sense verify(struct lm_task *task, struct lm_range range)
{
	/* What is verified is the medium, not a cache in front of it. */
	enum lm_sense sense = lm_medium_flush(task);

	return sense ? sense : verify_range(task, range, cdb_check(task->cdb));
}

enum lm_sense lm_scsi_verify(struct lm_task *task)
{
	const struct lm_scsi_config *config = &task->unit->config;
	enum check check = cdb_check(task->cdb);
	struct lm_range range;

	if (check != CHECK_READABLE && check != CHECK_BYTES && check != CHECK_EACH_BLOCK)
		return lm_task_bad_cdb(task, 1);

	enum lm_sense sense = lm_task_cdb_range(task, config->max_transfer, &range);
	if (!sense && check != CHECK_READABLE && range.length != 0)
		sense = lm_task_expect_data(task, check == CHECK_BYTES ? range.length
								       : config->block_size);
	return sense ? sense : with_hold(task, range, LM_HOLD_SHARED, verify);
}

/* Runs a command that carries `copies` times the length of its range, with the range to itself. */
static enum lm_sense run_atomically(struct lm_task *task, uint64_t max_length, unsigned copies,
				    enum lm_sense (*body)(struct lm_task *, struct lm_range))
{
	struct lm_range range;
	enum lm_sense sense = lm_task_cdb_range(task, max_length, &range);

	if (!sense)
		sense = lm_task_expect_data(task, copies * range.length);
	return sense ? sense : with_hold(task, range, LM_HOLD_ALONE, body);
}

static enum lm_sense write_and_verify(struct lm_task *task, struct lm_range range)
{
	enum lm_sense sense = lm_medium_submit(task, LM_WRITE, range, task->cmd->buf, LM_REQ_FUA);

	return sense ? sense : verify_range(task, range, cdb_check(task->cdb));
}

enum lm_sense lm_scsi_write_and_verify(struct lm_task *task)
{
	return run_atomically(task, task->unit->config.max_transfer, 1, write_and_verify);
}

static enum lm_sense compare_and_write(struct lm_task *task, struct lm_range range)
{
	enum lm_sense sense = verify_range(task, range, CHECK_BYTES);

	if (sense)
		return sense;
	return lm_medium_submit(task, LM_WRITE, range, lm_buf_at(task->cmd->buf, range.length),
				lm_cdb_fua(task->cdb));
}

enum lm_sense lm_scsi_compare_and_write(struct lm_task *task)
{
	uint64_t max_blocks = lm_unit_geometry(task->unit).max_compare_and_write;

	return run_atomically(task, max_blocks * task->unit->config.block_size, 2,
			      compare_and_write);
}

static enum lm_sense orwrite(struct lm_task *task, struct lm_range range)
{
	g_autofree uint8_t *blocks = lm_piece_alloc(range);
	g_autofree uint8_t *bits = lm_piece_alloc(range);
	enum lm_sense sense = LM_SENSE_NONE;

	for (uint64_t done = 0; done < range.length && !sense; done += LM_PIECE_MAX) {
		struct lm_range piece = lm_range_piece(range, done);

		sense = lm_medium_read(task, piece, blocks);
		if (sense)
			break;
		lm_buf_copy_out(lm_buf_at(task->cmd->buf, done), bits, piece.length);
		for (size_t i = 0; i < piece.length; i++)
			blocks[i] |= bits[i];
		sense = lm_medium_write(task, piece, blocks, lm_cdb_fua(task->cdb));
	}
	return sense;
}

enum lm_sense lm_scsi_orwrite(struct lm_task *task)
{
	return run_atomically(task, task->unit->config.max_transfer, 1, orwrite);
}
