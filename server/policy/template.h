/* A message, reason or body with {placeholders}. */
#pragma once

#include "policy/request.h"

/* A number that does not apply is -1. */
struct template_values {
    const struct request *request; /* {client}, {request.NAME}; a hash() name gives its digest */
    struct slice rule;
    struct slice entry;   /* the list entry that matched */
    struct slice message; /* rendered already, for a body */
    struct slice reason;  /* of the ban */
    int64_t status;
    int64_t count; /* the use with this request in it */
    int64_t limit;
    int64_t period_ms;   /* {period} */
    int64_t retry_after; /* in seconds */
};

struct template;

/* Appends the text. A JSON template gives valid JSON whatever the values hold. */
void template_render(const struct template *template, const struct template_values *values,
                     struct buffer *out);
bool template_is_json(const struct template *template);
