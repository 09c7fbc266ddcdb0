/*
 * Every public call crosses to the device's loop, where all of struct lm_mapped belongs.
 *
 * Changes hold the lock and keep the gate closed, so a request inside the gate needs no reference
 * to the table. Status and messages pass no gate, and take a reference instead.
 */
#include "engine/mapped.h"

#include "engine/live.h"

/* A question about extents brings no deadline, but its asker must not hang on a suspension. */
#define EXTENT_PATIENCE (20 * LM_SECOND)

struct lm_mapped {
	struct lm_dev dev;
	struct lm_gate gate; /* closed once for the suspension, and once for each hold or change */
	struct lm_dev *only_target; /* the short cut, while a table of one line is resumed */
	struct lm_live *live;
	struct lm_host *host;
	struct lm_rwlock changes;
	bool is_suspended;
	bool refuses_writes;
	struct lm_io_stats stats;
};

/* What a call carries to the device's loop. Each uses the fields that it needs. */
struct call {
	struct lm_mapped *mapped, *lower;
	int (*change)(struct call *call);
	struct lm_table *table;
	unsigned flags;
	bool read_only;
	uint64_t offset;
	const char *text;
	GString *out;
	const struct lm_target_type *type;
	struct lm_target *target;
	int (*fn)(struct lm_target *target, void *arg);
	void *arg;
	GError **error;
};

static int call_mapped(struct lm_mapped *mapped, int (*fn)(void *arg), struct call call)
{
	call.mapped = mapped;
	return lm_loop_call(mapped->dev.loop, fn, &call);
}

static struct lm_mapped *mapped_of(struct lm_dev *dev)
{
	return lm_container_of(dev, struct lm_mapped, dev);
}

/* False with no table, and also where a failed reload could not bring the old one back. */
static bool is_serving(const struct lm_mapped *mapped)
{
	return mapped->live && mapped->live->lines[0].is_resumed;
}

static int pass_on(struct lm_dev *dev, const struct lm_req *req)
{
	struct lm_mapped *mapped = mapped_of(dev);
	int r = lm_gate_enter(&mapped->gate, req->deadline);
	if (r < 0)
		return r;

	/* While the request was held, the device may have shrunk or become read-only. */
	if (dev->read_only && req->op != LM_READ && req->op != LM_FLUSH)
		r = -EROFS;
	else if (mapped->only_target)
		r = lm_dev_submit(mapped->only_target, req);
	else if (!is_serving(mapped))
		r = -EIO;
	else if (req->op != LM_FLUSH && req->offset + req->length > dev->size)
		r = -EINVAL;
	else
		r = lm_live_submit(mapped->live, req);
	lm_gate_leave(&mapped->gate);
	return r;
}

static int mapped_submit(struct lm_dev *dev, const struct lm_req *req)
{
	struct lm_io_stats *stats = &mapped_of(dev)->stats;
	lm_time_t start = lm_io_stats_begin(stats);
	int r = pass_on(dev, req);

	lm_io_stats_end(stats, req, start, r);
	return r;
}

static int mapped_extent(struct lm_dev *dev, uint64_t offset, uint64_t length,
			 struct lm_extent *out)
{
	struct lm_mapped *mapped = mapped_of(dev);
	int r = lm_gate_enter(&mapped->gate, lm_now() + EXTENT_PATIENCE);
	if (r < 0)
		return r;

	if (!is_serving(mapped))
		r = -EIO;
	else if (offset + length > dev->size)
		r = -EINVAL;
	else
		r = lm_live_extent(mapped->live, offset, length, out);
	lm_gate_leave(&mapped->gate);
	return r;
}

static bool mapped_space(struct lm_dev *dev, struct lm_space *out)
{
	g_autoptr(lm_live_t) live = lm_live_ref(mapped_of(dev)->live);

	return live && lm_live_space(live, out);
}

static void mapped_destroy(struct lm_dev *dev)
{
	struct lm_mapped *mapped = mapped_of(dev);

	/* Without an unload first, there is nobody to tell of a failed commit. */
	lm_live_suspend(mapped->live, NULL);
	lm_live_unref(mapped->live);
	g_free(mapped);
}

static const struct lm_dev_ops mapped_ops = {
	.submit = mapped_submit,
	.extent = mapped_extent,
	.space = mapped_space,
	.destroy = mapped_destroy,
};

