/* Real files. What a healthy host never does is played by a driver that meddles with each call. */
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fixtures.h"
#include "io/file.h"
#include "support/sim_driver.h"

#define PAGE UINT64_C(4096)
#define KINDS (LM_IO_CALL + 1)

struct meddler {
	struct lm_driver driver;
	struct lm_driver *real;
	struct lm_list refused;
	unsigned calls[KINDS];
	int errors[KINDS];
	const void *last_memory;
	int last_flags;
	uint64_t alignment;  /* that transfers must have while the file has O_DIRECT */
	size_t max_transfer; /* reports no more than this, and interrupts now and then */
};

static struct meddler *meddler_of(struct lm_driver *driver)
{
	return lm_container_of(driver, struct meddler, driver);
}

static int judge_transfer(struct meddler *meddler, const struct lm_io *io)
{
	uint64_t bits = io->offset;

	meddler->last_memory = io->iov[0].iov_base;
	meddler->last_flags = io->flags;
	for (unsigned i = 0; i < io->iov_count; i++)
		bits |= (uintptr_t)io->iov[i].iov_base | io->iov[i].iov_len;
	if (meddler->alignment && bits % meddler->alignment && (fcntl(io->fd, F_GETFL) & O_DIRECT))
		return -EINVAL;
	if (meddler->max_transfer && meddler->calls[io->kind] % 3 == 0)
		return g_test_rand_bit() ? -EINTR : -EAGAIN;
	return 0;
}

static bool is_transfer(const struct lm_io *io)
{
	return io->kind == LM_IO_READ || io->kind == LM_IO_WRITE;
}

static void meddle_submit(struct lm_driver *driver, struct lm_io *io)
{
	struct meddler *meddler = meddler_of(driver);

	meddler->calls[io->kind]++;
	io->result = is_transfer(io) ? judge_transfer(meddler, io) : 0;
	if (meddler->errors[io->kind])
		io->result = meddler->errors[io->kind];
	if (io->result < 0)
		lm_list_append(&meddler->refused, &io->link);
	else
		meddler->real->ops->submit(meddler->real, io);
}

/* Does over whatever went beyond the reported length, so that it shows if it is not repeated. */
static void shorten(struct lm_io *io, size_t length)
{
	size_t excess = (size_t)io->result - length;
	g_autofree void *junk = memset(lm_alloc_aligned(excess), 0xee, excess);

	if (io->kind == LM_IO_READ)
		lm_buf_copy_in((struct lm_buf){ io->iov, io->iov_count, length }, junk, excess);
	else
		g_assert_cmpint(pwrite(io->fd, junk, excess, io->offset + length), ==, excess);
	io->result = (int)length;
}

static void meddle_wait(struct lm_driver *driver, lm_time_t timeout, struct lm_list *done)
{
	struct meddler *meddler = meddler_of(driver);

	lm_list_splice(done, &meddler->refused);
	meddler->real->ops->wait(meddler->real, timeout, done);
	lm_list_for_each(link, done) {
		struct lm_io *io = lm_io_of(link);

		if (meddler->max_transfer && is_transfer(io) &&
		    io->result > (int)meddler->max_transfer)
			shorten(io, meddler->max_transfer);
	}
}

static lm_time_t meddle_now(struct lm_driver *driver)
{
	return meddler_of(driver)->real->ops->now(meddler_of(driver)->real);
}

static void meddle_wake(struct lm_driver *driver)
{
	meddler_of(driver)->real->ops->wake(meddler_of(driver)->real);
}

static void meddle_destroy(struct lm_driver *driver)
{
	meddler_of(driver)->real->ops->destroy(meddler_of(driver)->real);
}

static const struct lm_driver_ops meddler_ops = {
	.submit = meddle_submit,
	.wait = meddle_wait,
	.now = meddle_now,
	.wake = meddle_wake,
	.destroy = meddle_destroy,
};

struct meddled_case {
	void (*test)(struct meddler *meddler);
	struct meddler *meddler;
};

static int call_meddled(void *arg)
{
	const struct meddled_case *meddled = arg;

	meddled->test(meddled->meddler);
	return 0;
}

