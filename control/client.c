#include "control/client.h"

#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "control/server.h"
#include "control/wire.h"
#include "io/channel.h"

#define RETRY_MICROSECONDS 5000
/* For an owner that has the lock but no socket: it is recovering, or committing for the last time.
 */
#define OWNER_PATIENCE (120 * LM_SECOND)
/* A lasting client that joined a mere command would keep that from ever ending. */
#define COMMAND_PATIENCE (10 * LM_SECOND)

struct opened {
	struct lm_dev *dev;
	struct lm_handle *handle; /* in the owner */
	uint64_t channel;	  /* elsewhere */
};

struct lm_client {
	char *state_dir;
	struct lm_control *control; /* if this is the owner */
	lm_progress_fn *on_progress;
	void *progress_arg;

	GRecMutex mutex; /* for all that follows */
	struct lm_wire wire;
	json_int_t last_id;
	struct lm_loop *loop; /* of the channels */
	GArray *opened;
};

static int receive_reply(struct lm_client *client, json_t **reply)
{
	for (;;) {
		g_autoptr(json_t) message = NULL;
		int r = lm_wire_receive(&client->wire, &message);
		if (r < 0)
			return r;

		if (!json_object_get(message, "method")) {
			*reply = g_steal_pointer(&message);
			return 0;
		}
		const json_t *params = json_object_get(message, "params");
		if (client->on_progress && lm_json_text(params, "what"))
			client->on_progress(client->progress_arg, lm_json_text(params, "what"),
					    lm_json_number(params, "done"),
					    lm_json_number(params, "total"));
	}
}

int lm_client_call(struct lm_client *client, const char *method, json_t *params, json_t **result,
		   GError **error)
{
	g_autoptr(GRecMutexLocker) locker = g_rec_mutex_locker_new(&client->mutex);
	g_autoptr(json_t) reply = NULL;
	json_t *request = json_pack("{ss sI ss so*}", "jsonrpc", "2.0", "id", ++client->last_id,
				    "method", method, "params", params);

	int r = lm_wire_send(&client->wire, request, -1);
	if (r == 0)
		r = receive_reply(client, &reply);
	if (r < 0)
		return lm_fail(error, ECONNRESET,
			       "the process that owns %s has gone: see whether the command took "
			       "effect, and run it again",
			       client->state_dir);

	const json_t *failure = json_object_get(reply, "error");
	if (failure) {
		json_int_t code = json_integer_value(json_object_get(failure, "code"));

		return lm_fail(error, code > 0 ? (int)code : EINVAL, "%s",
			       lm_json_text(failure, "message"));
	}
	if (result)
		*result = json_incref(json_object_get(reply, "result"));
	return 0;
}

/* -EAGAIN if there is nobody to join just now. The greeting proves that the owner will stay. */
static int join(struct lm_client *client, bool needs_lasting_owner, GError **error)
{
	g_autoptr(json_t) owner = NULL;
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	if (fd < 0)
		return lm_fail_errno(error, -errno, "cannot make a socket");

	lm_wire_init(&client->wire, fd, SIZE_MAX);
	int r = lm_wire_reach(fd, client->state_dir, false);
	if (r < 0 && r != -ENOENT && r != -ECONNREFUSED && r != -EINTR)
		lm_fail_errno(error, r, "cannot connect to %s/" LM_SOCKET_FILE, client->state_dir);
	else if (r < 0 || lm_client_call(client, "owner", NULL, &owner, NULL) < 0 ||
		 (needs_lasting_owner && !lm_json_flag(owner, "lasting")))
		r = -EAGAIN;

	if (r < 0)
		lm_wire_clear(&client->wire);
	return r;
}

/* -EWOULDBLOCK, with no error, if another process has the directory. */
static int own(struct lm_client *client, unsigned flags, GError **error)
{
	g_autoptr(GError) failure = NULL;
	int r = lm_control_open(client->state_dir, flags, &client->control, &failure);

	if (r < 0 && r != -EWOULDBLOCK)
		g_propagate_error(error, g_steal_pointer(&failure));
	if (r < 0)
		return r;

	int fd = lm_server_connect(client->control->server);
	if (fd < 0) {
		if (lm_control_close(client->control, &failure) < 0)
			lm_log_failure(client->state_dir, &failure);
		return lm_fail_errno(error, fd, "cannot make a socket");
	}
	lm_wire_init(&client->wire, fd, SIZE_MAX);
	return 0;
}

static int own_or_join(struct lm_client *client, unsigned flags, GError **error)
{
	if (flags & LM_CLIENT_JOIN)
		return join(client, false, error);

	for (lm_time_t start = lm_now(); lm_now() - start < OWNER_PATIENCE;
	     g_usleep(RETRY_MICROSECONDS)) {
		int r = own(client, flags, error);

		if (r == -EWOULDBLOCK)
			r = join(client,
				 (flags & LM_CLIENT_LASTING) && lm_now() - start < COMMAND_PATIENCE,
				 error);
		if (r != -EAGAIN)
			return r;
	}
	return lm_fail(error, ETIMEDOUT,
		       "the process that owns %s does not answer: find it with 'fuser %s/lock'",
		       client->state_dir, client->state_dir);
}

