/* A byte for each block, allocated where there is something to count, and a table for the rest. */
#include "pdata/check_private.h"
#include "pdata/space_map.h"

struct lm_tally {
	uint64_t nr_blocks;
	size_t nr_chunks;
	uint8_t **chunks;   /* each as long as a bitmap */
	GHashTable *larger; /* block to count, where its byte is UINT8_MAX */
};

struct lm_tally *lm_tally_new(uint64_t nr_blocks)
{
	struct lm_tally *tally = g_new0(struct lm_tally, 1);

	tally->nr_blocks = MIN(nr_blocks, LM_MAP_MAX_BLOCKS);
	tally->nr_chunks = lm_div_round_up(tally->nr_blocks, LM_BITMAP_ENTRIES);
	tally->chunks = g_new0(uint8_t *, tally->nr_chunks);
	tally->larger = g_hash_table_new(NULL, NULL);
	return tally;
}

void lm_tally_free(struct lm_tally *tally)
{
	for (size_t i = 0; i < tally->nr_chunks; i++)
		g_free(tally->chunks[i]);
	g_free(tally->chunks);
	g_hash_table_unref(tally->larger);
	g_free(tally);
}

bool lm_tally_is_blank(const struct lm_tally *tally, size_t bitmap_number)
{
	return bitmap_number >= tally->nr_chunks || !tally->chunks[bitmap_number];
}

uint32_t lm_tally_get(const struct lm_tally *tally, lm_block_t block)
{
	if (lm_tally_is_blank(tally, block / LM_BITMAP_ENTRIES))
		return 0;

	uint8_t count = tally->chunks[block / LM_BITMAP_ENTRIES][block % LM_BITMAP_ENTRIES];
	if (count < UINT8_MAX)
		return count;
	return GPOINTER_TO_UINT(g_hash_table_lookup(tally->larger, GSIZE_TO_POINTER(block)));
}

uint32_t lm_tally_add(struct lm_tally *tally, lm_block_t block)
{
	if (block >= tally->nr_blocks)
		return 0;

	uint32_t count = lm_tally_get(tally, block) + 1;
	uint8_t **chunk = &tally->chunks[block / LM_BITMAP_ENTRIES];

	if (!*chunk)
		*chunk = g_malloc0(LM_BITMAP_ENTRIES);
	(*chunk)[block % LM_BITMAP_ENTRIES] = MIN(count, UINT8_MAX);
	if (count >= UINT8_MAX)
		g_hash_table_insert(tally->larger, GSIZE_TO_POINTER(block),
				    GUINT_TO_POINTER(count));
	return count;
}
