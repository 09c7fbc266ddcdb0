#include "engine/era/metadata.h"

#include "engine/era/era.h"
#include "pdata/btree.h"

enum {
	FLAGS_AT = 4,
	VERSION_AT = 40,
	SPACE_MAP_AT = 44,
	BLOCK_SECTORS_AT = 172,
	METADATA_BLOCK_SECTORS_AT = 176,
	NR_BLOCKS_AT = 180,
	CURRENT_ERA_AT = 184,
	CURRENT_WRITESET_AT = 188,
	ARCHIVE_ROOT_AT = 200,
	ARRAY_ROOT_AT = 208,
	SNAPSHOT_AT = 216,
};

#define VERSION 1
#define ERAS_PER_BLOCK (LM_ARRAY_BLOCK_BYTES / LM_ERA_VALUE_SIZE)

/* A step of the digest ends at the first block of the writeset that has a bit, or after these. */
#define DIGEST_SCAN_BLOCKS 64

const struct lm_super_layout lm_era_layout = {
	.type = { .name = "era", .checksum_salt = 146538381, .address_offset = 8 },
	.magic = 2126579579,
	.space_map_offset = SPACE_MAP_AT,
};

struct lm_writeset lm_writeset_decode(const uint8_t *value)
{
	return (struct lm_writeset){ lm_get_le32(value), lm_get_le64(value + 4) };
}

static void encode_writeset(struct lm_writeset writeset, uint8_t *value)
{
	lm_put_le32(value, writeset.nr_bits);
	lm_put_le64(value + 4, writeset.root);
}

struct lm_era_super lm_era_super_decode(const uint8_t *block)
{
	return (struct lm_era_super){
		.block_sectors = lm_get_le32(block + BLOCK_SECTORS_AT),
		.nr_blocks = lm_get_le32(block + NR_BLOCKS_AT),
		.current_era = lm_get_le32(block + CURRENT_ERA_AT),
		.current = lm_writeset_decode(block + CURRENT_WRITESET_AT),
		.archive_root = lm_get_le64(block + ARCHIVE_ROOT_AT),
		.array_root = lm_get_le64(block + ARRAY_ROOT_AT),
		.snapshot = lm_get_le64(block + SNAPSHOT_AT),
	};
}

static void encode_super(const struct lm_era_super *super, uint8_t *block)
{
	lm_put_le32(block + FLAGS_AT, 0);
	lm_put_le32(block + VERSION_AT, VERSION);
	lm_put_le32(block + BLOCK_SECTORS_AT, super->block_sectors);
	lm_put_le32(block + METADATA_BLOCK_SECTORS_AT, LM_BLOCK_SIZE / LM_SECTOR);
	lm_put_le32(block + NR_BLOCKS_AT, super->nr_blocks);
	lm_put_le32(block + CURRENT_ERA_AT, super->current_era);
	encode_writeset(super->current, block + CURRENT_WRITESET_AT);
	lm_put_le64(block + ARCHIVE_ROOT_AT, super->archive_root);
	lm_put_le64(block + ARRAY_ROOT_AT, super->array_root);
	lm_put_le64(block + SNAPSHOT_AT, super->snapshot);
}

int lm_era_super_validate(const uint8_t *block, GError **error)
{
	uint32_t version = lm_get_le32(block + VERSION_AT);
	struct lm_era_super super = lm_era_super_decode(block);

	if (version != VERSION)
		return lm_fail(error, ENOTSUP, "the era metadata has version %u; only %u is known",
			       version, VERSION);
	if (super.block_sectors == 0 || super.nr_blocks > LM_ERA_MAX_BLOCKS ||
	    super.archive_root == 0 || super.array_root == 0)
		return lm_fail(error, EBADMSG, "the era superblock holds impossible values");
	return 0;
}

static int ref_writeset(void *txn, const uint8_t *value)
{
	return lm_txn_ref(txn, lm_writeset_decode(value).root);
}

static int unref_writeset(void *txn, const uint8_t *value)
{
	return lm_bitset_drop(txn, lm_writeset_decode(value).root);
}

static struct lm_btree archive_of(const struct lm_era_metadata *md)
{
	return (struct lm_btree){
		.txn = md->txn,
		.value_size = LM_WRITESET_SIZE,
		.ref_value = ref_writeset,
		.unref_value = unref_writeset,
		.context = md->txn,
	};
}

