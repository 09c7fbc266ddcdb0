#include "rig.h"
#include "sim_ring.h"

#define DEPTH 32
#define READ rig_cdb(0x28, 0, 0, 1)
#define WRITE rig_cdb(0x2a, 0, 0, 1)

typedef struct bench {
	struct rig *rig;
	struct sim_ring *kernel;
	struct lm_ring *ring;
} bench_t;

static void start(struct bench *bench, struct lm_dev *dev)
{
	lm_assert_ok(
		lm_ring_start(&bench->kernel->link, dev, &bench->rig->config, &bench->ring, NULL));
}

static void stop(struct bench *bench)
{
	lm_ring_stop(g_steal_pointer(&bench->ring));
}

static struct bench *bench_new(uint32_t ring_size, unsigned id_count)
{
	struct bench *bench = g_new0(struct bench, 1);

	bench->rig = rig_new(16 * LM_MIB, 512);
	bench->kernel = sim_ring_new(ring_size, id_count, SIM_RING_SLOT);
	start(bench, &bench->rig->dev);
	return bench;
}

static void bench_free(struct bench *bench)
{
	if (bench->ring)
		stop(bench);
	sim_ring_free(bench->kernel);
	rig_free(bench->rig);
	g_free(bench);
}
G_DEFINE_AUTOPTR_CLEANUP_FUNC(bench_t, bench_free)

static struct lm_entry_request *submit(struct bench *bench, uint16_t id, struct cdb cdb,
				       size_t length)
{
	sim_ring_wake_handler(bench->kernel);
	return sim_ring_add_command(bench->kernel, id, cdb.bytes, length);
}

static int outcome(struct bench *bench, uint16_t id)
{
	const struct sim_answer *answer = sim_ring_await(bench->kernel, id);

	return rig_outcome(answer->status, answer->sense);
}

static void wait_for_requests(struct bench *bench, uint64_t count)
{
	while (lm_ram_disk_counters(bench->rig->disk)->total < count)
		lm_co_sleep(LM_MILLISECOND);
}

static void write_then_read_back(struct bench *bench, unsigned round)
{
	uint8_t data[SIM_RING_SLOT], found[SIM_RING_SLOT];
	uint64_t blocks = sizeof(data) / 512;
	struct iovec iov[2];

	for (size_t i = 0; i < sizeof(data); i++)
		data[i] = i / 512 + round;
	for (uint16_t id = 0; id < DEPTH; id++) {
		data[0] = id;
		lm_buf_copy_in(sim_ring_buffer(bench->kernel, id, sizeof(data), iov), data,
			       sizeof(data));
		submit(bench, id, rig_cdb(id % 3 ? 0x8a : 0x0a, 0, id * blocks, blocks),
		       sizeof(data));
	}
	for (uint16_t id = 0; id < DEPTH; id++)
		assert_good(outcome(bench, id));

	for (uint16_t id = 0; id < DEPTH; id++)
		submit(bench, id, rig_cdb(0x28, 0, (id ^ 1) * blocks, blocks), sizeof(data));
	for (uint16_t id = 0; id < DEPTH; id++) {
		assert_good(outcome(bench, id));
		data[0] = id ^ 1;
		lm_buf_copy_out(sim_ring_buffer(bench->kernel, id, sizeof(found), iov), found,
				sizeof(found));
		g_assert_cmpmem(found, sizeof(found), data, sizeof(data));
	}
}

static void test_data_arrives_intact_as_the_ring_wraps(void)
{
	g_autoptr(bench_t) bench = bench_new(5000, DEPTH);

	for (unsigned round = 0; round < 20; round++)
		write_then_read_back(bench, round);
	g_assert_cmpuint(lm_ram_disk_counters(bench->rig->disk)->most_in_flight, ==, DEPTH);
}

static void test_held_command_delays_no_other(void)
{
	g_autoptr(bench_t) bench = bench_new(4096, 2);

	lm_ram_disk_stall(bench->rig->disk, LM_MODIFYING_OPS);
	submit(bench, 0, WRITE, 512);
	submit(bench, 1, READ, 512);
	assert_good(outcome(bench, 1));
	g_assert_false(bench->kernel->answers[0].has_arrived);
	lm_ram_disk_unstall(bench->rig->disk);
	assert_good(outcome(bench, 0));
}

static void test_deadline_follows_the_patience_of_the_link(void)
{
	g_autoptr(bench_t) bench = bench_new(4096, 1);
	lm_time_t start = lm_now();

	bench->kernel->link.patience = 3 * LM_SECOND;
	lm_ram_disk_stall(bench->rig->disk, LM_MODIFYING_OPS);
	submit(bench, 0, WRITE, 512);
	assert_outcome(outcome(bench, 0), RIG_BUSY);
	g_assert_cmpuint((lm_now() - start) / LM_SECOND, ==, 3);
}

