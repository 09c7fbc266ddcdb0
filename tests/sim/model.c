#include "model.h"

#include <string.h>

#define JUNK UINT64_C(0xdbdbdbdbdbdbdbdb) /* see LM_RAM_DISCARD_JUNK */
#define WORDS (LM_SECTOR / sizeof(uint64_t))

/* Owners below FIRST_OWNER are no devices. */
enum {
	ORIGINAL = 1,
	FOREIGN,
	FIRST_OWNER
};

static uint64_t stamp(model_time_t time, uint8_t owner, uint32_t sector)
{
	return (uint64_t)time << 32 | (uint64_t)owner << 24 | sector;
}

uint64_t model_original(uint32_t sector)
{
	return sector / 160 % 4 == 2 ? MODEL_ZEROS : stamp(0, ORIGINAL, sector);
}

uint64_t model_foreign(uint32_t sector)
{
	return stamp(0, FOREIGN, sector);
}

model_time_t model_written_at(uint64_t value)
{
	return value == JUNK || value == MODEL_GARBAGE ? 0 : value >> 32;
}

void model_encode(uint64_t value, void *sector)
{
	uint64_t *words = sector;

	for (size_t i = 0; i < WORDS; i++)
		words[i] = value;
}

uint64_t model_decode(const void *sector)
{
	const uint64_t *words = sector;

	return memcmp(words, words + 1, LM_SECTOR - sizeof(*words)) == 0 ? *words : MODEL_GARBAGE;
}

char *model_describe(uint64_t value)
{
	unsigned owner = value >> 24 & 0xff, sector = value & 0xffffff;

	if (value == MODEL_ZEROS)
		return g_strdup("zeros");
	if (value == JUNK)
		return g_strdup("what a discard left on a disk");
	if (value == MODEL_GARBAGE)
		return g_strdup("garbage");
	if (owner == FOREIGN)
		return g_strdup("what a disk's previous user left");
	if (owner == ORIGINAL)
		return g_strdup_printf("the original sector %u", sector);
	return g_strdup_printf("write %u to sector %u of owner %u", model_written_at(value), sector,
			       owner);
}

static void history_free(void *pointer)
{
	struct history *history = pointer;

	g_ptr_array_unref(history->changes);
	g_free(history->base);
	g_free(history);
}

void model_init(struct model *model)
{
	*model = (struct model){ .histories = g_ptr_array_new_with_free_func(history_free) };
}

void model_clear(struct model *model)
{
	g_ptr_array_unref(model->histories);
}

model_time_t model_tick(struct model *model)
{
	return ++model->now;
}

/* Takes over the base. */
static struct history *add_history(struct history shape)
{
	struct history *history = g_memdup2(&shape, sizeof(shape));

	history->changes = g_ptr_array_new_with_free_func(g_free);
	g_ptr_array_add(history->model->histories, history);
	return history;
}

struct history *history_new(struct model *model, uint32_t sectors, struct nature nature)
{
	uint8_t owner = FIRST_OWNER + model->owners++ % (UINT8_MAX - FIRST_OWNER);
	uint64_t *base = g_new0(uint64_t, sectors);

	for (uint32_t i = 0; i < MIN(sectors, nature.original_sectors); i++)
		base[i] = model_original(i);
	return add_history((struct history){ model, nature, owner, sectors, base, NULL });
}

struct history *history_settle(const struct history *history, const uint64_t *values,
			       uint32_t sectors)
{
	struct history next = *history;

	next.base = g_memdup2(history->base, history->sectors * sizeof(*values));
	memcpy(next.base, values, sectors * sizeof(*values));
	return add_history(next);
}

struct change *history_begin(struct history *history, enum change_kind kind, uint32_t first,
			     uint32_t end)
{
	struct change *change = g_new(struct change, 1);

	*change = (struct change){ .kind = kind,
				   .first = first,
				   .end = end,
				   .started = model_tick(history->model),
				   .ended = MODEL_NEVER,
				   .acknowledged = MODEL_NEVER,
				   .revoked = MODEL_NEVER };
	g_ptr_array_add(history->changes, change);
	return change;
}

struct change *history_begin_copy(struct history *history, const struct history *source)
{
	struct change *change = history_begin(history, CHANGE_COPY, 0, history->sectors);

