/* `snapshot create`, and the user:snapshot cfgstring, which takes the same options. */
#include <inttypes.h>

#include "control/snapshot.h"

#define DEFAULT_CHUNK_BYTES (16 * LM_KIB)
#define DEFAULT_ORIGIN_SHARE 10 /* a new file starts at a tenth of its origin */

struct request {
	const char *name, *origin, *store;
	uint64_t size, max_size, chunk_size;
	bool has_max_size, is_read_only;
	unsigned backing_flags;
};

static int check_chunk_size(uint64_t bytes, GError **error)
{
	if (bytes < LM_SECTOR || bytes > LM_SNAPSHOT_MAX_CHUNK || __builtin_popcountll(bytes) != 1)
		return lm_fail(error, EINVAL,
			       "the chunk size must be a power of two from 512 to 1G");
	return 0;
}

static int check_request(const struct request *request, GError **error)
{
	int r = lm_name_check(request->name, LM_NAME_MAX, error);
	if (r == 0)
		r = check_chunk_size(request->chunk_size, error);
	if (r < 0)
		return r;

	uint64_t least = lm_snapshot_store_size(request->chunk_size, request->chunk_size);

	if (request->origin[0] != '@')
		return lm_fail(
			error, EINVAL,
			"the origin must be a device of lunmap's, written @NAME, so that its "
			"writes can be seen; name a file or disk with `lunmap disk add`");
	if ((request->size != 0 && request->size < least) ||
	    (request->max_size != 0 && request->max_size < least))
		return lm_fail(
			error, EINVAL, "a store with chunks of %s needs a size of at least %s",
			lm_size_format(request->chunk_size).text, lm_size_format(least).text);
	if (request->max_size != 0 && request->max_size < request->size)
		return lm_fail(error, EINVAL,
			       "the maximum size is below the size; 0 turns growth off");
	return lm_device_name_check(request->origin + 1, error);
}

/* Locks it, and leaves it with no merge. */
static int find_origin(struct lm_call *call, const char *name, struct lm_record **origin,
		       GError **error)
{
	g_autoptr(lm_record_t) layer = NULL;

	int r = lm_call_lock(call, name, error);
	if (r == 0)
		r = lm_record_find(call->catalogue, name, NULL, origin, error);
	if (r < 0)
		return r;
	if (g_str_equal((*origin)->kind, "pool"))
		return lm_fail(error, EINVAL, "%s is a pool; take a snapshot of one of its volumes",
			       name);

	r = lm_origin_tidy(call, (*origin)->id, false, error);
	if (r == 0)
		r = lm_layer_find_any(call, name, LM_ORIGIN_LAYER, &layer, error);
	if (r < 0 || !layer)
		return r;

	g_autofree char *merged = lm_origin_merged_store(layer);

	if (merged)
		return lm_fail(error, EBUSY,
			       "a snapshot is being merged into %s; wait for it with `lunmap "
			       "snapshot merge`",
			       name);
	return 0;
}

static uint64_t default_size(const struct request *request, uint64_t origin_size)
{
	uint64_t share = lm_div_round_up(origin_size, DEFAULT_ORIGIN_SHARE);
	uint64_t size = lm_round_up(lm_snapshot_store_size(share, request->chunk_size), LM_MIB);

	return request->max_size ? MIN(size, request->max_size) : size;
}

/* With a third to spare, a store that holds the whole origin does not even count as low. */
static uint64_t default_limit(const struct request *request, uint64_t origin_size)
{
	uint64_t full = lm_snapshot_store_size(origin_size, request->chunk_size);

	return lm_round_up(full + full / 3, LM_MIB);
}

/* Leaves the store blank, and gives the size that it may grow to. */
static int prepare_store(struct lm_call *call, const struct request *request, const char *store,
			 uint64_t origin_size, uint64_t *limit, GError **error)
{
	g_autofree char *shown = lm_word_public(store);
	bool is_file = lm_word_is_path(store) && (g_file_test(store, G_FILE_TEST_IS_REGULAR) ||
						  !g_file_test(store, G_FILE_TEST_EXISTS));
	uint64_t size = request->size ? request->size : default_size(request, origin_size);
	struct lm_dev *dev;

	if (!is_file && request->max_size != 0)
		return lm_fail(error, EINVAL,
			       "%s is not a file, so it cannot grow; leave out the maximum size",
			       shown);
	*limit = request->has_max_size || !is_file ? request->max_size
						   : default_limit(request, origin_size);

	int r = lm_backing_prepare(call, store, lm_round_up(size, LM_SECTOR),
				   request->backing_flags | LM_BACKING_DISPOSABLE, &dev, error);
	if (r < 0)
		return r;
	if (!is_file && dev->size < request->size)
		return lm_fail(error, EINVAL, "%s has only %s; leave out the size", shown,
			       lm_size_format(dev->size).text);

	if (is_file && (request->size > dev->size || dev->size == 0))
		r = lm_dev_grow(dev, lm_round_up(size, LM_SECTOR));
	if (r == 0)
		r = lm_dev_zero(dev, 0, LM_SECTOR, LM_REQ_FUA);
	return r < 0 ? lm_fail_errno(error, r, "cannot prepare %s", shown) : 0;
}

static int ensure_layer(struct lm_call *call, const struct lm_record *origin, GError **error)
{
	g_autoptr(lm_record_t) layer = NULL;
	g_autofree char *table = lm_origin_table(origin, NULL);
	int r = lm_layer_find_any(call, origin->name, LM_ORIGIN_LAYER, &layer, error);

	if (r < 0 || layer)
		return r;
	return lm_layer_push(call, origin->name, LM_ORIGIN_LAYER, table, error);
}

