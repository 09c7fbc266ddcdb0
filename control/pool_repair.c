/* `lunmap pool repair`. */
#include "control/pool_repair.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "control/backing.h"
#include "control/check.h"
#include "control/device.h"
#include "control/names.h"
#include "control/owner.h"
#include "control/plan.h"

/* Even in full leaves. The tool shares none between volumes. */
#define LEAST_BYTES_PER_MAPPING 16
#define WORKING_ROOM LM_MIB

struct wishes {
	bool has_consent;
	const char *new_metadata; /* NULL to repair it where it is */
};

static int clear_mark(struct lm_pool *pool, G_GNUC_UNUSED void *arg, G_GNUC_UNUSED GError **error)
{
	lm_pool_clear_needs_check(pool);
	return 0;
}

static int make_writable(struct lm_call *call, const char *name, GError **error)
{
	g_autoptr(lm_record_t) pool = NULL;
	int r = lm_device_lock(call, name, "pool", &pool, error);

	if (r == 0)
		r = lm_with_pool(call, name, clear_mark, NULL, error);
	return r < 0 ? r : lm_device_reload(call, name, pool->table, 0, error);
}

static json_t *describe_outcome(const char *name, const char *outcome,
				const struct lm_findings *findings, json_t *volumes)
{
	json_t *result = json_pack("{ss ss}", "name", name, "outcome", outcome);

	json_object_update_new(result, lm_findings_describe(findings));
	json_object_set_new(result, "volumes", volumes);
	return result;
}

/* Returns whether the pool is now well without a rebuild. This much works while it is in use. */
static bool settle_online(struct lm_call *call, const char *name)
{
	struct lm_findings findings = { 0 };
	g_autoptr(GError) error = NULL;
	struct lm_pool_info info = { 0 };

	bool is_sound = lm_check_running_pool(call, name, &findings, NULL, &error) == 0 &&
			findings.errors == 0 && lm_pool_read_info(call, name, &info, &error) == 0;
	bool was_read_only = info.mode >= LM_POOL_READ_ONLY;
	if (is_sound && was_read_only)
		is_sound = make_writable(call, name, &error) == 0 &&
			   lm_pool_read_info(call, name, &info, &error) == 0 &&
			   info.mode < LM_POOL_READ_ONLY;

	bool is_well = is_sound && findings.leaks == 0;
	if (is_well)
		lm_call_return(call, describe_outcome(name, was_read_only ? "cleared" : "healthy",
						      &findings, json_array()));
	lm_findings_clear(&findings);
	lm_log_failure(name, &error);
	lm_call_unlock_all(call);
	return is_well;
}

static int install(struct lm_call *call, const char *image, const char *word, GError **error)
{
	struct lm_dev *dev;
	int r = lm_backing_open(call, word, &dev, error);

	if (r == 0)
		r = lm_repair_install(image, dev, error);
	/* The copy has made holes where the image has them. */
	return r < 0 ? r
		     : lm_pool_reserve_metadata(word, MIN(dev->size, LM_POOL_MAX_METADATA), error);
}

static int install_if_blank(struct lm_call *call, int64_t pool_id, const char *image,
			    GError **error)
{
	g_auto(lm_pool_table_t) table = { 0 };
	g_autoptr(lm_record_t) pool = NULL;
	bool is_blank = false;
	struct lm_dev *dev;

	if (lm_record_find_id(call->catalogue, pool_id, &pool, NULL) == -ENOENT)
		return 0;

	int r = pool ? lm_pool_table_read(pool, &table, error)
		     : lm_fail(error, EIO, "cannot read the catalogue");
	if (r == 0)
		r = lm_backing_open(call, table.metadata, &dev, error);
	if (r == 0)
		r = lm_repair_is_blank(dev, &is_blank, error);
	return r == 0 && is_blank ? install(call, image, table.metadata, error) : r;
}

