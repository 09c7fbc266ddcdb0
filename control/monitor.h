/* Watching a state directory: its events and its metrics. */
#pragma once

#include "control/call.h"

/* How long the method "metrics" waits for a device, in seconds. */
#define LM_METRICS_DEFAULT_TIMEOUT 5
#define LM_METRICS_MAX_TIMEOUT 3600

LM_MUST_CHECK int lm_metrics_method(struct lm_call *call, GError **error);

/*
 * Answers as the method "events" does, while nobody owns the directory. It holds the lock for that
 * one query, and nobody can join it. -EWOULDBLOCK, with no error, if there is an owner after all.
 */
LM_MUST_CHECK int lm_events_read_unowned(const char *state_dir, json_t *params, json_t **result,
					 GError **error);

/* Records an event of the kind "notice", for what the owner does or finds unasked. */
void lm_call_notice(struct lm_call *call, const struct lm_record *device, const char *text);

/* Sends one line to the system's log, unless that would mean waiting. priority is syslog's. */
void lm_system_log(int priority, const char *device, const char *text);
