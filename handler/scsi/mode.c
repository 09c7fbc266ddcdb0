/*
 * MODE SENSE and MODE SELECT.
 *
 * A page is its default bytes and a few switches, each a bit that mirrors a flag of the unit. All
 * four views of a page, and the check of what an initiator sends, come from that one description.
 */
#include "handler/scsi/commands.h"
#include "handler/scsi/geometry.h"
#include "handler/scsi/medium.h"

#define PAGE_MAX 24
#define SWITCHES_MAX 2
#define LIST_MAX 512
#define SUBPAGE_FORMAT 0x40
#define PAGE_CODE_MASK 0x3f
#define ALL_PAGES 0x3f
#define ALL_SUBPAGES 0xff
#define THRESHOLD_COUNT_BYTE 20

enum view {
	CURRENT,
	CHANGEABLE,
	DEFAULT,
	SAVED
};

struct page {
	uint8_t defaults[PAGE_MAX];
	struct {
		uint8_t byte, bit;
		enum lm_unit_flag flag; /* set while the bit differs from its default */
	} switches[SWITCHES_MAX];
	bool has_threshold;
};

static const struct page pages[] = {
	/* Read-Write Error Recovery: AWRE and ARRE; LBPERE is a switch. */
	{ .defaults = { 0x01, 0x0a, 0xc0, [7] = 0x80 },
	  .switches = { { 7, 0x80, LM_UNIT_NO_THRESHOLD_REPORTS } } },
	/* Caching: DRA, as there is no read-ahead; WCE is a switch. */
	{ .defaults = { 0x08, 0x12, 0x04, [12] = 0x20 },
	  .switches = { { 2, 0x04, LM_UNIT_WRITE_THROUGH } } },
	/* Control: GLTSD, free reordering, TAS, unlimited BUSY; D_SENSE and SWP are switches. */
	{ .defaults = { 0x0a, 0x0a, 0x02, 0x10, [5] = 0x40, [8] = 0xff, 0xff },
	  .switches = { { 2, 0x04, LM_UNIT_DESCRIPTOR_SENSE },
			{ 4, 0x08, LM_UNIT_WRITE_PROTECTED } } },
	/* Informational Exceptions Control: DEXCPT, as no failure is predicted. */
	{ .defaults = { 0x1c, 0x0a, 0x08 } },
	/*
	 * Logical Block Provisioning: SITPUA, as one initiator is told, and a soft threshold on
	 * falling free space, whose ENABLED is a switch.
	 */
	{ .defaults = { SUBPAGE_FORMAT | 0x1c, 0x02, 0x00, 0x14, 0x01, [16] = 0x80, 0x01 },
	  .switches = { { 16, 0x80, LM_UNIT_THRESHOLD_DISABLED } },
	  .has_threshold = true },
};

/* What the pages of one unit are drawn from. */
struct settings {
	uint32_t flags, threshold_sets;
	bool has_space;
	uint32_t device_threshold_sets;
};

static struct settings current_settings(const struct lm_scsi_unit *unit)
{
	struct lm_space space = { 0 };
	bool has_space = lm_unit_space(unit, &space);

	return (struct settings){ unit->memory->flags, unit->memory->threshold_sets, has_space,
				  lm_threshold_sets(space.threshold_bytes) };
}

static size_t header_length(const uint8_t *page)
{
	return page[0] & SUBPAGE_FORMAT ? 4 : 2;
}

static size_t page_length(const uint8_t *page)
{
	return header_length(page) + (page[0] & SUBPAGE_FORMAT ? lm_get_be16(page + 2) : page[1]);
}

static uint8_t subpage_code(const uint8_t *page)
{
	return page[0] & SUBPAGE_FORMAT ? page[1] : 0;
}

static bool matches(const struct page *page, const struct settings *settings, uint8_t code,
		    uint8_t subpage)
{
	return (settings->has_space || !page->has_threshold) &&
	       (code == ALL_PAGES || code == (page->defaults[0] & PAGE_CODE_MASK)) &&
	       (subpage == ALL_SUBPAGES || subpage == subpage_code(page->defaults));
}

