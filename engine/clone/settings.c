/*
 * Settings that were changed after the table was loaded. The format has no room for them and the
 * table must print as it was written, so the host remembers them: as "VALUE TABLE_VALUE", under
 * "clone.START.NAME". One counts only while the table still has that value.
 */
#include <inttypes.h>

#include "engine/clone/private.h"

static const char *const names[LM_CLONE_SETTINGS] = {
	[LM_CLONE_HYDRATION] = "hydration",
	[LM_CLONE_THRESHOLD] = "hydration_threshold",
	[LM_CLONE_BATCH_SIZE] = "hydration_batch_size",
	[LM_CLONE_RATE] = "rate",
	[LM_CLONE_HYDRATE_ON_READ] = "hydrate_on_read",
};

char *lm_clone_fact_key(uint64_t line_start, enum lm_clone_setting setting)
{
	return g_strdup_printf("clone.%" PRIu64 ".%s", line_start / LM_SECTOR, names[setting]);
}

char *lm_clone_fact_value(uint64_t value, uint64_t value_in_table)
{
	return g_strdup_printf("%" PRIu64 " %" PRIu64, value, value_in_table);
}

/* -ENOENT if nothing is remembered, -ESTALE if it is for another table. */
static int recall(const struct lm_clone *clone, enum lm_clone_setting setting, uint64_t *value)
{
	struct lm_host *host = clone->target.host;
	g_autofree char *key = lm_clone_fact_key(clone->target.line->start, setting);
	g_autofree char *text = host->recall(host, key);
	char *rest;

	if (!text || !text[0])
		return -ENOENT;
	*value = g_ascii_strtoull(text, &rest, 10);
	return g_ascii_strtoull(rest, NULL, 10) == clone->config->settings[setting] ? 0 : -ESTALE;
}

static int remember(struct lm_clone *clone, enum lm_clone_setting setting, uint64_t value,
		    GError **error)
{
	struct lm_host *host = clone->target.host;
	uint64_t in_table = clone->config->settings[setting];
	g_autofree char *key = lm_clone_fact_key(clone->target.line->start, setting);
	g_autofree char *text = lm_clone_fact_value(value, in_table);
	int r = host->remember(host, key, value == in_table ? NULL : text);

	return r < 0 ? lm_fail_errno(error, r, "cannot store the clone's %s", names[setting]) : 0;
}

void lm_clone_recall_settings(struct lm_clone *clone)
{
	for (enum lm_clone_setting setting = 0; setting < LM_CLONE_SETTINGS; setting++)
		if (recall(clone, setting, &clone->settings[setting]) < 0)
			clone->settings[setting] = clone->config->settings[setting];
}

int lm_clone_prune_settings(struct lm_clone *clone, GError **error)
{
	int r = 0;

	for (enum lm_clone_setting setting = 0; r == 0 && setting < LM_CLONE_SETTINGS; setting++) {
		uint64_t value;

		if (recall(clone, setting, &value) == -ESTALE)
			r = remember(clone, setting, clone->config->settings[setting], error);
	}
	return r;
}

int lm_clone_set(struct lm_clone *clone, enum lm_clone_setting setting, uint64_t value,
		 GError **error)
{
	if (clone->settings[setting] == value)
		return 0;

	int r = remember(clone, setting, value, error);

	if (r < 0)
		return r;
	clone->settings[setting] = value;
	lm_hydrator_settings_changed(clone);
	return 0;
}
