/* Cuts the text of a table into lines of words. The rest of this job is declared in table.h. */
#pragma once

#include "engine/table.h"

/*
 * The unescaped words of the line at *text, without any comment; none if it is blank. Moves *text
 * to the start of the next line.
 */
GStrv lm_words_of_line(const char **text);