static struct lm_array array_of(const struct lm_era_metadata *md)
{
	return (struct lm_array){ .txn = md->txn, .value_size = LM_ERA_VALUE_SIZE };
}

uint64_t lm_era_metadata_bytes(uint64_t size, uint64_t block_bytes)
{
	enum {
		ARRAYS = 3,
		WRITESETS = 16,
		OTHER_BLOCKS = 1024
	};
	uint64_t nr_blocks = lm_div_round_up(size, block_bytes);
	uint64_t blocks = ARRAYS * lm_array_blocks_needed(LM_ERA_VALUE_SIZE, nr_blocks) +
			  WRITESETS * lm_bitset_blocks_needed(nr_blocks) + OTHER_BLOCKS;

	return MIN(blocks, LM_METADATA_MAX_BLOCKS) * LM_BLOCK_SIZE;
}

int lm_era_metadata_format(struct lm_era_metadata *md)
{
	struct lm_btree archive = archive_of(md);
	struct lm_array array = array_of(md);
	int r = lm_btree_create(&archive, &md->super.archive_root);

	return r < 0 ? r : lm_array_create(&array, 0, &md->super.array_root);
}

int lm_era_metadata_commit(struct lm_era_metadata *md)
{
	encode_super(&md->super, lm_txn_super(md->txn));

	int r = lm_txn_seal(md->txn);

	return r < 0 ? r : lm_txn_persist(md->txn);
}

int lm_era_metadata_resize(struct lm_era_metadata *md, uint32_t nr_blocks)
{
	struct lm_array array = array_of(md);
	int r = lm_array_resize(&array, &md->super.array_root, md->super.nr_blocks, nr_blocks);

	md->super.nr_blocks = nr_blocks;
	return r;
}

int lm_era_metadata_archive(struct lm_era_metadata *md)
{
	struct lm_btree archive = archive_of(md);
	uint8_t value[LM_WRITESET_SIZE];

	if (md->super.current.root == 0)
		return 0;
	encode_writeset(md->super.current, value);
	md->super.current.root = 0;
	return lm_btree_insert(&archive, &md->super.archive_root, md->super.current_era, value,
			       NULL);
}

int lm_era_metadata_roll_over(struct lm_era_metadata *md)
{
	if (md->super.current_era == UINT32_MAX)
		return -EOVERFLOW;

	int r = lm_era_metadata_archive(md);

	if (r < 0)
		return r;
	md->super.current_era++;
	md->super.current.nr_bits = md->super.nr_blocks;
	return lm_bitset_create(md->txn, md->super.nr_blocks, &md->super.current.root);
}

int lm_era_metadata_take_snapshot(struct lm_era_metadata *md)
{
	g_autoptr(lm_page_t) copy = NULL;
	int r = lm_txn_new_block(md->txn, &lm_era_layout.type, &copy);

	if (r < 0)
		return r;
	memcpy(copy->data, lm_txn_super(md->txn), LM_BLOCK_SIZE);
	encode_super(&md->super, copy->data);
	md->super.snapshot = copy->address;

	r = lm_txn_ref(md->txn, md->super.archive_root);
	return r < 0 ? r : lm_txn_ref(md->txn, md->super.array_root);
}

int lm_era_metadata_drop_snapshot(struct lm_era_metadata *md)
{
	struct lm_btree archive = archive_of(md);
	struct lm_array array = array_of(md);
	struct lm_page *copy;
	int r = lm_cache_read(lm_txn_cache(md->txn), md->super.snapshot, &lm_era_layout.type,
			      &copy);

	if (r < 0)
		return r;

	struct lm_era_super held = lm_era_super_decode(copy->data);

	lm_page_put(copy);
	r = lm_btree_drop(&archive, held.archive_root);
	if (r == 0)
		r = lm_array_drop(&array, held.array_root);
	if (r == 0)
		r = lm_txn_unref(md->txn, md->super.snapshot);
	md->super.snapshot = 0;
	return r;
}

/* The oldest archived writeset of era *era or later. -ENODATA if there is none. */
static int next_writeset(const struct lm_era_metadata *md, uint64_t *era,
			 struct lm_writeset *writeset)
{
	struct lm_btree archive = archive_of(md);
	uint8_t value[LM_WRITESET_SIZE];
	int r = lm_btree_next(&archive, md->super.archive_root, era, value);

