/* Requests as an initiator would send them. */
#include "handler/rig.h"
#include "sim.h"

static int execute(struct lm_dev *dev, struct cdb cdb, struct lm_buf buf, size_t length,
		   lm_time_t deadline)
{
	const struct lm_scsi_config config = { LM_SECTOR, LM_MIB, .serial = RIG_SERIAL };
	struct lm_scsi_memory memory = { 0 };
	struct lm_scsi_unit *unit = lm_scsi_unit_new(dev, &config, &memory);
	struct lm_scsi_cmd cmd = { .buf = buf, .buf_length = length, .deadline = deadline };

	memcpy(cmd.cdb, cdb.bytes, sizeof(cmd.cdb));
	lm_scsi_execute(unit, &cmd);
	lm_scsi_unit_free(unit);
	return cmd.status == LM_SCSI_GOOD ? 0 : -EIO;
}

static int execute_with(struct lm_dev *dev, struct cdb cdb, void *data, size_t length,
			lm_time_t deadline)
{
	struct iovec iov = { data, length };

	return execute(dev, cdb, (struct lm_buf){ &iov, 1, 0 }, length, deadline);
}

enum {
	UNMAP = 0x42,
	INQUIRY = 0x12,
	EXTENDED_COPY = 0x83,
	READ_16 = 0x88,
	WRITE_16 = 0x8a,
	SYNCHRONIZE_CACHE_16 = 0x91,
	WRITE_SAME_16 = 0x93,
	FUA_BIT = 0x08,
	UNMAP_BIT = 0x08,
};

static struct cdb cdb_for(uint8_t opcode, uint8_t flags, const struct lm_req *req)
{
	return CDB(opcode, flags, BE64(req->offset / LM_SECTOR), BE32(req->length / LM_SECTOR));
}

static int zero(struct sim *sim, struct lm_dev *dev, const struct lm_req *req)
{
	bool unmaps = (req->flags & LM_REQ_UNMAP) && dev->limits.unmap_unit;
	uint8_t zeros[LM_SECTOR] = { 0 };
	uint8_t list[24] = { BE16(22), BE16(16), BE32(0), BE64(req->offset / LM_SECTOR),
			     BE32(req->length / LM_SECTOR) };

	if (unmaps && sim_one_in(sim, 2))
		return execute_with(dev, CDB(UNMAP, [8] = sizeof(list)), list, sizeof(list),
				    req->deadline);
	return execute_with(dev, cdb_for(WRITE_SAME_16, unmaps ? UNMAP_BIT : 0, req), zeros,
			    sizeof(zeros), req->deadline);
}

int sim_scsi_submit(struct sim *sim, struct lm_dev *dev, const struct lm_req *req)
{
	static const uint8_t opcodes[] = {
		[LM_READ] = READ_16, [LM_WRITE] = WRITE_16, [LM_FLUSH] = SYNCHRONIZE_CACHE_16
	};

	if (req->op == LM_ZERO)
		return zero(sim, dev, req);
	return execute(dev, cdb_for(opcodes[req->op], req->flags & LM_REQ_FUA ? FUA_BIT : 0, req),
		       req->buf, req->length, req->deadline);
}

int sim_scsi_copy(struct lm_dev *dev, uint32_t from, uint32_t to, uint32_t sectors)
{
	enum {
		TARGET = 16,
		SEGMENT = 48
	};
	uint8_t identity[24];
	uint8_t list[] = { 1,
			   0,
			   BE16(32),
			   BE32(0),
			   BE32(28),
			   [TARGET] = 0xe4,
			   [TARGET + 28] = BE32(LM_SECTOR),
			   [SEGMENT] = 0x02,
			   0,
			   BE16(24),
			   BE32(0),
			   BE32(sectors),
			   BE64(from),
			   BE64(to) };
	int r = execute_with(dev, CDB(INQUIRY, 1, 0x83, BE16(sizeof(identity))), identity,
			     sizeof(identity), LM_NO_DEADLINE);
	if (r < 0)
		return r;

	memcpy(list + TARGET + 4, identity + 4, sizeof(identity) - 4);
	return execute_with(dev, CDB(EXTENDED_COPY, [13] = sizeof(list)), list, sizeof(list),
			    LM_NO_DEADLINE);
}
