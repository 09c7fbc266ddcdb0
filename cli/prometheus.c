#include "cli/prometheus.h"

#include <inttypes.h>
#include <string.h>

struct family;

struct writer {
	GString *out;
	const json_t *bounds;
	const struct family *family;
	GString *labels; /* of the series at hand, separated by commas */
};

/* Writes the series that value gives. */
typedef void write_fn(struct writer *writer, const json_t *value);

struct family {
	const char *name, *type;
	/*
	 * The keys that lead from a device to the value, which devices without it skip. A "*"
	 * stands for each kind of request; no key at all is the device itself.
	 */
	const char *path[3];
	write_fn *write;
	const char *help;
	const char *const *words; /* for the write functions that take a list; ends in NULL */
};

static void add_label(GString *labels, const char *name, const char *value)
{
	g_string_append_printf(labels, "%s%s=\"", labels->len ? "," : "", name);
	for (const char *c = value; *c; c++) {
		if (*c == '\\' || *c == '"' || *c == '\n')
			g_string_append_c(labels, '\\');
		g_string_append_c(labels, *c == '\n' ? 'n' : *c);
	}
	g_string_append_c(labels, '"');
}

/* Writes a sample up to its value. label, unless it is NULL, is for this sample alone. */
static void begin_sample(struct writer *writer, const char *suffix, const char *label,
			 const char *label_value)
{
	size_t length = writer->labels->len;

	if (label)
		add_label(writer->labels, label, label_value);
	g_string_append(writer->out, "lunmap_");
	g_string_append(writer->out, writer->family->name);
	g_string_append(writer->out, suffix);
	if (writer->labels->len) {
		g_string_append_c(writer->out, '{');
		g_string_append(writer->out, writer->labels->str);
		g_string_append_c(writer->out, '}');
	}
	g_string_truncate(writer->labels, length);
}

static void end_sample(struct writer *writer, uint64_t value)
{
	g_string_append_printf(writer->out, " %" PRIu64 "\n", value);
}

static void write_sample(struct writer *writer, uint64_t value)
{
	begin_sample(writer, "", NULL, NULL);
	end_sample(writer, value);
}

/* Of an integer or a boolean. */
static void write_number(struct writer *writer, const json_t *value)
{
	write_sample(writer, json_is_true(value) ? 1 : (uint64_t)json_integer_value(value));
}

static void write_percent(struct writer *writer, const json_t *value)
{
	begin_sample(writer, "", NULL, NULL);
	g_string_append_printf(writer->out, " %g\n", json_number_value(value) / 100);
}

static void write_is_text(struct writer *writer, const json_t *value)
{
	write_sample(writer, json_is_string(value));
}

static void write_is_one_of(struct writer *writer, const json_t *value)
{
	write_sample(writer, g_strv_contains(writer->family->words, json_string_value(value)));
}

/* One series for each of the words, so that a change of state starts and ends none. */
static void write_states(struct writer *writer, const json_t *value)
{
	for (const char *const *state = writer->family->words; *state; state++) {
		begin_sample(writer, "", writer->family->path[1], *state);
		end_sample(writer, g_strcmp0(json_string_value(value), *state) == 0);
	}
}

/* The words are members of the object, which become labels. */
static void write_info(struct writer *writer, const json_t *object)
{
	for (const char *const *key = writer->family->words; *key; key++)
		if (lm_json_text(object, *key))
			add_label(writer->labels, *key, lm_json_text(object, *key));
	write_sample(writer, 1);
}

static void write_histogram(struct writer *writer, const json_t *latency)
{
	const json_t *buckets = json_object_get(latency, "buckets");
	uint64_t count = 0;

	for (size_t i = 0; i < json_array_size(buckets); i++) {
		const json_t *bound = json_array_get(writer->bounds, i);
		char text[G_ASCII_DTOSTR_BUF_SIZE] = "+Inf";

		if (bound)
			g_snprintf(text, sizeof(text), "%g", json_number_value(bound));
		count += (uint64_t)json_integer_value(json_array_get(buckets, i));
		begin_sample(writer, "_bucket", "le", text);
		end_sample(writer, count);
	}
	begin_sample(writer, "_sum", NULL, NULL);
	g_string_append_printf(writer->out, " %.9f\n",
			       json_number_value(json_object_get(latency, "seconds")));
	begin_sample(writer, "_count", NULL, NULL);
	end_sample(writer, count);
}

/* The words are the targets that commit. A device may have several, in layers. */
static void write_commits(struct writer *writer, const json_t *device)
{
	size_t length = writer->labels->len;

	for (const char *const *target = writer->family->words; *target; target++) {
		const json_t *commits =
			json_object_get(json_object_get(device, *target), "commits");

		add_label(writer->labels, "target", *target);
		if (commits)
			write_histogram(writer, commits);
		g_string_truncate(writer->labels, length);
	}
}

