/*
 * The memory that the kernel shares with a TCMU handler: a mailbox, a ring of entries and the data
 * area. This is the format alone; nothing here waits or makes a system call.
 *
 * No length or offset in it is trusted. linux/target_core_user.h is not used, because it clashes
 * with the C library's struct iovec.
 */
#pragma once

#include "handler/scsi/scsi.h"

#define LM_MAILBOX_VERSION 2

enum lm_mailbox_capability {
	LM_MAILBOX_ANY_ORDER = 1 << 0,
	LM_MAILBOX_READ_LENGTH = 1 << 1,
};

struct lm_mailbox_header {
	uint16_t version, capabilities;
	uint32_t ring_offset, ring_size;
	_Atomic uint32_t head; /* the kernel's */
	uint8_t kernel_padding[48];
	_Atomic uint32_t tail; /* ours */
	uint8_t padding[28];
	/* Padding to the kernel, which zeroes it once and keeps it for the storage object's life.
	 */
	struct lm_scsi_memory memory;
};

enum lm_entry_type {
	LM_ENTRY_PADDING,
	LM_ENTRY_COMMAND,
	LM_ENTRY_TASK_MANAGEMENT
};
#define LM_ENTRY_TYPE_MASK 7U

enum lm_entry_flag {
	LM_ENTRY_UNKNOWN_TYPE = 1 << 0,
	LM_ENTRY_HAS_READ_LENGTH = 1 << 1,
	LM_ENTRY_TAKEN = 1 << 7 /* ours, and gone before the kernel looks at the entry */
};

struct lm_entry_header {
	uint32_t length_and_type;
	uint16_t id;
	uint8_t kernel_flags, flags;
};

/* Offsets count from the start of the mapping. */
struct lm_entry_request {
	struct lm_entry_header header;
	uint32_t span_count, bidirectional_span_count, protection_span_count, padding;
	uint64_t cdb_offset, reserved[2];
	struct lm_entry_span {
		uint64_t offset, length;
	} spans[];
};

/* Overlays a request, though not necessarily its own. */
struct lm_entry_response {
	struct lm_entry_header header;
	uint8_t status, padding[3];
	uint32_t read_length;
	uint8_t sense[96];
};

/* Our side of one mapping. */
struct lm_mailbox {
	struct lm_mailbox_header *header;
	uint8_t *ring;
	size_t map_length;
	uint32_t ring_size;
	uint32_t tail, cursor; /* entries between the two have been taken, but not answered */
	uint32_t resets;
};

/* A command outside the ring. Zero it once; it keeps its vector from one use to the next. */
struct lm_mailbox_cmd {
	struct lm_scsi_cmd scsi;
	bool is_malformed; /* it has an id to answer to, and nothing else */
	uint16_t id;
	uint32_t resets;
	struct iovec *iov; /* to g_free() */
	size_t iov_capacity;
};

/* Checks the mapping, and starts at the oldest command that has no answer. */
LM_MUST_CHECK int lm_mailbox_open(struct lm_mailbox *mailbox, void *map, size_t map_length,
				  GError **error);

/* The bytes of the data area, which bound a command's. */
size_t lm_mailbox_data_size(const struct lm_mailbox *mailbox);

/* Returns 1 with the next command, 0 if there is none, or -EPROTO if the ring is corrupt. */
LM_MUST_CHECK int lm_mailbox_take(struct lm_mailbox *mailbox, struct lm_mailbox_cmd *cmd);

/* In any order. The kernel collects answers when it is next woken. */
void lm_mailbox_answer(struct lm_mailbox *mailbox, const struct lm_mailbox_cmd *cmd);
