/* `lunmap copy` runs in the command's own process. Only named devices come from the owner. */
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/print.h"
#include "control/backing.h"
#include "control/identity.h"
#include "engine/copy.h"
#include "io/file.h"
#include "io/remote.h"

struct end {
	char *word;
	struct lm_copy_end io;
	bool is_file, is_new, is_from_owner;
	uint64_t file_bytes; /* before the copy */
};

struct job {
	struct lm_invocation *invocation;
	struct lm_loop *loop;
	struct end source, dest;
	GArray *ranges; /* of struct lm_copy_range, or NULL for everything */
	struct lm_copy copy;
	GError **error;
};

static int resolve(struct end *end, const char *word, GError **error)
{
	g_autofree char *directory = g_get_current_dir();

	if (strcmp(word, "-") != 0)
		return lm_word_resolve(word, directory, &end->word, error);
	end->word = g_strdup(word);
	return 0;
}

static bool is_pipe(const struct end *end)
{
	return strcmp(end->word, "-") == 0;
}

/* A source that is busy may be one of the owner's own, such as an external origin. */
static int open_source_file(struct job *job, struct end *end, GError **error)
{
	struct lm_client *client;
	int r = lm_file_open(job->loop, end->word, LM_FILE_READ_ONLY, &end->io.dev, error);

	if (r != -EBUSY || lm_cli_client(job->invocation, &client, NULL) < 0 ||
	    lm_client_open_backing(client, end->word, "a copy", &end->io.dev, NULL) < 0)
		return r;
	end->is_from_owner = true;
	g_clear_error(error);
	return 0;
}

static int open_path(struct job *job, struct end *end, bool writable, GError **error)
{
	struct stat status;

	if (stat(end->word, &status) < 0) {
		if (errno != ENOENT || !writable)
			return lm_fail_errno(error, -errno, "cannot open %s", end->word);
		if (job->ranges)
			return lm_fail(error, ENOENT,
				       "%s does not exist: make a full copy first, without "
				       "--changed-since",
				       end->word);

		int r = lm_path_check_creatable(end->word, error);
		if (r == 0)
			r = lm_file_create(end->word, 0, false, error);
		if (r < 0)
			return r;
		end->is_new = true;
		status = (struct stat){ .st_mode = S_IFREG };
	}
	if (S_ISFIFO(status.st_mode) || S_ISCHR(status.st_mode)) {
		end->io.fd = open(end->word, (writable ? O_WRONLY : O_RDONLY) | O_CLOEXEC);
		return end->io.fd < 0 ? lm_fail_errno(error, -errno, "cannot open %s", end->word)
				      : 0;
	}
	end->is_file = S_ISREG(status.st_mode);
	end->file_bytes = (uint64_t)status.st_size;
	return writable ? lm_file_open(job->loop, end->word, 0, &end->io.dev, error)
			: open_source_file(job, end, error);
}

static int open_end(struct job *job, struct end *end, bool writable, GError **error)
{
	struct lm_client *client;
	int r = 0;

	if (is_pipe(end)) {
		end->io.fd = writable ? STDOUT_FILENO : STDIN_FILENO;
		return 0;
	}
	if (end->word[0] == '@') {
		end->is_from_owner = true;
		r = lm_cli_client(job->invocation, &client, error);
		return r < 0 ? r
			     : lm_client_open_device(client, end->word + 1, writable, "a copy",
						     &end->io.dev, error);
	}
	if (lm_remote_is_url(end->word))
		return lm_remote_open(job->loop, end->word, writable ? 0 : LM_REMOTE_READ_ONLY,
				      &end->io.dev, error);
	return open_path(job, end, writable, error);
}

static void close_end(struct job *job, struct end *end)
{
	if (end->io.dev && end->is_from_owner)
		lm_client_close_device(job->invocation->client, end->io.dev);
	else
		lm_dev_unref(end->io.dev);
	if (end->io.fd > STDERR_FILENO)
		close(end->io.fd);
}

static int ask_for_changes(struct job *job, const char *since, json_t **result, GError **error)
{
	const char *name = job->source.word + 1;
	guint64 era;

	if (job->source.word[0] != '@' || is_pipe(&job->dest))
		return lm_cli_misuse(
			job->invocation, error,
			"--changed-since needs a SOURCE of the form @name, and no pipe");
	if (since[0] == '@')
		return lm_cli_call(job->invocation, "volume.diff",
				   json_pack("{ss ss}", "a", since + 1, "b", name), result, error);
	if (!g_ascii_string_to_unsigned(since, 10, 0, INT64_MAX, &era, NULL))
		return lm_cli_misuse(
			job->invocation, error,
			"--changed-since takes @POOL/SNAPSHOT or the number of an era");
	return lm_cli_call(job->invocation, "era.changed",
			   json_pack("{ss sI}", "device", name, "since", (json_int_t)era), result,
			   error);
}