static void run_meddled(const void *data)
{
	struct meddler meddler = { .driver.ops = &meddler_ops, .real = lm_sim_driver_new() };
	struct meddled_case meddled = { ((const struct meddled_case *)data)->test, &meddler };
	struct lm_loop *loop = lm_loop_new(&meddler.driver);

	lm_list_init(&meddler.refused);
	lm_loop_run(loop, call_meddled, &meddled);
	lm_loop_free(loop);
}

static void add_meddled(const char *path, void (*test)(struct meddler *meddler))
{
	struct meddled_case meddled = { .test = test };

	g_test_add_data_func_full(path, g_memdup2(&meddled, sizeof(meddled)), run_meddled, g_free);
}

static struct lm_dev *open_file(const char *name, unsigned flags)
{
	g_autofree char *path = lm_test_scratch_path(name);
	g_autoptr(GError) error = NULL;
	struct lm_dev *dev = NULL;
	int r = lm_file_open(lm_loop_current(), path, flags, &dev, &error);

	g_assert_no_error(error);
	lm_assert_ok(r);
	return dev;
}

static struct lm_dev *new_file(const char *name, uint64_t size, unsigned flags)
{
	g_autofree char *path = lm_test_scratch_path(name);

	lm_assert_ok(lm_file_create(path, size, false, NULL));
	return open_file(name, flags);
}

static struct stat stat_file(const char *name)
{
	g_autofree char *path = lm_test_scratch_path(name);
	struct stat status;

	lm_assert_ok(stat(path, &status));
	return status;
}

static void exercise_new_files(void)
{
	g_autoptr(lm_dev_t) direct = new_file("direct", LM_MIB, 0);
	g_autoptr(lm_dev_t) buffered = new_file("buffered", LM_MIB, LM_FILE_BUFFERED);

	exercise_device(direct, 60);
	exercise_device(buffered, 60);
}

static void test_short_and_interrupted_calls_are_finished(struct meddler *meddler)
{
	meddler->max_transfer = 2 * PAGE;
	exercise_new_files();
}

static void test_large_sectors_keep_their_neighbours(struct meddler *meddler)
{
	g_autoptr(lm_dev_t) dev = new_file("a", LM_MIB, 0);

	meddler->alignment = PAGE;
	meddler->errors[LM_IO_FALLOCATE] = -EOPNOTSUPP;
	exercise_device(dev, 200);
}

static void test_writes_to_one_large_sector_all_land(struct meddler *meddler)
{
	g_autoptr(lm_dev_t) dev = new_file("a", LM_MIB, 0);
	uint8_t data[PAGE];
	struct iovec iov = { memset(data, 7, PAGE), PAGE };
	struct lm_req req = { .op = LM_WRITE, .length = LM_SECTOR, .buf = { &iov, 1, 0 } };
	struct lm_group group;

	meddler->alignment = PAGE;
	lm_group_init(&group, 0);
	for (; req.offset < 2 * PAGE; req.offset += LM_SECTOR)
		lm_dev_submit_in(&group, dev, &req);
	lm_assert_ok(lm_group_wait(&group));
	lm_assert_filled(dev, 0, 2 * PAGE, 7);
}

static void test_large_sectors_do_not_lengthen_a_file(struct meddler *meddler)
{
	g_autoptr(lm_dev_t) dev = new_file("a", PAGE + 512, 0);

	meddler->alignment = PAGE;
	lm_test_fill(dev, PAGE, 512, 1);
	lm_assert_filled(dev, PAGE, 512, 1);
	g_assert_cmpint(stat_file("a").st_size, ==, PAGE + 512);
}

static void test_the_cache_is_used_where_direct_io_is_refused(struct meddler *meddler)
{
	meddler->alignment = LM_TIB;
	exercise_new_files();
}

static void test_aligned_memory_reaches_the_driver_uncopied(struct meddler *meddler)
{
	g_autoptr(lm_dev_t) dev = new_file("a", LM_MIB, 0);
	g_autofree void *data = memset(lm_alloc_aligned(PAGE), 1, PAGE);

	lm_assert_ok(lm_dev_write(dev, PAGE, data, PAGE, 0));
	g_assert_true(meddler->last_memory == data);
	g_assert_cmpuint(meddler->calls[LM_IO_WRITE], ==, 1);
	g_assert_cmpuint(meddler->calls[LM_IO_READ], ==, 0);
}

