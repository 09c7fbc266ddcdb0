/*
 * `lunmap pool adopt`: giving names to a pool that exists.
 *
 * Nothing is written until the metadata has passed its check, and then pool and volumes enter the
 * catalogue in one transaction.
 */
#include "control/adopt.h"

#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "control/backing.h"
#include "control/device.h"
#include "control/label.h"
#include "control/owner.h"
#include "control/plan.h"

#define LEAST_GUESS LM_MIB
#define MAX_VOLUME_BYTES (UINT64_C(1) << 62)

/* Returns a reference. A device that the kernel or another program has is refused. */
static int open_dev(struct lm_call *call, const char *word, struct lm_dev **dev, GError **error)
{
	if (word[0] != '@')
		return lm_backing_get(call, word, true, dev, error);

	int r = lm_backing_open(call, word, dev, error);
	if (r == 0)
		lm_dev_ref(*dev);
	return r;
}

struct inventory_job {
	struct lm_dev *dev;
	struct lm_thin_inventory *inventory;
	GError **error;
};

static int run_inventory_job(void *arg)
{
	const struct inventory_job *job = arg;

	return lm_thin_inventory_take(job->dev, job->inventory, job->error);
}

int lm_adopt_take_inventory(struct lm_call *call, const char *word,
			    struct lm_thin_inventory *inventory, GError **error)
{
	g_autoptr(lm_dev_t) dev = NULL;
	g_autoptr(GError) failure = NULL;
	int r = open_dev(call, word, &dev, error);
	if (r < 0)
		return r;

	r = lm_loop_call(dev->loop, run_inventory_job,
			 &(struct inventory_job){ dev, inventory, &failure });
	if (r == 0)
		return 0;

	g_autofree char *shown = lm_word_public(word);
	return lm_fail(error, -r, "%s holds no usable metadata of a thin pool (%s)", shown,
		       failure ? failure->message : g_strerror(-r));
}

static int read_metadata(struct lm_call *call, struct lm_adoption *adoption, GError **error)
{
	const struct lm_findings *findings = &adoption->inventory.findings;
	int r = lm_adopt_take_inventory(call, adoption->table.metadata, &adoption->inventory,
					error);

	if (r < 0 || findings->errors == 0 || adoption->accepts_damage)
		return r;
	return lm_fail(error, EBADMSG,
		       "the pool's metadata is damaged (%s): adopt it with --force, then run "
		       "'lunmap pool repair %s'",
		       (char *)findings->lines->pdata[0], adoption->name);
}

/* The pool keeps its size, so that the table which the kernel had still fits it. */
static int fit_data(struct lm_adoption *adoption, const char *word, uint64_t room, GError **error)
{
	struct lm_pool_table *table = &adoption->table;
	g_autofree char *shown = lm_word_public(word);

	table->block_bytes = adoption->inventory.block_bytes;
	table->size = adoption->inventory.data_blocks * table->block_bytes;
	if (table->size == 0)
		table->size = MAX(lm_round_down(room, table->block_bytes), table->block_bytes);
	if (table->size <= room)
		return 0;
	return lm_fail(error, EINVAL,
		       "the pool has %s of data, but %s has room for only %s: give the data device "
		       "that belongs to this metadata",
		       lm_size_format(table->size).text, shown, lm_size_format(room).text);
}

/* Two commands that want one device must not both find it unused. */
static int claim(struct lm_call *call, const char *word, struct lm_dev **dev, GError **error)
{
	g_autofree char *shown = lm_word_public(word);
	int r = lm_call_lock(call, shown + (shown[0] == '@'), error);

	if (r == 0)
		r = lm_guard_unused(call, word, error);
	if (r == 0)
		r = lm_guard_write(call, word, error);
	return r < 0 ? r : open_dev(call, word, dev, error);
}

int lm_adopt_examine(struct lm_call *call, struct lm_adoption *adoption, GError **error)
{
	const struct lm_pool_table *table = &adoption->table;
	g_autoptr(lm_dev_t) metadata = NULL;
	g_autoptr(lm_dev_t) data = NULL;
	int r = lm_pool_check_distinct(table, error);

	if (r == 0)
		r = claim(call, table->data, &data, error);
	if (r == 0)
		r = claim(call, table->metadata, &metadata, error);
	if (r == 0)
		r = read_metadata(call, adoption, error);
	return r < 0 ? r : fit_data(adoption, table->data, data->size, error);
}

