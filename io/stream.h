/*
 * A connected stream socket, for the coroutines of one loop. Messages that are ready together
 * cross it in one system call, in either direction.
 *
 * Transfers may yield, and fail with -ENOTCONN. Any number of coroutines may send; one receives.
 */
#pragma once

#include "io/buf.h"
#include "io/sync.h"

#define LM_STREAM_INBOX_BYTES (64 * LM_KIB)

struct lm_stream {
	int fd;
	/* private: */
	bool is_broken;
	struct lm_rwlock sending;
	struct lm_list outbox;
	bool is_drained; /* the socket had no more when it was last read */
	size_t inbox_start, inbox_end;
	uint8_t inbox[LM_STREAM_INBOX_BYTES];
};

/* fd stays the caller's to close. */
void lm_stream_init(struct lm_stream *stream, int fd);

/* Sends a header and its data with nothing in between. A failure breaks the stream. */
int lm_stream_send(struct lm_stream *stream, const void *header, size_t header_bytes,
		   struct lm_buf data, size_t data_bytes);

/* The end of the input is a failure, but leaves the stream open for sending. */
LM_MUST_CHECK int lm_stream_receive(struct lm_stream *stream, void *data, size_t length);
LM_MUST_CHECK int lm_stream_receive_buf(struct lm_stream *stream, struct lm_buf buf, size_t length);

/* Ends every transfer, at both ends. Never yields. */
void lm_stream_break(struct lm_stream *stream);
