/*
 * The label of a pool that lies on one device. It is the first sector, little-endian:
 *
 *	 0  "LUNMAP POOL" and zeros	32  metadata length, in bytes
 *	16  version, 1			40  data offset, in bytes
 *	20  CRC-32 of bytes 24 to 511	48  data block size, in bytes
 *	24  metadata offset, in bytes	56  the pool's name and zeros, 72 bytes
 */
#pragma once

#include "control/names.h"

/* The rest of the first MiB is zeros. */
#define LM_LABEL_AREA_BYTES LM_MIB

struct lm_label {
	uint64_t metadata_offset, metadata_bytes, data_offset, block_bytes;
	char name[LM_POOL_NAME_MAX + 1];
};

void lm_label_encode(const struct lm_label *label, uint8_t sector[LM_SECTOR]);

/* False if the sector is no label. */
bool lm_label_decode(const uint8_t sector[LM_SECTOR], struct lm_label *label);
