/* The forms of the config reference, all written from the parser's own tables. */
#pragma once

#include "base/buffer.h"

void reference_markdown(struct buffer *out);
void reference_man_page(struct buffer *out);
void reference_schema(struct buffer *out);
