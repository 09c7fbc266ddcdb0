#include "engine/thin/audit.h"

#include "engine/thin/pool_private.h"
#include "pdata/space_map_format.h"

int lm_thin_compare_ids(const void *a, const void *b, G_GNUC_UNUSED void *unused)
{
	return (GPOINTER_TO_UINT(a) > GPOINTER_TO_UINT(b)) -
	       (GPOINTER_TO_UINT(a) < GPOINTER_TO_UINT(b));
}

static void start_audit(struct lm_thin_audit *audit)
{
	audit->damage = g_array_new(false, false, sizeof(struct lm_thin_damage));
	audit->volumes = g_tree_new_full(lm_thin_compare_ids, NULL, NULL, g_free);
}

void lm_thin_audit_clear(struct lm_thin_audit *audit)
{
	lm_findings_clear(&audit->findings);
	g_clear_pointer(&audit->damage, g_array_unref);
	g_clear_pointer(&audit->volumes, g_tree_unref);
	*audit = (struct lm_thin_audit){ 0 };
}

static int take_stock(struct lm_dev *metadata, const struct lm_view *view,
		      struct lm_thin_audit *audit, GError **error)
{
	int r = lm_thin_vet_super(view->super, error);
	if (r < 0)
		return r;

	audit->has_roots = true;
	audit->used_metadata_bytes =
		lm_map_root_decode(view->super + LM_THIN_METADATA_MAP).nr_allocated * LM_BLOCK_SIZE;
	return lm_thin_audit_view(metadata, view, audit);
}

int lm_thin_audit(struct lm_dev *metadata, struct lm_thin_audit *audit, GError **error)
{
	struct lm_view view = { 0 };
	int r = lm_super_read(metadata, &lm_thin_layout, view.super, error);

	start_audit(audit);
	return r < 0 ? r : take_stock(metadata, &view, audit, error);
}

static void clear_needs_check(uint8_t *super)
{
	lm_put_le32(super + LM_THIN_FLAGS,
		    lm_get_le32(super + LM_THIN_FLAGS) & ~LM_THIN_NEEDS_CHECK);
}

void lm_pool_clear_needs_check(struct lm_pool *pool)
{
	lm_write_lock(&pool->lock);
	if (lm_pool_needs_check(pool) && !pool->metadata->is_damaged &&
	    !(pool->features & LM_POOL_WANTS_READ_ONLY)) {
		clear_needs_check(lm_txn_super(pool->metadata->txn));
		pool->metadata->is_dirty = true;
	}
	lm_write_unlock(&pool->lock);
}

/* Loading corrects the space maps' totals and hints, and a commit stores them. */
static int recount(struct lm_dev *dev, uint64_t block_bytes, GError **error)
{
	g_autoptr(GArray) freed = NULL;
	struct lm_thin_metadata *metadata;
	int r = lm_thin_metadata_open(dev, block_bytes, false, 4 * LM_MIB, &metadata, error);
	if (r < 0)
		return r;

	r = metadata->is_damaged ? -EBADMSG : lm_txn_start_writing(metadata->txn);
	if (r == 0)
		r = lm_thin_metadata_seal(metadata, &freed);
	if (r == 0)
		r = lm_txn_persist(metadata->txn);
	lm_thin_metadata_free(metadata);
	return r < 0 ? lm_fail_errno(error, r, "cannot store the space maps") : 0;
}

int lm_thin_mend(struct lm_dev *metadata, GError **error)
{
	g_auto(lm_thin_audit_t) audit = { 0 };
	struct lm_view view = { 0 };
	uint8_t *super = view.super;
	int r = lm_super_read(metadata, &lm_thin_layout, super, error);

	if (r == 0 && lm_get_le32(super + LM_THIN_TIME) > LM_THIN_MAX_TIME) {
		start_audit(&audit);
		lm_put_le32(super + LM_THIN_TIME, LM_THIN_MAX_TIME);
		r = take_stock(metadata, &view, &audit, error);
		lm_put_le32(super + LM_THIN_TIME, audit.latest_time);
	}
	if (r < 0)
		return r;

	clear_needs_check(super);
	lm_block_stamp(&lm_thin_layout.type, 0, super);
	r = lm_dev_write(metadata, 0, super, LM_BLOCK_SIZE, 0);
	if (r < 0)
		return lm_fail_errno(error, r, "cannot write the superblock");
	return recount(metadata, lm_get_le32(super + LM_THIN_DATA_BLOCK_SECTORS) * LM_SECTOR,
		       error);
}

static int count_change(void *audit, const struct lm_redo_record *record)
{
	struct lm_audited_volume *volume = g_tree_lookup(((struct lm_thin_audit *)audit)->volumes,
							 GUINT_TO_POINTER(record->id));

	if (volume)
		volume->uncommitted_changes++;
	return 0;
}

int lm_thin_audit_log(struct lm_dev *metadata, const struct lm_redo_log *log,
		      struct lm_thin_audit *audit, GError **error)
{
	uint8_t super[LM_BLOCK_SIZE];
	int r = lm_super_read(metadata, &lm_thin_layout, super, error);
	if (r < 0)
		return r;

	/* The records were made before the mark was. */
	clear_needs_check(super);
	lm_block_stamp(&lm_thin_layout.type, 0, super);
	return lm_redo_log_replay(log, lm_block_checksum(super), count_change, audit);
}
