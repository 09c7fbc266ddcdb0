/*
 * The strict checker. A target walks everything its superblock reaches; the checker tests each
 * invariant on the way, counts every reference, and at the end compares with the space maps.
 *
 * It reads from the device through a cache of its own, and only reads. On live metadata it needs
 * a view (txn.h). All calls that walk may yield.
 */
#pragma once

#include "pdata/txn.h"

/* What was found. Start it zeroed. */
struct lm_findings {
	uint64_t errors;   /* damage: data is, or could come to be, lost */
	uint64_t leaks;	   /* counts that are too high: space is wasted, and nothing more */
	uint64_t warnings; /* legal to read, but not what lunmap would write */
	GPtrArray *lines;  /* of char *: the first LM_FINDINGS_MAX_LINES, or NULL for none */
};

#define LM_FINDINGS_MAX_LINES 100

enum lm_severity {
	LM_FOUND_ERROR,
	LM_FOUND_LEAK,
	LM_FOUND_WARNING
};

void lm_findings_add(struct lm_findings *findings, enum lm_severity severity, const char *format,
		     ...) G_GNUC_PRINTF(3, 4);
void lm_findings_clear(struct lm_findings *findings);

struct lm_check;

/* space_map_root is that of the metadata map. view may be NULL. Counts block 0. */
struct lm_check *lm_check_new(struct lm_dev *dev, const uint8_t *space_map_root,
			      const struct lm_view *view, struct lm_findings *findings);

/* Compares the metadata counts and frees check. -ECANCELED if the view was cancelled. */
LM_MUST_CHECK int lm_check_finish(struct lm_check *check);

/*
 * Counts one pointer to a block and returns the block, which the caller puts, or reports why it
 * cannot be read and returns NULL. Count what it points to only if *is_first_visit.
 */
struct lm_page *lm_check_block(struct lm_check *check, lm_block_t address,
			       const struct lm_block_type *type, bool *is_first_visit);

struct lm_tree_check {
	const char *name; /* for messages */
	uint32_t value_size;
	/* Optional. Called once per entry of each distinct leaf, however many trees share it. */
	void (*visit)(void *context, uint64_t key, const uint8_t *value);
	/* Optional. The keys in [first, end) cannot be read; end may be UINT64_MAX. */
	void (*damaged)(void *context, uint64_t first, uint64_t end);
	void *context;
};

/* Counts one pointer to a tree and checks it. Returns its readable entries, shared ones too. */
uint64_t lm_check_tree(struct lm_check *check, const struct lm_tree_check *tree, lm_block_t root);

/* References counted, to compare with a space map. */
struct lm_tally;

struct lm_tally *lm_tally_new(uint64_t nr_blocks);
void lm_tally_free(struct lm_tally *tally);

/* Returns the new count, or 0 for a block out of range. */
uint32_t lm_tally_add(struct lm_tally *tally, lm_block_t block);
uint32_t lm_tally_get(const struct lm_tally *tally, lm_block_t block);

/* Checks a data space map, and compares it with tally. Call it after all trees are walked. */
void lm_check_data_map(struct lm_check *check, const uint8_t *root, const struct lm_tally *tally);
