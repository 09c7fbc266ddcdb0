/* `lunmap volume rollback`. */
#include <string.h>

#include "control/active.h"
#include "control/device.h"
#include "control/initiators.h"
#include "control/names.h"
#include "control/volume.h"

struct pair {
	const struct lm_named_volume *a, *b;
	GArray *ranges; /* of struct lm_range */
	uint32_t spare_id;
};

static int refuse_open(struct lm_call *call, const char *name, GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	int r = lm_record_find(call->catalogue, name, NULL, &record, error);
	if (r < 0)
		return r;

	g_autoptr(json_t) handles = lm_handles_of(call->control, record->id);
	for (size_t i = 0; i < json_array_size(handles); i++) {
		const char *cfgstring = lm_json_text(json_array_get(handles, i), "cfgstring");

		if (!cfgstring || lm_lun_has_initiator(LM_LIO, cfgstring))
			return lm_fail(
				error, EBUSY,
				"'%s' is in use by %s, whose cache would be wrong afterwards: "
				"disconnect it, or use --force",
				name,
				cfgstring ? "an initiator"
					  : lm_json_text(json_array_get(handles, i), "user"));
	}
	return 0;
}

/* An era can be told of the change, and a plain map does not care. Anything else would break. */
static bool survives_rollback(const json_t *user)
{
	const char *target = lm_json_text(user, "target");

	if (strcmp(target, "era") == 0)
		return !(lm_json_number(user, "roles") & LM_ROLE_METADATA);
	return strcmp(target, "linear") == 0 || strcmp(target, "striped") == 0;
}

static int check_above(struct lm_call *call, const char *name, bool is_forced, GHashTable *seen,
		       GError **error)
{
	g_autofree char *word = g_strconcat("@", name, NULL);
	g_autoptr(json_t) users = NULL;

	if (!g_hash_table_add(seen, g_strdup(name)))
		return 0;

	int r = lm_record_users(call->catalogue, word, &users, error);
	for (size_t i = 0; r == 0 && i < json_array_size(users); i++) {
		const json_t *user = json_array_get(users, i);
		g_autofree char *whole = lm_name_of_whole(lm_json_text(user, "name"));

		if (!survives_rollback(user))
			return lm_fail(
				error, EBUSY,
				"a rollback would change the data beneath the %s of '%s': remove "
				"that first",
				lm_json_text(user, "target"), whole);
		r = check_above(call, lm_json_text(user, "name"), is_forced, seen, error);
	}
	return r < 0 || is_forced ? r : refuse_open(call, name, error);
}

static int check_rollback(struct lm_call *call, const struct pair *pair, bool is_forced,
			  GError **error)
{
	g_autoptr(GHashTable) seen = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
	const struct lm_record *volume = pair->a->record;
	g_autoptr(lm_record_t) base = NULL;

	if (pair->a->id == pair->b->id)
		return lm_fail(error, EINVAL,
			       "'%s' cannot be rolled back to itself: name a snapshot",
			       volume->name);
	if (volume->is_read_only)
		return lm_fail(error, EROFS, "'%s' is read-only: see 'lunmap volume set --help'",
			       volume->name);

	int r = lm_volume_check_comparable(pair->a, pair->b, error);
	if (r == 0 && pair->b->record->size < volume->size)
		r = lm_volume_check_nothing_above(call, volume, error);
	if (r == 0)
		r = lm_layer_base(call, volume->name, &base, error);
	return r < 0 ? r : check_above(call, base->name, is_forced, seen, error);
}

static int roll_back_ids(struct lm_pool *pool, void *arg, GError **error)
{
	const struct pair *pair = arg;

	return lm_pool_rollback(pool, pair->a->id, pair->b->id, pair->spare_id, error);
}

static int finish_deletes(struct lm_pool *pool, G_GNUC_UNUSED void *arg, GError **error)
{
	return lm_pool_finish_deletes(pool, error);
}

/* A write to the snapshot between the diff and the rollback would be a change that nobody marked.
 */
static int roll_back(struct lm_call *call, struct pair *pair, GError **error)
{
	const char *pool = pair->a->pool;
	g_autoptr(lm_record_t) volume = NULL;
	struct lm_mapped *snapshot;

	int r = lm_volume_new_id(call, pool, &pair->spare_id, error);
	if (r == 0)
		r = lm_record_find_id(call->catalogue, pair->a->record->id, &volume, error);
	if (r == 0)
		r = lm_device_activate(call, pair->b->record->name, &snapshot, error);
	if (r < 0)
		return r;

	const struct lm_change change = {
		.kind = LM_CHANGE_ROLLBACK,
		.device = volume,
		.ranges = pair->ranges,
	};
	lm_mapped_hold(snapshot);
	r = lm_volume_diff(call, pair->a, pair->b, pair->ranges, error);
	if (r == 0)
		r = lm_features_before_change(call, &change, error);
	if (r == 0)
		r = lm_with_pool(call, pool, roll_back_ids, pair, error);
	lm_mapped_release(snapshot);
	return r;
}

/* The volume takes the snapshot's size too, and is never shorter than the content it has. */
static int restore(struct lm_call *call, struct pair *pair, GError **error)
{
	uint64_t size = pair->b->record->size;
	int r = size > pair->a->record->size ? lm_volume_resize(call, pair->a, size, error) : 0;

	if (r == 0)
		r = roll_back(call, pair, error);
	if (r == 0 && size < pair->a->record->size)
		r = lm_volume_resize(call, pair->a, size, error);
	if (r == 0 && !lm_call_has_lasting_owner(call))
		r = lm_with_pool(call, pair->a->pool, finish_deletes, NULL, error);
	return r;
}

int lm_volume_rollback_method(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name"), *given = lm_param_text(call, "snapshot");
	bool is_forced = lm_param_flag(call, "force");
	g_autoptr(GArray) ranges = g_array_new(false, false, sizeof(struct lm_range));
	g_auto(lm_named_volume_t) volume = { 0 };
	g_auto(lm_named_volume_t) snapshot = { 0 };
	g_autofree char *snapshot_name = NULL;
	struct pair pair = { &volume, &snapshot, ranges, 0 };

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_volume_lock(call, name, &volume, error);
	if (r == 0)
		r = lm_volume_sibling(&volume, given, &snapshot_name, error);
	if (r == 0)
		r = lm_volume_lock(call, snapshot_name, &snapshot, error);
	if (r == 0)
		r = check_rollback(call, &pair, is_forced, error);
	return r < 0 ? r : restore(call, &pair, error);
}
