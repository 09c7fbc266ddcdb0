/* Takes a pool out of service, so that its metadata can be replaced. */
#include "control/active.h"
#include "control/device.h"
#include "control/names.h"
#include "control/pool_repair.h"

/* From the top down. An origin counts as lying on its snapshots, which must see all its writes. */
static const char STACK[] =
	"WITH RECURSIVE above(id, height) AS ("
	"  SELECT id, 0 FROM devices WHERE name = ?1"
	"  UNION SELECT u.device, height + 1 FROM above JOIN devices d ON d.id = above.id"
	"    JOIN uses u ON u.word = '@' || d.name WHERE height <= ?2"
	"  UNION SELECT u.device, height + 1 FROM above"
	"    JOIN uses s ON s.device = above.id AND s.target = 'snapshot' AND s.position = 0"
	"    JOIN uses u ON u.identity = s.identity AND u.position = 0"
	"    AND u.target IN ('snapshot-origin', 'snapshot-merge')"
	"    WHERE u.device <> s.device AND height <= ?2)"
	"SELECT id, name, suspended FROM above JOIN devices USING (id) "
	"GROUP BY id ORDER BY max(height) DESC, id";

static int lock_idle(struct lm_call *call, const char *pool, const json_t *device, GError **error)
{
	const char *name = lm_json_text(device, "name");
	int r = lm_call_lock(call, name, error);
	if (r < 0)
		return r;

	g_autoptr(json_t) handles =
		lm_handles_of(call->control, (int64_t)lm_json_number(device, "id"));
	if (json_array_size(handles) > 0)
		return lm_fail(error, EBUSY,
			       "cannot repair '%s' while '%s' is in use by %s: close that first",
			       pool, name, lm_json_text(json_array_get(handles, 0), "user"));
	if (lm_json_flag(device, "suspended"))
		return lm_fail(
			error, EBUSY,
			"cannot repair '%s' while '%s' is suspended: run 'lunmap dm resume %s'",
			pool, name, name);
	return 0;
}

/* Devices may be added while the locks are taken, so it looks until it finds nothing new. */
static int lock_stack(struct lm_call *call, const char *pool, json_t **result, GError **error)
{
	g_autoptr(json_t) locked = NULL;

	for (;;) {
		g_autoptr(json_t) stack = NULL;
		int r = lm_sql(call->catalogue, &stack, error, STACK, "si", pool,
			       LM_MAX_STACK_DEPTH);

		for (size_t i = 0; r == 0 && i < json_array_size(stack); i++)
			r = lock_idle(call, pool, json_array_get(stack, i), error);
		if (r < 0)
			return r;
		if (json_equal(stack, locked)) {
			*result = g_steal_pointer(&stack);
			return 0;
		}
		json_decref(locked);
		locked = g_steal_pointer(&stack);
	}
}

int lm_repair_stop_pool(struct lm_call *call, const char *name, GError **error)
{
	g_autoptr(json_t) stack = NULL;
	int r = lock_stack(call, name, &stack, error);

	for (size_t i = 0; i < json_array_size(stack); i++) {
		const json_t *device = json_array_get(stack, i);
		g_autoptr(GError) failure = NULL;

		/* A last commit that fails is to be expected of a pool that needs repair. */
		if (lm_active_drop(call->control, (int64_t)lm_json_number(device, "id"), &failure) <
		    0)
			lm_log_failure(lm_json_text(device, "name"), &failure);
	}
	return r;
}
