#include "pdata/node.h"
#include "pdata/space_map_format.h"
#include "store.h"

enum {
	BLOCKS = 3 * LM_BITMAP_ENTRIES + 100,
	STEPS = 60000
};

static void verify_counts(struct lm_space_map *map, const uint32_t *counts)
{
	uint64_t used = 0;

	for (lm_block_t block = 0; block < BLOCKS; block++) {
		uint32_t count;

		lm_assert_ok(lm_map_count(map, block, &count));
		g_assert_cmpuint(count, ==, counts[block]);
		used += count > 0;
	}
	g_assert_cmpuint(lm_map_used(map), ==, used);
	g_assert_cmpuint(lm_map_available(map), ==, BLOCKS - used);
}

static void change_count(struct lm_space_map *map, uint32_t *counts, GRand *rand)
{
	lm_block_t block = (lm_block_t)g_rand_int_range(rand, 0, BLOCKS / 16) * 16;
	struct lm_run run;

	if (counts[block] == 0) {
		g_assert_cmpint(lm_map_ref(map, block), ==, -EBADMSG);
		lm_assert_ok(lm_map_reserve(map, block, 1, &run));
		g_assert_cmpuint(counts[run.first]++, ==, 0);
		lm_assert_ok(lm_map_claim(map, run.first));
	} else if (g_rand_int_range(rand, 0, 5) < 3) {
		lm_assert_ok(lm_map_ref(map, block));
		counts[block]++;
	} else {
		bool is_freed;

		lm_assert_ok(lm_map_unref(map, block, &is_freed));
		g_assert_cmpint(is_freed, ==, --counts[block] == 0);
	}
}

static void test_agrees_with_a_model(const void *seed)
{
	g_autoptr(lm_store_t) store = lm_store_new(1000, BLOCKS, 8, 64 * LM_KIB);
	g_autoptr(GRand) rand = g_rand_new_with_seed(GPOINTER_TO_UINT(seed));
	g_autofree uint32_t *counts = g_new0(uint32_t, BLOCKS);
	unsigned nr_overflowing = 0;

	for (unsigned step = 1; step <= STEPS; step++) {
		change_count(store->data_map, counts, rand);
		if (step % 2000 == 0)
			lm_store_commit(store);
		if (step % 20000 == 0) {
			lm_store_reopen(store);
			verify_counts(store->data_map, counts);
		}
	}
	for (lm_block_t block = 0; block < BLOCKS; block++)
		nr_overflowing += counts[block] > 2;
	g_assert_cmpuint(nr_overflowing, >, lm_node_standard_capacity(LM_OVERFLOW_VALUE_BYTES));

	/* No tree refers to these blocks, so each must be reported as a leak, and nothing else. */
	struct lm_findings findings = lm_store_check(store);
	g_assert_cmpuint(findings.leaks, ==, lm_map_used(store->data_map));
	g_assert_cmpuint(findings.errors + findings.warnings, ==, 0);
	lm_findings_clear(&findings);
}

static void test_bits_are_stored_swapped(void)
{
	uint8_t entries[LM_BITMAP_BYTES] = { 0 };

	for (unsigned i = 0; i < 3; i++)
		lm_bitmap_set(entries, i, i + 1);
	g_assert_cmphex(entries[0], ==, 0x36);
	g_assert_cmpuint(lm_bitmap_find_free(entries, NULL, 0), ==, 3);
	g_assert_cmpuint(lm_bitmap_count_free(entries), ==, LM_BITMAP_ENTRIES - 3);
}

static void test_freed_block_waits_for_release(void)
{
	g_autoptr(lm_store_t) store = lm_store_new(100, 2, 8, LM_MIB);
	lm_block_t block;

	lm_store_insert(store, 0, 10);
	lm_store_insert(store, 0, 11);
	lm_assert_ok(lm_btree_remove(&store->tree, &store->roots[0], 10));
	g_assert_cmpint(lm_map_allocate(store->data_map, &block), ==, -ENOSPC);

	lm_store_commit(store);
	g_assert_cmpuint(lm_store_insert(store, 0, 12), ==, 0);
}

