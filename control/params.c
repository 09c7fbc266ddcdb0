/* Reads the parameters of a call. */
#include <string.h>

#include "control/call.h"
#include "control/names.h"

static void fault(struct lm_call *call, const char *key, const char *complaint)
{
	if (!call->param_error)
		lm_fail(&call->param_error, EINVAL, "the parameter '%.40s' %s", key, complaint);
}

/* A null counts as absent. */
static json_t *take(struct lm_call *call, const char *key)
{
	json_t *value = json_object_get(call->params, key);

	g_ptr_array_add(call->params_read, g_strdup(key));
	return json_is_null(value) ? NULL : value;
}

static void require(struct lm_call *call, const char *key)
{
	if (!take(call, key))
		fault(call, key, "is missing");
}

bool lm_param_is_given(struct lm_call *call, const char *key)
{
	return take(call, key) != NULL;
}

const char *lm_param_text_or(struct lm_call *call, const char *key, const char *fallback)
{
	json_t *value = take(call, key);

	if (value && !json_is_string(value))
		fault(call, key, "must be text");
	return json_is_string(value) ? json_string_value(value) : fallback;
}

const char *lm_param_text(struct lm_call *call, const char *key)
{
	require(call, key);
	return lm_param_text_or(call, key, "");
}

uint64_t lm_param_number_or(struct lm_call *call, const char *key, uint64_t fallback)
{
	json_t *value = take(call, key);

	if (json_is_integer(value) && json_integer_value(value) >= 0)
		return (uint64_t)json_integer_value(value);
	if (value)
		fault(call, key, "must be a whole number, and not negative");
	return fallback;
}

uint64_t lm_param_number(struct lm_call *call, const char *key)
{
	require(call, key);
	return lm_param_number_or(call, key, 0);
}

uint64_t lm_param_size_or(struct lm_call *call, const char *key, uint64_t fallback)
{
	const char *text = json_string_value(take(call, key));
	uint64_t bytes;

	if (!text)
		return lm_param_number_or(call, key, fallback);
	if (call->param_error || lm_size_parse(text, &bytes, &call->param_error) < 0)
		return fallback;
	return bytes;
}

uint64_t lm_param_size(struct lm_call *call, const char *key)
{
	require(call, key);
	return lm_param_size_or(call, key, 0);
}

bool lm_param_flag(struct lm_call *call, const char *key)
{
	json_t *value = take(call, key);

	bool is_on = json_is_true(value);

	if (json_is_string(value) ? !lm_switch_parse(json_string_value(value), &is_on)
				  : value && !json_is_boolean(value))
		fault(call, key, "must be on or off");
	return is_on;
}

json_t *lm_param_array(struct lm_call *call, const char *key)
{
	json_t *value = take(call, key);

	if (!json_is_array(value))
		fault(call, key, value ? "must be an array" : "is missing");
	return value;
}

int lm_params_finish(struct lm_call *call, GError **error)
{
	for (void *member = json_object_iter(call->params); member;
	     member = json_object_iter_next(call->params, member)) {
		const char *key = json_object_iter_key(member);

		if (!g_ptr_array_find_with_equal_func(call->params_read, key, g_str_equal, NULL))
			fault(call, key, "is unknown");
	}
	return call->param_error ? lm_fail(error, EINVAL, "%s", call->param_error->message) : 0;
}
