/* `lunmap pool`: looking at pools, trimming and removing them. */
#include "control/pool.h"

#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "control/adopt.h"
#include "control/backing.h"
#include "control/device.h"
#include "control/names.h"
#include "control/volume.h"

#define FAIL_WHEN_FULL "error_if_no_space"

enum table_word {
	WORD_METADATA = 3,
	WORD_DATA,
	WORD_BLOCK_SECTORS,
	WORD_LOW_WATER,
	WORD_FEATURE_COUNT,
	WORD_FEATURES,
};

int lm_pool_table_read(const struct lm_record *pool, struct lm_pool_table *table, GError **error)
{
	if (!lm_table_is(pool->table, "thin-pool"))
		return lm_fail(
			error, EMEDIUMTYPE,
			"the table of '%s' is no longer a thin-pool: see 'lunmap dm table %s'",
			pool->name, pool->name);

	g_autofree char *line = g_strndup(pool->table, strcspn(pool->table, "\n"));
	g_auto(GStrv) words = lm_table_split(line);
	*table = (struct lm_pool_table){
		.metadata = g_strdup(words[WORD_METADATA]),
		.data = g_strdup(words[WORD_DATA]),
		.size = pool->size,
		.block_bytes = g_ascii_strtoull(words[WORD_BLOCK_SECTORS], NULL, 10) * LM_SECTOR,
		.threshold = lm_json_number(pool->properties, "threshold"),
		.other_features = g_ptr_array_new_with_free_func(g_free),
	};
	for (unsigned i = WORD_FEATURES; i < g_strv_length(words); i++) {
		if (strcmp(words[i], FAIL_WHEN_FULL) == 0)
			table->fails_when_full = true;
		else
			g_ptr_array_add(table->other_features, g_strdup(words[i]));
	}
	return 0;
}

char *lm_pool_table_format(const struct lm_pool_table *table)
{
	g_autofree char *metadata = lm_table_quote(table->metadata);
	g_autofree char *data = lm_table_quote(table->data);
	unsigned others = table->other_features ? table->other_features->len : 0;
	uint64_t blocks = table->size / table->block_bytes;
	GString *text = g_string_new(NULL);

	g_string_printf(text, "0 %" PRIu64 " thin-pool %s %s %" PRIu64 " %" PRIu64 " %u",
			table->size / LM_SECTOR, metadata, data, table->block_bytes / LM_SECTOR,
			table->threshold ? blocks * (100 - table->threshold) / 100 : 0,
			others + table->fails_when_full);
	for (unsigned i = 0; i < others; i++)
		g_string_append_printf(text, " %s", (char *)table->other_features->pdata[i]);
	if (table->fails_when_full)
		g_string_append(text, " " FAIL_WHEN_FULL);
	return g_string_free(text, false);
}

void lm_pool_table_clear(struct lm_pool_table *table)
{
	g_free(table->metadata);
	g_free(table->data);
	if (table->other_features)
		g_ptr_array_unref(table->other_features);
}

struct visit {
	int (*fn)(struct lm_pool *pool, void *arg, GError **error);
	void *arg;
	GError **error;
};

static int visit_pool(struct lm_target *target, void *arg)
{
	struct visit *visit = arg;

	return visit->fn(lm_pool_of(target), visit->arg, visit->error);
}

int lm_with_pool(struct lm_call *call, const char *name,
		 int (*fn)(struct lm_pool *pool, void *arg, GError **error), void *arg,
		 GError **error)
{
	struct visit visit = { fn, arg, error };

	return lm_device_with_target(call, name, &lm_thin_pool_type, visit_pool, &visit, error);
}

static int get_info(struct lm_pool *pool, void *info, G_GNUC_UNUSED GError **error)
{
	lm_pool_get_info(pool, info);
	return 0;
}

int lm_pool_read_info(struct lm_call *call, const char *name, struct lm_pool_info *info,
		      GError **error)
{
	return lm_with_pool(call, name, get_info, info, error);
}

int lm_pool_count_volumes(struct lm_call *call, const char *name, uint64_t *count, uint64_t *bytes,
			  GError **error)
{
	g_autoptr(json_t) row = NULL;
	int r = lm_sql_row(
		call->catalogue, &row, error,
		"SELECT count(*) AS count, CAST(total(size) AS INTEGER) AS bytes FROM devices "
		"WHERE kind = 'volume' AND name > ?1 || '/' AND name < ?1 || '/~'",
		"s", name);

	*count = lm_json_number(row, "count");
	*bytes = lm_json_number(row, "bytes");
	return r;
}

const char *lm_pool_lvm_name(const struct lm_record *pool)
{
	return lm_json_text(json_object_get(pool->properties, "lvm"), "name");
}

bool lm_pool_auto_creates(const json_t *properties)
{
	return !json_is_false(json_object_get(properties, "auto_create"));
}