static void test_errors_keep_their_meaning(struct meddler *meddler)
{
	const int cases[][2] = { { -ENOSPC, -ENOSPC },
				 { -EDQUOT, -ENOSPC },
				 { -ENODATA, -EIO },
				 { -ETIMEDOUT, -EIO },
				 { -EINVAL, -EIO } };
	g_autoptr(lm_dev_t) dev = new_file("a", LM_MIB, 0);
	uint8_t data[512] = { 0 };

	for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
		meddler->errors[LM_IO_WRITE] = meddler->errors[LM_IO_FALLOCATE] = cases[i][0];
		g_assert_cmpint(lm_dev_write(dev, 0, data, 512, 0), ==, cases[i][1]);
		g_assert_cmpint(lm_dev_zero(dev, 0, PAGE, 0), ==, cases[i][1]);
	}
}

static void test_flushes_share_a_sync_that_began_after_their_writes(struct meddler *meddler)
{
	g_autoptr(lm_dev_t) dev = new_file("a", LM_MIB, 0);
	struct lm_req flush = { .op = LM_FLUSH }, zero = { .op = LM_ZERO, .length = PAGE };
	struct lm_group group;

	lm_group_init(&group, 0);
	for (unsigned i = 0; i < 10; i++)
		lm_dev_submit_in(&group, dev, &flush);
	lm_assert_ok(lm_group_wait(&group));
	g_assert_cmpuint(meddler->calls[LM_IO_SYNC], ==, 1);

	/* This zero ends while the flush behind it is under way. */
	lm_test_fill(dev, 0, PAGE, 1);
	zero.flags = LM_REQ_FUA;
	lm_dev_submit_in(&group, dev, &zero);
	lm_dev_submit_in(&group, dev, &flush);
	lm_assert_ok(lm_group_wait(&group));
	g_assert_cmpuint(meddler->calls[LM_IO_SYNC], ==, 3);
}

static void test_fua_reaches_the_medium(struct meddler *meddler)
{
	uint8_t data[512] = { 0 };

	for (unsigned flags = 0; flags <= LM_FILE_BUFFERED; flags += LM_FILE_BUFFERED) {
		g_autoptr(lm_dev_t) dev = new_file(flags ? "a" : "b", LM_MIB, flags);

		meddler->calls[LM_IO_SYNC] = 0;
		lm_assert_ok(lm_dev_write(dev, 0, data, 512, LM_REQ_FUA));
		g_assert_true(meddler->last_flags == RWF_DSYNC || meddler->calls[LM_IO_SYNC] == 1);
	}
}

static void test_a_failed_buffered_flush_stays_failed(struct meddler *meddler)
{
	g_autoptr(lm_dev_t) dev = new_file("a", LM_MIB, LM_FILE_BUFFERED);

	lm_test_fill(dev, 0, PAGE, 1);
	meddler->errors[LM_IO_SYNC] = -EIO;
	g_assert_cmpint(lm_dev_flush(dev), ==, -EIO);
	meddler->errors[LM_IO_SYNC] = 0;
	g_assert_cmpint(lm_dev_flush(dev), ==, -EIO);
}

static void test_a_write_retried_past_its_deadline_is_dropped(struct meddler *meddler)
{
	g_autoptr(lm_dev_t) dev = new_file("a", LM_MIB, 0);
	struct lm_req req = { .op = LM_ZERO, .length = PAGE, .deadline = lm_now() + LM_SECOND };
	struct lm_group group;

	lm_test_fill(dev, 0, PAGE, 1);
	meddler->errors[LM_IO_FALLOCATE] = -EAGAIN;
	lm_group_init(&group, 0);
	lm_dev_submit_in(&group, dev, &req);
	lm_co_sleep(2 * LM_SECOND);
	meddler->errors[LM_IO_FALLOCATE] = 0;
	g_assert_cmpint(lm_group_wait(&group), ==, -ETIMEDOUT);
	lm_assert_filled(dev, 0, PAGE, 1);
}

static void test_a_write_still_queued_at_its_deadline_is_dropped(void)
{
	g_autoptr(lm_dev_t) dev = new_file("a", LM_MIB, 0);
	uint8_t data[512];
	struct iovec iov = { memset(data, 1, 512), 512 };
	struct lm_req req = { .op = LM_WRITE, .length = 512, .buf = { &iov, 1, 0 } };

	req.deadline = lm_now() + LM_MILLISECOND;
	g_usleep(2000); /* stalls the loop, whose clock stands still meanwhile */
	g_assert_cmpint(lm_dev_submit(dev, &req), ==, -ETIMEDOUT);
	lm_assert_filled(dev, 0, 512, 0);
}

