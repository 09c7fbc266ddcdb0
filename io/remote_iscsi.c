/*
 * libiscsi's own reconnection is off: it would hide that the target's cache may have been lost.
 * Each connection logs in as the same session, which makes the target end the old one's commands.
 */
#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>
#include <poll.h>
#include <string.h>

#include "io/endian.h"
#include "io/remote_link.h"

#define INITIATOR_FILE "/etc/iscsi/initiatorname.iscsi"
#define DEFAULT_INITIATOR "iqn.2026-12.invalid.lunmap:initiator"
#define ASCQ_BECOMING_READY 0x0401
#define ASCQ_SPACE_ALLOCATION_FAILED 0x2707
#define PAGE_BYTES 255
#define MAX_REDIRECTS 4
#define PROBE_ATTEMPTS 10
#define MAX_BLOCK_BYTES (64 * LM_KIB)

struct session {
	struct iscsi_context *iscsi;
	int lun;
	bool unmapped_reads_zero;
	struct login *login; /* until the library first reports on it */
};

static int iscsi_watch(struct lm_link *link, short *events)
{
	struct session *session = link->handle;

	*events = (short)iscsi_which_events(session->iscsi);
	return iscsi_get_fd(session->iscsi);
}

static int iscsi_serve(struct lm_link *link, short events)
{
	return iscsi_service(((struct session *)link->handle)->iscsi, events);
}

static void ignore_answer(struct iscsi_context *iscsi G_GNUC_UNUSED, int status G_GNUC_UNUSED,
			  void *data G_GNUC_UNUSED, void *arg G_GNUC_UNUSED)
{
}

static void iscsi_hang_up(struct lm_link *link)
{
	struct session *session = link->handle;

	if (link->is_stopping && lm_list_is_empty(&link->exchanges) &&
	    iscsi_is_logged_in(session->iscsi) &&
	    iscsi_logout_async(session->iscsi, ignore_answer, NULL) == 0)
		iscsi_service(session->iscsi, POLLOUT);
	iscsi_destroy_context(session->iscsi);
	g_free(session);
}

static int sense_result(const struct scsi_sense *sense)
{
	switch (sense->key) {
	case SCSI_SENSE_UNIT_ATTENTION:
	case SCSI_SENSE_COMMAND_ABORTED:
		return -EAGAIN;
	case SCSI_SENSE_NOT_READY:
		return sense->ascq == ASCQ_BECOMING_READY ? -EAGAIN : -EIO;
	case SCSI_SENSE_ILLEGAL_REQUEST:
		return sense->ascq == SCSI_SENSE_ASCQ_INVALID_OPERATION_CODE ||
				       sense->ascq == SCSI_SENSE_ASCQ_INVALID_FIELD_IN_CDB
			       ? -ENOTSUP
			       : -EIO;
	case SCSI_SENSE_DATA_PROTECTION:
		return sense->ascq == ASCQ_SPACE_ALLOCATION_FAILED ? -ENOSPC : -EROFS;
	default:
		return -EIO;
	}
}

static int status_result(int status, const struct scsi_task *task)
{
	switch (status) {
	case SCSI_STATUS_GOOD:
		return 0;
	case SCSI_STATUS_CHECK_CONDITION:
		return sense_result(&task->sense);
	case SCSI_STATUS_BUSY:
	case SCSI_STATUS_TASK_SET_FULL:
	case SCSI_STATUS_TASK_ABORTED:
		return -EAGAIN;
	case SCSI_STATUS_CANCELLED:
	case SCSI_STATUS_ERROR:
	case SCSI_STATUS_TIMEOUT:
		return -ENOTCONN;
	default:
		return -EIO;
	}
}

static void on_answer(struct iscsi_context *iscsi G_GNUC_UNUSED, int status, void *task, void *arg)
{
	lm_exchange_end(arg, status_result(status, task));
}

