#include "pdata/txn.h"

#include <inttypes.h>

#include "pdata/space_map.h"
#include "pdata/space_map_format.h"

enum {
	FLAGS_OFFSET = 4,
	MAGIC_OFFSET = 32,
	MIN_BLOCKS = 16
};

struct lm_txn {
	struct lm_dev *dev;
	const struct lm_super_layout *layout;
	struct lm_cache *cache;
	struct lm_space_map *map;
	bool is_damaged, is_writing;

	uint8_t open_super[LM_BLOCK_SIZE], sealed_super[LM_BLOCK_SIZE];
	uint8_t durable_super[LM_BLOCK_SIZE];
	GArray *freed_by_sealed; /* of struct lm_run; NULL unless a commit is under way */

	struct lm_list views;
	struct lm_waitq view_closed;
	GArray *kept_for_views; /* of struct lm_run */
	/* While there are views: blocks allocated since the newest was opened, which none sees. */
	GHashTable *unseen;
};

int lm_super_read(struct lm_dev *dev, const struct lm_super_layout *layout,
		  uint8_t super[LM_BLOCK_SIZE], GError **error)
{
	const char *kind = layout->type.name;

	if (dev->size < (uint64_t)MIN_BLOCKS * LM_BLOCK_SIZE)
		return lm_fail(error, EINVAL, "too small for %s metadata, which needs %d KiB", kind,
			       MIN_BLOCKS * LM_BLOCK_SIZE / 1024);

	int r = lm_dev_read(dev, 0, super, LM_BLOCK_SIZE);
	if (r < 0)
		return lm_fail_errno(error, r == -ENODATA ? -EIO : r, "cannot read the superblock");
	if (lm_is_zero(super, LM_BLOCK_SIZE))
		return lm_fail(error, ENODATA, "blank where %s metadata should be", kind);
	if (lm_get_le64(super + MAGIC_OFFSET) != layout->magic)
		return lm_fail(error, EBADMSG, "holds something other than %s metadata", kind);

	const char *fault = lm_block_fault(&layout->type, 0, super);
	if (fault)
		return lm_fail(error, EBADMSG, "the %s superblock %s", kind, fault);
	return 0;
}

static struct lm_txn *txn_new(struct lm_dev *dev, const struct lm_super_layout *layout,
			      size_t cache_bytes)
{
	struct lm_txn *txn = g_new0(struct lm_txn, 1);

	txn->dev = lm_dev_ref(dev);
	txn->layout = layout;
	txn->cache = lm_cache_new(dev, cache_bytes);
	txn->map = lm_map_new(txn, LM_METADATA_MAP);
	txn->kept_for_views = g_array_new(false, false, sizeof(struct lm_run));
	txn->unseen = g_hash_table_new(NULL, NULL);
	lm_list_init(&txn->views);
	lm_waitq_init(&txn->view_closed);
	return txn;
}

void lm_txn_free(struct lm_txn *txn)
{
	if (!txn)
		return;
	g_clear_pointer(&txn->freed_by_sealed, g_array_unref);
	g_array_unref(txn->kept_for_views);
	g_hash_table_unref(txn->unseen);
	lm_map_free(txn->map);
	lm_cache_free(txn->cache);
	lm_dev_unref(txn->dev);
	g_free(txn);
}

static int load(struct lm_txn *txn, GError **error)
{
	int r = lm_super_read(txn->dev, txn->layout, txn->open_super, error);
	if (r < 0)
		return r;

	const uint8_t *root = txn->open_super + txn->layout->space_map_offset;
	uint64_t nr_blocks = lm_map_root_decode(root).nr_blocks;
	if (nr_blocks > txn->dev->size / LM_BLOCK_SIZE)
		return lm_fail(error, EINVAL,
			       "has %" PRIu64 " blocks, but its metadata covers %" PRIu64
			       ": it was cut short",
			       txn->dev->size / LM_BLOCK_SIZE, nr_blocks);

	uint32_t super_count = 0;
	memcpy(txn->durable_super, txn->open_super, LM_BLOCK_SIZE);
	txn->is_damaged = lm_map_load(txn->map, root) < 0 ||
			  lm_map_count(txn->map, 0, &super_count) < 0 || super_count == 0;
	return 0;
}

static int hand_over(struct lm_txn *txn, int r, struct lm_txn **result)
{
	if (r < 0)
		lm_txn_free(txn);
	else
		*result = txn;
	return r;
}

int lm_txn_open(struct lm_dev *dev, const struct lm_super_layout *layout, size_t cache_bytes,
		struct lm_txn **result, GError **error)
{
	struct lm_txn *txn = txn_new(dev, layout, cache_bytes);

