/*
 * What the files of `pool adopt`, `pool release` and `config load` share.
 *
 * An adopted pool has the property "ids_descend", and "auto_create" is false where names were lost.
 * One of LVM's has "lvm", an object with its "name" and "uuid", the "transaction_id" that lunmap
 * last saw, and "has_components" unless the user gave other devices. A volume that LVM knows has
 * the uuid of its LV in "lv".
 */
#pragma once

#include "control/lvm.h"
#include "control/volume.h"
#include "engine/thin/inventory.h"

struct lm_adoption {
	const char *name;
	bool accepts_damage;
	struct lm_pool_table table;
	struct lm_thin_inventory inventory;
	json_t *properties;
	json_t *volumes; /* objects with "name", "thin_id", "size", and for LVM's a few more */
};

/* adopt.c */

/* Reads the metadata on a DEV, and keeps no hold on a path. */
LM_MUST_CHECK int lm_adopt_take_inventory(struct lm_call *call, const char *word,
					  struct lm_thin_inventory *inventory, GError **error);

/* Fills in the inventory and the table's sizes, if the table's devices hold a pool. */
LM_MUST_CHECK int lm_adopt_examine(struct lm_call *call, struct lm_adoption *adoption,
				   GError **error);

/* Enters the pool and all its volumes, or nothing. */
LM_MUST_CHECK int lm_adopt_enter(struct lm_call *call, struct lm_adoption *adoption,
				 GError **error);

/* A size for a volume whose own is lost. It lies past every mapping. */
uint64_t lm_adopt_guess_size(const struct lm_thin_inventory *inventory,
			     const struct lm_volume_info *volume);

/* Makes a device of one line that is not active, and its layers, at least this long. */
LM_MUST_CHECK int lm_adopt_lengthen(struct lm_call *call, const char *name, uint64_t size,
				    GError **error);

/*
 * Enters each thin device that no table names as POOL/thin-ID, and appends it to named. May be
 * part of a transaction, with the pool locked.
 */
LM_MUST_CHECK int lm_adopt_name_the_rest(struct lm_call *call, const char *pool,
					 const struct lm_thin_inventory *inventory, json_t *named,
					 GError **error);

/* adopt_lvm.c */

/* The table has the devices that the user gave, if any. */
LM_MUST_CHECK int lm_adopt_from_lvm(struct lm_call *call, struct lm_adoption *adoption,
				    const char *lvm_name, GError **error);

/* Reads what LVM says of an adopted pool now. */
LM_MUST_CHECK int lm_adopt_read_lvm(const struct lm_record *pool, struct lm_lvm_pool *lvm,
				    GError **error);

/* Whether LVM has made or removed a volume since lunmap last looked. */
bool lm_adopt_has_lvm_moved_on(const struct lm_record *pool, const struct lm_lvm_pool *lvm);

/* Readies the devices of an LVM pool, and follows its growth. Does nothing for any other device. */
LM_MUST_CHECK int lm_adopt_hold(struct lm_call *call, const struct lm_record *device,
				GError **error);

/* Lets LVM have a pool that has been removed. Does nothing for one that was never LVM's. */
LM_MUST_CHECK int lm_adopt_let_go(struct lm_call *call, const struct lm_record *pool,
				  GError **error);

/* adopt_release.c */
LM_MUST_CHECK int lm_pool_release_method(struct lm_call *call, GError **error);
