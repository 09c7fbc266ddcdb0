/* The loops, and the one handle to each file, disk and remote device that all tables share. */
#include "control/backing.h"

#include <sys/stat.h>

#include "control/device.h"
#include "control/owner.h"
#include "io/file.h"
#include "io/remote.h"

struct backing {
	struct lm_dev *dev; /* NULL while it is being opened or closed */
};

/* Called with the mutex held. A loop's load is the number of backing devices on it. */
static struct lm_loop *least_busy_loop(struct lm_control *control, unsigned *least_load)
{
	g_autoptr(GList) backings = g_hash_table_get_values(control->backings);
	struct lm_loop *best = NULL;

	*least_load = UINT_MAX;
	for (unsigned i = 0; i < control->loops->len; i++) {
		unsigned load = 0;

		for (GList *link = backings; link; link = link->next) {
			const struct backing *backing = link->data;

			load += backing->dev && backing->dev->loop == control->loops->pdata[i];
		}
		if (load < *least_load) {
			*least_load = load;
			best = control->loops->pdata[i];
		}
	}
	return best;
}

/* Called with the mutex held. Calls that choose at the same moment must not all choose alike. */
static void move_to_back(GPtrArray *loops, struct lm_loop *loop)
{
	unsigned index;

	if (g_ptr_array_find(loops, loop, &index))
		g_ptr_array_steal_index(loops, index);
	g_ptr_array_add(loops, loop);
}

int lm_call_loop(struct lm_call *call, struct lm_loop **loop, GError **error)
{
	struct lm_control *control = call->control;
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&control->mutex);

	if (!call->loop) {
		struct lm_loop *chosen;
		unsigned load;
		int r = 0;

		chosen = least_busy_loop(control, &load);
		if (!chosen || ((load > 0 || control->is_lasting) &&
				control->loops->len < g_get_num_processors()))
			r = lm_loop_start("lunmap-io", &chosen, error);
		if (r < 0)
			return r;
		move_to_back(control->loops, chosen);
		call->loop = chosen;
	}
	*loop = call->loop;
	return 0;
}

static int backing_key(const char *word, char **key, GError **error)
{
	struct stat status;

	if (lm_remote_is_url(word)) {
		*key = g_strdup(word);
		return 0;
	}
	if (stat(word, &status) < 0)
		return lm_fail_errno(error, -errno, "cannot open %s", word);

	if (S_ISBLK(status.st_mode))
		*key = g_strdup_printf("%jx", (uintmax_t)status.st_rdev);
	else
		*key = g_strdup_printf("%jx/%jx", (uintmax_t)status.st_dev,
				       (uintmax_t)status.st_ino);
	return 0;
}

/* A later table may want to write where this one only reads, so it is writable if it can be. */
static int open_backing(struct lm_call *call, const char *word, bool must_write,
			struct lm_dev **dev, GError **error)
{
	struct lm_loop *loop;
	int r = lm_call_loop(call, &loop, error);
	if (r < 0)
		return r;

	g_autoptr(GError) failure = NULL;
	bool is_remote = lm_remote_is_url(word);
	r = (is_remote ? lm_remote_open : lm_file_open)(loop, word, 0, dev, &failure);

	bool is_protected = r == -EROFS || r == -EACCES || r == -EPERM;
	if (is_protected || (r == -EBUSY && !must_write))
		return is_remote ? lm_remote_open(loop, word, LM_REMOTE_READ_ONLY, dev, error)
				 : lm_file_open(loop, word, LM_FILE_READ_ONLY, dev, error);
	if (r < 0)
		g_propagate_error(error, g_steal_pointer(&failure));
	return r;
}

/* Returns a reference, or NULL after reserving the key for the caller to open. */
static struct lm_dev *share_or_reserve(struct lm_control *control, const char *key)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&control->mutex);
	struct backing *backing;

	while ((backing = g_hash_table_lookup(control->backings, key)) && !backing->dev)
		g_cond_wait(&control->changed, &control->mutex);
	if (backing)
		return lm_dev_ref(backing->dev);
	g_hash_table_insert(control->backings, g_strdup(key), g_new0(struct backing, 1));
	return NULL;
}

static void end_reservation(struct lm_control *control, const char *key, struct lm_dev *dev)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&control->mutex);

	if (dev)
		((struct backing *)g_hash_table_lookup(control->backings, key))->dev =
			lm_dev_ref(dev);
	else
		g_hash_table_remove(control->backings, key);
	g_cond_broadcast(&control->changed);
}

int lm_backing_get(struct lm_call *call, const char *word, bool must_write, struct lm_dev **result,
		   GError **error)
{
	g_autofree char *key = NULL;
	int r = backing_key(word, &key, error);
	if (r < 0)
		return r;

	g_autoptr(lm_dev_t) dev = share_or_reserve(call->control, key);
	if (!dev) {
		r = open_backing(call, word, must_write, &dev, error);
		end_reservation(call->control, key, r == 0 ? dev : NULL);
	} else if (!lm_remote_is_url(word) && (r = lm_dev_refresh_size(dev)) < 0) {
		lm_fail_errno(error, r, "cannot learn the size of %s", word);
	}
	if (r < 0)
		return r;

	if (!call->loop)
		call->loop = dev->loop;
	*result = g_steal_pointer(&dev);
	return 0;
}

/* Returns the key of one that is unused, which is then reserved, and hands over its reference. */
static char *take_unused(struct lm_control *control, struct lm_dev **dev)
{
	g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&control->mutex);
	GHashTableIter iter;
	void *key, *value;

	g_hash_table_iter_init(&iter, control->backings);
	while (g_hash_table_iter_next(&iter, &key, &value)) {
		struct backing *backing = value;

		if (backing->dev && backing->dev->references == 1) {
			*dev = g_steal_pointer(&backing->dev);
			return g_strdup(key);
		}
	}
	return NULL;
}

void lm_backings_close_unused(struct lm_control *control)
{
	struct lm_dev *dev;

	for (char *key; (key = take_unused(control, &dev)); g_free(key)) {
		lm_dev_unref(dev);
		end_reservation(control, key, NULL);
	}
}

int lm_backing_open(struct lm_call *call, const char *word, struct lm_dev **dev, GError **error)
{
	g_autofree char *resolved = NULL;
	struct lm_mapped *mapped;
	int r;

	if (word[0] == '@') {
		r = lm_device_activate(call, word + 1, &mapped, error);
		if (r == 0)
			*dev = lm_mapped_dev(mapped);
		return r;
	}
	r = lm_word_resolve(word, NULL, &resolved, error);
	if (r == 0)
		r = lm_backing_get(call, resolved, false, dev, error);
	if (r == 0)
		lm_call_keep(call, *dev);
	return r;
}