/* There from the start, so that the first error shows as an increase. */
static void write_errors(struct writer *writer, const json_t *io)
{
	uint64_t errors = 0;
	const json_t *op;
	const char *name;

	json_object_foreach((json_t *)io, name, op)
		errors += lm_json_number(op, "errors");
	write_sample(writer, errors);
}

#define WORDS(...) ((const char *const[]){ __VA_ARGS__, NULL })

/* clang-format off */
static const struct family SCRAPE_FAMILY = {
	"scrape_success", "gauge", { 0 }, NULL,
	"Whether the state directory could be read.", NULL
};

static const struct family OWNER_FAMILIES[] = {
	{ "build_info", "gauge", { 0 }, write_info,
	  "The version of the process that answered.", WORDS("version") },
	{ "daemon_up", "gauge", { "lasting" }, write_number,
	  "Whether tcmu-runner or 'lunmap serve' owns the state directory.", NULL },
};

static const struct family DEVICE_FAMILIES[] = {
	{ "device_info", "gauge", { 0 }, write_info,
	  "What kind of device it is.", WORDS("kind") },
	{ "device_up", "gauge", { "state" }, write_is_one_of,
	  "Whether it runs and answers, or is a volume that nobody has opened.",
	  WORDS("up", "idle") },
	{ "device_size_bytes", "gauge", { "size" }, write_number,
	  "Its size.", NULL },
	{ "device_suspended", "gauge", { "suspended" }, write_number,
	  "Whether it is suspended.", NULL },
	{ "device_users", "gauge", { "open" }, write_number,
	  "LUNs, NBD clients and copies that have it open.", NULL },
	{ "device_events_total", "counter", { "events" }, write_number,
	  "Events that it has raised, without notices.", NULL },
	{ "device_requests_in_flight", "gauge", { "in_flight" }, write_number,
	  "Requests that have begun and not ended.", NULL },
	{ "device_requests_total", "counter", { "io", "*", "count" }, write_number,
	  "Requests that have ended.", NULL },
	{ "device_bytes_total", "counter", { "io", "*", "bytes" }, write_number,
	  "Bytes of the requests that succeeded.", NULL },
	{ "device_errors_total", "counter", { "io" }, write_errors,
	  "Requests that failed.", NULL },
	{ "device_request_duration_seconds", "histogram", { "io", "*" }, write_histogram,
	  "How long requests took.", NULL },
	{ "commit_duration_seconds", "histogram", { 0 }, write_commits,
	  "How long commits took, with the flush of the data.",
	  WORDS("pool", "snapshot", "era", "clone", "mirror") },

	{ "pool_info", "gauge", { "pool" }, write_info,
	  "Where the pool lies.", WORDS("data", "metadata") },
	{ "pool_mode", "gauge", { "pool", "mode" }, write_states,
	  "1 for the mode that the pool is in.",
	  WORDS("rw", "out_of_data_space", "out_of_metadata_space", "ro", "failed") },
	{ "pool_needs_check", "gauge", { "pool", "needs_check" }, write_number,
	  "Whether its metadata is marked needs_check.", NULL },
	{ "pool_used_bytes", "gauge", { "pool", "used" }, write_number,
	  "Data space in use.", NULL },
	{ "pool_free_bytes", "gauge", { "pool", "free" }, write_number,
	  "Data space that is free.", NULL },
	{ "pool_metadata_size_bytes", "gauge", { "pool", "metadata_size" }, write_number,
	  "The size of its metadata.", NULL },
	{ "pool_metadata_used_bytes", "gauge", { "pool", "metadata_used" }, write_number,
	  "Metadata space in use or held in reserve.", NULL },
	{ "pool_threshold_ratio", "gauge", { "pool", "threshold" }, write_percent,
	  "The share of data space at which it warns; 0 for none.", NULL },
	{ "pool_provisioned_bytes", "gauge", { "pool", "provisioned" }, write_number,
	  "The sum of its volumes' sizes.", NULL },
	{ "pool_volumes", "gauge", { "pool", "volumes" }, write_number,
	  "Its volumes, with snapshots.", NULL },
	{ "pool_pending_deletes", "gauge", { "pool", "pending_deletes" }, write_number,
	  "Deleted volumes whose space is not free yet.", NULL },
	{ "volume_mapped_bytes", "gauge", { "mapped" }, write_number,
	  "What the volume maps, shared or not.", NULL },

	{ "snapshot_state", "gauge", { "snapshot", "state" }, write_states,
	  "1 for the state that the classic snapshot is in.",
	  WORDS("active", "overflow", "invalid", "merging", "merge_failed") },
	{ "snapshot_used_bytes", "gauge", { "snapshot", "used" }, write_number,
	  "Space in use in its store.", NULL },
	{ "snapshot_max_bytes", "gauge", { "snapshot", "max_size" }, write_number,
	  "The size that its store has or may grow to.", NULL },

	{ "era_current", "gauge", { "era", "era" }, write_number,
	  "The current era.", NULL },
	{ "era_metadata_size_bytes", "gauge", { "era", "metadata_size" }, write_number,
	  "The size of the era metadata.", NULL },
	{ "era_metadata_used_bytes", "gauge", { "era", "metadata_used" }, write_number,
	  "Era metadata in use.", NULL },

	{ "clone_state", "gauge", { "clone", "state" }, write_states,
	  "1 for the state that the clone is in.",
	  WORDS("hydrating", "idle", "paused", "suspended", "failed", "done") },
	{ "clone_hydrated_bytes", "gauge", { "clone", "hydrated" }, write_number,
	  "What has been copied to its destination.", NULL },
	{ "clone_failing", "gauge", { "clone", "reason" }, write_is_text,
	  "Whether errors have stopped the copying.", NULL },

	{ "mirror_legs", "gauge", { "mirror", "legs" }, write_number,
	  "Legs in the mirror's table.", NULL },
	{ "mirror_failed_legs", "gauge", { "mirror", "failed_legs" }, write_number,
	  "Legs that have failed and are left out.", NULL },
	{ "mirror_regions", "gauge", { "mirror", "regions" }, write_number,
	  "Regions of the mirror.", NULL },
	{ "mirror_synced_regions", "gauge", { "mirror", "synced_regions" }, write_number,
	  "Regions that are the same on all legs.", NULL },
};
/* clang-format on */

