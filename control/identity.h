/* Tells whether two words name the same thing, and whether a path still leads to the same disk. */
#pragma once

#include "io/base.h"

/*
 * For a disk, its WWID or partition UUID where it has one. For any other path, where it really
 * leads. Otherwise the word itself, without secrets.
 */
char *lm_word_identity(const char *word);

/* Fails if identity is that of a disk, and path now leads to something else. */
LM_MUST_CHECK int lm_identity_check(const char *path, const char *identity, GError **error);
