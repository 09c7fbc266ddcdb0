/* Disks: a plain file or block device under a name, so that it can be exported and layered. */
#include <inttypes.h>

#include "control/backing.h"
#include "control/device.h"
#include "control/feature.h"
#include "control/names.h"

#define KIND "disk"

static json_t *describe(struct lm_call *call, const struct lm_record *disk, GError **error)
{
	g_autoptr(lm_record_t) base = NULL;

	if (lm_layer_base(call, disk->name, &base, error) < 0)
		return NULL;

	g_autofree char *word = lm_table_word(base->table, 0);
	g_autofree char *shown = word ? lm_word_public(word) : NULL;

	return json_pack("{s:s, s:s?, s:I, s:b}", "name", disk->name, "dev", shown, "size",
			 (json_int_t)disk->size, "read_only", disk->is_read_only);
}

/* What the device holds is the point of adding it, so a signature is no reason to refuse. */
static int open_or_create(struct lm_call *call, const char *word, uint64_t size,
			  struct lm_dev **dev, GError **error)
{
	if (size == 0) {
		int r = lm_guard_unused(call, word, error);

		return r < 0 ? r : lm_backing_open(call, word, dev, error);
	}
	if (!lm_word_is_path(word) || g_file_test(word, G_FILE_TEST_EXISTS))
		return lm_fail(error, EEXIST,
			       "a size is only for a file that does not exist yet; leave it out");
	if (size % LM_SECTOR != 0)
		return lm_fail(error, EINVAL, "the size must be a multiple of 512 bytes");
	return lm_backing_prepare(call, word, size, 0, dev, error);
}

static int add_disk(struct lm_call *call, struct lm_device_spec spec, const char *word,
		    uint64_t size, GError **error)
{
	struct lm_dev *dev;

	int r = open_or_create(call, word, size, &dev, error);
	if (r < 0)
		return r;
	if (dev->size < LM_SECTOR)
		return lm_fail(error, EINVAL, "the device is empty; give it a size first");

	g_autofree char *quoted = lm_table_quote(word);
	g_autofree char *table =
		g_strdup_printf("0 %" PRIu64 " linear %s 0", dev->size / LM_SECTOR, quoted);

	spec.table = table;
	return lm_device_add(call, &spec, error);
}

static int disk_add(struct lm_call *call, GError **error)
{
	struct lm_device_spec spec = { .name = lm_param_text(call, "name"), .kind = KIND };
	const char *dev = lm_param_text(call, "dev");
	uint64_t size = lm_param_size_or(call, "size", 0);
	g_autofree char *word = NULL;
	g_autoptr(lm_record_t) disk = NULL;

	spec.is_read_only = lm_param_flag(call, "read_only");

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_name_check(spec.name, LM_NAME_MAX, error);
	if (r == 0)
		r = lm_word_resolve(dev, NULL, &word, error);
	if (r == 0)
		r = lm_call_lock(call, spec.name, error);
	if (r == 0)
		r = lm_record_check_absent(call->catalogue, spec.name, error);
	if (r == 0)
		r = add_disk(call, spec, word, size, error);
	if (r == 0)
		r = lm_record_find(call->catalogue, spec.name, KIND, &disk, error);
	if (r < 0)
		return r;

	json_t *result = describe(call, disk, error);
	return result ? lm_call_return(call, result) : -EIO;
}

static int disk_list(struct lm_call *call, GError **error)
{
	g_autoptr(GPtrArray) disks = NULL;
	g_autoptr(json_t) rows = json_array();

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_record_list(call->catalogue, KIND, NULL, &disks, error);
	if (r < 0)
		return r;

	for (unsigned i = 0; i < disks->len; i++) {
		/* One that is removed meanwhile is left out. */
		json_t *row = describe(call, disks->pdata[i], NULL);

		if (row)
			json_array_append_new(rows, row);
	}
	return lm_call_return(call, json_pack("{s:O}", "disks", rows));
}

static int disk_remove(struct lm_call *call, GError **error)
{
	const char *name = lm_param_text(call, "name");
	g_autoptr(lm_record_t) disk = NULL;

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_call_lock(call, name, error);
	if (r == 0)
		r = lm_record_find(call->catalogue, name, KIND, &disk, error);
	return r < 0 ? r : lm_device_remove(call, name, NULL, NULL, error);
}

static const struct lm_method methods[] = {
	{ "disk.add", disk_add, LM_METHOD_CREATES },
	{ "disk.list", disk_list, LM_METHOD_LOOKS },
	{ "disk.remove", disk_remove, 0 },
	{ 0 },
};

const struct lm_feature lm_disk_feature = { .name = "disk", .methods = methods };
