/*
 * Each page the cache knows is on one of three lists:
 *
 *	clean		as on disk, least recently used first; only these are evicted
 *	changed		fresh and unwritten
 *	sealed		unwritten, and part of the commit under way
 *
 * A page that is dropped while it is held leaves the table and the lists at once, and its memory
 * is reused after the last put.
 */
#include "pdata/cache.h"

enum {
	MIN_PAGES = 16,
	PAGES_PER_SLAB = 64,
	MAX_PREFETCHES = 32,
	MAX_WRITES = 32,
	MAX_PAGES_PER_WRITE = 64,
	SHORTCUTS = 1024,
};

enum state {
	LOADING,
	CLEAN,
	CHANGED,
	SEALED
};

struct entry {
	struct lm_page page;
	struct lm_cache *cache;
	const struct lm_block_type *type; /* NULL until validated */
	enum state state;
	int load_result;
	unsigned holds;
	bool is_dropped;
	uint64_t born;	   /* the generation in which it was created; 0 if it was read */
	uint64_t moved_at; /* the cache's nr_moves, when it last went to the end of a list */
	struct lm_list link;
	struct lm_waitq loaded;
};

struct lm_cache {
	struct lm_dev *dev;
	size_t limit;
	GHashTable *entries;		    /* by address */
	struct entry *shortcuts[SHORTCUTS]; /* to the last one found, by the address's low bits */
	struct lm_list clean, changed, sealed, unused;
	size_t nr_changed;
	uint64_t generation, nr_moves;
	bool may_spill;
	GPtrArray *slabs;
	unsigned nr_prefetches;
	struct lm_waitq prefetched;
};

struct lm_cache *lm_cache_new(struct lm_dev *dev, size_t limit_bytes)
{
	struct lm_cache *cache = g_new0(struct lm_cache, 1);

	cache->dev = lm_dev_ref(dev);
	cache->limit = MAX(limit_bytes / LM_BLOCK_SIZE, MIN_PAGES);
	cache->entries = g_hash_table_new(NULL, NULL);
	cache->generation = 1;
	cache->slabs = g_ptr_array_new_with_free_func(g_free);
	lm_list_init(&cache->clean);
	lm_list_init(&cache->changed);
	lm_list_init(&cache->sealed);
	lm_list_init(&cache->unused);
	lm_waitq_init(&cache->prefetched);
	return cache;
}

void lm_cache_free(struct lm_cache *cache)
{
	while (cache->nr_prefetches > 0)
		lm_waitq_wait(&cache->prefetched);
	g_hash_table_unref(cache->entries);
	g_ptr_array_unref(cache->slabs);
	lm_dev_unref(cache->dev);
	g_free(cache);
}

size_t lm_cache_size(const struct lm_cache *cache)
{
	return g_hash_table_size(cache->entries);
}

static struct entry *entry_of(struct lm_list *link)
{
	return lm_container_of(link, struct entry, link);
}

static struct entry *find(struct lm_cache *cache, lm_block_t address)
{
	struct entry **shortcut = &cache->shortcuts[address % SHORTCUTS];

	/* An entry's memory lasts as long as the cache, so a stale shortcut is safe to look at. */
	if (!*shortcut || (*shortcut)->page.address != address || (*shortcut)->is_dropped)
		*shortcut = g_hash_table_lookup(cache->entries, GSIZE_TO_POINTER(address));
	return *shortcut;
}

static void move_to(struct entry *entry, enum state state, struct lm_list *list)
{
	entry->cache->nr_changed += (state == CHANGED);
	entry->cache->nr_changed -= (entry->state == CHANGED);
	entry->state = state;
	entry->moved_at = ++entry->cache->nr_moves;
	lm_list_remove(&entry->link);
	lm_list_append(list, &entry->link);
}

static void drop(struct entry *entry)
{
	struct lm_cache *cache = entry->cache;

	if (entry->is_dropped)
		return;
	entry->is_dropped = true;
	cache->nr_changed -= (entry->state == CHANGED);
	g_hash_table_remove(cache->entries, GSIZE_TO_POINTER(entry->page.address));
	lm_list_remove(&entry->link);
	if (entry->holds == 0)
		lm_list_append(&cache->unused, &entry->link);
}

void lm_page_put(struct lm_page *page)
{
	if (!page)
		return;

	struct entry *entry = lm_container_of(page, struct entry, page);
	if (--entry->holds == 0 && entry->is_dropped)
		lm_list_append(&entry->cache->unused, &entry->link);
}

