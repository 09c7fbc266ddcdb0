/*
 * `lunmap volume`: making, renaming and deleting.
 *
 * A name exists only while its thin device does. Between the two steps there is always an intent
 * to delete that thin device, so recovery never has more to do than that.
 */
#include "control/volume.h"

#include <inttypes.h>
#include <string.h>

#include "control/active.h"
#include "control/backing.h"
#include "control/device.h"
#include "control/names.h"

#define DELETE_INTENT "volume.delete"

enum table_word {
	WORD_TARGET = 2,
	WORD_POOL,
	WORD_ID,
	WORD_ORIGIN,
};

static int split_name(const char *name, char **pool, GError **error)
{
	const char *slash = strchr(name, '/');

	if (!slash)
		return lm_fail(error, EINVAL,
			       "'%.140s' names no pool: write POOL/NAME, such as tank/vm1", name);
	*pool = g_strndup(name, slash - name);
	return lm_device_name_check(name, error);
}

int lm_volume_find(struct lm_call *call, const char *name, struct lm_named_volume *volume,
		   GError **error)
{
	g_autoptr(lm_record_t) base = NULL;
	int r = split_name(name, &volume->pool, error);

	if (r == 0)
		r = lm_record_find(call->catalogue, name, "volume", &volume->record, error);
	if (r == 0)
		r = lm_layer_base(call, name, &base, error);
	if (r < 0)
		return r;

	g_autofree char *line = g_strndup(base->table, strcspn(base->table, "\n"));
	g_auto(GStrv) words = lm_table_split(line);
	if (!lm_table_is(base->table, "thin") || strcmp(words[WORD_POOL] + 1, volume->pool) != 0)
		return lm_fail(
			error, EMEDIUMTYPE,
			"the table of '%s' is no longer a volume's: see 'lunmap dm table %s'", name,
			base->name);
	volume->id = g_ascii_strtoull(words[WORD_ID], NULL, 10);
	volume->origin = g_strdup(words[WORD_ORIGIN]);
	return 0;
}

int lm_volume_lock(struct lm_call *call, const char *name, struct lm_named_volume *volume,
		   GError **error)
{
	int r = lm_call_lock(call, name, error);

	return r < 0 ? r : lm_volume_find(call, name, volume, error);
}

void lm_volume_clear(struct lm_named_volume *volume)
{
	lm_record_free(volume->record);
	g_free(volume->pool);
	g_free(volume->origin);
}

int lm_volume_sibling(const struct lm_named_volume *volume, const char *given, char **name,
		      GError **error)
{
	g_autofree char *pool = NULL;

	given += given[0] == '@';
	*name = strchr(given, '/') ? g_strdup(given) : g_strconcat(volume->pool, "/", given, NULL);

	int r = split_name(*name, &pool, error);
	if (r == 0 && strcmp(pool, volume->pool) != 0)
		return lm_fail(
			error, EXDEV,
			"'%s' is not in the pool '%s': between pools, use 'lunmap copy' or a clone",
			*name, volume->pool);
	return r;
}

int lm_volume_find_id(struct lm_call *call, const char *pool, uint32_t id, const char *except,
		      char **name, GError **error)
{
	g_autoptr(json_t) row = NULL;

	/* Stored tables are in one form, so the line can be told by its text. */
	int r = lm_sql_row(call->catalogue, &row, error,
			   "SELECT name FROM uses JOIN devices ON id = device "
			   "WHERE identity = '@' || ?1 AND target = 'thin' "
			   "AND name IS NOT ?3 AND name NOT GLOB coalesce(?3, '') || ':*' "
			   "AND live_table || coalesce(inactive_table, '') "
			   "GLOB '* thin @' || ?1 || ' ' || ?2 || '[^0-9]*'",
			   "sis", pool, id, except);

	*name = row ? lm_name_of_whole(lm_json_text(row, "name")) : NULL;
	return r;
}

char *lm_volume_name_of_id(struct lm_call *call, const char *pool, uint32_t id, const char *except)
{
	char *name;

	return lm_volume_find_id(call, pool, id, except, &name, NULL) < 0 ? NULL : name;
}

static int look_up_id(struct lm_pool *pool, void *id, G_GNUC_UNUSED GError **error)
{
	struct lm_volume_info info;
	int r = lm_pool_get_volume(pool, *(uint32_t *)id, &info);

	return r == -ENODATA ? 0 : r < 0 ? r : -EEXIST;
}

