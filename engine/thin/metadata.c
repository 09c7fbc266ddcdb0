/* The metadata as a whole: opening, sealing, aborting, and the metadata snapshot. */
#include "engine/thin/metadata.h"

#include <inttypes.h>

#include "pdata/btree_walk.h"
#include "pdata/space_map_format.h"

static int ref_data_block(void *context, const uint8_t *value)
{
	struct lm_thin_metadata *metadata = context;

	return lm_map_ref(metadata->data_map, lm_mapping_decode(value).data_block);
}

static int unref_data_block(void *context, const uint8_t *value)
{
	struct lm_thin_metadata *metadata = context;

	return lm_map_unref(metadata->data_map, lm_mapping_decode(value).data_block, NULL);
}

static int ref_mapping_tree(void *context, const uint8_t *value)
{
	struct lm_thin_metadata *metadata = context;

	return lm_txn_ref(metadata->txn, lm_get_le64(value));
}

static int unref_mapping_tree(void *context, const uint8_t *value)
{
	struct lm_thin_metadata *metadata = context;

	return lm_btree_drop(&metadata->mapping_tree, lm_get_le64(value));
}

static struct lm_thin_metadata *metadata_new(struct lm_txn *txn)
{
	struct lm_thin_metadata *metadata = g_new0(struct lm_thin_metadata, 1);

	metadata->txn = txn;
	metadata->data_map = lm_map_new(txn, LM_DATA_MAP);
	metadata->roots_tree = (struct lm_btree){ txn, sizeof(lm_block_t), ref_mapping_tree,
						  unref_mapping_tree, metadata };
	metadata->mapping_tree = (struct lm_btree){ txn, LM_THIN_MAPPING_BYTES, ref_data_block,
						    unref_data_block, metadata };
	metadata->details_tree =
		(struct lm_btree){ .txn = txn, .value_size = LM_THIN_DETAILS_BYTES };
	metadata->volumes = g_hash_table_new(NULL, NULL);
	metadata->edited = g_ptr_array_new();
	metadata->deleted_ids = g_array_new(false, false, sizeof(uint32_t));
	metadata->serial = 1;
	return metadata;
}

static void forget_edits(struct lm_thin_metadata *metadata)
{
	for (guint i = 0; i < metadata->edited->len; i++) {
		struct lm_volume *volume = metadata->edited->pdata[i];

		volume->is_edited = false;
		lm_volume_put(volume);
	}
	g_ptr_array_set_size(metadata->edited, 0);
}

void lm_thin_metadata_free(struct lm_thin_metadata *metadata)
{
	forget_edits(metadata);
	g_ptr_array_unref(metadata->edited);
	g_hash_table_unref(metadata->volumes);
	g_array_unref(metadata->deleted_ids);
	lm_map_free(metadata->data_map);
	lm_txn_free(metadata->txn);
	g_free(metadata);
}

static int format(struct lm_thin_metadata *metadata, uint64_t block_bytes, GError **error)
{
	uint8_t *super = lm_txn_super(metadata->txn);

	lm_put_le32(super + LM_THIN_VERSION, 2);
	lm_put_le32(super + LM_THIN_DATA_BLOCK_SECTORS, block_bytes / LM_SECTOR);
	lm_put_le32(super + LM_THIN_METADATA_BLOCK_SECTORS, LM_BLOCK_SIZE / LM_SECTOR);
	lm_put_le64(super + LM_THIN_METADATA_BLOCKS_AT_FORMAT, lm_txn_total_blocks(metadata->txn));
	metadata->is_dirty = true;

	int r = lm_btree_create(&metadata->roots_tree, &metadata->roots_root);
	if (r == 0)
		r = lm_btree_create(&metadata->details_tree, &metadata->details_root);
	return r < 0 ? lm_fail_errno(error, r, "cannot format thin pool metadata") : 0;
}

static int note_if_deleted(void *context, uint64_t id, const uint8_t *value)
{
	struct lm_thin_metadata *metadata = context;
	struct lm_details details = lm_details_decode(value);
	uint32_t short_id = id;

	if (lm_details_are_deleted(&details) && short_id == id)
		g_array_append_val(metadata->deleted_ids, short_id);
	return 0;
}

/* Damage is no reason to fail here: whatever can still be read should be. */
static void load(struct lm_thin_metadata *metadata)
{
	const uint8_t *super = lm_txn_super(metadata->txn);
	struct lm_btree_source details = { lm_txn_cache(metadata->txn), LM_THIN_DETAILS_BYTES,
					   NULL };
	struct lm_btree_visitor visitor = { .entry = note_if_deleted, .context = metadata };

	metadata->time = lm_get_le32(super + LM_THIN_TIME);
	metadata->transaction_id = lm_get_le64(super + LM_THIN_TRANSACTION_ID);
	metadata->held_root = lm_get_le64(super + LM_THIN_HELD_ROOT);
	metadata->roots_root = lm_get_le64(super + LM_THIN_ROOTS_TREE);
	metadata->details_root = lm_get_le64(super + LM_THIN_DETAILS_TREE);

	metadata->is_damaged = lm_map_load(metadata->data_map, super + LM_THIN_DATA_MAP) < 0;
	metadata->is_damaged |= lm_txn_is_damaged(metadata->txn);
	metadata->is_damaged |= lm_btree_walk(&details, metadata->details_root, &visitor) < 0;
}

