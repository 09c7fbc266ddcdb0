/* INQUIRY and the pages of vital product data. */
#include "handler/scsi/commands.h"
#include "handler/scsi/geometry.h"

#define VENDOR "LUNMAP"
#define PRODUCT "Mapped disk"
/* Initiators match quirks and multipath rules on it, so it does not follow releases. */
#define REVISION "0001"

static void put_padded(uint8_t *field, size_t width, const char *text)
{
	for (size_t i = 0; i < width; i++)
		field[i] = *text ? *text++ : ' ';
}

static void add_standard_data(struct lm_reply *reply)
{
	enum {
		SPC4 = 0x06,
		HISUP = 0x10,
		FORMAT = 0x02,
		THIRD_PARTY_COPY = 0x08,
		CMDQUE = 0x02
	};
	static const uint16_t standards[] = { 0x00a0 /* SAM-5 */, 0x0460 /* SPC-4 */,
					      0x04c0 /* SBC-3 */ };
	uint8_t *data = lm_reply_add(reply, 96);

	data[2] = SPC4;
	data[3] = HISUP | FORMAT;
	data[4] = reply->length - 5;
	data[5] = THIRD_PARTY_COPY;
	data[7] = CMDQUE;
	put_padded(data + 8, 8, VENDOR);
	put_padded(data + 16, 16, PRODUCT);
	put_padded(data + 32, 4, REVISION);
	for (size_t i = 0; i < G_N_ELEMENTS(standards); i++)
		lm_put_be16(data + 58 + 2 * i, standards[i]);
}

/* Pages are called with their header in place. This returns the page, grown to length bytes. */
static uint8_t *grow_page(struct lm_reply *reply, size_t length)
{
	lm_reply_add(reply, length - reply->length);
	return reply->data;
}

static void add_serial(const struct lm_scsi_unit *unit, struct lm_reply *reply)
{
	size_t length = strlen(unit->config.serial);

	put_padded(lm_reply_add(reply, length), length, unit->config.serial);
}

static uint8_t *add_designator(struct lm_reply *reply, uint8_t code_set, uint8_t type,
			       size_t length)
{
	uint8_t *designator = lm_reply_add(reply, 4 + length);

	designator[0] = code_set;
	designator[1] = type;
	designator[3] = length;
	return designator + 4;
}

static void add_identification(const struct lm_scsi_unit *unit, struct lm_reply *reply)
{
	enum {
		BINARY = 1,
		ASCII = 2,
		T10_VENDOR = 1,
		NAA = 3
	};
	size_t length = strlen(unit->config.serial);

	lm_unit_naa(unit, add_designator(reply, BINARY, NAA, LM_NAA_LENGTH));

	uint8_t *text = add_designator(reply, ASCII, T10_VENDOR, 8 + length);
	put_padded(text, 8, VENDOR);
	put_padded(text + 8, length, unit->config.serial);
}

static void add_extended_data(const struct lm_scsi_unit *unit G_GNUC_UNUSED, struct lm_reply *reply)
{
	enum {
		SIMPSUP = 0x01,
		V_SUP = 0x01
	};
	uint8_t *page = grow_page(reply, 64);

	page[5] = SIMPSUP;
	page[6] = V_SUP;
}

static void add_block_limits(const struct lm_scsi_unit *unit, struct lm_reply *reply)
{
	enum {
		WSNZ = 0x01,
		UGAVALID = 0x80
	};
	struct lm_geometry geometry = lm_unit_geometry(unit);
	uint8_t *page = grow_page(reply, 64);

	page[4] = WSNZ;
	page[5] = geometry.max_compare_and_write;
	lm_put_be16(page + 6, geometry.transfer_granularity);
	lm_put_be32(page + 8, geometry.max_transfer);
	lm_put_be32(page + 12, geometry.optimal_transfer);
	if (geometry.max_unmap) {
		lm_put_be32(page + 20, geometry.max_unmap);
		lm_put_be32(page + 24, LM_UNMAP_DESCRIPTORS_MAX);
		lm_put_be32(page + 28, geometry.unmap_granularity);
		lm_put_be32(page + 32, geometry.unmap_alignment);
		page[32] |= UGAVALID;
	}
	lm_put_be64(page + 36, LM_WRITE_SAME_MAX / unit->config.block_size);
}

