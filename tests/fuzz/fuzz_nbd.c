/*
 * Whatever an NBD client sends, the server greets it, ends once the input has, and lets go of the
 * device. The one export is 1 MiB of the zero target, in a temporary state directory.
 */
#include <glib/gstdio.h>
#include <sys/socket.h>

#include "fuzzer.h"
#include "nbd/session.h"

static char *state_dir;
static struct lm_client *owner;
static struct lm_exports *exports;

static void tear_down(void)
{
	g_assert_cmpint(lm_exports_close(exports, NULL), ==, 0);
	/* This is refused if a session has left the device open. */
	g_assert_cmpint(
		lm_client_call(owner, "dm.remove", json_pack("{ss}", "name", "d"), NULL, NULL), ==,
		0);
	g_assert_cmpint(lm_client_close(owner, NULL), ==, 0);

	g_autoptr(GDir) files = g_dir_open(state_dir, 0, NULL);

	for (const char *name; (name = g_dir_read_name(files));) {
		g_autofree char *path = g_build_filename(state_dir, name, NULL);

		g_remove(path);
	}
	g_rmdir(state_dir);
}

static void set_up(void)
{
	json_t *device = json_pack("{ss ss}", "name", "d", "table", "0 2048 zero");

	state_dir = g_dir_make_tmp("lunmap-fuzz-XXXXXX", NULL);
	g_assert_cmpint(
		lm_client_open(state_dir, LM_CLIENT_CREATE | LM_CLIENT_LASTING, &owner, NULL), ==,
		0);
	g_assert_cmpint(lm_client_call(owner, "dm.create", device, NULL, NULL), ==, 0);
	g_assert_cmpint(lm_exports_open(state_dir, &exports, NULL), ==, 0);
	g_assert_cmpint(atexit(tear_down), ==, 0);
}

static void *serve(void *arg)
{
	struct lm_nbd_session *session = arg;

	if (lm_nbd_negotiate(session)) {
		lm_nbd_transmit(session);
		lm_export_close(session->export);
	}
	close(session->fd);
	return NULL;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static char replies[64 * LM_KIB];
	int ends[2];

	if (!exports)
		set_up();
	g_assert_cmpint(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), ==, 0);
	g_assert_cmpint(write(ends[0], data, size), ==, (ssize_t)size);
	shutdown(ends[0], SHUT_WR);

	struct lm_nbd_session session = { .fd = ends[1], .exports = exports };
	GThread *server = g_thread_new("server", serve, &session);

	g_assert_cmpint(read(ends[0], replies, 8), ==, 8);
	g_assert_cmpmem(replies, 8, "NBDMAGIC", 8);
	while (read(ends[0], replies, sizeof(replies)) > 0)
		continue;
	g_thread_join(server);
	close(ends[0]);
	return 0;
}
