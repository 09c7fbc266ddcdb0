/*
 * What a target implements. A target takes lm_devs and is one, so anything stacks on anything.
 *
 *	parse -> create -> resume <-> suspend -> the last lm_dev_unref()
 *
 * All but parse and format run in a coroutine on the target's loop, and may yield. Requests reach
 * a target only while it is resumed, with offsets counted from the start of its line. Messages and
 * status may come at any time after the first resume, also side by side.
 */
#pragma once

#include "engine/args.h"
#include "io/redo_log.h"

enum lm_event {
	LM_EVENT_NOTICE,	/* worth logging, but device-mapper would raise no event for it */
	LM_EVENT_DATA_LOW,	/* a pool or a snapshot store is filling up */
	LM_EVENT_METADATA_LOW,	/* likewise its metadata device */
	LM_EVENT_MODE,		/* out of space, read-only, invalid, paused, or well again */
	LM_EVENT_DEVICE_FAILED, /* a mirror leg, a stripe, a log */
	LM_EVENT_DONE,		/* a merge, a hydration or a resync has finished */
};

/*
 * What the owner of a device gives its targets; it outlives them. The callbacks run on a target's
 * loop. They may yield, but not block the thread.
 */
struct lm_host {
	/* Must not wait for the device: hand any work to another thread. */
	void (*event)(struct lm_host *host, enum lm_event event, const char *text);
	/* The log of uncommitted changes for this metadata device, which the target frees. */
	int (*open_redo_log)(struct lm_host *host, const struct lm_table_dev *metadata,
			     struct lm_redo_log **log, GError **error);
	/*
	 * Facts that the formats have no room for, such as a stale mirror leg. remember returns
	 * once the value is durable; NULL forgets. recall returns text to g_free(), or NULL.
	 */
	int (*remember)(struct lm_host *host, const char *key, const char *value);
	char *(*recall)(struct lm_host *host, const char *key);
	size_t cache_bytes; /* for each metadata device */
};

enum lm_load_flags {
	/* The device is being created: blank metadata is formatted; sync and nosync count. */
	LM_LOAD_CREATE = 1 << 0,
	/* Write to no device and start nothing, but report the mode that the table asks for. */
	LM_LOAD_LOOK_ONLY = 1 << 1,
	/* The process is short-lived: background work runs only while someone waits for it. */
	LM_LOAD_NO_BACKGROUND = 1 << 2,
};

struct lm_target {
	struct lm_dev dev;
	const struct lm_table_line *line; /* with its devices bound; outlives the target */
	struct lm_host *host;
	unsigned load_flags;
};

struct lm_target_spec {
	const struct lm_table_line *line;
	struct lm_host *host;
	unsigned load_flags;
	/* On a reload, the suspended target of the same type, start and loop; otherwise NULL. */
	struct lm_target *previous;
};

struct lm_target_type {
	const char *name;
	bool must_be_alone; /* the only line of its table */
	bool only_remaps;   /* keeps no state: to flush it is to flush its devices */

	size_t config_size;
	/* Fills the zeroed config. length is the line's, in bytes. Faults go into args. */
	void (*parse)(void *config, uint64_t length, struct lm_args *args);
	void (*clear_config)(void *config); /* optional: frees what parse allocated */
	/* Appends the arguments, each after a space. */
	void (*format)(const void *config, GString *out);

	/*
	 * Checks the devices and reads metadata, but writes nothing: another line may yet fail,
	 * and then the previous target is resumed.
	 */
	int (*create)(const struct lm_target_spec *spec, struct lm_target **target, GError **error);

	/* The rest is optional. resume formats, grows and starts background work. */
	int (*resume)(struct lm_target *target, GError **error);
	/* Stops background work and commits. No request is in flight. It is suspended regardless.
	 */
	int (*suspend)(struct lm_target *target, GError **error);
	/* A reload has put successor in its place for good. No request has reached that yet. */
	int (*replaced)(struct lm_target *target, const struct lm_table *successor);
	/*
	 * It is suspended and has left its device for good, by an unload or a reload. A message or
	 * a job may still hold it, but from the return on, its devices can have another owner.
	 */
	void (*dropped)(struct lm_target *target);
	/* Appends the status, each word after a space. */
	void (*status)(struct lm_target *target, GString *out);
	/* In place of format, where the arguments in effect differ from those written. */
	void (*format_live)(struct lm_target *target, GString *out);
	/* Calls lm_args_finish() before it acts. */
	int (*message)(struct lm_target *target, struct lm_args *args, GError **error);
};

/* Sets up target on the current loop, as long as its line, and read-only if only looking. */
void lm_target_init(struct lm_target *target, const struct lm_dev_ops *ops,
		    const struct lm_target_spec *spec);

/* Fails with a line that names the device unless it holds at least size bytes. */
LM_MUST_CHECK int lm_target_need_size(const struct lm_table_dev *dev, uint64_t size,
				      GError **error);

void lm_target_event(struct lm_target *target, enum lm_event event, const char *format, ...)
	G_GNUC_PRINTF(3, 4);

/* By name, in any case. NULL if there is none. */
const struct lm_target_type *lm_target_type_find(const char *name);

/* The names of all types, separated by commas. g_free() it. */
char *lm_target_type_names(void);
