#include "pdata/space_map_private.h"

/* Each of these limits stands for a few MiB. */
enum {
	MAX_DIRTY_BITMAPS = 1024,
	MAX_OVERFLOW_CHANGES = 1 << 17,
	MAX_FREED_RUNS = 1 << 17
};

struct lm_space_map *lm_map_new(struct lm_txn *txn, enum lm_map_kind kind)
{
	struct lm_space_map *map = g_new0(struct lm_space_map, 1);

	map->txn = txn;
	map->kind = kind;
	map->overflow_tree = (struct lm_btree){ .txn = txn, .value_size = LM_OVERFLOW_VALUE_BYTES };
	map->dirty = g_array_new(false, false, sizeof(size_t));
	map->overflow_changes = g_hash_table_new(NULL, NULL);
	map->freed = g_array_new(false, false, sizeof(struct lm_run));
	return map;
}

void lm_map_free(struct lm_space_map *map)
{
	if (!map)
		return;
	for (size_t i = 0; i < map->nr_bitmaps; i++) {
		g_free(map->bitmaps[i].entries);
		g_free(map->bitmaps[i].busy);
	}
	g_free(map->bitmaps);
	g_array_unref(map->dirty);
	g_hash_table_unref(map->overflow_changes);
	g_array_unref(map->freed);
	g_free(map);
}

void lm_map_grow(struct lm_space_map *map, uint64_t nr_blocks)
{
	size_t nr_bitmaps = lm_div_round_up(nr_blocks, LM_BITMAP_ENTRIES);

	if (nr_blocks <= map->root.nr_blocks)
		return;
	map->bitmaps = g_renew(struct bitmap, map->bitmaps, nr_bitmaps);
	for (size_t i = map->nr_bitmaps; i < nr_bitmaps; i++) {
		map->bitmaps[i] = (struct bitmap){ .nr_free = LM_BITMAP_ENTRIES, .is_dirty = true };
		g_array_append_val(map->dirty, i);
	}
	map->nr_bitmaps = nr_bitmaps;
	map->root.nr_blocks = nr_blocks;
}

uint64_t lm_map_total(const struct lm_space_map *map)
{
	return map->root.nr_blocks;
}

uint64_t lm_map_used(const struct lm_space_map *map)
{
	return map->root.nr_allocated;
}

uint64_t lm_map_available(const struct lm_space_map *map)
{
	return map->root.nr_blocks - map->root.nr_allocated - map->nr_busy;
}

bool lm_map_is_crowded(const struct lm_space_map *map)
{
	return map->dirty->len > MAX_DIRTY_BITMAPS || map->freed->len > MAX_FREED_RUNS ||
	       g_hash_table_size(map->overflow_changes) > MAX_OVERFLOW_CHANGES;
}

/* Finds a bitmap's entries, which may be NULL for all zeros. They last until *page is put. */
static int read_entries(struct lm_space_map *map, size_t number, const uint8_t **entries,
			struct lm_page **page)
{
	const struct bitmap *bitmap = &map->bitmaps[number];

	*entries = bitmap->entries;
	if (bitmap->is_dirty)
		return 0;

	int r = lm_cache_read(lm_txn_cache(map->txn), bitmap->address, &lm_bitmap_type, page);
	if (r == 0)
		*entries = (*page)->data + LM_BITMAP_HEADER_BYTES;
	return r;
}

int lm_map_dirty_bitmap(struct lm_space_map *map, size_t number)
{
	struct bitmap *bitmap = &map->bitmaps[number];
	g_autoptr(lm_page_t) page = NULL;
	const uint8_t *stored;

	if (bitmap->entries)
		return 0;

	int r = read_entries(map, number, &stored, &page);
	if (r < 0)
		return r;

	bitmap->entries = stored ? g_memdup2(stored, LM_BITMAP_BYTES) : g_malloc0(LM_BITMAP_BYTES);
	if (!bitmap->is_dirty)
		g_array_append_val(map->dirty, number);
	bitmap->is_dirty = true;
	return 0;
}

