#include "io/scratch.h"

#include "io/buf.h"

#define MAX_SPARE_BYTES (4 * LM_MIB)

void *lm_scratch_take(struct lm_scratch *scratch)
{
	void **buffer = scratch->spare;

	if (!buffer)
		return lm_alloc_aligned(scratch->bytes);
	scratch->spare = *buffer;
	scratch->spare_bytes -= scratch->bytes;
	return buffer;
}

void lm_scratch_give(struct lm_scratch *scratch, void *buffer)
{
	if (scratch->spare_bytes >= MAX_SPARE_BYTES) {
		g_free(buffer);
		return;
	}
	*(void **)buffer = scratch->spare;
	scratch->spare = buffer;
	scratch->spare_bytes += scratch->bytes;
}

void lm_scratch_clear(struct lm_scratch *scratch)
{
	while (scratch->spare)
		g_free(lm_scratch_take(scratch));
}
