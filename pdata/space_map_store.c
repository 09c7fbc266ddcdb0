/* Reading a space map from the metadata device, and writing its changes back. */
#include "pdata/node.h"
#include "pdata/space_map_private.h"

enum {
	READ_AHEAD_BITMAPS = 16
};

static struct lm_btree index_tree(const struct lm_space_map *map)
{
	return (struct lm_btree){ .txn = map->txn, .value_size = LM_INDEX_ENTRY_BYTES };
}

static uint8_t *index_slot(struct lm_page *index, size_t number)
{
	return index->data + LM_INDEX_HEADER_BYTES + number * LM_INDEX_ENTRY_BYTES;
}

static int read_index_entry(struct lm_space_map *map, size_t number, struct lm_index_entry *entry)
{
	g_autoptr(lm_page_t) page = NULL;
	uint8_t stored[LM_INDEX_ENTRY_BYTES];
	struct lm_btree tree = index_tree(map);
	int r;

	if (map->kind == LM_DATA_MAP)
		r = lm_btree_lookup(&tree, map->root.index, number, stored);
	else
		r = lm_cache_read(lm_txn_cache(map->txn), map->root.index, &lm_index_type, &page);
	if (r < 0)
		return r == -ENODATA ? -EBADMSG : r;

	*entry = lm_index_entry_decode(page ? index_slot(page, number) : stored);
	return 0;
}

static int recount_bitmap(struct lm_space_map *map, size_t number,
			  const struct lm_index_entry *stored)
{
	uint64_t nr_covered = map->root.nr_blocks - number * LM_BITMAP_ENTRIES;
	g_autoptr(lm_page_t) page = NULL;
	int r = lm_cache_read(lm_txn_cache(map->txn), stored->bitmap, &lm_bitmap_type, &page);
	if (r < 0)
		return r;

	const uint8_t *entries = page->data + LM_BITMAP_HEADER_BYTES;
	for (uint64_t i = nr_covered; i < LM_BITMAP_ENTRIES; i++)
		if (lm_bitmap_get(entries, i))
			return -EBADMSG;

	struct bitmap *bitmap = &map->bitmaps[number];
	bitmap->address = stored->bitmap;
	bitmap->nr_free = lm_bitmap_count_free(entries);

	/* The kernel trusts the index, so the next commit puts a wrong entry right. */
	if (stored->nr_free != bitmap->nr_free ||
	    stored->none_free_before > lm_bitmap_find_free(entries, NULL, 0))
		return lm_map_dirty_bitmap(map, number);
	return 0;
}

static int load_bitmaps(struct lm_space_map *map, size_t nr_bitmaps)
{
	g_autofree struct lm_index_entry *index = g_new(struct lm_index_entry, nr_bitmaps);
	uint64_t nr_allocated = 0;
	int r = 0;

	for (size_t i = 0; r == 0 && i < nr_bitmaps; i++)
		r = read_index_entry(map, i, &index[i]);
	if (r < 0)
		return r;

	map->bitmaps = g_new0(struct bitmap, nr_bitmaps);
	map->nr_bitmaps = nr_bitmaps;
	for (size_t i = 0; r == 0 && i < nr_bitmaps; i++) {
		for (size_t ahead = i; ahead < MIN(nr_bitmaps, i + READ_AHEAD_BITMAPS); ahead++)
			lm_cache_prefetch(lm_txn_cache(map->txn), index[ahead].bitmap);
		r = recount_bitmap(map, i, &index[i]);
		nr_allocated += LM_BITMAP_ENTRIES - map->bitmaps[i].nr_free;
	}
	if (r == 0)
		map->root.nr_allocated = nr_allocated;
	return r;
}

int lm_map_load(struct lm_space_map *map, const uint8_t *root)
{
	uint64_t limit = map->kind == LM_DATA_MAP ? LM_MAP_MAX_BLOCKS : LM_METADATA_MAX_BLOCKS;

	map->root = lm_map_root_decode(root);
	map->root.nr_allocated = MIN(map->root.nr_allocated, map->root.nr_blocks);
	if (map->root.nr_blocks > limit || map->root.index == 0 || map->root.overflow == 0)
		return -EBADMSG;
	return load_bitmaps(map, lm_div_round_up(map->root.nr_blocks, LM_BITMAP_ENTRIES));
}

/* The new blocks that changing so many entries can take in a tree of at most nr_entries. */
static uint64_t tree_cost(uint64_t nr_changes, uint64_t nr_entries, uint32_t value_size)
{
	uint64_t min_count = lm_node_standard_capacity(value_size) / 3;
	uint64_t cost = 1;

	if (nr_changes == 0)
		return cost;
	/* On each level a change copies a node, and a sibling or a new half as well. */
	for (uint64_t nodes = nr_entries / min_count + 1;; nodes = nodes / min_count + 1) {
		cost += MIN(nr_changes, nodes) * 2;
		if (nodes == 1)
			return cost;
	}
}

uint64_t lm_map_seal_cost(const struct lm_space_map *map)
{
	uint64_t nr_changes = g_hash_table_size(map->overflow_changes);
	uint64_t cost =
		tree_cost(nr_changes, map->root.nr_allocated + nr_changes, LM_OVERFLOW_VALUE_BYTES);

	if (map->kind == LM_METADATA_MAP)
		return cost + map->nr_bitmaps + 1;
	return cost + map->dirty->len +
	       tree_cost(map->dirty->len, map->nr_bitmaps, LM_INDEX_ENTRY_BYTES);
}

