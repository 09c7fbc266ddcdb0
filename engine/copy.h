/* Copying between devices and streams, many pieces at a time and keeping holes. */
#pragma once

#include "io/dev.h"

/* A device, or if that is NULL a descriptor, which is used from its position and never sought. */
struct lm_copy_end {
	struct lm_dev *dev;
	int fd;
};

struct lm_copy_range {
	uint64_t offset, length; /* in bytes, and multiples of LM_SECTOR */
};

struct lm_copy_progress {
	uint64_t total_bytes; /* 0 while a stream has not ended */
	uint64_t done_bytes;
	uint64_t written_bytes; /* the part of done_bytes that was sent as data, not as zeros */
};

struct lm_copy {
	struct lm_copy_end source, dest;
	/*
	 * The exact size of a source device that is a file, if that is no multiple of a sector;
	 * otherwise 0. After such a source or stream, the rest of the last sector of dest is kept.
	 */
	uint64_t source_bytes;
	/* Grow a destination that is too small, if it can be. It may end up larger than needed. */
	bool may_grow;
	/* Between devices: copy only these, to the same offsets. They may reach past the source. */
	bool has_ranges;
	const struct lm_copy_range *ranges;
	size_t range_count;
	/* Optional. Called after each piece. A negative errno ends the copy with that result. */
	int (*on_progress)(void *arg, const struct lm_copy_progress *progress);
	void *arg;

	struct lm_copy_progress progress; /* out */
};

/*
 * Makes dest read as source does, and flushes it. Zeros are left out only where dest reports a
 * hole; elsewhere they give its space back. A source device that does not fit is -ENOSPC before
 * anything is written. In a coroutine of any loop.
 */
LM_MUST_CHECK int lm_copy(struct lm_copy *copy, GError **error);
