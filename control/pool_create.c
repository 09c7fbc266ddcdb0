/* `lunmap pool create`. */
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "control/backing.h"
#include "control/device.h"
#include "control/identity.h"
#include "control/label.h"
#include "control/owner.h"
#include "control/pool.h"

/* Half-full leaves take 32 bytes a mapping. As much again is for snapshots. */
#define METADATA_PER_BLOCK 64
#define METADATA_BASE (8 * LM_MIB)
#define MAX_FIRST_METADATA LM_GIB
#define MIN_METADATA (256 * LM_KIB)

struct request {
	const char *name;
	uint64_t size, metadata_bytes; /* 0 where not given */
	unsigned backing_flags;
	struct lm_pool_table table;
	struct lm_dev *data;
	bool owns_metadata;
};

uint64_t lm_pool_metadata_bytes(uint64_t data_bytes, uint64_t block_bytes, bool can_grow)
{
	uint64_t bytes = METADATA_BASE + data_bytes / block_bytes * METADATA_PER_BLOCK;

	return MIN(lm_round_up(bytes, LM_MIB),
		   can_grow ? MAX_FIRST_METADATA : LM_POOL_MAX_METADATA);
}

int lm_pool_reserve_metadata(const char *word, uint64_t size, GError **error)
{
	if (!lm_word_is_path(word) || !g_file_test(word, G_FILE_TEST_IS_REGULAR))
		return 0;

	int fd = open(word, O_WRONLY | O_CLOEXEC);
	int r = 0;
	if (fd < 0 ||
	    (fallocate(fd, FALLOC_FL_KEEP_SIZE, 0, (off_t)size) < 0 && errno != EOPNOTSUPP))
		r = lm_fail_errno(error, -errno, "cannot reserve %s for %s",
				  lm_size_format(size).text, word);
	if (fd >= 0)
		close(fd);
	return r;
}

static int check_sizes(const struct request *request, bool has_size, GError **error)
{
	uint64_t block_bytes = request->table.block_bytes, metadata_bytes = request->metadata_bytes;

	if (block_bytes == 0 || block_bytes > LM_POOL_MAX_BLOCK || block_bytes % LM_POOL_MIN_BLOCK)
		return lm_fail(error, EINVAL,
			       "%s is no block size for a pool: use a multiple of 64K, up to 1G",
			       lm_size_format(block_bytes).text);
	if (has_size && request->size < block_bytes)
		return lm_fail(error, EINVAL, "a pool needs at least one block of %s: raise --size",
			       lm_size_format(block_bytes).text);
	if (metadata_bytes &&
	    (metadata_bytes < MIN_METADATA || metadata_bytes > LM_POOL_MAX_METADATA))
		return lm_fail(error, EINVAL, "--metadata-size must be between %s and %s",
			       lm_size_format(MIN_METADATA).text,
			       lm_size_format(LM_POOL_MAX_METADATA).text);
	return 0;
}

int lm_pool_check_distinct(const struct lm_pool_table *table, GError **error)
{
	g_autofree char *data = lm_word_identity(table->data);
	g_autofree char *metadata = lm_word_identity(table->metadata);

	if (strcmp(data, metadata) != 0)
		return 0;
	return lm_fail(error, EINVAL,
		       "--data and --metadata are the same: for one device, leave out --metadata");
}

static bool is_file_or_new(const char *word)
{
	return lm_word_is_path(word) && (g_file_test(word, G_FILE_TEST_IS_REGULAR) ||
					 !g_file_test(word, G_FILE_TEST_EXISTS));
}

static int read_request(struct lm_call *call, struct request *request, GError **error)
{
	struct lm_pool_table *table = &request->table;
	const char *data = lm_param_text(call, "data");
	const char *metadata = lm_param_text_or(call, "metadata", NULL);

	request->name = lm_param_text(call, "name");
	request->size = lm_param_size_or(call, "size", 0);
	request->metadata_bytes =
		lm_round_up(lm_param_size_or(call, "metadata_size", 0), LM_METADATA_BLOCK);
	request->backing_flags = lm_param_flag(call, "force") ? LM_BACKING_FORCE : 0;
	table->block_bytes = lm_param_size_or(call, "block_size", LM_POOL_MIN_BLOCK);
	table->threshold = LM_POOL_DEFAULT_THRESHOLD;

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_name_check(request->name, LM_POOL_NAME_MAX, error);
	if (r == 0)
		r = check_sizes(request, lm_param_is_given(call, "size"), error);
	if (r == 0)
		r = lm_word_resolve(data, NULL, &table->data, error);
	if (r == 0 && metadata)
		r = lm_word_resolve(metadata, NULL, &table->metadata, error);
	else if (r == 0 && is_file_or_new(table->data))
		table->metadata = g_strconcat(table->data, ".meta", NULL);
	return r == 0 && table->metadata ? lm_pool_check_distinct(table, error) : r;
}

/* room is what the device has for data. */
static int choose_size(struct request *request, uint64_t room, bool can_grow, GError **error)
{
	struct lm_pool_table *table = &request->table;
	g_autofree char *shown = lm_word_public(table->data);

	table->size = lm_round_down(request->size ? request->size : room, table->block_bytes);
	if (table->size == 0 || (table->size > room && !can_grow))
		return lm_fail(
			error, ENOSPC,
			"%s has room for only %s of data: use a larger device, or a smaller size",
			shown, lm_size_format(room).text);
	return 0;
}

