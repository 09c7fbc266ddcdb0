/*
 * Any line on the control socket gets a well-formed answer, and the connection lives on.
 *
 * The owner has no catalogue. Every request that names a method is given one parameter too many, so
 * the method reads all that the input supplies and then refuses: nothing outside is ever touched.
 */
#include <unistd.h>

#include "control/owner.h"
#include "control/server.h"
#include "control/wire.h"
#include "fuzzer.h"

static struct lm_wire *connect_once(void)
{
	static struct lm_control *control;
	static struct lm_wire wire;

	if (!control) {
		g_assert_cmpint(lm_control_open("/nonexistent/lunmap", 0, &control, NULL), ==, 0);
		lm_wire_init(&wire, lm_server_connect(control->server), LM_MAX_REQUEST_BYTES);
	}
	return &wire;
}

static char *disarm(const uint8_t *data, size_t size)
{
	char *line = g_strdelimit(g_strndup((const char *)data, size), "\n", ' ');
	g_autoptr(json_t) request = json_loads(line, JSON_DECODE_ANY | JSON_ALLOW_NUL, NULL);

	if (!json_is_object(request))
		return line;
	if (!json_object_get(request, "params"))
		json_object_set_new(request, "params", json_object());
	json_object_set_new(json_object_get(request, "params"), "one too many", json_true());
	g_free(line);
	return json_dumps(request, JSON_COMPACT);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static const char *const probe = "{\"jsonrpc\":\"2.0\",\"method\":\"owner\",\"id\":\"\"}";
	struct lm_wire *wire = connect_once();
	g_autofree char *line = disarm(data, size);
	g_autofree char *lines = g_strconcat(line, "\n", probe, "\n", NULL);

	g_assert_cmpint(write(wire->fd, lines, strlen(lines)), ==, (ssize_t)strlen(lines));
	for (bool is_probe = false; !is_probe;) {
		g_autoptr(json_t) reply = NULL;

		g_assert_cmpint(lm_wire_receive(wire, &reply), ==, 0);
		g_assert_cmpstr(lm_json_text(reply, "jsonrpc"), ==, "2.0");

		const json_t *result = json_object_get(reply, "result");
		is_probe = result != NULL;
		g_assert_nonnull(
			is_probe ? lm_json_text(result, "version")
				 : lm_json_text(json_object_get(reply, "error"), "message"));
	}
	return 0;
}
