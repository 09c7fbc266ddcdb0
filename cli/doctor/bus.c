/* D-Bus, which targetcli asks for the backstores of tcmu-runner. */
#include <gio/gio.h>

#include "cli/doctor/doctor.h"
#include "cli/patience.h"
#include "control/feature.h"

#define SERVICE "org.kernel.TCMUService1"
#define SERVICE_PATH "/org/kernel/TCMUService1"

struct enquiry {
	bool asks_runner;
	GDBusConnection *bus;
	GVariant *reply;
	GError *error;
};

static void enquire(void *arg)
{
	struct enquiry *enquiry = arg;

	enquiry->bus = LM_LOADED(g_bus_get_sync)(G_BUS_TYPE_SYSTEM, NULL, &enquiry->error);
	if (!enquiry->bus)
		return;
	LM_LOADED(g_dbus_connection_set_exit_on_close)(enquiry->bus, false);
	if (enquiry->asks_runner)
		enquiry->reply = LM_LOADED(g_dbus_connection_call_sync)(
			enquiry->bus, SERVICE, SERVICE_PATH, "org.freedesktop.DBus.ObjectManager",
			"GetManagedObjects", NULL, G_VARIANT_TYPE("(a{oa{sa{sv}}})"),
			G_DBUS_CALL_FLAGS_NO_AUTO_START, -1, NULL, &enquiry->error);
}

static void enquiry_free(struct enquiry *enquiry)
{
	if (enquiry->bus)
		LM_LOADED(g_object_unref)(enquiry->bus);
	g_clear_pointer(&enquiry->reply, g_variant_unref);
	g_clear_error(&enquiry->error);
	g_free(enquiry);
}

/* The first of lunmap's subtypes that the daemon does not offer, or NULL. */
static const char *missing_subtype(GVariant *reply)
{
	g_autoptr(GVariant) objects = g_variant_get_child_value(reply, 0);

	for (const struct lm_feature *const *feature = lm_features; *feature; feature++) {
		for (const struct lm_subtype *type = (*feature)->subtypes; type && type->name;
		     type++) {
			g_autofree char *path = g_strconcat(SERVICE_PATH "/", type->name, NULL);
			g_autoptr(GVariant) object = g_variant_lookup_value(objects, path, NULL);

			if (!object)
				return type->name;
		}
	}
	return NULL;
}

static void judge(struct lm_doctor *doctor, const struct enquiry *enquiry, const char *restart)
{
	g_autofree char *start_bus = lm_service_command("start", "dbus");
	const char *missing = enquiry->reply ? missing_subtype(enquiry->reply) : NULL;

	if (!enquiry->bus)
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, start_bus,
				 "there is no system bus, which " LM_RUNNER
				 " and targetcli need: %s",
				 enquiry->error->message);
	else if (!enquiry->asks_runner)
		lm_doctor_report(doctor, LM_VERDICT_OK, NULL, "the system bus answers");
	else if (!enquiry->reply)
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, restart,
				 LM_RUNNER " is not on the system bus, so targetcli shows no user "
					   "backstores");
	else if (missing)
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, restart,
				 LM_RUNNER " offers targetcli no user:%s", missing);
	else
		lm_doctor_report(doctor, LM_VERDICT_OK, NULL,
				 LM_RUNNER " offers lunmap's backstores");
}

void lm_check_bus(struct lm_doctor *doctor)
{
	if (!lm_doctor_load(doctor, "libgio-2.0.so.0"))
		return;

	g_autofree char *restart = lm_service_command("restart", LM_RUNNER);
	struct enquiry *enquiry = g_new0(struct enquiry, 1);

	enquiry->asks_runner = doctor->runner_pid > 0;
	if (!lm_run_within(doctor->timeout, enquire, enquiry)) {
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, restart,
				 "the system bus, or " LM_RUNNER " on it, does not answer");
		return;
	}
	judge(doctor, enquiry, restart);
	enquiry_free(enquiry);
}
