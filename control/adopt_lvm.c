/* Taking a pool from LVM, holding it from one boot to the next, and letting go of it. */
#include <inttypes.h>
#include <string.h>

#include "control/adopt.h"
#include "control/identity.h"
#include "control/names.h"
#include "control/owner.h"

/* Some versions of LVM give the kernel no more of a metadata volume than this. */
#define CROPPED_METADATA_BLOCKS 4145152

/* These have content that the pool alone does not give, or that must not change behind LVM. */
static const char *entanglement(const struct lm_lvm_pool *lvm, const json_t *lv)
{
	const char *origin = lm_lv_text(lv, "origin");

	if (lm_lv_lists(lv, "lv_merging", "1"))
		return "is being merged: activate its origin to finish that";
	if (lm_lv_lists(lv, "lv_role", "thickorigin"))
		return "has a classic snapshot: remove that";
	if (lm_lv_lists(lv, "lv_role", "extthinorigin") || lm_lv_text(lv, "lv_name")[0] == '[')
		return "is a part of another volume: remove that";
	if (*origin && !lm_lvm_find(lvm, "lv_name", origin))
		return "has an external origin: copy it to a plain thin volume, and remove it";
	return NULL;
}

static int check_adoptable(const struct lm_lvm_pool *lvm, GError **error)
{
	const char *locking = lm_lv_text(lvm->lv, "vg_lock_type");

	if (*locking && !g_str_equal(locking, "none"))
		return lm_fail(error, ENOTSUP,
			       "other hosts share the group %s: copy its volumes instead",
			       lvm->group);

	for (size_t i = 0; i < json_array_size(lvm->volumes); i++) {
		const json_t *lv = json_array_get(lvm->volumes, i);
		g_autofree char *name = lm_lv_full_name(lv);

		if (entanglement(lvm, lv))
			return lm_fail(error, ENOTSUP, "%s %s first", name, entanglement(lvm, lv));
	}
	return lm_lvm_check_inactive(lvm, error);
}

static bool is_component(const char *word, const json_t *component)
{
	const char *path = lm_lv_text(component, "lv_dm_path");

	return !word || g_str_equal(word, path) || lm_path_is_same(word, path);
}

/* Devices need not be given. A physical volume as --data only says where the pool is expected. */
static int choose_devices(const struct lm_lvm_pool *lvm, struct lm_pool_table *table,
			  bool *has_components, GError **error)
{
	bool is_data_known = is_component(table->data, lvm->data);
	int r = is_data_known || table->metadata
			? 0
			: lm_lvm_has_disk(lvm, table->data, &is_data_known, error);

	*has_components = is_data_known && is_component(table->metadata, lvm->metadata);
	if (r < 0 || (!*has_components && table->data && table->metadata))
		return r;
	if (!*has_components)
		return lm_fail(error, EINVAL,
			       "that device is no part of the group %s: leave out --data and "
			       "--metadata, since LVM knows them",
			       lvm->group);

	g_free(table->data);
	g_free(table->metadata);
	table->data = g_strdup(lm_lv_text(lvm->data, "lv_dm_path"));
	table->metadata = g_strdup(lm_lv_text(lvm->metadata, "lv_dm_path"));
	return 0;
}

static int check_agreement(const struct lm_lvm_pool *lvm, const struct lm_thin_inventory *inventory,
			   GError **error)
{
	uint64_t expected = lm_lv_number(lvm->lv, "transaction_id");
	uint64_t room = MIN(lm_lv_number(lvm->metadata, "lv_size"), LM_POOL_MAX_METADATA);
	g_autofree char *name = lm_lv_full_name(lvm->lv);

	if (inventory->block_bytes != lm_lv_number(lvm->lv, "chunk_size"))
		return lm_fail(error, EINVAL,
			       "that is not the metadata of %s: its block size differs", name);
	if (inventory->transaction_id != expected)
		return lm_fail(
			error, ESTALE,
			"LVM expects transaction %" PRIu64 " of %s, which is at %" PRIu64
			": make a thin volume in it with lvcreate, so that LVM finishes its work",
			expected, name, inventory->transaction_id);
	if (inventory->metadata_blocks >= CROPPED_METADATA_BLOCKS &&
	    inventory->metadata_blocks < room / LM_METADATA_BLOCK)
		return lm_fail(
			error, ENOTSUP,
			"LVM uses only part of the metadata volume of %s, and could not take "
			"the pool back: copy its volumes instead",
			name);
	return 0;
}

/* LVM's names may also start with _ . or +. */
static char *volume_name(const char *pool, const char *lv_name)
{
	return g_strconcat(pool, g_ascii_isalnum(*lv_name) ? "/" : "/lv", lv_name, NULL);
}

