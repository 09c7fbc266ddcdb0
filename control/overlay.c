#include "control/overlay.h"

#include <inttypes.h>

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

/* A DEV that cannot be opened lies on nothing; whoever needs it will say why. */
static bool lies_on(struct lm_call *call, const char *word, const struct lm_dev *kept,
		    unsigned depth)
{
	g_autoptr(lm_record_t) record = NULL;
	g_autoptr(lm_table_t) table = NULL;
	struct lm_dev *dev;

	if (depth > LM_MAX_STACK_DEPTH || lm_backing_open(call, word, &dev, NULL) < 0)
		return false;
	if (dev == kept)
		return true;
	if (word[0] != '@' || lm_record_find(call->catalogue, word + 1, NULL, &record, NULL) < 0 ||
	    lm_table_parse(record->table, &table, NULL) < 0)
		return false;

	for (guint i = 0; i < table->lines->len; i++) {
		const struct lm_table_line *line = table->lines->pdata[i];

		for (guint j = 0; j < line->devs->len; j++) {
			const struct lm_table_dev *used = line->devs->pdata[j];

			if ((used->roles & LM_ROLE_WRITTEN) &&
			    lies_on(call, used->word, kept, depth + 1))
				return true;
		}
	}
	return false;
}

int lm_guard_apart(struct lm_call *call, const char *overwritten, const char *kept, GError **error)
{
	struct lm_dev *kept_dev;
	int r = lm_backing_open(call, kept, &kept_dev, error);

	if (r < 0 || !lies_on(call, overwritten, kept_dev, 0))
		return r;

	g_autofree char *overwritten_shown = lm_word_public(overwritten);
	g_autofree char *kept_shown = lm_word_public(kept);

	return lm_fail(error, EINVAL, "writing to %s would overwrite %s: name another device",
		       overwritten_shown, kept_shown);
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