static int overflow_count(struct lm_space_map *map, lm_block_t block, uint32_t *count)
{
	uint8_t stored[LM_OVERFLOW_VALUE_BYTES];
	void *changed;

	if (g_hash_table_lookup_extended(map->overflow_changes, GSIZE_TO_POINTER(block), NULL,
					 &changed)) {
		*count = GPOINTER_TO_UINT(changed);
		return 0;
	}

	int r = lm_btree_lookup(&map->overflow_tree, map->root.overflow, block, stored);
	if (r < 0)
		return r == -ENODATA ? -EBADMSG : r;
	*count = lm_get_le32(stored);
	return *count < LM_BITMAP_OVERFLOW ? -EBADMSG : 0;
}

int lm_map_count(struct lm_space_map *map, lm_block_t block, uint32_t *count)
{
	g_autoptr(lm_page_t) page = NULL;
	const uint8_t *entries;

	if (block >= map->root.nr_blocks)
		return -EBADMSG;

	int r = read_entries(map, block / LM_BITMAP_ENTRIES, &entries, &page);
	if (r < 0)
		return r;

	*count = entries ? lm_bitmap_get(entries, block % LM_BITMAP_ENTRIES) : 0;
	return *count == LM_BITMAP_OVERFLOW ? overflow_count(map, block, count) : 0;
}

static int change_count(struct lm_space_map *map, lm_block_t block, uint32_t old, uint32_t count)
{
	struct bitmap *bitmap = &map->bitmaps[block / LM_BITMAP_ENTRIES];

	if (MAX(old, count) >= LM_BITMAP_OVERFLOW)
		g_hash_table_insert(map->overflow_changes, GSIZE_TO_POINTER(block),
				    GUINT_TO_POINTER(count));
	if (MIN(old, count) >= LM_BITMAP_OVERFLOW)
		return 0;

	int r = lm_map_dirty_bitmap(map, block / LM_BITMAP_ENTRIES);
	if (r < 0)
		return r;

	int newly_used = (old == 0) - (count == 0);
	lm_bitmap_set(bitmap->entries, block % LM_BITMAP_ENTRIES, MIN(count, LM_BITMAP_OVERFLOW));
	bitmap->nr_free -= newly_used;
	map->root.nr_allocated += newly_used;
	return 0;
}

static bool is_busy(const struct lm_space_map *map, lm_block_t block)
{
	if (block / LM_BITMAP_ENTRIES >= map->nr_bitmaps)
		return false;

	const uint8_t *busy = map->bitmaps[block / LM_BITMAP_ENTRIES].busy;
	return busy && lm_bitmap_get(busy, block % LM_BITMAP_ENTRIES);
}

static void mark_busy(struct lm_space_map *map, lm_block_t block)
{
	struct bitmap *bitmap = &map->bitmaps[block / LM_BITMAP_ENTRIES];

	if (bitmap->nr_busy++ == 0)
		bitmap->busy = g_malloc0(LM_BITMAP_BYTES);
	lm_bitmap_set(bitmap->busy, block % LM_BITMAP_ENTRIES, 1);
	map->nr_busy++;
}

static void clear_busy(struct lm_space_map *map, lm_block_t block)
{
	struct bitmap *bitmap = &map->bitmaps[block / LM_BITMAP_ENTRIES];

	lm_bitmap_set(bitmap->busy, block % LM_BITMAP_ENTRIES, 0);
	if (--bitmap->nr_busy == 0)
		g_clear_pointer(&bitmap->busy, g_free);
	map->nr_busy--;
}

static void append_run(GArray *runs, struct lm_run run)
{
	struct lm_run *last = runs->len ? &g_array_index(runs, struct lm_run, runs->len - 1) : NULL;

	if (last && last->first + last->count == run.first)
		last->count += run.count;
	else
		g_array_append_val(runs, run);
}

int lm_map_ref(struct lm_space_map *map, lm_block_t block)
{
	uint32_t count;
	int r = lm_map_count(map, block, &count);
	if (r < 0)
		return r;
	if (count == 0 || count == UINT32_MAX)
		return -EBADMSG;
	return change_count(map, block, count, count + 1);
}