uint64_t lm_map_growth_cost(uint64_t nr_blocks, uint64_t new_nr_blocks)
{
	uint64_t nr_bitmaps = lm_div_round_up(new_nr_blocks, LM_BITMAP_ENTRIES);
	uint64_t nr_added = nr_bitmaps - lm_div_round_up(nr_blocks, LM_BITMAP_ENTRIES);
	/* Its index and overflow tree, and the bitmaps that count all these blocks. */
	uint64_t nr_metadata_map_blocks = 4 + nr_added / LM_BITMAP_ENTRIES;

	return nr_added + tree_cost(nr_added, nr_bitmaps, LM_INDEX_ENTRY_BYTES) +
	       nr_metadata_map_blocks;
}

static int compare_keys(const void *a, const void *b)
{
	return (GPOINTER_TO_SIZE(a) > GPOINTER_TO_SIZE(b)) -
	       (GPOINTER_TO_SIZE(a) < GPOINTER_TO_SIZE(b));
}

static int store_overflow_count(struct lm_space_map *map, lm_block_t block, uint32_t count)
{
	uint32_t stored = htole32(count);

	if (count >= LM_BITMAP_OVERFLOW)
		return lm_btree_insert(&map->overflow_tree, &map->root.overflow, block, &stored,
				       NULL);

	int r = lm_btree_remove(&map->overflow_tree, &map->root.overflow, block);
	return r == -ENODATA ? 0 : r;
}

/* The tree's own nodes are never shared, so this makes no new overflow counts. */
static int store_overflow_counts(struct lm_space_map *map)
{
	g_autoptr(GList) blocks =
		g_list_sort(g_hash_table_get_keys(map->overflow_changes), compare_keys);
	int r = 0;

	if (map->root.overflow == 0)
		r = lm_btree_create(&map->overflow_tree, &map->root.overflow);
	for (GList *item = blocks; r == 0 && item; item = item->next) {
		void *count = g_hash_table_lookup(map->overflow_changes, item->data);

		r = store_overflow_count(map, GPOINTER_TO_SIZE(item->data),
					 GPOINTER_TO_UINT(count));
	}
	g_hash_table_remove_all(map->overflow_changes);
	return r;
}

/* Gives a block that is about to be rewritten a new address. */
static int relocate(struct lm_space_map *map, lm_block_t *address)
{
	lm_block_t old = *address;
	int r = lm_txn_allocate(map->txn, address);

	return r == 0 && old != 0 ? lm_txn_unref(map->txn, old) : r;
}

static int write_bitmap(struct lm_space_map *map, struct bitmap *bitmap)
{
	g_autoptr(lm_page_t) page = NULL;
	int r = lm_cache_create(lm_txn_cache(map->txn), bitmap->address, &lm_bitmap_type, &page);
	if (r < 0)
		return r;

	if (bitmap->entries)
		memcpy(page->data + LM_BITMAP_HEADER_BYTES, bitmap->entries, LM_BITMAP_BYTES);
	g_clear_pointer(&bitmap->entries, g_free);
	bitmap->is_dirty = false;
	return 0;
}

static void encode_index_entry(const struct bitmap *bitmap, uint8_t *to)
{
	struct lm_index_entry entry = { .bitmap = bitmap->address, .nr_free = bitmap->nr_free };

	lm_index_entry_encode(&entry, to);
}

static struct bitmap *dirty_bitmap(struct lm_space_map *map, guint i)
{
	return &map->bitmaps[g_array_index(map->dirty, size_t, i)];
}

static int write_index_tree(struct lm_space_map *map)
{
	struct lm_btree tree = index_tree(map);
	int r = map->root.index ? 0 : lm_btree_create(&tree, &map->root.index);

	for (guint i = 0; r == 0 && i < map->dirty->len; i++) {
		uint8_t stored[LM_INDEX_ENTRY_BYTES];

		encode_index_entry(dirty_bitmap(map, i), stored);
		r = lm_btree_insert(&tree, &map->root.index, g_array_index(map->dirty, size_t, i),
				    stored, NULL);
	}
	return r;
}

static int write_index_block(struct lm_space_map *map)
{
	g_autoptr(lm_page_t) page = NULL;
	int r = lm_cache_create(lm_txn_cache(map->txn), map->root.index, &lm_index_type, &page);

	for (size_t i = 0; r == 0 && i < map->nr_bitmaps; i++)
		encode_index_entry(&map->bitmaps[i], index_slot(page, i));
	return r;
}

int lm_map_seal(struct lm_space_map *map, uint8_t *root)
{
	int r = store_overflow_counts(map);

	if (r == 0 && map->kind == LM_METADATA_MAP)
		r = relocate(map, &map->root.index);
	/*
	 * In the metadata map, moving a bitmap can dirty others, which join the list behind it.
	 * Each moves once, and after that no count changes any more.
	 */
	for (guint i = 0; r == 0 && i < map->dirty->len; i++) {
		lm_block_t address = dirty_bitmap(map, i)->address;

		r = relocate(map, &address);
		dirty_bitmap(map, i)->address = address;
	}
	for (guint i = 0; r == 0 && i < map->dirty->len; i++)
		r = write_bitmap(map, dirty_bitmap(map, i));
	if (r == 0)
		r = map->kind == LM_METADATA_MAP ? write_index_block(map) : write_index_tree(map);

	g_array_set_size(map->dirty, 0);
	lm_map_root_encode(&map->root, root);
	return r;
}
