#include "engine/clone/super.h"

#include "engine/clone/clone.h"

enum {
	VERSION_AT = 40,
	SPACE_MAP_AT = 44,
	REGION_SECTORS_AT = 172,
	SIZE_SECTORS_AT = 180,
	BITSET_ROOT_AT = 188,
};

#define VERSION 1

const struct lm_super_layout lm_clone_layout = {
	.type = { .name = "clone", .checksum_salt = 257649492, .address_offset = 8 },
	.magic = UINT64_C(0x8af27f64),
	.space_map_offset = SPACE_MAP_AT,
};

int lm_clone_super_decode(const uint8_t *block, struct lm_clone_super *super, GError **error)
{
	uint32_t version = lm_get_le32(block + VERSION_AT);

	*super = (struct lm_clone_super){
		.region_sectors = lm_get_le64(block + REGION_SECTORS_AT),
		.size_sectors = lm_get_le64(block + SIZE_SECTORS_AT),
		.bitset_root = lm_get_le64(block + BITSET_ROOT_AT),
	};
	if (version != VERSION)
		return lm_fail(error, ENOTSUP,
			       "the clone metadata has version %u; only %u is known", version,
			       VERSION);
	if (super->region_sectors == 0 || super->bitset_root == 0 ||
	    lm_div_round_up(super->size_sectors, super->region_sectors) > LM_CLONE_MAX_REGIONS)
		return lm_fail(error, EBADMSG, "the clone superblock holds impossible values");
	return 0;
}

void lm_clone_super_encode(const struct lm_clone_super *super, uint8_t *block)
{
	lm_put_le32(block + VERSION_AT, VERSION);
	lm_put_le64(block + REGION_SECTORS_AT, super->region_sectors);
	lm_put_le64(block + SIZE_SECTORS_AT, super->size_sectors);
	lm_put_le64(block + BITSET_ROOT_AT, super->bitset_root);
}

uint64_t lm_clone_metadata_bytes(uint64_t size, uint64_t region_bytes)
{
	enum {
		OTHER_BLOCKS = 256
	};
	uint64_t regions = lm_div_round_up(size, region_bytes);

	return (2 * lm_bitset_blocks_needed(regions) + OTHER_BLOCKS) * LM_BLOCK_SIZE;
}

int lm_clone_check(struct lm_dev *metadata, struct lm_findings *findings, GError **error)
{
	g_autofree uint8_t *block = lm_alloc_aligned(LM_BLOCK_SIZE);
	struct lm_clone_super super;
	int r = lm_super_read(metadata, &lm_clone_layout, block, error);

	if (r == 0)
		r = lm_clone_super_decode(block, &super, error);
	if (r < 0)
		return r;

	struct lm_check *check = lm_check_new(metadata, block + SPACE_MAP_AT, NULL, findings);

	lm_check_bitset(check, "the map of hydrated regions", super.bitset_root,
			lm_div_round_up(super.size_sectors, super.region_sectors), findings);
	r = lm_check_finish(check);
	return r < 0 ? lm_fail_errno(error, r, "cannot check the clone metadata") : 0;
}
