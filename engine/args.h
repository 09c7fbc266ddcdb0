/*
 * Reads the words of a table line or of a message. The first fault sticks, and later calls do
 * nothing, so a parser is a plain list of what it expects. "what" names the argument in errors.
 */
#pragma once

#include "engine/table.h"

struct lm_args {
	char *const *words; /* those not yet taken; ends in NULL */
	GPtrArray *devs;    /* gains a struct lm_table_dev for each device; NULL in a message */
	GError *error;	    /* the first fault */
};

/* NULL after a fault. */
const char *lm_args_word(struct lm_args *args, const char *what);

/* Decimal digits alone. Returns min after a fault. */
uint64_t lm_args_number(struct lm_args *args, const char *what, uint64_t min, uint64_t max);

/* A number of sectors within these bounds, returned in bytes. */
uint64_t lm_args_sectors(struct lm_args *args, const char *what, uint64_t min, uint64_t max);
#define LM_MAX_SECTORS (INT64_MAX / LM_SECTOR)

/* The device is bound later; keep the pointer. It is valid even after a fault. */
struct lm_table_dev *lm_args_dev(struct lm_args *args, const char *what, unsigned roles);

/* Takes the next word if it is this keyword, in any case. */
bool lm_args_take(struct lm_args *args, const char *keyword);

/* The index in names, which ends in NULL, of the next word in any case. 0 after a fault. */
unsigned lm_args_choice(struct lm_args *args, const char *what, const char *const *names);

/*
 * An optional "N FEATURE..." group. names ends in NULL; the result has bit i set for names[i].
 * N may be at most the number of names.
 */
unsigned lm_args_features(struct lm_args *args, const char *const *names);

/* Appends " N FEATURE...", the reverse of the above. */
void lm_args_format_features(GString *out, unsigned features, const char *const *names);

/* Appends a space and the device's word, escaped. */
void lm_args_format_dev(GString *out, const struct lm_table_dev *dev);

/* Whether words remain and there has been no fault. */
bool lm_args_more(const struct lm_args *args);

/* A word made fit for an error: short, on one line, and with nothing invisible. g_free() it. */
char *lm_args_show(const char *word);

void lm_args_fail(struct lm_args *args, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* Hands over the first fault as -EINVAL. Words left over are one. */
LM_MUST_CHECK int lm_args_finish(struct lm_args *args, GError **error);