/* Ends whatever a repair of this pool has left: installs its image if it must, and tidies up. */
static int finish(struct lm_call *call, int64_t pool_id, GError **error)
{
	g_autofree char *original = lm_repair_path(call, pool_id, "original");
	g_autofree char *image = lm_repair_path(call, pool_id, "image");
	g_autofree char *chosen = lm_repair_path(call, pool_id, "chosen");

	if (access(chosen, F_OK) == 0) {
		int r = install_if_blank(call, pool_id, chosen, error);
		if (r < 0)
			return r;
	}
	unlink(chosen);
	unlink(image);
	unlink(original);
	return 0;
}

static int intend(struct lm_call *call, int64_t pool_id, int64_t *intent, GError **error)
{
	return lm_intent_begin(call->catalogue, LM_REPAIR_INTENT, 0,
			       json_pack("{sI}", "pool", (json_int_t)pool_id), intent, error);
}

/* One missing disk must not keep the owner from starting, so a failure is left to the next one. */
static int recover(struct lm_call *call, G_GNUC_UNUSED const struct lm_record *device,
		   const json_t *details, GError **error)
{
	int64_t pool_id = (int64_t)lm_json_number(details, "pool"), intent;
	g_autoptr(GError) failure = NULL;

	if (finish(call, pool_id, &failure) == 0)
		return 0;
	lm_log_failure("finishing a repair", &failure);
	return intend(call, pool_id, &intent, error);
}

