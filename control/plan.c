#include "control/plan.h"

#include <string.h>

#include "control/backing.h"
#include "control/identity.h"
#include "engine/mapped.h"

static const char *const SLOT_NAMES[] = {
	[LM_SLOT_LIVE] = "live",
	[LM_SLOT_INACTIVE] = "inactive",
	[LM_SLOT_PENDING] = "pending",
};

static void clear_plan_dev(void *element)
{
	struct lm_plan_dev *dev = element;

	g_free(dev->secret_word);
	g_free(dev->identity);
}

void lm_plan_free(struct lm_plan *plan)
{
	if (!plan)
		return;
	lm_table_unref(plan->table);
	g_array_unref(plan->devs);
	g_free(plan->text);
	g_free(plan);
}

static void set_word(struct lm_table_dev *dev, char *word)
{
	g_free(dev->word);
	dev->word = word;
}

static int add_line(struct lm_plan *plan, const struct lm_table_line *line, const char *directory,
		    GError **error)
{
	for (unsigned i = 0; i < line->devs->len; i++) {
		struct lm_plan_dev dev = {
			.dev = line->devs->pdata[i],
			.type = line->type,
			.position = i,
		};
		int r = lm_word_resolve(dev.dev->word, directory, &dev.secret_word, error);
		if (r < 0)
			return r;

		set_word(dev.dev, g_strdup(dev.secret_word));
		g_array_append_val(plan->devs, dev);
	}
	return 0;
}

/* known maps words to identities, and gains those that it lacks. */
static int identify(struct lm_catalogue *catalogue, struct lm_plan *plan, json_t *known,
		    GError **error)
{
	for (unsigned i = 0; i < plan->devs->len; i++) {
		struct lm_plan_dev *dev = &g_array_index(plan->devs, struct lm_plan_dev, i);

		set_word(dev->dev, lm_word_public(dev->secret_word));
		dev->identity = g_strdup(lm_json_text(known, dev->dev->word));
		if (dev->identity)
			continue;

		int r = lm_word_identify(catalogue, dev->secret_word, &dev->identity, error);
		if (r < 0)
			return r;
		json_object_set_new(known, dev->dev->word, json_string(dev->identity));
	}
	return 0;
}

static int make_plan(struct lm_call *call, const char *text, const char *directory, int64_t id,
		     enum lm_slot slot, struct lm_plan **result, GError **error)
{
	g_autoptr(lm_plan_t) plan = g_new0(struct lm_plan, 1);
	g_autoptr(json_t) known = json_object();
	g_autoptr(json_t) uses = NULL;

	plan->devs = g_array_new(false, false, sizeof(struct lm_plan_dev));
	g_array_set_clear_func(plan->devs, clear_plan_dev);

	int r = lm_table_parse(text, &plan->table, error);
	for (unsigned i = 0; r == 0 && i < plan->table->lines->len; i++)
		r = add_line(plan, plan->table->lines->pdata[i], directory, error);
	if (r == 0)
		r = lm_sql(call->catalogue, &uses, error,
			   "SELECT DISTINCT word, identity FROM uses WHERE device = ? AND slot = ?",
			   "Is", id, SLOT_NAMES[slot]);
	if (r < 0)
		return r;

	for (size_t i = 0; i < json_array_size(uses); i++) {
		const json_t *use = json_array_get(uses, i);

		json_object_set(known, lm_json_text(use, "word"), json_object_get(use, "identity"));
	}
	plan->text = lm_table_format(plan->table);
	r = identify(call->catalogue, plan, known, error);
	if (r == 0)
		*result = g_steal_pointer(&plan);
	return r;
}

int lm_plan_new(struct lm_call *call, const char *text, const char *directory, int64_t heritage,
		struct lm_plan **plan, GError **error)
{
	return make_plan(call, text, directory, heritage, LM_SLOT_LIVE, plan, error);
}

int lm_plan_of(struct lm_call *call, const struct lm_record *record, enum lm_slot slot,
	       struct lm_plan **plan, GError **error)
{
	const char *texts[] = {
		[LM_SLOT_LIVE] = record->table,
		[LM_SLOT_INACTIVE] = record->inactive_table,
		[LM_SLOT_PENDING] = record->pending_table,
	};

	return make_plan(call, texts[slot], NULL, record->id, slot, plan, error);
}

static int set_text(struct lm_catalogue *catalogue, int64_t id, const char *slot, const char *text,
		    GError **error)
{
	g_autofree char *sql =
		g_strdup_printf("UPDATE devices SET %s_table = ? WHERE id = ?", slot);

	return lm_sql(catalogue, NULL, error, sql, "sI", text, id);
}

