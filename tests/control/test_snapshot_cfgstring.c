/* The user:snapshot cfgstring. */
#include <glib/gstdio.h>
#include <string.h>

#include "control/backstore.h"
#include "control/client.h"
#include "support/co_test.h"

#define SIZE (4 * LM_MIB)

static void assert_complaint(int r, const GError *error, const char *complaint)
{
	g_assert_cmpint(r, <, 0);
	if (!strstr(error->message, complaint))
		g_error("\"%s\" lacks \"%s\"", error->message, complaint);
}

static void test_faults_of_syntax_are_named(void)
{
	static const char *const cases[][2] = {
		{ "snapshot/s1;origin=@db", "both" },
		{ "snapshot/s1;size=1G", "both" },
		{ "snapshot/s1;origin=/dev/sdb;store=/s", "disk add" },
		{ "snapshot/s1;origin=@db;store=s", "absolute" },
		{ "snapshot/s1;origin=@db;store=/s;size=big", "big" },
		{ "snapshot/s1;origin=@db;store=/s;chunk_size=3K", "power of two" },
		{ "snapshot/s1;origin=@db;store=/s;size=2G;max_size=1G", "below the size" },
		{ "snapshot/s1;origin=@db;store=/s;force=1", "no option" },
	};

	lm_assert_ok(lm_backstore_check("snapshot/s1", NULL));
	lm_assert_ok(lm_backstore_check("snapshot/s1;origin=@tank/db;store=@tank/s;size=1G", NULL));
	for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
		g_autoptr(GError) error = NULL;

		int r = lm_backstore_check(cases[i][0], &error);
		assert_complaint(r, error, cases[i][1]);
	}
}

static struct lm_daemon *start_with_disk(const char *state)
{
	g_autofree char *path = g_build_filename(state, "db.img", NULL);
	g_autoptr(json_t) result = NULL;
	struct lm_client *client;

	lm_assert_ok(lm_client_open(state, LM_CLIENT_CREATE, &client, NULL));
	lm_assert_ok(lm_client_call(
		client, "disk.add",
		json_pack("{s:s, s:s, s:I}", "name", "db", "dev", path, "size", (json_int_t)SIZE),
		&result, NULL));
	lm_assert_ok(lm_client_close(client, NULL));
	return lm_daemon_start(state);
}

/* Checks that the backstore holds one value, and then fills it with another. */
static void use(struct lm_daemon *daemon, const char *cfgstring, uint8_t found, uint8_t left)
{
	struct lm_backstore *backstore;
	struct lm_backstore_disk disk;

	lm_assert_ok(lm_backstore_open(daemon, cfgstring, SIZE, &backstore, NULL));
	while (lm_backstore_attach(backstore, &disk, NULL) == -EAGAIN)
		g_thread_yield();
	lm_assert_filled(disk.dev, 0, SIZE, found);
	lm_test_fill(disk.dev, 0, SIZE, left);
	lm_dev_unref(disk.dev);
	lm_backstore_close(backstore);
}

static void test_it_creates_once_and_only_on_a_blank_store(void)
{
	g_autofree char *state = lm_test_scratch_path("state");
	struct lm_daemon *daemon = start_with_disk(state);
	g_autofree char *store = g_build_filename(state, "s1.cow", NULL);
	g_autofree char *cfgstring = g_strconcat("snapshot/s1;origin=@db;store=", store, NULL);
	g_autoptr(GError) error = NULL;
	struct lm_backstore *backstore;

	use(daemon, "table/db", 0, 0x11);
	int r = lm_backstore_open(daemon, "snapshot/s1", SIZE, &backstore, &error);
	assert_complaint(r, error, "origin=@DEVICE");
	g_clear_error(&error);

	g_autofree char *data = g_strnfill(LM_MIB, 'x');

	g_assert_true(g_file_set_contents(store, data, -1, NULL));
	r = lm_backstore_open(daemon, cfgstring, SIZE, &backstore, &error);
	assert_complaint(r, error, "holds data");

	lm_assert_ok(g_unlink(store));
	use(daemon, cfgstring, 0x11, 0x22);
	use(daemon, "table/db", 0x11, 0x33);
	lm_daemon_stop(daemon);

	daemon = lm_daemon_start(state);
	use(daemon, cfgstring, 0x22, 0x22);
	lm_daemon_stop(daemon);
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	g_test_add_func("/snapshot/syntax", test_faults_of_syntax_are_named);
	g_test_add_func("/snapshot/creation", test_it_creates_once_and_only_on_a_blank_store);
	return g_test_run();
}