static void test_reservation_is_not_committed(void)
{
	g_autoptr(lm_store_t) store = lm_store_new(100, 10, 8, LM_MIB);
	struct lm_run run;

	lm_assert_ok(lm_map_reserve(store->data_map, 0, 4, &run));
	g_assert_cmpuint(lm_store_insert(store, 0, 1), ==, 4);
	lm_store_commit(store);
	lm_store_assert_clean(store);
}

static void test_metadata_map_grows_when_full(void)
{
	g_autoptr(lm_store_t) store = lm_store_new(64, 100000, 400, LM_MIB);
	uint64_t key = 0, total = 2 * LM_BITMAP_ENTRIES + 5;

	while (lm_txn_spare_blocks(store->txn) > 8)
		lm_store_insert(store, 0, key++);
	lm_assert_ok(lm_dev_grow(store->disk, total * LM_BLOCK_SIZE));
	lm_txn_grow(store->txn, total);
	while (key < 2000)
		lm_store_insert(store, 0, key++);
	lm_store_commit(store);
	lm_store_reopen(store);
	g_assert_cmpuint(lm_txn_total_blocks(store->txn), ==, total);
	lm_store_assert_clean(store);
}

static void fill(struct lm_store *store, uint64_t nr_keys)
{
	for (uint64_t key = 0; key < nr_keys; key++)
		lm_store_insert(store, 0, key);
}

static void test_open_transaction_spares_the_sealed_one(void)
{
	g_autoptr(lm_store_t) store = lm_store_new(1000, 10000, 400, 16 * LM_BLOCK_SIZE);

	fill(store, 500);
	lm_store_commit(store);
	fill(store, 600);
	lm_store_seal(store);
	fill(store, 700);
	lm_store_assert_clean(store);

	lm_assert_ok(lm_txn_persist(store->txn));
	fill(store, 800);
	lm_store_assert_clean(store);
	lm_store_reopen(store);
	g_assert_cmpuint(lm_map_used(store->data_map), ==, 600);
}

static void test_view_keeps_its_blocks(void)
{
	g_autoptr(lm_store_t) store = lm_store_new(400, 10000, 400, LM_MIB);
	uint8_t value[400];
	struct lm_view view;

	fill(store, 300);
	lm_store_commit(store);
	lm_block_t root = store->roots[0];
	lm_txn_open_view(store->txn, &view);

	/* This would use up the device, if blocks that the view never saw were kept too. */
	for (unsigned round = 0; round < 20; round++) {
		fill(store, 300);
		lm_store_commit(store);
	}
	for (uint64_t key = 0; key < 300; key++) {
		lm_assert_ok(lm_btree_lookup(&store->tree, root, key, value));
		g_assert_cmpuint(lm_get_le64(value), ==, key);
	}

	uint64_t spare = lm_txn_spare_blocks(store->txn);
	lm_txn_close_view(store->txn, &view);
	g_assert_cmpuint(lm_txn_spare_blocks(store->txn), >, spare + 300 / 9);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	for (unsigned seed = 1; seed <= 2; seed++) {
		g_autofree char *path = g_strdup_printf("/space-map/agrees-with-a-model/%u", seed);

		lm_test_add_data(path, GUINT_TO_POINTER(seed), test_agrees_with_a_model);
	}
	lm_test_add("/space-map/bits-are-stored-swapped", test_bits_are_stored_swapped);
	lm_test_add("/space-map/freed-block-waits-for-release", test_freed_block_waits_for_release);
	lm_test_add("/space-map/reservation-is-not-committed", test_reservation_is_not_committed);
	lm_test_add("/space-map/metadata-map-grows-when-full", test_metadata_map_grows_when_full);
	lm_test_add("/txn/open-transaction-spares-the-sealed-one",
		    test_open_transaction_spares_the_sealed_one);
	lm_test_add("/txn/view-keeps-its-blocks", test_view_keeps_its_blocks);
	return g_test_run();
}