/* A file system may not have touched its end yet, and does not mount on too short a device. */
uint64_t lm_adopt_guess_size(const struct lm_thin_inventory *inventory,
			     const struct lm_volume_info *volume)
{
	uint64_t size = LEAST_GUESS;

	while (size / inventory->block_bytes < volume->end_block && size < MAX_VOLUME_BYTES)
		size *= 2;
	return size;
}

int lm_adopt_lengthen(struct lm_call *call, const char *name, uint64_t size, GError **error)
{
	g_autoptr(lm_record_t) record = NULL;
	g_autoptr(lm_plan_t) plan = NULL;
	int r = lm_record_find(call->catalogue, name, NULL, &record, error);
	if (r < 0 || size <= record->size)
		return r;

	g_autofree char *lower = lm_layer_lower_name(record);
	g_autofree char *table = g_strdup_printf("0 %" PRIu64 "%s", size / LM_SECTOR,
						 strchr(record->table + strlen("0 "), ' '));
	r = lm_plan_new(call, table, NULL, record->id, &plan, error);
	if (r == 0)
		r = lm_plan_store(call, record->id, LM_SLOT_LIVE, plan, error);
	return r < 0 || !lower ? r : lm_adopt_lengthen(call, lower, size, error);
}

static int enter_volume(struct lm_call *call, const char *pool, const json_t *volume,
			GError **error)
{
	g_autofree char *table = lm_volume_table(pool, lm_json_number(volume, "thin_id"),
						 lm_json_number(volume, "size"), NULL);
	g_autoptr(json_t) properties = json_pack("{ss*}", "lv", lm_json_text(volume, "lv"));
	const struct lm_device_spec spec = {
		.name = lm_json_text(volume, "name"),
		.kind = "volume",
		.table = table,
		.properties = properties,
		.is_read_only = lm_json_flag(volume, "read_only"),
	};

	return lm_device_enter(call, &spec, error);
}

static int find_free_name(struct lm_call *call, const char *pool, uint32_t id, char **name,
			  GError **error)
{
	g_autoptr(GString) text = g_string_new(NULL);
	g_autoptr(GError) failure = NULL;
	int r;

	g_string_printf(text, "%s/thin-%" PRIu32, pool, id);
	while ((r = lm_record_check_absent(call->catalogue, text->str, &failure)) == -EEXIST) {
		g_clear_error(&failure);
		g_string_append_c(text, '+');
	}
	if (r < 0)
		g_propagate_error(error, g_steal_pointer(&failure));
	*name = g_strdup(text->str);
	return r;
}

static int name_if_unnamed(struct lm_call *call, const char *pool, uint32_t id, uint64_t size,
			   json_t *named, GError **error)
{
	g_autofree char *name = NULL;
	int r = lm_volume_find_id(call, pool, id, NULL, &name, error);
	if (r < 0 || name)
		return r;

	r = find_free_name(call, pool, id, &name, error);
	if (r < 0)
		return r;

	json_t *volume = json_pack("{ss si sI sb}", "name", name, "thin_id", id, "size",
				   (json_int_t)size, "is_guess", true);
	json_array_append_new(named, volume);
	return enter_volume(call, pool, volume, error);
}

int lm_adopt_name_the_rest(struct lm_call *call, const char *pool,
			   const struct lm_thin_inventory *inventory, json_t *named, GError **error)
{
	int r = 0;

	for (unsigned i = 0; r == 0 && i < inventory->volumes->len; i++) {
		const struct lm_volume_info *volume =
			&g_array_index(inventory->volumes, struct lm_volume_info, i);

		r = name_if_unnamed(call, pool, volume->id, lm_adopt_guess_size(inventory, volume),
				    named, error);
	}
	return r;
}

static int enter_all(struct lm_call *call, struct lm_adoption *adoption, GError **error)
{
	g_autofree char *table = lm_pool_table_format(&adoption->table);
	const struct lm_device_spec spec = {
		.name = adoption->name,
		.kind = "pool",
		.table = table,
		.properties = adoption->properties,
	};
	int r = lm_device_enter(call, &spec, error);

	for (size_t i = 0; r == 0 && i < json_array_size(adoption->volumes); i++)
		r = enter_volume(call, adoption->name, json_array_get(adoption->volumes, i), error);
	for (size_t i = 0; r == 0 && i < json_array_size(adoption->volumes); i++) {
		const json_t *volume = json_array_get(adoption->volumes, i);

		r = lm_sql(call->catalogue, NULL, error,
			   "UPDATE devices SET parent = (SELECT id FROM devices WHERE name = ?) "
			   "WHERE name = ?",
			   "ss", lm_json_text(volume, "parent"), lm_json_text(volume, "name"));
	}
	return r < 0 ? r
		     : lm_adopt_name_the_rest(call, adoption->name, &adoption->inventory,
					      adoption->volumes, error);
}

