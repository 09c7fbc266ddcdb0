/* `lunmap volume label` and `find`. Neither touches a device, so both work when a disk is dead. */
#include <string.h>

#include "control/device.h"
#include "control/names.h"
#include "control/volume.h"

#define MAX_LABELS 64
#define MAX_KEY_BYTES 64
#define MAX_VALUE_BYTES 1024

static int check_label(const char *key, const json_t *value, bool may_be_null, GError **error)
{
	int r = lm_name_check(key, MAX_KEY_BYTES, error);

	if (r < 0 || (may_be_null && json_is_null(value)))
		return r;
	if (json_string_length(value) == 0 || json_string_length(value) > MAX_VALUE_BYTES)
		return lm_fail(error, EINVAL, "the label '%s' needs a text of 1 to %d bytes", key,
			       MAX_VALUE_BYTES);
	return 0;
}

static int check_labels(json_t *labels, bool may_be_null, GError **error)
{
	int r = 0;

	if (!json_is_object(labels))
		return lm_fail(error, EINVAL, "\"labels\" must be an object of texts");
	if (json_object_size(labels) > MAX_LABELS)
		return lm_fail(error, EINVAL, "a volume has at most %d labels: remove some",
			       MAX_LABELS);
	for (void *label = json_object_iter(labels); r == 0 && label;
	     label = json_object_iter_next(labels, label))
		r = check_label(json_object_iter_key(label), json_object_iter_value(label),
				may_be_null, error);
	return r;
}

json_t *lm_param_labels(struct lm_call *call)
{
	return lm_param_is_given(call, "labels") ? json_object_get(call->params, "labels") : NULL;
}

int lm_volume_first_properties(json_t *labels, json_t **properties, GError **error)
{
	int r = labels ? check_labels(labels, false, error) : 0;

	*properties = r == 0 && labels ? json_pack("{sO}", "labels", labels) : NULL;
	return r;
}

json_t *lm_volume_labels(const struct lm_record *volume)
{
	json_t *labels = json_object_get(volume->properties, "labels");

	return json_is_object(labels) ? json_copy(labels) : json_object();
}

static void apply_changes(json_t *labels, json_t *changes)
{
	for (void *change = json_object_iter(changes); change;
	     change = json_object_iter_next(changes, change)) {
		json_t *value = json_object_iter_value(change);

		if (json_is_null(value))
			json_object_del(labels, json_object_iter_key(change));
		else
			json_object_set(labels, json_object_iter_key(change), value);
	}
}

int lm_volume_label_method(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	json_t *changes = lm_param_labels(call);
	g_autoptr(lm_record_t) volume = NULL;

	int r = lm_params_finish(call, error);
	if (r == 0 && changes)
		r = check_labels(changes, true, error);
	if (r == 0)
		r = lm_device_lock(call, name, "volume", &volume, error);
	if (r < 0)
		return r;

	g_autoptr(json_t) labels = lm_volume_labels(volume);
	apply_changes(labels, changes);
	r = check_labels(labels, false, error);
	if (r == 0 && changes)
		r = lm_record_set(call->catalogue, volume->id, json_pack("{sO}", "labels", changes),
				  error);
	return r < 0 ? r
		     : lm_call_return(call, json_pack("{ss sO}", "name", name, "labels", labels));
}

json_t *lm_volume_describe_record(const struct lm_record *volume)
{
	return json_pack("{ss sI ss? ss sb ss so}", "name", volume->name, "size",
			 (json_int_t)volume->size, "parent", volume->parent, "serial",
			 volume->serial, "read_only", volume->is_read_only, "created",
			 volume->created, "labels", lm_volume_labels(volume));
}

static bool has_labels(const struct lm_record *volume, json_t *wanted)
{
	const json_t *labels = json_object_get(volume->properties, "labels");

	for (void *label = json_object_iter(wanted); label;
	     label = json_object_iter_next(wanted, label)) {
		const json_t *value = json_object_iter_value(label);
		const json_t *actual = json_object_get(labels, json_object_iter_key(label));

		if (json_is_null(value) ? actual != NULL : !json_equal(value, actual))
			return false;
	}
	return true;
}

int lm_volume_find_method(struct lm_call *call, GError **error)
{
	const char *prefix = lm_param_text_or(call, "prefix", NULL);
	json_t *wanted = lm_param_labels(call);
	g_autoptr(GPtrArray) records = NULL;

	int r = lm_params_finish(call, error);
	if (r == 0 && wanted)
		r = check_labels(wanted, true, error);
	if (r == 0)
		r = lm_record_list(call->catalogue, "volume", prefix, &records, error);
	if (r < 0)
		return r;

	json_t *volumes = json_array();
	for (unsigned i = 0; i < records->len; i++)
		if (has_labels(records->pdata[i], wanted))
			json_array_append_new(volumes,
					      lm_volume_describe_record(records->pdata[i]));
	return lm_call_return(call, json_pack("{so}", "volumes", volumes));
}
