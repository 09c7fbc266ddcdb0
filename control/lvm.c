#include "control/lvm.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "control/identity.h"
#include "control/names.h"
#include "control/tool.h"

#define PACKAGE "lvm2"

static const char FIELDS[] =
	"vg_name,vg_lock_type,lv_name,lv_uuid,lv_size,lv_layout,lv_role,lv_tags,lv_dm_path,"
	"lv_active_locally,lv_skip_activation,lv_attr,lv_merging,lv_when_full,origin,"
	"pool_lv,data_lv,metadata_lv,thin_id,transaction_id,chunk_size,discards";

int lm_lvm_run_words(const char *const *words, char **output, GError **error)
{
	return lm_tool_run("lvm", PACKAGE, words, output, error);
}

int lm_lvm_run(GError **error, ...)
{
	g_autoptr(GPtrArray) words = g_ptr_array_new();
	va_list args;
	char *word;

	va_start(args, error);
	do {
		word = va_arg(args, char *);
		g_ptr_array_add(words, word);
	} while (word);
	va_end(args);
	return lm_lvm_run_words((const char *const *)words->pdata, NULL, error);
}

/* The rows are the one member of the first report, whose key depends on the fields. */
static int report(const char *command, const char *fields, const char *group, json_t **rows,
		  GError **error)
{
	const char *const words[] = { command,	   "--all",	 "--reportformat=json", "--binary",
				      "--units=b", "--nosuffix", "--options",		fields,
				      group,	   NULL };
	g_autofree char *output = NULL;
	int r = lm_lvm_run_words(words, &output, error);
	if (r < 0)
		return r;

	g_autoptr(json_t) document = json_loads(output, 0, NULL);
	json_t *first = json_array_get(json_object_get(document, "report"), 0);
	*rows = json_incref(json_object_iter_value(json_object_iter(first)));
	return json_is_array(*rows)
		       ? 0
		       : lm_fail(error, EPROTO,
				 "cannot understand what %s prints: upgrade " PACKAGE, command);
}

const char *lm_lv_text(const json_t *lv, const char *field)
{
	const char *text = lm_json_text(lv, field);

	return text ? text : "";
}

uint64_t lm_lv_number(const json_t *lv, const char *field)
{
	return g_ascii_strtoull(lm_lv_text(lv, field), NULL, 10);
}

bool lm_lv_lists(const json_t *lv, const char *field, const char *item)
{
	g_auto(GStrv) items = g_strsplit(lm_lv_text(lv, field), ",", -1);

	return g_strv_contains((const char *const *)items, item);
}

char *lm_lv_full_name(const json_t *lv)
{
	g_autofree char *name = g_strdelimit(g_strdup(lm_lv_text(lv, "lv_name")), "[]", ' ');

	/* lvs puts a hidden name in brackets. */
	return g_strconcat(lm_lv_text(lv, "vg_name"), "/", g_strstrip(name), NULL);
}

const json_t *lm_lvm_find(const struct lm_lvm_pool *pool, const char *field, const char *item)
{
	for (size_t i = 0; i < json_array_size(pool->volumes); i++)
		if (lm_lv_lists(json_array_get(pool->volumes, i), field, item))
			return json_array_get(pool->volumes, i);
	return NULL;
}

void lm_lvm_pool_clear(struct lm_lvm_pool *pool)
{
	g_free(pool->group);
	json_decref(pool->volumes);
	json_decref(pool->all);
	*pool = (struct lm_lvm_pool){ 0 };
}

