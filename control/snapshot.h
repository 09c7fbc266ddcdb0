/*
 * Classic snapshots in the catalogue; shared by the snapshot*.c files.
 *
 *	db		snapshot-origin @db:origin, or snapshot-merge @db:origin STORE ...
 *	db:origin	what db was made of
 *	s1		snapshot @db:origin STORE PO ...
 *
 * The tables are the only state: a snapshot is being merged while the layer names its store. The
 * layer is there for as long as it has a snapshot or a merge to serve.
 */
#pragma once

#include "control/backing.h"
#include "control/device.h"
#include "control/feature.h"
#include "control/names.h"
#include "engine/snapshot/snapshot.h"

#define LM_SNAPSHOT_KIND "snapshot"
#define LM_ORIGIN_LAYER "origin"
#define LM_TIDY_INTENT "snapshot.tidy"

/* A snapshot's entry, and those around it. */
typedef struct lm_snapshot_entry {
	struct lm_record *device;
	struct lm_record *base;	  /* holds its table, beneath any layers of its own */
	struct lm_record *origin; /* the whole device */
	struct lm_record *layer;  /* holds the origin's snapshot-origin or snapshot-merge table */
	char *store;
	bool is_merging;
} lm_snapshot_entry_t;

void lm_snapshot_entry_clear(struct lm_snapshot_entry *entry);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(lm_snapshot_entry_t, lm_snapshot_entry_clear)

LM_MUST_CHECK int lm_snapshot_entry_find(struct lm_call *call, const char *name,
					 struct lm_snapshot_entry *entry, GError **error);

/* The same with the origin and the snapshot locked. */
LM_MUST_CHECK int lm_snapshot_entry_lock(struct lm_call *call, const char *name,
					 struct lm_snapshot_entry *entry, GError **error);

/* The members of an entry of `snapshot list` that its target knows. */
json_t *lm_snapshot_describe_store(const struct lm_snapshot_info *info);

/* Activates whichever target has the store, and asks it. */
LM_MUST_CHECK int lm_snapshot_entry_info(struct lm_call *call,
					 const struct lm_snapshot_entry *entry,
					 struct lm_snapshot_info *info, GError **error);

/* The store that an origin's layer is merging, or NULL. */
char *lm_origin_merged_store(const struct lm_record *layer);

/* The table of an origin's layer: with a store, one that merges it. */
char *lm_origin_table(const struct lm_record *origin, const char *store);

/* The DEV beneath an origin's layer, quoted for a table. */
char *lm_origin_word(const struct lm_record *origin);

/* A new array of the names of the devices that are snapshots of an origin with a layer. */
LM_MUST_CHECK int lm_origin_snapshots(struct lm_call *call, const struct lm_record *origin,
				      GPtrArray **names, GError **error);

/*
 * Ends a merge that has finished, and takes out a layer that serves no purpose. With gives_up, a
 * merge whose snapshot has been deleted is ended too, finished or not. Safe to repeat. It locks the
 * origin, and does nothing if that is gone.
 */
LM_MUST_CHECK int lm_origin_tidy(struct lm_call *call, int64_t origin_id, bool gives_up,
				 GError **error);

/* Has lm_origin_tidy() run after a crash, unless the intent is ended. */
LM_MUST_CHECK int lm_origin_intend_tidy(struct lm_call *call, int64_t origin_id, bool gives_up,
					int64_t *intent, GError **error);
int lm_origin_recover(struct lm_call *call, const struct lm_record *device, const json_t *details,
		      GError **error);

/* Blanks the header of a store that has just gone out of use, if it is still there. */
void lm_store_wipe(struct lm_call *call, const char *store);

/* Sets the call's result to the description of a snapshot. */
LM_MUST_CHECK int lm_snapshot_return(struct lm_call *call, const char *name, GError **error);

/* Methods */
int lm_snapshot_create(struct lm_call *call, GError **error);
int lm_snapshot_merge(struct lm_call *call, GError **error);

extern const struct lm_subtype lm_snapshot_subtypes[];
