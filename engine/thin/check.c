/* The strict check of a pool's metadata. */
#include "engine/thin/audit.h"
#include "engine/thin/pool_private.h"
#include "pdata/space_map_format.h"

struct pool_check {
	struct lm_check *check;
	struct lm_findings *findings;
	GArray *damage;
	struct lm_tally *data;
	uint64_t block_bytes;
	uint32_t time;
	struct lm_thin_audit *audit; /* optional */

	/* For the live trees only; a metadata snapshot is just counted. */
	bool is_live;
	GHashTable *details; /* id to struct lm_details; an entry goes when its tree is met */
};

struct volume_check {
	struct pool_check *pool;
	uint64_t id;
	bool is_whole;
};

static void note_time(struct pool_check *pool, uint32_t time)
{
	if (pool->audit)
		pool->audit->latest_time = MAX(pool->audit->latest_time, time);
}

static void note_lost_roots(void *context, uint64_t first, uint64_t end)
{
	struct pool_check *pool = context;

	if (pool->audit && pool->is_live && first < end)
		pool->audit->has_roots = false;
}

static void audit_volume(struct pool_check *pool, uint32_t id, const struct lm_details *details,
			 uint64_t readable_mappings)
{
	struct lm_audited_volume volume = { id, lm_details_are_deleted(details),
					    details->mapped_blocks, readable_mappings, 0 };

	note_time(pool, details->snapshotted_time);
	if (pool->audit)
		g_tree_insert(pool->audit->volumes, GUINT_TO_POINTER(id),
			      g_memdup2(&volume, sizeof(volume)));
}

static void visit_mapping(void *context, uint64_t block, const uint8_t *value)
{
	struct volume_check *volume = context;
	struct pool_check *pool = volume->pool;
	struct lm_mapping mapping = lm_mapping_decode(value);
	const char *fault = NULL;

	note_time(pool, mapping.time);
	if (lm_tally_add(pool->data, mapping.data_block) == 0)
		fault = "lies past the end of the pool";
	else if (mapping.time > pool->time)
		fault = "is newer than the pool's time";
	if (fault)
		lm_findings_add(pool->findings, LM_FOUND_ERROR,
				"thin device %" PRIu64 ": the mapping of block %" PRIu64 " %s",
				volume->id, block, fault);
}

static void add_damage(struct pool_check *pool, uint64_t id, uint64_t first, uint64_t end)
{
	uint64_t max_blocks = UINT64_MAX / pool->block_bytes;
	struct lm_thin_damage damage = {
		.id = id,
		.offset = MIN(first, max_blocks) * pool->block_bytes,
		.length = end > max_blocks ? UINT64_MAX : (end - first) * pool->block_bytes,
	};

	if (pool->damage && pool->is_live && first < end)
		g_array_append_val(pool->damage, damage);
}

static void note_damaged_mappings(void *context, uint64_t first, uint64_t end)
{
	struct volume_check *volume = context;

	volume->is_whole = false;
	add_damage(volume->pool, volume->id, first, end);
}

static void compare_with_details(const struct volume_check *volume, uint64_t nr_mappings)
{
	struct pool_check *pool = volume->pool;
	const struct lm_details *details =
		g_hash_table_lookup(pool->details, GSIZE_TO_POINTER(volume->id));

	if (details)
		audit_volume(pool, volume->id, details, nr_mappings);
	if (!details) {
		note_lost_roots(pool, volume->id, volume->id + 1);
		lm_findings_add(pool->findings, LM_FOUND_ERROR,
				"thin device %" PRIu64 " has mappings, but no details", volume->id);
		add_damage(pool, volume->id, 0, UINT64_MAX);
	} else if (volume->is_whole && details->mapped_blocks != nr_mappings) {
		lm_findings_add(pool->findings, LM_FOUND_ERROR,
				"thin device %" PRIu64 " has %" PRIu64
				" mappings, but its details say %" PRIu64,
				volume->id, nr_mappings, details->mapped_blocks);
	}
	g_hash_table_remove(pool->details, GSIZE_TO_POINTER(volume->id));
}

static void visit_root(void *context, uint64_t id, const uint8_t *value)
{
	struct pool_check *pool = context;
	struct volume_check volume = { pool, id, true };
	g_autofree char *name = g_strdup_printf("thin device %" PRIu64 "%s", id,
						pool->is_live ? "" : " in the metadata snapshot");
	struct lm_tree_check tree = { name, LM_THIN_MAPPING_BYTES, visit_mapping,
				      note_damaged_mappings, &volume };
	uint64_t nr_mappings = lm_check_tree(pool->check, &tree, lm_get_le64(value));

	if (pool->is_live)
		compare_with_details(&volume, nr_mappings);
}

