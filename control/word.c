/* The four ways to write a DEV. */
#include <string.h>

#include "control/backing.h"
#include "engine/table.h"
#include "io/remote.h"

static bool is_device_number(const char *word)
{
	size_t digits = strspn(word, G_CSET_DIGITS);
	const char *minor = word + digits + 1;

	return digits > 0 && word[digits] == ':' && *minor && !minor[strspn(minor, G_CSET_DIGITS)];
}

bool lm_word_is_path(const char *word)
{
	return word[0] != '@' && !is_device_number(word) && !lm_remote_is_url(word);
}

int lm_path_check_creatable(const char *path, GError **error)
{
	if (g_str_has_prefix(path, "/dev/") && !g_str_has_prefix(path, "/dev/shm/"))
		return lm_fail(error, ENOENT, "there is no disk %s: see lsblk", path);
	return 0;
}

/* Numbers change from boot to boot more readily than names do. */
static int resolve_device_number(const char *word, char **resolved, GError **error)
{
	g_autofree char *path = g_strdup_printf("/sys/dev/block/%s/uevent", word);
	g_autofree char *text = NULL;
	const char *name = NULL;

	if (g_file_get_contents(path, &text, NULL, NULL))
		name = strstr(text, "DEVNAME=");
	if (!name)
		return lm_fail(error, ENOENT, "there is no block device %s: see lsblk", word);

	name += strlen("DEVNAME=");
	*resolved = g_strdup_printf("/dev/%.*s", (int)strcspn(name, "\n"), name);
	return 0;
}

/* Dropping "dir/.." from the text would be wrong where dir is a symbolic link. */
static char *make_absolute(const char *path, const char *directory)
{
	g_autofree char *joined =
		path[0] == '/' ? g_strdup(path) : g_build_filename(directory, path, NULL);
	const char *last_up = g_strrstr(joined, "/../");

	if (!last_up)
		return g_canonicalize_filename(joined, NULL);

	g_autofree char *head = g_strndup(joined, last_up + strlen("/..") - joined);
	g_autofree char *real_head = realpath(head, NULL);
	return real_head ? g_canonicalize_filename(last_up + strlen("/../"), real_head)
			 : g_steal_pointer(&joined);
}

int lm_word_resolve(const char *word, const char *directory, char **resolved, GError **error)
{
	if (is_device_number(word))
		return resolve_device_number(word, resolved, error);
	if (word[0] == '\0' || strpbrk(word, "\n\r"))
		return lm_fail(error, EINVAL,
			       "a device cannot be empty or hold a line break: give @name, a path, "
			       "major:minor or a URL");
	if (!lm_word_is_path(word)) {
		*resolved = g_strdup(word);
		return 0;
	}
	if (word[0] != '/' && (!directory || directory[0] != '/'))
		return lm_fail(error, EINVAL, "the path '%s' is relative: give an absolute one",
			       word);
	*resolved = make_absolute(word, directory);
	return 0;
}

char *lm_word_public(const char *word)
{
	return lm_remote_is_url(word) ? lm_remote_redact_url(word) : g_strdup(word);
}

char *lm_table_public(const char *table)
{
	return lm_remote_redact(table);
}

char *lm_table_word(const char *text, unsigned position)
{
	g_autoptr(lm_table_t) table = NULL;

	if (lm_table_parse(text, &table, NULL) < 0)
		return NULL;

	const struct lm_table_line *line = table->lines->pdata[0];
	if (position >= line->devs->len)
		return NULL;
	return g_strdup(((struct lm_table_dev *)line->devs->pdata[position])->word);
}

bool lm_table_is(const char *text, const char *target)
{
	g_auto(GStrv) words = g_strsplit_set(text, " \n", 4);

	return g_strv_length(words) == 4 && strcmp(words[2], target) == 0 &&
	       strchr(text, '\n') == strrchr(text, '\n');
}

GPtrArray *lm_table_devs(const struct lm_table *table)
{
	GPtrArray *devs = g_ptr_array_new();

	for (unsigned i = 0; i < table->lines->len; i++)
		g_ptr_array_extend(devs, ((struct lm_table_line *)table->lines->pdata[i])->devs,
				   NULL, NULL);
	return devs;
}
