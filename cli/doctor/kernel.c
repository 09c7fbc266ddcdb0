/* What the kernel has to offer: modules, configfs, TCMU's netlink family, LIO's folder. */
#include <libkmod.h>
#include <netlink/genl/ctrl.h>
#include <netlink/genl/family.h>
#include <netlink/genl/genl.h>
#include <sys/statvfs.h>
#include <sys/utsname.h>
#include <sys/vfs.h>

#include "cli/doctor/doctor.h"
#include "control/lio.h"

#define CONFIGFS_MAGIC 0x62656570
#define TCMU_MODULE "target_core_user"
#define TCMU_FAMILY "TCM-USER"
#define BLOCK_NETLINK "/sys/module/" TCMU_MODULE "/parameters/block_netlink"

static const struct module {
	const char *name;
	enum lm_verdict if_missing;
	const char *consequence;
} MODULES[] = {
	{ "target_core_mod", LM_VERDICT_FAILURE, "there is no SCSI target" },
	{ TCMU_MODULE, LM_VERDICT_FAILURE, "there can be no user backstores" },
	{ "iscsi_target_mod", LM_VERDICT_WARNING, "nothing can be exported over iSCSI" },
};

/* Cloud and virtual-machine kernels keep LIO in another package, or lack it. */
static char *kernel_install_command(const char *release)
{
	g_autofree char *system = g_get_os_info(G_OS_INFO_KEY_ID);
	g_autofree char *package = NULL;

	if (g_strcmp0(system, "ubuntu") == 0)
		package = g_strconcat("linux-modules-extra-", release, NULL);
	else if (g_file_test("/etc/debian_version", G_FILE_TEST_EXISTS))
		package = g_strdup("linux-image-$(dpkg --print-architecture)");
	else
		package = g_strconcat("kernel-modules-", release, NULL);
	return lm_install_command(package);
}

static void report_absent(struct lm_doctor *doctor, const struct module *wanted)
{
	struct utsname system = { .release = "" };

	uname(&system);

	g_autofree char *fix = kernel_install_command(system.release);
	lm_doctor_report(doctor, wanted->if_missing, fix,
			 "Linux %s has no module %s, so %s; install one that has, and start that",
			 system.release, wanted->name, wanted->consequence);
}

static void check_module(struct lm_doctor *doctor, struct kmod_ctx *kmod,
			 const struct module *wanted)
{
	struct kmod_module *module = NULL;
	int state = kmod && LM_LOADED(kmod_module_new_from_name)(kmod, wanted->name, &module) == 0
			    ? LM_LOADED(kmod_module_get_initstate)(module)
			    : -ENOENT;

	if (state == KMOD_MODULE_LIVE || state == KMOD_MODULE_BUILTIN) {
		lm_doctor_report(doctor, LM_VERDICT_OK, NULL, "%s is %s", wanted->name,
				 state == KMOD_MODULE_LIVE ? "loaded" : "built in");
	} else if (!module || !LM_LOADED(kmod_module_get_path)(module)) {
		report_absent(doctor, wanted);
	} else {
		bool is_overridden = LM_LOADED(kmod_module_get_install_commands)(module) != NULL;
		g_autofree char *fix = g_strconcat(
			"modprobe ", is_overridden ? "--ignore-install " : "", wanted->name, NULL);

		lm_doctor_report(doctor, wanted->if_missing, fix, "%s is not loaded, so %s%s",
				 wanted->name, wanted->consequence,
				 is_overridden ? "; an install line in modprobe.d stands in its way"
					       : "");
	}
	LM_LOADED(kmod_module_unref)(module);
}

void lm_check_modules(struct lm_doctor *doctor)
{
	if (!lm_doctor_load(doctor, "libkmod.so.2"))
		return;

	struct kmod_ctx *kmod = LM_LOADED(kmod_new)(NULL, NULL);

	for (size_t i = 0; i < G_N_ELEMENTS(MODULES); i++)
		check_module(doctor, kmod, &MODULES[i]);
	LM_LOADED(kmod_unref)(kmod);
}

void lm_check_configfs(struct lm_doctor *doctor)
{
	struct statfs status;

	if (statfs(LM_CONFIGFS, &status) < 0)
		lm_doctor_report(doctor, LM_VERDICT_FAILURE,
				 "modprobe configfs && mount -t configfs configfs " LM_CONFIGFS,
				 "the kernel's configfs is not loaded");
	else if (status.f_type != CONFIGFS_MAGIC)
		lm_doctor_report(doctor, LM_VERDICT_FAILURE,
				 "mount -t configfs configfs " LM_CONFIGFS,
				 "configfs is not mounted, so LIO cannot be configured");
	else if (status.f_flags & ST_RDONLY)
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, "mount -o remount,rw " LM_CONFIGFS,
				 "configfs is read-only, so LIO cannot be configured");
	else
		lm_doctor_report(doctor, LM_VERDICT_OK, NULL, "mounted on " LM_CONFIGFS);
}

/* The version, or a negative error of libnl. Asking for one family by name could load a module. */
static int find_family(void)
{
	struct nl_sock *socket = nl_socket_alloc();
	struct nl_cache *families = NULL;
	int r = socket ? genl_connect(socket) : -NLE_NOMEM;

	if (r == 0)
		r = genl_ctrl_alloc_cache(socket, &families);
	if (r == 0) {
		struct genl_family *family = genl_ctrl_search_by_name(families, TCMU_FAMILY);

		r = family ? genl_family_get_version(family) : -NLE_OBJ_NOTFOUND;
		genl_family_put(family);
	}
	nl_cache_free(families);
	nl_socket_free(socket);
	return r;
}

void lm_check_netlink(struct lm_doctor *doctor)
{
	g_autofree char *blocked = lm_read_text(BLOCK_NETLINK);
	int version = find_family();

	if (version == -NLE_OBJ_NOTFOUND)
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, "modprobe " TCMU_MODULE,
				 "there is no family " TCMU_FAMILY
				 ", so no daemon hears of backstores");
	else if (version < 0)
		lm_doctor_report(doctor, LM_VERDICT_SKIPPED, NULL,
				 "this process cannot use generic netlink: %s",
				 nl_geterror(version));
	else if (g_strcmp0(blocked, "blocked") == 0)
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, "echo 0 >" BLOCK_NETLINK,
				 TCMU_FAMILY
				 " is blocked, as a daemon that died while starting leaves "
				 "it: no backstore can be made or removed");
	else
		lm_doctor_report(doctor, LM_VERDICT_OK, NULL, TCMU_FAMILY " has version %d",
				 version);
}

void lm_check_reservations(struct lm_doctor *doctor)
{
	g_autofree char *root = lm_lio_read(LM_LIO, "dbroot");

	if (!root) {
		lm_doctor_report(doctor, LM_VERDICT_SKIPPED, NULL, "LIO is not in configfs");
		return;
	}

	g_autofree char *folder = g_build_filename(root, "pr", NULL);
	g_autofree char *word = lm_shell_word(folder);
	g_autofree char *fix = g_strconcat("mkdir -p ", word, NULL);

	if (g_file_test(folder, G_FILE_TEST_IS_DIR))
		lm_doctor_report(doctor, LM_VERDICT_OK, NULL, "kept in %s", folder);
	else if (errno == EACCES)
		lm_doctor_report(doctor, LM_VERDICT_SKIPPED, NULL, "only root can see %s", folder);
	else
		lm_doctor_report(
			doctor, LM_VERDICT_WARNING, fix,
			"%s is missing, so LIO fails every persistent reservation, and with "
			"it clusters",
			folder);
}
