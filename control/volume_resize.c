/* `lunmap volume resize`. */
#include "control/device.h"
#include "control/names.h"
#include "control/volume.h"

#define ZERO_PATIENCE (20 * LM_SECOND)

struct truncation {
	uint32_t id;
	uint64_t offset;
};

static int truncate_id(struct lm_pool *pool, void *arg, GError **error)
{
	const struct truncation *truncation = arg;

	return lm_pool_truncate_volume(pool, truncation->id, truncation->offset, error);
}

/* The volume may or may not have got its shorter table. */
int lm_volume_finish_truncation(struct lm_call *call, const struct lm_record *device,
				const json_t *details, GError **error)
{
	g_auto(lm_named_volume_t) volume = { 0 };
	int r = lm_volume_find(call, device->name, &volume, error);

	if (r < 0 || volume.record->size != lm_json_number(details, "size"))
		return r;

	struct truncation truncation = { volume.id, volume.record->size };
	return lm_with_pool(call, volume.pool, truncate_id, &truncation, error);
}

/* The last block stays mapped, and growing again must not bring back the rest of it. */
static int zero_rest_of_block(struct lm_call *call, const struct lm_named_volume *volume,
			      uint64_t size, GError **error)
{
	const struct lm_record *record = volume->record;
	const struct lm_change change = { .kind = LM_CHANGE_RESIZE,
					  .device = record,
					  .size = size };
	struct lm_pool_info info;
	struct lm_mapped *mapped;

	int r = lm_device_activate(call, record->name, &mapped, error);
	if (r == 0)
		r = lm_pool_read_info(call, volume->pool, &info, error);
	if (r < 0 || size % info.block_bytes == 0)
		return r;

	/* Nothing is destroyed for a change that will be refused. */
	r = lm_features_before_change(call, &change, error);
	if (r < 0)
		return r;

	const struct lm_req zero = {
		.op = LM_ZERO,
		.flags = LM_REQ_FUA | LM_REQ_UNMAP,
		.offset = size,
		.length = MIN(record->size, lm_round_up(size, info.block_bytes)) - size,
		.deadline = lm_now() + ZERO_PATIENCE,
	};
	r = lm_dev_submit(lm_mapped_dev(mapped), &zero);
	return r < 0 ? lm_fail_errno(error, r, "cannot clear the end of '%s'", record->name) : 0;
}

int lm_volume_resize(struct lm_call *call, const struct lm_named_volume *volume, uint64_t size,
		     GError **error)
{
	const struct lm_record *record = volume->record;
	g_autoptr(json_t) details = json_pack("{sI}", "size", (json_int_t)size);
	int64_t intent;

	if (size >= record->size)
		return size == record->size ? 0 : lm_device_resize(call, record->name, size, error);

	int r = zero_rest_of_block(call, volume, size, error);
	if (r == 0)
		r = lm_intent_begin(call->catalogue, LM_TRUNCATE_INTENT, record->id,
				    json_incref(details), &intent, error);
	if (r < 0)
		return r;

	int resized = lm_device_resize(call, record->name, size, error);
	r = lm_volume_finish_truncation(call, record, details, resized < 0 ? NULL : error);
	if (r == 0)
		r = lm_intent_end(call->catalogue, intent, resized < 0 ? NULL : error);
	return resized < 0 ? resized : r;
}

int lm_volume_check_nothing_above(struct lm_call *call, const struct lm_record *volume,
				  GError **error)
{
	g_autofree char *word = g_strconcat("@", volume->name, NULL);
	g_autoptr(json_t) users = NULL;
	int r = lm_record_users(call->catalogue, word, &users, error);

	if (json_array_size(users) == 0)
		return r;
	return lm_fail(error, EBUSY, "'%s' cannot shrink beneath '%s': remove that first",
		       volume->name, lm_json_text(json_array_get(users, 0), "name"));
}

static int check_shrinkable(struct lm_call *call, const struct lm_record *volume, bool is_forced,
			    GError **error)
{
	int r = lm_volume_check_nothing_above(call, volume, error);
	if (r < 0)
		return r;

	if (volume->is_read_only)
		return lm_fail(error, EROFS, "'%s' is read-only: see 'lunmap volume set --help'",
			       volume->name);
	if (!is_forced)
		return lm_fail(error, EPERM,
			       "'%s' has %s, and shrinking destroys its end: use --force to do so",
			       volume->name, lm_size_format(volume->size).text);
	return 0;
}

int lm_volume_resize_method(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	uint64_t size = lm_param_size(call, "size");
	bool is_forced = lm_param_flag(call, "force");
	g_auto(lm_named_volume_t) volume = { 0 };

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_volume_check_size(size, error);
	if (r == 0)
		r = lm_volume_lock(call, name, &volume, error);
	if (r == 0 && size < volume.record->size)
		r = check_shrinkable(call, volume.record, is_forced, error);
	if (r == 0)
		r = lm_volume_resize(call, &volume, size, error);
	return r < 0 ? r
		     : lm_call_return(call,
				      json_pack("{ss sI}", "name", name, "size", (json_int_t)size));
}
