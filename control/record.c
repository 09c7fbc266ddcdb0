/* Reading and annotating the catalogue's entries. */
#include <inttypes.h>
#include <string.h>

#include "control/catalogue.h"
#include "control/identity.h"

#define SELECT_RECORDS                                                                             \
	"SELECT d.*, p.name AS parent_name FROM devices d LEFT JOIN devices p ON p.id = d.parent " \
	"WHERE d.complete AND "

static struct lm_record *record_new(json_t *row)
{
	struct lm_record *record = g_new(struct lm_record, 1);
	json_t *properties = json_loads(lm_json_text(row, "properties"), 0, NULL);

	*record = (struct lm_record){
		.id = (int64_t)lm_json_number(row, "id"),
		.name = lm_json_text(row, "name"),
		.kind = lm_json_text(row, "kind"),
		.layer = lm_json_text(row, "layer"),
		.table = lm_json_text(row, "live_table"),
		.inactive_table = lm_json_text(row, "inactive_table"),
		.pending_table = lm_json_text(row, "pending_table"),
		.serial = lm_json_text(row, "serial"),
		.parent = lm_json_text(row, "parent_name"),
		.created = lm_json_text(row, "created"),
		.size = lm_json_number(row, "size"),
		.events = lm_json_number(row, "events"),
		.is_suspended = lm_json_flag(row, "suspended"),
		.is_read_only = lm_json_flag(row, "read_only"),
		.properties = properties ? properties : json_object(),
		.row = json_incref(row),
	};
	return record;
}

struct lm_record *lm_record_copy(const struct lm_record *record)
{
	g_autoptr(json_t) row = json_deep_copy(record->row);

	return record_new(row);
}

void lm_record_free(struct lm_record *record)
{
	if (!record)
		return;
	json_decref(record->properties);
	json_decref(record->row);
	g_free(record);
}

static void free_record(void *record)
{
	lm_record_free(record);
}

static int fail_unknown(const char *name, const char *kind, GError **error)
{
	if (!kind || strcmp(kind, "table") == 0 || strcmp(kind, "disk") == 0)
		return lm_fail(error, ENOENT, "there is no device '%s': see 'lunmap dm ls'", name);
	return lm_fail(error, ENOENT, "there is no %s '%s': see 'lunmap %s list'", kind, name,
		       kind);
}

int lm_record_find(struct lm_catalogue *catalogue, const char *name, const char *kind,
		   struct lm_record **record, GError **error)
{
	g_autoptr(json_t) row = NULL;
	int r = lm_sql_row(catalogue, &row, error, SELECT_RECORDS "d.name = ?", "s", name);
	if (r < 0)
		return r;
	if (!row)
		return fail_unknown(name, kind, error);
	if (kind && strcmp(kind, lm_json_text(row, "kind")) != 0)
		return lm_fail(error, EMEDIUMTYPE, "'%s' is a %s, not a %s: see 'lunmap dm ls'",
			       name, lm_json_text(row, "kind"), kind);
	*record = record_new(row);
	return 0;
}

int lm_record_find_id(struct lm_catalogue *catalogue, int64_t id, struct lm_record **record,
		      GError **error)
{
	g_autoptr(json_t) row = NULL;
	int r = lm_sql_row(catalogue, &row, error, SELECT_RECORDS "d.id = ?", "I", id);
	if (r < 0)
		return r;
	if (!row)
		return lm_fail(error, ENOENT, "the device has been removed");
	*record = record_new(row);
	return 0;
}

int lm_record_list(struct lm_catalogue *catalogue, const char *kind, const char *prefix,
		   GPtrArray **records, GError **error)
{
	g_autoptr(json_t) rows = NULL;
	/* No name holds a tilde, or anything that sorts after one. */
	int r = lm_sql(catalogue, &rows, error,
		       SELECT_RECORDS "d.kind = coalesce(?1, d.kind) AND d.name >= ?2 "
				      "AND d.name < ?2 || '~' ORDER BY d.name",
		       "ss", kind, prefix ? prefix : "");
	if (r < 0)
		return r;

	*records = g_ptr_array_new_with_free_func(free_record);
	for (size_t i = 0; i < json_array_size(rows); i++)
		g_ptr_array_add(*records, record_new(json_array_get(rows, i)));
	return 0;
}

int lm_record_set(struct lm_catalogue *catalogue, int64_t id, json_t *changes, GError **error)
{
	int r = lm_sql(catalogue, NULL, error,
		       "UPDATE devices SET properties = json_patch(properties, ?) WHERE id = ?",
		       "jI", changes, id);
	json_decref(changes);
	return r;
}

int lm_record_check_absent(struct lm_catalogue *catalogue, const char *name, GError **error)
{
	g_autoptr(json_t) row = NULL;
	int r = lm_sql_row(catalogue, &row, error, "SELECT id FROM devices WHERE name = ?", "s",
			   name);

	if (r == 0 && row)
		return lm_fail(error, EEXIST, "'%s' already exists: choose another name", name);
	return r;
}

int lm_record_users(struct lm_catalogue *catalogue, const char *word, json_t **users,
		    GError **error)
{
	g_autofree char *identity = NULL;
	int r = lm_word_identify(catalogue, word, &identity, error);
	if (r < 0)
		return r;

	return lm_sql(catalogue, users, error,
		      "SELECT DISTINCT name, target, position, roles FROM uses "
		      "JOIN devices ON id = device WHERE identity = ? OR word = ? ORDER BY name",
		      "ss", identity, word);
}

int lm_intent_begin(struct lm_catalogue *catalogue, const char *kind, int64_t device,
		    json_t *details, int64_t *intent, GError **error)
{
	g_autoptr(json_t) row = NULL;
	int r = lm_sql_row(catalogue, &row, error,
			   "INSERT INTO intents (kind, device, details) "
			   "VALUES (?, nullif(?, 0), ?) RETURNING id",
			   "sIj", kind, device, details);

	json_decref(details);
	*intent = (int64_t)lm_json_number(row, "id");
	return r;
}

int lm_intent_end(struct lm_catalogue *catalogue, int64_t intent, GError **error)
{
	return lm_sql(catalogue, NULL, error, "DELETE FROM intents WHERE id = ?", "I", intent);
}
