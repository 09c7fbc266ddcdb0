/* `lunmap volume snapshot`. */
#include <string.h>

#include "control/device.h"
#include "control/volume.h"

struct member {
	struct lm_named_volume origin;
	char *name;
	json_t *properties;
	struct lm_deletion undo;
};

static void clear_member(void *element)
{
	struct member *member = element;

	lm_volume_clear(&member->origin);
	g_free(member->name);
	json_decref(member->properties);
}

static int plan_member(struct lm_call *call, const json_t *pair, GArray *group, GError **error)
{
	const char *origin = lm_json_text(pair, "origin"), *name = lm_json_text(pair, "name");
	if (!origin || !name)
		return lm_fail(error, EINVAL, "each snapshot needs an \"origin\" and a \"name\"");

	g_array_set_size(group, group->len + 1);
	struct member *first = (void *)group->data, *member = first + group->len - 1;
	g_autofree char *same_pool = NULL;

	int r = lm_volume_first_properties(json_object_get(pair, "labels"), &member->properties,
					   error);
	if (r == 0)
		r = lm_volume_lock(call, origin, &member->origin, error);
	if (r == 0 && lm_volume_sibling(&first->origin, origin, &same_pool, NULL) < 0)
		r = lm_fail(error, EXDEV,
			    "a group of snapshots must be in one pool: take one for each");
	if (r == 0)
		r = lm_volume_sibling(&member->origin, name, &member->name, error);
	for (const struct member *other = first; r == 0 && other < member; other++)
		if (strcmp(other->name, member->name) == 0)
			r = lm_fail(error, EEXIST, "'%s' is given twice: choose another name",
				    member->name);
	if (r == 0)
		r = lm_call_lock(call, member->name, error);
	return r < 0 ? r : lm_record_check_absent(call->catalogue, member->name, error);
}

static int plan_group(struct lm_call *call, const json_t *pairs, GArray *group, GError **error)
{
	int r = json_array_size(pairs) > 0 ? 0 : lm_fail(error, EINVAL, "no snapshot is asked for");
	uint64_t bytes = 0;

	for (size_t i = 0; r == 0 && i < json_array_size(pairs); i++)
		r = plan_member(call, json_array_get(pairs, i), group, error);

	for (unsigned i = 0; r == 0 && i < group->len; i++) {
		struct member *member = &g_array_index(group, struct member, i);

		bytes = MIN(bytes + member->origin.record->size, INT64_MAX);
		member->undo.pool = member->origin.pool;
		r = lm_pool_check_overcommit(call, member->undo.pool, bytes, error);
		if (r == 0)
			r = lm_volume_new_id(call, member->undo.pool, &member->undo.id, error);
	}
	if (r < 0)
		return r;

	lm_catalogue_begin(call->catalogue);
	for (unsigned i = 0; r == 0 && i < group->len; i++)
		r = lm_volume_intend_deletion(call, &g_array_index(group, struct member, i).undo,
					      error);
	return lm_catalogue_end(call->catalogue, r, error);
}

static int snapshot_ids(struct lm_pool *pool, void *arg, GError **error)
{
	const GArray *group = arg;
	g_autofree struct lm_snapshot_pair *pairs = g_new(struct lm_snapshot_pair, group->len);

	for (unsigned i = 0; i < group->len; i++) {
		const struct member *member = &g_array_index(group, struct member, i);

		pairs[i] = (struct lm_snapshot_pair){ member->origin.id, member->undo.id };
	}
	return lm_pool_snapshot(pool, pairs, group->len, error);
}

static int enter_group(struct lm_call *call, const GArray *group, bool read_only, GError **error)
{
	json_t *entered = json_array();
	int r = 0;

	lm_call_return(call, json_pack("{so}", "snapshots", entered));
	lm_catalogue_begin(call->catalogue);
	for (unsigned i = 0; r == 0 && i < group->len; i++) {
		const struct member *member = &g_array_index(group, struct member, i);
		const struct lm_named_volume *origin = &member->origin;
		g_autofree char *table = lm_volume_table(origin->pool, member->undo.id,
							 origin->record->size, origin->origin);
		const struct lm_device_spec spec = {
			.name = member->name,
			.kind = "volume",
			.table = table,
			.parent = origin->record->name,
			.properties = member->properties,
			.is_read_only = read_only,
			.intent = member->undo.intent,
		};

		r = lm_device_enter(call, &spec, error);
		json_array_append_new(
			entered, json_pack("{ss ss}", "name", spec.name, "origin", spec.parent));
	}
	return lm_catalogue_end(call->catalogue, r, error);
}

int lm_volume_snapshot_method(struct lm_call *call, GError **error)
{
	const json_t *pairs = lm_param_array(call, "snapshots");
	bool read_only = lm_param_flag(call, "read_only");
	g_autoptr(GArray) group = g_array_new(false, true, sizeof(struct member));

	g_array_set_clear_func(group, clear_member);
	int r = lm_params_finish(call, error);
	if (r == 0)
		r = plan_group(call, pairs, group, error);
	if (r < 0)
		return r;

	r = lm_with_pool(call, g_array_index(group, struct member, 0).origin.pool, snapshot_ids,
			 group, error);
	if (r == 0)
		r = enter_group(call, group, read_only, error);
	for (unsigned i = 0; r < 0 && i < group->len; i++)
		lm_volume_undo_creation(call, &g_array_index(group, struct member, i).undo, r);
	return r;
}
