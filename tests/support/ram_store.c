#include "support/ram_store.h"

#include <string.h>

#define CACHE_PAGES 16384
#define MAX_HOLE_PAGES_FILLED 1024

/* What one request did to bytes [start, end) of one page. A NULL page is a hole. */
struct change {
	GList link;
	uint64_t epoch, number;
	unsigned start, end;
	bool is_durable;
	uint8_t *before, *after;
};

static uint8_t *page_ref(uint8_t *page)
{
	return page ? g_rc_box_acquire(page) : NULL;
}

static void page_unref(void *page)
{
	if (page)
		g_rc_box_release(page);
}

static uint8_t *page_copy(uint8_t *page)
{
	return page ? g_rc_box_dup(LM_RAM_PAGE, page) : g_rc_box_alloc0(LM_RAM_PAGE);
}

static int compare_numbers(const void *a, const void *b, void *unused G_GNUC_UNUSED)
{
	return (GPOINTER_TO_SIZE(a) > GPOINTER_TO_SIZE(b)) -
	       (GPOINTER_TO_SIZE(a) < GPOINTER_TO_SIZE(b));
}

static uint8_t *get_page(struct lm_ram_store *store, uint64_t number)
{
	return g_tree_lookup(store->pages, GSIZE_TO_POINTER(number));
}

/* Takes over the reference. */
static void set_page(struct lm_ram_store *store, uint64_t number, uint8_t *page)
{
	if (page)
		g_tree_insert(store->pages, GSIZE_TO_POINTER(number), page);
	else
		g_tree_remove(store->pages, GSIZE_TO_POINTER(number));
}

/* The first offset in [offset, end) that is not in a hole, or end. */
static uint64_t skip_holes(struct lm_ram_store *store, uint64_t offset, uint64_t end)
{
	GTreeNode *node = g_tree_lower_bound(store->pages, GSIZE_TO_POINTER(offset / LM_RAM_PAGE));
	if (!node)
		return end;

	uint64_t start = GPOINTER_TO_SIZE(g_tree_node_key(node)) * LM_RAM_PAGE;

	return CLAMP(start, offset, end);
}

static void forget_oldest_change(struct lm_ram_store *store)
{
	struct change *change = g_queue_pop_head_link(&store->changes)->data;

	page_unref(change->before);
	page_unref(change->after);
	g_free(change);
}

static void remember(struct lm_ram_store *store, struct change change)
{
	struct change *kept = g_memdup2(&change, sizeof(change));

	page_ref(change.before);
	page_ref(change.after);
	kept->link = (GList){ .data = kept };
	g_queue_push_tail_link(&store->changes, &kept->link);
	if (store->changes.length > CACHE_PAGES)
		forget_oldest_change(store);
}

void lm_ram_store_init(struct lm_ram_store *store)
{
	*store = (struct lm_ram_store){ .pages = g_tree_new_full(compare_numbers, NULL, NULL,
								 page_unref) };
}

static gboolean share_page(void *number, void *page, void *store)
{
	set_page(store, GPOINTER_TO_SIZE(number), page_ref(page));
	return FALSE;
}

void lm_ram_store_copy(struct lm_ram_store *empty, struct lm_ram_store *from)
{
	g_tree_foreach(from->pages, share_page, empty);
	for (GList *link = from->changes.head; link; link = link->next)
		remember(empty, *(struct change *)link->data);
	empty->epoch = from->epoch;
}

void lm_ram_store_clear(struct lm_ram_store *store)
{
	lm_ram_store_flush(store, store->epoch);
	g_tree_unref(store->pages);
}

static uint64_t bytes_in_page(uint64_t offset, uint64_t end)
{
	return MIN(end - offset, LM_RAM_PAGE - offset % LM_RAM_PAGE);
}

void lm_ram_store_read(struct lm_ram_store *store, uint64_t offset, uint64_t length,
		       struct lm_buf to)
{
	for (uint64_t at = offset, end = offset + length, step; at < end; at += step) {
		const uint8_t *page = get_page(store, at / LM_RAM_PAGE);

		step = bytes_in_page(at, end);
		if (page)
			lm_buf_copy_in(lm_buf_at(to, at - offset), page + at % LM_RAM_PAGE, step);
		else
			lm_buf_zero(lm_buf_at(to, at - offset), step);
	}
}

/* Replaces a page. Returns where the caller is to put the new bytes, or NULL if it made a hole. */
static uint8_t *change_page(struct lm_ram_store *store, uint64_t offset, uint64_t length,
			    bool is_zero, bool is_durable)
{
	struct change change = { .epoch = store->epoch,
				 .number = offset / LM_RAM_PAGE,
				 .start = offset % LM_RAM_PAGE,
				 .end = offset % LM_RAM_PAGE + length,
				 .is_durable = is_durable };

	change.before = get_page(store, change.number);
	if (!is_zero || (change.before && length < LM_RAM_PAGE))
		change.after = page_copy(change.before);
	if (!is_durable || store->changes.length > 0)
		remember(store, change);
	set_page(store, change.number, change.after);
	return change.after ? change.after + change.start : NULL;
}