static int add_pool(struct lm_call *call, const struct request *request, GError **error)
{
	g_autofree char *table = lm_pool_table_format(&request->table);
	g_autoptr(json_t) properties =
		json_pack("{si si sb}", "threshold", request->table.threshold, "no_space_timeout",
			  LM_POOL_DEFAULT_TIMEOUT, "owns_metadata", request->owns_metadata);
	const struct lm_device_spec spec = {
		.name = request->name,
		.kind = "pool",
		.table = table,
		.properties = properties,
	};

	return lm_device_add(call, &spec, error);
}

static int create_on_two(struct lm_call *call, struct request *request, GError **error)
{
	struct lm_pool_table *table = &request->table;
	struct lm_dev *metadata;
	int r = choose_size(request, request->data->size, is_file_or_new(table->data), error);
	if (r < 0)
		return r;

	bool is_new = lm_word_is_path(table->metadata) &&
		      !g_file_test(table->metadata, G_FILE_TEST_EXISTS);
	request->owns_metadata = is_new && !request->metadata_bytes;
	r = lm_backing_prepare(
		call, table->metadata,
		request->metadata_bytes
			? request->metadata_bytes
			: lm_pool_metadata_bytes(table->size, table->block_bytes, true),
		request->backing_flags | LM_BACKING_BLANK | LM_BACKING_PREALLOCATE, &metadata,
		error);
	if (r == 0 && !is_new)
		r = lm_pool_reserve_metadata(table->metadata,
					     MIN(metadata->size, LM_POOL_MAX_METADATA), error);
	if (r == 0 && table->size > request->data->size &&
	    (r = lm_dev_grow(request->data, table->size)) < 0)
		lm_fail_errno(error, r, "cannot grow %s", table->data);
	return r < 0 ? r : add_pool(call, request, error);
}

int lm_pool_add_part(struct lm_call *call, const char *pool, const char *part, const char *device,
		     struct lm_range range, char **word, GError **error)
{
	g_autofree char *name = lm_name_of_part(pool, part);
	g_autofree char *table =
		g_strdup_printf("0 %" PRIu64 " linear %s %" PRIu64, range.length / LM_SECTOR,
				device, range.offset / LM_SECTOR);
	const struct lm_device_spec spec = { .name = name, .kind = "part", .table = table };

	g_free(*word);
	*word = g_strconcat("@", name, NULL);
	return lm_device_add(call, &spec, error);
}

void lm_pool_remove_part(struct lm_call *call, const char *word)
{
	g_autoptr(GError) error = NULL;

	if (word && word[0] == '@' && lm_name_is_part(word) &&
	    lm_device_remove(call, word + 1, NULL, NULL, &error) < 0)
		lm_log_failure(word, &error);
}

/* Zeros follow it far enough for the metadata to read as blank. */
static int write_label(struct lm_dev *dev, const struct lm_label *label, GError **error)
{
	uint8_t sector[LM_SECTOR];
	int r = lm_dev_zero(dev, 0, label->metadata_offset + MIN_METADATA, 0);

	lm_label_encode(label, sector);
	if (r == 0)
		r = lm_dev_write(dev, 0, sector, sizeof(sector), 0);
	if (r == 0)
		r = lm_dev_flush(dev);
	return r < 0 ? lm_fail_errno(error, r, "cannot write the pool's label") : 0;
}

static struct lm_label lay_out(const struct request *request)
{
	uint64_t size = request->data->size, block_bytes = request->table.block_bytes;
	uint64_t suitable = MIN(lm_pool_metadata_bytes(size, block_bytes, false),
				lm_round_up(size / 8, LM_MIB));
	struct lm_label label = {
		.metadata_offset = LM_LABEL_AREA_BYTES,
		.metadata_bytes = request->metadata_bytes ? request->metadata_bytes : suitable,
		.block_bytes = block_bytes,
	};

	label.data_offset = lm_round_up(label.metadata_offset + label.metadata_bytes, LM_MIB);
	g_strlcpy(label.name, request->name, sizeof(label.name));
	return label;
}

static int create_on_one(struct lm_call *call, struct request *request, GError **error)
{
	struct lm_pool_table *table = &request->table;
	g_autofree char *device = lm_table_quote(table->data);
	const struct lm_label label = lay_out(request);
	uint64_t size = request->data->size;

	int r = choose_size(request, size - MIN(size, label.data_offset), false, error);
	if (r < 0)
		return r;

	r = lm_pool_add_part(call, request->name, "data", device,
			     (struct lm_range){ label.data_offset, table->size }, &table->data,
			     error);
	if (r == 0)
		r = lm_pool_add_part(
			call, request->name, "metadata", device,
			(struct lm_range){ label.metadata_offset, label.metadata_bytes },
			&table->metadata, error);
	if (r == 0)
		r = write_label(request->data, &label, error);
	if (r == 0)
		r = add_pool(call, request, error);
	if (r < 0) {
		lm_pool_remove_part(call, table->metadata);
		lm_pool_remove_part(call, table->data);
	}
	return r;
}

int lm_pool_create_method(struct lm_call *call, GError **error)
{
	struct request request = { 0 };
	struct lm_pool_table *table = &request.table;
	int r = read_request(call, &request, error);

	if (r == 0)
		r = lm_call_lock(call, request.name, error);
	if (r == 0)
		r = lm_record_check_absent(call->catalogue, request.name, error);
	if (r == 0)
		r = lm_backing_prepare(call, table->data,
				       lm_round_down(request.size, table->block_bytes),
				       request.backing_flags, &request.data, error);
	if (r == 0)
		r = (table->metadata ? create_on_two : create_on_one)(call, &request, error);
	if (r == 0)
		lm_call_return(call, json_pack("{ss sI}", "name", request.name, "size",
					       (json_int_t)table->size));
	lm_pool_table_clear(table);
	return r;
}
