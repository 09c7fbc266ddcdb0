#include "io/claim.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "io/driver.h"

#define RETRY_MICROSECONDS 20000
#define WAIT_FOR_THE_LIVING LM_SECOND /* udev, for one, takes short locks */
#define WAIT_FOR_THE_DEAD (10 * LM_SECOND)

char *lm_read_line(const char *format, ...)
{
	va_list args;
	char *text;

	va_start(args, format);
	g_autofree char *path = g_strdup_vprintf(format, args);
	va_end(args);

	if (!g_file_get_contents(path, &text, NULL, NULL))
		return NULL;
	text[strcspn(text, "\n")] = '\0';
	return text;
}

static GStrv read_lines(const char *path)
{
	g_autofree char *text = NULL;

	g_file_get_contents(path, &text, NULL, NULL);
	return g_strsplit(text ? text : "", "\n", -1);
}

/* Matches on the inode alone, as some file systems list another device than they report. */
static pid_t find_lock_holder(const struct stat *status)
{
	g_auto(GStrv) lines = read_lines("/proc/locks");

	for (char **line = lines; *line; line++) {
		char pid[16], inode[24];

		if (sscanf(*line, "%*s FLOCK %*s %*s %15s %*[^:]:%*[^:]:%23s", pid, inode) == 2 &&
		    g_ascii_strtoull(inode, NULL, 10) == status->st_ino)
			return (pid_t)g_ascii_strtoll(pid, NULL, 10);
	}
	return 0;
}

/* NULL if it has gone, or is on its way out: such a process has no command line. */
static char *describe_process(pid_t pid)
{
	g_autofree char *command = lm_read_line("/proc/%d/cmdline", pid);
	g_autofree char *name = lm_read_line("/proc/%d/comm", pid);

	return command && *command && name ? g_strdup_printf("%s (process %d)", name, pid) : NULL;
}

static char *describe_kernel_user(dev_t disk)
{
	g_autofree char *number = g_strdup_printf("%u:%u", major(disk), minor(disk));
	g_auto(GStrv) mounts = read_lines("/proc/self/mountinfo");

	for (char **line = mounts; *line; line++) {
		g_auto(GStrv) fields = g_strsplit(*line, " ", 6);

		if (g_strv_length(fields) == 6 && g_str_equal(fields[2], number))
			return g_strdup_printf("the file system mounted on %s", fields[4]);
	}

	g_autofree char *path = g_strdup_printf("/sys/dev/block/%s/holders", number);
	g_autoptr(GDir) holders = g_dir_open(path, 0, NULL);
	const char *holder = holders ? g_dir_read_name(holders) : NULL;

	if (!holder)
		return g_strdup("the kernel or another program");

	g_autofree char *name = lm_read_line("/sys/block/%s/dm/name", holder);

	return g_strdup_printf("the kernel's device %s", name ? name : holder);
}

static bool is_same_file(const struct stat *a, const struct stat *b)
{
	if (S_ISBLK(a->st_mode) && S_ISBLK(b->st_mode))
		return a->st_rdev == b->st_rdev;
	return a->st_dev == b->st_dev && a->st_ino == b->st_ino;
}

/* A loop device takes no lock on its file. */
static int refuse_loop_backing(const char *path, const struct stat *status, bool read_only,
			       GError **error)
{
	g_autoptr(GDir) disks = g_dir_open("/sys/block", 0, NULL);

	for (const char *name; disks && (name = g_dir_read_name(disks));) {
		g_autofree char *backing = lm_read_line("/sys/block/%s/loop/backing_file", name);
		struct stat other;

		if (!backing || stat(backing, &other) < 0 || !is_same_file(status, &other))
			continue;

		g_autofree char *is_read_only = lm_read_line("/sys/block/%s/ro", name);

		if (!read_only || g_strcmp0(is_read_only, "1") != 0)
			return lm_fail(error, EBUSY,
				       "%s is in use by /dev/%s: detach that with losetup -d first",
				       path, name);
	}
	return 0;
}

/* -EBUSY is the kernel's claim on a disk, and -EWOULDBLOCK a lock. */
static int try_claim(const char *path, bool read_only, struct stat *status)
{
	int flags = (read_only ? O_RDONLY : O_RDWR) | O_CLOEXEC | O_NOCTTY;
	int fd = open(path, flags | (S_ISBLK(status->st_mode) ? O_EXCL : 0));
	if (fd < 0)
		return -errno;
	if (flock(fd, (read_only ? LOCK_SH : LOCK_EX) | LOCK_NB) == 0 && fstat(fd, status) == 0)
		return fd;

	int r = -errno;

	close(fd);
	return r;
}

static int wait_for_claim(const char *path, bool read_only, struct stat *status, GError **error)
{
	lm_time_t start = lm_system_now();
	int r;

	while ((r = try_claim(path, read_only, status)) == -EBUSY || r == -EWOULDBLOCK) {
		lm_time_t waited = lm_system_now() - start;

		if (waited >= WAIT_FOR_THE_LIVING) {
			pid_t holder = find_lock_holder(status);
			g_autofree char *user = holder == 0 && r == -EBUSY
							? describe_kernel_user(status->st_rdev)
							: describe_process(holder);

			if (user || waited >= WAIT_FOR_THE_DEAD)
				return lm_fail(error, EBUSY, "%s is in use by %s: stop that first",
					       path, user ? user : "another process");
		}
		g_usleep(RETRY_MICROSECONDS);
	}
	return r < 0 ? lm_fail_errno(error, r, "cannot open %s", path) : r;
}

int lm_claim_open(const char *path, bool read_only, struct stat *status, GError **error)
{
	if (stat(path, status) < 0)
		return lm_fail_errno(error, -errno, "cannot open %s", path);
	if (!S_ISREG(status->st_mode) && !S_ISBLK(status->st_mode))
		return lm_fail(error, ENOTBLK, "%s is neither a regular file nor a block device",
			       path);

	int r = refuse_loop_backing(path, status, read_only, error);

	return r < 0 ? r : wait_for_claim(path, read_only, status, error);
}
