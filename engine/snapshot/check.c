#include "engine/snapshot/check.h"

#include <inttypes.h>

#include "engine/snapshot/store.h"

/* Returns what is wrong, or NULL. */
static char *find_damage(const struct lm_table_dev *dev, uint64_t origin_bytes,
			 uint64_t least_exceptions)
{
	g_autoptr(GError) error = NULL;
	struct lm_exceptions table;
	struct lm_store store;
	char *damage = NULL;

	lm_exceptions_init(&table);
	if (lm_store_open(&store, dev, true, 0, origin_bytes, &table, &error) < 0)
		damage = g_strdup(error->message);
	else if (store.is_blank)
		damage = g_strdup("the store has no header");
	else if (store.is_invalid)
		damage = g_strdup("the store is marked invalid");
	else if (store.entries < least_exceptions)
		damage = g_strdup_printf("the store lists only %" PRIu64 " of %" PRIu64
					 " exceptions: copy the snapshot before it is next opened",
					 store.entries, least_exceptions);
	lm_store_close(&store);
	lm_exceptions_clear(&table);
	return damage;
}

char *lm_store_check(const struct lm_table_dev *dev, uint64_t origin_bytes,
		     uint64_t least_exceptions)
{
	char *earlier = NULL, *damage;

	/* A store that grows or is written under the reader can look wrong, but not twice alike. */
	while ((damage = find_damage(dev, origin_bytes, least_exceptions)) &&
	       g_strcmp0(damage, earlier) != 0) {
		g_free(earlier);
		earlier = damage;
	}
	g_free(earlier);
	return damage;
}
