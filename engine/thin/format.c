#include "engine/thin/format.h"

#include <inttypes.h>

#include "engine/thin/pool.h"
#include "pdata/space_map_format.h"

/* The bytes "lunmapRM". */
#define DELETED_TRANSACTION_ID UINT64_C(0x4d5270616d6e756c)

const struct lm_super_layout lm_thin_layout = {
	.type = { .name = "thin pool", .checksum_salt = 160774, .address_offset = 8 },
	.magic = 27022010,
	.space_map_offset = LM_THIN_METADATA_MAP,
};

int lm_thin_vet_super(const uint8_t *super, GError **error)
{
	uint32_t version = lm_get_le32(super + LM_THIN_VERSION);
	uint64_t block_bytes = lm_get_le32(super + LM_THIN_DATA_BLOCK_SECTORS) * LM_SECTOR;

	if (version != 1 && version != 2)
		return lm_fail(error, EINVAL,
			       "thin pool metadata of version %" PRIu32 "; lunmap reads 1 and 2",
			       version);
	if (lm_get_le32(super + LM_THIN_INCOMPATIBLE_FEATURES) != 0)
		return lm_fail(error, EINVAL, "thin pool metadata with features that lunmap lacks");
	if (block_bytes == 0 || block_bytes % LM_POOL_MIN_BLOCK ||
	    block_bytes > LM_POOL_MAX_BLOCK || lm_get_le32(super + LM_THIN_TIME) > LM_THIN_MAX_TIME)
		return lm_fail(error, EBADMSG, "the thin pool superblock holds impossible values");
	return 0;
}

int lm_thin_probe(struct lm_dev *metadata, uint64_t *block_bytes, uint64_t *data_blocks,
		  GError **error)
{
	uint8_t super[LM_BLOCK_SIZE];
	int r = lm_super_read(metadata, &lm_thin_layout, super, error);

	if (r == 0)
		r = lm_thin_vet_super(super, error);
	if (r < 0)
		return r;

	*block_bytes = lm_get_le32(super + LM_THIN_DATA_BLOCK_SECTORS) * LM_SECTOR;
	*data_blocks = lm_map_root_decode(super + LM_THIN_DATA_MAP).nr_blocks;
	return 0;
}

struct lm_details lm_details_decode(const uint8_t *from)
{
	return (struct lm_details){
		.mapped_blocks = lm_get_le64(from),
		.transaction_id = lm_get_le64(from + 8),
		.creation_time = lm_get_le32(from + 16),
		.snapshotted_time = lm_get_le32(from + 20),
	};
}

void lm_details_encode(const struct lm_details *details, uint8_t *to)
{
	lm_put_le64(to, details->mapped_blocks);
	lm_put_le64(to + 8, details->transaction_id);
	lm_put_le32(to + 16, details->creation_time);
	lm_put_le32(to + 20, details->snapshotted_time);
}

void lm_details_mark_deleted(struct lm_details *details)
{
	details->transaction_id = DELETED_TRANSACTION_ID;
	details->creation_time = UINT32_MAX;
}

bool lm_details_are_deleted(const struct lm_details *details)
{
	return details->transaction_id == DELETED_TRANSACTION_ID &&
	       details->creation_time == UINT32_MAX;
}