static void test_any_number_of_elements_is_accepted(void)
{
	const size_t count = 3000, length = count * LM_SECTOR;
	g_autoptr(lm_dev_t) dev = new_file("a", length, 0);
	g_autofree uint8_t *data = lm_alloc_aligned(length);
	g_autofree struct iovec *iov = g_new(struct iovec, count);
	struct lm_req req = { .op = LM_WRITE, .length = length, .buf = { iov, count, 0 } };

	for (size_t i = 0; i < count; i++)
		iov[i] = (struct iovec){ memset(data + length - (i + 1) * 512, i % 255, 512), 512 };
	lm_assert_ok(lm_dev_submit(dev, &req));
	lm_assert_ok(lm_dev_read(dev, 0, data, length));
	for (size_t i = 0; i < count; i++)
		g_assert_cmpuint(data[i * 512], ==, i % 255);
}

static void test_an_odd_size_is_padded_with_zeros(void)
{
	g_autofree char *path = lm_test_scratch_path("a");
	char text[700], data[1024];

	g_assert_true(g_file_set_contents(path, memset(text, 'x', 700), 700, NULL));

	g_autoptr(lm_dev_t) dev = open_file("a", LM_FILE_READ_ONLY);

	g_assert_cmpuint(dev->size, ==, 1024);
	lm_assert_ok(lm_dev_read(dev, 0, memset(data, 1, 1024), 1024));
	g_assert_cmpmem(data, 700, text, 700);
	g_assert_true(lm_is_zero(data + 700, 324));
	g_assert_cmpint(lm_dev_read(dev, 1024, data, 512), ==, -EINVAL);
	g_assert_cmpint(lm_dev_write(dev, 0, data, 512, 0), ==, -EROFS);
}

static void test_a_file_cut_short_does_not_read_as_zeros(void)
{
	g_autoptr(lm_dev_t) dev = new_file("a", LM_MIB, 0);
	g_autofree char *path = lm_test_scratch_path("a");
	struct lm_extent extent;
	char data[512];

	lm_assert_ok(truncate(path, PAGE));
	g_assert_cmpint(lm_dev_read(dev, 2 * PAGE, data, 512), ==, -EIO);
	g_assert_cmpint(lm_dev_extent(dev, 2 * PAGE, PAGE, &extent), ==, -EIO);
}

static void assert_extent(struct lm_dev *dev, uint64_t offset, uint64_t length, bool is_hole)
{
	struct lm_extent extent;

	lm_assert_ok(lm_dev_extent(dev, offset, dev->size - offset, &extent));
	g_assert_cmpuint(extent.length, ==, length);
	g_assert_cmpint(extent.is_hole, ==, is_hole);
}

static void test_extents_follow_cached_writes_and_unmapping(void)
{
	g_autoptr(lm_dev_t) dev = new_file("a", 8 * LM_MIB, LM_FILE_BUFFERED);

	lm_test_fill(dev, 2 * LM_MIB, 2 * LM_MIB, 1);
	assert_extent(dev, 0, 2 * LM_MIB, true);
	assert_extent(dev, 2 * LM_MIB, 2 * LM_MIB, false);
	assert_extent(dev, 4 * LM_MIB, 4 * LM_MIB, true);
	lm_assert_ok(lm_dev_zero(dev, 2 * LM_MIB, 2 * LM_MIB, LM_REQ_UNMAP));
	assert_extent(dev, 0, 8 * LM_MIB, true);
	g_assert_cmpint(stat_file("a").st_blocks, <, 64);
}

static void test_files_grow_and_notice_growth(void)
{
	g_autoptr(lm_dev_t) dev = new_file("a", LM_MIB, 0);
	g_autofree char *path = lm_test_scratch_path("a");

	lm_assert_ok(truncate(path, 4 * LM_MIB));
	lm_assert_ok(lm_dev_grow(dev, 2 * LM_MIB));
	g_assert_cmpuint(dev->size, ==, 4 * LM_MIB);
	lm_assert_ok(lm_dev_grow(dev, 5 * LM_MIB));
	g_assert_cmpint(stat_file("a").st_size, ==, 5 * LM_MIB);
	lm_assert_ok(truncate(path, 6 * LM_MIB));
	lm_assert_ok(lm_dev_refresh_size(dev));
	lm_assert_filled(dev, 5 * LM_MIB, LM_MIB, 0);
}

