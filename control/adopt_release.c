/*
 * `lunmap pool release`: handing a pool back, with LVM's volumes made to match lunmap's.
 *
 * LVM gives a new volume the id after its highest, so it must never learn of lunmap's. It makes an
 * empty volume instead, into which lunmap moves the mappings. No data is copied. The pool stays in
 * the catalogue until the end, and every step can be repeated after a failure.
 */
#include <inttypes.h>
#include <string.h>

#include "control/adopt.h"
#include "control/device.h"
#include "control/owner.h"
#include "control/pool_repair.h"

/* Followed by a volume's serial, it marks the LV that is to take that volume's content. */
#define HEIR_TAG "lunmap-from-"

struct release {
	struct lm_call *call;
	struct lm_record *pool;
	struct lm_lvm_pool lvm;
	GPtrArray *volumes;  /* of struct lm_record */
	GArray *thin_ids;    /* of struct lm_volume_info */
	GPtrArray *commands; /* for lvm, each a GStrv */
};

static const char *short_name(const struct lm_record *volume)
{
	return strchr(volume->name, '/') + 1;
}

static const json_t *heir_of(const struct release *release, const struct lm_record *volume)
{
	g_autofree char *tag = g_strconcat(HEIR_TAG, volume->serial, NULL);

	return lm_lvm_find(&release->lvm, "lv_tags", tag);
}

/* NULL if LVM has no volume for it. */
static const json_t *lv_of(const struct release *release, const struct lm_record *volume)
{
	const char *uuid = lm_json_text(volume->properties, "lv");

	return uuid ? lm_lvm_find(&release->lvm, "lv_uuid", uuid) : heir_of(release, volume);
}

static bool has_lv(const struct release *release, uint32_t thin_id)
{
	g_autofree char *text = g_strdup_printf("%" PRIu32, thin_id);

	return lm_lvm_find(&release->lvm, "thin_id", text) != NULL;
}

static int read_volumes(struct release *release, GError **error)
{
	g_autofree char *prefix = g_strconcat(release->pool->name, "/", NULL);

	g_clear_pointer(&release->volumes, g_ptr_array_unref);
	return lm_record_list(release->call->catalogue, "volume", prefix, &release->volumes, error);
}

static bool is_removed_in_lvm(const struct release *release, const struct lm_record *volume)
{
	return lm_json_text(volume->properties, "lv") && !lv_of(release, volume);
}

/* lvremove takes a volume from LVM at once, but from the pool only when it next changes that. */
static int check_none_removed(const struct release *release, GError **error)
{
	for (unsigned i = 0; i < release->volumes->len; i++) {
		const struct lm_record *volume = release->volumes->pdata[i];

		if (is_removed_in_lvm(release, volume))
			return lm_fail(
				error, ESTALE,
				"LVM has removed its volume for '%s': use --force to give that up, "
				"or bring it back with vgcfgrestore",
				volume->name);
	}
	return 0;
}

static int accept_transaction(struct release *release, GError **error)
{
	uint64_t id = lm_lv_number(release->lvm.lv, "transaction_id");

	return lm_record_set(release->call->catalogue, release->pool->id,
			     json_pack("{s{sI}}", "lvm", "transaction_id", (json_int_t)id), error);
}

static int delete_volume(struct lm_call *call, const struct lm_named_volume *volume, GError **error)
{
	struct lm_deletion deletion = { .pool = volume->pool,
					.id = volume->id,
					.must_finish = true };
	int r = lm_device_remove(call, volume->record->name, lm_volume_intend_deletion, &deletion,
				 error);

	return r < 0 ? r : lm_volume_finish_deletion(call, &deletion, error);
}

/* Either forgets those whose ids LVM has used again, or deletes the others. */
static int drop_removed(struct release *release, bool deletes, GError **error)
{
	int r = 0;

	for (unsigned i = 0; r == 0 && i < release->volumes->len; i++) {
		const struct lm_record *record = release->volumes->pdata[i];
		g_auto(lm_named_volume_t) volume = { 0 };

		if (!is_removed_in_lvm(release, record))
			continue;

		r = lm_volume_lock(release->call, record->name, &volume, error);
		if (r == 0 && has_lv(release, volume.id))
			r = lm_device_remove(release->call, record->name, NULL, NULL, error);
		else if (r == 0 && deletes)
			r = delete_volume(release->call, &volume, error);
	}
	return r < 0 ? r : read_volumes(release, error);
}

