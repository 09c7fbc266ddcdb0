#include <ftw.h>
#include <glib/gstdio.h>
#include <string.h>
#include <unistd.h>

#include "control/backstore.h"
#include "control/client.h"
#include "control/initiators.h"

struct fixture {
	char *dir, *state;
	struct lm_daemon *daemon;
};

static void set_up(struct fixture *fixture, G_GNUC_UNUSED const void *arg)
{
	fixture->dir = g_dir_make_tmp("lunmap-XXXXXX", NULL);
	fixture->state = g_build_filename(fixture->dir, "state", NULL);
}

static int remove_entry(const char *path, G_GNUC_UNUSED const struct stat *status,
			G_GNUC_UNUSED int type, G_GNUC_UNUSED struct FTW *position)
{
	return remove(path);
}

static void tear_down(struct fixture *fixture, G_GNUC_UNUSED const void *arg)
{
	g_clear_pointer(&fixture->daemon, lm_daemon_stop);
	g_assert_cmpint(nftw(fixture->dir, remove_entry, 16, FTW_DEPTH | FTW_PHYS), ==, 0);
	g_free(fixture->state);
	g_free(fixture->dir);
}

static int command(struct fixture *fixture, const char *method, json_t *params)
{
	struct lm_client *client;

	g_assert_cmpint(lm_client_open(fixture->state, LM_CLIENT_CREATE, &client, NULL), ==, 0);
	int r = lm_client_call(client, method, params, NULL, NULL);
	g_assert_cmpint(lm_client_close(client, NULL), ==, 0);
	return r;
}

static void make_pool(struct fixture *fixture)
{
	json_t *params = json_pack("{ss ss+ ss}", "name", "tank", "data", fixture->dir, "/data",
				   "size", "16M");

	g_assert_cmpint(command(fixture, "pool.create", params), ==, 0);
}

static void restart(struct fixture *fixture)
{
	g_clear_pointer(&fixture->daemon, lm_daemon_stop);
	fixture->daemon = lm_daemon_start(fixture->state);
}

static struct lm_backstore *open_lun(struct fixture *fixture, const char *cfgstring, uint64_t size)
{
	g_autoptr(GError) error = NULL;
	struct lm_backstore *backstore;
	int r = lm_backstore_open(fixture->daemon, cfgstring, size, &backstore, &error);

	g_assert_no_error(error);
	g_assert_cmpint(r, ==, 0);
	return backstore;
}

static struct lm_backstore_disk attach(struct lm_backstore *backstore)
{
	struct lm_backstore_disk disk = { 0 };
	int r;

	while ((r = lm_backstore_attach(backstore, &disk, NULL)) == -EAGAIN)
		g_usleep(10000);
	g_assert_cmpint(r, ==, 0);
	return disk;
}

/* Opens, attaches and closes. */
static uint64_t size_of_lun(struct fixture *fixture, const char *cfgstring, uint64_t size)
{
	struct lm_backstore *backstore = open_lun(fixture, cfgstring, size);
	struct lm_dev *dev = attach(backstore).dev;

	size = dev->size;
	lm_dev_unref(dev);
	lm_backstore_close(backstore);
	return size;
}

static void assert_refused(struct fixture *fixture, const char *cfgstring, const char *reason)
{
	g_autoptr(GError) error = NULL;
	struct lm_backstore *backstore;

	g_assert_cmpint(lm_backstore_open(fixture->daemon, cfgstring, LM_MIB, &backstore, &error),
			<, 0);
	g_assert_nonnull(strstr(error->message, reason));
}

