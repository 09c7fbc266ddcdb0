/* The store's format, its tables and status, and what happens when it fills up or is damaged. */
#include <string.h>

#include "io/endian.h"
#include "scene.h"

#define CHUNK (4 * LM_KIB)

static void poke32(struct lm_dev *disk, uint64_t offset, uint32_t value)
{
	uint8_t bytes[4];

	lm_put_le32(bytes, value);
	lm_ram_disk_poke(disk, offset, bytes, sizeof(bytes));
}

static uint32_t peek32(struct lm_dev *disk, uint64_t offset)
{
	uint8_t bytes[4];

	lm_ram_disk_peek(disk, offset, bytes, sizeof(bytes));
	return lm_get_le32(bytes);
}

static void test_the_layout_is_the_kernels(void)
{
	g_autoptr(scene_t) scene = scene_new(4 * LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, 16 * LM_MIB, "p 8");
	uint8_t header[16];

	scene_assert_status(snapshot, "16/32768 16");
	lm_ram_disk_peek(snapshot->store, 0, header, sizeof(header));
	g_assert_cmpmem(header, 16, "SnAp\1\0\0\0\1\0\0\0\10\0\0\0", 16);
	lm_assert_filled(snapshot->store, LM_SECTOR, 2 * CHUNK - LM_SECTOR, 0);

	/* Origin chunk 0 is a value like any other, and the 256th entry opens the second area. */
	lm_test_fill(scene->origin.dev, 0, 256 * CHUNK, 0x22);
	scene_assert_status(snapshot, "2072/32768 24");
	lm_assert_filled(snapshot->store, 258 * CHUNK, CHUNK, 0);
	lm_test_fill(scene->origin.dev, 700 * CHUNK, LM_SECTOR, 0x22);
	g_assert_cmpuint(peek32(snapshot->store, CHUNK), ==, 0);
	g_assert_cmpuint(peek32(snapshot->store, CHUNK + 8), ==, 2);
	g_assert_cmpuint(peek32(snapshot->store, 258 * CHUNK), ==, 700);
	g_assert_cmpuint(peek32(snapshot->store, 258 * CHUNK + 8), ==, 259);

	scene_restart(scene);
	scene_assert_status(snapshot, "2080/32768 24");
	lm_assert_filled(snapshot->dev, 0, scene->size, SCENE_OLD);
}

static void assert_table(struct scene_device *device, const char *expected)
{
	g_autofree char *table = lm_mapped_table(device->mapped);

	g_assert_cmpstr(table, ==, expected);
}

static void test_the_table_shows_the_chunk_size_in_effect(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, LM_MIB, "po 0");

	assert_table(snapshot, "0 2048 snapshot disk store0 PO 32\n");
	scene_stop(scene);
	lm_assert_ok(scene_load(
		scene, snapshot,
		"snapshot disk store0 P 8 2 DISCARD_PASSDOWN_ORIGIN discard_zeroes_cow", 0, NULL));
	assert_table(
		snapshot,
		"0 2048 snapshot disk store0 P 32 2 discard_zeroes_cow discard_passdown_origin\n");
}

static void assert_refused(struct scene *scene, struct scene_device *device, const char *text,
			   unsigned flags, const char *complaint)
{
	g_autoptr(GError) error = NULL;

	*lm_ram_disk_counters(device->store) = (struct lm_ram_counters){ 0 };
	g_assert_cmpint(scene_load(scene, device, text, flags, &error), <, 0);
	if (!strstr(error->message, complaint))
		g_error("\"%s\" lacks \"%s\"", error->message, complaint);
	g_assert_cmpuint(lm_ram_disk_counters(device->store)->ops[LM_WRITE], ==, 0);
	g_assert_cmpuint(lm_ram_disk_counters(device->store)->ops[LM_ZERO], ==, 0);
}

