/* Exports in the catalogue. Nothing here changes LIO. */
#include "control/export.h"

#include <string.h>

#include "control/device.h"
#include "control/feature.h"
#include "control/names.h"

#define CHAP_COLUMNS "chap_user TEXT, chap_secret TEXT, mutual_user TEXT, mutual_secret TEXT"
#define SELECT_EXPORTS \
	"SELECT e.*, name, kind, serial, size FROM exports e JOIN devices ON id = device "

static const char *const migrations[] = {
	"CREATE TABLE exports ("
	"  device INTEGER PRIMARY KEY REFERENCES devices,"
	"  target TEXT NOT NULL UNIQUE,"
	"  portals TEXT NOT NULL," /* a JSON array */
	"  open INTEGER NOT NULL,"
	"  read_only INTEGER NOT NULL,"
	"  block_size INTEGER NOT NULL," CHAP_COLUMNS ");"

	/* One without a CHAP user has the credentials of its export. */
	"CREATE TABLE export_initiators ("
	"  device INTEGER NOT NULL REFERENCES exports ON DELETE CASCADE,"
	"  name TEXT NOT NULL,"
	"  read_only INTEGER NOT NULL DEFAULT 0," CHAP_COLUMNS ","
	"  PRIMARY KEY (device, name));",
	NULL,
};

typedef struct settings {
	char *target;
	json_t *portals;
	bool is_open, is_read_only;
	uint64_t block_size;
	struct lm_chap chap;
} settings_t;

