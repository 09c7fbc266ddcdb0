/* The arguments of a mirror line. */
#pragma once

#include "engine/stacking.h"

#define LM_MIRROR_MAX_LEGS 9

enum lm_mirror_feature {
	LM_MIRROR_HANDLE_ERRORS = 1 << 0,
	LM_MIRROR_KEEP_LOG = 1 << 1,
};

/* What the table says about the legs of a new mirror. */
enum lm_mirror_start {
	LM_MIRROR_ASK_LOG,
	LM_MIRROR_SYNC,	  /* they differ, whatever the log says */
	LM_MIRROR_NOSYNC, /* they agree */
};

struct lm_mirror_config {
	struct lm_table_dev *log; /* NULL for a core log */
	uint64_t region_bytes;
	enum lm_mirror_start start;
	unsigned features;
	unsigned leg_count;
	struct lm_slice legs[LM_MIRROR_MAX_LEGS];
};

/* For struct lm_target_type; pointer is to a struct lm_mirror_config. */
void lm_mirror_parse(void *pointer, uint64_t length, struct lm_args *args);
void lm_mirror_format(const void *pointer, GString *out);
