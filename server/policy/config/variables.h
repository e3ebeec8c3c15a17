/* ${NAME}, ${NAME:-default} and ${NAME-default}, as in a shell. "$${" stands for a plain "${". */
#pragma once

#include "policy/config/faults.h"

enum { VARIABLE_TEXT_MAX = 8 * 1024 * 1024 };

static inline bool variable_starts(struct slice text) {
    return text.size >= 2 && text.data[0] == '$' && text.data[1] == '{';
}

/* Of the variable that the text starts with; 0 if it does not end on its line. */
size_t variable_size(struct slice text);

/* Appends the text with its variables replaced, or reports a fault and returns false. Without
 * `use_environment` a variable is a fault. */
bool variables_expand(struct slice text, bool use_environment, struct buffer *out,
                      struct faults *faults, struct place place);
