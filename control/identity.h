/* Tells whether two words name the same thing, and whether a path still leads to the same disk. */
#pragma once

#include "control/catalogue.h"

/*
 * For a disk, its WWID or partition UUID where it has one. For any other path, where it really
 * leads. Otherwise the word itself, without secrets.
 */
char *lm_word_identity(const char *word);

/*
 * The same, but a file that a table names by another path gets the identity that it has there. The
 * path alone cannot tell a hard link, a bind mount, or a directory that has moved and left a link.
 */
LM_MUST_CHECK int lm_word_identify(struct lm_catalogue *catalogue, const char *word,
				   char **identity, GError **error);

/* Whether both paths lead to one file, directory or block device. */
bool lm_path_is_same(const char *a, const char *b);

/* Text that tells what is at a path from whatever takes its place later. Empty if nothing is. */
char *lm_path_inode(const char *path);

/* The same for the regular file that a path leads to. NULL for anything else. */
char *lm_file_inode(const char *path);

/* Fails if identity is that of a disk, and path now leads to something else. */
LM_MUST_CHECK int lm_identity_check(const char *path, const char *identity, GError **error);