/* One that lunmap held until its catalogue was lost may have outgrown its LV. */
static uint64_t volume_size(const struct lm_lvm_pool *lvm, const json_t *lv,
			    const struct lm_thin_inventory *inventory,
			    const struct lm_volume_info *info)
{
	uint64_t size = lm_lv_number(lv, "lv_size");

	if (lm_lv_lists(lvm->lv, "lv_tags", LM_LVM_POOL_TAG) &&
	    info->end_block > lm_div_round_up(size, inventory->block_bytes))
		return lm_adopt_guess_size(inventory, info);
	return size;
}

/* lv_permissions is "unknown" for a volume that is not active. */
static bool is_read_only(const json_t *lv)
{
	const char *attributes = lm_lv_text(lv, "lv_attr");

	return attributes[0] && attributes[1] == 'r';
}

/* An LV whose thin device is gone has no content, and gets no name. */
static void list_volumes(const struct lm_lvm_pool *lvm, struct lm_adoption *adoption)
{
	for (size_t i = 0; i < json_array_size(lvm->volumes); i++) {
		const json_t *lv = json_array_get(lvm->volumes, i);
		const char *origin = lm_lv_text(lv, "origin");
		const struct lm_volume_info *info = lm_volume_info_find(
			adoption->inventory.volumes, lm_lv_number(lv, "thin_id"));
		if (!info)
			continue;

		g_autofree char *name = volume_name(adoption->name, lm_lv_text(lv, "lv_name"));
		g_autofree char *parent = *origin ? volume_name(adoption->name, origin) : NULL;
		json_array_append_new(
			adoption->volumes,
			json_pack("{ss si sI ss* sb ss}", "name", name, "thin_id", info->id, "size",
				  (json_int_t)volume_size(lvm, lv, &adoption->inventory, info),
				  "parent", parent, "read_only", is_read_only(lv), "lv",
				  lm_lv_text(lv, "lv_uuid")));
	}
}

static int check_names(const struct lm_adoption *adoption, GError **error)
{
	g_autoptr(GHashTable) seen = g_hash_table_new(g_str_hash, g_str_equal);
	int r = 0;

	for (size_t i = 0; r == 0 && i < json_array_size(adoption->volumes); i++) {
		const char *name = lm_json_text(json_array_get(adoption->volumes, i), "name");

		r = g_hash_table_add(seen, (char *)name)
			    ? lm_device_name_check(name, error)
			    : lm_fail(error, EEXIST, "two volumes would be '%s': lvrename one",
				      name);
	}
	return r;
}

/* Zeroing is not among them: without it, one initiator could read what another wrote. */
static void take_settings(const struct lm_lvm_pool *lvm, struct lm_adoption *adoption,
			  bool has_components)
{
	struct lm_pool_table *table = &adoption->table;
	g_autofree char *name = lm_lv_full_name(lvm->lv);

	table->fails_when_full = lm_lv_lists(lvm->lv, "lv_when_full", "error");
	table->other_features = g_ptr_array_new();
	if (lm_lv_lists(lvm->lv, "discards", "ignore"))
		g_ptr_array_add(table->other_features, "ignore_discard");
	if (lm_lv_lists(lvm->lv, "discards", "nopassdown"))
		g_ptr_array_add(table->other_features, "no_discard_passdown");
	json_object_set_new(adoption->properties, "lvm",
			    json_pack("{ss ss sI sb}", "name", name, "uuid",
				      lm_lv_text(lvm->lv, "lv_uuid"), "transaction_id",
				      (json_int_t)adoption->inventory.transaction_id,
				      "has_components", has_components));
}

static int take_over(struct lm_call *call, struct lm_adoption *adoption,
		     const struct lm_lvm_pool *lvm, bool has_components, GError **error)
{
	int r = has_components ? lm_lvm_raise_components(lvm, error) : 0;

	if (r == 0)
		r = lm_adopt_examine(call, adoption, error);
	if (r == 0)
		r = check_agreement(lvm, &adoption->inventory, error);
	if (r < 0)
		return r;

	list_volumes(lvm, adoption);
	take_settings(lvm, adoption, has_components);
	r = check_names(adoption, error);
	if (r == 0)
		r = lm_lvm_mark(lvm, error);
	return r < 0 ? r : lm_adopt_enter(call, adoption, error);
}

static int give_back(struct lm_call *call, const char *name, bool lowers, bool unmarks,
		     GError **error)
{
	g_auto(lm_lvm_pool_t) lvm = { 0 };
	int r = lm_lvm_read(name, &lvm, error);

	lm_backings_close_unused(call->control);
	if (r == 0 && lowers && lm_lvm_check_inactive(&lvm, NULL) == 0)
		r = lm_lvm_lower_components(&lvm, error);
	if (r == 0 && unmarks && lm_lv_lists(lvm.lv, "lv_tags", LM_LVM_POOL_TAG))
		r = lm_lvm_unmark(&lvm, error);
	return r;
}