/* The pool opens again only once no name, and no unfinished delete, leads to a new LV. */
static int catch_up(struct release *release, GError **error)
{
	int r = drop_removed(release, false, error);

	if (r == 0 && lm_adopt_has_lvm_moved_on(release->pool, &release->lvm))
		r = lm_sql(release->call->catalogue, NULL, error,
			   "DELETE FROM intents WHERE device = ?", "I", release->pool->id);
	if (r == 0)
		r = accept_transaction(release, error);
	return r < 0 ? r : drop_removed(release, true, error);
}

/* The kernel would take a volume that is half deleted for a whole one. */
static int settle_pool(struct lm_pool *pool, void *thin_ids, GError **error)
{
	struct lm_pool_info info;

	lm_pool_get_info(pool, &info);
	if (info.mode >= LM_POOL_READ_ONLY)
		return lm_fail(
			error, EROFS,
			"the pool cannot be changed: run 'lunmap pool repair' first, or hand "
			"it back as it is with 'lunmap pool remove --force'");

	int r = lm_pool_finish_deletes(pool, error);
	return r < 0 ? r : lm_pool_list_volumes(pool, false, thin_ids, error);
}

static bool is_gone(const struct release *release, const json_t *lv)
{
	return !lm_volume_info_find(release->thin_ids, lm_lv_number(lv, "thin_id"));
}

static bool is_claimed(const struct release *release, const json_t *lv)
{
	for (unsigned i = 0; i < release->volumes->len; i++)
		if (lv_of(release, release->volumes->pdata[i]) == lv)
			return true;
	return false;
}

static bool is_reserved_name(const char *name)
{
	return g_regex_match_simple("^(snapshot|pvmove)|_(c(data|meta|orig|pool|vol)|imeta|iorig|"
				    "mimage|mlog|pmspare|r(image|meta)|t(data|meta)|v(data|origin)|"
				    "wcorig)",
				    name, 0, 0);
}

static int check_volume(const struct release *release, const struct lm_record *record,
			GError **error)
{
	const json_t *namesake = json_object_get(release->lvm.all, short_name(record));
	g_auto(lm_named_volume_t) volume = { 0 };
	int r = lm_volume_find(release->call, record->name, &volume, error);
	if (r < 0)
		return r;

	if (volume.origin)
		return lm_fail(error, ENOTSUP,
			       "'%s' has an external origin, which LVM cannot be told of: copy it "
			       "to a plain volume, and delete it",
			       record->name);
	if (!lm_volume_info_find(release->thin_ids, volume.id))
		return lm_fail(error, ENODATA, "'%s' has been lost from the pool: delete it first",
			       record->name);
	if (namesake && namesake == lv_of(release, record))
		return 0;

	bool is_taken = namesake &&
			(namesake != lm_lvm_find(&release->lvm, "lv_name", short_name(record)) ||
			 !(is_gone(release, namesake) || is_claimed(release, namesake)));
	if (is_taken || is_reserved_name(short_name(record)))
		return lm_fail(error, EEXIST,
			       "LVM has another use for the name of '%s': change it with 'lunmap "
			       "volume rename'",
			       record->name);
	return 0;
}

/* LVM would take such a thin device for the empty one that it has just made. */
static int check_no_id_in_reach(const struct release *release, GError **error)
{
	uint64_t reach = 0;

	for (size_t i = 0; i < json_array_size(release->lvm.volumes); i++)
		reach = MAX(reach,
			    lm_lv_number(json_array_get(release->lvm.volumes, i), "thin_id"));
	reach += release->volumes->len;

	for (unsigned i = 0; i < release->thin_ids->len; i++) {
		uint32_t id = g_array_index(release->thin_ids, struct lm_volume_info, i).id;

		if (id <= reach && !has_lv(release, id))
			return lm_fail(error, EEXIST,
				       "LVM does not know thin device %" PRIu32
				       ", and could use its id: "
				       "take a snapshot of that volume, and delete the volume",
				       id);
	}
	return 0;
}

static void plan(struct release *release, const char *const *words)
{
	g_ptr_array_add(release->commands, g_strdupv((char **)words));
}

#define PLAN(release, ...) plan(release, (const char *const[]){ __VA_ARGS__, NULL })

