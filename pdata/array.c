#include "pdata/array.h"

#include <inttypes.h>

#include "pdata/btree.h"

enum {
	MAX_ENTRIES_AT = 4,
	NR_ENTRIES_AT = 8,
	VALUE_SIZE_AT = 12,
	ADDRESS_AT = 16,
	VALUES_AT = 24,
};

G_STATIC_ASSERT(VALUES_AT + LM_ARRAY_BLOCK_BYTES == LM_BLOCK_SIZE);

#define POINTER_SIZE 8
#define READ_AHEAD_BLOCKS 16
#define MIN_POINTERS_PER_NODE 84

static uint32_t values_per_block(uint32_t value_size)
{
	return LM_ARRAY_BLOCK_BYTES / value_size;
}

static uint64_t block_count(uint32_t value_size, uint64_t length)
{
	return lm_div_round_up(length, values_per_block(value_size));
}

/* How many values the block under key holds in an array of this length. */
static uint32_t values_under(uint32_t value_size, uint64_t length, uint64_t key)
{
	uint32_t per_block = values_per_block(value_size);

	return (uint32_t)MIN(per_block, length - key * per_block);
}

static uint32_t entries_of(const uint8_t *block)
{
	return lm_get_le32(block + NR_ENTRIES_AT);
}

static uint32_t value_size_of(const uint8_t *block)
{
	return lm_get_le32(block + VALUE_SIZE_AT);
}

static bool block_is_sound(const uint8_t *block)
{
	uint32_t max_entries = lm_get_le32(block + MAX_ENTRIES_AT);

	return value_size_of(block) > 0 && max_entries == values_per_block(value_size_of(block)) &&
	       entries_of(block) <= max_entries;
}

static const struct lm_block_type block_type = {
	.name = "array block",
	.checksum_salt = 595846735,
	.address_offset = ADDRESS_AT,
	.is_sound = block_is_sound,
};

static int ref_block(void *txn, const uint8_t *pointer)
{
	return lm_txn_ref(txn, lm_get_le64(pointer));
}

static int unref_block(void *txn, const uint8_t *pointer)
{
	return lm_txn_unref(txn, lm_get_le64(pointer));
}

static struct lm_btree index_of(const struct lm_array *array)
{
	return (struct lm_btree){
		.txn = array->txn,
		.value_size = POINTER_SIZE,
		.ref_value = ref_block,
		.unref_value = unref_block,
		.context = array->txn,
	};
}

static int absence_is_damage(int r)
{
	return r == -ENODATA ? -EBADMSG : r;
}

static int read_block(const struct lm_array *array, lm_block_t root, uint64_t key,
		      struct lm_page **block)
{
	struct lm_btree index = index_of(array);
	uint8_t pointer[POINTER_SIZE];
	int r = lm_btree_lookup(&index, root, key, pointer);

	if (r < 0)
		return absence_is_damage(r);
	return lm_cache_read(lm_txn_cache(array->txn), lm_get_le64(pointer), &block_type, block);
}

/* The path comes first: only under a writable leaf does a block's count tell that it is shared. */
static int edit_block(const struct lm_array *array, lm_block_t *root, uint64_t key,
		      struct lm_page **block)
{
	struct lm_btree index = index_of(array);
	g_autoptr(lm_page_t) leaf = NULL;
	uint8_t *pointer;
	bool was_shared;
	int r = lm_btree_edit(&index, root, key, &leaf, &pointer);

	if (r < 0)
		return absence_is_damage(r);
	r = lm_txn_shadow(array->txn, lm_get_le64(pointer), &block_type, block, &was_shared);
	if (r == 0)
		lm_put_le64(pointer, (*block)->address);
	return r;
}

