/* Requests on an open file or disk. Private to io/; file.c opens it and keeps its size. */
#pragma once

#include "io/dev.h"

/* What O_DIRECT demands. Without it, both are 1. */
struct lm_file_alignment {
	uint32_t block; /* of offsets, and of the length of each piece of memory */
	uint32_t memory;
};

#define LM_FILE_UNALIGNED ((struct lm_file_alignment){ 1, 1 })

struct lm_file {
	struct lm_dev dev;
	int fd;
	bool is_disk;
	bool is_write_through; /* a disk with no volatile cache, when it was opened */
	uint64_t exact_bytes;  /* dev.size, before it was rounded up */
	uint32_t sector;       /* the least that can be zeroed or discarded */
	bool cannot_discard, cannot_punch, cannot_zero;

	struct lm_file_alignment alignment;
	/* In bytes. Every change holds its range shared, but for one that has to read first. */
	struct lm_range_lock changes;
	struct lm_rwlock resizing;

	bool is_dirty; /* something has changed since the last sync began */
	uint64_t syncs_begun, syncs_ended, last_failed_sync;
	int sync_error;
	struct lm_waitq sync_ended;
};

LM_MUST_CHECK int lm_file_submit(struct lm_dev *dev, const struct lm_req *req);

/* Waits for the changes under way, and gives up O_DIRECT. */
LM_MUST_CHECK int lm_file_use_cache(struct lm_file *file);

static inline struct lm_file *lm_file_of(struct lm_dev *dev)
{
	return lm_container_of(dev, struct lm_file, dev);
}
