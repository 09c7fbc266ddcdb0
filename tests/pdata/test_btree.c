#include "pdata/btree_walk.h"
#include "pdata/node.h"
#include "store.h"

/* Values this large make leaves of 9, so that a few thousand keys need three levels. */
enum {
	VALUE_BYTES = 400,
	KEYS = 6000,
	STEPS = 6000
};

struct model {
	struct lm_store *store;
	GRand *rand;
	/* For each tree and key, the data block plus 1; 0 if absent. */
	uint32_t blocks[LM_STORE_ROOTS][KEYS];
	unsigned greatest_height;
	uint32_t greatest_count;
};

static void insert(struct model *model, unsigned tree, uint64_t key)
{
	model->blocks[tree][key] = lm_store_insert(model->store, tree, key) + 1;
}

static void remove_key(struct model *model, unsigned tree, uint64_t key)
{
	int r = lm_btree_remove(&model->store->tree, &model->store->roots[tree], key);

	g_assert_cmpint(r, ==, model->blocks[tree][key] ? 0 : -ENODATA);
	model->blocks[tree][key] = 0;
}

static void remove_range(struct model *model, unsigned tree, uint64_t first, uint64_t end)
{
	uint32_t expected = 0, total = 0, removed;

	for (uint64_t key = first; key < end; key++) {
		expected += model->blocks[tree][key] != 0;
		model->blocks[tree][key] = 0;
	}
	for (; first < end; total += removed)
		lm_assert_ok(lm_btree_remove_some(&model->store->tree, &model->store->roots[tree],
						  &first, end, &removed));
	g_assert_cmpuint(total, ==, expected);
}

static void copy_tree(struct model *model, unsigned from, unsigned to)
{
	struct lm_store *store = model->store;

	lm_assert_ok(lm_txn_ref(store->txn, store->roots[from]));
	if (store->roots[to])
		lm_assert_ok(lm_btree_drop(&store->tree, store->roots[to]));
	store->roots[to] = store->roots[from];
	memmove(model->blocks[to], model->blocks[from], sizeof(model->blocks[to]));
}

static void verify_key(struct model *model, unsigned tree, uint64_t key)
{
	struct lm_store *store = model->store;
	uint8_t value[VALUE_BYTES];
	int r = lm_btree_lookup(&store->tree, store->roots[tree], key, value);

	g_assert_cmpint(r, ==, model->blocks[tree][key] ? 0 : -ENODATA);

	uint64_t expected = key;
	while (expected < KEYS && !model->blocks[tree][expected])
		expected++;
	r = lm_btree_next(&store->tree, store->roots[tree], &key, value);
	g_assert_cmpint(r, ==, expected < KEYS ? 0 : -ENODATA);
	if (r < 0)
		return;

	uint32_t count;
	g_assert_cmpuint(key, ==, expected);
	g_assert_cmpuint(lm_get_le64(value) + 1, ==, model->blocks[tree][key]);
	lm_assert_ok(lm_map_count(store->data_map, lm_get_le64(value), &count));
	model->greatest_count = MAX(model->greatest_count, count);
}

/* Starts as a copy of one tree's model, and is brought to the other's by the comparison. */
static int apply_difference(void *blocks, uint64_t key, const uint8_t *a, const uint8_t *b)
{
	uint32_t *block = (uint32_t *)blocks + key;

	g_assert_cmpuint(*block, ==, a ? lm_get_le64(a) + 1 : 0);
	*block = b ? lm_get_le64(b) + 1 : 0;
	return 0;
}

static int record_entry(void *blocks, uint64_t key, const uint8_t *value)
{
	return apply_difference(blocks, key, NULL, value);
}

static void verify_trees(struct model *model)
{
	struct lm_store *store = model->store;
	struct lm_btree_source source = { lm_txn_cache(store->txn), VALUE_BYTES, NULL };
	g_autofree uint32_t *blocks = g_new0(uint32_t, KEYS);

	lm_assert_ok(lm_btree_walk(&source, store->roots[0],
				   &(struct lm_btree_visitor){ NULL, record_entry, blocks }));
	for (unsigned tree = 0; tree < LM_STORE_ROOTS; tree++) {
		if (tree > 0)
			lm_assert_ok(lm_btree_compare(&source, store->roots[tree - 1],
						      store->roots[tree], apply_difference,
						      blocks));
		g_assert_cmpmem(blocks, sizeof(model->blocks[tree]), model->blocks[tree],
				sizeof(model->blocks[tree]));
		model->greatest_height = MAX(model->greatest_height, lm_store_height(store, tree));
	}
}

static void take_step(struct model *model)
{
	unsigned tree = g_rand_int_range(model->rand, 0, LM_STORE_ROOTS);
	uint64_t key = g_rand_int_range(model->rand, 0, KEYS);
	int choice = g_rand_int_range(model->rand, 0, 1000);

	if (choice < 600)
		insert(model, tree, key);
	else if (choice < 900)
		remove_key(model, tree, key);
	else if (choice < 975)
		remove_range(model, tree, key, MIN(KEYS, key + (uint64_t)choice - 899));
	else if (choice < 977)
		remove_range(model, tree, key / 8, MIN(KEYS, key + KEYS / 4));
	else if (choice < 992)
		copy_tree(model, tree, g_rand_int_range(model->rand, 0, LM_STORE_ROOTS));
	else
		lm_store_commit(model->store);
	verify_key(model, tree, g_rand_int_range(model->rand, 0, KEYS));
}

