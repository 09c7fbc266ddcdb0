/* Against real nbdkit servers. iSCSI needs a kernel target, and is tested in the guest. */
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fixtures.h"
#include "io/file.h"
#include "io/remote.h"

#define PAGE UINT64_C(4096)
#define SIZE (8 * LM_MIB)

static void die_with_parent(void *unused G_GNUC_UNUSED)
{
	prctl(PR_SET_PDEATHSIG, SIGKILL);
}

/* Serves the scratch file "disk", which it makes if need be. */
static GPid start_server(const char *options, const char *parameters)
{
	g_autofree char *socket = lm_test_scratch_path("socket");
	g_autofree char *pid_file = lm_test_scratch_path("pid");
	g_autofree char *disk = lm_test_scratch_path("disk");
	g_autofree char *line = g_strdup_printf("nbdkit -f --log=null -U %s -P %s %s file %s %s",
						socket, pid_file, options, disk, parameters);
	g_auto(GStrv) argv = NULL;
	GPid pid;

	unlink(socket);
	unlink(pid_file);
	if (!g_file_test(disk, G_FILE_TEST_EXISTS))
		lm_assert_ok(lm_file_create(disk, SIZE, false, NULL));
	g_assert_true(g_shell_parse_argv(line, NULL, &argv, NULL));
	g_assert_true(g_spawn_async(NULL, argv, NULL,
				    G_SPAWN_SEARCH_PATH | G_SPAWN_DO_NOT_REAP_CHILD,
				    die_with_parent, NULL, &pid, NULL));
	while (!g_file_test(pid_file, G_FILE_TEST_EXISTS)) {
		g_assert_cmpint(waitpid(pid, NULL, WNOHANG), ==, 0);
		lm_co_sleep(5 * LM_MILLISECOND);
	}
	return pid;
}

static void kill_server(GPid pid)
{
	lm_assert_ok(kill(pid, SIGKILL));
	g_assert_cmpint(waitpid(pid, NULL, 0), ==, pid);
}

static void freeze_server(GPid pid)
{
	lm_assert_ok(kill(pid, SIGSTOP));
	g_assert_cmpint(waitpid(pid, NULL, WUNTRACED), ==, pid);
}

static int try_open(unsigned flags, struct lm_dev **dev)
{
	g_autofree char *socket = lm_test_scratch_path("socket");
	g_autofree char *url = g_strconcat("nbd+unix:///?socket=", socket, NULL);

	return lm_remote_open(lm_loop_current(), url, flags, dev, NULL);
}

static struct lm_dev *open_remote(unsigned flags)
{
	struct lm_dev *dev = NULL;

	lm_assert_ok(try_open(flags, &dev));
	return dev;
}

/* With a time-out so short that a busy machine may miss it. */
static struct lm_dev *open_impatient(unsigned flags)
{
	struct lm_dev *dev = NULL;

	g_setenv("LUNMAP_REMOTE_TIMEOUT", "0.3", TRUE);
	while (try_open(flags, &dev) == -ENOTCONN)
		continue;
	g_unsetenv("LUNMAP_REMOTE_TIMEOUT");
	g_assert_nonnull(dev);
	return dev;
}

static uint8_t read_when_back(struct lm_dev *dev)
{
	uint8_t data[LM_SECTOR];
	int r;

	while ((r = lm_dev_read(dev, 0, data, sizeof(data))) == -ENOTCONN)
		lm_co_sleep(10 * LM_MILLISECOND);
	lm_assert_ok(r);
	return data[0];
}

static void exercise_server(const char *options, const char *parameters)
{
	GPid server = start_server(options, parameters);
	struct lm_dev *dev = open_remote(0);

	g_assert_cmpuint(dev->size, ==, SIZE);
	exercise_device(dev, 40);
	lm_test_fill(dev, LM_MIB + 512, 5 * LM_MIB, 3);
	lm_assert_filled(dev, LM_MIB + 512, 5 * LM_MIB, 3);
	lm_dev_unref(dev);
	kill_server(server);
}

static void test_it_behaves_as_a_disk(void)
{
	exercise_server("", "");
}

static void test_large_blocks_keep_their_neighbours(void)
{
	exercise_server("--filter=blocksize-policy",
			"blocksize-minimum=4096 blocksize-preferred=4096 blocksize-maximum=64K "
			"blocksize-error-policy=error");
}

static void test_missing_features_are_made_up_for(void)
{
	exercise_server("--no-sr --filter=nozero --filter=fua", "");
}

