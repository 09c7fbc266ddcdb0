/*
 * Exports: a device as LUN 0 of an iSCSI target of its own.
 *
 * The catalogue says what should be, and the command line makes LIO agree (cli/export.h). They pass
 * a *definition*, which holds secrets and is never printed:
 *
 *   name, serial, size            the device's
 *   target, portals, block_size
 *   open, read_only, needs_chap
 *   backstore, cfgstring          of the storage object
 *   chap_user, chap_secret, mutual_user, mutual_secret      each may be absent
 *   initiators                    objects with name, read_only and the four above
 */
#pragma once

#include "control/call.h"

#define LM_EXPORT_GROUP "tpgt_1"
#define LM_EXPORT_LUN "lun/lun_0"

/* Each is followed by lm_export_label(). The naming authority is the one that LIO's tools use. */
#define LM_EXPORT_TARGET_PREFIX "iqn.2003-01.org.linux-iscsi.lunmap:"
#define LM_EXPORT_BACKSTORE_PREFIX "lunmap-"
#define LM_EXPORT_SERIAL_DIGITS 12

/* The folders of the export's target and of its portal group, in configfs. */
char *lm_export_target_folder(const json_t *definition);
char *lm_export_group_folder(const json_t *definition);

/* The folder of the storage object that is its target's LUN, or NULL; and whether it is its own. */
char *lm_export_lun_folder(const json_t *definition);
bool lm_export_has_its_lun(const json_t *definition);

/* The initiator of this name, or NULL. */
const json_t *lm_export_find_initiator(const json_t *definition, const char *name);

/* What may be shown, with its state in LIO. The login is for the initiator, which may be NULL. */
json_t *lm_export_describe(const json_t *definition, const char *initiator);

/* Settings, as people write them (export_settings.c) */

struct lm_chap {
	const char *user, *secret, *mutual_user, *mutual_secret;
};

struct lm_chap lm_chap_from_params(struct lm_call *call);
struct lm_chap lm_chap_from_json(const json_t *object);
bool lm_chap_equal(const struct lm_chap *a, const struct lm_chap *b);
LM_MUST_CHECK int lm_chap_check(const struct lm_chap *chap, GError **error);

/* Gives it in lower case, as LIO compares it. */
LM_MUST_CHECK int lm_iscsi_name_parse(const char *text, char **name, GError **error);

/* From an array of ADDRESS[:PORT], which may be NULL, to a sorted one as configfs spells them. */
LM_MUST_CHECK int lm_portals_parse(const json_t *texts, json_t **portals, GError **error);

/* Readable, valid in an iSCSI name, and unlike that of any other device on any host. */
char *lm_export_label(const char *name, const char *serial);
