/* Proves that the race check can fail: two threads count, under one GLib lock or one each. */
#include <glib.h>
#include <stdatomic.h>
#include <stdbool.h>

/* A whole word: the sanitizer keeps few accesses to each, and a neighbour would evict ours. */
static gint64 count;
static atomic_bool has_added;

static void *add(void *mutex)
{
	g_mutex_lock(mutex);
	count++;
	g_mutex_unlock(mutex);
	atomic_store_explicit(&has_added, true, memory_order_relaxed);
	return NULL;
}

int main(int argc, char **argv)
{
	static GMutex mutexes[2];
	gboolean shares_lock = argc == 2 && g_str_equal(argv[1], "locked");
	GThread *other = g_thread_new("other", add, &mutexes[shares_lock ? 0 : 1]);

	/* The sanitizer can miss two accesses at one instant. A relaxed wait gives it no order. */
	while (!atomic_load_explicit(&has_added, memory_order_relaxed))
		g_thread_yield();
	add(&mutexes[0]);
	g_thread_join(other);
	return count != 2;
}
