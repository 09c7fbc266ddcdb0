#include "engine/mirror/log.h"

#include "io/endian.h"

#define MAGIC 0x4d695272
#define VERSION 2
#define OLDEST_VERSION 1 /* the same, when a little-endian machine wrote it */

enum {
	MAGIC_AT = 0,
	VERSION_AT = 4,
	REGIONS_AT = 8,
	BITMAP_AT = 1024
};

/* The log is read and written in pages. The first holds the header too. */
#define PAGE_BYTES (4 * LM_KIB)
#define WORD_BYTES sizeof(uint64_t)

uint64_t lm_mirror_log_bytes(uint64_t regions)
{
	return lm_round_up(BITMAP_AT + lm_bits_word_count(regions) * WORD_BYTES, LM_SECTOR);
}

static uint64_t word_offset(uint64_t word)
{
	return BITMAP_AT + word * WORD_BYTES;
}

static uint64_t first_word_of(uint64_t page)
{
	return page == 0 ? 0 : (page * PAGE_BYTES - BITMAP_AT) / WORD_BYTES;
}

static uint64_t end_word_of(const struct lm_mirror_log *log, uint64_t page)
{
	return MIN(first_word_of(page + 1), lm_bits_word_count(log->dirty.count));
}

static size_t page_bytes(const struct lm_mirror_log *log, uint64_t page)
{
	return MIN(PAGE_BYTES, lm_mirror_log_bytes(log->dirty.count) - page * PAGE_BYTES);
}

/* The bits of a word that stand for regions, and are not padding. */
static uint64_t used_bits(const struct lm_mirror_log *log, uint64_t word)
{
	uint64_t count = log->dirty.count - word * LM_WORD_BITS;

	return count >= LM_WORD_BITS ? UINT64_MAX : (UINT64_C(1) << count) - 1;
}

static void note_change(struct lm_mirror_log *log, uint64_t first_word, uint64_t last_word)
{
	lm_bits_set(&log->changed_pages, word_offset(first_word) / PAGE_BYTES,
		    word_offset(last_word) / PAGE_BYTES + 1);
}

int lm_mirror_log_init(struct lm_mirror_log *log, struct lm_dev *dev, uint64_t regions)
{
	*log = (struct lm_mirror_log){ .dev = dev };

	int r = lm_bits_init(&log->dirty, regions);
	if (r == 0)
		r = lm_bits_init(&log->marked, regions);
	if (r == 0)
		r = lm_bits_init(&log->changed_pages,
				 lm_div_round_up(lm_mirror_log_bytes(regions), PAGE_BYTES));
	return r;
}

void lm_mirror_log_free(struct lm_mirror_log *log)
{
	lm_bits_free(&log->dirty);
	lm_bits_free(&log->marked);
	lm_bits_free(&log->changed_pages);
}

bool lm_mirror_log_set_dirty(struct lm_mirror_log *log, uint64_t first, uint64_t end)
{
	if (first >= end || lm_bits_set(&log->dirty, first, end) == 0)
		return false;
	note_change(log, first / LM_WORD_BITS, (end - 1) / LM_WORD_BITS);
	return true;
}

void lm_mirror_log_clean(struct lm_mirror_log *log, const struct lm_bits *except_a,
			 const struct lm_bits *except_b)
{
	for (uint64_t i = 0; i < lm_bits_word_count(log->dirty.count); i++) {
		uint64_t kept = log->dirty.words[i] & (except_a->words[i] | except_b->words[i]);

		if (kept == log->dirty.words[i])
			continue;
		log->dirty.words[i] = kept;
		log->marked.words[i] &= kept;
		note_change(log, i, i);
	}
}

void lm_mirror_log_reset(struct lm_mirror_log *log, uint64_t clean_end)
{
	lm_bits_clear_all(&log->dirty);
	lm_bits_clear_all(&log->marked);
	lm_mirror_log_set_dirty(log, clean_end, log->dirty.count);
	lm_bits_set(&log->changed_pages, 0, log->changed_pages.count);
	log->stored_regions = 0;
}

