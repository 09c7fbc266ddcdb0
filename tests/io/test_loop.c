#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <unistd.h>

#include "fixtures.h"
#include "support/sim_driver.h"

struct sleeper {
	lm_time_t duration;
	struct lm_waitq *queue;
};

static int sleep_exactly(void *arg)
{
	const struct sleeper *sleeper = arg;
	lm_time_t due = lm_now() + sleeper->duration;
	int r = lm_waitq_wait_until(sleeper->queue, due);

	g_assert_true(r == 0 ? lm_now() < due : lm_now() == due);
	return 0;
}

static void test_timers_fire_on_time_while_others_are_cancelled(void)
{
	struct lm_group group;
	struct lm_waitq queue;

	lm_group_init(&group, 0);
	lm_waitq_init(&queue);
	for (unsigned i = 0; i < 1500; i++) {
		struct sleeper sleeper = { (lm_time_t)g_test_rand_int_range(1, 500) * LM_SECOND,
					   &queue };

		lm_group_spawn(&group, sleep_exactly, &sleeper, sizeof(sleeper));
	}
	for (unsigned i = 0; i < 400; i++) {
		lm_co_sleep(LM_SECOND);
		lm_waitq_wake_one(&queue);
	}
	lm_assert_ok(lm_group_wait(&group));
}

static int nothing(void *arg G_GNUC_UNUSED)
{
	return 0;
}

static void set_after_io_and_sleep(void *flag)
{
	lm_assert_ok(lm_co_offload(nothing, NULL));
	lm_co_sleep(LM_MILLISECOND);
	*(bool *)flag = true;
}

static void test_busy_coroutines_let_io_and_timers_in(void)
{
	struct lm_group group;
	bool is_set = false;

	lm_assert_ok(lm_co_spawn(set_after_io_and_sleep, &is_set));
	while (!is_set)
		lm_co_yield();

	is_set = false;
	lm_group_init(&group, 0);
	lm_assert_ok(lm_co_spawn(set_after_io_and_sleep, &is_set));
	while (!is_set) {
		lm_group_spawn(&group, nothing, NULL, 0);
		lm_assert_ok(lm_group_wait(&group));
	}
}

static void wake_soon(void *queue)
{
	lm_co_sleep(LM_MILLISECOND);
	lm_waitq_wake_all(queue);
}

static void test_a_poll_ends_by_event_deadline_or_waking(void)
{
	struct lm_waitq queue;
	int ends[2];

	lm_assert_ok(pipe(ends));
	lm_waitq_init(&queue);
	g_assert_cmpint(lm_co_poll(ends[0], POLLIN, lm_now()), ==, -ETIMEDOUT);
	g_assert_cmpint(lm_co_poll(ends[0], POLLIN, lm_now() + LM_MILLISECOND), ==, -ETIMEDOUT);
	lm_assert_ok(lm_co_spawn(wake_soon, &queue));
	lm_assert_ok(lm_waitq_poll(&queue, ends[0], POLLIN, LM_NO_DEADLINE));

	g_assert_cmpint(write(ends[1], "x", 1), ==, 1);
	g_assert_cmpint(lm_co_poll(ends[0], POLLIN, LM_NO_DEADLINE), ==, POLLIN);
	close(ends[0]);
	close(ends[1]);
	g_assert_cmpint(lm_co_poll(ends[0], POLLIN, LM_NO_DEADLINE), ==, -EBADF);
}

static int read_zeros(void *fd)
{
	char byte = 1;
	struct iovec iov = { &byte, 1 };
	struct lm_io io = { .kind = LM_IO_READ, .fd = *(int *)fd, .iov = &iov, .iov_count = 1 };

	return lm_co_io(&io) == 1 && byte == 0 ? 0 : -EIO;
}

static void test_more_io_than_the_ring_holds_completes(void)
{
	int fd = open("/dev/zero", O_RDONLY);
	struct lm_group group;

	lm_group_init(&group, 0);
	for (unsigned i = 0; i < 1000; i++)
		lm_group_spawn(&group, read_zeros, &fd, sizeof(fd));
	lm_assert_ok(lm_group_wait(&group));
	close(fd);
}

static int meet(void *barrier)
{
	pthread_barrier_wait(barrier);
	return lm_loop_current() ? -EINVAL : 0;
}

static int meet_offloaded(void *arg)
{
	return lm_co_offload(meet, *(void **)arg);
}

static void test_offloaded_calls_run_side_by_side(void)
{
	pthread_barrier_t barrier;
	void *pointer = &barrier;
	struct lm_group group;

	pthread_barrier_init(&barrier, NULL, 8);
	lm_group_init(&group, 0);
	for (unsigned i = 0; i < 8; i++)
		lm_group_spawn(&group, meet_offloaded, &pointer, sizeof(pointer));
	lm_assert_ok(lm_group_wait(&group));
	pthread_barrier_destroy(&barrier);
}