bool lm_pool_stamp_of(const struct lm_record *pool, uint8_t stamp[LM_POOL_STAMP_BYTES])
{
	if (strcmp(pool->kind, "pool") != 0 || lm_pool_lvm_name(pool) ||
	    strlen(pool->serial) != (size_t)2 * LM_POOL_STAMP_BYTES)
		return false;
	for (size_t i = 0; i < LM_POOL_STAMP_BYTES; i++)
		stamp[i] = 16 * g_ascii_xdigit_value(pool->serial[2 * i]) +
			   g_ascii_xdigit_value(pool->serial[2 * i + 1]);
	return true;
}

static double percent(uint64_t part, uint64_t whole)
{
	return whole ? 100.0 * (double)part / (double)whole : 0;
}

json_t *lm_pool_describe_usage(const struct lm_pool_info *info)
{
	static const char *const MODES[] = {
		[LM_POOL_WRITABLE] = "rw",
		[LM_POOL_OUT_OF_DATA] = "out_of_data_space",
		[LM_POOL_OUT_OF_METADATA] = "out_of_metadata_space",
		[LM_POOL_READ_ONLY] = "ro",
		[LM_POOL_FAILED] = "failed",
	};
	uint64_t free_blocks = info->data_blocks - info->used_data_blocks;

	return json_pack(
		"{ss sb sI sI sf sI sI sf sI si}", "mode", MODES[info->mode], "needs_check",
		info->needs_check, "used", lm_bytes_of(info->used_data_blocks, info->block_bytes),
		"free", lm_bytes_of(free_blocks, info->block_bytes), "used_percent",
		percent(info->used_data_blocks, info->data_blocks), "metadata_size",
		lm_bytes_of(info->metadata_blocks, LM_METADATA_BLOCK), "metadata_used",
		lm_bytes_of(info->used_metadata_blocks, LM_METADATA_BLOCK), "metadata_used_percent",
		percent(info->used_metadata_blocks, info->metadata_blocks), "transaction_id",
		(json_int_t)info->transaction_id, "pending_deletes", info->pending_deletes);
}

json_t *lm_pool_describe_settings(const struct lm_record *pool, const struct lm_pool_table *table)
{
	g_autofree char *data = lm_word_public(table->data);
	g_autofree char *metadata = lm_word_public(table->metadata);

	return json_pack("{ss* sb ss ss sI si ss sI sI sI}", "lvm", lm_pool_lvm_name(pool),
			 "auto_create", lm_pool_auto_creates(pool->properties), "data", data,
			 "metadata", metadata, "block_size", (json_int_t)table->block_bytes,
			 "threshold", table->threshold, "no_space",
			 table->fails_when_full ? "error" : "queue", "no_space_timeout",
			 (json_int_t)lm_json_number(pool->properties, "no_space_timeout"),
			 "auto_grow", (json_int_t)lm_json_number(pool->properties, "auto_grow"),
			 "overcommit", (json_int_t)lm_json_number(pool->properties, "overcommit"));
}

static json_t *describe(struct lm_call *call, const struct lm_record *pool)
{
	json_t *out = json_pack("{ss sI ss}", "name", pool->name, "size", (json_int_t)pool->size,
				"created", pool->created);
	g_auto(lm_pool_table_t) table = { 0 };
	g_autoptr(GError) error = NULL;
	struct lm_pool_info info;
	uint64_t count, bytes;

	int r = lm_pool_count_volumes(call, pool->name, &count, &bytes, &error);
	if (r == 0) {
		json_object_update_new(out, json_pack("{sI sI}", "volumes", (json_int_t)count,
						      "provisioned", (json_int_t)bytes));
		r = lm_pool_table_read(pool, &table, &error);
	}
	if (r == 0) {
		json_object_update_new(out, lm_pool_describe_settings(pool, &table));
		call->loop = NULL;
		r = lm_pool_read_info(call, pool->name, &info, &error);
	}
	json_object_update_new(
		out, r == 0 ? lm_pool_describe_usage(&info)
			    : json_pack("{ss ss}", "mode", "unavailable", "error", error->message));
	return out;
}

static int pool_list(struct lm_call *call, GError **error)
{
	g_autoptr(GPtrArray) records = NULL;
	int r = lm_params_finish(call, error);

	if (r == 0)
		r = lm_record_list(call->catalogue, "pool", NULL, &records, error);
	if (r < 0)
		return r;

	json_t *pools = json_array();
	for (unsigned i = 0; i < records->len; i++)
		json_array_append_new(pools, describe(call, records->pdata[i]));
	return lm_call_return(call, json_pack("{so}", "pools", pools));
}

static int find_named(struct lm_call *call, struct lm_record **pool, GError **error)
{
	const char *name = lm_param_text(call, "name");
	int r = lm_params_finish(call, error);

	return r < 0 ? r : lm_record_find(call->catalogue, name, "pool", pool, error);
}

static int pool_show(struct lm_call *call, GError **error)
{
	g_autoptr(lm_record_t) pool = NULL;
	int r = find_named(call, &pool, error);

	return r < 0 ? r : lm_call_return(call, describe(call, pool));
}

