#include "engine/lists/hits.h"

#include "base/hash.h"

#include <stdlib.h>

enum { TALLIES_MAX = 4096, TALLIES_KEPT = TALLIES_MAX * 3 / 4 };

struct tally {
    struct table_link link;
    int64_t hits;
    size_t size;
    char entry[];
};

static struct entry_hits row_of(struct table_link *link) {
    const struct tally *tally = CONTAINER_OF(link, struct tally, link);
    return (struct entry_hits){{tally->entry, tally->size}, tally->hits};
}

static void visit_all(struct table *table, table_visitor *visit, void *context) {
    for (uint64_t cursor = 0; (cursor = table_scan(table, cursor, visit, context)) != 0;) {
    }
}

static void free_tally(void *context, struct table_link *link) {
    (void)context;
    free(CONTAINER_OF(link, struct tally, link));
}

struct pruning {
    struct table *table;
    int64_t most_hits;
};

static void forget_if_rare(void *context, struct table_link *link) {
    const struct pruning *pruning = context;
    if (pruning->table->count > TALLIES_KEPT && row_of(link).hits <= pruning->most_hits) {
        table_remove(pruning->table, link);
        free_tally(NULL, link);
    }
}

void hits_count(struct hits *hits, struct slice entry) {
    hits->total++;
    struct table *table = &hits->entries;
    uint64_t hash = hash_keyed(entry);
    for (struct table_link *link = table_find(table, hash); link; link = table_find_next(link)) {
        if (slice_equal(row_of(link).entry, entry)) {
            CONTAINER_OF(link, struct tally, link)->hits++;
            return;
        }
    }
    if (table->count >= TALLIES_MAX) {
        for (int64_t most_hits = 1; table->count > TALLIES_KEPT; most_hits *= 2) {
            visit_all(table, forget_if_rare, &(struct pruning){table, most_hits});
        }
    }
    struct tally *tally = must_alloc(sizeof *tally + entry.size);
    *tally = (struct tally){.hits = 1, .size = entry.size};
    if (entry.size > 0) {
        memcpy(tally->entry, entry.data, entry.size);
    }
    table_add(table, &tally->link, hash);
}

struct ranking {
    struct entry_hits *rows;
    size_t count;
    size_t most;
};

static bool ranks_above(struct entry_hits a, struct entry_hits b) {
    return a.hits != b.hits ? a.hits > b.hits : slice_compare(a.entry, b.entry) < 0;
}

static void rank(void *context, struct table_link *link) {
    struct ranking *ranking = context;
    struct entry_hits row = row_of(link);
    size_t place = ranking->count;
    for (; place > 0 && ranks_above(row, ranking->rows[place - 1]); place--) {
        if (place < ranking->most) {
            ranking->rows[place] = ranking->rows[place - 1];
        }
    }
    if (place < ranking->most) {
        ranking->rows[place] = row;
    }
    ranking->count += ranking->count < ranking->most;
}

size_t hits_top(struct hits *hits, struct entry_hits *rows, size_t most) {
    struct ranking ranking = {rows, 0, most};
    visit_all(&hits->entries, rank, &ranking);
    return ranking.count;
}

void hits_free(struct hits *hits) {
    table_free(&hits->entries, free_tally, NULL);
}
