/* Watching and steering clones, and turning a finished one into a linear map of its destination. */
#include "control/clone.h"

#include "control/backing.h"
#include "control/device.h"
#include "control/names.h"
#include "control/overlay.h"

#define PROGRESS_PERIOD (200 * LM_MILLISECOND)

/* A device, and whichever of it and its parts holds the table beneath its layers. */
typedef struct lm_found_clone {
	struct lm_record *device, *base;
	bool is_linear; /* it is done, and its source is forgotten */
} lm_found_clone_t;

static void clear_found(struct lm_found_clone *found)
{
	g_clear_pointer(&found->device, lm_record_free);
	g_clear_pointer(&found->base, lm_record_free);
}

G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(lm_found_clone_t, clear_found)

static int find_clone(struct lm_call *call, const char *name, struct lm_found_clone *found,
		      GError **error)
{
	int r = lm_record_find(call->catalogue, name, NULL, &found->device, error);

	if (r == 0)
		r = lm_layer_base(call, name, &found->base, error);
	if (r < 0)
		return r;

	found->is_linear = !lm_table_is(found->base->table, lm_clone_type.name);
	if (lm_name_is_part(name) ||
	    (found->is_linear && !g_str_equal(found->device->kind, LM_CLONE_KIND)))
		return lm_fail(error, EMEDIUMTYPE, "'%s' is not a clone: see 'lunmap clone list'",
			       name);
	return 0;
}

static int lock_clone(struct lm_call *call, const char *name, struct lm_found_clone *found,
		      GError **error)
{
	int r = lm_call_lock(call, name, error);

	return r < 0 ? r : find_clone(call, name, found, error);
}

static int read_info(struct lm_target *target, void *info, G_GNUC_UNUSED GError **error)
{
	lm_clone_get_info(lm_clone_of(target), info);
	return 0;
}

static int get_info(struct lm_call *call, const struct lm_found_clone *found,
		    struct lm_clone_info *info, GError **error)
{
	return lm_device_run(call, found->base->name, &lm_clone_type, read_info, info, error);
}

static uint64_t hydrated_bytes(const struct lm_clone_info *info, uint64_t size)
{
	return MIN(info->hydrated_regions * info->region_bytes, size);
}

static const char *state_of(struct lm_call *call, const struct lm_record *record,
			    const struct lm_clone_info *info, const char **reason)
{
	if (info->is_done)
		return "done";
	if (info->has_lost_writes) {
		*reason = "unflushed writes are lost; stop the device's users, mend the "
			  "destination, then run 'lunmap clone resume'";
		return "failed";
	}
	if (info->mode != LM_CLONE_WRITABLE) {
		*reason = "a commit failed; mend the device, then run 'lunmap clone resume'";
		return "failed";
	}
	if (record->is_suspended)
		return "suspended";
	if (info->pause_reason[0])
		*reason = info->pause_reason;
	if (*reason || !info->settings[LM_CLONE_HYDRATION] || !info->settings[LM_CLONE_THRESHOLD])
		return "paused";
	return lm_call_has_lasting_owner(call) ? "hydrating" : "idle";
}

static json_t *number_or_null(bool is_known, uint64_t number)
{
	return is_known ? json_integer((json_int_t)number) : json_null();
}

json_t *lm_clone_describe_progress(struct lm_call *call, const struct lm_record *record,
				   const struct lm_clone_info *info)
{
	uint64_t size = record->size, done = hydrated_bytes(info, size);
	uint64_t rate = info->settings[LM_CLONE_RATE];
	const char *reason = NULL;
	const char *state = state_of(call, record, info, &reason);
	uint64_t speed = g_str_equal(state, "hydrating") ? info->bytes_per_second ?: rate : 0;
	uint64_t tenths_of_percent = info->hydrated_regions * 1000 / info->regions;

	return json_pack("{s:s, s:s?, s:I, s:f, s:o, s:o, s:o, s:b, s:I}", "state", state, "reason",
			 reason, "hydrated", (json_int_t)done, "percent",
			 (double)tenths_of_percent / 10, "speed", number_or_null(speed > 0, speed),
			 "seconds_left",
			 number_or_null(speed > 0, lm_div_round_up(size - done, speed ?: 1)),
			 "rate", number_or_null(rate > 0, rate), "hydrate_on_read",
			 info->settings[LM_CLONE_HYDRATE_ON_READ] != 0, "region_size",
			 (json_int_t)info->region_bytes);
}

