/* Compares a dump, which may be old or edited, with what the disks hold now. */
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "control/adopt.h"
#include "control/backing.h"
#include "control/backstore.h"
#include "control/config.h"
#include "control/device.h"
#include "control/identity.h"
#include "control/names.h"
#include "control/owner.h"
#include "control/plan.h"

G_GNUC_PRINTF(2, 3) static void say(json_t *lines, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	g_autofree char *text = g_strdup_vprintf(format, args);
	va_end(args);

	g_autofree char *valid = g_utf8_make_valid(text, -1);
	json_array_append_new(lines, json_string(valid));
}

static int check_entry(struct lm_call *call, const struct lm_record *device, GError **error)
{
	g_autofree char *whole = lm_name_of_whole(device->name);
	g_autofree char *lower = lm_layer_lower_name(device);
	g_autoptr(lm_record_t) part = NULL;
	g_autoptr(json_t) properties = json_loads(lm_json_text(device->row, "properties"), 0, NULL);

	if (strlen(device->serial) != LM_SERIAL_LENGTH ||
	    strspn(device->serial, "0123456789abcdef") != LM_SERIAL_LENGTH)
		return lm_fail(error, EINVAL, "its serial must be %d hexadecimal digits",
			       LM_SERIAL_LENGTH);
	if (!device->table || !json_is_object(properties))
		return lm_fail(error, EINVAL, "it needs a live_table, and an object of properties");

	int r = lm_device_name_check(whole, error);
	return r < 0 || !lower ? r : lm_record_find(call->catalogue, lower, NULL, &part, error);
}

/* Sizes and "uses" follow from the tables, which may have been edited. */
static int store_again(struct lm_call *call, const struct lm_record *device, GError **error)
{
	const char *texts[] = {
		[LM_SLOT_LIVE] = device->table,
		[LM_SLOT_INACTIVE] = device->inactive_table,
		[LM_SLOT_PENDING] = device->pending_table,
	};
	int r = 0;

	for (enum lm_slot slot = 0; r == 0 && slot < G_N_ELEMENTS(texts); slot++) {
		g_autoptr(lm_plan_t) plan = NULL;

		r = texts[slot] ? lm_plan_of(call, device, slot, &plan, error)
				: lm_slot_clear(call->catalogue, device->id, slot, error);
		if (plan)
			r = lm_plan_store(call, device->id, slot, plan, error);
	}
	return r;
}

static int check_entries(struct lm_call *call, GError **error)
{
	g_autoptr(GPtrArray) devices = NULL;
	g_autoptr(json_t) twin = NULL;
	int r = lm_record_list(call->catalogue, NULL, NULL, &devices, error);

	for (unsigned i = 0; r == 0 && i < devices->len; i++) {
		const struct lm_record *device = devices->pdata[i];

		r = check_entry(call, device, error);
		if (r == 0)
			r = store_again(call, device, error);
		if (r < 0)
			g_prefix_error(error, "the dump's device '%.140s': ", device->name);
	}
	if (r == 0)
		r = lm_sql_row(call->catalogue, &twin, error,
			       "SELECT name FROM devices WHERE name >= '~' UNION SELECT max(name) "
			       "FROM devices GROUP BY serial HAVING count(*) > 1",
			       "");
	if (r == 0 && twin)
		return lm_fail(
			error, EINVAL,
			"the dump's device '%.140s' has a bad name, or the serial of another",
			lm_json_text(twin, "name"));
	return r;
}

static bool is_replaced(const struct lm_review *review, const char *path)
{
	const char *former = path ? lm_json_text(review->inodes, path) : NULL;
	g_autofree char *inode = former ? lm_file_inode(path) : NULL;

	return former && g_strcmp0(inode, former) != 0;
}

/*
 * A pool's stamp vouches for its two files only if both were copied. Metadata alone may be from a
 * backup, and map blocks that have since gone to other volumes.
 */
static bool is_vouched_for(const struct lm_review *review, const json_t *use)
{
	return g_str_equal(lm_json_text(use, "kind"), "pool") &&
	       is_replaced(review, lm_json_text(use, "first_word")) &&
	       is_replaced(review, lm_json_text(use, "second_word"));
}

/*
 * A store or metadata on a device of the user's may have been given up and used again, with no
 * trace. A file that lunmap made for it is deleted instead.
 */