static void sort_rows(struct lm_lvm_pool *pool, const json_t *rows, const char *pool_name)
{
	pool->all = json_object();
	pool->volumes = json_array();
	for (size_t i = 0; i < json_array_size(rows); i++) {
		json_t *lv = json_array_get(rows, i);

		json_object_set(pool->all, lm_lv_text(lv, "lv_name"), lv);
		if (g_str_equal(lm_lv_text(lv, "pool_lv"), pool_name) && *lm_lv_text(lv, "thin_id"))
			json_array_append(pool->volumes, lv);
	}
	pool->lv = json_object_get(pool->all, pool_name);
	pool->data = json_object_get(pool->all, lm_lv_text(pool->lv, "data_lv"));
	pool->metadata = json_object_get(pool->all, lm_lv_text(pool->lv, "metadata_lv"));
}

int lm_lvm_read(const char *name, struct lm_lvm_pool *pool, GError **error)
{
	g_auto(GStrv) halves =
		g_strsplit(name + (g_str_has_prefix(name, "/dev/") ? 5 : 0), "/", -1);
	g_autoptr(json_t) rows = NULL;

	lm_lvm_pool_clear(pool);
	if (g_strv_length(halves) != 2 || !*halves[1] || strchr("-@", *halves[0]))
		return lm_fail(error, EINVAL, "'%.140s' is not VG/POOL, such as pve/data: see lvs",
			       name);

	pool->group = g_strdup(halves[0]);
	int r = report("lvs", FIELDS, pool->group, &rows, error);
	if (r < 0)
		return r;

	sort_rows(pool, rows, halves[1]);
	if (!pool->data || !pool->metadata || !lm_lv_lists(pool->lv, "lv_layout", "thin"))
		return lm_fail(error, ENOENT, "LVM has no thin pool %s: see lvs", name);
	return 0;
}

int lm_lvm_has_disk(const struct lm_lvm_pool *pool, const char *path, bool *is_member,
		    GError **error)
{
	g_autoptr(json_t) rows = NULL;
	int r = report("vgs", "pv_name", pool->group, &rows, error);

	*is_member = false;
	for (size_t i = 0; i < json_array_size(rows); i++)
		*is_member |= lm_path_is_same(path, lm_lv_text(json_array_get(rows, i), "pv_name"));
	return r;
}

int lm_lvm_check_inactive(const struct lm_lvm_pool *pool, GError **error)
{
	const json_t *active = lm_lvm_find(pool, "lv_active_locally", "1");
	g_autofree char *inner = g_strconcat(lm_lv_text(pool->lv, "lv_dm_path"), "-tpool", NULL);

	/* lvs does not count the inner device, which may be all that is left. */
	if (!active &&
	    (lm_lv_lists(pool->lv, "lv_active_locally", "1") || access(inner, F_OK) == 0))
		active = pool->lv;
	if (!active)
		return 0;

	g_autofree char *name = lm_lv_full_name(active);
	return lm_fail(error, EBUSY,
		       "the kernel has %s active: unmount the pool's volumes, then run "
		       "'lvchange -an -S \"lv_name=%s || pool_lv=%s\" %s'",
		       name, lm_lv_text(pool->lv, "lv_name"), lm_lv_text(pool->lv, "lv_name"),
		       pool->group);
}

bool lm_lvm_is_raised(const char *path)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
	int is_read_only;

	if (fd < 0)
		return false;
	bool is_raised = ioctl(fd, BLKROGET, &is_read_only) == 0 && !is_read_only;
	close(fd);
	return is_raised;
}

/* dmsetup takes a table of several lines only from a file. */
static int load_table(const char *name, const char *table, GError **error)
{
	g_autofree char *path = NULL;
	int fd = g_file_open_tmp("lunmap-table-XXXXXX", &path, NULL);
	int r = 0;

	if (fd < 0)
		return lm_fail(error, EIO, "cannot make a file in %s", g_get_tmp_dir());
	if (write(fd, table, strlen(table)) != (ssize_t)strlen(table))
		r = lm_fail(error, EIO, "cannot write %s", path);
	close(fd);
	if (r == 0)
		r = lm_tool_run("dmsetup", PACKAGE, (const char *[]){ "load", name, path, NULL },
				NULL, error);
	unlink(path);
	return r;
}

