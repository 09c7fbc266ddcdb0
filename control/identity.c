#include "control/identity.h"

#include <blkid.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "control/backing.h"

static char *read_attribute(dev_t number, const char *name)
{
	g_autofree char *path =
		g_strdup_printf("/sys/dev/block/%u:%u/%s", major(number), minor(number), name);
	g_autofree char *text = NULL;

	if (!g_file_get_contents(path, &text, NULL, NULL) || !*g_strstrip(text))
		return NULL;
	return g_strescape(text, NULL);
}

static char *partition_identity(const char *path)
{
	blkid_probe probe = blkid_new_probe_from_filename(path);
	const char *uuid = NULL;

	if (!probe)
		return NULL;
	blkid_probe_enable_superblocks(probe, false);
	blkid_probe_enable_partitions(probe, true);
	blkid_probe_set_partitions_flags(probe, BLKID_PARTS_ENTRY_DETAILS);
	if (blkid_do_fullprobe(probe) == 0)
		blkid_probe_lookup_value(probe, "PART_ENTRY_UUID", &uuid, NULL);

	char *identity = uuid ? g_strconcat("partuuid:", uuid, NULL) : NULL;
	blkid_free_probe(probe);
	return identity;
}

static char *disk_identity(const char *path)
{
	static const char *const ATTRIBUTES[] = { "wwid", "device/wwid", "dm/uuid", "md/uuid" };
	struct stat status;

	if (stat(path, &status) < 0 || !S_ISBLK(status.st_mode))
		return NULL;

	g_autofree char *partition = read_attribute(status.st_rdev, "partition");
	if (partition)
		return partition_identity(path);

	for (size_t i = 0; i < G_N_ELEMENTS(ATTRIBUTES); i++) {
		g_autofree char *wwid = read_attribute(status.st_rdev, ATTRIBUTES[i]);

		if (wwid)
			return g_strconcat("wwid:", wwid, NULL);
	}
	return NULL;
}

char *lm_word_identity(const char *word)
{
	if (!lm_word_is_path(word))
		return lm_word_public(word);

	char *identity = disk_identity(word);
	if (identity)
		return identity;

	g_autofree char *real = realpath(word, NULL);
	return g_strdup(real && g_utf8_validate(real, -1, NULL) ? real : word);
}

/* All is zero for a path that leads nowhere. A file server that is down is not waited for. */
static struct statx locate(const char *path)
{
	struct statx status;

	if (statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO, &status) < 0)
		return (struct statx){ 0 };
	return status;
}

bool lm_path_is_same(const char *a, const char *b)
{
	const struct statx x = locate(a), y = locate(b);

	if (S_ISBLK(x.stx_mode) && S_ISBLK(y.stx_mode))
		return x.stx_rdev_major == y.stx_rdev_major && x.stx_rdev_minor == y.stx_rdev_minor;
	return x.stx_mode != 0 && x.stx_ino == y.stx_ino && x.stx_dev_major == y.stx_dev_major &&
	       x.stx_dev_minor == y.stx_dev_minor;
}

/* Numbers are used again, hence the time of birth. */
char *lm_path_inode(const char *path)
{
	struct statx status;

	if (statx(AT_FDCWD, path, AT_SYMLINK_NOFOLLOW, STATX_INO | STATX_BTIME, &status) < 0)
		return g_strdup("");
	if (!(status.stx_mask & STATX_BTIME))
		status.stx_btime = (struct statx_timestamp){ 0 };
	return g_strdup_printf("%ju %jd.%09u", (uintmax_t)status.stx_ino,
			       (intmax_t)status.stx_btime.tv_sec, status.stx_btime.tv_nsec);
}

char *lm_file_inode(const char *path)
{
	g_autofree char *real = realpath(path, NULL);

	return real && S_ISREG(locate(real).stx_mode) ? lm_path_inode(real) : NULL;
}

int lm_word_identify(struct lm_catalogue *catalogue, const char *word, char **identity,
		     GError **error)
{
	g_autofree char *own = lm_word_identity(word);
	g_autoptr(json_t) uses = NULL;

	/* Its own comes first, which mostly spares the other files a look. */
	if (own[0] == '/' && locate(word).stx_mode != 0) {
		int r = lm_sql(catalogue, &uses, error,
			       "SELECT DISTINCT word, identity FROM uses WHERE identity GLOB '/*' "
			       "ORDER BY identity <> ?",
			       "s", own);
		if (r < 0)
			return r;
	}
	for (size_t i = 0; i < json_array_size(uses); i++) {
		const json_t *use = json_array_get(uses, i);

		if (lm_path_is_same(word, lm_json_text(use, "word"))) {
			*identity = g_strdup(lm_json_text(use, "identity"));
			return 0;
		}
	}
	*identity = g_steal_pointer(&own);
	return 0;
}

int lm_identity_check(const char *path, const char *identity, GError **error)
{
	if (!g_str_has_prefix(identity, "wwid:") && !g_str_has_prefix(identity, "partuuid:"))
		return 0;

	g_autofree char *found = disk_identity(path);
	if (g_strcmp0(found, identity) == 0 || !g_file_test(path, G_FILE_TEST_EXISTS))
		return 0;
	return lm_fail(error, ENODEV,
		       "%s is another disk than it was (%s, not %s): attach the right one, or give "
		       "its new path with 'lunmap dm reload'",
		       path, found ? found : "no identifier", identity);
}
