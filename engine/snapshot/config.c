/* ORIGIN STORE P|PO|N CHUNK_SECTORS [N FEATURE...] */
#include <inttypes.h>

#include "engine/snapshot/view.h"

static const char *const feature_names[] = { "discard_zeroes_cow", "discard_passdown_origin",
					     NULL };

static void parse_store_type(struct lm_view_config *config, struct lm_args *args)
{
	enum {
		PERSISTENT,
		OVERFLOWING,
		TRANSIENT
	};
	static const char *const names[] = { "P", "PO", "N", NULL };
	unsigned type = lm_args_choice(args, "store type", names);

	config->is_persistent = type != TRANSIENT;
	config->may_overflow = type == OVERFLOWING;
}

void lm_view_parse(void *out, G_GNUC_UNUSED uint64_t length, struct lm_args *args)
{
	struct lm_view_config *config = out;

	config->origin = lm_args_dev(args, "origin device", LM_ROLE_HOME);
	config->store = lm_args_dev(args, "store device", LM_ROLE_WRITTEN | LM_ROLE_PRIVATE);
	parse_store_type(config, args);
	config->chunk_bytes = lm_args_sectors(args, "chunk size", config->is_persistent ? 0 : 1,
					      LM_SNAPSHOT_MAX_CHUNK / LM_SECTOR);
	if (__builtin_popcountll(config->chunk_bytes) > 1)
		lm_args_fail(args, "the chunk size must be a power of two");
	config->features = lm_args_features(args, feature_names);
	if (config->features == LM_DISCARD_PASSDOWN_ORIGIN)
		lm_args_fail(args, "discard_passdown_origin needs discard_zeroes_cow as well");

	if (config->is_persistent)
		config->store->roles |= LM_ROLE_METADATA;
	if (config->features & LM_DISCARD_PASSDOWN_ORIGIN)
		config->origin->roles |= LM_ROLE_WRITTEN;
}

void lm_view_format(const void *in, GString *out)
{
	const struct lm_view_config *config = in;
	const char *persistent_type = config->may_overflow ? "PO" : "P";

	lm_args_format_dev(out, config->origin);
	lm_args_format_dev(out, config->store);
	g_string_append_printf(out, " %s %" PRIu64, config->is_persistent ? persistent_type : "N",
			       config->chunk_bytes / LM_SECTOR);
	if (config->features)
		lm_args_format_features(out, config->features, feature_names);
}

void lm_view_format_live(struct lm_target *target, GString *out)
{
	const struct lm_view *view = lm_view_of(&target->dev);
	struct lm_view_config config = *view->config;

	config.chunk_bytes = view->snapshot->store.chunk_bytes;
	lm_view_format(&config, out);
}

int lm_check_origin_line(const struct lm_table_line *line, const struct lm_table_dev *origin,
			 GError **error)
{
	/* Elsewhere the kernel counts sectors from the start of the table, unlike other targets. */
	if (line->start != 0)
		return lm_fail(error, EINVAL,
			       "%s must start at sector 0; give it a device of its own, and map "
			       "that with linear",
			       line->type->name);
	return lm_target_need_size(origin, line->length, error);
}
