#include "control/lio.h"

#include <dirent.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

G_DEFINE_AUTOPTR_CLEANUP_FUNC(DIR, closedir)

char *lm_lio_read(const char *folder, const char *file)
{
	g_autofree char *path = g_build_filename(folder, file, NULL);
	char *text = NULL;

	return g_file_get_contents(path, &text, NULL, NULL) ? g_strchomp(text) : NULL;
}

bool lm_lio_holds(const char *folder, const char *file, const char *text)
{
	g_autofree char *found = lm_lio_read(folder, file);

	return g_strcmp0(found, text) == 0;
}

static GStrv list(const char *folder, unsigned char type, const char *prefix)
{
	g_autoptr(GStrvBuilder) paths = g_strv_builder_new();
	g_autoptr(DIR) stream = opendir(folder);

	for (const struct dirent *entry; stream && (entry = readdir(stream));) {
		if (entry->d_type != type || entry->d_name[0] == '.' ||
		    !g_str_has_prefix(entry->d_name, prefix))
			continue;

		g_autofree char *path = g_build_filename(folder, entry->d_name, NULL);
		g_strv_builder_add(paths, path);
	}
	return g_strv_builder_end(paths);
}

GStrv lm_lio_list(const char *folder, const char *inner, const char *prefix)
{
	g_autofree char *path = g_build_filename(folder, inner, NULL);

	return list(path, DT_DIR, prefix);
}

char *lm_lio_follow(const char *folder)
{
	g_auto(GStrv) links = list(folder, DT_LNK, "");
	g_autofree char *target = links[0] ? g_file_read_link(links[0], NULL) : NULL;

	return target ? g_canonicalize_filename(target, folder) : NULL;
}

int lm_lio_write(const char *folder, const char *file, const char *value, GError **error)
{
	g_autofree char *path = g_build_filename(folder, file, NULL);
	int fd = open(path, O_WRONLY | O_CLOEXEC);
	if (fd < 0)
		return lm_fail_errno(error, -errno, "cannot open %s", path);

	ssize_t written = write(fd, value, strlen(value));
	int r = written < 0 ? -errno : (size_t)written < strlen(value) ? -EIO : 0;

	close(fd);
	return r < 0 ? lm_fail_errno(error, r, "cannot write %s", path) : 0;
}

int lm_lio_make(const char *folder, GError **error)
{
	if (mkdir(folder, 0755) < 0 && errno != EEXIST)
		return lm_fail_errno(error, -errno, "cannot make %s", folder);
	return 0;
}

int lm_lio_make_linked(const char *folder, const char *target, GError **error)
{
	g_autofree char *link = g_build_filename(folder, "lunmap", NULL);
	g_autofree char *present = lm_lio_follow(folder);
	int r = lm_lio_make(folder, error);

	if (r == 0 && !present && symlink(target, link) < 0)
		return lm_fail_errno(error, -errno, "cannot link %s to %s", folder, target);
	return r;
}

int lm_lio_remove(const char *folder, GError **error)
{
	g_auto(GStrv) links = list(folder, DT_LNK, "");

	for (char **link = links; *link; link++)
		if (unlink(*link) < 0 && errno != ENOENT)
			return lm_fail_errno(error, -errno, "cannot remove %s", *link);
	if (rmdir(folder) < 0 && errno != ENOENT)
		return lm_fail_errno(error, -errno, "cannot remove %s", folder);
	return 0;
}
