#include "support/ram_disk.h"

#include "support/ram_store.h"

#define JUNK 0xdb

struct supply {
	GPtrArray *disks;
	bool is_off;
	uint64_t requests_to_cut;
};

struct fault {
	unsigned ops;
	uint64_t skip, count;
	uint64_t start, end;
	int error;
	bool has_struck;
};

struct ram_disk {
	struct lm_dev dev;
	struct lm_ram_settings settings;
	struct lm_ram_counters counters;
	struct lm_ram_store store;
	uint64_t true_size;
	GRand *rand;
	struct supply *supply;
	struct fault fault;
	unsigned stalled_ops;
	struct lm_waitq unstalled;
	struct lm_list under_way;
};

struct request {
	struct lm_list link;
	const struct lm_req *req;
	bool is_stalled, was_cut;
};

static const struct lm_dev_ops ram_ops;

static struct ram_disk *disk_of(struct lm_dev *dev)
{
	g_assert_true(dev->ops == &ram_ops);
	return lm_container_of(dev, struct ram_disk, dev);
}

static void discard(struct ram_disk *disk, const struct lm_req *req, bool is_durable)
{
	int effect = (int)disk->settings.discard;

	if (effect == LM_RAM_DISCARD_RANDOM)
		effect =
			g_rand_int_range(disk->rand, LM_RAM_DISCARD_KEEPS, LM_RAM_DISCARD_JUNK + 1);
	if (effect != LM_RAM_DISCARD_KEEPS)
		lm_ram_store_fill(&disk->store, req->offset, req->length,
				  effect == LM_RAM_DISCARD_JUNK ? JUNK : 0, is_durable);
}

static void modify(struct ram_disk *disk, const struct lm_req *req, bool is_durable)
{
	if (req->op == LM_WRITE)
		lm_ram_store_write(&disk->store, req->offset, req->length, req->buf, is_durable);
	else if (req->op == LM_ZERO)
		lm_ram_store_fill(&disk->store, req->offset, req->length, 0, is_durable);
	else if (req->op == LM_DISCARD)
		discard(disk, req, is_durable);
}

static int injected_error(struct fault *fault, const struct lm_req *req)
{
	if (!(fault->ops & LM_OP_BIT(req->op)) || fault->count == 0)
		return 0;
	if (req->op != LM_FLUSH &&
	    (req->offset >= fault->end || req->offset + req->length <= fault->start))
		return 0;
	if (fault->skip > 0) {
		fault->skip--;
		return 0;
	}
	fault->count--;
	fault->has_struck = true;
	return fault->error;
}

static void take_time(struct ram_disk *disk)
{
	lm_time_t least = disk->settings.min_latency;
	lm_time_t most = MAX(least, disk->settings.max_latency);

	if (most > 0)
		lm_co_sleep(least +
			    (lm_time_t)(g_rand_double(disk->rand) * (double)(most - least)));
}

static int wait_out_stall(struct ram_disk *disk, struct request *request)
{
	int r = 0;

	request->is_stalled = true;
	while (r == 0 && !request->was_cut && (disk->stalled_ops & LM_OP_BIT(request->req->op)))
		r = lm_waitq_wait_until(&disk->unstalled, request->req->deadline);
	request->is_stalled = false;
	return request->was_cut ? -EIO : r;
}

static int carry_out(struct ram_disk *disk, struct request *request)
{
	const struct lm_req *req = request->req;

	if (disk->supply->requests_to_cut > 0 && --disk->supply->requests_to_cut == 0)
		lm_ram_disk_cut_power(&disk->dev);

	int r = wait_out_stall(disk, request);
	if (r < 0)
		return r;

	uint64_t epoch = disk->store.epoch;
	bool reads_early = req->op == LM_READ && g_rand_boolean(disk->rand);

	r = injected_error(&disk->fault, req);
	if (r == 0 && reads_early)
		lm_ram_store_read(&disk->store, req->offset, req->length, req->buf);
	take_time(disk);
	if (r < 0 || request->was_cut)
		return r < 0 ? r : -EIO;

	if (req->op == LM_FLUSH)
		lm_ram_store_flush(&disk->store, epoch);
	else if (req->op != LM_READ)
		modify(disk, req, req->flags & LM_REQ_FUA);
	else if (!reads_early)
		lm_ram_store_read(&disk->store, req->offset, req->length, req->buf);
	return 0;
}

