/* Counts the subjects with a standing ban by their shape: prefix length, or set of names. */
#pragma once

#include "store/control.h"

struct names_use {
    char *subject; /* that the names point into */
    int64_t count;
};

/* A zeroed one is empty. */
struct shapes {
    struct ban_shapes shown;
    int64_t by_kind[SUBJECT_LIMIT + 1];
    int64_t by_bits[ADDRESS_BITS + 1];
    uint8_t bits[ADDRESS_BITS + 1];
    struct key *names;
    struct names_use *uses;
};

/* `step` is 1 or -1. */
void shapes_count(struct shapes *shapes, struct slice subject, int step);
/* Each set of names costs every request a lookup, so their number has a bound. */
bool shapes_have_room(const struct shapes *shapes, struct slice subject);
void shapes_free(struct shapes *shapes);
