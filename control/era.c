/*
 * Changed-block tracking. `era enable` slides a layer under a device's name; a user:era cfgstring
 * and `dm create` make a device whose own table is an era. The other commands take either.
 */
#include "engine/era/era.h"

#include <inttypes.h>

#include "control/backing.h"
#include "control/device.h"
#include "control/feature.h"
#include "control/names.h"
#include "control/overlay.h"

#define LAYER "era"
#define DEFAULT_BLOCK (64 * LM_KIB)
#define MAX_BLOCK LM_GIB

enum {
	METADATA_POSITION,
	ORIGIN_POSITION
};

/* The device or part whose table is the era. -ENODATA, with no error set, if there is none. */
static int find_era_quietly(struct lm_call *call, const char *name, struct lm_record **era,
			    GError **error)
{
	g_autoptr(lm_record_t) base = NULL;
	int r = lm_layer_find_any(call, name, LAYER, era, error);

	if (r < 0 || *era)
		return r;

	r = lm_layer_base(call, name, &base, error);
	if (r < 0)
		return r;
	if (!lm_table_is(base->table, lm_era_type.name))
		return -ENODATA;
	*era = g_steal_pointer(&base);
	return 0;
}

static int find_era(struct lm_call *call, const char *name, struct lm_record **era, GError **error)
{
	int r = find_era_quietly(call, name, era, error);

	if (r == -ENODATA)
		return lm_fail(error, ENODATA,
			       "changes to '%s' are not tracked: start with 'lunmap era enable %s'",
			       name, name);
	return r;
}

static int with_era(struct lm_call *call, const struct lm_record *era, lm_target_job *job,
		    void *arg, GError **error)
{
	return lm_device_run(call, era->name, &lm_era_type, job, arg, error);
}

static int get_info(struct lm_target *target, void *info, G_GNUC_UNUSED GError **error)
{
	lm_era_get_info(lm_era_of(target), info);
	return 0;
}

/* What to track, and how. */
struct tracking {
	const char *metadata; /* NULL for a file in the state directory */
	uint64_t block_bytes; /* 0 for the default */
	bool may_wipe;
	const char *origin;
	uint64_t size;
};

static int choose_block_size(struct tracking *tracking, GError **error)
{
	uint64_t least = lm_div_round_up(tracking->size, LM_ERA_MAX_BLOCKS);

	if (tracking->block_bytes == 0)
		for (tracking->block_bytes = DEFAULT_BLOCK; tracking->block_bytes < least;)
			tracking->block_bytes *= 2;
	if (tracking->block_bytes % LM_ERA_BLOCK_UNIT != 0 || tracking->block_bytes > MAX_BLOCK)
		return lm_fail(error, EINVAL, "the block size must be a multiple of 4K, up to 1G");
	if (tracking->block_bytes < least)
		return lm_fail(error, EINVAL, "a device of %s needs a block size of at least %s",
			       lm_size_format(tracking->size).text,
			       lm_size_format(lm_round_up(least, LM_ERA_BLOCK_UNIT)).text);
	return 0;
}

/* Makes the metadata ready, and returns the table. */
static int prepare_table(struct lm_call *call, struct tracking *tracking, char **table,
			 GError **error)
{
	g_autofree char *metadata = NULL;
	int r = choose_block_size(tracking, error);

	if (r == 0)
		r = lm_metadata_prepare(
			call, "era", tracking->metadata,
			lm_era_metadata_bytes(tracking->size, tracking->block_bytes),
			tracking->may_wipe, &metadata, error);
	if (r < 0)
		return r;

	g_autofree char *quoted_metadata = lm_table_quote(metadata);
	g_autofree char *quoted_origin = lm_table_quote(tracking->origin);

	*table = g_strdup_printf("0 %" PRIu64 " era %s %s %" PRIu64, tracking->size / LM_SECTOR,
				 quoted_metadata, quoted_origin, tracking->block_bytes / LM_SECTOR);
	return 0;
}

