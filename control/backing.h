/* What devices are made of. A "word" is a DEV: @name, a path, major:minor or a URL. */
#pragma once

#include "control/call.h"
#include "engine/table.h"

/* Whether it is a path, rather than one of the other three. */
bool lm_word_is_path(const char *word);

/* Refuses to make a file under /dev, where a disk was surely meant. */
LM_MUST_CHECK int lm_path_check_creatable(const char *path, GError **error);

/* The word as it is stored: a relative path starts at directory, or is refused if that is NULL. */
LM_MUST_CHECK int lm_word_resolve(const char *word, const char *directory, char **resolved,
				  GError **error);

/* The word without its secrets, fit to be shown. */
char *lm_word_public(const char *word);

/* The same for a whole table. */
char *lm_table_public(const char *table);

/* The word at this position, from 0, among the devices of a table's first line; or NULL. */
char *lm_table_word(const char *text, unsigned position);

/* Whether a stored table is one line of this target. */
bool lm_table_is(const char *text, const char *target);

/* A new array that borrows the struct lm_table_dev of every line. */
GPtrArray *lm_table_devs(const struct lm_table *table);

/* Opens any DEV through the handle that tables share. *dev is borrowed until the call ends. */
LM_MUST_CHECK int lm_backing_open(struct lm_call *call, const char *word, struct lm_dev **dev,
				  GError **error);

enum lm_backing_flags {
	LM_BACKING_PREALLOCATE = 1 << 0, /* a new file is not sparse */
	LM_BACKING_BLANK = 1 << 1,	 /* what exists must start with a MiB of zeros */
	LM_BACKING_FORCE = 1 << 2,	 /* wipe its start instead of refusing what it holds */
	LM_BACKING_DISPOSABLE = 1 << 3,	 /* a new file is deleted once no table names it any more */
};

/*
 * Readies a DEV to be overwritten. A path that does not exist becomes a file of size bytes, which
 * is deleted again unless a table names it when the call ends. Anything else must be unused,
 * writable and free of signatures, and keeps its size. *dev is borrowed until the call ends.
 */
LM_MUST_CHECK int lm_backing_prepare(struct lm_call *call, const char *word, uint64_t size,
				     unsigned flags, struct lm_dev **dev, GError **error);
