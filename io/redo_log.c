/*
 * A ring of entries. A segment is an entry that names a base, and the records after it. Every
 * change takes effect by one store to an index, so the log is whole wherever the process dies.
 *
 * A newer build of lunmap may replay what an older one left, so this layout is fixed.
 */
#include "io/redo_log.h"

#include <fcntl.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define MAGIC UINT64_C(0x316f6465726d6c) /* "lmredo1" */
#define BOOT_ID_PATH "/proc/sys/kernel/random/boot_id"
#define SPARE_ENTRIES 2 /* for bases, which have to fit in a full log */

struct entry {
	uint32_t is_base;
	_Atomic uint32_t base;
	struct lm_redo_record record;
};

struct ring {
	_Atomic uint64_t magic;
	char boot_id[40];
	_Atomic uint64_t first, end; /* count up for ever */
	struct entry entries[];
};

struct lm_redo_log {
	struct ring *ring;
	uint64_t capacity;
	uint64_t newest_base; /* the index at which the open segment starts */
	char *path;	      /* NULL in the caller's memory */
};

static struct entry *entry_at(const struct lm_redo_log *log, uint64_t index)
{
	return &log->ring->entries[index % log->capacity];
}

struct lm_redo_log *lm_redo_log_in_memory(void *memory, size_t size)
{
	struct lm_redo_log *log = g_new0(struct lm_redo_log, 1);
	struct ring *ring = memory;

	g_assert(size >= sizeof(*ring) + (4 + SPARE_ENTRIES) * sizeof(struct entry));
	log->ring = ring;
	log->capacity = (size - sizeof(*ring)) / sizeof(struct entry);
	if (ring->end - ring->first > log->capacity)
		ring->first = ring->end;

	log->newest_base = ring->first;
	for (uint64_t i = ring->first; i != ring->end; i++)
		if (entry_at(log, i)->is_base)
			log->newest_base = i;
	return log;
}

static int map_file(const char *path, struct ring **ring)
{
	int fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600);
	if (fd < 0)
		return -errno;

	/* A full file system must be an error now, rather than SIGBUS later. */
	int r = -posix_fallocate(fd, 0, LM_REDO_LOG_BYTES);

	if (r == 0) {
		*ring = mmap(NULL, LM_REDO_LOG_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
		r = *ring == MAP_FAILED ? -errno : 0;
	}
	close(fd);
	return r;
}

int lm_redo_log_open(const char *path, struct lm_redo_log **log, GError **error)
{
	g_autofree char *boot_id = NULL;
	struct ring *ring = NULL;

	if (!g_file_get_contents(BOOT_ID_PATH, &boot_id, NULL, NULL))
		return lm_fail(error, ENOENT, "cannot read " BOOT_ID_PATH ": mount /proc");

	int r = map_file(path, &ring);
	if (r < 0)
		return lm_fail_errno(error, r, "cannot open the log %s", path);

	if (ring->magic != MAGIC || strncmp(ring->boot_id, boot_id, sizeof(ring->boot_id)) != 0) {
		ring->first = ring->end;
		g_strlcpy(ring->boot_id, boot_id, sizeof(ring->boot_id));
		ring->magic = MAGIC;
	}
	*log = lm_redo_log_in_memory(ring, LM_REDO_LOG_BYTES);
	(*log)->path = g_strdup(path);
	return 0;
}

static bool holds_records(const struct lm_redo_log *log)
{
	for (uint64_t i = log->ring->first; i != log->ring->end; i++)
		if (!entry_at(log, i)->is_base)
			return true;
	return false;
}

void lm_redo_log_free(struct lm_redo_log *log)
{
	if (!log)
		return;
	if (log->path) {
		if (!holds_records(log))
			unlink(log->path);
		munmap(log->ring, LM_REDO_LOG_BYTES);
		g_free(log->path);
	}
	g_free(log);
}

int lm_redo_log_replay(const struct lm_redo_log *log, uint32_t base,
		       int (*apply)(void *arg, const struct lm_redo_record *record), void *arg)
{
	bool is_lacking = false;

	for (uint64_t i = log->ring->first, end = log->ring->end; i != end; i++) {
		const struct entry *entry = entry_at(log, i);

		if (entry->is_base) {
			is_lacking |= entry->base == base;
		} else if (is_lacking) {
			int r = apply(arg, &entry->record);
			if (r < 0)
				return r;
		}
	}
	return 0;
}

void lm_redo_log_reset(struct lm_redo_log *log, uint32_t base)
{
	log->ring->first = log->ring->end;
	lm_redo_log_seal(log, base);
}

static uint64_t free_entries(const struct lm_redo_log *log)
{
	return log->capacity - (log->ring->end - log->ring->first);
}

bool lm_redo_log_is_full(const struct lm_redo_log *log)
{
	return log->ring->end - log->newest_base >= (log->capacity - SPARE_ENTRIES) / 2 ||
	       free_entries(log) <= SPARE_ENTRIES;
}

void lm_redo_log_append(struct lm_redo_log *log, const struct lm_redo_record *record)
{
	uint64_t end = log->ring->end;
	struct entry *entry = entry_at(log, end);

	g_assert(free_entries(log) > 1);
	entry->is_base = false;
	entry->record = *record;
	atomic_store_explicit(&log->ring->end, end + 1, memory_order_release);
}

void lm_redo_log_seal(struct lm_redo_log *log, uint32_t base)
{
	/* Only commits that failed one after another get here: the last one's base gives way. */
	if (free_entries(log) == 0) {
		entry_at(log, log->newest_base)->base = base;
		return;
	}
	log->newest_base = log->ring->end;
	entry_at(log, log->newest_base)->is_base = true;
	entry_at(log, log->newest_base)->base = base;
	log->ring->end = log->newest_base + 1;
}

void lm_redo_log_retire(struct lm_redo_log *log)
{
	log->ring->first = log->newest_base;
}
