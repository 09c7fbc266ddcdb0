/*
 * Whatever is on a metadata device, checking and using it ends in results or errors, never in a
 * crash or a hang.
 *
 * An input picks a format and lists edits to a healthy image of it. Each edited block gets its
 * checksum mended, so the damage reaches the code behind the checksum.
 */
#include <isa-l/crc.h>

#include "../engine/rig.h"
#include "engine/clone/clone.h"
#include "engine/era/era.h"
#include "engine/thin/pool.h"
#include "fuzzer.h"
#include "support/sim_driver.h"

enum {
	IMAGE_BLOCKS = 128,
	MAX_EDITS = 16
};
#define IMAGE_BYTES ((size_t)IMAGE_BLOCKS * LM_BLOCK_SIZE)
#define DISK_BYTES (64 * LM_MIB)
#define PATIENCE (30 * LM_SECOND)

struct format {
	/* The last one is used. They name the disks meta, a and b, and each other as t0, t1. */
	const char *tables[2];
	const char *messages[4]; /* for t0 */
	bool has_checksums;
	uint64_t stride; /* between the writes that make the image */
	int (*check)(struct lm_dev *metadata, struct lm_findings *findings, GError **error);
	const char *last_table; /* replaces the others at the end */
};

static int check_thin(struct lm_dev *metadata, struct lm_findings *findings, GError **error)
{
	return lm_thin_check(metadata, findings, NULL, error);
}

static const struct format formats[] = {
	{ .tables = { "0 131072 thin-pool meta a 128 0", "0 131072 thin t0 0" },
	  .messages = { "create_snap 1 0", "release_metadata_snap", "reserve_metadata_snap",
			"delete 2" },
	  .has_checksums = true,
	  .stride = 128 * LM_KIB,
	  .check = check_thin },
	{ .tables = { "0 131072 era meta a 8" },
	  .messages = { "drop_metadata_snap", "take_metadata_snap", "checkpoint" },
	  .has_checksums = true,
	  .stride = 2 * LM_MIB,
	  .check = lm_era_check },
	{ .tables = { "0 131072 clone meta a b 8 1 no_hydration" },
	  .has_checksums = true,
	  .stride = 2 * LM_MIB,
	  .check = lm_clone_check },
	{ .tables = { "0 131072 snapshot a meta P 1" },
	  .stride = LM_MIB,
	  .last_table = "0 131072 snapshot-merge a meta P 1" },
	{ .tables = { "0 131072 mirror disk 2 meta 8192 2 a 0 b 0" }, .stride = 8 * LM_MIB },
};

struct image {
	uint8_t bytes[IMAGE_BYTES];
	unsigned nr_used, used[IMAGE_BLOCKS]; /* the blocks that are not blank */
};

struct run {
	const struct format *format;
	struct image *image;
	const uint8_t *edits;
	size_t size;
};

static struct lm_rig *rig_new(void)
{
	struct lm_rig *rig = lm_rig_new(1);

	lm_rig_settings(rig)->redo_log_bytes = 16 * LM_KIB;
	lm_rig_add_disk(rig, "meta", IMAGE_BYTES);
	lm_rig_add_disk(rig, "a", DISK_BYTES);
	lm_rig_add_disk(rig, "b", DISK_BYTES);
	return rig;
}

/* Returns the top device, or NULL if a table is refused. */
static struct lm_dev *load(struct lm_rig *rig, const struct format *format, unsigned flags)
{
	if (lm_rig_try_load(rig, "t0", flags, format->tables[0], NULL) < 0)
		return NULL;
	if (!format->tables[1])
		return lm_rig_dev(rig, "t0");
	if (flags & LM_LOAD_CREATE)
		lm_rig_message(rig, "t0", "create_thin 0");
	return lm_rig_try_load(rig, "t1", flags, format->tables[1], NULL) < 0
		       ? NULL
		       : lm_rig_dev(rig, "t1");
}

static void send_messages(struct lm_rig *rig, const struct format *format)
{
	for (size_t i = 0; i < G_N_ELEMENTS(format->messages) && format->messages[i]; i++) {
		g_autoptr(GError) error = NULL;
		int r = lm_mapped_message(lm_rig_mapped(rig, "t0"), 0, format->messages[i], &error);

		g_assert_cmpint(r < 0, ==, error != NULL);
	}
}

/* A pool gets shared nodes and counts that overflow. */
static void add_snapshots(struct lm_rig *rig, struct lm_dev *volume)
{
	for (unsigned id = 2; id <= 5; id++) {
		lm_rig_message(rig, "t0", "create_snap %u 0", id);
		lm_assert_ok(lm_dev_zero(volume, 0, 64 * LM_KIB, 0));
	}
}

static int make_image(void *arg)
{
	const struct run *run = arg;
	g_autoptr(lm_rig_t) rig = rig_new();
	struct lm_dev *dev = load(rig, run->format, LM_LOAD_CREATE);

	for (uint64_t offset = 0; offset < dev->size; offset += run->format->stride)
		lm_test_fill(dev, offset, LM_SECTOR, 1);
	if (run->format->tables[1]) {
		add_snapshots(rig, dev);
		lm_rig_message(rig, "t0", "reserve_metadata_snap");
	} else {
		send_messages(rig, run->format);
	}
	lm_rig_unload_all(rig);

	lm_ram_disk_peek(lm_rig_dev(rig, "meta"), 0, run->image->bytes, IMAGE_BYTES);
	for (unsigned i = 0; i < IMAGE_BLOCKS; i++)
		if (!lm_is_zero(run->image->bytes + (size_t)i * LM_BLOCK_SIZE, LM_BLOCK_SIZE))
			run->image->used[run->image->nr_used++] = i;
	return 0;
}

