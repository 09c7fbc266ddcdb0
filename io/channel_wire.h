/*
 * What crosses a channel. Private to io/. The two ends may be different builds of lunmap, so this
 * only ever gains commands. Integers are in the host's order.
 *
 * A request is followed by the data of a write, and a reply by payload_bytes of its own.
 */
#pragma once

#include "io/dev.h"

#define LM_CHANNEL_REQUEST_MAGIC 0x71636d6cu /* "lmcq" */
#define LM_CHANNEL_REPLY_MAGIC 0x72636d6cu   /* "lmcr" */
#define LM_CHANNEL_MAX_DATA (4 * LM_MIB)
#define LM_CHANNEL_DEPTH 32

enum lm_channel_command {
	/* Those below this are enum lm_op. */
	LM_CHANNEL_EXTENT = 16, /* answered by lm_channel_extent */
	LM_CHANNEL_SPACE,	/* by lm_space, or -ENOTSUP */
	LM_CHANNEL_DESCRIBE,	/* by lm_channel_description */
	LM_CHANNEL_RESIZE,	/* likewise; length is the size to grow to, or 0 */
};

struct lm_channel_request {
	uint32_t magic, tag;
	uint32_t command, flags;
	uint64_t offset, length;
	lm_time_t deadline;
};

struct lm_channel_reply {
	uint32_t magic, tag;
	int32_t result;
	uint32_t payload_bytes; /* 0 after a failure */
};

struct lm_channel_extent {
	uint64_t length, is_hole;
};

struct lm_channel_description {
	uint64_t size, read_only;
	uint32_t physical_block, optimal_io, unmap_unit, unmap_offset;
};

G_STATIC_ASSERT(LM_READ == 0 && LM_WRITE == 1 && LM_FLUSH == 2 && LM_DISCARD == 3 && LM_ZERO == 4);
G_STATIC_ASSERT(sizeof(struct lm_channel_description) == 32 && sizeof(struct lm_space) == 40);
