#include "io/file.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "io/claim.h"
#include "io/file_io.h"

struct extent_query {
	int fd;
	uint64_t offset, file_end;
	uint64_t boundary;
	bool is_hole;
};

/* Seeking sees data that is still in the page cache, which FIEMAP does not. */
static int seek_boundary(void *arg)
{
	struct extent_query *query = arg;
	off_t offset = (off_t)query->offset;
	off_t next = lseek(query->fd, offset, SEEK_DATA);

	if (next < 0 && errno == ENXIO) {
		next = lseek(query->fd, 0, SEEK_END);
		if (next < (off_t)query->file_end)
			return -EIO; /* cut short behind our back, which is no hole */
		query->is_hole = true;
		query->boundary = lm_round_up(query->file_end, LM_SECTOR);
		return 0;
	}
	query->is_hole = next > offset;
	if (next == offset)
		next = lseek(query->fd, offset, SEEK_HOLE);
	query->boundary = next < 0 ? UINT64_MAX : (uint64_t)next;
	return 0;
}

static int file_extent(struct lm_dev *dev, uint64_t offset, uint64_t length, struct lm_extent *out)
{
	struct lm_file *file = lm_file_of(dev);
	struct extent_query query = { .fd = file->fd,
				      .offset = offset,
				      .file_end = file->exact_bytes };

	if (file->is_disk) {
		*out = (struct lm_extent){ .length = length };
		return 0;
	}
	if (lm_co_offload(seek_boundary, &query) < 0)
		return -EIO;
	*out = lm_extent_in_sectors((struct lm_extent){ query.boundary - offset, query.is_hole },
				    length);
	return 0;
}

struct resizing {
	int fd;
	uint64_t wanted, exact_bytes;
};

static int measure_and_grow(void *arg)
{
	struct resizing *resizing = arg;
	off_t end = lseek(resizing->fd, 0, SEEK_END);
	if (end < 0)
		return -errno;

	resizing->exact_bytes = MAX((uint64_t)end, resizing->wanted);
	if ((uint64_t)end < resizing->wanted &&
	    ftruncate(resizing->fd, (off_t)resizing->wanted) < 0)
		return -errno;
	return 0;
}

/* Writing the last block whole, as O_DIRECT must, would make such a file longer. */
static bool ends_within_block(const struct lm_file *file, uint64_t size)
{
	return !file->dev.read_only && size % file->alignment.block != 0;
}

static int resize_locked(struct lm_file *file, uint64_t size)
{
	struct resizing resizing = { .fd = file->fd };

	if (!file->is_disk)
		resizing.wanted = lm_round_up(size, file->alignment.block);

	int r = lm_co_offload(measure_and_grow, &resizing);
	uint64_t new_size = lm_round_up(resizing.exact_bytes, LM_SECTOR);

	/* Even if someone else grew it: metadata is about to rely on the new size. */
	if (r == 0 && new_size > file->dev.size && !file->dev.read_only) {
		file->is_dirty = true;
		r = lm_dev_flush(&file->dev);
	}
	if (r == 0 && ends_within_block(file, new_size))
		r = lm_file_use_cache(file);
	if (r < 0)
		return r == -EDQUOT ? -ENOSPC : r;
	file->exact_bytes = resizing.exact_bytes;
	file->dev.size = new_size;
	return 0;
}

static int file_resize(struct lm_dev *dev, uint64_t size)
{
	struct lm_file *file = lm_file_of(dev);

	lm_write_lock(&file->resizing);
	int r = resize_locked(file, size);
	lm_write_unlock(&file->resizing);
	return r;
}

static int close_file(void *arg)
{
	close(((struct lm_file *)arg)->fd);
	return 0;
}

static void file_destroy(struct lm_dev *dev)
{
	struct lm_file *file = lm_file_of(dev);

	/* The last close of a disk waits for its cached writes. */
	if (!file->is_disk || lm_co_offload(close_file, file) < 0)
		close_file(file);
	g_free(file);
}