static void test_wrong_tables_are_refused(void)
{
	static const char *const cases[][2] = {
		{ "snapshot disk store0 X 8", "store type" },
		{ "snapshot disk store0 P 12", "power of two" },
		{ "snapshot disk store0 P 4194304", "chunk size" },
		{ "snapshot disk store0 N 0", "chunk size" },
		{ "snapshot disk store0 P 2048", "too small" },
		{ "snapshot disk store0 P 8 1 discard_passdown_origin",
		  "needs discard_zeroes_cow" },
		{ "snapshot disk store0 P 8 1 magic", "magic" },
		{ "snapshot disk disk P 8", "both the origin and the store" },
		{ "snapshot store0 disk P 8", "too small" },
		{ "snapshot-merge disk store0 N 8", "persistent" },
		{ "zero\n4096 8 snapshot disk store0 P 8", "sector 0" },
	};
	g_autoptr(scene_t) scene = scene_new(2 * LM_MIB, 1);
	struct scene_device *device = scene_add_store(scene, LM_MIB, "");

	for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
		assert_refused(scene, device, cases[i][0], LM_LOAD_CREATE, cases[i][1]);
	assert_refused(scene, device, "snapshot disk store0 P 8", 0, "is blank");
}

static void test_a_store_in_use_cannot_be_changed_or_shared(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, LM_MIB, "N 8");
	struct scene_device *other = scene_add_store(scene, LM_MIB, "");

	lm_test_fill(scene->origin.dev, 0, CHUNK, 0x22);
	assert_refused(scene, snapshot, "snapshot disk store0 P 8", 0, "must stay one");
	assert_refused(scene, snapshot, "snapshot disk store0 N 16", 0, "keep that size");
	assert_refused(scene, snapshot, "snapshot store1 store0 N 8", 0, "change its origin");
	assert_refused(scene, other, "snapshot disk store0 N 8", LM_LOAD_CREATE, "another device");
	lm_assert_filled(snapshot->dev, 0, scene->size, SCENE_OLD);
}

static void test_damage_is_named(void)
{
	static const struct {
		uint64_t offset;
		uint32_t value;
		const char *complaint;
	} cases[] = {
		{ 0, 0x12345678, "holds something else" },
		{ 8, 2, "version 2" },
		{ 12, 0, "impossible chunk size" },
		{ 12, 24, "impossible chunk size" },
		{ 12, 1u << 22, "impossible chunk size" },
		{ 12, 1u << 21, "ends before metadata area 0" },
		{ CHUNK + 16, 256, "past the end of the origin" },
		{ CHUNK + 16, 0, "repeats an origin chunk" },
		{ CHUNK + 24, 2, "repeats a store chunk" },
		{ CHUNK + 24, 1, "points at metadata" },
		{ CHUNK + 24, 258, "points at metadata" },
		{ CHUNK + 24, 512, "past the end of the store" },
		{ CHUNK + 28, UINT32_MAX, "past the end of the store" },
	};
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, 2 * LM_MIB, "P 8");

	lm_test_fill(scene->origin.dev, 0, 3 * CHUNK, 0x22);
	scene_stop(scene);
	for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
		uint32_t right = peek32(snapshot->store, cases[i].offset);

		poke32(snapshot->store, cases[i].offset, cases[i].value);
		assert_refused(scene, snapshot, "snapshot disk store0 P 8", 0, cases[i].complaint);
		poke32(snapshot->store, cases[i].offset, right);
	}
	scene_restart(scene);
	lm_assert_filled(snapshot->dev, 0, scene->size, SCENE_OLD);
}

static void test_entries_out_of_order_and_gaps_are_accepted(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, LM_MIB, "P 8");

	lm_test_fill(scene->origin.dev, 0, 2 * CHUNK, 0x22);
	scene_stop(scene);
	lm_test_fill(snapshot->store, 9 * CHUNK, CHUNK, 0x33);
	poke32(snapshot->store, CHUNK + 8, 9);
	scene_restart(scene);

	scene_assert_status(snapshot, "80/2048 16");
	lm_test_fill(scene->origin.dev, 0, 20 * CHUNK, 0x44);
	lm_assert_filled(snapshot->dev, 0, CHUNK, 0x33);
	lm_assert_filled(snapshot->dev, CHUNK, scene->size - CHUNK, SCENE_OLD);
}

