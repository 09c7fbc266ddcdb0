/* Reads a store. The format has no checksums, so every entry is checked against all the others. */
#include <inttypes.h>

#include "engine/snapshot/layout.h"
#include "engine/snapshot/snapshot.h"

#define DEFAULT_CHUNK_BYTES (16 * LM_KIB)
#define READ_BYTES (256 * LM_KIB)

struct reader {
	struct lm_store *store;
	uint64_t origin_chunks, store_chunks;
	struct lm_exceptions *table;
	struct lm_exceptions seen; /* a sparse bitmap: 64 store chunks to an entry */
	bool has_ended;
};

/* Returns false if the chunk was marked already. */
static bool mark_seen(struct reader *reader, uint64_t chunk)
{
	struct lm_run word = lm_exceptions_find(&reader->seen, chunk / 64, 1);
	uint64_t bit = UINT64_C(1) << (chunk % 64);

	lm_exceptions_set(&reader->seen, (struct lm_exception){ chunk / 64, word.new_chunk | bit });
	return !(word.new_chunk & bit);
}

static const char *find_fault(struct reader *reader, struct lm_exception entry)
{
	if (entry.old_chunk >= reader->origin_chunks)
		return "lies past the end of the origin; check that this is the right origin";
	if (entry.new_chunk >= reader->store_chunks)
		return "lies past the end of the store; check that the store was not cut short";
	if (lm_chunk_is_area(reader->store, entry.new_chunk))
		return "points at metadata; restore the store, or delete the snapshot";
	if (lm_exceptions_find(reader->table, entry.old_chunk, 1).is_stored)
		return "repeats an origin chunk; restore the store, or delete the snapshot";
	if (!mark_seen(reader, entry.new_chunk))
		return "repeats a store chunk; restore the store, or delete the snapshot";
	return NULL;
}

static int add_entry(struct reader *reader, struct lm_exception entry, GError **error)
{
	struct lm_store *store = reader->store;
	const char *fault = find_fault(reader, entry);

	if (fault)
		return lm_fail(error, EBADMSG,
			       "exception %" PRIu64 " (chunk %" PRIu64 " at %" PRIu64 ") %s",
			       store->entries, entry.old_chunk, entry.new_chunk, fault);
	lm_exceptions_set(reader->table, entry);
	store->entries++;
	store->listed_end = MAX(store->listed_end, entry.new_chunk + 1);
	return 0;
}

/* Takes whole pages of an area. */
static int scan(struct reader *reader, const uint8_t *pages, size_t length, GError **error)
{
	struct lm_store *store = reader->store;
	size_t used = 0;

	while (!reader->has_ended && used < length) {
		struct lm_exception entry = lm_entry_get(pages + used, 0);

		if (entry.new_chunk == 0) {
			size_t in_page = used % lm_page_bytes(store);

			memcpy(store->tail, pages + used - in_page, in_page);
			reader->has_ended = true;
			break;
		}

		int r = add_entry(reader, entry, error);
		if (r < 0)
			return r;
		used += LM_STORE_ENTRY_BYTES;
	}
	/* Left by a torn write. They would come back to life once the list reached them. */
	if (used < length && !lm_is_zero(pages + used, length - used))
		store->has_strays = true;
	return 0;
}

static int read_area(struct reader *reader, uint64_t area, GError **error)
{
	struct lm_store *store = reader->store;
	uint64_t chunk = lm_area_chunk(store, area);
	size_t length = MIN(store->chunk_bytes, READ_BYTES);
	g_autofree uint8_t *pages = lm_alloc_aligned(length);
	int r = 0;

	if (chunk >= reader->store_chunks)
		return lm_fail(error, EBADMSG,
			       "it ends before metadata area %" PRIu64
			       "; check that the store was not cut short",
			       area);
	for (uint64_t done = 0; r == 0 && done < store->chunk_bytes; done += length) {
		r = lm_dev_read(store->dev, chunk * store->chunk_bytes + done, pages, length);
		if (r < 0)
			return lm_fail_errno(error, r, "cannot read metadata area %" PRIu64, area);
		r = scan(reader, pages, length, error);
	}
	return r;
}

