/* How a pool meets the end of its space: settings, limits and growth. */
#include <inttypes.h>
#include <string.h>

#include "control/backing.h"
#include "control/device.h"
#include "control/monitor.h"
#include "control/names.h"
#include "control/pool.h"

#define MIN_GROWTH (64 * LM_MIB)
#define MAX_TIMEOUT_SECONDS 86400
#define MAX_OVERCOMMIT 100000000
#define AT_ONCE 1 /* as a timeout, since 0 means never */

static int lock_pool(struct lm_call *call, const char *name, struct lm_record **pool,
		     struct lm_pool_table *table, GError **error)
{
	int r = lm_device_lock(call, name, "pool", pool, error);

	return r < 0 ? r : lm_pool_table_read(*pool, table, error);
}

static int reload(struct lm_call *call, const char *name, const struct lm_pool_table *table,
		  GError **error)
{
	g_autofree char *text = lm_pool_table_format(table);

	return lm_device_reload(call, name, text, 0, error);
}

/* Where data is a part, the device that it is cut from, and where it starts there. */
static int find_data(struct lm_call *call, const char *data, char **word, uint64_t *offset,
		     GError **error)
{
	g_autoptr(lm_record_t) part = NULL;

	*offset = 0;
	if (data[0] != '@' || !lm_name_is_part(data)) {
		*word = g_strdup(data);
		return 0;
	}
	int r = lm_record_find(call->catalogue, data + 1, NULL, &part, error);
	if (r < 0)
		return r;
	if (!lm_table_is(part->table, "linear"))
		return lm_fail(error, EINVAL,
			       "'%s' is no longer linear: grow it with 'lunmap dm reload'",
			       part->name);

	*word = lm_table_word(part->table, 0);
	*offset = g_ascii_strtoull(strrchr(part->table, ' '), NULL, 10) * LM_SECTOR;
	return 0;
}

static int grow_dev(struct lm_dev *dev, const char *word, uint64_t size, GError **error)
{
	g_autofree char *shown = lm_word_public(word);
	int r = size > dev->size ? lm_dev_grow(dev, size) : 0;

	if (r == -ENOTSUP)
		return lm_fail(error, ENOSPC, "%s has only %s, and needs %s: enlarge it first",
			       shown, lm_size_format(dev->size).text, lm_size_format(size).text);
	return r < 0 ? lm_fail_errno(error, r, "cannot grow %s", shown) : 0;
}

/* With a size of 0, to what the device holds. */
static int grow_data(struct lm_call *call, struct lm_pool_table *table, uint64_t size,
		     GError **error)
{
	g_autofree char *word = NULL;
	struct lm_dev *dev;
	uint64_t offset;

	int r = find_data(call, table->data, &word, &offset, error);
	if (r == 0)
		r = lm_backing_open(call, word, &dev, error);
	if (r == 0 && (r = lm_dev_refresh_size(dev)) < 0)
		lm_fail_errno(error, r, "cannot learn the size of the data device");
	if (r < 0)
		return r;

	size = lm_round_down(size ? size : dev->size - MIN(dev->size, offset), table->block_bytes);
	if (size <= table->size)
		return 0;

	r = grow_dev(dev, word, offset + size, error);
	if (r == 0 && offset > 0)
		r = lm_device_set_length(call, table->data + 1, size, error);
	if (r == 0)
		table->size = size;
	return r;
}

static int grow_metadata(struct lm_call *call, const struct lm_pool_table *table, uint64_t size,
			 GError **error)
{
	struct lm_dev *dev;
	int r = lm_backing_open(call, table->metadata, &dev, error);

	size = lm_round_up(MIN(size, LM_POOL_MAX_METADATA), LM_METADATA_BLOCK);
	if (r < 0 || size <= dev->size)
		return r;
	r = lm_pool_reserve_metadata(table->metadata, size, error);
	return r < 0 ? r : grow_dev(dev, table->metadata, size, error);
}

static int grow(struct lm_call *call, const struct lm_record *pool, struct lm_pool_table *table,
		uint64_t size, uint64_t metadata_bytes, GError **error)
{
	int r = metadata_bytes ? grow_metadata(call, table, metadata_bytes, error) : 0;

	if (r == 0)
		r = grow_data(call, table, size, error);
	if (r == 0 && lm_json_flag(pool->properties, "owns_metadata"))
		r = grow_metadata(call, table,
				  lm_pool_metadata_bytes(table->size, table->block_bytes, true),
				  error);
	return r < 0 ? r : reload(call, pool->name, table, error);
}