static int find_changes(struct job *job, const char *since, GError **error)
{
	g_autofree char *beside = NULL;
	g_autoptr(json_t) result = NULL;
	const char *slash = strchr(job->source.word, '/');

	/* A bare name is a snapshot in the source's own pool. */
	if (since[0] == '@' && !strchr(since, '/') && slash)
		beside = g_strdup_printf("%.*s/%s", (int)(slash - job->source.word),
					 job->source.word, since + 1);

	int r = ask_for_changes(job, beside ? beside : since, &result, error);
	const json_t *ranges = json_object_get(result, "ranges");

	job->ranges = g_array_new(false, false, sizeof(struct lm_copy_range));
	for (size_t i = 0; i < json_array_size(ranges); i++) {
		const json_t *range = json_array_get(ranges, i);
		struct lm_copy_range entry = { lm_json_number(range, "offset"),
					       lm_json_number(range, "length") };

		g_array_append_val(job->ranges, entry);
	}
	return r;
}

/* What the source has gained since the full copy is in no list of changes. */
static void add_gained_tail(struct job *job)
{
	uint64_t start = lm_round_down(
		job->dest.is_file ? job->dest.file_bytes : job->dest.io.dev->size, LM_SECTOR);
	struct lm_copy_range *ranges = (void *)job->ranges->data;
	unsigned count = job->ranges->len;

	if (start >= job->source.io.dev->size)
		return;
	while (count > 0 && ranges[count - 1].offset + ranges[count - 1].length >= start) {
		count--;
		start = MIN(start, ranges[count].offset);
	}

	struct lm_copy_range tail = { start, job->source.io.dev->size - start };
	g_array_set_size(job->ranges, count);
	g_array_append_val(job->ranges, tail);
}

static int show_progress(void *invocation, const struct lm_copy_progress *progress)
{
	lm_print_progress(invocation, "copying", progress->done_bytes, progress->total_bytes);
	return 0;
}

static int copy_on_loop(void *arg)
{
	struct job *job = arg;

	return lm_copy(&job->copy, job->error);
}

/* Where the end that failed is a volume, names it and its pool. */
static void point_to_check(const struct job *job, GError **error)
{
	bool was_reading = strstr((*error)->message, "source");
	const char *word = was_reading ? job->source.word : job->dest.word;

	if (word[0] != '@' || !strchr(word, '/'))
		return;
	g_autoptr(GError) cause = g_steal_pointer(error);
	lm_fail(error, EBADMSG, "%s: %s; 'lunmap pool check %.*s' lists the ranges", word + 1,
		cause->message, (int)strcspn(word + 1, "/"), word + 1);
}

static int transfer(struct job *job, GError **error)
{
	struct lm_dev *source = job->source.io.dev, *dest = job->dest.io.dev;
	bool has_odd_size = job->source.is_file && job->source.file_bytes % LM_SECTOR != 0;

	if (dest && dest->read_only)
		return lm_fail(error, EROFS, "%s is read-only: see 'lunmap dm set --help'",
			       job->dest.word);
	if (job->ranges && dest)
		add_gained_tail(job);

	job->error = error;
	job->copy = (struct lm_copy){
		.source = job->source.io,
		.dest = job->dest.io,
		.source_bytes = has_odd_size ? job->source.file_bytes : 0,
		.may_grow = job->dest.is_file,
		.has_ranges = job->ranges != NULL,
		.ranges = job->ranges ? (void *)job->ranges->data : NULL,
		.range_count = job->ranges ? job->ranges->len : 0,
		.on_progress = show_progress,
		.arg = job->invocation,
	};
	/* A stream may block its thread, which must then be none that others depend on. */
	struct lm_dev *home = job->dest.word[0] == '@' ? dest : source;
	int r = lm_loop_call(source && dest ? home->loop : job->loop, copy_on_loop, job);
	if (r == -EBADMSG)
		point_to_check(job, error);
	return r;
}

