/* Every target type. To add one, give it a folder and list it here. */
#include "engine/basic/basic.h"
#include "engine/clone/clone.h"
#include "engine/era/era.h"
#include "engine/mirror/mirror.h"
#include "engine/snapshot/snapshot.h"
#include "engine/striped/striped.h"
#include "engine/thin/pool.h"

static const struct lm_target_type *const types[] = {
	&lm_linear_type,   &lm_zero_type,	    &lm_error_type, &lm_striped_type,
	&lm_mirror_type,   &lm_thin_pool_type,	    &lm_thin_type,  &lm_snapshot_origin_type,
	&lm_snapshot_type, &lm_snapshot_merge_type, &lm_era_type,   &lm_clone_type,
};

const struct lm_target_type *lm_target_type_find(const char *name)
{
	for (size_t i = 0; i < G_N_ELEMENTS(types); i++)
		if (g_ascii_strcasecmp(name, types[i]->name) == 0)
			return types[i];
	return NULL;
}

char *lm_target_type_names(void)
{
	GString *out = g_string_new(types[0]->name);

	for (size_t i = 1; i < G_N_ELEMENTS(types); i++)
		g_string_append_printf(out, ", %s", types[i]->name);
	return g_string_free(out, false);
}