static void test_answers_that_are_ready_together_share_a_wake_up(void)
{
	g_autoptr(bench_t) bench = bench_new(8192, DEPTH);

	for (uint16_t id = 0; id < DEPTH; id++)
		submit(bench, id, TEST_UNIT_READY, 0);
	sim_ring_collect(bench->kernel);
	g_assert_cmpuint(bench->kernel->answer_count, ==, DEPTH);
	g_assert_cmpuint(bench->kernel->wake_ups, ==, 1);
}

static void test_short_reply_carries_its_length(void)
{
	g_autoptr(bench_t) bench = bench_new(4096, 2);

	submit(bench, 0, CDB(0x12, 0, 0, BE16(255)), 255);
	submit(bench, 1, CDB(0xc0), 0);
	g_assert_cmpuint(sim_ring_await(bench->kernel, 0)->read_length, ==, 96);
	assert_outcome(outcome(bench, 1), 0x052000);
}

static void test_ring_empties_past_entries_that_are_no_commands(void)
{
	g_autoptr(bench_t) bench = bench_new(4096, 1);
	struct sim_ring *kernel = bench->kernel;

	submit(bench, 0, READ, 512);
	sim_ring_add_entry(kernel, LM_ENTRY_TASK_MANAGEMENT, 40);
	assert_good(outcome(bench, 0));
	g_assert_cmpuint(kernel->collected, ==, kernel->header->head);

	struct lm_entry_header *unknown = sim_ring_add_entry(kernel, 5, 16);
	sim_ring_wake_handler(kernel);
	sim_ring_collect(kernel);
	g_assert_cmpuint(kernel->collected, ==, kernel->header->head);
	g_assert_cmpuint(unknown->flags, ==, LM_ENTRY_UNKNOWN_TYPE);
}

static void test_command_that_points_astray_is_refused(void)
{
	g_autoptr(bench_t) bench = bench_new(4096, 6);
	size_t end = bench->kernel->link.map_length;

	submit(bench, 0, READ, 512)->cdb_offset = end;
	submit(bench, 1, READ, 512)->cdb_offset = 0;
	submit(bench, 2, READ, 512)->span_count = UINT32_MAX;
	submit(bench, 3, READ, 512)->spans[0].offset = end - 511;
	submit(bench, 4, READ, 512)->spans[0].offset = 0;
	submit(bench, 5, READ, 512)->spans[0].length = UINT64_MAX;
	for (uint16_t id = 0; id < 6; id++)
		assert_outcome(outcome(bench, id), 0x044400);
	g_assert_cmpuint(lm_ram_disk_counters(bench->rig->disk)->total, ==, 0);
}

static void test_corrupt_ring_is_reported_and_not_followed(void)
{
	static const uint32_t words[] = { 0, LM_ENTRY_COMMAND | 8, LM_ENTRY_COMMAND | 4096 };

	for (size_t i = 0; i < G_N_ELEMENTS(words); i++) {
		g_autoptr(bench_t) bench = bench_new(4096, 2);

		g_test_expect_message(NULL, G_LOG_LEVEL_WARNING, "*ring is corrupt*");
		submit(bench, 0, READ, 512);
		submit(bench, 1, READ, 512)->header.length_and_type = words[i];
		assert_good(outcome(bench, 0));
		stop(bench);
		g_test_assert_expected_messages();
		g_assert_cmpuint(lm_ram_disk_counters(bench->rig->disk)->total, ==, 1);
	}
}

static void test_unknown_mailbox_is_refused(void)
{
	g_autoptr(sim_ring_t) kernel = sim_ring_new(4096, 1, SIM_RING_SLOT);
	struct lm_mailbox mailbox;

	kernel->header->ring_size = kernel->link.map_length;
	g_assert_cmpint(lm_mailbox_open(&mailbox, kernel->link.map, kernel->link.map_length, NULL),
			==, -EPROTO);
	kernel->header->ring_size = 4096;
	kernel->header->version++;
	g_assert_cmpint(lm_mailbox_open(&mailbox, kernel->link.map, kernel->link.map_length, NULL),
			==, -EPROTO);
}

static void test_command_from_before_a_reset_is_not_answered(void)
{
	g_autoptr(bench_t) bench = bench_new(4096, 2);

	submit(bench, 0, READ, 512);
	assert_good(outcome(bench, 0));
	lm_ram_disk_stall(bench->rig->disk, LM_MODIFYING_OPS);
	submit(bench, 0, WRITE, 512);
	wait_for_requests(bench, 2);

	sim_ring_reset(bench->kernel);
	submit(bench, 1, WRITE, 512);
	wait_for_requests(bench, 3);
	lm_ram_disk_unstall(bench->rig->disk);
	assert_good(outcome(bench, 1));
	stop(bench);
	g_assert_false(bench->kernel->answers[0].has_arrived);
}

