/* Additions to cJSON, which writes large counts with an exponent and passes on bytes that are not
 * UTF-8. */
#pragma once

#include "base/buffer.h"

#include <cjson/cJSON.h>

/* With a NULL name, each appends to an array. */
void json_add_count(cJSON *parent, const char *name, int64_t count);
/* NULL `data` gives null. */
void json_add_text(cJSON *parent, const char *name, struct slice text);
/* RFC 3339; 0 gives null. */
void json_add_moment(cJSON *parent, const char *name, int64_t unix_ms);
/* Appends an object to an array, and returns it. */
cJSON *json_add_row(cJSON *array);

/* Appends the text on one line, and frees the tree. */
void json_finish(cJSON *root, struct buffer *out);