static const struct lm_dev_ops file_ops = {
	.submit = lm_file_submit,
	.extent = file_extent,
	.resize = file_resize,
	.destroy = file_destroy,
};

/* A partition has no queue of its own, and its disk is the folder above it. */
static char *disk_text(dev_t disk, const char *name)
{
	char *text = lm_read_line("/sys/dev/block/%u:%u/%s", major(disk), minor(disk), name);

	return text ? text
		    : lm_read_line("/sys/dev/block/%u:%u/../%s", major(disk), minor(disk), name);
}

static uint64_t disk_attribute(dev_t disk, const char *name)
{
	g_autofree char *text = disk_text(disk, name);

	return text ? g_ascii_strtoull(text, NULL, 10) : 0;
}

static int probe_disk(struct lm_file *file, dev_t disk)
{
	struct lm_limits *limits = &file->dev.limits;
	g_autofree char *cache = disk_text(disk, "queue/write_cache");
	int is_read_only = 0;

	if (ioctl(file->fd, BLKGETSIZE64, &file->exact_bytes) < 0 ||
	    ioctl(file->fd, BLKSSZGET, &file->sector) < 0 ||
	    ioctl(file->fd, BLKPBSZGET, &limits->physical_block) < 0 ||
	    ioctl(file->fd, BLKIOOPT, &limits->optimal_io) < 0 ||
	    ioctl(file->fd, BLKROGET, &is_read_only) < 0)
		return -errno;
	if (is_read_only && !file->dev.read_only)
		return -EROFS;

	file->alignment = (struct lm_file_alignment){ file->sector, LM_SECTOR };
	file->is_write_through = g_strcmp0(cache, "write through") == 0;
	limits->zeroes_fast = disk_attribute(disk, "queue/write_zeroes_max_bytes") > 0 &&
			      disk_attribute(disk, "queue/rotational") == 0;
	if (disk_attribute(disk, "queue/discard_max_bytes") > 0)
		limits->unmap_unit = (uint32_t)disk_attribute(disk, "queue/discard_granularity");
	if (limits->unmap_unit > 0)
		limits->unmap_offset =
			disk_attribute(disk, "discard_alignment") % limits->unmap_unit;
	return 0;
}

static void probe_file(struct lm_file *file, const struct stat *status)
{
	struct statfs file_system;

	file->exact_bytes = (uint64_t)status->st_size;
	file->sector = LM_SECTOR;
	file->alignment = (struct lm_file_alignment){ LM_SECTOR, LM_SECTOR };
	if (fstatfs(file->fd, &file_system) == 0) {
		file->dev.limits.unmap_unit = lm_round_up(file_system.f_frsize, LM_SECTOR);
		file->dev.limits.zeroes_fast = file_system.f_type == EXT4_SUPER_MAGIC ||
					       file_system.f_type == XFS_SUPER_MAGIC;
	}

#ifdef STATX_DIOALIGN
	struct statx extra;

	if (statx(file->fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &extra) < 0 ||
	    !(extra.stx_mask & STATX_DIOALIGN))
		return;
	file->alignment.block = MAX(extra.stx_dio_offset_align, LM_SECTOR);
	file->alignment.memory = MAX(extra.stx_dio_mem_align, LM_SECTOR);
	file->dev.limits.physical_block = file->alignment.block;
	if (extra.stx_dio_offset_align == 0)
		file->alignment = LM_FILE_UNALIGNED;
#endif
}

struct opening {
	struct lm_file *file;
	const char *path;
	unsigned flags;
	GError **error;
};

