/*
 * Commands are data. Each names a method and lists its arguments, from which come the parser, the
 * help and the method's parameters. A file holds one group, which is listed in main.c. Every list
 * ends in an entry of zeros.
 */
#pragma once

#include "control/client.h"

#define LM_EXIT_FAILURE 1
#define LM_EXIT_MISUSE 2

enum lm_arg_type {
	LM_ARG_TEXT,
	LM_ARG_NAME, /* of a device; a leading @ is dropped */
	LM_ARG_DEV,  /* a relative path is made absolute */
	LM_ARG_SIZE, /* sent in bytes */
	LM_ARG_NUMBER,
	LM_ARG_FLAG,   /* an option without a value */
	LM_ARG_SWITCH, /* on or off, yes or no; sent as a boolean */
	LM_ARG_REST,   /* all remaining words, as an array */
};

enum lm_arg_flags {
	LM_ARG_OPTIONAL = 1 << 0, /* for a positional argument */
	LM_ARG_REQUIRED = 1 << 1, /* for an option */
};

struct lm_arg {
	/* "--block-size" is an option and "name" is positional; they send block_size and name. */
	const char *name;
	enum lm_arg_type type;
	const char *placeholder; /* such as "SIZE"; NULL for a flag */
	const char *help;
	unsigned flags;
};

enum lm_format {
	LM_FORMAT_PLAIN, /* text, a number, yes or no; "-" for a null */
	LM_FORMAT_SIZE,
	LM_FORMAT_PERCENT,
	LM_FORMAT_SHARE,  /* a size that is a part of the row's "size" */
	LM_FORMAT_PARENT, /* the "name" of another row; makes the table a tree */
};

struct lm_column {
	const char *title;
	const char *key;
	enum lm_format format;
};

struct lm_command;

struct lm_invocation {
	const struct lm_command *command;
	const char *state_dir; /* NULL for the default */
	bool wants_json;
	json_t *params;
	/* private: */
	struct lm_client *client;
	bool is_misuse, shows_progress;
	lm_time_t progress_time;
};

struct lm_command {
	const char *name; /* NULL where the group is itself the command */
	const char *alias;
	const char *summary; /* one line */
	const char *help;    /* paragraphs and an example, ending in a newline */
	const struct lm_arg *args;
	const char *method;

	/* Optional: takes the place of calling the method. *result may be left NULL. */
	int (*run)(struct lm_invocation *invocation, json_t **result, GError **error);

	/*
	 * Without --json, the result goes to print if there is one. Otherwise columns show the
	 * array result[rows] as a table or, with no rows, the result itself as a list of fields.
	 * A "note" in the result is printed last.
	 */
	void (*print)(const json_t *result);
	const char *rows;
	const struct lm_column *columns;
};

struct lm_command_group {
	const char *name;
	const char *summary;
	const struct lm_command *commands; /* ends at the first without a summary */
};

/* Joins or owns the state directory, once. main() closes the client. */
LM_MUST_CHECK int lm_cli_client(struct lm_invocation *invocation, struct lm_client **client,
				GError **error);

/* lm_client_call() on that client, with progress shown on a terminal. */
LM_MUST_CHECK int lm_cli_call(struct lm_invocation *invocation, const char *method, json_t *params,
			      json_t **result, GError **error);

/* Fails so that the program exits with LM_EXIT_MISUSE. */
int lm_cli_misuse(struct lm_invocation *invocation, GError **error, const char *format, ...)
	G_GNUC_PRINTF(3, 4);

/* Prints result["ranges"], objects with "offset" and "length", as OFFSET LENGTH lines. */
void lm_print_ranges(const json_t *result);
