/* Makes and vets the devices that a command is about to overwrite. */
#include <blkid.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "control/backing.h"
#include "control/device.h"
#include "control/label.h"
#include "control/owner.h"
#include "io/file.h"

/* Every signature that libblkid knows lies this near to one end. */
#define HEAD_BYTES (5 * LM_MIB)
#define TAIL_BYTES (2 * LM_MIB)
#define BLANK_BYTES LM_MIB

/* It is entered only once it exists, so that recovery never deletes a file of someone else's. */
static int make_file(struct lm_call *call, const char *path, uint64_t size, unsigned flags,
		     GError **error)
{
	int r = lm_path_check_creatable(path, error);

	if (r == 0 && size == 0)
		r = lm_fail(error, ENOENT, "%s does not exist: give a size to create it", path);
	if (r == 0)
		r = lm_file_create(path, size, flags & LM_BACKING_PREALLOCATE, error);
	if (r < 0)
		return r;

	r = lm_files_enter(call->control, path, flags & LM_BACKING_DISPOSABLE, error);
	if (r < 0)
		unlink(path);
	else
		g_ptr_array_add(call->made_files, g_strdup(path));
	return r;
}

static int copy_range(struct lm_dev *dev, int fd, uint64_t offset, uint64_t length)
{
	g_autofree void *data = lm_alloc_aligned(length);
	int r = lm_dev_read(dev, offset, data, length);

	if (r == 0 && pwrite(fd, data, length, (off_t)offset) != (ssize_t)length)
		return -ENOMEM;
	return r;
}

static int probe_image(int fd, char **signature)
{
	blkid_probe probe = blkid_new_probe();
	const char *type = NULL;

	if (!probe)
		return -ENOMEM;
	blkid_probe_enable_partitions(probe, true);
	blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_BADCSUM);

	int found = blkid_probe_set_device(probe, fd, 0, 0) < 0 ? -1 : blkid_do_fullprobe(probe);
	if (blkid_probe_lookup_value(probe, "TYPE", &type, NULL) == 0)
		*signature = g_strdup_printf("a signature (%s)", type);
	else if (blkid_probe_lookup_value(probe, "PTTYPE", &type, NULL) == 0)
		*signature = g_strdup_printf("a partition table (%s)", type);
	blkid_free_probe(probe);
	return found < 0 ? -EIO : 0;
}

/* libblkid reads descriptors, which a volume or a URL has none of. It gets a copy of both ends. */
static int find_signature(struct lm_dev *dev, char **signature)
{
	uint64_t size = dev->size, tail = MIN(size, TAIL_BYTES);
	int fd = memfd_create("lunmap-probe", MFD_CLOEXEC);
	if (fd < 0)
		return -errno;

	int r = copy_range(dev, fd, 0, MIN(size, HEAD_BYTES));
	if (r == 0)
		r = copy_range(dev, fd, size - tail, tail);
	if (r == 0)
		r = probe_image(fd, signature);
	close(fd);
	return r;
}

/* *content stays NULL if there is nothing in the way. */
static int find_content(struct lm_dev *dev, unsigned flags, char **content)
{
	size_t length = MIN(dev->size, BLANK_BYTES);
	g_autofree void *head = lm_alloc_aligned(length);
	struct lm_label label;

	int r = lm_dev_read(dev, 0, head, length);
	if (r == 0)
		r = find_signature(dev, content);
	if (r < 0 || *content)
		return r;

	if (lm_label_decode(head, &label))
		*content = g_strdup("a lunmap pool");
	else if ((flags & LM_BACKING_BLANK) && !lm_is_zero(head, length))
		*content = g_strdup("data");
	return 0;
}

static int wipe(struct lm_dev *dev)
{
	uint64_t size = dev->size, tail = MIN(size, TAIL_BYTES);
	int r = lm_dev_zero(dev, 0, MIN(size, HEAD_BYTES), 0);

	if (r == 0)
		r = lm_dev_zero(dev, size - tail, tail, 0);
	return r < 0 ? r : lm_dev_flush(dev);
}

static int vet(struct lm_dev *dev, const char *shown, unsigned flags, GError **error)
{
	g_autofree char *content = NULL;

	if (dev->size == 0)
		return lm_fail(error, EINVAL,
			       "%s is empty: delete it to have it created, or give it a size",
			       shown);

	int r = find_content(dev, flags, &content);
	if (r < 0)
		return lm_fail_errno(error, r, "cannot read %s", shown);
	if (!content)
		return 0;
	if (!(flags & LM_BACKING_FORCE))
		return lm_fail(error, EEXIST,
			       "%s holds %s: choose another device, or use --force to destroy that",
			       shown, content);

	r = wipe(dev);
	return r < 0 ? lm_fail_errno(error, r, "cannot wipe %s", shown) : 0;
}

static int open_writable(struct lm_call *call, const char *word, const char *shown,
			 struct lm_dev **dev, GError **error)
{
	int r = word[0] == '@' ? lm_backing_open(call, word, dev, error)
			       : lm_backing_get(call, word, true, dev, error);
	if (r < 0)
		return r;
	if (word[0] != '@')
		lm_call_keep(call, *dev);
	if ((*dev)->read_only)
		return lm_fail(error, EROFS, "%s is read-only: choose a device that can be written",
			       shown);
	return 0;
}

int lm_backing_prepare(struct lm_call *call, const char *given, uint64_t size, unsigned flags,
		       struct lm_dev **dev, GError **error)
{
	g_autofree char *word = NULL;
	int r = lm_word_resolve(given, NULL, &word, error);
	if (r < 0)
		return r;

	/* Two commands that want one device must not both find it blank. */
	g_autofree char *shown = lm_word_public(word);
	r = lm_call_lock(call, shown + (shown[0] == '@'), error);
	if (r == 0)
		r = lm_guard_unused(call, word, error);
	if (r == 0)
		r = lm_guard_write(call, word, error);
	if (r < 0)
		return r;

	bool is_new = lm_word_is_path(word) && access(word, F_OK) < 0 && errno == ENOENT;
	if (is_new)
		r = make_file(call, word, size, flags, error);
	if (r == 0)
		r = open_writable(call, word, shown, dev, error);
	return r < 0 || is_new ? r : vet(*dev, shown, flags, error);
}
