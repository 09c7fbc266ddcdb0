/* `lunmap config`: the files at either end of a dump. */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/command.h"

#define PRIVATE_MODE 0600
#define MAX_FILE_BYTES (128 * LM_MIB)

static int print_dump(const char *text, bool has_secrets, GError **error)
{
	struct stat status;

	/* The shell has made the file, most likely for everyone to read. */
	if (has_secrets && fstat(STDOUT_FILENO, &status) == 0 && S_ISREG(status.st_mode) &&
	    fchmod(STDOUT_FILENO, PRIVATE_MODE) < 0)
		return lm_fail_errno(error, -errno, "cannot make the output private");
	fputs(text, stdout);
	return 0;
}

/* Anything else at that path may be somebody's disk. */
static int check_replaceable(const char *path, GError **error)
{
	char head[256] = "";
	struct stat status;

	if (lstat(path, &status) < 0 || (S_ISREG(status.st_mode) && status.st_size == 0))
		return 0;

	int fd = S_ISREG(status.st_mode) ? open(path, O_RDONLY | O_CLOEXEC) : -1;
	bool is_dump = fd >= 0 && read(fd, head, sizeof(head) - 1) > 0 &&
		       strstr(head, "\"lunmap-config\"");
	if (fd >= 0)
		close(fd);
	return is_dump ? 0
		       : lm_fail(error, EEXIST, "%s exists and is no dump: choose another file",
				 path);
}

static bool lacks_devices(const json_t *dump)
{
	const json_t *devices = json_object_get(json_object_get(dump, "tables"), "devices");

	return json_is_array(devices) && json_array_size(devices) == 0;
}

/* A new installation has an empty catalogue, and a daily dump may run before anyone loads one. */
static int check_nothing_lost(const char *path, const json_t *dump, GError **error)
{
	struct stat status;

	if (!lacks_devices(dump) || stat(path, &status) < 0 || status.st_size == 0)
		return 0;

	g_autoptr(json_t) earlier = json_load_file(path, 0, NULL);
	if (lacks_devices(earlier))
		return 0;
	return lm_fail(error, EEXIST,
		       "the catalogue is empty, and the dump in %s is not: restore it with 'lunmap "
		       "config load', or choose another file",
		       path);
}

static int save_dump(const char *path, const json_t *dump, const char *text, GError **error)
{
	g_autoptr(GError) failure = NULL;
	int r = check_replaceable(path, error);

	if (r == 0)
		r = check_nothing_lost(path, dump, error);
	if (r < 0)
		return r;

	/* A file that is replaced hands on its mode. */
	if (chmod(path, PRIVATE_MODE) < 0 && errno != ENOENT)
		return lm_fail_errno(error, -errno, "cannot make %s private", path);
	if (!g_file_set_contents_full(path, text, -1,
				      G_FILE_SET_CONTENTS_CONSISTENT | G_FILE_SET_CONTENTS_DURABLE,
				      PRIVATE_MODE, &failure))
		return lm_fail(error, EIO, "cannot write %s: %s", path, failure->message);
	return 0;
}

static int run_dump(struct lm_invocation *invocation, json_t **result, GError **error)
{
	const char *path = lm_json_text(invocation->params, "file");
	bool is_to_file = path && !g_str_equal(path, "-");
	g_autoptr(json_t) dump = NULL;
	int r = lm_cli_call(invocation, "config.dump", json_object(), &dump, error);
	if (r < 0)
		return r;

	bool has_secrets = lm_json_flag(dump, "has_secrets");
	g_autofree char *json = json_dumps(dump, JSON_INDENT(2));
	g_autofree char *text = g_strconcat(json, "\n", NULL);

	r = is_to_file ? save_dump(path, dump, text, error) : print_dump(text, has_secrets, error);
	if (r == 0 && has_secrets)
		fputs("lunmap: warning: the dump holds CHAP secrets as plain text: keep it "
		      "private\n",
		      stderr);
	if (r == 0 && is_to_file)
		*result = json_pack("{ss sb}", "file", path, "has_secrets", has_secrets);
	return r;
}

static int read_file(const char *path, GString *bytes, GError **error)
{
	FILE *stream = g_str_equal(path, "-") ? stdin : fopen(path, "rbe");
	char piece[BUFSIZ];

	if (!stream)
		return lm_fail_errno(error, -errno, "cannot open %s", path);
	while (bytes->len <= MAX_FILE_BYTES && !feof(stream) && !ferror(stream))
		g_string_append_len(bytes, piece, (gssize)fread(piece, 1, sizeof(piece), stream));

	int r = ferror(stream) ? lm_fail_errno(error, -errno, "cannot read %s", path) : 0;
	if (stream != stdin)
		fclose(stream);
	if (r == 0 && bytes->len > MAX_FILE_BYTES)
		return lm_fail(error, EFBIG, "%s is too large for a dump: is it a disk?", path);
	return r;
}

