/* Records found by name. A record's type starts with a struct named. A zeroed roster is empty. */
#pragma once

#include "base/alloc.h"
#include "base/table.h"

struct named {
    struct table_link link;
    struct slice name;
};

struct roster {
    struct table table;
    struct arena arena;
    void **records; /* in order of arrival */
    size_t room;
};

static inline size_t roster_count(const struct roster *roster) {
    return roster->table.count;
}

/* A record that is new is zeroed but for its name. */
void *roster_get(struct roster *roster, struct slice name, size_t record_size);
/* Up to `most` records with the highest scores above 0, highest first and then by name. */
size_t roster_rank(const struct roster *roster, int64_t (*score)(const void *record),
                   const void **ranked, size_t most);
void roster_free(struct roster *roster);