static void client_free(struct lm_client *client)
{
	g_array_unref(client->opened);
	g_rec_mutex_clear(&client->mutex);
	g_free(client->state_dir);
	g_free(client);
}

int lm_client_open(const char *state_dir, unsigned flags, struct lm_client **result, GError **error)
{
	struct lm_client *client = g_new0(struct lm_client, 1);

	client->state_dir = lm_state_dir(state_dir);
	client->opened = g_array_new(false, false, sizeof(struct opened));
	g_rec_mutex_init(&client->mutex);

	int r = own_or_join(client, flags & LM_CLIENT_LASTING ? flags | LM_CLIENT_CREATE : flags,
			    error);
	if (r < 0)
		client_free(client);
	else
		*result = client;
	return r;
}

int lm_client_close(struct lm_client *client, GError **error)
{
	if (client->loop)
		lm_loop_free(client->loop);
	lm_wire_clear(&client->wire);

	int r = client->control ? lm_control_close(client->control, error) : 0;
	client_free(client);
	return r;
}

void lm_client_on_progress(struct lm_client *client, lm_progress_fn *fn, void *arg)
{
	client->on_progress = fn;
	client->progress_arg = arg;
}

static int open_directly(struct lm_client *client, const char *name, bool writable,
			 const char *user, struct opened *opened, GError **error)
{
	struct lm_call call;

	lm_call_begin(&call, client->control, writable ? 0 : LM_METHOD_LOOKS, NULL);
	int r = lm_handle_open_attached(&call, name, user, writable, &opened->handle, &opened->dev,
					error);
	lm_call_end(&call);
	return r;
}

static void close_channel(struct lm_client *client, uint64_t channel)
{
	g_autoptr(GError) error = NULL;

	if (lm_client_call(client, "device.close",
			   json_pack("{sI}", "channel", (json_int_t)channel), NULL, &error) < 0)
		lm_log_failure("closing a device", &error);
}

static int open_channel(struct lm_client *client, const char *name, bool writable, const char *user,
			struct opened *opened, GError **error)
{
	g_autoptr(GRecMutexLocker) locker = g_rec_mutex_locker_new(&client->mutex);
	g_autoptr(json_t) result = NULL;
	int r = client->loop ? 0 : lm_loop_start("lunmap-client", &client->loop, error);

	if (r == 0)
		r = lm_client_call(client, writable ? "device.open" : "device.open_read_only",
				   json_pack("{ss ss}", "name", name, "user", user), &result,
				   error);
	if (r < 0)
		return r;

	int fd = client->wire.passed_fd;
	client->wire.passed_fd = -1;
	opened->channel = lm_json_number(result, "channel");
	r = fd < 0 ? lm_fail(error, EMFILE, "cannot open '%s': too many files are open", name)
		   : lm_channel_open(client->loop, fd, &opened->dev, error);
	if (r < 0)
		close_channel(client, opened->channel);
	return r;
}

static int open_any(struct lm_client *client, const char *name, bool writable, const char *user,
		    struct lm_dev **dev, GError **error)
{
	struct opened opened = { 0 };

	if (!g_utf8_validate(name, -1, NULL))
		return lm_fail(error, ENOENT, "there is no such device: see 'lunmap dm ls'");

	int r = (client->control ? open_directly : open_channel)(client, name, writable, user,
								 &opened, error);
	if (r < 0)
		return r;

	g_autoptr(GRecMutexLocker) locker = g_rec_mutex_locker_new(&client->mutex);
	g_array_append_val(client->opened, opened);
	*dev = opened.dev;
	return 0;
}

int lm_client_open_device(struct lm_client *client, const char *name, bool writable,
			  const char *user, struct lm_dev **dev, GError **error)
{
	/* The name may come from the network, which has no business with files. */
	if (name[0] == '/')
		return lm_fail(error, ENOENT, "a path is no device's name: see 'lunmap dm ls'");
	return open_any(client, name, writable, user, dev, error);
}

int lm_client_open_backing(struct lm_client *client, const char *path, const char *user,
			   struct lm_dev **dev, GError **error)
{
	return open_any(client, path, false, user, dev, error);
}

/* In the owner, a device that is open several times has several handles. Readers go first. */
static struct opened take_opened(struct lm_client *client, const struct lm_dev *dev)
{
	g_autoptr(GRecMutexLocker) locker = g_rec_mutex_locker_new(&client->mutex);
	struct opened *all = (void *)client->opened->data, *best = NULL;

	for (unsigned i = 0; i < client->opened->len; i++)
		if (all[i].dev == dev && (!best || (best->handle && best->handle->is_writer)))
			best = &all[i];
	g_assert(best);

	struct opened taken = *best;
	g_array_remove_index_fast(client->opened, best - all);
	return taken;
}

void lm_client_close_device(struct lm_client *client, struct lm_dev *dev)
{
	struct opened opened = take_opened(client, dev);

	lm_dev_unref(dev);
	if (opened.handle)
		lm_handle_close(opened.handle);
	else
		close_channel(client, opened.channel);
}
