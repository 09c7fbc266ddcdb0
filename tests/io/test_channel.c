#include <sys/socket.h>
#include <unistd.h>

#include "fixtures.h"
#include "io/channel.h"
#include "io/channel_wire.h"
#include "support/ram_disk.h"

#define SIZE (16 * LM_MIB)

struct rig {
	struct lm_dev *disk, *dev;
	int server_fd, client_fd;
	bool read_only;
	struct lm_group server;
};

static int serve(void *arg)
{
	const struct rig *rig = arg;

	return lm_channel_serve(rig->disk, rig->server_fd, rig->read_only);
}

static void start(struct rig *rig, int (*server)(void *arg))
{
	int ends[2];

	lm_assert_ok(socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
	rig->server_fd = ends[0];
	rig->client_fd = ends[1];
	rig->disk = lm_ram_disk_new(SIZE, g_test_rand_int());
	lm_group_init(&rig->server, 0);
	lm_group_spawn(&rig->server, server, rig, sizeof(*rig));
}

static void connect_rig(struct rig *rig)
{
	start(rig, serve);
	lm_assert_ok(lm_channel_open(lm_loop_current(), rig->client_fd, &rig->dev, NULL));
}

static void finish(struct rig *rig, int server_result)
{
	lm_dev_unref(rig->dev);
	g_assert_cmpint(lm_group_wait(&rig->server), ==, server_result);
	lm_dev_unref(rig->disk);
	close(rig->server_fd);
}

static void test_it_behaves_as_the_device_does(void)
{
	struct rig rig = { 0 };
	struct lm_space space;

	connect_rig(&rig);
	g_assert_cmpmem(&rig.dev->limits, offsetof(struct lm_limits, zeroes_fast),
			&rig.disk->limits, offsetof(struct lm_limits, zeroes_fast));
	exercise_device(rig.dev, 50);
	g_assert_false(lm_ram_disk_is_dirty(rig.disk));
	g_assert_false(lm_dev_space(rig.dev, &space));

	lm_assert_ok(lm_dev_grow(rig.dev, 2 * SIZE));
	lm_test_fill(rig.dev, SIZE, 9 * LM_MIB, 5);
	lm_assert_filled(rig.dev, SIZE, 9 * LM_MIB, 5);
	lm_ram_disk_fail(rig.disk, LM_ANY_OP, 1, 1, -ENOSPC);
	g_assert_cmpint(lm_dev_zero(rig.dev, 0, SIZE, 0), ==, -ENOSPC);
	finish(&rig, 0);
}

static void test_requests_are_pipelined_and_keep_their_deadlines(void)
{
	struct rig rig = { 0 };
	struct lm_req req = { .op = LM_ZERO, .length = 512, .deadline = lm_now() + LM_SECOND };
	struct lm_group group;

	connect_rig(&rig);
	lm_ram_disk_stall(rig.disk, LM_ANY_OP);
	lm_group_init(&group, 0);
	for (unsigned i = 0; i < 100; i++)
		lm_dev_submit_in(&group, rig.dev, &req);
	g_assert_cmpint(lm_group_wait(&group), ==, -ETIMEDOUT);
	g_assert_cmpuint(lm_ram_disk_counters(rig.disk)->most_in_flight, ==, LM_CHANNEL_DEPTH);
	finish(&rig, 0);
}

static void test_the_server_enforces_read_only(void)
{
	struct rig rig = { .read_only = true };

	connect_rig(&rig);
	g_assert_true(rig.dev->read_only);
	rig.dev->read_only = false;
	g_assert_cmpint(lm_dev_zero(rig.dev, 0, 512, 0), ==, -EROFS);
	g_assert_cmpint(lm_dev_grow(rig.dev, 2 * SIZE), ==, -EROFS);
	finish(&rig, 0);
}

static void test_requests_fail_once_the_server_has_gone(void)
{
	struct rig rig = { 0 };
	struct lm_group group;

	connect_rig(&rig);
	lm_ram_disk_stall(rig.disk, LM_ANY_OP);
	lm_group_init(&group, 0);
	for (unsigned i = 0; i < 100; i++)
		lm_dev_submit_in(&group, rig.dev, &(struct lm_req){ .op = LM_FLUSH });
	lm_co_sleep(LM_SECOND);
	lm_assert_ok(shutdown(rig.server_fd, SHUT_RDWR));
	g_assert_cmpint(lm_group_wait(&group), ==, -ENOTCONN);
	g_assert_cmpint(lm_dev_flush(rig.dev), ==, -ENOTCONN);
	lm_ram_disk_unstall(rig.disk);
	finish(&rig, 0);
}

static void test_a_malformed_request_changes_nothing(void)
{
	const struct {
		struct lm_channel_request request;
		int result;
	} cases[] = {
		{ { .magic = 1, .command = LM_ZERO, .length = 512 }, -EPROTO },
		{ { LM_CHANNEL_REQUEST_MAGIC, .command = LM_READ, .length = LM_TIB }, -EPROTO },
		{ { LM_CHANNEL_REQUEST_MAGIC, .command = LM_WRITE, .length = 512 },
		  0 }, /* no data */
		{ { LM_CHANNEL_REQUEST_MAGIC, .command = LM_ZERO, .offset = -512, .length = 1024 },
		  0 },
		{ { LM_CHANNEL_REQUEST_MAGIC, .command = 9, .length = 512 }, 0 },
	};

	for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
		struct rig rig = { 0 };

		start(&rig, serve);
		g_assert_cmpint(write(rig.client_fd, &cases[i].request, sizeof(cases[i].request)),
				>, 0);
		close(rig.client_fd);
		lm_co_sleep(LM_SECOND);
		g_assert_cmpuint(lm_ram_disk_counters(rig.disk)->total, ==, 0);
		finish(&rig, cases[i].result);
	}
}