struct lm_mapped *lm_mapped_new(struct lm_loop *loop, struct lm_host *host)
{
	struct lm_mapped *mapped = g_new0(struct lm_mapped, 1);

	lm_dev_init(&mapped->dev, &mapped_ops, loop, 0);
	lm_gate_init(&mapped->gate);
	lm_rwlock_init(&mapped->changes);
	mapped->host = host;
	return mapped;
}

struct lm_dev *lm_mapped_dev(struct lm_mapped *mapped)
{
	return &mapped->dev;
}

const struct lm_io_stats *lm_mapped_stats(const struct lm_mapped *mapped)
{
	return &mapped->stats;
}

struct lm_mapped *lm_mapped_from_dev(struct lm_dev *dev)
{
	return dev->ops == &mapped_ops ? mapped_of(dev) : NULL;
}

static void follow_read_only(struct lm_mapped *mapped)
{
	mapped->dev.read_only =
		mapped->refuses_writes || (mapped->live && lm_live_is_read_only(mapped->live));
}

/* With no table the size stays, so that requests fail as I/O errors and not as misplaced. */
static void follow_table(struct lm_mapped *mapped)
{
	struct lm_live *live = mapped->live;

	mapped->only_target =
		is_serving(mapped) && live->count == 1 ? &live->lines[0].target->dev : NULL;
	follow_read_only(mapped);
	if (live) {
		mapped->dev.limits = lm_live_limits(live);
		mapped->dev.size = lm_table_size(live->table);
	}
}

static void begin_change(struct lm_mapped *mapped)
{
	lm_write_lock(&mapped->changes);
	lm_gate_close(&mapped->gate);
}

static void end_change(struct lm_mapped *mapped)
{
	follow_table(mapped);
	lm_gate_open(&mapped->gate);
	lm_write_unlock(&mapped->changes);
}

static int run_change(void *arg)
{
	struct call *call = arg;

	begin_change(call->mapped);

	/* Old targets can be slow to free, which requests need not wait for. */
	g_autoptr(lm_live_t) old = lm_live_ref(call->mapped->live);
	int r = call->change(call);
	bool is_kept = old == call->mapped->live || (call->lower && old == call->lower->live);

	if (old && !is_kept)
		lm_live_drop(old);
	end_change(call->mapped);
	return r;
}

static int change_mapped(struct lm_mapped *mapped, int (*change)(struct call *call),
			 struct call call)
{
	call.change = change;
	return call_mapped(mapped, run_change, call);
}

/* Takes over the caller's reference. */
static void set_live(struct lm_mapped *mapped, struct lm_live *live)
{
	struct lm_live *old = mapped->live;

	mapped->live = live;
	lm_live_unref(old);
}

/* Only within a change, where closing the gate again does not yield. */
static void set_suspended(struct lm_mapped *mapped, bool suspended)
{
	if (suspended && !mapped->is_suspended)
		lm_gate_close(&mapped->gate);
	else if (!suspended && mapped->is_suspended)
		lm_gate_open(&mapped->gate);
	mapped->is_suspended = suspended;
}

/* Brings targets into the state that the device is in. */
static int match_state(struct lm_mapped *mapped, struct lm_live *live, GError **error)
{
	return mapped->is_suspended ? lm_live_suspend(live, error) : lm_live_resume(live, error);
}

/* After a failed change. Its error is the one to return, so this one becomes an event. */
static void carry_on(struct lm_mapped *mapped)
{
	g_autoptr(GError) error = NULL;

	if (match_state(mapped, mapped->live, &error) < 0)
		mapped->host->event(mapped->host, LM_EVENT_MODE,
				    error ? error->message : "the table could not be resumed");
}

static int ref_table(void *arg)
{
	struct call *call = arg;
	struct lm_table **table = call->arg;

	*table = call->mapped->live ? lm_table_ref(call->mapped->live->table) : NULL;
	return 0;
}

/*
 * Walks down from a table that lies this deep below top. deepest maps each device seen to the
 * greatest depth it was seen at, or devices that share what is below them would take for ever.
 */
