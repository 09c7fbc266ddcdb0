#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "engine/copy.h"
#include "support/co_test.h"
#include "support/ram_disk.h"

#define PAGE UINT64_C(4096)
#define SIZE (6 * LM_MIB)

static struct lm_copy between(struct lm_dev *source, struct lm_dev *dest)
{
	return (struct lm_copy){ .source.dev = source, .dest.dev = dest };
}

static void assert_same(struct lm_dev *a, struct lm_dev *b, size_t length)
{
	g_autofree char *first = g_malloc(length);
	g_autofree char *second = g_malloc(length);

	lm_ram_disk_peek(a, 0, first, length);
	lm_ram_disk_peek(b, 0, second, length);
	g_assert_cmpmem(first, length, second, length);
}

/* Data, written zeros and holes, at odd sectors. */
static struct lm_dev *patchy_disk(uint64_t size)
{
	struct lm_dev *disk = lm_ram_disk_new(size, g_test_rand_int());

	for (unsigned i = 0; i < 30; i++) {
		uint64_t length = (uint64_t)g_test_rand_int_range(1, 400) * LM_SECTOR;
		uint64_t sector = (uint64_t)g_test_rand_int_range(0, (int)((size - length) / 512));

		lm_test_fill(disk, sector * LM_SECTOR, length, i % 3 ? i : 0);
	}
	return disk;
}

static void test_old_content_is_replaced_durably(void)
{
	const uint32_t units[] = { 0, 4096, 192 * LM_KIB, 2 * LM_MIB };

	for (size_t i = 0; i < G_N_ELEMENTS(units); i++) {
		g_autoptr(lm_dev_t) source = patchy_disk(SIZE - LM_SECTOR);
		g_autoptr(lm_dev_t) dest = patchy_disk(SIZE);
		struct lm_copy copy = between(source, dest);

		dest->limits.unmap_unit = units[i];
		lm_test_fill(dest, source->size, LM_SECTOR, 9);
		lm_assert_ok(lm_copy(&copy, NULL));
		assert_same(source, dest, source->size);
		lm_assert_filled(dest, source->size, LM_SECTOR, 9);
		g_assert_false(lm_ram_disk_is_dirty(dest));
		g_assert_cmpuint(copy.progress.done_bytes, ==, source->size);
		g_assert_cmpuint(lm_ram_disk_counters(dest)->most_in_flight, >, 1);
	}
}

static void test_holes_and_zeros_cost_no_writes(void)
{
	g_autoptr(lm_dev_t) source = lm_ram_disk_new(64 * LM_TIB, 1);
	g_autoptr(lm_dev_t) dest = lm_ram_disk_new(0, 2);
	struct lm_copy copy = between(source, dest);

	lm_test_fill(source, LM_TIB, LM_MIB, 0);
	lm_test_fill(source, LM_TIB + PAGE, PAGE, 1);
	copy.may_grow = true;
	lm_assert_ok(lm_copy(&copy, NULL));
	g_assert_cmpuint(lm_ram_disk_counters(source)->bytes[LM_READ], ==, LM_MIB);
	g_assert_cmpuint(lm_ram_disk_counters(dest)->bytes[LM_WRITE], ==, PAGE);
	g_assert_cmpuint(lm_ram_disk_counters(dest)->ops[LM_ZERO], ==, 0);
	g_assert_cmpuint(copy.progress.written_bytes, ==, PAGE);
	lm_assert_filled(dest, LM_TIB + PAGE, PAGE, 1);
}

static void test_only_listed_ranges_are_copied(void)
{
	g_autoptr(lm_dev_t) source = lm_ram_disk_new(SIZE, 1);
	g_autoptr(lm_dev_t) dest = lm_ram_disk_new(SIZE, 2);
	const struct lm_copy_range ranges[] = { { 512, 512 },
						{ SIZE - 512, LM_MIB },
						{ LM_TIB, 512 } };
	struct lm_copy copy = between(source, dest);

	lm_test_fill(source, 0, PAGE, 1);
	lm_test_fill(dest, 0, SIZE, 2);
	copy.has_ranges = true;
	lm_assert_ok(lm_copy(&copy, NULL));
	lm_assert_filled(dest, 0, SIZE, 2);

	copy.ranges = ranges;
	copy.range_count = G_N_ELEMENTS(ranges);
	lm_assert_ok(lm_copy(&copy, NULL));
	lm_assert_filled(dest, 0, 512, 2);
	lm_assert_filled(dest, 512, 512, 1);
	lm_assert_filled(dest, 1024, SIZE - 1536, 2);
	lm_assert_filled(dest, SIZE - 512, 512, 0);
	g_assert_cmpuint(copy.progress.total_bytes, ==, 1024);
}