/* JSON starts with an ASCII character, so where there is no mark, its zeros tell. */
static const char *encoding_of(const GString *bytes)
{
	const char *text = bytes->str;

	if (bytes->len < 2)
		return "UTF-8";
	if (g_str_has_prefix(text, "\xff\xfe") || (text[0] && !text[1]))
		return "UTF-16LE";
	return g_str_has_prefix(text, "\xfe\xff") || (!text[0] && text[1]) ? "UTF-16BE" : "UTF-8";
}

/* Windows and its editors add byte order marks, and PowerShell's > writes UTF-16. */
static int parse_dump(const char *path, const GString *bytes, json_t **dump, GError **error)
{
	const char *encoding = encoding_of(bytes);
	size_t length, start = 0;
	g_autofree char *text =
		g_convert(bytes->str, (gssize)bytes->len, "UTF-8", encoding, NULL, &length, NULL);
	json_error_t fault;

	if (!text)
		return lm_fail(error, EINVAL, "%s is not %s text: save it as UTF-8", path,
			       encoding);
	while (g_str_has_prefix(text + start, "\xef\xbb\xbf"))
		start += strlen("\xef\xbb\xbf");

	*dump = json_loadb(text + start, length - start, JSON_REJECT_DUPLICATES, &fault);
	if (*dump)
		return 0;
	return lm_fail(error, EINVAL, "%s, line %d, column %d: %s; a dump must be plain JSON", path,
		       fault.line, fault.column, fault.text);
}

static int run_load(struct lm_invocation *invocation, json_t **result, GError **error)
{
	const char *path = lm_json_text(invocation->params, "file");
	g_autoptr(GString) bytes = g_string_new(NULL);
	json_t *dump = NULL;
	int r = read_file(path, bytes, error);

	if (r == 0)
		r = parse_dump(path, bytes, &dump, error);
	if (r < 0)
		return r;

	json_t *params = json_copy(invocation->params);
	json_object_del(params, "file");
	json_object_set_new(params, "dump", dump);
	return lm_cli_call(invocation, "config.load", params, result, error);
}

static void print_lines(const json_t *result, const char *key, const char *title)
{
	const json_t *lines = json_object_get(result, key);

	for (size_t i = 0; i < json_array_size(lines); i++)
		printf("%s: %s\n", title, json_string_value(json_array_get(lines, i)));
}

static void print_load(const json_t *result)
{
	print_lines(result, "changes", "changed");
	print_lines(result, "doubts", "doubtful");
	puts(lm_json_flag(result, "loaded")
		     ? "The catalogue is loaded. 'lunmap export restore' brings back its exports,\n"
		       "with any initiator or secret that was revoked since the dump: first see\n"
		       "'lunmap export list'."
		     : "Nothing was loaded.");
}

static const struct lm_arg dump_args[] = {
	{ "file", LM_ARG_TEXT, "FILE", "where to save it; else standard output", LM_ARG_OPTIONAL },
	{ 0 },
};

static const struct lm_arg load_args[] = {
	{ "file", LM_ARG_TEXT, "FILE", "a dump, or - for standard input", 0 },
	{ "--dry-run", LM_ARG_FLAG, NULL, "only list what differs from the disks", 0 },
	{ "--force", LM_ARG_FLAG, NULL, "trust the dump where the disks cannot confirm it", 0 },
	{ 0 },
};

static const struct lm_command commands[] = {
	{
		.name = "dump",
		.summary = "Save the catalogue as JSON",
		.help = "It has every name, table, serial and export, but no data. It may hold "
			"CHAP\n"
			"secrets, so only its owner can read FILE.\n\n"
			"  lunmap config dump /backup/lunmap.json\n",
		.args = dump_args,
		.method = "config.dump",
		.run = run_dump,
	},
	{
		.name = "load",
		.summary = "Restore a lost catalogue from a dump",
		.help = "The catalogue must have no devices. The dump is compared with the disks, "
			"and\n"
			"none of them is changed: volumes that it lacks are named thin-ID, and "
			"deleted\n"
			"ones are left out. It is refused where a disk may be another than it "
			"was.\n",
		.args = load_args,
		.method = "config.load",
		.run = run_load,
		.print = print_load,
	},
	{ 0 },
};

const struct lm_command_group lm_config_commands = {
	.name = "config",
	.summary = "Saving and restoring the catalogue",
	.commands = commands,
};
