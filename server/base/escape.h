/* Keeps foreign text as text. Each call appends a form that is safe in the named place, whatever
 * the bytes are; what is not valid UTF-8 is escaped or replaced. */
#pragma once

#include "base/buffer.h"

/* The inside of a JSON string, without the quotes; also safe inside an HTML script element. */
void escape_json(struct buffer *out, struct slice text);
void escape_html(struct buffer *out, struct slice text);
/* For a terminal, a header value or a RESP line: control characters (C1 too) become \xNN. */
void escape_line(struct buffer *out, struct slice text);
/* A user's word for an error message: in single quotes, as escape_line, cut at 64 bytes. */
void escape_quoted(struct buffer *out, struct slice word);