static int check_stack(struct lm_mapped *top, const struct lm_table *table, unsigned depth,
		       GHashTable *deepest, GError **error)
{
	if (depth > LM_MAX_STACK_DEPTH)
		return lm_fail(error, ELOOP, "devices can be stacked at most %d deep",
			       LM_MAX_STACK_DEPTH);

	for (unsigned i = 0; i < table->lines->len; i++) {
		const struct lm_table_line *line = table->lines->pdata[i];

		for (unsigned j = 0; j < line->devs->len; j++) {
			const struct lm_table_dev *dev = line->devs->pdata[j];
			struct lm_mapped *lower = lm_mapped_from_dev(dev->dev);
			g_autoptr(lm_table_t) below = NULL;

			if (lower == top)
				return lm_fail(error, ELOOP,
					       "the table leads back to %s: a device cannot be "
					       "made of itself",
					       dev->word);
			if (!lower || GPOINTER_TO_UINT(g_hash_table_lookup(deepest, lower)) > depth)
				continue;
			g_hash_table_insert(deepest, lower, GUINT_TO_POINTER(depth + 1));
			call_mapped(lower, ref_table, (struct call){ .arg = &below });

			int r = below ? check_stack(top, below, depth + 1, deepest, error) : 0;
			if (r < 0)
				return r;
		}
	}
	return 0;
}

/* Makes call->table live in place of previous, which is suspended or NULL. */
static int start_table(struct call *call, struct lm_live *previous)
{
	struct lm_mapped *mapped = call->mapped;
	g_autoptr(GHashTable) deepest = g_hash_table_new(NULL, NULL);
	g_autoptr(lm_live_t) live = NULL;

	int r = check_stack(mapped, call->table, 1, deepest, call->error);
	if (r == 0)
		r = lm_live_create(call->table, mapped->host, call->flags, previous, &live,
				   call->error);
	if (r == 0)
		r = lm_live_resume(live, call->error);
	if (r == 0 && mapped->is_suspended)
		r = lm_live_suspend(live, call->error);
	if (r == 0 && !(call->flags & LM_LOAD_LOOK_ONLY))
		r = lm_live_hand_over(previous, call->table, call->error);
	if (r == 0)
		set_live(mapped, g_steal_pointer(&live));
	else
		lm_live_suspend(live, NULL);
	return r;
}

static int load(struct call *call)
{
	int r = lm_live_suspend(call->mapped->live, call->error);

	if (r == 0)
		r = start_table(call, call->mapped->live);
	if (r < 0)
		carry_on(call->mapped);
	return r;
}

int lm_mapped_load(struct lm_mapped *mapped, struct lm_table *table, unsigned flags, GError **error)
{
	return change_mapped(mapped, load,
			     (struct call){ .table = table, .flags = flags, .error = error });
}

static int unload(struct call *call)
{
	int r = lm_live_suspend(call->mapped->live, call->error);

	set_live(call->mapped, NULL);
	set_suspended(call->mapped, false);
	return r;
}

int lm_mapped_unload(struct lm_mapped *mapped, GError **error)
{
	return change_mapped(mapped, unload, (struct call){ .error = error });
}

static int suspend(struct call *call)
{
	set_suspended(call->mapped, true);
	return lm_live_suspend(call->mapped->live, call->error);
}

int lm_mapped_suspend(struct lm_mapped *mapped, GError **error)
{
	return change_mapped(mapped, suspend, (struct call){ .error = error });
}

static int resume(struct call *call)
{
	int r = lm_live_resume(call->mapped->live, call->error);

	if (r == 0)
		set_suspended(call->mapped, false);
	return r;
}

int lm_mapped_resume(struct lm_mapped *mapped, GError **error)
{
	return change_mapped(mapped, resume, (struct call){ .error = error });
}

static int hold(void *arg)
{
	lm_gate_close(arg);
	return 0;
}

void lm_mapped_hold(struct lm_mapped *mapped)
{
	lm_loop_call(mapped->dev.loop, hold, &mapped->gate);
}

static int release(void *arg)
{
	lm_gate_open(arg);
	return 0;
}

void lm_mapped_release(struct lm_mapped *mapped)
{
	lm_loop_call(mapped->dev.loop, release, &mapped->gate);
}

/* Gives mapped the targets of live, or none. It keeps no other device's. */
static int adopt(struct lm_mapped *mapped, struct lm_live *live, GError **error)
{
	int r = match_state(mapped, live, error);
	if (r < 0)
		return r;

	if (live)
		lm_live_set_host(live, mapped->host);
	set_live(mapped, lm_live_ref(live));
	return 0;
}

static int adopt_as_change(struct lm_mapped *mapped, struct lm_live *live, GError **error)
{
	begin_change(mapped);

	int r = adopt(mapped, live, error);

	end_change(mapped);
	return r;
}

