#include "handler/tcmu/mailbox.h"

#include <string.h>

#define ENTRY_ALIGNMENT sizeof(struct lm_entry_header)

G_STATIC_ASSERT(offsetof(struct lm_mailbox_header, tail) == 64);
G_STATIC_ASSERT(sizeof(struct lm_mailbox_header) == 128);
G_STATIC_ASSERT(offsetof(struct lm_entry_request, spans) == 48);
G_STATIC_ASSERT(sizeof(struct lm_entry_response) == 112);

static bool is_position(const struct lm_mailbox *mailbox, uint32_t position)
{
	return position < mailbox->ring_size && position % ENTRY_ALIGNMENT == 0;
}

int lm_mailbox_open(struct lm_mailbox *mailbox, void *map, size_t map_length, GError **error)
{
	struct lm_mailbox_header *header = map;

	if (!map || map_length < sizeof(*header))
		return lm_fail(error, EPROTO, "the command ring is not mapped");
	if (header->version != LM_MAILBOX_VERSION || !(header->capabilities & LM_MAILBOX_ANY_ORDER))
		return lm_fail(error, EPROTO,
			       "this kernel's command ring (version %u, capabilities %#x) is not "
			       "supported; use a newer kernel",
			       header->version, header->capabilities);

	uint64_t offset = header->ring_offset, size = header->ring_size;
	if (offset < sizeof(*header) || size == 0 || offset + size > map_length ||
	    (offset | size) % ENTRY_ALIGNMENT != 0)
		return lm_fail(error, EPROTO, "the command ring does not fit into its mapping");

	*mailbox = (struct lm_mailbox){
		.header = header,
		.ring = (uint8_t *)map + offset,
		.map_length = map_length,
		.ring_size = size,
	};
	mailbox->tail = mailbox->cursor = header->tail;
	return 0;
}

static size_t data_offset(const struct lm_mailbox *mailbox)
{
	return mailbox->ring + mailbox->ring_size - (uint8_t *)mailbox->header;
}

size_t lm_mailbox_data_size(const struct lm_mailbox *mailbox)
{
	return mailbox->map_length - data_offset(mailbox);
}

/* A reset leaves a tail of 0 in place. It shows in the head, or in a new first entry. */
static bool has_started_afresh(const struct lm_mailbox *mailbox)
{
	const struct lm_entry_header *first = (const void *)mailbox->ring;

	return mailbox->tail == 0 && mailbox->cursor != 0 &&
	       (atomic_load_explicit(&mailbox->header->head, memory_order_acquire) <
			mailbox->cursor ||
		!(first->flags & LM_ENTRY_TAKEN));
}

/* Only a reset of the ring moves the tail behind our back. It ends every command we hold. */
static void notice_reset(struct lm_mailbox *mailbox)
{
	uint32_t tail = atomic_load_explicit(&mailbox->header->tail, memory_order_relaxed);

	if (tail != mailbox->tail || has_started_afresh(mailbox)) {
		mailbox->tail = mailbox->cursor = tail;
		mailbox->resets++;
	}
}

struct entry {
	struct lm_entry_header *header;
	unsigned type;
	uint32_t length, next;
};

/* Reads the entry at position, which must end by limit. Entries never wrap. */
static inline bool read_entry(const struct lm_mailbox *mailbox, uint32_t position, uint32_t limit,
			      struct entry *entry)
{
	if (!is_position(mailbox, position) || !is_position(mailbox, limit))
		return false;

	uint32_t room = (limit > position ? limit : mailbox->ring_size) - position;
	entry->header = (void *)(mailbox->ring + position);

	uint32_t word = entry->header->length_and_type;
	entry->type = word & LM_ENTRY_TYPE_MASK;
	entry->length = word & ~LM_ENTRY_TYPE_MASK;
	entry->next = entry->length == mailbox->ring_size - position ? 0 : position + entry->length;
	return entry->length != 0 && entry->length <= room &&
	       (entry->type != LM_ENTRY_COMMAND ||
		entry->length >= sizeof(struct lm_entry_response));
}

/* Moves the tail to position, and on to the next command: a shutdown waits for an empty ring. */
static void advance_tail(struct lm_mailbox *mailbox, uint32_t position)
{
	struct entry entry;

	while (position != mailbox->cursor &&
	       read_entry(mailbox, position, mailbox->cursor, &entry) &&
	       entry.type != LM_ENTRY_COMMAND)
		position = entry.next;
	mailbox->tail = position;
	atomic_store_explicit(&mailbox->header->tail, position, memory_order_release);
}