/* No other call can make a volume meanwhile, as there is no pool until the transaction ends. */
int lm_adopt_enter(struct lm_call *call, struct lm_adoption *adoption, GError **error)
{
	if (!json_object_get(adoption->properties, "lvm") ||
	    json_array_size(adoption->volumes) < adoption->inventory.volumes->len)
		json_object_set_new(adoption->properties, "auto_create", json_false());

	lm_catalogue_begin(call->catalogue);
	return lm_catalogue_end(call->catalogue, enter_all(call, adoption, error), error);
}

/* What the start of a data device tells. */
struct disk {
	uint64_t size;
	bool has_label;
	struct lm_label label;
	bool has_left_metadata; /* the label's own is blank: a repair has moved it */
};

static int read_label(struct lm_dev *dev, struct disk *disk)
{
	struct lm_label *label = &disk->label;
	uint8_t sector[LM_SECTOR];
	int r = dev->size >= LM_SECTOR ? lm_dev_read(dev, 0, sector, sizeof(sector)) : 0;

	disk->size = dev->size;
	disk->has_label = r == 0 && dev->size >= LM_SECTOR && lm_label_decode(sector, label) &&
			  label->metadata_offset < label->data_offset &&
			  label->metadata_bytes <= label->data_offset - label->metadata_offset &&
			  label->data_offset < dev->size;
	if (disk->has_label)
		r = lm_dev_read(dev, label->metadata_offset, sector, sizeof(sector));
	disk->has_left_metadata = disk->has_label && lm_is_zero(sector, sizeof(sector));
	return r;
}

static int look_at_disk(struct lm_call *call, const char *word, struct disk *disk, GError **error)
{
	g_autofree char *shown = lm_word_public(word);
	g_autoptr(lm_dev_t) dev = NULL;
	int r = claim(call, word, &dev, error);

	if (r == 0 && (r = read_label(dev, disk)) < 0)
		lm_fail_errno(error, r, "cannot read %s", shown);
	return r;
}

/* Cuts the data, as long as the inventory says, from behind the label. */
static int enter_behind_label(struct lm_call *call, struct lm_adoption *adoption,
			      const struct disk *disk, GError **error)
{
	struct lm_pool_table *table = &adoption->table;
	g_autofree char *device = lm_table_quote(table->data);
	int r = fit_data(adoption, table->data, disk->size - disk->label.data_offset, error);
	if (r < 0)
		return r;

	r = lm_pool_add_part(call, adoption->name, "data", device,
			     (struct lm_range){ disk->label.data_offset, table->size },
			     &table->data, error);
	if (r == 0)
		r = lm_adopt_enter(call, adoption, error);
	if (r < 0)
		lm_pool_remove_part(call, table->data);
	return r;
}

static int adopt_one_disk(struct lm_call *call, struct lm_adoption *adoption,
			  const struct disk *disk, GError **error)
{
	struct lm_pool_table *table = &adoption->table;
	g_autofree char *device = lm_table_quote(table->data);
	g_autofree char *shown = lm_word_public(table->data);

	if (disk->has_left_metadata)
		return lm_fail(
			error, ENODATA,
			"the metadata of the pool on %s has been moved by a repair: give its "
			"new place with --metadata",
			shown);

	int r = lm_pool_add_part(
		call, adoption->name, "metadata", device,
		(struct lm_range){ disk->label.metadata_offset, disk->label.metadata_bytes },
		&table->metadata, error);
	if (r == 0)
		r = read_metadata(call, adoption, error);
	if (r == 0)
		r = enter_behind_label(call, adoption, disk, error);
	if (r < 0)
		lm_pool_remove_part(call, table->metadata);
	return r;
}

/* A label may also be the content of a pool's first block, if a volume held a pool in its turn. */
static bool fits_behind_label(const struct lm_thin_inventory *inventory, const struct disk *disk)
{
	return disk->has_label && disk->label.block_bytes == inventory->block_bytes &&
	       inventory->data_blocks * inventory->block_bytes <=
		       disk->size - disk->label.data_offset;
}

static int adopt_two_devices(struct lm_call *call, struct lm_adoption *adoption,
			     const struct disk *disk, GError **error)
{
	g_autofree char *shown = lm_word_public(adoption->table.data);
	int r = lm_adopt_examine(call, adoption, error);
	if (r < 0)
		return r;

	if (!fits_behind_label(&adoption->inventory, disk))
		return lm_adopt_enter(call, adoption, error);
	if (disk->has_left_metadata)
		return enter_behind_label(call, adoption, disk, error);
	return lm_fail(error, EINVAL,
		       "%s has a label and metadata of its own: leave out --metadata; or, if that "
		       "is outdated, map its data with 'lunmap dm create' and give that as --data",
		       shown);
}

