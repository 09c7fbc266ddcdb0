/* Rows and fields, aligned for people. */
#pragma once

#include "cli/command.h"

/* rows is an array of objects. On a terminal, shares get bars and a tree gets lines. */
void lm_print_table(const json_t *rows, const struct lm_column *columns);

/* One object, with a line for each of the columns that it has. */
void lm_print_fields(const json_t *object, const struct lm_column *columns);

/* A copy in which control characters are spelt out, so that it stays on its line. */
char *lm_printable(const char *text);