/* The same members, for a clone that has no target to ask. */
static json_t *describe_state(const char *state, const char *reason, const uint64_t *done)
{
	return json_pack("{s:s, s:o?, s:o, s:o, s:n, s:n, s:n, s:n, s:n}", "state", state, "reason",
			 reason ? json_string(reason) : NULL, "hydrated",
			 number_or_null(done, done ? *done : 0), "percent",
			 done ? json_real(100) : json_null(), "speed", "seconds_left", "rate",
			 "hydrate_on_read", "region_size");
}

static json_t *public_word(const struct lm_record *record, unsigned position)
{
	g_autofree char *word = lm_table_word(record->table, position);
	g_autofree char *shown = word ? lm_word_public(word) : NULL;

	return shown ? json_string(shown) : NULL;
}

static json_t *describe(struct lm_call *call, const struct lm_found_clone *found)
{
	const struct lm_record *base = found->base;
	json_t *source = found->is_linear
				 ? json_incref(json_object_get(found->device->properties, "source"))
				 : public_word(base, LM_CLONE_SOURCE_POSITION);
	json_t *entry = json_pack("{s:s, s:I, s:o?, s:o?}", "name", found->device->name, "size",
				  (json_int_t)base->size, "source", source, "dest",
				  public_word(base, found->is_linear ? 0 : LM_CLONE_DEST_POSITION));
	g_autoptr(GError) error = NULL;
	struct lm_clone_info info;

	if (found->is_linear)
		json_object_update_new(entry, describe_state("done", NULL, &base->size));
	else if (get_info(call, found, &info, &error) < 0)
		json_object_update_new(entry, describe_state("unavailable", error->message, NULL));
	else
		json_object_update_new(entry,
				       lm_clone_describe_progress(call, found->device, &info));
	return entry;
}

int lm_clone_report(struct lm_call *call, const char *name, GError **error)
{
	g_auto(lm_found_clone_t) found = { 0 };
	int r = lock_clone(call, name, &found, error);

	if (r < 0)
		return r;

	json_t *entry = describe(call, &found);

	if (g_str_equal(lm_json_text(entry, "state"), "idle"))
		json_object_set_new(entry, "note",
				    json_sprintf("Copying runs while tcmu-runner or 'lunmap serve' "
						 "does, or in 'lunmap clone wait %s'.",
						 name));
	return lm_call_return(call, entry);
}

static int clone_list(struct lm_call *call, GError **error)
{
	g_autoptr(GPtrArray) records = NULL;
	int r = lm_params_finish(call, error);

	if (r == 0)
		r = lm_record_list(call->catalogue, NULL, NULL, &records, error);
	if (r < 0)
		return r;

	json_t *clones = json_array();

	for (guint i = 0; i < records->len; i++) {
		const struct lm_record *record = records->pdata[i];
		g_auto(lm_found_clone_t) found = { 0 };

		if (find_clone(call, record->name, &found, NULL) < 0)
			continue;
		/* It may be turning linear just now. */
		clear_found(&found);
		if (lock_clone(call, record->name, &found, NULL) == 0)
			json_array_append_new(clones, describe(call, &found));
		lm_call_unlock_all(call);
	}
	return lm_call_return(call, json_pack("{s:o}", "clones", clones));
}

static void wish(struct lm_clone_wishes *wishes, enum lm_clone_setting setting, uint64_t value)
{
	wishes->is_given[setting] = true;
	wishes->values[setting] = value;
}

void lm_clone_read_wishes(struct lm_call *call, struct lm_clone_wishes *wishes)
{
	if (lm_param_is_given(call, "rate"))
		wish(wishes, LM_CLONE_RATE, lm_param_size(call, "rate"));
	if (lm_param_is_given(call, "hydrate_on_read"))
		wish(wishes, LM_CLONE_HYDRATE_ON_READ, lm_param_flag(call, "hydrate_on_read"));
}

static int apply_wishes(struct lm_target *target, void *arg, GError **error)
{
	const struct lm_clone_wishes *wishes = arg;
	int r = 0;

	for (enum lm_clone_setting setting = 0; r == 0 && setting < LM_CLONE_SETTINGS; setting++)
		if (wishes->is_given[setting])
			r = lm_clone_set(lm_clone_of(target), setting, wishes->values[setting],
					 error);
	lm_clone_retry(lm_clone_of(target));
	return r;
}