static void test_holes_and_an_odd_end_are_seen(void)
{
	g_autofree char *disk = lm_test_scratch_path("disk");
	struct lm_dev *dev;
	struct lm_extent extent;

	lm_assert_ok(lm_file_create(disk, LM_MIB + 100, false, NULL));

	GPid server = start_server("-r", "");

	g_assert_cmpint(try_open(0, &dev), ==, -EROFS);
	dev = open_remote(LM_REMOTE_READ_ONLY);
	g_assert_cmpuint(dev->size, ==, LM_MIB + 512);
	lm_assert_filled(dev, 0, dev->size, 0);
	lm_assert_ok(lm_dev_extent(dev, 0, dev->size, &extent));
	g_assert_true(extent.is_hole);
	g_assert_cmpuint(extent.length, ==, LM_MIB);
	lm_dev_unref(dev);
	kill_server(server);
}

static void test_a_full_server_says_so(void)
{
	GPid server = start_server("--filter=error", "error=ENOSPC error-pwrite-rate=1");
	struct lm_dev *dev = open_remote(0);
	uint8_t data[LM_SECTOR] = { 0 };

	g_assert_cmpint(lm_dev_write(dev, 0, data, sizeof(data), 0), ==, -ENOSPC);
	lm_dev_unref(dev);
	kill_server(server);
}

static void test_a_restart_fails_flushes_only_after_unflushed_writes(void)
{
	GPid server = start_server("", "");
	struct lm_dev *dev = open_remote(0);

	lm_test_fill(dev, 0, PAGE, 1);
	lm_assert_ok(lm_dev_flush(dev));
	kill_server(server);
	server = start_server("", "");
	lm_assert_filled(dev, 0, PAGE, 1);
	lm_assert_ok(lm_dev_flush(dev));

	lm_test_fill(dev, 0, PAGE, 2);
	kill_server(server);
	server = start_server("", "");
	g_assert_cmpint(lm_dev_flush(dev), ==, -EIO);
	g_assert_cmpint(lm_dev_flush(dev), ==, -EIO);
	lm_dev_unref(dev);
	kill_server(server);
}

static void test_a_stalled_read_fails_and_lets_go_of_its_buffer(void)
{
	GPid server = start_server("", "");
	struct lm_dev *dev = open_impatient(LM_REMOTE_READ_ONLY);
	uint8_t data[LM_SECTOR];

	freeze_server(server);
	g_assert_cmpint(lm_dev_read(dev, 0, memset(data, 7, 512), 512), ==, -ENOTCONN);
	lm_assert_ok(kill(server, SIGCONT));
	g_assert_cmpuint(read_when_back(dev), ==, 0);
	g_assert_cmpuint(data[0], ==, 7);

	freeze_server(server);
	g_assert_cmpint(lm_dev_read(dev, 0, data, 512), ==, -ENOTCONN);
	lm_dev_unref(dev);
	kill_server(server);
}

static void test_a_stalled_write_never_overtakes_a_newer_one(void)
{
	GPid server = start_server("--filter=delay", "delay-write=1000ms");
	struct lm_dev *dev = open_impatient(0);
	uint8_t data[LM_SECTOR];
	int r;

	g_assert_cmpint(lm_dev_write(dev, 0, memset(data, 7, 512), 512, 0), ==, -ENOTCONN);
	/* The server does not delay this. */
	while ((r = lm_dev_zero(dev, 0, PAGE, 0)) == -ENOTCONN)
		continue;
	lm_assert_ok(r);
	lm_co_sleep(LM_SECOND);
	g_assert_cmpuint(read_when_back(dev), ==, 0);
	lm_dev_unref(dev);
	kill_server(server);
}

static void test_a_write_held_to_its_deadline_is_never_sent(void)
{
	GPid server = start_server("", "");
	struct lm_dev *dev = open_remote(0);
	struct lm_req req = { .op = LM_ZERO, .length = PAGE }, flush = { .op = LM_FLUSH };

	lm_test_fill(dev, 0, PAGE, 1);
	kill_server(server);
	flush.deadline = lm_now() + 500 * LM_MILLISECOND;
	/* Failing takes this long enough to notice that the server has gone. */
	g_assert_cmpint(lm_dev_submit(dev, &flush), <, 0);
	req.deadline = lm_now() + 100 * LM_MILLISECOND;
	g_assert_cmpint(lm_dev_submit(dev, &req), ==, -ETIMEDOUT);
	server = start_server("", "");
	lm_assert_filled(dev, 0, PAGE, 1);
	lm_dev_unref(dev);
	kill_server(server);
}

