/*
 * `pool check`, `era check`, `clone check` and `snapshot check`. Each asks the running target, or
 * reads the device itself where there is none: metadata too damaged to load most needs a check.
 */
#include "control/check.h"

#include "control/overlay.h"
#include "control/snapshot.h"
#include "control/volume.h"
#include "engine/clone/clone.h"
#include "engine/era/era.h"
#include "engine/snapshot/check.h"

#define METADATA_POSITION 0

typedef struct check {
	struct lm_findings findings;
	GArray *damage; /* of struct lm_thin_damage */
	const struct format *format;
	struct lm_dev *metadata;
} lm_device_check_t;

struct format {
	const struct lm_target_type *type;
	int (*online)(struct lm_target *target, void *check, GError **error);
	int (*offline)(struct check *check, GError **error);
};

static void clear_check(struct check *check)
{
	lm_findings_clear(&check->findings);
	if (check->damage)
		g_array_unref(check->damage);
}

G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(lm_device_check_t, clear_check)

static int pool_online(struct lm_target *target, void *arg, GError **error)
{
	struct check *check = arg;
	struct lm_pool_info info;

	lm_pool_get_info(lm_pool_of(target), &info);
	if (info.needs_check)
		lm_findings_add(&check->findings, LM_FOUND_WARNING,
				"the pool is marked needs_check, and so is read-only");
	return lm_pool_check(lm_pool_of(target), &check->findings, check->damage, error);
}

static int pool_offline(struct check *check, GError **error)
{
	return lm_thin_check(check->metadata, &check->findings, check->damage, error);
}

static int era_online(struct lm_target *target, void *check, GError **error)
{
	return lm_era_check_running(lm_era_of(target), &((struct check *)check)->findings, error);
}

static int era_offline(struct check *check, GError **error)
{
	return lm_era_check(check->metadata, &check->findings, error);
}

static int clone_online(struct lm_target *target, void *check, GError **error)
{
	return lm_clone_check_running(lm_clone_of(target), &((struct check *)check)->findings,
				      error);
}

static int clone_offline(struct check *check, GError **error)
{
	return lm_clone_check(check->metadata, &check->findings, error);
}

static const struct format pool_format = { &lm_thin_pool_type, pool_online, pool_offline };
static const struct format era_format = { &lm_era_type, era_online, era_offline };
static const struct format clone_format = { &lm_clone_type, clone_online, clone_offline };

int lm_check_running_pool(struct lm_call *call, const char *name, struct lm_findings *findings,
			  GArray *damage, GError **error)
{
	struct check check = { .findings = *findings, .damage = damage };
	int r = lm_device_run(call, name, &lm_thin_pool_type, pool_online, &check, error);

	*findings = check.findings;
	return r;
}

/* A superblock that cannot be used is a finding, and not a failure to check. */
static int note_lost_super(struct check *check, int r, GError *failure, GError **error)
{
	if (r != -EBADMSG && r != -ENODATA) {
		if (failure)
			g_propagate_error(error, failure);
		return r;
	}
	lm_findings_add(&check->findings, LM_FOUND_ERROR, "%s", failure->message);
	g_error_free(failure);
	return 0;
}

static int run_offline(void *arg)
{
	struct check *check = arg;
	g_autoptr(GError) failure = NULL;

	if (check->format->offline(check, &failure) < 0)
		lm_findings_add(&check->findings, LM_FOUND_ERROR, "%s", failure->message);
	return 0;
}

/* The holder's name is locked, so that nobody starts to change what is read offline. */
static int check_metadata(struct lm_call *call, const struct lm_record *holder, struct check *check,
			  GError **error)
{
	const struct format *format = check->format;
	g_autofree char *word = lm_table_word(holder->table, METADATA_POSITION);
	g_autoptr(GError) unavailable = NULL;
	struct lm_mapped *mapped;

	if (lm_device_activate(call, holder->name, &mapped, &unavailable) == 0) {
		GError *failure = NULL;

		/* A pool's check may be long, and must not keep the pool from growing. */
		if (format == &pool_format)
			lm_call_unlock_all(call);
		int r = lm_device_run(call, holder->name, format->type, format->online, check,
				      &failure);
		return note_lost_super(check, r, failure, error);
	}

	int r = lm_backing_open(call, word, &check->metadata, error);
	if (r == 0)
		r = lm_loop_call(check->metadata->loop, run_offline, check);
	if (r == 0 && check->findings.errors == 0)
		return lm_fail(error, unavailable->code, "%s", unavailable->message);
	return r;
}

json_t *lm_findings_describe(const struct lm_findings *findings)
{
	json_t *lines = json_array();

	for (unsigned i = 0; findings->lines && i < findings->lines->len; i++)
		json_array_append_new(lines, json_string(findings->lines->pdata[i]));
	return json_pack("{sI sI sI so}", "errors", (json_int_t)findings->errors, "leaks",
			 (json_int_t)findings->leaks, "warnings", (json_int_t)findings->warnings,
			 "findings", lines);
}

static json_t *describe_damage(struct lm_call *call, const char *pool,
			       const struct lm_thin_damage *damage)
{
	g_autofree char *name = lm_volume_name_of_id(call, pool, damage->id, NULL);

	return json_pack("{ss? si sI so}", "volume", name, "thin_id", damage->id, "offset",
			 (json_int_t)MIN(damage->offset, INT64_MAX), "length",
			 damage->length > INT64_MAX ? json_null()
						    : json_integer((json_int_t)damage->length));
}

