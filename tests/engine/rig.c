#include "rig.h"

#define EVENT_KINDS (LM_EVENT_DONE + 1)
#define EVENT_PATIENCE (3600 * LM_SECOND)

struct device {
	struct lm_host host;
	struct lm_rig *rig;
	struct lm_mapped *mapped;
	GHashTable *facts;
};

struct lm_rig {
	struct lm_rig_settings settings;
	uint32_t seed;
	GHashTable *devs;	    /* by name; a reference each */
	GPtrArray *disks;	    /* the RAM disks among them */
	GPtrArray *devices;	    /* of struct device, oldest first */
	GHashTable *redo_logs;	    /* the metadata's word to a GByteArray */
	GHashTable *surviving_logs; /* copies of them, once the process has started dying */
	GStringChunk *texts;
	bool is_dying;
	unsigned event_counts[EVENT_KINDS];
	const char *event_texts[EVENT_KINDS];
	struct lm_waitq event_came;
};

#define FORMAT_REST(text, format)                        \
	do {                                             \
		va_list args;                            \
		va_start(args, format);                  \
		(text) = g_strdup_vprintf(format, args); \
		va_end(args);                            \
	} while (0)

static struct device *device_of(struct lm_host *host)
{
	return lm_container_of(host, struct device, host);
}

static void record_event(struct lm_host *host, enum lm_event event, const char *text)
{
	struct lm_rig *rig = device_of(host)->rig;

	rig->event_counts[event]++;
	rig->event_texts[event] = g_string_chunk_insert_const(rig->texts, text);
	lm_waitq_wake_all(&rig->event_came);
}

static int open_redo_log(struct lm_host *host, const struct lm_table_dev *metadata,
			 struct lm_redo_log **log, GError **error G_GNUC_UNUSED)
{
	struct lm_rig *rig = device_of(host)->rig;
	GByteArray *memory = g_hash_table_lookup(rig->redo_logs, metadata->word);

	if (!memory) {
		size_t size = rig->settings.redo_log_bytes;

		memory = g_byte_array_new_take(g_malloc0(size), size);
		g_hash_table_insert(rig->redo_logs, g_strdup(metadata->word), memory);
	}
	*log = lm_redo_log_in_memory(memory->data, memory->len);
	return 0;
}

static int remember(struct lm_host *host, const char *key, const char *value)
{
	struct device *device = device_of(host);
	struct lm_rig *rig = device->rig;

	lm_co_sleep(LM_MILLISECOND);
	if (rig->is_dying || (rig->disks->len > 0 && !lm_ram_disk_has_power(rig->disks->pdata[0])))
		return -EIO;
	if (rig->settings.remember_error == 0)
		g_hash_table_insert(device->facts, g_strdup(key), g_strdup(value));
	return rig->settings.remember_error;
}

static char *recall(struct lm_host *host, const char *key)
{
	return g_strdup(g_hash_table_lookup(device_of(host)->facts, key));
}

static GHashTable *new_redo_logs(void)
{
	return g_hash_table_new_full(g_str_hash, g_str_equal, g_free,
				     (GDestroyNotify)g_byte_array_unref);
}

static void free_device(void *pointer)
{
	struct device *device = pointer;

	g_hash_table_unref(device->facts);
	g_free(device);
}

struct lm_rig *lm_rig_new(uint32_t seed)
{
	struct lm_rig *rig = g_new0(struct lm_rig, 1);

	rig->settings.cache_bytes = LM_MIB;
	rig->settings.redo_log_bytes = LM_REDO_LOG_BYTES;
	rig->seed = seed;
	rig->devs = g_hash_table_new_full(g_str_hash, g_str_equal, g_free,
					  (GDestroyNotify)lm_dev_unref);
	rig->disks = g_ptr_array_new();
	rig->devices = g_ptr_array_new_with_free_func(free_device);
	rig->redo_logs = new_redo_logs();
	rig->texts = g_string_chunk_new(LM_KIB);
	lm_waitq_init(&rig->event_came);
	return rig;
}

struct lm_rig_settings *lm_rig_settings(struct lm_rig *rig)
{
	return &rig->settings;
}

void lm_rig_add_dev(struct lm_rig *rig, const char *name, struct lm_dev *dev)
{
	g_assert_false(g_hash_table_contains(rig->devs, name));
	g_hash_table_insert(rig->devs, g_strdup(name), lm_dev_ref(dev));
}

struct lm_dev *lm_rig_add_disk(struct lm_rig *rig, const char *name, uint64_t size)
{
	g_autoptr(lm_dev_t) disk = lm_ram_disk_new(size, rig->seed * 1009 + rig->disks->len);