static void assert_refused(const char *name, unsigned flags, int code, const char *pattern)
{
	g_autofree char *path = lm_test_scratch_path(name);
	g_autoptr(GError) error = NULL;
	struct lm_dev *dev;

	g_assert_cmpint(lm_file_open(lm_loop_current(), path, flags, &dev, &error), ==, -code);
	if (!g_pattern_match_simple(pattern, error->message))
		g_error("unexpected message: %s", error->message);
}

static void test_only_readers_share_a_file(void)
{
	g_autofree char *user = g_strdup_printf("*in use by *(process %d)*", getpid());
	struct lm_dev *writer = new_file("a", LM_MIB, 0);

	assert_refused("a", LM_FILE_READ_ONLY, EBUSY, user);
	lm_dev_unref(writer);

	g_autoptr(lm_dev_t) first = open_file("a", LM_FILE_READ_ONLY);
	g_autoptr(lm_dev_t) second = open_file("a", LM_FILE_READ_ONLY);

	assert_refused("a", 0, EBUSY, user);
}

static void release_soon(void *dev)
{
	lm_co_sleep(30 * LM_MILLISECOND);
	lm_dev_unref(dev);
}

static void test_a_claim_about_to_end_is_waited_for(void)
{
	lm_assert_ok(lm_co_spawn(release_soon, new_file("a", LM_MIB, 0)));
	lm_dev_unref(open_file("a", 0));
}

static void test_bad_paths_are_refused(void)
{
	g_autofree char *fifo = lm_test_scratch_path("fifo");
	g_autofree char *huge = lm_test_scratch_path("huge");

	lm_assert_ok(mkfifo(fifo, 0600));
	assert_refused("fifo", 0, ENOTBLK, "*fifo is neither*");
	assert_refused("missing", 0, ENOENT, "cannot open *missing: No such*");
	g_assert_cmpint(lm_file_create(fifo, LM_MIB, false, NULL), ==, -EEXIST);
	g_assert_cmpint(lm_file_create(huge, UINT64_MAX, false, NULL), ==, -EFBIG);
	g_assert_false(g_file_test(huge, G_FILE_TEST_EXISTS));
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	add_for_each_driver("/file/model", exercise_new_files);
	add_for_each_driver("/file/late", test_a_write_still_queued_at_its_deadline_is_dropped);
	add_for_each_driver("/file/elements", test_any_number_of_elements_is_accepted);
	add_for_each_driver("/file/odd-size", test_an_odd_size_is_padded_with_zeros);
	add_meddled("/file/short", test_short_and_interrupted_calls_are_finished);
	add_meddled("/file/4k/model", test_large_sectors_keep_their_neighbours);
	add_meddled("/file/4k/race", test_writes_to_one_large_sector_all_land);
	add_meddled("/file/4k/tail", test_large_sectors_do_not_lengthen_a_file);
	add_meddled("/file/no-direct", test_the_cache_is_used_where_direct_io_is_refused);
	add_meddled("/file/no-copy", test_aligned_memory_reaches_the_driver_uncopied);
	add_meddled("/file/errors", test_errors_keep_their_meaning);
	add_meddled("/file/flush/shared", test_flushes_share_a_sync_that_began_after_their_writes);
	add_meddled("/file/flush/failed", test_a_failed_buffered_flush_stays_failed);
	add_meddled("/file/fua", test_fua_reaches_the_medium);
	add_meddled("/file/retry", test_a_write_retried_past_its_deadline_is_dropped);
	lm_test_add("/file/truncated", test_a_file_cut_short_does_not_read_as_zeros);
	lm_test_add("/file/extents", test_extents_follow_cached_writes_and_unmapping);
	lm_test_add("/file/growth", test_files_grow_and_notice_growth);
	lm_test_add("/file/claim/shared", test_only_readers_share_a_file);
	lm_test_add_real("/file/claim/wait", test_a_claim_about_to_end_is_waited_for);
	lm_test_add("/file/bad-paths", test_bad_paths_are_refused);
	return g_test_run();
}
