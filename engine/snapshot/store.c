/* Changes a store, always in an order that leaves it valid if the power fails. */
#include "engine/snapshot/store.h"

#include "engine/snapshot/layout.h"
#include "engine/snapshot/snapshot.h"

static int write_header(struct lm_store *store, bool is_valid)
{
	uint8_t header[LM_SECTOR] = { 0 };

	lm_put_le32(header + LM_HEADER_MAGIC, LM_STORE_MAGIC);
	lm_put_le32(header + LM_HEADER_VALID, is_valid);
	lm_put_le32(header + LM_HEADER_VERSION, LM_STORE_VERSION);
	lm_put_le32(header + LM_HEADER_CHUNK_SECTORS, store->chunk_bytes / LM_SECTOR);
	return lm_dev_write(store->dev, 0, header, sizeof(header), LM_REQ_FUA);
}

static int format(struct lm_store *store)
{
	/* The header comes last, or it could vouch for the list of an earlier snapshot. */
	int r = lm_dev_zero(store->dev, 0, LM_STORE_FIRST_DATA_CHUNK * store->chunk_bytes, 0);
	if (r == 0)
		r = lm_dev_flush(store->dev);
	if (r == 0)
		r = write_header(store, true);
	return r;
}

static uint64_t page_entries(const struct lm_store *store)
{
	return lm_page_bytes(store) / LM_STORE_ENTRY_BYTES;
}

/* The offset of the page that holds this entry. */
static uint64_t page_offset(const struct lm_store *store, uint64_t index)
{
	return lm_round_down(lm_entry_offset(store, index), lm_page_bytes(store));
}

static int remove_strays(struct lm_store *store)
{
	uint64_t offset = page_offset(store, store->entries);
	uint64_t rest = offset + lm_page_bytes(store);
	uint64_t area_end = lm_round_up(rest, store->chunk_bytes);

	int r = lm_dev_write(store->dev, offset, store->tail, lm_page_bytes(store), 0);
	if (r == 0 && rest < area_end)
		r = lm_dev_zero(store->dev, rest, area_end - rest, 0);
	return r;
}

/* Puts back a page that lm_store_drop_last() failed to write. */
static int undo_drop(struct lm_store *store)
{
	int r = lm_dev_write(store->dev, page_offset(store, store->entries - 1), store->undo,
			     lm_page_bytes(store), LM_REQ_FUA);
	if (r == 0)
		g_clear_pointer(&store->undo, g_free);
	return r;
}

static int prepare_disk(struct lm_store *store)
{
	if (store->is_blank)
		return format(store);

	int r = store->undo ? undo_drop(store) : 0;
	if (r == 0 && store->has_strays)
		r = remove_strays(store);
	/* What was read may be only in the disk's cache, left there by a process that died. */
	return r < 0 ? r : lm_dev_flush(store->dev);
}

int lm_store_prepare(struct lm_store *store)
{
	int r = store->is_persistent ? prepare_disk(store) : 0;
	if (r == 0)
		store->is_blank = store->has_strays = false;
	return r;
}

int lm_store_invalidate(struct lm_store *store)
{
	int r = store->is_persistent ? write_header(store, false) : 0;
	if (r == 0)
		store->is_invalid = true;
	return r;
}

static void set_next_free(struct lm_store *store, uint64_t chunk)
{
	store->next_free = chunk + lm_chunk_is_area(store, chunk);
}

/* Where the free chunks that start at next_free end. */
static uint64_t free_run_end(const struct lm_store *store)
{
	uint64_t end = store->dev->size / store->chunk_bytes;

	if (!store->is_persistent)
		return end;

	uint64_t area = (store->next_free - 1) / (lm_area_entries(store) + 1);
	uint64_t next_area = lm_area_chunk(store, area + 1);

	/* The last chunk fills its area, and a full area needs another after it. */
	return end > next_area ? next_area : MIN(end, next_area - 1);
}

bool lm_store_has_room(const struct lm_store *store)
{
	return store->next_free < free_run_end(store);
}

uint64_t lm_store_allocate(struct lm_store *store, uint64_t count, uint64_t *first)
{
	if (!lm_store_has_room(store))
		return 0;

	*first = store->next_free;
	count = MIN(count, free_run_end(store) - *first);
	set_next_free(store, *first + count);
	return count;
}

void lm_store_rewind(struct lm_store *store, uint64_t chunk)
{
	set_next_free(store, MAX(chunk, store->listed_end));
}

