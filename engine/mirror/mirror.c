/* The life of a mirror, from its table line to its status. */
#include "engine/mirror/mirror.h"

#include <inttypes.h>

#include "engine/mirror/private.h"

static struct lm_mirror *mirror_of(struct lm_target *target)
{
	return lm_container_of(target, struct lm_mirror, target);
}

/* Every leg needs room for every write, but the data is there to be counted only once. */
static bool mirror_space(struct lm_dev *dev, struct lm_space *out)
{
	struct lm_mirror *mirror = lm_container_of(dev, struct lm_mirror, target.dev);
	uint64_t most_mapped = 0;
	bool is_known = false;

	*out = (struct lm_space){ 0 };
	for (unsigned i = 0; i < mirror->config->leg_count; i++) {
		if (mirror->record.legs[i].state == LM_LEG_FAILED)
			continue;
		out->mapped_bytes = 0;
		is_known |= lm_space_add(out, mirror->config->legs[i].device->dev, dev->size);
		most_mapped = MAX(most_mapped, out->mapped_bytes);
	}
	out->mapped_bytes = most_mapped;
	return is_known;
}

static void mirror_destroy(struct lm_dev *dev)
{
	struct lm_mirror *mirror = lm_container_of(dev, struct lm_mirror, target.dev);

	lm_committer_stop(&mirror->committer);
	lm_mirror_log_free(&mirror->log);
	lm_bits_free(&mirror->unsynced);
	lm_bits_free(&mirror->touched);
	g_free(mirror);
}

static const struct lm_dev_ops mirror_ops = {
	.submit = lm_mirror_submit,
	.extent = lm_mirror_extent,
	.space = mirror_space,
	.destroy = mirror_destroy,
};

static int check_leg(const struct lm_mirror *mirror, unsigned index, GError **error)
{
	const struct lm_mirror_config *config = mirror->config;
	const struct lm_slice *leg = &config->legs[index];
	uint64_t length = mirror->target.line->length;

	for (const struct lm_slice *other = config->legs; other < leg; other++)
		if (other->device->dev == leg->device->dev &&
		    other->offset < leg->offset + length && leg->offset < other->offset + length)
			return lm_fail(error, EINVAL,
				       "two legs overlap on %s; give each a place of its own",
				       leg->device->word);
	if (config->log && config->log->dev == leg->device->dev &&
	    leg->offset < lm_mirror_log_bytes(mirror->regions))
		return lm_fail(error, EINVAL,
			       "the log and a leg overlap on %s; give each a place of its own",
			       leg->device->word);
	return lm_target_need_size(leg->device, leg->offset + length, error);
}

static int take_devices(struct lm_mirror *mirror, GError **error)
{
	const struct lm_mirror_config *config = mirror->config;
	struct lm_dev *dev = &mirror->target.dev;

	for (unsigned i = 0; i < config->leg_count; i++) {
		int r = check_leg(mirror, i, error);
		if (r < 0)
			return r;
		dev->limits = lm_limits_combine(dev->limits, lm_slice_limits(&config->legs[i]));
		if (config->legs[i].device->dev->read_only)
			dev->read_only = true;
	}
	if (!config->log)
		return 0;
	if (config->log->dev->read_only)
		dev->read_only = true;
	return lm_target_need_size(config->log, lm_mirror_log_bytes(mirror->regions), error);
}

static int make_bitmaps(struct lm_mirror *mirror, GError **error)
{
	const struct lm_table_dev *log = mirror->config->log;

	if (lm_mirror_log_init(&mirror->log, log ? log->dev : NULL, mirror->regions) < 0 ||
	    lm_bits_init(&mirror->unsynced, mirror->regions) < 0 ||
	    lm_bits_init(&mirror->touched, mirror->regions) < 0)
		return lm_fail(error, ENOMEM,
			       "no memory for %" PRIu64 " mirror regions; use larger ones",
			       mirror->regions);
	return 0;
}

