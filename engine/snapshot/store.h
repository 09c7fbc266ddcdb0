/*
 * A snapshot's store: the chunks of one device, and the list that says what they hold.
 *
 *	| header | area 0 | N data chunks | area 1 | N data chunks | ...
 *
 * An area is one chunk of N entries, each a little-endian origin chunk and store chunk. The list
 * ends at the first store chunk of 0, so an area is zeroed before the one ahead of it fills. There
 * are no checksums. A transient store has only the data chunks.
 *
 * Calls that do I/O may yield, and the caller runs them one at a time.
 */
#pragma once

#include "engine/snapshot/exceptions.h"
#include "engine/table.h"

/* The list is read and written in pages, since an area may be as large as a gigabyte. */
#define LM_STORE_PAGE_BYTES 4096
#define LM_STORE_ENTRY_BYTES 16
#define LM_STORE_PAGE_ENTRIES (LM_STORE_PAGE_BYTES / LM_STORE_ENTRY_BYTES)

struct lm_store {
	struct lm_dev *dev; /* a reference */
	uint64_t chunk_bytes;
	bool is_persistent;
	bool is_blank;	     /* not formatted yet */
	bool is_invalid;     /* as the header says */
	uint64_t entries;    /* the length of the list */
	uint64_t next_free;  /* a data chunk */
	uint64_t listed_end; /* no listed chunk is at or above this */
	bool has_strays;     /* the disk may hold entries after the end of the list */
	uint8_t *tail;	     /* the page that holds the end of the list */
	uint8_t *undo;	     /* the page from before a drop that failed, or NULL */
};

/*
 * Reads and checks a store, and adds its exceptions to table. Writes nothing. chunk_bytes is for a
 * blank or transient store; 0 is the default. Call lm_store_close() whatever the result.
 */
LM_MUST_CHECK int lm_store_open(struct lm_store *store, const struct lm_table_dev *dev,
				bool is_persistent, uint64_t chunk_bytes, uint64_t origin_bytes,
				struct lm_exceptions *table, GError **error);
void lm_store_close(struct lm_store *store);

/* Makes the disk durably match what is in memory, formatting it if need be. Precedes all writes. */
LM_MUST_CHECK int lm_store_prepare(struct lm_store *store);

bool lm_store_has_room(const struct lm_store *store);

/* Takes up to count consecutive chunks, starting at *first. Returns how many: 0 if it is full. */
uint64_t lm_store_allocate(struct lm_store *store, uint64_t count, uint64_t *first);

/* Takes back the allocated chunks from this one on, but for those in the list. */
void lm_store_rewind(struct lm_store *store, uint64_t chunk);

/* Makes all data written so far durable, and then these entries. */
LM_MUST_CHECK int lm_store_append(struct lm_store *store, const struct lm_exception *entries,
				  size_t count);

/*
 * Reads the end of a list that is not empty: at least one entry and at most max_count, which is up
 * to LM_STORE_PAGE_ENTRIES. Returns how many.
 */
LM_MUST_CHECK int lm_store_read_last(struct lm_store *store, struct lm_exception *entries,
				     size_t max_count);

/*
 * Durably removes the entries that lm_store_read_last() gave. After a failure they may or may not
 * be on disk, until lm_store_prepare() puts them back.
 */
LM_MUST_CHECK int lm_store_drop_last(struct lm_store *store, size_t count);

/* Durably marks the header. */
LM_MUST_CHECK int lm_store_invalidate(struct lm_store *store);

/* The figures of the status line. A merge counts what is left to do, whatever is allocated. */
uint64_t lm_store_used_bytes(const struct lm_store *store, bool is_merging);
uint64_t lm_store_metadata_bytes(const struct lm_store *store);