static void plan_removals(struct release *release)
{
	for (size_t i = 0; i < json_array_size(release->lvm.volumes); i++) {
		const json_t *lv = json_array_get(release->lvm.volumes, i);
		g_autofree char *name = lm_lv_full_name(lv);

		if (is_gone(release, lv))
			PLAN(release, "lvremove", "--yes", name);
	}
}

/* Volumes may have swapped their names, so each steps aside before any takes its new one. */
static void plan_renamings(struct release *release, bool steps_aside)
{
	for (unsigned i = 0; i < release->volumes->len; i++) {
		const struct lm_record *volume = release->volumes->pdata[i];
		const char *name = lm_lv_text(lv_of(release, volume), "lv_name");
		g_autofree char *aside = g_strconcat("lunmap-", volume->serial, NULL);

		if (!*name || g_str_equal(name, short_name(volume)))
			continue;
		if (!steps_aside)
			PLAN(release, "lvrename", release->lvm.group, aside, short_name(volume));
		else if (!g_str_equal(name, aside))
			PLAN(release, "lvrename", release->lvm.group, name, aside);
	}
}

/* A snapshot goes on skipping activation, as LVM's own do. An LV never shrinks. */
static void plan_volume(struct release *release, const struct lm_record *volume)
{
	const json_t *lv = lv_of(release, volume);
	g_autofree char *pool = lm_lv_full_name(release->lvm.lv);
	g_autofree char *name = g_strconcat(release->lvm.group, "/", short_name(volume), NULL);
	g_autofree char *size = g_strdup_printf("%" PRIu64 "b", volume->size);
	g_autofree char *tag = g_strconcat(HEIR_TAG, volume->serial, NULL);

	if (!lv || is_gone(release, lv))
		PLAN(release, "lvcreate", "--yes", "--thin", pool, "--name", short_name(volume),
		     "--virtualsize", size, "--permission", volume->is_read_only ? "r" : "rw",
		     "--activate=n", "--setactivationskip=y", "--addtag", tag,
		     volume->parent ? NULL : "--addtag=" LM_LVM_SKIP_TAG);
	else if (lm_lv_number(lv, "lv_size") < volume->size)
		PLAN(release, "lvextend", "--size", size, name);
}

static int make_plan(struct release *release, GError **error)
{
	int r = lm_with_pool(release->call, release->pool->name, settle_pool, &release->thin_ids,
			     error);

	for (unsigned i = 0; r == 0 && i < release->volumes->len; i++)
		r = check_volume(release, release->volumes->pdata[i], error);
	if (r == 0)
		r = check_no_id_in_reach(release, error);
	if (r < 0)
		return r;

	plan_removals(release);
	plan_renamings(release, true);
	plan_renamings(release, false);
	for (unsigned i = 0; i < release->volumes->len; i++)
		plan_volume(release, release->volumes->pdata[i]);
	return 0;
}

/* The kernel has the pool meanwhile. */
static int run_commands(struct release *release, GError **error)
{
	struct lm_call *call = release->call;
	g_autofree char *pool = lm_lv_full_name(release->lvm.lv);
	int r = lm_repair_stop_pool(call, release->pool->name, error);

	lm_backings_close_unused(call->control);
	if (r == 0)
		r = lm_lvm_lower_components(&release->lvm, error);
	if (r == 0)
		r = lm_lvm_run(error, "lvchange", "--activate=y", "--ignoreactivationskip", pool,
			       NULL);
	if (r < 0)
		return r;

	for (unsigned i = 0; r == 0 && i < release->commands->len; i++)
		r = lm_lvm_run_words(release->commands->pdata[i], NULL, error);

	/* Even after a failure, lunmap is to have its pool again. */
	int back = lm_lvm_run(r < 0 ? NULL : error, "lvchange", "--activate=n", pool, NULL);
	if (back == 0)
		back = lm_adopt_read_lvm(release->pool, &release->lvm, r < 0 ? NULL : error);
	if (back == 0)
		back = accept_transaction(release, r < 0 ? NULL : error);
	return r < 0 ? r : back;
}

struct move {
	uint32_t from, to, spare;
};

static int move_mappings(struct lm_pool *pool, void *arg, GError **error)
{
	const struct move *move = arg;

	return lm_pool_rollback(pool, move->to, move->from, move->spare, error);
}

