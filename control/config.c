/* `lunmap config dump` and `load`. */
#include "control/config.h"

#include <string.h>

#include "control/identity.h"
#include "control/owner.h"
#include "io/remote.h"

#define FORMAT "lunmap-config"
#define FORMAT_VERSION 1
#define QUIET_PATIENCE (10 * LM_SECOND)
#define QUIET_PAUSE (50 * LM_MILLISECOND)
#define DOUBTS_SHOWN 3

/* Work that cannot be finished for now, as for want of a disk, must not prevent a dump. */
static int read_when_quiet(struct lm_call *call, json_t **tables, GError **error)
{
	lm_time_t end = lm_now() + QUIET_PATIENCE;
	int r = 0;

	while (r == 0 && !*tables) {
		g_autoptr(json_t) work = NULL;

		lm_catalogue_begin(call->catalogue);
		r = lm_sql_row(call->catalogue, &work, error,
			       "SELECT id FROM intents UNION SELECT id FROM devices WHERE NOT "
			       "complete OR pending_table NOTNULL",
			       "");
		if (r == 0 && (!work || lm_now() >= end))
			r = lm_config_read_tables(call->catalogue, tables, error);
		r = lm_catalogue_end(call->catalogue, r, error);
		if (r == 0 && !*tables)
			r = lm_call_pause(call, QUIET_PAUSE, error);
	}
	return r;
}

static json_t *list_inodes(const json_t *uses)
{
	json_t *inodes = json_object();

	for (size_t i = 0; i < json_array_size(uses); i++) {
		const char *word = lm_json_text(json_array_get(uses, i), "word");
		g_autofree char *inode = word[0] == '/' ? lm_file_inode(word) : NULL;

		if (inode)
			json_object_set_new(inodes, word, json_string(inode));
	}
	return inodes;
}

static bool row_has_secret(json_t *row)
{
	const char *key;
	json_t *value;

	json_object_foreach(row, key, value) {
		const char *text = json_string_value(value);
		g_autofree char *shown = text ? lm_remote_redact(text) : NULL;

		if (text && (strstr(key, "secret") || !g_str_equal(shown, text)))
			return true;
	}
	return false;
}

static bool has_secrets(json_t *tables)
{
	const char *name;
	json_t *rows;

	json_object_foreach(tables, name, rows)
		for (size_t i = 0; i < json_array_size(rows); i++)
			if (row_has_secret(json_array_get(rows, i)))
				return true;
	return false;
}

static int config_dump(struct lm_call *call, GError **error)
{
	g_autoptr(json_t) schema = NULL;
	g_autoptr(json_t) tables = NULL;
	int r = lm_params_finish(call, error);

	/* An empty dump must not take the place of a good one because a disk failed to mount. */
	if (r == 0 && call->control->lock_fd < 0)
		r = lm_fail(error, ENOENT, "there is no catalogue in %s: see --state",
			    call->control->state_dir);
	if (r == 0)
		r = lm_config_read_schema(call->catalogue, &schema, error);
	if (r == 0)
		r = read_when_quiet(call, &tables, error);
	if (r < 0)
		return r;

	return lm_call_return(call,
			      json_pack("{ss si ss sb sO sO so}", "format", FORMAT, "version",
					FORMAT_VERSION, "written_by", LM_VERSION, "has_secrets",
					has_secrets(tables), "schema", schema, "tables", tables,
					"inodes", list_inodes(json_object_get(tables, "uses"))));
}

/* Tables only ever gain columns that have defaults, so an older dump fits as it is. */
static int check_versions(struct lm_call *call, const json_t *dump, GError **error)
{
	json_t *dumped = json_object_get(dump, "schema"), *version;
	double format_version = json_number_value(json_object_get(dump, "version"));
	bool is_newer = format_version > FORMAT_VERSION;
	g_autoptr(json_t) schema = NULL;
	const char *part;

	if (g_strcmp0(lm_json_text(dump, "format"), FORMAT) != 0 ||
	    (!is_newer &&
	     !json_is_array(json_object_get(json_object_get(dump, "tables"), "devices"))))
		return lm_fail(
			error, EINVAL,
			"that is no dump of a catalogue: give what 'lunmap config dump' wrote");
	if (format_version < 1)
		return lm_fail(error, EINVAL, "the dump's \"version\" must be a number, such as 1");

	int r = lm_config_read_schema(call->catalogue, &schema, error);
	json_object_foreach(dumped, part, version)
		is_newer |= json_number_value(version) > (double)lm_json_number(schema, part);
	if (r == 0 && is_newer)
		return lm_fail(error, EPROTO,
			       "the dump was written by a newer lunmap than this one (%s): upgrade",
			       LM_VERSION);
	return r;
}

