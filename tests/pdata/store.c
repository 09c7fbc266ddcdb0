#include "store.h"

#include "pdata/node.h"
#include "pdata/space_map_format.h"

enum {
	ROOTS_OFFSET = 320
};

static const struct lm_super_layout layout = {
	.type = { .name = "test", .checksum_salt = 1, .address_offset = 8 },
	.magic = 0x74736574,
	.space_map_offset = LM_STORE_METADATA_MAP,
};

static int ref_block(void *context, const uint8_t *value)
{
	return lm_map_ref(((struct lm_store *)context)->data_map, lm_get_le64(value));
}

static int unref_block(void *context, const uint8_t *value)
{
	return lm_map_unref(((struct lm_store *)context)->data_map, lm_get_le64(value), NULL);
}

static void start(struct lm_store *store)
{
	store->tree.txn = store->txn;
	store->data_map = lm_map_new(store->txn, LM_DATA_MAP);
	lm_assert_ok(lm_txn_start_writing(store->txn));
}

struct lm_store *lm_store_new(uint64_t metadata_blocks, uint64_t data_blocks, uint32_t value_size,
			      size_t cache_bytes)
{
	struct lm_store *store = g_new0(struct lm_store, 1);

	store->disk = lm_ram_disk_new(metadata_blocks * LM_BLOCK_SIZE, 1);
	store->cache_bytes = cache_bytes;
	store->tree = (struct lm_btree){ NULL, value_size, ref_block, unref_block, store };
	lm_assert_ok(lm_txn_format(store->disk, &layout, cache_bytes, &store->txn, NULL));
	start(store);
	lm_map_grow(store->data_map, data_blocks);
	lm_assert_ok(lm_btree_create(&store->tree, &store->roots[0]));
	lm_store_commit(store);
	return store;
}

void lm_store_free(struct lm_store *store)
{
	lm_map_free(store->data_map);
	lm_txn_free(store->txn);
	lm_dev_unref(store->disk);
	g_free(store);
}

void lm_store_seal(struct lm_store *store)
{
	uint8_t *super = lm_txn_super(store->txn);

	for (size_t i = 0; i < LM_STORE_ROOTS; i++)
		lm_put_le64(super + ROOTS_OFFSET + 8 * i, store->roots[i]);
	lm_assert_ok(lm_map_seal(store->data_map, super + LM_STORE_DATA_MAP));
	lm_assert_ok(lm_txn_seal(store->txn));
}

void lm_store_commit(struct lm_store *store)
{
	lm_store_seal(store);
	lm_assert_ok(lm_txn_persist(store->txn));

	g_autoptr(GArray) freed = lm_map_take_freed(store->data_map);
	for (guint i = 0; i < freed->len; i++)
		lm_map_release(store->data_map, g_array_index(freed, struct lm_run, i));
}

void lm_store_reopen(struct lm_store *store)
{
	lm_map_free(store->data_map);
	lm_txn_free(store->txn);
	lm_assert_ok(lm_txn_open(store->disk, &layout, store->cache_bytes, &store->txn, NULL));
	start(store);

	const uint8_t *super = lm_txn_super(store->txn);
	lm_assert_ok(lm_map_load(store->data_map, super + LM_STORE_DATA_MAP));
	for (size_t i = 0; i < LM_STORE_ROOTS; i++)
		store->roots[i] = lm_get_le64(super + ROOTS_OFFSET + 8 * i);
}

lm_block_t lm_store_insert(struct lm_store *store, unsigned tree, uint64_t key)
{
	uint8_t value[LM_BLOCK_SIZE / 4] = { 0 };
	lm_block_t block;

	lm_assert_ok(lm_map_allocate(store->data_map, &block));
	lm_put_le64(value, block);
	lm_assert_ok(lm_btree_insert(&store->tree, &store->roots[tree], key, value, NULL));
	return block;
}

static void tally_block(void *tally, uint64_t key, const uint8_t *value)
{
	(void)key;
	g_assert_cmpuint(lm_tally_add(tally, lm_get_le64(value)), >, 0);
}

struct lm_findings lm_store_check(struct lm_store *store)
{
	struct lm_findings findings = { 0 };
	uint8_t super[LM_BLOCK_SIZE];

	lm_assert_ok(lm_super_read(store->disk, &layout, super, NULL));

	struct lm_check *check =
		lm_check_new(store->disk, super + LM_STORE_METADATA_MAP, NULL, &findings);
	struct lm_tally *data =
		lm_tally_new(lm_map_root_decode(super + LM_STORE_DATA_MAP).nr_blocks);
	struct lm_tree_check tree = { "tree", store->tree.value_size, tally_block, NULL, data };

	for (size_t i = 0; i < LM_STORE_ROOTS; i++)
		if (lm_get_le64(super + ROOTS_OFFSET + 8 * i))
			lm_check_tree(check, &tree, lm_get_le64(super + ROOTS_OFFSET + 8 * i));
	lm_check_data_map(check, super + LM_STORE_DATA_MAP, data);
	lm_tally_free(data);
	lm_assert_ok(lm_check_finish(check));
	return findings;
}

void lm_store_assert_clean(struct lm_store *store)
{
	struct lm_findings findings = lm_store_check(store);

	g_assert_cmpstr(findings.lines ? findings.lines->pdata[0] : NULL, ==, NULL);
}

unsigned lm_store_height(struct lm_store *store, unsigned tree)
{
	lm_block_t address = store->roots[tree];

	for (unsigned height = 1;; height++) {
		g_autoptr(lm_page_t) page = NULL;

		lm_assert_ok(
			lm_cache_read(lm_txn_cache(store->txn), address, &lm_node_type, &page));
		if (lm_node_is_leaf(page->data))
			return height;
		address = lm_node_child(page->data, 0);
	}
}