/* Aligning pages one by one would waste up to a page for each. */
static void add_slab(struct lm_cache *cache)
{
	uint8_t *data = lm_alloc_aligned((size_t)PAGES_PER_SLAB * LM_BLOCK_SIZE);
	struct entry *entries = g_new0(struct entry, PAGES_PER_SLAB);

	g_ptr_array_add(cache->slabs, data);
	g_ptr_array_add(cache->slabs, entries);
	for (size_t i = 0; i < PAGES_PER_SLAB; i++) {
		entries[i].page.data = data + i * LM_BLOCK_SIZE;
		lm_list_append(&cache->unused, &entries[i].link);
	}
}

static void evict(struct lm_cache *cache)
{
	lm_list_for_each_safe(link, &cache->clean) {
		if (lm_cache_size(cache) < cache->limit)
			break;
		if (entry_of(link)->holds == 0)
			drop(entry_of(link));
	}
}

/* A held entry in the LOADING state. Never yields. */
static struct entry *add_entry(struct lm_cache *cache, lm_block_t address)
{
	evict(cache);
	if (lm_list_is_empty(&cache->unused))
		add_slab(cache);

	struct entry *entry = entry_of(cache->unused.next);
	lm_list_remove(&entry->link);
	*entry = (struct entry){
		.page = { .data = entry->page.data, .address = address },
		.cache = cache,
		.holds = 1,
	};
	lm_list_init(&entry->link);
	lm_waitq_init(&entry->loaded);
	g_hash_table_insert(cache->entries, GSIZE_TO_POINTER(address), entry);
	return entry;
}

static void load(struct entry *entry)
{
	struct lm_cache *cache = entry->cache;

	entry->load_result = lm_dev_read(cache->dev, entry->page.address * LM_BLOCK_SIZE,
					 entry->page.data, LM_BLOCK_SIZE);
	entry->state = CLEAN;
	if (entry->load_result < 0)
		drop(entry);
	else if (!entry->is_dropped)
		move_to(entry, CLEAN, &cache->clean);
	lm_waitq_wake_all(&entry->loaded);
}

static int validate(struct entry *entry, const struct lm_block_type *type)
{
	if (entry->load_result < 0)
		return entry->load_result;
	if (entry->type)
		return entry->type == type ? 0 : -EBADMSG;
	if (lm_block_fault(type, entry->page.address, entry->page.data)) {
		/* The fault may lie on the way from the disk, so the next reader tries again. */
		drop(entry);
		return -EBADMSG;
	}
	entry->type = type;
	return 0;
}

static bool is_in_range(const struct lm_cache *cache, lm_block_t address)
{
	return address != 0 && address < cache->dev->size / LM_BLOCK_SIZE;
}

int lm_cache_read(struct lm_cache *cache, lm_block_t address, const struct lm_block_type *type,
		  struct lm_page **page)
{
	struct entry *entry = find(cache, address);

	if (entry) {
		entry->holds++;
		/* In the newest quarter it is safe from eviction where it is. */
		if (entry->state == CLEAN && cache->nr_moves - entry->moved_at > cache->limit / 4)
			move_to(entry, CLEAN, &cache->clean);
		while (entry->state == LOADING)
			lm_waitq_wait(&entry->loaded);
	} else if (is_in_range(cache, address)) {
		entry = add_entry(cache, address);
		load(entry);
	} else {
		return -EBADMSG;
	}

	int r = validate(entry, type);
	if (r < 0) {
		lm_page_put(&entry->page);
		return r;
	}
	*page = &entry->page;
	return 0;
}

static void prefetch(void *arg)
{
	struct entry *entry = arg;
	struct lm_cache *cache = entry->cache;

	load(entry);
	lm_page_put(&entry->page);
	cache->nr_prefetches--;
	lm_waitq_wake_all(&cache->prefetched);
}

void lm_cache_prefetch(struct lm_cache *cache, lm_block_t address)
{
	if (cache->nr_prefetches >= MIN(MAX_PREFETCHES, cache->limit / 4) ||
	    !is_in_range(cache, address) || find(cache, address))
		return;

	struct entry *entry = add_entry(cache, address);
	if (lm_co_spawn(prefetch, entry) == 0) {
		cache->nr_prefetches++;
		return;
	}
	drop(entry);
	lm_page_put(&entry->page);
}

struct write_run {
	struct entry **entries;
	size_t count;
};