static int vet_and_load(struct lm_thin_metadata *metadata, uint64_t block_bytes, GError **error)
{
	const uint8_t *super = lm_txn_super(metadata->txn);
	uint32_t block_sectors = lm_get_le32(super + LM_THIN_DATA_BLOCK_SECTORS);
	int r = lm_thin_vet_super(super, error);
	if (r < 0)
		return r;
	if (block_sectors != block_bytes / LM_SECTOR)
		return lm_fail(error, EINVAL,
			       "the pool's block size is %" PRIu32 " sectors, not %" PRIu64,
			       block_sectors, block_bytes / LM_SECTOR);
	load(metadata);
	return 0;
}

int lm_thin_metadata_open(struct lm_dev *dev, uint64_t block_bytes, bool may_format,
			  size_t cache_bytes, struct lm_thin_metadata **result, GError **error)
{
	struct lm_txn *txn;
	int r = lm_txn_open(dev, &lm_thin_layout, cache_bytes, &txn, error);
	bool is_new = r == -ENODATA && may_format;

	if (is_new) {
		g_clear_error(error);
		r = lm_txn_format(dev, &lm_thin_layout, cache_bytes, &txn, error);
	}
	if (r < 0)
		return r;

	struct lm_thin_metadata *metadata = metadata_new(txn);
	r = is_new ? format(metadata, block_bytes, error)
		   : vet_and_load(metadata, block_bytes, error);
	if (r < 0)
		lm_thin_metadata_free(metadata);
	else
		*result = metadata;
	return r;
}

int lm_thin_metadata_write_back(struct lm_thin_metadata *metadata)
{
	for (guint i = 0; i < metadata->edited->len; i++) {
		int r = lm_volume_store(metadata->edited->pdata[i]);
		if (r < 0)
			return r;
	}
	forget_edits(metadata);
	return 0;
}

static void store_fields(const struct lm_thin_metadata *metadata, uint8_t *super)
{
	lm_put_le32(super + LM_THIN_TIME, metadata->time);
	lm_put_le64(super + LM_THIN_TRANSACTION_ID, metadata->transaction_id);
	lm_put_le64(super + LM_THIN_HELD_ROOT, metadata->held_root);
	lm_put_le64(super + LM_THIN_ROOTS_TREE, metadata->roots_root);
	lm_put_le64(super + LM_THIN_DETAILS_TREE, metadata->details_root);
}

int lm_thin_metadata_seal(struct lm_thin_metadata *metadata, GArray **freed)
{
	uint8_t *super = lm_txn_super(metadata->txn);
	int r = lm_thin_metadata_write_back(metadata);

	if (r == 0)
		r = lm_map_seal(metadata->data_map, super + LM_THIN_DATA_MAP);
	if (r < 0)
		return r;

	store_fields(metadata, super);
	r = lm_txn_seal(metadata->txn);
	if (r < 0)
		return r;

	*freed = lm_map_take_freed(metadata->data_map);
	metadata->serial++;
	metadata->is_dirty = false;
	return 0;
}

int lm_thin_metadata_abort(struct lm_thin_metadata *metadata)
{
	forget_edits(metadata);
	metadata->serial++;
	metadata->is_dirty = false;
	g_array_set_size(metadata->deleted_ids, 0);

	int r = lm_txn_abort(metadata->txn);
	if (r < 0)
		return r;

	lm_map_free(metadata->data_map);
	metadata->data_map = lm_map_new(metadata->txn, LM_DATA_MAP);
	load(metadata);

	/* Each is held meanwhile, since its users may let go of it while another is read. */
	GList *volumes = g_hash_table_get_values(metadata->volumes);
	for (GList *item = volumes; item; item = item->next)
		((struct lm_volume *)item->data)->holds++;
	for (GList *item = volumes; item; item = item->next)
		if (lm_volume_reload(item->data) < 0)
			((struct lm_volume *)item->data)->root = 0;
	g_list_free_full(volumes, (GDestroyNotify)lm_volume_put);
	return 0;
}

int lm_thin_metadata_hold_root(struct lm_thin_metadata *metadata)
{
	g_autoptr(lm_page_t) copy = NULL;
	int r = lm_thin_metadata_write_back(metadata);

	if (r == 0)
		r = lm_txn_ref(metadata->txn, metadata->roots_root);
	if (r == 0)
		r = lm_txn_ref(metadata->txn, metadata->details_root);
	if (r == 0)
		r = lm_txn_new_block(metadata->txn, &lm_thin_layout.type, &copy);
	if (r < 0)
		return r;

	memcpy(copy->data, lm_txn_super(metadata->txn), LM_BLOCK_SIZE);
	store_fields(metadata, copy->data);
	memset(copy->data + LM_THIN_DATA_MAP, 0, LM_SPACE_MAP_ROOT_BYTES);
	memset(copy->data + LM_THIN_METADATA_MAP, 0, LM_SPACE_MAP_ROOT_BYTES);
	metadata->held_root = copy->address;
	return 0;
}

int lm_thin_metadata_release_root(struct lm_thin_metadata *metadata)
{
	g_autoptr(lm_page_t) copy = NULL;
	int r = lm_cache_read(lm_txn_cache(metadata->txn), metadata->held_root,
			      &lm_thin_layout.type, &copy);

	if (r == 0)
		r = lm_btree_drop(&metadata->roots_tree,
				  lm_get_le64(copy->data + LM_THIN_ROOTS_TREE));
	if (r == 0)
		r = lm_btree_drop(&metadata->details_tree,
				  lm_get_le64(copy->data + LM_THIN_DETAILS_TREE));
	if (r == 0)
		r = lm_txn_unref(metadata->txn, metadata->held_root);
	if (r == 0)
		metadata->held_root = 0;
	return r;
}