static int push(struct call *call)
{
	struct lm_mapped *mapped = call->mapped, *lower = call->lower;

	if (!mapped->live || lower->live || lower->dev.loop != mapped->dev.loop)
		return lm_fail(call->error, EINVAL,
			       "a layer needs a loaded device, and an empty one on the same loop");

	int r = adopt_as_change(lower, mapped->live, call->error);
	if (r == 0)
		r = start_table(call, NULL);
	if (r < 0) {
		adopt_as_change(lower, NULL, NULL);
		lm_live_set_host(mapped->live, mapped->host);
		carry_on(mapped);
	}
	return r;
}

int lm_mapped_push(struct lm_mapped *mapped, struct lm_mapped *lower, struct lm_table *table,
		   unsigned flags, GError **error)
{
	return change_mapped(
		mapped, push,
		(struct call){ .lower = lower, .table = table, .flags = flags, .error = error });
}

static int take_from_lower(struct lm_mapped *mapped, struct lm_mapped *lower, GError **error)
{
	begin_change(lower);

	int r = adopt(mapped, lower->live, error);
	if (r == 0) {
		set_live(lower, NULL);
		set_suspended(lower, false);
	} else {
		carry_on(lower);
	}
	end_change(lower);
	return r;
}

static int pop(struct call *call)
{
	struct lm_mapped *mapped = call->mapped, *lower = call->lower;

	if (lower == mapped || lower->dev.loop != mapped->dev.loop || !lower->live)
		return lm_fail(call->error, EINVAL, "there is no such layer under the device");

	int r = lm_live_suspend(mapped->live, call->error);
	if (r == 0)
		r = take_from_lower(mapped, lower, call->error);
	if (r < 0)
		carry_on(mapped);
	return r;
}

int lm_mapped_pop(struct lm_mapped *mapped, struct lm_mapped *lower, GError **error)
{
	return change_mapped(mapped, pop, (struct call){ .lower = lower, .error = error });
}

static int set_read_only(void *arg)
{
	struct call *call = arg;

	call->mapped->refuses_writes = call->read_only;
	follow_read_only(call->mapped);
	return 0;
}

void lm_mapped_set_read_only(struct lm_mapped *mapped, bool read_only)
{
	call_mapped(mapped, set_read_only, (struct call){ .read_only = read_only });
}

static int format_status(void *arg)
{
	struct call *call = arg;
	g_autoptr(lm_live_t) live = lm_live_ref(call->mapped->live);

	if (live)
		lm_live_format_status(live, call->out);
	return 0;
}

static int format_table(void *arg)
{
	struct call *call = arg;
	g_autoptr(lm_live_t) live = lm_live_ref(call->mapped->live);

	if (live)
		lm_live_format_table(live, call->out);
	return 0;
}

static char *describe(struct lm_mapped *mapped, int (*format)(void *arg))
{
	GString *out = g_string_new(NULL);

	call_mapped(mapped, format, (struct call){ .out = out });
	return g_string_free(out, false);
}

char *lm_mapped_status(struct lm_mapped *mapped)
{
	return describe(mapped, format_status);
}

char *lm_mapped_table(struct lm_mapped *mapped)
{
	return describe(mapped, format_table);
}

static int message(void *arg)
{
	struct call *call = arg;
	g_autoptr(lm_live_t) live = lm_live_ref(call->mapped->live);

	if (!live)
		return lm_fail(call->error, EINVAL, "the device has no table; load one first");
	return lm_live_message(live, call->offset, call->text, call->error);
}

int lm_mapped_message(struct lm_mapped *mapped, uint64_t offset, const char *text, GError **error)
{
	return call_mapped(mapped, message,
			   (struct call){ .offset = offset, .text = text, .error = error });
}

static int visit_target(void *arg)
{
	struct call *call = arg;

	return call->fn(call->target, call->arg);
}

static int with_target(void *arg)
{
	struct call *call = arg;
	g_autoptr(lm_live_t) live = lm_live_ref(call->mapped->live);

	if (!live || live->count != 1 || live->lines[0].target->line->type != call->type)
		return -EMEDIUMTYPE;
	call->target = live->lines[0].target;
	return lm_loop_call(call->target->dev.loop, visit_target, call);
}

int lm_mapped_with_target(struct lm_mapped *mapped, const struct lm_target_type *type,
			  int (*fn)(struct lm_target *target, void *arg), void *arg)
{
	return call_mapped(mapped, with_target,
			   (struct call){ .type = type, .fn = fn, .arg = arg });
}