int lm_adopt_from_lvm(struct lm_call *call, struct lm_adoption *adoption, const char *lvm_name,
		      GError **error)
{
	g_auto(lm_lvm_pool_t) lvm = { 0 };
	bool has_components;
	int r = lm_lvm_read(lvm_name, &lvm, error);

	if (r == 0)
		r = check_adoptable(&lvm, error);
	if (r == 0)
		r = choose_devices(&lvm, &adoption->table, &has_components, error);
	if (r < 0)
		return r;

	/* A failure must not take the pool from whoever holds it already. */
	bool was_active = g_file_test(adoption->table.metadata, G_FILE_TEST_EXISTS);
	bool was_marked = lm_lv_lists(lvm.lv, "lv_tags", LM_LVM_POOL_TAG);
	g_autoptr(GError) failure = NULL;

	r = take_over(call, adoption, &lvm, has_components, error);
	if (r < 0 &&
	    give_back(call, lvm_name, has_components && !was_active, !was_marked, &failure) < 0)
		lm_log_failure(lvm_name, &failure);
	return r;
}

int lm_adopt_read_lvm(const struct lm_record *pool, struct lm_lvm_pool *lvm, GError **error)
{
	const json_t *known = json_object_get(pool->properties, "lvm");
	const char *name = lm_lv_text(known, "name");
	int r = lm_lvm_read(name, lvm, error);

	if (r == 0 && !lm_lv_lists(lvm->lv, "lv_uuid", lm_lv_text(known, "uuid")))
		return lm_fail(error, ENODEV,
			       "%s is another pool than it was: attach the right disks", name);
	return r;
}

bool lm_adopt_has_lvm_moved_on(const struct lm_record *pool, const struct lm_lvm_pool *lvm)
{
	return lm_lv_number(lvm->lv, "transaction_id") !=
	       lm_json_number(json_object_get(pool->properties, "lvm"), "transaction_id");
}

/* LVM uses thin ids again, so after it has made or removed a volume, a name may mislead. */
static int check_unchanged(const struct lm_record *pool, const struct lm_lvm_pool *lvm,
			   GError **error)
{
	const json_t *known = json_object_get(pool->properties, "lvm");

	if (!lm_lv_lists(lvm->lv, "lv_tags", LM_LVM_POOL_TAG))
		return lm_fail(
			error, ESTALE,
			"%s has been handed back to LVM: run 'lunmap pool remove %s --force'",
			lm_lv_text(known, "name"), pool->name);
	if (lm_adopt_has_lvm_moved_on(pool, lvm))
		return lm_fail(
			error, ESTALE,
			"LVM has made or removed volumes in %s: run 'lunmap pool release %s', "
			"then adopt it again",
			lm_lv_text(known, "name"), pool->name);
	return 0;
}

/* Components are writable only where these checks have passed, or the kernel claims them. */
int lm_adopt_hold(struct lm_call *call, const struct lm_record *device, GError **error)
{
	const json_t *known = json_object_get(device->properties, "lvm");
	bool has_components = lm_json_flag(known, "has_components");
	g_auto(lm_pool_table_t) table = { 0 };
	g_auto(lm_lvm_pool_t) lvm = { 0 };

	if (!known || (has_components && lm_pool_table_read(device, &table, NULL) == 0 &&
		       lm_lvm_is_raised(table.metadata) && lm_lvm_is_raised(table.data)))
		return 0;

	int r = lm_adopt_read_lvm(device, &lvm, error);
	if (r == 0)
		r = lm_lvm_check_inactive(&lvm, error);
	if (r == 0)
		r = check_unchanged(device, &lvm, error);
	if (r < 0 || !has_components)
		return r;

	/* lvextend has the kernel grow the pool, which then opens with no shorter table. */
	r = lm_adopt_lengthen(call, device->name, lm_lv_number(lvm.lv, "lv_size"), error);
	return r < 0 ? r : lm_lvm_raise_components(&lvm, error);
}

int lm_adopt_let_go(struct lm_call *call, const struct lm_record *pool, GError **error)
{
	const json_t *known = json_object_get(pool->properties, "lvm");
	g_auto(lm_lvm_pool_t) lvm = { 0 };
	if (!known)
		return 0;

	int r = lm_adopt_read_lvm(pool, &lvm, error);
	if (r == 0)
		r = give_back(call, lm_lv_text(known, "name"),
			      lm_json_flag(known, "has_components"), true, error);
	if (r < 0)
		g_prefix_error(error, "the pool is removed, but LVM still skips it until you run "
				      "'lvchange -kn --deltag " LM_LVM_SKIP_TAG " @" LM_LVM_SKIP_TAG
				      "': ");
	return r;
}