int lm_map_unref(struct lm_space_map *map, lm_block_t block, bool *is_freed)
{
	uint32_t count;
	int r = lm_map_count(map, block, &count);

	if (r == 0)
		r = count == 0 ? -EBADMSG : change_count(map, block, count, count - 1);
	if (r < 0)
		return r;

	if (count == 1) {
		mark_busy(map, block);
		append_run(map->freed, (struct lm_run){ block, 1 });
	}
	if (is_freed)
		*is_freed = count == 1;
	return 0;
}

/* Looks no further than the end of start's bitmap. An empty run starts where the search ended. */
static int find_free_run(struct lm_space_map *map, lm_block_t start, uint64_t max_count,
			 struct lm_run *run)
{
	const struct bitmap *bitmap = &map->bitmaps[start / LM_BITMAP_ENTRIES];
	lm_block_t base = lm_round_down(start, LM_BITMAP_ENTRIES);
	uint32_t end = MIN(map->root.nr_blocks - base, LM_BITMAP_ENTRIES);
	g_autoptr(lm_page_t) page = NULL;
	const uint8_t *entries;

	*run = (struct lm_run){ .first = base + end };
	if (bitmap->nr_free == bitmap->nr_busy)
		return 0;

	int r = read_entries(map, start / LM_BITMAP_ENTRIES, &entries, &page);
	if (r < 0)
		return r;

	uint32_t index = lm_bitmap_find_free(entries, bitmap->busy, start - base);
	for (run->first = base + MIN(index, end); index < end && run->count < max_count; index++) {
		if ((entries && lm_bitmap_get(entries, index)) || is_busy(map, base + index))
			break;
		run->count++;
	}
	return 0;
}

int lm_map_reserve(struct lm_space_map *map, lm_block_t start, uint64_t max_count,
		   struct lm_run *run)
{
	/* lowest_free is read afresh each time, as a release may lower it while a bitmap loads. */
	bool is_from_lowest = start <= map->lowest_free;

	while (lm_map_available(map) > 0) {
		if (is_from_lowest)
			start = map->lowest_free;
		if (start >= map->root.nr_blocks)
			break;

		int r = find_free_run(map, start, max_count, run);
		if (r < 0)
			return r;

		if (start == map->lowest_free)
			map->lowest_free = run->first + run->count;
		for (uint64_t i = 0; i < run->count; i++)
			mark_busy(map, run->first + i);
		if (run->count > 0)
			return 0;
		start = run->first;
	}
	return -ENOSPC;
}

int lm_map_claim(struct lm_space_map *map, lm_block_t block)
{
	int r = is_busy(map, block) ? change_count(map, block, 0, 1) : -EBADMSG;

	if (r == 0)
		clear_busy(map, block);
	return r;
}

int lm_map_allocate(struct lm_space_map *map, lm_block_t *block)
{
	struct lm_run run;
	int r = lm_map_reserve(map, 0, 1, &run);
	if (r < 0)
		return r;

	*block = run.first;
	return lm_map_claim(map, run.first);
}

void lm_map_release(struct lm_space_map *map, struct lm_run run)
{
	for (uint64_t i = 0; i < run.count; i++)
		if (is_busy(map, run.first + i))
			clear_busy(map, run.first + i);
	map->lowest_free = MIN(map->lowest_free, run.first);
}

static int compare_runs(const void *a, const void *b)
{
	const struct lm_run *left = a, *right = b;

	return (left->first > right->first) - (left->first < right->first);
}

GArray *lm_map_take_freed(struct lm_space_map *map)
{
	GArray *merged = g_array_new(false, false, sizeof(struct lm_run));

	g_array_sort(map->freed, compare_runs);
	for (guint i = 0; i < map->freed->len; i++)
		append_run(merged, g_array_index(map->freed, struct lm_run, i));
	g_array_set_size(map->freed, 0);
	return merged;
}