static int report(struct lm_call *call, const char *name, const struct check *check)
{
	json_t *result = json_pack("{ss}", "name", name), *ranges = json_array();

	for (unsigned i = 0; check->damage && i < check->damage->len; i++)
		json_array_append_new(
			ranges,
			describe_damage(call, name,
					&g_array_index(check->damage, struct lm_thin_damage, i)));
	json_object_update_new(result, lm_findings_describe(&check->findings));
	json_object_set_new(result, "damage", ranges);
	return lm_call_return(call, result);
}

static int pool_check(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	g_auto(lm_device_check_t) check = {
		.format = &pool_format,
		.damage = g_array_new(false, false, sizeof(struct lm_thin_damage)),
	};
	g_auto(lm_pool_table_t) table = { 0 };
	g_autoptr(lm_record_t) pool = NULL;
	int r = lm_params_finish(call, error);

	if (r == 0)
		r = lm_device_lock(call, name, "pool", &pool, error);
	if (r == 0)
		r = lm_pool_table_read(pool, &table, error);
	if (r == 0)
		r = check_metadata(call, pool, &check, error);
	return r < 0 ? r : report(call, name, &check);
}

/* Locks a device and its layers, down to the first whose table is of this type. */
static int lock_holder(struct lm_call *call, const char *name, const struct lm_target_type *type,
		       struct lm_record **holder, GError **error)
{
	g_autofree char *next = g_strdup(name);

	while (next) {
		g_autoptr(lm_record_t) record = NULL;
		int r = lm_device_lock(call, next, NULL, &record, error);
		if (r < 0)
			return r;
		if (lm_table_is(record->table, type->name)) {
			*holder = g_steal_pointer(&record);
			return 0;
		}
		g_free(next);
		next = lm_layer_lower_name(record);
	}
	return lm_fail(error, EMEDIUMTYPE,
		       "'%s' has no %s metadata to check: see 'lunmap dm table %s'", name,
		       type->name, name);
}

static int check_overlay(struct lm_call *call, const char *name, const struct format *format,
			 GError **error)
{
	g_auto(lm_device_check_t) check = { .format = format };
	g_autoptr(lm_record_t) holder = NULL;
	int r = lm_params_finish(call, error);

	if (r == 0)
		r = lock_holder(call, name, format->type, &holder, error);
	if (r == 0)
		r = check_metadata(call, holder, &check, error);
	return r < 0 ? r : report(call, name, &check);
}

static int era_check(struct lm_call *call, GError **error)
{
	return check_overlay(call, lm_param_text(call, "device"), &era_format, error);
}

static int clone_check(struct lm_call *call, GError **error)
{
	return check_overlay(call, lm_param_text(call, "name"), &clone_format, error);
}

struct store_check {
	struct lm_table_dev store;
	uint64_t origin_bytes, least_exceptions;
	struct lm_findings *findings;
};

static int check_store(void *arg)
{
	const struct store_check *check = arg;
	g_autofree char *damage =
		lm_store_check(&check->store, check->origin_bytes, check->least_exceptions);

	if (damage)
		lm_findings_add(check->findings, LM_FOUND_ERROR, "%s", damage);
	return 0;
}

static int check_snapshot(struct lm_call *call, const struct lm_snapshot_entry *entry,
			  struct lm_findings *findings, GError **error)
{
	g_autofree char *shown = lm_word_public(entry->store);
	struct store_check check = { { .word = shown }, entry->origin->size, 0, findings };
	g_autoptr(GError) unavailable = NULL;
	struct lm_snapshot_info info = { 0 };

	if (lm_snapshot_entry_info(call, entry, &info, &unavailable) == 0 && !entry->is_merging)
		check.least_exceptions = info.exceptions;

	int r = lm_backing_open(call, entry->store, &check.store.dev, error);
	if (r == 0)
		r = lm_loop_call(check.store.dev->loop, check_store, &check);
	if (r < 0 || findings->errors > 0)
		return r;
	if (unavailable)
		return lm_fail(error, unavailable->code, "%s", unavailable->message);

	if (info.state == LM_SNAPSHOT_INVALID)
		lm_findings_add(findings, LM_FOUND_ERROR, "the snapshot is invalid");
	if (info.state == LM_SNAPSHOT_OVERFLOWED)
		lm_findings_add(findings, LM_FOUND_WARNING,
				"the store is full, and takes no writes");
	return 0;
}

static int snapshot_check(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	g_auto(lm_snapshot_entry_t) entry = { 0 };
	g_auto(lm_device_check_t) check = { 0 };
	int r = lm_params_finish(call, error);

	if (r == 0)
		r = lm_snapshot_entry_lock(call, name, &entry, error);
	if (r == 0)
		r = check_snapshot(call, &entry, &check.findings, error);
	return r < 0 ? r : report(call, name, &check);
}

const struct lm_feature lm_check_feature = {
	.name = "check",
	.methods =
		(const struct lm_method[]){
			{ "pool.check", pool_check, LM_METHOD_LOOKS },
			{ "era.check", era_check, LM_METHOD_LOOKS },
			{ "clone.check", clone_check, LM_METHOD_LOOKS },
			{ "snapshot.check", snapshot_check, LM_METHOD_LOOKS },
			{ 0 },
		},
};
