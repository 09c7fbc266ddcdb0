/* The methods of the framework itself. */
#include <unistd.h>

#include "control/backing.h"
#include "control/backstore.h"
#include "control/device.h"
#include "control/layer.h"
#include "control/server.h"
#include "control/wire.h"

static int describe_owner(struct lm_call *call, GError **error)
{
	int r = lm_params_finish(call, error);
	if (r < 0)
		return r;

	return lm_call_return(call, json_pack("{ss si si sb}", "version", LM_VERSION, "protocol",
					      LM_PROTOCOL_VERSION, "pid", getpid(), "lasting",
					      lm_call_has_lasting_owner(call)));
}

/* Opening the catalogue has made it. */
static int init(struct lm_call *call, GError **error)
{
	g_autofree char *state_dir = g_utf8_make_valid(call->control->state_dir, -1);
	int r = lm_params_finish(call, error);

	return r < 0 ? r : lm_call_return(call, json_pack("{ss}", "state", state_dir));
}

static int open_device(struct lm_call *call, bool writable, GError **error)
{
	const char *name = lm_param_text(call, "name");
	const char *user = lm_param_text_or(call, "user", "another process");
	struct lm_handle *handle;
	struct lm_dev *dev;
	uint64_t channel;

	int r = lm_params_finish(call, error);
	if (r == 0)
		r = lm_handle_open_attached(call, name, user, writable, &handle, &dev, error);
	if (r == 0)
		r = lm_connection_open_channel(call->connection, handle, dev, &channel, error);
	return r < 0 ? r : lm_call_return(call, json_pack("{sI}", "channel", (json_int_t)channel));
}

static int open_writable(struct lm_call *call, GError **error)
{
	return open_device(call, true, error);
}

static int open_read_only(struct lm_call *call, GError **error)
{
	return open_device(call, false, error);
}

static int close_device(struct lm_call *call, GError **error)
{
	uint64_t channel = lm_param_number(call, "channel");
	int r = lm_params_finish(call, error);

	if (r == 0)
		lm_connection_close_channel(call->connection, channel);
	return r;
}

/* For a client that is about to write to a file, a disk or a URL by itself. */
static int check_write(struct lm_call *call, GError **error)
{
	const char *word = lm_param_text(call, "dev");
	int r = lm_params_finish(call, error);

	return r < 0 ? r : lm_guard_write(call, word, error);
}

static const struct lm_method methods[] = {
	{ "owner", describe_owner, LM_METHOD_LOOKS },
	{ "init", init, LM_METHOD_LOOKS | LM_METHOD_CREATES },
	{ "device.open", open_writable, 0 },
	{ "device.open_read_only", open_read_only, LM_METHOD_LOOKS },
	{ "device.close", close_device, LM_METHOD_LOOKS },
	{ "device.check_write", check_write, LM_METHOD_LOOKS },
	{ "backstore.prepare", lm_backstore_prepare_method, 0 },
	{ 0 },
};

static const struct lm_intent_type intents[] = {
	{ LM_PUSH_INTENT, lm_layer_recover_push },
	{ 0 },
};

const struct lm_feature lm_core_feature = { .name = "core",
					    .methods = methods,
					    .intents = intents };