static int check_can_enable(struct lm_call *call, const struct lm_record *device,
			    const char *metadata, GError **error)
{
	g_autoptr(lm_record_t) era = NULL;
	g_autofree char *word = g_strconcat("@", device->name, NULL);
	int r = find_era_quietly(call, device->name, &era, error);

	if (r == 0)
		return lm_fail(error, EEXIST, "changes to '%s' are tracked already", device->name);
	if (r != -ENODATA)
		return r;
	if (g_str_equal(device->kind, "pool") || lm_name_is_part(device->name))
		return lm_fail(error, EINVAL,
			       "'%s' is not a disk of its own: name a volume or a device",
			       device->name);
	return metadata ? lm_guard_apart(call, metadata, word, error) : 0;
}

static int report_era(struct lm_call *call, const char *name, GError **error)
{
	g_autoptr(lm_record_t) era = NULL;
	struct lm_era_info info;
	int r = find_era(call, name, &era, error);

	if (r == 0)
		r = with_era(call, era, get_info, &info, error);
	if (r < 0)
		return r;
	return lm_call_return(call, json_pack("{s:s, s:I, s:I}", "device", name, "era",
					      (json_int_t)info.current_era, "block_size",
					      (json_int_t)info.block_bytes));
}

static int era_enable(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "device");
	struct tracking tracking = {
		.metadata = lm_param_text_or(call, "metadata", NULL),
		.block_bytes = lm_param_size_or(call, "block_size", 0),
		.may_wipe = lm_param_flag(call, "force"),
	};
	g_autoptr(lm_record_t) device = NULL;
	g_autofree char *table = NULL;
	int r = lm_params_finish(call, error);

	if (r == 0 && tracking.block_bytes == 0 && lm_param_is_given(call, "block_size"))
		r = lm_fail(error, EINVAL, "the block size must be a multiple of 4K, up to 1G");
	if (r == 0)
		r = lm_device_lock(call, name, NULL, &device, error);
	if (r == 0)
		r = check_can_enable(call, device, tracking.metadata, error);
	if (r < 0)
		return r;

	g_autofree char *beneath = lm_name_of_part(name, LAYER);
	g_autofree char *origin = g_strconcat("@", beneath, NULL);

	tracking.origin = origin;
	tracking.size = device->size;
	r = prepare_table(call, &tracking, &table, error);
	if (r == 0)
		r = lm_layer_push(call, name, LAYER, table, error);
	return r < 0 ? r : report_era(call, name, error);
}

/* Reads the one parameter of a method that changes an era, and locks the device. */
static int lock_era(struct lm_call *call, const char **name, struct lm_record **era, GError **error)
{
	*name = lm_param_text(call, "device");

	int r = lm_params_finish(call, error);

	if (r == 0)
		r = lm_call_lock(call, *name, error);
	return r < 0 ? r : find_era(call, *name, era, error);
}

static int checkpoint(struct lm_target *target, void *started, GError **error)
{
	return lm_era_checkpoint(lm_era_of(target), started, error);
}

static int era_checkpoint(struct lm_call *call, GError **error)
{
	g_autoptr(lm_record_t) era = NULL;
	const char *name;
	uint32_t started;
	int r = lock_era(call, &name, &era, error);

	if (r == 0)
		r = with_era(call, era, checkpoint, &started, error);
	if (r < 0)
		return r;
	return lm_call_return(call,
			      json_pack("{s:s, s:I}", "device", name, "era", (json_int_t)started));
}

static int era_disable(struct lm_call *call, GError **error)
{
	g_autoptr(lm_record_t) era = NULL;
	const char *name;
	int r = lock_era(call, &name, &era, error);

	if (r < 0)
		return r;
	if (g_strcmp0(era->layer, LAYER) == 0)
		return lm_layer_pop(call, name, LAYER, error);
	return lm_device_make_linear(call, era, ORIGIN_POSITION, error);
}

struct changes {
	uint64_t since;
	GArray *ranges; /* of struct lm_era_range */
	struct lm_era_info info;
};

static int add_range(void *ranges, uint64_t offset, uint64_t length)
{
	struct lm_era_range range = { offset, length };

	g_array_append_val(ranges, range);
	return 0;
}

static int list_changes(struct lm_target *target, void *arg, GError **error)
{
	struct changes *changes = arg;

	lm_era_get_info(lm_era_of(target), &changes->info);
	return lm_era_changed(lm_era_of(target), changes->since, add_range, changes->ranges, error);
}