static int get_table(struct lm_catalogue *catalogue, int64_t id, const char *slot,
		     struct lm_table **table, GError **error)
{
	g_autofree char *sql = g_strdup_printf(
		"SELECT coalesce(%s_table, '') AS text FROM devices WHERE id = ?", slot);
	g_autoptr(json_t) row = NULL;
	int r = lm_sql_row(catalogue, &row, error, sql, "I", id);

	return r < 0 ? r : lm_table_parse(row ? lm_json_text(row, "text") : "", table, error);
}

static int set_table(struct lm_catalogue *catalogue, int64_t id, enum lm_slot slot,
		     const char *text, uint64_t size, GError **error)
{
	int r = set_text(catalogue, id, SLOT_NAMES[slot], text, error);

	if (r == 0 && text && slot == LM_SLOT_LIVE)
		r = lm_sql(catalogue, NULL, error, "UPDATE devices SET size = ? WHERE id = ?", "II",
			   size, id);
	if (r == 0)
		r = lm_sql(catalogue, NULL, error, "DELETE FROM uses WHERE device = ? AND slot = ?",
			   "Is", id, SLOT_NAMES[slot]);
	return r;
}

int lm_slot_clear(struct lm_catalogue *catalogue, int64_t id, enum lm_slot slot, GError **error)
{
	lm_catalogue_begin(catalogue);
	return lm_catalogue_end(catalogue, set_table(catalogue, id, slot, NULL, 0, error), error);
}

int lm_slot_move(struct lm_catalogue *catalogue, int64_t from_id, enum lm_slot from, int64_t to_id,
		 enum lm_slot to, GError **error)
{
	g_autoptr(lm_table_t) table = NULL;

	lm_catalogue_begin(catalogue);
	int r = get_table(catalogue, from_id, SLOT_NAMES[from], &table, error);
	if (r == 0) {
		g_autofree char *text = lm_table_format(table);

		r = set_table(catalogue, to_id, to, text, lm_table_size(table), error);
	}
	if (r == 0)
		r = lm_sql(catalogue, NULL, error,
			   "UPDATE uses SET device = ?, slot = ? WHERE device = ? AND slot = ?",
			   "IsIs", to_id, SLOT_NAMES[to], from_id, SLOT_NAMES[from]);
	if (r == 0)
		r = set_text(catalogue, from_id, SLOT_NAMES[from], NULL, error);
	return lm_catalogue_end(catalogue, r, error);
}

void lm_table_replace_word(struct lm_table *table, const char *word, const char *new_word)
{
	g_autoptr(GPtrArray) devs = lm_table_devs(table);

	for (unsigned i = 0; i < devs->len; i++)
		if (strcmp(((struct lm_table_dev *)devs->pdata[i])->word, word) == 0)
			set_word(devs->pdata[i], g_strdup(new_word));
}

static int replace_in_slot(struct lm_catalogue *catalogue, const json_t *use, const char *word,
			   const char *new_word, GError **error)
{
	int64_t id = (int64_t)lm_json_number(use, "device");
	g_autoptr(lm_table_t) table = NULL;
	int r = get_table(catalogue, id, lm_json_text(use, "slot"), &table, error);
	if (r < 0)
		return r;

	lm_table_replace_word(table, word, new_word);
	g_autofree char *text = lm_table_format(table);
	return set_text(catalogue, id, lm_json_text(use, "slot"), text, error);
}

int lm_slots_replace_word(struct lm_catalogue *catalogue, const char *word, const char *new_word,
			  GError **error)
{
	g_autoptr(json_t) uses = NULL;

	lm_catalogue_begin(catalogue);
	int r = lm_sql(catalogue, &uses, error,
		       "SELECT DISTINCT device, slot FROM uses WHERE word = ?", "s", word);
	for (size_t i = 0; r == 0 && i < json_array_size(uses); i++)
		r = replace_in_slot(catalogue, json_array_get(uses, i), word, new_word, error);
	if (r == 0)
		r = lm_sql(catalogue, NULL, error,
			   "UPDATE uses SET word = ?2, identity = ?2 WHERE word = ?1", "ss", word,
			   new_word);
	/* A fact about one of a target's devices, such as a stale leg, has a key that ends in it.
	 */
	if (r == 0)
		r = lm_sql(catalogue, NULL, error,
			   "UPDATE OR REPLACE facts SET key = substr(key, 1, length(key) - "
			   "length(?1)) || ?2 "
			   "WHERE substr(key, -length(?1) - 1) = ' ' || ?1",
			   "ss", word, new_word);
	return lm_catalogue_end(catalogue, r, error);
}

