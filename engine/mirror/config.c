#include "engine/mirror/config.h"

#include <inttypes.h>

#define MAX_REGION_SECTORS (UINT64_C(1) << 31)

/* block_on_error is the older name of handle_errors, and is printed as that. */
static const char *const feature_names[] = { "handle_errors", "keep_log", "block_on_error", NULL };
#define BLOCK_ON_ERROR (1U << 2)

static bool take_clustered_log(struct lm_args *args)
{
	static const char *const types[] = { "clustered-disk", "clustered-core", "clustered_disk",
					     "clustered_core", "userspace" };

	for (size_t i = 0; i < G_N_ELEMENTS(types); i++)
		if (lm_args_take(args, types[i]))
			return true;
	return false;
}

static void parse_region_size(struct lm_mirror_config *config, uint64_t length,
			      struct lm_args *args)
{
	uint64_t bytes = lm_args_sectors(args, "the region size", 2, MAX_REGION_SECTORS);

	if ((bytes & (bytes - 1)) != 0)
		lm_args_fail(args, "the region size must be a power of two, not %" PRIu64,
			     bytes / LM_SECTOR);
	if (bytes > length)
		lm_args_fail(args,
			     "the region size must not exceed the length, %" PRIu64 " sectors",
			     length / LM_SECTOR);
	if (lm_div_round_up(length, bytes) > UINT32_MAX)
		lm_args_fail(args, "the region size is too small: there must be fewer than 2^32 "
				   "regions");
	config->region_bytes = bytes;
}

static void parse_log_option(struct lm_mirror_config *config, struct lm_args *args)
{
	static const char *const options[] = { "block_on_error", "sync", "nosync", NULL };
	unsigned option = lm_args_choice(args, "a log option", options);

	if (option == 0)
		config->features |= LM_MIRROR_HANDLE_ERRORS;
	else if (config->start != LM_MIRROR_ASK_LOG)
		lm_args_fail(args, "give only one of sync and nosync");
	else
		config->start = option == 1 ? LM_MIRROR_SYNC : LM_MIRROR_NOSYNC;
}

static void parse_log(struct lm_mirror_config *config, uint64_t length, struct lm_args *args)
{
	static const char *const types[] = { "core", "disk", NULL };

	if (take_clustered_log(args))
		lm_args_fail(args, "clustered logs need a cluster log daemon, which lunmap does "
				   "not work with; use a core or disk log, on one host");

	bool is_on_disk = lm_args_choice(args, "the log type", types) == 1;
	uint64_t required = is_on_disk ? 2 : 1;
	uint64_t count = lm_args_number(args, "the log argument count", required, required + 2);

	if (is_on_disk)
		config->log = lm_args_dev(args, "the log device",
					  LM_ROLE_WRITTEN | LM_ROLE_PRIVATE | LM_ROLE_METADATA);
	parse_region_size(config, length, args);
	while (count-- > required)
		parse_log_option(config, args);
}

void lm_mirror_parse(void *pointer, uint64_t length, struct lm_args *args)
{
	struct lm_mirror_config *config = pointer;

	parse_log(config, length, args);
	config->leg_count = lm_args_number(args, "the leg count", 2, LM_MIRROR_MAX_LEGS);
	for (unsigned i = 0; i < config->leg_count; i++) {
		g_autofree char *what = g_strdup_printf("leg %u", i + 1);

		config->legs[i] =
			lm_slice_parse(args, what, LM_ROLE_WRITTEN | (i == 0 ? LM_ROLE_HOME : 0));
	}

	config->features |= lm_args_features(args, feature_names);
	if (config->features & BLOCK_ON_ERROR)
		config->features = (config->features & ~BLOCK_ON_ERROR) | LM_MIRROR_HANDLE_ERRORS;
	if (config->features == LM_MIRROR_KEEP_LOG)
		lm_args_fail(args, "keep_log needs handle_errors too");
}

void lm_mirror_format(const void *pointer, GString *out)
{
	const struct lm_mirror_config *config = pointer;
	bool has_option = config->start != LM_MIRROR_ASK_LOG;

	if (config->log) {
		g_string_append_printf(out, " disk %d", 2 + has_option);
		lm_args_format_dev(out, config->log);
	} else {
		g_string_append_printf(out, " core %d", 1 + has_option);
	}
	g_string_append_printf(out, " %" PRIu64, config->region_bytes / LM_SECTOR);
	if (has_option)
		g_string_append(out, config->start == LM_MIRROR_SYNC ? " sync" : " nosync");

	g_string_append_printf(out, " %u", config->leg_count);
	for (unsigned i = 0; i < config->leg_count; i++)
		lm_slice_format(&config->legs[i], out);
	if (config->features)
		lm_args_format_features(out, config->features, feature_names);
}