static void test_agrees_with_a_model(const void *seed)
{
	/* The cache holds a small part of the trees, so pages are spilled and read again. */
	g_autoptr(lm_store_t) store = lm_store_new(20000, 40000, VALUE_BYTES, 512 * LM_KIB);
	g_autoptr(GRand) rand = g_rand_new_with_seed(GPOINTER_TO_UINT(seed));
	g_autofree struct model *model = g_new0(struct model, 1);

	model->store = store;
	model->rand = rand;
	for (unsigned i = 0; i < KEYS; i++)
		insert(model, 0, g_rand_int_range(rand, 0, KEYS));
	for (unsigned tree = 1; tree < LM_STORE_ROOTS; tree++)
		copy_tree(model, 0, tree);

	for (unsigned step = 0; step <= STEPS; step++) {
		take_step(model);
		if (step % 1000 == 0) {
			lm_store_commit(store);
			lm_store_assert_clean(store);
			lm_store_reopen(store);
			verify_trees(model);
		}
	}
	g_assert_cmpuint(model->greatest_height, >=, 3);
	g_assert_cmpuint(model->greatest_count, >, 2);

	for (unsigned tree = 0; tree < LM_STORE_ROOTS; tree++) {
		remove_range(model, tree, 0, KEYS);
		g_assert_cmpuint(lm_store_height(store, tree), ==, 1);
	}
	lm_store_commit(store);
	lm_store_assert_clean(store);
	g_assert_cmpuint(lm_map_used(store->data_map), ==, 0);
}

static void test_memory_stays_within_the_limit(void)
{
	g_autoptr(lm_store_t) store = lm_store_new(8000, 20000, VALUE_BYTES, 32 * LM_BLOCK_SIZE);

	for (uint64_t key = 0; key < 10000; key++) {
		lm_store_insert(store, 0, key * 7919 % 10007);
		g_assert_cmpuint(lm_cache_size(lm_txn_cache(store->txn)), <=, 32);
		if (key % 2000 == 0)
			lm_store_commit(store);
	}
	lm_store_commit(store);
	g_assert_cmpuint(lm_txn_used_blocks(store->txn), >, 1000);
	lm_store_assert_clean(store);
}

static int count_visit(void *count, uint64_t key, const uint8_t *a, const uint8_t *b)
{
	(void)key;
	*(unsigned *)count += !a || !b || memcmp(a, b, 8) != 0;
	return 0;
}

static void test_comparing_skips_shared_subtrees(void)
{
	g_autoptr(lm_store_t) store = lm_store_new(4000, 20000, VALUE_BYTES, LM_MIB);
	unsigned differences = 0;

	for (uint64_t key = 0; key < 10000; key++)
		lm_store_insert(store, 0, key);
	lm_assert_ok(lm_txn_ref(store->txn, store->roots[0]));
	store->roots[1] = store->roots[0];
	lm_store_insert(store, 1, 5000);
	lm_store_commit(store);
	lm_store_reopen(store);

	struct lm_btree_source source = { lm_txn_cache(store->txn), VALUE_BYTES, NULL };
	lm_ram_disk_counters(store->disk)->total = 0;
	lm_assert_ok(lm_btree_compare(&source, store->roots[0], store->roots[1], count_visit,
				      &differences));
	g_assert_cmpuint(differences, ==, 1);
	g_assert_cmpuint(lm_ram_disk_counters(store->disk)->total, ==, 2 * 3);
}

static void test_checksums_match_known_blocks(void)
{
	uint8_t node[LM_BLOCK_SIZE];
	uint64_t value = htole64(0x03000001);

	lm_node_init(node, LM_NODE_LEAF, 8);
	lm_block_stamp(&lm_node_type, 7, node);
	g_assert_cmphex(lm_block_checksum(node), ==, 0x49c54642);

	lm_node_insert(node, 0, 5, &value);
	lm_block_stamp(&lm_node_type, 7, node);
	g_assert_cmphex(lm_block_checksum(node), ==, 0x162d22a4);
	g_assert_null(lm_block_fault(&lm_node_type, 7, node));
	g_assert_cmpstr(lm_block_fault(&lm_node_type, 8, node), ==, "belongs at another address");
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	for (unsigned seed = 1; seed <= 3; seed++) {
		g_autofree char *path = g_strdup_printf("/btree/agrees-with-a-model/%u", seed);

		lm_test_add_data(path, GUINT_TO_POINTER(seed), test_agrees_with_a_model);
	}
	lm_test_add("/btree/memory-stays-within-the-limit", test_memory_stays_within_the_limit);
	lm_test_add("/btree/comparing-skips-shared-subtrees", test_comparing_skips_shared_subtrees);
	lm_test_add("/btree/checksums-match-known-blocks", test_checksums_match_known_blocks);
	return g_test_run();
}
