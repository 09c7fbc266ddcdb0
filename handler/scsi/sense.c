#include "handler/scsi/sense.h"

#include "io/endian.h"

#define VALID 0x80

static size_t encode_fixed(enum lm_sense sense, const struct lm_sense_detail *detail, uint8_t *out)
{
	out[0] = 0x70;
	out[2] = sense >> 16;
	if (detail->has_information && detail->information <= UINT32_MAX) {
		out[0] |= VALID;
		lm_put_be32(out + 3, detail->information);
	}
	lm_put_be16(out + 12, sense & 0xffff);
	memcpy(out + 15, detail->key_specific, sizeof(detail->key_specific));
	return 18;
}

static size_t encode_descriptors(enum lm_sense sense, const struct lm_sense_detail *detail,
				 uint8_t *out)
{
	uint8_t *next = out + 8;

	out[0] = 0x72;
	out[1] = sense >> 16;
	lm_put_be16(out + 2, sense & 0xffff);
	if (detail->has_information) {
		next[0] = 0x00;
		next[1] = 10;
		next[2] = VALID;
		lm_put_be64(next + 4, detail->information);
		next += 12;
	}
	if (detail->key_specific[0] & VALID) {
		next[0] = 0x02;
		next[1] = 6;
		memcpy(next + 4, detail->key_specific, sizeof(detail->key_specific));
		next += 8;
	}
	return next - out;
}

size_t lm_sense_encode(enum lm_sense sense, const struct lm_sense_detail *detail, bool descriptors,
		       uint8_t out[LM_SCSI_SENSE_MAX])
{
	memset(out, 0, LM_SCSI_SENSE_MAX);

	size_t length = descriptors ? encode_descriptors(sense, detail, out)
				    : encode_fixed(sense, detail, out);
	out[7] = length - 8;
	return length;
}

enum lm_sense lm_sense_from_result(int r, enum lm_op op)
{
	switch (r) {
	case 0:
		return LM_SENSE_NONE;
	case -ENOSPC:
		return LM_SENSE_OUT_OF_SPACE;
	case -EROFS:
		return LM_SENSE_WRITE_PROTECTED;
	case -EINVAL: /* the range was checked, so the device has shrunk since */
		return LM_SENSE_LBA_OUT_OF_RANGE;
	case -ENOTCONN:
		return LM_SENSE_COMMUNICATION_FAILURE;
	case -ETIMEDOUT: /* every initiator retries BUSY; QEMU gives up on ABORTED COMMAND */
	case -ENOMEM:
		return LM_SENSE_BUSY;
	default:
		return op == LM_READ ? LM_SENSE_READ_ERROR : LM_SENSE_WRITE_ERROR;
	}
}
