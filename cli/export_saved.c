/* Takes what has been withdrawn out of targetcli's saved configuration, and changes nothing else.
 */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#include "cli/export.h"

#define SAVED_FILE "saveconfig.json"

/* Debian's, and everyone else's. */
static const char *const FOLDERS[] = { "/etc/rtslib-fb-target", "/etc/target" };

struct withdrawal {
	const char *name, *initiator;
};

static bool drop_matching(json_t *array, const struct withdrawal *withdrawal,
			  bool (*matches)(const json_t *element, const struct withdrawal *))
{
	size_t size = json_array_size(array);

	for (size_t i = size; i-- > 0;)
		if (matches(json_array_get(array, i), withdrawal))
			json_array_remove(array, i);
	return json_array_size(array) != size;
}

static json_t *first_group(const json_t *target)
{
	return json_array_get(json_object_get(target, "tpgs"), 0);
}

static bool is_its_target(const json_t *target, const struct withdrawal *withdrawal)
{
	g_autofree char *alias = g_strconcat(LM_EXPORT_ALIAS_PREFIX, withdrawal->name, NULL);
	const json_t *parameters = json_object_get(first_group(target), "parameters");

	return g_strcmp0(lm_json_text(parameters, "TargetAlias"), alias) == 0;
}

static bool is_its_backstore(const json_t *object, const struct withdrawal *withdrawal)
{
	const char *name = lm_json_text(object, "name"), *config = lm_json_text(object, "config");
	g_autofree char *device = name ? lm_export_backstore_device(name, config) : NULL;

	return g_strcmp0(device, withdrawal->name) == 0;
}

static bool is_its_acl(const json_t *acl, const struct withdrawal *withdrawal)
{
	return g_strcmp0(lm_json_text(acl, "node_wwn"), withdrawal->initiator) == 0;
}

/* Returns whether anything has changed. */
static bool drop(json_t *saved, const struct withdrawal *withdrawal)
{
	json_t *targets = json_object_get(saved, "targets");
	bool has_changed = false;

	if (!withdrawal->initiator) {
		has_changed = drop_matching(targets, withdrawal, is_its_target);
		return drop_matching(json_object_get(saved, "storage_objects"), withdrawal,
				     is_its_backstore) ||
		       has_changed;
	}
	for (size_t i = 0; i < json_array_size(targets); i++) {
		const json_t *target = json_array_get(targets, i);

		if (is_its_target(target, withdrawal))
			has_changed |=
				drop_matching(json_object_get(first_group(target), "node_acls"),
					      withdrawal, is_its_acl);
	}
	return has_changed;
}

static int rewrite(const char *path, const struct withdrawal *withdrawal, GError **error)
{
	g_autofree char *text = NULL;
	g_autoptr(GError) failure = NULL;

	if (!g_file_get_contents(path, &text, NULL, &failure))
		return lm_fail(error, EIO, "%s", failure->message);

	/* One that is not JSON restores nothing. */
	g_autoptr(json_t) saved = json_loads(text, 0, NULL);
	if (!drop(saved, withdrawal))
		return 0;

	g_autofree char *body = json_dumps(saved, JSON_INDENT(2) | JSON_ENSURE_ASCII);
	g_autofree char *whole = g_strconcat(body, "\n", NULL);
	if (!body ||
	    !g_file_set_contents_full(path, whole, -1,
				      G_FILE_SET_CONTENTS_CONSISTENT | G_FILE_SET_CONTENTS_DURABLE,
				      0600, &failure))
		return lm_fail(error, EIO, "%s", failure ? failure->message : g_strerror(ENOMEM));
	return 0;
}

/* The lock is on the folder, since the file is replaced. */
static int rewrite_locked(const char *folder, const struct withdrawal *withdrawal, GError **error)
{
	g_autofree char *link = g_build_filename(folder, SAVED_FILE, NULL);
	g_autofree char *path = realpath(link, NULL);
	if (!path)
		return errno == ENOENT ? 0 : lm_fail_errno(error, -errno, "cannot read %s", link);

	int fd = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	int r = fd < 0 || flock(fd, LOCK_EX) < 0
			? lm_fail_errno(error, -errno, "cannot lock %s", folder)
			: rewrite(path, withdrawal, error);

	if (fd >= 0)
		close(fd);
	return r;
}

int lm_export_unsave(const char *name, const char *initiator, GError **error)
{
	const struct withdrawal withdrawal = { .name = name, .initiator = initiator };
	int r = 0;

	for (size_t i = 0; r == 0 && i < G_N_ELEMENTS(FOLDERS); i++)
		r = rewrite_locked(FOLDERS[i], &withdrawal, error);
	if (r < 0)
		g_prefix_error(error,
			       "that is done, but targetcli's saved configuration would undo "
			       "it; run 'targetcli saveconfig': ");
	return r;
}
