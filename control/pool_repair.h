/*
 * What the files of `pool repair` share.
 *
 * thin_repair works on files, and metadata can be any DEV. So the metadata is copied to a file, the
 * "original", from which the tool makes the "image". With consent the image is installed:
 *
 *	keep the original, name the image "chosen", blank the superblock, write all else, write that
 *
 * A pool with a blank superblock does not open, so nobody sees a mixture; and the next owner knows
 * by it that there is work to finish.
 */
#pragma once

#include "control/pool.h"
#include "engine/thin/audit.h"

#define LM_REPAIR_INTENT "pool.repair"
#define LM_LOSS_INTENT "pool.repair.loss"

struct lm_repair {
	struct lm_call *call;
	struct lm_record *pool;
	struct lm_pool_table table;
	struct lm_dev *metadata; /* borrowed until the call ends */
	char *original, *image;	 /* paths */
	bool has_super;
	struct lm_thin_audit before, after;
};

/* pool_repair_image.c */

/* Fails with advice if thin_repair is not installed. */
LM_MUST_CHECK int lm_repair_need_tool(GError **error);

/* The path of a file in the state directory that lasts as long as a repair. */
char *lm_repair_path(struct lm_call *call, int64_t pool_id, const char *role);

/* Makes the original, and fills in has_super and before. Blocks that cannot be read stay zeros. */
LM_MUST_CHECK int lm_repair_save_original(struct lm_repair *repair, GError **error);

/* Makes an image of this size that passes the check, and fills in after. */
LM_MUST_CHECK int lm_repair_make_image(struct lm_repair *repair, uint64_t size, GError **error);

/* Durably writes an image to a device that is at least as large, superblock last. */
LM_MUST_CHECK int lm_repair_install(const char *image, struct lm_dev *dev, GError **error);

/* Makes a device unfit to open as metadata, and tells whether it is so. */
LM_MUST_CHECK int lm_repair_blank(struct lm_dev *dev, GError **error);
LM_MUST_CHECK int lm_repair_is_blank(struct lm_dev *dev, bool *is_blank, GError **error);

/* pool_repair_loss.c */

/* A new array with an object for each volume: what it has before and after, and what it loses. */
LM_MUST_CHECK int lm_repair_list_volumes(const struct lm_repair *repair, json_t **volumes,
					 GError **error);

/*
 * What a volume loses is a change that its eras must list. The first call records that before the
 * swap, and the second carries it out afterwards. The third does so for one intent.
 */
LM_MUST_CHECK int lm_repair_intend_losses(const struct lm_repair *repair, const json_t *volumes,
					  GError **error);
LM_MUST_CHECK int lm_repair_tell_losses(struct lm_call *call, const char *pool, GError **error);
int lm_repair_tell_loss(struct lm_call *call, const struct lm_record *device, const json_t *details,
			GError **error);

/* pool_repair_stop.c */

/* Locks a pool and unloads it, with all that lies on it. -EBUSY if any of that is in use. */
LM_MUST_CHECK int lm_repair_stop_pool(struct lm_call *call, const char *name, GError **error);