static json_t *ranges_to_json(const GArray *ranges)
{
	json_t *list = json_array();

	for (guint i = 0; i < ranges->len; i++) {
		const struct lm_era_range *range = &g_array_index(ranges, struct lm_era_range, i);

		json_array_append_new(list,
				      json_pack("{s:I, s:I}", "offset", (json_int_t)range->offset,
						"length", (json_int_t)range->length));
	}
	return list;
}

static int era_changed(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "device");
	g_autoptr(GArray) ranges = g_array_new(false, false, sizeof(struct lm_era_range));
	struct changes changes = { .since = lm_param_number(call, "since"), .ranges = ranges };
	g_autoptr(lm_record_t) era = NULL;
	int r = lm_params_finish(call, error);

	if (r == 0)
		r = find_era(call, name, &era, error);
	if (r == 0)
		r = with_era(call, era, list_changes, &changes, error);
	if (r < 0)
		return r;
	return lm_call_return(call, json_pack("{s:s, s:I, s:I, s:I, s:o}", "device", name, "since",
					      (json_int_t)changes.since, "era",
					      (json_int_t)changes.info.current_era, "block_size",
					      (json_int_t)changes.info.block_bytes, "ranges",
					      ranges_to_json(ranges)));
}

static int mark(struct lm_target *target, void *arg, GError **error)
{
	const GArray *ranges = arg;

	return lm_era_mark(lm_era_of(target), (const void *)ranges->data, ranges->len, error);
}

static int mark_above(struct lm_call *call, const char *name, GArray *ranges, unsigned depth,
		      GError **error);

/* Marks one device that lies on what will change. Only eras and layers keep the offsets. */
static int mark_user(struct lm_call *call, const json_t *use, GArray *ranges, unsigned depth,
		     GError **error)
{
	const char *name = lm_json_text(use, "name"), *target = lm_json_text(use, "target");
	g_autofree char *whole = lm_name_of_whole(name);
	g_autoptr(lm_record_t) user = NULL;
	g_autoptr(GArray) all = g_array_new(false, false, sizeof(struct lm_era_range));
	int r = lm_call_lock(call, whole, error);

	if (r == 0)
		r = lm_record_find(call->catalogue, name, NULL, &user, error);
	if (r < 0)
		return r;
	/* A classic snapshot keeps its content, whatever becomes of its origin. */
	if (g_str_equal(target, "snapshot"))
		return 0;
	if (!g_str_equal(target, lm_era_type.name)) {
		add_range(all, 0, user->size);
		return mark_above(call, name, user->layer ? ranges : all, depth + 1, error);
	}
	if (lm_json_number(use, "position") != ORIGIN_POSITION ||
	    !lm_table_is(user->table, lm_era_type.name))
		return lm_fail(
			error, EBUSY,
			"the era table of '%s' could not record this change: remove it first",
			whole);
	r = with_era(call, user, mark, ranges, error);
	return r < 0 ? r : mark_above(call, name, ranges, depth + 1, error);
}

/* The locks keep checkpoints away until the change has been made. */
static int mark_above(struct lm_call *call, const char *name, GArray *ranges, unsigned depth,
		      GError **error)
{
	g_autofree char *word = g_strconcat("@", name, NULL);
	g_autoptr(json_t) uses = NULL;

	if (depth > LM_MAX_STACK_DEPTH)
		return lm_fail(error, ELOOP, "the devices above '%s' are stacked too deep", name);

	int r = lm_record_users(call->catalogue, word, &uses, error);

	for (size_t i = 0; r == 0 && i < json_array_size(uses); i++)
		r = mark_user(call, json_array_get(uses, i), ranges, depth, error);
	return r;
}

static int before_rollback(struct lm_call *call, const struct lm_change *change, GError **error)
{
	g_autoptr(GArray) ranges = g_array_new(false, false, sizeof(struct lm_era_range));
	g_autoptr(lm_record_t) base = NULL;
	int r = lm_layer_base(call, change->device->name, &base, error);

	for (guint i = 0; i < change->ranges->len; i++) {
		const struct lm_range *range = &g_array_index(change->ranges, struct lm_range, i);

		add_range(ranges, range->offset, range->length);
	}
	return r < 0 ? r : mark_above(call, base->name, ranges, 0, error);
}

