/* The database: its schema, transactions and statements. */
#include "control/catalogue.h"

#include <fcntl.h>
#include <sqlite3.h>
#include <unistd.h>

struct lm_catalogue {
	sqlite3 *db;
	GRecMutex mutex;
	GHashTable *statements; /* prepared ones, by their text */
	unsigned depth;		/* of open transactions */
};

static const char *const MIGRATIONS[] = {
	"CREATE TABLE devices ("
	"  id INTEGER PRIMARY KEY AUTOINCREMENT,"
	"  name TEXT NOT NULL UNIQUE,"
	"  kind TEXT NOT NULL,"
	"  layer TEXT,"
	"  complete INTEGER NOT NULL," /* 0 until its first load has succeeded */
	"  live_table TEXT,"
	"  inactive_table TEXT,"
	"  pending_table TEXT,"
	"  size INTEGER NOT NULL DEFAULT 0,"
	"  serial TEXT NOT NULL DEFAULT (lower(hex(randomblob(16)))),"
	"  parent INTEGER REFERENCES devices ON DELETE SET NULL,"
	"  created TEXT NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%SZ')),"
	"  events INTEGER NOT NULL DEFAULT 0,"
	"  suspended INTEGER NOT NULL DEFAULT 0,"
	"  read_only INTEGER NOT NULL DEFAULT 0,"
	"  properties TEXT NOT NULL DEFAULT '{}');"
	"CREATE INDEX devices_by_parent ON devices (parent);"

	/* One row for each word of a table that names a device. */
	"CREATE TABLE uses ("
	"  device INTEGER NOT NULL REFERENCES devices ON DELETE CASCADE,"
	"  slot TEXT NOT NULL," /* live, inactive or pending */
	"  word TEXT NOT NULL,"
	"  identity TEXT NOT NULL,"
	"  target TEXT NOT NULL,"
	"  position INTEGER NOT NULL,"
	"  roles INTEGER NOT NULL);"
	"CREATE INDEX uses_by_device ON uses (device);"
	"CREATE INDEX uses_by_word ON uses (word);"
	"CREATE INDEX uses_by_identity ON uses (identity, target);"

	"CREATE TABLE facts ("
	"  device INTEGER NOT NULL REFERENCES devices ON DELETE CASCADE,"
	"  key TEXT NOT NULL,"
	"  value TEXT NOT NULL,"
	"  PRIMARY KEY (device, key));"

	"CREATE TABLE tombstones (name TEXT PRIMARY KEY, renamed_to TEXT);"

	"CREATE TABLE intents ("
	"  id INTEGER PRIMARY KEY AUTOINCREMENT,"
	"  kind TEXT NOT NULL,"
	"  device INTEGER REFERENCES devices ON DELETE CASCADE,"
	"  details TEXT NOT NULL);"

	/* Files that lunmap made, and may have to delete. */
	"CREATE TABLE files ("
	"  path TEXT PRIMARY KEY,"
	"  identity TEXT NOT NULL,"
	"  inode TEXT NOT NULL,"     /* tells it from a later file at the same path */
	"  state_dir TEXT NOT NULL," /* where this catalogue lay when it last knew the file */
	"  disposable INTEGER NOT NULL,"
	"  settled INTEGER NOT NULL DEFAULT 0);"

	"CREATE TABLE events ("
	"  id INTEGER PRIMARY KEY AUTOINCREMENT,"
	"  time TEXT NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%SZ')),"
	"  device TEXT NOT NULL,"
	"  kind TEXT NOT NULL,"
	"  text TEXT NOT NULL);",
	NULL,
};

/* The owner is the only user, so the write-ahead log needs no shared memory. */
static const char SETTINGS[] =
	"PRAGMA locking_mode = EXCLUSIVE;"
	"PRAGMA journal_mode = WAL;"
	"PRAGMA synchronous = FULL;"
	"PRAGMA foreign_keys = ON;"
	"PRAGMA secure_delete = ON;"
	"CREATE TABLE IF NOT EXISTS versions (part TEXT PRIMARY KEY, version INTEGER NOT NULL);";