static bool copy_cdb(const struct lm_mailbox *mailbox, const struct entry *entry, uint8_t *cdb)
{
	const struct lm_entry_request *request = (const void *)entry->header;
	uint64_t start = (uint8_t *)entry->header - (uint8_t *)mailbox->header;
	uint64_t at = request->cdb_offset - start;

	if (at >= entry->length)
		return false;
	if (entry->length - at >= LM_SCSI_CDB_MAX) {
		memcpy(cdb, (const uint8_t *)request + at, LM_SCSI_CDB_MAX);
		return true;
	}
	memset(cdb, 0, LM_SCSI_CDB_MAX);
	memcpy(cdb, (const uint8_t *)request + at, entry->length - at);
	return true;
}

static bool copy_spans(const struct lm_mailbox *mailbox, const struct entry *entry,
		       struct lm_mailbox_cmd *cmd)
{
	const struct lm_entry_request *request = (const void *)entry->header;
	size_t count = request->span_count, total = 0;

	if (count > (entry->length - sizeof(*request)) / sizeof(*request->spans))
		return false;
	if (count > cmd->iov_capacity) {
		cmd->iov_capacity = MAX(count, 2 * cmd->iov_capacity);
		cmd->iov = g_renew(struct iovec, cmd->iov, cmd->iov_capacity);
	}
	for (size_t i = 0; i < count; i++) {
		struct lm_entry_span span = request->spans[i];

		if (span.offset < data_offset(mailbox) || span.offset > mailbox->map_length ||
		    span.length > mailbox->map_length - span.offset)
			return false;
		cmd->iov[i] =
			(struct iovec){ (uint8_t *)mailbox->header + span.offset, span.length };
		total += span.length;
	}
	cmd->scsi.buf = (struct lm_buf){ cmd->iov, count, 0 };
	cmd->scsi.buf_length = total;
	return total <= lm_mailbox_data_size(mailbox);
}

static void copy_command(const struct lm_mailbox *mailbox, const struct entry *entry,
			 struct lm_mailbox_cmd *cmd)
{
	cmd->id = entry->header->id;
	cmd->resets = mailbox->resets;
	cmd->is_malformed =
		!copy_cdb(mailbox, entry, cmd->scsi.cdb) || !copy_spans(mailbox, entry, cmd);
	if (cmd->is_malformed)
		cmd->scsi = (struct lm_scsi_cmd){ 0 };
}

int lm_mailbox_take(struct lm_mailbox *mailbox, struct lm_mailbox_cmd *cmd)
{
	notice_reset(mailbox);

	uint32_t head = atomic_load_explicit(&mailbox->header->head, memory_order_acquire);
	while (mailbox->cursor != head) {
		struct entry entry;

		if (!read_entry(mailbox, mailbox->cursor, head, &entry))
			return -EPROTO;
		mailbox->cursor = entry.next;
		if (entry.type == LM_ENTRY_COMMAND) {
			if ((uint8_t *)entry.header == mailbox->ring)
				entry.header->flags |= LM_ENTRY_TAKEN;
			copy_command(mailbox, &entry, cmd);
			return 1;
		}
		if (entry.type > LM_ENTRY_TASK_MANAGEMENT)
			entry.header->flags |= LM_ENTRY_UNKNOWN_TYPE;
		advance_tail(mailbox, mailbox->tail);
	}
	return 0;
}

void lm_mailbox_answer(struct lm_mailbox *mailbox, const struct lm_mailbox_cmd *cmd)
{
	const struct lm_scsi_cmd *scsi = &cmd->scsi;
	struct entry entry;

	notice_reset(mailbox);
	if (cmd->resets != mailbox->resets ||
	    !read_entry(mailbox, mailbox->tail, mailbox->cursor, &entry) ||
	    entry.type != LM_ENTRY_COMMAND)
		return;

	struct lm_entry_response *response = (void *)entry.header;
	bool is_short = scsi->data_in_length != 0 && scsi->data_in_length < scsi->buf_length &&
			mailbox->header->capabilities & LM_MAILBOX_READ_LENGTH;

	response->header.id = cmd->id;
	response->header.flags = is_short ? LM_ENTRY_HAS_READ_LENGTH : 0;
	response->status = scsi->status;
	response->read_length = scsi->data_in_length;
	if (scsi->status == LM_SCSI_CHECK_CONDITION) {
		memset(response->sense, 0, sizeof(response->sense));
		memcpy(response->sense, scsi->sense, sizeof(scsi->sense));
	}
	advance_tail(mailbox, entry.next);
}