static int append_block(const struct lm_array *array, lm_block_t *root, uint64_t key,
			uint32_t entries)
{
	struct lm_btree index = index_of(array);
	g_autoptr(lm_page_t) block = NULL;
	uint8_t pointer[POINTER_SIZE];
	int r = lm_txn_new_block(array->txn, &block_type, &block);

	if (r < 0)
		return r;
	lm_put_le32(block->data + MAX_ENTRIES_AT, values_per_block(array->value_size));
	lm_put_le32(block->data + NR_ENTRIES_AT, entries);
	lm_put_le32(block->data + VALUE_SIZE_AT, array->value_size);
	lm_put_le64(pointer, block->address);
	return lm_btree_insert(&index, root, key, pointer, NULL);
}

static int resize_block(const struct lm_array *array, lm_block_t *root, uint64_t key,
			uint32_t entries)
{
	g_autoptr(lm_page_t) block = NULL;
	int r = edit_block(array, root, key, &block);

	if (r < 0)
		return r;
	if (value_size_of(block->data) != array->value_size)
		return -EBADMSG;

	/* The kernel leaves old values behind the last entry; they must not come back. */
	size_t kept_bytes = (size_t)MIN(entries, entries_of(block->data)) * array->value_size;

	memset(block->data + VALUES_AT + kept_bytes, 0, LM_ARRAY_BLOCK_BYTES - kept_bytes);
	lm_put_le32(block->data + NR_ENTRIES_AT, entries);
	return 0;
}

int lm_array_resize(const struct lm_array *array, lm_block_t *root, uint64_t length,
		    uint64_t new_length)
{
	struct lm_btree index = index_of(array);
	uint32_t size = array->value_size;
	uint64_t blocks = block_count(size, length), new_blocks = block_count(size, new_length);
	uint64_t kept = MIN(blocks, new_blocks);
	int r = 0;

	if (kept > 0) {
		uint32_t entries = values_under(size, new_length, kept - 1);

		if (entries != values_under(size, length, kept - 1))
			r = resize_block(array, root, kept - 1, entries);
	}
	for (uint64_t key = blocks; r == 0 && key > kept; key--)
		r = absence_is_damage(lm_btree_remove(&index, root, key - 1));
	for (uint64_t key = kept; r == 0 && key < new_blocks; key++)
		r = append_block(array, root, key, values_under(size, new_length, key));
	return r;
}

int lm_array_create(const struct lm_array *array, uint64_t length, lm_block_t *root)
{
	struct lm_btree index = index_of(array);
	int r = lm_btree_create(&index, root);

	return r < 0 ? r : lm_array_resize(array, root, 0, length);
}

int lm_array_drop(const struct lm_array *array, lm_block_t root)
{
	struct lm_btree index = index_of(array);

	return lm_btree_drop(&index, root);
}

/* The part of a range of values that lies in one block. */
struct span {
	uint64_t key;
	uint32_t count;
	uint32_t end_slot;
	size_t at, bytes; /* within the block */
};

static struct span first_span(const struct lm_array *array, uint64_t first, uint64_t count)
{
	uint32_t per_block = values_per_block(array->value_size);
	uint32_t slot = (uint32_t)(first % per_block);
	uint32_t taken = (uint32_t)MIN(count, per_block - slot);

	return (struct span){
		.key = first / per_block,
		.count = taken,
		.end_slot = slot + taken,
		.at = VALUES_AT + (size_t)slot * array->value_size,
		.bytes = (size_t)taken * array->value_size,
	};
}

static int read_span(const struct lm_array *array, lm_block_t root, const struct span *span,
		     struct lm_page **block)
{
	int r = read_block(array, root, span->key, block);

	if (r == 0 && (value_size_of((*block)->data) != array->value_size ||
		       entries_of((*block)->data) < span->end_slot))
		return -EBADMSG;
	return r;
}

int lm_array_read(const struct lm_array *array, lm_block_t root, uint64_t first, uint64_t count,
		  void *values)
{
	for (uint64_t done = 0; done < count;) {
		struct span span = first_span(array, first + done, count - done);
		g_autoptr(lm_page_t) block = NULL;
		int r = read_span(array, root, &span, &block);

		if (r < 0)
			return r;
		memcpy((uint8_t *)values + done * array->value_size, block->data + span.at,
		       span.bytes);
		done += span.count;
	}
	return 0;
}

