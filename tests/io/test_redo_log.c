#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fixtures.h"
#include "io/redo_log.h"

#define SMALL_LOG_BYTES 1024

static void append(struct lm_redo_log *log, const char *letters)
{
	for (; *letters; letters++)
		lm_redo_log_append(log, &(struct lm_redo_record){ .id = (uint32_t)*letters });
}

static int collect(void *letters, const struct lm_redo_record *record)
{
	g_string_append_c(letters, (char)record->id);
	return 0;
}

static void assert_replays(const struct lm_redo_log *log, uint32_t base, const char *expected)
{
	g_autoptr(GString) letters = g_string_new(NULL);

	lm_assert_ok(lm_redo_log_replay(log, base, collect, letters));
	g_assert_cmpstr(letters->str, ==, expected);
}

static struct lm_redo_log *open_log(const char *path)
{
	struct lm_redo_log *log = NULL;

	lm_assert_ok(lm_redo_log_open(path, &log, NULL));
	return log;
}

static void test_either_superblock_of_a_commit_gets_what_it_lacks(void)
{
	g_autofree char *path = lm_test_scratch_path("log");
	struct lm_redo_log *log = open_log(path);

	lm_redo_log_reset(log, 1);
	append(log, "ab");
	lm_redo_log_seal(log, 2);
	append(log, "c");
	lm_redo_log_free(log);

	log = open_log(path);
	assert_replays(log, 1, "abc");
	assert_replays(log, 2, "c");
	assert_replays(log, 3, "");
	lm_redo_log_retire(log);
	assert_replays(log, 1, "");
	assert_replays(log, 2, "c");
	lm_redo_log_reset(log, 2);
	lm_redo_log_free(log);
	g_assert_false(g_file_test(path, G_FILE_TEST_EXISTS));
}

static void test_another_boot_is_forgotten(void)
{
	g_autofree char *path = lm_test_scratch_path("log");
	struct lm_redo_log *log = open_log(path);

	lm_redo_log_reset(log, 1);
	append(log, "a");
	lm_redo_log_free(log);

	int fd = open(path, O_WRONLY);

	g_assert_cmpint(pwrite(fd, "other", 5, 8), ==, 5); /* the boot id follows the magic */
	close(fd);
	log = open_log(path);
	assert_replays(log, 1, "");
	lm_redo_log_free(log);
}

static void test_failed_commits_lose_no_record(void)
{
	g_autofree void *memory = g_malloc0(SMALL_LOG_BYTES);
	struct lm_redo_log *log = lm_redo_log_in_memory(memory, SMALL_LOG_BYTES);
	g_autoptr(GString) all = g_string_new(NULL);

	lm_redo_log_reset(log, 1);
	for (uint32_t base = 2; base < 50; base++) {
		for (; !lm_redo_log_is_full(log); g_string_append_c(all, 'x'))
			append(log, "x");
		lm_redo_log_seal(log, base);
	}
	assert_replays(log, 1, all->str);
	lm_redo_log_retire(log);
	g_assert_false(lm_redo_log_is_full(log));
	lm_redo_log_free(log);
}

/* The records count up, and a superblock's checksum is the last number that it holds. */
struct host {
	_Atomic uint32_t on_disk, acknowledged;
	uint64_t memory[SMALL_LOG_BYTES / 8];
};

static void write_for_ever(struct host *host)
{
	struct lm_redo_log *log = lm_redo_log_in_memory(host->memory, SMALL_LOG_BYTES);
	uint32_t sealed = 0;

	lm_redo_log_reset(log, 0);
	for (uint32_t number = 1;; number++) {
		lm_redo_log_append(log, &(struct lm_redo_record){ .id = number });
		host->acknowledged = number;
		if (number % 7 == 3)
			lm_redo_log_seal(log, sealed = number);
		if (number % 7 == 5)
			host->on_disk = sealed;
		if (number % 7 == 6)
			lm_redo_log_retire(log);
	}
}

static int expect_next(void *last, const struct lm_redo_record *record)
{
	return record->id == ++*(uint32_t *)last ? 0 : -EBADMSG;
}

static void test_a_kill_loses_nothing_acknowledged(void)
{
	for (unsigned round = 0; round < 30; round++) {
		struct host *host = mmap(NULL, sizeof(*host), PROT_READ | PROT_WRITE,
					 MAP_SHARED | MAP_ANONYMOUS, -1, 0);
		pid_t child = fork();

		g_assert_cmpint(child, >=, 0);
		if (child == 0)
			write_for_ever(host);
		while (host->acknowledged < 100)
			g_usleep(100);
		lm_assert_ok(kill(child, SIGKILL));
		g_assert_cmpint(waitpid(child, NULL, 0), ==, child);

		struct lm_redo_log *log = lm_redo_log_in_memory(host->memory, SMALL_LOG_BYTES);
		uint32_t last = host->on_disk;

		lm_assert_ok(lm_redo_log_replay(log, host->on_disk, expect_next, &last));
		g_assert_cmpuint(last, >=, host->acknowledged);
		lm_redo_log_free(log);
		munmap(host, sizeof(*host));
	}
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	g_test_add_func("/redo-log/commit", test_either_superblock_of_a_commit_gets_what_it_lacks);
	g_test_add_func("/redo-log/boot", test_another_boot_is_forgotten);
	g_test_add_func("/redo-log/failed-commits", test_failed_commits_lose_no_record);
	g_test_add_func("/redo-log/kill", test_a_kill_loses_nothing_acknowledged);
	return g_test_run();
}
