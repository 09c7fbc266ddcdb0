/* Questions about volumes. The long ones walk a view of the metadata, and so hold up nobody. */
#include "engine/thin/pool_private.h"
#include "pdata/btree_walk.h"

struct survey {
	struct lm_pool *pool;
	struct lm_view view;
	lm_block_t roots_root, details_root;
	struct lm_btree_source mappings;
};

static int open_survey(struct survey *survey, struct lm_pool *pool)
{
	struct lm_thin_metadata *metadata = pool->metadata;

	if (lm_pool_can_commit(pool) && (metadata->is_dirty || pool->is_persisting)) {
		int r = lm_pool_commit(pool, LM_NO_DEADLINE);
		if (r < 0)
			return r;
	}

	lm_read_lock(&pool->lock);
	survey->pool = pool;
	survey->mappings = (struct lm_btree_source){ lm_txn_cache(metadata->txn),
						     LM_THIN_MAPPING_BYTES, &survey->view };
	lm_txn_open_view(metadata->txn, &survey->view);
	/* A pool that does not log changes nothing, but may hold replayed writes in memory alone.
	 */
	survey->roots_root = pool->is_logging ? lm_get_le64(survey->view.super + LM_THIN_ROOTS_TREE)
					      : metadata->roots_root;
	survey->details_root = pool->is_logging
				       ? lm_get_le64(survey->view.super + LM_THIN_DETAILS_TREE)
				       : metadata->details_root;
	lm_read_unlock(&pool->lock);
	return 0;
}

static int close_survey(struct survey *survey, int r)
{
	lm_txn_close_view(survey->pool->metadata->txn, &survey->view);
	return survey->view.is_cancelled ? -ECANCELED : r;
}

static int find_root(const struct survey *survey, uint32_t id, lm_block_t *root)
{
	uint8_t stored[sizeof(*root)];
	int r = lm_btree_lookup(&survey->pool->metadata->roots_tree, survey->roots_root, id,
				stored);

	if (r == 0)
		*root = lm_get_le64(stored);
	return r;
}

static int find_end_block(struct lm_thin_metadata *metadata, lm_block_t root, uint64_t *end_block)
{
	uint8_t mapping[LM_THIN_MAPPING_BYTES];
	uint64_t last;
	int r = lm_btree_last(&metadata->mapping_tree, root, &last, mapping);

	*end_block = r == 0 ? last + 1 : 0;
	return r == -ENODATA ? 0 : r;
}

int lm_pool_describe_volume(struct lm_pool *pool, struct lm_volume *volume,
			    struct lm_volume_info *info)
{
	lm_read_lock(&pool->lock);
	*info = (struct lm_volume_info){ .id = volume->id,
					 .mapped_blocks = volume->details.mapped_blocks };
	int r = find_end_block(pool->metadata, volume->root, &info->end_block);
	lm_read_unlock(&pool->lock);
	return r;
}

int lm_pool_get_volume(struct lm_pool *pool, uint32_t id, struct lm_volume_info *info)
{
	g_autoptr(lm_volume_t) volume = NULL;
	int r = lm_pool_find_volume(pool, id, &volume, NULL);

	if (r == 0)
		r = lm_pool_describe_volume(pool, volume, info);
	return r == -EBADMSG && volume ? 0 : r;
}

int lm_pool_get_mapped_blocks(struct lm_pool *pool, uint32_t id, uint64_t *blocks)
{
	g_autoptr(lm_volume_t) volume = NULL;
	int r = lm_pool_find_volume(pool, id, &volume, NULL);

	if (r == 0)
		*blocks = volume->details.mapped_blocks;
	return r;
}

struct census {
	struct survey survey;
	GArray *volumes; /* of struct lm_volume_info */
	GArray *roots;	 /* of lm_block_t, in step with volumes */
	struct lm_tally *nodes, *data;
	struct lm_volume_info *current;
};

static int add_volume(void *context, uint64_t id, const uint8_t *value)
{
	struct census *census = context;
	struct lm_details details = lm_details_decode(value);
	struct lm_volume_info info = { .id = id, .mapped_blocks = details.mapped_blocks };
	lm_block_t root = 0;

	if (lm_details_are_deleted(&details) || id > LM_THIN_MAX_ID)
		return 0;

	int r = find_root(&census->survey, id, &root);
	if (r == 0)
		r = find_end_block(census->survey.pool->metadata, root, &info.end_block);
	g_array_append_val(census->volumes, info);
	g_array_append_val(census->roots, root);
	/* A damaged volume is still listed. */
	return r == -EBADMSG || r == -ENODATA ? 0 : r;
}

static int tally_node(void *context, lm_block_t address)
{
	return lm_tally_add(((struct census *)context)->nodes, address) == 1;
}

static int tally_mapping(void *context, uint64_t block, const uint8_t *value)
{
	(void)block;
	lm_tally_add(((struct census *)context)->data, lm_mapping_decode(value).data_block);
	return 0;
}

static int is_exclusive_node(void *context, lm_block_t address)
{
	return lm_tally_get(((struct census *)context)->nodes, address) == 1;
}

static int count_if_exclusive(void *context, uint64_t block, const uint8_t *value)
{
	struct census *census = context;

	(void)block;
	census->current->exclusive_blocks +=
		lm_tally_get(census->data, lm_mapping_decode(value).data_block) == 1;
	return 0;
}