void lm_ram_store_write(struct lm_ram_store *store, uint64_t offset, uint64_t length,
			struct lm_buf from, bool is_durable)
{
	store->epoch++;
	for (uint64_t at = offset, end = offset + length, step; at < end; at += step) {
		step = bytes_in_page(at, end);
		lm_buf_copy_out(lm_buf_at(from, at - offset),
				change_page(store, at, step, false, is_durable), step);
	}
}

static void fill_page(struct lm_ram_store *store, uint64_t offset, uint64_t length, uint8_t value,
		      bool is_durable)
{
	uint8_t *bytes = change_page(store, offset, length, value == 0, is_durable);

	if (bytes)
		memset(bytes, value, length);
}

/* A hole that a power cut could still fill with its old content has to be zeroed again. */
static void zero_volatile_holes(struct lm_ram_store *store, uint64_t offset, uint64_t end,
				bool is_durable)
{
	g_autoptr(GArray) starts = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);

	for (GList *link = store->changes.head; link; link = link->next) {
		const struct change *change = link->data;
		uint64_t start = MAX(offset, change->number * LM_RAM_PAGE);

		if (!change->after && start < end && start / LM_RAM_PAGE == change->number &&
		    g_hash_table_add(seen, GSIZE_TO_POINTER(change->number)))
			g_array_append_val(starts, start);
	}
	for (unsigned i = 0; i < starts->len; i++) {
		uint64_t start = g_array_index(starts, uint64_t, i);

		fill_page(store, start, bytes_in_page(start, end), 0, is_durable);
	}
}

void lm_ram_store_fill(struct lm_ram_store *store, uint64_t offset, uint64_t length, uint8_t value,
		       bool is_durable)
{
	bool fills_holes = value != 0 && length <= MAX_HOLE_PAGES_FILLED * LM_RAM_PAGE;
	uint64_t end = offset + length;

	store->epoch++;
	if (value == 0 && is_durable)
		zero_volatile_holes(store, offset, end, is_durable);
	for (uint64_t at = offset; (at = fills_holes ? at : skip_holes(store, at, end)) < end;) {
		uint64_t step = bytes_in_page(at, end);

		fill_page(store, at, step, value, is_durable);
		at += step;
	}
}

struct lm_extent lm_ram_store_extent(struct lm_ram_store *store, uint64_t offset, uint64_t length)
{
	uint64_t end = offset + length;
	uint64_t at = skip_holes(store, offset, end);

	if (at > offset)
		return (struct lm_extent){ at - offset, true };
	while (at < end && get_page(store, at / LM_RAM_PAGE))
		at += bytes_in_page(at, end);
	return (struct lm_extent){ at - offset, false };
}

void lm_ram_store_flush(struct lm_ram_store *store, uint64_t epoch)
{
	for (struct change *oldest;
	     (oldest = g_queue_peek_head(&store->changes)) && oldest->epoch <= epoch;)
		forget_oldest_change(store);
}

bool lm_ram_store_is_dirty(struct lm_ram_store *store)
{
	for (GList *link = store->changes.head; link; link = link->next)
		if (!((struct change *)link->data)->is_durable)
			return true;
	return false;
}

/* With tearing, each sector of the change is left out at random. */
static void redo(struct lm_ram_store *store, const struct change *change, GRand *tearing)
{
	uint8_t *page = get_page(store, change->number);

	if (!tearing && (page == change->before || change->end - change->start == LM_RAM_PAGE)) {
		set_page(store, change->number, page_ref(change->after));
		return;
	}
	page = page_copy(page);
	for (unsigned at = change->start; at < change->end; at += LM_SECTOR) {
		size_t length = MIN(LM_SECTOR, change->end - at);

		if (tearing && g_rand_boolean(tearing))
			continue;
		if (change->after)
			memcpy(page + at, change->after + at, length);
		else
			memset(page + at, 0, length);
	}
	set_page(store, change->number, page);
}

void lm_ram_store_cut(struct lm_ram_store *store, GRand *rand, enum lm_ram_fate first,
		      enum lm_ram_fate last)
{
	enum lm_ram_fate fate = LM_RAM_KEPT;
	uint64_t epoch = 0;

	for (GList *link = store->changes.tail; link; link = link->prev) {
		struct change *change = link->data;

		set_page(store, change->number, page_ref(change->before));
	}
	for (GList *link = store->changes.head; link; link = link->next) {
		const struct change *change = link->data;

		if (change->epoch != epoch) {
			epoch = change->epoch;
			fate = change->is_durable ? LM_RAM_KEPT
						  : (enum lm_ram_fate)g_rand_int_range(
							    rand, (int)first, (int)last + 1);
		}
		if (fate != LM_RAM_LOST)
			redo(store, change, fate == LM_RAM_TORN ? rand : NULL);
	}
	lm_ram_store_flush(store, store->epoch);
}