/* Takes over task. data is as long as the task expects; with is_exact, all of it has to move. */
static int execute(struct lm_link *link, struct scsi_task *task, void *data, bool is_exact)
{
	struct session *session = link->handle;
	struct lm_exchange exchange;

	if (!task)
		return -EIO;

	struct scsi_iovec iov = { data, (size_t)task->expxferlen };

	if (task->xfer_dir == SCSI_XFER_READ)
		scsi_task_set_iov_in(task, &iov, 1);
	else if (task->xfer_dir == SCSI_XFER_WRITE)
		scsi_task_set_iov_out(task, &iov, 1);
	lm_exchange_begin(&exchange, link);
	if (!session || iscsi_scsi_command_async(session->iscsi, session->lun, task, on_answer,
						 NULL, &exchange) < 0)
		lm_exchange_end(&exchange, -ENOTCONN);

	int r = lm_link_wait(&exchange);

	if (r == 0 && is_exact && task->residual_status != SCSI_RESIDUAL_NO_RESIDUAL &&
	    task->residual > 0)
		r = -EIO;
	scsi_free_scsi_task(task);
	return r;
}

/* Takes over model. What the target does not send reads as zeros, which mean "not reported". */
static int probe(struct lm_link *link, struct scsi_task *model, uint8_t page[PAGE_BYTES])
{
	int r = model ? -EAGAIN : -EIO;

	for (unsigned i = 0; r == -EAGAIN && i < PROBE_ATTEMPTS; i++) {
		struct scsi_task *task = scsi_create_task(model->cdb_size, model->cdb,
							  model->xfer_dir, model->expxferlen);

		r = execute(link, task, memset(page, 0, PAGE_BYTES), false);
	}
	if (r < 0)
		memset(page, 0, PAGE_BYTES);
	if (model)
		scsi_free_scsi_task(model);
	return r;
}

static bool learn_capacity(struct lm_link *link, bool *is_thin, bool *reads_zero)
{
	struct lm_link_facts *facts = &link->facts;
	uint8_t page[PAGE_BYTES];

	if (probe(link, scsi_cdb_readcapacity16(), page) < 0)
		return false;

	uint64_t last = lm_get_be64(page);
	uint32_t block = lm_get_be32(page + 8);

	if (block < LM_SECTOR || block > MAX_BLOCK_BYTES || last >= INT64_MAX / block)
		return false;
	facts->block = block;
	facts->size = (last + 1) * block;
	facts->limits.physical_block = block << MIN(page[13] & 0x0f, 7);
	*is_thin = page[14] & 0x80;
	*reads_zero = *is_thin && (page[14] & 0x40);
	return true;
}

static uint64_t blocks_to_bytes(uint64_t blocks, uint32_t block)
{
	return blocks > 0 ? MIN(blocks, LM_GIB / block) * block : LM_GIB;
}

static void learn_limits(struct lm_link *link, bool is_thin)
{
	struct lm_link_facts *facts = &link->facts;
	uint8_t page[PAGE_BYTES];

	probe(link, scsi_cdb_inquiry(1, SCSI_INQUIRY_PAGECODE_BLOCK_LIMITS, PAGE_BYTES), page);
	facts->max_transfer = blocks_to_bytes(lm_get_be32(page + 8), facts->block);
	facts->max_zero = blocks_to_bytes(lm_get_be64(page + 36), facts->block);
	if (is_thin && lm_get_be32(page + 20) > 0) {
		facts->max_discard = blocks_to_bytes(lm_get_be32(page + 20), facts->block);
		facts->limits.unmap_unit =
			(uint32_t)blocks_to_bytes(MAX(lm_get_be32(page + 28), 1), facts->block);
	}
}

static int learn_facts(struct lm_link *link, GError **error)
{
	struct lm_link_facts *facts = &link->facts;
	uint8_t page[PAGE_BYTES];
	bool is_thin, reads_zero;

	if (!learn_capacity(link, &is_thin, &reads_zero))
		return lm_fail(error, ENOTCONN, "the target has no disk at that LUN");
	learn_limits(link, is_thin);

	probe(link, scsi_cdb_modesense6(1, SCSI_MODESENSE_PC_CURRENT, 0x3f, 0, PAGE_BYTES), page);
	facts->read_only = page[2] & 0x80;
	facts->can_write_fua = page[2] & 0x10;

	probe(link, scsi_cdb_inquiry(1, SCSI_INQUIRY_PAGECODE_UNIT_SERIAL_NUMBER, PAGE_BYTES),
	      page);
	page[PAGE_BYTES - 1] = 0;
	facts->identity = g_str_hash(page + 4);

	if (!link->handle)
		return lm_fail(error, ENOTCONN, "the target stopped answering");
	((struct session *)link->handle)->unmapped_reads_zero = reads_zero;
	return 0;
}

