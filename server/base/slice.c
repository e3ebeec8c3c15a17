#include "base/slice.h"

static bool same_nocase(const char *a, const char *b, size_t size) {
    for (size_t i = 0; i < size; i++) {
        if (ascii_lower(a[i]) != ascii_lower(b[i])) {
            return false;
        }
    }
    return true;
}

bool slice_equal_nocase(struct slice a, struct slice b) {
    return a.size == b.size && same_nocase(a.data, b.data, a.size);
}

int slice_compare(struct slice a, struct slice b) {
    size_t common = a.size < b.size ? a.size : b.size;
    int order = common > 0 ? memcmp(a.data, b.data, common) : 0;
    return order != 0 ? order : (a.size > b.size) - (a.size < b.size);
}

bool slice_starts_with(struct slice text, struct slice prefix) {
    return text.size >= prefix.size && slice_equal((struct slice){text.data, prefix.size}, prefix);
}

bool slice_ends_with(struct slice text, struct slice suffix) {
    return text.size >= suffix.size &&
           slice_equal(slice_from(text, text.size - suffix.size), suffix);
}

bool slice_contains_nocase(struct slice text, struct slice part) {
    if (part.size == 0) {
        return true;
    }
    for (size_t start = 0; start + part.size <= text.size; start++) {
        if (same_nocase(text.data + start, part.data, part.size)) {
            return true;
        }
    }
    return false;
}

struct slice slice_trim(struct slice text) {
    while (text.size > 0 && ascii_is_space(text.data[0])) {
        text = slice_from(text, 1);
    }
    while (text.size > 0 && ascii_is_space(text.data[text.size - 1])) {
        text.size--;
    }
    return text;
}

bool slice_cut(struct slice *rest, char separator, struct slice *part) {
    struct slice all = *rest;
    const char *found = all.size > 0 ? memchr(all.data, separator, all.size) : NULL;
    size_t size = found ? (size_t)(found - all.data) : all.size;
    *rest = slice_from(all, found ? size + 1 : size);
    *part = (struct slice){all.data, size};
    return found != NULL;
}

bool slice_to_count(struct slice text, int64_t max, int64_t *count) {
    int64_t number = 0;
    for (size_t i = 0; i < text.size; i++) {
        if (!ascii_is_digit(text.data[i]) || __builtin_mul_overflow(number, 10, &number) ||
            __builtin_add_overflow(number, text.data[i] - '0', &number)) {
            return false;
        }
    }
    if (text.size == 0 || number > max) {
        return false;
    }
    *count = number;
    return true;
}
