/*
 * An lm_dev across a connected stream socket, which is how one process uses another's device.
 * Requests are pipelined. Both ends are on one host, so deadlines cross unchanged.
 */
#pragma once

#include "io/dev.h"

/*
 * Serves dev on fd, in a coroutine of any loop (dev's own is fastest). With read_only, the peer
 * cannot change it. Returns once the peer has gone and its requests have ended: 0 after a hang-up,
 * -EPROTO if it sent nonsense. To stop it sooner, shutdown(fd, SHUT_RDWR) from any thread. fd
 * stays the caller's to close.
 */
int lm_channel_serve(struct lm_dev *dev, int fd, bool read_only);

/*
 * Opens the other end as a device on loop, from any thread. Takes over fd, even on failure. May
 * yield. Once the server has gone, every request fails with -ENOTCONN.
 */
LM_MUST_CHECK int lm_channel_open(struct lm_loop *loop, int fd, struct lm_dev **dev,
				  GError **error);
