#include "handler/tcmu/ring.h"

#include <poll.h>
#include <unistd.h>

#include "handler/tcmu/mailbox.h"
#include "handler/tcmu/poller.h"
#include "io/driver.h"

#define RETRY_PAUSE (100 * LM_MILLISECOND)

struct command {
	struct lm_mailbox_cmd entry;
	struct lm_ring *ring;
	struct command *next_spare;
};

struct lm_ring {
	struct lm_ring_link *link;
	struct lm_mailbox mailbox;
	struct lm_scsi_unit *unit;
	struct lm_poller poller;

	struct command *spare;
	unsigned commands_running, servants_running;
	bool has_news_for_kernel, is_corrupt, must_stop;
	struct lm_waitq news, stop_asked, servant_ended;
};

static void tell_kernel_soon(struct lm_ring *ring)
{
	if (!ring->has_news_for_kernel)
		lm_waitq_wake_one(&ring->news);
	ring->has_news_for_kernel = true;
}

static void answer(struct lm_ring *ring, struct command *command)
{
	lm_mailbox_answer(&ring->mailbox, &command->entry);
	tell_kernel_soon(ring);
	command->next_spare = ring->spare;
	ring->spare = command;
	ring->commands_running--;
}

static void run_command(void *arg)
{
	struct command *command = arg;
	struct lm_ring *ring = command->ring;

	if (command->entry.is_malformed)
		lm_scsi_refuse(ring->unit, &command->entry.scsi);
	else
		lm_scsi_execute(ring->unit, &command->entry.scsi);
	answer(ring, command);
}

static void start_command(struct lm_ring *ring, struct command *command)
{
	struct lm_scsi_cmd *scsi = &command->entry.scsi;

	if (++ring->commands_running <= LM_RING_COMMANDS_MAX &&
	    lm_co_spawn(run_command, command) == 0)
		return;

	scsi->status = LM_SCSI_TASK_SET_FULL;
	scsi->data_in_length = 0;
	lm_buf_zero(scsi->buf, scsi->buf_length);
	answer(ring, command);
}

/* Returns 1 if it started a command, and otherwise as lm_mailbox_take(). */
static int take_command(struct lm_ring *ring, lm_time_t deadline)
{
	if (!ring->spare) {
		ring->spare = g_new0(struct command, 1);
		ring->spare->ring = ring;
	}

	struct command *command = ring->spare;
	int r = lm_mailbox_take(&ring->mailbox, &command->entry);

	if (r > 0) {
		ring->spare = command->next_spare;
		command->entry.scsi.deadline = deadline;
		start_command(ring, command);
	}
	return r;
}

static void take_commands(struct lm_ring *ring)
{
	struct lm_ring_link *link = ring->link;
	lm_time_t deadline = lm_now() + atomic_load_explicit(&link->patience, memory_order_relaxed);
	uint32_t tail = ring->mailbox.tail;
	int r;

	while ((r = take_command(ring, deadline)) > 0) {
		atomic_store_explicit(&link->was_used, true, memory_order_relaxed);
		lm_poller_note_command(&ring->poller, lm_now());
	}
	if (ring->mailbox.tail != tail)
		tell_kernel_soon(ring);
	if (r < 0 && !ring->is_corrupt)
		g_warning("%s: the command ring is corrupt; restart tcmu-runner to reset it",
			  link->name);
	ring->is_corrupt = r < 0;
}

static void end_servant(struct lm_ring *ring)
{
	ring->servants_running--;
	lm_waitq_wake_all(&ring->servant_ended);
}

static void listen_to_kernel(void *arg)
{
	struct lm_ring *ring = arg;

	while (!ring->must_stop) {
		uint32_t wake_ups;
		/* Cleared before the scan, so that a command which the scan misses wakes us. */
		ssize_t got = read(ring->link->fd, &wake_ups, sizeof(wake_ups));
		bool can_wait = got > 0 || (got < 0 && errno == EAGAIN);

		take_commands(ring);
		if (!can_wait ||
		    lm_waitq_poll(&ring->stop_asked, ring->link->fd, POLLIN, LM_NO_DEADLINE) < 0)
			lm_co_sleep(RETRY_PAUSE);
	}
	end_servant(ring);
}

