/* The commands that change one export. */
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "cli/export.h"

#define SECRET_FILE_MAX 4096
#define BYTE_ORDER_MARK "\xef\xbb\xbf"

/* Byte by byte, as standard input may hold a second secret. */
static int read_line(int fd, GString *line)
{
	char byte;
	ssize_t got;

	while ((got = read(fd, &byte, 1)) == 1 && byte != '\n' && line->len < SECRET_FILE_MAX)
		g_string_append_c(line, byte);
	if (g_str_has_prefix(line->str, BYTE_ORDER_MARK))
		g_string_erase(line, 0, strlen(BYTE_ORDER_MARK));
	if (g_str_has_suffix(line->str, "\r"))
		g_string_truncate(line, line->len - 1);
	return got < 0 ? -errno : 0;
}

static int read_secret(const char *path, const char *prompt, GString *secret)
{
	if (strcmp(path, "-") == 0 && isatty(STDIN_FILENO)) {
		const char *typed = getpass(prompt);

		g_string_assign(secret, typed ? typed : "");
		return 0;
	}
	if (strcmp(path, "-") == 0)
		return read_line(STDIN_FILENO, secret);

	int fd = open(path, O_RDONLY | O_CLOEXEC);
	if (fd < 0)
		return -errno;

	int r = read_line(fd, secret);
	close(fd);
	return r;
}

/* Replaces the parameter KIND_secret_file by KIND_secret. */
static int load_secret(struct lm_invocation *invocation, const char *kind, GError **error)
{
	g_autofree char *user_key = g_strconcat(kind, "_user", NULL);
	g_autofree char *key = g_strconcat(kind, "_secret", NULL);
	g_autofree char *file_key = g_strconcat(key, "_file", NULL);
	g_autofree char *prompt = g_strconcat(kind, " secret: ", NULL);
	g_autoptr(GString) secret = g_string_new(NULL);
	const char *path = lm_json_text(invocation->params, file_key);

	if (!path != !lm_json_text(invocation->params, user_key))
		return lm_cli_misuse(invocation, error,
				     "--%s-user and --%s-secret-file go together", kind, kind);
	if (!path)
		return 0;

	/* The path is not quoted, in case it is the secret itself. */
	int r = read_secret(path, prompt, secret);
	if (r < 0)
		return lm_fail_errno(error, r, "cannot read the file given as --%s-secret-file",
				     kind);
	if (!g_utf8_validate_len(secret->str, secret->len, NULL))
		return lm_fail(error, EINVAL, "--%s-secret-file must hold a line of UTF-8 text",
			       kind);
	json_object_set_new(invocation->params, key, json_string(secret->str));
	return json_object_del(invocation->params, file_key);
}

/* Locks the export, and calls a method on it with the command's parameters. */
static int change_catalogue(struct lm_invocation *invocation, struct lm_export_session *session,
			    json_t **definition, GError **error)
{
	int r = load_secret(invocation, "chap", error);

	if (r == 0)
		r = load_secret(invocation, "mutual", error);
	if (r == 0)
		r = lm_export_session_open(session, invocation->state_dir, error);
	if (r == 0)
		r = lm_export_lock(session, lm_json_text(invocation->params, "name"), error);
	return r < 0 ? r
		     : lm_client_call(session->client, invocation->command->method,
				      json_incref(invocation->params), definition, error);
}

static int check_access_is_chosen(struct lm_invocation *invocation, GError **error)
{
	json_t *params = invocation->params;
	int ways = (json_object_get(params, "initiator") != NULL) + lm_json_flag(params, "open") +
		   lm_json_flag(params, "closed");

	json_object_del(params, "closed");
	if (ways == 1)
		return 0;
	return lm_cli_misuse(invocation, error,
			     "say who may log in, in one way: --initiator IQN (see its "
			     "/etc/iscsi/initiatorname.iscsi), --open for anyone, or --closed for "
			     "nobody yet");
}

