#include "pdata/check_private.h"

enum {
	CACHE_BYTES = 4 << 20,
	READS_PER_TURN = 16
};

void lm_findings_add(struct lm_findings *findings, enum lm_severity severity, const char *format,
		     ...)
{
	va_list args;

	findings->errors += severity == LM_FOUND_ERROR;
	findings->leaks += severity == LM_FOUND_LEAK;
	findings->warnings += severity == LM_FOUND_WARNING;
	if (!findings->lines)
		findings->lines = g_ptr_array_new_with_free_func(g_free);
	if (findings->lines->len >= LM_FINDINGS_MAX_LINES)
		return;

	va_start(args, format);
	g_ptr_array_add(findings->lines, g_strdup_vprintf(format, args));
	va_end(args);
}

void lm_findings_clear(struct lm_findings *findings)
{
	g_clear_pointer(&findings->lines, g_ptr_array_unref);
	*findings = (struct lm_findings){ 0 };
}

struct lm_check *lm_check_new(struct lm_dev *dev, const uint8_t *space_map_root,
			      const struct lm_view *view, struct lm_findings *findings)
{
	struct lm_check *check = g_new0(struct lm_check, 1);

	check->dev = dev;
	check->cache = lm_cache_new(dev, CACHE_BYTES);
	check->view = view;
	check->findings = findings;
	check->metadata_map = lm_map_root_decode(space_map_root);
	check->tally = lm_tally_new(MIN(check->metadata_map.nr_blocks, LM_METADATA_MAX_BLOCKS));
	check->subtrees = g_hash_table_new_full(NULL, NULL, NULL, g_free);
	check->damage = g_array_new(false, false, sizeof(struct key_range));
	lm_tally_add(check->tally, 0);
	return check;
}

static bool is_cancelled(const struct lm_check *check)
{
	return check->view && check->view->is_cancelled;
}

int lm_check_finish(struct lm_check *check)
{
	lm_check_metadata_map(check);

	int r = is_cancelled(check) ? -ECANCELED : 0;
	g_array_unref(check->damage);
	g_hash_table_unref(check->subtrees);
	lm_tally_free(check->tally);
	lm_cache_free(check->cache);
	g_free(check);
	return r;
}

static const char *describe_fault(struct lm_check *check, lm_block_t address,
				  const struct lm_block_type *type)
{
	uint8_t data[LM_BLOCK_SIZE];

	if (address == 0 || address >= check->dev->size / LM_BLOCK_SIZE)
		return "is out of range";
	if (lm_dev_read(check->dev, address * LM_BLOCK_SIZE, data, sizeof(data)) < 0)
		return "cannot be read";

	const char *fault = lm_block_fault(type, address, data);
	return fault ? fault : "reads differently each time";
}

struct lm_page *lm_check_read(struct lm_check *check, lm_block_t address,
			      const struct lm_block_type *type)
{
	struct lm_page *page = NULL;

	if (++check->nr_reads % READS_PER_TURN == 0)
		lm_co_yield();
	if (!is_cancelled(check) && lm_cache_read(check->cache, address, type, &page) < 0)
		lm_findings_add(check->findings, LM_FOUND_ERROR, "%s %" PRIu64 " %s", type->name,
				address, describe_fault(check, address, type));
	check->is_incomplete |= !page;
	return page;
}

struct lm_page *lm_check_block(struct lm_check *check, lm_block_t address,
			       const struct lm_block_type *type, bool *is_first_visit)
{
	uint32_t count = lm_tally_add(check->tally, address);

	*is_first_visit = count == 1;
	if (count > 0)
		return lm_check_read(check, address, type);

	lm_findings_add(check->findings, LM_FOUND_ERROR, "%s %" PRIu64 " is out of range",
			type->name, address);
	check->is_incomplete = true;
	return NULL;
}
