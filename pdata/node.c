#include "pdata/node.h"

enum {
	PAYLOAD_BYTES = LM_BLOCK_SIZE - 32,
	PREFETCH_WINDOW = 16
};

uint32_t lm_node_standard_capacity(uint32_t value_size)
{
	return lm_round_down(PAYLOAD_BYTES / (sizeof(uint64_t) + value_size), 3);
}

static bool header_is_sound(const uint8_t *node)
{
	uint32_t kind = lm_get_le32(node + 4);
	uint32_t count = lm_node_count(node), value_size = lm_node_value_size(node);

	if (kind != LM_NODE_LEAF && kind != LM_NODE_INTERNAL)
		return false;
	if (kind == LM_NODE_INTERNAL && (value_size != sizeof(lm_block_t) || count == 0))
		return false;
	return lm_node_capacity(node) <= PAYLOAD_BYTES / (sizeof(uint64_t) + value_size) &&
	       count <= MIN(lm_node_capacity(node), lm_node_standard_capacity(value_size));
}

static bool node_is_sound(const uint8_t *node)
{
	if (!header_is_sound(node))
		return false;
	for (uint32_t i = 1; i < lm_node_count(node); i++)
		if (lm_node_key(node, i - 1) >= lm_node_key(node, i))
			return false;
	return true;
}

const struct lm_block_type lm_node_type = {
	.name = "btree node",
	.checksum_salt = 121107,
	.address_offset = 8,
	.is_sound = node_is_sound,
};

int lm_node_read(struct lm_cache *cache, lm_block_t address, uint32_t value_size,
		 struct lm_page **page)
{
	int r = lm_cache_read(cache, address, &lm_node_type, page);
	if (r < 0)
		return r;

	if (lm_node_is_leaf((*page)->data) && lm_node_value_size((*page)->data) != value_size) {
		lm_page_put(*page);
		*page = NULL;
		return -EBADMSG;
	}
	return 0;
}

void lm_node_prefetch_children(struct lm_cache *cache, uint8_t *node, uint32_t index)
{
	uint32_t end = MIN(lm_node_count(node), index + PREFETCH_WINDOW);

	for (; index < end; index++)
		lm_cache_prefetch(cache, lm_node_child(node, index));
}

uint32_t lm_node_search(const uint8_t *node, uint64_t key)
{
	uint32_t low = 0, high = lm_node_count(node);
	/* Where keys have no gaps, as in a volume that is in use, the first tells the place. */
	uint64_t guess = key - lm_node_key(node, 0);

	if (guess < high && lm_node_key(node, guess) == key)
		return guess;
	while (low < high) {
		uint32_t middle = (low + high) / 2;

		if (lm_node_key(node, middle) < key)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

uint32_t lm_node_child_index(const uint8_t *node, uint64_t key)
{
	uint32_t index = lm_node_search(node, key);

	if (index == 0 || (index < lm_node_count(node) && lm_node_key(node, index) == key))
		return index;
	return index - 1;
}

static void set_count(uint8_t *node, uint32_t count)
{
	lm_put_le32(node + 16, count);
}

void lm_node_init(uint8_t *node, enum lm_node_kind kind, uint32_t value_size)
{
	memset(node, 0, LM_BLOCK_SIZE);
	lm_put_le32(node + 4, kind);
	lm_put_le32(node + 20, lm_node_standard_capacity(value_size));
	lm_put_le32(node + 24, value_size);
}

void lm_node_standardise(uint8_t *node)
{
	size_t value_size = lm_node_value_size(node);
	uint32_t capacity = lm_node_standard_capacity(value_size);

	if (lm_node_capacity(node) == capacity)
		return;

	const uint8_t *values = lm_node_value(node, 0);
	lm_put_le32(node + 20, capacity);
	memmove(lm_node_value(node, 0), values, value_size * lm_node_count(node));
}

static void move_entries(uint8_t *to, uint32_t to_index, uint8_t *from, uint32_t from_index,
			 size_t count)
{
	memmove(to + lm_node_key_offset(to_index), from + lm_node_key_offset(from_index),
		count * sizeof(uint64_t));
	memmove(lm_node_value(to, to_index), lm_node_value(from, from_index),
		count * lm_node_value_size(from));
}

static void open_gap(uint8_t *node, uint32_t index, uint32_t count)
{
	move_entries(node, index + count, node, index, lm_node_count(node) - index);
	set_count(node, lm_node_count(node) + count);
}

void lm_node_insert(uint8_t *node, uint32_t index, uint64_t key, const void *value)
{
	open_gap(node, index, 1);
	lm_node_set_key(node, index, key);
	memcpy(lm_node_value(node, index), value, lm_node_value_size(node));
}

void lm_node_remove(uint8_t *node, uint32_t index, uint32_t count)
{
	move_entries(node, index, node, index + count, lm_node_count(node) - index - count);
	set_count(node, lm_node_count(node) - count);
}

void lm_node_share(uint8_t *left, uint8_t *right, uint32_t left_count)
{
	uint32_t had = lm_node_count(left);

	if (left_count < had) {
		open_gap(right, 0, had - left_count);
		move_entries(right, 0, left, left_count, had - left_count);
	} else {
		move_entries(left, had, right, 0, left_count - had);
		lm_node_remove(right, 0, left_count - had);
	}
	set_count(left, left_count);
}
