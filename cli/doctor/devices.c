/* The health of pools, of other devices and of exports. */
#include <inttypes.h>

#include "cli/doctor/doctor.h"
#include "control/names.h"

#define NEARLY_FULL_PERCENT 80

struct patient {
	struct lm_doctor *doctor;
	const json_t *device;
	const char *name;
	bool is_well;
};

static bool has(const json_t *object, const char *key, const char *text)
{
	return g_strcmp0(lm_json_text(object, key), text) == 0;
}

static double percent_of(const json_t *object, const char *key)
{
	return json_number_value(json_object_get(object, key));
}

/* The mend is "lunmap COMMAND NAME OPTIONS". */
static void G_GNUC_PRINTF(5, 6)
	complain(struct patient *patient, enum lm_verdict verdict, const char *command,
		 const char *options, const char *format, ...)
{
	g_autofree char *fix =
		g_strjoin(" ", patient->doctor->lunmap, command, patient->name, options, NULL);
	va_list args;

	va_start(args, format);
	g_autofree char *text = g_strdup_vprintf(format, args);
	va_end(args);

	lm_doctor_report(patient->doctor, verdict, fix, "%s: %s", patient->name, text);
	patient->is_well = false;
}

/* A size of which used is well below that percentage. */
static char *size_option(const char *option, uint64_t used, uint64_t size, double percent)
{
	uint64_t wanted = (uint64_t)MAX((double)used * 125 / percent, (double)size * 1.25);
	uint64_t unit = wanted < 8 * LM_GIB ? LM_MIB : LM_GIB;

	return g_strdup_printf("%s %" PRIu64 "%c", option, lm_div_round_up(wanted, unit),
			       unit == LM_MIB ? 'M' : 'G');
}

static void check_availability(struct patient *patient)
{
	const json_t *device = patient->device;

	if (has(device, "state", "stalled"))
		complain(patient, LM_VERDICT_FAILURE, "dm deps", NULL,
			 "no answer for %u seconds; look at the disks and servers that this lists",
			 patient->doctor->timeout);
	else if (has(device, "state", "unavailable"))
		complain(patient, LM_VERDICT_FAILURE, "dm status", NULL,
			 "%s; once that is mended, this starts it",
			 lm_json_text(device, "error") ?: "unavailable");
	if (lm_json_flag(device, "suspended"))
		complain(patient, LM_VERDICT_WARNING, "dm resume", NULL,
			 "suspended, so its requests wait and then fail");
}

/* A pool on a file is grown by the command alone. */
static const char *growth_advice(const json_t *pool, const char *key)
{
	const char *word = lm_json_text(pool, key);

	return word && g_file_test(word, G_FILE_TEST_IS_REGULAR) ? ""
								 : "; enlarge its device first";
}

static void check_data_space(struct patient *patient, const json_t *pool)
{
	double used = percent_of(pool, "used_percent"), threshold = percent_of(pool, "threshold");
	g_autofree char *size = size_option("--size", lm_json_number(pool, "used"),
					    lm_json_number(patient->device, "size"),
					    threshold > 0 ? threshold : NEARLY_FULL_PERCENT);

	if (has(pool, "mode", "out_of_data_space") || lm_json_number(pool, "free") == 0)
		complain(patient, LM_VERDICT_FAILURE, "pool grow", size,
			 "full, so writes to new blocks wait or fail%s",
			 growth_advice(pool, "data"));
	else if (threshold > 0 && used >= threshold)
		complain(patient, LM_VERDICT_WARNING, "pool grow", size,
			 "%.0f%% full, which is past its threshold%s", used,
			 growth_advice(pool, "data"));
}

static void check_metadata_space(struct patient *patient, const json_t *pool)
{
	double used = percent_of(pool, "metadata_used_percent");
	bool is_full = has(pool, "mode", "out_of_metadata_space");
	g_autofree char *size =
		size_option("--metadata-size", 0, 2 * lm_json_number(pool, "metadata_size"), 100);

	if (!is_full && used < NEARLY_FULL_PERCENT)
		return;
	/* Metadata behind a label cannot grow where it is. */
	if (g_str_has_suffix(lm_json_text(pool, "metadata") ?: "", ":metadata"))
		complain(patient, is_full ? LM_VERDICT_FAILURE : LM_VERDICT_WARNING, "pool repair",
			 "--force --metadata LARGER-DEV",
			 "its metadata is %.0f%% full, and has to move to grow", used);
	else
		complain(patient, is_full ? LM_VERDICT_FAILURE : LM_VERDICT_WARNING, "pool grow",
			 size, "its metadata is %.0f%% full%s", used,
			 growth_advice(pool, "metadata"));
}

static void check_pool(struct patient *patient)
{
	const json_t *pool = json_object_get(patient->device, "pool");

	/* One that `dm create` made is run by its table, which may well say read_only. */
	if (!pool || !has(patient->device, "kind", "pool"))
		return;
	if (lm_json_flag(pool, "needs_check") || has(pool, "mode", "failed") ||
	    has(pool, "mode", "ro")) {
		complain(patient, LM_VERDICT_FAILURE, "pool repair", NULL,
			 "%s; a repair that would lose anything asks first",
			 has(pool, "mode", "failed")	     ? "its metadata cannot be read"
			 : lm_json_flag(pool, "needs_check") ? "marked needs_check"
							     : "read-only");
	} else {
		check_data_space(patient, pool);
		check_metadata_space(patient, pool);
	}
}