static int read_list(struct lm_store *store, uint64_t origin_bytes, struct lm_exceptions *table,
		     GError **error)
{
	struct reader reader = {
		.store = store,
		.origin_chunks = lm_div_round_up(origin_bytes, store->chunk_bytes),
		.store_chunks = store->dev->size / store->chunk_bytes,
		.table = table,
	};
	int r = 0;

	lm_exceptions_init(&reader.seen);
	for (uint64_t area = 0; r == 0 && !reader.has_ended; area++)
		r = read_area(&reader, area, error);
	lm_exceptions_clear(&reader.seen);
	return r;
}

static int read_header(struct lm_store *store, GError **error)
{
	uint8_t header[LM_SECTOR];

	if (store->dev->size < sizeof(header))
		return lm_fail(error, EINVAL, "it is empty; give it room for at least two chunks");

	int r = lm_dev_read(store->dev, 0, header, sizeof(header));
	if (r < 0)
		return lm_fail_errno(error, r, "cannot read its header");

	uint32_t magic = lm_get_le32(header + LM_HEADER_MAGIC);
	uint32_t version = lm_get_le32(header + LM_HEADER_VERSION);
	uint64_t sectors = lm_get_le32(header + LM_HEADER_CHUNK_SECTORS);

	store->is_blank = magic == 0;
	if (store->is_blank)
		return 0;
	if (magic != LM_STORE_MAGIC)
		return lm_fail(error, ENXIO,
			       "it holds something else; to overwrite that, zero its first sector");
	if (version != LM_STORE_VERSION)
		return lm_fail(error, EINVAL, "it has format version %u, and only %u is known",
			       version, LM_STORE_VERSION);
	if (__builtin_popcountll(sectors) != 1 || sectors * LM_SECTOR > LM_SNAPSHOT_MAX_CHUNK)
		return lm_fail(error, EBADMSG,
			       "its header gives an impossible chunk size of %" PRIu64
			       " sectors; restore the store, or delete the snapshot",
			       sectors);
	store->chunk_bytes = sectors * LM_SECTOR;
	store->is_invalid = lm_get_le32(header + LM_HEADER_VALID) == 0;
	return 0;
}

static int read_store(struct lm_store *store, uint64_t origin_bytes, struct lm_exceptions *table,
		      GError **error)
{
	int r = read_header(store, error);
	if (r < 0 || store->is_invalid)
		return r;
	if (!store->is_blank)
		return read_list(store, origin_bytes, table, error);

	uint64_t least = LM_STORE_FIRST_DATA_CHUNK * store->chunk_bytes;

	if (store->dev->size < least)
		return lm_fail(error, EINVAL,
			       "it is too small; its metadata alone takes %" PRIu64 " bytes",
			       least);
	return 0;
}

int lm_store_open(struct lm_store *store, const struct lm_table_dev *dev, bool is_persistent,
		  uint64_t chunk_bytes, uint64_t origin_bytes, struct lm_exceptions *table,
		  GError **error)
{
	*store = (struct lm_store){
		.dev = lm_dev_ref(dev->dev),
		.chunk_bytes = chunk_bytes ? chunk_bytes : DEFAULT_CHUNK_BYTES,
		.is_persistent = is_persistent,
		.is_blank = true,
	};
	if (!is_persistent)
		return 0;

	store->listed_end = LM_STORE_FIRST_DATA_CHUNK;
	store->tail = memset(lm_alloc_aligned(LM_STORE_PAGE_BYTES), 0, LM_STORE_PAGE_BYTES);

	int r = read_store(store, origin_bytes, table, error);
	if (r < 0)
		g_prefix_error(error, "cannot use %s as a snapshot store: ", dev->word);
	lm_store_rewind(store, 0);
	return r;
}

void lm_store_close(struct lm_store *store)
{
	g_clear_pointer(&store->tail, g_free);
	g_clear_pointer(&store->undo, g_free);
	g_clear_pointer(&store->dev, lm_dev_unref);
}