static int rename_durably(const char *path, const char *new_path, GError **error)
{
	g_autofree char *parent = g_path_get_dirname(new_path);
	int fd = open(parent, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	int r = 0;

	if (fd < 0 || rename(path, new_path) < 0 || fsync(fd) < 0)
		r = lm_fail_errno(error, -errno, "cannot make %s", new_path);
	if (fd >= 0)
		close(fd);
	return r;
}

static int keep_original(struct lm_repair *repair, GError **error)
{
	for (unsigned number = 1;; number++) {
		g_autofree char *name =
			g_strdup_printf("%s.before-repair-%u.meta", repair->pool->name, number);
		g_autofree char *path = lm_call_state_path(repair->call, name);

		if (access(path, F_OK) == 0)
			continue;
		json_object_set_new(repair->call->result, "original", json_string(path));
		return rename_durably(repair->original, path, error);
	}
}

static gboolean add_mappings(G_GNUC_UNUSED void *id, void *volume, void *sum)
{
	*(uint64_t *)sum += ((struct lm_audited_volume *)volume)->readable_mappings;
	return false;
}

/* The first image has all the room that there can be. It is sparse, and shows what is needed. */
static int make_trial(struct lm_repair *repair, GError **error)
{
	uint64_t mappings = 0;

	g_tree_foreach(repair->before.volumes, add_mappings, &mappings);
	if (mappings > LM_POOL_MAX_METADATA / LEAST_BYTES_PER_MAPPING)
		return lm_fail(error, ENOSPC,
			       "thin_repair gives every snapshot its own mappings, which would "
			       "exceed the %s that metadata can have: delete some, or copy the "
			       "volumes to a new pool",
			       lm_size_format(LM_POOL_MAX_METADATA).text);

	int r = lm_repair_make_image(repair, LM_POOL_MAX_METADATA, error);
	if (r == 0 && !repair->before.has_roots && g_tree_nnodes(repair->after.volumes) == 0)
		return lm_fail(
			error, EBADMSG,
			"thin_repair finds no volume in '%s': nothing was changed; copy what "
			"can be read, or try a newer thin-provisioning-tools",
			repair->pool->name);
	return r;
}

/* The least that leaves the repaired pool room to work. */
static uint64_t size_needed(const struct lm_repair *repair)
{
	/* Of the trial's blocks, these only count its own great size. */
	uint64_t used = repair->after.used_metadata_bytes;

	used -= MIN(used, LM_POOL_MAX_METADATA / LM_METADATA_BLOCK / 4);
	return MIN(lm_round_up(used + MAX(used / 4, WORKING_ROOM), LM_METADATA_BLOCK),
		   LM_POOL_MAX_METADATA);
}

static int make_final_image(struct lm_repair *repair, struct lm_dev *dev, GError **error)
{
	uint64_t needed = size_needed(repair);
	int r = dev->size < needed ? lm_dev_grow(dev, needed) : 0;

	if (r == -ENOTSUP)
		return lm_fail(
			error, ENOSPC,
			"the repaired metadata needs %s, and its device has %s: give a larger "
			"one, or a new file, with --metadata",
			lm_size_format(needed).text, lm_size_format(dev->size).text);
	if (r < 0)
		return lm_fail_errno(error, r, "cannot grow the metadata device");
	return lm_repair_make_image(
		repair, lm_round_down(MIN(dev->size, LM_POOL_MAX_METADATA), LM_METADATA_BLOCK),
		error);
}

/* From the moment that the superblock is blank, finish() will see it through. */
static int replace_in_place(struct lm_repair *repair, const json_t *volumes, GError **error)
{
	struct lm_call *call = repair->call;
	g_autofree char *chosen = lm_repair_path(call, repair->pool->id, "chosen");
	int r = make_final_image(repair, repair->metadata, error);

	if (r == 0)
		r = keep_original(repair, error);
	if (r == 0)
		r = lm_repair_intend_losses(repair, volumes, error);
	if (r == 0)
		r = rename_durably(repair->image, chosen, error);
	return r < 0 ? r : lm_repair_blank(repair->metadata, error);
}

static int store_table(struct lm_repair *repair, bool owns_metadata, GError **error)
{
	struct lm_catalogue *catalogue = repair->call->catalogue;
	g_autofree char *text = lm_pool_table_format(&repair->table);
	int64_t id = repair->pool->id;
	g_autoptr(lm_plan_t) plan = NULL;
	int r = lm_plan_new(repair->call, text, NULL, id, &plan, error);
	if (r < 0)
		return r;

	lm_catalogue_begin(catalogue);
	r = lm_plan_store(repair->call, id, LM_SLOT_LIVE, plan, error);
	if (r == 0)
		r = lm_slot_clear(catalogue, id, LM_SLOT_PENDING, error);
	if (r == 0)
		r = lm_slot_clear(catalogue, id, LM_SLOT_INACTIVE, error);
	if (r == 0)
		r = lm_record_set(catalogue, id, json_pack("{sb}", "owns_metadata", owns_metadata),
				  error);
	return lm_catalogue_end(catalogue, r, error);
}

static int replace_elsewhere(struct lm_repair *repair, const char *given, const json_t *volumes,
			     GError **error)
{
	struct lm_pool_table *table = &repair->table;
	uint64_t size = MAX(size_needed(repair),
			    lm_pool_metadata_bytes(table->size, table->block_bytes, true));
	g_autoptr(GError) failure = NULL;
	struct lm_dev *dev;

	g_clear_pointer(&table->metadata, g_free);
	int r = lm_word_resolve(given, NULL, &table->metadata, error);
	bool is_new =
		r == 0 && lm_word_is_path(table->metadata) && access(table->metadata, F_OK) < 0;
	if (r == 0)
		r = lm_backing_prepare(repair->call, table->metadata, size,
				       LM_BACKING_BLANK | LM_BACKING_PREALLOCATE, &dev, error);
	if (r == 0)
		r = make_final_image(repair, dev, error);
	if (r == 0)
		r = install(repair->call, repair->image, table->metadata, error);
	if (r == 0)
		r = keep_original(repair, error);
	if (r == 0)
		r = lm_repair_intend_losses(repair, volumes, error);
	if (r == 0)
		r = store_table(repair, is_new, error);

	/* Opened by mistake, the old metadata would hand out blocks that are in use. */
	if (r == 0 && lm_repair_blank(repair->metadata, &failure) < 0)
		lm_log_failure(repair->pool->name, &failure);
	return r;
}

static int rebuild(struct lm_repair *repair, const struct wishes *wishes, GError **error)
{
	struct lm_call *call = repair->call;
	json_t *volumes = NULL;
	int r = lm_backing_open(call, repair->table.metadata, &repair->metadata, error);

	if (r == 0)
		r = lm_repair_save_original(repair, error);
	if (r == 0)
		r = make_trial(repair, error);
	if (r == 0)
		r = lm_repair_list_volumes(repair, &volumes, error);
	if (r < 0)
		return r;

	lm_call_return(call, describe_outcome(repair->pool->name,
					      wishes->has_consent ? "repaired" : "needs_consent",
					      &repair->before.findings, volumes));
	if (!wishes->has_consent)
		return 0;
	return wishes->new_metadata
		       ? replace_elsewhere(repair, wishes->new_metadata, volumes, error)
		       : replace_in_place(repair, volumes, error);
}

/* The intent outlasts a failure to finish, such as a disk that has stopped taking writes. */
static int rebuild_with_intent(struct lm_repair *repair, const struct wishes *wishes,
			       GError **error)
{
	struct lm_call *call = repair->call;
	int64_t id = repair->pool->id, intent;
	int r = finish(call, id, error);

	if (r == 0)
		r = intend(call, id, &intent, error);
	if (r < 0)
		return r;

	r = rebuild(repair, wishes, error);
	if (r == 0 && wishes->has_consent)
		lm_redo_logs_remove(call->control, repair->pool->serial);

	GError **later_error = r == 0 ? error : NULL;
	int finished = finish(call, id, later_error);
	if (finished == 0)
		finished = lm_intent_end(call->catalogue, intent, later_error);
	return r < 0 ? r : finished;
}

static int repair_offline(struct lm_call *call, const char *name, const struct wishes *wishes,
			  GError **error)
{
	struct lm_repair repair = { .call = call };
	int r = lm_record_find(call->catalogue, name, "pool", &repair.pool, error);

	if (r == 0)
		r = lm_pool_table_read(repair.pool, &repair.table, error);
	if (r == 0) {
		repair.original = lm_repair_path(call, repair.pool->id, "original");
		repair.image = lm_repair_path(call, repair.pool->id, "image");
		r = rebuild_with_intent(&repair, wishes, error);
	}
	lm_thin_audit_clear(&repair.before);
	lm_thin_audit_clear(&repair.after);
	lm_pool_table_clear(&repair.table);
	lm_record_free(repair.pool);
	g_free(repair.original);
	g_free(repair.image);
	return r;
}

static int pool_repair(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	const struct wishes wishes = {
		.has_consent = lm_param_flag(call, "force"),
		.new_metadata = lm_param_text_or(call, "metadata", NULL),
	};
	g_autoptr(lm_record_t) pool = NULL;
	struct lm_mapped *mapped;
	int r = lm_params_finish(call, error);

	if (r == 0)
		r = lm_record_find(call->catalogue, name, "pool", &pool, error);
	if (r == 0 && wishes.new_metadata && lm_pool_lvm_name(pool))
		r = lm_fail(error, ENOTSUP,
			    "LVM would lose the metadata of '%s' if it moved: leave out --metadata",
			    name);
	if (r < 0 || (!wishes.new_metadata && settle_online(call, name)))
		return r;

	/* This commits what a dead owner had acknowledged, where that can still be done. */
	if (lm_device_activate(call, name, &mapped, NULL) < 0)
		call->loop = NULL;
	r = lm_repair_need_tool(error);
	if (r == 0)
		r = lm_repair_stop_pool(call, name, error);
	if (r < 0)
		return r;

	r = repair_offline(call, name, &wishes, error);
	if (r == 0 && wishes.has_consent)
		r = lm_device_activate(call, name, &mapped, error);
	if (r == 0 && wishes.has_consent)
		r = lm_repair_tell_losses(call, name, error);
	if (lm_call_has_lasting_owner(call))
		lm_events_start_devices(call->control);
	return r;
}

const struct lm_feature lm_repair_feature = {
	.name = "repair",
	.methods = (const struct lm_method[]){ { "pool.repair", pool_repair, 0 }, { 0 } },
	.intents =
		(const struct lm_intent_type[]){
			{ LM_REPAIR_INTENT, recover },
			{ LM_LOSS_INTENT, lm_repair_tell_loss },
			{ 0 },
		},
};