static int fail_sql(struct lm_catalogue *catalogue, GError **error)
{
	const char *path = sqlite3_db_filename(catalogue->db, "main");

	return lm_fail(error, sqlite3_errcode(catalogue->db) == SQLITE_FULL ? ENOSPC : EIO,
		       "cannot use the catalogue %s: %s", path ? path : "",
		       sqlite3_errmsg(catalogue->db));
}

static int run_script(struct lm_catalogue *catalogue, const char *script, GError **error)
{
	if (sqlite3_exec(catalogue->db, script, NULL, NULL, NULL) != SQLITE_OK)
		return fail_sql(catalogue, error);
	return 0;
}

static void finalize(void *statement)
{
	sqlite3_finalize(statement);
}

/* Tables may hold secrets, and SQLite would let everyone read a file that it creates. */
static int create_private(const char *path, GError **error)
{
	int fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
	if (fd < 0)
		return lm_fail_errno(error, -errno, "cannot open the catalogue %s", path);
	close(fd);
	return 0;
}

int lm_catalogue_open(const char *path, struct lm_catalogue **result, GError **error)
{
	int r = path ? create_private(path, error) : 0;
	if (r < 0)
		return r;

	struct lm_catalogue *catalogue = g_new0(struct lm_catalogue, 1);
	g_rec_mutex_init(&catalogue->mutex);
	catalogue->statements = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, finalize);

	if (sqlite3_open(path ? path : ":memory:", &catalogue->db) != SQLITE_OK)
		r = fail_sql(catalogue, error);
	if (r == 0)
		r = run_script(catalogue, SETTINGS, error);
	if (r == 0)
		r = lm_catalogue_migrate(catalogue, "core", MIGRATIONS, error);
	if (r < 0) {
		lm_catalogue_close(catalogue);
		return r;
	}
	*result = catalogue;
	return 0;
}

void lm_catalogue_close(struct lm_catalogue *catalogue)
{
	g_hash_table_unref(catalogue->statements);
	sqlite3_close(catalogue->db);
	g_rec_mutex_clear(&catalogue->mutex);
	g_free(catalogue);
}

int lm_catalogue_migrate(struct lm_catalogue *catalogue, const char *part,
			 const char *const *migrations, GError **error)
{
	g_autoptr(json_t) row = NULL;
	int r = lm_sql_row(catalogue, &row, error, "SELECT version FROM versions WHERE part = ?",
			   "s", part);
	uint64_t version = lm_json_number(row, "version");
	unsigned latest = g_strv_length((char **)migrations);

	if (r < 0 || version == latest)
		return r;
	if (version > latest)
		return lm_fail(
			error, EPROTO,
			"the catalogue was written by a newer lunmap than this one (%s): upgrade",
			LM_VERSION);

	lm_catalogue_begin(catalogue);
	r = lm_sql(catalogue, NULL, error, "REPLACE INTO versions VALUES (?, ?)", "si", part,
		   latest);
	for (; r == 0 && version < latest; version++)
		r = run_script(catalogue, migrations[version], error);
	return lm_catalogue_end(catalogue, r, error);
}

void lm_catalogue_begin(struct lm_catalogue *catalogue)
{
	g_rec_mutex_lock(&catalogue->mutex);
	catalogue->depth++;
	/* If this fails, no transaction is open, and lm_sql() refuses what follows. */
	(void)run_script(catalogue, "SAVEPOINT change", NULL);
}

int lm_catalogue_end(struct lm_catalogue *catalogue, int r, GError **error)
{
	if (r == 0)
		r = run_script(catalogue, "RELEASE change", error);

	/* After some failures SQLite has rolled back by itself, and these find nothing to do. */
	bool is_outermost = --catalogue->depth == 0;
	if (r < 0)
		(void)run_script(catalogue,
				 is_outermost ? "ROLLBACK" : "ROLLBACK TO change; RELEASE change",
				 NULL);
	g_rec_mutex_unlock(&catalogue->mutex);
	return r;
}

