#include "pdata/bitset.h"
#include "support/co_test.h"
#include "support/ram_disk.h"

#define SPACE_MAP_AT 48
#define PER_BLOCK 1018

static const struct lm_super_layout layout = {
	.type = { .name = "test", .checksum_salt = 1, .address_offset = 8 },
	.magic = 1,
	.space_map_offset = SPACE_MAP_AT,
};

typedef struct store {
	struct lm_dev *disk;
	struct lm_array array; /* of 4-byte values */
} store_t;

static struct store new_store(void)
{
	struct store store = { lm_ram_disk_new(16 * LM_MIB, 1), { .value_size = 4 } };

	lm_assert_ok(lm_txn_format(store.disk, &layout, LM_MIB, &store.array.txn, NULL));
	lm_assert_ok(lm_txn_start_writing(store.array.txn));
	return store;
}

static void clear_store(struct store *store)
{
	lm_txn_free(store->array.txn);
	lm_dev_unref(store->disk);
}

G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(store_t, clear_store)

static struct lm_check *commit_and_check(struct store *store, struct lm_findings *findings)
{
	struct lm_txn *txn = store->array.txn;

	lm_assert_ok(lm_txn_seal(txn));
	lm_assert_ok(lm_txn_persist(txn));
	return lm_check_new(store->disk, lm_txn_durable_super(txn) + SPACE_MAP_AT, NULL, findings);
}

struct version {
	lm_block_t root;
	GArray *values;
};

/* Returns how many findings of any kind there are. */
static uint64_t check_versions(struct store *store, const struct version *versions, size_t count)
{
	struct lm_findings findings = { 0 };
	struct lm_check *check = commit_and_check(store, &findings);

	for (size_t i = 0; i < count; i++) {
		struct lm_array_check array = {
			.name = "array",
			.value_size = 4,
			.length = versions[i].values->len,
			.findings = &findings,
		};

		lm_check_array(check, &array, versions[i].root);
	}
	lm_assert_ok(lm_check_finish(check));

	uint64_t found = findings.errors + findings.leaks + findings.warnings;

	lm_findings_clear(&findings);
	return found;
}

static void assert_matches(struct store *store, const struct version *version)
{
	size_t length = version->values->len;
	g_autofree uint32_t *values = g_new(uint32_t, length + 1);

	lm_assert_ok(lm_array_read(&store->array, version->root, 0, length, values));
	g_assert_cmpmem(values, length * 4, version->values->data, length * 4);
	g_assert_cmpint(lm_array_read(&store->array, version->root, length, 1, values), ==,
			-EBADMSG);
}

static void write_at_random(struct store *store, struct version *version, GRand *rand)
{
	guint first = (guint)g_rand_int_range(rand, 0, (gint32)version->values->len);
	guint count = (guint)g_rand_int_range(rand, 1, 3 * PER_BLOCK);
	uint32_t *values = &g_array_index(version->values, uint32_t, first);

	count = MIN(count, version->values->len - first);
	for (guint i = 0; i < count; i++)
		values[i] = g_rand_int(rand);
	lm_assert_ok(lm_array_write(&store->array, &version->root, first, count, values));
}

static void resize_at_random(struct store *store, struct version *version, GRand *rand)
{
	static const guint blocks[] = { 0, 1, 2, 5, 300 };
	guint length = blocks[g_rand_int_range(rand, 0, G_N_ELEMENTS(blocks))] * PER_BLOCK;

	if (g_rand_boolean(rand))
		length += (guint)g_rand_int_range(rand, 0, PER_BLOCK);
	lm_assert_ok(lm_array_resize(&store->array, &version->root, version->values->len, length));
	g_array_set_size(version->values, length);
}

static void copy_version(struct store *store, const struct version *from, struct version *to)
{
	lm_assert_ok(lm_txn_ref(store->array.txn, from->root));
	lm_assert_ok(lm_array_drop(&store->array, to->root));
	to->root = from->root;
	g_array_set_size(to->values, 0);
	g_array_append_vals(to->values, from->values->data, from->values->len);
}

static void test_copies_of_an_array_follow_a_model(void)
{
	g_auto(store_t) store = new_store();
	g_autoptr(GRand) rand = g_rand_new_with_seed(7);
	struct version versions[2];

	for (size_t i = 0; i < 2; i++) {
		versions[i].values = g_array_new(false, true, 4);
		lm_assert_ok(lm_array_create(&store.array, 0, &versions[i].root));
	}
	for (unsigned step = 1; step <= 200; step++) {
		size_t one = g_rand_boolean(rand);
		int choice = g_rand_int_range(rand, 0, 8);

		if (choice == 0)
			copy_version(&store, &versions[!one], &versions[one]);
		else if (choice < 3 || versions[one].values->len == 0)
			resize_at_random(&store, &versions[one], rand);
		else
			write_at_random(&store, &versions[one], rand);
		if (step % 8 == 0) {
			assert_matches(&store, &versions[0]);
			assert_matches(&store, &versions[1]);
			g_assert_cmpuint(check_versions(&store, versions, 2), ==, 0);
		}
	}
	for (size_t i = 0; i < 2; i++) {
		lm_assert_ok(lm_array_drop(&store.array, versions[i].root));
		g_array_unref(versions[i].values);
	}
	g_assert_cmpuint(check_versions(&store, NULL, 0), ==, 0);
}