static int add_snapshot(struct lm_call *call, const struct request *request,
			const struct lm_record *origin, const char *store, uint64_t limit,
			GError **error)
{
	g_autofree char *below = lm_origin_word(origin);
	g_autofree char *quoted = lm_table_quote(store);
	g_autofree char *table = g_strdup_printf("0 %" PRIu64 " snapshot %s %s PO %" PRIu64,
						 origin->size / LM_SECTOR, below, quoted,
						 request->chunk_size / LM_SECTOR);
	g_autoptr(json_t) facts =
		json_pack("{s:o}", LM_SNAPSHOT_LIMIT_FACT, json_sprintf("%" PRIu64, limit));
	struct lm_device_spec spec = {
		.name = request->name,
		.kind = LM_SNAPSHOT_KIND,
		.table = table,
		.parent = origin->name,
		.facts = facts,
		.is_read_only = request->is_read_only,
	};

	int r = lm_origin_intend_tidy(call, origin->id, false, &spec.intent, error);
	if (r < 0)
		return r;
	r = ensure_layer(call, origin, error);
	if (r == 0)
		r = lm_device_add(call, &spec, error);
	if (r < 0 && lm_origin_tidy(call, origin->id, false, NULL) == 0 &&
	    lm_intent_end(call->catalogue, spec.intent, NULL) < 0)
		g_message("%s will be tidied again at the next start", origin->name);
	return r;
}

static int create(struct lm_call *call, const struct request *request, GError **error)
{
	g_autoptr(lm_record_t) origin = NULL;
	g_autofree char *store = NULL;
	uint64_t limit = 0;

	int r = check_request(request, error);
	if (r == 0)
		r = lm_word_resolve(request->store, NULL, &store, error);
	if (r == 0 && g_str_equal(store, request->origin))
		r = lm_fail(error, EINVAL, "%s cannot be both the origin and the store", store);
	if (r == 0)
		r = find_origin(call, request->origin + 1, &origin, error);
	if (r == 0)
		r = lm_call_lock(call, request->name, error);
	if (r == 0)
		r = lm_record_check_absent(call->catalogue, request->name, error);
	if (r == 0)
		r = prepare_store(call, request, store, origin->size, &limit, error);
	return r < 0 ? r : add_snapshot(call, request, origin, store, limit, error);
}

static void read_options(struct lm_call *call, struct request *request)
{
	request->origin = lm_param_text(call, "origin");
	request->store = lm_param_text(call, "store");
	request->size = lm_param_size_or(call, "size", 0);
	request->has_max_size = lm_param_is_given(call, "max_size");
	request->max_size = lm_param_size_or(call, "max_size", 0);
	request->chunk_size = lm_param_size_or(call, "chunk_size", DEFAULT_CHUNK_BYTES);
}

int lm_snapshot_create(struct lm_call *call, GError **error)
{
	struct request request = { .name = lm_param_text(call, "name") };

	read_options(call, &request);
	request.is_read_only = lm_param_flag(call, "read_only");
	request.backing_flags = lm_param_flag(call, "force") ? LM_BACKING_FORCE : 0;

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = create(call, &request, error);
	return r < 0 ? r : lm_snapshot_return(call, request.name, error);
}

/* A snapshot is as large as its origin, whatever size the backstore asks for. */
static int create_from_cfgstring(struct lm_call *call, const char *name,
				 G_GNUC_UNUSED uint64_t size, GError **error)
{
	struct request request = { .name = name, .backing_flags = LM_BACKING_BLANK };

	if (!lm_param_is_given(call, "origin"))
		return lm_fail(error, ENOENT,
			       "there is no snapshot %s; to make it, add ;origin=@DEVICE;store=DEV",
			       name);
	read_options(call, &request);

	int r = lm_params_finish(call, error);
	return r < 0 ? r : create(call, &request, error);
}

static int parse_size_option(const json_t *options, const char *key, uint64_t *bytes,
			     GError **error)
{
	const char *text = lm_json_text(options, key);

	return text ? lm_size_parse(text, bytes, error) : 0;
}

static int check_cfgstring(const char *name, const json_t *options, GError **error)
{
	g_autofree char *store = NULL;
	struct request request = {
		.name = name,
		.origin = lm_json_text(options, "origin"),
		.store = lm_json_text(options, "store"),
		.chunk_size = DEFAULT_CHUNK_BYTES,
	};

	if (json_object_size(options) == 0)
		return lm_device_name_check(name, error);
	if (!request.origin || !request.store)
		return lm_fail(error, EINVAL,
			       "a new snapshot needs both origin=@DEVICE and store=DEV");

	int r = parse_size_option(options, "size", &request.size, error);
	if (r == 0)
		r = parse_size_option(options, "max_size", &request.max_size, error);
	if (r == 0)
		r = parse_size_option(options, "chunk_size", &request.chunk_size, error);
	if (r == 0)
		r = lm_word_resolve(request.store, NULL, &store, error);
	return r < 0 ? r : check_request(&request, error);
}

static const char *const options[] = { "origin", "store", "size", "max_size", "chunk_size", NULL };

const struct lm_subtype lm_snapshot_subtypes[] = {
	{ "snapshot", options, check_cfgstring, create_from_cfgstring },
	{ 0 },
};
