/* The devices of a state directory, as NBD exports. For plain threads, side by side. */
#pragma once

#include "control/client.h"

#define LM_EXPORT_MAX_BYTES (32 * LM_MIB) /* of a read or write */
#define LM_EXPORT_MAX_EXTENTS 1024	  /* in one reply */

struct lm_exports;
struct lm_membership;

struct lm_export {
	struct lm_dev *dev;
	bool is_writable;
	/* private: */
	struct lm_exports *exports;
	struct lm_membership *membership;
	char *name;
	struct lm_range_lock *sectors; /* of the device; a write within a sector has it alone */
};

/* Owns the directory or joins its owner. If that owner goes, it does so again when next needed. */
LM_MUST_CHECK int lm_exports_open(const char *state_dir, struct lm_exports **exports,
				  GError **error);

/* Closes the exports still open, which are idle. The error is that of the last commit. */
LM_MUST_CHECK int lm_exports_close(struct lm_exports *exports, GError **error);

/* Adds the names, which it allocates, to names. */
LM_MUST_CHECK int lm_exports_list(struct lm_exports *exports, GPtrArray *names, GError **error);

/* A device that may not be written is opened for reading. */
LM_MUST_CHECK int lm_export_open(struct lm_exports *exports, const char *name, bool wants_to_write,
				 struct lm_export **export, GError **error);
void lm_export_close(struct lm_export *export);

/* The size of request below which a write costs a read. */
uint32_t lm_export_preferred_bytes(const struct lm_export *export);

/*
 * lm_dev_submit() and lm_dev_extent() for a range of any alignment within the device, from a thread
 * or a coroutine. data stands in for req->buf, and the deadline is the export's. Failures are
 * logged.
 */
LM_MUST_CHECK int lm_export_submit(struct lm_export *export, const struct lm_req *req, void *data);
LM_MUST_CHECK int lm_export_extent(struct lm_export *export, uint64_t offset, uint64_t length,
				   struct lm_extent *out);
