/* Bytes that grow at the end. Running out of memory is an error, as the process is not ours. */
#pragma once

#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

struct bytes {
    char *data;
    size_t size;
    size_t capacity;
};

static inline bool bytes_reserve(struct bytes *bytes, size_t extra) {
    if (bytes->data && bytes->capacity - bytes->size >= extra) {
        return true;
    }
    size_t capacity = 2 * bytes->size + extra + 1024;
    char *data = realloc(bytes->data, capacity);
    if (data) {
        bytes->data = data;
        bytes->capacity = capacity;
    }
    return data != NULL;
}

static inline bool bytes_add(struct bytes *bytes, const void *data, size_t size) {
    if (!bytes_reserve(bytes, size)) {
        return false;
    }
    memcpy(bytes->data + bytes->size, data, size);
    bytes->size += size;
    return true;
}

/* Drops the `used` bytes at the front once they are at least half, so that moving stays cheap.
 * Returns how many it dropped. */
static inline size_t bytes_compact(struct bytes *bytes, size_t used) {
    if (used == 0 || used < bytes->size - used) {
        return 0;
    }
    bytes->size -= used;
    memmove(bytes->data, bytes->data + used, bytes->size);
    return used;
}
