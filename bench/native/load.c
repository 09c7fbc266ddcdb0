#include "load.h"

#include "bench.h"
#include "sim_ring.h"

#define RING_BYTES (256 * LM_KIB)
#define MIN_SLOTS 8U /* the handler keeps a command to a quarter of the data area */
#define BUCKET LM_MICROSECOND
#define BUCKETS 200000
#define READ_16 0x88
#define WRITE_16 0x8a

struct initiator {
	const struct bench_load *load;
	struct sim_ring *kernel;
	uint64_t positions, issued, answered, random;
	lm_time_t *sent_at; /* by id; 0 while it is not in use */
	uint32_t *histogram;
	lm_time_t end;
};

static uint64_t next_position(struct initiator *self)
{
	if (!self->load->is_random)
		return self->issued % self->positions;
	self->random = self->random * UINT64_C(6364136223846793005) + 1;
	return (self->random >> 24) % self->positions;
}

static void issue(struct initiator *self, uint16_t id)
{
	uint8_t cdb[LM_SCSI_CDB_MAX] = { self->load->writes ? WRITE_16 : READ_16 };
	uint32_t sectors = self->load->bytes / LM_SECTOR;

	lm_put_be64(cdb + 2, next_position(self) * sectors);
	lm_put_be32(cdb + 10, sectors);
	sim_ring_add_command(self->kernel, id, cdb, self->load->bytes);
	self->sent_at[id] = lm_now();
	self->issued++;
}

static void account(struct initiator *self, uint16_t id)
{
	g_assert_cmpuint(self->kernel->answers[id].status, ==, LM_SCSI_GOOD);
	self->histogram[MIN((lm_now() - self->sent_at[id]) / BUCKET, BUCKETS - 1)]++;
	self->sent_at[id] = 0;
	self->answered++;
}

static bool wants_more(const struct initiator *self)
{
	const struct bench_load *load = self->load;

	if (load->count > 0)
		return self->issued < load->count;
	return lm_now() < self->end && !(load->is_over && *load->is_over && self->issued > 0);
}

static void keep_ring_full(struct initiator *self)
{
	for (;; sim_ring_collect(self->kernel)) {
		for (unsigned id = 0; id < self->load->depth; id++) {
			if (self->sent_at[id] && self->kernel->answers[id].has_arrived)
				account(self, id);
			if (!self->sent_at[id] && wants_more(self))
				issue(self, id);
		}
		if (self->answered == self->issued)
			return;
		sim_ring_wake_handler(self->kernel);
	}
}

static lm_time_t percentile_99(const struct initiator *self)
{
	uint64_t seen = 0;
	unsigned bucket = 0;

	while (seen * 100 < self->answered * 99)
		seen += self->histogram[bucket++];
	return bucket * BUCKET;
}

static struct sim_ring *new_kernel(const struct bench_load *load)
{
	unsigned slots = MAX(load->depth, MIN_SLOTS);
	struct sim_ring *kernel = sim_ring_new(RING_BYTES, slots, 2 * (size_t)load->bytes);
	struct iovec iov[2];

	for (unsigned id = 0; id < slots; id++) {
		sim_ring_buffer(kernel, id, load->bytes, iov);
		memset(iov[0].iov_base, 0xa5, iov[0].iov_len);
	}
	return kernel;
}

struct bench_result bench_run_load(struct lm_dev *dev, const struct bench_load *load)
{
	const struct lm_scsi_config config = { .block_size = LM_SECTOR,
					       .max_transfer = LM_SCSI_TRANSFER_MAX };
	g_autoptr(sim_ring_t) kernel = new_kernel(load);
	g_autofree lm_time_t *sent_at = g_new0(lm_time_t, load->depth);
	g_autofree uint32_t *histogram = g_new0(uint32_t, BUCKETS);
	struct lm_ring *ring;

	lm_assert_ok(lm_ring_start(&kernel->link, dev, &config, &ring, NULL));
	lm_co_yield();

	lm_time_t start = lm_now();
	struct initiator self = { .load = load,
				  .kernel = kernel,
				  .positions = dev->size / load->bytes,
				  .random = start,
				  .sent_at = sent_at,
				  .histogram = histogram,
				  .end = start + (lm_time_t)(load->seconds * LM_SECOND) };

	keep_ring_full(&self);

	double seconds = bench_seconds(lm_now() - start);

	lm_ring_stop(ring);
	return (struct bench_result){ self.answered, (double)self.answered / seconds,
				      bench_seconds(percentile_99(&self)) };
}
