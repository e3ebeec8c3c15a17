/* What the readers of the log formats share. Private to this folder. */
#pragma once

#include "front/log/access_line.h"

/* As access_line_read, on a line with no syslog prefix. */
const char *access_text_read(struct access_reader *reader, struct slice text,
                             struct access_line *line);
const char *access_json_read(struct access_reader *reader, struct slice text,
                             struct access_line *line);

/* "10/Oct/2000:13:55:36.123 -0700", RFC 3339, or Unix time in seconds, ms, us or ns. */
bool access_time_read(struct access_reader *reader, struct slice text, int64_t *unix_ms);

/* Moves past the quoted text at the start of *rest and gives its inside, still escaped. Returns
 * false if it was cut off before its closing quote. */
bool access_take_quoted(struct slice *rest, struct slice *inside);
/* Both append to reader->decoded, which has room for the whole line. */
struct slice access_decode_backslashes(struct access_reader *reader, struct slice text);
struct slice access_decode_hashes(struct access_reader *reader, struct slice text);

/* Sets the method and the path from "GET /path HTTP/1.1", if that is what the text is. */
void access_split_request(struct slice request, struct access_line *line);

static inline bool access_is_status(struct slice text) {
    return text.size == 3 && ascii_is_digit(text.data[0]) && ascii_is_digit(text.data[1]) &&
           ascii_is_digit(text.data[2]);
}

static inline struct slice access_after(struct slice text, size_t count) {
    return count < text.size ? (struct slice){text.data + count, text.size - count}
                             : (struct slice){text.data + text.size, 0};
}

/* Takes what stands before the next space, and the spaces after it. */
static inline struct slice access_take_word(struct slice *rest) {
    size_t end = 0;
    while (end < rest->size && rest->data[end] != ' ') {
        end++;
    }
    struct slice word = {rest->data, end};
    while (end < rest->size && rest->data[end] == ' ') {
        end++;
    }
    *rest = access_after(*rest, end);
    return word;
}

static inline bool access_starts_with(struct slice text, char first) {
    return text.size > 0 && text.data[0] == first;
}

/* Unescapes only what needs it. */
static inline struct slice access_unescape(struct access_reader *reader, struct slice text) {
    return text.size > 0 && memchr(text.data, '\\', text.size)
               ? access_decode_backslashes(reader, text)
               : text;
}
