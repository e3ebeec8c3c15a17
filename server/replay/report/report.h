/* A finished replay, for a terminal, for a program and for a browser. */
#pragma once

#include "replay/replay.h"

void report_text(struct replay *replay, size_t rows, bool suggests, struct buffer *out);
void report_json(struct replay *replay, size_t rows, struct buffer *out);
void report_html(struct replay *replay, size_t rows, struct buffer *out);
