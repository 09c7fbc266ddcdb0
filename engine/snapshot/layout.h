/* Where things are in a persistent store. See store.h. */
#pragma once

#include "engine/snapshot/store.h"
#include "io/endian.h"

#define LM_STORE_MAGIC UINT32_C(0x70416e53) /* "SnAp" */
#define LM_STORE_VERSION 1
#define LM_STORE_FIRST_DATA_CHUNK 2

/* Offsets of the header's 32-bit fields. */
enum {
	LM_HEADER_MAGIC = 0,
	LM_HEADER_VALID = 4,
	LM_HEADER_VERSION = 8,
	LM_HEADER_CHUNK_SECTORS = 12,
};

static inline uint64_t lm_area_entries(const struct lm_store *store)
{
	return store->chunk_bytes / LM_STORE_ENTRY_BYTES;
}

static inline uint64_t lm_area_chunk(const struct lm_store *store, uint64_t area)
{
	return 1 + area * (lm_area_entries(store) + 1);
}

static inline bool lm_chunk_is_area(const struct lm_store *store, uint64_t chunk)
{
	return store->is_persistent && chunk % (lm_area_entries(store) + 1) == 1;
}

/* In bytes, from the start of the device. */
static inline uint64_t lm_entry_offset(const struct lm_store *store, uint64_t index)
{
	return lm_area_chunk(store, index / lm_area_entries(store)) * store->chunk_bytes +
	       index % lm_area_entries(store) * LM_STORE_ENTRY_BYTES;
}

static inline uint64_t lm_page_bytes(const struct lm_store *store)
{
	return MIN(store->chunk_bytes, LM_STORE_PAGE_BYTES);
}

static inline struct lm_exception lm_entry_get(const uint8_t *entries, size_t index)
{
	const uint8_t *entry = entries + index * LM_STORE_ENTRY_BYTES;

	return (struct lm_exception){ lm_get_le64(entry), lm_get_le64(entry + 8) };
}

static inline void lm_entry_put(uint8_t *entries, size_t index, struct lm_exception exception)
{
	uint8_t *entry = entries + index * LM_STORE_ENTRY_BYTES;

	lm_put_le64(entry, exception.old_chunk);
	lm_put_le64(entry + 8, exception.new_chunk);
}