/* The name by which the host's other initiators are known, so that one access list serves all. */
static char *host_initiator_name(void)
{
	g_autofree char *text = NULL;

	g_file_get_contents(INITIATOR_FILE, &text, NULL, NULL);

	g_auto(GStrv) lines = g_strsplit(text ? text : "", "\n", -1);

	for (char **line = lines; *line; line++)
		if (g_str_has_prefix(*line, "InitiatorName=") && strchr(*line, '=')[1])
			return g_strstrip(g_strdup(strchr(*line, '=') + 1));
	return g_strdup(DEFAULT_INITIATOR);
}

struct login {
	struct lm_link *link;
	struct lm_iscsi_url url;
	struct lm_exchange exchange;
	bool is_redirected; /* to url.portal */
	char reason[MAX_STRING_SIZE + 1];
};

static void on_login(struct iscsi_context *iscsi, int status, void *data G_GNUC_UNUSED, void *arg)
{
	struct session *session = arg;
	struct login *login = g_steal_pointer(&session->login);

	if (!login)
		return;
	login->is_redirected = status == SCSI_STATUS_REDIRECT;
	if (login->is_redirected) {
		g_free(login->url.portal);
		login->url.portal = g_strdup(iscsi_get_target_address(iscsi));
	} else if (status != SCSI_STATUS_GOOD && status != SCSI_STATUS_CANCELLED) {
		g_strlcpy(login->reason, iscsi_get_error(iscsi), sizeof(login->reason));
	}
	lm_exchange_end(&login->exchange, status == SCSI_STATUS_GOOD ? 0 : -ENOTCONN);
}

/* iscsi_full_connect_async() does both steps, but leaks on attempts that are given up. */
static void on_connect(struct iscsi_context *iscsi, int status, void *data, void *arg)
{
	if (status != SCSI_STATUS_GOOD || iscsi_login_async(iscsi, on_login, arg) < 0)
		on_login(iscsi, SCSI_STATUS_ERROR, data, arg);
}

static bool configure(struct iscsi_context *iscsi, const struct lm_iscsi_url *url, uint32_t id)
{
	iscsi_set_noautoreconnect(iscsi, 1);
	return iscsi_set_targetname(iscsi, url->target) == 0 &&
	       iscsi_set_session_type(iscsi, ISCSI_SESSION_NORMAL) == 0 &&
	       iscsi_set_header_digest(iscsi, ISCSI_HEADER_DIGEST_NONE_CRC32C) == 0 &&
	       iscsi_set_isid_random(iscsi, id, 0) == 0 &&
	       iscsi_set_initiator_username_pwd(iscsi, url->user, url->password) == 0 &&
	       iscsi_set_target_username_pwd(iscsi, url->target_user, url->target_password) == 0;
}

/* Blocks, as it looks up the host's name. */
static int dial(void *arg)
{
	struct login *login = arg;
	const struct lm_iscsi_url *url = &login->url;
	g_autofree char *name = url->initiator ? g_strdup(url->initiator) : host_initiator_name();
	struct iscsi_context *iscsi = iscsi_create_context(name);
	if (!iscsi)
		return -ENOMEM;

	struct session *session = g_new0(struct session, 1);

	*session = (struct session){ .iscsi = iscsi, .lun = url->lun };
	login->link->handle = session;
	if (configure(iscsi, url, login->link->session_id) &&
	    iscsi_connect_async(iscsi, url->portal, on_connect, session) == 0)
		return 0;
	g_strlcpy(login->reason, iscsi_get_error(iscsi), sizeof(login->reason));
	return -ENOTCONN;
}

