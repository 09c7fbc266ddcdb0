#include "control/names.h"

#include <inttypes.h>
#include <string.h>

#define PART_SEPARATOR ':'

static const char UNITS[] = "KMGTPE";

int lm_name_check(const char *name, size_t max_length, GError **error)
{
	size_t length = strspn(name, G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS "_.+-");

	if (g_ascii_isalnum(name[0]) && name[length] == '\0' && length <= max_length)
		return 0;

	g_autofree char *shown = g_strescape(name, NULL);
	return lm_fail(error, EINVAL,
		       "'%.140s' is not a valid name: use up to %zu letters, digits and _ . + -, "
		       "starting with a letter or digit",
		       shown, max_length);
}

int lm_device_name_check(const char *name, GError **error)
{
	const char *slash = strchr(name, '/');
	if (!slash)
		return lm_name_check(name, LM_NAME_MAX, error);

	g_autofree char *pool = g_strndup(name, slash - name);
	int r = lm_name_check(pool, LM_POOL_NAME_MAX, error);
	return r < 0 ? r : lm_name_check(slash + 1, LM_NAME_MAX, error);
}

char *lm_name_of_part(const char *name, const char *part)
{
	return g_strdup_printf("%s%c%s", name, PART_SEPARATOR, part);
}

bool lm_name_is_part(const char *name)
{
	return strchr(name, PART_SEPARATOR) != NULL;
}

char *lm_name_of_whole(const char *name)
{
	return g_strndup(name, strchrnul(name, PART_SEPARATOR) - name);
}

/* 0 if the text is no unit. */
static uint64_t parse_unit(const char *text)
{
	if (text[0] == '\0' || g_ascii_strcasecmp(text, "B") == 0)
		return 1;

	const char *unit = strchr(UNITS, g_ascii_toupper(text[0]));
	bool has_valid_tail = text[1] == '\0' || g_ascii_strcasecmp(text + 1, "B") == 0 ||
			      g_ascii_strcasecmp(text + 1, "iB") == 0;
	return unit && has_valid_tail ? LM_KIB << (10 * (unit - UNITS)) : 0;
}

/* Rounds down. Working from the last digit keeps it exact, and within 64 bits. */
static uint64_t scale_fraction(const char *digits, size_t count, uint64_t unit)
{
	uint64_t bytes = 0;

	while (count-- > 0)
		bytes = (bytes + (uint64_t)(digits[count] - '0') * unit) / 10;
	return bytes;
}

int lm_size_parse(const char *text, uint64_t *bytes, GError **error)
{
	size_t whole_digits = strspn(text, G_CSET_DIGITS);
	bool has_point = text[whole_digits] == '.';
	const char *fraction = text + whole_digits + has_point;
	size_t fraction_digits = strspn(fraction, G_CSET_DIGITS);
	uint64_t unit = parse_unit(fraction + fraction_digits);

	if (whole_digits == 0 || unit == 0 || (has_point && (fraction_digits == 0 || unit == 1)))
		return lm_fail(
			error, EINVAL,
			"'%.40s' is not a size: write bytes, or a size such as 64K, 10G or 1.5T",
			text);

	uint64_t whole = g_ascii_strtoull(text, NULL, 10);
	if (whole > INT64_MAX / unit)
		return lm_fail(error, ERANGE, "the size '%.40s' is too large: stay below 8E", text);

	*bytes = whole * unit;
	/* 1.1G is no whole number of sectors, yet a fair thing to ask for. */
	*bytes += lm_round_down(scale_fraction(fraction, fraction_digits, unit), LM_SECTOR);
	return 0;
}

bool lm_switch_parse(const char *text, bool *is_on)
{
	static const char *const ON[] = { "on", "yes", "true", "1", NULL };
	static const char *const OFF[] = { "off", "no", "false", "0", NULL };

	*is_on = g_strv_contains(ON, text);
	return *is_on || g_strv_contains(OFF, text);
}

struct lm_size_text lm_size_format(uint64_t bytes)
{
	struct lm_size_text size;
	uint64_t unit = LM_KIB;
	const char *letter = UNITS;

	if (bytes < unit) {
		g_snprintf(size.text, sizeof(size.text), "%" PRIu64, bytes);
		return size;
	}
	for (; bytes / unit >= LM_KIB; letter++)
		unit *= LM_KIB;

	if (bytes % unit == 0)
		g_snprintf(size.text, sizeof(size.text), "%" PRIu64 "%c", bytes / unit, *letter);
	else
		g_snprintf(size.text, sizeof(size.text), "%" PRIu64 ".%" PRIu64 "%c", bytes / unit,
			   bytes % unit * 10 / unit, *letter);
	return size;
}
