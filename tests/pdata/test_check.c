/* Each case spoils healthy metadata in one way, mends the checksum, and expects to be told. */
#include "pdata/node.h"
#include "pdata/space_map_format.h"
#include "store.h"

enum place {
	ROOT,
	LEAF,
	DATA_BITMAP,
	METADATA_BITMAP,
	METADATA_INDEX,
	OVERFLOW_LEAF
};

struct fault {
	const char *name;
	enum place place;
	enum lm_severity severity;
	void (*spoil)(uint8_t *block, lm_block_t address);
	const char *report;
};

#define SPOILER(name, action)                                \
	static void name(uint8_t *block, lm_block_t address) \
	{                                                    \
		(void)address;                               \
		action;                                      \
	}

SPOILER(clear_count, lm_bitmap_set(block + LM_BITMAP_HEADER_BYTES, 50, 0))
SPOILER(raise_count, lm_bitmap_set(block + LM_BITMAP_HEADER_BYTES, 50, 2))
SPOILER(leak_block, lm_bitmap_set(block + LM_BITMAP_HEADER_BYTES, 150, 1))
SPOILER(count_past_end, lm_bitmap_set(block + LM_BITMAP_HEADER_BYTES, 9000, 1))
SPOILER(fake_overflow, lm_bitmap_set(block + LM_BITMAP_HEADER_BYTES, 50, 3))
SPOILER(hide_overflow, lm_bitmap_set(block + LM_BITMAP_HEADER_BYTES, 1, 2))
SPOILER(lower_overflow, lm_put_le32(lm_node_value(block, 0), 3))
SPOILER(free_superblock, lm_bitmap_set(block + LM_BITMAP_HEADER_BYTES, 0, 0))
SPOILER(raise_hint, lm_put_le32(block + LM_INDEX_HEADER_BYTES + 12, 199))
SPOILER(swap_keys, lm_node_set_key(block, 1, 0))
SPOILER(raise_last_key, lm_node_set_key(block, lm_node_count(block) - 1, 1000))
SPOILER(raise_parent_key, lm_node_set_key(block, 1, lm_node_key(block, 1) + 1))
SPOILER(thin_out, lm_node_remove(block, 1, lm_node_count(block) - 1))
SPOILER(empty, lm_node_remove(block, 0, lm_node_count(block)))
SPOILER(shrink_values, lm_put_le32(block + 24, 8))
SPOILER(point_at_self, lm_put_le64(lm_node_value(block, 2), address))
SPOILER(point_outside, lm_put_le64(lm_node_value(block, 2), 200))
SPOILER(point_at_superblock, lm_put_le64(lm_node_value(block, 2), 0))

static const struct fault faults[] = {
	{ "data-count-too-low", DATA_BITMAP, LM_FOUND_ERROR, clear_count,
	  "data block 50 has a count of 0, but 1 references" },
	{ "data-count-too-high", DATA_BITMAP, LM_FOUND_LEAK, raise_count,
	  "data block 50 has a count of 2, but 1 references" },
	{ "count-past-the-end", DATA_BITMAP, LM_FOUND_ERROR, count_past_end, "past its end" },
	{ "overflow-missing", DATA_BITMAP, LM_FOUND_ERROR, fake_overflow, "lacks a count" },
	{ "overflow-stray", DATA_BITMAP, LM_FOUND_ERROR, hide_overflow, "no bitmap refers to" },
	{ "overflow-too-low", OVERFLOW_LEAF, LM_FOUND_ERROR, lower_overflow, "count of 3, but 4" },
	{ "metadata-count-too-low", METADATA_BITMAP, LM_FOUND_ERROR, free_superblock,
	  "metadata block 0 has a count of 0" },
	{ "metadata-leak", METADATA_BITMAP, LM_FOUND_LEAK, leak_block, "metadata block 150" },
	{ "wrong-hint", METADATA_INDEX, LM_FOUND_WARNING, raise_hint, "wrong free-space hints" },
	{ "keys-out-of-order", LEAF, LM_FOUND_ERROR, swap_keys, "is malformed" },
	{ "key-above-range", LEAF, LM_FOUND_ERROR, raise_last_key, "outside its parent's range" },
	{ "key-below-range", ROOT, LM_FOUND_ERROR, raise_parent_key, "outside its parent's range" },
	{ "underfull", LEAF, LM_FOUND_WARNING, thin_out, "less than a third full" },
	{ "empty-leaf", LEAF, LM_FOUND_ERROR, empty, "is empty" },
	{ "wrong-value-size", LEAF, LM_FOUND_ERROR, shrink_values, "values of the wrong size" },
	{ "cycle", ROOT, LM_FOUND_ERROR, point_at_self, "lies beneath itself" },
	{ "pointer-out-of-range", ROOT, LM_FOUND_ERROR, point_outside, "is out of range" },
	{ "null-pointer", ROOT, LM_FOUND_ERROR, point_at_superblock, "is out of range" },
};

