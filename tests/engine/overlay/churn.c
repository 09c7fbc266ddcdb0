#include "churn.h"

#include <inttypes.h>

#include "io/endian.h"
#include "support/co_test.h"
#include "support/ram_disk.h"

#define WORKERS 4
#define HOLE_SECTORS 128

static uint64_t sector_count(const struct churn *churn)
{
	return churn->size / LM_SECTOR;
}

static void stamp(uint8_t *data, uint64_t sector, uint32_t version)
{
	memset(data, 0x5a, LM_SECTOR);
	lm_put_le64(data, sector);
	lm_put_le32(data + 8, version);
}

static void verify_sector(const struct churn *churn, uint64_t sector, const uint8_t *data,
			  enum churn_promise promise)
{
	const struct churn_sector *model = &churn->sectors[sector];
	uint32_t oldest = promise == CHURN_DURABLE ? model->durable : model->acknowledged;
	uint32_t version = lm_get_le32(data + 8);
	uint8_t expected[LM_SECTOR];

	stamp(expected, sector, version);
	if (lm_is_zero(data, LM_SECTOR) ? model->zeroed > oldest
					: memcmp(data, expected, LM_SECTOR) == 0 &&
						  version >= oldest && version <= model->started)
		return;
	g_error("sector %" PRIu64 " holds version %u of sector %" PRIu64 "; %u to %u are allowed",
		sector, version, lm_get_le64(data), oldest, model->started);
}

void churn_verify(const struct churn *churn, struct lm_dev *dev, enum churn_promise promise)
{
	g_autofree uint8_t *data = g_malloc(churn->size);

	lm_assert_ok(lm_dev_read(dev, 0, data, churn->size));
	for (uint64_t sector = 0; sector < sector_count(churn); sector++)
		verify_sector(churn, sector, data + sector * LM_SECTOR, promise);
}

struct churn *churn_new(struct lm_dev *disk, uint64_t discard_unit, uint32_t seed)
{
	struct churn *churn = g_new0(struct churn, 1);
	g_autofree uint8_t *data = g_malloc(HOLE_SECTORS * LM_SECTOR);

	churn->size = disk->size;
	churn->discard_unit = discard_unit;
	churn->sectors = g_new0(struct churn_sector, sector_count(churn));
	churn->rand = g_rand_new_with_seed(seed);
	churn->checks_reads = churn->discards = true;
	lm_range_lock_init(&churn->busy);
	lm_group_init(&churn->workers, WORKERS);

	for (uint64_t first = 0; first < sector_count(churn); first += HOLE_SECTORS) {
		uint64_t count = MIN(sector_count(churn) - first, HOLE_SECTORS);
		bool is_hole = first / HOLE_SECTORS % 3 == 1;

		for (uint64_t i = 0; i < count; i++) {
			stamp(data + i * LM_SECTOR, first + i, 0);
			churn->sectors[first + i].zeroed = is_hole;
		}
		if (!is_hole)
			lm_ram_disk_poke(disk, first * LM_SECTOR, data, count * LM_SECTOR);
	}
	return churn;
}

struct churn *churn_copy(const struct churn *churn)
{
	struct churn *copy = g_new0(struct churn, 1);

	copy->size = churn->size;
	copy->sectors = g_memdup2(churn->sectors, sector_count(churn) * sizeof(*churn->sectors));
	return copy;
}

void churn_free(struct churn *churn)
{
	g_clear_pointer(&churn->rand, g_rand_free);
	g_free(churn->sectors);
	g_free(churn);
}

static uint32_t below(struct churn *churn, uint64_t limit)
{
	return (uint32_t)g_rand_int_range(churn->rand, 0, (gint32)limit);
}

static int flush(struct churn *churn)
{
	g_autoptr(churn_t) before = churn_copy(churn);
	int r = lm_dev_flush(churn->dev);

	for (uint64_t i = 0; r == 0 && i < sector_count(churn); i++)
		churn->sectors[i].durable =
			MAX(churn->sectors[i].durable, before->sectors[i].acknowledged);
	return r;
}

