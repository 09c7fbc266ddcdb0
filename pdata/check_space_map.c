/* Checks a space map's own structure, and compares its counts with the references found. */
#include "pdata/check_private.h"
#include "pdata/space_map.h"

struct overflow_count {
	lm_block_t block;
	uint32_t count;
};

struct map_check {
	struct lm_check *check;
	const char *name; /* of the blocks it counts */
	struct lm_map_root root;
	const struct lm_tally *tally;
	GArray *index;	  /* of struct lm_index_entry */
	GArray *overflow; /* of struct overflow_count, ascending */
	guint next_overflow;
	uint64_t nr_allocated;
};

static void report(const struct map_check *map, enum lm_severity severity, const char *fault)
{
	lm_findings_add(map->check->findings, severity, "the %s space map %s", map->name, fault);
}

static void add_index_entry(void *context, uint64_t key, const uint8_t *value)
{
	struct map_check *map = context;
	struct lm_index_entry entry = lm_index_entry_decode(value);
	bool is_first_visit;

	lm_page_put(lm_check_block(map->check, entry.bitmap, &lm_bitmap_type, &is_first_visit));
	if (key == map->index->len)
		g_array_append_val(map->index, entry);
}

static void add_overflow_count(void *context, uint64_t key, const uint8_t *value)
{
	struct map_check *map = context;
	struct overflow_count entry = { key, lm_get_le32(value) };

	g_array_append_val(map->overflow, entry);
}

static size_t nr_bitmaps(const struct map_check *map)
{
	return lm_div_round_up(map->root.nr_blocks, LM_BITMAP_ENTRIES);
}

static void read_index_block(struct map_check *map)
{
	bool is_first_visit;
	g_autoptr(lm_page_t) page =
		lm_check_block(map->check, map->root.index, &lm_index_type, &is_first_visit);

	for (size_t i = 0; page && i < nr_bitmaps(map); i++)
		add_index_entry(map, i,
				page->data + LM_INDEX_HEADER_BYTES + i * LM_INDEX_ENTRY_BYTES);
}

static void read_index_tree(struct map_check *map)
{
	struct lm_tree_check tree = {
		.name = "space map index",
		.value_size = LM_INDEX_ENTRY_BYTES,
		.visit = add_index_entry,
		.context = map,
	};

	if (lm_check_tree(map->check, &tree, map->root.index) != map->index->len)
		report(map, LM_FOUND_ERROR, "has a gap in its index");
}

static void read_overflow_tree(struct map_check *map)
{
	struct lm_tree_check tree = {
		.name = "space map overflow tree",
		.value_size = LM_OVERFLOW_VALUE_BYTES,
		.visit = add_overflow_count,
		.context = map,
	};

	lm_check_tree(map->check, &tree, map->root.overflow);
}

/* Blocks come in ascending order. Returns 0 if the tree has no count for this one. */
static uint32_t take_overflow_count(struct map_check *map, lm_block_t block)
{
	for (; map->next_overflow < map->overflow->len; map->next_overflow++) {
		struct overflow_count *entry =
			&g_array_index(map->overflow, struct overflow_count, map->next_overflow);

		if (entry->block > block)
			break;
		if (entry->block == block) {
			map->next_overflow++;
			return entry->count;
		}
		report(map, LM_FOUND_ERROR, "has an overflow count that no bitmap refers to");
	}
	return 0;
}

static void compare_count(struct map_check *map, lm_block_t block, uint32_t stored)
{
	uint32_t found = lm_tally_get(map->tally, block);

	if (stored == LM_BITMAP_OVERFLOW) {
		stored = take_overflow_count(map, block);
		if (stored < LM_BITMAP_OVERFLOW)
			report(map, LM_FOUND_ERROR, "lacks a count in its overflow tree");
	}
	if (stored != 0 && block >= map->root.nr_blocks)
		report(map, LM_FOUND_ERROR, "counts a block past its end");
	else if (stored < found || (stored > found && !map->check->is_incomplete))
		lm_findings_add(map->check->findings,
				stored < found ? LM_FOUND_ERROR : LM_FOUND_LEAK,
				"%s block %" PRIu64 " has a count of %" PRIu32 ", but %" PRIu32
				" references",
				map->name, block, stored, found);
}

static bool compare_bitmap(struct map_check *map, size_t number)
{
	struct lm_index_entry entry = g_array_index(map->index, struct lm_index_entry, number);
	g_autoptr(lm_page_t) page = NULL;

	/* Why it cannot be read was reported with the index. */
	if (lm_cache_read(map->check->cache, entry.bitmap, &lm_bitmap_type, &page) < 0) {
		map->check->is_incomplete = true;
		return false;
	}

	const uint8_t *entries = page->data + LM_BITMAP_HEADER_BYTES;
	uint32_t nr_free = lm_bitmap_count_free(entries);

	map->nr_allocated += LM_BITMAP_ENTRIES - nr_free;
	if (entry.nr_free != nr_free ||
	    entry.none_free_before > lm_bitmap_find_free(entries, NULL, 0))
		report(map, LM_FOUND_WARNING, "has an index entry with wrong free-space hints");
	if (nr_free < LM_BITMAP_ENTRIES || !lm_tally_is_blank(map->tally, number))
		for (uint32_t i = 0; i < LM_BITMAP_ENTRIES; i++)
			compare_count(map, number * LM_BITMAP_ENTRIES + i,
				      lm_bitmap_get(entries, i));
	return true;
}

static void compare_counts(struct map_check *map)
{
	const struct lm_view *view = map->check->view;

	if (map->index->len != nr_bitmaps(map)) {
		report(map, LM_FOUND_ERROR, "has the wrong number of bitmaps");
		return;
	}
	for (size_t i = 0; i < map->index->len; i++) {
		if (view && view->is_cancelled)
			return;
		if (!compare_bitmap(map, i)) {
			report(map, LM_FOUND_ERROR, "cannot be compared with the references");
			return;
		}
		lm_co_yield();
	}
	if (map->next_overflow < map->overflow->len)
		report(map, LM_FOUND_ERROR, "has an overflow count that no bitmap refers to");
	if (map->nr_allocated != map->root.nr_allocated)
		report(map, LM_FOUND_WARNING, "has a wrong total of blocks in use");
}

static void check_map(struct map_check *map, uint64_t max_blocks,
		      void (*read_index)(struct map_check *map))
{
	g_autoptr(GArray) index = g_array_new(false, false, sizeof(struct lm_index_entry));
	g_autoptr(GArray) overflow = g_array_new(false, false, sizeof(struct overflow_count));

	if (map->root.nr_blocks > max_blocks) {
		report(map, LM_FOUND_ERROR, "covers more blocks than there can be");
		map->check->is_incomplete = true;
		return;
	}
	map->index = index;
	map->overflow = overflow;
	read_index(map);
	read_overflow_tree(map);
	compare_counts(map);
}

void lm_check_data_map(struct lm_check *check, const uint8_t *root, const struct lm_tally *tally)
{
	struct map_check map = {
		.check = check,
		.name = "data",
		.root = lm_map_root_decode(root),
		.tally = tally,
	};

	check_map(&map, LM_MAP_MAX_BLOCKS, read_index_tree);
}

void lm_check_metadata_map(struct lm_check *check)
{
	struct map_check map = {
		.check = check,
		.name = "metadata",
		.root = check->metadata_map,
		.tally = check->tally,
	};

	check_map(&map, MIN(LM_METADATA_MAX_BLOCKS, check->dev->size / LM_BLOCK_SIZE),
		  read_index_block);
}
