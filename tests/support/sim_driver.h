/*
 * A driver with simulated time, on one thread. When every coroutine sleeps, the clock jumps to the
 * next timer; a turn in which some coroutine only yielded costs a microsecond. File I/O, polls and
 * offloaded calls are real, and happen in order between turns. So a run repeats exactly.
 *
 * If nothing can ever run again it aborts. Tests with other threads need a real driver.
 */
#pragma once

#include "io/driver.h"

struct lm_driver *lm_sim_driver_new(void);
