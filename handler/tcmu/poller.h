/*
 * Decides how long to watch an empty ring before sleeping. An initiator that waits for each answer
 * sends its next command soon, and waking a thread for it costs more than the command does.
 *
 * The ring is watched only if it was empty but briefly last time, so a slow or idle initiator costs
 * no CPU. "Briefly" is measured in calls that wake the kernel, which suits fast and slow machines.
 * Where CPUs are short, watching can itself delay the initiator, so each watch in vain makes the
 * next one wait longer.
 */
#pragma once

#include "io/base.h"

#define LM_POLL_WAKE_UPS 32
#define LM_POLL_MAX_PENALTY 255U
#define LM_POLL_MAX (2 * LM_MILLISECOND)

/* Starts zeroed. */
struct lm_poller {
	lm_time_t wake_up_cost; /* the least of late: the call also copies data */
	lm_time_t empty_since;	/* 0 while there are commands */
	bool was_brief, is_watching;
	unsigned penalty, turns_to_skip;
};

void lm_poller_note_wake_up(struct lm_poller *poller, lm_time_t cost);
void lm_poller_note_command(struct lm_poller *poller, lm_time_t now);

/* The last command has been answered. Returns the time until which to watch, which may be now. */
lm_time_t lm_poller_note_empty(struct lm_poller *poller, lm_time_t now);
