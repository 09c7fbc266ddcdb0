/* `lunmap volume diff` and `map`. Either can give its ranges a page at a time. */
#include "control/device.h"
#include "control/volume.h"
#include "io/loop.h"

#define EXTENTS_PER_TURN 256
#define PAGE_IS_FULL (-ENOBUFS)

typedef struct page {
	uint64_t start, end;
	uint64_t limit; /* of ranges; 0 for none */
	bool is_full;
	GArray *ranges; /* of struct lm_range */
} page_t;

static void page_clear(struct page *page)
{
	g_array_unref(page->ranges);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(page_t, page_clear)

static struct page read_page(struct lm_call *call)
{
	struct page page = { .ranges = g_array_new(false, false, sizeof(struct lm_range)) };

	page.start = lm_param_size_or(call, "offset", 0);
	page.limit = lm_param_number_or(call, "limit", 0);
	return page;
}

/* Takes the part of a range that lies on the page. Ranges must come in ascending order. */
static int add_range(void *arg, uint64_t offset, uint64_t length)
{
	struct page *page = arg;
	GArray *ranges = page->ranges;
	uint64_t start = MAX(offset, page->start), end = MIN(offset + length, page->end);

	if (start >= end)
		return 0;

	struct lm_range *last =
		ranges->len ? &g_array_index(ranges, struct lm_range, ranges->len - 1) : NULL;
	if (last && last->offset + last->length == start) {
		last->length = end - last->offset;
		return 0;
	}
	page->is_full = last && ranges->len == page->limit;
	if (page->is_full)
		return PAGE_IS_FULL;

	struct lm_range range = { start, end - start };
	g_array_append_val(ranges, range);
	return 0;
}

static int return_page(struct lm_call *call, const struct page *page)
{
	json_t *list = json_array();

	for (unsigned i = 0; i < page->ranges->len; i++) {
		const struct lm_range *range = &g_array_index(page->ranges, struct lm_range, i);

		json_array_append_new(list,
				      json_pack("{sI sI}", "offset", (json_int_t)range->offset,
						"length", (json_int_t)range->length));
	}
	return lm_call_return(call, json_pack("{so sb}", "ranges", list, "more", page->is_full));
}

struct comparison {
	uint32_t id_a, id_b;
	struct page *page;
};

static int compare_ids(struct lm_pool *pool, void *arg, GError **error)
{
	const struct comparison *comparison = arg;
	int r = lm_pool_diff(pool, comparison->id_a, comparison->id_b, add_range, comparison->page,
			     error);

	if (r != PAGE_IS_FULL || !comparison->page->is_full)
		return r;
	g_clear_error(error);
	return 0;
}

static int compare(struct lm_call *call, const struct lm_named_volume *a,
		   const struct lm_named_volume *b, struct page *page, GError **error)
{
	/* Mappings may linger past the end of both. */
	page->end = MAX(a->record->size, b->record->size);
	return lm_with_pool(call, a->pool, compare_ids, &(struct comparison){ a->id, b->id, page },
			    error);
}

int lm_volume_diff(struct lm_call *call, const struct lm_named_volume *a,
		   const struct lm_named_volume *b, GArray *ranges, GError **error)
{
	return compare(call, a, b, &(struct page){ .ranges = ranges }, error);
}

int lm_volume_check_comparable(const struct lm_named_volume *a, const struct lm_named_volume *b,
			       GError **error)
{
	if (g_strcmp0(a->origin, b->origin) == 0)
		return 0;
	return lm_fail(
		error, EINVAL,
		"'%s' and '%s' have different external origins: use a snapshot of the same volume",
		a->record->name, b->record->name);
}

int lm_volume_diff_method(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "a"), *given = lm_param_text(call, "b");
	g_auto(page_t) page = read_page(call);
	g_auto(lm_named_volume_t) a = { 0 };
	g_auto(lm_named_volume_t) b = { 0 };
	g_autofree char *other = NULL;

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_volume_find(call, name, &a, error);
	if (r == 0)
		r = lm_volume_sibling(&a, given, &other, error);
	if (r == 0)
		r = lm_volume_find(call, other, &b, error);
	if (r == 0)
		r = lm_volume_check_comparable(&a, &b, error);
	if (r == 0)
		r = compare(call, &a, &b, &page, error);
	return r < 0 ? r : return_page(call, &page);
}

struct mapping {
	struct lm_dev *dev;
	struct page *page;
};

static int map_on_loop(void *arg)
{
	const struct mapping *mapping = arg;
	struct page *page = mapping->page;
	uint64_t offset = lm_round_down(page->start, LM_SECTOR);

	page->end = mapping->dev->size;
	for (unsigned seen = 1; offset < page->end; seen++) {
		struct lm_extent extent;
		int r = lm_dev_extent(mapping->dev, offset, page->end - offset, &extent);

		if (r < 0)
			return r;
		if (!extent.is_hole && add_range(page, offset, extent.length) == PAGE_IS_FULL)
			break;
		offset += extent.length;
		if (seen % EXTENTS_PER_TURN == 0)
			lm_co_yield();
	}
	return 0;
}

int lm_volume_map_method(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	g_auto(page_t) page = read_page(call);
	g_autoptr(lm_record_t) volume = NULL;
	struct lm_mapped *mapped;

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_record_find(call->catalogue, name, "volume", &volume, error);
	if (r == 0)
		r = lm_device_activate(call, name, &mapped, error);
	if (r < 0)
		return r;

	struct mapping mapping = { lm_mapped_dev(mapped), &page };
	lm_call_unlock_all(call);
	r = lm_loop_call(mapping.dev->loop, map_on_loop, &mapping);
	return r < 0 ? lm_fail_errno(error, r, "cannot read the mappings of '%s'", name)
		     : return_page(call, &page);
}
