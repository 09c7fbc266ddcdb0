/*
 * Named devices: the operations that keep the catalogue and the running targets in step.
 *
 * Each locks the names that it changes, and survives the death of the process at any point: it has
 * then happened whole or not at all. None may be called inside a catalogue transaction, unless it
 * says so. Devices in tables are DEVs, with absolute paths; quote them with lm_table_quote().
 */
#pragma once

#include "control/call.h"
#include "engine/mapped.h"

/* lm_call_lock(), then lm_record_find(). */
LM_MUST_CHECK int lm_device_lock(struct lm_call *call, const char *name, const char *kind,
				 struct lm_record **record, GError **error);

/*
 * Finds a device or a part, and activates it with all that it needs: its dependencies and, for an
 * origin, every classic snapshot. *mapped stays valid until the call ends.
 */
LM_MUST_CHECK int lm_device_activate(struct lm_call *call, const char *name,
				     struct lm_mapped **mapped, GError **error);

/* Locks and activates it, and reads its record as activation has left it. */
LM_MUST_CHECK int lm_device_lock_active(struct lm_call *call, const char *name,
					struct lm_record **record, struct lm_mapped **mapped,
					GError **error);

/* Activates it, then runs lm_mapped_with_target(). fn may set *error, through arg. */
LM_MUST_CHECK int lm_device_with_target(struct lm_call *call, const char *name,
					const struct lm_target_type *type,
					int (*fn)(struct lm_target *target, void *arg), void *arg,
					GError **error);

/* Activates it, and lets its background work run even where the owner is a mere command. */
LM_MUST_CHECK int lm_device_run_background(struct lm_call *call, const char *name, GError **error);

struct lm_device_spec {
	const char *name; /* the caller has checked its syntax */
	const char *kind;
	const char *table;
	const char *directory;	  /* optional: where relative paths in the table start */
	const char *parent;	  /* optional */
	const json_t *properties; /* optional */
	const json_t *facts;	  /* optional: strings that its targets recall from the start */
	bool is_read_only;
	int64_t intent; /* optional: ends at the moment that the device comes to exist */
};

/* Makes a device, and loads it with LM_LOAD_CREATE. */
LM_MUST_CHECK int lm_device_add(struct lm_call *call, const struct lm_device_spec *spec,
				GError **error);

/* Only enters it in the catalogue, so it may be part of a transaction. Lock the name first. */
LM_MUST_CHECK int lm_device_enter(struct lm_call *call, const struct lm_device_spec *spec,
				  GError **error);

/*
 * Replaces the table of a device or a part, under live I/O. flags are lm_load_flags. If the old
 * table is not active, its devices are not needed. Under layers, reload lm_layer_base().
 */
LM_MUST_CHECK int lm_device_reload(struct lm_call *call, const char *name, const char *table,
				   unsigned flags, GError **error);

/* Sends a message. If that changes the table which the target reports, the catalogue follows. */
LM_MUST_CHECK int lm_device_message(struct lm_call *call, const char *name, uint64_t offset,
				    const char *text, GError **error);

/* Gives a device of one line another length, and all of its layers too. */
LM_MUST_CHECK int lm_device_resize(struct lm_call *call, const char *name, uint64_t size,
				   GError **error);

/* The same for that one table alone, without asking any feature. */
LM_MUST_CHECK int lm_device_set_length(struct lm_call *call, const char *name, uint64_t size,
				       GError **error);

/* Its parts and the tables that name it follow. The old name gets a tombstone. */
LM_MUST_CHECK int lm_device_rename(struct lm_call *call, const char *name, const char *new_name,
				   GError **error);

/* Refuses a device that is open, or that another names, itself or by one of its parts. */
LM_MUST_CHECK int lm_device_check_unused(struct lm_call *call, const char *name, GError **error);

/*
 * Forgets an unused device with its parts, and leaves a tombstone. It need not be available.
 * also, unless NULL, runs inside the transaction that does so. Files that were prepared with
 * LM_BACKING_DISPOSABLE are deleted; nothing else is destroyed.
 */
LM_MUST_CHECK int lm_device_remove(struct lm_call *call, const char *name,
				   int (*also)(struct lm_call *call, void *arg, GError **error),
				   void *arg, GError **error);

LM_MUST_CHECK int lm_device_set_read_only(struct lm_call *call, const char *name, bool read_only,
					  GError **error);

/*
 * Layers. Pushing "era" onto db moves db's table to the part db:era, and gives db a new table of
 * one line, which names @db:era. db keeps its kind, serial and properties. Layers stack, one of
 * each sort to a device, and can be taken out in any order. A layer passes writes straight down.
 */
LM_MUST_CHECK int lm_layer_push(struct lm_call *call, const char *name, const char *layer,
				const char *table, GError **error);

/* Refused while another device names the part beneath. The layer need not be available. */
LM_MUST_CHECK int lm_layer_pop(struct lm_call *call, const char *name, const char *layer,
			       GError **error);

/* The device or part whose table is this layer now. -ENOENT if it has no such layer. */
LM_MUST_CHECK int lm_layer_find(struct lm_call *call, const char *name, const char *layer,
				struct lm_record **record, GError **error);

/* The same, but without such a layer it succeeds, and leaves *record NULL. */
LM_MUST_CHECK int lm_layer_find_any(struct lm_call *call, const char *name, const char *layer,
				    struct lm_record **record, GError **error);

/* The name of the part right beneath, or NULL if the record's table is no layer. */
char *lm_layer_lower_name(const struct lm_record *record);

/* The device or part that holds the table beneath all layers. */
LM_MUST_CHECK int lm_layer_base(struct lm_call *call, const char *name, struct lm_record **record,
				GError **error);

/*
 * Refuses writes that would go around a target which depends on the content of a DEV: -EBUSY where
 * that target writes there itself, -EROFS where it only reads. Plain linear and striped maps do
 * not count, but whatever lies on them does.
 */
LM_MUST_CHECK int lm_guard_write(struct lm_call *call, const char *word, GError **error);

/* Refuses a DEV that a LUN, an NBD client or a copy has open for writing. */
LM_MUST_CHECK int lm_guard_no_writer(struct lm_call *call, const char *word, GError **error);

/* Refuses a DEV that any table names, or that anyone has open. */
LM_MUST_CHECK int lm_guard_unused(struct lm_call *call, const char *word, GError **error);
