#include "io/buf.h"

#include <isa-l/mem_routines.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Takes the next piece of contiguous memory off buf, and its size off *length, which is not 0. */
static struct iovec take_piece(struct lm_buf *buf, size_t *length)
{
	for (;; buf->iov++, buf->count--) {
		g_assert(buf->count > 0);
		if (buf->skip < buf->iov->iov_len)
			break;
		buf->skip -= buf->iov->iov_len;
	}

	struct iovec piece = { (char *)buf->iov->iov_base + buf->skip,
			       MIN(*length, buf->iov->iov_len - buf->skip) };

	buf->skip += piece.iov_len;
	*length -= piece.iov_len;
	return piece;
}

void lm_buf_copy_out(struct lm_buf from, void *to, size_t length)
{
	while (length > 0) {
		struct iovec piece = take_piece(&from, &length);

		to = mempcpy(to, piece.iov_base, piece.iov_len);
	}
}

void lm_buf_copy_in(struct lm_buf to, const void *from, size_t length)
{
	while (length > 0) {
		struct iovec piece = take_piece(&to, &length);

		memcpy(piece.iov_base, from, piece.iov_len);
		from = (const char *)from + piece.iov_len;
	}
}

void lm_buf_zero(struct lm_buf buf, size_t length)
{
	while (length > 0) {
		struct iovec piece = take_piece(&buf, &length);

		memset(piece.iov_base, 0, piece.iov_len);
	}
}

bool lm_buf_is_zero(struct lm_buf buf, size_t length)
{
	while (length > 0) {
		struct iovec piece = take_piece(&buf, &length);

		if (!lm_is_zero(piece.iov_base, piece.iov_len))
			return false;
	}
	return true;
}

bool lm_is_zero(const void *data, size_t length)
{
	return length == 0 || isal_zero_detect((void *)data, length) == 0;
}

size_t lm_buf_slice(struct lm_buf buf, size_t length, struct iovec *out, size_t max,
		    size_t *covered)
{
	size_t left = length, count = 0;

	while (left > 0 && count < max)
		out[count++] = take_piece(&buf, &left);
	*covered = length - left;
	return count;
}

void *lm_alloc_aligned(size_t length)
{
	void *memory;

	if (posix_memalign(&memory, (size_t)getpagesize(), MAX(length, 1)) != 0)
		g_error("cannot allocate %zu bytes", length);
	return memory;
}