static bool may_be_reused(const json_t *use)
{
	bool is_store = g_str_has_prefix(lm_json_text(use, "target"), "snapshot") &&
			lm_json_number(use, "position") == 1;

	return (is_store || (lm_json_number(use, "roles") & LM_ROLE_METADATA)) &&
	       !lm_json_flag(use, "is_made") && !g_str_equal(lm_json_text(use, "kind"), "pool");
}

static void review_use(struct lm_review *review, const json_t *use)
{
	g_autofree char *name = lm_name_of_whole(lm_json_text(use, "name"));
	const char *word = lm_json_text(use, "word");
	bool is_path = word[0] == '/';

	if (is_path && access(word, F_OK) < 0)
		say(review->doubts, "%s of '%s' is missing", word, name);
	else if (is_path && (lm_identity_check(word, lm_json_text(use, "identity"), NULL) < 0 ||
			     (is_replaced(review, word) && !is_vouched_for(review, use))))
		say(review->doubts, "%s of '%s' is another file or disk than it was", word, name);
	else if (g_str_equal(lm_json_text(use, "target"), "mirror") &&
		 lm_json_number(use, "position") == 0)
		say(review->doubts, "a leg of the mirror '%s' may have failed since", name);
	else if (may_be_reused(use))
		say(review->doubts, "%s of '%s' may have been given up since", word, name);
}

static int review_uses(struct lm_review *review, GError **error)
{
	g_autoptr(json_t) uses = NULL;
	int r = lm_sql(
		review->call->catalogue, &uses, error,
		"SELECT DISTINCT name, kind, word, identity, target, position, roles, "
		"word IN (SELECT path FROM files) AS is_made, (SELECT word FROM uses f WHERE "
		"f.device = id AND f.slot = 'live' AND f.position = 0) AS first_word, "
		"(SELECT word FROM uses s WHERE s.device = id AND s.slot = 'live' AND "
		"s.position = 1) AS second_word "
		"FROM uses JOIN devices ON id = device WHERE slot = 'live' ORDER BY name",
		"");

	for (size_t i = 0; i < json_array_size(uses); i++)
		review_use(review, json_array_get(uses, i));
	return r;
}

/* With its parts, and all that lies on any of them. */
static int leave_out(struct lm_review *review, const char *name, GError **error)
{
	struct lm_catalogue *catalogue = review->call->catalogue;
	g_autoptr(json_t) rows = NULL;
	int r = lm_sql(
		catalogue, &rows, error,
		"WITH RECURSIVE gone(name) AS (SELECT ?"
		"  UNION SELECT d.name FROM gone, devices d WHERE d.name GLOB gone.name || ':*'"
		"  UNION SELECT substr(name, 1, instr(name, ':') - 1) FROM gone"
		"  UNION SELECT d.name FROM gone JOIN uses ON word = '@' || gone.name"
		"    JOIN devices d ON d.id = device) "
		"SELECT id, name FROM gone JOIN devices USING (name) ORDER BY name",
		"s", name);

	for (size_t i = 0; r == 0 && i < json_array_size(rows); i++) {
		const json_t *row = json_array_get(rows, i);
		const char *other = lm_json_text(row, "name");

		r = lm_config_delete_device(catalogue, (int64_t)lm_json_number(row, "id"), error);
		if (r < 0 || lm_name_is_part(other))
			continue;
		if (g_str_equal(other, name))
			say(review->changes, "'%s' is left out: it has been deleted", name);
		else
			say(review->changes, "'%s' is left out: it needs '%s'", other, name);
		r = lm_sql(catalogue, NULL, error, "REPLACE INTO tombstones (name) VALUES (?)", "s",
			   other);
	}
	return r;
}

static int review_volume(struct lm_review *review, const char *name,
			 const struct lm_thin_inventory *inventory, GError **error)
{
	g_auto(lm_named_volume_t) volume = { 0 };
	g_autoptr(GError) failure = NULL;
	int r = lm_volume_find(review->call, name, &volume, &failure);

	/* It may have gone with another, or have been given a table of the user's own. */
	if (r == -ENOENT || r == -EMEDIUMTYPE)
		return 0;
	if (r < 0)
		return lm_fail(error, -r, "%s", failure->message);

	const struct lm_volume_info *info = lm_volume_info_find(inventory->volumes, volume.id);
	if (!info)
		return inventory->findings.errors > 0 ? 0 : leave_out(review, name, error);
	if (info->end_block <= lm_div_round_up(volume.record->size, inventory->block_bytes))
		return 0;

	/* LVM leaves mappings past the end of a volume that it shrinks. Those do no harm here. */
	uint64_t size = lm_adopt_guess_size(inventory, info);
	say(review->changes, "'%s' has data past its end, and so gets %s: check its size", name,
	    lm_size_format(size).text);
	return lm_adopt_lengthen(review->call, name, size, error);
}

