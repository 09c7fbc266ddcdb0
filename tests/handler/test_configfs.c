/* The watcher, on plain files laid out like a storage object's. */
#include <glib/gstdio.h>
#include <unistd.h>

#include "handler/tcmu/configfs.h"

#define await(condition)     \
	while (!(condition)) \
	g_usleep(1000)

typedef struct object {
	char *folder;
	struct lm_watcher *watcher;
	struct lm_watch *watch;
	struct lm_ring_link link;
	_Atomic uint64_t told_size;
} object_t;

static void put(const struct object *object, const char *file, const char *text)
{
	g_autofree char *path = g_build_filename(object->folder, file, NULL);

	g_assert_true(g_file_set_contents_full(path, text, -1, G_FILE_SET_CONTENTS_CONSISTENT, 0600,
					       NULL));
}

static bool control_is(const struct object *object, const char *expected)
{
	g_autofree char *path = g_build_filename(object->folder, "control", NULL);
	g_autofree char *text = NULL;

	g_assert_true(g_file_get_contents(path, &text, NULL, NULL));
	return g_str_equal(text, expected);
}

static struct object *object_new(void)
{
	struct object *object = g_new0(struct object, 1);

	object->folder = g_dir_make_tmp("lunmap-configfs-XXXXXX", NULL);
	g_assert_nonnull(object->folder);

	g_autofree char *attributes = g_build_filename(object->folder, "attrib", NULL);
	g_assert_no_errno(g_mkdir(attributes, 0700));
	put(object, "attrib/cmd_time_out", "30\n");
	put(object, "attrib/dev_size", "4096\n");
	put(object, "control", "");
	object->watcher = lm_watcher_start();
	g_assert_cmpint(
		lm_watch_new(object->watcher, object->folder, &object->link, &object->watch, NULL),
		==, 0);
	return object;
}

static void object_free(struct object *object)
{
	static const char *const files[] = { "control", "attrib/dev_size", "attrib/cmd_time_out",
					     "attrib", "" };

	lm_watch_free(object->watch);
	lm_watcher_stop(object->watcher);
	for (size_t i = 0; i < G_N_ELEMENTS(files); i++) {
		g_autofree char *path = g_build_filename(object->folder, files[i], NULL);
		g_assert_no_errno(g_remove(path));
	}
	g_free(object->folder);
	g_free(object);
}
G_DEFINE_AUTOPTR_CLEANUP_FUNC(object_t, object_free)

static void note_size(void *object, uint64_t size)
{
	((struct object *)object)->told_size = size;
}

static void test_patience_stays_below_a_changing_timeout(void)
{
	g_autoptr(object_t) object = object_new();

	g_assert_cmpuint(object->link.patience, ==, 20 * LM_SECOND);
	put(object, "attrib/cmd_time_out", "3\n");
	object->link.was_used = true;
	await(object->link.patience == 2 * LM_SECOND);

	put(object, "attrib/cmd_time_out", "0\n");
	object->link.was_used = true;
	await(object->link.patience == 20 * LM_SECOND);
}

static void test_kernel_is_told_the_true_size(void)
{
	struct lm_dev dev = { .size = 4096 };
	g_autoptr(object_t) object = object_new();

	lm_watch_follow(object->watch, &dev, note_size, object);
	await(object->told_size == 4096);
	g_assert_true(control_is(object, ""));

	put(object, "attrib/dev_size", "512\n");
	lm_watch_recheck(object->watch);
	await(control_is(object, "dev_size=4096"));

	dev.size = 1024;
	await(object->told_size == 1024);
	g_assert_true(control_is(object, "dev_size=1024"));
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	alarm(120); /* ends a wait for something that never happens */
	g_test_add_func("/configfs/patience_stays_below_a_changing_timeout",
			test_patience_stays_below_a_changing_timeout);
	g_test_add_func("/configfs/kernel_is_told_the_true_size",
			test_kernel_is_told_the_true_size);
	return g_test_run();
}
