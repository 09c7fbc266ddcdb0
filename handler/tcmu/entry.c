/*
 * tcmu-runner's entry points.
 *
 * The daemon does loading, D-Bus, netlink and recovery after a restart. lunmap does the rest: at a
 * device's first command it takes the ring over, and parks the daemon's thread for that device.
 */
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "handler/tcmu/lun.h"
#include "handler/tcmu/runner.h"

#define LOG_LINE_MAX 160 /* the daemon cuts what is much longer */

/* The daemon's callbacks carry no context, so this one variable has to be static. */
static struct {
	struct lm_lun_host host;
	atomic_uint open_luns;
} process;

static void log_to_daemon(const char *domain G_GNUC_UNUSED, GLogLevelFlags level,
			  const char *message, void *arg G_GNUC_UNUSED)
{
	tcmu_log_fn *log = tcmu_dbg_message;

	if (level & (G_LOG_LEVEL_ERROR | G_LOG_LEVEL_CRITICAL))
		log = tcmu_err_message;
	else if (level & G_LOG_LEVEL_WARNING)
		log = tcmu_warn_message;
	else if (level & (G_LOG_LEVEL_MESSAGE | G_LOG_LEVEL_INFO))
		log = tcmu_info_message;

	/* The end of a message says what to do, so a long one goes on in another line. */
	while (*message) {
		size_t length = strnlen(message, LOG_LINE_MAX + 1);
		const char *space = length > LOG_LINE_MAX ? memrchr(message, ' ', length) : NULL;

		if (space)
			length = space - message;
		log(NULL, "lunmap", 0, "%.*s\n", (int)length, message);
		message += length + (space != NULL);
	}
}

static bool check_config(const char *cfgstring, char **reason)
{
	g_autoptr(GError) error = NULL;

	/* The daemon would keep the first command on a list, and take_over_ring() frees it. */
	if (strstr(cfgstring, ";tcmur_cmd_time_out"))
		lm_fail(&error, EINVAL,
			"tcmur_cmd_time_out has no effect here; leave it out, and "
			"set the attribute cmd_time_out instead");
	else if (lm_backstore_check(cfgstring, &error) == 0)
		return true;

	g_autofree char *text = g_utf8_make_valid(error->message, -1);
	*reason = strdup(text);
	return false;
}

/* The daemon skips reconfig for a size that it believes the device has. */
static void tell_size(void *device, uint64_t size)
{
	tcmu_dev_set_num_lbas(device, size / tcmu_dev_get_block_size(device));
}

static int open_device(struct tcmu_device *device, bool reopen G_GNUC_UNUSED)
{
	g_autoptr(GError) error = NULL;
	g_autofree char *folder = lm_configfs_folder(tcmu_dev_get_uio_name(device), &error);
	struct lm_lun_spec spec = {
		.cfgstring = tcmu_dev_get_cfgstring(device),
		.folder = folder,
		.size = tcmu_dev_get_num_lbas(device) * tcmu_dev_get_block_size(device),
		.block_size = tcmu_dev_get_block_size(device),
		.hw_max_sectors = tcmu_dev_get_max_xfer_len(device),
		.fd = tcmu_dev_get_fd(device),
		.resized = tell_size,
		.arg = device,
	};
	struct lm_lun *lun = NULL;

	free(tcmu_dev_get_memory_info(device, &spec.map, &spec.map_length, NULL));

	int r = folder ? lm_lun_open(&process.host, &spec, &lun, &error) : -ENOENT;
	if (r < 0) {
		g_warning("%s: %s", spec.cfgstring, error->message);
		return r;
	}
	tcmur_dev_set_private(device, lun);
	process.open_luns++;
	return 0;
}

static void close_device(struct tcmu_device *device)
{
	lm_lun_close(tcmur_dev_get_private(device));
	process.open_luns--;
}

static int reconfig(struct tcmu_device *device, struct tcmur_reconfig *change)
{
	struct lm_lun *lun = tcmur_dev_get_private(device);
	g_autoptr(GError) error = NULL;
	int r = 0;

	/* emulate_write_cache is accepted and ignored: its default would stop all flushes. */
	if (change->type == TCMUR_NEW_CFGSTRING)
		r = lm_lun_set_cfgstring(lun, change->cfgstring, &error);
	else if (change->type == TCMUR_NEW_SIZE)
		r = lm_lun_set_size(lun, change->size, &error);
	if (r < 0)
		g_warning("%s: %s", tcmu_dev_get_cfgstring(device), error->message);
	return r;
}

/* Never returns. To remove the device, the daemon cancels this thread, which then calls close. */
static int take_over_ring(struct tcmu_device *device, struct tcmur_cmd *cmd)
{
	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL);
	free(cmd->allocation); /* its entry is still in the ring, and is read again from there */
	lm_lun_serve(tcmur_dev_get_private(device));
	pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, NULL);
	for (;;)
		pause();
	return 0;
}

static void stop(void)
{
	/* An exit with devices open is left to look like a crash, which loses nothing either. */
	if (process.open_luns != 0)
		return;
	lm_watcher_stop(process.host.watcher);
	lm_daemon_stop(process.host.daemon);
	lm_loop_free(process.host.standby);
}

static int start(GError **error)
{
	if (!tcmu_dev_get_memory_info)
		return lm_fail(error, ENOSYS, "this tcmu-runner is too old; use 1.5.3 or later");

	int r = lm_loop_start("lunmap-standby", &process.host.standby, error);
	if (r < 0)
		return r;
	process.host.started = lm_now();
	process.host.watcher = lm_watcher_start();
	process.host.daemon = lm_daemon_start(NULL);
	return atexit(stop) == 0 ? 0 : lm_fail(error, ENOMEM, "cannot register for the exit");
}

static const struct {
	const char *subtype, *name, *help;
} backstores[] = {
	{ "thin", "lunmap thin volume", "POOL/VOLUME. A volume that never existed is created." },
	{ "snapshot", "lunmap snapshot",
	  "NAME, or NAME;origin=@DEVICE;store=DEV[;size=SIZE] to create the snapshot." },
	{ "era", "lunmap changed-block tracking",
	  "NAME, or NAME;origin=DEV to start tracking a file or disk." },
	{ "clone", "lunmap clone", "NAME, or NAME;source=DEV;dest=DEV to create the clone." },
	{ "table", "lunmap mapped device", "NAME of any device, as made by 'lunmap dm create'." },
};

int handler_init(void)
{
	g_autoptr(GError) error = NULL;

	g_log_set_default_handler(log_to_daemon, NULL);
	if (start(&error) < 0) {
		g_warning("%s", error->message);
		return -1;
	}

	int r = 0;
	for (size_t i = 0; i < G_N_ELEMENTS(backstores); i++) {
		struct tcmur_handler *handler = g_new(struct tcmur_handler, 1);

		*handler = (struct tcmur_handler){
			.name = backstores[i].name,
			.subtype = backstores[i].subtype,
			.cfg_desc = backstores[i].help,
			.check_config = check_config,
			.reconfig = reconfig,
			.open = open_device,
			.close = close_device,
			.handle_cmd = take_over_ring,
		};
		/* The daemon keeps it, and logs a subtype that another handler has taken. */
		if (tcmur_register_handler(handler) < 0) {
			g_free(handler);
			r = -1;
		}
	}
	return r;
}
