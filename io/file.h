/* Regular files and block devices as lm_dev. */
#pragma once

#include "io/dev.h"

enum lm_file_flags {
	LM_FILE_READ_ONLY = 1 << 0,
	LM_FILE_BUFFERED = 1 << 1, /* do not try O_DIRECT */
};

/*
 * Opens an existing file or disk on loop, from any thread, and claims it until it is destroyed:
 * against everyone when writable, against writers when read-only. -EBUSY names the other user.
 * The kernel has no shared claim on a disk, so a disk has one user even when read-only. May yield.
 *
 * The device's size is the file's, rounded up to a sector. The added bytes read as zeros.
 */
LM_MUST_CHECK int lm_file_open(struct lm_loop *loop, const char *path, unsigned flags,
			       struct lm_dev **dev, GError **error);

/*
 * Durably creates a file of mode 0600 that reads as zeros. -EEXIST if path exists. It is sparse
 * unless preallocate is set. Blocks the thread. A failure leaves no file behind, and where the
 * file system has O_TMPFILE, a kill leaves none or the whole.
 */
LM_MUST_CHECK int lm_file_create(const char *path, uint64_t size, bool preallocate, GError **error);
