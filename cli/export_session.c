/* Reaching the catalogue that tcmu-runner serves, and keeping commands out of each other's way. */
#include <fcntl.h>
#include <unistd.h>

#include "cli/export.h"
#include "cli/runner.h"
#include "control/lio.h"
#include "control/owner.h"

#define TCMU_PARAMETERS "/sys/module/target_core_user/parameters"
#define LOCK_FILE "exports.lock"
#define POLL_MICROSECONDS (G_USEC_PER_SEC / 10)
/* A starting daemon takes its directory at once, and then reopens every LUN. */
#define OWNER_PATIENCE (10 * LM_SECOND)
#define REOPENING_PATIENCE (300 * LM_SECOND)

static void close_client(struct lm_export_session *session)
{
	g_autoptr(GError) error = NULL;

	if (session->client && lm_client_close(g_steal_pointer(&session->client), &error) < 0)
		lm_log_failure(session->state_dir, &error);
}

static int open_client(struct lm_export_session *session, GError **error)
{
	g_autoptr(json_t) owner = NULL;
	int r = lm_client_open(session->state_dir, 0, &session->client, error);

	if (r == 0)
		r = lm_client_call(session->client, "export.owner", NULL, &owner, error);
	session->has_runner = lm_json_flag(owner, "is_tcmu_runner");
	return r;
}

/* Where nobody listens, a client would itself become the owner, and so keep the daemon out. */
static int await_runner(struct lm_export_session *session, GError **error)
{
	g_autofree char *socket = g_build_filename(session->state_dir, LM_SOCKET_FILE, NULL);

	for (lm_time_t end = lm_now() + OWNER_PATIENCE; lm_runner_find() > 0;
	     g_usleep(POLL_MICROSECONDS)) {
		int r = access(socket, F_OK) == 0 ? open_client(session, error) : 0;

		if (r < 0 || session->has_runner)
			return r;
		close_client(session);
		if (lm_deadline_passed(end))
			return lm_fail(
				error, EXDEV,
				"tcmu-runner does not serve %s: it must have been started with "
				"lunmap's handler and, for any directory but /var/lib/lunmap, with "
				"LUNMAP_STATE; and no 'lunmap serve' may own it",
				session->state_dir);
	}
	return open_client(session, error);
}

/* Until then the kernel refuses to make or remove storage objects. */
static int await_reopening(GError **error)
{
	for (lm_time_t end = lm_now() + REOPENING_PATIENCE;
	     lm_lio_holds(TCMU_PARAMETERS, "block_netlink", "blocked"); g_usleep(POLL_MICROSECONDS))
		if (lm_deadline_passed(end) || lm_runner_find() <= 0)
			return lm_fail(error, EAGAIN,
				       "tcmu-runner has not finished starting: see "
				       "/var/log/tcmu-runner.log, and try again");
	return 0;
}

int lm_export_session_open(struct lm_export_session *session, const char *state_dir, GError **error)
{
	session->state_dir = lm_state_dir(state_dir);
	if (!lm_state_has_catalogue(session->state_dir))
		return lm_fail(
			error, ENOENT,
			"there is no catalogue in %s: if it is not just unmounted, start with "
			"'lunmap pool create'",
			session->state_dir);

	int r = await_runner(session, error);
	return r == 0 && session->has_runner ? await_reopening(error) : r;
}

void lm_export_session_close(struct lm_export_session *session)
{
	/* As the owner, closing waits for those who joined, and they may wait for the lock. */
	lm_export_unlock_all(session);
	close_client(session);
	g_free(session->state_dir);
	*session = (struct lm_export_session){ 0 };
}

int lm_export_fail_without_runner(GError **error)
{
	return lm_fail(
		error, ENOTCONN,
		"tcmu-runner is not running: run 'systemctl start tcmu-runner', and try again");
}

/* A device has one byte of the file, so that a stuck export delays no other, nor a fence. */
int lm_export_lock(struct lm_export_session *session, const char *name, GError **error)
{
	g_autofree char *path = g_build_filename(session->state_dir, LOCK_FILE, NULL);
	struct flock range = { .l_type = F_WRLCK,
			       .l_start = name ? g_str_hash(name) & INT32_MAX : 0,
			       .l_len = name ? 1 : 0 };

	if (session->lock_fd <= 0)
		session->lock_fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
	if (session->lock_fd < 0 || fcntl(session->lock_fd, F_OFD_SETLKW, &range) < 0)
		return lm_fail_errno(error, -errno, "cannot lock %s", path);
	return 0;
}

void lm_export_unlock_all(struct lm_export_session *session)
{
	if (session->lock_fd > 0)
		close(session->lock_fd);
	session->lock_fd = 0;
}
