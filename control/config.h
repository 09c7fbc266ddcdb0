/*
 * What the files of `config dump` and `config load` share.
 *
 * A dump has the rows of every table, whichever feature made it, but for the log of events and
 * unfinished work. Since it may be old, it is first loaded into a catalogue in memory, whose owner
 * only looks. There it is compared with the disks and mended. What comes of that enters the real
 * catalogue in one transaction.
 */
#pragma once

#include "control/feature.h"

/* config_tables.c */

/* A new object with an array of rows for each table. A row lacks its null columns. */
LM_MUST_CHECK int lm_config_read_tables(struct lm_catalogue *catalogue, json_t **tables,
					GError **error);

/* A new object with the version of each feature's tables. */
LM_MUST_CHECK int lm_config_read_schema(struct lm_catalogue *catalogue, json_t **schema,
					GError **error);

/* Adds the rows, which may be anything, with this much added to every device's id. All or none. */
LM_MUST_CHECK int lm_config_write_tables(struct lm_catalogue *catalogue, json_t *tables,
					 int64_t id_offset, GError **error);

/* Deletes a device's entry, and the rows of any table that belong to it. */
LM_MUST_CHECK int lm_config_delete_device(struct lm_catalogue *catalogue, int64_t id,
					  GError **error);

/* config_review.c */

struct lm_review {
	struct lm_call *call; /* of the owner in memory */
	const json_t *inodes; /* of the files, when the dump was made */
	json_t *changes;      /* lines: what was mended */
	json_t *doubts;	      /* lines: what may be another disk than it was */
	bool is_dry_run;
};

/* Fails only for entries that make no sense. */
LM_MUST_CHECK int lm_config_review(struct lm_review *review, GError **error);