int lm_pool_grow_method(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	uint64_t size = lm_param_size_or(call, "size", 0);
	uint64_t metadata_bytes = lm_param_size_or(call, "metadata_size", 0);
	g_auto(lm_pool_table_t) table = { 0 };
	g_autoptr(lm_record_t) pool = NULL;
	struct lm_pool_info before, after;

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lock_pool(call, name, &pool, &table, error);
	if (r == 0 && lm_param_is_given(call, "size") && size < pool->size)
		r = lm_fail(error, EINVAL,
			    "'%s' has %s, and a pool cannot shrink: give a larger size", name,
			    lm_size_format(pool->size).text);
	if (r == 0)
		r = lm_pool_read_info(call, name, &before, error);
	if (r == 0 && before.needs_check)
		r = lm_fail(error, EUCLEAN,
			    "'%s' needs a check before it grows: run 'lunmap pool repair %s'", name,
			    name);
	if (r == 0)
		r = grow(call, pool, &table, !size && metadata_bytes ? pool->size : size,
			 metadata_bytes, error);
	if (r == 0)
		r = lm_pool_read_info(call, name, &after, error);
	if (r < 0)
		return r;
	return lm_call_return(call,
			      json_pack("{ss sI sI}", "name", name, "size", (json_int_t)table.size,
					"metadata_size",
					lm_bytes_of(after.metadata_blocks, LM_METADATA_BLOCK)));
}

static uint64_t growth_limit(const struct lm_record *pool, uint64_t block_bytes)
{
	return lm_round_down(lm_json_number(pool->properties, "auto_grow"), block_bytes);
}

/* The size at which the pool is below its threshold again, as far as its limit allows. */
static uint64_t size_needed(const struct lm_record *pool, const struct lm_pool_table *table,
			    const struct lm_pool_info *info)
{
	uint64_t limit = growth_limit(pool, table->block_bytes) / table->block_bytes;
	uint64_t spare_percent = table->threshold ? 100 - table->threshold : 0;
	uint64_t step = lm_div_round_up(MIN_GROWTH, table->block_bytes);
	uint64_t blocks = table->size / table->block_bytes;

	while (blocks < limit && info->used_data_blocks + blocks * spare_percent / 100 >= blocks)
		blocks = MIN(limit, blocks + MAX(step, blocks / 4));
	return blocks * table->block_bytes;
}

static int set_timeout(struct lm_target *target, void *timeout)
{
	lm_pool_set_no_space_timeout(lm_pool_of(target), *(lm_time_t *)timeout);
	return 0;
}

static int grow_if_needed(struct lm_call *call, const char *name, bool is_metadata_low,
			  GError **error)
{
	g_auto(lm_pool_table_t) table = { 0 };
	g_autoptr(lm_record_t) pool = NULL;
	struct lm_pool_info info;
	int r = lock_pool(call, name, &pool, &table, error);

	if (r == 0)
		r = lm_pool_read_info(call, name, &info, error);
	if (r < 0 || info.needs_check)
		return r;

	uint64_t size = size_needed(pool, &table, &info);
	uint64_t metadata_bytes = info.metadata_blocks * LM_METADATA_BLOCK;
	bool needs_metadata = (is_metadata_low || info.mode == LM_POOL_OUT_OF_METADATA) &&
			      info.used_metadata_blocks > info.metadata_blocks / 2 &&
			      metadata_bytes < LM_POOL_MAX_METADATA &&
			      lm_json_flag(pool->properties, "owns_metadata");
	if (size == table.size && !needs_metadata)
		return 0;

	r = grow(call, pool, &table, size, needs_metadata ? 2 * metadata_bytes : 0, error);
	if (r < 0)
		return r;

	g_autofree char *news = size == pool->size
					? g_strdup("its metadata has grown")
					: g_strconcat("grown to ", lm_size_format(size).text, NULL);
	lm_call_notice(call, pool, news);
	return 0;
}

int lm_pool_react(struct lm_call *call, const struct lm_record *device, enum lm_event event,
		  GError **error)
{
	if (strcmp(device->kind, "pool") != 0 ||
	    (event != LM_EVENT_DATA_LOW && event != LM_EVENT_METADATA_LOW &&
	     event != LM_EVENT_MODE))
		return 0;
	return grow_if_needed(call, device->name, event == LM_EVENT_METADATA_LOW, error);
}

static int stamp_pool(struct lm_target *target, void *stamp)
{
	return lm_pool_stamp(lm_pool_of(target), stamp, NULL);
}

void lm_pool_loaded(struct lm_call *call, const struct lm_record *device, struct lm_mapped *mapped)
{
	g_auto(lm_pool_table_t) table = { 0 };

	if (lm_pool_table_read(device, &table, NULL) < 0)
		return;

	bool is_ours = strcmp(device->kind, "pool") == 0;
	lm_time_t timeout =
		LM_SECOND * (is_ours ? lm_json_number(device->properties, "no_space_timeout")
				     : LM_POOL_DEFAULT_TIMEOUT);

	/* A command would wait for room that nobody is there to make. */
	if (!lm_call_has_lasting_owner(call) &&
	    growth_limit(device, table.block_bytes) <= table.size)
		timeout = AT_ONCE;
	if (lm_mapped_with_target(mapped, &lm_thin_pool_type, set_timeout, &timeout) < 0)
		g_message("%s: cannot set the no-space timeout", device->name);

	/* A pool that is read-only now gets its stamp at a later load. */
	uint8_t stamp[LM_POOL_STAMP_BYTES];
	if (lm_pool_stamp_of(device, stamp) &&
	    lm_mapped_with_target(mapped, &lm_thin_pool_type, stamp_pool, stamp) < 0)
		g_debug("%s: cannot stamp the superblock", device->name);
}

