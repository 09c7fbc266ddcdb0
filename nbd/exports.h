/* The devices of a state directory, as NBD exports. For plain threads, side by side. */
#pragma once

#include "control/client.h"

struct lm_exports;
struct lm_membership;

struct lm_export {
	struct lm_dev *dev;
	bool is_writable;
	/* private: */
	struct lm_exports *exports;
	struct lm_membership *membership;
	GRWLock *sectors; /* of this name; a write within a sector has it alone */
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

/* lm_dev_submit() for a range of any alignment. data stands in for req->buf. */
LM_MUST_CHECK int lm_export_submit(struct lm_export *export, const struct lm_req *req, void *data);
