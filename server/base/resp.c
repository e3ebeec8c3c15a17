#include "base/resp.h"

#include "base/escape.h"

enum { HEAD_SIZE = 1 + INTEGER_TEXT_SIZE + 2 };

static char *end_line(char *end) {
    end[0] = '\r';
    end[1] = '\n';
    return end + 2;
}

static char *write_head(char *start, char type, int64_t number) {
    start[0] = type;
    return end_line(start + 1 + integer_format(number, start + 1));
}

static void add_head(struct buffer *out, char type, int64_t number) {
    char *end = write_head(buffer_reserve(out, HEAD_SIZE), type, number);
    out->size = (size_t)(end - out->data);
}

static void add_line(struct buffer *out, char type, struct slice text) {
    buffer_add_byte(out, type);
    escape_line(out, text);
    buffer_add(out, SLICE("\r\n"));
}

void resp_add_array(struct buffer *out, size_t count) {
    add_head(out, '*', (int64_t)count);
}

void resp_add_integer(struct buffer *out, int64_t number) {
    add_head(out, ':', number);
}

void resp_add_bulk(struct buffer *out, struct slice text) {
    char *end = write_head(buffer_reserve(out, HEAD_SIZE + text.size + 2), '$', (int64_t)text.size);
    if (text.size > 0) {
        memcpy(end, text.data, text.size);
    }
    out->size = (size_t)(end_line(end + text.size) - out->data);
}

void resp_add_status(struct buffer *out, struct slice text) {
    add_line(out, '+', text);
}

void resp_add_error(struct buffer *out, struct slice text) {
    add_line(out, '-', text);
}