	return hand_over(txn, load(txn, error), result);
}

int lm_txn_format(struct lm_dev *dev, const struct lm_super_layout *layout, size_t cache_bytes,
		  struct lm_txn **result, GError **error)
{
	struct lm_txn *txn = txn_new(dev, layout, cache_bytes);
	lm_block_t superblock;

	lm_txn_grow(txn, dev->size / LM_BLOCK_SIZE);
	lm_put_le64(txn->open_super + MAGIC_OFFSET, layout->magic);

	int r = lm_txn_total_blocks(txn) < MIN_BLOCKS ? -ENOSPC
						      : lm_map_allocate(txn->map, &superblock);
	if (r < 0)
		lm_fail_errno(error, r, "cannot format %s metadata", layout->type.name);
	return hand_over(txn, r, result);
}

int lm_txn_start_writing(struct lm_txn *txn)
{
	int r = txn->is_writing ? 0 : lm_dev_flush(txn->dev);

	txn->is_writing = r == 0;
	lm_cache_allow_spill(txn->cache, txn->is_writing);
	return r;
}

bool lm_txn_is_damaged(const struct lm_txn *txn)
{
	return txn->is_damaged;
}

struct lm_cache *lm_txn_cache(struct lm_txn *txn)
{
	return txn->cache;
}

uint8_t *lm_txn_super(struct lm_txn *txn)
{
	return txn->open_super;
}

const uint8_t *lm_txn_durable_super(const struct lm_txn *txn)
{
	return txn->durable_super;
}

int lm_txn_allocate(struct lm_txn *txn, lm_block_t *address)
{
	int r = txn->is_damaged ? -EBADMSG : lm_map_allocate(txn->map, address);

	if (r == 0 && !lm_list_is_empty(&txn->views))
		g_hash_table_add(txn->unseen, GSIZE_TO_POINTER(*address));
	return r;
}

int lm_txn_new_block(struct lm_txn *txn, const struct lm_block_type *type, struct lm_page **page)
{
	lm_block_t address;
	int r = lm_txn_allocate(txn, &address);

	return r < 0 ? r : lm_cache_create(txn->cache, address, type, page);
}

int lm_txn_shadow(struct lm_txn *txn, lm_block_t address, const struct lm_block_type *type,
		  struct lm_page **page, bool *was_shared)
{
	g_autoptr(lm_page_t) original = NULL;
	g_autoptr(lm_page_t) copy = NULL;
	uint32_t count;
	int r = lm_txn_count(txn, address, &count);

	if (r == 0)
		r = lm_cache_read(txn->cache, address, type, &original);
	if (r < 0)
		return r;

	*was_shared = count > 1;
	if (!*was_shared && lm_cache_edit(original)) {
		*page = g_steal_pointer(&original);
		return 0;
	}

	r = lm_txn_new_block(txn, type, &copy);
	if (r == 0)
		r = lm_txn_unref(txn, address);
	if (r < 0)
		return r;

	memcpy(copy->data, original->data, LM_BLOCK_SIZE);
	*page = g_steal_pointer(&copy);
	return 0;
}

int lm_txn_count(struct lm_txn *txn, lm_block_t address, uint32_t *count)
{
	int r = txn->is_damaged || address == 0 ? -EBADMSG : lm_map_count(txn->map, address, count);

	return r == 0 && *count == 0 ? -EBADMSG : r;
}

int lm_txn_ref(struct lm_txn *txn, lm_block_t address)
{
	return txn->is_damaged || address == 0 ? -EBADMSG : lm_map_ref(txn->map, address);
}

int lm_txn_unref(struct lm_txn *txn, lm_block_t address)
{
	bool is_freed = false;
	int r = txn->is_damaged || address == 0 ? -EBADMSG
						: lm_map_unref(txn->map, address, &is_freed);

	if (is_freed)
		lm_cache_forget(txn->cache, address);
	return r;
}

uint64_t lm_txn_total_blocks(const struct lm_txn *txn)
{
	return lm_map_total(txn->map);
}

uint64_t lm_txn_used_blocks(const struct lm_txn *txn)
{
	return lm_map_used(txn->map);
}

uint64_t lm_txn_spare_blocks(const struct lm_txn *txn)
{
	uint64_t available = lm_map_available(txn->map);

	return available - MIN(available, lm_map_seal_cost(txn->map));
}

bool lm_txn_is_large(const struct lm_txn *txn)
{
	return lm_cache_is_crowded(txn->cache) || lm_map_is_crowded(txn->map);
}

void lm_txn_grow(struct lm_txn *txn, uint64_t total_blocks)
{
	if (!txn->is_damaged)
		lm_map_grow(txn->map, MIN(total_blocks, LM_METADATA_MAX_BLOCKS));
}

