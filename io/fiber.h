/* Stacks, and switching between them with the debugging tools kept informed. Private to io/. */
#pragma once

#include "io/base.h"

struct lm_fiber {
	void *stack_pointer; /* while it is not running */
	const void *stack;
	size_t stack_bytes;
	void (*fn)(void *arg);
	void *arg;

	struct lm_fiber *resumed_by;
	void *asan_fake_stack, *tsan_fiber;
	unsigned valgrind_id;
};

/* Describes the stack that the caller is on, so that fibers can switch back to it. */
void lm_fiber_init_current(struct lm_fiber *fiber);

/* Maps a guarded stack on which the first switch will call fn. fn never returns. */
LM_MUST_CHECK int lm_fiber_init(struct lm_fiber *fiber, void (*fn)(void *arg), void *arg);

/* Unmaps the stack of a fiber that is not running. */
void lm_fiber_clear(struct lm_fiber *fiber);

/* from is the running fiber. Returns when another switches back to it. */
void lm_fiber_switch(struct lm_fiber *from, struct lm_fiber *to);
