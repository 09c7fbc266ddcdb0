/* The table of exceptions, against a plain array and against its memory budget. */
#include "engine/snapshot/exceptions.h"

#define KEYS 6000
#define ABSENT UINT64_MAX
#define BUDGET_BYTES 32

static struct lm_run expected_run(const uint64_t *model, uint64_t key, uint64_t max_count)
{
	struct lm_run run = { key, model[key] == ABSENT ? 0 : model[key], 1, model[key] != ABSENT };

	while (run.count < max_count &&
	       model[key + run.count] == (run.is_stored ? model[key] + run.count : ABSENT))
		run.count++;
	return run;
}

static void test_finds_the_runs_that_an_array_would(void)
{
	g_autofree uint64_t *model = memset(g_new(uint64_t, KEYS), 0xff, KEYS * sizeof(uint64_t));
	struct lm_exceptions table;
	uint64_t count = 0;

	lm_exceptions_init(&table);
	for (unsigned step = 0; step < 120000; step++) {
		uint64_t key = g_test_rand_int_range(0, KEYS);
		/* It fills up and empties in turn, so that leaves both split and vanish. */
		bool adds = step / 20000 % 3 == 0;

		count -= model[key] != ABSENT;
		model[key] = adds ? key + (g_test_rand_int_range(0, 40) == 0) : ABSENT;
		count += adds;
		if (adds)
			lm_exceptions_set(&table, (struct lm_exception){ key, model[key] });
		else
			lm_exceptions_remove(&table, key);
		g_assert_cmpuint(table.count, ==, count);

		key = g_test_rand_int_range(0, KEYS);

		uint64_t most = MIN(KEYS - key, 1 + step % 100);
		struct lm_run run = lm_exceptions_find(&table, key, most);
		struct lm_run expected = expected_run(model, key, most);

		g_assert_cmpint(run.is_stored, ==, expected.is_stored);
		g_assert_cmpuint(run.new_chunk, ==, expected.new_chunk);
		g_assert_cmpuint(run.count, ==, expected.count);
	}
	lm_exceptions_clear(&table);
}

/* The keys are multiples of the stride: ascending, descending or scattered. */
static void test_stays_within_32_bytes_each_while_it_grows(const void *stride)
{
	struct lm_exceptions table;
	double worst = 0;

	lm_exceptions_init(&table);
	for (uint64_t i = 1; i <= 100000; i++) {
		uint64_t key = i * *(const uint64_t *)stride >> 1;

		lm_exceptions_set(&table, (struct lm_exception){ key, i });
		if (i >= 32 && (i < 5000 || i % 61 == 0))
			worst = MAX(worst, (double)lm_exceptions_memory(&table) / (double)i);
	}
	g_test_message("at worst %.1f bytes for each exception, and in the end %.1f", worst,
		       (double)lm_exceptions_memory(&table) / (double)table.count);
	g_assert_cmpuint(table.count, ==, 100000);
	g_assert_cmpfloat(worst, >=, sizeof(struct lm_exception));
	g_assert_cmpfloat(worst, <=, BUDGET_BYTES);
	lm_exceptions_clear(&table);
}

int main(int argc, char **argv)
{
	static const uint64_t up = 2, down = (uint64_t)-2, scattered = UINT64_C(0x9e3779b97f4a7c16);

	g_test_init(&argc, &argv, NULL);
	g_test_add_func("/exceptions/finds-the-runs-that-an-array-would",
			test_finds_the_runs_that_an_array_would);
	g_test_add_data_func("/exceptions/memory/ascending", &up,
			     test_stays_within_32_bytes_each_while_it_grows);
	g_test_add_data_func("/exceptions/memory/descending", &down,
			     test_stays_within_32_bytes_each_while_it_grows);
	g_test_add_data_func("/exceptions/memory/scattered", &scattered,
			     test_stays_within_32_bytes_each_while_it_grows);
	return g_test_run();
}