static void test_entries_after_the_end_do_not_come_back(void)
{
	g_autoptr(scene_t) scene = scene_new(8 * LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, 8 * LM_MIB, "P 16");

	/* The first entry of the area's second page, which filling the first does not rewrite. */
	scene_stop(scene);
	poke32(snapshot->store, 3 * CHUNK, 1000);
	poke32(snapshot->store, 3 * CHUNK + 8, 400);
	scene_restart(scene);
	g_assert_false(lm_ram_disk_is_dirty(snapshot->store));

	lm_test_fill(scene->origin.dev, 0, 2 * LM_MIB, 0x22);
	scene_restart(scene);
	g_assert_cmpuint(scene_info(snapshot).exceptions, ==, 256);
}

static void test_looking_writes_nothing(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, LM_MIB, "P 8");
	struct lm_ram_counters *counters = lm_ram_disk_counters(snapshot->store);

	lm_test_fill(scene->origin.dev, 0, CHUNK, 0x22);
	lm_assert_ok(lm_mapped_unload(snapshot->mapped, NULL));
	poke32(snapshot->store, CHUNK + 1000, 7);
	*counters = (struct lm_ram_counters){ 0 };

	lm_assert_ok(scene_load_snapshot(scene, snapshot, LM_LOAD_LOOK_ONLY, NULL));
	g_assert_cmpint(scene_write(snapshot->dev, 0, CHUNK, 1, 0, 0), ==, -EROFS);
	g_assert_cmpint(scene_write(scene->origin.dev, CHUNK, CHUNK, 1, 0, 0), ==, -EROFS);
	lm_assert_ok(scene_load_merge(scene, snapshot, LM_LOAD_LOOK_ONLY, NULL));
	lm_co_sleep(LM_SECOND);
	lm_assert_filled(scene->origin.dev, 0, scene->size, SCENE_OLD);
	scene_stop(scene);
	g_assert_cmpuint(counters->total, ==, counters->ops[LM_READ]);
	lm_assert_filled(scene->disk, 0, CHUNK, 0x22);
}

static void assert_invalid(struct scene_device *snapshot)
{
	scene_assert_status(snapshot, "Invalid");
	g_assert_cmpint(scene_try_read(snapshot->dev, 0), ==, -EIO);
	g_assert_cmpint(scene_write(snapshot->dev, 0, CHUNK, 1, 0, 0), ==, -EIO);
}

static void test_an_origin_write_that_does_not_fit_invalidates(const void *arguments)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *small = scene_add(scene, 32 * CHUNK, arguments);
	struct scene_device *large = scene_add(scene, 2 * LM_MIB, "P 8");

	lm_test_fill(scene->origin.dev, 0, 30 * CHUNK, 0x22);
	g_assert_cmpuint(lm_rig_count_events(scene->rig, LM_EVENT_DATA_LOW), ==, 1);
	lm_assert_filled(small->dev, 0, scene->size, SCENE_OLD);
	lm_assert_ok(scene_write(scene->origin.dev, 0, 33 * CHUNK, 0x33, LM_REQ_FUA, 0));
	assert_invalid(small);
	g_assert_cmpuint(lm_rig_count_events(scene->rig, LM_EVENT_MODE), ==, 1);

	lm_ram_disk_settings(small->store)->cut = LM_RAM_CUT_LOSES_ALL;
	lm_ram_disk_cut_power(scene->disk);
	scene_restart(scene);
	assert_invalid(small);
	lm_assert_filled(scene->origin.dev, 0, 33 * CHUNK, 0x33);
	lm_assert_filled(large->dev, 0, scene->size, SCENE_OLD);
}

static void test_a_snapshot_write_that_does_not_fit_invalidates_p(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, 8 * CHUNK, "P 8");

	g_assert_cmpint(scene_write(snapshot->dev, 0, 7 * CHUNK, 0x22, 0, 0), ==, -EIO);
	assert_invalid(snapshot);
	g_assert_cmpuint(peek32(snapshot->store, 4), ==, 0);
}

static int resize_store(struct lm_target *target, void *sizes)
{
	return lm_snapshot_resize_store(target, ((uint64_t *)sizes)[0], ((uint64_t *)sizes)[1],
					NULL);
}

static void resize(struct scene_device *snapshot, uint64_t size, uint64_t limit)
{
	uint64_t sizes[] = { size, limit };

	lm_assert_ok(
		lm_mapped_with_target(snapshot->mapped, &lm_snapshot_type, resize_store, sizes));
}

