/*
 * Preloaded, kills the process just before its Nth write, sync or change to a directory, where N is
 * $KILL_AT. Unlike strace, it counts the calls of all threads together.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>

static atomic_long calls_left;

/* The tools that the process runs are left alone. */
__attribute__((constructor)) static void arm(void)
{
	const char *nth = getenv("KILL_AT");

	calls_left = nth ? strtol(nth, NULL, 10) : 0;
	unsetenv("KILL_AT");
	unsetenv("LD_PRELOAD");
}

/* Each of these takes at most five arguments, all of which go in integer registers. */
#define FATAL(name, symbol)                                                            \
	long fatal_##name(long a, long b, long c, long d, long e) __asm__(symbol);     \
	long fatal_##name(long a, long b, long c, long d, long e)                      \
	{                                                                              \
		long (*real)(long, long, long, long, long) = dlsym(RTLD_NEXT, symbol); \
                                                                                       \
		if (--calls_left == 0)                                                 \
			raise(SIGKILL);                                                \
		return real(a, b, c, d, e);                                            \
	}

/* SQLite's own writes are left out: until the sync that follows them they are no step. */
FATAL(write, "pwritev64v2")
FATAL(sync, "fsync")
FATAL(sync_data, "fdatasync")
FATAL(allocate, "fallocate64")
FATAL(truncate, "ftruncate64")
FATAL(link, "linkat")
FATAL(rename, "rename")
FATAL(unlink, "unlink")
