#include "engine/live.h"

#include <inttypes.h>

#include "engine/stacking.h"

#define MAX_PARALLEL_PARTS 32

/* What a call carries to a target's loop. Each uses the fields that it needs. */
struct call {
	struct lm_target *target;
	GError **error;
	const struct lm_target_spec *spec;
	const struct lm_table *successor;
	struct lm_host *host;
	struct lm_args *args;
	GString *out;
};

static int call_target(struct lm_target *target, int (*fn)(void *arg), struct call call)
{
	call.target = target;
	return lm_loop_call(target->dev.loop, fn, &call);
}

/* The index of the line that holds offset, or of the last one. */
static unsigned find_line(const struct lm_live *live, uint64_t offset)
{
	unsigned low = 0, high = live->count;

	while (high - low > 1) {
		unsigned middle = low + (high - low) / 2;

		if (live->lines[middle].target->line->start <= offset)
			low = middle;
		else
			high = middle;
	}
	return low;
}

static struct lm_target *find_target(const struct lm_live *live, uint64_t offset)
{
	return live->lines[find_line(live, offset)].target;
}

static struct lm_loop *home_loop(const struct lm_table_line *line)
{
	for (unsigned i = 0; i < line->devs->len; i++) {
		const struct lm_table_dev *dev = line->devs->pdata[i];

		if (dev->roles & LM_ROLE_HOME)
			return dev->dev->loop;
	}
	return lm_loop_current();
}

static struct lm_target *find_previous(const struct lm_live *previous,
				       const struct lm_table_line *line)
{
	if (!previous)
		return NULL;

	struct lm_target *target = find_target(previous, line->start);
	bool matches = target->line->type == line->type && target->line->start == line->start &&
		       target->dev.loop == home_loop(line);
	return matches ? target : NULL;
}

static int create_target(void *arg)
{
	struct call *call = arg;

	return call->spec->line->type->create(call->spec, &call->target, call->error);
}

/* Hundreds of lines may map one disk, which one flush serves. */
static void list_devices_to_flush(struct lm_live *live)
{
	g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);

	for (unsigned i = 0; i < live->count; i++) {
		struct lm_target *target = live->lines[i].target;

		if (!target->line->type->only_remaps) {
			g_ptr_array_add(live->to_flush, &target->dev);
			continue;
		}
		for (unsigned j = 0; j < target->line->devs->len; j++) {
			const struct lm_table_dev *lower = target->line->devs->pdata[j];

			if (g_hash_table_add(seen, lower->dev))
				g_ptr_array_add(live->to_flush, lower->dev);
		}
	}
}

static void name_line(const struct lm_live *live, unsigned index, GError **error)
{
	if (live->table->lines->len > 1)
		g_prefix_error(error, "table line %u: ", index + 1);
}

int lm_live_create(struct lm_table *table, struct lm_host *host, unsigned load_flags,
		   const struct lm_live *previous, struct lm_live **live, GError **error)
{
	g_autoptr(lm_live_t) made =
		g_malloc0(sizeof(*made) + table->lines->len * sizeof(made->lines[0]));

	made->table = lm_table_ref(table);
	made->to_flush = g_ptr_array_new();
	made->with_space = g_ptr_array_new();
	made->references = 1;
	for (; made->count < table->lines->len; made->count++) {
		const struct lm_table_line *line = table->lines->pdata[made->count];
		struct lm_target_spec spec = { line, host, load_flags,
					       find_previous(previous, line) };
		struct call call = { .spec = &spec, .error = error };

		int r = lm_loop_call(home_loop(line), create_target, &call);
		if (r < 0) {
			name_line(made, made->count, error);
			return r;
		}
		made->lines[made->count].target = call.target;
	}
	list_devices_to_flush(made);
	*live = g_steal_pointer(&made);
	return 0;
}

struct lm_live *lm_live_ref(struct lm_live *live)
{
	if (live)
		live->references++;
	return live;
}

