/*
 * The catalogue: what the on-disk formats do not hold, in one SQLite file.
 *
 * Any plain thread may call in. A change is durable when its call returns, or when the outermost
 * transaction ends. A transaction shuts everyone else out, so it never spans I/O to a device.
 */
#pragma once

#include <jansson.h>

#include "io/base.h"

G_DEFINE_AUTOPTR_CLEANUP_FUNC(json_t, json_decref)

struct lm_catalogue;

/* Creates the file if need be. With a NULL path, it is empty and lives in memory. */
LM_MUST_CHECK int lm_catalogue_open(const char *path, struct lm_catalogue **catalogue,
				    GError **error);
void lm_catalogue_close(struct lm_catalogue *catalogue);

/* Runs those SQL scripts of the NULL-ended list that this part has not yet had. */
LM_MUST_CHECK int lm_catalogue_migrate(struct lm_catalogue *catalogue, const char *part,
				       const char *const *migrations, GError **error);

/* Transactions nest. The end commits if r is 0, else rolls back; it returns the outcome. */
void lm_catalogue_begin(struct lm_catalogue *catalogue);
LM_MUST_CHECK int lm_catalogue_end(struct lm_catalogue *catalogue, int r, GError **error);

/*
 * Runs one statement. types has a letter for each parameter: s for text (or NULL), i for an int,
 * I for an int64_t, j for a json_t. rows, unless NULL, receives an array of objects.
 */
LM_MUST_CHECK int lm_sql(struct lm_catalogue *catalogue, json_t **rows, GError **error,
			 const char *sql, const char *types, ...);

/* The same for the first row alone, which is NULL if there is none. */
LM_MUST_CHECK int lm_sql_row(struct lm_catalogue *catalogue, json_t **row, GError **error,
			     const char *sql, const char *types, ...);

/* Members of an object. One that is absent reads as NULL, 0 or false. */
const char *lm_json_text(const json_t *object, const char *key);
uint64_t lm_json_number(const json_t *object, const char *key);
bool lm_json_flag(const json_t *object, const char *key);

/* A device's entry, as it was when it was read. Tables may hold secrets: never print them. */
typedef struct lm_record {
	int64_t id; /* never used again; survives a rename */
	const char *name;
	const char *kind;  /* who made it: "table", "pool", "volume", "part", or a feature's word */
	const char *layer; /* the layer that its table is, or NULL if nothing was slid beneath */
	const char *table;
	const char *inactive_table; /* from `dm reload`, or NULL */
	const char *pending_table;  /* being loaded, or NULL */
	const char *serial;
	const char *parent; /* the name of what it was taken from, or NULL */
	const char *created;
	uint64_t size;
	uint64_t events;
	bool is_suspended, is_read_only;
	json_t *properties; /* an object */
	/* private: */
	json_t *row;
} lm_record_t;

/* Shares nothing, so another thread may have it: Jansson frees with no acquire barrier. */
struct lm_record *lm_record_copy(const struct lm_record *record);
void lm_record_free(struct lm_record *record);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(lm_record_t, lm_record_free)

/* -ENOENT if there is none. With a kind, -EMEDIUMTYPE if the device is of another. */
LM_MUST_CHECK int lm_record_find(struct lm_catalogue *catalogue, const char *name, const char *kind,
				 struct lm_record **record, GError **error);
LM_MUST_CHECK int lm_record_find_id(struct lm_catalogue *catalogue, int64_t id,
				    struct lm_record **record, GError **error);

/* A new array of struct lm_record, by name. kind and the prefix of the names may be NULL. */
LM_MUST_CHECK int lm_record_list(struct lm_catalogue *catalogue, const char *kind,
				 const char *prefix, GPtrArray **records, GError **error);

/* Merges the object changes, which it takes over, into the properties. A null removes one. */
LM_MUST_CHECK int lm_record_set(struct lm_catalogue *catalogue, int64_t id, json_t *changes,
				GError **error);

/* Fails with -EEXIST if a device has this name. */
LM_MUST_CHECK int lm_record_check_absent(struct lm_catalogue *catalogue, const char *name,
					 GError **error);

/*
 * Who names a DEV in a table, be it live, inactive or pending. An array of objects with "name",
 * "target" (its type), "position" (among the devices of the line, from 0) and "roles".
 */
LM_MUST_CHECK int lm_record_users(struct lm_catalogue *catalogue, const char *word, json_t **users,
				  GError **error);

/*
 * An intent is work on metadata that must be finished or undone if the process dies. The feature
 * that knows its kind recovers it when device, unless that is 0, is next activated for writing;
 * otherwise when the catalogue is next opened. It goes with its device. details is taken over.
 */
LM_MUST_CHECK int lm_intent_begin(struct lm_catalogue *catalogue, const char *kind, int64_t device,
				  json_t *details, int64_t *intent, GError **error);
LM_MUST_CHECK int lm_intent_end(struct lm_catalogue *catalogue, int64_t intent, GError **error);