static int ram_submit(struct lm_dev *dev, const struct lm_req *req)
{
	struct ram_disk *disk = disk_of(dev);
	struct lm_ram_counters *counters = &disk->counters;
	struct request request = { .req = req };

	counters->total++;
	counters->ops[req->op]++;
	counters->bytes[req->op] += req->length;
	counters->fua += (req->flags & LM_REQ_FUA) != 0;
	if (disk->supply->is_off) {
		take_time(disk);
		return -EIO;
	}
	counters->in_flight++;
	counters->most_in_flight = MAX(counters->most_in_flight, counters->in_flight);
	lm_list_append(&disk->under_way, &request.link);

	int r = carry_out(disk, &request);

	lm_list_remove(&request.link);
	counters->in_flight--;
	return r;
}

static int ram_extent(struct lm_dev *dev, uint64_t offset, uint64_t length, struct lm_extent *out)
{
	if (disk_of(dev)->supply->is_off)
		return -EIO;
	*out = lm_ram_store_extent(&disk_of(dev)->store, offset, length);
	return 0;
}

static int ram_resize(struct lm_dev *dev, uint64_t size)
{
	struct ram_disk *disk = disk_of(dev);

	if (disk->supply->is_off)
		return -EIO;
	if (!disk->settings.cannot_grow)
		disk->true_size = MAX(disk->true_size, size);
	dev->size = disk->true_size;
	return 0;
}

static void leave_supply(struct ram_disk *disk)
{
	g_ptr_array_remove(disk->supply->disks, disk);
	if (disk->supply->disks->len == 0) {
		g_ptr_array_unref(disk->supply->disks);
		g_free(disk->supply);
	}
}

static void ram_destroy(struct lm_dev *dev)
{
	struct ram_disk *disk = disk_of(dev);

	g_assert_cmpuint(disk->counters.in_flight, ==, 0);
	leave_supply(disk);
	lm_ram_store_clear(&disk->store);
	g_rand_free(disk->rand);
	g_free(disk);
}

static const struct lm_dev_ops ram_ops = {
	.submit = ram_submit,
	.extent = ram_extent,
	.resize = ram_resize,
	.destroy = ram_destroy,
};

struct lm_dev *lm_ram_disk_new(uint64_t size, uint32_t seed)
{
	struct ram_disk *disk = g_new0(struct ram_disk, 1);

	g_assert_nonnull(lm_loop_current());
	lm_dev_init(&disk->dev, &ram_ops, lm_loop_current(), size);
	disk->dev.limits.unmap_unit = LM_RAM_PAGE;
	disk->settings.min_latency = 10 * LM_MICROSECOND;
	disk->settings.max_latency = 200 * LM_MICROSECOND;
	disk->true_size = size;
	disk->rand = g_rand_new_with_seed(seed);
	disk->supply = g_new0(struct supply, 1);
	disk->supply->disks = g_ptr_array_new();
	g_ptr_array_add(disk->supply->disks, disk);
	lm_ram_store_init(&disk->store);
	lm_waitq_init(&disk->unstalled);
	lm_list_init(&disk->under_way);
	return &disk->dev;
}

struct lm_dev *lm_ram_disk_clone(struct lm_dev *disk, uint32_t seed)
{
	struct lm_dev *clone = lm_ram_disk_new(disk_of(disk)->true_size, seed);

	clone->limits = disk->limits;
	disk_of(clone)->settings = disk_of(disk)->settings;
	lm_ram_store_copy(&disk_of(clone)->store, &disk_of(disk)->store);
	return clone;
}

struct lm_ram_settings *lm_ram_disk_settings(struct lm_dev *disk)
{
	return &disk_of(disk)->settings;
}

struct lm_ram_counters *lm_ram_disk_counters(struct lm_dev *disk)
{
	return &disk_of(disk)->counters;
}