/* A file grows by whole sectors, and generously. */
static int trim_file(const struct end *dest, uint64_t copied_end, GError **error)
{
	int fd = open(dest->word, O_WRONLY | O_CLOEXEC);
	int r = 0;

	if (fd < 0 || ftruncate(fd, (off_t)MAX(dest->file_bytes, copied_end)) < 0 || fsync(fd) < 0)
		r = lm_fail_errno(error, -errno, "cannot set the size of %s", dest->word);
	if (fd >= 0)
		close(fd);
	return r;
}

static int copy_between_ends(struct job *job, GError **error)
{
	int r = open_end(job, &job->source, false, error);

	if (r == 0)
		r = open_end(job, &job->dest, true, error);
	if (r == 0)
		r = transfer(job, error);

	uint64_t copied_end =
		r == 0 && job->ranges ? job->source.io.dev->size : job->copy.progress.total_bytes;
	close_end(job, &job->dest);
	close_end(job, &job->source);

	if (r == 0 && job->dest.is_file)
		r = trim_file(&job->dest, copied_end, error);
	if (r < 0 && job->dest.is_new)
		unlink(job->dest.word);
	return r;
}

static bool is_same(const char *a, const char *b)
{
	return strcmp(a, b) == 0 || (a[0] == '/' && b[0] == '/' && lm_path_is_same(a, b));
}

static int prepare(struct job *job, GError **error)
{
	struct lm_invocation *invocation = job->invocation;
	const char *since = lm_json_text(invocation->params, "changed_since");
	int r = resolve(&job->source, lm_json_text(invocation->params, "source"), error);

	if (r == 0)
		r = resolve(&job->dest, lm_json_text(invocation->params, "dest"), error);
	if (r < 0)
		return r;

	if (is_pipe(&job->dest) && isatty(STDOUT_FILENO))
		return lm_cli_misuse(invocation, error,
				     "standard output is a terminal: redirect it");
	if (is_pipe(&job->dest) && invocation->wants_json)
		return lm_cli_misuse(invocation, error,
				     "--json and the data cannot share the output");
	if (!is_pipe(&job->dest) && is_same(job->source.word, job->dest.word))
		return lm_cli_misuse(invocation, error, "SOURCE and DEST are the same");

	if (!is_pipe(&job->dest) && job->dest.word[0] != '@')
		r = lm_cli_call(invocation, "device.check_write",
				json_pack("{so?}", "dev", json_string(job->dest.word)), NULL,
				error);
	if (r == 0 && since)
		r = find_changes(job, since, error);
	return r < 0 ? r : lm_loop_start("lunmap-copy", &job->loop, error);
}

static int run_copy(struct lm_invocation *invocation, json_t **result, GError **error)
{
	struct job job = { .invocation = invocation, .source.io.fd = -1, .dest.io.fd = -1 };
	int r = prepare(&job, error);

	if (r == 0) {
		r = copy_between_ends(&job, error);
		lm_loop_free(job.loop);
	}
	if (r == 0)
		*result = json_pack("{sI sI}", "copied", (json_int_t)job.copy.progress.done_bytes,
				    "written", (json_int_t)job.copy.progress.written_bytes);
	if (job.ranges)
		g_array_unref(job.ranges);
	g_free(job.source.word);
	g_free(job.dest.word);
	return r;
}

static const struct lm_arg args[] = {
	{ "source", LM_ARG_TEXT, "SOURCE", "a DEV, or - for standard input", 0 },
	{ "dest", LM_ARG_TEXT, "DEST", "a DEV, or - for standard output", 0 },
	{ "--changed-since", LM_ARG_TEXT, "@SNAPSHOT|ERA", "only update an earlier copy", 0 },
	{ 0 },
};

static const struct lm_command command[] = {
	{
		.summary = "Copy between devices, files and pipes, keeping holes",
		.help = "DEST is overwritten from its start, and keeps whatever lies past the end "
			"of\n"
			"SOURCE. A file is created or grown as needed. Copy a snapshot, rather "
			"than\n"
			"a device that is being written.\n\n"
			"  lunmap copy debian.raw @tank/vm1\n"
			"  lunmap copy @tank/monday backup.img\n"
			"  lunmap copy @tank/tuesday backup.img --changed-since @tank/monday\n",
		.args = args,
		.run = run_copy,
	},
	{ 0 },
};

const struct lm_command_group lm_copy_commands = {
	.name = "copy",
	.summary = "Copy between devices, files and pipes, keeping holes",
	.commands = command,
};