static void take_setting(struct lm_call *call, const char *key, uint64_t max, json_t *changes,
			 GError **error)
{
	uint64_t value = lm_param_number_or(call, key, 0);

	if (value > max && !*error)
		lm_fail(error, EINVAL, "the %s can be at most %" PRIu64, key, max);
	if (lm_param_is_given(call, key))
		json_object_set_new(changes, key, json_integer((json_int_t)value));
}

static int read_settings(struct lm_call *call, json_t *changes, const char **policy, GError **error)
{
	uint64_t limit = lm_param_size_or(call, "auto_grow", 0);
	g_autoptr(GError) fault = NULL;

	take_setting(call, "threshold", 100, changes, &fault);
	take_setting(call, "no_space_timeout", MAX_TIMEOUT_SECONDS, changes, &fault);
	take_setting(call, "overcommit", MAX_OVERCOMMIT, changes, &fault);
	if (lm_param_is_given(call, "auto_grow"))
		json_object_set_new(changes, "auto_grow", json_integer((json_int_t)limit));
	if (lm_param_is_given(call, "auto_create"))
		json_object_set_new(changes, "auto_create",
				    json_boolean(lm_param_flag(call, "auto_create")));
	*policy = lm_param_text_or(call, "no_space", NULL);

	int r = lm_params_finish(call, error);
	if (r < 0)
		return r;
	if (fault)
		return lm_fail(error, EINVAL, "%s", fault->message);
	if (*policy && strcmp(*policy, "queue") != 0 && strcmp(*policy, "error") != 0)
		return lm_fail(error, EINVAL, "'%.40s' is no policy: use queue or error", *policy);
	if (!*policy && json_object_size(changes) == 0)
		return lm_fail(error, EINVAL, "nothing to set: see 'lunmap pool set --help'");
	return 0;
}

static int check_growth_limit(const struct lm_pool_table *table, uint64_t limit, GError **error)
{
	if (limit == 0)
		return 0;
	if (!lm_word_is_path(table->data) || !g_file_test(table->data, G_FILE_TEST_IS_REGULAR))
		return lm_fail(error, ENOTSUP,
			       "only a pool in a file can grow by itself: use 'lunmap pool grow'");
	if (limit < table->size)
		return lm_fail(error, EINVAL, "the pool has %s already: give a larger limit, or 0",
			       lm_size_format(table->size).text);
	return 0;
}

int lm_pool_set_method(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name"), *policy;
	g_autoptr(json_t) changes = json_object();
	g_auto(lm_pool_table_t) table = { 0 };
	g_autoptr(lm_record_t) pool = NULL;
	struct lm_mapped *mapped;

	int r = read_settings(call, changes, &policy, error);
	if (r == 0)
		r = lock_pool(call, name, &pool, &table, error);
	if (r == 0)
		r = check_growth_limit(&table, lm_json_number(changes, "auto_grow"), error);
	if (r == 0)
		r = lm_device_activate(call, name, &mapped, error);
	if (r == 0)
		r = lm_record_set(call->catalogue, pool->id, json_incref(changes), error);
	if (r < 0)
		return r;

	if (json_object_get(changes, "threshold"))
		table.threshold = lm_json_number(changes, "threshold");
	if (policy)
		table.fails_when_full = strcmp(policy, "error") == 0;
	r = reload(call, name, &table, error);
	return r < 0 ? r : grow_if_needed(call, name, false, error);
}

int lm_pool_check_overcommit(struct lm_call *call, const char *name, uint64_t bytes, GError **error)
{
	g_autoptr(lm_record_t) pool = NULL;
	uint64_t count, promised;
	int r = lm_record_find(call->catalogue, name, "pool", &pool, error);
	if (r < 0)
		return r;

	uint64_t overcommit = lm_json_number(pool->properties, "overcommit");
	uint64_t size = MAX(pool->size, lm_json_number(pool->properties, "auto_grow"));
	if (overcommit == 0)
		return 0;

	r = lm_pool_count_volumes(call, name, &count, &promised, error);
	if (r < 0 || ((double)promised + (double)bytes) * 100 <= (double)size * (double)overcommit)
		return r;
	return lm_fail(error, EDQUOT,
		       "the volumes of '%s' would add up to %s, over %" PRIu64
		       "%% of its %s: grow it, or raise 'lunmap pool set %s --overcommit'",
		       name, lm_size_format(promised + bytes).text, overcommit,
		       lm_size_format(size).text, name);
}
