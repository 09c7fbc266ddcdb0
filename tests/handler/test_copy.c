#include "rig.h"

#define SIZE (64 * LM_MIB)
#define LIST_ID 9
#define TARGET_AT 16
#define SEGMENT_AT 48
#define COPY_STATUS CDB(0x84, 0x00, LIST_ID, [13] = 12)

struct list {
	uint8_t bytes[1024];
	size_t length;
};

/* With one target descriptor, which names the unit as its own VPD page does. */
static struct list new_list(struct rig *rig)
{
	struct list list = { { LIST_ID, 0, BE16(32), [TARGET_AT] = 0xe4 }, SEGMENT_AT };

	assert_good(rig_receive(rig, CDB(0x12, 1, 0x83, BE16(24)), 24));
	memcpy(list.bytes + TARGET_AT + 4, rig->reply + 4, 20);
	lm_put_be32(list.bytes + TARGET_AT + 28, 512);
	return list;
}

static void add_segment(struct list *list, uint64_t from, uint64_t to, uint16_t blocks)
{
	const uint8_t segment[] = {
		0x02, 0, BE16(24), BE32(0), BE32(blocks), BE64(from), BE64(to)
	};

	memcpy(list->bytes + list->length, segment, sizeof(segment));
	list->length += sizeof(segment);
	lm_put_be32(list->bytes + 8, list->length - SEGMENT_AT);
}

static int copy(struct rig *rig, const struct list *list)
{
	return rig_send(rig, rig_cdb(0x83, 0, 0, list->length), list->bytes, list->length);
}

static void test_overlapping_segments_copy_like_memmove(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);
	const size_t length = 4 * LM_MIB;
	g_autofree uint8_t *model = g_malloc(length);
	g_autofree uint8_t *found = g_malloc(length);
	struct list list = new_list(rig);

	for (size_t at = 0; at < length; at += 4)
		lm_put_be32(model + at, at);
	lm_ram_disk_poke(rig->disk, 0, model, length);

	add_segment(&list, 1, 700, 5000);
	memmove(model + 700 * LM_SECTOR, model + LM_SECTOR, 5000 * LM_SECTOR);
	add_segment(&list, 900, 3, 5001);
	memmove(model + 3 * LM_SECTOR, model + 900 * LM_SECTOR, 5001 * LM_SECTOR);

	assert_good(copy(rig, &list));
	lm_ram_disk_peek(rig->disk, 0, found, length);
	g_assert_cmpmem(found, length, model, length);
}

static void test_copying_a_hole_makes_a_hole(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);
	struct list list = new_list(rig);
	struct lm_extent extent;

	lm_test_fill(rig->disk, 0, LM_MIB, 1);
	add_segment(&list, 4096, 0, 2048);
	assert_good(copy(rig, &list));
	lm_assert_ok(lm_dev_extent(rig->disk, 0, SIZE, &extent));
	g_assert_true(extent.is_hole && extent.length == SIZE);
}

static void test_obsolete_target_bits_are_ignored(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);
	struct list list = new_list(rig);

	list.bytes[TARGET_AT + 1] = 0xe0;
	add_segment(&list, 0, 8, 1);
	assert_good(copy(rig, &list));
}

static void test_faulty_list_copies_nothing(void)
{
	static const struct {
		size_t byte;
		uint8_t value;
		int outcome;
	} faults[] = {
		{ 1, 0x08, 0x052600 },			  /* a reserved use of the identifier */
		{ 11, 0xff, 0x051a00 },			  /* segments beyond the list */
		{ 15, 4, 0x05260b },			  /* inline data */
		{ TARGET_AT, 0xe0, 0x052607 },		  /* named by port */
		{ TARGET_AT + 23, 0x00, 0x0a0d02 },	  /* another unit */
		{ TARGET_AT + 30, 0x10, 0x052600 },	  /* another block size */
		{ SEGMENT_AT + 28, 0x03, 0x052609 },	  /* stream to stream */
		{ SEGMENT_AT + 28 + 3, 20, 0x052600 },	  /* the descriptor's length */
		{ SEGMENT_AT + 28 + 7, 1, 0x0a0804 },	  /* no such target */
		{ SEGMENT_AT + 28 + 10, 0xff, 0x052600 }, /* too long */
		{ SEGMENT_AT + 28 + 20, 0x80, 0x0a0000 }, /* past the end */
	};
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);

	for (size_t i = 0; i < G_N_ELEMENTS(faults); i++) {
		struct list list = new_list(rig);

		add_segment(&list, 0, 8, 1);
		add_segment(&list, 1, 9, 1);
		list.bytes[faults[i].byte] = faults[i].value;
		assert_outcome(copy(rig, &list), faults[i].outcome);
	}
	g_assert_cmpuint(lm_ram_disk_counters(rig->disk)->total, ==, 0);
}

static void test_operating_parameters_hold_to_the_full_and_no_further(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);
	struct list list = new_list(rig);

	assert_good(rig_receive(rig, CDB(0x84, 0x03, [13] = 64), 64));
	unsigned segments = lm_get_be16(rig->reply + 10);
	uint32_t bytes = lm_get_be32(rig->reply + 16);

	for (unsigned i = 0; i < segments; i++)
		add_segment(&list, 0, bytes / 512, bytes / 512);
	assert_good(copy(rig, &list));
	assert_good(rig_receive(rig, COPY_STATUS, 12));
	assert_bytes(rig->reply, BE32(8), 0x01, BE16(segments), 0, BE32(segments * bytes));

	add_segment(&list, 0, 1, 1);
	assert_outcome(copy(rig, &list), 0x052608);
}

static void test_status_tells_of_a_failed_copy_once(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);
	struct list list = new_list(rig);

	assert_outcome(rig_receive(rig, COPY_STATUS, 12), 0x052400);
	add_segment(&list, 0, 8192, 4096);
	lm_ram_disk_fail(rig->disk, LM_MODIFYING_OPS, 2, 1, -ENOSPC);
	assert_outcome(copy(rig, &list), 0x072707);
	assert_good(rig_receive(rig, COPY_STATUS, 12));
	assert_bytes(rig->reply + 4, 0x02, BE16(1), 0, BE32(LM_MIB));
	assert_outcome(rig_receive(rig, COPY_STATUS, 12), 0x052400);
}

static void test_copy_that_runs_out_of_time_invites_no_retry(void)
{
	g_autoptr(rig_t) rig = rig_new(SIZE, 512);
	struct list list = new_list(rig);

	add_segment(&list, 0, 8, 16);
	lm_ram_disk_stall(rig->disk, LM_MODIFYING_OPS);
	assert_outcome(copy(rig, &list), 0x0a0000);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/copy/overlapping_segments_copy_like_memmove",
		    test_overlapping_segments_copy_like_memmove);
	lm_test_add("/copy/copying_a_hole_makes_a_hole", test_copying_a_hole_makes_a_hole);
	lm_test_add("/copy/faulty_list_copies_nothing", test_faulty_list_copies_nothing);
	lm_test_add("/copy/operating_parameters_hold_to_the_full_and_no_further",
		    test_operating_parameters_hold_to_the_full_and_no_further);
	lm_test_add("/copy/status_tells_of_a_failed_copy_once",
		    test_status_tells_of_a_failed_copy_once);
	lm_test_add("/copy/copy_that_runs_out_of_time_invites_no_retry",
		    test_copy_that_runs_out_of_time_invites_no_retry);
	lm_test_add("/copy/obsolete_target_bits_are_ignored",
		    test_obsolete_target_bits_are_ignored);
	return g_test_run();
}
