/* Linear hashing. With 6 buckets, 0 and 1 have been split and look at three bits of a hash, while
 * 2 and 3 still look at two. The seventh bucket will take its share from bucket 2.
 *
 *     bucket   0     1     2     3     4     5
 *     hashes   000   001   .10   .11   100   101
 *
 * Buckets lie in segments, so growing never copies them all. */
#include "base/table.h"

#include "base/alloc.h"

#include <stdlib.h>

enum { FEWEST_BUCKETS = 8, SEGMENT_SIZE = 1024, SPARSE_FACTOR = 4 };

static size_t power_of_two_within(size_t count) {
    return (size_t)1 << (63 - __builtin_clzll(count));
}

static struct table_link **bucket_at(const struct table *table, size_t index) {
    return &table->segments[index / SEGMENT_SIZE][index % SEGMENT_SIZE];
}

static struct table_link **bucket_of(const struct table *table, uint64_t hash) {
    size_t half = power_of_two_within(table->bucket_count);
    size_t index = hash & (2 * half - 1);
    return bucket_at(table, index < table->bucket_count ? index : index - half);
}

static struct table_link *first_with(struct table_link *link, uint64_t hash) {
    while (link && link->hash != hash) {
        link = link->next;
    }
    return link;
}

struct table_link *table_find(const struct table *table, uint64_t hash) {
    return table->count > 0 ? first_with(*bucket_of(table, hash), hash) : NULL;
}

struct table_link *table_find_next(const struct table_link *link) {
    return first_with(link->next, link->hash);
}

static void push_chain(struct table *table, struct table_link *link) {
    while (link) {
        struct table_link *next = link->next;
        struct table_link **bucket = bucket_of(table, link->hash);
        link->next = *bucket;
        *bucket = link;
        link = next;
    }
}

/* The first segment starts small, as most tables stay so. */
static void make_room_for_bucket(struct table *table) {
    size_t index = table->bucket_count;
    size_t segment = index / SEGMENT_SIZE;
    if (segment == 0 && index == power_of_two_within(index)) {
        table->segments[0] = must_realloc(table->segments[0], 2 * index * sizeof(void *));
    } else if (index % SEGMENT_SIZE == 0) {
        if (segment == table->segment_capacity) {
            table->segment_capacity *= 2;
            table->segments =
                must_realloc(table->segments, table->segment_capacity * sizeof(void *));
        }
        table->segments[segment] = must_alloc(SEGMENT_SIZE * sizeof(void *));
    }
}

static void split_bucket(struct table *table) {
    make_room_for_bucket(table);
    size_t index = table->bucket_count++;
    struct table_link **source = bucket_at(table, index - power_of_two_within(index));
    struct table_link *chain = *source;
    *source = NULL;
    *bucket_at(table, index) = NULL;
    push_chain(table, chain);
}

static void merge_bucket(struct table *table) {
    size_t index = --table->bucket_count;
    push_chain(table, *bucket_at(table, index));
    if (index % SEGMENT_SIZE == 0) {
        free(table->segments[index / SEGMENT_SIZE]);
    }
}

static void shrink_after(struct table *table, size_t removals) {
    for (size_t steps = removals * SPARSE_FACTOR;
         steps > 0 && table->bucket_count > FEWEST_BUCKETS &&
         table->bucket_count > table->count * SPARSE_FACTOR;
         steps--) {
        merge_bucket(table);
    }
}

void table_add(struct table *table, struct table_link *link, uint64_t hash) {
    if (table->bucket_count == 0) {
        table->segments = must_alloc(sizeof(void *));
        table->segments[0] = must_alloc(FEWEST_BUCKETS * sizeof(void *));
        table->segment_capacity = 1;
        table->bucket_count = FEWEST_BUCKETS;
    } else if (table->count >= table->bucket_count) {
        split_bucket(table);
    }
    *link = (struct table_link){.hash = hash};
    push_chain(table, link);
    table->count++;
}

void table_remove(struct table *table, struct table_link *link) {
    struct table_link **place = bucket_of(table, link->hash);
    while (*place != link) {
        place = &(*place)->next;
    }
    *place = link->next;
    table->count--;
    if (!table->scanning) {
        shrink_after(table, 1);
    }
}

static void visit_chain(struct table_link *link, table_visitor *visit, void *context) {
    while (link) {
        struct table_link *next = link->next;
        visit(context, link);
        link = next;
    }
}

/* The cursor counts with its bits reversed: 000, 100, 010, 110, 001. In that order the two halves
 * of a split bucket are neighbours, so what is behind the cursor stays behind it at any size. */
static uint64_t next_cursor(uint64_t cursor, size_t bucket_count) {
    cursor &= bucket_count - 1;
    for (uint64_t bit = bucket_count / 2; bit > 0; bit /= 2) {
        cursor ^= bit;
        if (cursor & bit) {
            break;
        }
    }
    return cursor;
}

uint64_t table_scan(struct table *table, uint64_t cursor, table_visitor *visit, void *context) {
    if (table->count == 0) {
        return 0;
    }
    size_t half = power_of_two_within(table->bucket_count);
    size_t count_before = table->count;
    bool was_scanning = table->scanning;
    table->scanning = true;
    for (size_t index = cursor & (half - 1); index < table->bucket_count; index += half) {
        visit_chain(*bucket_at(table, index), visit, context);
    }
    table->scanning = was_scanning;
    if (!was_scanning && table->count < count_before) {
        shrink_after(table, count_before - table->count);
    }
    return next_cursor(cursor, half);
}

void table_free(struct table *table, table_visitor *release, void *context) {
    table->scanning = true;
    for (size_t index = 0; release && index < table->bucket_count; index++) {
        visit_chain(*bucket_at(table, index), release, context);
    }
    for (size_t segment = 0; segment * SEGMENT_SIZE < table->bucket_count; segment++) {
        free(table->segments[segment]);
    }
    free(table->segments);
    *table = (struct table){0};
}
