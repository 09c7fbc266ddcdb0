#include "fixtures.h"

#include <string.h>

#define SPAN LM_MIB
#define WORKERS 4
#define STRIPE (21 * LM_SECTOR)

struct driver_case {
	int (*new_driver)(struct lm_driver **driver);
	void (*test)(void);
};

static void run_driver_case(const void *data)
{
	const struct driver_case *driver_case = data;
	struct lm_driver *driver;

	if (driver_case->new_driver(&driver) < 0)
		g_test_skip("this host does not offer the driver");
	else
		lm_test_run(driver, driver_case->test);
}

static void add_driver_case(const char *path, const char *name, struct driver_case driver_case)
{
	g_autofree char *full_path = g_strdup_printf("%s/%s", path, name);

	g_test_add_data_func_full(full_path, g_memdup2(&driver_case, sizeof(driver_case)),
				  run_driver_case, g_free);
}

void add_for_each_driver(const char *path, void (*test)(void))
{
	add_driver_case(path, "uring", (struct driver_case){ lm_uring_driver_new, test });
	add_driver_case(path, "threads", (struct driver_case){ lm_thread_driver_new, test });
}

struct worker {
	struct lm_dev *dev;
	uint8_t *model;
	unsigned index, rounds;
};

static uint64_t random_below(uint64_t limit)
{
	return (uint64_t)g_test_rand_int_range(0, (int)limit);
}

static void check_extent(const struct worker *worker, uint64_t offset, uint64_t length)
{
	struct lm_extent extent;

	lm_assert_ok(lm_dev_extent(worker->dev, offset, length, &extent));
	g_assert_true(extent.length > 0 && extent.length <= length);
	g_assert_cmpuint(extent.length % LM_SECTOR, ==, 0);
	g_assert_true(!extent.is_hole || lm_is_zero(worker->model + offset, extent.length));
}

static void send_random_request(const struct worker *worker, uint64_t offset, uint64_t length)
{
	g_autofree uint8_t *memory = lm_alloc_aligned(2 * STRIPE);
	uint8_t *data = memory + (g_test_rand_bit() ? 0 : random_below(100));
	uint8_t *model = worker->model + offset;
	size_t split = g_test_rand_bit() ? 0 : random_below(length);
	struct iovec iov[] = { { data, split }, { data + split, length - split } };
	struct lm_req req = { .offset = offset, .length = length, .buf = { iov, 2, 0 } };
	const enum lm_op ops[] = { LM_READ, LM_READ, LM_WRITE, LM_WRITE, LM_ZERO, LM_DISCARD };

	req.op = ops[random_below(G_N_ELEMENTS(ops))];
	if (req.op != LM_READ && random_below(20) == 0)
		req.flags |= LM_REQ_FUA;
	if (req.op == LM_ZERO && g_test_rand_bit())
		req.flags |= LM_REQ_UNMAP;
	for (size_t i = 0, salt = random_below(256); i < length; i++)
		data[i] = (uint8_t)(salt + i % 251);
	lm_assert_ok(lm_dev_submit(worker->dev, &req));

	if (req.op == LM_READ)
		g_assert_cmpmem(data, length, model, length);
	else if (req.op == LM_WRITE)
		memcpy(model, data, length);
	else if (req.op == LM_ZERO)
		memset(model, 0, length);
	else
		lm_assert_ok(lm_dev_read(worker->dev, offset, model, length));
}

static int work(void *arg)
{
	const struct worker *worker = arg;

	for (unsigned i = 0; i < worker->rounds; i++) {
		uint64_t stripe = random_below(3) * WORKERS + worker->index;
		uint64_t skip = random_below(STRIPE / LM_SECTOR) * LM_SECTOR;
		uint64_t length = (1 + random_below((STRIPE - skip) / LM_SECTOR)) * LM_SECTOR;

		send_random_request(worker, stripe * STRIPE + skip, length);
		check_extent(worker, stripe * STRIPE + skip, length);
	}
	return 0;
}

void exercise_device(struct lm_dev *dev, unsigned rounds)
{
	g_autofree uint8_t *model = g_malloc0(SPAN);
	g_autofree uint8_t *content = g_malloc(SPAN);
	struct lm_group group;

	lm_group_init(&group, 0);
	for (unsigned i = 0; i < WORKERS; i++) {
		struct worker worker = { dev, model, i, rounds };

		lm_group_spawn(&group, work, &worker, sizeof(worker));
	}
	lm_assert_ok(lm_group_wait(&group));
	lm_assert_ok(lm_dev_flush(dev));
	lm_assert_ok(lm_dev_read(dev, 0, content, SPAN));
	g_assert_cmpmem(content, SPAN, model, SPAN);
}