void lm_live_unref(struct lm_live *live)
{
	if (!live || --live->references > 0)
		return;
	for (unsigned i = 0; i < live->count; i++)
		lm_dev_unref(&live->lines[i].target->dev);
	g_ptr_array_unref(live->to_flush);
	g_ptr_array_unref(live->with_space);
	lm_table_unref(live->table);
	g_free(live);
}

static int suspend_target(void *arg)
{
	struct call *call = arg;

	return call->target->line->type->suspend(call->target, call->error);
}

int lm_live_suspend(struct lm_live *live, GError **error)
{
	int result = 0;

	for (unsigned i = 0; live && i < live->count; i++) {
		struct lm_live_line *line = &live->lines[i];
		struct call call = { .error = result == 0 ? error : NULL };

		if (line->is_resumed && line->target->line->type->suspend) {
			int r = call_target(line->target, suspend_target, call);

			result = result < 0 ? result : r;
		}
		line->is_resumed = false;
	}
	return result;
}

static int resume_target(void *arg)
{
	struct call *call = arg;

	return call->target->line->type->resume(call->target, call->error);
}

/* Space is asked for as often as writes come, too often to ask each line of a long table. */
static void list_devices_with_space(struct lm_live *live)
{
	g_ptr_array_set_size(live->with_space, 0);
	for (unsigned i = 0; i < live->count; i++) {
		struct lm_dev *dev = &live->lines[i].target->dev;
		struct lm_space space;

		if (live->count == 1 || lm_dev_space(dev, &space))
			g_ptr_array_add(live->with_space, dev);
	}
}

int lm_live_resume(struct lm_live *live, GError **error)
{
	if (!live)
		return 0;
	for (unsigned i = 0; i < live->count; i++) {
		struct lm_live_line *line = &live->lines[i];
		int r = 0;

		if (!line->is_resumed && line->target->line->type->resume)
			r = call_target(line->target, resume_target,
					(struct call){ .error = error });
		if (r < 0) {
			name_line(live, i, error);
			lm_live_suspend(live, NULL);
			return r;
		}
		line->is_resumed = true;
	}
	list_devices_with_space(live);
	return 0;
}

static int tell_replaced(void *arg)
{
	struct call *call = arg;

	return call->target->line->type->replaced(call->target, call->successor);
}

int lm_live_hand_over(struct lm_live *live, const struct lm_table *successor, GError **error)
{
	for (unsigned i = 0; live && i < live->count; i++) {
		struct lm_target *target = live->lines[i].target;
		const struct lm_target_type *type = target->line->type;
		struct call call = { .successor = successor };
		int r = type->replaced ? call_target(target, tell_replaced, call) : 0;

		if (r < 0)
			return lm_fail_errno(error, r,
					     "cannot record that the %s is being replaced",
					     type->name);
	}
	return 0;
}

static int tell_dropped(void *arg)
{
	struct call *call = arg;

	call->target->line->type->dropped(call->target);
	return 0;
}

void lm_live_drop(struct lm_live *live)
{
	for (unsigned i = 0; i < live->count; i++)
		if (live->lines[i].target->line->type->dropped)
			call_target(live->lines[i].target, tell_dropped, (struct call){ 0 });
}

static int set_host(void *arg)
{
	struct call *call = arg;

	call->target->host = call->host;
	return 0;
}

void lm_live_set_host(struct lm_live *live, struct lm_host *host)
{
	for (unsigned i = 0; i < live->count; i++)
		call_target(live->lines[i].target, set_host, (struct call){ .host = host });
}

static int flush_all(struct lm_live *live, const struct lm_req *req)
{
	struct lm_group group;

	lm_group_init(&group, MAX_PARALLEL_PARTS);
	for (unsigned i = 0; i < live->to_flush->len; i++)
		lm_dev_submit_in(&group, live->to_flush->pdata[i], req);
	return lm_group_wait(&group);
}

