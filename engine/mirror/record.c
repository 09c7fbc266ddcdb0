#include "engine/mirror/record.h"

#include <inttypes.h>

#define VERSION 1

enum log_kind {
	CORE_LOG,
	FAILED_LOG,
	DISK_LOG
};

static const char *const log_names[] = { "core", "failed", "disk", NULL };
static const char *const state_names[] = { "current", "syncing", "failed", NULL };
static const char *const health_names[] = { "A", "R", "S", "D", "F", NULL };

static char *key_of(const struct lm_slice *leg)
{
	return g_strdup_printf("mirror %" PRIu64 " %s", leg->offset / LM_SECTOR, leg->device->word);
}

static struct lm_mirror_record empty_record(void)
{
	struct lm_mirror_record record = { 0 };

	for (unsigned i = 0; i < LM_MIRROR_MAX_LEGS; i++)
		record.legs[i].state = LM_LEG_UNKNOWN;
	return record;
}

static void parse_log(const struct lm_mirror_config *config, struct lm_args *args,
		      struct lm_mirror_record *record)
{
	enum log_kind kind = lm_args_choice(args, "the log", log_names);
	const char *word = kind == DISK_LOG ? lm_args_word(args, "the log device") : NULL;

	record->has_log_failed = kind == FAILED_LOG;
	record->is_log_valid = !record->has_log_failed &&
			       g_strcmp0(word, config->log ? config->log->word : NULL) == 0;
}

static void parse_leg(const struct lm_mirror_config *config, struct lm_args *args,
		      struct lm_mirror_record *record)
{
	const char *word = lm_args_word(args, "a leg");
	uint64_t offset = lm_args_sectors(args, "its offset", 0, LM_MAX_SECTORS);
	struct lm_leg leg;

	leg.state = lm_args_choice(args, "its state", state_names);
	leg.health = lm_args_choice(args, "its health", health_names);
	for (unsigned i = 0; i < config->leg_count; i++)
		if (config->legs[i].offset == offset &&
		    g_strcmp0(config->legs[i].device->word, word) == 0)
			record->legs[i] = leg;
}

static int parse_record(const struct lm_mirror_config *config, const char *text,
			struct lm_mirror_record *record, GError **error)
{
	g_auto(GStrv) words = lm_table_split(text);
	struct lm_args args = { .words = words };

	lm_args_number(&args, "the version", VERSION, VERSION);
	record->generation = lm_args_number(&args, "the generation", 1, INT64_MAX);
	record->length = lm_args_sectors(&args, "the length", 1, LM_MAX_SECTORS);
	record->region_bytes = lm_args_sectors(&args, "the region size", 1, LM_MAX_SECTORS);
	record->clean_bytes = lm_args_sectors(&args, "the clean part", 0, LM_MAX_SECTORS);
	parse_log(config, &args, record);
	for (uint64_t n = lm_args_number(&args, "the leg count", 1, LM_MIRROR_MAX_LEGS); n > 0; n--)
		parse_leg(config, &args, record);
	return lm_args_finish(&args, error);
}

int lm_mirror_record_load(const struct lm_target *target, struct lm_mirror_record *record,
			  GError **error)
{
	const struct lm_mirror_config *config = target->line->config;

	*record = empty_record();
	for (unsigned i = 0; i < config->leg_count; i++) {
		g_autofree char *key = key_of(&config->legs[i]);
		g_autofree char *text = target->host->recall(target->host, key);
		struct lm_mirror_record copy = empty_record();

		if (text && parse_record(config, text, &copy, error) < 0) {
			g_prefix_error(error,
				       "cannot tell whether the mirror leg %s is stale; "
				       "its record is unreadable: ",
				       config->legs[i].device->word);
			return -EINVAL;
		}
		if (copy.generation > record->generation)
			*record = copy;
	}
	return 0;
}

static char *format_record(const struct lm_mirror_config *config,
			   const struct lm_mirror_record *record)
{
	enum log_kind kind = record->has_log_failed		   ? FAILED_LOG
			     : record->is_log_valid && config->log ? DISK_LOG
								   : CORE_LOG;
	g_autoptr(GString) legs = g_string_new(NULL);
	GString *out = g_string_new(NULL);
	unsigned count = 0;

	for (unsigned i = 0; i < config->leg_count; i++) {
		const struct lm_leg *leg = &record->legs[i];

		if (leg->state == LM_LEG_UNKNOWN)
			continue;
		lm_slice_format(&config->legs[i], legs);
		g_string_append_printf(legs, " %s %s", state_names[leg->state],
				       health_names[leg->health]);
		count++;
	}
	g_string_printf(out, "%d %" PRIu64 " %" PRIu64 " %" PRIu64 " %" PRIu64 " %s", VERSION,
			record->generation, record->length / LM_SECTOR,
			record->region_bytes / LM_SECTOR, record->clean_bytes / LM_SECTOR,
			log_names[kind]);
	if (kind == DISK_LOG)
		lm_args_format_dev(out, config->log);
	g_string_append_printf(out, " %u%s", count, legs->str);
	return g_string_free(out, false);
}

int lm_mirror_record_save(const struct lm_target *target, struct lm_mirror_record *record)
{
	const struct lm_mirror_config *config = target->line->config;
	int r = 0;

	record->generation++;

	g_autofree char *text = format_record(config, record);
	for (unsigned i = 0; i < config->leg_count && r == 0; i++) {
		g_autofree char *key = key_of(&config->legs[i]);

		r = target->host->remember(target->host, key, text);
	}
	return r;
}

static bool has_leg(const struct lm_mirror_config *config, const struct lm_slice *leg)
{
	for (unsigned i = 0; i < config->leg_count; i++)
		if (config->legs[i].device->dev == leg->device->dev &&
		    config->legs[i].offset == leg->offset)
			return true;
	return false;
}

static bool writes_to(const struct lm_table_line *line, const struct lm_dev *dev)
{
	for (unsigned i = 0; i < line->devs->len; i++) {
		const struct lm_table_dev *used = line->devs->pdata[i];

		if (used->dev == dev && (used->roles & LM_ROLE_WRITTEN))
			return true;
	}
	return false;
}

int lm_mirror_record_hand_over(struct lm_target *target, const struct lm_table *successor)
{
	const struct lm_mirror_config *config = target->line->config;
	struct lm_mirror_record record;
	unsigned kept_legs = 0;

	for (unsigned i = 0; i < successor->lines->len; i++) {
		const struct lm_table_line *line = successor->lines->pdata[i];

		for (unsigned leg = 0; leg < config->leg_count; leg++) {
			/* A mirror that goes on with a leg goes on with the record. */
			if (line->type == target->line->type &&
			    has_leg(line->config, &config->legs[leg]))
				return 0;
			kept_legs |= (unsigned)writes_to(line, config->legs[leg].device->dev)
				     << leg;
		}
	}
	if (kept_legs == 0)
		return 0;

	int r = lm_mirror_record_load(target, &record, NULL);
	if (r < 0 || record.generation == 0)
		return r;

	record.is_log_valid = false;
	record.clean_bytes = 0;
	for (unsigned leg = 0; leg < config->leg_count; leg++)
		record.legs[leg] =
			(struct lm_leg){ .state = kept_legs >> leg & 1 ? LM_LEG_CURRENT
								       : LM_LEG_SYNCING };
	return lm_mirror_record_save(target, &record);
}
