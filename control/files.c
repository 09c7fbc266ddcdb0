/* The files that lunmap made: it deletes no others, and keeps track of those that move with it. */
#include <string.h>
#include <unistd.h>

#include "control/client.h"
#include "control/identity.h"
#include "control/owner.h"
#include "control/plan.h"

#define IS_UNUSED \
	"NOT EXISTS (SELECT 1 FROM uses WHERE word = path OR uses.identity = files.identity)"

int lm_files_enter(struct lm_control *control, const char *path, bool is_disposable, GError **error)
{
	g_autofree char *identity = lm_word_identity(path);
	g_autofree char *inode = lm_path_inode(path);

	return lm_sql(control->catalogue, NULL, error,
		      "REPLACE INTO files (path, identity, inode, state_dir, disposable) "
		      "VALUES (?, ?, ?, ?, ?)",
		      "ssssi", path, identity, inode, control->state_dir, is_disposable);
}

static void delete_files(struct lm_catalogue *catalogue, const json_t *rows, GError **error)
{
	for (size_t i = 0; i < json_array_size(rows) && !*error; i++) {
		const json_t *row = json_array_get(rows, i);
		const char *path = lm_json_text(row, "path");
		g_autofree char *inode = lm_path_inode(path);

		if (strcmp(inode, lm_json_text(row, "inode")) == 0 && unlink(path) < 0)
			g_message("cannot delete %s: %s", path, g_strerror(errno));
		if (lm_sql(catalogue, NULL, error, "DELETE FROM files WHERE path = ?", "s", path) <
		    0)
			return;
	}
}

void lm_files_settle(struct lm_catalogue *catalogue, const char *path)
{
	g_autoptr(GError) error = NULL;
	g_autoptr(json_t) rows = NULL;

	lm_catalogue_begin(catalogue);
	int r = lm_sql(
		catalogue, &rows, &error,
		"SELECT path, inode FROM files WHERE NOT settled AND path = coalesce(?, path) "
		"AND " IS_UNUSED,
		"s", path);
	delete_files(catalogue, rows, &error);
	if (r == 0 && error)
		r = -error->code;
	if (r == 0)
		r = lm_sql(catalogue, NULL, &error,
			   "DELETE FROM files WHERE NOT disposable AND path = coalesce(?, path)",
			   "s", path);
	if (r == 0)
		r = lm_sql(catalogue, NULL, &error,
			   "UPDATE files SET settled = 1 WHERE NOT settled AND path = coalesce(?, "
			   "path)",
			   "s", path);
	if (lm_catalogue_end(catalogue, r, &error) < 0)
		lm_log_failure("settling new files", &error);
}

void lm_files_dispose(struct lm_catalogue *catalogue)
{
	g_autoptr(GError) error = NULL;
	g_autoptr(json_t) rows = NULL;

	lm_catalogue_begin(catalogue);
	int r = lm_sql(catalogue, &rows, &error,
		       "SELECT path, inode FROM files WHERE settled AND " IS_UNUSED, "");
	delete_files(catalogue, rows, &error);
	if (lm_catalogue_end(catalogue, error ? -error->code : r, &error) < 0)
		lm_log_failure("deleting unused files", &error);
}

static int follow_file(struct lm_control *control, const json_t *row, GError **error)
{
	const char *path = lm_json_text(row, "path"), *former = lm_json_text(row, "state_dir");
	size_t length = strlen(former);

	if (!g_str_has_prefix(path, former) || path[length] != '/')
		return 0;

	g_autofree char *moved = g_strconcat(control->state_dir, path + length, NULL);
	g_autofree char *identity = lm_word_identity(moved);
	g_autofree char *inode = lm_path_inode(moved);
	if (!*inode || access(path, F_OK) == 0 || !g_utf8_validate(moved, -1, NULL))
		return 0;

	int r = lm_slots_replace_word(control->catalogue, path, moved, error);
	if (r < 0)
		return r;
	return lm_sql(control->catalogue, NULL, error,
		      "UPDATE files SET path = ?, identity = ?, inode = ?, state_dir = ? "
		      "WHERE path = ?",
		      "sssss", moved, identity, inode, control->state_dir, path);
}

int lm_files_follow(struct lm_control *control, GError **error)
{
	struct lm_catalogue *catalogue = control->catalogue;
	g_autoptr(json_t) rows = NULL;

	lm_catalogue_begin(catalogue);
	int r = lm_sql(catalogue, &rows, error, "SELECT * FROM files WHERE state_dir <> ?", "s",
		       control->state_dir);
	for (size_t i = 0; r == 0 && i < json_array_size(rows); i++) {
		const json_t *row = json_array_get(rows, i);
		const char *former = lm_json_text(row, "state_dir");

		if (!lm_state_has_catalogue(former))
			r = follow_file(control, row, error);
		else if (!lm_path_is_same(former, control->state_dir))
			r = lm_sql(catalogue, NULL, error, "DELETE FROM files WHERE path = ?", "s",
				   lm_json_text(row, "path"));
	}
	return lm_catalogue_end(catalogue, r, error);
}