/* Runs review on the tables, and returns them as they are afterwards. */
static int rehearse(struct lm_call *call, json_t *tables, struct lm_review *review, json_t **mended,
		    GError **error)
{
	g_autofree char *nowhere = lm_call_state_path(call, "rehearsal");
	struct lm_control *control;
	struct lm_call rehearsal;

	if (lm_state_has_catalogue(nowhere))
		return lm_fail(error, EEXIST, "%s is in the way: move it", nowhere);

	int r = lm_control_open(nowhere, 0, &control, error);
	if (r < 0)
		return r;

	lm_call_begin(&rehearsal, control, LM_METHOD_LOOKS, NULL);
	review->call = &rehearsal;
	r = lm_config_write_tables(rehearsal.catalogue, tables, 0, error);
	if (r == 0)
		r = lm_config_review(review, error);
	if (r == 0)
		r = lm_config_read_tables(rehearsal.catalogue, mended, error);
	review->call = NULL;
	lm_call_end(&rehearsal);

	int closed = lm_control_close(control, r < 0 ? NULL : error);
	return r < 0 ? r : closed;
}

static int refuse_doubts(const json_t *doubts, GError **error)
{
	g_autoptr(GString) text = g_string_new(NULL);
	size_t count = json_array_size(doubts);

	for (size_t i = 0; i < MIN(count, DOUBTS_SHOWN); i++)
		g_string_append_printf(text, "%s; ", json_string_value(json_array_get(doubts, i)));
	if (count > DOUBTS_SHOWN)
		g_string_append_printf(text, "and %zu more; ", count - DOUBTS_SHOWN);
	return lm_fail(
		error, ESTALE,
		"%snothing was loaded: if these are the disks that the dump means, use --force",
		text->str);
}

static int check_empty(struct lm_catalogue *catalogue, GError **error)
{
	g_autoptr(json_t) device = NULL;
	int r = lm_sql_row(catalogue, &device, error, "SELECT name FROM devices ORDER BY name", "");

	if (r < 0 || !device)
		return r;
	return lm_fail(error, ENOTEMPTY,
		       "the catalogue has devices, such as '%s', and a dump replaces none: load it "
		       "into a new state directory, or remove them first",
		       lm_json_text(device, "name"));
}

/* An owner remembers the ids of devices that it has had, so none is used again. */
static int install(struct lm_catalogue *catalogue, json_t *tables, GError **error)
{
	g_autoptr(json_t) last = NULL;

	lm_catalogue_begin(catalogue);
	int r = check_empty(catalogue, error);
	if (r == 0)
		r = lm_sql_row(catalogue, &last, error,
			       "SELECT seq FROM sqlite_sequence WHERE name = 'devices'", "");
	if (r == 0)
		r = lm_config_write_tables(catalogue, tables, (int64_t)lm_json_number(last, "seq"),
					   error);
	if (r == 0)
		r = lm_sql(catalogue, NULL, error,
			   "DELETE FROM tombstones WHERE name IN (SELECT name FROM devices)", "");
	return lm_catalogue_end(catalogue, r, error);
}

static int load(struct lm_call *call, const json_t *dump, struct lm_review *review, bool is_forced,
		GError **error)
{
	json_t *tables = json_object_get(dump, "tables");
	g_autoptr(json_t) present = NULL;
	g_autoptr(json_t) mended = NULL;
	int r = lm_config_read_tables(call->catalogue, &present, error);

	if (r < 0 || json_equal(present, tables))
		return r;

	r = check_empty(call->catalogue, error);
	if (r == 0)
		r = rehearse(call, tables, review, &mended, error);
	if (r == 0 && json_array_size(review->doubts) > 0 && !is_forced)
		r = refuse_doubts(review->doubts, error);
	if (r == 0 && !review->is_dry_run)
		r = install(call->catalogue, mended, error);
	if (r == 0)
		r = lm_files_follow(call->control, error);
	if (r == 0 && lm_call_has_lasting_owner(call))
		lm_events_start_devices(call->control);
	return r;
}

static int config_load(struct lm_call *call, GError **error)
{
	const json_t *dump = json_object_get(call->params, "dump");
	bool is_given = lm_param_is_given(call, "dump");
	bool is_forced = lm_param_flag(call, "force");
	g_autoptr(json_t) changes = json_array();
	g_autoptr(json_t) doubts = json_array();
	struct lm_review review = {
		.inodes = json_object_get(dump, "inodes"),
		.changes = changes,
		.doubts = doubts,
		.is_dry_run = lm_param_flag(call, "dry_run"),
	};
	int r = lm_params_finish(call, error);

	if (r == 0)
		r = is_given ? check_versions(call, dump, error)
			     : lm_fail(error, EINVAL, "the parameter 'dump' is missing");
	if (r == 0)
		r = load(call, dump, &review, is_forced || review.is_dry_run, error);
	if (r < 0)
		return r;
	return lm_call_return(call, json_pack("{sb sO sO}", "loaded", !review.is_dry_run, "changes",
					      changes, "doubts", doubts));
}

static const struct lm_method methods[] = {
	{ "config.dump", config_dump, LM_METHOD_LOOKS },
	{ "config.load", config_load, LM_METHOD_CREATES },
	{ 0 },
};

const struct lm_feature lm_config_feature = { .name = "config", .methods = methods };
