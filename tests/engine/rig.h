/*
 * A machine for engine tests: named RAM disks on one power supply, named mapped devices, and a host
 * for each that keeps events, redo logs and facts in memory. Use it in a coroutine (lm_test_add).
 *
 *	g_autoptr(lm_rig_t) rig = lm_rig_new(seed);
 *	lm_rig_add_disk(rig, "a", LM_MIB);
 *	struct lm_dev *dev = lm_rig_load(rig, "top", LM_LOAD_CREATE, "0 2048 linear a 0");
 *	...
 *	lm_rig_cut_power(rig);
 *	lm_rig_load(rig, "top", 0, "0 2048 linear a 0");
 *
 * A word in a table is the name of a disk or of a mapped device. Every pointer returned is the
 * rig's, and lasts as long as it does, across crashes too. Calls that return no error assert.
 */
#pragma once

#include "engine/mapped.h"
#include "support/co_test.h"
#include "support/ram_disk.h"

typedef struct lm_rig lm_rig_t;

/* May be changed at any time. */
struct lm_rig_settings {
	size_t cache_bytes;    /* for devices not named yet; 1 MiB */
	size_t redo_log_bytes; /* for logs not opened yet; LM_REDO_LOG_BYTES */
	int remember_error;    /* a negative errno makes the hosts fail to remember */
};

struct lm_rig *lm_rig_new(uint32_t seed);

/* Unloads what is still loaded, and ignores errors. */
void lm_rig_free(struct lm_rig *rig);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(lm_rig_t, lm_rig_free)

struct lm_rig_settings *lm_rig_settings(struct lm_rig *rig);

struct lm_dev *lm_rig_add_disk(struct lm_rig *rig, const char *name, uint64_t size);

/* Names any other device, taking a reference. Crashes leave it alone. */
void lm_rig_add_dev(struct lm_rig *rig, const char *name, struct lm_dev *dev);

struct lm_dev *lm_rig_dev(struct lm_rig *rig, const char *name);

/* Made, with no table, when it is first named. */
struct lm_mapped *lm_rig_mapped(struct lm_rig *rig, const char *name);

/* Parses a table and binds its words, for lm_mapped_push() and the like. The caller unrefs it. */
struct lm_table *lm_rig_bind(struct lm_rig *rig, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* Loads or reloads the mapped device of this name. flags are lm_load_flags. */
struct lm_dev *lm_rig_load(struct lm_rig *rig, const char *name, unsigned flags, const char *format,
			   ...) G_GNUC_PRINTF(4, 5);
LM_MUST_CHECK int lm_rig_try_load(struct lm_rig *rig, const char *name, unsigned flags,
				  const char *text, GError **error);

/* The table must fail to parse or to load, with one line that contains reason. */
void lm_rig_assert_refused(struct lm_rig *rig, unsigned flags, const char *text,
			   const char *reason);

/* A clean stop of one device, or of all from the top down. */
void lm_rig_unload(struct lm_rig *rig, const char *name);
void lm_rig_unload_all(struct lm_rig *rig);

/*
 * Both unload every device while no I/O gets through, and then heal the disks. The disks' caches
 * and the redo logs outlive the process, but not the power; facts outlive both. The power may have
 * been cut already, by lm_ram_disk_cut_power_at() on any of the disks.
 */
void lm_rig_kill_process(struct lm_rig *rig);
void lm_rig_cut_power(struct lm_rig *rig);

/* Fixes the redo logs and facts as they are now, for one of those two to follow. Never yields. */
void lm_rig_start_dying(struct lm_rig *rig);

/* Without the last newline. */
const char *lm_rig_status(struct lm_rig *rig, const char *name);
const char *lm_rig_table(struct lm_rig *rig, const char *name);

/* Sends a message to sector 0. */
void lm_rig_message(struct lm_rig *rig, const char *name, const char *format, ...)
	G_GNUC_PRINTF(3, 4);

/* Events of all devices, since the rig was made, crashed or told to forget them. */
unsigned lm_rig_count_events(struct lm_rig *rig, enum lm_event event);
const char *lm_rig_last_event(struct lm_rig *rig, enum lm_event event); /* its text, or NULL */
void lm_rig_forget_events(struct lm_rig *rig);

/* Yields until there has been such an event. Fails after an hour of the loop's time. */
void lm_rig_wait_for_event(struct lm_rig *rig, enum lm_event event);
