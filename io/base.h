/*
 * What every file needs: units, attributes and the way errors are told.
 *
 * A function that can fail returns 0 or a negative errno. One whose failure a person will read
 * also takes a GError, in the domain LM_ERROR with the positive errno as its code.
 */
#pragma once

#include <errno.h>
#include <glib.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define LM_MUST_CHECK __attribute__((warn_unused_result))

#define lm_container_of(pointer, type, member) \
	((type *)(void *)((char *)(pointer)-offsetof(type, member)))

#define LM_SECTOR UINT64_C(512)
#define LM_KIB (UINT64_C(1) << 10)
#define LM_MIB (UINT64_C(1) << 20)
#define LM_GIB (UINT64_C(1) << 30)
#define LM_TIB (UINT64_C(1) << 40)

/* Monotonic nanoseconds. No clock reads 0, so a zeroed deadline means that there is none. */
typedef uint64_t lm_time_t;
#define LM_NO_DEADLINE UINT64_C(0)
#define LM_MICROSECOND UINT64_C(1000)
#define LM_MILLISECOND UINT64_C(1000000)
#define LM_SECOND UINT64_C(1000000000)

static inline lm_time_t lm_earlier_deadline(lm_time_t a, lm_time_t b)
{
	return a == LM_NO_DEADLINE || (b != LM_NO_DEADLINE && b < a) ? b : a;
}

static inline uint64_t lm_div_round_up(uint64_t value, uint64_t unit)
{
	return value / unit + (value % unit != 0);
}

static inline uint64_t lm_round_down(uint64_t value, uint64_t unit)
{
	return value - value % unit;
}

static inline uint64_t lm_round_up(uint64_t value, uint64_t unit)
{
	return lm_div_round_up(value, unit) * unit;
}

#define LM_ERROR lm_error_quark()
GQuark lm_error_quark(void);

/* Sets *error to one line: what failed, why, and what to do. Returns -code; code is positive. */
int lm_fail(GError **error, int code, const char *format, ...) G_GNUC_PRINTF(3, 4);

/* The same for a failed call: appends the meaning of the negative errno r, and returns r. */
int lm_fail_errno(GError **error, int r, const char *format, ...) G_GNUC_PRINTF(3, 4);