static void test_a_smaller_disk_is_not_taken_for_the_old_one(void)
{
	GPid server = start_server("", "");
	struct lm_dev *dev = open_impatient(0);
	uint8_t data[LM_SECTOR];

	kill_server(server);
	server = start_server("--filter=truncate", "truncate=1M");
	g_assert_cmpint(lm_dev_read(dev, 0, data, 512), ==, -ENOTCONN);
	kill_server(server);
	server = start_server("", "");
	g_assert_cmpuint(read_when_back(dev), ==, 0);
	lm_dev_unref(dev);
	kill_server(server);
}

static void test_secrets_are_redacted(void)
{
	const char *cases[][2] = {
		{ "iscsi://me%secret@h/iqn.a:b/0", "iscsi://me%***@h/iqn.a:b/0" },
		{ "iscsi://me:se@c/r?et@h:1/t/0", "iscsi://me:***@h:1/t/0" },
		{ "iscsi://iqn.a:b%se%cret@h/t/0", "iscsi://iqn.a:b%***@h/t/0" },
		{ "iscsi://me%secret/t/0", "iscsi://me%***" },
		{ "iscsi://u%p@h/t/0?target_password=s&e@t&initiator=i",
		  "iscsi://u%***@h/t/0?target_password=***&initiator=i" },
		{ "0 8 linear iscsi://a%b@h/t/0 0\n8 8 linear iscsi://c%d@h/t/1 0",
		  "0 8 linear iscsi://a%***@h/t/0 0\n8 8 linear iscsi://c%***@h/t/1 0" },
		{ "0 8 linear iscsi://a%b\\ c@h/t/0 0", "0 8 linear iscsi://a%***@h/t/0 0" },
		{ "iscsi://h:3260/iqn.a:b/0", NULL },
		{ "nbd://h:10809/vm@monday", NULL },
		{ "/srv/a%b@c", NULL },
	};

	for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
		g_autofree char *shown = lm_remote_redact(cases[i][0]);

		g_assert_cmpstr(shown, ==, cases[i][1] ? cases[i][1] : cases[i][0]);
	}
}

static void test_malformed_urls_are_refused_without_their_secrets(void)
{
	const char *urls[] = {
		"iscsi://me%secret@127.0.0.1/target", "iscsi://me%secret@127.0.0.1/target/x",
		"iscsi://me%secret/target/0",	      "iscsi://me%secret@/target/0",
		"iscsi://me@127.0.0.1/target/0",      "iscsi://",
		"icsi://me%secret@127.0.0.1/target/0"
	};

	for (size_t i = 0; i < G_N_ELEMENTS(urls); i++) {
		g_autoptr(GError) error = NULL;
		struct lm_dev *dev;

		g_assert_true(lm_remote_is_url(urls[i]));
		g_assert_cmpint(lm_remote_open(lm_loop_current(), urls[i], 0, &dev, &error), ==,
				-EINVAL);
		g_assert_null(strstr(error->message, "secret"));
	}
	g_assert_false(lm_remote_is_url("/srv/nbd://a"));
	g_assert_false(lm_remote_is_url("8:16"));
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	add_for_each_driver("/remote/model", test_it_behaves_as_a_disk);
	lm_test_add_real("/remote/large-blocks", test_large_blocks_keep_their_neighbours);
	lm_test_add_real("/remote/few-features", test_missing_features_are_made_up_for);
	lm_test_add_real("/remote/holes", test_holes_and_an_odd_end_are_seen);
	lm_test_add_real("/remote/full", test_a_full_server_says_so);
	add_for_each_driver("/remote/restart",
			    test_a_restart_fails_flushes_only_after_unflushed_writes);
	lm_test_add_real("/remote/stall/read", test_a_stalled_read_fails_and_lets_go_of_its_buffer);
	lm_test_add_real("/remote/stall/write", test_a_stalled_write_never_overtakes_a_newer_one);
	lm_test_add_real("/remote/deadline", test_a_write_held_to_its_deadline_is_never_sent);
	lm_test_add_real("/remote/other-disk", test_a_smaller_disk_is_not_taken_for_the_old_one);
	g_test_add_func("/remote/redact", test_secrets_are_redacted);
	lm_test_add("/remote/bad-urls", test_malformed_urls_are_refused_without_their_secrets);
	return g_test_run();
}
