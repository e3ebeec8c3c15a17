/* A hash table of links that live inside the caller's own entries. It grows and shrinks a bucket
 * at a time, so no call is slow. A zeroed table is empty. The caller owns the entries. */
#pragma once

#include "base/slice.h"

#define CONTAINER_OF(pointer, type, member)                                                        \
    ((type *)(void *)(((char *)(pointer)) - offsetof(type, member)))

struct table_link {
    struct table_link *next;
    uint64_t hash;
};

struct table {
    size_t count;
    size_t bucket_count;
    size_t segment_capacity;
    struct table_link ***segments;
    bool scanning;
};

/* The first link with this hash, then the further ones; the caller compares the keys. */
struct table_link *table_find(const struct table *table, uint64_t hash);
struct table_link *table_find_next(const struct table_link *link);

void table_add(struct table *table, struct table_link *link, uint64_t hash);
void table_remove(struct table *table, struct table_link *link);

/* Visits about one bucket and returns the next cursor: start at 0, done at 0. An entry that stays
 * throughout is visited at least once however the table changes between calls, and exactly once
 * if it does not shrink. The visitor may remove and free its own link, and add none. */
typedef void table_visitor(void *context, struct table_link *link);
uint64_t table_scan(struct table *table, uint64_t cursor, table_visitor *visit, void *context);

/* Gives every link to `release`, which may be NULL, and leaves the table empty. */
void table_free(struct table *table, table_visitor *release, void *context);