int lm_live_submit(struct lm_live *live, const struct lm_req *req)
{
	struct lm_group group;

	if (req->op == LM_FLUSH)
		return flush_all(live, req);

	lm_group_init(&group, MAX_PARALLEL_PARTS);
	for (uint64_t done = 0, i = find_line(live, req->offset); done < req->length; i++) {
		struct lm_target *target = live->lines[i].target;
		uint64_t offset = req->offset + done - target->line->start;
		uint64_t length = MIN(req->length - done, target->line->length - offset);
		struct lm_req part = lm_req_part(req, done, length, offset);

		if (length == req->length)
			return lm_dev_submit(&target->dev, &part);
		lm_dev_submit_in(&group, &target->dev, &part);
		done += length;
	}
	return lm_group_wait(&group);
}

int lm_live_extent(struct lm_live *live, uint64_t offset, uint64_t length, struct lm_extent *out)
{
	struct lm_target *target = find_target(live, offset);

	offset -= target->line->start;
	return lm_dev_extent(&target->dev, offset, MIN(length, target->line->length - offset), out);
}

bool lm_live_space(struct lm_live *live, struct lm_space *out)
{
	bool is_known = false;

	*out = (struct lm_space){ 0 };
	for (unsigned i = 0; i < live->with_space->len; i++)
		is_known |= lm_space_add(out, live->with_space->pdata[i], UINT64_MAX);
	return is_known;
}

struct lm_limits lm_live_limits(struct lm_live *live)
{
	struct lm_limits limits = { .physical_block = LM_SECTOR, .zeroes_fast = true };

	for (unsigned i = 0; i < live->count; i++) {
		struct lm_target *target = live->lines[i].target;

		limits = lm_limits_combine(limits, lm_limits_move(lm_dev_limits(&target->dev), 0,
								  target->line->start));
		limits.zeroes_fast &= target->line->type->only_remaps;
	}
	return limits;
}

bool lm_live_is_read_only(const struct lm_live *live)
{
	for (unsigned i = 0; i < live->count; i++)
		if (!live->lines[i].target->dev.read_only)
			return false;
	return true;
}

static int append_status(void *arg)
{
	struct call *call = arg;
	const struct lm_target_type *type = call->target->line->type;

	if (type->status)
		type->status(call->target, call->out);
	return 0;
}

static int append_arguments(void *arg)
{
	struct call *call = arg;
	const struct lm_table_line *line = call->target->line;

	if (line->type->format_live)
		line->type->format_live(call->target, call->out);
	else
		line->type->format(line->config, call->out);
	return 0;
}

static void format_lines(struct lm_live *live, int (*append)(void *arg), GString *out)
{
	for (unsigned i = 0; i < live->count; i++) {
		struct lm_target *target = live->lines[i].target;
		g_autoptr(GString) words = g_string_new(NULL);

		call_target(target, append, (struct call){ .out = words });
		lm_table_format_line(out, target->line, words->str);
	}
}

void lm_live_format_status(struct lm_live *live, GString *out)
{
	format_lines(live, append_status, out);
}

void lm_live_format_table(struct lm_live *live, GString *out)
{
	format_lines(live, append_arguments, out);
}

static int send_message(void *arg)
{
	struct call *call = arg;

	return call->target->line->type->message(call->target, call->args, call->error);
}

int lm_live_message(struct lm_live *live, uint64_t offset, const char *text, GError **error)
{
	uint64_t size = lm_table_size(live->table);
	struct lm_target *target = find_target(live, offset);

	if (offset >= size)
		return lm_fail(error, EINVAL,
			       "sector %" PRIu64 " is past the end; give one from 0 to %" PRIu64,
			       offset / LM_SECTOR, size / LM_SECTOR - 1);
	if (!target->line->type->message)
		return lm_fail(error, EINVAL, "the %s target takes no messages",
			       target->line->type->name);

	g_auto(GStrv) words = lm_table_split(text);
	struct lm_args args = { .words = words };
	int r = call_target(target, send_message, (struct call){ .args = &args, .error = error });

	g_clear_error(&args.error);
	return r;
}