/* Four trees that each have their own copy of the first leaf, so its data counts overflow. */
static struct lm_store *healthy_store(void)
{
	struct lm_store *store = lm_store_new(200, 1000, 400, LM_MIB);

	for (uint64_t key = 0; key < 100; key++)
		lm_store_insert(store, 0, key);
	for (unsigned tree = 1; tree < 4; tree++) {
		lm_assert_ok(lm_txn_ref(store->txn, store->roots[0]));
		store->roots[tree] = store->roots[0];
		lm_store_insert(store, tree, 0);
	}
	lm_store_commit(store);
	lm_store_assert_clean(store);
	return store;
}

static lm_block_t first_pointer(struct lm_store *store, lm_block_t address, bool is_node)
{
	uint8_t block[LM_BLOCK_SIZE];

	lm_ram_disk_peek(store->disk, address * LM_BLOCK_SIZE, block, sizeof(block));
	return is_node ? lm_node_child(block, 0) : lm_get_le64(block + LM_INDEX_HEADER_BYTES);
}

static lm_block_t locate(struct lm_store *store, enum place place,
			 const struct lm_block_type **type)
{
	const uint8_t *super = lm_txn_durable_super(store->txn);
	struct lm_map_root data = lm_map_root_decode(super + LM_STORE_DATA_MAP);
	struct lm_map_root metadata = lm_map_root_decode(super + LM_STORE_METADATA_MAP);
	const struct {
		const struct lm_block_type *type;
		lm_block_t address;
	} places[] = {
		[ROOT] = { &lm_node_type, store->roots[0] },
		[LEAF] = { &lm_node_type, first_pointer(store, store->roots[0], true) },
		[DATA_BITMAP] = { &lm_bitmap_type, first_pointer(store, data.index, true) },
		[METADATA_BITMAP] = { &lm_bitmap_type,
				      first_pointer(store, metadata.index, false) },
		[METADATA_INDEX] = { &lm_index_type, metadata.index },
		[OVERFLOW_LEAF] = { &lm_node_type, data.overflow },
	};

	*type = places[place].type;
	return places[place].address;
}

static void spoil(struct lm_store *store, enum place place, void (*how)(uint8_t *, lm_block_t))
{
	const struct lm_block_type *type;
	lm_block_t address = locate(store, place, &type);
	uint8_t block[LM_BLOCK_SIZE];

	lm_ram_disk_peek(store->disk, address * LM_BLOCK_SIZE, block, sizeof(block));
	how(block, address);
	lm_block_stamp(type, address, block);
	lm_ram_disk_poke(store->disk, address * LM_BLOCK_SIZE, block, sizeof(block));
}

static void test_reports_fault(const void *data)
{
	const struct fault *fault = data;
	g_autoptr(lm_store_t) store = healthy_store();

	spoil(store, fault->place, fault->spoil);

	struct lm_findings findings = lm_store_check(store);
	const uint64_t counts[] = { findings.errors, findings.leaks, findings.warnings };
	g_assert_cmpuint(counts[fault->severity], >, 0);
	g_assert_cmpint(findings.errors > 0, ==, fault->severity == LM_FOUND_ERROR);

	g_ptr_array_add(findings.lines, NULL);
	g_autofree char *text = g_strjoinv("\n", (char **)findings.lines->pdata);
	g_test_message("%s", text);
	g_assert_nonnull(strstr(text, fault->report));
	lm_findings_clear(&findings);
}

static void test_next_commit_mends_wrong_hints(void)
{
	g_autoptr(lm_store_t) store = healthy_store();

	spoil(store, METADATA_INDEX, raise_hint);
	lm_store_reopen(store);
	lm_store_commit(store);
	lm_store_assert_clean(store);
}

static void test_cycle_is_an_error_and_no_hang(void)
{
	g_autoptr(lm_store_t) store = healthy_store();
	uint8_t value[400] = { 0 };

	spoil(store, ROOT, point_at_self);
	lm_store_reopen(store);
	g_assert_cmpint(lm_btree_lookup(&store->tree, store->roots[0], 14, value), ==, -EBADMSG);
	lm_assert_ok(lm_btree_lookup(&store->tree, store->roots[0], 99, value));
	g_assert_cmpint(lm_btree_insert(&store->tree, &store->roots[0], 14, value, NULL), ==,
			-EBADMSG);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	for (size_t i = 0; i < G_N_ELEMENTS(faults); i++) {
		g_autofree char *path = g_strconcat("/check/reports/", faults[i].name, NULL);

		lm_test_add_data(path, &faults[i], test_reports_fault);
	}
	lm_test_add("/check/next-commit-mends-wrong-hints", test_next_commit_mends_wrong_hints);
	lm_test_add("/check/cycle-is-an-error-and-no-hang", test_cycle_is_an_error_and_no_hang);
	return g_test_run();
}