struct relay {
	struct lm_loop *first, *second;
	unsigned count;
};

static int count_on_first(void *arg)
{
	struct relay *relay = arg;

	g_assert_true(lm_loop_current() == relay->first);
	return (int)++relay->count;
}

static int call_back(void *arg)
{
	return lm_loop_call(((struct relay *)arg)->first, count_on_first, arg);
}

static int call_second(void *arg)
{
	return lm_loop_call(((struct relay *)arg)->second, call_back, arg);
}

static void *call_often(void *arg)
{
	for (unsigned i = 0; i < 200; i++)
		g_assert_cmpint(lm_loop_call(((struct relay *)arg)->first, call_second, arg), >, i);
	return NULL;
}

static void test_threads_and_loops_call_each_other(const void *driver)
{
	struct relay relay = { 0 };
	pthread_t threads[4];

	g_setenv("LUNMAP_IO", driver, TRUE);
	lm_assert_ok(lm_loop_start("first", &relay.first, NULL));
	lm_assert_ok(lm_loop_start("a name too long for a thread", &relay.second, NULL));
	for (size_t i = 0; i < G_N_ELEMENTS(threads); i++)
		lm_assert_ok(pthread_create(&threads[i], NULL, call_often, &relay));
	for (size_t i = 0; i < G_N_ELEMENTS(threads); i++)
		pthread_join(threads[i], NULL);
	g_assert_cmpuint(relay.count, ==, 800);
	lm_loop_free(relay.first);
	lm_loop_free(relay.second);
	g_unsetenv("LUNMAP_IO");
}

static void poll_for_ever(void *fd)
{
	lm_co_poll(GPOINTER_TO_INT(fd), POLLIN, LM_NO_DEADLINE);
	g_assert_not_reached();
}

static int let_others_submit(void *arg G_GNUC_UNUSED)
{
	lm_co_yield();
	return 0;
}

static void test_freeing_a_loop_drops_its_waiters(const void *driver)
{
	struct lm_loop *loop;
	int ends[2];

	g_setenv("LUNMAP_IO", driver, TRUE);
	lm_assert_ok(pipe(ends));
	lm_assert_ok(lm_loop_start("test", &loop, NULL));
	lm_loop_post(loop, poll_for_ever, GINT_TO_POINTER(ends[0]));
	lm_assert_ok(lm_loop_call(loop, let_others_submit, NULL));
	lm_loop_free(loop);
	close(ends[0]);
	close(ends[1]);
	g_unsetenv("LUNMAP_IO");
}

static void test_an_unknown_driver_is_refused(void)
{
	struct lm_loop *loop;

	g_setenv("LUNMAP_IO", "aio", TRUE);
	g_assert_cmpint(lm_loop_start("test", &loop, NULL), ==, -EINVAL);
	g_unsetenv("LUNMAP_IO");
}

static void wait_for_ever(void)
{
	struct lm_waitq queue;

	lm_waitq_init(&queue);
	lm_waitq_wait(&queue);
}

static void test_the_simulation_reports_a_deadlock(void)
{
	if (g_test_subprocess())
		lm_test_run(lm_sim_driver_new(), wait_for_ever);
	g_test_trap_subprocess(NULL, 0, G_TEST_SUBPROCESS_DEFAULT);
	g_test_trap_assert_stderr("*deadlock*");
}

int main(int argc, char **argv)
{
	g_test_init(&argc, &argv, NULL);
	lm_test_add("/loop/timers", test_timers_fire_on_time_while_others_are_cancelled);
	lm_test_add("/loop/busy/sim", test_busy_coroutines_let_io_and_timers_in);
	add_for_each_driver("/loop/busy", test_busy_coroutines_let_io_and_timers_in);
	add_for_each_driver("/loop/poll", test_a_poll_ends_by_event_deadline_or_waking);
	add_for_each_driver("/loop/flood", test_more_io_than_the_ring_holds_completes);
	add_for_each_driver("/loop/offload", test_offloaded_calls_run_side_by_side);
	g_test_add_data_func("/loop/call/default", "", test_threads_and_loops_call_each_other);
	g_test_add_data_func("/loop/call/threads", "threads",
			     test_threads_and_loops_call_each_other);
	g_test_add_data_func("/loop/free/default", "", test_freeing_a_loop_drops_its_waiters);
	g_test_add_data_func("/loop/free/threads", "threads",
			     test_freeing_a_loop_drops_its_waiters);
	g_test_add_func("/loop/unknown-driver", test_an_unknown_driver_is_refused);
	g_test_add_func("/loop/deadlock", test_the_simulation_reports_a_deadlock);
	return g_test_run();
}
