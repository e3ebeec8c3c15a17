/* A borrowed run of bytes. It owns nothing and need not end in NUL. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

struct slice {
    const char *data;
    size_t size;
};

#define SLICE(literal) ((struct slice){"" literal, sizeof(literal) - 1})
/* For printf's "%.*s". */
#define SLICE_ARGS(text) (int)(text).size, ((text).data ? (text).data : "")
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

/* NULL gives the empty slice. */
static inline struct slice slice_of(const char *text) {
    return (struct slice){text, text ? strlen(text) : 0};
}

static inline bool slice_equal(struct slice a, struct slice b) {
    return a.size == b.size && (a.size == 0 || memcmp(a.data, b.data, a.size) == 0);
}

static inline char ascii_lower(char c) {
    return (char)(c >= 'A' && c <= 'Z' ? c + ('a' - 'A') : c);
}

bool slice_equal_nocase(struct slice a, struct slice b);
int slice_compare(struct slice a, struct slice b);
bool slice_starts_with(struct slice text, struct slice prefix);
bool slice_ends_with(struct slice text, struct slice suffix);
bool slice_contains_nocase(struct slice text, struct slice part);
struct slice slice_trim(struct slice text);

/* Moves what stands before the first separator (or all) from *rest to *part. Returns whether
 * there was a separator. */
bool slice_cut(struct slice *rest, char separator, struct slice *part);

/* Digits alone, from 0 to max. */
bool slice_to_count(struct slice text, int64_t max, int64_t *count);
