/* What the tests of devices share. */
#pragma once

#include "support/co_test.h"

/* Adds a test once for each of the system's drivers. */
void add_for_each_driver(const char *path, void (*test)(void));

/*
 * Has several coroutines send random requests with scattered and misaligned buffers to the first
 * MiB of dev, which reads as zeros, and checks reads and extents against a model. They take turns
 * at small stripes, so they share blocks but never sectors.
 */
void exercise_device(struct lm_dev *dev, unsigned rounds);