static void settings_clear(struct settings *settings)
{
	g_free(settings->target);
	json_decref(settings->portals);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(settings_t, settings_clear)

/* Any subtype serves any device. It decides where targetcli lists the storage object. */
static const char *subtype_of(const char *kind)
{
	if (strcmp(kind, "volume") == 0)
		return "thin";
	return strcmp(kind, "snapshot") == 0 || strcmp(kind, "clone") == 0 ? kind : "table";
}

static void inherit(json_t *initiator, const json_t *export)
{
	static const char *const keys[] = { "chap_user", "chap_secret", "mutual_user",
					    "mutual_secret" };
	bool has_own = lm_json_text(initiator, "chap_user") != NULL;

	for (size_t i = 0; !has_own && i < G_N_ELEMENTS(keys); i++)
		if (json_object_get(export, keys[i]))
			json_object_set(initiator, keys[i], json_object_get(export, keys[i]));
	if (lm_json_flag(export, "read_only"))
		json_object_set_new(initiator, "read_only", json_true());
}

/* Turns a row of SELECT_EXPORTS into a definition. */
static int complete_definition(struct lm_call *call, json_t *row, GError **error)
{
	const char *name = lm_json_text(row, "name");
	g_autofree char *label = lm_export_label(name, lm_json_text(row, "serial"));
	g_autoptr(json_t) stored = json_loads(lm_json_text(row, "portals"), 0, NULL);
	g_autoptr(json_t) portals = NULL;
	g_autoptr(json_t) initiators = NULL;
	bool is_read_only = lm_json_flag(row, "read_only");
	bool needs_chap = lm_json_text(row, "chap_user") != NULL;

	int r = lm_sql(call->catalogue, &initiators, error,
		       "SELECT * FROM export_initiators WHERE device = ? ORDER BY name", "I",
		       (int64_t)lm_json_number(row, "device"));
	if (r == 0 && json_array_size(stored) == 0)
		r = lm_fail(error, EBADMSG, "the catalogue has no portals for '%s'", name);
	if (r == 0)
		r = lm_portals_parse(stored, &portals, error);
	if (r < 0)
		return r;

	for (size_t i = 0; i < json_array_size(initiators); i++) {
		inherit(json_array_get(initiators, i), row);
		needs_chap |= lm_json_text(json_array_get(initiators, i), "chap_user") != NULL;
	}
	json_object_update_new(
		row, json_pack("{sO sO sb sb sb ss+ so}", "portals", portals, "initiators",
			       initiators, "open", lm_json_flag(row, "open"), "read_only",
			       is_read_only, "needs_chap", needs_chap, "backstore",
			       LM_EXPORT_BACKSTORE_PREFIX, label, "cfgstring",
			       json_sprintf("%s/%s%s", subtype_of(lm_json_text(row, "kind")), name,
					    is_read_only ? ";read_only" : "")));
	return 0;
}

/* Leaves *definition NULL if the device is not exported. */
static int look_up(struct lm_call *call, const char *name, json_t **definition, GError **error)
{
	int r = lm_sql_row(call->catalogue, definition, error, SELECT_EXPORTS "WHERE name = ?", "s",
			   name);

	return *definition ? complete_definition(call, *definition, error) : r;
}

static int find(struct lm_call *call, const char *name, json_t **definition, GError **error)
{
	int r = look_up(call, name, definition, error);

	if (r == 0 && !*definition)
		return lm_fail(error, ENOENT, "'%s' is not exported: see 'lunmap export list'",
			       name);
	return r;
}

static int return_definition(struct lm_call *call, const char *name, GError **error)
{
	g_autoptr(json_t) definition = NULL;
	int r = find(call, name, &definition, error);

	return r < 0 ? r : lm_call_return(call, g_steal_pointer(&definition));
}

static int export_definition(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	int r = lm_params_finish(call, error);

	return r < 0 ? r : return_definition(call, name, error);
}

static int export_show(struct lm_call *call, GError **error)
{
	int r = export_definition(call, error);

	return r < 0 ? r : lm_call_return(call, lm_export_describe(call->result, NULL));
}

static int export_list(struct lm_call *call, GError **error)
{
	g_autoptr(json_t) rows = NULL;
	int r = lm_params_finish(call, error);

	if (r == 0)
		r = lm_sql(call->catalogue, &rows, error, SELECT_EXPORTS "ORDER BY name", "");
	for (size_t i = 0; r == 0 && i < json_array_size(rows); i++) {
		r = complete_definition(call, json_array_get(rows, i), error);
		if (r == 0)
			json_array_set_new(rows, i,
					   lm_export_describe(json_array_get(rows, i), NULL));
	}
	return r < 0 ? r : lm_call_return(call, json_pack("{sO}", "exports", rows));
}

static int check_block_size(const struct lm_record *device, uint64_t size, GError **error)
{
	if (size < LM_SECTOR || size > 4 * LM_KIB || (size & (size - 1)) != 0)
		return lm_fail(error, EINVAL, "the block size must be 512, 1024, 2048 or 4096");
	if (device->size < size || device->size % size != 0)
		return lm_fail(error, EINVAL,
			       "'%s' is no whole number of %u-byte blocks: resize it, or choose a "
			       "smaller block size",
			       device->name, (unsigned)size);
	return 0;
}

static const json_t *optional_array(struct lm_call *call, const char *key)
{
	return lm_param_is_given(call, key) ? lm_param_array(call, key) : NULL;
}

/* Ends the reading of parameters, and locks the device. */
static int read_settings(struct lm_call *call, struct settings *settings, struct lm_record **device,
			 GError **error)
{
	const char *name = lm_param_text(call, "name");
	const char *target = lm_param_text_or(call, "target", NULL);
	const json_t *portals = optional_array(call, "portal");

	settings->is_open = lm_param_flag(call, "open");
	settings->is_read_only = lm_param_flag(call, "read_only");
	settings->block_size = lm_param_size_or(call, "block_size", LM_SECTOR);
	settings->chap = lm_chap_from_params(call);

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_device_name_check(name, error);
	if (r == 0)
		r = lm_chap_check(&settings->chap, error);
	if (r == 0)
		r = lm_portals_parse(portals, &settings->portals, error);
	if (r == 0)
		r = lm_device_lock(call, name, NULL, device, error);
	if (r == 0)
		r = check_block_size(*device, settings->block_size, error);
	if (r < 0 || target)
		return r < 0 ? r : lm_iscsi_name_parse(target, &settings->target, error);

	g_autofree char *label = lm_export_label(name, (*device)->serial);
	settings->target = g_strconcat(LM_EXPORT_TARGET_PREFIX, label, NULL);
	return 0;
}

static const char *find_difference(const json_t *export, const struct settings *settings)
{
	struct lm_chap chap = lm_chap_from_json(export);

	if (strcmp(lm_json_text(export, "target"), settings->target) != 0)
		return "--target";
	if (!json_equal(json_object_get(export, "portals"), settings->portals))
		return "--portal";
	if (lm_json_flag(export, "open") != settings->is_open)
		return "--open";
	if (lm_json_flag(export, "read_only") != settings->is_read_only)
		return "--read-only";
	if (lm_json_number(export, "block_size") != settings->block_size)
		return "--block-size";
	return lm_chap_equal(&chap, &settings->chap) ? NULL : "CHAP";
}

static int check_same(const json_t *export, const struct settings *settings, GError **error)
{
	const char *difference = find_difference(export, settings);

	if (!difference)
		return 0;
	return lm_fail(error, EEXIST,
		       "'%s' is already exported, and differs in %s: run 'lunmap export delete' "
		       "first",
		       lm_json_text(export, "name"), difference);
}

/* Says now what the initiator would otherwise see as a LUN that is never ready or writable. */
static int check_servable(struct lm_call *call, const struct lm_record *device, bool is_read_only,
			  GError **error)
{
	g_autofree char *word = g_strconcat("@", device->name, NULL);
	g_autoptr(GError) refusal = NULL;
	struct lm_mapped *mapped;
	int r = lm_guard_write(call, word, &refusal);

	if (r == -EROFS && !is_read_only)
		return lm_fail(error, EROFS, "%s, or use --read-only", refusal->message);
	if (r < 0 && r != -EROFS)
		return lm_fail(error, -r, "%s", refusal->message);
	return lm_device_activate(call, device->name, &mapped, error);
}

static int insert_export(struct lm_call *call, const struct lm_record *device,
			 const struct settings *settings, GError **error)
{
	const struct lm_chap *chap = &settings->chap;
	g_autoptr(json_t) rival = NULL;
	int r = lm_sql_row(call->catalogue, &rival, error, SELECT_EXPORTS "WHERE target = ?", "s",
			   settings->target);

	if (rival)
		return lm_fail(error, EEXIST, "%s is the target of '%s': choose another --target",
			       settings->target, lm_json_text(rival, "name"));
	return r < 0 ? r
		     : lm_sql(call->catalogue, NULL, error,
			      "INSERT INTO exports VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
			      "IsjiiIssss", device->id, settings->target, settings->portals,
			      settings->is_open, settings->is_read_only,
			      (int64_t)settings->block_size, chap->user, chap->secret,
			      chap->mutual_user, chap->mutual_secret);
}

static int insert_initiators(struct lm_call *call, int64_t device, const json_t *texts,
			     GError **error)
{
	int r = 0;

	for (size_t i = 0; r == 0 && i < json_array_size(texts); i++) {
		const char *text = json_string_value(json_array_get(texts, i));
		g_autofree char *name = NULL;

		r = lm_iscsi_name_parse(text ? text : "", &name, error);
		if (r == 0)
			r = lm_sql(call->catalogue, NULL, error,
				   "INSERT OR IGNORE INTO export_initiators (device, name) "
				   "VALUES (?, ?)",
				   "Is", device, name);
	}
	return r;
}

/* LIO asks for CHAP from all the initiators of a target, or lets any of them leave it out. */
static int check_access(const json_t *definition, GError **error)
{
	const json_t *initiators = json_object_get(definition, "initiators");
	const char *name = lm_json_text(definition, "name");

	if (lm_json_flag(definition, "open") && json_array_size(initiators) > 0)
		return lm_fail(error, EINVAL,
			       "'%s' is open to every initiator: export it anew without --open",
			       name);
	for (size_t i = 0; i < json_array_size(initiators); i++) {
		const json_t *initiator = json_array_get(initiators, i);

		if (lm_json_flag(definition, "needs_chap") && !lm_json_text(initiator, "chap_user"))
			return lm_fail(
				error, EINVAL,
				"%s would have no CHAP secret, and another initiator of '%s' "
				"would: give one to all or to none",
				lm_json_text(initiator, "name"), name);
	}
	return 0;
}

/* Ends a transaction, and returns the new definition. */
static int end_change(struct lm_call *call, const char *name, int r, GError **error)
{
	if (r == 0)
		r = return_definition(call, name, error);
	if (r == 0)
		r = check_access(call->result, error);
	return lm_catalogue_end(call->catalogue, r, error);
}

/* `lunmap serve` is a lasting owner too, but has no LUNs. */
static bool is_tcmu_runner(void)
{
	return strcmp(program_invocation_short_name, "tcmu-runner") == 0;
}

static int export_define(struct lm_call *call, GError **error)
{
	const json_t *initiators = optional_array(call, "initiator");
	bool needs_runner = lm_param_flag(call, "needs_runner");
	g_auto(settings_t) settings = { 0 };
	g_autoptr(lm_record_t) device = NULL;
	g_autoptr(json_t) earlier = NULL;

	int r = read_settings(call, &settings, &device, error);
	if (r == 0)
		r = look_up(call, device->name, &earlier, error);
	if (r == 0)
		r = earlier ? check_same(earlier, &settings, error)
			    : check_servable(call, device, settings.is_read_only, error);
	if (r < 0)
		return r;

	lm_catalogue_begin(call->catalogue);
	r = earlier ? 0 : insert_export(call, device, &settings, error);
	if (r == 0)
		r = insert_initiators(call, device->id, initiators, error);
	if (r == 0 && needs_runner && !is_tcmu_runner())
		r = lm_fail(error, ENOTCONN,
			    "tcmu-runner is not running: run 'systemctl start tcmu-runner', and "
			    "try again");
	r = end_change(call, device->name, r, error);
	if (r == 0)
		json_object_set_new(call->result, "is_new", json_boolean(!earlier));
	return r;
}

/* Returns the definition that it had, which is empty if there was none. */
static int export_undefine(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	g_autoptr(lm_record_t) device = NULL;
	g_autoptr(json_t) definition = NULL;

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_device_lock(call, name, NULL, &device, error);
	if (r == 0)
		r = look_up(call, name, &definition, error);
	if (r < 0 || !definition)
		return r;

	r = lm_sql(call->catalogue, NULL, error, "DELETE FROM exports WHERE device = ?", "I",
		   device->id);
	return r < 0 ? r : lm_call_return(call, g_steal_pointer(&definition));
}

/* Ends the reading of parameters, and locks the device. */
static int read_initiator(struct lm_call *call, json_t **export, char **initiator, GError **error)
{
	const char *name = lm_param_text(call, "name");
	const char *text = lm_param_text(call, "initiator");

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_iscsi_name_parse(text, initiator, error);
	if (r == 0)
		r = lm_call_lock(call, name, error);
	if (r == 0)
		r = find(call, name, export, error);
	if (r == 0 && lm_json_flag(*export, "open"))
		return lm_fail(error, EINVAL,
			       "'%s' is open to every initiator: export it anew without --open",
			       name);
	return r;
}

/* Without new credentials it keeps those that it has: CHAP is never dropped by an omission. */
static int export_define_initiator(struct lm_call *call, GError **error)
{
	struct lm_chap chap = lm_chap_from_params(call);
	bool is_read_only = lm_param_flag(call, "read_only");
	g_autoptr(json_t) export = NULL;
	g_autofree char *initiator = NULL;

	int r = read_initiator(call, &export, &initiator, error);
	if (r == 0)
		r = lm_chap_check(&chap, error);
	if (r < 0)
		return r;

	int64_t device = (int64_t)lm_json_number(export, "device");
	lm_catalogue_begin(call->catalogue);
	if (chap.user)
		r = lm_sql(call->catalogue, NULL, error,
			   "REPLACE INTO export_initiators VALUES (?, ?, ?, ?, ?, ?, ?)", "Isissss",
			   device, initiator, is_read_only, chap.user, chap.secret,
			   chap.mutual_user, chap.mutual_secret);
	else
		r = lm_sql(call->catalogue, NULL, error,
			   "INSERT INTO export_initiators (device, name, read_only) "
			   "VALUES (?, ?, ?3) ON CONFLICT DO UPDATE SET read_only = ?3",
			   "Isi", device, initiator, is_read_only);
	return end_change(call, lm_json_text(export, "name"), r, error);
}

static int export_undefine_initiator(struct lm_call *call, GError **error)
{
	g_autoptr(json_t) export = NULL;
	g_autofree char *initiator = NULL;
	int r = read_initiator(call, &export, &initiator, error);

	if (r == 0)
		r = lm_sql(call->catalogue, NULL, error,
			   "DELETE FROM export_initiators WHERE device = ? AND name = ?", "Is",
			   (int64_t)lm_json_number(export, "device"), initiator);
	if (r == 0)
		r = return_definition(call, lm_json_text(export, "name"), error);
	if (r == 0)
		json_object_set_new(call->result, "was_listed",
				    json_boolean(lm_export_find_initiator(export, initiator)));
	return r;
}

/* Fails while the device is unavailable. */
static int export_probe(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	struct lm_mapped *mapped;
	int r = lm_params_finish(call, error);

	return r < 0 ? r : lm_device_activate(call, name, &mapped, error);
}

static int export_owner(struct lm_call *call, GError **error)
{
	int r = lm_params_finish(call, error);

	return r < 0 ? r
		     : lm_call_return(call, json_pack("{sb}", "is_tcmu_runner", is_tcmu_runner()));
}

static int refuse_exported(struct lm_call *call, const struct lm_record *device, GError **error)
{
	g_autoptr(json_t) row = NULL;
	int r = lm_sql_row(call->catalogue, &row, error, "SELECT 1 FROM exports WHERE device = ?",
			   "I", device->id);

	if (!row)
		return r;
	return lm_fail(error, EBUSY, "'%s' is exported: run 'lunmap export delete %s' first",
		       device->name, device->name);
}

static const struct lm_method methods[] = {
	{ "export.list", export_list, LM_METHOD_LOOKS },
	{ "export.show", export_show, LM_METHOD_LOOKS },
	{ "export.owner", export_owner, LM_METHOD_LOOKS },
	{ "export.probe", export_probe, LM_METHOD_LOOKS },
	{ "export.definition", export_definition, LM_METHOD_LOOKS },
	{ "export.define", export_define, 0 },
	{ "export.undefine", export_undefine, 0 },
	{ "export.define_initiator", export_define_initiator, 0 },
	{ "export.undefine_initiator", export_undefine_initiator, 0 },
	{ 0 },
};

const struct lm_feature lm_export_feature = {
	.name = "export",
	.methods = methods,
	.migrations = migrations,
	.check_name_unneeded = refuse_exported,
};
