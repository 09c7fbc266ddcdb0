/*
 * LIO's files in configfs. Anyone may read them. Only the command line writes: a write can wait for
 * tcmu-runner, which must therefore never make one.
 */
#pragma once

#include "io/base.h"

#define LM_CONFIGFS "/sys/kernel/config"
#define LM_LIO LM_CONFIGFS "/target"
#define LM_LIO_CORE LM_LIO "/core"
#define LM_LIO_ISCSI LM_LIO "/iscsi"

/* The text without white space at its end, or NULL if it cannot be read. */
char *lm_lio_read(const char *folder, const char *file);

/* Whether the file can be read, and holds this text. */
bool lm_lio_holds(const char *folder, const char *file, const char *text);

/* The paths of the folders in folder/inner whose names have the prefix. inner may be NULL. */
GStrv lm_lio_list(const char *folder, const char *inner, const char *prefix);

/* Where the folder's symbolic link leads, as an absolute path; NULL if it has none. */
char *lm_lio_follow(const char *folder);

/* One write call, as configfs needs. An error never quotes the value, which may be a secret. */
LM_MUST_CHECK int lm_lio_write(const char *folder, const char *file, const char *value,
			       GError **error);

/* These succeed if there is nothing to do. */
LM_MUST_CHECK int lm_lio_make(const char *folder, GError **error);
LM_MUST_CHECK int lm_lio_make_linked(const char *folder, const char *target, GError **error);
LM_MUST_CHECK int lm_lio_remove(const char *folder, GError **error);
