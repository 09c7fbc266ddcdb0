#include "pdata/block.h"

#include <isa-l/crc.h>

/* CRC-32C without the final inversion, which is what ISA-L returns. */
static uint32_t checksum(const struct lm_block_type *type, const uint8_t *data)
{
	const int skipped = sizeof(uint32_t);

	return crc32_iscsi((uint8_t *)data + skipped, LM_BLOCK_SIZE - skipped, UINT32_MAX) ^
	       type->checksum_salt;
}

void lm_block_stamp(const struct lm_block_type *type, lm_block_t address, uint8_t *data)
{
	lm_put_le64(data + type->address_offset, address);
	lm_put_le32(data, checksum(type, data));
}

const char *lm_block_fault(const struct lm_block_type *type, lm_block_t address,
			   const uint8_t *data)
{
	if (lm_block_checksum(data) != checksum(type, data))
		return "has a bad checksum";
	if (lm_get_le64(data + type->address_offset) != address)
		return "belongs at another address";
	if (type->is_sound && !type->is_sound(data))
		return "is malformed";
	return NULL;
}