static int write_run(void *arg)
{
	const struct write_run *run = arg;
	struct iovec iov[MAX_PAGES_PER_WRITE];

	for (size_t i = 0; i < run->count; i++) {
		struct lm_page *page = &run->entries[i]->page;

		lm_block_stamp(run->entries[i]->type, page->address, page->data);
		iov[i] = (struct iovec){ page->data, LM_BLOCK_SIZE };
	}

	struct lm_req req = {
		.op = LM_WRITE,
		.offset = run->entries[0]->page.address * LM_BLOCK_SIZE,
		.length = run->count * LM_BLOCK_SIZE,
		.buf = { .iov = iov, .count = run->count },
	};
	return lm_dev_submit(run->entries[0]->cache->dev, &req);
}

static int compare_addresses(const void *a, const void *b)
{
	lm_block_t left = (*(struct entry *const *)a)->page.address;
	lm_block_t right = (*(struct entry *const *)b)->page.address;

	return (left > right) - (left < right);
}

static int write_in_runs(struct entry **entries, size_t count)
{
	struct lm_group writes;

	lm_group_init(&writes, MAX_WRITES);
	for (size_t i = 0; i < count;) {
		struct write_run run = { &entries[i], 1 };
		lm_block_t first = entries[i]->page.address;

		while (run.count < MIN(count - i, MAX_PAGES_PER_WRITE) &&
		       run.entries[run.count]->page.address == first + run.count)
			run.count++;
		lm_group_spawn(&writes, write_run, &run, sizeof(run));
		i += run.count;
	}
	return lm_group_wait(&writes);
}

/* A held page on the changed list may still be changing, so it stays there. */
static int write_list(struct lm_cache *cache, struct lm_list *list)
{
	g_autoptr(GPtrArray) batch = g_ptr_array_new();

	lm_list_for_each(link, list) {
		struct entry *entry = entry_of(link);

		if (entry->state == SEALED || entry->holds == 0) {
			entry->holds++;
			g_ptr_array_add(batch, entry);
		}
	}
	g_ptr_array_sort(batch, compare_addresses);

	int r = write_in_runs((struct entry **)batch->pdata, batch->len);
	for (guint i = 0; i < batch->len; i++) {
		struct entry *entry = batch->pdata[i];

		if (r == 0 && !entry->is_dropped)
			move_to(entry, CLEAN, &cache->clean);
		lm_page_put(&entry->page);
	}
	return r;
}

int lm_cache_create(struct lm_cache *cache, lm_block_t address, const struct lm_block_type *type,
		    struct lm_page **page)
{
	if (cache->may_spill && cache->nr_changed >= cache->limit * 3 / 4) {
		int r = write_list(cache, &cache->changed);
		if (r < 0)
			return r;
	}

	struct entry *entry = find(cache, address);
	if (entry)
		drop(entry);
	entry = add_entry(cache, address);
	entry->type = type;
	entry->born = cache->generation;
	move_to(entry, CHANGED, &cache->changed);
	memset(entry->page.data, 0, LM_BLOCK_SIZE);
	*page = &entry->page;
	return 0;
}

bool lm_cache_edit(struct lm_page *page)
{
	struct entry *entry = lm_container_of(page, struct entry, page);

	if (entry->born != entry->cache->generation || entry->is_dropped)
		return false;
	move_to(entry, CHANGED, &entry->cache->changed);
	return true;
}

void lm_cache_forget(struct lm_cache *cache, lm_block_t address)
{
	struct entry *entry = find(cache, address);

	/* The commit under way still needs a sealed page. */
	if (entry && entry->state != SEALED)
		drop(entry);
}

void lm_cache_allow_spill(struct lm_cache *cache, bool allowed)
{
	cache->may_spill = allowed;
}

bool lm_cache_is_crowded(const struct lm_cache *cache)
{
	return cache->nr_changed >= cache->limit / 2;
}

void lm_cache_seal(struct lm_cache *cache)
{
	lm_list_for_each_safe(link, &cache->changed)
		move_to(entry_of(link), SEALED, &cache->sealed);
	cache->generation++;
}

int lm_cache_write_sealed(struct lm_cache *cache)
{
	return write_list(cache, &cache->sealed);
}

void lm_cache_clear(struct lm_cache *cache)
{
	g_autoptr(GList) entries = g_hash_table_get_values(cache->entries);

	for (GList *item = entries; item; item = item->next)
		drop(item->data);
	cache->generation++;
}
