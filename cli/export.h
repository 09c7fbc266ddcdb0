/*
 * `lunmap export` makes LIO agree with the catalogue.
 *
 * Every command locks its export, changes the catalogue, and then works from the new definition
 * (control/export.h). Each step in configfs can be repeated, so whatever a crash leaves is mended
 * by the same command or by `restore`. A target is enabled last and disabled first.
 */
#pragma once

#include "cli/command.h"
#include "control/export.h"

/* The commands (export_change.c, export_restore.c) */

int lm_export_create(struct lm_invocation *invocation, json_t **result, GError **error);
int lm_export_allow(struct lm_invocation *invocation, json_t **result, GError **error);
int lm_export_revoke(struct lm_invocation *invocation, json_t **result, GError **error);
int lm_export_delete(struct lm_invocation *invocation, json_t **result, GError **error);
int lm_export_restore(struct lm_invocation *invocation, json_t **result, GError **error);

/* A command's hold on the state directory (export_session.c) */

typedef struct lm_export_session {
	char *state_dir;
	struct lm_client *client;
	bool has_runner; /* tcmu-runner owns the directory, and answers the kernel */
	int lock_fd;	 /* 0 until it is needed */
} lm_export_session_t;

/* Waits for a tcmu-runner that is starting, and refuses one that serves another directory. */
LM_MUST_CHECK int lm_export_session_open(struct lm_export_session *session, const char *state_dir,
					 GError **error);
void lm_export_session_close(struct lm_export_session *session);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(lm_export_session_t, lm_export_session_close)

/* Without tcmu-runner, making or removing a storage object would hang in the kernel. */
int lm_export_fail_without_runner(GError **error);

/* Waits for other commands on this device or, with NULL, on any. Closing unlocks too. */
LM_MUST_CHECK int lm_export_lock(struct lm_export_session *session, const char *name,
				 GError **error);
void lm_export_unlock_all(struct lm_export_session *session);

/* LIO as a whole (export_lio.c) */

/* Mounts configfs, loads the iSCSI target, and makes the folder for persistent reservations. */
LM_MUST_CHECK int lm_export_prepare_lio(GError **error);

/* Makes or mends the storage object and the target. A session that is in order goes on. */
LM_MUST_CHECK int lm_export_apply(const json_t *definition, GError **error);

LM_MUST_CHECK int lm_export_withdraw(const struct lm_export_session *session,
				     const json_t *definition, GError **error);

/*
 * Removes the targets and storage objects that lunmap made, and that are not those of the array
 * exports. With a name, only those of that device. Counts them in *removed.
 */
LM_MUST_CHECK int lm_export_sweep(const struct lm_export_session *session, const json_t *exports,
				  const char *name, unsigned *removed, GError **error);

/* Storage objects, each known by its folder (export_backstore.c) */

/* NULL if there is none. */
char *lm_export_backstore_find(const json_t *definition);

/* Whether it was made to the end, and from this definition. */
bool lm_export_backstore_fits(const char *folder, const json_t *definition);

/* If lunmap names one so, the device in its cfgstring, or "" if there is none. Otherwise NULL. */
char *lm_export_backstore_device(const char *name, const char *cfgstring);

LM_MUST_CHECK int lm_export_backstore_make(const json_t *definition, char **folder, GError **error);
LM_MUST_CHECK int lm_export_backstore_remove(const char *folder, GError **error);

/* Deletes the reservations that were to outlast a restart. */
LM_MUST_CHECK int lm_export_forget_reservations(const json_t *definition, GError **error);

/* Targets (export_target.c) */

/* lunmap's targets bear this and their device's name as TargetAlias, which targetcli saves too. */
#define LM_EXPORT_ALIAS_PREFIX "lunmap "

/* For one that lunmap made, the name of its device, or "" if it is half made. Otherwise NULL. */
char *lm_export_target_device(const char *folder);

/* Whether the definition's target exists, and is someone else's. */
bool lm_export_target_is_foreign(const json_t *definition);

LM_MUST_CHECK int lm_export_target_apply(const json_t *definition, const char *backstore,
					 GError **error);

/* Only who may log in, and only if the target exists. Needs no tcmu-runner. */
LM_MUST_CHECK int lm_export_target_apply_access(const json_t *definition, GError **error);

/* Returns once its sessions have ended. */
LM_MUST_CHECK int lm_export_target_remove(const char *folder, GError **error);

/* targetcli's saved configuration (export_saved.c) */

/*
 * Takes an initiator of this device, or with NULL its whole export, out of the saved file. That is
 * restored at boot before `export restore` runs, and would let them in meanwhile.
 */
LM_MUST_CHECK int lm_export_unsave(const char *name, const char *initiator, GError **error);