static char *metadata_beside(const char *data)
{
	g_autofree char *path = g_strconcat(data, ".meta", NULL);

	return lm_word_is_path(data) && access(path, F_OK) == 0 ? g_steal_pointer(&path) : NULL;
}

static int adopt_plain(struct lm_call *call, struct lm_adoption *adoption, GError **error)
{
	struct lm_pool_table *table = &adoption->table;
	struct disk disk = { 0 };

	if (!table->data)
		return lm_fail(error, EINVAL,
			       "give the pool's --data, or its name in LVM as --lvm");

	int r = look_at_disk(call, table->data, &disk, error);
	if (r < 0)
		return r;

	if (!table->metadata && (table->metadata = metadata_beside(table->data)))
		json_object_set_new(adoption->properties, "owns_metadata", json_true());
	if (table->metadata)
		return adopt_two_devices(call, adoption, &disk, error);
	if (disk.has_label)
		return adopt_one_disk(call, adoption, &disk, error);

	g_autofree char *shown = lm_word_public(table->data);
	return lm_fail(error, ENODATA,
		       "%s has no pool's label, and no .meta file beside it: give --metadata, or "
		       "--lvm for a pool of LVM's",
		       shown);
}

static int read_request(struct lm_call *call, struct lm_adoption *adoption, const char **lvm,
			GError **error)
{
	const char *data = lm_param_text_or(call, "data", NULL);
	const char *metadata = lm_param_text_or(call, "metadata", NULL);

	adoption->name = lm_param_text(call, "name");
	adoption->accepts_damage = lm_param_flag(call, "force");
	*lvm = lm_param_text_or(call, "lvm", NULL);

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_name_check(adoption->name, LM_POOL_NAME_MAX, error);
	if (r == 0 && data)
		r = lm_word_resolve(data, NULL, &adoption->table.data, error);
	if (r == 0 && metadata)
		r = lm_word_resolve(metadata, NULL, &adoption->table.metadata, error);
	if (r == 0)
		r = lm_call_lock(call, adoption->name, error);
	return r < 0 ? r : lm_record_check_absent(call->catalogue, adoption->name, error);
}

static int report(struct lm_call *call, const struct lm_adoption *adoption, GError **error)
{
	struct lm_mapped *mapped;
	int r = lm_device_activate(call, adoption->name, &mapped, error);

	if (r < 0) {
		g_prefix_error(error, "the pool is adopted, but ");
		return r;
	}
	return lm_call_return(
		call,
		json_pack("{ss sI sO ss*}", "name", adoption->name, "size",
			  (json_int_t)adoption->table.size, "volumes", adoption->volumes, "note",
			  !lm_pool_auto_creates(adoption->properties)
				  ? "A pool records no names, sizes or external origins. Set "
				    "those called thin-ID right\nwith 'lunmap volume rename' "
				    "and 'resize'. Cfgstrings create nothing in this pool."
				  : NULL));
}

static int pool_adopt(struct lm_call *call, GError **error)
{
	g_autoptr(json_t) volumes = json_array();
	g_autoptr(json_t) properties =
		json_pack("{si si sb}", "threshold", LM_POOL_DEFAULT_THRESHOLD, "no_space_timeout",
			  LM_POOL_DEFAULT_TIMEOUT, "ids_descend", true);
	struct lm_adoption adoption = {
		.table.threshold = LM_POOL_DEFAULT_THRESHOLD,
		.properties = properties,
		.volumes = volumes,
	};
	const char *lvm;
	int r = read_request(call, &adoption, &lvm, error);

	if (r == 0)
		r = lvm ? lm_adopt_from_lvm(call, &adoption, lvm, error)
			: adopt_plain(call, &adoption, error);
	if (r == 0)
		r = report(call, &adoption, error);
	lm_thin_inventory_clear(&adoption.inventory);
	lm_pool_table_clear(&adoption.table);
	return r;
}

static const struct lm_method methods[] = {
	{ "pool.adopt", pool_adopt, LM_METHOD_CREATES },
	{ "pool.release", lm_pool_release_method, 0 },
	{ 0 },
};

const struct lm_feature lm_adopt_feature = {
	.name = "adopt",
	.methods = methods,
	.before_activation = lm_adopt_hold,
};
