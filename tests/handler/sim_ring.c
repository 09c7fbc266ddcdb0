#include "sim_ring.h"

#include <poll.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#define PAGE 4096

static uint8_t *entries(const struct sim_ring *ring)
{
	return (uint8_t *)ring->header + ring->header->ring_offset;
}

struct sim_ring *sim_ring_new(uint32_t ring_size, unsigned id_count, size_t slot_bytes)
{
	struct sim_ring *ring = g_new0(struct sim_ring, 1);
	size_t data_offset = lm_round_up(sizeof(*ring->header) + ring_size, PAGE);
	int fds[2];

	g_assert_no_errno(socketpair(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK, 0, fds));
	ring->fd = fds[0];
	ring->slot_bytes = slot_bytes;
	ring->answers = g_new0(struct sim_answer, id_count);
	ring->link.name = "simulated";
	ring->link.fd = fds[1];
	ring->link.patience = 20 * LM_SECOND;
	ring->link.map_length = data_offset + id_count * slot_bytes;
	ring->link.map = ring->header = lm_alloc_aligned(ring->link.map_length);

	memset(ring->header, 0, data_offset);
	ring->header->version = LM_MAILBOX_VERSION;
	ring->header->capabilities = LM_MAILBOX_ANY_ORDER | LM_MAILBOX_READ_LENGTH;
	ring->header->ring_offset = sizeof(*ring->header);
	ring->header->ring_size = ring_size;
	return ring;
}

void sim_ring_free(struct sim_ring *ring)
{
	close(ring->fd);
	close(ring->link.fd);
	g_free(ring->link.map);
	g_free(ring->answers);
	g_free(ring);
}

struct lm_buf sim_ring_buffer(struct sim_ring *ring, uint16_t id, size_t length,
			      struct iovec iov[2])
{
	uint8_t *slot =
		(uint8_t *)ring->header + ring->link.map_length - (id + 1) * ring->slot_bytes;
	size_t half = ring->slot_bytes / 2;

	g_assert_cmpuint(length, <=, ring->slot_bytes);
	iov[0] = (struct iovec){ slot + half, MIN(length, half) };
	iov[1] = (struct iovec){ slot, length - iov[0].iov_len };
	return (struct lm_buf){ iov, lm_div_round_up(length, half), 0 };
}

static void *append(struct sim_ring *ring, unsigned type, uint32_t length)
{
	uint32_t size = ring->header->ring_size, head = ring->header->head;
	struct lm_entry_header *entry = (void *)(entries(ring) + head);

	g_assert_cmpuint((head + size - ring->collected) % size + length, <, size);
	memset(entry, 0, length);
	entry->length_and_type = length | type;
	ring->header->head = (head + length) % size;
	return entry;
}

void *sim_ring_add_entry(struct sim_ring *ring, unsigned type, uint32_t length)
{
	uint32_t to_end = ring->header->ring_size - ring->header->head;

	if (to_end < length)
		append(ring, LM_ENTRY_PADDING, to_end);
	return append(ring, type, length);
}

struct lm_entry_request *sim_ring_add_command(struct sim_ring *ring, uint16_t id,
					      const uint8_t cdb[LM_SCSI_CDB_MAX], size_t length)
{
	const size_t cdb_at = sizeof(struct lm_entry_response);
	size_t cdb_length = cdb[0] < 0x20 ? 8 : 16;
	struct lm_entry_request *request =
		sim_ring_add_entry(ring, LM_ENTRY_COMMAND, cdb_at + cdb_length);
	uint8_t *base = (uint8_t *)ring->header;
	struct iovec iov[2];

	request->header.id = id;
	request->span_count = sim_ring_buffer(ring, id, length, iov).count;
	for (size_t i = 0; i < request->span_count; i++)
		request->spans[i] =
			(struct lm_entry_span){ (uint8_t *)iov[i].iov_base - base, iov[i].iov_len };
	request->cdb_offset = (uint8_t *)request + cdb_at - base;
	memcpy(base + request->cdb_offset, cdb, cdb_length);
	ring->answers[id].has_arrived = false;
	return request;
}

void sim_ring_wake_handler(struct sim_ring *ring)
{
	const uint32_t count = 1;

	g_assert_true(write(ring->fd, &count, sizeof(count)) > 0 || errno == EAGAIN);
}

static void record(struct sim_ring *ring, const struct lm_entry_response *response)
{
	struct sim_answer *answer = &ring->answers[response->header.id];

	g_assert_false(answer->has_arrived);
	answer->has_arrived = true;
	answer->order = ring->answer_count++;
	answer->status = response->status;
	answer->read_length =
		response->header.flags & LM_ENTRY_HAS_READ_LENGTH ? response->read_length : 0;
	memcpy(answer->sense, response->sense, sizeof(answer->sense));
}

void sim_ring_collect(struct sim_ring *ring)
{
	uint32_t word;

	g_assert_cmpint(lm_co_poll(ring->fd, POLLIN, LM_NO_DEADLINE), >, 0);
	while (read(ring->fd, &word, sizeof(word)) > 0)
		ring->wake_ups++;

	while (ring->collected != ring->header->tail) {
		const struct lm_entry_response *entry = (void *)(entries(ring) + ring->collected);

		word = entry->header.length_and_type;
		if ((word & LM_ENTRY_TYPE_MASK) == LM_ENTRY_COMMAND)
			record(ring, entry);
		ring->collected += word & ~LM_ENTRY_TYPE_MASK;
		ring->collected %= ring->header->ring_size;
	}
}

const struct sim_answer *sim_ring_await(struct sim_ring *ring, uint16_t id)
{
	while (!ring->answers[id].has_arrived)
		sim_ring_collect(ring);
	return &ring->answers[id];
}

void sim_ring_reset(struct sim_ring *ring)
{
	ring->header->head = ring->header->tail = ring->collected = 0;
}
