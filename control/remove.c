/* The two ways in which a name goes: removal and renaming. */
#include <string.h>

#include "control/active.h"
#include "control/device.h"
#include "control/names.h"

/* The device and then its parts, all locked. */
static int lock_family(struct lm_call *call, const char *name, GPtrArray **result, GError **error)
{
	g_autofree char *prefix = lm_name_of_part(name, "");
	g_autoptr(lm_record_t) whole = NULL;
	g_autoptr(GPtrArray) family = NULL;
	int r = lm_device_lock(call, name, NULL, &whole, error);

	if (r == 0)
		r = lm_record_list(call->catalogue, NULL, prefix, &family, error);
	if (r < 0)
		return r;

	g_ptr_array_insert(family, 0, g_steal_pointer(&whole));
	/* Each layer is followed by what lies beneath it. */
	for (unsigned i = 0; r == 0 && i < family->len; i++) {
		const struct lm_record *member = family->pdata[i];
		g_autofree char *lower = lm_layer_lower_name(member);

		r = lm_call_lock(call, member->name, error);
		for (unsigned j = i + 1; lower && j < family->len; j++)
			if (strcmp(((struct lm_record *)family->pdata[j])->name, lower) == 0)
				g_ptr_array_insert(family, (int)i + 1,
						   g_ptr_array_steal_index(family, j));
	}
	if (r == 0)
		*result = g_steal_pointer(&family);
	return r;
}

static int check_member_unused(struct lm_call *call, const char *name,
			       const struct lm_record *member, GError **error)
{
	g_autofree char *word = g_strconcat("@", member->name, NULL);
	g_autoptr(json_t) handles = lm_handles_of(call->control, member->id);
	g_autoptr(json_t) users = NULL;

	if (json_array_size(handles) > 0)
		return lm_fail(error, EBUSY, "'%s' is in use by %s: close that first", name,
			       lm_json_text(json_array_get(handles, 0), "user"));

	int r = lm_record_users(call->catalogue, word, &users, error);
	for (size_t i = 0; i < json_array_size(users); i++) {
		const json_t *use = json_array_get(users, i);
		g_autofree char *user = lm_name_of_whole(lm_json_text(use, "name"));

		if (strcmp(user, name) != 0)
			return lm_fail(error, EBUSY,
				       "'%s' is in use by the %s '%s': remove that first", name,
				       lm_json_text(use, "target"), user);
	}
	return r;
}

static int check_family_unused(struct lm_call *call, const GPtrArray *family, GError **error)
{
	const struct lm_record *whole = family->pdata[0];
	int r = lm_features_check_name_unneeded(call, whole, error);

	for (unsigned i = 0; r == 0 && i < family->len; i++)
		r = check_member_unused(call, whole->name, family->pdata[i], error);
	return r;
}

int lm_device_check_unused(struct lm_call *call, const char *name, GError **error)
{
	g_autoptr(GPtrArray) family = NULL;
	int r = lock_family(call, name, &family, error);

	return r < 0 ? r : check_family_unused(call, family, error);
}

static int bury(struct lm_call *call, const char *name, const char *new_name, GError **error)
{
	if (lm_name_is_part(name))
		return 0;
	return lm_sql(call->catalogue, NULL, error, "REPLACE INTO tombstones VALUES (?, ?)", "ss",
		      name, new_name);
}

static int forget_family(struct lm_call *call, const GPtrArray *family, GError **error)
{
	const struct lm_record *whole = family->pdata[0];
	int r = check_family_unused(call, family, error);

	/* Its children become those of its own parent. */
	if (r == 0)
		r = lm_sql(call->catalogue, NULL, error,
			   "UPDATE devices SET parent = (SELECT parent FROM devices WHERE id = ?1) "
			   "WHERE parent = ?1",
			   "I", whole->id);
	for (unsigned i = 0; r == 0 && i < family->len; i++)
		r = lm_sql(call->catalogue, NULL, error, "DELETE FROM devices WHERE id = ?", "I",
			   ((struct lm_record *)family->pdata[i])->id);
	return r < 0 ? r : bury(call, whole->name, NULL, error);
}

/* Its files outlive it, so they should hold what a process that died had acknowledged. */
static void replay_redo_logs(struct lm_call *call, const struct lm_record *whole)
{
	g_autoptr(GError) error = NULL;
	struct lm_mapped *mapped;

	if (lm_redo_logs_exist(call->control, whole->serial) &&
	    lm_device_activate(call, whole->name, &mapped, &error) < 0)
		lm_log_failure(whole->name, &error);
}

static void stop_family(struct lm_call *call, const GPtrArray *family)
{
	const struct lm_record *whole = family->pdata[0];

	for (unsigned i = 0; i < family->len; i++) {
		const struct lm_record *member = family->pdata[i];
		g_autoptr(GError) error = NULL;

		if (lm_active_drop(call->control, member->id, &error) < 0)
			lm_log_failure(member->name, &error);
	}
	lm_redo_logs_remove(call->control, whole->serial);
	lm_files_dispose(call->catalogue);
}

