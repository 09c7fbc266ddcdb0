/* LOG SENSE: how much space a thin unit uses, and how much is left for it. */
#include "handler/scsi/commands.h"
#include "handler/scsi/geometry.h"

#define PAGE_LIST 0x00
#define PAGE_PROVISIONING 0x0c
#define ALL_SUBPAGES 0xff

enum resource {
	RESOURCE_AVAILABLE = 1,
	RESOURCE_USED = 2
};

static void add_resource(struct lm_reply *reply, enum resource resource, uint32_t sets)
{
	enum {
		BINARY_LIST = 0x03,
		DEDICATED = 0x01,
		SHARED = 0x02
	};
	uint8_t *parameter = lm_reply_add(reply, 12);

	lm_put_be16(parameter, resource);
	parameter[2] = BINARY_LIST;
	parameter[3] = 8;
	lm_put_be32(parameter + 4, sets);
	parameter[8] = resource == RESOURCE_USED ? DEDICATED : SHARED;
}

static void add_provisioning(struct lm_reply *reply, const struct lm_space *space, unsigned first)
{
	if (first <= RESOURCE_AVAILABLE)
		add_resource(reply, RESOURCE_AVAILABLE, lm_threshold_sets(space->free_bytes));
	add_resource(reply, RESOURCE_USED,
		     lm_threshold_sets(lm_round_up(space->mapped_bytes, LM_THRESHOLD_SET)));
}

static void list_page(struct lm_reply *reply, uint8_t page, bool with_subpages)
{
	*lm_reply_add(reply, 1) = page;
	if (with_subpages) {
		uint8_t *rest = lm_reply_add(reply, 3);
		rest[1] = page;
		rest[2] = ALL_SUBPAGES;
	}
}

enum lm_sense lm_scsi_log_sense(struct lm_task *task)
{
	enum {
		DISABLE_SAVE = 0x80,
		SUBPAGE_FORMAT = 0x40
	};
	uint8_t page = task->cdb[2] & 0x3f, subpage = task->cdb[3];
	uint16_t first_parameter = lm_get_be16(task->cdb + 5);
	struct lm_space space;
	bool has_space = lm_unit_space(task->unit, &space);
	bool is_list = page == PAGE_LIST || subpage == ALL_SUBPAGES;
	struct lm_reply reply = { 0 };
	uint8_t *header = lm_reply_add(&reply, 4);

	if (page != PAGE_LIST && (page != PAGE_PROVISIONING || !has_space))
		return lm_task_bad_cdb(task, 2);
	if (subpage != 0 && subpage != ALL_SUBPAGES)
		return lm_task_bad_cdb(task, 3);
	if (first_parameter > (is_list ? 0 : RESOURCE_USED))
		return lm_task_bad_cdb(task, 5);

	if (page == PAGE_LIST)
		list_page(&reply, PAGE_LIST, subpage);
	if (is_list && has_space)
		list_page(&reply, PAGE_PROVISIONING, subpage);
	if (!is_list)
		add_provisioning(&reply, &space, first_parameter);

	header[0] = DISABLE_SAVE | (subpage ? SUBPAGE_FORMAT : 0) | page;
	header[1] = subpage;
	lm_put_be16(header + 2, reply.length - 4);
	return lm_task_reply(task, &reply, lm_get_be16(task->cdb + 7));
}
