#include "pdata/bitset.h"

#define WORD_SIZE 8
#define BLOCK_WORDS (LM_BITSET_BLOCK_BITS / LM_WORD_BITS)

static struct lm_array array_in(struct lm_txn *txn)
{
	return (struct lm_array){ .txn = txn, .value_size = WORD_SIZE };
}

/* The bits of a bitset's last word that are in use. */
static uint64_t last_word_mask(uint64_t count)
{
	return count % LM_WORD_BITS ? (UINT64_C(1) << count % LM_WORD_BITS) - 1 : UINT64_MAX;
}

static int read_words(struct lm_txn *txn, lm_block_t root, uint64_t first, uint64_t count,
		      uint64_t *words)
{
	struct lm_array array = array_in(txn);
	int r = lm_array_read(&array, root, first, count, words);

	for (uint64_t i = 0; r == 0 && i < count; i++)
		words[i] = le64toh(words[i]);
	return r;
}

/* At most BLOCK_WORDS of them. */
static int write_words(struct lm_txn *txn, lm_block_t *root, uint64_t first, uint64_t count,
		       const uint64_t *words)
{
	struct lm_array array = array_in(txn);
	uint64_t stored[BLOCK_WORDS];

	for (uint64_t i = 0; i < count; i++)
		stored[i] = htole64(words[i]);
	return lm_array_write(&array, root, first, count, stored);
}

int lm_bitset_create(struct lm_txn *txn, uint64_t count, lm_block_t *root)
{
	struct lm_array array = array_in(txn);

	return lm_array_create(&array, lm_bits_word_count(count), root);
}

int lm_bitset_drop(struct lm_txn *txn, lm_block_t root)
{
	struct lm_array array = array_in(txn);

	return lm_array_drop(&array, root);
}

int lm_bitset_set(struct lm_txn *txn, lm_block_t *root, uint64_t first, uint64_t end)
{
	uint64_t words[BLOCK_WORDS];

	while (first < end) {
		uint64_t base = lm_round_down(first, LM_WORD_BITS);
		struct lm_bits part = { words, MIN(end - base, LM_BITSET_BLOCK_BITS) };
		uint64_t count = lm_bits_word_count(part.count);
		int r = read_words(txn, *root, base / LM_WORD_BITS, count, words);

		if (r == 0 && lm_bits_set(&part, first - base, part.count) > 0)
			r = write_words(txn, root, base / LM_WORD_BITS, count, words);
		if (r < 0)
			return r;
		first = base + part.count;
	}
	return 0;
}

int lm_bitset_load(struct lm_txn *txn, lm_block_t root, uint64_t first, uint64_t end,
		   struct lm_bits *into)
{
	struct lm_array array = array_in(txn);
	uint64_t words[BLOCK_WORDS];

	for (uint64_t at = first; at < end; at += LM_BITSET_BLOCK_BITS) {
		uint64_t bits = MIN(end - at, LM_BITSET_BLOCK_BITS);
		uint64_t count = lm_bits_word_count(bits);
		uint64_t *target = into->words + (at - first) / LM_WORD_BITS;

		lm_array_read_ahead(&array, root, at / LM_WORD_BITS);

		int r = read_words(txn, root, at / LM_WORD_BITS, count, words);

		if (r < 0)
			return r;
		for (uint64_t i = 0; i < count; i++)
			target[i] |= i + 1 < count ? words[i] : words[i] & last_word_mask(bits);
	}
	return 0;
}

int lm_bitset_store_block(struct lm_txn *txn, lm_block_t *root, uint64_t nth,
			  const struct lm_bits *from)
{
	uint64_t first = nth * BLOCK_WORDS;
	uint64_t count = MIN(lm_bits_word_count(from->count) - first, BLOCK_WORDS);

	return write_words(txn, root, first, count, from->words + first);
}

uint64_t lm_bitset_blocks_needed(uint64_t count)
{
	return lm_array_blocks_needed(WORD_SIZE, lm_bits_word_count(count));
}

struct bitset_walk {
	const char *name;
	uint64_t count;
	struct lm_findings *findings;
};

static void check_spare_bits(void *context, uint64_t first, const uint8_t *words, uint32_t count)
{
	const struct bitset_walk *walk = context;

	if (first + count == lm_bits_word_count(walk->count) &&
	    lm_get_le64(words + (size_t)(count - 1) * WORD_SIZE) & ~last_word_mask(walk->count))
		lm_findings_add(walk->findings, LM_FOUND_WARNING, "%s: has bits set past its end",
				walk->name);
}

void lm_check_bitset(struct lm_check *check, const char *name, lm_block_t root, uint64_t count,
		     struct lm_findings *findings)
{
	struct bitset_walk walk = { name, count, findings };
	struct lm_array_check array = {
		.name = name,
		.value_size = WORD_SIZE,
		.length = lm_bits_word_count(count),
		.visit = check_spare_bits,
		.context = &walk,
		.findings = findings,
	};

	lm_check_array(check, &array, root);
}