/* Metadata in a file grows with its device. On any other DEV, the target says if it is too small.
 */
static int grow_metadata(struct lm_call *call, const struct lm_record *era, uint64_t size,
			 GError **error)
{
	g_autofree char *word = lm_table_word(era->table, METADATA_POSITION);
	struct lm_era_info info;
	struct lm_dev *metadata;
	int r = with_era(call, era, get_info, &info, error);

	if (r == 0)
		r = lm_backing_open(call, word, &metadata, error);
	if (r < 0)
		return r;
	r = lm_dev_grow(metadata, lm_era_metadata_bytes(size, info.block_bytes));
	return r < 0 && r != -ENOTSUP ? lm_fail_errno(error, r, "cannot grow the era metadata") : 0;
}

static int before_resize(struct lm_call *call, const struct lm_change *change, GError **error)
{
	const char *name = change->device->name;
	g_autoptr(lm_record_t) era = NULL;
	int r = find_era_quietly(call, name, &era, error);

	if (r < 0)
		return r == -ENODATA ? 0 : r;
	/* Were it grown again, the part that was cut off would pass for unchanged. */
	if (change->size < change->device->size)
		return lm_fail(error, EBUSY,
			       "'%s' cannot shrink while its changes are tracked: run 'lunmap era "
			       "disable %s' first",
			       name, name);
	return grow_metadata(call, era, change->size, error);
}

static int era_before_change(struct lm_call *call, const struct lm_change *change, GError **error)
{
	if (change->kind == LM_CHANGE_ROLLBACK)
		return before_rollback(call, change, error);
	return change->kind == LM_CHANGE_RESIZE ? before_resize(call, change, error) : 0;
}

static int check_origin(struct lm_call *call, struct tracking *tracking, uint64_t size,
			GError **error)
{
	struct lm_dev *origin;
	int r = lm_guard_write(call, tracking->origin, error);

	if (r == 0)
		r = lm_guard_all_writers(call, tracking->origin, error);
	if (r == 0 && tracking->metadata)
		r = lm_guard_apart(call, tracking->metadata, tracking->origin, error);
	if (r == 0)
		r = lm_backing_open(call, tracking->origin, &origin, error);
	if (r < 0)
		return r;

	tracking->size = origin->size;
	if (size > tracking->size || tracking->size == 0)
		return lm_fail(error, EINVAL, "the origin holds only %s: give that size",
			       lm_size_format(tracking->size).text);
	return 0;
}

static int create_from_cfgstring(struct lm_call *call, const char *name, uint64_t size,
				 GError **error)
{
	struct tracking tracking = {
		.origin = lm_param_text(call, "origin"),
		.metadata = lm_param_text_or(call, "metadata", NULL),
		.block_bytes = lm_param_size_or(call, "block_size", 0),
	};
	g_autofree char *table = NULL;

	if (!lm_param_is_given(call, "origin"))
		return lm_fail(error, ENOENT,
			       "there is no device '%s': to make it, add ;origin=DEV", name);

	int r = lm_params_finish(call, error);

	if (r == 0)
		r = lm_name_check(name, LM_NAME_MAX, error);
	if (r == 0)
		r = check_origin(call, &tracking, size, error);
	if (r == 0)
		r = prepare_table(call, &tracking, &table, error);
	if (r < 0)
		return r;

	struct lm_device_spec spec = { .name = name, .kind = "table", .table = table };

	return lm_device_add(call, &spec, error);
}

const struct lm_feature lm_era_feature = {
	.name = "era",
	.methods =
		(const struct lm_method[]){
			{ "era.enable", era_enable, 0 },
			{ "era.checkpoint", era_checkpoint, 0 },
			{ "era.changed", era_changed, LM_METHOD_LOOKS },
			{ "era.disable", era_disable, 0 },
			{ 0 },
		},
	.subtypes =
		(const struct lm_subtype[]){
			{
				.name = "era",
				.options = (const char *const[]){ "origin", "metadata",
								  "block_size", NULL },
				.create = create_from_cfgstring,
			},
			{ 0 },
		},
	.before_change = era_before_change,
};
