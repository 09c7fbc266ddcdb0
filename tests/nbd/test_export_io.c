/* Requests of any alignment, on a RAM disk and in simulated time. */
#include "nbd/exports.h"
#include "support/co_test.h"
#include "support/ram_disk.h"

/* Whole sectors, part of one, and parts on either side of whole ones. */
static const struct range {
	uint64_t offset, length;
} ranges[] = { { 512, 1024 }, { 100, 10 }, { 0, 600 }, { 100, 2000 } };

static int submit(struct lm_dev *disk, enum lm_op op, unsigned flags, struct range range)
{
	struct lm_range_lock sectors;
	struct lm_export export = { .dev = disk, .name = (char[]){ "d" }, .sectors = &sectors };
	struct lm_req req = {
		.op = op, .flags = flags, .offset = range.offset, .length = range.length
	};
	g_autofree void *data = op == LM_ZERO ? NULL : g_malloc0(range.length);

	lm_range_lock_init(&sectors);
	return lm_export_submit(&export, &req, data);
}

static void test_a_held_request_fails_whatever_its_alignment(void)
{
	g_autoptr(lm_dev_t) disk = lm_ram_disk_new(LM_MIB, 1);

	lm_ram_disk_stall(disk, LM_ANY_OP);
	for (size_t i = 0; i < G_N_ELEMENTS(ranges); i++) {
		g_assert_cmpint(submit(disk, LM_READ, 0, ranges[i]), ==, -ETIMEDOUT);
		g_assert_cmpint(submit(disk, LM_WRITE, 0, ranges[i]), ==, -ETIMEDOUT);
		g_assert_cmpint(submit(disk, LM_ZERO, 0, ranges[i]), ==, -ETIMEDOUT);
	}
}

static void test_fua_covers_every_part_of_a_request(void)
{
	g_autoptr(lm_dev_t) disk = lm_ram_disk_new(LM_MIB, 1);

	for (size_t i = 0; i < G_N_ELEMENTS(ranges); i++) {
		lm_assert_ok(submit(disk, LM_WRITE, LM_REQ_FUA, ranges[i]));
		lm_assert_ok(submit(disk, LM_ZERO, LM_REQ_FUA | LM_REQ_UNMAP, ranges[i]));
		g_assert_false(lm_ram_disk_is_dirty(disk));
	}
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/export_io/deadline", test_a_held_request_fails_whatever_its_alignment);
	lm_test_add("/export_io/fua", test_fua_covers_every_part_of_a_request);
	return g_test_run();
}
