/*
 * A plan is a table on its way into the catalogue or the engine: parsed, with its paths absolute
 * and its devices identified. Storing it is where the rules between devices are enforced.
 */
#pragma once

#include "control/call.h"
#include "engine/target.h"

enum lm_slot {
	LM_SLOT_LIVE,
	LM_SLOT_INACTIVE,
	LM_SLOT_PENDING,
};

struct lm_plan_dev {
	struct lm_table_dev *dev; /* its word has no secrets */
	char *secret_word;
	char *identity;
	const struct lm_target_type *type;
	unsigned position; /* among the devices of its line */
};

typedef struct lm_plan {
	struct lm_table *table;
	char *text;   /* as it is stored, secrets and all */
	GArray *devs; /* of struct lm_plan_dev */
} lm_plan_t;

/*
 * Relative paths start at directory, which may be NULL. A word that the device with id heritage
 * already has must still lead to the same disk; with 0, disks are taken as they are now.
 */
LM_MUST_CHECK int lm_plan_new(struct lm_call *call, const char *text, const char *directory,
			      int64_t heritage, struct lm_plan **plan, GError **error);

/* The plan of a table that is stored. The slot is not empty. */
LM_MUST_CHECK int lm_plan_of(struct lm_call *call, const struct lm_record *record,
			     enum lm_slot slot, struct lm_plan **plan, GError **error);

void lm_plan_free(struct lm_plan *plan);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(lm_plan_t, lm_plan_free)

/*
 * Refuses a name that does not exist, a cycle, too deep a stack, and a second writer to a private
 * device. These and the calls below may be part of a transaction.
 */
LM_MUST_CHECK int lm_plan_store(struct lm_call *call, int64_t id, enum lm_slot slot,
				const struct lm_plan *plan, GError **error);

LM_MUST_CHECK int lm_slot_clear(struct lm_catalogue *catalogue, int64_t id, enum lm_slot slot,
				GError **error);

/* Replaces what is in the second slot, and leaves the first one empty. */
LM_MUST_CHECK int lm_slot_move(struct lm_catalogue *catalogue, int64_t from_id, enum lm_slot from,
			       int64_t to_id, enum lm_slot to, GError **error);

/* Replaces a word in all the stored tables that have it. */
LM_MUST_CHECK int lm_slots_replace_word(struct lm_catalogue *catalogue, const char *word,
					const char *new_word, GError **error);

void lm_table_replace_word(struct lm_table *table, const char *word, const char *new_word);