static int stay_silent(void *arg G_GNUC_UNUSED)
{
	return 0;
}

static void test_a_malformed_or_missing_reply_is_an_error(void)
{
	const struct lm_channel_reply replies[] = {
		{ .magic = 1, .payload_bytes = 32 },
		{ LM_CHANNEL_REPLY_MAGIC, .tag = 5, .payload_bytes = 32 },
		{ LM_CHANNEL_REPLY_MAGIC, .tag = UINT32_MAX, .payload_bytes = 32 },
		{ LM_CHANNEL_REPLY_MAGIC, .payload_bytes = 4096 },
		{ LM_CHANNEL_REPLY_MAGIC, .result = 1 },
		{ LM_CHANNEL_REPLY_MAGIC, .payload_bytes = 32 }, /* and then nothing */
	};

	for (size_t i = 0; i < G_N_ELEMENTS(replies); i++) {
		struct rig rig = { 0 };
		lm_time_t began = lm_now();

		start(&rig, stay_silent);
		g_assert_cmpint(write(rig.server_fd, &replies[i], sizeof(replies[i])), >, 0);
		g_assert_cmpint(lm_channel_open(lm_loop_current(), rig.client_fd, &rig.dev, NULL),
				==, -ENOTCONN);
		g_assert_cmpint(lm_now() - began > LM_SECOND, ==, i == G_N_ELEMENTS(replies) - 1);
		finish(&rig, 0);
	}
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	add_for_each_driver("/channel/model", test_it_behaves_as_the_device_does);
	lm_test_add("/channel/pipeline", test_requests_are_pipelined_and_keep_their_deadlines);
	lm_test_add("/channel/read-only", test_the_server_enforces_read_only);
	lm_test_add("/channel/server-gone", test_requests_fail_once_the_server_has_gone);
	lm_test_add("/channel/bad-request", test_a_malformed_request_changes_nothing);
	lm_test_add("/channel/bad-reply", test_a_malformed_or_missing_reply_is_an_error);
	return g_test_run();
}