static void test_overflow_lasts_until_the_store_is_grown(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, 8 * CHUNK, "PO 8");

	lm_test_fill(snapshot->dev, 0, 6 * CHUNK, 0x22);
	g_assert_cmpint(scene_write(snapshot->dev, 6 * CHUNK, CHUNK, 0x22, 0, 0), ==, -ENOSPC);
	lm_assert_ok(scene_load_snapshot(scene, snapshot, 0, NULL));
	scene_assert_status(snapshot, "Overflow");
	scene_restart(scene);
	scene_assert_status(snapshot, "Overflow");
	g_assert_cmpint(scene_write(snapshot->dev, 0, CHUNK, 0x33, 0, 0), ==, -ENOSPC);
	lm_assert_filled(snapshot->dev, 0, 6 * CHUNK, 0x22);
	lm_assert_filled(snapshot->dev, 6 * CHUNK, CHUNK, SCENE_OLD);

	resize(snapshot, LM_MIB, 0);
	lm_test_fill(snapshot->dev, 6 * CHUNK, CHUNK, 0x22);
	scene_restart(scene);
	scene_assert_status(snapshot, "72/2048 16");
}

static void test_a_chunk_that_would_fill_the_last_area_is_not_used(void)
{
	g_autoptr(scene_t) scene = scene_new(2 * LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, 258 * CHUNK, "PO 8");

	g_assert_cmpint(scene_write(snapshot->dev, 0, 256 * CHUNK, 0x22, 0, 0), ==, -ENOSPC);
	scene_restart(scene);
	g_assert_cmpuint(scene_info(snapshot).exceptions, ==, 255);
	lm_assert_filled(snapshot->dev, 0, 255 * CHUNK, 0x22);
}

static void test_a_store_enlarged_from_outside_is_noticed(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, 8 * CHUNK, "P 8");

	lm_ram_disk_set_size(snapshot->store, lm_snapshot_store_size(LM_MIB, CHUNK));
	lm_test_fill(scene->origin.dev, 0, LM_MIB, 0x22);
	scene_assert_status(snapshot, "2072/2072 24");
}

static struct scene_device *add_growing(struct scene *scene, uint64_t limit)
{
	struct scene_device *snapshot = scene_add(scene, 4 * CHUNK, "P 8");

	resize(snapshot, 0, limit);
	scene_restart(scene);
	return snapshot;
}

static void test_no_writer_outruns_growth(void)
{
	g_autoptr(scene_t) scene = scene_new(48 * LM_MIB, 1);
	struct scene_device *roomy = add_growing(scene, 64 * LM_MIB);
	struct scene_device *limited = add_growing(scene, LM_MIB);
	struct scene_device *stuck = add_growing(scene, 64 * LM_MIB);
	struct lm_group group;

	lm_ram_disk_settings(stuck->store)->cannot_grow = true;
	lm_group_init(&group, 48);
	for (uint64_t offset = 0; offset < scene->size; offset += LM_MIB)
		scene_write_in(&group, scene->origin.dev, offset, LM_MIB, 0x22);
	lm_assert_ok(lm_group_wait(&group));

	lm_assert_filled(roomy->dev, 0, scene->size, SCENE_OLD);
	g_assert_cmpuint(roomy->store->size, <=, 64 * LM_MIB);
	assert_invalid(limited);
	g_assert_cmpuint(limited->store->size, ==, LM_MIB);
	assert_invalid(stuck);
}

static void test_a_store_that_fills_in_one_write_warns_too(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);

	add_growing(scene, LM_MIB);
	lm_test_fill(scene->origin.dev, 0, 8 * CHUNK, 0x22);
	g_assert_cmpuint(lm_rig_count_events(scene->rig, LM_EVENT_DATA_LOW), ==, 1);
}

static void test_a_store_warns_and_grows_before_it_is_full(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = add_growing(scene, LM_MIB);
	struct lm_space space;

	lm_test_fill(scene->origin.dev, 0, CHUNK, 0x22);
	lm_co_sleep(10 * LM_MILLISECOND);
	g_assert_cmpuint(lm_rig_count_events(scene->rig, LM_EVENT_DATA_LOW), ==, 1);
	g_assert_true(lm_dev_space(snapshot->dev, &space));
	g_assert_cmpuint(snapshot->store->size, ==, LM_MIB);
	g_assert_cmpuint(space.free_bytes, ==, LM_MIB - 3 * CHUNK);
	g_assert_cmpuint(space.low_space_count, ==, 0);

	lm_test_fill(scene->origin.dev, 0, 220 * CHUNK, 0x22);
	g_assert_true(lm_dev_space(snapshot->dev, &space));
	g_assert_cmpuint(space.low_space_count, ==, 1);
}