static void check_snapshot(struct patient *patient, const json_t *snapshot)
{
	g_autofree char *size =
		size_option("--size", lm_json_number(snapshot, "used"),
			    lm_json_number(snapshot, "max_size"), NEARLY_FULL_PERCENT);

	if (has(snapshot, "state", "invalid"))
		complain(patient, LM_VERDICT_WARNING, "snapshot delete", NULL,
			 "invalid: the snapshot is lost, though its origin is whole");
	else if (has(snapshot, "state", "merge_failed"))
		complain(patient, LM_VERDICT_FAILURE, "snapshot merge", NULL,
			 "an I/O error has stopped its merge");
	else if (has(snapshot, "state", "overflow"))
		complain(patient, LM_VERDICT_FAILURE, "snapshot grow", size,
			 "its store has overflowed, so it takes no writes");
	else if (has(snapshot, "state", "active") &&
		 percent_of(snapshot, "used_percent") >= NEARLY_FULL_PERCENT &&
		 lm_json_number(snapshot, "max_size") < lm_json_number(patient->device, "size"))
		complain(patient, LM_VERDICT_WARNING, "snapshot grow", size,
			 "its store is %.0f%% full, and a full one loses the snapshot",
			 percent_of(snapshot, "used_percent"));
}

static void check_other(struct patient *patient)
{
	const json_t *clone = json_object_get(patient->device, "clone");
	const json_t *mirror = json_object_get(patient->device, "mirror");

	check_snapshot(patient, json_object_get(patient->device, "snapshot"));
	if (lm_json_text(clone, "reason"))
		complain(patient, LM_VERDICT_FAILURE, "clone resume", NULL,
			 "copying has stopped: %s", lm_json_text(clone, "reason"));
	if (lm_json_number(mirror, "failed_legs") > 0) {
		g_autofree char *resume = g_strjoin(" ", "&&", patient->doctor->lunmap, "dm resume",
						    patient->name, NULL);

		complain(patient, LM_VERDICT_WARNING, "dm suspend", resume,
			 "%" PRIu64 " of its %" PRIu64
			 " legs failed; once mended, this takes them back",
			 lm_json_number(mirror, "failed_legs"), lm_json_number(mirror, "legs"));
	}
}

static void report_well_pool(const struct patient *patient)
{
	const json_t *pool = json_object_get(patient->device, "pool");

	lm_doctor_report(patient->doctor, LM_VERDICT_OK, NULL,
			 "%s: writable, with %.0f%% of %s and %.0f%% of its metadata in use",
			 patient->name, percent_of(pool, "used_percent"),
			 lm_size_format(lm_json_number(patient->device, "size")).text,
			 percent_of(pool, "metadata_used_percent"));
}

/* A check that could not look must not pass. */
static const json_t *need_metrics(struct lm_doctor *doctor)
{
	g_autofree char *fix = g_strconcat(doctor->lunmap, " doctor state", NULL);
	const GError *error;
	const json_t *metrics = lm_doctor_metrics(doctor, &error);

	if (!metrics)
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, fix,
				 "the state directory cannot be read");
	return metrics;
}

static void report_tally(struct lm_doctor *doctor, size_t count, size_t well, const char *verb)
{
	if (count == 0)
		lm_doctor_report(doctor, LM_VERDICT_OK, NULL, "there are none");
	else if (well > 0)
		lm_doctor_report(doctor, LM_VERDICT_OK, NULL, "%zu of %zu %s", well, count, verb);
}

static void examine_all(struct lm_doctor *doctor, bool are_pools)
{
	const json_t *metrics = need_metrics(doctor), *device;
	size_t i, count = 0, well = 0;

	json_array_foreach(json_object_get(metrics, "devices"), i, device) {
		struct patient patient = { doctor, device, lm_json_text(device, "name"), true };

		if (has(device, "kind", "pool") != are_pools)
			continue;
		check_availability(&patient);
		check_pool(&patient);
		check_other(&patient);
		count++;
		if (patient.is_well && are_pools)
			report_well_pool(&patient);
		else
			well += patient.is_well;
	}
	if (metrics)
		report_tally(doctor, count, well, "without a fault");
}

void lm_check_pools(struct lm_doctor *doctor)
{
	examine_all(doctor, true);
}

void lm_check_devices(struct lm_doctor *doctor)
{
	examine_all(doctor, false);
}

void lm_check_exports(struct lm_doctor *doctor)
{
	g_autofree char *fix = g_strconcat(doctor->lunmap, " export restore", NULL);
	g_autoptr(json_t) result = NULL;
	g_autoptr(GError) error = NULL;

	if (!need_metrics(doctor))
		return;
	if (lm_cli_call(doctor->invocation, "export.list", NULL, &result, &error) < 0) {
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, fix, "%s", error->message);
		return;
	}

	const json_t *exports = json_object_get(result, "exports"), *export;
	size_t i, active = 0;

	json_array_foreach(exports, i, export)
		active += lm_json_flag(export, "active");
	if (active < json_array_size(exports))
		lm_doctor_report(doctor, LM_VERDICT_FAILURE, fix,
				 "%zu of %zu not active, so initiators cannot reach them",
				 json_array_size(exports) - active, json_array_size(exports));
	else
		report_tally(doctor, active, active, "active");
}