static int bequeath(struct release *release, const char *name, const json_t *heir, GError **error)
{
	struct lm_call *call = release->call;
	g_auto(lm_named_volume_t) volume = { 0 };
	int r = lm_volume_lock(call, name, &volume, error);
	if (r < 0)
		return r;

	struct move move = { .from = volume.id, .to = lm_lv_number(heir, "thin_id") };
	g_autofree char *tag = g_strconcat(HEIR_TAG, volume.record->serial, NULL);
	g_autofree char *lv_name = lm_lv_full_name(heir);

	r = lm_volume_new_id(call, volume.pool, &move.spare, error);
	if (r == 0)
		r = lm_with_pool(call, volume.pool, move_mappings, &move, error);
	if (r == 0)
		r = delete_volume(call, &volume, error);
	return r < 0 ? r : lm_lvm_run(error, "lvchange", "--deltag", tag, lv_name, NULL);
}

static int bequeath_all(struct release *release, GError **error)
{
	int r = 0;

	for (unsigned i = 0; r == 0 && i < release->volumes->len; i++) {
		const struct lm_record *volume = release->volumes->pdata[i];
		const json_t *heir = heir_of(release, volume);

		if (heir)
			r = bequeath(release, volume->name, heir, error);
		else if (!lv_of(release, volume))
			r = lm_fail(error, EAGAIN, "'%s' was made meanwhile: try again",
				    volume->name);
	}
	return r < 0 ? r : read_volumes(release, error);
}

/* A release that was killed may have left the pool active, but never one of its volumes. */
static int take_from_kernel(struct release *release, GError **error)
{
	g_autofree char *pool = lm_lv_full_name(release->lvm.lv);
	struct lm_lvm_pool *lvm = &release->lvm;
	int r = 0;

	if (lm_lvm_check_inactive(lvm, NULL) < 0 && !lm_lvm_find(lvm, "lv_active_locally", "1")) {
		r = lm_lvm_run(error, "lvchange", "--activate=n", pool, NULL);
		if (r == 0)
			r = lm_adopt_read_lvm(release->pool, lvm, error);
	}
	return r < 0 ? r : lm_lvm_check_inactive(lvm, error);
}

static int begin(struct release *release, bool is_forced, GError **error)
{
	int r = read_volumes(release, error);

	if (r == 0)
		r = lm_pool_check_removable(release->call, release->pool, release->volumes, error);
	if (r == 0)
		r = lm_adopt_read_lvm(release->pool, &release->lvm, error);
	if (r == 0)
		r = take_from_kernel(release, error);
	if (r == 0 && !is_forced)
		r = check_none_removed(release, error);
	return r < 0 ? r : catch_up(release, error);
}

static int hand_back(struct release *release, bool is_forced, GError **error)
{
	int r = begin(release, is_forced, error);

	if (r == 0)
		r = make_plan(release, error);
	if (r == 0 && release->commands->len > 0)
		r = run_commands(release, error);
	if (r == 0)
		r = bequeath_all(release, error);
	return r < 0 ? r : lm_pool_forget(release->call, release->pool, release->volumes, error);
}

static void free_words(void *words)
{
	g_strfreev(words);
}

int lm_pool_release_method(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	bool is_forced = lm_param_flag(call, "force");
	g_autoptr(GPtrArray) commands = g_ptr_array_new_with_free_func(free_words);
	g_autoptr(lm_record_t) pool = NULL;
	int r = lm_params_finish(call, error);

	if (r == 0)
		r = lm_device_lock(call, name, "pool", &pool, error);
	if (r < 0)
		return r;

	const char *lvm_name = lm_pool_lvm_name(pool);
	if (!lvm_name)
		return lm_fail(error, EINVAL,
			       "'%s' did not come from LVM: to forget it and keep its data, run "
			       "'lunmap pool remove %s --force'",
			       name, name);

	struct release release = { .call = call, .pool = pool, .commands = commands };
	r = hand_back(&release, is_forced, error);
	if (r == 0)
		lm_call_return(call, json_pack("{ss so}", "lvm", lvm_name, "note",
					       json_sprintf("LVM has %s again: activate it with "
							    "'vgchange -ay %s'.",
							    lvm_name, release.lvm.group)));
	lm_lvm_pool_clear(&release.lvm);
	g_clear_pointer(&release.volumes, g_ptr_array_unref);
	g_clear_pointer(&release.thin_ids, g_array_unref);
	return r;
}