static void test_check_knows_the_syntax(void)
{
	static const char *const GOOD[] = { "thin/tank/a", "thin/tank/a;origin=/srv/base",
					    "table/big", "table/big;tcmur_cmd_time_out=30" };
	static const char *const BAD[] = { "",
					   "thin",
					   "thin/",
					   "th/tank/a",
					   "thin/a",
					   "thin/tank/a,b",
					   "thin/tank/a/b",
					   "thin/tank/a;origin",
					   "thin/tank/a;size=1",
					   "table/db:era",
					   "table/big;x=1",
					   "thin/;" };

	for (size_t i = 0; i < G_N_ELEMENTS(GOOD); i++)
		g_assert_cmpint(lm_backstore_check(GOOD[i], NULL), ==, 0);
	for (size_t i = 0; i < G_N_ELEMENTS(BAD); i++)
		g_assert_cmpint(lm_backstore_check(BAD[i], NULL), ==, -EINVAL);
}

static void test_nothing_is_made_without_a_catalogue(struct fixture *fixture,
						     G_GNUC_UNUSED const void *arg)
{
	restart(fixture);
	assert_refused(fixture, "thin/tank/a", "lunmap init");
	g_assert_false(g_file_test(fixture->state, G_FILE_TEST_EXISTS));

	make_pool(fixture);
	g_assert_cmpuint(size_of_lun(fixture, "thin/tank/a", LM_MIB), ==, LM_MIB);
}

static void test_a_replayed_cfgstring_only_grows(struct fixture *fixture,
						 G_GNUC_UNUSED const void *arg)
{
	make_pool(fixture);
	restart(fixture);
	g_assert_cmpuint(size_of_lun(fixture, "thin/tank/a", 2 * LM_MIB), ==, 2 * LM_MIB);
	restart(fixture);
	g_assert_cmpuint(size_of_lun(fixture, "thin/tank/a;origin=/absent", LM_MIB), ==,
			 2 * LM_MIB);
	g_assert_cmpuint(size_of_lun(fixture, "table/tank/a", 3 * LM_MIB), ==, 3 * LM_MIB);
}

static void test_a_lun_follows_its_volume(struct fixture *fixture, G_GNUC_UNUSED const void *arg)
{
	make_pool(fixture);
	restart(fixture);
	struct lm_backstore *backstore = open_lun(fixture, "thin/tank/a", LM_MIB);
	struct lm_dev *dev = attach(backstore).dev;

	g_assert_cmpint(lm_backstore_grow(backstore, LM_GIB, NULL), ==, 0);
	g_assert_cmpint(lm_backstore_grow(backstore, LM_MIB, NULL), ==, 0);
	g_assert_cmpuint(dev->size, ==, LM_GIB);
	g_assert_cmpint(
		command(fixture, "dm.set", json_pack("{ss sb}", "name", "tank/a", "read_only", 1)),
		==, 0);
	g_assert_true(dev->read_only);
	g_assert_cmpint(command(fixture, "volume.delete", json_pack("{ss}", "name", "tank/a")), ==,
			-EBUSY);
	lm_dev_unref(dev);
	lm_backstore_close(backstore);
}

static void test_a_name_that_went_stays_gone(struct fixture *fixture, G_GNUC_UNUSED const void *arg)
{
	make_pool(fixture);
	restart(fixture);
	size_of_lun(fixture, "thin/tank/a", LM_MIB);
	g_assert_cmpint(command(fixture, "volume.rename",
				json_pack("{ss ss}", "name", "tank/a", "new_name", "b")),
			==, 0);
	assert_refused(fixture, "thin/tank/a", "renamed to 'tank/b'");
	g_assert_cmpint(command(fixture, "volume.delete", json_pack("{ss}", "name", "tank/b")), ==,
			0);
	assert_refused(fixture, "thin/tank/b", "was deleted");
	assert_refused(fixture, "table/never", "no device");
}