/* The rotation rate and the form factor are "not reported": a device may span any disks. */
static void add_characteristics(const struct lm_scsi_unit *unit G_GNUC_UNUSED,
				struct lm_reply *reply)
{
	enum {
		FUAB = 0x02,
		VBULS = 0x01
	};

	grow_page(reply, 64)[8] = FUAB | VBULS;
}

static void add_provisioning(const struct lm_scsi_unit *unit, struct lm_reply *reply)
{
	enum {
		LBPU = 0x80,
		LBPWS = 0x40,
		LBPWS10 = 0x20,
		LBPRZ = 0x04,
		THIN = 0x02
	};
	uint8_t *page = grow_page(reply, 8);
	struct lm_space space;

	if (lm_unit_space(unit, &space))
		page[4] = g_bit_storage(LM_THRESHOLD_SET / unit->config.block_size) - 1;
	page[5] = LBPRZ;
	if (lm_unit_is_thin(unit)) {
		page[5] |= LBPU | LBPWS | LBPWS10;
		page[6] = THIN;
	}
}

static void add_page_list(const struct lm_scsi_unit *unit, struct lm_reply *reply);

static const struct page {
	uint8_t code;
	enum {
		NEEDS_NOTHING,
		NEEDS_SERIAL,
		NEEDS_DEVICE
	} needs;
	void (*add)(const struct lm_scsi_unit *unit, struct lm_reply *reply);
} pages[] = {
	{ 0x00, NEEDS_NOTHING, add_page_list },	      { 0x80, NEEDS_SERIAL, add_serial },
	{ 0x83, NEEDS_SERIAL, add_identification },   { 0x86, NEEDS_NOTHING, add_extended_data },
	{ 0x8f, NEEDS_NOTHING, lm_copy_describe },    { 0xb0, NEEDS_DEVICE, add_block_limits },
	{ 0xb1, NEEDS_NOTHING, add_characteristics }, { 0xb2, NEEDS_DEVICE, add_provisioning },
};

static void add_page_list(const struct lm_scsi_unit *unit G_GNUC_UNUSED, struct lm_reply *reply)
{
	for (size_t i = 0; i < G_N_ELEMENTS(pages); i++)
		*lm_reply_add(reply, 1) = pages[i].code;
}

static enum lm_sense add_page(struct lm_task *task, uint8_t code, struct lm_reply *reply)
{
	const struct lm_scsi_unit *unit = task->unit;

	for (const struct page *page = pages; page < pages + G_N_ELEMENTS(pages); page++) {
		if (page->code != code)
			continue;
		if ((page->needs == NEEDS_SERIAL && !unit->config.serial[0]) ||
		    (page->needs == NEEDS_DEVICE && !unit->dev))
			return LM_SENSE_BECOMING_READY;

		uint8_t *header = lm_reply_add(reply, 4);
		page->add(unit, reply);
		header[1] = code;
		lm_put_be16(header + 2, reply->length - 4);
		return LM_SENSE_NONE;
	}
	return lm_task_bad_cdb(task, 2);
}

enum lm_sense lm_scsi_inquiry(struct lm_task *task)
{
	enum {
		EVPD = 0x01
	};
	struct lm_reply reply = { 0 };
	enum lm_sense sense = LM_SENSE_NONE;

	if (task->cdb[1] & EVPD)
		sense = add_page(task, task->cdb[2], &reply);
	else if (task->cdb[2] != 0)
		sense = lm_task_bad_cdb(task, 2);
	else
		add_standard_data(&reply);
	return sense ? sense : lm_task_reply(task, &reply, lm_get_be16(task->cdb + 3));
}