void lm_ram_disk_peek(struct lm_dev *disk, uint64_t offset, void *data, size_t length)
{
	struct iovec iov = { data, length };

	g_assert_cmpuint(offset + length, <=, disk_of(disk)->true_size);
	lm_ram_store_read(&disk_of(disk)->store, offset, length, (struct lm_buf){ &iov, 1, 0 });
}

void lm_ram_disk_poke(struct lm_dev *disk, uint64_t offset, const void *data, size_t length)
{
	struct iovec iov = { (void *)data, length };

	g_assert_cmpuint(offset + length, <=, disk_of(disk)->true_size);
	lm_ram_store_write(&disk_of(disk)->store, offset, length, (struct lm_buf){ &iov, 1, 0 },
			   true);
}

bool lm_ram_disk_is_dirty(struct lm_dev *disk)
{
	return lm_ram_store_is_dirty(&disk_of(disk)->store);
}

void lm_ram_disk_set_size(struct lm_dev *disk, uint64_t size)
{
	disk_of(disk)->true_size = size;
}

void lm_ram_disk_fail(struct lm_dev *disk, unsigned ops, uint64_t nth, uint64_t count, int error)
{
	g_assert_true(nth > 0 && error < 0);
	disk_of(disk)->fault = (struct fault){
		.ops = ops, .skip = nth - 1, .count = count, .end = UINT64_MAX, .error = error
	};
}

void lm_ram_disk_fail_range(struct lm_dev *disk, unsigned ops, uint64_t offset, uint64_t length,
			    int error)
{
	lm_ram_disk_fail(disk, ops & ~LM_OP_BIT(LM_FLUSH), 1, UINT64_MAX, error);
	disk_of(disk)->fault.start = offset;
	disk_of(disk)->fault.end = offset + length;
}

bool lm_ram_disk_has_failed(struct lm_dev *disk)
{
	return disk_of(disk)->fault.has_struck;
}

void lm_ram_disk_heal(struct lm_dev *disk)
{
	disk_of(disk)->fault.count = 0;
}

void lm_ram_disk_stall(struct lm_dev *disk, unsigned ops)
{
	disk_of(disk)->stalled_ops = ops;
	lm_waitq_wake_all(&disk_of(disk)->unstalled);
}

void lm_ram_disk_unstall(struct lm_dev *disk)
{
	lm_ram_disk_stall(disk, 0);
}

void lm_ram_disk_share_power(struct lm_dev *disk, struct lm_dev *other)
{
	leave_supply(disk_of(disk));
	disk_of(disk)->supply = disk_of(other)->supply;
	g_ptr_array_add(disk_of(other)->supply->disks, disk_of(disk));
}

static void lose_power(void *arg, void *unused G_GNUC_UNUSED)
{
	struct ram_disk *disk = arg;
	enum lm_ram_cut cut = disk->settings.cut;
	enum lm_ram_fate first = cut == LM_RAM_CUT_LOSES_ALL ? LM_RAM_LOST : LM_RAM_KEPT;

	lm_list_for_each_safe(link, &disk->under_way) {
		struct request *request = lm_container_of(link, struct request, link);

		if (!request->is_stalled)
			modify(disk, request->req, false);
		request->was_cut = true;
		lm_list_remove(link);
	}
	lm_waitq_wake_all(&disk->unstalled);
	lm_ram_store_cut(&disk->store, disk->rand, first,
			 cut == LM_RAM_CUT_RANDOM ? LM_RAM_TORN : first);
}

void lm_ram_disk_cut_power(struct lm_dev *disk)
{
	struct supply *supply = disk_of(disk)->supply;

	supply->is_off = true;
	supply->requests_to_cut = 0;
	g_ptr_array_foreach(supply->disks, lose_power, NULL);
}

void lm_ram_disk_cut_power_at(struct lm_dev *disk, uint64_t nth)
{
	disk_of(disk)->supply->requests_to_cut = nth;
}

bool lm_ram_disk_has_power(struct lm_dev *disk)
{
	return !disk_of(disk)->supply->is_off;
}

void lm_ram_disk_restore_power(struct lm_dev *disk)
{
	disk_of(disk)->supply->is_off = false;
}