int lm_volume_new_id(struct lm_call *call, const char *pool, uint32_t *id, GError **error)
{
	for (uint32_t tries = 0; tries < LM_THIN_MAX_ID; tries++) {
		g_autoptr(GError) failure = NULL;
		g_autoptr(json_t) row = NULL;
		int r = lm_sql_row(
			call->catalogue, &row, error,
			"UPDATE devices SET properties = json_set(properties, '$.last_id', "
			"iif(json_extract(properties, '$.ids_descend'), "
			"coalesce(json_extract(properties, '$.last_id'), 1) + ?1 - 2, "
			"coalesce(json_extract(properties, '$.last_id'), 0)) % ?1 + 1) "
			"WHERE name = ?2 RETURNING json_extract(properties, '$.last_id') AS id",
			"is", LM_THIN_MAX_ID, pool);
		if (r < 0)
			return r;

		*id = lm_json_number(row, "id");
		r = lm_with_pool(call, pool, look_up_id, id, &failure);
		if (r != -EEXIST)
			return r < 0 ? lm_fail(error, -r, "%s", failure->message) : 0;
	}
	return lm_fail(error, ENOSPC, "the pool '%s' has no thin id left: delete a volume", pool);
}

int lm_volume_intend_deletion(struct lm_call *call, void *arg, GError **error)
{
	struct lm_deletion *deletion = arg;
	g_autoptr(lm_record_t) pool = NULL;
	int r = lm_record_find(call->catalogue, deletion->pool, "pool", &pool, error);
	if (r < 0)
		return r;

	return lm_intent_begin(call->catalogue, DELETE_INTENT, pool->id,
			       json_pack("{si}", "thin_id", deletion->id), &deletion->intent,
			       error);
}

static int delete_id(struct lm_pool *pool, void *arg, GError **error)
{
	const struct lm_deletion *deletion = arg;
	int r = lm_pool_delete_volume(pool, deletion->id, error);

	if (r < 0 && r != -ENODATA)
		return r;
	g_clear_error(error);
	return deletion->must_finish ? lm_pool_finish_deletes(pool, error) : 0;
}

int lm_volume_finish_deletion(struct lm_call *call, struct lm_deletion *deletion, GError **error)
{
	deletion->must_finish |= !lm_call_has_lasting_owner(call);

	int r = lm_with_pool(call, deletion->pool, delete_id, deletion, error);
	return r < 0 ? r : lm_intent_end(call->catalogue, deletion->intent, error);
}

static int recover_deletion(struct lm_call *call, const struct lm_record *pool,
			    const json_t *details, GError **error)
{
	struct lm_deletion deletion = { .pool = pool->name,
					.id = lm_json_number(details, "thin_id") };
	g_autofree char *user = NULL;
	int r = lm_volume_find_id(call, pool->name, deletion.id, NULL, &user, error);

	return r < 0 || user ? r : lm_volume_finish_deletion(call, &deletion, error);
}

/* After -EEXIST the id is somebody else's, who got in between with a message. */
void lm_volume_undo_creation(struct lm_call *call, struct lm_deletion *deletion, int r)
{
	g_autoptr(GError) error = NULL;

	if ((r == -EEXIST ? lm_intent_end(call->catalogue, deletion->intent, &error)
			  : lm_volume_finish_deletion(call, deletion, &error)) < 0)
		lm_log_failure(deletion->pool, &error);
}

char *lm_volume_table(const char *pool, uint32_t id, uint64_t size, const char *origin)
{
	g_autofree char *quoted = origin ? lm_table_quote(origin) : g_strdup("");

	return g_strdup_printf("0 %" PRIu64 " thin @%s %" PRIu32 " %s", size / LM_SECTOR, pool, id,
			       quoted);
}

int lm_volume_check_size(uint64_t size, GError **error)
{
	if (size > 0 && size % LM_SECTOR == 0)
		return 0;
	return lm_fail(error, EINVAL,
		       "a volume cannot have %" PRIu64 " bytes: use a multiple of 512, such as 10G",
		       size);
}

/* An origin that changed would change every volume that shows it. */
static int vet_origin(struct lm_call *call, const char *origin, GError **error)
{
	g_autoptr(GError) failure = NULL;
	struct lm_dev *dev;
	int r = lm_backing_open(call, origin, &dev, error);
	if (r < 0)
		return r;

	r = lm_guard_write(call, origin, &failure);
	if (r == -EBUSY)
		return lm_fail(
			error, EBUSY,
			"another device writes to the origin: use a snapshot of that instead");
	if (r < 0 && r != -EROFS)
		return lm_fail(error, -r, "%s", failure->message);
	return lm_guard_no_writer(call, origin, error);
}

