/*
 * What the files of the clone commands share. A clone is a device of kind "clone", which turns
 * linear when it is done, or any device whose own table is one clone line, which stays as written.
 */
#pragma once

#include "control/feature.h"
#include "engine/clone/clone.h"

#define LM_CLONE_KIND "clone"

/* Copies in flight, for a clone that the commands make. */
#define LM_CLONE_DEFAULT_THRESHOLD 4

/* Among the devices of a clone's table. */
enum {
	LM_CLONE_DEST_POSITION = 1,
	LM_CLONE_SOURCE_POSITION = 2
};

/* The settings that a command asks for. Start it zeroed. */
struct lm_clone_wishes {
	bool is_given[LM_CLONE_SETTINGS];
	uint64_t values[LM_CLONE_SETTINGS];
};

/* Reads "rate" and "hydrate_on_read". */
void lm_clone_read_wishes(struct lm_call *call, struct lm_clone_wishes *wishes);

/* The members of an entry of `clone list` that its target knows. */
json_t *lm_clone_describe_progress(struct lm_call *call, const struct lm_record *record,
				   const struct lm_clone_info *info);

/* Makes the call's result the clone's entry of `clone list`. */
LM_MUST_CHECK int lm_clone_report(struct lm_call *call, const char *name, GError **error);

LM_MUST_CHECK int lm_clone_create_method(struct lm_call *call, GError **error);
LM_MUST_CHECK int lm_clone_create_from_cfgstring(struct lm_call *call, const char *name,
						 uint64_t size, GError **error);