/* There a reset leaves the tail where it was. The next command may come before or after the end. */
static void test_reset_is_noticed_with_the_tail_at_the_start(void)
{
	for (int ends_first = 0; ends_first < 2; ends_first++) {
		g_autoptr(bench_t) bench = bench_new(4096, 2);

		lm_ram_disk_stall(bench->rig->disk, LM_MODIFYING_OPS);
		submit(bench, 0, WRITE, 512);
		wait_for_requests(bench, 1);

		sim_ring_reset(bench->kernel);
		lm_ram_disk_unstall(bench->rig->disk);
		if (ends_first)
			lm_co_sleep(LM_MILLISECOND);
		submit(bench, 1, READ, 512);
		lm_co_sleep(LM_MILLISECOND);
		sim_ring_collect(bench->kernel);
		g_assert_false(bench->kernel->answers[0].has_arrived);
		g_assert_cmpuint(lm_ram_disk_counters(bench->rig->disk)->ops[LM_READ], ==, 1);
		assert_good(outcome(bench, 1));
	}
}

static void test_flood_is_turned_away_rather_than_left_to_age(void)
{
	g_autoptr(bench_t) bench = bench_new(256 * LM_KIB, LM_RING_COMMANDS_MAX + 1);

	lm_ram_disk_stall(bench->rig->disk, LM_ANY_OP);
	for (uint16_t id = 0; id <= LM_RING_COMMANDS_MAX; id++)
		submit(bench, id, READ, 512);
	g_assert_cmphex(sim_ring_await(bench->kernel, LM_RING_COMMANDS_MAX)->status, ==,
			LM_SCSI_TASK_SET_FULL);
	lm_ram_disk_unstall(bench->rig->disk);
	for (uint16_t id = 0; id < LM_RING_COMMANDS_MAX; id++)
		assert_good(outcome(bench, id));
}

static void test_stop_drains_and_the_next_ring_carries_on(void)
{
	g_autoptr(bench_t) bench = bench_new(4096, 2);

	lm_ram_disk_stall(bench->rig->disk, LM_MODIFYING_OPS);
	submit(bench, 0, WRITE, 512);
	wait_for_requests(bench, 1);
	stop(bench);
	g_assert_cmpuint(lm_ram_disk_counters(bench->rig->disk)->in_flight, ==, 0);
	assert_outcome(outcome(bench, 0), RIG_BUSY);

	/* No wake-up: the last ring may have swallowed it. */
	sim_ring_add_command(bench->kernel, 1, READ.bytes, 512);
	start(bench, NULL);
	assert_outcome(outcome(bench, 1), 0x020401);
}

static void test_longest_transfer_fits_the_data_area(void)
{
	g_autoptr(bench_t) bench = bench_new(4096 - 128, 8);
	struct iovec iov[2];

	submit(bench, 0, CDB(0x12, 1, 0xb0, BE16(64)), 64);
	assert_good(outcome(bench, 0));
	sim_ring_buffer(bench->kernel, 0, 64, iov);
	assert_bytes((uint8_t *)iov[0].iov_base + 8, BE32(2 * SIM_RING_SLOT / 512));
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/ring/data_arrives_intact_as_the_ring_wraps",
		    test_data_arrives_intact_as_the_ring_wraps);
	lm_test_add("/ring/held_command_delays_no_other", test_held_command_delays_no_other);
	lm_test_add("/ring/deadline_follows_the_patience_of_the_link",
		    test_deadline_follows_the_patience_of_the_link);
	lm_test_add("/ring/answers_that_are_ready_together_share_a_wake_up",
		    test_answers_that_are_ready_together_share_a_wake_up);
	lm_test_add("/ring/short_reply_carries_its_length", test_short_reply_carries_its_length);
	lm_test_add("/ring/ring_empties_past_entries_that_are_no_commands",
		    test_ring_empties_past_entries_that_are_no_commands);
	lm_test_add("/ring/command_that_points_astray_is_refused",
		    test_command_that_points_astray_is_refused);
	lm_test_add("/ring/corrupt_ring_is_reported_and_not_followed",
		    test_corrupt_ring_is_reported_and_not_followed);
	lm_test_add("/ring/unknown_mailbox_is_refused", test_unknown_mailbox_is_refused);
	lm_test_add("/ring/command_from_before_a_reset_is_not_answered",
		    test_command_from_before_a_reset_is_not_answered);
	lm_test_add("/ring/reset_is_noticed_with_the_tail_at_the_start",
		    test_reset_is_noticed_with_the_tail_at_the_start);
	lm_test_add("/ring/flood_is_turned_away_rather_than_left_to_age",
		    test_flood_is_turned_away_rather_than_left_to_age);
	lm_test_add("/ring/stop_drains_and_the_next_ring_carries_on",
		    test_stop_drains_and_the_next_ring_carries_on);
	lm_test_add("/ring/longest_transfer_fits_the_data_area",
		    test_longest_transfer_fits_the_data_area);
	return g_test_run();
}