	change->source = source;
	return change;
}

void history_end(struct history *history, struct change *change, enum outcome outcome)
{
	change->ended = model_tick(history->model);
	if (outcome != OUTCOME_UNKNOWN)
		change->acknowledged = change->ended;
	change->is_durable = outcome == OUTCOME_DURABLE;
}

uint64_t history_stamp(const struct history *history, const struct change *change, uint32_t sector)
{
	return stamp(change->started, history->owner, sector);
}

void history_flushed(struct history *history, model_time_t started)
{
	for (unsigned i = 0; i < history->changes->len; i++) {
		struct change *change = history->changes->pdata[i];

		change->is_durable |=
			change->acknowledged < started && change->revoked == MODEL_NEVER;
	}
}

void history_lose_cache(struct history *history)
{
	for (unsigned i = 0; i < history->changes->len; i++) {
		struct change *change = history->changes->pdata[i];

		if (!change->is_durable && change->revoked == MODEL_NEVER)
			change->revoked = model_tick(history->model);
	}
}

static bool covers(const struct change *change, uint32_t sector)
{
	return change->first <= sector && sector < change->end;
}

/* What ended before this time has been overwritten. 0 if even the base has not. */
static model_time_t horizon(const struct history *history, uint32_t sector, model_time_t since,
			    model_time_t until)
{
	for (unsigned i = history->changes->len; i-- > 0;) {
		const struct change *change = history->changes->pdata[i];

		if (covers(change, sector) && change->kind != CHANGE_DISCARD &&
		    change->acknowledged < since && until <= change->revoked)
			return change->started;
	}
	return 0;
}

static bool could_hold(const struct history *history, uint32_t sector, uint64_t value,
		       model_time_t since, model_time_t until);

static bool could_leave(const struct history *history, const struct change *change, uint32_t sector,
			uint64_t value)
{
	const struct nature *nature = &history->nature;

	switch (change->kind) {
	case CHANGE_WRITE:
		return value == history_stamp(history, change, sector);
	case CHANGE_ZERO:
		return value == MODEL_ZEROS;
	case CHANGE_DISCARD:
		return value == MODEL_ZEROS || (nature->discard_leaves_junk && value == JUNK) ||
		       (nature->discard_shows_original && value == model_original(sector));
	case CHANGE_COPY:
		return could_hold(change->source, sector - change->first + change->source_first,
				  value, change->started, change->ended);
	}
	return false;
}

static bool could_hold(const struct history *history, uint32_t sector, uint64_t value,
		       model_time_t since, model_time_t until)
{
	model_time_t oldest = horizon(history, sector, since, until);

	if (oldest == 0 && value == history->base[sector])
		return true;
	for (unsigned i = history->changes->len; i-- > 0;) {
		const struct change *change = history->changes->pdata[i];

		if (covers(change, sector) && change->ended > oldest && change->started < until &&
		    could_leave(history, change, sector, value))
			return true;
	}
	return false;
}

bool history_allows(const struct history *history, uint32_t sector, uint64_t value,
		    model_time_t since)
{
	return could_hold(history, sector, value, since, MODEL_NEVER);
}

static const char *fate(const struct change *change)
{
	if (change->acknowledged == MODEL_NEVER)
		return "not acknowledged";
	if (change->is_durable)
		return "durable";
	return change->revoked == MODEL_NEVER ? "acknowledged" : "acknowledged, but never flushed";
}

char *history_explain(const struct history *history, uint32_t sector)
{
	static const char *const kinds[] = { "write", "zero", "discard", "copy" };
	g_autofree char *base = model_describe(history->base[sector]);
	GString *text = g_string_new(NULL);

	g_string_printf(text, "  as owner %u, it held %s", history->owner, base);
	for (unsigned i = 0; i < history->changes->len; i++) {
		const struct change *change = history->changes->pdata[i];

		if (covers(change, sector))
			g_string_append_printf(text, "\n  %s %u, until %d, of sectors %u to %u: %s",
					       kinds[change->kind], change->started,
					       (int)change->ended, change->first, change->end - 1,
					       fate(change));
	}
	return g_string_free(text, FALSE);
}
