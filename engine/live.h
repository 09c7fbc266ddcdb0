/*
 * A live table: the targets made from a bound table, and the routing of requests to them.
 *
 * Only mapped.c uses it. Calls are made on the mapped device's loop, may yield, and cross to a
 * target's own loop where that is another.
 */
#pragma once

#include "engine/target.h"

struct lm_live_line {
	struct lm_target *target;
	bool is_resumed;
};

typedef struct lm_live {
	struct lm_table *table;
	GPtrArray *to_flush;   /* of struct lm_dev, each once */
	GPtrArray *with_space; /* of the targets' struct lm_dev: those that draw on a store */
	unsigned references;
	unsigned count;
	struct lm_live_line lines[];
} lm_live_t;

/* Creates the targets, not yet resumed. previous is the suspended table they replace, or NULL. */
LM_MUST_CHECK int lm_live_create(struct lm_table *table, struct lm_host *host, unsigned load_flags,
				 const struct lm_live *previous, struct lm_live **live,
				 GError **error);

/* Both accept NULL. */
struct lm_live *lm_live_ref(struct lm_live *live);
void lm_live_unref(struct lm_live *live);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(lm_live_t, lm_live_unref)

/* All targets or none. Both accept NULL, and skip the targets that are in that state already. */
int lm_live_resume(struct lm_live *live, GError **error);
int lm_live_suspend(struct lm_live *live, GError **error);

/* Tells the targets which table has taken over from them. Accepts NULL. */
LM_MUST_CHECK int lm_live_hand_over(struct lm_live *live, const struct lm_table *successor,
				    GError **error);

/* Tells the targets that they will never be resumed. */
void lm_live_drop(struct lm_live *live);

void lm_live_set_host(struct lm_live *live, struct lm_host *host);

/* The operations of an lm_dev. */
LM_MUST_CHECK int lm_live_submit(struct lm_live *live, const struct lm_req *req);
LM_MUST_CHECK int lm_live_extent(struct lm_live *live, uint64_t offset, uint64_t length,
				 struct lm_extent *out);
bool lm_live_space(struct lm_live *live, struct lm_space *out);
struct lm_limits lm_live_limits(struct lm_live *live);

/* Whether no line takes writes. */
bool lm_live_is_read_only(const struct lm_live *live);

/* Append to out as dmsetup prints them. */
void lm_live_format_status(struct lm_live *live, GString *out);
void lm_live_format_table(struct lm_live *live, GString *out);

LM_MUST_CHECK int lm_live_message(struct lm_live *live, uint64_t offset, const char *text,
				  GError **error);
