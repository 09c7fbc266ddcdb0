/* The user:era and user:clone cfgstrings, which are replayed at every boot. */
#include <glib/gstdio.h>

#include "control/backstore.h"
#include "control/client.h"
#include "support/co_test.h"

#define SIZE (8 * LM_MIB)

typedef struct place {
	char *dir, *state;
	struct lm_daemon *daemon;
} place_t;

static void make_file(const struct place *place, const char *name, uint8_t value)
{
	g_autofree char *path = g_build_filename(place->dir, name, NULL);
	g_autofree char *content = memset(g_malloc(SIZE), value, SIZE);

	g_assert_true(g_file_set_contents_full(path, content, SIZE, 0, 0600, NULL));
}

/* With the files one and two, filled with 1 and 2. */
static struct place place_new(void)
{
	struct place place = { lm_test_scratch_path("files"), lm_test_scratch_path("state"), NULL };
	struct lm_client *client;

	lm_assert_ok(g_mkdir(place.dir, 0700));
	make_file(&place, "one", 1);
	make_file(&place, "two", 2);
	lm_assert_ok(lm_client_open(place.state, LM_CLIENT_CREATE, &client, NULL));
	lm_assert_ok(lm_client_close(client, NULL));
	place.daemon = lm_daemon_start(place.state);
	return place;
}

static void place_clear(struct place *place)
{
	lm_daemon_stop(place->daemon);
	g_free(place->state);
	g_free(place->dir);
}

G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(place_t, place_clear)

static void restart(struct place *place)
{
	lm_daemon_stop(place->daemon);
	place->daemon = lm_daemon_start(place->state);
}

static int command(struct place *place, const char *method, json_t *params)
{
	struct lm_client *client;

	lm_assert_ok(lm_client_open(place->state, 0, &client, NULL));

	int r = lm_client_call(client, method, params, NULL, NULL);

	lm_assert_ok(lm_client_close(client, NULL));
	return r;
}

/* A ~ in the cfgstring stands for the folder of the files. */
static int open_lun(struct place *place, const char *cfgstring, uint64_t size,
		    struct lm_backstore **lun, GError **error)
{
	g_autoptr(GString) text = g_string_new(cfgstring);

	g_string_replace(text, "~", place->dir, 0);
	return lm_backstore_open(place->daemon, text->str, size, lun, error);
}

static void assert_refused(struct place *place, const char *cfgstring, uint64_t size,
			   const char *reason)
{
	g_autoptr(GError) error = NULL;
	struct lm_backstore *lun;

	g_assert_cmpint(open_lun(place, cfgstring, size, &lun, &error), <, 0);
	if (!strstr(error->message, reason))
		g_assert_cmpstr(error->message, ==, reason);
}

/* Checks that the LUN's first sector holds one value, and leaves another there. */
static void exchange(struct place *place, const char *cfgstring, uint8_t found, uint8_t left)
{
	g_autoptr(GError) error = NULL;
	struct lm_backstore_disk disk;
	struct lm_backstore *lun;
	int r = open_lun(place, cfgstring, LM_MIB, &lun, &error);

	if (r == 0)
		r = lm_backstore_attach(lun, &disk, &error);
	g_assert_no_error(error);
	lm_assert_ok(r);
	g_assert_cmpuint(disk.dev->size, ==, SIZE);
	lm_assert_filled(disk.dev, 0, LM_SECTOR, found);
	lm_test_fill(disk.dev, 0, LM_SECTOR, left);
	lm_dev_unref(disk.dev);
	lm_backstore_close(lun);
}

static void test_options_count_only_the_first_time(void)
{
	g_auto(place_t) place = place_new();

	exchange(&place, "era/db;origin=~/one;block_size=4K", 1, 3);
	exchange(&place, "clone/vm;source=~/two;dest=~/new;rate=1;hydrate_on_read=on", 2, 4);
	restart(&place);
	exchange(&place, "era/db;origin=~/gone", 3, 3);
	exchange(&place, "clone/vm;source=~/one;dest=~/other", 4, 4);
	exchange(&place, "clone/vm", 4, 4);
	lm_assert_ok(command(&place, "era.checkpoint", json_pack("{ss}", "device", "db")));
}

static void test_a_deleted_name_does_not_come_back(void)
{
	g_auto(place_t) place = place_new();

	exchange(&place, "era/db;origin=~/one", 1, 1);
	exchange(&place, "clone/vm;source=~/two;dest=~/new", 2, 2);
	lm_assert_ok(command(&place, "dm.remove", json_pack("{ss}", "name", "db")));
	lm_assert_ok(command(&place, "clone.delete", json_pack("{ss}", "name", "vm")));
	assert_refused(&place, "era/db;origin=~/one", SIZE, "was deleted");
	assert_refused(&place, "clone/vm;source=~/two;dest=~/newer", SIZE, "was deleted");
}

static void test_nothing_that_holds_data_is_overwritten(void)
{
	g_auto(place_t) place = place_new();

	assert_refused(&place, "clone/vm;source=~/one;dest=~/two", SIZE, "holds data");
	assert_refused(&place, "clone/vm;source=~/one;dest=~/one", SIZE, "overwrite");
	assert_refused(&place, "clone/vm;source=~/one;dest=~/new;metadata=~/two", SIZE,
		       "holds data");
	assert_refused(&place, "era/db;origin=~/one;metadata=~/two", SIZE, "holds data");
	assert_refused(&place, "era/db;origin=~/one;metadata=~/one", SIZE, "overwrite");
	exchange(&place, "era/a;origin=~/one", 1, 1);
	exchange(&place, "era/b;origin=~/two", 2, 2);
	assert_refused(&place, "era/c;origin=~/one", SIZE, "'a'");
}

static void test_an_incomplete_cfgstring_says_what_is_wrong(void)
{
	g_auto(place_t) place = place_new();

	assert_refused(&place, "era/db", SIZE, "origin=DEV");
	assert_refused(&place, "era/db;origin=~/nope", SIZE, "No such file");
	assert_refused(&place, "era/db;origin=one", SIZE, "one");
	assert_refused(&place, "era/db;origin=~/one", 2 * SIZE, "only 8M");
	assert_refused(&place, "clone/vm", SIZE, "source=DEV");
	assert_refused(&place, "clone/vm;source=~/one", SIZE, "dest=DEV");
	assert_refused(&place, "clone/vm;source=~/one;dest=~/new", 2 * SIZE, "only 8M");
	assert_refused(&place, "clone/vm;source=~/one;dest=~/new;force=on", SIZE, "no option");
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	g_test_add_func("/overlays/options-count-only-the-first-time",
			test_options_count_only_the_first_time);
	g_test_add_func("/overlays/a-deleted-name-does-not-come-back",
			test_a_deleted_name_does_not_come_back);
	g_test_add_func("/overlays/nothing-that-holds-data-is-overwritten",
			test_nothing_that_holds_data_is_overwritten);
	g_test_add_func("/overlays/an-incomplete-cfgstring-says-what-is-wrong",
			test_an_incomplete_cfgstring_says_what_is_wrong);
	return g_test_run();
}