static void send_wake_up(const struct lm_ring_link *link)
{
	const uint32_t wake_up = 0;

	if (write(link->fd, &wake_up, sizeof(wake_up)) < 0 && errno != EAGAIN)
		g_warning("%s: cannot wake the kernel: %s", link->name, g_strerror(errno));
}

static bool is_empty(const struct lm_ring *ring)
{
	return ring->commands_running == 0 && !ring->has_news_for_kernel;
}

/* The loop does its other work between the looks. */
static void send_wake_up_and_poll(struct lm_ring *ring)
{
	lm_time_t start = lm_system_now();

	send_wake_up(ring->link);

	lm_time_t now = lm_system_now();

	lm_poller_note_wake_up(&ring->poller, now - start);
	if (!is_empty(ring))
		return;
	for (lm_time_t end = lm_poller_note_empty(&ring->poller, now);
	     now < end && is_empty(ring) && !ring->must_stop; now = lm_now()) {
		take_commands(ring);
		if (is_empty(ring))
			lm_co_yield();
	}
}

/* It is woken by the first answer, and runs after all that are ready by then: one call a batch. */
static void wake_kernel(void *arg)
{
	struct lm_ring *ring = arg;

	while (ring->has_news_for_kernel || ring->commands_running != 0 || !ring->must_stop) {
		if (!ring->has_news_for_kernel) {
			lm_waitq_wait(&ring->news);
			continue;
		}
		ring->has_news_for_kernel = false;
		if (ring->link->may_poll)
			send_wake_up_and_poll(ring);
		else
			send_wake_up(ring->link);
	}
	end_servant(ring);
}

static int start_servant(struct lm_ring *ring, void (*servant)(void *arg))
{
	int r = lm_co_spawn(servant, ring);

	ring->servants_running += r == 0;
	return r;
}

/* A quarter of the data area at most, so that the longest command does not wait for all others. */
static struct lm_scsi_config fit_to_ring(const struct lm_mailbox *mailbox,
					 struct lm_scsi_config config)
{
	uint64_t share = lm_round_down(lm_mailbox_data_size(mailbox) / 4, config.block_size);

	config.max_transfer = MIN(config.max_transfer, MAX(share, config.block_size));
	return config;
}

int lm_ring_start(struct lm_ring_link *link, struct lm_dev *dev,
		  const struct lm_scsi_config *config, struct lm_ring **started, GError **error)
{
	struct lm_mailbox mailbox;
	int r = lm_mailbox_open(&mailbox, link->map, link->map_length, error);

	if (r < 0)
		return r;

	struct lm_scsi_config fitted = fit_to_ring(&mailbox, *config);
	struct lm_ring *ring = g_new(struct lm_ring, 1);

	*ring = (struct lm_ring){ .link = link, .mailbox = mailbox };
	lm_waitq_init(&ring->news);
	lm_waitq_init(&ring->stop_asked);
	lm_waitq_init(&ring->servant_ended);
	ring->unit = lm_scsi_unit_new(dev, &fitted, &mailbox.header->memory);

	r = start_servant(ring, wake_kernel);
	if (r == 0)
		r = start_servant(ring, listen_to_kernel);
	if (r < 0) {
		lm_ring_stop(ring);
		return lm_fail_errno(error, r, "cannot serve the command ring");
	}
	*started = ring;
	return 0;
}

void lm_ring_stop(struct lm_ring *ring)
{
	ring->must_stop = true;
	lm_waitq_wake_all(&ring->stop_asked);
	lm_waitq_wake_all(&ring->news);
	while (ring->servants_running != 0)
		lm_waitq_wait(&ring->servant_ended);

	while (ring->spare) {
		struct command *command = ring->spare;

		ring->spare = command->next_spare;
		g_free(command->entry.iov);
		g_free(command);
	}
	lm_scsi_unit_free(ring->unit);
	g_free(ring);
}
