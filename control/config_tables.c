/* The catalogue's tables as JSON, by what SQLite says of them. */
#include <inttypes.h>
#include <string.h>

#include "control/config.h"

#define MAX_EXACT_REAL 9007199254740992.0
#define MAX_ID (INT64_C(1) << 53)

/* In the order in which they were made. An old intent would undo or repeat work long done. */
#define TABLES                                                                             \
	"SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%' " \
	"AND name NOT IN ('versions', 'events', 'intents') ORDER BY rowid"

/* Each column that holds a device's id, also by way of another table. */
#define ID_COLUMNS                                                                            \
	"WITH RECURSIVE ids(tab, col) AS (SELECT 'devices', 'id' UNION "                      \
	"SELECT m.name, k.\"from\" FROM sqlite_master m, pragma_foreign_key_list(m.name) k, " \
	"ids, pragma_table_info(ids.tab) c WHERE m.type = 'table' AND k.\"table\" = ids.tab " \
	"AND c.name = ids.col AND coalesce(k.\"to\" = c.name, c.pk)) "

/* Text that is JSON in its turn is shown as such, if it would be stored as the same text again. */
static void unfold(json_t *row)
{
	const char *key;
	json_t *value;

	json_object_foreach(row, key, value) {
		const char *text = json_string_value(value);
		g_autoptr(json_t) inner = text ? json_loads(text, 0, NULL) : NULL;
		g_autofree char *again = inner ? json_dumps(inner, JSON_COMPACT) : NULL;

		if (again && g_str_equal(again, text) && !strstr(key, "secret"))
			json_object_set(row, key, inner);
	}
}

static int read_table(struct lm_catalogue *catalogue, const char *name, json_t *tables,
		      GError **error)
{
	g_autofree char *sql = g_strdup_printf("SELECT * FROM \"%s\" ORDER BY 1", name);
	json_t *rows = NULL;
	int r = lm_sql(catalogue, &rows, error, sql, "");

	for (size_t i = 0; i < json_array_size(rows); i++)
		unfold(json_array_get(rows, i));
	json_object_set_new(tables, name, rows);
	return r;
}

int lm_config_read_tables(struct lm_catalogue *catalogue, json_t **tables, GError **error)
{
	g_autoptr(json_t) names = NULL;

	*tables = json_object();
	lm_catalogue_begin(catalogue);
	int r = lm_sql(catalogue, &names, error, TABLES, "");
	for (size_t i = 0; r == 0 && i < json_array_size(names); i++)
		r = read_table(catalogue, lm_json_text(json_array_get(names, i), "name"), *tables,
			       error);
	return lm_catalogue_end(catalogue, r, error);
}

/* Makes one object of rows that have a "key" and a "value". */
static json_t *index_rows(const json_t *rows)
{
	json_t *index = json_object();

	for (size_t i = 0; i < json_array_size(rows); i++) {
		const json_t *row = json_array_get(rows, i);

		json_object_set(index, lm_json_text(row, "key"), json_object_get(row, "value"));
	}
	return index;
}

int lm_config_read_schema(struct lm_catalogue *catalogue, json_t **schema, GError **error)
{
	g_autoptr(json_t) rows = NULL;
	int r = lm_sql(catalogue, &rows, error,
		       "SELECT part AS key, version AS value FROM versions ORDER BY part", "");

	*schema = index_rows(rows);
	return r;
}

/* Other programs write numbers as 1e3 or 1000.0, and people write true for 1. */
static json_t *to_integer(const json_t *value)
{
	double real = json_real_value(value);

	if (json_is_boolean(value))
		return json_integer(json_is_true(value));
	if (json_is_real(value) && ABS(real) <= MAX_EXACT_REAL && real == (double)(int64_t)real)
		return json_integer((json_int_t)real);
	return json_is_integer(value) ? json_integer(json_integer_value(value)) : NULL;
}

/* A new value fit for a column of this type, or NULL. "ID" is a device's id. */
static json_t *convert(json_t *value, const char *type, int64_t id_offset)
{
	if (g_str_equal(type, "INTEGER"))
		return to_integer(value);
	if (!g_str_equal(type, "ID"))
		return json_is_number(value) || json_is_boolean(value) ? NULL : json_incref(value);

	g_autoptr(json_t) number = to_integer(value);
	json_int_t id = json_integer_value(number);
	return id > 0 && id < MAX_ID ? json_integer(id + id_offset) : NULL;
}

static int insert(struct lm_catalogue *catalogue, const char *table, const char *columns,
		  const char *picks, const json_t *values, GError **error)
{
	/* Names that were deleted may have been so both before and after the dump. */
	g_autofree char *sql = g_strdup_printf(
		"%s INTO \"%s\" (%s) VALUES (%s)",
		g_str_equal(table, "tombstones") ? "REPLACE" : "INSERT", table, columns, picks);
	g_autoptr(GError) failure = NULL;
	int r = lm_sql(catalogue, NULL, &failure, sql, "j", values);
	if (r == 0)
		return 0;

	const char *column = strstr(failure->message, "constraint failed: ");
	if (!column)
		return lm_fail(error, -r, "%s", failure->message);
	return lm_fail(error, EINVAL, "%s is %s", strrchr(column, ':') + strlen(": "),
		       strstr(failure->message, "UNIQUE") ? "that of another" : "missing or wrong");
}

