/*
 * One volume's metadata.
 *
 * While a volume is "edited", its root and details are ahead of the two trees, so that a mapping
 * costs one insertion rather than three. The entry in the roots tree still owns the reference to
 * the root, and is put right before anything could follow or share it.
 */
#include "engine/thin/metadata.h"
#include "pdata/btree_walk.h"
#include "pdata/node.h"

/* A volume with no more nodes of its own than this is deleted in one step. */
enum {
	SMALL_VOLUME_NODES = 16
};

int lm_volume_reload(struct lm_volume *volume)
{
	struct lm_thin_metadata *metadata = volume->metadata;
	uint8_t details[LM_THIN_DETAILS_BYTES], root[sizeof(lm_block_t)];
	int r = lm_btree_lookup(&metadata->details_tree, metadata->details_root, volume->id,
				details);
	if (r < 0)
		return r;

	r = lm_btree_lookup(&metadata->roots_tree, metadata->roots_root, volume->id, root);
	if (r < 0)
		return r == -ENODATA ? -EBADMSG : r;

	volume->details = lm_details_decode(details);
	volume->root = lm_get_le64(root);
	return 0;
}

static struct lm_volume *find_held(struct lm_thin_metadata *metadata, uint32_t id)
{
	return g_hash_table_lookup(metadata->volumes, GUINT_TO_POINTER(id));
}

int lm_volume_get(struct lm_thin_metadata *metadata, uint32_t id, struct lm_volume **result)
{
	struct lm_volume *volume = find_held(metadata, id);
	struct lm_volume stored = { .metadata = metadata, .id = id };

	if (!volume || volume->root == 0) {
		int r = lm_volume_reload(&stored);
		if (r < 0)
			return r;
		/* Another reader may have come first meanwhile. */
		volume = find_held(metadata, id);
	}
	if (!volume) {
		volume = g_memdup2(&stored, sizeof(stored));
		lm_gate_init(&volume->writes);
		lm_range_lock_init(&volume->remapping);
		g_hash_table_insert(metadata->volumes, GUINT_TO_POINTER(id), volume);
	} else if (volume->root == 0) {
		volume->root = stored.root;
		volume->details = stored.details;
	}
	volume->holds++;
	*result = volume;
	return 0;
}

void lm_volume_put(struct lm_volume *volume)
{
	if (!volume || --volume->holds > 0)
		return;
	g_hash_table_remove(volume->metadata->volumes, GUINT_TO_POINTER(volume->id));
	g_free(volume);
}

static int store_details(struct lm_thin_metadata *metadata, uint32_t id,
			 const struct lm_details *details)
{
	uint8_t stored[LM_THIN_DETAILS_BYTES];

	lm_details_encode(details, stored);
	return lm_btree_insert(&metadata->details_tree, &metadata->details_root, id, stored, NULL);
}

int lm_volume_store(struct lm_volume *volume)
{
	struct lm_thin_metadata *metadata = volume->metadata;
	g_autoptr(lm_page_t) leaf = NULL;
	uint8_t *slot;

	if (volume->root == 0)
		return 0;

	int r = lm_btree_edit(&metadata->roots_tree, &metadata->roots_root, volume->id, &leaf,
			      &slot);
	if (r < 0)
		return r == -ENODATA ? -EBADMSG : r;

	lm_put_le64(slot, volume->root);
	return store_details(metadata, volume->id, &volume->details);
}

/*
 * Storing the unchanged volume makes its entries writable. Only then does the count of its root
 * show whether a metadata snapshot shares it; and sealing will need no more blocks for it.
 */
static int begin_edit(struct lm_volume *volume)
{
	struct lm_thin_metadata *metadata = volume->metadata;

	volume->changed_in = metadata->serial;
	if (volume->is_edited)
		return 0;

	int r = volume->root ? lm_volume_store(volume) : -EBADMSG;
	if (r < 0)
		return r;

	volume->is_edited = true;
	volume->holds++;
	g_ptr_array_add(metadata->edited, volume);
	return 0;
}

/* Takes over a reference to root. */
static int add_volume(struct lm_thin_metadata *metadata, uint32_t id, lm_block_t root,
		      const struct lm_details *details)
{
	uint64_t stored = htole64(root);
	int r = lm_btree_insert(&metadata->roots_tree, &metadata->roots_root, id, &stored, NULL);

	return r < 0 ? r : store_details(metadata, id, details);
}

static struct lm_details new_details(const struct lm_thin_metadata *metadata, uint64_t mapped)
{
	return (struct lm_details){ mapped, metadata->transaction_id, metadata->time,
				    metadata->time };
}

int lm_volume_create(struct lm_thin_metadata *metadata, uint32_t id)
{
	struct lm_details details = new_details(metadata, 0);
	lm_block_t root;
	int r = lm_btree_create(&metadata->mapping_tree, &root);

	return r < 0 ? r : add_volume(metadata, id, root, &details);
}

/* Takes a reference to the volume's tree, none of whose blocks may be written in place any more. */
static int share(struct lm_volume *volume)
{
	int r = begin_edit(volume);
	if (r < 0)
		return r;

	volume->details.snapshotted_time = volume->metadata->time;
	return lm_txn_ref(volume->metadata->txn, volume->root);
}

int lm_volume_snapshot(struct lm_volume *origin, uint32_t new_id)
{
	struct lm_details details = new_details(origin->metadata, origin->details.mapped_blocks);
	int r = share(origin);

	return r < 0 ? r : add_volume(origin->metadata, new_id, origin->root, &details);
}