static void visit_details(void *context, uint64_t id, const uint8_t *value)
{
	struct pool_check *pool = context;
	struct lm_details details = lm_details_decode(value);

	if (id > LM_THIN_MAX_ID || details.snapshotted_time > pool->time)
		lm_findings_add(pool->findings, LM_FOUND_ERROR,
				"thin device %" PRIu64 " has impossible details", id);
	if (pool->is_live)
		g_hash_table_insert(pool->details, GSIZE_TO_POINTER(id),
				    g_memdup2(&details, sizeof(details)));
}

static void report_missing_root(void *id, void *details, void *context)
{
	struct pool_check *pool = context;

	audit_volume(pool, GPOINTER_TO_SIZE(id), details, 0);
	note_lost_roots(pool, 0, UINT64_MAX);
	lm_findings_add(pool->findings, LM_FOUND_ERROR,
			"thin device %zu has details, but no mappings", GPOINTER_TO_SIZE(id));
	add_damage(pool, GPOINTER_TO_SIZE(id), 0, UINT64_MAX);
}

static void check_trees(struct pool_check *pool, const uint8_t *super)
{
	struct lm_tree_check details = { "device details", LM_THIN_DETAILS_BYTES, visit_details,
					 note_lost_roots, pool };
	struct lm_tree_check roots = { "device roots", sizeof(lm_block_t), visit_root,
				       note_lost_roots, pool };

	lm_check_tree(pool->check, &details, lm_get_le64(super + LM_THIN_DETAILS_TREE));
	lm_check_tree(pool->check, &roots, lm_get_le64(super + LM_THIN_ROOTS_TREE));
}

static void check_held_root(struct pool_check *pool, lm_block_t address)
{
	bool is_first_visit;
	g_autoptr(lm_page_t) copy =
		lm_check_block(pool->check, address, &lm_thin_layout.type, &is_first_visit);

	pool->is_live = false;
	if (copy)
		check_trees(pool, copy->data);
}

static int check_view(struct lm_dev *metadata, const struct lm_view *view,
		      struct lm_findings *findings, GArray *damage, struct lm_thin_audit *audit)
{
	const uint8_t *super = view->super;
	g_autoptr(GHashTable) details = g_hash_table_new_full(NULL, NULL, NULL, g_free);
	struct pool_check pool = {
		.check = lm_check_new(metadata, super + LM_THIN_METADATA_MAP, view, findings),
		.findings = findings,
		.damage = damage,
		.data = lm_tally_new(lm_map_root_decode(super + LM_THIN_DATA_MAP).nr_blocks),
		.block_bytes = lm_get_le32(super + LM_THIN_DATA_BLOCK_SECTORS) * LM_SECTOR,
		.time = lm_get_le32(super + LM_THIN_TIME),
		.audit = audit,
		.is_live = true,
		.details = details,
	};

	check_trees(&pool, super);
	g_hash_table_foreach(details, report_missing_root, &pool);
	if (lm_get_le64(super + LM_THIN_HELD_ROOT) != 0)
		check_held_root(&pool, lm_get_le64(super + LM_THIN_HELD_ROOT));

	lm_check_data_map(pool.check, super + LM_THIN_DATA_MAP, pool.data);
	lm_tally_free(pool.data);
	return lm_check_finish(pool.check);
}

int lm_thin_check_view(struct lm_dev *metadata, const struct lm_view *view,
		       struct lm_findings *findings, GArray *damage)
{
	return check_view(metadata, view, findings, damage, NULL);
}

int lm_thin_check(struct lm_dev *metadata, struct lm_findings *findings, GArray *damage,
		  GError **error)
{
	struct lm_view view = { 0 };
	int r = lm_super_read(metadata, &lm_thin_layout, view.super, error);

	if (r == 0)
		r = lm_thin_vet_super(view.super, error);
	return r < 0 ? r : lm_thin_check_view(metadata, &view, findings, damage);
}

int lm_thin_audit_view(struct lm_dev *metadata, const struct lm_view *view,
		       struct lm_thin_audit *audit)
{
	return check_view(metadata, view, &audit->findings, audit->damage, audit);
}