static int copy_and_close(void *arg)
{
	struct lm_copy *copy = arg;
	int r = lm_copy(copy, NULL);

	close(copy->dest.fd);
	return r;
}

static void test_an_odd_length_crosses_a_pipe_exactly(void)
{
	const size_t length = SIZE - 700;
	g_autoptr(lm_dev_t) source = patchy_disk(SIZE);
	g_autoptr(lm_dev_t) dest = patchy_disk(SIZE);
	struct lm_group group;
	uint8_t rest[700];
	int ends[2];

	lm_test_fill(source, SIZE - PAGE, PAGE, 1);
	lm_test_fill(dest, SIZE - PAGE, PAGE, 2);
	lm_assert_ok(pipe2(ends, O_NONBLOCK));

	struct lm_copy out = { .source.dev = source, .source_bytes = length, .dest.fd = ends[1] };
	struct lm_copy in = { .source.fd = ends[0], .dest.dev = dest };

	lm_group_init(&group, 0);
	lm_group_spawn(&group, copy_and_close, &out, sizeof(out));
	lm_assert_ok(lm_copy(&in, NULL));
	lm_assert_ok(lm_group_wait(&group));
	close(ends[0]);

	g_assert_cmpuint(in.progress.total_bytes, ==, length);
	assert_same(source, dest, length);
	lm_ram_disk_peek(dest, length, rest, sizeof(rest));
	for (size_t i = 0; i < sizeof(rest); i++)
		g_assert_cmpuint(rest[i], ==, 2);
}

static void test_a_closed_pipe_is_an_error(void)
{
	g_autoptr(lm_dev_t) source = patchy_disk(SIZE);
	struct lm_copy copy = between(source, NULL);
	int ends[2];

	lm_assert_ok(pipe(ends));
	close(ends[0]);
	copy.dest.fd = ends[1];
	g_assert_cmpint(copy_and_close(&copy), ==, -EPIPE);
}

static void test_a_small_destination_is_left_alone(void)
{
	g_autoptr(lm_dev_t) source = patchy_disk(SIZE);
	g_autoptr(lm_dev_t) dest = lm_ram_disk_new(SIZE - 512, 1);
	struct lm_copy copy = between(source, dest);

	g_assert_cmpint(lm_copy(&copy, NULL), ==, -ENOSPC);
	g_assert_cmpuint(lm_ram_disk_counters(dest)->total, ==, 0);
}

static void test_every_failed_request_is_reported(void)
{
	g_autoptr(lm_dev_t) original = patchy_disk(LM_MIB + PAGE);

	for (unsigned side = 0; side < 2; side++) {
		for (unsigned nth = 1, has_failed = true; has_failed; nth++) {
			g_autoptr(lm_dev_t) source = lm_ram_disk_clone(original, nth);
			g_autoptr(lm_dev_t) dest = lm_ram_disk_new(source->size, nth);
			g_autoptr(GError) error = NULL;
			struct lm_dev *faulty = side ? source : dest;
			struct lm_copy copy = between(source, dest);

			lm_test_fill(dest, 0, dest->size, 1);
			lm_ram_disk_fail(faulty, LM_ANY_OP, nth, 1, -EIO);

			int r = lm_copy(&copy, &error);

			has_failed = lm_ram_disk_has_failed(faulty);
			g_assert_cmpint(r, ==, has_failed ? -EIO : 0);
			g_assert_cmpint(error != NULL, ==, has_failed);
		}
	}
}

static int cancel(void *arg G_GNUC_UNUSED, const struct lm_copy_progress *progress)
{
	g_assert_cmpuint(progress->total_bytes, ==, 32 * LM_MIB);
	return -ECANCELED;
}

static void test_the_progress_callback_can_stop_it(void)
{
	g_autoptr(lm_dev_t) source = patchy_disk(32 * LM_MIB);
	g_autoptr(lm_dev_t) dest = lm_ram_disk_new(32 * LM_MIB, 1);
	struct lm_copy copy = between(source, dest);

	copy.on_progress = cancel;
	g_assert_cmpint(lm_copy(&copy, NULL), ==, -ECANCELED);
	g_assert_cmpuint(copy.progress.done_bytes, <, source->size);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/copy/content", test_old_content_is_replaced_durably);
	lm_test_add("/copy/holes", test_holes_and_zeros_cost_no_writes);
	lm_test_add("/copy/ranges", test_only_listed_ranges_are_copied);
	lm_test_add_real("/copy/pipe", test_an_odd_length_crosses_a_pipe_exactly);
	lm_test_add_real("/copy/closed-pipe", test_a_closed_pipe_is_an_error);
	lm_test_add("/copy/too-small", test_a_small_destination_is_left_alone);
	lm_test_add("/copy/faults", test_every_failed_request_is_reported);
	lm_test_add("/copy/cancel", test_the_progress_callback_can_stop_it);
	return g_test_run();
}