/* A clone that is done has nothing to steer. That is no error, as it may end at any moment. */
static int steer(struct lm_call *call, const char *name, struct lm_clone_wishes *wishes,
		 GError **error)
{
	g_auto(lm_found_clone_t) found = { 0 };
	int r = lock_clone(call, name, &found, error);

	if (r == 0 && !found.is_linear)
		r = lm_device_run(call, found.base->name, &lm_clone_type, apply_wishes, wishes,
				  error);
	return r < 0 ? r : lm_clone_report(call, name, error);
}

static int clone_set(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	struct lm_clone_wishes wishes = { 0 };

	lm_clone_read_wishes(call, &wishes);

	int r = lm_params_finish(call, error);

	if (r == 0 && !wishes.is_given[LM_CLONE_RATE] && !wishes.is_given[LM_CLONE_HYDRATE_ON_READ])
		r = lm_fail(error, EINVAL, "nothing to set: give --rate or --hydrate-on-read");
	return r < 0 ? r : steer(call, name, &wishes, error);
}

static int clone_pause(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	struct lm_clone_wishes wishes = { 0 };
	int r = lm_params_finish(call, error);

	wish(&wishes, LM_CLONE_HYDRATION, false);
	return r < 0 ? r : steer(call, name, &wishes, error);
}

static int accept_loss(struct lm_target *target, void *arg G_GNUC_UNUSED,
		       GError **error G_GNUC_UNUSED)
{
	lm_clone_accept_loss(lm_clone_of(target));
	return 0;
}

/* Resuming the target reads its metadata again, which ends the mode that a failed commit left. */
static int revive(struct lm_call *call, const struct lm_record *base, GError **error)
{
	struct lm_mapped *mapped;
	int r = lm_device_activate(call, base->name, &mapped, error);

	if (r == 0)
		r = lm_mapped_run(mapped, &lm_clone_type, accept_loss, NULL, error);
	if (r < 0)
		return r;
	r = lm_mapped_suspend(mapped, error);
	return r < 0 ? lm_mapped_resume(mapped, NULL) ?: r : lm_mapped_resume(mapped, error);
}

static int clone_resume(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	g_auto(lm_found_clone_t) found = { 0 };
	struct lm_clone_wishes wishes = { 0 };
	struct lm_clone_info info;
	int r = lm_params_finish(call, error);

	if (r == 0)
		r = lock_clone(call, name, &found, error);
	if (r == 0 && !found.is_linear) {
		r = get_info(call, &found, &info, error);
		if (r == 0 && info.settings[LM_CLONE_THRESHOLD] == 0)
			wish(&wishes, LM_CLONE_THRESHOLD, LM_CLONE_DEFAULT_THRESHOLD);
		if (r == 0 && info.mode != LM_CLONE_WRITABLE && !found.base->is_suspended)
			r = revive(call, found.base, error);
	}
	wish(&wishes, LM_CLONE_HYDRATION, true);
	return r < 0 ? r : steer(call, name, &wishes, error);
}

/* Does nothing unless the device is a clone of ours that is done. */
static int finish(struct lm_call *call, const char *name, GError **error)
{
	g_auto(lm_found_clone_t) found = { 0 };
	struct lm_clone_info info;
	int r = lock_clone(call, name, &found, error);

	if (r < 0 || found.is_linear || !g_str_equal(found.device->kind, LM_CLONE_KIND))
		return r;
	r = get_info(call, &found, &info, error);
	if (r < 0 || !info.is_done)
		return r;
	return lm_device_make_linear(call, found.base, LM_CLONE_DEST_POSITION, error);
}

static int clone_react(struct lm_call *call, const struct lm_record *device, enum lm_event event,
		       GError **error)
{
	if (event != LM_EVENT_DONE || !g_str_equal(device->kind, LM_CLONE_KIND))
		return 0;
	return finish(call, device->name, error);
}

struct watch {
	bool has_retried;
	struct lm_clone_info info;
};

static int watch_a_while(struct lm_target *target, void *arg, GError **error)
{
	struct lm_clone *clone = lm_clone_of(target);
	struct watch *watch = arg;

	/* Whoever starts to wait has perhaps just mended the source. */
	if (!watch->has_retried)
		lm_clone_retry(clone);
	watch->has_retried = true;

	int r = lm_clone_wait(clone, lm_now() + PROGRESS_PERIOD, error);

	lm_clone_get_info(clone, &watch->info);
	return r == -ETIMEDOUT || r == -EAGAIN ? 0 : r;
}

