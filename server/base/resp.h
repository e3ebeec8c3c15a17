/* Writes the Redis protocol. */
#pragma once

#include "base/buffer.h"

void resp_add_array(struct buffer *out, size_t count);
void resp_add_integer(struct buffer *out, int64_t number);
void resp_add_bulk(struct buffer *out, struct slice text);
/* Both keep to one line, whatever the text holds. An error's text starts with its code: "ERR". */
void resp_add_status(struct buffer *out, struct slice text);
void resp_add_error(struct buffer *out, struct slice text);