/* Where there is a limit, the pool stays locked until the volume counts against it. */
static int admit(struct lm_call *call, const char *name, const char *pool_name, uint64_t size,
		 GError **error)
{
	g_autoptr(lm_record_t) pool = NULL;
	int r = lm_call_lock(call, name, error);

	if (r == 0)
		r = lm_record_find(call->catalogue, pool_name, "pool", &pool, error);
	if (r == 0)
		r = lm_record_check_absent(call->catalogue, name, error);
	if (r == 0 && lm_json_number(pool->properties, "overcommit") > 0)
		r = lm_call_lock(call, pool_name, error);
	return r < 0 ? r : lm_pool_check_overcommit(call, pool_name, size, error);
}

static int create_id(struct lm_pool *pool, void *id, GError **error)
{
	return lm_pool_create_volume(pool, *(uint32_t *)id, error);
}

static int create(struct lm_call *call, const char *name, uint64_t size, GError **error)
{
	const char *origin = lm_param_text_or(call, "origin", NULL);
	json_t *labels = lm_param_labels(call);
	struct lm_device_spec spec = { .name = name, .kind = "volume" };
	g_autoptr(json_t) properties = NULL;
	g_autofree char *pool = NULL;

	spec.is_read_only = lm_param_flag(call, "read_only");
	int r = lm_params_finish(call, error);
	if (r == 0)
		r = split_name(name, &pool, error);
	if (r == 0)
		r = lm_volume_check_size(size, error);
	if (r == 0)
		r = lm_volume_first_properties(labels, &properties, error);
	if (r == 0)
		r = admit(call, name, pool, size, error);

	struct lm_deletion undo = { .pool = pool };
	if (r == 0)
		r = lm_volume_new_id(call, pool, &undo.id, error);
	if (r == 0 && origin)
		r = vet_origin(call, origin, error);
	if (r == 0)
		r = lm_volume_intend_deletion(call, &undo, error);
	if (r < 0)
		return r;

	g_autofree char *table = lm_volume_table(pool, undo.id, size, origin);
	spec.table = table;
	spec.properties = properties;
	spec.intent = undo.intent;
	r = lm_with_pool(call, pool, create_id, &undo.id, error);
	if (r == 0)
		r = lm_device_add(call, &spec, error);
	if (r < 0)
		lm_volume_undo_creation(call, &undo, r);
	return r;
}

static int volume_create(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	uint64_t size = lm_param_size(call, "size");
	int r = create(call, name, size, error);

	return r < 0 ? r
		     : lm_call_return(call,
				      json_pack("{ss sI}", "name", name, "size", (json_int_t)size));
}

static int refuse_exported(struct lm_call *call, const struct lm_record *volume, GError **error)
{
	g_autoptr(json_t) handles = lm_handles_of(call->control, volume->id);
	/* First, because --force is no help there. */
	int r = lm_features_check_name_unneeded(call, volume, error);

	for (size_t i = 0; r == 0 && i < json_array_size(handles); i++)
		if (lm_json_text(json_array_get(handles, i), "cfgstring"))
			return lm_fail(
				error, EBUSY,
				"'%s' is a LUN, which would not come back after a restart: delete "
				"the backstore first, or use --force",
				volume->name);
	return r;
}

static int volume_rename(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	const char *given = lm_param_text(call, "new_name");
	bool is_forced = lm_param_flag(call, "force");
	g_auto(lm_named_volume_t) volume = { 0 };
	g_autofree char *new_name = NULL;

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_volume_lock(call, name, &volume, error);
	if (r == 0)
		r = lm_volume_sibling(&volume, given, &new_name, error);
	if (r == 0 && !is_forced)
		r = refuse_exported(call, volume.record, error);
	if (r == 0)
		r = lm_device_rename(call, name, new_name, error);
	return r < 0 ? r : lm_call_return(call, json_pack("{ss}", "name", new_name));
}

static int refuse_named_id(struct lm_call *call, const char *pool, uint32_t id, const char *except,
			   GError **error)
{
	g_autofree char *user = NULL;
	int r = lm_volume_find_id(call, pool, id, except, &user, error);

	if (r < 0 || !user)
		return r;
	return lm_fail(error, EBUSY, "thin device %" PRIu32 " is in use by '%s': remove that first",
		       id, user);
}

