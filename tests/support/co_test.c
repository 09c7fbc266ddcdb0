#include "support/co_test.h"

#include <ftw.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "support/sim_driver.h"

struct test_case {
	void (*plain)(void);
	void (*with_data)(const void *data);
	const void *data;
	bool is_real;
};

static int call_test(void *arg)
{
	const struct test_case *test = arg;

	if (test->plain)
		test->plain();
	else
		test->with_data(test->data);
	return 0;
}

static void run_on(struct lm_driver *driver, struct test_case test)
{
	struct lm_loop *loop = lm_loop_new(driver);

	lm_loop_run(loop, call_test, &test);
	lm_loop_free(loop);
}

static void run_case(const void *data)
{
	const struct test_case *test = data;
	struct lm_driver *driver = NULL;

	if (test->is_real)
		lm_assert_ok(lm_driver_new(&driver, NULL));
	else
		driver = lm_sim_driver_new();
	run_on(driver, *test);
}

static void add_case(const char *path, struct test_case test)
{
	g_test_add_data_func_full(path, g_memdup2(&test, sizeof(test)), run_case, g_free);
}

void lm_test_add(const char *path, void (*test)(void))
{
	add_case(path, (struct test_case){ .plain = test });
}

void lm_test_add_data(const char *path, const void *data, void (*test)(const void *data))
{
	add_case(path, (struct test_case){ .with_data = test, .data = data });
}

void lm_test_add_real(const char *path, void (*test)(void))
{
	add_case(path, (struct test_case){ .plain = test, .is_real = true });
}

void lm_test_run(struct lm_driver *driver, void (*test)(void))
{
	run_on(driver, (struct test_case){ .plain = test });
}

static int remove_entry(const char *path, const struct stat *status G_GNUC_UNUSED,
			int type G_GNUC_UNUSED, struct FTW *place G_GNUC_UNUSED)
{
	return remove(path);
}

static void remove_scratch(void *arg)
{
	char **folder = arg;

	lm_assert_ok(nftw(*folder, remove_entry, 8, FTW_DEPTH | FTW_PHYS));
	g_clear_pointer(folder, g_free);
}

char *lm_test_scratch_path(const char *name)
{
	static char *folder;

	if (!folder) {
		folder = g_dir_make_tmp("lunmap-XXXXXX", NULL);
		g_assert_nonnull(folder);
		g_test_queue_destroy(remove_scratch, &folder);
	}
	return g_build_filename(folder, name, NULL);
}

void lm_test_fill(struct lm_dev *dev, uint64_t offset, size_t length, uint8_t value)
{
	g_autofree void *data = memset(lm_alloc_aligned(length), value, length);

	lm_assert_ok(lm_dev_write(dev, offset, data, length, 0));
}

void lm_assert_filled(struct lm_dev *dev, uint64_t offset, size_t length, uint8_t value)
{
	g_autofree uint8_t *data = memset(lm_alloc_aligned(length), ~value, length);

	lm_assert_ok(lm_dev_read(dev, offset, data, length));
	if (length == 0 || (data[0] == value && memcmp(data, data + 1, length - 1) == 0))
		return;

	size_t i = 0;

	while (data[i] == value)
		i++;
	g_error("byte %" PRIu64 " is 0x%02x, not 0x%02x", offset + i, data[i], value);
}