static int open_blocking(void *arg)
{
	const struct opening *opening = arg;
	struct lm_file *file = opening->file;
	struct stat status;
	int r = 0;

	file->fd = lm_claim_open(opening->path, file->dev.read_only, &status, opening->error);
	if (file->fd < 0)
		return file->fd;

	file->is_disk = S_ISBLK(status.st_mode);
	if (file->is_disk)
		r = probe_disk(file, status.st_rdev);
	else
		probe_file(file, &status);
	if (r < 0) {
		close(file->fd);
		return lm_fail_errno(opening->error, r, "cannot open %s", opening->path);
	}

	file->dev.size = lm_round_up(file->exact_bytes, LM_SECTOR);
	if ((opening->flags & LM_FILE_BUFFERED) || file->alignment.block == 1 ||
	    ends_within_block(file, file->dev.size) || fcntl(file->fd, F_SETFL, O_DIRECT) < 0)
		file->alignment = LM_FILE_UNALIGNED;
	return 0;
}

int lm_file_open(struct lm_loop *loop, const char *path, unsigned flags, struct lm_dev **dev,
		 GError **error)
{
	struct lm_file *file = g_new0(struct lm_file, 1);
	struct opening opening = { file, path, flags, error };

	lm_dev_init(&file->dev, &file_ops, loop, 0);
	file->dev.read_only = flags & LM_FILE_READ_ONLY;
	file->is_dirty = !file->dev.read_only; /* the last user may have died without a flush */
	lm_range_lock_init(&file->changes);
	lm_rwlock_init(&file->resizing);
	lm_waitq_init(&file->sync_ended);

	int r = lm_loop_current() ? lm_co_offload(open_blocking, &opening)
				  : open_blocking(&opening);

	if (r < 0) {
		g_free(file);
		return error && !*error ? lm_fail_errno(error, r, "cannot open %s", path) : r;
	}
	*dev = &file->dev;
	return 0;
}

static int sync_parent(const char *path)
{
	g_autofree char *parent = g_path_get_dirname(path);
	int fd = open(parent, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (fd < 0)
		return -errno;

	int r = fsync(fd) < 0 && errno != EINVAL ? -errno : 0;

	close(fd);
	return r;
}

static int set_first_size(int fd, uint64_t size, bool preallocate)
{
	if (size > INT64_MAX)
		return -EFBIG;
	if (ftruncate(fd, (off_t)size) < 0)
		return -errno;

	int r = preallocate && size > 0 ? -posix_fallocate(fd, 0, (off_t)size) : 0;

	return r == 0 && fsync(fd) < 0 ? -errno : r;
}

/* The file gets its name last, so that a process which dies leaves none that is too short. */
static int create_whole(const char *path, uint64_t size, bool preallocate)
{
	g_autofree char *parent = g_path_get_dirname(path);
	int fd = open(parent, O_RDWR | O_TMPFILE | O_CLOEXEC, 0600);
	if (fd < 0)
		return -EOPNOTSUPP;

	g_autofree char *link = g_strdup_printf("/proc/self/fd/%d", fd);
	int r = set_first_size(fd, size, preallocate);

	if (r == 0 && linkat(AT_FDCWD, link, AT_FDCWD, path, AT_SYMLINK_FOLLOW) < 0)
		r = errno == EEXIST ? -EEXIST : -EOPNOTSUPP;
	/* Its count of links has changed too. */
	if (r == 0 && fsync(fd) < 0) {
		r = -errno;
		unlink(path);
	}
	close(fd);
	return r;
}

static int create_in_place(const char *path, uint64_t size, bool preallocate)
{
	int fd = open(path, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
	if (fd < 0)
		return -errno;

	int r = set_first_size(fd, size, preallocate);

	close(fd);
	if (r < 0)
		unlink(path);
	return r;
}

int lm_file_create(const char *path, uint64_t size, bool preallocate, GError **error)
{
	int r = access(path, F_OK) == 0 ? -EEXIST : create_whole(path, size, preallocate);

	/* NFS, for one, has no files without a name. */
	if (r == -EOPNOTSUPP)
		r = create_in_place(path, size, preallocate);
	if (r == 0 && (r = sync_parent(path)) < 0)
		unlink(path);
	return r < 0 ? lm_fail_errno(error, r, "cannot create %s", path) : 0;
}
