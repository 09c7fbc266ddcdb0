#include "control/overlay.h"

#include <inttypes.h>
#include <unistd.h>

#include "control/backing.h"
#include "control/device.h"
#include "control/names.h"

struct job_call {
	lm_target_job *job;
	void *arg;
	GError **error;
	bool has_run;
};

static int call_job(struct lm_target *target, void *arg)
{
	struct job_call *call = arg;

	call->has_run = true;
	return call->job(target, call->arg, call->error);
}

int lm_mapped_run(struct lm_mapped *mapped, const struct lm_target_type *type, lm_target_job *job,
		  void *arg, GError **error)
{
	struct job_call call = { job, arg, error, false };
	int r = lm_mapped_with_target(mapped, type, call_job, &call);

	if (r < 0 && !call.has_run)
		return lm_fail(error, -r, "the device's table has just changed: try again");
	return r;
}

int lm_device_run(struct lm_call *call, const char *name, const struct lm_target_type *type,
		  lm_target_job *job, void *arg, GError **error)
{
	struct lm_mapped *mapped;
	int r = lm_device_activate(call, name, &mapped, error);

	return r < 0 ? r : lm_mapped_run(mapped, type, job, arg, error);
}

int lm_metadata_prepare(struct lm_call *call, const char *prefix, const char *given, uint64_t size,
			bool may_wipe, char **word, GError **error)
{
	unsigned flags = LM_BACKING_BLANK | (may_wipe ? LM_BACKING_FORCE : 0);
	struct lm_dev *dev;

	if (given) {
		*word = g_strdup(given);
	} else {
		g_autofree char *id = g_uuid_string_random();
		g_autofree char *file_name = g_strdup_printf("%s-%s.meta", prefix, id);

		*word = lm_call_state_path(call, file_name);
		flags |= LM_BACKING_DISPOSABLE;
	}
	return lm_backing_prepare(call, *word, size, flags, &dev, error);
}

/* -EEXIST, with no error set, if a write to the DEV may land on kept. */
static int look_for_overlap(struct lm_call *call, const char *word, const struct lm_dev *kept,
			    GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	g_autoptr(lm_table_t) table = NULL;
	struct lm_dev *dev;
	int r = lm_backing_open(call, word, &dev, error);

	if (r < 0 || word[0] != '@' || dev == kept)
		return r == 0 && dev == kept ? -EEXIST : r;

	/* Stored tables have no cycles, so this ends. */
	r = lm_record_find(call->catalogue, word + 1, NULL, &record, error);
	if (r == 0)
		r = lm_table_parse(record->table, &table, error);
	if (r < 0)
		return r;

	g_autoptr(GPtrArray) devs = lm_table_devs(table);
	for (guint i = 0; r == 0 && i < devs->len; i++) {
		const struct lm_table_dev *used = devs->pdata[i];

		if (used->roles & LM_ROLE_WRITTEN)
			r = look_for_overlap(call, used->word, kept, error);
	}
	return r;
}

int lm_guard_apart(struct lm_call *call, const char *overwritten, const char *kept, GError **error)
{
	g_autofree char *overwritten_shown = lm_word_public(overwritten);
	g_autofree char *kept_shown = lm_word_public(kept);
	g_autoptr(GError) failure = NULL;
	struct lm_dev *kept_dev;
	int r = lm_backing_open(call, kept, &kept_dev, error);

	/* A file that is yet to be made lies on nothing. */
	if (r < 0 ||
	    (lm_word_is_path(overwritten) && access(overwritten, F_OK) < 0 && errno == ENOENT))
		return r;

	r = look_for_overlap(call, overwritten, kept_dev, &failure);
	if (failure)
		return lm_fail(error, -r,
			       "cannot tell whether writing to %s would overwrite %s: %s",
			       overwritten_shown, kept_shown, failure->message);
	if (r < 0)
		return lm_fail(error, EINVAL,
			       "writing to %s would overwrite %s: name another device",
			       overwritten_shown, kept_shown);
	return 0;
}

int lm_guard_all_writers(struct lm_call *call, const char *word, GError **error)
{
	g_autoptr(json_t) users = NULL;
	int r = lm_record_users(call->catalogue, word, &users, error);

	for (size_t i = 0; r == 0 && i < json_array_size(users); i++) {
		const json_t *user = json_array_get(users, i);
		g_autofree char *shown = lm_word_public(word);
		g_autofree char *name = lm_name_of_whole(lm_json_text(user, "name"));

		if (lm_json_number(user, "roles") & LM_ROLE_WRITTEN)
			r = lm_fail(error, EBUSY,
				    "%s can be written through '%s': name @%s instead", shown, name,
				    name);
	}
	return r < 0 ? r : lm_guard_no_writer(call, word, error);
}

int lm_device_make_linear(struct lm_call *call, const struct lm_record *record, unsigned position,
			  GError **error)
{
	g_autofree char *word = lm_table_word(record->table, position);
	g_autofree char *quoted = lm_table_quote(word);
	g_autofree char *table =
		g_strdup_printf("0 %" PRIu64 " linear %s 0", record->size / LM_SECTOR, quoted);

	return lm_device_reload(call, record->name, table, 0, error);
}