/* out is zeroed. */
static void draw_page(const struct page *page, const struct settings *settings, enum view view,
		      uint8_t *out)
{
	memcpy(out, page->defaults,
	       view == CHANGEABLE ? header_length(page->defaults) : page_length(page->defaults));
	for (size_t i = 0; i < SWITCHES_MAX; i++)
		if (view == CHANGEABLE ||
		    (view == CURRENT && settings->flags & page->switches[i].flag))
			out[page->switches[i].byte] ^= page->switches[i].bit;
	if (!page->has_threshold)
		return;

	uint32_t sets = settings->device_threshold_sets;
	if (view == CHANGEABLE)
		sets = UINT32_MAX;
	else if (view == CURRENT && settings->threshold_sets != 0)
		sets = settings->threshold_sets;
	lm_put_be32(out + THRESHOLD_COUNT_BYTE, sets);
}

static void draw_block_descriptor(const struct lm_task *task, size_t length, uint8_t *out)
{
	if (length == 16)
		lm_put_be64(out, task->blocks);
	else
		lm_put_be32(out, MIN(task->blocks, UINT32_MAX));
	lm_put_be32(out + length - 4, task->unit->config.block_size);
}

static bool has_short_header(const struct lm_task *task)
{
	return lm_cdb_length(task->cdb[0]) == 6;
}

/* The allocation length or the parameter list length. */
static size_t cdb_data_length(const struct lm_task *task)
{
	return has_short_header(task) ? task->cdb[4] : lm_get_be16(task->cdb + 7);
}

static void finish_header(const struct lm_task *task, size_t descriptor_length,
			  struct lm_reply *reply)
{
	enum {
		WP = 0x80,
		DPOFUA = 0x10
	};
	const struct lm_scsi_unit *unit = task->unit;
	bool is_protected = unit->dev->read_only || unit->config.is_read_only ||
			    lm_unit_has(unit, LM_UNIT_WRITE_PROTECTED);
	uint8_t abilities = DPOFUA | (is_protected ? WP : 0);
	uint8_t *header = reply->data;

	if (has_short_header(task)) {
		header[0] = reply->length - 1;
		header[2] = abilities;
		header[3] = descriptor_length;
	} else {
		lm_put_be16(header, reply->length - 2);
		header[3] = abilities;
		header[4] = descriptor_length == 16;
		header[7] = descriptor_length;
	}
}

enum lm_sense lm_scsi_mode_sense(struct lm_task *task)
{
	enum {
		DBD = 0x08,
		LLBAA = 0x10
	};
	const uint8_t *cdb = task->cdb;
	enum view view = cdb[2] >> 6;
	uint8_t code = cdb[2] & PAGE_CODE_MASK, subpage = cdb[3];
	size_t descriptor_length = cdb[1] & LLBAA ? 16 : 8;
	struct settings settings = current_settings(task->unit);
	struct lm_reply reply = { 0 };

	if (view == SAVED)
		return LM_SENSE_SAVING_UNSUPPORTED;
	if (code == ALL_PAGES && subpage != 0 && subpage != ALL_SUBPAGES)
		return lm_task_bad_cdb(task, 3);

	lm_reply_add(&reply, has_short_header(task) ? 4 : 8);
	if (cdb[1] & DBD)
		descriptor_length = 0;
	else
		draw_block_descriptor(task, descriptor_length,
				      lm_reply_add(&reply, descriptor_length));

	size_t pages_start = reply.length;
	for (const struct page *page = pages; page < pages + G_N_ELEMENTS(pages); page++)
		if (matches(page, &settings, code, subpage))
			draw_page(page, &settings, view,
				  lm_reply_add(&reply, page_length(page->defaults)));
	if (reply.length == pages_start)
		return lm_task_bad_cdb(task, subpage ? 3 : 2);

	finish_header(task, descriptor_length, &reply);
	return lm_task_reply(task, &reply, cdb_data_length(task));
}

/* Neither the block size nor the capacity can be changed. A capacity of 0 means "as it is". */
static enum lm_sense check_block_descriptor(struct lm_task *task, const uint8_t *list, size_t at,
					    size_t length)
{
	uint8_t current[16] = { 0 };
	size_t count_length = length / 2;

	draw_block_descriptor(task, length, current);
	if (!lm_is_zero(list + at, count_length) && memcmp(list + at, current, count_length) != 0)
		return lm_task_bad_parameter(task, at);
	if (memcmp(list + at + count_length, current + count_length, count_length) != 0)
		return lm_task_bad_parameter(task, at + count_length);
	return LM_SENSE_NONE;
}