/* -EAGAIN, with no error set, while it goes on. */
static int wait_a_while(struct lm_call *call, const char *name, struct watch *watch, GError **error)
{
	g_auto(lm_found_clone_t) found = { 0 };
	g_autoptr(GError) failure = NULL;
	struct lm_mapped *mapped;
	int r = lock_clone(call, name, &found, error);

	if (r < 0 || found.is_linear)
		return r;
	if (found.base->is_suspended)
		return lm_fail(error, EBUSY, "'%s' is suspended: run 'lunmap dm resume %s'", name,
			       name);
	r = lm_device_activate(call, found.base->name, &mapped, error);
	if (r < 0)
		return r;

	lm_call_unlock_all(call);
	r = lm_mapped_run(mapped, &lm_clone_type, watch_a_while, watch, &failure);
	if (r < 0 && r != -EMEDIUMTYPE)
		return lm_fail(error, -r, "'%s': %s; to go on, run 'lunmap clone resume %s'", name,
			       failure->message, name);
	if (r == 0)
		lm_call_progress(call, "hydrating", hydrated_bytes(&watch->info, found.base->size),
				 found.base->size);
	return r == 0 && watch->info.is_done ? finish(call, name, error) : -EAGAIN;
}

static int clone_wait(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	struct watch watch = { 0 };
	int r = lm_params_finish(call, error);

	while (r == 0 && (r = wait_a_while(call, name, &watch, error)) == -EAGAIN &&
	       !(error && *error))
		r = lm_call_pause(call, LM_MILLISECOND, error);
	return r < 0 ? r : lm_clone_report(call, name, error);
}

static int clone_delete(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	g_auto(lm_found_clone_t) found = { 0 };
	int r = lm_params_finish(call, error);

	if (r == 0)
		r = lock_clone(call, name, &found, error);
	if (r == 0)
		r = lm_device_remove(call, name, NULL, NULL, error);
	if (r < 0)
		return r;

	g_autoptr(json_t) dest =
		public_word(found.base, found.is_linear ? 0 : LM_CLONE_DEST_POSITION);

	return lm_call_return(call,
			      json_pack("{s:o}", "note",
					json_sprintf("%s is kept, and holds %s of the data.",
						     json_string_value(dest) ?: "The destination",
						     found.is_linear ? "all" : "only part")));
}

static int clone_before_change(struct lm_call *call, const struct lm_change *change, GError **error)
{
	const char *name = change->device->name;
	g_auto(lm_found_clone_t) found = { 0 };

	if (change->kind != LM_CHANGE_RESIZE || find_clone(call, name, &found, NULL) < 0 ||
	    found.is_linear)
		return 0;
	return lm_fail(
		error, EBUSY,
		"'%s' cannot be resized while it is a clone: run 'lunmap clone wait %s' first",
		name, name);
}

static int check_cfgstring(const char *name, const json_t *options, GError **error)
{
	if (!lm_json_text(options, "source") != !lm_json_text(options, "dest"))
		return lm_fail(error, EINVAL, "to make '%s', give both source=DEV and dest=DEV",
			       name);
	return 0;
}

const struct lm_feature lm_clone_feature = {
	.name = "clone",
	.methods =
		(const struct lm_method[]){
			{ "clone.create", lm_clone_create_method, LM_METHOD_CREATES },
			{ "clone.list", clone_list, LM_METHOD_LOOKS },
			{ "clone.set", clone_set, 0 },
			{ "clone.pause", clone_pause, 0 },
			{ "clone.resume", clone_resume, 0 },
			{ "clone.wait", clone_wait, 0 },
			{ "clone.delete", clone_delete, 0 },
			{ 0 },
		},
	.subtypes =
		(const struct lm_subtype[]){
			{
				.name = "clone",
				.options = (const char *const[]){ "source", "dest", "metadata",
								  "region_size", "rate",
								  "hydrate_on_read", NULL },
				.check = check_cfgstring,
				.create = lm_clone_create_from_cfgstring,
			},
			{ 0 },
		},
	.before_change = clone_before_change,
	.react = clone_react,
};
