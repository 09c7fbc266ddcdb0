/* What the files of the volume commands share. */
#pragma once

#include "control/pool.h"

/* A volume is a device of kind "volume" and name POOL/NAME, whose base table is one thin line. */
typedef struct lm_named_volume {
	struct lm_record *record;
	char *pool;
	uint32_t id;
	char *origin; /* the word of its external origin, with any secrets; or NULL */
} lm_named_volume_t;

LM_MUST_CHECK int lm_volume_find(struct lm_call *call, const char *name,
				 struct lm_named_volume *volume, GError **error);
LM_MUST_CHECK int lm_volume_lock(struct lm_call *call, const char *name,
				 struct lm_named_volume *volume, GError **error);
void lm_volume_clear(struct lm_named_volume *volume);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(lm_named_volume_t, lm_volume_clear)

/* The full name of another volume of the same pool, given as NAME or as POOL/NAME. */
LM_MUST_CHECK int lm_volume_sibling(const struct lm_named_volume *volume, const char *given,
				    char **name, GError **error);

/* The device, other than except, whose table has this thin id; or NULL. */
LM_MUST_CHECK int lm_volume_find_id(struct lm_call *call, const char *pool, uint32_t id,
				    const char *except, char **name, GError **error);

/* The same for a report, which can do without the name. Never decide anything by it. */
char *lm_volume_name_of_id(struct lm_call *call, const char *pool, uint32_t id, const char *except);

/* A thin id that the pool does not have, and that no other call gets. */
LM_MUST_CHECK int lm_volume_new_id(struct lm_call *call, const char *pool, uint32_t *id,
				   GError **error);

LM_MUST_CHECK int lm_volume_check_size(uint64_t size, GError **error);

/* origin may be NULL. */
char *lm_volume_table(const char *pool, uint32_t id, uint64_t size, const char *origin);

/* A thin device that has no name, and so has to go unless it gets one. */
struct lm_deletion {
	const char *pool;
	uint32_t id;
	int64_t intent;
	bool must_finish; /* wait until its space is free */
};

/* Begins the intent of a struct lm_deletion. May be part of a transaction. */
LM_MUST_CHECK int lm_volume_intend_deletion(struct lm_call *call, void *deletion, GError **error);

/* Carries it out, and ends the intent. */
LM_MUST_CHECK int lm_volume_finish_deletion(struct lm_call *call, struct lm_deletion *deletion,
					    GError **error);

/* The same, because making the volume failed with r. */
void lm_volume_undo_creation(struct lm_call *call, struct lm_deletion *deletion, int r);

/* volume_snapshot.c */
LM_MUST_CHECK int lm_volume_snapshot_method(struct lm_call *call, GError **error);

/* volume_resize.c */
#define LM_TRUNCATE_INTENT "volume.truncate"

LM_MUST_CHECK int lm_volume_resize_method(struct lm_call *call, GError **error);
LM_MUST_CHECK int lm_volume_finish_truncation(struct lm_call *call, const struct lm_record *device,
					      const json_t *details, GError **error);

/* What a shrunk volume held past its new end is gone. */
LM_MUST_CHECK int lm_volume_resize(struct lm_call *call, const struct lm_named_volume *volume,
				   uint64_t size, GError **error);

/* Refuses to shrink a volume that another device's table names. */
LM_MUST_CHECK int lm_volume_check_nothing_above(struct lm_call *call,
						const struct lm_record *volume, GError **error);

/* volume_list.c */
LM_MUST_CHECK int lm_volume_list_method(struct lm_call *call, GError **error);
LM_MUST_CHECK int lm_volume_show_method(struct lm_call *call, GError **error);

/* volume_label.c: labels are texts that a client keeps with a volume. A snapshot inherits none. */
LM_MUST_CHECK int lm_volume_label_method(struct lm_call *call, GError **error);
LM_MUST_CHECK int lm_volume_find_method(struct lm_call *call, GError **error);

/* The parameter "labels", unchecked; or NULL. */
json_t *lm_param_labels(struct lm_call *call);

/* Checks labels, and makes the properties of a new volume that has them. NULL gives NULL. */
LM_MUST_CHECK int lm_volume_first_properties(json_t *labels, json_t **properties, GError **error);

/* Each of these is a new object: its labels, and all that the catalogue alone can tell of it. */
json_t *lm_volume_labels(const struct lm_record *volume);
json_t *lm_volume_describe_record(const struct lm_record *volume);

/* volume_ranges.c */
LM_MUST_CHECK int lm_volume_diff_method(struct lm_call *call, GError **error);
LM_MUST_CHECK int lm_volume_map_method(struct lm_call *call, GError **error);

/* Refuses two volumes whose unmapped blocks do not read the same. */
LM_MUST_CHECK int lm_volume_check_comparable(const struct lm_named_volume *a,
					     const struct lm_named_volume *b, GError **error);

/* Fills an empty array with the struct lm_range where two volumes of one pool differ. */
LM_MUST_CHECK int lm_volume_diff(struct lm_call *call, const struct lm_named_volume *a,
				 const struct lm_named_volume *b, GArray *ranges, GError **error);

/* volume_rollback.c */
LM_MUST_CHECK int lm_volume_rollback_method(struct lm_call *call, GError **error);
