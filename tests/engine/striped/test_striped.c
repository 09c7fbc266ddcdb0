#include "../rig.h"

/* 3 stripes of 64 chunks of 12 KiB. */
#define TABLE "0 4608 striped 3 24 a 0 b 8 c 2048"
#define CHUNK (12 * LM_KIB)
#define SIZE (4608 * LM_SECTOR)

static const char *const names[] = { "a", "b", "c" };
static const uint64_t offsets[] = { 0, 4 * LM_KIB, LM_MIB };

static struct lm_rig *new_rig(void)
{
	struct lm_rig *rig = lm_rig_new(1);

	for (size_t i = 0; i < G_N_ELEMENTS(names); i++)
		lm_rig_add_disk(rig, names[i], 2 * LM_MIB);
	lm_rig_load(rig, "s", 0, TABLE);
	return rig;
}

static void test_chunks_are_dealt_in_turn(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();
	g_autofree uint8_t *data = g_malloc(SIZE), *back = g_malloc(SIZE);

	for (size_t i = 0; i < SIZE; i++)
		data[i] = i / CHUNK + 1;
	lm_assert_ok(lm_dev_write(lm_rig_dev(rig, "s"), 512, data + 512, SIZE - 512, 0));
	for (uint64_t chunk = 1; chunk < SIZE / CHUNK; chunk++)
		lm_assert_filled(lm_rig_dev(rig, names[chunk % 3]),
				 offsets[chunk % 3] + chunk / 3 * CHUNK, CHUNK, chunk + 1);
	lm_assert_ok(lm_dev_read(lm_rig_dev(rig, "s"), 512, back, SIZE - 512));
	g_assert_cmpmem(back, SIZE - 512, data + 512, SIZE - 512);
	g_assert_cmpstr(lm_rig_table(rig, "s"), ==, TABLE);
}

static void test_zeros_and_holes_cover_exactly_their_range(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();
	struct lm_dev *dev = lm_rig_dev(rig, "s");
	uint64_t *zeros = &lm_ram_disk_counters(lm_rig_dev(rig, "a"))->ops[LM_ZERO];
	struct lm_extent extent;

	for (uint64_t start = 4096; start < 4 * CHUNK; start += 4096) {
		for (uint64_t length = 4096; length < 8 * CHUNK; length += 8192) {
			uint64_t end = start + length;

			lm_test_fill(dev, 0, 13 * CHUNK, 1);
			*zeros = 0;
			lm_assert_ok(lm_dev_zero(dev, start, length, LM_REQ_UNMAP));
			g_assert_cmpuint(*zeros, <=, 1);
			lm_assert_filled(dev, 0, start, 1);
			lm_assert_filled(dev, start, length, 0);
			lm_assert_filled(dev, end, 13 * CHUNK - end, 1);
			lm_assert_ok(lm_dev_extent(dev, 0, SIZE, &extent));
			g_assert_true(!extent.is_hole && extent.length == start);
			lm_assert_ok(lm_dev_extent(dev, start, SIZE - start, &extent));
			g_assert_true(extent.is_hole && extent.length == length);
		}
	}
}

static void test_failed_stripe_shows_and_stays_in_use(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();

	lm_ram_disk_fail(lm_rig_dev(rig, "b"), LM_OP_BIT(LM_FLUSH), 1, 1, -EIO);
	g_assert_cmpint(lm_dev_flush(lm_rig_dev(rig, "s")), ==, -EIO);
	g_assert_cmpstr(lm_rig_status(rig, "s"), ==, "0 4608 striped 3 a b c 1 ADA");
	g_assert_cmpuint(lm_rig_count_events(rig, LM_EVENT_DEVICE_FAILED), ==, 1);
	lm_test_fill(lm_rig_dev(rig, "s"), 0, SIZE, 1);
}

static void test_limits_describe_whole_rows(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();

	g_assert_cmpuint(lm_rig_dev(rig, "s")->limits.optimal_io, ==, 3 * CHUNK);
	lm_rig_dev(rig, "a")->limits.unmap_unit = 64 * LM_KIB;
	g_assert_cmpuint(lm_rig_load(rig, "s", 0, "0 2048 striped 2 8 a 0 b 0")->limits.unmap_unit,
			 ==, 128 * LM_KIB);
}

static void test_bad_tables_are_refused_with_the_reason(void)
{
	g_autoptr(lm_rig_t) rig = new_rig();

	lm_rig_assert_refused(rig, 0, "0 100 striped 2 8 a 0 b 0", "multiple of 16 sectors");
	lm_rig_assert_refused(rig, 0, "0 16 striped 0 8", "the stripe count");
	lm_rig_assert_refused(rig, 0, "0 16 striped 2 0 a 0 b 0", "the chunk size");
	lm_rig_assert_refused(rig, 0, "0 16 striped 2 8 a 0 b", "offset on stripe 2 is missing");
	lm_rig_assert_refused(rig, 0, "0 8192 striped 2 8 a 0 b 1", "b is too small");
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/striped/chunks-are-dealt-in-turn", test_chunks_are_dealt_in_turn);
	lm_test_add("/striped/zeros-and-holes-cover-exactly-their-range",
		    test_zeros_and_holes_cover_exactly_their_range);
	lm_test_add("/striped/failed-stripe-shows-and-stays-in-use",
		    test_failed_stripe_shows_and_stays_in_use);
	lm_test_add("/striped/limits-describe-whole-rows", test_limits_describe_whole_rows);
	lm_test_add("/striped/bad-tables-are-refused-with-the-reason",
		    test_bad_tables_are_refused_with_the_reason);
	return g_test_run();
}
