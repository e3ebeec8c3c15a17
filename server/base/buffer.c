#include "base/buffer.h"

#include "base/alloc.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

enum { FIRST_CAPACITY = 64 };

void buffer_grow(struct buffer *buffer, size_t extra) {
    size_t needed = buffer->size + extra;
    size_t doubled = buffer->capacity > 0 ? buffer->capacity * 2 : FIRST_CAPACITY;
    buffer->capacity = needed > doubled ? needed : doubled;
    buffer->data = must_realloc(buffer->data, buffer->capacity);
}

size_t integer_format(int64_t number, char text[INTEGER_TEXT_SIZE]) {
    uint64_t magnitude = number < 0 ? 0 - (uint64_t)number : (uint64_t)number;
    size_t size = number < 0 ? 2 : 1;
    for (uint64_t power = 10; power <= magnitude; power *= 10) {
        size++;
    }
    text[0] = '-';
    char *digit = text + size;
    do {
        *--digit = (char)('0' + magnitude % 10);
        magnitude /= 10;
    } while (magnitude > 0);
    return size;
}

void buffer_add_integer(struct buffer *buffer, int64_t number) {
    size_t size = integer_format(number, buffer_reserve(buffer, INTEGER_TEXT_SIZE));
    buffer->size += size;
}

void buffer_printf(struct buffer *buffer, const char *format, ...) {
    size_t room = FIRST_CAPACITY;
    for (;;) {
        va_list arguments;
        va_start(arguments, format);
        int size = vsnprintf(buffer_reserve(buffer, room), room, format, arguments);
        va_end(arguments);
        if (size < 0) {
            return;
        }
        if ((size_t)size < room) {
            buffer->size += (size_t)size;
            return;
        }
        room = (size_t)size + 1;
    }
}

const char *buffer_text(struct buffer *buffer) {
    *buffer_reserve(buffer, 1) = '\0';
    return buffer->data;
}

void buffer_drop_front(struct buffer *buffer, size_t count) {
    if (count >= buffer->size) {
        buffer->size = 0;
    } else if (count > 0) {
        buffer->size -= count;
        memmove(buffer->data, buffer->data + count, buffer->size);
    }
}

void buffer_free(struct buffer *buffer) {
    free(buffer->data);
    *buffer = (struct buffer){0};
}