static void test_a_transient_store_survives_a_reload_and_no_more(void)
{
	g_autoptr(scene_t) scene = scene_new(LM_MIB, 1);
	struct scene_device *snapshot = scene_add(scene, LM_MIB, "N 8");

	scene_assert_status(snapshot, "0/2048 0");
	lm_test_fill(scene->origin.dev, 5 * CHUNK, 2 * CHUNK, 0x22);
	lm_assert_filled(snapshot->store, 0, 2 * CHUNK, SCENE_OLD);
	lm_assert_ok(scene_load_snapshot(scene, snapshot, 0, NULL));
	scene_assert_status(snapshot, "16/2048 0");
	lm_assert_filled(snapshot->dev, 0, scene->size, SCENE_OLD);

	scene_restart(scene);
	assert_invalid(snapshot);
	lm_test_fill(scene->origin.dev, 0, CHUNK, 0x22);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/snapshot/store/the-layout-is-the-kernels", test_the_layout_is_the_kernels);
	lm_test_add("/snapshot/store/the-table-shows-the-chunk-size-in-effect",
		    test_the_table_shows_the_chunk_size_in_effect);
	lm_test_add("/snapshot/store/wrong-tables-are-refused", test_wrong_tables_are_refused);
	lm_test_add("/snapshot/store/a-store-in-use-cannot-be-changed-or-shared",
		    test_a_store_in_use_cannot_be_changed_or_shared);
	lm_test_add("/snapshot/store/damage-is-named", test_damage_is_named);
	lm_test_add("/snapshot/store/entries-out-of-order-and-gaps-are-accepted",
		    test_entries_out_of_order_and_gaps_are_accepted);
	lm_test_add("/snapshot/store/entries-after-the-end-do-not-come-back",
		    test_entries_after_the_end_do_not_come_back);
	lm_test_add("/snapshot/store/looking-writes-nothing", test_looking_writes_nothing);
	lm_test_add_data("/snapshot/store/an-origin-write-that-does-not-fit-invalidates/P", "P 8",
			 test_an_origin_write_that_does_not_fit_invalidates);
	lm_test_add_data("/snapshot/store/an-origin-write-that-does-not-fit-invalidates/PO", "PO 8",
			 test_an_origin_write_that_does_not_fit_invalidates);
	lm_test_add_data("/snapshot/store/an-origin-write-that-does-not-fit-invalidates/N", "N 8",
			 test_an_origin_write_that_does_not_fit_invalidates);
	lm_test_add("/snapshot/store/a-snapshot-write-that-does-not-fit-invalidates-p",
		    test_a_snapshot_write_that_does_not_fit_invalidates_p);
	lm_test_add("/snapshot/store/overflow-lasts-until-the-store-is-grown",
		    test_overflow_lasts_until_the_store_is_grown);
	lm_test_add("/snapshot/store/a-chunk-that-would-fill-the-last-area-is-not-used",
		    test_a_chunk_that_would_fill_the_last_area_is_not_used);
	lm_test_add("/snapshot/store/a-store-enlarged-from-outside-is-noticed",
		    test_a_store_enlarged_from_outside_is_noticed);
	lm_test_add("/snapshot/store/no-writer-outruns-growth", test_no_writer_outruns_growth);
	lm_test_add("/snapshot/store/a-store-warns-and-grows-before-it-is-full",
		    test_a_store_warns_and_grows_before_it_is_full);
	lm_test_add("/snapshot/store/a-transient-store-survives-a-reload-and-no-more",
		    test_a_transient_store_survives_a_reload_and_no_more);
	lm_test_add("/snapshot/store/a-store-that-fills-in-one-write-warns-too",
		    test_a_store_that_fills_in_one_write_warns_too);
	return g_test_run();
}