/* Checks what precedes the pages, and sets *at to the first of them. */
static enum lm_sense select_header(struct lm_task *task, const uint8_t *list, size_t length,
				   size_t *at)
{
	bool is_short = has_short_header(task);
	size_t start = is_short ? 4 : 8;
	size_t descriptor_length = is_short ? list[3] : lm_get_be16(list + 6);
	size_t expected_length = !is_short && list[4] & 0x01 ? 16 : 8;

	*at = start + descriptor_length;
	if (*at > length)
		return LM_SENSE_PARAMETER_LIST_LENGTH;
	if (descriptor_length == 0)
		return LM_SENSE_NONE;
	if (descriptor_length != expected_length)
		return lm_task_bad_parameter(task, is_short ? 3 : 6);
	return check_block_descriptor(task, list, start, descriptor_length);
}

static const struct page *find_page(const struct settings *settings, const uint8_t *sent)
{
	for (const struct page *page = pages; page < pages + G_N_ELEMENTS(pages); page++)
		if ((sent[0] & (SUBPAGE_FORMAT | PAGE_CODE_MASK)) == page->defaults[0] &&
		    subpage_code(sent) == subpage_code(page->defaults) &&
		    matches(page, settings, ALL_PAGES, ALL_SUBPAGES))
			return page;
	return NULL;
}

static enum lm_sense select_page(struct lm_task *task, const uint8_t *list, size_t at,
				 struct settings *settings)
{
	const uint8_t *sent = list + at;
	const struct page *page = find_page(settings, sent);
	uint8_t changeable[PAGE_MAX] = { 0 };

	if (!page)
		return lm_task_bad_parameter(task, at);
	if (page_length(sent) != page_length(page->defaults))
		return lm_task_bad_parameter(task, at + header_length(sent) / 2);

	draw_page(page, settings, CHANGEABLE, changeable);
	for (size_t byte = header_length(sent); byte < page_length(sent); byte++)
		if ((sent[byte] ^ page->defaults[byte]) & ~changeable[byte])
			return lm_task_bad_parameter(task, at + byte);

	for (size_t i = 0; i < SWITCHES_MAX; i++) {
		uint8_t byte = page->switches[i].byte;

		settings->flags &= ~page->switches[i].flag;
		if ((sent[byte] ^ page->defaults[byte]) & page->switches[i].bit)
			settings->flags |= page->switches[i].flag;
	}
	if (page->has_threshold) {
		uint32_t sets = lm_get_be32(sent + THRESHOLD_COUNT_BYTE);
		settings->threshold_sets = sets == settings->device_threshold_sets ? 0 : sets;
	}
	return LM_SENSE_NONE;
}

static enum lm_sense apply(struct lm_task *task, const struct settings *settings)
{
	struct lm_scsi_memory *memory = task->unit->memory;
	/* Also if they are set already: the flush of whoever set them may never have ended. */
	uint32_t need_flush = settings->flags & (LM_UNIT_WRITE_THROUGH | LM_UNIT_WRITE_PROTECTED);
	uint32_t newly_set = need_flush & ~memory->flags;

	memory->flags = settings->flags;
	memory->threshold_sets = settings->threshold_sets;
	if (!need_flush)
		return LM_SENSE_NONE;

	/* From here on the initiator sends no flushes, so nothing may be left in the cache. */
	enum lm_sense sense = lm_medium_flush(task);
	if (sense)
		memory->flags &= ~newly_set;
	return sense;
}

/* Changes nothing unless the whole list is valid. */
enum lm_sense lm_scsi_mode_select(struct lm_task *task)
{
	enum {
		PAGE_FORMAT = 0x10
	};
	struct settings settings = current_settings(task->unit);
	size_t length = cdb_data_length(task), at = 0;
	uint8_t list[LIST_MAX + 4]; /* with room to look at a page header that is cut short */

	if (length == 0)
		return LM_SENSE_NONE;
	if (length > LIST_MAX)
		return lm_task_bad_cdb(task, 7);

	enum lm_sense sense = lm_task_parameters(task, length, list, sizeof(list));
	if (!sense)
		sense = select_header(task, list, length, &at);
	if (!sense && at < length && !(task->cdb[1] & PAGE_FORMAT))
		return lm_task_bad_cdb(task, 1);

	for (; !sense && at < length; at += page_length(list + at))
		sense = page_length(list + at) > length - at
				? LM_SENSE_PARAMETER_LIST_LENGTH
				: select_page(task, list, at, &settings);
	return sense ? sense : apply(task, &settings);
}
