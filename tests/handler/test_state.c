/* Unit attentions, and the states in which a unit is not ready. */
#include "rig.h"

#define SIZE (16 * LM_MIB)
#define INQUIRY CDB(0x12, 0, 0, BE16(36))
#define REQUEST_SENSE CDB(0x03, 0, 0, 0, 18)
#define WRITE rig_cdb(0x2a, 0, 0, 1)

static void test_new_size_is_announced_once(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_good(rig_run(rig, TEST_UNIT_READY));
	rig->dev.size = SIZE / 2;
	assert_good(rig_receive(rig, INQUIRY, 36));
	assert_outcome(rig_send_filled(rig, WRITE, 1, 512), 0x062a09);
	lm_assert_filled(rig->disk, 0, 512, 0);
	assert_good(rig_receive(rig, CDB(0x25), 8));
	assert_bytes(rig->reply, BE32(SIZE / 2 / 512 - 1));

	rig->dev.size = SIZE;
	assert_good(rig_receive(rig, REQUEST_SENSE, 18));
	assert_outcome(rig_outcome(LM_SCSI_CHECK_CONDITION, rig->reply), 0x062a09);
	assert_good(rig_run(rig, TEST_UNIT_READY));
}

static void test_resize_while_the_daemon_was_down_is_announced(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	rig_restart(rig, &rig->dev);
	assert_good(rig_run(rig, TEST_UNIT_READY));
	rig_restart(rig, NULL);
	assert_outcome(rig_run(rig, TEST_UNIT_READY), 0x020401);
	rig->dev.size = SIZE / 2;
	rig_restart(rig, &rig->dev);
	assert_outcome(rig_run(rig, TEST_UNIT_READY), 0x062a09);
}

static void test_each_threshold_crossing_is_announced_once(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	for (int crossing = 0; crossing < 2; crossing++) {
		rig->space.low_space_count++;
		assert_outcome(rig_send_filled(rig, WRITE, 1, 512), 0x063807);
		assert_good(rig_send_filled(rig, WRITE, 1, 512));
	}
	rig_restart(rig, &rig->dev);
	assert_good(rig_run(rig, TEST_UNIT_READY));
}

static void test_unavailable_unit_says_what_it_knows(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	rig_restart(rig, NULL);
	assert_good(rig_receive(rig, INQUIRY, 36));
	assert_good(rig_receive(rig, CDB(0x12, 1, 0x83, BE16(64)), 64));
	assert_outcome(rig_receive(rig, CDB(0x12, 1, 0xb0, BE16(64)), 64), 0x020401);
	assert_outcome(rig_receive(rig, CDB(0x25), 8), 0x020401);
	assert_outcome(rig_send_filled(rig, WRITE, 1, 512), 0x020401);
	assert_good(rig_receive(rig, REQUEST_SENSE, 18));
	assert_outcome(rig_outcome(LM_SCSI_CHECK_CONDITION, rig->reply), 0x020401);

	rig->config.serial[0] = '\0';
	rig_restart(rig, NULL);
	assert_outcome(rig_receive(rig, CDB(0x12, 1, 0x83, BE16(64)), 64), 0x020401);
}

static void test_stopped_unit_waits_for_a_start(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	assert_outcome(rig_run(rig, CDB(0x1b, 0, 0, 0, 0x02)), 0x052400); /* eject */
	assert_good(rig_run(rig, CDB(0x1b)));
	assert_outcome(rig_run(rig, TEST_UNIT_READY), 0x020402);
	assert_outcome(rig_send_filled(rig, WRITE, 1, 512), 0x020402);
	assert_good(rig_receive(rig, CDB(0x25), 8));
	assert_good(rig_run(rig, CDB(0x1b, 0, 0, 0, 0x01)));
	assert_good(rig_send_filled(rig, WRITE, 1, 512));
}

static int stop_in_vain(void *arg)
{
	assert_outcome(rig_run(*(struct rig **)arg, CDB(0x1b)), RIG_BUSY);
	return 0;
}

static void test_stop_takes_no_write_behind_its_flush(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);
	struct lm_group stopper;

	lm_group_init(&stopper, 0);
	lm_ram_disk_stall(rig->disk, LM_OP_BIT(LM_FLUSH));
	lm_group_spawn(&stopper, stop_in_vain, &rig, sizeof(struct rig *));
	lm_co_sleep(LM_MILLISECOND);
	assert_outcome(rig_send_filled(rig, WRITE, 1, 512), 0x020402);
	lm_assert_ok(lm_group_wait(&stopper));
	assert_good(rig_send_filled(rig, WRITE, 1, 512));
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/state/new_size_is_announced_once", test_new_size_is_announced_once);
	lm_test_add("/state/resize_while_the_daemon_was_down_is_announced",
		    test_resize_while_the_daemon_was_down_is_announced);
	lm_test_add("/state/each_threshold_crossing_is_announced_once",
		    test_each_threshold_crossing_is_announced_once);
	lm_test_add("/state/unavailable_unit_says_what_it_knows",
		    test_unavailable_unit_says_what_it_knows);
	lm_test_add("/state/stopped_unit_waits_for_a_start", test_stopped_unit_waits_for_a_start);
	lm_test_add("/state/stop_takes_no_write_behind_its_flush",
		    test_stop_takes_no_write_behind_its_flush);
	return g_test_run();
}