static sqlite3_stmt *prepare(struct lm_catalogue *catalogue, const char *sql)
{
	sqlite3_stmt *statement = g_hash_table_lookup(catalogue->statements, sql);

	if (!statement && sqlite3_prepare_v2(catalogue->db, sql, -1, &statement, NULL) == SQLITE_OK)
		g_hash_table_insert(catalogue->statements, g_strdup(sql), statement);
	return statement;
}

static int bind_next(sqlite3_stmt *statement, int index, char type, va_list *values)
{
	switch (type) {
	case 's':
		return sqlite3_bind_text(statement, index, va_arg(*values, const char *), -1,
					 SQLITE_STATIC);
	case 'i':
		return sqlite3_bind_int(statement, index, va_arg(*values, int));
	case 'I':
		return sqlite3_bind_int64(statement, index, va_arg(*values, int64_t));
	default:
		return sqlite3_bind_text(statement, index,
					 json_dumps(va_arg(*values, const json_t *), JSON_COMPACT),
					 -1, free);
	}
}

static json_t *read_row(sqlite3_stmt *statement)
{
	json_t *row = json_object();

	for (int i = 0; i < sqlite3_column_count(statement); i++) {
		const char *key = sqlite3_column_name(statement, i);
		int type = sqlite3_column_type(statement, i);

		if (type == SQLITE_INTEGER)
			json_object_set_new(row, key,
					    json_integer(sqlite3_column_int64(statement, i)));
		else if (type != SQLITE_NULL)
			json_object_set_new(row, key,
					    json_string_nocheck((const char *)sqlite3_column_text(
						    statement, i)));
	}
	return row;
}

static int run_statement(struct lm_catalogue *catalogue, json_t *rows, GError **error,
			 const char *sql, const char *types, va_list *values)
{
	if (catalogue->depth > 0 && sqlite3_get_autocommit(catalogue->db))
		return lm_fail(error, EIO, "cannot use the catalogue: its transaction has failed");

	sqlite3_stmt *statement = prepare(catalogue, sql);
	if (!statement)
		return fail_sql(catalogue, error);

	int status = SQLITE_OK;
	for (int i = 0; types[i] && status == SQLITE_OK; i++)
		status = bind_next(statement, i + 1, types[i], values);
	if (status == SQLITE_OK)
		while ((status = sqlite3_step(statement)) == SQLITE_ROW)
			json_array_append_new(rows, read_row(statement));

	int r = status == SQLITE_DONE ? 0 : fail_sql(catalogue, error);
	sqlite3_reset(statement);
	sqlite3_clear_bindings(statement);
	return r;
}

/* A new array of the rows, or NULL after a failure. */
static json_t *query(struct lm_catalogue *catalogue, int *r, GError **error, const char *sql,
		     const char *types, va_list *values)
{
	g_autoptr(GRecMutexLocker) locker = g_rec_mutex_locker_new(&catalogue->mutex);
	g_autoptr(json_t) rows = json_array();

	*r = run_statement(catalogue, rows, error, sql, types, values);
	return *r < 0 ? NULL : g_steal_pointer(&rows);
}

int lm_sql(struct lm_catalogue *catalogue, json_t **rows, GError **error, const char *sql,
	   const char *types, ...)
{
	va_list values;
	int r;

	va_start(values, types);
	g_autoptr(json_t) found = query(catalogue, &r, error, sql, types, &values);
	va_end(values);
	if (rows)
		*rows = g_steal_pointer(&found);
	return r;
}

int lm_sql_row(struct lm_catalogue *catalogue, json_t **row, GError **error, const char *sql,
	       const char *types, ...)
{
	va_list values;
	int r;

	va_start(values, types);
	g_autoptr(json_t) found = query(catalogue, &r, error, sql, types, &values);
	va_end(values);
	*row = json_incref(json_array_get(found, 0));
	return r;
}

const char *lm_json_text(const json_t *object, const char *key)
{
	return json_string_value(json_object_get(object, key));
}

uint64_t lm_json_number(const json_t *object, const char *key)
{
	return (uint64_t)json_integer_value(json_object_get(object, key));
}

bool lm_json_flag(const json_t *object, const char *key)
{
	return json_is_true(json_object_get(object, key)) || lm_json_number(object, key) != 0;
}