/* LVM activates a component only for reading, so its table is loaded again without that. */
static int make_writable(const json_t *component, GError **error)
{
	const char *path = lm_lv_text(component, "lv_dm_path");
	g_autofree char *name = g_path_get_basename(path);
	g_autofree char *table = NULL;

	if (lm_lvm_is_raised(path))
		return 0;

	int r = lm_tool_run("dmsetup", PACKAGE, (const char *[]){ "table", name, NULL }, &table,
			    error);
	if (r == 0)
		r = load_table(name, table, error);
	if (r == 0)
		r = lm_tool_run("dmsetup", PACKAGE, (const char *[]){ "resume", name, NULL }, NULL,
				error);
	return r;
}

/* LVM accepts only one component at a time. */
static int activate_components(const struct lm_lvm_pool *pool, const char *how, GError **error)
{
	g_autofree char *metadata = lm_lv_full_name(pool->metadata);
	g_autofree char *data = lm_lv_full_name(pool->data);
	int r = lm_lvm_run(error, "lvchange", "--yes", how, metadata, NULL);

	return r < 0 ? r : lm_lvm_run(error, "lvchange", "--yes", how, data, NULL);
}

int lm_lvm_raise_components(const struct lm_lvm_pool *pool, GError **error)
{
	int r = activate_components(pool, "--activate=y", error);

	if (r == 0)
		r = make_writable(pool->metadata, error);
	return r < 0 ? r : make_writable(pool->data, error);
}

int lm_lvm_lower_components(const struct lm_lvm_pool *pool, GError **error)
{
	return activate_components(pool, "--activate=n", error);
}

/* Runs one lvchange on the pool and its volumes, as far as they have this item in a field. */
static int change_where(const struct lm_lvm_pool *pool, const char *field, const char *item,
			const char *const *options, GError **error)
{
	g_autoptr(GStrvBuilder) builder = g_strv_builder_new();
	size_t count = json_array_size(pool->volumes);
	bool has_any = false;

	g_strv_builder_add(builder, "lvchange");
	g_strv_builder_addv(builder, (const char **)options);
	for (size_t i = 0; i <= count; i++) {
		const json_t *lv = i < count ? json_array_get(pool->volumes, i) : pool->lv;
		g_autofree char *name = lm_lv_full_name(lv);

		if (lm_lv_lists(lv, field, item)) {
			g_strv_builder_add(builder, name);
			has_any = true;
		}
	}

	g_auto(GStrv) words = g_strv_builder_end(builder);
	return has_any ? lm_lvm_run_words((const char *const *)words, NULL, error) : 0;
}

int lm_lvm_mark(const struct lm_lvm_pool *pool, GError **error)
{
	static const char *const SKIP[] = { "--setactivationskip=y", "--addtag=" LM_LVM_SKIP_TAG,
					    NULL };
	g_autofree char *name = lm_lv_full_name(pool->lv);
	int r = change_where(pool, "lv_skip_activation", "0", SKIP, error);

	if (r < 0 || lm_lv_lists(pool->lv, "lv_tags", LM_LVM_POOL_TAG))
		return r;
	return lm_lvm_run(error, "lvchange", "--addtag=" LM_LVM_POOL_TAG, name, NULL);
}

/* The pool's tag goes first: without it, no copy of the catalogue takes hold of the pool again. */
int lm_lvm_unmark(const struct lm_lvm_pool *pool, GError **error)
{
	static const char *const UNTAG[] = { "--deltag=" LM_LVM_POOL_TAG, NULL };
	static const char *const UNSKIP[] = { "--setactivationskip=n", "--deltag=" LM_LVM_SKIP_TAG,
					      NULL };
	int r = change_where(pool, "lv_uuid", lm_lv_text(pool->lv, "lv_uuid"), UNTAG, error);

	return r < 0 ? r : change_where(pool, "lv_tags", LM_LVM_SKIP_TAG, UNSKIP, error);
}