static int review_volumes(struct lm_review *review, const char *pool,
			  const struct lm_thin_inventory *inventory, GError **error)
{
	g_autofree char *prefix = g_strconcat(pool, "/", NULL);
	g_autoptr(GPtrArray) volumes = NULL;
	g_autoptr(json_t) named = json_array();
	int r = lm_record_list(review->call->catalogue, "volume", prefix, &volumes, error);

	for (unsigned i = 0; r == 0 && i < volumes->len; i++)
		r = review_volume(review, ((struct lm_record *)volumes->pdata[i])->name, inventory,
				  error);
	if (r == 0)
		r = lm_adopt_name_the_rest(review->call, pool, inventory, named, error);
	for (size_t i = 0; i < json_array_size(named); i++)
		say(review->changes, "'%s' is a volume that the dump lacks: rename and resize it",
		    lm_json_text(json_array_get(named, i), "name"));
	return r;
}

static int follow_growth(struct lm_review *review, const struct lm_record *pool,
			 const struct lm_pool_table *table,
			 const struct lm_thin_inventory *inventory, GError **error)
{
	uint64_t size = inventory->data_blocks * inventory->block_bytes;
	bool is_on_part = table->data[0] == '@' && lm_name_is_part(table->data);

	if (size <= pool->size)
		return 0;

	say(review->changes, "'%s' has grown to %s", pool->name, lm_size_format(size).text);
	int r = is_on_part ? lm_adopt_lengthen(review->call, table->data + 1, size, error) : 0;
	return r < 0 ? r : lm_adopt_lengthen(review->call, pool->name, size, error);
}

static void compare_stamps(struct lm_review *review, const struct lm_record *pool,
			   const struct lm_thin_inventory *inventory)
{
	uint8_t stamp[LM_POOL_STAMP_BYTES];

	if (lm_pool_stamp_of(pool, stamp) && memcmp(stamp, inventory->stamp, sizeof(stamp)) != 0)
		say(review->doubts, "the pool '%s' has been made anew or adopted since the dump",
		    pool->name);
}

static int review_pool(struct lm_review *review, const char *name, GError **error)
{
	struct lm_call *call = review->call;
	g_auto(lm_thin_inventory_t) inventory = { 0 };
	g_auto(lm_pool_table_t) table = { 0 };
	g_autoptr(lm_record_t) pool = NULL;
	g_autoptr(GError) failure = NULL;

	/* It may have gone with a volume that it lay on. */
	if (lm_record_find(call->catalogue, name, NULL, &pool, &failure) < 0)
		return failure->code == ENOENT ? 0 : lm_fail(error, EIO, "%s", failure->message);

	/* A saved cfgstring may name a volume that is newer than the dump. */
	int r = lm_record_set(call->catalogue, pool->id, json_pack("{sb}", "auto_create", false),
			      error);
	if (r < 0)
		return r;

	if (lm_pool_table_read(pool, &table, &failure) < 0 ||
	    lm_features_before_activation(call, pool, &failure) < 0 ||
	    lm_adopt_take_inventory(call, table.metadata, &inventory, &failure) < 0) {
		say(review->doubts, "the pool '%s' cannot be read: %s", name, failure->message);
		return 0;
	}
	compare_stamps(review, pool, &inventory);
	r = follow_growth(review, pool, &table, &inventory, error);
	return r < 0 ? r : review_volumes(review, name, &inventory, error);
}

int lm_config_review(struct lm_review *review, GError **error)
{
	struct lm_catalogue *catalogue = review->call->catalogue;
	g_autoptr(json_t) pools = NULL;
	int r = lm_unfinished_drop(catalogue, error);

	if (r == 0)
		r = lm_sql(catalogue, NULL, error, "DELETE FROM files WHERE NOT settled", "");
	if (r == 0)
		r = check_entries(review->call, error);
	if (r == 0)
		r = lm_sql(catalogue, &pools, error,
			   "SELECT name FROM devices WHERE kind = 'pool' ORDER BY id", "");
	for (size_t i = 0; r == 0 && i < json_array_size(pools); i++)
		r = review_pool(review, lm_json_text(json_array_get(pools, i), "name"), error);
	return r < 0 ? r : review_uses(review, error);
}
