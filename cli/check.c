#include "cli/check.h"

#include <inttypes.h>
#include <stdio.h>

#include "control/catalogue.h"

static int call_method(struct lm_invocation *invocation, json_t **result, GError **error)
{
	return lm_cli_call(invocation, invocation->command->method, json_incref(invocation->params),
			   result, error);
}

static char *advise(const char *method, const char *name)
{
	if (g_str_equal(method, "pool.check"))
		return g_strdup_printf("'lunmap pool repair %s' shows what a repair would lose",
				       name);
	if (g_str_equal(method, "era.check"))
		return g_strdup_printf("run 'lunmap era disable %s', enable it again, and make the "
				       "next backup a full one",
				       name);
	return g_strdup("copy it while it can be read, then delete it");
}

int lm_run_check(struct lm_invocation *invocation, json_t **result, GError **error)
{
	int r = call_method(invocation, result, error);
	if (r < 0 || lm_json_number(*result, "errors") == 0)
		return r;

	const char *name = lm_json_text(*result, "name");
	g_autofree char *advice = advise(invocation->command->method, name);
	return lm_fail(error, EBADMSG, "the metadata of '%s' is damaged: %s", name, advice);
}

static void print_volume_name(const json_t *volume)
{
	if (lm_json_text(volume, "volume"))
		printf("%s: ", lm_json_text(volume, "volume"));
	else
		printf("thin device %" PRIu64 ": ", lm_json_number(volume, "thin_id"));
}

static void print_damage(const json_t *damage)
{
	uint64_t offset = lm_json_number(damage, "offset");
	uint64_t length = lm_json_number(damage, "length");

	print_volume_name(damage);
	if (length > 0)
		printf("%" PRIu64 " bytes at %" PRIu64 " cannot be read\n", length, offset);
	else
		printf("nothing from byte %" PRIu64 " on can be read\n", offset);
}

static void print_findings(const json_t *result)
{
	const json_t *findings = json_object_get(result, "findings");

	for (size_t i = 0; i < json_array_size(findings); i++)
		puts(json_string_value(json_array_get(findings, i)));
}

void lm_print_check(const json_t *result)
{
	const json_t *damage = json_object_get(result, "damage");
	const char *name = lm_json_text(result, "name");
	uint64_t errors = lm_json_number(result, "errors"), leaks = lm_json_number(result, "leaks");
	uint64_t warnings = lm_json_number(result, "warnings");

	print_findings(result);
	for (size_t i = 0; i < json_array_size(damage); i++)
		print_damage(json_array_get(damage, i));

	if (errors + leaks + warnings == 0)
		printf("%s: clean\n", name);
	else
		printf("%s: %" PRIu64 " errors, %" PRIu64 " leaks, %" PRIu64 " warnings\n", name,
		       errors, leaks, warnings);
	if (errors == 0 && leaks > 0)
		puts("Leaks waste space, and harm no data.");
}

static bool has_outcome(const json_t *result, const char *outcome)
{
	return g_strcmp0(lm_json_text(result, "outcome"), outcome) == 0;
}

int lm_run_repair(struct lm_invocation *invocation, json_t **result, GError **error)
{
	int r = call_method(invocation, result, error);

	if (r < 0 || !has_outcome(*result, "needs_consent"))
		return r;
	return lm_fail(error, ECANCELED,
		       "the metadata of '%s' was not replaced: to accept this result, run the "
		       "command again with --force",
		       lm_json_text(*result, "name"));
}

static void print_loss(const json_t *volume)
{
	const json_t *lost = json_object_get(volume, "lost");

	print_volume_name(volume);
	if (json_is_integer(json_object_get(volume, "mappings_before")))
		printf("%" PRIu64 " mappings before, ", lm_json_number(volume, "mappings_before"));
	if (lm_json_flag(volume, "missing"))
		puts("missing after the repair");
	else
		printf("%" PRIu64 " mappings after\n", lm_json_number(volume, "mappings_after"));

	if (lm_json_flag(volume, "uncertain"))
		puts("  uncertain: it may be in an earlier state, so verify all its content");
	if (lm_json_number(volume, "uncommitted") > 0)
		printf("  lost: %" PRIu64 " changes that were never flushed\n",
		       lm_json_number(volume, "uncommitted"));
	for (size_t i = 0; i < json_array_size(lost); i++)
		printf("  lost: %" PRIu64 " bytes at %" PRIu64 ", which become unmapped\n",
		       lm_json_number(json_array_get(lost, i), "length"),
		       lm_json_number(json_array_get(lost, i), "offset"));
}

void lm_print_repair(const json_t *result)
{
	const json_t *volumes = json_object_get(result, "volumes");
	const char *name = lm_json_text(result, "name");

	print_findings(result);
	for (size_t i = 0; i < json_array_size(volumes); i++)
		print_loss(json_array_get(volumes, i));

	if (has_outcome(result, "healthy"))
		printf("%s: nothing to repair\n", name);
	else if (has_outcome(result, "cleared"))
		printf("%s: the metadata is sound, and the pool is writable again\n", name);
	else if (has_outcome(result, "repaired"))
		printf("%s: repaired; the old metadata is kept in %s\n", name,
		       lm_json_text(result, "original"));
}