static void undo_create(const struct lm_export_session *session, const json_t *definition)
{
	const char *name = lm_json_text(definition, "name");
	g_autoptr(GError) error = NULL;

	if (lm_client_call(session->client, "export.undefine", json_pack("{ss}", "name", name),
			   NULL, &error) < 0 ||
	    lm_export_withdraw(session, definition, &error) < 0)
		g_message("%s: %s", name, error->message);
}

static int set_up(const json_t *definition, GError **error)
{
	int r = lm_export_prepare_lio(error);

	return r < 0 ? r : lm_export_apply(definition, error);
}

int lm_export_create(struct lm_invocation *invocation, json_t **result, GError **error)
{
	g_auto(lm_export_session_t) session = { 0 };
	g_autoptr(json_t) definition = NULL;
	int r = check_access_is_chosen(invocation, error);

	json_object_set_new(invocation->params, "needs_runner", json_true());
	if (r == 0)
		r = change_catalogue(invocation, &session, &definition, error);
	if (r < 0)
		return r;

	r = set_up(definition, error);
	if (r == 0)
		*result = lm_export_describe(definition, NULL);
	else if (lm_json_flag(definition, "is_new"))
		undo_create(&session, definition);
	return r;
}

static char *initiator_of(const struct lm_invocation *invocation)
{
	return g_ascii_strdown(lm_json_text(invocation->params, "initiator"), -1);
}

int lm_export_allow(struct lm_invocation *invocation, json_t **result, GError **error)
{
	g_auto(lm_export_session_t) session = { 0 };
	g_autoptr(json_t) definition = NULL;
	g_autofree char *initiator = initiator_of(invocation);

	int r = change_catalogue(invocation, &session, &definition, error);
	if (r == 0)
		r = session.has_runner ? set_up(definition, error)
				       : lm_export_target_apply_access(definition, error);
	/* A saved ACL may have an older secret, or more rights. */
	if (r == 0)
		r = lm_export_unsave(lm_json_text(definition, "name"), initiator, error);
	if (r == 0)
		*result = lm_export_describe(definition, initiator);
	return r;
}

int lm_export_revoke(struct lm_invocation *invocation, json_t **result, GError **error)
{
	g_auto(lm_export_session_t) session = { 0 };
	g_autoptr(json_t) definition = NULL;
	g_autofree char *initiator = initiator_of(invocation);

	int r = change_catalogue(invocation, &session, &definition, error);
	if (r == 0)
		r = lm_export_target_apply_access(definition, error);
	if (r == 0)
		r = lm_export_unsave(lm_json_text(definition, "name"), initiator, error);
	if (r < 0)
		return r;

	*result = lm_export_describe(definition, NULL);
	if (!lm_json_flag(definition, "was_listed"))
		json_object_set_new(*result, "note",
				    json_sprintf("%s was not among its initiators.", initiator));
	return 0;
}

int lm_export_delete(struct lm_invocation *invocation, json_t **result, GError **error)
{
	const char *name = lm_json_text(invocation->params, "name");
	g_auto(lm_export_session_t) session = { 0 };
	g_autoptr(json_t) definition = NULL;
	unsigned leftovers = 0;

	int r = change_catalogue(invocation, &session, &definition, error);
	if (r < 0)
		return r;

	/* With no definition, this may be the retry of a delete that was cut short. */
	bool was_exported = json_object_size(definition) > 0;
	if (was_exported)
		r = lm_export_withdraw(&session, definition, error);
	else
		r = lm_export_sweep(&session, NULL, name, &leftovers, error);

	int unsaved = lm_export_unsave(name, NULL, r < 0 ? NULL : error);
	if (r < 0 || unsaved < 0)
		return r < 0 ? r : unsaved;

	*result = json_pack("{ss}", "name", name);
	if (!was_exported && leftovers == 0)
		json_object_set_new(*result, "note", json_sprintf("%s was not exported.", name));
	return 0;
}