static void test_a_late_disk_keeps_its_lun_and_serial(struct fixture *fixture,
						      G_GNUC_UNUSED const void *arg)
{
	g_autofree char *data = g_build_filename(fixture->dir, "data", NULL);
	g_autofree char *away = g_build_filename(fixture->dir, "away", NULL);
	struct lm_backstore_disk early = { 0 };

	make_pool(fixture);
	g_assert_cmpint(command(fixture, "volume.create",
				json_pack("{ss ss}", "name", "tank/a", "size", "1M")),
			==, 0);
	g_assert_cmpint(rename(data, away), ==, 0);
	restart(fixture);
	struct lm_backstore *backstore = open_lun(fixture, "thin/tank/a", 2 * LM_MIB);
	g_assert_cmpint(lm_backstore_attach(backstore, &early, NULL), ==, -ENOENT);

	g_assert_cmpint(rename(away, data), ==, 0);
	struct lm_backstore_disk disk = attach(backstore);
	g_assert_cmpuint(strlen(disk.serial), ==, LM_SERIAL_LENGTH);
	g_assert_cmpstr(disk.serial, ==, early.serial);
	g_assert_cmpuint(disk.dev->size, ==, 2 * LM_MIB);
	lm_dev_unref(disk.dev);
	lm_backstore_close(backstore);
}

static void test_open_succeeds_while_another_owns_the_directory(struct fixture *fixture,
								G_GNUC_UNUSED const void *arg)
{
	struct lm_backstore_disk disk = { 0 };
	struct lm_client *owner;

	make_pool(fixture);
	g_assert_cmpint(lm_client_open(fixture->state, 0, &owner, NULL), ==, 0);
	restart(fixture);
	struct lm_backstore *backstore = open_lun(fixture, "thin/tank/a", LM_MIB);
	g_assert_cmpint(lm_backstore_attach(backstore, &disk, NULL), ==, -EAGAIN);

	g_assert_cmpint(lm_client_close(owner, NULL), ==, 0);
	lm_dev_unref(attach(backstore).dev);
	lm_backstore_close(backstore);
}

static void put(struct fixture *fixture, const char *name, const char *text, bool is_link)
{
	g_autofree char *path = g_build_filename(fixture->dir, name, NULL);
	g_autofree char *parent = g_path_get_dirname(path);

	g_assert_cmpint(g_mkdir_with_parents(parent, 0700), ==, 0);
	g_assert_true(is_link ? symlink(text, path) == 0
			      : g_file_set_contents(path, text, -1, NULL));
}

static void test_only_a_session_counts_as_an_initiator(struct fixture *fixture,
						       G_GNUC_UNUSED const void *arg)
{
	put(fixture, "core/user_0/a/attrib/dev_config", "thin/tank/a\n", false);
	put(fixture, "iscsi/t/tpgt_1/lun/lun_3/x", "../../../../../core/user_0/a", true);
	put(fixture, "iscsi/t/tpgt_1/dynamic_sessions", "", false);
	put(fixture, "iscsi/t/tpgt_1/acls/i/lun_0/x", "../../../lun/lun_3", true);
	put(fixture, "iscsi/t/tpgt_1/acls/i/info", "No active iSCSI Session for i\n", false);
	g_assert_false(lm_lun_has_initiator(fixture->dir, "thin/tank/a"));

	put(fixture, "iscsi/t/tpgt_1/acls/i/info", "InitiatorName: i\n", false);
	g_assert_true(lm_lun_has_initiator(fixture->dir, "thin/tank/a"));
	g_assert_false(lm_lun_has_initiator(fixture->dir, "thin/tank/ab"));
}

#define ADD(name) \
	g_test_add("/backstore/" #name, struct fixture, NULL, set_up, test_##name, tear_down)

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	g_test_add_func("/backstore/check_knows_the_syntax", test_check_knows_the_syntax);
	ADD(nothing_is_made_without_a_catalogue);
	ADD(a_replayed_cfgstring_only_grows);
	ADD(a_lun_follows_its_volume);
	ADD(a_name_that_went_stays_gone);
	ADD(a_late_disk_keeps_its_lun_and_serial);
	ADD(open_succeeds_while_another_owns_the_directory);
	ADD(only_a_session_counts_as_an_initiator);
	return g_test_run();
}