static int parse_header(struct lm_mirror_log *log, const uint8_t *page)
{
	uint32_t version = lm_get_le32(page + VERSION_AT);

	if (lm_is_zero(page, LM_SECTOR))
		return -ENODATA;
	if (lm_get_le32(page + MAGIC_AT) != MAGIC || version < OLDEST_VERSION || version > VERSION)
		return -EMEDIUMTYPE;
	log->stored_regions = lm_get_le64(page + REGIONS_AT);
	return 0;
}

static int read_page(struct lm_mirror_log *log, uint64_t page, uint8_t *buffer)
{
	int r = lm_dev_read(log->dev, page * PAGE_BYTES, buffer, page_bytes(log, page));

	if (r == 0 && page == 0)
		r = parse_header(log, buffer);
	if (r < 0)
		return r;
	for (uint64_t i = first_word_of(page); i < end_word_of(log, page); i++)
		log->dirty.words[i] =
			~lm_get_le64(buffer + word_offset(i) % PAGE_BYTES) & used_bits(log, i);
	return 0;
}

int lm_mirror_log_read(struct lm_mirror_log *log)
{
	g_autofree uint8_t *buffer = lm_alloc_aligned(PAGE_BYTES);

	for (uint64_t page = 0; page < log->changed_pages.count; page++) {
		int r = read_page(log, page, buffer);
		if (r < 0) {
			lm_mirror_log_reset(log, 0);
			return r;
		}
	}
	lm_bits_clear_all(&log->marked);
	lm_bits_clear_all(&log->changed_pages);
	if (log->stored_regions != log->dirty.count) {
		log->stored_regions = MIN(log->stored_regions, log->dirty.count);
		lm_mirror_log_set_dirty(log, log->stored_regions, log->dirty.count);
		lm_bits_set(&log->changed_pages, 0, log->changed_pages.count);
	}
	return 0;
}

static int write_page(struct lm_mirror_log *log, uint64_t page, uint8_t *buffer)
{
	memset(buffer, 0, PAGE_BYTES);
	if (page == 0) {
		lm_put_le32(buffer + MAGIC_AT, MAGIC);
		lm_put_le32(buffer + VERSION_AT, VERSION);
		lm_put_le64(buffer + REGIONS_AT, log->stored_regions);
	}
	for (uint64_t i = first_word_of(page); i < end_word_of(log, page); i++)
		lm_put_le64(buffer + word_offset(i) % PAGE_BYTES,
			    ~log->dirty.words[i] & used_bits(log, i));
	return lm_dev_write(log->dev, page * PAGE_BYTES, buffer, page_bytes(log, page), 0);
}

/* Flushes even with nothing to write: what was read may be in the disk's cache alone. */
static int write_changed_pages(struct lm_mirror_log *log, uint8_t *buffer)
{
	struct lm_bits *pages = &log->changed_pages;

	for (uint64_t page = lm_bits_find(pages, true, 0, pages->count); page < pages->count;
	     page = lm_bits_find(pages, true, page + 1, pages->count)) {
		lm_bits_clear(pages, page, page + 1);

		int r = write_page(log, page, buffer);
		if (r < 0)
			return r;
	}
	return lm_dev_flush(log->dev);
}

int lm_mirror_log_write(struct lm_mirror_log *log)
{
	g_autofree uint8_t *buffer = lm_alloc_aligned(PAGE_BYTES);
	int r = write_changed_pages(log, buffer);

	/* The header counts a region only once its bit is there, or old bytes would pass for it. */
	if (r == 0 && log->stored_regions != log->dirty.count) {
		log->stored_regions = log->dirty.count;
		note_change(log, 0, 0);
		r = write_changed_pages(log, buffer);
	}
	return r;
}