int lm_volume_rollback(struct lm_volume *volume, struct lm_volume *snapshot, uint32_t spare_id)
{
	struct lm_thin_metadata *metadata = volume->metadata;
	g_autoptr(lm_volume_t) former = NULL;
	int r = begin_edit(volume);

	if (r == 0)
		r = share(snapshot);
	if (r == 0)
		r = add_volume(metadata, spare_id, volume->root, &volume->details);
	if (r < 0)
		return r;

	volume->root = snapshot->root;
	volume->details.mapped_blocks = snapshot->details.mapped_blocks;
	volume->details.snapshotted_time = metadata->time;

	r = lm_volume_get(metadata, spare_id, &former);
	return r < 0 ? r : lm_volume_delete(former);
}

struct own_nodes {
	struct lm_txn *txn;
	unsigned count;
};

static int count_if_own(void *context, lm_block_t address)
{
	struct own_nodes *own = context;
	uint32_t references;
	int r = lm_txn_count(own->txn, address, &references);

	if (r < 0 || references > 1)
		return r;
	return ++own->count > SMALL_VOLUME_NODES ? -E2BIG : 1;
}

/* One that cannot be read is not small: marking it deleted works even so. */
static bool is_small(struct lm_volume *volume)
{
	struct own_nodes own = { volume->metadata->txn, 0 };
	struct lm_btree_source source = { lm_txn_cache(own.txn), LM_THIN_MAPPING_BYTES, NULL };
	struct lm_btree_visitor visitor = { .enter = count_if_own, .context = &own };

	return lm_btree_walk(&source, volume->root, &visitor) == 0;
}

static int remove_volume(struct lm_volume *volume)
{
	struct lm_thin_metadata *metadata = volume->metadata;
	int r = lm_volume_store(volume);

	if (r == 0)
		r = lm_btree_remove(&metadata->roots_tree, &metadata->roots_root, volume->id);
	if (r == 0)
		r = lm_btree_remove(&metadata->details_tree, &metadata->details_root, volume->id);
	if (r < 0)
		return r;

	volume->root = 0;
	for (guint i = 0; i < metadata->deleted_ids->len; i++)
		if (g_array_index(metadata->deleted_ids, uint32_t, i) == volume->id)
			g_array_remove_index(metadata->deleted_ids, i);
	return 0;
}

int lm_volume_delete(struct lm_volume *volume)
{
	int r = begin_edit(volume);
	if (r < 0)
		return r;
	if (is_small(volume))
		return remove_volume(volume);

	if (!lm_details_are_deleted(&volume->details))
		g_array_append_val(volume->metadata->deleted_ids, volume->id);
	lm_details_mark_deleted(&volume->details);
	return 0;
}

static enum lm_block_state state_of(const struct lm_volume *volume, struct lm_mapping mapping)
{
	return volume->details.snapshotted_time > mapping.time ? LM_MAPPED_SHARED : LM_MAPPED_OWN;
}

static void measure_mapped_run(const struct lm_volume *volume, uint8_t *node, uint32_t index,
			       uint64_t max_count, struct lm_block_run *run)
{
	struct lm_mapping first = lm_mapping_decode(lm_node_value(node, index));
	uint64_t block = lm_node_key(node, index);

	*run = (struct lm_block_run){ state_of(volume, first), 1, first.data_block };
	for (index++; run->count < max_count && index < lm_node_count(node);
	     index++, run->count++) {
		struct lm_mapping next = lm_mapping_decode(lm_node_value(node, index));

		if (lm_node_key(node, index) != block + run->count ||
		    next.data_block != first.data_block + run->count ||
		    state_of(volume, next) != run->state)
			break;
	}
}

int lm_volume_lookup(struct lm_volume *volume, uint64_t block, uint64_t max_count,
		     struct lm_block_run *run)
{
	struct lm_thin_metadata *metadata = volume->metadata;
	struct lm_btree_leaf leaf;
	int r = lm_btree_find_leaf(&metadata->mapping_tree, volume->root, block, &leaf);
	if (r < 0)
		return r;

	uint8_t *node = leaf.page->data;
	uint64_t next =
		leaf.index < lm_node_count(node) ? lm_node_key(node, leaf.index) : leaf.end_key;

	if (next == block)
		measure_mapped_run(volume, node, leaf.index, max_count, run);
	else
		*run = (struct lm_block_run){ .count = MIN(next - block, max_count) };
	lm_page_put(leaf.page);

	if (next == block && run->data_block + run->count > lm_map_total(metadata->data_map))
		return -EBADMSG;
	return 0;
}

int lm_volume_next_mapped(struct lm_volume *volume, uint64_t *block, uint64_t end)
{
	struct lm_block_run run;

	for (; *block < end; *block += run.count) {
		int r = lm_volume_lookup(volume, *block, end - *block, &run);
		if (r < 0 || run.state != LM_UNMAPPED)
			return r;
	}
	return 0;
}

int lm_volume_map(struct lm_volume *volume, uint64_t block, lm_block_t data_block)
{
	struct lm_thin_metadata *metadata = volume->metadata;
	uint8_t mapping[LM_THIN_MAPPING_BYTES];
	bool is_new = false;
	int r = begin_edit(volume);

	lm_mapping_encode((struct lm_mapping){ data_block, metadata->time }, mapping);
	if (r == 0)
		r = lm_map_claim(metadata->data_map, data_block);
	if (r == 0)
		r = lm_btree_insert(&metadata->mapping_tree, &volume->root, block, mapping,
				    &is_new);
	volume->details.mapped_blocks += is_new;
	return r;
}

int lm_volume_unmap_some(struct lm_volume *volume, uint64_t *first, uint64_t end)
{
	uint32_t removed = 0;
	int r = begin_edit(volume);

	if (r == 0)
		r = lm_btree_remove_some(&volume->metadata->mapping_tree, &volume->root, first, end,
					 &removed);
	volume->details.mapped_blocks -= MIN(removed, volume->details.mapped_blocks);
	return r;
}
