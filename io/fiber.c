#include "io/fiber.h"

#include <sys/mman.h>

#if __has_include(<valgrind/valgrind.h>)
#include <valgrind/valgrind.h>
#else
#define VALGRIND_STACK_REGISTER(start, end) 0
#define VALGRIND_STACK_DEREGISTER(id) ((void)(id))
#endif

#ifndef __has_feature
#define __has_feature(feature) 0
#endif
#if defined(__SANITIZE_ADDRESS__) || __has_feature(address_sanitizer)
#include <sanitizer/asan_interface.h>
#include <sanitizer/lsan_interface.h>
#define WITH_ASAN(...) __VA_ARGS__
#else
#define WITH_ASAN(...) ((void)0)
#endif
#if defined(__SANITIZE_THREAD__) || __has_feature(thread_sanitizer)
#include <sanitizer/tsan_interface.h>
#define WITH_TSAN(...) __VA_ARGS__
#else
#define WITH_TSAN(...) ((void)0)
#endif

#define STACK_BYTES (256 * LM_KIB)
#define GUARD_BYTES (64 * LM_KIB) /* a whole page on every host, and more than any frame */

/* In fiber_switch.S. */
void *lm_stack_prepare(void *top, void (*fn)(struct lm_fiber *fiber), struct lm_fiber *fiber);
void lm_stack_switch(void **save, void *resume);

static void arrive(struct lm_fiber *fiber G_GNUC_UNUSED)
{
	WITH_ASAN(__sanitizer_finish_switch_fiber(fiber->asan_fake_stack, &fiber->resumed_by->stack,
						  &fiber->resumed_by->stack_bytes));
}

static void begin(struct lm_fiber *fiber)
{
	arrive(fiber);
	fiber->fn(fiber->arg);
	g_assert_not_reached();
}

void lm_fiber_init_current(struct lm_fiber *fiber)
{
	*fiber = (struct lm_fiber){ 0 };
	WITH_TSAN(fiber->tsan_fiber = __tsan_get_current_fiber());
}

int lm_fiber_init(struct lm_fiber *fiber, void (*fn)(void *arg), void *arg)
{
	char *guard = mmap(NULL, GUARD_BYTES + STACK_BYTES, PROT_NONE,
			   MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK | MAP_NORESERVE, -1, 0);
	if (guard == MAP_FAILED)
		return -ENOMEM;

	char *stack = guard + GUARD_BYTES;

	if (mprotect(stack, STACK_BYTES, PROT_READ | PROT_WRITE) < 0) {
		munmap(guard, GUARD_BYTES + STACK_BYTES);
		return -ENOMEM;
	}
	*fiber = (struct lm_fiber){
		.stack_pointer = lm_stack_prepare(stack + STACK_BYTES, begin, fiber),
		.stack = stack,
		.stack_bytes = STACK_BYTES,
		.fn = fn,
		.arg = arg,
	};
	fiber->valgrind_id = VALGRIND_STACK_REGISTER(stack, stack + STACK_BYTES);
	WITH_ASAN(__lsan_register_root_region(stack, STACK_BYTES));
	WITH_TSAN(fiber->tsan_fiber = __tsan_create_fiber(0));
	return 0;
}

void lm_fiber_clear(struct lm_fiber *fiber)
{
	WITH_TSAN(__tsan_destroy_fiber(fiber->tsan_fiber));
	WITH_ASAN(__lsan_unregister_root_region(fiber->stack, STACK_BYTES));
	WITH_ASAN(__asan_unpoison_memory_region(fiber->stack, STACK_BYTES));
	VALGRIND_STACK_DEREGISTER(fiber->valgrind_id);
	munmap((char *)fiber->stack - GUARD_BYTES, GUARD_BYTES + STACK_BYTES);
}

void lm_fiber_switch(struct lm_fiber *from, struct lm_fiber *to)
{
	void *resume = to->stack_pointer;

	WITH_ASAN(to->resumed_by = from);
	WITH_ASAN(
		__sanitizer_start_switch_fiber(&from->asan_fake_stack, to->stack, to->stack_bytes));
	WITH_TSAN(__tsan_switch_to_fiber(to->tsan_fiber, 0));
	lm_stack_switch(&from->stack_pointer, resume);
	arrive(from);
}
