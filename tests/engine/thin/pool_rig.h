/* A rig with one pool, "pool", on the disks "meta" and "data". Volume N is the device "vN". */
#pragma once

#include "../rig.h"
#include "engine/thin/pool.h"

#define BLOCK (64 * LM_KIB)

struct lm_rig *lm_pool_rig_new(uint64_t metadata_blocks, uint64_t data_blocks, const char *tail);

/* As long as the data disk. tail is what follows the block size: "0" at the least. */
void lm_pool_rig_load(struct lm_rig *rig, unsigned flags, const char *tail);

struct lm_pool *lm_pool_rig_pool(struct lm_rig *rig);
struct lm_pool_info lm_pool_rig_info(struct lm_rig *rig);

/* Loads the table of a volume, after creating it in the second case. */
struct lm_dev *lm_pool_rig_open(struct lm_rig *rig, unsigned id, uint64_t nr_blocks);
struct lm_dev *lm_pool_rig_create(struct lm_rig *rig, unsigned id, uint64_t nr_blocks);
void lm_pool_rig_close(struct lm_rig *rig, unsigned id);

int lm_pool_rig_try_message(struct lm_rig *rig, const char *text);

/* Writes one sector to the start of a block, and returns the result. */
int lm_pool_rig_poke(struct lm_dev *volume, uint64_t block, uint8_t value);

/* The strict checker finds nothing at all in what is on the metadata disk. */
void lm_pool_rig_assert_clean(struct lm_rig *rig);

#define lm_assert_status_has(rig, name, text) \
	g_assert_nonnull(strstr(lm_rig_status(rig, name), text))