static void write_values(struct writer *writer, const json_t *value, size_t depth)
{
	const struct family *family = writer->family;
	const char *key = depth < G_N_ELEMENTS(family->path) ? family->path[depth] : NULL;
	size_t length = writer->labels->len;
	const json_t *member;

	if (!value)
		return;
	if (!key) {
		family->write(writer, value);
	} else if (strcmp(key, "*") != 0) {
		write_values(writer, json_object_get(value, key), depth + 1);
	} else {
		json_object_foreach((json_t *)value, key, member) {
			add_label(writer->labels, "op", key);
			write_values(writer, member, depth + 1);
			g_string_truncate(writer->labels, length);
		}
	}
}

static void begin_family(struct writer *writer, const struct family *family)
{
	writer->family = family;
	g_string_truncate(writer->labels, 0);
	g_string_append_printf(writer->out, LM_PROMETHEUS_START "%s %s\n# TYPE lunmap_%s %s\n",
			       family->name, family->help, family->name, family->type);
}

/* A pool and its volumes have the label "pool" too. */
static void label_device(GString *labels, const json_t *device)
{
	const char *name = lm_json_text(device, "name");
	g_autofree char *pool = g_strndup(name, strcspn(name, "/"));

	g_string_truncate(labels, 0);
	add_label(labels, "device", name);
	if (json_object_get(device, "pool") ||
	    g_strcmp0(lm_json_text(device, "kind"), "pool") == 0 ||
	    g_strcmp0(lm_json_text(device, "kind"), "volume") == 0)
		add_label(labels, "pool", pool);
}

/* One with no series is left out. */
static void write_device_family(struct writer *writer, const struct family *family,
				const json_t *devices)
{
	size_t start = writer->out->len;

	begin_family(writer, family);

	size_t header_end = writer->out->len;
	for (size_t i = 0; i < json_array_size(devices); i++) {
		const json_t *device = json_array_get(devices, i);

		if (family->path[0] && !json_object_get(device, family->path[0]))
			continue;
		label_device(writer->labels, device);
		write_values(writer, device, 0);
	}
	if (writer->out->len == header_end)
		g_string_truncate(writer->out, start);
}

GString *lm_prometheus_format(const json_t *metrics)
{
	g_autoptr(GString) labels = g_string_new(NULL);
	struct writer writer = { .out = g_string_new(NULL),
				 .bounds = json_object_get(metrics, "bucket_bounds"),
				 .labels = labels };

	begin_family(&writer, &SCRAPE_FAMILY);
	write_sample(&writer, metrics != NULL);
	for (size_t i = 0; metrics && i < G_N_ELEMENTS(OWNER_FAMILIES); i++) {
		begin_family(&writer, &OWNER_FAMILIES[i]);
		write_values(&writer, metrics, 0);
	}
	for (size_t i = 0; i < G_N_ELEMENTS(DEVICE_FAMILIES); i++)
		write_device_family(&writer, &DEVICE_FAMILIES[i],
				    json_object_get(metrics, "devices"));
	return writer.out;
}
