#include "engine/thin/inventory.h"

#include <stdlib.h>

#include "engine/thin/audit.h"
#include "engine/thin/metadata.h"
#include "pdata/space_map_format.h"

#define CACHE_BYTES (4 * LM_MIB)

static int find_end(struct lm_thin_metadata *metadata, struct lm_volume_info *info)
{
	g_autoptr(lm_volume_t) volume = NULL;
	uint8_t mapping[LM_THIN_MAPPING_BYTES];
	uint64_t last;
	int r = lm_volume_get(metadata, info->id, &volume);

	if (r == 0)
		r = lm_btree_last(&metadata->mapping_tree, volume->root, &last, mapping);
	if (r == 0)
		info->end_block = last + 1;
	return r == -ENODATA ? 0 : r;
}

static uint64_t last_damage_offset(const GArray *damage, uint32_t id)
{
	uint64_t offset = 0;

	for (guint i = 0; i < damage->len; i++) {
		const struct lm_thin_damage *range =
			&g_array_index(damage, struct lm_thin_damage, i);

		if (range->id == id)
			offset = MAX(offset, range->offset);
	}
	return offset;
}

static int list_volumes(struct lm_thin_metadata *metadata, const struct lm_thin_audit *audit,
			struct lm_thin_inventory *inventory, GError **error)
{
	inventory->volumes = g_array_new(false, false, sizeof(struct lm_volume_info));

	for (GTreeNode *node = g_tree_node_first(audit->volumes); node;
	     node = g_tree_node_next(node)) {
		const struct lm_audited_volume *volume = g_tree_node_value(node);
		struct lm_volume_info info = { .id = volume->id,
					       .mapped_blocks = volume->mappings };

		if (volume->is_deleted)
			continue;

		int r = find_end(metadata, &info);
		if (r == -EBADMSG)
			info.end_block =
				last_damage_offset(audit->damage, info.id) / inventory->block_bytes;
		else if (r < 0)
			return lm_fail_errno(error, r, "cannot read thin device %u", info.id);
		g_array_append_val(inventory->volumes, info);
	}
	return 0;
}

int lm_thin_inventory_take(struct lm_dev *dev, struct lm_thin_inventory *inventory, GError **error)
{
	g_auto(lm_thin_audit_t) audit = { 0 };
	struct lm_thin_metadata *metadata;
	int r = lm_thin_probe(dev, &inventory->block_bytes, &inventory->data_blocks, error);

	if (r == 0 && (inventory->block_bytes == 0 || inventory->block_bytes > LM_POOL_MAX_BLOCK ||
		       inventory->block_bytes % LM_POOL_MIN_BLOCK != 0 ||
		       inventory->data_blocks > INT64_MAX / inventory->block_bytes))
		r = lm_fail(error, EBADMSG, "the superblock has an impossible size");
	if (r == 0)
		r = lm_thin_audit(dev, &audit, error);
	if (r == 0)
		r = lm_thin_metadata_open(dev, inventory->block_bytes, false, CACHE_BYTES,
					  &metadata, error);
	if (r < 0)
		return r;

	const uint8_t *super = lm_txn_super(metadata->txn);
	inventory->metadata_blocks = lm_map_root_decode(super + LM_THIN_METADATA_MAP).nr_blocks;
	inventory->transaction_id = metadata->transaction_id;
	memcpy(inventory->stamp, super + LM_THIN_UUID, sizeof(inventory->stamp));
	inventory->findings = audit.findings;
	audit.findings = (struct lm_findings){ 0 };

	r = list_volumes(metadata, &audit, inventory, error);
	lm_thin_metadata_free(metadata);
	return r;
}

static int compare_ids(const void *id, const void *element)
{
	uint32_t other = ((const struct lm_volume_info *)element)->id;

	return (*(const uint32_t *)id > other) - (*(const uint32_t *)id < other);
}

const struct lm_volume_info *lm_volume_info_find(const GArray *volumes, uint32_t id)
{
	if (volumes->len == 0)
		return NULL;
	return bsearch(&id, volumes->data, volumes->len, sizeof(struct lm_volume_info),
		       compare_ids);
}

void lm_thin_inventory_clear(struct lm_thin_inventory *inventory)
{
	g_clear_pointer(&inventory->volumes, g_array_unref);
	lm_findings_clear(&inventory->findings);
}
