/*
 * LVM, through its own commands: it alone reads and writes a volume group's metadata.
 *
 * A thin pool is made of two hidden volumes, its components. LVM can activate them by themselves,
 * and while they are so it refuses to activate the pool. That is how lunmap holds a pool, on any
 * kind of volume and beside others that are in use.
 */
#pragma once

#include "control/catalogue.h"

/* On a pool that lunmap has adopted. */
#define LM_LVM_POOL_TAG "lunmap"
/* On a volume that skips activation only because of that. */
#define LM_LVM_SKIP_TAG "lunmap-skip"

/* An LV is an object of strings: the fields that lvs reports. Start it zeroed. */
typedef struct lm_lvm_pool {
	char *group;
	const json_t *lv, *data, *metadata;
	json_t *volumes; /* an array of the pool's thin LVs */
	json_t *all;	 /* every LV of the group, by name */
} lm_lvm_pool_t;

/* name is VG/POOL. It replaces what the struct held. */
LM_MUST_CHECK int lm_lvm_read(const char *name, struct lm_lvm_pool *pool, GError **error);
void lm_lvm_pool_clear(struct lm_lvm_pool *pool);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(lm_lvm_pool_t, lm_lvm_pool_clear)

/* A field is never NULL. A list is such as lv_tags or lv_role. */
const char *lm_lv_text(const json_t *lv, const char *field);
uint64_t lm_lv_number(const json_t *lv, const char *field);
bool lm_lv_lists(const json_t *lv, const char *field, const char *item);

/* VG/LV. */
char *lm_lv_full_name(const json_t *lv);

/* The pool's thin LV that has this item in a field, or NULL. */
const json_t *lm_lvm_find(const struct lm_lvm_pool *pool, const char *field, const char *item);

/* Runs lvm with these words, which end in NULL. A failure carries its complaint. */
LM_MUST_CHECK int lm_lvm_run(GError **error, ...) G_GNUC_NULL_TERMINATED;
LM_MUST_CHECK int lm_lvm_run_words(const char *const *words, char **output, GError **error);

/* Sets *is_member if path leads to a physical volume of the pool's group. */
LM_MUST_CHECK int lm_lvm_has_disk(const struct lm_lvm_pool *pool, const char *path, bool *is_member,
				  GError **error);

/* -EBUSY if the kernel has the pool active. */
LM_MUST_CHECK int lm_lvm_check_inactive(const struct lm_lvm_pool *pool, GError **error);

/* Activates the components, writable, at their lv_dm_path. Writes to no disk. */
LM_MUST_CHECK int lm_lvm_raise_components(const struct lm_lvm_pool *pool, GError **error);
LM_MUST_CHECK int lm_lvm_lower_components(const struct lm_lvm_pool *pool, GError **error);

/* Whether a component is active and writable. Runs no command. */
bool lm_lvm_is_raised(const char *path);

/* Tags the pool, and has it and its volumes skip activation; and the reverse. Both can be repeated.
 */
LM_MUST_CHECK int lm_lvm_mark(const struct lm_lvm_pool *pool, GError **error);
LM_MUST_CHECK int lm_lvm_unmark(const struct lm_lvm_pool *pool, GError **error);
