/*
 * The least that a TCMU handler can do: it drives the ring, forwards reads, writes and flushes to
 * io_uring with no mapping, and sleeps when idle. What it costs is the cost of TCMU itself.
 *
 * The cfgstring is passthrough/PATH. It is a yardstick, and no place for data that matters.
 */
#include <fcntl.h>
#include <liburing.h>
#include <poll.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "handler/tcmu/mailbox.h"
#include "handler/tcmu/runner.h"
#include "replies.h"

#define SQ_ENTRIES 1024 /* as many commands as tcm_loop keeps in flight */

struct command {
	struct lm_mailbox_cmd entry;
	size_t length;
	struct command *next_spare;
};

struct lun {
	struct lm_plain_disk disk;
	int fd, uio_fd, stop_fd;
	struct lm_mailbox mailbox;
	struct io_uring ring;
	struct command *spare;
	bool has_answers, has_thread, must_stop;
	pthread_t thread;
};

static struct io_uring_sqe *next_sqe(struct lun *lun)
{
	struct io_uring_sqe *sqe;

	while (!(sqe = io_uring_get_sqe(&lun->ring)))
		io_uring_submit(&lun->ring);
	return sqe;
}

static void answer(struct lun *lun, struct command *command)
{
	lm_mailbox_answer(&lun->mailbox, &command->entry);
	lun->has_answers = true;
	command->next_spare = lun->spare;
	lun->spare = command;
}

static void start_command(struct lun *lun, struct command *command)
{
	struct lm_scsi_cmd *scsi = &command->entry.scsi;
	struct lm_req req;

	if (!lm_plain_decode(&lun->disk, scsi, &req)) {
		answer(lun, command);
		return;
	}

	struct io_uring_sqe *sqe = next_sqe(lun);

	command->length = req.length;
	if (req.op == LM_READ)
		io_uring_prep_readv(sqe, lun->fd, scsi->buf.iov, scsi->buf.count, req.offset);
	else if (req.op == LM_WRITE)
		io_uring_prep_writev2(sqe, lun->fd, scsi->buf.iov, scsi->buf.count, req.offset,
				      req.flags & LM_REQ_FUA ? RWF_DSYNC : 0);
	else
		io_uring_prep_fsync(sqe, lun->fd, IORING_FSYNC_DATASYNC);
	io_uring_sqe_set_data(sqe, command);
}

static void take_commands(struct lun *lun)
{
	for (;;) {
		if (!lun->spare)
			lun->spare = g_new0(struct command, 1);

		struct command *command = lun->spare;

		if (lm_mailbox_take(&lun->mailbox, &command->entry) <= 0)
			return;
		lun->spare = command->next_spare;
		start_command(lun, command);
	}
}

static void watch(struct lun *lun, int *fd)
{
	struct io_uring_sqe *sqe = next_sqe(lun);

	io_uring_prep_poll_add(sqe, *fd, POLLIN);
	io_uring_sqe_set_data(sqe, fd);
}

static void listen_to_kernel(struct lun *lun)
{
	uint32_t wake_ups;

	lun->must_stop |= read(lun->uio_fd, &wake_ups, sizeof(wake_ups)) < 0 && errno != EAGAIN;
	take_commands(lun);
	watch(lun, &lun->uio_fd);
}

static void collect(struct lun *lun, const struct io_uring_cqe *cqe)
{
	void *owner = io_uring_cqe_get_data(cqe);
	struct command *command = owner;

	if (owner == &lun->stop_fd) {
		lun->must_stop = true;
	} else if (owner == &lun->uio_fd) {
		listen_to_kernel(lun);
	} else {
		if (cqe->res < 0 || (size_t)cqe->res != command->length)
			lm_plain_fail(&command->entry.scsi);
		answer(lun, command);
	}
}

static void *serve(void *arg)
{
	struct lun *lun = arg;
	const uint32_t wake_up = 0;

	watch(lun, &lun->stop_fd);
	listen_to_kernel(lun);
	while (!lun->must_stop) {
		struct io_uring_cqe *cqe;
		unsigned head, count = 0;

		if (lun->has_answers && write(lun->uio_fd, &wake_up, sizeof(wake_up)) < 0)
			break;
		lun->has_answers = false;
		io_uring_submit_and_wait(&lun->ring, 1);
		io_uring_for_each_cqe(&lun->ring, head, cqe)
		{
			collect(lun, cqe);
			count++;
		}
		io_uring_cq_advance(&lun->ring, count);
	}
	return NULL;
}

/* The daemon closes a device only once its ring is empty. */
static void lun_free(struct lun *lun)
{
	if (lun->has_thread && eventfd_write(lun->stop_fd, 1) == 0)
		pthread_join(lun->thread, NULL);
	for (struct command *command; (command = lun->spare);) {
		lun->spare = command->next_spare;
		g_free(command->entry.iov);
		g_free(command);
	}
	io_uring_queue_exit(&lun->ring);
	close(lun->stop_fd);
	close(lun->fd);
	g_free(lun);
}

static int open_device(struct tcmu_device *device, bool reopen G_GNUC_UNUSED)
{
	const char *path = strchr(tcmu_dev_get_cfgstring(device), '/') + 1;
	struct lun *lun = g_new0(struct lun, 1);
	void *map = NULL;
	size_t map_length = 0;

	int r = io_uring_queue_init(SQ_ENTRIES, &lun->ring, IORING_SETUP_COOP_TASKRUN);
	if (r < 0) {
		g_free(lun);
		return r;
	}
	lun->disk = (struct lm_plain_disk){ .blocks = tcmu_dev_get_num_lbas(device),
					    .block_size = tcmu_dev_get_block_size(device),
					    .max_blocks = tcmu_dev_get_max_xfer_len(device) };
	lun->fd = open(path, O_RDWR | O_DIRECT | O_CLOEXEC);
	lun->stop_fd = eventfd(0, EFD_CLOEXEC);
	lun->uio_fd = tcmu_dev_get_fd(device);
	free(tcmu_dev_get_memory_info(device, &map, &map_length, NULL));
	if (lun->fd < 0 || lun->stop_fd < 0 ||
	    lm_mailbox_open(&lun->mailbox, map, map_length, NULL) < 0) {
		tcmu_err_message(device, "passthrough", 0, "cannot open %s for direct I/O\n", path);
		lun_free(lun);
		return -EIO;
	}
	tcmur_dev_set_private(device, lun);
	return 0;
}

static void close_device(struct tcmu_device *device)
{
	lun_free(tcmur_dev_get_private(device));
}

/* Parks the daemon's thread for good, as lunmap does. */
static int take_over_ring(struct tcmu_device *device, struct tcmur_cmd *cmd)
{
	struct lun *lun = tcmur_dev_get_private(device);

	free(cmd->allocation);
	lun->has_thread = pthread_create(&lun->thread, NULL, serve, lun) == 0;
	for (;;)
		pause();
	return 0;
}

int handler_init(void)
{
	static struct tcmur_handler handler = {
		.name = "Pass-through, for benchmarks",
		.subtype = "passthrough",
		.cfg_desc = "The path of a file or disk.",
		.open = open_device,
		.close = close_device,
		.handle_cmd = take_over_ring,
	};

	return tcmur_register_handler(&handler);
}