	if (rig->disks->len > 0)
		lm_ram_disk_share_power(disk, rig->disks->pdata[0]);
	g_ptr_array_add(rig->disks, disk);
	lm_rig_add_dev(rig, name, disk);
	return lm_rig_dev(rig, name);
}

struct lm_dev *lm_rig_dev(struct lm_rig *rig, const char *name)
{
	struct lm_dev *dev = g_hash_table_lookup(rig->devs, name);

	if (!dev)
		g_error("the rig has no device named %s", name);
	return dev;
}

static struct device *find_device(struct lm_rig *rig, const char *name)
{
	struct lm_dev *known = g_hash_table_lookup(rig->devs, name);

	for (unsigned i = 0; i < rig->devices->len; i++) {
		struct device *device = rig->devices->pdata[i];

		if (lm_mapped_dev(device->mapped) == known)
			return device;
	}

	struct device *device = g_new0(struct device, 1);
	device->host = (struct lm_host){ .event = record_event,
					 .open_redo_log = open_redo_log,
					 .remember = remember,
					 .recall = recall,
					 .cache_bytes = rig->settings.cache_bytes };
	device->rig = rig;
	device->mapped = lm_mapped_new(lm_loop_current(), &device->host);
	device->facts = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
	g_ptr_array_add(rig->devices, device);
	lm_rig_add_dev(rig, name, lm_mapped_dev(device->mapped));
	lm_dev_unref(lm_mapped_dev(device->mapped));
	return device;
}

struct lm_mapped *lm_rig_mapped(struct lm_rig *rig, const char *name)
{
	return find_device(rig, name)->mapped;
}

static int bind_table(struct lm_rig *rig, const char *text, struct lm_table **table, GError **error)
{
	int r = lm_table_parse(text, table, error);

	for (unsigned i = 0; r == 0 && i < (*table)->lines->len; i++) {
		const struct lm_table_line *line = (*table)->lines->pdata[i];

		for (unsigned j = 0; j < line->devs->len; j++) {
			struct lm_table_dev *dev = line->devs->pdata[j];

			dev->dev = lm_dev_ref(lm_rig_dev(rig, dev->word));
		}
	}
	return r;
}

static void assert_succeeded(int r, const GError *error)
{
	g_assert_no_error(error);
	lm_assert_ok(r);
}

struct lm_table *lm_rig_bind(struct lm_rig *rig, const char *format, ...)
{
	g_autofree char *text = NULL;
	struct lm_table *table = NULL;
	GError *error = NULL;

	FORMAT_REST(text, format);
	int r = bind_table(rig, text, &table, &error);
	assert_succeeded(r, error);
	return table;
}

int lm_rig_try_load(struct lm_rig *rig, const char *name, unsigned flags, const char *text,
		    GError **error)
{
	struct device *device = find_device(rig, name);
	g_autoptr(lm_table_t) table = NULL;
	int r = bind_table(rig, text, &table, error);

	return r < 0 ? r : lm_mapped_load(device->mapped, table, flags, error);
}

struct lm_dev *lm_rig_load(struct lm_rig *rig, const char *name, unsigned flags, const char *format,
			   ...)
{
	g_autofree char *text = NULL;
	GError *error = NULL;

	FORMAT_REST(text, format);
	int r = lm_rig_try_load(rig, name, flags, text, &error);
	assert_succeeded(r, error);
	return lm_rig_dev(rig, name);
}

void lm_rig_assert_refused(struct lm_rig *rig, unsigned flags, const char *text, const char *reason)
{
	g_autoptr(GError) error = NULL;

	if (lm_rig_try_load(rig, "refused", flags, text, &error) == 0)
		g_error("'%s' was accepted", text);
	g_assert_nonnull(error);
	if (!strstr(error->message, reason) || strchr(error->message, '\n'))
		g_error("'%s' was refused with '%s', not with '%s'", text, error->message, reason);
}

static void unload(struct device *device, bool must_succeed)
{
	g_autoptr(GError) error = NULL;
	int r = lm_mapped_unload(device->mapped, &error);

	if (must_succeed)
		assert_succeeded(r, error);
}

void lm_rig_unload(struct lm_rig *rig, const char *name)
{
	unload(find_device(rig, name), true);
}

/* Every table that is bound to a device holds a reference, beside the rig's own. */
static bool is_on_top(const struct device *device)
{
	return lm_mapped_dev(device->mapped)->references == 1;
}

