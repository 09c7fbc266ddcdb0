/* Taking running devices down, from the top. */
#include <string.h>

#include "control/active.h"
#include "control/backing.h"
#include "control/device.h"

static int unload(struct lm_active *active, GError **error)
{
	int r = active->table ? lm_mapped_unload(active->mapped, error) : 0;

	active->is_ready = false;
	g_clear_pointer(&active->table, lm_table_unref);
	return r;
}

int lm_active_drop(struct lm_control *control, int64_t id, GError **error)
{
	g_mutex_lock(&control->mutex);
	struct lm_active *active = g_hash_table_lookup(control->actives, &id);
	g_hash_table_remove(control->actives, &id);
	g_mutex_unlock(&control->mutex);
	if (!active)
		return 0;

	int r = unload(active, error);
	if (active->is_held)
		lm_mapped_release(active->mapped);
	lm_dev_unref(lm_mapped_dev(active->mapped));
	g_free(active);
	return r;
}

/* The origin of the first line that has a target of this name, or NULL. */
static struct lm_dev *origin_of(const struct lm_table *table, const char *target)
{
	for (unsigned i = 0; i < table->lines->len; i++) {
		const struct lm_table_line *line = table->lines->pdata[i];

		if (strcmp(line->type->name, target) == 0)
			return ((struct lm_table_dev *)line->devs->pdata[0])->dev;
	}
	return NULL;
}

static void note_needs(const struct lm_table *table, GHashTable *used, GHashTable *written_origins)
{
	g_autoptr(GPtrArray) devs = lm_table_devs(table);

	for (unsigned i = 0; i < devs->len; i++)
		g_hash_table_add(used, ((struct lm_table_dev *)devs->pdata[i])->dev);
	g_hash_table_add(written_origins, origin_of(table, "snapshot-origin"));
	g_hash_table_add(written_origins, origin_of(table, "snapshot-merge"));
	g_hash_table_remove(written_origins, NULL);
}

/* Those that no loaded device needs. A snapshot outlasts all that can write to its origin. */
static GPtrArray *find_tops(const GList *actives)
{
	g_autoptr(GHashTable) used = g_hash_table_new(NULL, NULL);
	g_autoptr(GHashTable) written_origins = g_hash_table_new(NULL, NULL);
	GPtrArray *tops = g_ptr_array_new();

	for (const GList *link = actives; link; link = link->next)
		if (((struct lm_active *)link->data)->table)
			note_needs(((struct lm_active *)link->data)->table, used, written_origins);

	for (const GList *link = actives; link; link = link->next) {
		struct lm_active *active = link->data;

		if (active->table && !g_hash_table_contains(used, lm_mapped_dev(active->mapped)) &&
		    !g_hash_table_contains(written_origins, origin_of(active->table, "snapshot")))
			g_ptr_array_add(tops, active);
	}
	return tops;
}

static int unload_all(const GList *actives, GError **error)
{
	int result = 0;

	for (;;) {
		g_autoptr(GPtrArray) tops = find_tops(actives);

		if (tops->len == 0)
			return result;
		for (unsigned i = 0; i < tops->len; i++) {
			int r = unload(tops->pdata[i], result == 0 ? error : NULL);

			result = result < 0 ? result : r;
		}
	}
}

void lm_actives_resume_all(struct lm_control *control)
{
	g_autoptr(json_t) rows = NULL;
	g_autoptr(GError) error = NULL;

	if (lm_sql(control->catalogue, &rows, &error, "SELECT id FROM devices WHERE suspended",
		   "") < 0)
		lm_log_failure("resuming devices", &error);

	for (size_t i = 0; i < json_array_size(rows); i++) {
		int64_t id = (int64_t)lm_json_number(json_array_get(rows, i), "id");
		g_autoptr(lm_dev_t) dev = lm_active_share(control, id, false);

		if (dev && lm_mapped_resume(lm_mapped_from_dev(dev), &error) < 0)
			lm_log_failure("resuming a device", &error);
	}
}

int lm_actives_drop_all(struct lm_control *control, GError **error)
{
	g_autoptr(GList) actives = g_hash_table_get_values(control->actives);

	/* The last commit of a device must not wait for a suspended one beneath it. */
	if (actives)
		lm_actives_resume_all(control);

	int result = unload_all(actives, error);
	for (GList *link = actives; link; link = link->next) {
		int r = lm_active_drop(control, ((struct lm_active *)link->data)->id,
				       result == 0 ? error : NULL);

		result = result < 0 ? result : r;
	}
	return result;
}

static void reactivate(struct lm_call *call, struct lm_active *active)
{
	g_autoptr(lm_record_t) record = NULL;
	g_autoptr(GError) error = NULL;
	struct lm_mapped *mapped;

	if (lm_record_find_id(call->catalogue, active->id, &record, &error) == 0 &&
	    lm_device_activate(call, record->name, &mapped, &error) == 0)
		return;

	lm_log_failure("reopening a device for writing", &error);
	if (active->is_held)
		lm_mapped_release(active->mapped);
	active->is_held = false;
}

void lm_actives_turn_writable(struct lm_call *call)
{
	struct lm_control *control = call->control;
	g_autoptr(GList) actives = g_hash_table_get_values(control->actives);
	g_autoptr(GError) error = NULL;

	for (GList *link = actives; link; link = link->next) {
		struct lm_active *active = link->data;
		g_autoptr(json_t) handles = lm_handles_of(control, active->id);

		active->is_held = json_array_size(handles) > 0;
		if (active->is_held)
			lm_mapped_hold(active->mapped);
	}
	/* An open device may lie beneath another, but look-only targets have nothing to commit. */
	if (unload_all(actives, &error) < 0)
		lm_log_failure("closing a device", &error);
	lm_backings_close_unused(control);

	control->is_looking = false;
	for (GList *link = actives; link; link = link->next)
		if (((struct lm_active *)link->data)->is_held)
			reactivate(call, link->data);
	call->loop = NULL;
}
