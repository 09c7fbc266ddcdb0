#include "io/timers.h"

void lm_timers_reserve(struct lm_timers *timers, unsigned count)
{
	if (count <= timers->capacity)
		return;
	timers->capacity = 2 * count;
	timers->heap = g_renew(struct lm_timer *, timers->heap, timers->capacity);
}

void lm_timers_clear(struct lm_timers *timers)
{
	g_free(timers->heap);
}

static bool is_before(const struct lm_timer *a, const struct lm_timer *b)
{
	return a->due != b->due ? a->due < b->due : a->serial < b->serial;
}

static void put(struct lm_timers *timers, unsigned index, struct lm_timer *timer)
{
	timers->heap[index] = timer;
	timer->index = index;
}

/* Moves the gap at index up or down to where timer belongs, and fills it. */
static void settle(struct lm_timers *timers, unsigned index, struct lm_timer *timer)
{
	struct lm_timer **heap = timers->heap;

	while (index > 0 && is_before(timer, heap[(index - 1) / 2])) {
		put(timers, index, heap[(index - 1) / 2]);
		index = (index - 1) / 2;
	}
	for (unsigned child; (child = 2 * index + 1) < timers->count; index = child) {
		if (child + 1 < timers->count && is_before(heap[child + 1], heap[child]))
			child++;
		if (!is_before(heap[child], timer))
			break;
		put(timers, index, heap[child]);
	}
	put(timers, index, timer);
}

void lm_timer_set(struct lm_timers *timers, struct lm_timer *timer, lm_time_t due)
{
	timer->due = due;
	timer->serial = timers->next_serial++;
	settle(timers, timers->count++, timer);
}

void lm_timer_cancel(struct lm_timers *timers, struct lm_timer *timer)
{
	if (timer->due == LM_NO_DEADLINE)
		return;

	struct lm_timer *last = timers->heap[--timers->count];

	if (last != timer)
		settle(timers, timer->index, last);
	timer->due = LM_NO_DEADLINE;
}
