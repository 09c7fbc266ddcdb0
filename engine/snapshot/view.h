/*
 * What the snapshot and snapshot-merge targets have in common. Each is a view of a struct
 * lm_snapshot: it shows the origin with the store's chunks laid over it.
 */
#pragma once

#include "engine/snapshot/state.h"

enum lm_view_features {
	LM_DISCARD_ZEROES_COW = 1 << 0,
	LM_DISCARD_PASSDOWN_ORIGIN = 1 << 1,
};

struct lm_view_config {
	struct lm_table_dev *origin, *store;
	bool is_persistent, may_overflow;
	uint64_t chunk_bytes;
	unsigned features;
};

struct lm_view {
	struct lm_target target; /* first, as struct lm_snapshot knows its views only as targets */
	const struct lm_view_config *config;
	struct lm_snapshot *snapshot;
	bool is_resumed;
	bool is_handed_over; /* another device has taken the store, so all I/O fails */
};

static inline struct lm_view *lm_view_of(struct lm_dev *dev)
{
	return lm_container_of(dev, struct lm_view, target.dev);
}

/* config.c */

void lm_view_parse(void *out, uint64_t length, struct lm_args *args);
void lm_view_format(const void *in, GString *out);
void lm_view_format_live(struct lm_target *target, GString *out);

/* What all three targets ask of their line and their origin. */
LM_MUST_CHECK int lm_check_origin_line(const struct lm_table_line *line,
				       const struct lm_table_dev *origin, GError **error);

/* view.c */

/* Finds the snapshot that has the store, or reads the store. Nothing to undo after a failure. */
LM_MUST_CHECK int lm_view_init(struct lm_view *view, const struct lm_dev_ops *ops,
			       const struct lm_target_spec *spec, GError **error);
void lm_view_clear(struct lm_view *view);

/* Takes the store over and, the first time, attaches the snapshot between two origin writes. */
LM_MUST_CHECK int lm_view_resume(struct lm_target *target, GError **error);
LM_MUST_CHECK int lm_view_suspend(struct lm_target *target, GError **error);

void lm_view_status(struct lm_target *target, GString *out);

/* piece.c */

/* The start of a range, as far as it lies in one place. */
struct lm_piece {
	uint64_t length;
	bool is_stored;
	struct lm_dev *dev; /* the store or the origin */
	uint64_t offset;    /* on dev */
};

struct lm_piece lm_piece_at(const struct lm_snapshot *snapshot, uint64_t offset, uint64_t length);

/* Sends req, which is as long as the piece, to where the piece lies. */
LM_MUST_CHECK int lm_piece_submit(const struct lm_piece *piece, const struct lm_req *req);

/*
 * Serves a request that is one piece, which holds until the first yield. Returns how many bytes it
 * has done, or a negative errno. It is called again for the rest, even if that is everything.
 */
typedef int64_t lm_piece_fn(struct lm_view *view, const struct lm_req *req,
			    const struct lm_piece *piece);

/* Cuts a request into pieces, and serves them side by side. */
LM_MUST_CHECK int lm_view_serve(struct lm_view *view, const struct lm_req *req, lm_piece_fn *serve);

/* merge.c */

enum lm_snapshot_state lm_merge_state(const struct lm_view *view);
