#include "replay/roster.h"

#include "base/hash.h"

#include <stdlib.h>

void *roster_get(struct roster *roster, struct slice name, size_t record_size) {
    uint64_t hash = hash_keyed(name);
    for (struct table_link *link = table_find(&roster->table, hash); link;
         link = table_find_next(link)) {
        struct named *record = CONTAINER_OF(link, struct named, link);
        if (slice_equal(record->name, name)) {
            return record;
        }
    }
    size_t count = roster_count(roster);
    if (count == roster->room) {
        roster->room = roster->room * 2 + 64;
        roster->records = must_realloc(roster->records, roster->room * sizeof(void *));
    }
    struct named *record = arena_alloc(&roster->arena, record_size);
    record->name = arena_copy(&roster->arena, name);
    table_add(&roster->table, &record->link, hash);
    roster->records[count] = record;
    return record;
}

static bool outranks(const struct named *a, const struct named *b, int64_t (*score)(const void *)) {
    return score(a) != score(b) ? score(a) > score(b) : slice_compare(a->name, b->name) < 0;
}

size_t roster_rank(const struct roster *roster, int64_t (*score)(const void *record),
                   const void **ranked, size_t most) {
    size_t count = 0;
    for (size_t i = 0; i < roster_count(roster); i++) {
        const struct named *record = roster->records[i];
        if (score(record) <= 0 || (count == most && !outranks(record, ranked[count - 1], score))) {
            continue;
        }
        size_t place = count < most ? count++ : count - 1;
        for (; place > 0 && outranks(record, ranked[place - 1], score); place--) {
            ranked[place] = ranked[place - 1];
        }
        ranked[place] = record;
    }
    return count;
}

void roster_free(struct roster *roster) {
    table_free(&roster->table, NULL, NULL);
    arena_free(&roster->arena);
    free(roster->records);
}