static int mirror_create(const struct lm_target_spec *spec, struct lm_target **target,
			 GError **error)
{
	struct lm_mirror *mirror = g_new0(struct lm_mirror, 1);

	lm_target_init(&mirror->target, &mirror_ops, spec);
	mirror->config = spec->line->config;
	mirror->regions = lm_div_round_up(spec->line->length, mirror->config->region_bytes);
	lm_committer_init(&mirror->committer, lm_mirror_commit, mirror);
	lm_range_lock_init(&mirror->ranges);
	lm_list_init(&mirror->changes);
	lm_waitq_init(&mirror->worker.changed);

	int r = take_devices(mirror, error);
	if (r == 0)
		r = make_bitmaps(mirror, error);
	if (r == 0)
		r = lm_mirror_load_state(mirror, error);
	if (r < 0) {
		lm_dev_unref(&mirror->target.dev);
		return r;
	}
	*target = &mirror->target;
	return 0;
}

static int mirror_resume(struct lm_target *target, GError **error)
{
	struct lm_mirror *mirror = mirror_of(target);
	int r = lm_mirror_load_state(mirror, error);

	mirror->was_resumed = true;
	if (r < 0 || target->dev.read_only)
		return r;

	r = lm_committer_commit(&mirror->committer, LM_NO_DEADLINE);
	if (r < 0)
		return lm_fail_errno(error, r, "cannot record the state of the mirror's legs");
	if (!(target->load_flags & LM_LOAD_NO_BACKGROUND))
		r = lm_mirror_start_worker(mirror);
	return r < 0 ? lm_fail_errno(error, r, "cannot start the mirror's background work") : 0;
}

static int mirror_suspend(struct lm_target *target, GError **error)
{
	struct lm_mirror *mirror = mirror_of(target);

	if (target->dev.read_only)
		return 0;

	lm_mirror_stop_worker(mirror);
	lm_bits_clear_all(&mirror->touched);

	int r = lm_mirror_clean_log(mirror);
	if (r == 0 && mirror->record.clean_bytes != lm_mirror_clean_bytes(mirror)) {
		mirror->record.clean_bytes = lm_mirror_clean_bytes(mirror);
		mirror->record_changes++;
		r = lm_mirror_secure_record(mirror, LM_NO_DEADLINE);
	}
	lm_committer_stop(&mirror->committer);
	return r < 0 ? lm_fail_errno(error, r, "cannot flush the mirror") : 0;
}

static uint64_t synced_regions(const struct lm_mirror *mirror)
{
	bool is_degraded = lm_mirror_legs_in(mirror, LM_LEG_FAILED) != 0;
	uint64_t behind = lm_bits_count_set(is_degraded ? &mirror->log.dirty : &mirror->unsynced);

	/* Whoever sees the count complete may rely on every leg at once. */
	if (behind == 0 && lm_mirror_legs_in(mirror, LM_LEG_SYNCING))
		behind = 1;
	return mirror->regions - behind;
}

void lm_mirror_get_info(struct lm_target *target, struct lm_mirror_info *info)
{
	const struct lm_mirror *mirror = mirror_of(target);

	*info = (struct lm_mirror_info){
		.legs = mirror->config->leg_count,
		.failed_legs =
			(unsigned)__builtin_popcount(lm_mirror_legs_in(mirror, LM_LEG_FAILED)),
		.regions = mirror->regions,
		.synced_regions = synced_regions(mirror),
		.commit_times = mirror->committer.times,
	};
}

static void mirror_status(struct lm_target *target, GString *out)
{
	const struct lm_mirror *mirror = mirror_of(target);
	const struct lm_mirror_config *config = mirror->config;

	g_string_append_printf(out, " %u", config->leg_count);
	for (unsigned i = 0; i < config->leg_count; i++)
		lm_args_format_dev(out, config->legs[i].device);
	g_string_append_printf(out, " %" PRIu64 "/%" PRIu64 " 1 ", synced_regions(mirror),
			       mirror->regions);
	for (unsigned i = 0; i < config->leg_count; i++)
		g_string_append_c(out, LM_HEALTH_LETTERS[mirror->record.legs[i].health]);
	if (!config->log) {
		g_string_append(out, " 1 core");
		return;
	}
	g_string_append(out, " 3 disk");
	lm_args_format_dev(out, config->log);
	g_string_append_printf(out, " %c", LM_HEALTH_LETTERS[mirror->log_health]);
}

const struct lm_target_type lm_mirror_type = {
	.name = "mirror",
	.config_size = sizeof(struct lm_mirror_config),
	.parse = lm_mirror_parse,
	.format = lm_mirror_format,
	.create = mirror_create,
	.resume = mirror_resume,
	.suspend = mirror_suspend,
	.replaced = lm_mirror_record_hand_over,
	.status = mirror_status,
};