/* A merge takes over the store of a snapshot, so those two may share it. */
static int check_privacy(struct lm_call *call, int64_t id, enum lm_slot slot,
			 const struct lm_plan_dev *dev, GError **error)
{
	unsigned roles = dev->dev->roles;
	unsigned clashing = (roles & LM_ROLE_PRIVATE ? LM_ROLE_WRITTEN | LM_ROLE_PRIVATE : 0) |
			    (roles & LM_ROLE_WRITTEN ? LM_ROLE_PRIVATE : 0);
	g_autoptr(json_t) other = NULL;

	if (!clashing)
		return 0;

	int r = lm_sql_row(call->catalogue, &other, error,
			   "SELECT name, target FROM uses JOIN devices ON id = device "
			   "WHERE identity = ? AND roles & ? AND (device <> ? OR slot = ?) "
			   "AND target || '+' || ? NOT IN "
			   "('snapshot+snapshot-merge', 'snapshot-merge+snapshot')",
			   "siIss", dev->identity, clashing, id, SLOT_NAMES[slot], dev->type->name);
	if (r < 0 || !other)
		return r;
	return lm_fail(
		error, EBUSY,
		"%s is already in use by the %s '%s', and two writers would destroy it: choose "
		"another device",
		dev->dev->word, lm_json_text(other, "target"), lm_json_text(other, "name"));
}

static int store_use(struct lm_call *call, int64_t id, enum lm_slot slot,
		     const struct lm_plan_dev *dev, GError **error)
{
	g_autoptr(lm_record_t) named = NULL;
	int r = check_privacy(call, id, slot, dev, error);

	if (r == 0 && dev->dev->word[0] == '@')
		r = lm_record_find(call->catalogue, dev->dev->word + 1, NULL, &named, error);
	if (r < 0)
		return r;
	return lm_sql(call->catalogue, NULL, error,
		      "INSERT INTO uses (device, slot, word, identity, target, position, roles) "
		      "VALUES (?, ?, ?, ?, ?, ?, ?)",
		      "Issssii", id, SLOT_NAMES[slot], dev->dev->word, dev->identity,
		      dev->type->name, dev->position, dev->dev->roles);
}

/* An origin needs its snapshots to be active, so they count as lying below it. */
static const char MEASURE_STACK[] =
	"WITH RECURSIVE below(id, depth) AS ("
	"  SELECT ?1, 1"
	"  UNION SELECT d.id, depth + 1 FROM below JOIN uses u ON u.device = below.id"
	"    JOIN devices d ON d.name = substr(u.word, 2) WHERE u.word GLOB '@*' AND depth <= ?2"
	"  UNION SELECT s.device, depth + 1 FROM below JOIN uses u ON u.device = below.id"
	"    JOIN uses s ON s.identity = u.identity AND s.target = 'snapshot' AND s.position = 0"
	"    WHERE u.target IN ('snapshot-origin', 'snapshot-merge') AND u.position = 0"
	"    AND s.device <> u.device AND depth <= ?2),"
	"above(id, height) AS ("
	"  SELECT ?1, 0"
	"  UNION SELECT u.device, height + 1 FROM above JOIN devices d ON d.id = above.id"
	"    JOIN uses u ON u.word = '@' || d.name WHERE height <= ?2)"
	"SELECT max(depth) + (SELECT max(height) FROM above) AS depth,"
	"  max(id = ?1 AND depth > 1) AS has_cycle FROM below";

static int check_stack(struct lm_call *call, int64_t id, GError **error)
{
	g_autoptr(json_t) stack = NULL;
	int r = lm_sql_row(call->catalogue, &stack, error, MEASURE_STACK, "Ii", id,
			   LM_MAX_STACK_DEPTH);
	if (r < 0)
		return r;
	if (lm_json_flag(stack, "has_cycle"))
		return lm_fail(
			error, ELOOP,
			"the table leads back to its own device: nothing can be made of itself");
	if (lm_json_number(stack, "depth") > LM_MAX_STACK_DEPTH)
		return lm_fail(error, ELOOP, "devices can be stacked at most %d deep",
			       LM_MAX_STACK_DEPTH);
	return 0;
}

int lm_plan_store(struct lm_call *call, int64_t id, enum lm_slot slot, const struct lm_plan *plan,
		  GError **error)
{
	lm_catalogue_begin(call->catalogue);
	int r = set_table(call->catalogue, id, slot, plan->text, lm_table_size(plan->table), error);
	for (unsigned i = 0; r == 0 && i < plan->devs->len; i++)
		r = store_use(call, id, slot, &g_array_index(plan->devs, struct lm_plan_dev, i),
			      error);
	if (r == 0)
		r = check_stack(call, id, error);
	return lm_catalogue_end(call->catalogue, r, error);
}
