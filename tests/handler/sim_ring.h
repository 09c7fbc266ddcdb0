/* The kernel's side of a TCMU ring, in plain memory. For coroutines of one loop. */
#pragma once

#include "handler/tcmu/mailbox.h"
#include "handler/tcmu/ring.h"

/* Room enough for the buffers of the tests. */
#define SIM_RING_SLOT (16 * LM_KIB)

struct sim_answer {
	bool has_arrived;
	uint8_t status, sense[96];
	uint32_t read_length; /* 0 unless the handler gave one */
	unsigned order;	      /* 0 for the first answer, and so on */
};

typedef struct sim_ring {
	struct lm_ring_link link; /* the handler's side */
	struct lm_mailbox_header *header;
	int fd;
	size_t slot_bytes;
	uint32_t collected; /* how far the tail has been followed */
	unsigned wake_ups, answer_count;
	struct sim_answer *answers; /* by id */
} sim_ring_t;

/* For ids below id_count. Each has a slot for its buffer, made of two scattered halves. */
struct sim_ring *sim_ring_new(uint32_t ring_size, unsigned id_count, size_t slot_bytes);
void sim_ring_free(struct sim_ring *ring);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(sim_ring_t, sim_ring_free)

/* The buffer of the command with this id. */
struct lm_buf sim_ring_buffer(struct sim_ring *ring, uint16_t id, size_t length,
			      struct iovec iov[2]);

/* Both queue an entry, for which there must be room, and return it. Neither wakes the handler. */
void *sim_ring_add_entry(struct sim_ring *ring, unsigned type, uint32_t length);
struct lm_entry_request *sim_ring_add_command(struct sim_ring *ring, uint16_t id,
					      const uint8_t cdb[LM_SCSI_CDB_MAX], size_t length);

void sim_ring_wake_handler(struct sim_ring *ring);

/* Yields until the handler wakes the kernel, then takes in its answers. */
void sim_ring_collect(struct sim_ring *ring);

/* Collects until this id has been answered. */
const struct sim_answer *sim_ring_await(struct sim_ring *ring, uint16_t id);

/* As action/reset_ring does. */
void sim_ring_reset(struct sim_ring *ring);
