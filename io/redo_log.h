/*
 * The log of uncommitted metadata changes, which lets an acknowledged write outlive the process.
 *
 * It lives in memory that the host keeps (a mapped file on tmpfs), so appending is a few stores.
 * It dies with the host, as the disks' caches do. Its records are filed under a base: the checksum
 * of the superblock they were made on top of. While a commit is being written the disk may hold
 * either of two superblocks, so the log has two segments:
 *
 *	append ... seal(new base) ... append ... retire ... append ... seal ...
 *	           `--- the commit is written ---'
 *
 * The process may die between any two instructions. No call yields.
 */
#pragma once

#include "io/base.h"

#define LM_REDO_LOG_BYTES LM_MIB

/* The meaning of the fields is the target's. */
struct lm_redo_record {
	uint32_t kind;
	uint32_t id;
	uint64_t values[3];
};

struct lm_redo_log;

/* Maps path, creating it if need be. What another boot of the host left there is forgotten. */
LM_MUST_CHECK int lm_redo_log_open(const char *path, struct lm_redo_log **log, GError **error);

/* A log in the caller's memory, which is zeroed before its first use. A smaller one fills sooner.
 */
struct lm_redo_log *lm_redo_log_in_memory(void *memory, size_t size);

/* Removes the file if the log holds no record. Accepts NULL. */
void lm_redo_log_free(struct lm_redo_log *log);

/*
 * Calls apply, oldest first, for each record that the superblock with this checksum lacks; for
 * none if the log was not made on top of it. Changes nothing. Stops at apply's first error, and
 * returns it. apply may yield.
 */
LM_MUST_CHECK int lm_redo_log_replay(const struct lm_redo_log *log, uint32_t base,
				     int (*apply)(void *arg, const struct lm_redo_record *record),
				     void *arg);

/*
 * Forgets every record and starts on top of base. After a replay, commit first, without sealing:
 * until that commit is durable the old records are still needed.
 */
void lm_redo_log_reset(struct lm_redo_log *log, uint32_t base);

/* When it is full, a commit makes room. */
bool lm_redo_log_is_full(const struct lm_redo_log *log);
void lm_redo_log_append(struct lm_redo_log *log, const struct lm_redo_record *record);

/* The records so far are in the commit about to be written, whose superblock has checksum base. */
void lm_redo_log_seal(struct lm_redo_log *log, uint32_t base);

/* That commit is durable. */
void lm_redo_log_retire(struct lm_redo_log *log);