static void unload_from_top(struct lm_rig *rig, bool must_succeed)
{
	g_autoptr(GPtrArray) left = g_ptr_array_new();

	g_ptr_array_extend(left, rig->devices, NULL, NULL);
	while (left->len > 0) {
		unsigned next = left->len - 1;

		for (unsigned i = 0; i < left->len; i++)
			if (is_on_top(left->pdata[i]))
				next = i;
		unload(g_ptr_array_remove_index(left, next), must_succeed);
	}
}

void lm_rig_unload_all(struct lm_rig *rig)
{
	unload_from_top(rig, true);
}

/* The dying targets go on with the old redo logs, and the next ones find those given here. */
static void crash(struct lm_rig *rig, GHashTable *redo_logs)
{
	rig->is_dying = true;
	for (unsigned i = 0; i < rig->disks->len; i++) {
		lm_ram_disk_fail(rig->disks->pdata[i], LM_ANY_OP, 1, UINT64_MAX, -EIO);
		lm_ram_disk_unstall(rig->disks->pdata[i]);
	}
	unload_from_top(rig, false);
	for (unsigned i = 0; i < rig->disks->len; i++) {
		lm_ram_disk_heal(rig->disks->pdata[i]);
		lm_ram_disk_cut_power_at(rig->disks->pdata[i], 0);
		lm_ram_disk_restore_power(rig->disks->pdata[i]);
	}
	g_hash_table_unref(rig->redo_logs);
	rig->redo_logs = redo_logs;
	rig->is_dying = false;
	lm_rig_forget_events(rig);
}

static void copy_redo_log(void *word, void *memory, void *copies)
{
	const GByteArray *bytes = memory;

	g_hash_table_insert(copies, g_strdup(word),
			    g_byte_array_new_take(g_memdup2(bytes->data, bytes->len), bytes->len));
}

void lm_rig_start_dying(struct lm_rig *rig)
{
	if (rig->is_dying)
		return;
	rig->is_dying = true;
	rig->surviving_logs = new_redo_logs();
	g_hash_table_foreach(rig->redo_logs, copy_redo_log, rig->surviving_logs);
}

void lm_rig_kill_process(struct lm_rig *rig)
{
	lm_rig_start_dying(rig);
	crash(rig, g_steal_pointer(&rig->surviving_logs));
}

void lm_rig_cut_power(struct lm_rig *rig)
{
	if (rig->disks->len > 0 && lm_ram_disk_has_power(rig->disks->pdata[0]))
		lm_ram_disk_cut_power(rig->disks->pdata[0]);
	g_clear_pointer(&rig->surviving_logs, g_hash_table_unref);
	crash(rig, new_redo_logs());
}

void lm_rig_free(struct lm_rig *rig)
{
	for (unsigned i = 0; i < rig->disks->len; i++)
		lm_ram_disk_unstall(rig->disks->pdata[i]);
	unload_from_top(rig, false);
	g_hash_table_unref(rig->devs);
	g_ptr_array_unref(rig->disks);
	g_ptr_array_unref(rig->devices);
	g_hash_table_unref(rig->redo_logs);
	g_string_chunk_free(rig->texts);
	g_free(rig);
}

static const char *keep_lines(struct lm_rig *rig, char *text)
{
	size_t length = strlen(text) - g_str_has_suffix(text, "\n");
	const char *kept = g_string_chunk_insert_len(rig->texts, text, (gssize)length);

	g_free(text);
	return kept;
}

const char *lm_rig_status(struct lm_rig *rig, const char *name)
{
	return keep_lines(rig, lm_mapped_status(lm_rig_mapped(rig, name)));
}

const char *lm_rig_table(struct lm_rig *rig, const char *name)
{
	return keep_lines(rig, lm_mapped_table(lm_rig_mapped(rig, name)));
}

void lm_rig_message(struct lm_rig *rig, const char *name, const char *format, ...)
{
	g_autofree char *text = NULL;
	GError *error = NULL;

	FORMAT_REST(text, format);
	int r = lm_mapped_message(lm_rig_mapped(rig, name), 0, text, &error);
	assert_succeeded(r, error);
}

unsigned lm_rig_count_events(struct lm_rig *rig, enum lm_event event)
{
	return rig->event_counts[event];
}

const char *lm_rig_last_event(struct lm_rig *rig, enum lm_event event)
{
	return rig->event_texts[event];
}

void lm_rig_forget_events(struct lm_rig *rig)
{
	memset(rig->event_counts, 0, sizeof(rig->event_counts));
	memset(rig->event_texts, 0, sizeof(rig->event_texts));
}

void lm_rig_wait_for_event(struct lm_rig *rig, enum lm_event event)
{
	lm_time_t deadline = lm_now() + EVENT_PATIENCE;

	while (rig->event_counts[event] == 0)
		lm_assert_ok(lm_waitq_wait_until(&rig->event_came, deadline));
}
