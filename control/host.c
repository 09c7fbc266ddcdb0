/* What targets get from their owner. The callbacks start on a loop, and block only off it. */
#include <glob.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "control/backstore.h"
#include "control/owner.h"

#define CACHE_BYTES (64 * LM_MIB)
#define KEY_DIGITS 16

struct host {
	struct lm_host host;
	struct lm_control *control;
	int64_t id;
	char serial[LM_SERIAL_LENGTH + 1];
};

static struct host *host_from(struct lm_host *host)
{
	return lm_container_of(host, struct host, host);
}

static void raise_event(struct lm_host *host, enum lm_event event, const char *text)
{
	lm_events_raise(host_from(host)->control, host_from(host)->id, event, text);
}

struct fact {
	struct host *host;
	const char *key;
	const char *value;
	json_t *row;
};

static int store_fact(void *arg)
{
	struct fact *fact = arg;
	struct lm_catalogue *catalogue = fact->host->control->catalogue;

	if (!fact->value)
		return lm_sql(catalogue, NULL, NULL,
			      "DELETE FROM facts WHERE device = ? AND key = ?", "Is",
			      fact->host->id, fact->key);
	return lm_sql(catalogue, NULL, NULL,
		      "REPLACE INTO facts SELECT id, ?, ? FROM devices WHERE id = ?", "ssI",
		      fact->key, fact->value, fact->host->id);
}

static int remember(struct lm_host *host, const char *key, const char *value)
{
	struct fact fact = { .host = host_from(host), .key = key, .value = value };

	return lm_co_offload(store_fact, &fact);
}

static int load_fact(void *arg)
{
	struct fact *fact = arg;
	g_autoptr(GError) error = NULL;
	int r = lm_sql_row(fact->host->control->catalogue, &fact->row, &error,
			   "SELECT value FROM facts WHERE device = ? AND key = ?", "Is",
			   fact->host->id, fact->key);

	lm_log_failure(fact->key, &error);
	return r;
}

static char *recall(struct lm_host *host, const char *key)
{
	struct fact fact = { .host = host_from(host), .key = key };

	/* Nonsense makes the target refuse to load, where no answer would pass for good news. */
	if (lm_co_offload(load_fact, &fact) < 0)
		return g_strdup("");
	g_autoptr(json_t) row = fact.row;
	return g_strdup(lm_json_text(row, "value"));
}

/* Makes it if need be. Anyone can create a name in /dev/shm, so it has to prove to be ours. */
static bool is_private_memory_dir(const char *path)
{
	struct statfs file_system;
	struct stat status;
	g_autofree char *parent = g_path_get_dirname(path);

	return statfs(parent, &file_system) == 0 && file_system.f_type == TMPFS_MAGIC &&
	       (mkdir(path, 0700) == 0 || errno == EEXIST) && lstat(path, &status) == 0 &&
	       S_ISDIR(status.st_mode) && status.st_uid == geteuid() && !(status.st_mode & 077);
}

/* With no tmpfs, a mapped file in the state directory outlives the process just as well. */
static char *redo_dir(const struct lm_control *control)
{
	static const char *const PARENTS[] = { "/run", "/dev/shm" };

	for (size_t i = 0; i < G_N_ELEMENTS(PARENTS); i++) {
		g_autofree char *path = g_strdup_printf("%s/lunmap-redo-%u", PARENTS[i], geteuid());

		if (is_private_memory_dir(path))
			return g_steal_pointer(&path);
	}
	return g_strdup(control->state_dir);
}

/*
 * The directory counts by its inode, so that a copy of it shares no log. The serial tells apart
 * two pools made on one path in turn, whose first superblocks are equal.
 */
static char *redo_prefix(const struct lm_control *control, const char *serial)
{
	g_autofree char *dir = redo_dir(control);
	struct stat status = { 0 };

	(void)stat(control->state_dir, &status);
	return g_strdup_printf("%s/redo-%jx-%jx-%s-", dir, (uintmax_t)status.st_dev,
			       (uintmax_t)status.st_ino, serial);
}

struct redo_request {
	struct host *host;
	const char *word;
	struct lm_redo_log **log;
	GError **error;
};

static int open_redo_file(void *arg)
{
	struct redo_request *request = arg;
	struct lm_control *control = request->host->control;
	g_autoptr(lm_record_t) named = NULL;

	/* A name can change, but its serial cannot. */
	int r = request->word[0] != '@' ? 0
					: lm_record_find(control->catalogue, request->word + 1,
							 NULL, &named, request->error);
	if (r < 0)
		return r;

	g_autofree char *key = g_compute_checksum_for_string(
		G_CHECKSUM_SHA256, named ? named->serial : request->word, -1);
	g_autofree char *prefix = redo_prefix(control, request->host->serial);
	g_autofree char *path = g_strdup_printf("%s%.*s", prefix, KEY_DIGITS, key);
	return lm_redo_log_open(path, request->log, request->error);
}

static int open_redo_log(struct lm_host *host, const struct lm_table_dev *metadata,
			 struct lm_redo_log **log, GError **error)
{
	g_autofree char *word = g_strdup(metadata->word);
	struct redo_request request = { host_from(host), word, log, error };

	return lm_co_offload(open_redo_file, &request);
}

static void find_redo_logs(const struct lm_control *control, const char *serial, glob_t *found)
{
	g_autofree char *prefix = redo_prefix(control, serial);
	g_autofree char *pattern = g_strconcat(prefix, "*", NULL);

	*found = (glob_t){ 0 };
	glob(pattern, GLOB_NOSORT, NULL, found);
}

bool lm_redo_logs_exist(struct lm_control *control, const char *serial)
{
	glob_t found;

	find_redo_logs(control, serial, &found);
	bool exist = found.gl_pathc > 0;
	globfree(&found);
	return exist;
}

void lm_redo_logs_remove(struct lm_control *control, const char *serial)
{
	glob_t found;

	find_redo_logs(control, serial, &found);
	for (size_t i = 0; i < found.gl_pathc; i++)
		unlink(found.gl_pathv[i]);
	globfree(&found);
}

struct lm_host *lm_host_of(struct lm_control *control, int64_t id, const char *serial)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&control->mutex);
	struct host *host = g_hash_table_lookup(control->hosts, &id);

	if (host)
		return &host->host;

	host = g_new0(struct host, 1);
	host->host = (struct lm_host){
		.event = raise_event,
		.open_redo_log = open_redo_log,
		.remember = remember,
		.recall = recall,
		.cache_bytes = CACHE_BYTES,
	};
	host->control = control;
	host->id = id;
	g_strlcpy(host->serial, serial, sizeof(host->serial));
	g_hash_table_insert(control->hosts, &host->id, host);
	return &host->host;
}
