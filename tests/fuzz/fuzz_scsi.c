/* Any commands, on a unit in any state, end with a status and touch only their own buffers. */
#include "../handler/rig.h"
#include "script.h"
#include "support/sim_driver.h"

#define STEPS_MAX 16

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

struct input {
	const uint8_t *next;
	size_t left;
};

static void take(struct input *input, void *out, size_t length)
{
	length = MIN(length, input->left);
	memcpy(out, input->next, length);
	input->next += length;
	input->left -= length;
}

static struct rig *set_up(uint8_t setup)
{
	struct rig *rig = rig_new(setup & SETUP_HUGE_DISK ? 3 * LM_TIB : 2 * LM_MIB,
				  setup & SETUP_LARGE_BLOCKS ? 4096 : 512);

	lm_test_fill(rig->disk, 64 * LM_KIB, 8 * LM_KIB, 1);
	if (setup & SETUP_NOT_THIN)
		rig->dev.limits.unmap_unit = 0;
	if (setup & SETUP_NO_SPACE_FIGURES)
		rig->space.total_bytes = 0;
	rig->dev.read_only = setup & SETUP_READ_ONLY;
	/* Long transfers take no other path than these, and would slow the search down. */
	rig->config.max_transfer = 2 * LM_MIB;
	rig_restart(rig, setup & SETUP_UNAVAILABLE ? NULL : &rig->dev);
	return rig;
}

static void cause(struct rig *rig, uint8_t event)
{
	if (event == EVENT_SHRINK)
		rig->dev.size = lm_round_down(rig->dev.size / 16, LM_SECTOR);
	else if (event == EVENT_LOW_SPACE)
		rig->space.low_space_count++;
	else if (event == EVENT_NO_SPACE)
		lm_ram_disk_fail(rig->disk, LM_MODIFYING_OPS, 1, 1, -ENOSPC);
	else if (event == EVENT_DISK_ERROR)
		lm_ram_disk_fail(rig->disk, LM_ANY_OP, 2, 1, -EIO);
	else if (event == EVENT_STALL)
		lm_ram_disk_stall(rig->disk, LM_OP_BIT(LM_READ) | LM_MODIFYING_OPS);
	else if (event == EVENT_RESTART)
		rig_restart(rig, &rig->dev);
}

static void run_step(struct rig *rig, struct input *input)
{
	struct script_step step = { 0 };
	struct cdb cdb;

	take(input, &step, sizeof(step));
	memcpy(cdb.bytes, step.cdb, sizeof(cdb.bytes));

	size_t length = lm_get_be16(step.buffer_length);
	g_autofree uint8_t *data = memset(g_malloc(length + 1), RIG_STALE, length);
	lm_time_t start = lm_now();

	take(input, data, MIN(length, lm_get_be16(step.data_length)));
	cause(rig, step.event);

	int outcome = rig_send(rig, cdb, data, length);
	size_t replied = rig->cmd.data_in_length;

	g_assert_cmpuint(lm_now() - start, <=, RIG_PATIENCE + LM_SECOND);
	g_assert_cmpuint(replied, <=, outcome == RIG_GOOD ? length : 0);
	if (rig->cmd.status == LM_SCSI_CHECK_CONDITION)
		g_assert_cmphex(outcome >> 16, !=, 0);
	if (replied != 0)
		g_assert_true(lm_is_zero(rig->reply + replied, length - replied));
	lm_ram_disk_unstall(rig->disk);
}

static int run_script(void *arg)
{
	struct input *input = arg;
	uint8_t setup = 0;

	take(input, &setup, sizeof(setup));

	g_autoptr(rig_t) rig = set_up(setup);
	for (unsigned i = 0; i < STEPS_MAX && input->left != 0; i++)
		run_step(rig, input);
	if (setup & SETUP_READ_ONLY)
		g_assert_cmpuint(lm_ram_disk_counters(rig->disk)->bytes[LM_WRITE] +
					 lm_ram_disk_counters(rig->disk)->bytes[LM_ZERO],
				 ==, 8 * LM_KIB);
	return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct lm_loop *loop = lm_loop_new(lm_sim_driver_new());

	lm_loop_run(loop, run_script, &(struct input){ data, size });
	lm_loop_free(loop);
	return 0;
}