static uint32_t raw_checksum(uint8_t *block)
{
	return crc32_iscsi(block + 4, LM_BLOCK_SIZE - 4, UINT32_MAX);
}

/* An edit is a block, an offset whose top bits give a width, and a value. */
enum {
	EDIT_BYTES = 1 + 2 + 8
};

static void apply_edit(const struct run *run, struct lm_dev *disk, const uint8_t *edit)
{
	uint64_t address = run->image->used[edit[0] % run->image->nr_used];
	unsigned width = 1U << (edit[1] >> 4 & 3);
	/* Half of all edits go to the first bytes, where the headers are. */
	unsigned offset = lm_get_be16(edit + 1) % (edit[1] & 0x80 ? 256 : LM_BLOCK_SIZE);
	uint8_t block[LM_BLOCK_SIZE];

	lm_ram_disk_peek(disk, address * LM_BLOCK_SIZE, block, sizeof(block));

	uint32_t salt = lm_get_le32(block) ^ raw_checksum(block);
	memcpy(block + lm_round_down(offset, width), edit + 3, width);
	if (run->format->has_checksums)
		lm_put_le32(block, raw_checksum(block) ^ salt);
	lm_ram_disk_poke(disk, address * LM_BLOCK_SIZE, block, sizeof(block));
}

static void send_requests(struct lm_dev *dev)
{
	static const enum lm_op ops[] = { LM_READ, LM_WRITE, LM_DISCARD, LM_FLUSH, LM_ZERO };
	uint8_t sector[LM_SECTOR] = { 1 };
	struct iovec iov = { sector, sizeof(sector) };
	struct lm_extent extent;

	for (unsigned i = 0; i < 12; i++) {
		enum lm_op op = ops[i % G_N_ELEMENTS(ops)];
		struct lm_req req = {
			.op = op,
			.flags = op == LM_ZERO ? LM_REQ_UNMAP : 0,
			.offset = (uint64_t)i * 5 * LM_MIB,
			.length = op == LM_READ || op == LM_WRITE ? sizeof(sector) : LM_MIB / 4,
			.buf = { &iov, 1, 0 },
			.deadline = lm_now() + PATIENCE,
		};

		g_assert_cmpint(lm_dev_submit(dev, &req), <=, 0);
		if (lm_dev_extent(dev, req.offset, LM_MIB, &extent) == 0)
			g_assert_true(extent.length > 0 && extent.length <= LM_MIB);
	}
}

static bool passes_check(const struct format *format, struct lm_dev *metadata)
{
	struct lm_findings findings = { 0 };
	bool passes = format->check && format->check(metadata, &findings, NULL) == 0 &&
		      findings.errors == 0;

	lm_findings_clear(&findings);
	return passes;
}

static int use_edited_image(void *arg)
{
	const struct run *run = arg;
	const struct format *format = run->format;
	g_autoptr(lm_rig_t) rig = rig_new();
	struct lm_dev *metadata = lm_rig_dev(rig, "meta");

	for (unsigned i = 0; i < run->image->nr_used; i++) {
		size_t offset = (size_t)run->image->used[i] * LM_BLOCK_SIZE;

		lm_ram_disk_poke(metadata, offset, run->image->bytes + offset, LM_BLOCK_SIZE);
	}
	for (size_t i = 0; i < MIN(run->size / EDIT_BYTES, MAX_EDITS); i++)
		apply_edit(run, metadata, run->edits + i * EDIT_BYTES);

	bool was_healthy = passes_check(format, metadata);
	struct lm_dev *dev = load(rig, format, 0);
	if (!dev)
		return 0;

	send_requests(dev);
	send_messages(rig, format);
	g_assert_nonnull(lm_rig_status(rig, "t0"));
	if (format->last_table && lm_rig_try_load(rig, "t0", 0, format->last_table, NULL) == 0)
		send_requests(dev);
	lm_co_sleep(2 * LM_SECOND);

	/* What the checker accepts, use must not spoil. */
	lm_rig_cut_power(rig);
	g_assert_true(!was_healthy || passes_check(format, metadata));
	return 0;
}

static void run_on_loop(int (*fn)(void *arg), struct run *run)
{
	struct lm_loop *loop = lm_loop_new(lm_sim_driver_new());

	lm_loop_run(loop, fn, run);
	lm_loop_free(loop);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static struct image images[G_N_ELEMENTS(formats)];

	if (size == 0)
		return 0;

	size_t index = data[0] % G_N_ELEMENTS(formats);
	struct run run = { &formats[index], &images[index], data + 1, size - 1 };

	if (run.image->nr_used == 0)
		run_on_loop(make_image, &run);
	run_on_loop(use_edited_image, &run);
	return 0;
}