static void test_the_checker_notices_a_wrong_length(void)
{
	static const guint wrong[] = { 0, 2 * PER_BLOCK, 2 * PER_BLOCK + 4, 3 * PER_BLOCK + 5 };
	g_auto(store_t) store = new_store();
	g_autoptr(GArray) values = g_array_new(false, true, 4);
	struct version version = { .values = g_array_set_size(values, 2 * PER_BLOCK + 5) };

	lm_assert_ok(lm_array_create(&store.array, values->len, &version.root));
	g_assert_cmpuint(check_versions(&store, &version, 1), ==, 0);
	for (size_t i = 0; i < G_N_ELEMENTS(wrong); i++) {
		g_array_set_size(values, wrong[i]);
		g_assert_cmpuint(check_versions(&store, &version, 1), >, 0);
	}
}

static void test_writing_the_same_values_shadows_nothing(void)
{
	g_auto(store_t) store = new_store();
	struct lm_findings findings = { 0 };
	uint32_t value = 0;
	lm_block_t root;

	lm_assert_ok(lm_array_create(&store.array, 10, &root));
	lm_assert_ok(lm_check_finish(commit_and_check(&store, &findings)));
	lm_findings_clear(&findings);

	lm_block_t committed = root;

	lm_assert_ok(lm_array_write(&store.array, &root, 3, 1, &value));
	g_assert_cmpuint(root, ==, committed);
	value = 1;
	lm_assert_ok(lm_array_write(&store.array, &root, 3, 1, &value));
	g_assert_cmpuint(root, !=, committed);
}

static void test_the_estimate_of_space_is_enough(void)
{
	g_auto(store_t) store = new_store();
	uint64_t before = lm_txn_used_blocks(store.array.txn), length = 1000 * PER_BLOCK;
	lm_block_t root;

	lm_assert_ok(lm_array_create(&store.array, length, &root));
	g_assert_cmpuint(lm_txn_used_blocks(store.array.txn) - before, <=,
			 lm_array_blocks_needed(4, length));
}

static void test_bits_and_bitsets_follow_a_model(void)
{
	enum {
		COUNT = 3 * LM_BITSET_BLOCK_BITS + 77
	};
	g_auto(store_t) store = new_store();
	g_autoptr(GRand) rand = g_rand_new_with_seed(3);
	g_autofree bool *model = g_new0(bool, COUNT);
	g_auto(lm_bits_t) bits = { 0 }, by_range = { 0 }, by_block = { 0 };
	struct lm_txn *txn = store.array.txn;
	lm_block_t set_root, stored_root;

	lm_assert_ok(lm_bits_init(&bits, COUNT));
	lm_assert_ok(lm_bitset_create(txn, COUNT, &set_root));
	for (unsigned step = 0; step < 200; step++) {
		uint64_t first = step == 0 ? COUNT - 3 : (uint64_t)g_rand_int_range(rand, 0, COUNT);
		uint64_t gained = 0;
		uint64_t end = first + (uint64_t)g_rand_int_range(rand, 0, step == 9 ? 40000 : 200);

		end = MIN(end, COUNT);
		for (uint64_t i = first; i < end; i++) {
			gained += !model[i];
			model[i] = true;
		}
		g_assert_cmpuint(lm_bits_set(&bits, first, end), ==, gained);
		lm_assert_ok(lm_bitset_set(txn, &set_root, first, end));
	}
	for (uint64_t first = 0, end; first < COUNT; first = end) {
		for (end = first; end < COUNT && model[end] == model[first];)
			end++;
		g_assert_cmpuint(lm_bits_find(&bits, !model[first], first, COUNT), ==, end);
	}

	lm_assert_ok(lm_bitset_create(txn, COUNT, &stored_root));
	for (uint64_t nth = 0; nth < 4; nth++)
		lm_assert_ok(lm_bitset_store_block(txn, &stored_root, nth, &bits));
	lm_assert_ok(lm_bits_init(&by_range, COUNT));
	lm_assert_ok(lm_bits_init(&by_block, COUNT));
	lm_assert_ok(lm_bitset_load(txn, set_root, 0, COUNT, &by_range));
	lm_assert_ok(lm_bitset_load(txn, stored_root, 0, COUNT, &by_block));

	size_t bytes = lm_bits_word_count(COUNT) * 8;

	g_assert_cmpmem(by_range.words, bytes, bits.words, bytes);
	g_assert_cmpmem(by_block.words, bytes, bits.words, bytes);
}

static void test_bits_past_the_end_are_reported_and_not_loaded(void)
{
	g_auto(store_t) store = new_store();
	g_auto(lm_bits_t) bits = { 0 };
	struct lm_findings findings = { 0 };
	lm_block_t root;

	lm_assert_ok(lm_bitset_create(store.array.txn, 128, &root));
	lm_assert_ok(lm_bitset_set(store.array.txn, &root, 0, 128));
	lm_assert_ok(lm_bits_init(&bits, 100));
	lm_assert_ok(lm_bitset_load(store.array.txn, root, 0, 100, &bits));
	g_assert_cmpuint(lm_bits_count_set(&bits), ==, 100);

	struct lm_check *check = commit_and_check(&store, &findings);

	lm_check_bitset(check, "bitset", root, 100, &findings);
	lm_assert_ok(lm_check_finish(check));
	g_assert_cmpuint(findings.errors, ==, 0);
	g_assert_cmpuint(findings.warnings, ==, 1);
	lm_findings_clear(&findings);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/array/copies-follow-a-model", test_copies_of_an_array_follow_a_model);
	lm_test_add("/array/checker-notices-a-wrong-length",
		    test_the_checker_notices_a_wrong_length);
	lm_test_add("/array/same-values-shadow-nothing",
		    test_writing_the_same_values_shadows_nothing);
	lm_test_add("/array/estimate-of-space-is-enough", test_the_estimate_of_space_is_enough);
	lm_test_add("/bitset/follows-a-model", test_bits_and_bitsets_follow_a_model);
	lm_test_add("/bitset/bits-past-the-end",
		    test_bits_past_the_end_are_reported_and_not_loaded);
	return g_test_run();
}