/* The entries all fit in the current area. */
static int append_to_area(struct lm_store *store, const struct lm_exception *entries, size_t count)
{
	size_t kept = store->entries % page_entries(store);
	size_t used = (kept + count) * LM_STORE_ENTRY_BYTES;
	size_t tail_at = lm_round_down(used, lm_page_bytes(store));
	g_autofree uint8_t *pages = lm_alloc_aligned(tail_at + lm_page_bytes(store));
	int r = 0;

	memcpy(pages, store->tail, kept * LM_STORE_ENTRY_BYTES);
	for (size_t i = 0; i < count; i++)
		lm_entry_put(pages, kept + i, entries[i]);
	memset(pages + used, 0, tail_at + lm_page_bytes(store) - used);

	if ((store->entries + count) % lm_area_entries(store) == 0)
		r = lm_dev_zero(store->dev, lm_entry_offset(store, store->entries + count),
				store->chunk_bytes, 0);
	if (r == 0)
		r = lm_dev_flush(store->dev);
	if (r == 0)
		r = lm_dev_write(store->dev, page_offset(store, store->entries), pages,
				 lm_round_up(used, lm_page_bytes(store)), LM_REQ_FUA);
	if (r < 0)
		return r;

	memcpy(store->tail, pages + tail_at, lm_page_bytes(store));
	store->entries += count;
	return 0;
}

int lm_store_append(struct lm_store *store, const struct lm_exception *entries, size_t count)
{
	for (size_t i = 0; i < count; i++)
		store->listed_end = MAX(store->listed_end, entries[i].new_chunk + 1);

	while (store->is_persistent && count > 0) {
		size_t room = lm_area_entries(store) - store->entries % lm_area_entries(store);
		size_t step = MIN(count, room);

		int r = append_to_area(store, entries, step);
		if (r < 0)
			return r;
		entries += step;
		count -= step;
	}
	return 0;
}

/* Gives the page that holds the last entry, and returns how many entries are in it. */
static int get_last_page(struct lm_store *store, uint8_t *page)
{
	size_t count = store->entries % page_entries(store);

	if (count > 0) {
		memcpy(page, store->tail, lm_page_bytes(store));
		return (int)count;
	}

	int r = lm_dev_read(store->dev, page_offset(store, store->entries - 1), page,
			    lm_page_bytes(store));
	return r < 0 ? r : (int)page_entries(store);
}

int lm_store_read_last(struct lm_store *store, struct lm_exception *entries, size_t max_count)
{
	g_autofree uint8_t *page = lm_alloc_aligned(lm_page_bytes(store));

	int in_page = get_last_page(store, page);
	if (in_page < 0)
		return in_page;

	size_t count = MIN(max_count, (size_t)in_page);

	for (size_t i = 0; i < count; i++)
		entries[i] = lm_entry_get(page, in_page - count + i);
	return (int)count;
}

int lm_store_drop_last(struct lm_store *store, size_t count)
{
	g_autofree uint8_t *before = lm_alloc_aligned(lm_page_bytes(store));
	g_autofree uint8_t *after = lm_alloc_aligned(lm_page_bytes(store));

	int in_page = get_last_page(store, before);
	if (in_page < 0)
		return in_page;

	memset(after, 0, lm_page_bytes(store));
	memcpy(after, before, (in_page - count) * LM_STORE_ENTRY_BYTES);

	int r = lm_dev_write(store->dev, page_offset(store, store->entries - 1), after,
			     lm_page_bytes(store), LM_REQ_FUA);
	if (r < 0) {
		store->undo = g_steal_pointer(&before);
		return r;
	}

	memcpy(store->tail, after, lm_page_bytes(store));
	store->entries -= count;
	if (store->entries == 0)
		store->next_free = store->listed_end = LM_STORE_FIRST_DATA_CHUNK;
	return 0;
}

uint64_t lm_store_used_bytes(const struct lm_store *store, bool is_merging)
{
	uint64_t area = store->entries / lm_area_entries(store);
	uint64_t unmerged =
		lm_area_chunk(store, area) + 1 + store->entries % lm_area_entries(store);

	return (is_merging ? unmerged : store->next_free) * store->chunk_bytes;
}

uint64_t lm_store_metadata_bytes(const struct lm_store *store)
{
	uint64_t areas = store->entries / lm_area_entries(store) + 1;

	return store->is_persistent ? (1 + areas) * store->chunk_bytes : 0;
}

uint64_t lm_snapshot_store_size(uint64_t data_bytes, uint64_t chunk_bytes)
{
	uint64_t chunks = lm_div_round_up(data_bytes, chunk_bytes);
	uint64_t areas = chunks / (chunk_bytes / LM_STORE_ENTRY_BYTES) + 1;

	return (1 + areas + chunks) * chunk_bytes;
}
