/* `lunmap volume list` and `show`. */
#include <string.h>

#include "control/backing.h"
#include "control/volume.h"
#include "engine/thin/inventory.h"

/* What one pool says of its volumes. */
typedef struct usage {
	char *pool;
	bool counts_exclusive;
	uint64_t block_bytes;
	GArray *volumes; /* of struct lm_volume_info; NULL after a failure */
	GError *failure;
} usage_t;

static void usage_clear(struct usage *usage)
{
	g_clear_pointer(&usage->pool, g_free);
	g_clear_pointer(&usage->volumes, g_array_unref);
	g_clear_error(&usage->failure);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(usage_t, usage_clear)

/* Damage in one volume spoils the count, but must not hide the rest. */
static int read_usage(struct lm_pool *pool, void *arg, GError **error)
{
	struct usage *usage = arg;
	struct lm_pool_info info;

	lm_pool_get_info(pool, &info);
	usage->block_bytes = info.block_bytes;
	if (usage->counts_exclusive && lm_pool_list_volumes(pool, true, &usage->volumes, NULL) == 0)
		return 0;
	usage->counts_exclusive = false;
	return lm_pool_list_volumes(pool, false, &usage->volumes, error);
}

static json_t *describe_usage(const struct usage *usage, uint32_t id)
{
	if (usage->failure)
		return json_pack("{ss}", "error", usage->failure->message);

	const struct lm_volume_info *info = lm_volume_info_find(usage->volumes, id);
	if (!info)
		return json_pack("{ss}", "error", "the pool has no thin device of this id");

	json_int_t mapped = lm_bytes_of(info->mapped_blocks, usage->block_bytes);
	json_int_t exclusive = lm_bytes_of(info->exclusive_blocks, usage->block_bytes);
	if (!usage->counts_exclusive)
		return json_pack("{sI}", "mapped", mapped);
	return json_pack("{sI sI sI}", "mapped", mapped, "exclusive", exclusive, "shared",
			 mapped - exclusive);
}

/* usage is kept from one volume to the next of the same pool. */
static json_t *describe(struct lm_call *call, const struct lm_record *record, bool is_quick,
			struct usage *usage)
{
	json_t *out = lm_volume_describe_record(record);
	g_auto(lm_named_volume_t) volume = { 0 };
	g_autoptr(GError) error = NULL;

	if (lm_volume_find(call, record->name, &volume, &error) < 0) {
		json_object_set_new(out, "error", json_string(error->message));
		return out;
	}
	if (g_strcmp0(usage->pool, volume.pool) != 0) {
		usage_clear(usage);
		usage->pool = g_strdup(volume.pool);
		usage->counts_exclusive = !is_quick;
		call->loop = NULL;
		if (lm_with_pool(call, volume.pool, read_usage, usage, &usage->failure) < 0)
			usage->volumes = NULL;
	}

	g_autofree char *origin = volume.origin ? lm_word_public(volume.origin) : NULL;
	json_object_update_new(out, json_pack("{ss si ss?}", "pool", volume.pool, "thin_id",
					      volume.id, "origin", origin));
	json_object_update_new(out, describe_usage(usage, volume.id));
	return out;
}

int lm_volume_list_method(struct lm_call *call, GError **error)
{
	const char *pool_name = lm_param_text_or(call, "pool", NULL);
	bool is_quick = lm_param_flag(call, "quick");
	g_autofree char *prefix = pool_name ? g_strconcat(pool_name, "/", NULL) : NULL;
	g_autoptr(lm_record_t) pool = NULL;
	g_autoptr(GPtrArray) records = NULL;
	g_auto(usage_t) usage = { 0 };

	int r = lm_params_finish(call, error);
	if (r == 0 && pool_name)
		r = lm_record_find(call->catalogue, pool_name, "pool", &pool, error);
	if (r == 0)
		r = lm_record_list(call->catalogue, "volume", prefix, &records, error);
	if (r < 0)
		return r;

	json_t *volumes = json_array();
	for (unsigned i = 0; i < records->len; i++)
		json_array_append_new(volumes, describe(call, records->pdata[i], is_quick, &usage));
	return lm_call_return(call, json_pack("{so}", "volumes", volumes));
}

int lm_volume_show_method(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	bool is_quick = lm_param_flag(call, "quick");
	g_autoptr(lm_record_t) record = NULL;
	g_auto(usage_t) usage = { 0 };
	int r = lm_params_finish(call, error);

	if (r == 0)
		r = lm_record_find(call->catalogue, name, "volume", &record, error);
	return r < 0 ? r : lm_call_return(call, describe(call, record, is_quick, &usage));
}