int lm_txn_seal(struct lm_txn *txn)
{
	if (!txn->is_writing)
		return -EROFS;

	int r = txn->is_damaged
			? -EBADMSG
			: lm_map_seal(txn->map, txn->open_super + txn->layout->space_map_offset);
	if (r < 0)
		return r;

	lm_block_stamp(&txn->layout->type, 0, txn->open_super);
	memcpy(txn->sealed_super, txn->open_super, LM_BLOCK_SIZE);
	txn->freed_by_sealed = lm_map_take_freed(txn->map);
	lm_cache_seal(txn->cache);
	return 0;
}

static void release_freed(struct lm_txn *txn, struct lm_run run)
{
	if (lm_list_is_empty(&txn->views)) {
		lm_map_release(txn->map, run);
		return;
	}
	for (uint64_t i = 0; i < run.count; i++) {
		struct lm_run block = { run.first + i, 1 };

		if (g_hash_table_remove(txn->unseen, GSIZE_TO_POINTER(block.first)))
			lm_map_release(txn->map, block);
		else
			g_array_append_val(txn->kept_for_views, block);
	}
}

static int write_super(struct lm_txn *txn)
{
	int r = lm_dev_write(txn->dev, 0, txn->sealed_super, LM_BLOCK_SIZE, LM_REQ_FUA);

	if (r == 0)
		memcpy(txn->durable_super, txn->sealed_super, LM_BLOCK_SIZE);
	return r;
}

int lm_txn_persist(struct lm_txn *txn)
{
	int r = lm_cache_write_sealed(txn->cache);

	if (r == 0)
		r = lm_dev_flush(txn->dev);
	if (r == 0)
		r = write_super(txn);
	if (r < 0)
		return r;

	g_autoptr(GArray) freed = g_steal_pointer(&txn->freed_by_sealed);
	for (guint i = 0; i < freed->len; i++)
		release_freed(txn, g_array_index(freed, struct lm_run, i));
	return 0;
}

static void cancel_views(struct lm_txn *txn)
{
	lm_list_for_each(link, &txn->views)
		lm_container_of(link, struct lm_view, link)->is_cancelled = true;
}

int lm_txn_abort(struct lm_txn *txn)
{
	cancel_views(txn);
	g_array_set_size(txn->kept_for_views, 0);
	g_clear_pointer(&txn->freed_by_sealed, g_array_unref);
	lm_cache_clear(txn->cache);
	lm_map_free(txn->map);
	txn->map = lm_map_new(txn, LM_METADATA_MAP);
	txn->is_damaged = true;

	/* A failed write of block 0 may have reached the disk's cache, and no further. */
	if (txn->is_writing && lm_dev_flush(txn->dev) < 0) {
		txn->is_writing = false;
		lm_cache_allow_spill(txn->cache, false);
	}
	return load(txn, NULL);
}

int lm_txn_set_durable_flags(struct lm_txn *txn, uint32_t flags)
{
	uint8_t *open_flags = txn->open_super + FLAGS_OFFSET;

	lm_put_le32(open_flags, lm_get_le32(open_flags) | flags);
	if (!txn->is_writing)
		return -EROFS;

	memcpy(txn->sealed_super, txn->durable_super, LM_BLOCK_SIZE);
	lm_put_le32(txn->sealed_super + FLAGS_OFFSET, lm_get_le32(open_flags));
	lm_block_stamp(&txn->layout->type, 0, txn->sealed_super);
	return write_super(txn);
}

void lm_txn_open_view(struct lm_txn *txn, struct lm_view *view)
{
	memcpy(view->super, txn->durable_super, LM_BLOCK_SIZE);
	view->is_cancelled = false;
	lm_list_append(&txn->views, &view->link);
	g_hash_table_remove_all(txn->unseen);
}

void lm_txn_close_view(struct lm_txn *txn, struct lm_view *view)
{
	lm_list_remove(&view->link);
	lm_waitq_wake_all(&txn->view_closed);
	if (!lm_list_is_empty(&txn->views))
		return;

	for (guint i = 0; i < txn->kept_for_views->len; i++)
		lm_map_release(txn->map, g_array_index(txn->kept_for_views, struct lm_run, i));
	g_array_set_size(txn->kept_for_views, 0);
	g_hash_table_remove_all(txn->unseen);
}

bool lm_txn_views_hold_blocks(const struct lm_txn *txn)
{
	return txn->kept_for_views->len > 0;
}

void lm_txn_end_views(struct lm_txn *txn)
{
	while (!lm_list_is_empty(&txn->views)) {
		cancel_views(txn);
		lm_waitq_wait(&txn->view_closed);
	}
}
