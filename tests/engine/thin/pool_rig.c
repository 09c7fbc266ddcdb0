#include "pool_rig.h"

#include <inttypes.h>

struct lm_rig *lm_pool_rig_new(uint64_t metadata_blocks, uint64_t data_blocks, const char *tail)
{
	struct lm_rig *rig = lm_rig_new(1);

	lm_rig_add_disk(rig, "meta", metadata_blocks * LM_BLOCK_SIZE);
	lm_rig_add_disk(rig, "data", data_blocks * BLOCK);
	lm_pool_rig_load(rig, LM_LOAD_CREATE, tail);
	return rig;
}

void lm_pool_rig_load(struct lm_rig *rig, unsigned flags, const char *tail)
{
	lm_rig_load(rig, "pool", flags, "0 %" PRIu64 " thin-pool meta data 128 %s",
		    lm_rig_dev(rig, "data")->size / LM_SECTOR, tail);
}

static int get_pool(struct lm_target *target, void *pool)
{
	*(struct lm_pool **)pool = lm_pool_of(target);
	return 0;
}

struct lm_pool *lm_pool_rig_pool(struct lm_rig *rig)
{
	struct lm_pool *pool = NULL;

	lm_assert_ok(lm_mapped_with_target(lm_rig_mapped(rig, "pool"), &lm_thin_pool_type, get_pool,
					   &pool));
	return pool;
}

struct lm_pool_info lm_pool_rig_info(struct lm_rig *rig)
{
	struct lm_pool_info info;

	lm_pool_get_info(lm_pool_rig_pool(rig), &info);
	return info;
}

struct lm_dev *lm_pool_rig_open(struct lm_rig *rig, unsigned id, uint64_t nr_blocks)
{
	g_autofree char *name = g_strdup_printf("v%u", id);

	return lm_rig_load(rig, name, 0, "0 %" PRIu64 " thin pool %u",
			   nr_blocks * BLOCK / LM_SECTOR, id);
}

struct lm_dev *lm_pool_rig_create(struct lm_rig *rig, unsigned id, uint64_t nr_blocks)
{
	lm_rig_message(rig, "pool", "create_thin %u", id);
	return lm_pool_rig_open(rig, id, nr_blocks);
}

void lm_pool_rig_close(struct lm_rig *rig, unsigned id)
{
	g_autofree char *name = g_strdup_printf("v%u", id);

	lm_rig_unload(rig, name);
}

int lm_pool_rig_try_message(struct lm_rig *rig, const char *text)
{
	g_autoptr(GError) error = NULL;
	int r = lm_mapped_message(lm_rig_mapped(rig, "pool"), 0, text, &error);

	g_assert_cmpint(error ? -error->code : 0, ==, r);
	return r;
}

int lm_pool_rig_poke(struct lm_dev *volume, uint64_t block, uint8_t value)
{
	uint8_t sector[LM_SECTOR];

	memset(sector, value, sizeof(sector));
	return lm_dev_write(volume, block * BLOCK, sector, sizeof(sector), 0);
}

void lm_pool_rig_assert_clean(struct lm_rig *rig)
{
	struct lm_findings findings = { 0 };

	lm_assert_ok(lm_thin_check(lm_rig_dev(rig, "meta"), &findings, NULL, NULL));
	g_assert_cmpstr(findings.lines ? findings.lines->pdata[0] : NULL, ==, NULL);
}