int lm_device_remove(struct lm_call *call, const char *name,
		     int (*also)(struct lm_call *call, void *arg, GError **error), void *arg,
		     GError **error)
{
	g_autoptr(GPtrArray) family = NULL;
	int r = lock_family(call, name, &family, error);
	if (r < 0)
		return r;

	const struct lm_change change = { .kind = LM_CHANGE_REMOVE, .device = family->pdata[0] };
	r = check_family_unused(call, family, error);
	if (r == 0 && !lm_name_is_part(name))
		r = lm_features_before_change(call, &change, error);
	if (r < 0)
		return r;
	replay_redo_logs(call, change.device);

	/* The catalogue comes first: a snapshot that it still lists must not miss a write. */
	lm_catalogue_begin(call->catalogue);
	r = forget_family(call, family, error);
	if (r == 0 && also)
		r = also(call, arg, error);
	r = lm_catalogue_end(call->catalogue, r, error);
	if (r == 0)
		stop_family(call, family);
	return r;
}

struct renaming {
	char *word, *new_word;
	json_t *users; /* objects with "id" and "name" */
	struct lm_table *table;
};

static void clear_renaming(void *element)
{
	struct renaming *renaming = element;

	g_free(renaming->word);
	g_free(renaming->new_word);
	json_decref(renaming->users);
}

static int lock_users(struct lm_call *call, struct renaming *renaming, GError **error)
{
	int r = lm_sql(
		call->catalogue, &renaming->users, error,
		"SELECT DISTINCT id, name FROM uses JOIN devices ON id = device WHERE word = ?",
		"s", renaming->word);

	for (size_t i = 0; r == 0 && i < json_array_size(renaming->users); i++)
		r = lm_call_lock(call, lm_json_text(json_array_get(renaming->users, i), "name"),
				 error);
	return r;
}

static int plan_renamings(struct lm_call *call, const GPtrArray *family, const char *new_name,
			  GArray *renamings, GError **error)
{
	size_t length = strlen(((struct lm_record *)family->pdata[0])->name);
	int r = 0;

	for (unsigned i = 0; r == 0 && i < family->len; i++) {
		const struct lm_record *member = family->pdata[i];
		struct renaming renaming = {
			.word = g_strconcat("@", member->name, NULL),
			.new_word = g_strconcat("@", new_name, member->name + length, NULL),
		};

		r = lm_call_lock(call, renaming.new_word + 1, error);
		if (r == 0)
			r = lock_users(call, &renaming, error);
		g_array_append_val(renamings, renaming);
	}
	return r;
}

static int store_renamings(struct lm_call *call, const char *name, const char *new_name,
			   const GArray *renamings, GError **error)
{
	struct lm_catalogue *catalogue = call->catalogue;

	lm_catalogue_begin(catalogue);
	int r = lm_record_check_absent(catalogue, new_name, error);
	for (unsigned i = 0; r == 0 && i < renamings->len; i++) {
		const struct renaming *renaming = &g_array_index(renamings, struct renaming, i);

		r = lm_sql(catalogue, NULL, error, "UPDATE devices SET name = ? WHERE name = ?",
			   "ss", renaming->new_word + 1, renaming->word + 1);
		if (r == 0)
			r = lm_slots_replace_word(catalogue, renaming->word, renaming->new_word,
						  error);
	}
	if (r == 0)
		r = lm_sql(catalogue, NULL, error, "DELETE FROM tombstones WHERE name = ?", "s",
			   new_name);
	if (r == 0)
		r = bury(call, name, new_name, error);
	return lm_catalogue_end(catalogue, r, error);
}

static int rename_in_table(void *arg)
{
	const struct renaming *renaming = arg;

	lm_table_replace_word(renaming->table, renaming->word, renaming->new_word);
	return 0;
}

/* The words of a loaded table belong to its loop. */
static void rename_in_actives(struct lm_control *control, struct renaming *renaming)
{
	for (size_t i = 0; i < json_array_size(renaming->users); i++) {
		int64_t id = (int64_t)lm_json_number(json_array_get(renaming->users, i), "id");
		struct lm_active *active = lm_active_find(control, id);

		renaming->table = active ? active->table : NULL;
		if (renaming->table)
			lm_loop_call(lm_mapped_dev(active->mapped)->loop, rename_in_table,
				     renaming);
	}
}

int lm_device_rename(struct lm_call *call, const char *name, const char *new_name, GError **error)
{
	g_autoptr(GArray) renamings = g_array_new(false, false, sizeof(struct renaming));
	g_autoptr(GPtrArray) family = NULL;
	int r = lock_family(call, name, &family, error);

	g_array_set_clear_func(renamings, clear_renaming);
	if (r == 0)
		r = lm_features_check_name_unneeded(call, family->pdata[0], error);
	if (r == 0)
		r = plan_renamings(call, family, new_name, renamings, error);
	if (r == 0)
		r = store_renamings(call, name, new_name, renamings, error);
	for (unsigned i = 0; r == 0 && i < renamings->len; i++)
		rename_in_actives(call->control, &g_array_index(renamings, struct renaming, i));
	return r;
}
