/* Just enough SCSI for Linux to find a disk with a write cache, and to use it. */
#pragma once

#include "handler/scsi/scsi.h"

struct lm_plain_disk {
	uint64_t blocks;
	uint32_t block_size, max_blocks;
};

/* Returns true with the read, write or flush that cmd asks for. Otherwise cmd has its result. */
bool lm_plain_decode(const struct lm_plain_disk *disk, struct lm_scsi_cmd *cmd, struct lm_req *req);

/* Changes the result to a medium error. */
void lm_plain_fail(struct lm_scsi_cmd *cmd);
