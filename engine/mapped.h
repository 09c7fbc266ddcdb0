/*
 * A mapped device: an lm_dev that keeps its identity while the table behind it is replaced.
 *
 * It splits requests between its targets, and holds them while it is suspended. Every call here
 * may be made from any thread or loop, and may yield. Changes to one device run one at a time.
 */
#pragma once

#include "engine/stats.h"
#include "engine/target.h"

/* How many mapped devices may lie on top of each other. */
#define LM_MAX_STACK_DEPTH 32

struct lm_mapped;

/* With no table, and no size. It lives until the last reference to its lm_dev goes. */
struct lm_mapped *lm_mapped_new(struct lm_loop *loop, struct lm_host *host);
struct lm_dev *lm_mapped_dev(struct lm_mapped *mapped);

/* Of all its requests, under whichever table. Never yields; valid for as long as the device. */
const struct lm_io_stats *lm_mapped_stats(const struct lm_mapped *mapped);

/* NULL if dev is another kind of device. */
struct lm_mapped *lm_mapped_from_dev(struct lm_dev *dev);

/*
 * Makes a bound table live, taking a reference: waits for requests in flight, suspends the old
 * targets, creates and resumes the new ones. On failure the old table carries on. Either way the
 * device is suspended afterwards only if it was before. flags are lm_load_flags.
 *
 * -ELOOP if the table leads back to this device, or is stacked too deep. A failed last commit of
 * the old targets fails the load too; to replace them regardless, suspend the device first.
 */
LM_MUST_CHECK int lm_mapped_load(struct lm_mapped *mapped, struct lm_table *table, unsigned flags,
				 GError **error);

/*
 * Suspends and drops the targets; from then on requests fail with -EIO. The error is that of the
 * last commit, and the device is unloaded regardless. Call it before dropping the device.
 */
LM_MUST_CHECK int lm_mapped_unload(struct lm_mapped *mapped, GError **error);

/* Both do nothing where the device is in that state already. Suspending commits. */
LM_MUST_CHECK int lm_mapped_suspend(struct lm_mapped *mapped, GError **error);
LM_MUST_CHECK int lm_mapped_resume(struct lm_mapped *mapped, GError **error);

/* Holds new requests and waits for those in flight, while the targets stay resumed. Nests. */
void lm_mapped_hold(struct lm_mapped *mapped);
void lm_mapped_release(struct lm_mapped *mapped);

/*
 * Slides a layer under a live device. Its targets move, state and all, to lower, which has no
 * table yet and is on the same loop; then mapped loads table, which is bound to lower. On failure
 * they move back. lm_mapped_pop() is the reverse, and leaves lower with no table.
 *
 * Targets that move take the host of their new device, which must recall what the old one did.
 */
LM_MUST_CHECK int lm_mapped_push(struct lm_mapped *mapped, struct lm_mapped *lower,
				 struct lm_table *table, unsigned flags, GError **error);
LM_MUST_CHECK int lm_mapped_pop(struct lm_mapped *mapped, struct lm_mapped *lower, GError **error);

/* Refuses writes with -EROFS, whatever the targets allow. */
void lm_mapped_set_read_only(struct lm_mapped *mapped, bool read_only);

/* As dmsetup prints them: "START LENGTH TARGET ..." and a newline, for each line. */
char *lm_mapped_status(struct lm_mapped *mapped);
char *lm_mapped_table(struct lm_mapped *mapped);

/* Sends text to the target that holds this offset, in bytes. */
LM_MUST_CHECK int lm_mapped_message(struct lm_mapped *mapped, uint64_t offset, const char *text,
				    GError **error);

/*
 * Runs fn on the loop of the device's only target, and returns its result; -EMEDIUMTYPE unless
 * there is just one and it has this type. The target stays valid until fn returns, but a reload
 * does not wait for fn: the target may be suspended and replaced meanwhile.
 */
LM_MUST_CHECK int lm_mapped_with_target(struct lm_mapped *mapped, const struct lm_target_type *type,
					int (*fn)(struct lm_target *target, void *arg), void *arg);
