/*
 * A sparse disk in memory that misbehaves in every way a real one may. Requests take a random time,
 * so they end out of order. Changes sit in a volatile cache until a flush that began after them, or
 * until 64 MiB of newer ones push them out. The seed decides everything.
 *
 * The calls below take the lm_dev that lm_ram_disk_new() returned, on its loop. None yields.
 */
#pragma once

#include "io/dev.h"

#define LM_OP_BIT(op) (1u << (op))
#define LM_ANY_OP 0x1fu
#define LM_MODIFYING_OPS (LM_OP_BIT(LM_WRITE) | LM_OP_BIT(LM_DISCARD) | LM_OP_BIT(LM_ZERO))

/* What a power cut does to the changes in the cache and to those under way. */
enum lm_ram_cut {
	LM_RAM_CUT_RANDOM, /* each is kept, lost, or torn at sectors */
	LM_RAM_CUT_LOSES_ALL,
	LM_RAM_CUT_KEEPS_ALL,
};

/* What a discard leaves. */
enum lm_ram_discard {
	LM_RAM_DISCARD_RANDOM,
	LM_RAM_DISCARD_KEEPS,
	LM_RAM_DISCARD_ZEROS, /* and makes a hole */
	LM_RAM_DISCARD_JUNK,
};

/* May be changed at any time, as may the device's limits and read_only. */
struct lm_ram_settings {
	lm_time_t min_latency, max_latency; /* 10 to 200 microseconds; with both 0, no yield */
	enum lm_ram_cut cut;
	enum lm_ram_discard discard;
	bool cannot_grow;
};

/* Counted on arrival. A test may reset all but in_flight. */
struct lm_ram_counters {
	uint64_t total;
	uint64_t ops[LM_ZERO + 1], bytes[LM_ZERO + 1]; /* by enum lm_op */
	uint64_t fua;
	unsigned in_flight, most_in_flight;
};

/* On the current loop. It reads as zeros, and has holes of 4 KiB. */
struct lm_dev *lm_ram_disk_new(uint64_t size, uint32_t seed);

/* An independent disk on the current loop with the same content and cache. Copies no data. */
struct lm_dev *lm_ram_disk_clone(struct lm_dev *disk, uint32_t seed);

struct lm_ram_settings *lm_ram_disk_settings(struct lm_dev *disk);
struct lm_ram_counters *lm_ram_disk_counters(struct lm_dev *disk);

/* Any byte range, at once and uncounted. peek sees the cache; poke is durable. */
void lm_ram_disk_peek(struct lm_dev *disk, uint64_t offset, void *data, size_t length);
void lm_ram_disk_poke(struct lm_dev *disk, uint64_t offset, const void *data, size_t length);

/* Whether a power cut could lose anything that has been acknowledged. */
bool lm_ram_disk_is_dirty(struct lm_dev *disk);

/* Changes the size from outside: lm_dev_refresh_size() will notice. */
void lm_ram_disk_set_size(struct lm_dev *disk, uint64_t size);

/*
 * Fails requests of the kinds in ops with the negative errno: count of them (UINT64_MAX for ever),
 * starting with the nth from now (1 is the next). They change nothing. Replaces the last order.
 */
void lm_ram_disk_fail(struct lm_dev *disk, unsigned ops, uint64_t nth, uint64_t count, int error);

/* Fails all requests of the kinds in ops that touch the range. */
void lm_ram_disk_fail_range(struct lm_dev *disk, unsigned ops, uint64_t offset, uint64_t length,
			    int error);

/* Whether the last order has failed a request. */
bool lm_ram_disk_has_failed(struct lm_dev *disk);
void lm_ram_disk_heal(struct lm_dev *disk);

/* Holds new requests of the kinds in ops until unstalled, or until their deadline. */
void lm_ram_disk_stall(struct lm_dev *disk, unsigned ops);
void lm_ram_disk_unstall(struct lm_dev *disk);

/* Puts disk, which shares with none yet, on other's supply: the calls below then act on all. */
void lm_ram_disk_share_power(struct lm_dev *disk, struct lm_dev *other);

/* Every request fails with -EIO from now until the power is back, as do those under way. */
void lm_ram_disk_cut_power(struct lm_dev *disk);

/* Cuts it while the nth request from now to a disk on the supply is under way. 0 calls that off. */
void lm_ram_disk_cut_power_at(struct lm_dev *disk, uint64_t nth);

bool lm_ram_disk_has_power(struct lm_dev *disk);
void lm_ram_disk_restore_power(struct lm_dev *disk);
