/* The body of POST /v1/check: a JSON object of a request's values. */
#pragma once

#include "policy/request.h"

/* Fills up to REQUEST_VALUES_MAX attributes, whose texts are in `arena`. May change `body`.
 * Returns false with the cause in `error`. */
bool json_values_read(struct buffer *body, struct arena *arena, struct attribute *attributes,
                      size_t *count, struct buffer *error);
