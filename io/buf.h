/* A position in scattered memory. Slicing one copies neither the data nor the vector. */
#pragma once

#include <sys/uio.h>

#include "io/base.h"

struct lm_buf {
	const struct iovec *iov; /* borrowed, and never changed */
	size_t count;
	size_t skip; /* bytes before the position; may span several elements */
};

/* The caller vouches that length bytes follow the position. */
void lm_buf_copy_out(struct lm_buf from, void *to, size_t length);
void lm_buf_copy_in(struct lm_buf to, const void *from, size_t length);
void lm_buf_zero(struct lm_buf buf, size_t length);
bool lm_buf_is_zero(struct lm_buf buf, size_t length);

bool lm_is_zero(const void *data, size_t length);

static inline struct lm_buf lm_buf_at(struct lm_buf buf, size_t offset)
{
	buf.skip += offset;
	return buf;
}

/*
 * Describes the next length bytes in at most max elements, none of them empty. Returns how many it
 * used, and in *covered how many of the bytes they hold.
 */
size_t lm_buf_slice(struct lm_buf buf, size_t length, struct iovec *out, size_t max,
		    size_t *covered);

/* Page-aligned memory, fit for direct I/O. Not cleared. Free with g_free() or g_autofree. */
void *lm_alloc_aligned(size_t length) G_GNUC_MALLOC;