/* Only names that SQLite itself has given become part of the statement. */
static int write_row(struct lm_catalogue *catalogue, const char *table, const json_t *types,
		     json_t *row, int64_t id_offset, GError **error)
{
	g_autoptr(GString) columns = g_string_new(NULL);
	g_autoptr(GString) picks = g_string_new(NULL);
	g_autoptr(json_t) values = json_array();
	const char *key;
	json_t *value;

	json_object_foreach(row, key, value) {
		const char *type = lm_json_text(types, key);
		if (!type)
			return lm_fail(error, EINVAL, "\"%.40s\" is unknown", key);
		if (json_is_null(value))
			continue;

		g_string_append_printf(columns, ",\"%s\"", key);
		g_string_append_printf(picks, ",json_extract(?1, '$[%zu]')",
				       json_array_size(values));
		if (json_array_append_new(values, convert(value, type, id_offset)) < 0)
			return lm_fail(error, EINVAL, "\"%s\" must be %s", key,
				       g_str_equal(type, "TEXT") ? "text" : "a whole number");
	}
	if (json_array_size(values) == 0)
		return lm_fail(error, EINVAL, "it must be an object, and not empty");

	return insert(catalogue, table, columns->str + 1, picks->str + 1, values, error);
}

static int write_table(struct lm_catalogue *catalogue, const char *name, const json_t *rows,
		       int64_t id_offset, GError **error)
{
	g_autoptr(json_t) columns = NULL;
	int r = lm_sql(catalogue, &columns, error,
		       ID_COLUMNS "SELECT name AS key, iif((?1, name) IN ids, 'ID', type) AS value "
				  "FROM pragma_table_info(?1)",
		       "s", name);
	g_autoptr(json_t) types = index_rows(columns);

	if (r == 0 && !json_is_array(rows))
		return lm_fail(error, EINVAL, "the dump's \"%s\" must be an array", name);
	for (size_t i = 0; r == 0 && i < json_array_size(rows); i++)
		if ((r = write_row(catalogue, name, types, json_array_get(rows, i), id_offset,
				   error)) < 0)
			g_prefix_error(error, "entry %zu of the dump's \"%s\": ", i + 1, name);
	return r;
}

static int check_references(struct lm_catalogue *catalogue, GError **error)
{
	g_autoptr(json_t) fault = NULL;
	int r = lm_sql_row(catalogue, &fault, error, "PRAGMA foreign_key_check", "");

	if (r < 0 || !fault)
		return r;
	return lm_fail(error, EINVAL,
		       "an entry of the dump's \"%s\" belongs to none of its \"%s\": take it out",
		       lm_json_text(fault, "table"), lm_json_text(fault, "parent"));
}

static int write_tables(struct lm_catalogue *catalogue, json_t *tables, int64_t id_offset,
			GError **error)
{
	g_autoptr(json_t) rest = json_copy(tables);
	g_autoptr(json_t) names = NULL;
	int r = lm_sql(catalogue, &names, error, TABLES, "");

	/* A parent may come after its child. This lasts until the transaction ends. */
	if (r == 0)
		r = lm_sql(catalogue, NULL, error, "PRAGMA defer_foreign_keys = ON", "");
	for (size_t i = 0; r == 0 && i < json_array_size(names); i++) {
		const char *name = lm_json_text(json_array_get(names, i), "name");

		if (json_object_del(rest, name) == 0)
			r = write_table(catalogue, name, json_object_get(tables, name), id_offset,
					error);
	}
	if (r == 0 && json_object_size(rest) > 0)
		r = lm_fail(error, EINVAL, "the dump's table \"%.40s\" is unknown: upgrade lunmap",
			    json_object_iter_key(json_object_iter(rest)));
	return r < 0 ? r : check_references(catalogue, error);
}

int lm_config_write_tables(struct lm_catalogue *catalogue, json_t *tables, int64_t id_offset,
			   GError **error)
{
	lm_catalogue_begin(catalogue);
	return lm_catalogue_end(catalogue, write_tables(catalogue, tables, id_offset, error),
				error);
}

int lm_config_delete_device(struct lm_catalogue *catalogue, int64_t id, GError **error)
{
	g_autoptr(json_t) columns = NULL;
	int r = lm_sql(catalogue, &columns, error,
		       ID_COLUMNS "SELECT tab, col FROM ids JOIN sqlite_master m ON m.name = tab "
				  "WHERE tab <> 'devices' OR col = 'id' ORDER BY m.rowid DESC",
		       "");

	for (size_t i = 0; r == 0 && i < json_array_size(columns); i++) {
		const json_t *column = json_array_get(columns, i);
		g_autofree char *sql =
			g_strdup_printf("DELETE FROM \"%s\" WHERE \"%s\" = ?",
					lm_json_text(column, "tab"), lm_json_text(column, "col"));

		r = lm_sql(catalogue, NULL, error, sql, "I", id);
	}
	return r;
}
