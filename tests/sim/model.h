/*
 * The model: what each sector of a device is allowed to hold.
 *
 * A sector holds one 64-bit value, repeated. A written value names the write, the device and the
 * sector, so stale, misplaced and foreign data and garbage can all be told apart.
 *
 * A history is a known content and the changes since. There is one rule: a sector may show any
 * change, finished or not, unless a change that began after its end has been acknowledged. A power
 * cut takes back the acknowledgement of all that is not durable.
 */
#pragma once

#include "io/base.h"

/* A count of the model's events, which gives them all an order. */
typedef uint32_t model_time_t;
#define MODEL_NEVER UINT32_MAX

#define MODEL_ZEROS UINT64_C(0)
#define MODEL_GARBAGE UINT64_MAX

uint64_t model_original(uint32_t sector); /* what a disk held before the run, with some holes */
uint64_t model_foreign(uint32_t sector);  /* what must never be seen */
model_time_t model_written_at(uint64_t value);

void model_encode(uint64_t value, void *sector);
uint64_t model_decode(const void *sector);
char *model_describe(uint64_t value);

/* What a device holds before it is written, and the liberties that its documentation allows it. */
struct nature {
	uint32_t original_sectors; /* the rest is zeros */
	bool discard_shows_original;
	bool discard_leaves_junk;
};

struct history {
	struct model *model;
	struct nature nature;
	uint8_t owner;
	uint32_t sectors;
	uint64_t *base;
	GPtrArray *changes;
};

enum change_kind {
	CHANGE_WRITE,
	CHANGE_ZERO,
	CHANGE_DISCARD, /* may do nothing, even when acknowledged */
	CHANGE_COPY,	/* of what source held at some time while the change was under way */
};

struct change {
	enum change_kind kind;
	uint32_t first, end;
	const struct history *source;
	uint32_t source_first;
	model_time_t started, ended, acknowledged, revoked;
	bool is_durable;
};

enum outcome {
	OUTCOME_UNKNOWN, /* it failed, or nobody lived to hear */
	OUTCOME_ACKNOWLEDGED,
	OUTCOME_DURABLE,
};

struct model {
	model_time_t now;
	uint8_t owners;
	GPtrArray *histories; /* all there have been, as later ones may be copies of them */
};

void model_init(struct model *model);
void model_clear(struct model *model);
model_time_t model_tick(struct model *model);

struct history *history_new(struct model *model, uint32_t sectors, struct nature nature);

/* A successor that starts from these values, which must be durable, of the first sectors. */
struct history *history_settle(const struct history *history, const uint64_t *values,
			       uint32_t sectors);

struct change *history_begin(struct history *history, enum change_kind kind, uint32_t first,
			     uint32_t end);
struct change *history_begin_copy(struct history *history, const struct history *source);
void history_end(struct history *history, struct change *change, enum outcome outcome);

/* What a CHANGE_WRITE puts into a sector. */
uint64_t history_stamp(const struct history *history, const struct change *change, uint32_t sector);

/* A flush that began at this time has succeeded. */
void history_flushed(struct history *history, model_time_t started);
void history_lose_cache(struct history *history);

/* Whether a read that began at since, and has just ended, may find this value. */
bool history_allows(const struct history *history, uint32_t sector, uint64_t value,
		    model_time_t since);

/* All that has happened to a sector, a line each. */
char *history_explain(const struct history *history, uint32_t sector);