static int log_in(struct login *login)
{
	login->is_redirected = false;

	int r = lm_co_offload(dial, login);
	if (r < 0)
		return r;

	((struct session *)login->link->handle)->login = login;
	lm_exchange_begin(&login->exchange, login->link);
	return lm_link_wait(&login->exchange);
}

static int iscsi_dial(struct lm_link *link, GError **error)
{
	struct login login = { .link = link, .reason = "the target does not answer" };
	int r = lm_iscsi_url_parse(link->url, &login.url, error);
	if (r < 0)
		return r;

	r = log_in(&login);
	for (unsigned hops = 0; login.is_redirected && hops < MAX_REDIRECTS; hops++) {
		lm_link_close(link);
		r = log_in(&login);
	}
	lm_iscsi_url_clear(&login.url);
	if (r < 0)
		return lm_fail(error, ENOTCONN, "%s",
			       g_strstrip(g_strdelimit(login.reason, "\n", ' ')));
	return learn_facts(link, error);
}

static int unmap(struct lm_link *link, uint64_t lba, uint32_t blocks)
{
	uint8_t list[24] = { 0 };

	lm_put_be16(list, sizeof(list) - 2);
	lm_put_be16(list + 2, sizeof(list) - 8);
	lm_put_be64(list + 8, lba);
	lm_put_be32(list + 16, blocks);
	return execute(link, scsi_cdb_unmap(0, 0, sizeof(list)), list, false);
}

static int write_zeros(struct lm_link *link, uint64_t lba, uint32_t blocks, bool wants_unmap)
{
	bool unmaps = wants_unmap && ((struct session *)link->handle)->unmapped_reads_zero;
	uint32_t block = link->facts.block;
	g_autofree void *zeros = g_malloc0(block);

	return execute(link, scsi_cdb_writesame16(0, 0, unmaps, lba, 0, blocks, block), zeros,
		       false);
}

static int iscsi_submit(struct lm_link *link, const struct lm_req *req, void *data)
{
	int block = (int)link->facts.block, fua = (req->flags & LM_REQ_FUA) != 0;
	uint64_t lba = req->offset / link->facts.block;
	uint32_t bytes = (uint32_t)req->length, blocks = bytes / link->facts.block;

	switch (req->op) {
	case LM_READ:
		return execute(link, scsi_cdb_read16(lba, bytes, block, 0, 0, 0, 0, 0), data, true);
	case LM_WRITE:
		return execute(link, scsi_cdb_write16(lba, bytes, block, 0, 0, fua, 0, 0), data,
			       true);
	case LM_FLUSH: {
		int r = execute(link, scsi_cdb_synchronizecache10(0, 0, 0, 0), NULL, false);

		return r == -ENOTSUP ? 0 : r; /* it has no cache */
	}
	case LM_DISCARD:
		return unmap(link, lba, blocks);
	case LM_ZERO:
		return write_zeros(link, lba, blocks, req->flags & LM_REQ_UNMAP);
	}
	return -ENOTSUP;
}

static int iscsi_extent(struct lm_link *link, uint64_t offset, uint64_t length G_GNUC_UNUSED,
			struct lm_extent *out)
{
	uint64_t block = link->facts.block, lba = offset / block;
	uint8_t answer[24] = { 0 };

	if (!((struct session *)link->handle)->unmapped_reads_zero)
		return -ENOTSUP;

	int r = execute(link, scsi_cdb_get_lba_status(lba, sizeof(answer)), answer, false);
	uint64_t first = lm_get_be64(answer + 8), count = lm_get_be32(answer + 16);

	if (r < 0)
		return r;
	if (first > lba || lba - first >= count)
		return -ENOTSUP;
	out->length = (count - (lba - first)) * block;
	out->is_hole = (answer[20] & 0x0f) == SCSI_PROVISIONING_TYPE_DEALLOCATED;
	return 0;
}

const struct lm_protocol lm_iscsi_protocol = {
	.connect = iscsi_dial,
	.watch = iscsi_watch,
	.service = iscsi_serve,
	.close = iscsi_hang_up,
	.submit = iscsi_submit,
	.extent = iscsi_extent,
};
