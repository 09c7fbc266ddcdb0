/* Proves that the race check can fail: two threads count, under one GLib lock or one each. */
#include <glib.h>

static int count;

static void *add(void *mutex)
{
	g_mutex_lock(mutex);
	count++;
	g_mutex_unlock(mutex);
	return NULL;
}

int main(int argc, char **argv)
{
	static GMutex mutexes[2];
	gboolean shares_lock = argc == 2 && g_str_equal(argv[1], "locked");
	GThread *other = g_thread_new("other", add, &mutexes[shares_lock ? 0 : 1]);

	add(&mutexes[0]);
	g_thread_join(other);
	return count != 2;
}