	if (r < 0)
		return r;
	*writeset = lm_writeset_decode(value);
	return *era <= md->super.current_era ? 0 : -EBADMSG;
}

/* ORs a writeset into window, whose bit 0 is block first. It may end sooner than the window. */
static int load_writeset(const struct lm_era_metadata *md, struct lm_writeset writeset,
			 uint64_t first, struct lm_bits *window)
{
	return lm_bitset_load(md->txn, writeset.root, first,
			      MIN(first + window->count, writeset.nr_bits), window);
}

/* Raises the eras of the blocks that are set in window, whose bit 0 is block first. */
static int fold(struct lm_era_metadata *md, uint32_t era, uint64_t first,
		const struct lm_bits *window)
{
	struct lm_array array = array_of(md);
	uint32_t eras[ERAS_PER_BLOCK];
	int r = 0;

	for (uint64_t at = 0; r == 0 && at < window->count; at += ERAS_PER_BLOCK) {
		uint64_t count = MIN(window->count - at, ERAS_PER_BLOCK);

		if (lm_bits_find(window, true, at, at + count) == at + count)
			continue;
		r = lm_array_read(&array, md->super.array_root, first + at, count, eras);
		if (r < 0)
			break;
		for (uint64_t i = 0; i < count; i++)
			if (lm_bits_test(window, at + i) && le32toh(eras[i]) < era)
				eras[i] = htole32(era);
		r = lm_array_write(&array, &md->super.array_root, first + at, count, eras);
	}
	return r;
}

int lm_era_metadata_digest(struct lm_era_metadata *md, struct lm_digest_cursor *cursor)
{
	struct lm_btree archive = archive_of(md);
	struct lm_writeset writeset;
	uint64_t era = 0;
	int r = next_writeset(md, &era, &writeset);

	if (r < 0)
		return r;
	if (cursor->era != era)
		*cursor = (struct lm_digest_cursor){ .era = era };

	uint64_t end = MIN(writeset.nr_bits, md->super.nr_blocks);
	bool has_folded = false;

	for (unsigned n = 0; n < DIGEST_SCAN_BLOCKS && !has_folded && cursor->block < end; n++) {
		uint64_t words[LM_BITSET_BLOCK_BITS / LM_WORD_BITS] = { 0 };
		struct lm_bits window = { words, MIN(end - cursor->block, LM_BITSET_BLOCK_BITS) };

		r = load_writeset(md, writeset, cursor->block, &window);
		if (r == 0)
			r = fold(md, (uint32_t)era, cursor->block, &window);
		if (r < 0)
			return r;
		has_folded = lm_bits_count_set(&window) > 0;
		cursor->block += window.count;
	}
	return cursor->block < end ? 0 : lm_btree_remove(&archive, &md->super.archive_root, era);
}

static int find_in_array(const struct lm_era_metadata *md, uint32_t since, uint64_t first,
			 struct lm_bits *changed)
{
	struct lm_array array = array_of(md);
	uint64_t end = MIN(first + changed->count, md->super.nr_blocks);
	uint32_t eras[ERAS_PER_BLOCK];

	for (uint64_t at = first; at < end; at += ERAS_PER_BLOCK) {
		uint64_t count = MIN(end - at, ERAS_PER_BLOCK);

		lm_array_read_ahead(&array, md->super.array_root, at);

		int r = lm_array_read(&array, md->super.array_root, at, count, eras);

		if (r < 0)
			return r;
		for (uint64_t i = 0; i < count; i++)
			if (le32toh(eras[i]) >= since)
				lm_bits_set(changed, at - first + i, at - first + i + 1);
	}
	return 0;
}

int lm_era_metadata_find_changed(const struct lm_era_metadata *md, uint32_t since, uint64_t first,
				 struct lm_bits *changed)
{
	int r = find_in_array(md, since, first, changed);

	if (r == 0 && md->super.current.root != 0)
		r = load_writeset(md, md->super.current, first, changed);
	for (uint64_t era = since; r == 0; era++) {
		struct lm_writeset writeset;

		r = next_writeset(md, &era, &writeset);
		if (r == -ENODATA)
			return 0;
		if (r == 0)
			r = load_writeset(md, writeset, first, changed);
	}
	return r;
}
