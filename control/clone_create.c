/* Making a clone, by command or by cfgstring. All is checked before anything is overwritten. */
#include <inttypes.h>

#include "control/backing.h"
#include "control/clone.h"
#include "control/device.h"
#include "control/names.h"
#include "control/overlay.h"

#define DEFAULT_REGION (64 * LM_KIB)

struct plan {
	const char *name, *source, *dest;
	const char *metadata; /* NULL for a file in the state directory */
	uint64_t region_bytes;
	bool has_region_size;
	struct lm_clone_wishes wishes;
	unsigned dest_flags; /* lm_backing_flags */
	uint64_t least_size, size;
};

static void read_plan(struct lm_call *call, struct plan *plan)
{
	plan->source = lm_param_text(call, "source");
	plan->dest = lm_param_text(call, "dest");
	plan->metadata = lm_param_text_or(call, "metadata", NULL);
	plan->has_region_size = lm_param_is_given(call, "region_size");
	plan->region_bytes = lm_param_size_or(call, "region_size", DEFAULT_REGION);
	lm_clone_read_wishes(call, &plan->wishes);
}

static int check_region_size(struct plan *plan, GError **error)
{
	uint64_t least = LM_CLONE_MIN_REGION;

	while (lm_div_round_up(plan->size, least) > LM_CLONE_MAX_REGIONS)
		least *= 2;
	if (!plan->has_region_size)
		plan->region_bytes = MAX(plan->region_bytes, least);
	if (plan->region_bytes < least || plan->region_bytes > LM_CLONE_MAX_REGION ||
	    (plan->region_bytes & (plan->region_bytes - 1)))
		return lm_fail(error, EINVAL,
			       "the region size must be a power of two from %s to 1G",
			       lm_size_format(least).text);
	return 0;
}

static int check_source(struct lm_call *call, struct plan *plan, GError **error)
{
	struct lm_dev *source;
	int r = lm_backing_open(call, plan->source, &source, error);

	if (r == 0)
		r = lm_guard_all_writers(call, plan->source, error);
	if (r < 0)
		return r;

	plan->size = source->size;
	if (plan->size == 0)
		return lm_fail(error, EINVAL, "the source is empty: there is nothing to clone");
	if (plan->size < plan->least_size)
		return lm_fail(error, EINVAL, "the source holds only %s: give that size",
			       lm_size_format(plan->size).text);
	return 0;
}

/* One that cannot be opened is made, or refused, when it is prepared. */
static int check_dest(struct lm_call *call, const struct plan *plan, GError **error)
{
	struct lm_dev *dest;
	int r = lm_guard_apart(call, plan->dest, plan->source, error);

	if (r == 0 && plan->metadata)
		r = lm_guard_apart(call, plan->metadata, plan->source, error);
	if (r == 0 && g_strcmp0(plan->metadata, plan->dest) == 0)
		r = lm_fail(error, EINVAL, "the metadata and the destination must be two devices");
	if (r < 0 || lm_backing_open(call, plan->dest, &dest, NULL) < 0)
		return r;

	if (dest->size < plan->size)
		return lm_fail(error, EINVAL,
			       "the destination holds %" PRIu64 " bytes and the source %" PRIu64
			       ": grow it or name a larger one",
			       (uint64_t)dest->size, plan->size);
	return plan->metadata ? lm_guard_apart(call, plan->metadata, plan->dest, error) : 0;
}

static char *format_table(const struct plan *plan, const char *metadata)
{
	g_autofree char *quoted_metadata = lm_table_quote(metadata);
	g_autofree char *quoted_dest = lm_table_quote(plan->dest);
	g_autofree char *quoted_source = lm_table_quote(plan->source);

	return g_strdup_printf("0 %" PRIu64 " clone %s %s %s %" PRIu64
			       " 0 2 hydration_threshold %d",
			       plan->size / LM_SECTOR, quoted_metadata, quoted_dest, quoted_source,
			       plan->region_bytes / LM_SECTOR, LM_CLONE_DEFAULT_THRESHOLD);
}

/* Set afterwards, a rate limit or a pause would come too late. */
static json_t *facts_for(const struct lm_clone_wishes *wishes)
{
	json_t *facts = json_object();

	for (enum lm_clone_setting setting = 0; setting < LM_CLONE_SETTINGS; setting++) {
		uint64_t in_table = setting == LM_CLONE_HYDRATION;
		g_autofree char *key = lm_clone_fact_key(0, setting);
		g_autofree char *value = lm_clone_fact_value(wishes->values[setting], in_table);

		if (wishes->is_given[setting])
			json_object_set_new(facts, key, json_string(value));
	}
	return facts;
}

static int add_device(struct lm_call *call, const struct plan *plan, const char *metadata,
		      GError **error)
{
	g_autofree char *table = format_table(plan, metadata);
	g_autofree char *source = lm_word_public(plan->source);
	g_autoptr(json_t) properties = json_pack("{s:o?}", "source", json_string(source));
	g_autoptr(json_t) facts = facts_for(&plan->wishes);
	struct lm_device_spec spec = {
		.name = plan->name,
		.kind = LM_CLONE_KIND,
		.table = table,
		.properties = properties,
		.facts = facts,
	};

	return lm_device_add(call, &spec, error);
}

static int create(struct lm_call *call, struct plan *plan, GError **error)
{
	g_autofree char *metadata = NULL;
	struct lm_dev *dest;
	int r = lm_params_finish(call, error);

	if (r == 0)
		r = lm_name_check(plan->name, LM_NAME_MAX, error);
	if (r == 0)
		r = lm_call_lock(call, plan->name, error);
	if (r == 0)
		r = lm_record_check_absent(call->catalogue, plan->name, error);
	if (r == 0)
		r = check_source(call, plan, error);
	if (r == 0)
		r = check_region_size(plan, error);
	if (r == 0)
		r = check_dest(call, plan, error);
	if (r == 0)
		r = lm_metadata_prepare(call, "clone", plan->metadata,
					lm_clone_metadata_bytes(plan->size, plan->region_bytes),
					plan->dest_flags & LM_BACKING_FORCE, &metadata, error);
	if (r == 0)
		r = lm_backing_prepare(call, plan->dest, plan->size, plan->dest_flags, &dest,
				       error);
	return r < 0 ? r : add_device(call, plan, metadata, error);
}

int lm_clone_create_method(struct lm_call *call, GError **error)
{
	struct plan plan = {
		.name = lm_param_text(call, "name"),
		.dest_flags = lm_param_flag(call, "force") ? LM_BACKING_FORCE : 0,
	};

	read_plan(call, &plan);
	plan.wishes.is_given[LM_CLONE_HYDRATION] = lm_param_flag(call, "paused");

	int r = create(call, &plan, error);

	return r < 0 ? r : lm_clone_report(call, plan.name, error);
}

int lm_clone_create_from_cfgstring(struct lm_call *call, const char *name, uint64_t size,
				   GError **error)
{
	struct plan plan = { .name = name, .dest_flags = LM_BACKING_BLANK, .least_size = size };

	if (!lm_param_is_given(call, "source"))
		return lm_fail(error, ENOENT,
			       "there is no device '%s': to make it, add ;source=DEV;dest=DEV",
			       name);
	read_plan(call, &plan);
	return create(call, &plan, error);
}
