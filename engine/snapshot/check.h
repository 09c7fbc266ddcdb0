/* The check of a persistent snapshot store. */
#pragma once

#include "engine/table.h"

/*
 * Tests the header and every exception, in a coroutine of any loop. The store may be in use.
 * Returns the first damage as text to g_free(), or NULL.
 *
 * least_exceptions is how many a running snapshot is known to have listed. The format has no
 * checksums, so nothing else shows that a list was cut short.
 */
char *lm_store_check(const struct lm_table_dev *dev, uint64_t origin_bytes,
		     uint64_t least_exceptions);