static int read_sectors(struct churn *churn, uint64_t first, uint64_t end)
{
	g_autofree uint8_t *data = g_malloc((end - first) * LM_SECTOR);
	int r = lm_dev_read(churn->dev, first * LM_SECTOR, data, (end - first) * LM_SECTOR);

	for (uint64_t i = first; r == 0 && churn->checks_reads && i < end; i++)
		verify_sector(churn, i, data + (i - first) * LM_SECTOR, CHURN_ACKNOWLEDGED);
	return r;
}

static int change_sectors(struct churn *churn, enum lm_op op, uint64_t first, uint64_t end)
{
	g_autofree uint8_t *data = g_malloc((end - first) * LM_SECTOR);
	struct iovec iov = { data, (end - first) * LM_SECTOR };
	struct lm_req req = { .op = op, .offset = first * LM_SECTOR, .length = iov.iov_len };
	uint32_t version = ++churn->version;

	req.buf = (struct lm_buf){ &iov, 1, 0 };
	req.flags = (below(churn, 8) == 0 ? LM_REQ_FUA : 0) |
		    (op == LM_ZERO && below(churn, 2) ? LM_REQ_UNMAP : 0);
	if (op == LM_DISCARD) {
		first = lm_round_up(first, churn->discard_unit / LM_SECTOR);
		if (end < sector_count(churn))
			end = lm_round_down(end, churn->discard_unit / LM_SECTOR);
	}
	for (uint64_t i = first; i < end; i++) {
		stamp(data + (i - first) * LM_SECTOR, i, version);
		churn->sectors[i].started = version;
		if (op != LM_WRITE)
			churn->sectors[i].zeroed = version + 1;
	}

	int r = lm_dev_submit(churn->dev, &req);

	for (uint64_t i = first; r == 0 && i < end; i++) {
		churn->sectors[i].acknowledged = version;
		if (req.flags & LM_REQ_FUA)
			churn->sectors[i].durable = version;
	}
	return r;
}

static int make_request(struct churn *churn)
{
	static const enum lm_op ops[] = { LM_WRITE, LM_WRITE,	LM_WRITE, LM_WRITE,
					  LM_WRITE, LM_READ,	LM_READ,  LM_READ,
					  LM_ZERO,  LM_DISCARD, LM_FLUSH };
	enum lm_op op = ops[below(churn, G_N_ELEMENTS(ops))];
	struct lm_range_hold hold = { .start = below(churn, sector_count(churn)) };
	uint64_t count = 1 + below(churn, below(churn, 4) == 0 ? 100 : 12);

	if (op == LM_FLUSH)
		return flush(churn);
	if (op == LM_DISCARD && !churn->discards)
		op = LM_ZERO;
	hold.end = MIN(hold.start + count, sector_count(churn));
	lm_assert_ok(lm_range_lock(&churn->busy, &hold, LM_NO_DEADLINE));

	int r = op == LM_READ ? read_sectors(churn, hold.start, hold.end)
			      : change_sectors(churn, op, hold.start, hold.end);

	lm_range_unlock(&churn->busy, &hold);
	return r;
}

static int work(void *arg)
{
	struct churn *churn = *(struct churn **)arg;

	while (churn->requests_left > 0) {
		churn->requests_left--;
		if (make_request(churn) < 0) {
			churn->failures++;
			churn->checks_reads = false;
		}
		/* Rests let background work in. */
		if (below(churn, 10) == 0)
			lm_co_sleep(below(churn, 60) * LM_MILLISECOND);
	}
	return 0;
}

void churn_start(struct churn *churn, struct lm_dev *dev, unsigned requests)
{
	churn->dev = dev;
	churn->requests_left = requests;
	for (unsigned i = 0; i < WORKERS; i++)
		lm_group_spawn(&churn->workers, work, &churn, sizeof(struct churn *));
}

void churn_finish(struct churn *churn)
{
	lm_assert_ok(lm_group_wait(&churn->workers));
}