static int walk_each_volume(struct census *census, const struct lm_btree_visitor *visitor)
{
	for (guint i = 0; i < census->volumes->len; i++) {
		census->current = &g_array_index(census->volumes, struct lm_volume_info, i);

		int r = lm_btree_walk(&census->survey.mappings,
				      g_array_index(census->roots, lm_block_t, i), visitor);
		if (r < 0 && r != -EBADMSG)
			return r;
	}
	return 0;
}

/* A block is a volume's alone if one leaf names it, and one path leads to that leaf. */
static int count_exclusive_blocks(struct census *census)
{
	struct lm_thin_metadata *metadata = census->survey.pool->metadata;

	census->nodes = lm_tally_new(lm_txn_total_blocks(metadata->txn));
	census->data = lm_tally_new(lm_map_total(metadata->data_map));

	int r = walk_each_volume(census,
				 &(struct lm_btree_visitor){ tally_node, tally_mapping, census });
	if (r == 0)
		r = walk_each_volume(census,
				     &(struct lm_btree_visitor){ is_exclusive_node,
								 count_if_exclusive, census });
	lm_tally_free(census->nodes);
	lm_tally_free(census->data);
	return r;
}

int lm_pool_list_volumes(struct lm_pool *pool, bool count_exclusive, GArray **result,
			 GError **error)
{
	g_autoptr(GArray) volumes = g_array_new(false, false, sizeof(struct lm_volume_info));
	g_autoptr(GArray) roots = g_array_new(false, false, sizeof(lm_block_t));
	struct census census = { .volumes = volumes, .roots = roots };
	int r = open_survey(&census.survey, pool);

	if (r == 0) {
		struct lm_btree_source details = census.survey.mappings;

		details.value_size = LM_THIN_DETAILS_BYTES;
		r = lm_btree_walk(&details, census.survey.details_root,
				  &(struct lm_btree_visitor){ NULL, add_volume, &census });
		if (r == 0 && count_exclusive)
			r = count_exclusive_blocks(&census);
		r = close_survey(&census.survey, r);
	}
	if (r < 0)
		return lm_pool_fail(pool, error, r, "cannot list the pool's volumes");
	*result = g_steal_pointer(&volumes);
	return 0;
}

struct diff {
	uint64_t block_bytes;
	struct lm_run pending;
	int (*found)(void *arg, uint64_t offset, uint64_t length);
	void *arg;
};

static int report_pending(struct diff *diff)
{
	if (diff->pending.count == 0)
		return 0;
	return diff->found(diff->arg, diff->pending.first * diff->block_bytes,
			   diff->pending.count * diff->block_bytes);
}

static int compare_mappings(void *context, uint64_t block, const uint8_t *a, const uint8_t *b)
{
	struct diff *diff = context;

	if (a && b && lm_mapping_decode(a).data_block == lm_mapping_decode(b).data_block)
		return 0;
	if (block == diff->pending.first + diff->pending.count) {
		diff->pending.count++;
		return 0;
	}

	int r = report_pending(diff);
	diff->pending = (struct lm_run){ block, 1 };
	return r;
}

static int compare_volumes(struct survey *survey, uint32_t id_a, uint32_t id_b, struct diff *diff)
{
	lm_block_t root_a = 0, root_b = 0;
	int r = find_root(survey, id_a, &root_a);

	if (r == 0)
		r = find_root(survey, id_b, &root_b);
	if (r == 0)
		r = lm_btree_compare(&survey->mappings, root_a, root_b, compare_mappings, diff);
	return r < 0 ? r : report_pending(diff);
}

int lm_pool_diff(struct lm_pool *pool, uint32_t id_a, uint32_t id_b,
		 int (*found)(void *arg, uint64_t offset, uint64_t length), void *arg,
		 GError **error)
{
	struct diff diff = { .block_bytes = pool->block_bytes, .found = found, .arg = arg };
	g_autoptr(lm_volume_t) a = NULL;
	g_autoptr(lm_volume_t) b = NULL;
	struct survey survey;
	int r = lm_pool_find_volume(pool, id_a, &a, error);

	if (r == 0)
		r = lm_pool_find_volume(pool, id_b, &b, error);
	if (r < 0)
		return r;

	r = open_survey(&survey, pool);
	if (r == 0) {
		/* What is left of a volume that was deleted meanwhile would give a wrong answer. */
		r = lm_volume_is_alive(a) && lm_volume_is_alive(b)
			    ? compare_volumes(&survey, id_a, id_b, &diff)
			    : -ENOENT;
		r = close_survey(&survey, r);
	}
	return r < 0 ? lm_pool_fail(pool, error, r, "cannot compare the volumes") : 0;
}

int lm_pool_check(struct lm_pool *pool, struct lm_findings *findings, GArray *damage,
		  GError **error)
{
	struct survey survey;
	int r = open_survey(&survey, pool);

	/* A commit that fails is one more reason to look at what is on disk. */
	if (r < 0)
		r = open_survey(&survey, pool);
	if (r == 0)
		r = close_survey(&survey, lm_thin_check_view(pool->metadata_dev, &survey.view,
							     findings, damage));
	return r < 0 ? lm_pool_fail(pool, error, r, "cannot check the pool") : 0;
}
