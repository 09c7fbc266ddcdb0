/*
 * Devices that are running. One is activated when it is first needed, and stays so until it is
 * removed or the owner stops. An entry is changed only by the call that holds the device's name.
 */
#pragma once

#include "control/owner.h"
#include "control/plan.h"

struct lm_active {
	int64_t id;
	struct lm_mapped *mapped; /* a reference */
	struct lm_table *table;	  /* a reference to the one that is loaded, or NULL */
	unsigned load_flags;
	bool is_held;	       /* its requests wait for the next load */
	_Atomic bool is_ready; /* loaded and recovered: usable without the name's lock */
};

/* NULL if there is none. */
struct lm_active *lm_active_find(struct lm_control *control, int64_t id);
bool lm_active_is_loaded(struct lm_control *control, int64_t id);

/* A reference to the device if it is ready or, for the holder of its name, loaded; or NULL. */
struct lm_dev *lm_active_share(struct lm_control *control, int64_t id, bool holds_name);

/* Finds the entry, or makes one without a table on the call's loop. */
LM_MUST_CHECK int lm_active_get(struct lm_call *call, const struct lm_record *record,
				struct lm_active **active, GError **error);

/* Opens the devices of a plan, and activates those that have names. */
LM_MUST_CHECK int lm_plan_bind(struct lm_call *call, const struct lm_record *record,
			       struct lm_plan *plan, GError **error);

/* The flags that this owner adds to every load. */
unsigned lm_owner_load_flags(const struct lm_control *control);

/* Binds a plan and makes it the live table. On failure the device is as it was. */
LM_MUST_CHECK int lm_active_load(struct lm_call *call, const struct lm_record *record,
				 struct lm_plan *plan, unsigned flags, GError **error);

/* Tells the features of a table that is loaded and stored, and opens the device to all calls. */
LM_MUST_CHECK int lm_active_publish(struct lm_call *call, int64_t id, GError **error);

/* Unloads and forgets it, if it is active. Nothing that is loaded lies on it. */
LM_MUST_CHECK int lm_active_drop(struct lm_control *control, int64_t id, GError **error);

/* The same for all, from the top down, while no call runs. The first error is the result. */
LM_MUST_CHECK int lm_actives_drop_all(struct lm_control *control, GError **error);

/* Lets go of the requests that suspended devices hold, for an owner that is stopping. */
void lm_actives_resume_all(struct lm_control *control);

/* Ends look-only mode, while no other call runs. Open devices only pause. */
void lm_actives_turn_writable(struct lm_call *call);

/* Someone outside who has a device open: a LUN, an NBD client, a copy. */
struct lm_handle {
	struct lm_control *control;
	int64_t id;
	char *user;
	char *cfgstring; /* of a LUN; otherwise NULL */
	_Atomic bool is_writer;
};

/* Keeps the device from being removed. Activates nothing. cfgstring may be NULL. */
LM_MUST_CHECK int lm_handle_open(struct lm_call *call, const char *name, const char *user,
				 const char *cfgstring, struct lm_handle **handle, GError **error);

/* Activates the device and returns a reference. For writing, see lm_guard_write(). */
LM_MUST_CHECK int lm_handle_attach(struct lm_call *call, struct lm_handle *handle, bool writable,
				   struct lm_dev **dev, GError **error);

/* Both steps at once. For reading, name may also be a path that some table has. */
LM_MUST_CHECK int lm_handle_open_attached(struct lm_call *call, const char *name, const char *user,
					  bool writable, struct lm_handle **handle,
					  struct lm_dev **dev, GError **error);
void lm_handle_close(struct lm_handle *handle);

/* Who has it open: objects with "user", "writer" and, for a LUN, "cfgstring". */
json_t *lm_handles_of(struct lm_control *control, int64_t id);
