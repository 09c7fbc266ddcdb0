/* Names and sizes, as people write them. */
#pragma once

#include "io/base.h"

#define LM_POOL_NAME_MAX 64
#define LM_NAME_MAX 128

/* One word of letters, digits and _ . + - that starts with a letter or digit. */
LM_MUST_CHECK int lm_name_check(const char *name, size_t max_length, GError **error);

/* The name of a device: one such word, or POOL/NAME. */
LM_MUST_CHECK int lm_device_name_check(const char *name, GError **error);

/*
 * The inner parts of a device are named DEVICE:PART, which no user can choose. DEVICE:LAYER is
 * what lies beneath that layer.
 */
char *lm_name_of_part(const char *name, const char *part);
bool lm_name_is_part(const char *name);

/* The device that a part belongs to; any other name is its own. */
char *lm_name_of_whole(const char *name);

/* Reads 10G, 10g, 10GiB, 1.5T or plain bytes, in powers of 1024. The result is below 2^63. */
LM_MUST_CHECK int lm_size_parse(const char *text, uint64_t *bytes, GError **error);

/* Reads on or off, yes or no, true or false, 1 or 0. Returns whether it was one of them. */
bool lm_switch_parse(const char *text, bool *is_on);

/* Such as "1.5G". Returned by value, so that it can stand in an argument list. */
struct lm_size_text {
	char text[24];
};

struct lm_size_text lm_size_format(uint64_t bytes);
