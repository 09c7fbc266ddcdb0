/*
 * A feature is a family of commands with all that it needs from the framework. It is one constant
 * struct, listed in feature.c. Every member but the name is optional, and every list ends in an
 * entry of zeros. All callbacks run on plain threads, side by side.
 */
#pragma once

#include "control/call.h"
#include "engine/mapped.h"

enum lm_method_flags {
	/* Changes nothing. Without a lasting owner, devices are loaded with LM_LOAD_LOOK_ONLY. */
	LM_METHOD_LOOKS = 1 << 0,
	/* Makes the state directory and the catalogue where there are none. */
	LM_METHOD_CREATES = 1 << 1,
};

struct lm_method {
	const char *name; /* such as "volume.create" */
	int (*run)(struct lm_call *call, GError **error);
	unsigned flags;
};

/* A backstore's subtype. Its cfgstring is SUBTYPE/NAME[;OPTION=VALUE]... */
struct lm_subtype {
	const char *name;
	const char *const *options; /* the keys that it takes; ends in NULL */
	/* Syntax alone, with no side effect. options is an object of strings. */
	int (*check)(const char *name, const json_t *options, GError **error);
	/* Makes a name that never existed, and is locked. The options are the call's parameters. */
	int (*create)(struct lm_call *call, const char *name, uint64_t size, GError **error);
};

struct lm_intent_type {
	const char *kind;
	/* Must be safe to repeat. device is NULL for an intent with none. Success ends the intent.
	 */
	int (*recover)(struct lm_call *call, const struct lm_record *device, const json_t *details,
		       GError **error);
};

struct lm_range {
	uint64_t offset, length;
};

enum lm_change_kind {
	LM_CHANGE_RESIZE,
	LM_CHANGE_ROLLBACK,
	LM_CHANGE_REMOVE,
};

struct lm_change {
	enum lm_change_kind kind;
	const struct lm_record *device; /* locked; a whole device, never a part */
	uint64_t size;			/* for a resize: the new one */
	const GArray *ranges;		/* for a rollback: the struct lm_range that will differ */
};

struct lm_feature {
	const char *name;
	const struct lm_method *methods;
	const struct lm_subtype *subtypes;
	const struct lm_intent_type *intents;
	/* SQL scripts for tables of its own. Once released, the list only ever grows. */
	const char *const *migrations;

	/* Any device is about to be changed. Prepare for it, or refuse. */
	int (*before_change)(struct lm_call *call, const struct lm_change *change, GError **error);
	/* A locked device would be removed or renamed. Only looks: refuse if the name is needed. */
	int (*check_name_unneeded)(struct lm_call *call, const struct lm_record *device,
				   GError **error);
	/* A device or a part is about to get a message, which may be refused. */
	int (*before_message)(struct lm_call *call, const struct lm_record *device,
			      const char *text, GError **error);
	/* Any device or part is about to be activated. Ready it or its stored table, or refuse. */
	int (*before_activation)(struct lm_call *call, const struct lm_record *device,
				 GError **error);
	/* Any device or part has been activated or reloaded for writing, and is still locked. */
	void (*loaded)(struct lm_call *call, const struct lm_record *device,
		       struct lm_mapped *mapped);
	/*
	 * A target of any device, or of one of its layers, has raised an event. Nothing is locked.
	 * A failure is logged. An owner does not stop before its reactions have run.
	 */
	int (*react)(struct lm_call *call, const struct lm_record *device, enum lm_event event,
		     GError **error);
};

/* Ends in NULL. */
extern const struct lm_feature *const lm_features[];

/* These return NULL if no feature has it. */
const struct lm_method *lm_method_find(const char *name);
const struct lm_subtype *lm_subtype_find(const char *name);
const struct lm_intent_type *lm_intent_type_find(const char *kind);

/* These ask every feature, and stop at the first refusal. */
LM_MUST_CHECK int lm_features_before_activation(struct lm_call *call,
						const struct lm_record *device, GError **error);
LM_MUST_CHECK int lm_features_before_change(struct lm_call *call, const struct lm_change *change,
					    GError **error);
LM_MUST_CHECK int lm_features_check_name_unneeded(struct lm_call *call,
						  const struct lm_record *device, GError **error);
