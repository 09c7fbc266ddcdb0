#include "control/label.h"

#include <isa-l/crc.h>

#include "io/endian.h"

#define VERSION 1

enum {
	AT_VERSION = 16,
	AT_CHECKSUM = 20,
	AT_METADATA_OFFSET = 24,
	AT_METADATA_BYTES = 32,
	AT_DATA_OFFSET = 40,
	AT_BLOCK_BYTES = 48,
	AT_NAME = 56,
};

static const char MAGIC[AT_VERSION] = "LUNMAP POOL";

static uint32_t checksum(const uint8_t *sector)
{
	return crc32_gzip_refl(0, sector + AT_METADATA_OFFSET, LM_SECTOR - AT_METADATA_OFFSET);
}

void lm_label_encode(const struct lm_label *label, uint8_t sector[LM_SECTOR])
{
	memset(sector, 0, LM_SECTOR);
	memcpy(sector, MAGIC, sizeof(MAGIC));
	lm_put_le32(sector + AT_VERSION, VERSION);
	lm_put_le64(sector + AT_METADATA_OFFSET, label->metadata_offset);
	lm_put_le64(sector + AT_METADATA_BYTES, label->metadata_bytes);
	lm_put_le64(sector + AT_DATA_OFFSET, label->data_offset);
	lm_put_le64(sector + AT_BLOCK_BYTES, label->block_bytes);
	g_strlcpy((char *)sector + AT_NAME, label->name, sizeof(label->name));
	lm_put_le32(sector + AT_CHECKSUM, checksum(sector));
}

bool lm_label_decode(const uint8_t sector[LM_SECTOR], struct lm_label *label)
{
	if (memcmp(sector, MAGIC, sizeof(MAGIC)) != 0 ||
	    lm_get_le32(sector + AT_VERSION) != VERSION ||
	    lm_get_le32(sector + AT_CHECKSUM) != checksum(sector))
		return false;

	*label = (struct lm_label){
		.metadata_offset = lm_get_le64(sector + AT_METADATA_OFFSET),
		.metadata_bytes = lm_get_le64(sector + AT_METADATA_BYTES),
		.data_offset = lm_get_le64(sector + AT_DATA_OFFSET),
		.block_bytes = lm_get_le64(sector + AT_BLOCK_BYTES),
	};
	memcpy(label->name, sector + AT_NAME, LM_POOL_NAME_MAX);
	return true;
}