static int volume_delete(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	struct lm_deletion deletion = { .must_finish = lm_param_flag(call, "wait") };
	g_auto(lm_named_volume_t) volume = { 0 };
	struct lm_pool_info info;

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_volume_lock(call, name, &volume, error);
	if (r == 0)
		r = refuse_named_id(call, volume.pool, volume.id, name, error);
	if (r == 0)
		r = lm_pool_read_info(call, volume.pool, &info, error);
	if (r == 0 && (info.mode == LM_POOL_READ_ONLY || info.mode == LM_POOL_FAILED))
		r = lm_fail(error, EROFS,
			    "the pool '%s' cannot be changed: see 'lunmap pool check %s'",
			    volume.pool, volume.pool);
	if (r < 0)
		return r;

	deletion.pool = volume.pool;
	deletion.id = volume.id;
	r = lm_device_remove(call, name, lm_volume_intend_deletion, &deletion, error);
	lm_call_unlock_all(call);
	return r < 0 ? r : lm_volume_finish_deletion(call, &deletion, error);
}

static int before_change(struct lm_call *call, const struct lm_change *change, GError **error)
{
	const struct lm_record *device = change->device;
	g_autofree char *pool = NULL;

	if (change->kind != LM_CHANGE_RESIZE || strcmp(device->kind, "volume") != 0 ||
	    change->size <= device->size)
		return 0;

	int r = split_name(device->name, &pool, error);
	return r < 0 ? r : lm_pool_check_overcommit(call, pool, change->size - device->size, error);
}

/* The pool itself knows only the tables that happen to be active. */
static int before_message(struct lm_call *call, const struct lm_record *device, const char *text,
			  GError **error)
{
	g_auto(GStrv) words = lm_table_split(text);
	guint64 id;

	if (!lm_table_is(device->table, "thin-pool") || g_strv_length(words) != 2 ||
	    g_ascii_strcasecmp(words[0], "delete") != 0 ||
	    !g_ascii_string_to_unsigned(words[1], 10, 0, LM_THIN_MAX_ID, &id, NULL))
		return 0;
	return refuse_named_id(call, device->name, id, NULL, error);
}

static int check_cfgstring(const char *name, G_GNUC_UNUSED const json_t *options, GError **error)
{
	g_autofree char *pool = NULL;

	return split_name(name, &pool, error);
}

/* Where names were lost, a saved configuration may mean a volume that now has another. */
static int create_for_cfgstring(struct lm_call *call, const char *name, uint64_t size,
				GError **error)
{
	g_autoptr(lm_record_t) pool = NULL;
	g_autofree char *pool_name = NULL;
	int r = split_name(name, &pool_name, error);

	if (r == 0)
		r = lm_record_find(call->catalogue, pool_name, "pool", &pool, error);
	if (r == 0 && !lm_pool_auto_creates(pool->properties))
		r = lm_fail(
			error, ENOENT,
			"there is no '%s', and cfgstrings create nothing in this pool: rename or "
			"create the volume with lunmap, or run 'lunmap pool set %s --auto-create "
			"on'",
			name, pool_name);
	return r < 0 ? r : create(call, name, size, error);
}

static const struct lm_method methods[] = {
	{ "volume.create", volume_create, 0 },
	{ "volume.snapshot", lm_volume_snapshot_method, 0 },
	{ "volume.rollback", lm_volume_rollback_method, 0 },
	{ "volume.diff", lm_volume_diff_method, LM_METHOD_LOOKS },
	{ "volume.map", lm_volume_map_method, LM_METHOD_LOOKS },
	{ "volume.label", lm_volume_label_method, 0 },
	{ "volume.find", lm_volume_find_method, LM_METHOD_LOOKS },
	{ "volume.list", lm_volume_list_method, LM_METHOD_LOOKS },
	{ "volume.show", lm_volume_show_method, LM_METHOD_LOOKS },
	{ "volume.resize", lm_volume_resize_method, 0 },
	{ "volume.rename", volume_rename, 0 },
	{ "volume.delete", volume_delete, 0 },
	{ 0 },
};

static const char *const cfgstring_options[] = { "origin", NULL };

static const struct lm_subtype subtypes[] = {
	{ "thin", cfgstring_options, check_cfgstring, create_for_cfgstring },
	{ 0 },
};

static const struct lm_intent_type intents[] = {
	{ DELETE_INTENT, recover_deletion },
	{ LM_TRUNCATE_INTENT, lm_volume_finish_truncation },
	{ 0 },
};

const struct lm_feature lm_volume_feature = {
	.name = "volume",
	.methods = methods,
	.subtypes = subtypes,
	.intents = intents,
	.before_change = before_change,
	.before_message = before_message,
};
