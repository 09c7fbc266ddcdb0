#include "engine/snapshot/exceptions.h"

#include <string.h>

#define LEAF_MAX 512u
#define LEAF_STEP 16u /* a leaf has room for the next multiple of this */

/* Never empty. first repeats the first key, so that a search reads only the directory. */
struct leaf {
	uint64_t first;
	struct lm_exception *entries;
	unsigned count;
};

/* Where a key is or would go. slot may be one past the end of its leaf. */
struct place {
	unsigned leaf, slot;
	bool is_found;
};

static struct leaf *leaf_at(const struct lm_exceptions *table, unsigned index)
{
	return &g_array_index(table->leaves, struct leaf, index);
}

static size_t bytes_for(unsigned count)
{
	return lm_round_up(count, LEAF_STEP) * sizeof(struct lm_exception);
}

static void set_count(struct leaf *leaf, unsigned count)
{
	if (bytes_for(count) != bytes_for(leaf->count))
		leaf->entries = g_realloc(leaf->entries, bytes_for(count));
	leaf->count = count;
}

static void free_leaf(void *leaf)
{
	g_free(((struct leaf *)leaf)->entries);
}

void lm_exceptions_init(struct lm_exceptions *table)
{
	table->count = 0;
	table->leaves = g_array_new(false, false, sizeof(struct leaf));
	g_array_set_clear_func(table->leaves, free_leaf);
}

void lm_exceptions_clear(struct lm_exceptions *table)
{
	g_clear_pointer(&table->leaves, g_array_unref);
	table->count = 0;
}

/* The table is not empty. */
static struct place locate(const struct lm_exceptions *table, uint64_t key)
{
	struct place place = { 0 };

	for (unsigned end = table->leaves->len; end - place.leaf > 1;) {
		unsigned middle = place.leaf + (end - place.leaf) / 2;

		if (leaf_at(table, middle)->first <= key)
			place.leaf = middle;
		else
			end = middle;
	}

	const struct leaf *leaf = leaf_at(table, place.leaf);

	for (unsigned end = leaf->count; place.slot < end;) {
		unsigned middle = (place.slot + end) / 2;

		if (leaf->entries[middle].old_chunk < key)
			place.slot = middle + 1;
		else
			end = middle;
	}
	place.is_found = place.slot < leaf->count && leaf->entries[place.slot].old_chunk == key;
	return place;
}

static void insert_leaf(struct lm_exceptions *table, unsigned index,
			const struct lm_exception *entries, unsigned count)
{
	struct leaf leaf = { entries->old_chunk, g_malloc(bytes_for(count)), count };

	memcpy(leaf.entries, entries, count * sizeof(*entries));
	g_array_insert_val(table->leaves, index, leaf);
}

static void split(struct lm_exceptions *table, unsigned index)
{
	insert_leaf(table, index + 1, leaf_at(table, index)->entries + LEAF_MAX / 2, LEAF_MAX / 2);
	set_count(leaf_at(table, index), LEAF_MAX / 2);
}

void lm_exceptions_set(struct lm_exceptions *table, struct lm_exception exception)
{
	if (table->count == 0) {
		insert_leaf(table, 0, &exception, 1);
		table->count = 1;
		return;
	}

	struct place place = locate(table, exception.old_chunk);
	struct leaf *leaf = leaf_at(table, place.leaf);

	if (!place.is_found) {
		set_count(leaf, leaf->count + 1);
		memmove(&leaf->entries[place.slot + 1], &leaf->entries[place.slot],
			(leaf->count - 1 - place.slot) * sizeof(exception));
		table->count++;
	}
	leaf->entries[place.slot] = exception;
	leaf->first = leaf->entries->old_chunk;
	if (leaf->count == LEAF_MAX)
		split(table, place.leaf);
}

void lm_exceptions_remove(struct lm_exceptions *table, uint64_t old_chunk)
{
	if (table->count == 0)
		return;

	struct place place = locate(table, old_chunk);
	struct leaf *leaf = leaf_at(table, place.leaf);

	if (!place.is_found)
		return;
	table->count--;
	if (leaf->count == 1) {
		g_array_remove_index(table->leaves, place.leaf);
		return;
	}
	memmove(&leaf->entries[place.slot], &leaf->entries[place.slot + 1],
		(leaf->count - 1 - place.slot) * sizeof(*leaf->entries));
	set_count(leaf, leaf->count - 1);
	leaf->first = leaf->entries->old_chunk;
}

/* Returns the exception at place and steps past it. NULL at the end of the table. */
static const struct lm_exception *take_next(const struct lm_exceptions *table, struct place *place)
{
	if (place->slot == leaf_at(table, place->leaf)->count) {
		if (place->leaf + 1 == table->leaves->len)
			return NULL;
		place->leaf++;
		place->slot = 0;
	}
	return &leaf_at(table, place->leaf)->entries[place->slot++];
}

struct lm_run lm_exceptions_find(const struct lm_exceptions *table, uint64_t old_chunk,
				 uint64_t max_count)
{
	struct lm_run run = { .old_chunk = old_chunk, .count = max_count };

	if (table->count == 0)
		return run;

	struct place place = locate(table, old_chunk);
	const struct lm_exception *next = take_next(table, &place);

	if (!next)
		return run;
	if (!place.is_found) {
		run.count = MIN(max_count, next->old_chunk - old_chunk);
		return run;
	}

	run.is_stored = true;
	run.new_chunk = next->new_chunk;
	for (run.count = 1; run.count < max_count; run.count++) {
		next = take_next(table, &place);
		if (!next || next->old_chunk != old_chunk + run.count ||
		    next->new_chunk != run.new_chunk + run.count)
			break;
	}
	return run;
}

uint64_t lm_exceptions_memory(const struct lm_exceptions *table)
{
	/* A GArray holds up to twice what it needs. */
	uint64_t bytes = 2 * sizeof(struct leaf) * table->leaves->len;

	for (unsigned i = 0; i < table->leaves->len; i++)
		bytes += bytes_for(leaf_at(table, i)->count);
	return bytes;
}
