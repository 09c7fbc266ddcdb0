/* GLib tests that run in a coroutine. Their loop is lm_loop_current(). */
#pragma once

#include "io/dev.h"
#include "io/driver.h"

/* Like g_test_add_func(), on a fresh loop with simulated time (see sim_driver.h). */
void lm_test_add(const char *path, void (*test)(void));
void lm_test_add_data(const char *path, const void *data, void (*test)(const void *data));

/* The same on the system's driver, for tests that involve other threads or processes. */
void lm_test_add_real(const char *path, void (*test)(void));

/* Runs test on a fresh loop, which takes over the driver, and frees the loop. */
void lm_test_run(struct lm_driver *driver, void (*test)(void));

/* Allocates a path in a folder that is removed, with all in it, after the test. */
char *lm_test_scratch_path(const char *name);

#define lm_assert_ok(call) g_assert_cmpint((call), ==, 0)

/* Writes one byte value to a range, and checks that a range holds only that value. */
void lm_test_fill(struct lm_dev *dev, uint64_t offset, size_t length, uint8_t value);
void lm_assert_filled(struct lm_dev *dev, uint64_t offset, size_t length, uint8_t value);