static int trim(struct lm_pool *pool, void *bytes, GError **error)
{
	return lm_pool_trim(pool, bytes, error);
}

static int pool_trim(struct lm_call *call, GError **error)
{
	g_autoptr(lm_record_t) pool = NULL;
	uint64_t bytes = 0;
	int r = find_named(call, &pool, error);

	if (r == 0)
		r = lm_with_pool(call, pool->name, trim, &bytes, error);
	return r < 0 ? r : lm_call_return(call, json_pack("{sI}", "trimmed", (json_int_t)bytes));
}

/* Anything but its own volumes stands in the way, and is found before the first of them goes. */
int lm_pool_check_removable(struct lm_call *call, const struct lm_record *pool,
			    const GPtrArray *volumes, GError **error)
{
	g_autofree char *word = g_strconcat("@", pool->name, NULL);
	g_autoptr(json_t) users = NULL;
	int r = lm_record_users(call->catalogue, word, &users, error);

	for (size_t i = 0; i < json_array_size(users); i++) {
		const char *user = lm_json_text(json_array_get(users, i), "name");

		if (!g_str_has_prefix(user, pool->name) || user[strlen(pool->name)] != '/')
			return lm_fail(error, EBUSY, "'%s' is in use by '%s': remove that first",
				       pool->name, user);
	}
	for (unsigned i = 0; r == 0 && i < volumes->len; i++)
		r = lm_device_check_unused(call, ((struct lm_record *)volumes->pdata[i])->name,
					   error);
	return r;
}

int lm_pool_forget(struct lm_call *call, const struct lm_record *pool, const GPtrArray *volumes,
		   GError **error)
{
	int r = 0;

	for (unsigned i = 0; r == 0 && i < volumes->len; i++)
		r = lm_device_remove(call, ((struct lm_record *)volumes->pdata[i])->name, NULL,
				     NULL, error);
	if (r == 0)
		r = lm_device_remove(call, pool->name, NULL, NULL, error);
	return r < 0 ? r : lm_adopt_let_go(call, pool, error);
}

static int delete_file(const char *word, GError **error)
{
	if (lm_word_is_path(word) && g_file_test(word, G_FILE_TEST_IS_REGULAR) && unlink(word) < 0)
		return lm_fail_errno(error, -errno, "the pool is removed, but cannot delete %s",
				     word);
	return 0;
}

static int dispose_of_files(struct lm_call *call, const struct lm_record *pool, bool must_delete,
			    GError **error)
{
	g_auto(lm_pool_table_t) table = { 0 };

	if (lm_pool_lvm_name(pool))
		return lm_call_return(
			call,
			json_pack("{so}", "note",
				  json_sprintf("LVM has %s again, and knows only its own volumes.",
					       lm_pool_lvm_name(pool))));
	if (lm_pool_table_read(pool, &table, NULL) < 0 || !lm_word_is_path(table.data))
		return 0;
	if (!must_delete) {
		g_autofree char *metadata = lm_word_public(table.metadata);

		return lm_call_return(call,
				      json_pack("{so}", "note",
						json_sprintf("%s and %s are kept as they are.",
							     table.data, metadata)));
	}
	int r = delete_file(table.data, error);
	return r < 0 ? r : delete_file(table.metadata, error);
}

static int pool_remove(struct lm_call *call, GError **error)
{
	bool is_forced = lm_param_flag(call, "force");
	bool must_delete = lm_param_flag(call, "delete_files");
	g_autoptr(lm_record_t) pool = NULL;
	g_autoptr(GPtrArray) volumes = NULL;
	int r = find_named(call, &pool, error);
	if (r < 0)
		return r;

	g_autofree char *prefix = g_strconcat(pool->name, "/", NULL);
	r = lm_record_list(call->catalogue, "volume", prefix, &volumes, error);
	if (r == 0 && volumes->len > 0 && !is_forced)
		r = lm_fail(error, ENOTEMPTY,
			    "'%s' still has volumes, such as '%s': delete them, or use --force",
			    pool->name, ((struct lm_record *)volumes->pdata[0])->name);
	if (r == 0)
		r = lm_pool_check_removable(call, pool, volumes, error);
	if (r == 0)
		r = lm_pool_forget(call, pool, volumes, error);
	return r < 0 ? r : dispose_of_files(call, pool, must_delete, error);
}

static const struct lm_method methods[] = {
	{ "pool.create", lm_pool_create_method, LM_METHOD_CREATES },
	{ "pool.list", pool_list, LM_METHOD_LOOKS },
	{ "pool.show", pool_show, LM_METHOD_LOOKS },
	{ "pool.grow", lm_pool_grow_method, 0 },
	{ "pool.set", lm_pool_set_method, 0 },
	{ "pool.trim", pool_trim, 0 },
	{ "pool.remove", pool_remove, 0 },
	{ 0 },
};

const struct lm_feature lm_pool_feature = {
	.name = "pool",
	.methods = methods,
	.loaded = lm_pool_loaded,
	.react = lm_pool_react,
};
