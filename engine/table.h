/*
 * Tables in device-mapper's syntax: lines of "START LENGTH TARGET ARGUMENT...", in sectors.
 *
 * Parsing needs no device and changes nothing. It finds the words that name devices, whose meaning
 * is the caller's business: the caller binds each to an lm_dev, then loads the table (mapped.h).
 */
#pragma once

#include "io/dev.h"

#define LM_TABLE_MAX_BYTES (4 * LM_MIB)
#define LM_TABLE_MAX_LINES 65536

/* How a target uses one of its devices. */
enum lm_dev_role {
	LM_ROLE_WRITTEN = 1 << 0,
	LM_ROLE_PRIVATE = 1 << 1,  /* the target's structures: nothing else may write there */
	LM_ROLE_METADATA = 1 << 2, /* may be formatted when the device is created */
	LM_ROLE_HOME = 1 << 3,	   /* the target runs on this device's loop; one to a line */
};

struct lm_table_dev {
	char *word; /* unescaped; the caller may replace it, with g_malloc()ed text */
	unsigned roles;
	struct lm_dev *dev; /* a reference, set by the caller and dropped with the table */
};

struct lm_target_type;

struct lm_table_line {
	uint64_t start, length; /* in bytes */
	const struct lm_target_type *type;
	void *config;	 /* the arguments, as the type parsed them */
	GPtrArray *devs; /* of struct lm_table_dev, in the order they were written */
};

typedef struct lm_table {
	GPtrArray *lines; /* of struct lm_table_line; at least one, without gaps, from 0 */
	gatomicrefcount references;
} lm_table_t;

/*
 * Takes tables as people save them: a byte-order mark, CRLF, tabs, blank and # lines, keywords in
 * any case, and the "name:" that dmsetup puts first. A backslash quotes the next character.
 */
LM_MUST_CHECK int lm_table_parse(const char *text, struct lm_table **table, GError **error);

/* Turns the bytes of a saved table, in UTF-8 or UTF-16, into text to parse and to g_free(). */
LM_MUST_CHECK int lm_table_decode(const void *bytes, size_t size, char **text, GError **error);

struct lm_table *lm_table_ref(struct lm_table *table);
void lm_table_unref(struct lm_table *table); /* accepts NULL; may yield, as lm_dev_unref() does */
G_DEFINE_AUTOPTR_CLEANUP_FUNC(lm_table_t, lm_table_unref)

uint64_t lm_table_size(const struct lm_table *table);

/* The table as dmsetup prints it, each line ending in a newline. It parses to an equal table. */
char *lm_table_format(const struct lm_table *table);

/* Appends a line as dmsetup prints it, given words that each follow a space. */
void lm_table_format_line(GString *out, const struct lm_table_line *line, const char *words);

/* Escapes text so that it is one word of a table. */
char *lm_table_quote(const char *text);

/* Splits one line or a message into unescaped words. */
GStrv lm_table_split(const char *text);
