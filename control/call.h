/*
 * One operation in progress, on one plain thread: a method, a cfgstring, a reaction to an event.
 */
#pragma once

#include "control/catalogue.h"

struct lm_control;
struct lm_connection;

struct lm_call {
	struct lm_control *control;
	struct lm_catalogue *catalogue;
	json_t *params; /* an object */
	json_t *result; /* an object, at first empty, for the method to fill or replace */
	/* private: */
	struct lm_connection *connection;
	GError *param_error;
	GPtrArray *params_read;
	GPtrArray *kept;       /* of struct lm_dev, referenced until the call ends */
	GPtrArray *made_files; /* of paths */
	struct lm_loop *loop;  /* where the stack that it works on runs */
	const char *awaited_name;
	unsigned depth; /* of nested activations */
};

/*
 * Parameters are read as a plain list, closed by lm_params_finish(). The first fault sticks. A
 * size is a number of bytes, or text such as "10G". Text lasts as long as the call.
 */
const char *lm_param_text(struct lm_call *call, const char *key);
const char *lm_param_text_or(struct lm_call *call, const char *key, const char *fallback);
uint64_t lm_param_size(struct lm_call *call, const char *key);
uint64_t lm_param_size_or(struct lm_call *call, const char *key, uint64_t fallback);
uint64_t lm_param_number(struct lm_call *call, const char *key);
uint64_t lm_param_number_or(struct lm_call *call, const char *key, uint64_t fallback);
bool lm_param_flag(struct lm_call *call, const char *key);
json_t *lm_param_array(struct lm_call *call, const char *key);
bool lm_param_is_given(struct lm_call *call, const char *key);

/* Hands over the first fault as -EINVAL. A parameter that was never read is one. */
LM_MUST_CHECK int lm_params_finish(struct lm_call *call, GError **error);

/* Replaces the result with an object, which it takes over. Returns 0. */
int lm_call_return(struct lm_call *call, json_t *result);

/*
 * Keeps other calls from changing, making or activating the device of this name until this call
 * ends. Lock before reading a record that you will act on, upper devices first, and an origin
 * before its snapshots. Locking again is harmless. -EDEADLK if calls would wait for each other.
 */
LM_MUST_CHECK int lm_call_lock(struct lm_call *call, const char *name, GError **error);

/* Gives up every lock. Do so before any long wait. */
void lm_call_unlock_all(struct lm_call *call);

/* Waits, less if an event comes. -ECANCELED once the client has gone or the owner is stopping. */
LM_MUST_CHECK int lm_call_pause(struct lm_call *call, lm_time_t duration, GError **error);

/* Tells the client how far long work has come, in bytes. */
void lm_call_progress(struct lm_call *call, const char *what, uint64_t done, uint64_t total);

/* Whether the owner outlives its commands, as tcmu-runner and `lunmap serve` do. */
bool lm_call_has_lasting_owner(const struct lm_call *call);

/* The path of a file in the state directory. */
char *lm_call_state_path(const struct lm_call *call, const char *file_name);