void lm_array_read_ahead(const struct lm_array *array, lm_block_t root, uint64_t index)
{
	struct lm_btree tree = index_of(array);
	uint64_t key = index / values_per_block(array->value_size);
	uint8_t pointer[POINTER_SIZE];

	if (key % READ_AHEAD_BLOCKS != 0)
		return;
	/* The end of the array stops it, and the walk itself will report any other failure. */
	for (uint64_t ahead = key + READ_AHEAD_BLOCKS;
	     ahead < key + UINT64_C(2) * READ_AHEAD_BLOCKS; ahead++) {
		if (lm_btree_lookup(&tree, root, ahead, pointer) < 0)
			return;
		lm_cache_prefetch(lm_txn_cache(array->txn), lm_get_le64(pointer));
	}
}

static int write_span(const struct lm_array *array, lm_block_t *root, const struct span *span,
		      const uint8_t *values)
{
	g_autoptr(lm_page_t) block = NULL;
	int r = read_span(array, *root, span, &block);

	if (r < 0 || memcmp(block->data + span->at, values, span->bytes) == 0)
		return r;

	g_clear_pointer(&block, lm_page_put);
	r = edit_block(array, root, span->key, &block);
	if (r == 0)
		memcpy(block->data + span->at, values, span->bytes);
	return r;
}

int lm_array_write(const struct lm_array *array, lm_block_t *root, uint64_t first, uint64_t count,
		   const void *values)
{
	int r = 0;

	for (uint64_t done = 0; r == 0 && done < count;) {
		struct span span = first_span(array, first + done, count - done);

		r = write_span(array, root, &span,
			       (const uint8_t *)values + done * array->value_size);
		done += span.count;
	}
	return r;
}

uint64_t lm_array_blocks_needed(uint32_t value_size, uint64_t length)
{
	uint64_t level = block_count(value_size, length);
	uint64_t total = level;

	do {
		level = MAX(level / MIN_POINTERS_PER_NODE, 1);
		total += level;
	} while (level > 1);
	return total;
}

struct array_walk {
	struct lm_check *check;
	const struct lm_array_check *array;
};

static void check_block(void *context, uint64_t key, const uint8_t *pointer)
{
	const struct array_walk *walk = context;
	const struct lm_array_check *array = walk->array;
	bool is_first_visit;
	g_autoptr(lm_page_t) block =
		lm_check_block(walk->check, lm_get_le64(pointer), &block_type, &is_first_visit);
	const char *fault = NULL;

	if (!block)
		return;
	if (key >= block_count(array->value_size, array->length))
		fault = "lies past the end";
	else if (value_size_of(block->data) != array->value_size)
		fault = "has values of the wrong size";
	else if (entries_of(block->data) != values_under(array->value_size, array->length, key))
		fault = "has the wrong number of values";

	if (fault)
		lm_findings_add(array->findings, LM_FOUND_ERROR, "%s: block %" PRIu64 " %s",
				array->name, block->address, fault);
	else if (is_first_visit && array->visit)
		array->visit(array->context, key * values_per_block(array->value_size),
			     block->data + VALUES_AT, entries_of(block->data));
}

void lm_check_array(struct lm_check *check, const struct lm_array_check *array, lm_block_t root)
{
	struct array_walk walk = { check, array };
	struct lm_tree_check index = {
		.name = array->name,
		.value_size = POINTER_SIZE,
		.visit = check_block,
		.context = &walk,
	};
	uint64_t found = lm_check_tree(check, &index, root);
	uint64_t needed = block_count(array->value_size, array->length);

	/* Keys ascend and none lies past the end, so the right number leaves no gap. */
	if (found != needed)
		lm_findings_add(array->findings, LM_FOUND_ERROR,
				"%s: has %" PRIu64 " blocks of values, but needs %" PRIu64,
				array->name, found, needed);
}
